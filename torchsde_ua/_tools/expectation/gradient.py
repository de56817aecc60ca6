"""The gradient of the mean, in the memory of one batch: the backward pass solves the same paths again."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import get_gradient_edge

from ..._equation.ambient import transformed
from ..._equation.binding import isolated
from ..._equation.isolation import modules, undisturbed
from ..._equation.watcher import Watcher
from ..._report import Report
from .contract import same
from .estimate import MeanEstimate
from .levels import Level
from .points import REPLICATES
from .problem import Discretisation, Integrand, SolvedBatch
from .ranks import Ranks

_GRAPH_BYTES = 2**28  # the most memory in one autograd graph
# A graph's size is measured on this many points, enough to outweigh the network weights that it also holds.
_MEASURED_POINTS = 4
# Checkpointing is cheaper if fewer paths than this fit in one graph, or if there are more steps than this.
_PLAIN_PATHS, _PLAIN_STEPS = 2048, 256


class _Term(NamedTuple):
    """A range of points whose values, solved with one scheme, enter the mean with one weight."""

    scheme: Discretisation
    points: range
    weight: float


def with_gradient(
    found: MeanEstimate, levels: Sequence[Level], problem: Integrand, ranks: Ranks, report: Report
) -> Tensor:
    """Return the mean, made differentiable in the tensors that the SDE, `y0` and `fn` use."""
    replay = _Pathwise(problem, ranks, list(_terms(levels, found.weights)))
    if transformed():
        again = replay.plainly()
        return found.mean.detach() + (again - again.detach())
    if not torch.is_grad_enabled():
        return found.mean
    inputs, pilot = replay.inputs()
    if not inputs or pilot is None:
        return found.mean
    report.messages = pilot.report.messages | report.messages  # some warnings come only when a gradient is wanted
    if problem.functions.switches:
        report.add(
            "switch",
            "`f` or `g` compares the state with a threshold. If it jumps there, the gradient of the mean misses the "
            "paths that the jump diverts, and can be far off. Replace the jump with a steep sigmoid.",
        )
    return _Mean.apply(replay, [found.mean, pilot.values.detach()], *inputs)


def _terms(levels: Sequence[Level], weights: Sequence[float]) -> Iterator[_Term]:
    """Write the multilevel estimate as a weighted sum over paths.

    Each level is added with its own weight, and its leading points are subtracted with the next level's weight.
    """
    counts = [level.count for level in levels]
    shares = [weight / (count * REPLICATES) for weight, count in zip(weights, counts)]
    for level, share, shared, next_share in zip(levels, shares, [*counts[1:], 0], [*shares[1:], 0.0]):
        for points, weight in ((range(shared), share - next_share), (range(shared, level.count), share)):
            if points and weight:
                yield _Term(level.scheme, points, weight)


class _Pathwise(NamedTuple):
    """Solves the paths of the estimate again, for its pathwise derivative."""

    problem: Integrand
    ranks: Ranks
    terms: list[_Term]

    def plainly(self) -> Tensor:
        """Return the mean by ordinary operations, for `torch.func` and forward mode. Every rank solves all paths."""
        parts = (
            weight * self.problem.solve(scheme, batch).values.sum((0, 1))
            for scheme, points, weight in self.terms
            for batch in self.problem.batches(scheme, points)
        )
        return sum(parts, next(parts))

    def inputs(self) -> tuple[list[Tensor], SolvedBatch | None]:
        """Return the tensors that the mean depends on, and the small pilot solve whose graph revealed them."""
        problem, sde, watcher = self.problem, self.problem.functions.sde, Watcher()
        with undisturbed(sde), torch.enable_grad():
            seen = [problem.fingerprint(), *(x for module in modules(sde) for x in module.parameters(False))]
            if not any(x.requires_grad for x in seen):
                return [], None
            # By this second call, a distribution has cached the tensors that it derives.
            watcher.call(problem.fingerprint)
            pilot = problem.solve(self.terms[-1].scheme, range(1), checkpoint=True)
        return _sources(pilot.values, watcher.tensors), pilot

    def gradients(self, inputs: Sequence[Tensor], of_mean: Tensor) -> list[Tensor | None]:
        """Return the gradients in `inputs`, given the gradient in the mean."""
        # Each rank has the whole mean and may apply its own loss. The work is shared only if all losses agree.
        alike = all(torch.equal(of_mean, other) for other in self.ranks.each(lambda: of_mean))
        ranks = self.ranks if alike else Ranks(False)
        with contextlib.ExitStack() as stack:
            for tensor in inputs:
                stack.enter_context(isolated(tensor))
            shares = ranks.each(lambda: self._share(inputs, of_mean, ranks))
        return [_total(column, x.device) for x, column in zip(inputs, zip(*shares))]

    def _share(self, inputs: Sequence[Tensor], of_mean: Tensor, ranks: Ranks) -> list[Tensor | None]:
        """Return the gradients from this rank's paths, in batches whose graphs fit in memory."""
        totals: list[Tensor | None] = [None] * len(inputs)
        step_bytes = self._step_bytes()
        for scheme, points, weight in self.terms:
            steps = self.problem.steps(scheme.dt)
            most_paths = _GRAPH_BYTES // (step_bytes * (steps + len(self.problem.times)))
            checkpoint = steps > _PLAIN_STEPS or most_paths < min(_PLAIN_PATHS, len(points) * REPLICATES)
            for batch in self.problem.batches(
                scheme, ranks.share(points), most_paths * (math.isqrt(steps) if checkpoint else 1)
            ):
                with torch.enable_grad():
                    part = weight * self.problem.solve(scheme, batch, checkpoint=checkpoint).values.sum((0, 1))
                found = torch.autograd.grad(part, inputs, of_mean, retain_graph=True, allow_unused=True)
                totals = [_total(pair, torch.device("cpu")) for pair in zip(totals, found)]
                del part  # otherwise two graphs would be alive during the next solve
        return totals

    def _step_bytes(self) -> int:
        """Measure the bytes that the graph of one step holds for each path."""
        sizes: dict[int, int] = {}

        def note(tensor: Tensor) -> Tensor:
            if tensor.layout == torch.strided:
                sizes[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
            return tensor.detach()

        with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
            self.problem.first_step(self.terms[0].scheme, range(_MEASURED_POINTS))
        return sum(sizes.values()) // (_MEASURED_POINTS * REPLICATES) + 1


def _total(parts: Sequence[Tensor | None], device: torch.device) -> Tensor | None:
    """Add the parts that are not None, on the device. Return None if there are none."""
    present = [part.to(device) for part in parts if part is not None]
    return sum(present[1:], present[0]) if present else None


def _sources(value: Tensor, known: Sequence[Tensor]) -> list[Tensor]:
    """Walk back through the value's graph, and return the known tensors and the other leaves at which it ends."""
    edges = {tuple(get_gradient_edge(tensor)[:2]): tensor for tensor in known}
    sources, seen, pending = [], set(), [(value.grad_fn, value.output_nr)]
    for edge in pending:
        node: Any = edge[0]
        if node is not None and edge not in seen:
            seen.add(edge)
            if (tensor := edges.get(edge, getattr(node, "variable", None))) is not None:
                sources.append(tensor)
            else:
                pending += node.next_functions
    return sources


class _Mean(torch.autograd.Function):
    """Passes the mean through unchanged, and solves the paths again as its backward pass."""

    @staticmethod
    def forward(ctx: Any, replay: _Pathwise, results: list[Tensor], *inputs: Tensor) -> Tensor:
        ctx.replay, (mean, ctx.pilot) = replay, results
        ctx.save_for_backward(*inputs)
        return mean.clone()

    @staticmethod
    def backward(ctx: Any, of_mean: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError("`expectation` gives first derivatives only. For `create_graph=True`, use `sdeint`.")
        # A module may have rebuilt its derived tensors since the solve. If their values are equal, they stand for the
        # old.
        before, (now, pilot) = ctx.saved_tensors, ctx.replay.inputs()
        if len(before) != len(now) or not all(map(torch.equal, before, now)) or not same(ctx.pilot, pilot.values):
            raise RuntimeError(
                "The backward pass of `expectation` solves the paths again, but the SDE, `y0` or `fn` has changed "
                "since. Call `backward` before changing them."
            )
        return None, None, *ctx.replay.gradients(now, of_mean)
