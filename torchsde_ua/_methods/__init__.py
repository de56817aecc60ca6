"""The methods, one to a module. Each class in `METHODS` is registered with torchsde under its name."""

from .collocation.scheme import Collocation
from .integral import Integral
from .method import Method
from .micromacro import MicroMacro
from .milstein import Milstein
from .rk2 import RK2
from .stroboscopic.scheme import Stroboscopic

METHODS: tuple[type[Method], ...] = (
    Integral,
    MicroMacro,
    Milstein,
    RK2,
    Stroboscopic,
    Collocation,
)
