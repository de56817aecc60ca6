"""The SDE as the methods see it: drift and noise, sampled at many times in one call."""

import contextlib
from dataclasses import dataclass, field, replace
from functools import partial

import torch
from torch import Tensor

from .ambient import transformed, untransformed, unwrapped
from .clock import Clock
from .closure import Hook, Swap
from .dispatching import uncompiled
from .frame import Frame
from .recording import record
from .signals import rerun
from .statefulness import Baseline
from .tape import NOISE, STATE, TIME, Tapes
from .user_errors import UserCodeError, guarded
from .user_sde import Function
from .vmap import vmap

_WORTH_A_TAPE = 12  # calls: recording one and mapping it costs about as much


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
    baseline: Baseline | None = None  # if a tape is impure
    hooks: tuple[Hook, ...] = ()
    looped: set[object] = field(default_factory=set)  # what vmap must not map: "f", "g_prod", or calls that it refused
    forgiving: bool = False  # for invented states: a sample for which the function raises is NaN
    guards: bool = False  # for a trial: what the function raises becomes a `UserCodeError`
    caches: bool = False  # whether the functions may keep results for later calls, which must then have their graph

    def drift(self, times: Tensor, y: Tensor) -> Tensor:
        return self._sample("f", times, y)

    def diffusion(self, times: Tensor, y: Tensor, v: Tensor) -> Tensor:
        """g(t, y) v."""
        return self._sample("g_prod", times, y, v)

    def hooked(self, *hooks: Hook) -> "Equation":
        return replace(self, hooks=self.hooks + hooks)

    @property
    def tolerant(self) -> "Equation":
        return replace(self, forgiving=True)

    @property
    def guarded(self) -> "Equation":
        return replace(self, guards=True)

    @property
    def tensors(self) -> list[Tensor]:
        """The tensors that the equation holds outside the user's functions."""
        return [*(self.frame or ()), *([] if self.clock.period is None else [self.clock.period])]

    def swapped(self, swap: Swap) -> "Equation":
        clock = self.clock if self.clock.period is None else self.clock._replace(period=swap.replace(self.clock.period))
        frame = self.frame and type(self.frame)(*map(swap.replace, self.frame))
        return replace(self.hooked(swap), clock=clock, frame=frame)

    def to_original(self, times: Tensor, x: Tensor) -> Tensor:
        """States of shape (n, paths, d), out of the frame."""
        return x if self.frame is None else self.frame.at(times)[0](x)

    def _sample(self, name: str, times: Tensor, y: Tensor, *rest: Tensor) -> Tensor:
        if self.forgiving and transformed():  # the caller's derivatives of a probe are of no use, and dear
            with untransformed():
                return self._sample(name, times, y, *rest)
        if times.ndim == 2 and self._may_nest(name, times, y, *rest):
            with contextlib.suppress(UserCodeError):  # the flat batch below works without nested vmap
                return self._nested(name, times, y)
        if times.ndim == 2:
            count, copies = max(len(times), *(len(x) if x.ndim == 3 else 1 for x in (y, *rest))), times.shape[1]
            apart = [x.expand(count, -1, -1).reshape(count * copies, -1, x.shape[-1]) for x in (y, *rest)]
            return self._sample(name, times.expand(count, -1).flatten(), *apart).reshape(count, *y.shape[-2:])
        if self.frame is None:
            return self._map(name, self.clock(times), y, *rest)
        outward, inward = self.frame.at(times)
        return inward(self._map(name, self.clock(times), outward(y), *rest))

    def _may_nest(self, name: str, times: Tensor, y: Tensor, *rest: Tensor) -> bool:
        frozen = not rest and len(times) > 1 and (y.ndim == 2 or len(y) == 1)
        return frozen and self.frame is None and not self.looped

    def _nested(self, name: str, times: Tensor, y: Tensor) -> Tensor:
        """A map over times inside one over copies, so that what depends on y alone is computed once for each copy."""
        function, copies = self._hooked(getattr(self, name)), y.reshape(times.shape[1], -1, y.shape[-1])
        samples = guarded(vmap)(lambda t, y: vmap(function, (t, y), (0, None)), (self.clock(times.T), copies), (0, 0))
        return _cast(samples, y.dtype).transpose(0, 1).flatten(1, 2)

    def _hooked(self, function: Function) -> Function:
        for hook in () if self.caches and self.forgiving else reversed(self.hooks):
            function = partial(hook.call, function)
        compiled = self.tapes and (self.tapes.drift.compiled or self.tapes.diffusion.compiled)
        return uncompiled()(function) if compiled else function

    def _map(self, name: str, t: Tensor, *rest: Tensor) -> Tensor:
        if self.forgiving:  # they may come from inside a transform that is now lifted
            t, rest = unwrapped(t), tuple(map(unwrapped, rest))
        args, dims = zip(_split(t, 1), *[_split(arg, 3) for arg in rest])
        function, dtype = self._hooked(getattr(self, name)), rest[0].dtype
        if name not in self.looped and (name, dims) not in self.looped:
            with contextlib.suppress(UserCodeError):  # an operation that vmap lacks; a true fault comes up in the loop
                return _cast(guarded(_mapped)(function, args, dims), dtype)
        count = len(args[dims.index(0)]) if 0 in dims else 1
        if self.forgiving and count >= _WORTH_A_TAPE and (found := self._from_tape(name, args, dims)) is not None:
            return _cast(found, dtype)
        columns = [[arg] * count if dim is None else arg.unbind() for arg, dim in zip(args, dims)]
        samples = torch.stack([self._call(function, row, dtype) for row in zip(*columns)])
        if not self.forgiving or not samples.isnan().any():
            self.looped.add((name, dims))
        return samples

    def _from_tape(self, name: str, args: tuple[Tensor, ...], dims: tuple[int | None, ...]) -> Tensor | None:
        """For probing a function that vmap may not see: its operations can still be mapped, and leave no trace."""
        mapped = sum(bit for bit, dim in zip((TIME, STATE, NOISE), dims) if dim is not None)
        if (
            not self.caches
            and self.tapes
            and (self.tapes.drift if name == "f" else self.tapes.diffusion).holds_for_other(mapped)
        ):
            first = [x if dim is None else x[0] for x, dim in zip(args, dims)]
            with contextlib.suppress(UserCodeError):  # the caller then loops over the samples
                with torch.no_grad():
                    tape, _ = record(guarded(getattr(self, name)), *first)
                if tape.holds_for_other(mapped):
                    return guarded(vmap)(self._hooked(partial(rerun, tape, dims.index(0))), args, dims)
        return None

    def _call(self, function: Function, args: tuple[Tensor, ...], dtype: torch.dtype) -> Tensor:
        """On copies, and giving a copy: the function may change or keep its arguments, and overwrite its result."""
        copies = [arg.clone() for arg in args]
        try:
            with torch.set_grad_enabled(self.caches or torch.is_grad_enabled()):
                value = (guarded(function) if self.forgiving or self.guards else function)(*copies)
        except UserCodeError:
            if not self.forgiving:
                raise
            return torch.full_like(args[1], torch.nan)
        return value.to(dtype, copy=True)


def _mapped(function: Function, args: tuple[Tensor, ...], dims: tuple[int | None, ...]) -> Tensor:
    return vmap(function, args, dims) if 0 in dims else function(*args).unsqueeze(0)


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
