"""Uniformly accurate methods for torchsde, for SDEs with a fast oscillating drift.

Importing the package lets `torchsde.sdeint` and `sdeint_adjoint` take `method="ua_auto"`, `"ua_integral"`,
`"ua_micromacro"`, `"ua_milstein"`, `"ua_rk2"`, `"ua_stroboscopic"` and `"ua_collocation"`.
"""

from ._plugin import registration as _registration
from ._plugin import solvers as _solvers
from ._report import AccuracyWarning
from ._tools.convergence import convergence_study
from ._tools.expectation.call import expectation
from ._tools.expectation.result import Expectation
from ._tools.explain import Explanation, explain
from ._tools.find_period import find_period
from ._tools.passage.call import first_passage
from ._tools.passage.result import Passage
from ._tools.study_table import ConvergenceStudy

__version__ = "0.4.0"
__all__ = [
    "AccuracyWarning",
    "ConvergenceStudy",
    "Expectation",
    "Explanation",
    "Passage",
    "convergence_study",
    "expectation",
    "explain",
    "find_period",
    "first_passage",
]

_registration.register(_solvers.SOLVERS)
