"""The solver state that `extra=True` returns: plain tensors, which users may store.

Format 1 is (header, *paths). The header is float64: [1, origin, period, harmonics], where origin is the start of the
first leg and period is 0 if there is none. `ua_micromacro` has one path, X̄, in the original coordinates.
"""

from collections.abc import Sequence

from torch import Tensor

from .._methods.step import State
from .._planning.plan import Carried
from .._rules.times import as_double

_FORMAT = 1


def pack(carried: Carried, paths: State) -> tuple[Tensor, ...]:
    """Return the solver state in the current format."""
    return as_double([_FORMAT, *carried]), *paths


def unpack(extra: Sequence[Tensor], y0: Tensor, paths: int, start: float) -> tuple[Carried, State]:
    """Read a stored state with `paths` extra paths. An empty one gives the state of a new solve from y0 at `start`."""
    if len(extra) == 0:
        return Carried(start), (y0,) * paths
    header, *rest = extra
    if header.shape != (4,) or header[0] != _FORMAT or [x.shape for x in rest] != [y0.shape] * paths:
        raise ValueError(
            "`extra_solver_state` does not fit this solve. Pass what `extra=True` returned for the same method, batch "
            "and `logqp`, from this release of torchsde_ua or an earlier one."
        )
    _, origin, period, harmonics = header.tolist()
    return Carried(origin, period, int(harmonics)), tuple(x.to(y0) for x in rest)
