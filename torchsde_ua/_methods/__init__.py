"""One method a file."""

from .integral import Integral
from .micromacro import MicroMacro
from .milstein import Milstein
from .rk2 import RK2

SOLVERS = {solver.name: solver for solver in (Integral, MicroMacro, Milstein, RK2)}
