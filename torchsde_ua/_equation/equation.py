"""The SDE as the methods see it: drift and noise, sampled at many times in one call."""

from dataclasses import dataclass, field, replace
from functools import partial

import torch
from torch import Tensor

from .clock import Clock
from .closure import Hook, Swap
from .frame import Frame
from .tape import Tapes
from .user_sde import Function
from .vmap import vmap


@dataclass(frozen=True)
class Equation:
    """Times are float64 CPU tensors of shape (n,). Other arguments are (paths, k), or (n, paths, k) to vary with
    the time. A single time goes with any number of states. Results are (n, paths, d).

    With times of shape (n, copies), the paths are that many copies of the batch, each at its own times.
    """

    f: Function
    g_prod: Function
    noise_type: str
    stratonovich: bool
    channels: int
    clock: Clock
    frame: Frame | None = None
    tapes: Tapes | None = None  # of the user's own f and g_prod, at y0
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

    def to_original(self, times: Tensor, x: Tensor) -> Tensor:
        """States of shape (n, paths, d), out of the frame."""
        return x if self.frame is None else x @ self.frame.rotations(times)[0]

    def _sample(self, function: Function, times: Tensor, y: Tensor, *rest: Tensor) -> Tensor:
        if times.ndim == 2:
            count, copies = max(len(times), *(len(x) if x.ndim == 3 else 1 for x in (y, *rest))), times.shape[1]
            apart = [x.expand(count, -1, -1).reshape(count * copies, -1, x.shape[-1]) for x in (y, *rest)]
            return self._sample(function, times.expand(count, -1).flatten(), *apart).reshape(count, *y.shape[-2:])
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
    """Weighted sums of samples: (..., n, groups) and (n, paths, d) give (..., paths, d).

    The paths fall into equal groups, each with its own weights. Mostly there is one group, or one for each path.
    """
    count, paths, size = samples.shape
    *lead, _, groups = weights.shape
    if groups == 1:
        return (weights.squeeze(-1) @ samples.flatten(1)).view(*lead, paths, size)
    sums = torch.einsum("...ng,ngx->...gx", weights, samples.reshape(count, groups, -1))
    return sums.reshape(*lead, paths, size)
