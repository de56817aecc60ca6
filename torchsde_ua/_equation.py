"""The SDE as the methods see it: drift and noise, sampled at many times in one call."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ._closure import Hook, Swap
from ._vmap import vmap

Function = Callable[..., Tensor]


class Clock(NamedTuple):
    """Turns the solver's float64 times into the `t` that the user's functions receive."""

    dtype: torch.dtype
    device: torch.device
    period: Tensor | None = None  # if set, times fold into [base, base + period), where `dtype` is most precise
    base: float = 0.0

    def __call__(self, times: Tensor) -> Tensor:
        if self.period is not None:
            elapsed = times - self.base
            folded = elapsed - torch.floor(elapsed / self.period).detach() * self.period
            times = self.base + folded.clamp(min=0)
        times = _cast(times, self.dtype)
        return times if times.device == self.device else times.to(self.device)


class Frame(NamedTuple):
    """The rotation exp((t - origin) L), as sum_k cos(w_k (t - origin)) C_k + sin(w_k (t - origin)) S_k."""

    origin: Tensor
    frequencies: Tensor
    basis: Tensor  # the C_k and then the S_k, transposed to act on rows

    def rotations(self, times: Tensor) -> tuple[Tensor, Tensor]:
        """Matrices that take rows out of the frame, and back into it."""
        angles = (times - self.origin)[:, None] * self.frequencies
        cos, sin = angles.cos(), angles.sin()
        waves = torch.stack((torch.cat((cos, sin), 1), torch.cat((cos, -sin), 1)))
        outward, inward = combine(waves.to(self.basis), self.basis)
        return outward, inward


@dataclass(frozen=True)
class Equation:
    """Times are float64 CPU tensors of shape (n,). Other arguments are (paths, k), or (n, paths, k) to vary with
    the time. A single time goes with any number of states. Results are (n, paths, d).
    """

    f: Function
    g_prod: Function
    noise_type: str
    stratonovich: bool
    channels: int
    clock: Clock
    frame: Frame | None = None
    hooks: tuple[Hook, ...] = ()
    looped: set[object] = field(default_factory=set)  # the calls that vmap refused; "all" stands for every call

    def drift(self, times: Tensor, y: Tensor) -> Tensor:
        return self._sample(self.f, times, y)

    def kick(self, times: Tensor, y: Tensor, v: Tensor) -> Tensor:
        """g(t, y) v."""
        return self._sample(self.g_prod, times, y, v)

    def hooked(self, *hooks: Hook) -> "Equation":
        return replace(self, hooks=self.hooks + hooks)

    @property
    def tensors(self) -> list[Tensor]:
        """The tensors that the equation holds outside the user's functions."""
        return [*(self.frame or ()), *([] if self.clock.period is None else [self.clock.period])]

    def swapped(self, swap: Swap) -> "Equation":
        clock = self.clock if self.clock.period is None else self.clock._replace(period=swap.replace(self.clock.period))
        frame = self.frame and Frame(*map(swap.replace, self.frame))
        return replace(self.hooked(swap), clock=clock, frame=frame)

    def to_original(self, time: float, x: Tensor) -> Tensor:
        if self.frame is None:
            return x
        return x @ self.frame.rotations(self.frame.origin.new_tensor([time]))[0][0]

    def _sample(self, function: Function, times: Tensor, y: Tensor, *rest: Tensor) -> Tensor:
        if self.frame is None:
            return self._map(function, self.clock(times), y, *rest)
        outward, inward = self.frame.rotations(times)
        return self._map(function, self.clock(times), y @ outward, *rest) @ inward

    def _map(self, function: Function, t: Tensor, *rest: Tensor) -> Tensor:
        args, dims = zip(_split(t, 1), *[_split(arg, 3) for arg in rest])
        kind, dtype = (function, dims), rest[0].dtype
        for hook in reversed(self.hooks):
            function = partial(hook.call, function)
        if 0 not in dims:
            return _cast(function(*args), dtype).unsqueeze(0)
        if kind not in self.looped and "all" not in self.looped:
            try:
                return _cast(vmap(function, args, dims), dtype)
            except Exception:  # float(t), a branch on t, numpy, ...; a true fault comes up again in the loop
                pass
        columns = [[arg] * len(args[dims.index(0)]) if dim is None else arg.unbind() for arg, dim in zip(args, dims)]
        # A copy each, since a drift may return one buffer that it overwrites.
        samples = torch.stack([function(*row).to(dtype, copy=True) for row in zip(*columns)])
        self.looped.add(kind)
        return samples


def _split(arg: Tensor, stacked_rank: int) -> tuple[Tensor, int | None]:
    """The argument, and the dimension to map it over."""
    if arg.ndim < stacked_rank:
        return arg, None
    return (arg[0], None) if arg.shape[0] == 1 else (arg, 0)


def _cast(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    return tensor if tensor.dtype == dtype else tensor.to(dtype)


def combine(weights: Tensor, samples: Tensor) -> Tensor:
    """Weighted sums over the first dimension of `samples`: (..., n) and (n, a, b) give (..., a, b)."""
    _, paths, size = samples.shape
    return (weights @ samples.flatten(1)).view(*weights.shape[:-1], paths, size)
