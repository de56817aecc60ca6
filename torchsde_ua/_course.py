"""The one time loop: steps along a mesh, and the outputs that hang off it."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from torch import Tensor

from ._brownian import Source
from ._mesh import Mesh
from ._step import State
from ._stepper import Stepper


@dataclass
class Course:
    mesh: Mesh
    noise: Source
    times: Sequence[float]

    def __post_init__(self) -> None:
        self.stops: dict[int, list[tuple[int, bool]]] = defaultdict(list)  # mesh point -> (output, whether on it)
        for index, time in enumerate(self.times):
            n, on_mesh = self.mesh.locate(time)
            self.stops[n].append((index, on_mesh))

    def march(self, stepper: Stepper, state: State, first: int, last: int) -> Iterator[tuple[int, State, Tensor]]:
        """From mesh point `first` to `last`, yielding each point reached with its state and its step's record."""
        for n in range(first, last):
            state, record = stepper.step(n, self.mesh.time(n), self.mesh.size(n), self.noise.step(self.mesh, n), state)
            yield n + 1, state, record

    def outputs(self, stepper: Stepper, n: int, state: State) -> dict[int, Tensor]:
        """The outputs from mesh point n up to the next. One inside the step is a shorter step that leads nowhere."""
        stops, start = self.stops.get(n, ()), self.mesh.time(n)
        values = {index: state[0] for index, on_mesh in stops if on_mesh}
        if inside := [index for index, on_mesh in stops if not on_mesh]:
            increments = self.noise.partial_steps(self.mesh, n, [self.times[index] for index in inside])
            for index, increment in zip(inside, increments):
                values[index] = stepper.step(n, start, self.times[index] - start, increment, state)[0][0]
        return {index: stepper.equation.to_original(self.times[index], x) for index, x in values.items()}
