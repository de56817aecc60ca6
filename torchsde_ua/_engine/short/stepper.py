"""Takes short steps over a mesh, eagerly or in the compiled loop."""

import math
from collections.abc import Callable, Hashable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ... import _progress as progress
from ..._equation.devices import has_float64
from ..._equation.equation import Equation, counter
from ..._equation.user_sde import Function
from ..._methods.short.scheme import ShortScheme
from ..._probing.model import Model
from ..._probing.rounding import to_numpy
from ..flat import Closure, Uncompilable
from ..native.building import Scans, check_support, scans_of
from ..native.graph import Kind, Unsupported
from ..native.program import MOST_ENTRIES, Input, Program, kind_of_held
from .noise import Draws, NormalSource

_INSET = 8  # roundings of t by which the samples stay inside a step, since the signal may jump at its ends
_LOCATED = 1e-8  # the share of the span to within which samples locate a jump, where t leaves torch
_EAGER_STEPS, _EAGER_ENTRIES = 64, 2**19  # the most steps whose noise is drawn together, and the most numbers in it
_COMPILED_STEPS, _COMPILED_ENTRIES = 2**14, 2**25  # in one run of the loop, during which Python hears no interrupt


class Stretch(NamedTuple):
    """The results of consecutive steps."""

    states: Tensor  # (points, paths, d), at the mesh points that were asked for
    defects: Tensor  # (steps, 2, d): the largest over the paths, and the mean

    def largest_defects(self) -> np.ndarray:
        return to_numpy(self.defects[:, 0])

    def usual_defects(self, is_noisy: bool) -> np.ndarray:
        """Without noise every path counts. With it, some path is always unlucky where the drift is singular."""
        return to_numpy(self.defects[:, int(is_noisy)])


