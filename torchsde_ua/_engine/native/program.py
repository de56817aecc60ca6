"""A flat step compiled for a block of steps, with its gradient."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..flat import Closure, Flat, Uncompilable, agree, pull_back, remembered, summary
from ..normals import Normals
from .graph import Kind, Unsupported, record
from .rewrites import rewriter
from .scan import Laid, Scan, doubles
from .tables import as_doubles

Input = Tensor | Normals


class Program(NamedTuple):
    """`function` takes one step's inputs, the state first, and returns the next state and the audit's record."""

    function: Flat
    kinds: list[Kind]
    size: int  # the tensors in a state
    steps: int
    chained: bool  # whether a step starts where the last one ended; if not, the state is given for each
    forward: Scan
    reverse: Scan | None = None

    def stacked(self, i: int) -> bool:
        """Whether this input has a first axis over the steps."""
        return self.kinds[i] > Kind.FIXED and not (self.chained and i < self.size)

    def laid(self, inputs: Sequence[Input]) -> list[Tensor | Laid]:
        return [
            Laid.normals(x.keys)
            if isinstance(x, Normals)
            else Laid.of(x, self.steps, self.stacked(i))
            if kind == Kind.PATH
            else x
            for i, (x, kind) in enumerate(zip(inputs, self.kinds))
        ]

    def row(self, inputs: Sequence[Input], n: int) -> list[Tensor]:
        return [x[n] if self.stacked(i) or isinstance(x, Normals) else x for i, x in enumerate(inputs)]

    def run(
        self, inputs: Sequence[Input], kept: Sequence[int], every: int
    ) -> tuple[list[Tensor], Tensor, list[Tensor]]:
        """The states after these steps, part by part; the records; and one path in `every` after each step."""
        tensors = [x for x in inputs if isinstance(x, Tensor)]
        if self.reverse is None:
            buffers, *rest = self.march(inputs, kept, every)
            return [x for buffer in buffers for x in buffer.to(tensors[0].dtype).unbind()], *rest  # type: ignore[return-value]
        records, *results = _Differentiable.apply(self, kept, every, *inputs)
        return results[self.size :], records, results[: self.size]

    def march(
        self, inputs: Sequence[Input], kept: Sequence[int], every: int
    ) -> tuple[list[Tensor], Tensor, list[Tensor]]:
        y = inputs[0]
        assert isinstance(y, Tensor)
        paths, size = y.shape[-2:]
        buffers = [doubles(len(kept), paths, size) for _ in range(self.size)]
        glimpses = [doubles(self.steps, -(-paths // every), size) for _ in range(self.size)]
        targets = [
            Laid.at(dict(zip(kept, x.data_ptr() + 8 * x.stride(0) * np.arange(len(kept)))), self.steps) for x in buffers
        ]
        targets += [Laid.of(x, self.steps, True)._replace(every=every) for x in glimpses]
        (records,) = self.forward.run(self.laid(inputs), targets, self.steps, chained=self.chained)
        return buffers, records, [x.to(y.dtype) for x in glimpses]


def compile_program(
    function: Flat,
    key: Hashable,
    closure: Closure,
    inputs: Sequence[Input],
    kinds: list[Kind],
    size: int,
    steps: int,
    chained: bool,
) -> Program:
    """The inputs end with the closure's. Both passes are compiled now, while the SDE is as its tapes show it."""
    program = Program(function, kinds, size, steps, chained, None)  # type: ignore[arg-type]
    shapes = tuple((x.shape[program.stacked(i) :], x.dtype) for i, x in enumerate(inputs))
    key = closure.key, key, shapes, *(x.tolist().__repr__() for x, kind in zip(inputs, kinds) if kind == Kind.CONSTANT)  # type: ignore[union-attr]

    def scan(name: Hashable, traced: Flat, lead: int, examples: Callable[[list[Tensor]], list[Tensor]]) -> Scan:
        def build() -> Scan | Exception:
            try:
                with torch.inference_mode(False), torch.no_grad():
                    first, last = ([x.detach().clone() for x in program.row(inputs, n)] for n in (0, steps - 1))
                    last[:size] = function(*first)[:size]
                    return _checked(traced, examples(first), examples(last), [Kind.PATH] * lead + kinds, size, closure)
            except (Unsupported, Uncompilable) as error:
                return type(error)(str(error))
            except Exception as error:  # an operation in a form that was not foreseen
                return Unsupported(summary(error))

        if isinstance(found := remembered((key, name), build), Exception):
            raise type(found)(str(found))
        return found

    program = program._replace(forward=scan("forward", function, 0, list))
    wanted = [isinstance(x, Tensor) and x.requires_grad and torch.is_grad_enabled() for x in inputs]
    if not any(wanted):
        return program
    wanted[:size] = [True] * size

    def reverse(*tensors: Tensor) -> list[Tensor]:
        """Takes the gradients in the next state, from later steps and from its own use."""
        seeds = [a + b for a, b in zip(tensors[:size], tensors[size : 2 * size])]
        return pull_back(function, tensors[2 * size :], wanted, seeds)

    def seeded(row: list[Tensor]) -> list[Tensor]:
        waves = torch.arange(row[0].numel(), device="cpu").view(row[0].shape).to(row[0].dtype)
        return [*((waves + i).sin() for i in range(2 * size)), *row]

    return program._replace(reverse=scan(tuple(wanted), reverse, 2 * size, seeded))


