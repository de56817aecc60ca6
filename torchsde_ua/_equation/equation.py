"""The SDE as the methods see it: the drift and the diffusion, sampled at many times in one call."""

import contextlib
import math
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import partial

import torch
from torch import Tensor

from .. import _progress as progress
from .ambient import transformed, untransformed, unwrapped
from .clock import Clock
from .closure import Hook, Swap
from .devices import MoveNumbers
from .dispatching import uncompiled
from .frame import Frame
from .lifting import Routes, by_routes
from .recording import record
from .rerun import rerun
from .statefulness import Baseline
from .tables import VMAP_TAKES_INDICES, LookUps
from .tape import NOISE, STATE, TIME, Tapes
from .user_errors import UserCodeError, guarded
from .user_sde import Function
from .vmap import vmap, vmap_of_graph

_WORTH_A_VMAP = 3  # samples of a function that branches
_WORTH_A_TAPE = 12  # recording a call and mapping its tape costs about as much as this many plain calls

# If set, it is given the number of calls and the samples whenever the drift is sampled.
counter: ContextVar[Callable[[int, Tensor], None] | None] = ContextVar("counter", default=None)


@dataclass(frozen=True)
class Equation:
    """Evaluates f(t, y) and g(t, y) v at many times, with vmap where possible and in a loop otherwise.

    Times are float64 CPU tensors of shape (n,). Other arguments have shape (paths, k), or (n, paths, k) if they vary
    with the time. A single time goes with any number of states. Results have shape (n, paths, d).

    With times of shape (n, copies), the paths are that many copies of the batch, each at its own times.

    With a `frame`, states and results are in the rotating coordinates of Lawson's transformation.
    """

    f: Function
    g_prod: Function
    noise_type: str
    stratonovich: bool
    channels: int
    clock: Clock
    frame: Frame | None = None
    tapes: Tapes | None = None  # the tapes of the user's own f and g_prod, recorded at y0
    baseline: Baseline | None = None  # the first values of f and g, kept if a tape is impure
    hooks: tuple[Hook, ...] = ()
    # The calls that must run in a loop: "f", "g_prod", or a (name, mapped dimensions) pair on which vmap failed.
    looped: set[object] = field(default_factory=set)
    routes: dict[str, Routes] = field(default_factory=dict)  # for each function that is looped for its branches on t
    noise_degree: float = math.inf  # of g as a polynomial in y: negative if g is 0, and infinite unless known below 2
    forgiving: bool = False  # if set, a sample at which the user's function raises is NaN
    guards: bool = False  # if set, an exception from the user's function is raised as `UserCodeError`
    caches: bool = False  # whether the functions may cache results for later calls; those results must have a graph

    def drift(self, times: Tensor, y: Tensor) -> Tensor:
        """Return f(t, y) at each of the times."""
        samples = self._sample("f", times, y)
        progress.advance(0)
        if count := counter.get():
            count(len(samples) if self.looped else 1, samples)
        return samples

    def diffusion(self, times: Tensor, y: Tensor, v: Tensor) -> Tensor:
        """Return the product g(t, y) v at each of the times."""
        return self._sample("g_prod", times, y, v)

    def plain(self, name: str) -> Function:
        """Return the function `name`, which is "f" or "g_prod", for one `t` as the clock gives it. It has no frame."""
        function = getattr(self, name)
        for hook in () if self.caches and self.forgiving else reversed(self.hooks):
            function = partial(hook.call, function)
        is_guarded = self.forgiving or self.guards or name in self.looped

        def call(*args: Tensor) -> Tensor:
            dtype = args[1].dtype
            return self._call(function, args, dtype) if is_guarded else _cast(function(*args), dtype)

        return call

    def for_the_compiler(self, name: str) -> Function:
        """As `plain`. A function that looks up a table is mapped, since only vmap leaves `table[i]` a tensor's work."""
        if not self._looks_up:
            return self.plain(name)

        def call(t: Tensor, y: Tensor, *rest: Tensor) -> Tensor:
            function = self._hooked(getattr(self, name), y)
            return _cast(vmap(lambda t: function(t, y, *rest), [t[None]], (0,))[0], y.dtype)

        return call

    @property
    def _looks_up(self) -> bool:
        return any(tape.looks_up for tape in self.tapes or () if tape)

    @property
    def is_additive(self) -> bool:
        return self.noise_degree <= 0

    def hooked(self, *hooks: Hook) -> "Equation":
        """Return a copy that calls the user's functions under these hooks too."""
        return replace(self, hooks=self.hooks + hooks)

    @property
    def tolerant(self) -> "Equation":
        """A copy that gives NaN where the user's code raises, for probing at invented states."""
        return replace(self, forgiving=True)

    @property
    def guarded(self) -> "Equation":
        """A copy that raises `UserCodeError` where the user's code raises, for calls that may fail harmlessly."""
        return replace(self, guards=True)

    @property
    def tensors(self) -> list[Tensor]:
        """The tensors that the equation holds outside the user's functions."""
        return [*(self.frame or ()), *([] if self.clock.period is None else [self.clock.period])]

    def swapped(self, swap: Swap) -> "Equation":
        """Return a copy in which the swap acts on the user's functions, the clock and the frame."""
        clock = self.clock if self.clock.period is None else self.clock._replace(period=swap.replace(self.clock.period))
        frame = self.frame and type(self.frame)(*map(swap.replace, self.frame))
        return replace(self.hooked(swap), clock=clock, frame=frame)

    def to_original(self, times: Tensor, x: Tensor) -> Tensor:
        """Transform states of shape (n, paths, d) from the rotating frame to the original coordinates."""
        return x if self.frame is None else self.frame.at(times)[0](x)

    def _sample(self, name: str, times: Tensor, y: Tensor, *rest: Tensor) -> Tensor:
        """Evaluate the function `name`, which is "f" or "g_prod", through the clock and the frame."""
        if self.forgiving and transformed():  # the caller has no use for derivatives of a probe, and they are costly
            with untransformed():
                return self._sample(name, times, y, *rest)
        if times.ndim == 2 and self._may_nest(times, y, *rest):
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

    def _may_nest(self, times: Tensor, y: Tensor, *rest: Tensor) -> bool:
        """Return whether this is a drift at many times and one frozen state, which `_nested` can evaluate."""
        frozen = not rest and len(times) > 1 and (y.ndim == 2 or len(y) == 1)
        return frozen and self.frame is None and not self.looped

    def _nested(self, name: str, times: Tensor, y: Tensor) -> Tensor:
        """Map over times inside a map over copies, so that what depends on y alone is computed once for each copy."""
        function, copies = self._hooked(getattr(self, name), y), y.reshape(times.shape[1], -1, y.shape[-1])
        args = self.clock(times.T.contiguous()), copies
        samples = guarded(vmap)(lambda t, y: vmap(function, (t, y), (0, None)), args, (0, 0))
        return _cast(samples, y.dtype).transpose(0, 1).flatten(1, 2)

    def _hooked(self, function: Function, y: Tensor) -> Function:
        """Wrap the function in the hooks, for a call at states like y.

        A probe of a function that caches gets none, so no stand-in is cached.
        """
        for hook in () if self.caches and self.forgiving else reversed(self.hooks):
            function = partial(hook.call, function)
        if not VMAP_TAKES_INDICES and self._looks_up:
            function = partial(LookUps().call, function)
        if not y.is_cpu and self.clock.device.type == "cpu":
            function = partial(MoveNumbers().call, function)
        compiled = self.tapes and (self.tapes.drift.compiled or self.tapes.diffusion.compiled)
        return uncompiled()(function) if compiled else function

    def _map(self, name: str, t: Tensor, *rest: Tensor) -> Tensor:
        """Evaluate the user's function on a stack of arguments: by vmap, else by mapping its tape, else in a loop."""
        if self.forgiving:  # the arguments may come from inside a transform that is now suspended
            t, rest = unwrapped(t), tuple(map(unwrapped, rest))
        args, dims = zip(_split(t, 1), *[_split(arg, 3) for arg in rest])
        function, dtype = self._hooked(getattr(self, name), rest[0]), rest[0].dtype
        if name not in self.looped and (name, dims) not in self.looped:
            with contextlib.suppress(UserCodeError):  # vmap lacks some operations; the loop raises a real error again
                return _cast(guarded(_mapped)(function, args, dims), dtype)
        count = len(args[dims.index(0)]) if 0 in dims else 1
        routes = self.routes.get(name) if count >= _WORTH_A_VMAP and not self.caches else None
        if routes is not None:
            found = by_routes(getattr(self, name), partial(self._hooked, y=rest[0]), args, dims, routes)
            if found is not None:
                return _cast(found, dtype)
        if self.forgiving and count >= _WORTH_A_TAPE and (found := self._from_tape(name, args, dims)) is not None:
            return _cast(found, dtype)
        columns = [[arg] * count if dim is None else arg.unbind() for arg, dim in zip(args, dims)]
        samples = torch.stack([self._call(function, row, dtype) for row in zip(*columns)])
        if not self.forgiving or not samples.isnan().any():
            self.looped.add((name, dims))
        return samples

    def _from_tape(self, name: str, args: tuple[Tensor, ...], dims: tuple[int | None, ...]) -> Tensor | None:
        """Probe a function that vmap must not call by mapping its recorded operations, which have no side effects.

        Returns None if the tape does not hold for all of the mapped arguments.
        """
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
                    return guarded(vmap_of_graph)(self._hooked(partial(rerun, tape), args[1]), args, dims)
        return None

    def _call(self, function: Function, args: tuple[Tensor, ...], dtype: torch.dtype) -> Tensor:
        """Call the function once, on copies of the arguments, and return a copy of its result.

        The function may change or keep its arguments, and may later overwrite the tensor that it returned.
        """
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
    """Return the argument and the dimension to map over, which is None if it is the same at all times."""
    if arg.ndim < stacked_rank:
        return arg, None
    return (arg[0], None) if arg.shape[0] == 1 else (arg, 0)


def _cast(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    return tensor if tensor.dtype == dtype else tensor.to(dtype)


def per_path(weights: Tensor, like: Tensor) -> Tensor:
    """Turn weights for groups of paths, along the last axis, into a column with a row for each path of `like`."""
    groups = weights.shape[-1]
    return (weights if groups == 1 else weights.repeat_interleave(len(like) // groups, -1))[..., None]


def combine(weights: Tensor, samples: Tensor) -> Tensor:
    """Return weighted sums of samples.

    Weights of shape (..., n, groups) and samples of shape (n, paths, d) give a result of shape (..., paths, d). The
    paths fall into equal groups, each with its own weights. Usually there is one group, or one for each path.
    """
    count, paths, size = samples.shape
    *lead, _, groups = weights.shape
    if groups == 1:
        return (weights.squeeze(-1) @ samples.flatten(1)).view(*lead, paths, size)
    sums = torch.einsum("...ng,ngx->...gx", weights, samples.reshape(count, groups, -1))
    return sums.reshape(*lead, paths, size)
