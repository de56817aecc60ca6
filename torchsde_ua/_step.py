"""What a method receives for one step."""

from typing import NamedTuple

from torch import Tensor

State = tuple[Tensor, ...]  # the solution first; each of shape (paths, d)


class Step(NamedTuple):
    h: float
    times: Tensor  # the rule's nodes, then one witness time off its grid
    weights: Tensor  # the rule's, in the dtype of the state, with 0 for the witness
    middle: Tensor  # the time at which a slow diffusion is sampled, of shape (1,)
    dw: Tensor
    parts: Tensor | None  # for an oscillating diffusion: a piece of dw for each node, its length the node's weight
    halves: Tensor | None  # dw over the two halves of the step, for a method that asks for them
    own: tuple[Tensor, ...]  # the method's own times and weights
