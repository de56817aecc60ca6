"""Uniformly accurate methods for torchsde, for SDEs with a fast oscillating drift.

Importing the package lets `torchsde.sdeint` and `sdeint_adjoint` take `method="ua_integral"`, `"ua_micromacro"`,
`"ua_milstein"` and `"ua_rk2"`.
"""

from . import _methods, _torchsde
from ._find_period import find_period
from ._report import AccuracyWarning
from ._study import convergence_study
from ._study_result import ConvergenceStudy

__version__ = "0.1.0"
__all__ = ["AccuracyWarning", "ConvergenceStudy", "convergence_study", "find_period"]

_torchsde.register(_methods.SOLVERS)
