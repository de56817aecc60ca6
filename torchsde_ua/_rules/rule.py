"""The quadrature rule of a step. `gauss`, `periodic`, `waveform` and `table` each build one.

A rule is interpolatory. Each node j has a cardinal function l_j(s), so that the drift at the time s into the step is
sum_j l_j(s) f_j, and its weights are exact integrals of the l_j.

One rule serves several steps at once. Its tensors are float64 on the CPU. Their first axis is the step, or has size 1
if all steps are alike. The last axis of a weight is the path, or has size 1 if all paths share it.
"""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor


class Moments(NamedTuple):
    """The integrals over a step that a scheme of order 2 needs, for all the rule's nodes or those of one period."""

    zeroth: Tensor  # (steps, j, paths): w_j = ∫ l_j(s) ds
    first: Tensor  # (steps, j, paths): m_j = ∫ l_j(s) s / h ds
    nested: Tensor  # (steps, j, i, paths): B_ji = ∫ l_j(s) ∫_0^s l_i(r) dr ds


class Rule(NamedTuple):
    """Nodes and weights that integrate the drift at a frozen state over each of some steps."""

    lengths: Tensor  # (steps,)
    offsets: Tensor  # (steps, nodes): the nodes, from the start of their step
    weights: Tensor  # (steps, nodes, paths)
    checks: Tensor  # (steps, k): offsets off the nodes, at which the interpolant is compared with the drift
    cardinals: Tensor  # (steps, k, nodes, paths): the l_j at those
    moments: Callable[[], Moments]  # computed on demand, since they grow with the square of the nodes
    positive: bool = False  # whether the weights are lengths of time; if not, a weight may be negative or near 0
    ordered: bool = False  # whether a node stands for its own time, and not for its phase in every period
    fast_diffusion: bool = False  # whether it resolves g gᵀ, and each node gets a piece of the noise


class Averaging(NamedTuple):
    """A rule over one whole period, for the mean drift and for the micromotion."""

    times: Tensor  # (steps, nodes + 1): the nodes, then the start of the step
    mean: Tensor  # weights, of shape (steps, nodes, paths)
    micromotion: Tensor  # weights for the integral of the drift less its mean, from the origin to the step's start
    leading: bool  # whether these are the first nodes of the step's own rule
