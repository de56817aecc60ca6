"""The comparisons in a drift whose outcome depends on the state, such as that of a comparator or a diode.

Each entry of such a comparison a > b is a switch. Its switching function is a - b, and its mode is the sign of that.
So are `sign`, `abs` and `heaviside` of a, with b = 0. With the modes held, the drift is smooth.

The trace says which comparisons are switches. They are held by a hook on the user's own calls, above autograd, so that
the switching functions have gradients and a custom `Function` keeps its `backward`.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._trace.analyses import MIXED, path_axes, smoothness
from .._trace.graph import STATE, behind
from .._trace.operations import JUMP, KINK, STEP, row_of
from .closure import Hook
from .recording import record
from .user_sde import Function

_TIE = 1e-30  # far below any gap, and a normal number in float32


class _Branches(NamedTuple):
    """How a function of two arguments a and b switches. One of a single argument has b = None."""

    gap: Callable[[Tensor, Any], Tensor]  # the switching function
    held: Callable[[Tensor, Any, Tensor], Tensor]  # the value in a mode of 1 or -1


_BRANCHES = {
    name: branches
    for names, branches in {
        "gt ge greater greater_equal": _Branches(lambda a, b: a - b, lambda a, b, mode: mode > 0),
        "lt le less less_equal": _Branches(lambda a, b: b - a, lambda a, b, mode: mode > 0),
        "signbit": _Branches(lambda a, b: -a, lambda a, b, mode: mode > 0),
        "sign sgn": _Branches(lambda a, b: a, lambda a, b, mode: mode),
        "abs absolute": _Branches(lambda a, b: a, lambda a, b, mode: mode * a),
        "heaviside": _Branches(lambda a, b: a, lambda a, b, mode: (1 + mode) / 2),
        "copysign": _Branches(lambda a, b: b + torch.zeros_like(a), lambda a, b, mode: mode * a.abs()),
    }.items()
    for name in names.split()
}


class Switches(NamedTuple):
    """Which comparisons of the drift are switches, and how many entries they have for each path.

    `places` holds the number of each in the order of the drift's calls, and the axis along which it has the paths.
    """

    places: tuple[tuple[int, int], ...] = ()
    entries: int = 0

    @classmethod
    def of(cls, f: Function, t: Tensor, *batches: Tensor) -> "Switches":
        """Find them on a tape for each batch. The drift must be pure, so that every call makes the same comparisons."""
        telling = [y for y in batches if len(y) > 1] or batches  # a single path shows no axis
        shared = sorted(set.intersection(*(_switches(f, t, y) for y in telling)))
        return cls(tuple((place, axis) for place, axis, _ in shared), sum(entries for *_, entries in shared))

    def exposed_in(self, f: Function) -> Function:
        """Return a function of t, y and the modes, which gives the drift and then the switching functions.

        A mode of 0 leaves its comparison free.
        """
        axes = dict(self.places)

        def exposed(t: Tensor, y: Tensor, modes: Tensor) -> Tensor:
            hook = _Comparisons(axes, modes)
            values = hook.call(f, t, y), *(gap.movedim(axes[place], 0) for place, gap in hook.gaps.items())
            return torch.cat([x.reshape(len(y), -1).to(y.dtype) for x in values], 1)

        return exposed


def _switches(f: Function, t: Tensor, y: Tensor) -> set[tuple[int, int, int]]:
    """Return the place, the path axis and the entries a path of each comparison that depends on one path's state.

    There are none unless they are the only known jumps, since a step between switches cannot see another. The kink of
    `abs` is worth locating only beside a jump.
    """
    hook = _Comparisons()
    with torch.no_grad():
        tape, _ = record(partial(hook.call, f), t, y, noted=hook.noted)
    axes = path_axes(tape.ops, {tape.arguments[1]: 0}) if len(y) > 1 else dict.fromkeys(tape.noted, 0)
    found = {
        outcome: (place, axis, gap.shape.numel() // len(y))
        for place, gap, outcome in zip(hook.gaps, tape.noted[::2], tape.noted[1::2])
        if gap.uses & STATE and (axis := axes.get(gap)) is not None and axis != MIXED
    }
    ops = behind(tape.ops, [tape.result])
    holds_a_jump = any(op.results[0] in found and row_of(op).smoothness > KINK for op in ops)
    leaves_a_jump = smoothness([op for op in ops if op.results[0] not in found], STATE) & {JUMP, STEP}
    return set(found.values()) if holds_a_jump and not leaves_a_jump else set()


class _Comparisons(Hook):
    """A hook for one call. It notes the switching functions at the places in `axes`, and answers with the modes there.

    Without these, it notes all switching functions and changes nothing.
    """

    def __init__(self, axes: Mapping[int, int] | None = None, modes: Tensor | None = None) -> None:
        super().__init__()
        self._axes, self._modes, self._place = axes, modes, -1
        self.gaps: dict[int, Tensor] = {}
        self.noted: list[Tensor] = []  # each switching function, and then the outcome of its comparison

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if (branches := _BRANCHES.get(name.strip("_"))) is None:
            return func(*args, **kwargs)
        a, b = [*args, *(kwargs[key] for key in ("input", "other", "values") if key in kwargs), None, None][:2]
        if not torch.is_tensor(a) or not any(torch.is_tensor(x) and x.is_floating_point() for x in (a, b)):
            return func(*args, **kwargs)
        self._place += 1
        if self._axes is not None and self._place not in self._axes:
            return func(*args, **kwargs)

        if name.endswith("_") and not name.startswith("_"):
            return a.copy_(self._switched(branches, getattr(Tensor, name[:-1]), a.clone(), b))
        if (target := kwargs.get("out")) is not None:
            return target.copy_(self._switched(branches, func, a.clone(), b))
        return self._switched(branches, func, a, b)

    def _switched(self, branches: _Branches, function: Callable[..., Tensor], a: Tensor, b: Any) -> Tensor:
        """Note the switching function, and return the function's value in the next modes."""
        result, gap = function(a) if b is None else function(a, b), branches.gap(a, b)
        # The gap of a comparison has the sign of its outcome even at a tie.
        ties = torch.where(result, _TIE, -_TIE).to(gap) if result.dtype == torch.bool else None
        self.gaps[self._place] = gap.expand(result.shape).clone() if ties is None else gap + ties
        if self._axes is None or self._modes is None:
            self.noted += self.gaps[self._place], result
            return result.clone()  # the drift may go on to change it in place
        axis, count = self._axes[self._place], result.numel() // len(self._modes)
        modes, self._modes = self._modes[:, :count], self._modes[:, count:]
        modes = modes.reshape(result.movedim(axis, 0).shape).movedim(0, axis)
        return torch.where(modes == 0, result, branches.held(a, b, modes).to(result.dtype))
