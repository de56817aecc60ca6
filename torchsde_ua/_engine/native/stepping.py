"""The back end that runs a block of steps as one compiled loop."""

from collections.abc import Container, Sequence
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from ..._equation.equation import Equation
from ..._methods.step import Block, Increment, State, Step
from ..._planning.plan import Plan
from ..._rules.mesh import Mesh
from ..backend import StepLog, defects_and_moves, joined, sample_stride
from ..brownian import Drawn, NoiseSource, stacked_noise
from ..flat import Closure
from .building import Scans, check_support, scans_of
from .graph import Kind
from .program import MOST_ENTRIES, Program, kind_of_held

# The kinds of the state, the step's weights and tables, and the noise's per-path and per-step tensors.
_KINDS = Kind.PATH, Kind.TIMED, Kind.TIMED, Kind.PATH, Kind.TIMED


class Native:
    """Runs blocks of steps in machine code on the CPU. Raises `Unsupported` for a step that it cannot compile."""

    def __init__(self, plan: Plan, closure: Closure) -> None:
        self._method, self._closure, self._every = plan.method, closure, sample_stride(plan.model)
        self._most = max(1, MOST_ENTRIES // plan.model.y.numel())  # the most steps in one run

    def run(
        self, equation: Equation, block: Block, mesh: Mesh, noise: NoiseSource, state: State, wanted: Container[int]
    ) -> StepLog:
        check_support(state[0], self._closure)
        first, last, logs = int(block.numbers[0]), int(block.numbers[-1]) + 1, list[StepLog]()
        while first < last:
            end, start = min(first + self._most, last), int(block.numbers[0])
            piece = block if end - first == len(block.numbers) else block.part(slice(first - start, end - start))
            drawn = noise.block(mesh, first, end, piece.shares, self._method.wants_halves)
            program, scans = self._compile(equation, piece, drawn, state, True)
            if program.steps <= self._most:  # otherwise compiling has lowered the limit, and a shorter piece is tried
                points = [n for n in range(first + 1, end + 1) if n in wanted or n == end]
                kept, records, sampled_paths = scans.march(program, [n - first - 1 for n in points], self._every)
                states = {first: state} | {n: tuple(kept[i :: len(points)]) for i, n in enumerate(points)}
                seen = (torch.cat((x.detach()[None, :: self._every], later)) for x, later in zip(state, sampled_paths))
                logs.append(StepLog(first, end, states, records, tuple(seen)))
                first, state = end, states[end]
        return joined(logs)

    def describe(self) -> str:
        return "one loop of machine code, which calls f only to be compiled"

    def partial_steps(
        self, equation: Equation, block: Block, increments: Sequence[Increment], states: Sequence[State]
    ) -> list[Tensor]:
        """Take the block's steps independently, each from the state and increment that its number selects."""
        results = list[Tensor]()
        while len(results) < len(block.numbers):
            piece = block.part(slice(len(results), len(results) + self._most))
            drawn = stacked_noise([increments[i] for i in piece.numbers], piece.shares, self._method.wants_halves)
            starts = tuple(map(torch.stack, zip(*(states[i] for i in piece.numbers))))
            program, scans = self._compile(equation, piece, drawn, starts, False)
            results += scans.march(program, range(program.steps), starts[0].shape[1]).states[: program.steps]
        return results

    def _compile(
        self, equation: Equation, block: Block, drawn: Drawn, state: State, chained: bool
    ) -> tuple[Program, Scans]:
        """Flatten the block into a program, and return it with its scans.

        This may lower the limit on steps in a run.
        """
        method, closure, (*plain, tables) = self._method, self._closure, block.steps
        held = closure.held(equation)
        groups = state, plain, tables, drawn.paths, drawn.times, held
        ends = tuple(accumulate(map(len, groups), initial=0))

        def function(*tensors: Tensor) -> list[Tensor]:
            state, plain, tables, paths, times, held = (tensors[a:b] for a, b in pairwise(ends))
            step = Step._make((*plain, tables))
            after, defect = method.advance(closure.over(held), step, drawn.noise(*paths, *times), state)
            return [*after, defects_and_moves(state, after, defect).amax(1)]

        kinds = [kind for kind, group in zip(_KINDS, groups) for _ in group]
        kinds += map(kind_of_held, held)
        program = Program(
            function, kinds, [x for group in groups for x in group], len(state), len(block.numbers), closure, chained
        )
        scans = scans_of(program, (drawn.noise, ends))
        self._most = max(1, min(self._most, MOST_ENTRIES // scans.entries))
        return program, scans
