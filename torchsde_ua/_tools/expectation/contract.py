"""Checks what `expectation` needs of the user's functions: that they take any number of paths, independently."""

import itertools
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from ..._equation.apart import path_by_path
from ..._equation.finite import largest
from ..._equation.isolation import undisturbed
from ..._equation.mismatch import mismatch
from ..._equation.recording import record
from ..._equation.roughness import may_jump
from ..._equation.tape import Tape
from ..._plugin.unwrapping import forward_sde, read_times, unwrap
from ..._rules.times import Span, scattered

_BATCHES = (19, 23)  # two unlikely sizes, so that a size built into a function cannot fit by chance
_FEW = [11, 2, 7]  # the rows that are evaluated apart from their batch, out of order; every batch has at least 16
_OUTPUTS_CHECKED = 4
# Times checked in each solve; they differ between solves, since coupling may act in only part of the span.
_TIMES_CHECKED = 16
# The tolerance is the dtype's precision to this power, since kernels may sum a small batch in another order.
_ROUNDING_POWER = 2 / 3


class Functions:
    """The SDE and `fn`, checked at the first state.

    Attributes:
        times: `ts` as numbers.
        channels: The number of independent Brownian motions.
        shape: The shape of one path's value of `fn`.
    """

    def __init__(
        self, sde: Any, fn: Callable[[Tensor], Any] | None, like: Tensor, ts: Tensor | Sequence[float]
    ) -> None:
        if fn is not None and not callable(fn):
            raise ValueError(f"`fn` must be a function of the states, or None, but got {type(fn).__name__}.")
        self.sde, self._fn = sde, fn
        with undisturbed(sde):
            for paths in _BATCHES:
                wrapped, rounded, self.channels = _accepted(sde, like.repeat(paths, 1), ts)
                first = self.observe(like.repeat(paths, 1))
                if paths != _BATCHES[0] and first.shape[1:] != self.shape:
                    raise ValueError(_wrong_shape(paths, like, first))
                self.shape: torch.Size = first.shape[1:]
        self.times, self._clock = read_times(rounded, None if isinstance(ts, Tensor) else ts, like)
        self._user, self._checks = unwrap(wrapped, self.channels), 0
        with undisturbed(sde):
            tapes = [self._tapes(like.repeat(paths, 1)) for paths in _BATCHES]
        self._proved_apart = all(map(path_by_path, *tapes))
        self.switches = any(may_jump(tape.ops) for tape in tapes[0])  # in f or g, as the state moves

    def observe(self, y: Tensor) -> Tensor:
        """Return `fn(y)` as a tensor, after checking that it has a row for each path."""
        if self._fn is None:
            return y
        result = self._fn(y)
        try:
            values = torch.as_tensor(result)
        except (TypeError, ValueError, RuntimeError):
            raise ValueError(
                f"`fn` must return one tensor, but it returned {type(result).__name__}. Join several results with "
                "`torch.stack(results, -1)`."
            ) from None
        if values.shape[:1] != y.shape[:1] or values.numel() == 0:
            raise ValueError(_wrong_shape(len(y), y, values))
        return values

    def evaluate(self, time: float, y: Tensor) -> dict[str, Tensor]:
        """Return the drift and a product with the diffusion, under the names that error messages use."""
        t, y, v = self._arguments(time, y)
        return {"The drift": self._user.f(t, y).clone(), "The diffusion": self._user.g_prod(t, y, v).clone()}

    def check_independent(self, ys: Tensor) -> None:
        """Raise unless a few paths get the same values alone as in their batch, at the states that a solve reached."""
        states = ys[sorted({round((len(ys) - 1) * (1 - i / _OUTPUTS_CHECKED)) for i in range(_OUTPUTS_CHECKED)})]
        span, count = Span(self.times[0], self.times[-1]), 0 if self._proved_apart else _TIMES_CHECKED
        times, self._checks = span.places(scattered(count, self._checks)), self._checks + count
        with undisturbed(self.sde):
            for y, time in zip(itertools.cycle(states), times.tolist()):
                whole, alone = self.evaluate(time, y), self.evaluate(time, y[_FEW])
                for name in whole:
                    _check_same(name, whole[name], alone[name])
            for y in states if self._fn is not None else ():
                _check_same("`fn`", self.observe(y.clone()), self.observe(y[_FEW]))

    def _arguments(self, time: float, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        t = torch.tensor(time, dtype=self._clock.dtype, device=y.device)
        return t, y.clone(), y.real.new_tensor(1 + scattered(self.channels)).repeat(len(y), 1)

    def _tapes(self, y: Tensor) -> tuple[Tape, Tape]:
        t, y, v = self._arguments(self.times[0], y)
        return record(self._user.f, t, y)[0], record(self._user.g_prod, t, y, v)[0]


def _check_same(name: str, whole: Tensor, alone: Tensor) -> None:
    if same(whole, alone, _FEW):
        return
    remedy = (
        "Leave the mean over paths to `expectation`; for a variance, return y and y**2."
        if name == "`fn`"
        else "Put modules in `.eval()` mode. Solve interacting paths with `torchsde.sdeint`."
    )
    raise ValueError(
        f"{name} couples the paths, depends on their place in the batch, or is random: a path's value changed with "
        f"its batch. `expectation` needs independent paths. {remedy}"
    )


def same(whole: Tensor, part: Tensor, rows: Any = slice(None)) -> bool:
    """Return whether these rows of `whole` equal `part` up to rounding, and are finite in the same entries."""
    if whole[rows].shape != part.shape:
        return False
    if not (whole.is_floating_point() or whole.is_complex()):
        return torch.equal(whole[rows], part)
    size, precision = largest(whole, 0), torch.finfo(whole.dtype).eps
    allowed = precision**_ROUNDING_POWER * size + 64 * precision * size.max()
    return not mismatch(whole[rows], part, allowed).any()


def _accepted(sde: Any, y: Tensor, ts: Tensor | Sequence[float]) -> tuple[Any, Tensor, int]:
    """Validate the SDE on the batch y, and explain a failure that a fixed batch size may have caused."""
    channels = {"scalar": 1, "diagonal": y.shape[1]}.get(getattr(sde, "noise_type", ""))
    try:
        return forward_sde(sde, y, ts, SimpleNamespace(shape=(len(y), channels)) if channels else None)
    except (RuntimeError, IndexError, AssertionError, ValueError) as error:
        if _raised_by_torchsde(error) and "Batch sizes" not in str(error):
            raise
        raise ValueError(
            f"The SDE failed on states of shape {tuple(y.shape)}: {str(error).rstrip('.')}. Does it have a fixed batch "
            "size? `expectation` chooses its own, so size tensors by `len(y)`. A parameter that differs between paths "
            "goes in the state, with a distribution as `y0`."
        ) from error


def _raised_by_torchsde(error: Exception) -> bool:
    traceback = error.__traceback__
    while traceback and traceback.tb_next:
        traceback = traceback.tb_next
    return traceback is not None and traceback.tb_frame.f_globals.get("__name__", "").startswith("torchsde")


def _wrong_shape(paths: int, y: Tensor, values: Tensor) -> str:
    return (
        f"`fn` must map states of shape (paths, d) to (paths, ...), but it mapped {(paths, y.shape[1])} to "
        f"{tuple(values.shape)}. Take a component as `y[:, 0]`, and leave the mean over paths to `expectation`."
    )