class Stepper:
    """Takes the steps of one scheme, for a batch of the size of the model's.

    Args:
        block_entries: The most states and normal numbers in one run of the loop.

    Attributes:
        dtype: That of the states it returns, which is float64 if the device has it. In float32, the small moves of
            many steps would be lost to rounding, on any mesh alike. Only f and g work in the model's own dtype.
        compiles: Whether the next steps are to run in the compiled loop. The loop is checked against the first of
            them, so that step must be a sound one.
        fault: Why the steps cannot be compiled, once that is known.
    """

    def __init__(
        self, model: Model, scheme: ShortScheme, compiles: bool = False, block_entries: int = _COMPILED_ENTRIES
    ) -> None:
        self.model, self.scheme, self.compiles, self._block_entries = model, scheme, compiles, block_entries
        self.dtype = torch.float64 if has_float64(model.y.device) else model.y.dtype
        self.fault: Exception | None = None
        self._formula: Hashable = "short steps"  # with the scheme and the SDE, it identifies the compiled step
        self._closure: Closure | None = None
        self._scans: dict[tuple[bool, ...], Scans] = {}  # by the inputs that need a gradient

    def noise_shape(self, y: Tensor) -> tuple[int, int, int]:
        """That of the normal numbers of one step."""
        return self.scheme.rows, len(y), self.model.user.channels

    def _advance(
        self, functions: Sequence[Function], times: Tensor, h: Tensor, z: Sequence[Tensor], y: Tensor
    ) -> tuple[Tensor, Tensor]:
        f, g = functions
        return self.scheme.advance(f, g, times.unbind(), h, z, y)

    def run(
        self, equation: Equation, points: np.ndarray, noise: NormalSource, y: Tensor, first: int, kept: Sequence[int]
    ) -> Stretch:
        """Step from the mesh point `first` to the last of `kept`, which are rising numbers of later points."""
        states, defects, wanted = list[Tensor](), list[Tensor](), np.asarray(kept)
        y = y.to(self.dtype)
        while first < wanted[-1]:
            if equation.forgiving and defects and not y.isfinite().any():  # a pilot has lost all its paths
                states.append(y.expand(int((wanted > first).sum()), -1, -1))
                defects.append(defects[-1].new_zeros(int(wanted[-1]) - first, 2, y.shape[1]))
                break
            is_compiled = self.compiles and not self.fault
            scans = self._compiled(equation, points[first : first + 2], y) if is_compiled else None
            last = min(first + self._block_size(scans, y), int(wanted[-1]))
            some = wanted[slice(*np.searchsorted(wanted, (first, last), "right"))]
            draws = noise.draws(points, first, last, self.noise_shape(y), y) if self.scheme.rows else None
            steps = equation, points[first : last + 1], draws, y, (np.union1d(some, [last]) - first - 1).tolist()
            block = self._in_the_loop(scans, *steps) if scans else self._eagerly(*steps)
            if len(some):  # an empty view would keep the block alive
                states.append(block.states[: len(some)])
            defects.append(block.defects)
            progress.advance(last - first)
            first, y = last, block.states[-1]
        return Stretch(*(parts[0] if len(parts) == 1 else torch.cat(parts) for parts in (states, defects)))

    def _block_size(self, scans: Scans | None, y: Tensor) -> int:
        entries = y.numel() + math.prod(self.noise_shape(y))
        if scans:
            return max(min(_COMPILED_STEPS, self._block_entries // entries, MOST_ENTRIES // scans.entries), 1)
        return max(min(_EAGER_STEPS, _EAGER_ENTRIES // entries), 1)

    def _times(self, equation: Equation, points: np.ndarray, like: Tensor) -> tuple[Tensor, Tensor]:
        """Return the `t` at the nodes of each step, and the lengths of the steps."""
        starts, lengths = points[:-1, None], np.diff(points)[:, None]
        rounding = torch.finfo(equation.clock.dtype).eps * self.model.span.magnitude
        is_sampled = equation.tapes is not None and equation.tapes.leaks_time
        inset = np.minimum(max(_INSET * rounding, is_sampled * _LOCATED * self.model.span.length), lengths / 16)
        offsets = (lengths * self.scheme.flow.nodes).clip(inset, lengths - inset)
        return equation.clock(torch.from_numpy(starts + offsets)), torch.from_numpy(lengths[:, 0]).to(like)

    def _functions(self, equation: Equation, taken_as: Callable[[Equation, str], Function]) -> list[Function]:
        """f and g, as functions of states in this stepper's dtype."""
        own, functions = self.model.y.dtype, [taken_as(equation, "f"), taken_as(equation, "g_prod")]

        def widened(function: Function) -> Function:
            return lambda t, *args: function(t, *[x.to(own) for x in args]).to(self.dtype)

        return functions if own == self.dtype else list(map(widened, functions))

    def _eagerly(
        self, equation: Equation, points: np.ndarray, draws: Draws | None, y: Tensor, kept: list[int]
    ) -> Stretch:
        functions, (times, lengths) = self._functions(equation, Equation.plain), self._times(equation, points, y)
        normals = draws.computed(y) if draws else None
        states, defects, wanted = [], [], set(kept)
        for n, (t, h) in enumerate(zip(times.unbind(), lengths.unbind())):
            y, defect = self._advance(functions, t, h, () if normals is None else normals[n].unbind(), y)
            defects.append(defect)
            if n in wanted:
                states.append(y)
            progress.advance(0)
        if count := counter.get():
            calls = len(defects) * self.scheme.flow.calls
            count(calls, y.expand(calls, -1, -1))
        return Stretch(torch.stack(states), torch.stack(defects))

    def _in_the_loop(
        self, scans: Scans, equation: Equation, points: np.ndarray, draws: Draws | None, y: Tensor, kept: list[int]
    ) -> Stretch:
        program = self._program(equation, points, draws, y)
        if scans.reverse:
            marched = scans.march(program, kept, len(y))
            return Stretch(torch.stack(list(marched.states)), marched.records)
        marched = program.march(scans.forward, kept, len(y))
        return Stretch(marched.states[0], marched.records)

    def _compiled(self, equation: Equation, step: np.ndarray, y: Tensor) -> Scans | None:
        """Return the compiled step, which is built and checked on this one. None if there is none."""
        try:
            if not self._closure:
                self._closure = Closure(self.model, self.scheme)
                check_support(y, self._closure)
            held = self._closure.held(equation)
            key = tuple(x.requires_grad and torch.is_grad_enabled() for x in (y, *held))
            if (key := (any(key), *key[1:])) not in self._scans:
                y = y[np.arange(len(self.model.y)) % len(y)]
                shape = self.noise_shape(y)
                waves = torch.arange(math.prod(shape), device="cpu").view(1, *shape).to(y.dtype).sin()
                self._scans[key] = scans_of(self._program(equation, step, Draws(waves), y), self._formula)
            return self._scans[key]
        except (Unsupported, Uncompilable) as fault:
            self.fault = fault.with_traceback(None)
            return None

    def _program(self, equation: Equation, points: np.ndarray, draws: Draws | None, y: Tensor) -> Program:
        closure, steps, rows = self._closure, len(points) - 1, self.noise_shape(y)[0]
        assert closure is not None
        held, noise = closure.held(equation), list[Input]()
        if draws and rows:
            first, second, mix = draws
            if second is None:
                second = y.new_zeros(()).expand(first.shape)
                mix = np.broadcast_to(np.eye(rows, 2 * rows), (steps, rows, 2 * rows))
            noise = [first, second, y.new_tensor(mix)]
        ends = 3, 3 + len(noise), None

        def function(*tensors: Tensor) -> list[Tensor]:
            (y, times, h), (noise, held) = tensors[:3], (tensors[a:b] for a, b in pairwise(ends))
            z: Sequence[Tensor] = ()
            if noise:
                z = (noise[2] @ torch.cat(noise[:2]).flatten(1)).view(noise[0].shape).unbind()
            return list(self._advance(self._functions(closure.over(held), Equation.for_the_compiler), times, h, z, y))

        kinds = [Kind.PATH, Kind.TIMED, Kind.TIMED, *[Kind.PATH, Kind.PATH, Kind.TIMED][: len(noise)]]
        inputs = [y, *self._times(equation, points, y), *noise, *held]
        return Program(function, [*kinds, *map(kind_of_held, held)], inputs, 1, steps, closure)
