"""What every quadrature rule offers.

A rule serves several steps at once. Each node j has a cardinal function l_j(s), so that the drift at time s into the
step is sum_j l_j(s) f_j. Its tensors are float64 on the CPU. Their first axis is the step, or has size 1 if all steps
are alike. The last axis of a weight is the path, or has size 1 if all paths share it.
"""

from typing import NamedTuple, Protocol

from torch import Tensor


class Moments(NamedTuple):
    """Integrals over the step, for the rule's leading nodes: all of them, or one period's worth."""

    zeroth: Tensor  # (steps, j, paths): of l_j(s)
    first: Tensor  # of l_j(s) s / h
    nested: Tensor  # (steps, j, i, paths): of l_j(s) times the integral of l_i from 0 to s


class Rule(Protocol):
    lengths: Tensor  # (steps,)
    offsets: Tensor  # (steps, nodes), from the start of the step
    weights: Tensor  # (steps, nodes, paths)
    positive: bool  # whether the weights are lengths of time; if not, one may be near 0
    ordered: bool  # whether the state at a node is the state at that time, and not at that phase
    fast_diffusion: bool  # whether it resolves g gᵀ, and each node gets a piece of the noise

    def check_node(self, s: Tensor) -> tuple[Tensor, Tensor]:
        """Offsets at which to test the rule, s of shape (steps, times) if it can, and l_j there, with j and paths."""

    def moments(self) -> Moments: ...


class Averaging(NamedTuple):
    """Samples over one whole period, for the mean drift and for the integral of the rest."""

    times: Tensor  # (steps, nodes + 1): the nodes, then the start of the step
    mean: Tensor  # weights, of shape (steps, nodes, paths)
    swing: Tensor  # weights for the integral of the drift less its mean, from the origin to the start of the step
    leading: bool  # whether these are the first nodes of the step's own rule