def _checked(
    function: Flat, example: list[Tensor], other: list[Tensor], kinds: list[Kind], size: int, closure: Closure
) -> Scan:
    """Compiled from one example, and tried on another."""
    scan = Scan(record(function, example, kinds, closure.tensors, rewriter), len(example[0]), size)
    states = [doubles(*x.shape) for x in other[:size]]
    inputs = [
        Laid.of(x, 1, False) if kind == Kind.PATH else x[None] if kind == Kind.TIMED else x
        for x, kind in zip(other, kinds)
    ]
    rest = scan.run(inputs, [*(Laid.of(x, 1, False) for x in states), *[Laid.at({}, 1)] * size], 1)
    if not agree([*states, *(x[0] for x in rest)], function(*other)):
        raise Unsupported("the loop disagrees with the eager step")
    return scan


class _Differentiable(torch.autograd.Function):
    """Keeps the state after every step and nothing else. The reverse pass computes each step again."""

    @staticmethod
    def forward(ctx: Any, program: Program, kept: Sequence[int], every: int, *inputs: Any) -> tuple[Tensor, ...]:
        buffers, records, glimpses = program.march(inputs, range(program.steps), every)
        ctx.program, ctx.kept, ctx.normals = program, kept, [x if isinstance(x, Normals) else None for x in inputs]
        ctx.save_for_backward(*(x if isinstance(x, Tensor) else None for x in inputs), *buffers)
        ctx.mark_non_differentiable(records, *glimpses)
        ctx.set_materialize_grads(False)
        return records, *glimpses, *(buffer[n].to(inputs[0].dtype, copy=True) for buffer in buffers for n in kept)

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor | None) -> tuple[Tensor | None, ...]:
        program, kept, wanted, saved = ctx.program, ctx.kept, ctx.needs_input_grad[3:], ctx.saved_tensors
        size = program.size
        inputs, seeds = [x if drawn is None else drawn for x, drawn in zip(saved, ctx.normals)], seeds[1 + size :]
        given = [{n: x for n, x in zip(kept, seeds[i * len(kept) :]) if x is not None} for i in range(size)]
        batched = any(x is not None and not torch._C._has_storage(x) for x in seeds)
        if torch.is_grad_enabled() or batched:
            gradients = iter(_eager_gradients(program, inputs, wanted, given))
            return None, None, None, *(next(gradients) if want else None for want in wanted)
        of_state, others = _gradients(program, inputs, saved[-size:], given)
        rest = iter(others)
        found = [
            (next(rest) if program.stacked(i) else next(rest).sum(0)) if wanted[i] else None
            for i in range(size, len(wanted))
        ]
        return None, None, None, *of_state, *found


def _gradients(
    program: Program, inputs: Sequence[Any], states: Sequence[Tensor], seeds: Sequence[dict[int, Tensor]]
) -> tuple[list[Tensor], list[Tensor]]:
    assert program.reverse is not None
    steps, size, laid = program.steps, program.size, program.laid(inputs)
    held = [{n: as_doubles(x).contiguous() for n, x in some.items()} for some in seeds]
    own = [Laid.at({n: x.data_ptr() for n, x in some.items()}, steps) for some in held]
    nothing, of_state = [Laid.at({}, steps)] * size, [doubles(*x.shape) for x in inputs[:size]]
    if program.chained:
        for start, later in zip(laid[:size], states):
            assert isinstance(start, Laid)
            start.addresses[1:] = Laid.of(later, steps, True).addresses[:-1]
        targets = [Laid.at({0: x.data_ptr()}, steps) for x in of_state]
    else:
        targets = [Laid.of(x, steps, True) for x in of_state]
    others = program.reverse.run(
        [*nothing, *own, *laid], [*targets, *nothing], steps, backward=True, chained=program.chained
    )
    return [x.to(inputs[0].dtype) for x in of_state], others


def _eager_gradients(
    program: Program, inputs: Sequence[Any], wanted: Sequence[bool], seeds: Sequence[dict[int, Tensor]]
) -> list[Tensor]:
    """For a second derivative, or for many seeds at once."""
    tensors = [x[:] if isinstance(x, Normals) else x for x in inputs]

    def block(*tensors: Tensor) -> list[Tensor]:
        states = list[Sequence[Tensor]]()
        for n in range(program.steps):
            row = program.row(tensors, n)
            row[: program.size] = states[-1] if program.chained and states else row[: program.size]
            states.append(program.function(*row)[: program.size])
        return [states[n][i] for i, some in enumerate(seeds) for n in some]

    return pull_back(block, tensors, wanted, [x for some in seeds for x in some.values()])
