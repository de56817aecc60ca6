"""A step as a function of flat tensors, together with its inputs for a block of steps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..flat import Closure, Flat
from ..normals import Normals
from .graph import Kind
from .scan import Laid, Scan, doubles

Input = Tensor | Normals

# The most values that torch holds for one run of the loop, which then takes some tens of milliseconds.
MOST_ENTRIES = 2**24
_MOST_INDICES = 4096  # the most entries of an integer tensor that is compiled in as a constant, as indices must be


def kind_of_held(x: Tensor) -> Kind:
    """Return the kind of a tensor that the SDE closes over."""
    return Kind.CONSTANT if x.dtype in (torch.int64, torch.int32) and x.numel() <= _MOST_INDICES else Kind.FIXED


class Marched(NamedTuple):
    """The results of a block of steps."""

    states: Sequence[Tensor]  # the first part of the state after each kept step, then the second part, and so on
    records: Tensor
    sampled_paths: Sequence[Tensor]  # some of the paths after every step, for each part of the state


class Program(NamedTuple):
    """A step function, and its inputs for each of `steps` steps."""

    function: Flat  # maps one step's inputs, state first, to the next state and the defect monitor's record
    kinds: Sequence[Kind]
    inputs: Sequence[Input]
    size: int  # the number of tensors in a state
    steps: int
    closure: Closure  # its tensors are the last inputs
    chained: bool = True  # whether a step starts where the last one ended; if not, the state is given for each

    def stacked(self, i: int) -> bool:
        """Return whether input i has a first axis over the steps."""
        return self.kinds[i] > Kind.FIXED and not (self.chained and i < self.size)

    def row(self, n: int) -> list[Tensor]:
        """Return the inputs of step n. In a chained program the state among them is that of the first step."""
        return [x[n] if isinstance(x, Normals) or self.stacked(i) else x for i, x in enumerate(self.inputs)]

    def laid(self) -> list[Tensor | Laid]:
        """Return the inputs in the form that `Scan.run` takes."""

        def lay(i: int, x: Input) -> Tensor | Laid:
            if isinstance(x, Normals):
                return Laid.normals(x.keys)
            return Laid.of(x, self.steps, self.stacked(i)) if self.kinds[i] == Kind.PATH else x

        return [lay(i, x) for i, x in enumerate(self.inputs)]

    def march(self, scan: Scan, kept: Sequence[int], every: int) -> Marched:
        """Run the steps without a graph, and keep the state after those in `kept`.

        Each part of the kept states is one float64 tensor. One path in `every` is also sampled after each step.
        """
        *_, paths, width = self.inputs[0].shape
        states = [doubles(len(kept), paths, width) for _ in range(self.size)]
        sampled_paths = [doubles(self.steps, -(-paths // every), width) for _ in range(self.size)]
        offsets = 8 * paths * width * np.arange(len(kept))
        targets = [Laid.at(dict(zip(kept, x.data_ptr() + offsets)), self.steps) for x in states]
        targets += [Laid.of(x, self.steps, True)._replace(every=every) for x in sampled_paths]
        (records,) = scan.run(self.laid(), targets, self.steps, chained=self.chained, paths=paths)
        return Marched(states, records, [x.to(self.inputs[0].dtype) for x in sampled_paths])
