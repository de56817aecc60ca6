"""Joins the forward and the reverse scan of a block for autograd, as a discrete adjoint.

The state after every step is kept, and all else within a step is recomputed in the backward pass.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._equation import private
from ..flat import pull_back
from ..normals import Normals
from .program import Marched, Program
from .scan import Laid, Scan, doubles
from .tables import as_doubles

Seeds = Sequence[dict[int, Tensor]]  # for each part of the state, the incoming gradients by step number


def march_with_gradient(program: Program, forward: Scan, reverse: Scan, kept: Sequence[int], every: int) -> Marched:
    """Run the block as `Program.march` does, with the kept states differentiable in the inputs."""
    records, *results = _Block.apply((program, forward, reverse, kept, every), *program.inputs)
    return Marched(results[program.size :], records, results[: program.size])


class _Block(torch.autograd.Function):
    """One block of steps as one node of the autograd graph."""

    @staticmethod
    def forward(ctx: Any, task: Any, *inputs: Any) -> tuple[Tensor, ...]:
        program, forward, ctx.reverse, ctx.kept, every = task
        states, records, sampled_paths = program.march(forward, range(program.steps), every)
        ctx.program = program._replace(inputs=[x if isinstance(x, Normals) else None for x in inputs])
        ctx.save_for_backward(*(x if isinstance(x, Tensor) else None for x in inputs), *states)
        ctx.mark_non_differentiable(records, *sampled_paths)
        ctx.set_materialize_grads(False)
        return records, *sampled_paths, *(part[n].to(inputs[0].dtype, copy=True) for part in states for n in ctx.kept)

    @staticmethod
    def backward(ctx: Any, *given: Tensor | None) -> tuple[Tensor | None, ...]:
        kept, wanted, saved, size = ctx.kept, ctx.needs_input_grad[1:], ctx.saved_tensors, ctx.program.size
        program = ctx.program._replace(inputs=[drawn or x for x, drawn in zip(saved, ctx.program.inputs)])
        seeds = [{n: x for n, x in zip(kept, given[1 + size + i * len(kept) :]) if x is not None} for i in range(size)]
        if torch.is_grad_enabled() or not all(x is None or private.has_storage(x) for x in given):
            gradients = iter(_eagerly(program, wanted, seeds))
        else:
            wanted = (True,) * size + wanted[size:]
            gradients = iter(_in_the_loop(program, ctx.reverse, wanted, saved[-size:], seeds))
        return None, *(next(gradients) if want else None for want in wanted)


def _in_the_loop(
    program: Program, scan: Scan, wanted: Sequence[bool], states: Sequence[Tensor], seeds: Seeds
) -> list[Tensor]:
    """Run the reverse scan from the last step to the first, and return the gradients in the wanted inputs."""
    steps, size, laid = program.steps, program.size, program.laid()
    seeds = [{n: as_doubles(x).contiguous() for n, x in some.items()} for some in seeds]
    own = [Laid.at({n: x.data_ptr() for n, x in some.items()}, steps) for some in seeds]
    nothing, of_state = [Laid.at({}, steps)] * size, [doubles(*x.shape) for x in program.inputs[:size]]
    later = [Laid.of(part, steps, True) for part in states]
    if program.chained:
        for start, following in zip(laid, later):
            assert isinstance(start, Laid)
            start.addresses[1:] = following.addresses[:-1]
    targets = [Laid.at({0: x.data_ptr()}, steps) if program.chained else Laid.of(x, steps, True) for x in of_state]
    others = scan.run([*nothing, *own, *laid], [*targets, *nothing], steps, backward=True, chained=program.chained)
    numbers = [i for i in range(size, len(wanted)) if wanted[i]]
    summed = [x if program.stacked(i) else x.sum(0) for i, x in zip(numbers, others, strict=True)]
    return [*(x.to(program.inputs[0].dtype) for x in of_state), *summed]


def _eagerly(program: Program, wanted: Sequence[bool], seeds: Seeds) -> list[Tensor]:
    """Return the gradients from eager steps, which a second derivative or a batch of seeds needs."""

    def block(*inputs: Tensor) -> list[Tensor]:
        states = list[Sequence[Tensor]]()
        for n in range(program.steps):
            row = program._replace(inputs=inputs).row(n)
            if program.chained and states:
                row[: program.size] = states[-1]
            states.append(program.function(*row)[: program.size])
        return [states[n][i] for i, some in enumerate(seeds) for n in some]

    program.closure.refresh()
    tensors = [x[:] if isinstance(x, Normals) else x for x in program.inputs]
    return pull_back(block, tensors, wanted, [x for some in seeds for x in some.values()])
