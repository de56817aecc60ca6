"""The time loop, which steps along a mesh and computes the outputs from the states at its points."""

from collections import defaultdict
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .. import _progress as progress
from .._equation.closure import Hook, Swap
from .._methods.step import Increment, Inside, State
from .._planning.blocks import has_dense_output, interpolated
from .._planning.plan import Plan
from .._planning.schedule import Schedule
from .._probing.model import Model
from .._rules.mesh import Mesh
from .._rules.times import as_double
from .back_ends import Compiled
from .backend import Backend, StepLog, joined, sample_stride
from .brownian import NoiseSource
from .outputs import partial_steps

_STRETCH_STEPS, _STRETCH_BYTES = 256, 2**26  # in one log: the most steps, and the most memory for their sampled paths
_TICKS = 100  # updates of the progress bar in one solve

Stops = Mapping[int, Sequence[tuple[int, float | None]]]  # mesh point -> (output, its time if it is inside the step)


@dataclass(frozen=True)
class StepLoop:
    """Holds all that is needed to step between any two mesh points, in the forward solve or in a replay."""

    schedule: Schedule
    backend: Backend
    noise: NoiseSource
    times: Sequence[float] = ()  # of the outputs

    @cached_property
    def stops(self) -> Stops:
        """The output times, grouped by the mesh point at or before each."""
        stops = defaultdict(list)
        for index, time in enumerate(self.times):
            n, on_mesh = self.mesh.locate(time)
            stops[n].append((index, None if on_mesh else time))
        return dict(stops)

    @property
    def plan(self) -> Plan:
        return self.schedule.plan

    @property
    def mesh(self) -> Mesh:
        return self.schedule.mesh

    @property
    def model(self) -> Model:
        return self.plan.model

    @property
    def tensors(self) -> list[Tensor]:
        return self.plan.tensors

    @property
    def steps(self) -> int:
        return self.mesh.steps

    def hooked(self, *hooks: Hook) -> "StepLoop":
        """Return a copy with these hooks.

        It builds its own weights, which may need a graph where the original's did not.
        """
        model = replace(self.plan.model, equation=self.plan.model.equation.hooked(*hooks))
        return replace(self, schedule=Schedule(replace(self.plan, model=model)))

    def swapped(self, swap: Swap) -> "StepLoop":
        """Return a copy in which the swap acts on the tensors of the SDE and of the plan."""
        return replace(self, schedule=Schedule(self.plan.swapped(swap)))

    def march(self, state: State, first: int, last: int, wanted: Container[int]) -> Iterator[StepLog]:
        """Step from mesh point `first` to `last`, and yield a log for each stretch of steps.

        The logs hold the states at the `wanted` points.
        """
        model = self.plan.model
        sampled_bytes = state[0].numel() * state[0].element_size() // sample_stride(model)
        stretch = min(_STRETCH_STEPS, max(1, _STRETCH_BYTES // sampled_bytes))
        stride = max(1, (last - first) // _TICKS) if self.plan.settings.progress else stretch
        for start in range(first, last, stretch):
            end, logs = min(start + stretch, last), []
            for block in (b for n in range(start, end, stride) for b in self.schedule.blocks(n, min(n + stride, end))):
                logs.append(log := self.backend.run(model.equation, block, self.mesh, self.noise, state, wanted))
                state = log.states[log.last]
                progress.advance(len(block.numbers))
            yield joined(logs)

    def states(self, state: State, first: int, last: int, wanted: Container[int] = ()) -> dict[int, State]:
        """Return the states at the mesh points `first` and `last`, and at the wanted points between them."""
        logs = self.march(state, first, last, wanted)
        return {first: state} | {n: x for log in logs for n, x in log.states.items() if n in wanted or n == last}

    def outputs(self, states: Mapping[int, State]) -> dict[int, Tensor]:
        """Return, by index, the outputs that lie from each of these mesh points up to the next, in original
        coordinates.
        """
        values, inside = dict[int, Tensor](), dict[int, list[int]]()
        for n in sorted(states.keys() & self.stops.keys()):
            values |= {index: states[n][0] for index, time in self.stops[n] if time is None}
            if within := [index for index, time in self.stops[n] if time is not None]:
                inside[n] = within
        if inside:
            values |= (self._interpolated if has_dense_output(self.plan) else self._stepped_to)(inside, states)
        equation = self.plan.model.equation
        if equation.frame is None or not values:
            return values
        times = as_double([self.times[index] for index in values])
        return dict(zip(values, equation.to_original(times, torch.stack(list(values.values()))).unbind()))

    def _interpolated(self, inside: Mapping[int, list[int]], states: Mapping[int, State]) -> dict[int, Tensor]:
        """Return the outputs with these indices, which lie inside these steps, from the method's dense output."""
        wanted, indices = list[Inside](), list(inside.values())
        for n, some in inside.items():
            offsets = np.array([self.times[index] for index in some]) - self.mesh.time(n)
            wanted.append(
                Inside(self.mesh.time(n), self.mesh.size(n), offsets, states[n], self.noise.step(self.mesh, n))
            )
        found = interpolated(self.plan, wanted)
        return {index: y for i, ys in found for index, y in zip(indices[i], ys.unbind())}

    def _stepped_to(self, inside: Mapping[int, list[int]], states: Mapping[int, State]) -> dict[int, Tensor]:
        """Return those outputs from shorter steps."""
        pairs = [(n, index) for n, some in inside.items() for index in some]
        increments = list[Increment]()
        for n, some in inside.items():
            increments += self.noise.partial_steps(self.mesh, n, [self.times[index] for index in some])
        starts, ends = np.array([(self.mesh.time(n), self.times[index]) for n, index in pairs]).T
        steps = starts, ends, increments, [states[n] for n, _ in pairs]
        if isinstance(self.backend, Compiled):
            groups = self.backend.partial_steps(self.schedule, *steps)
        else:
            groups = partial_steps(self.plan, *steps)
        return {pairs[i][1]: y for some, ys in groups for i, y in zip(some, ys)}
