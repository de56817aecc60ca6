"""Detects an SDE whose value depends on its earlier calls.

The solver calls f and g out of the order of time, which would corrupt such an SDE.
"""

import contextlib

import torch
from torch import Tensor

from .._trace.graph import Value, behind
from .finite import largest
from .mismatch import mismatch
from .recording import record
from .tape import KEEPS, STATE, Tape, Tapes
from .user_errors import UserCodeError, guarded
from .user_sde import UserSDE

REMEDY = "Put what it remembers in the state `y`, compute it from `t`, or use one of torchsde's own methods."
# Its square is the relative offset of the second test state from y0, where a term may vanish or the SDE may reset
# itself.
_NUDGE = 1e-3
# The relative change allowed to an inner iteration that ignores t and y, such as spectral normalisation.
_SETTLING = 0.05
# The relative change allowed otherwise, in units of the dtype's precision. A warm-started inner solve does not repeat
# to the last digit.
_ROUNDING = 1e3


class Baseline:
    """The values of f and g at and near the start, taken before any probe, for comparison with later calls."""

    def __init__(self, user: UserSDE, tapes: Tapes, times: Tensor, y0: Tensor) -> None:
        """`times` holds the initial time and a time just after it."""
        self._user, self._tapes, y0 = user, tapes, y0.detach()
        self._v = y0.new_ones(len(y0), user.channels)
        self._points = [(times[0], y0), (times[1], y0 + _NUDGE**2 * (1 + y0.abs()))]
        self._values = [self._at(*point) for point in self._points]
        settles = any(not new.uses for tape in tapes[:2] if tape for new in tape.written.values())
        self._tolerance = _SETTLING if settles else max(_ROUNDING * torch.finfo(y0.dtype).eps, _NUDGE**2)

    def _at(self, t: Tensor, y: Tensor) -> Tensor | None:
        """Return f and g v stacked, or None if the user's code fails at this point."""
        tracked = any(op.tracked for op in self._tapes.drift.ops)
        with contextlib.suppress(UserCodeError), torch.set_grad_enabled(tracked):
            return guarded(self._evaluate)(t, y)
        return None

    def _evaluate(self, t: Tensor, y: Tensor) -> Tensor:
        drift = self._user.f(t.clone(), y.clone()).detach().to(y.dtype, copy=True)
        return torch.stack((drift, self._user.g_prod(t.clone(), y.clone(), self._v.clone()).detach().to(y.dtype)))

    def check(self) -> None:
        """Raise `ValueError` if f or g no longer gives the values that it gave at first."""
        for point, before in reversed(list(zip(self._points, self._values))):
            if before is not None and ((now := self._at(*point)) is None or self._differ(before, now)):
                raise ValueError(
                    "The SDE is random or has memory: `f` or `g` now gives other values at the start than it did "
                    f"before. They are called out of the order of time. {REMEDY} For dropout, call `.eval()`."
                )

    def latches(self, visited: Tensor, extremes: Tensor) -> bool:
        """Return whether the SDE has hysteresis, as a thermostat does.

        It has if its value at one of the `visited` states depends on which of the two `extremes` it saw just before.
        Both arguments hold one state in each row. Only a function that reads y into Python can keep such a switch.
        """
        if not any(tape and tape.escaped & STATE for tape in self._tapes):
            return False
        t, y0 = self._points[0]

        def after(first: Tensor, then: Tensor) -> Tensor | None:
            self._at(t, first.to(y0).expand_as(y0))
            return self._at(t, then.to(y0).expand_as(y0))

        below, above = ([after(first, y) for y in visited] for first in extremes)
        return any(x is not None and y is not None and self._differ(x, y) for x, y in zip(below, above))

    def _differ(self, before: Tensor, now: Tensor) -> bool:
        allowed = self._tolerance * largest(before, (1, 2))[:, None, None]
        return now.shape != before.shape or bool(mismatch(now, before, allowed).any())

    def feeds_back(self) -> bool:
        """Return whether a tensor left by one call enters the value of the next, even if no change showed."""
        (t, y), old = self._points[0], (self._tapes.drift, self._tapes.diffusion)
        if any(map(_updates_in_place, old)):
            return True
        if any(KEEPS in tape.side_effects for tape in old):
            known = {id(tensor) for tape in old for tensor in tape.captured.values()}
            with contextlib.suppress(UserCodeError):
                for tape, _ in (record(guarded(self._user.f), t, y), record(guarded(self._user.g_prod), t, y, self._v)):
                    live = {value for value in _live(tape) if not value.uses}  # the others are made from t or y
                    if any(value in live and id(x) not in known for value, x in tape.captured.items()):
                        return True
        return False


def _live(tape: Tape) -> set[Value]:
    """Return the values that the result is computed from."""
    return {tape.result, *(x for op in behind(tape.ops, [tape.result]) for x in op.reads)}


def _updates_in_place(tape: Tape) -> bool:
    """Return whether the result is computed from the old entries of a captured tensor that gets a function of y."""
    old = {value for value, new in tape.written.items() if value in tape.captured and new.uses & STATE}
    for op in behind(tape.ops, [tape.result]):
        if op.function.is_view and op.reads[0] in old:
            old.update(op.results)
        elif not old.isdisjoint(op.reads[op.overwrites :]):
            return True
    return False
