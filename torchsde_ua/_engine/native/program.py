"""A flat step with the inputs of a block of steps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..flat import Closure, Flat
from ..normals import Normals
from .graph import Kind
from .scan import Laid, Scan, doubles

Input = Tensor | Normals


class Marched(NamedTuple):
    states: Sequence[Tensor]  # after the steps that were to be kept: the first part of each, then the second
    records: Tensor
    sampled_paths: Sequence[Tensor]  # some of the paths after every step, for each part of the state


class Program(NamedTuple):
    function: Flat  # from one step's inputs, the state first, to the next state and the audit's record
    kinds: Sequence[Kind]
    inputs: Sequence[Input]
    size: int  # the parts of a state
    steps: int
    closure: Closure  # its tensors are the last inputs
    chained: bool = True  # whether a step starts where the last one ended; if not, the state is given for each

    def stacked(self, i: int) -> bool:
        """Whether this input has a first axis over the steps."""
        return self.kinds[i] > Kind.FIXED and not (self.chained and i < self.size)

    def row(self, n: int) -> list[Tensor]:
        return [x[n] if isinstance(x, Normals) or self.stacked(i) else x for i, x in enumerate(self.inputs)]

    def laid(self) -> list[Tensor | Laid]:
        def lay(i: int, x: Input) -> Tensor | Laid:
            if isinstance(x, Normals):
                return Laid.normals(x.keys)
            return Laid.of(x, self.steps, self.stacked(i)) if self.kinds[i] == Kind.PATH else x

        return [lay(i, x) for i, x in enumerate(self.inputs)]

    def march(self, scan: Scan, kept: Sequence[int], every: int) -> Marched:
        """Without a graph. Each part of the states is one float64 tensor. One path in `every` is glimpsed."""
        *_, paths, width = self.inputs[0].shape
        states = [doubles(len(kept), paths, width) for _ in range(self.size)]
        sampled_paths = [doubles(self.steps, -(-paths // every), width) for _ in range(self.size)]
        offsets = 8 * paths * width * np.arange(len(kept))
        targets = [Laid.at(dict(zip(kept, x.data_ptr() + offsets)), self.steps) for x in states]
        targets += [Laid.of(x, self.steps, True)._replace(every=every) for x in sampled_paths]
        (records,) = scan.run(self.laid(), targets, self.steps, chained=self.chained)
        return Marched(states, records, [x.to(self.inputs[0].dtype) for x in sampled_paths])
