"""The comparisons in a drift whose outcome depends on the state, such as that of a comparator or a diode.

Each entry of such a comparison a > b is a switch. Its switching function is a - b, and its mode is the sign of that.
So are `sign`, `abs` and `heaviside` of a, with b = 0. With the modes held, the drift is smooth.
"""

from collections.abc import Callable, Container
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._trace.analyses import path_axes
from .._trace.graph import STATE
from .closure import Hook
from .recording import record
from .user_sde import Function

_TIE = 1e-30  # far below any gap, and a normal number in float32
# For each comparison, the sign of a - b at which it gives True.
_COMPARISONS = dict.fromkeys(("gt", "ge", "__gt__", "__ge__", "greater", "greater_equal"), 1)
_COMPARISONS |= dict.fromkeys(("lt", "le", "__lt__", "__le__", "less", "less_equal"), -1)
# Functions that switch where their argument x is 0, each with its value in a mode of 1 or -1.
_BRANCHES: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    **dict.fromkeys(("sign", "sgn"), lambda x, mode: mode),
    **dict.fromkeys(("abs", "__abs__", "absolute"), lambda x, mode: mode * x),
    "heaviside": lambda x, mode: (1 + mode) / 2,
}


class Switches(NamedTuple):
    """Which comparisons of the drift, in the order of its calls, are switches, and their entries for each path."""

    places: tuple[int, ...] = ()
    entries: int = 0

    @classmethod
    def of(cls, f: Function, t: Tensor, *batches: Tensor) -> "Switches":
        """Find them on a tape for each batch. The drift must be pure, so that every call makes the same comparisons."""
        shared = sorted(set.intersection(*(_switches(f, t, y) for y in batches)))
        return cls(tuple(place for place, _ in shared), sum(entries for _, entries in shared))

    def exposed_in(self, f: Function) -> Function:
        """Return a function of t, y and the modes, which gives the drift and then the switching functions.

        A mode of 0 leaves its comparison free.
        """

        def exposed(t: Tensor, y: Tensor, modes: Tensor) -> Tensor:
            hook = _Comparisons(self.places, modes)
            values = hook.call(f, t, y), *hook.gaps.values()
            return torch.cat([x.reshape(len(y), -1).to(y.dtype) for x in values], 1)

        return exposed


def _switches(f: Function, t: Tensor, y: Tensor) -> set[tuple[int, int]]:
    """Return the place and the entries a path of each comparison that depends on y and has the paths as its rows."""
    hook = _Comparisons(range(2**62), None)
    with torch.no_grad():
        tape, _ = record(partial(hook.call, f), t, y, noted=hook.gaps.values())
    axes = path_axes(tape.ops, {tape.arguments[1]: 0})
    return {
        (place, gap.shape.numel() // len(y))
        for place, gap in zip(hook.gaps, tape.noted)
        if gap.uses & STATE and gap.shape[:1] == (len(y),) and (axes.get(gap) == 0 or len(y) == 1)
    }


class _Comparisons(Hook):
    """A hook for one call. It notes a - b at these places, and answers with the modes there if it is given any."""

    def __init__(self, places: Container[int], modes: Tensor | None) -> None:
        super().__init__()
        self._places, self._modes, self._place = places, modes, -1
        self.gaps: dict[int, Tensor] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = func(*args, **(kwargs or {})), getattr(func, "__name__", "")
        is_real = any(torch.is_tensor(x) and x.is_floating_point() for x in args)
        if not (name in _COMPARISONS or name in _BRANCHES) or kwargs or not is_real:
            return result
        self._place += 1
        if self._place not in self._places:
            return result
        self.gaps[self._place] = _gap(name, args, result)
        if self._modes is None:
            return result
        count = result.numel() // len(result)
        modes, self._modes = self._modes[:, :count].reshape(result.shape), self._modes[:, count:]
        held = modes > 0 if name in _COMPARISONS else _BRANCHES[name](args[0], modes).to(result.dtype)
        return torch.where(modes == 0, result, held)


def _gap(name: str, args: Any, result: Tensor) -> Tensor:
    """The switching function. That of a comparison has the sign of its outcome even at a tie."""
    if name in _BRANCHES:
        return args[0].expand(result.shape)
    gap = _COMPARISONS[name] * (args[0] - args[1])
    return gap + torch.where(result, _TIE, -_TIE).to(gap)
