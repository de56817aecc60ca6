"""The back end that runs a block of steps as one compiled loop."""

from collections.abc import Container, Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from ..._checks.trace import Trace, glimpse_stride
from ..._equation.equation import Equation, combine
from ..._methods.method import State, Step
from ..._planning.plan import Block, Plan
from ..._rules.mesh import Mesh
from ..brownian import Drawn, Increment, Source, stacked_noise
from ..flat import Closure
from . import machine
from .graph import Kind, Unsupported
from .program import compile_program

_MOST_INDICES = 4096  # in a tensor of whole numbers that is compiled in, as the neighbours of each component must be


class Native:
    def __init__(self, plan: Plan, closure: Closure) -> None:
        self._method, self._closure, self._every = plan.method, closure, glimpse_stride(plan.model)

    def run(
        self, equation: Equation, block: Block, mesh: Mesh, noise: Source, state: State, wanted: Container[int]
    ) -> Trace:
        self._check(state[0])
        first, last = int(block.numbers[0]), int(block.numbers[-1]) + 1
        points = [n for n in range(first + 1, last + 1) if n in wanted or n == last]
        drawn = noise.block(mesh, first, last, block.shares, self._method.wants_halves)
        kept, records, glimpses = self._steps(equation, block, drawn, state, [n - first - 1 for n in points], True)
        states = {first: state} | {n: tuple(kept[i :: len(points)]) for i, n in enumerate(points)}
        seen = tuple(torch.cat((x.detach()[None, :: self._every], later)) for x, later in zip(state, glimpses))
        return Trace(first, last, states, records, seen)

    def partial_steps(
        self, equation: Equation, block: Block, increments: Sequence[Increment], states: Sequence[State]
    ) -> list[Tensor]:
        """The block's steps, each from the state that its number picks."""
        increments, states = [increments[i] for i in block.numbers], [states[i] for i in block.numbers]
        drawn, count = stacked_noise(increments, block.shares, self._method.wants_halves), len(states)
        return self._steps(equation, block, drawn, tuple(map(torch.stack, zip(*states))), range(count), False)[0][
            :count
        ]

    def _check(self, y: Tensor) -> None:
        if not machine.available():
            raise Unsupported("numba is not installed")
        if not all(x.is_cpu and x.layout == torch.strided for x in (y, *self._closure.tensors)):
            raise Unsupported("the SDE is not on the CPU, or has sparse tensors")
        if torch.is_autocast_enabled("cpu"):
            raise Unsupported("autocast is on")

    def _steps(
        self, equation: Equation, block: Block, drawn: Drawn, state: State, kept: Sequence[int], chained: bool
    ) -> tuple[list[Tensor], Tensor, list[Tensor]]:
        method, closure, (*plain, own) = self._method, self._closure, block.steps
        held, count = closure.held(equation), len(block.numbers)
        groups = state, plain, own, drawn.paths, drawn.times, held
        ends = np.cumsum([0, *map(len, groups)]).tolist()

        def function(*tensors: Tensor) -> list[Tensor]:
            state, plain, own, paths, times, held = (tensors[a:b] for a, b in pairwise(ends))
            step = Step._make((*plain, own))
            state, samples = method.advance(closure.over(held), step, drawn.noise(*paths, *times), state)
            return [*state, combine(step.check, samples.detach()).abs().amax(1)]

        kinds = [Kind.PATH] * len(state) + [Kind.TIMED] * (len(plain) + len(own))
        kinds += [Kind.PATH] * len(drawn.paths) + [Kind.TIMED] * len(drawn.times)
        kinds += [
            Kind.CONSTANT if x.dtype in (torch.int64, torch.int32) and x.numel() <= _MOST_INDICES else Kind.FIXED
            for x in held
        ]
        inputs = [x for group in groups for x in group]
        program = compile_program(function, (drawn.noise, *ends), closure, inputs, kinds, len(state), count, chained)
        return program.run(inputs, kept, self._every if chained else state[0].shape[1])
