"""Records a whole step, below vmap and autograd, as a graph of the operations that the compiler knows.

It is the graph of `_trace`, from the builder that makes the tapes. Operations on paths are decomposed on their way in.
"""

import enum
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._equation import private
from ..._equation.dispatching import DispatchMode
from ..._equation.functionalising import GraphBuilder, schema_of
from ..._trace.graph import Op, Value, behind, evaluated, substitute, tensors_in
from ..flat import Flat

Rewriter = Callable[[Any], Callable[..., Any] | None]  # from an operation to its decomposition, if it needs one


class Unsupported(Exception):
    """The step cannot become one loop. The message says why."""


class Kind(enum.IntEnum):
    """The `uses` of a value in a step. Each kind has the bits of those before it, so a result gets the highest."""

    CONSTANT = 0b000
    FIXED = 0b001  # parameters
    TIMED = 0b011  # the step's times and weights
    PATH = 0b111  # the state or the noise


class Graph(NamedTuple):
    """A step as a list of operations, in the order of their execution."""

    inputs: list[Value]
    ops: list[Op]
    outputs: list[Value]
    examples: dict[Value, Tensor]  # the values without paths, as they were on the recorded inputs


def record(
    function: Flat, inputs: Sequence[Tensor], kinds: Sequence[Kind], twins: Sequence[Tensor], rewriter: Rewriter
) -> Graph:
    """`twins` are tensors that the function may use in place of its last inputs. They are recorded as those inputs."""
    graph, has_writes = _Lowering(rewriter).run(function, inputs, kinds, twins)
    if has_writes:  # their out-of-place forms may need decomposing too

        def again(*tensors: Tensor) -> list[Tensor]:
            constants = {x: tensor for x, tensor in first.examples.items() if x.uses == Kind.CONSTANT}
            values = evaluated(first.ops, constants | dict(zip(first.inputs, tensors)), inputs[0].device)
            return [values[x] for x in first.outputs]

        first = graph
        graph, _ = _Lowering(rewriter).run(again, inputs, kinds, ())
    return graph


class _Lowering(DispatchMode):
    """Passes the operations on paths through the rewriter, and all others straight to the builder."""

    def __init__(self, rewriter: Rewriter) -> None:
        super().__init__()
        self._rewriter, self._builder, self._has_writes = rewriter, GraphBuilder(), False

    def run(
        self, function: Flat, tensors: Sequence[Tensor], kinds: Sequence[Kind], twins: Sequence[Tensor]
    ) -> tuple[Graph, bool]:
        """Return the graph, and whether the function wrote to a tensor."""
        builder, tensors = self._builder, [x.detach().clone(memory_format=torch.contiguous_format) for x in tensors]
        inputs = list(map(builder.declare, tensors, kinds))
        given = {x: tensor.clone() for x, tensor in zip(inputs, tensors) if x.uses < Kind.PATH}
        for twin, tensor in zip(twins[::-1], tensors[::-1]):
            builder.identify(twin, tensor)
        with self, private.replayed_views(True):  # autograd would otherwise take views by their strides
            results = function(*tensors)
        outputs = list(map(builder.value_of, results))
        _refuse_escapes(builder.ops)
        ops, outputs = _merged(builder.ops, outputs)
        given |= {x: tensor.detach().clone() for x, tensor in builder.captured.items()}
        examples = evaluated((op for op in ops if op.uses < Kind.PATH), given, tensors[0].device)
        return Graph(inputs, [op for op in ops if op.uses], outputs, examples), self._has_writes

    def dispatch(self, op: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        if op is torch.ops.aten.lift_fresh.default:  # a literal stays as it was, whatever is written to it later
            op = torch.ops.aten.clone.default
        has_paths = any(self._builder.value_of(x).uses == Kind.PATH for x in tensors_in((args, *kwargs.values())))
        if schema_of(op).written:
            self._has_writes = True
        elif has_paths and (rewrite := self._rewriter(op)):
            with self:
                if (result := rewrite(*args, **kwargs)) is not NotImplemented:
                    return result
        result = self._builder.run(op, args, kwargs)[0]
        return self.dispatch(torch.ops.aten.zero_.default, (result,), {}) if "empty" in schema_of(op).name else result


def _refuse_escapes(ops: Iterable[Op]) -> None:
    for op in ops:
        if op.uses > Kind.FIXED and not op.results:
            raise Unsupported("the SDE reads a number that depends on t or y into Python")
        if any(x.uses > Kind.FIXED for x in op.revealed):
            raise Unsupported("the SDE selects by a mask that depends on t or y")


def _merged(ops: Iterable[Op], outputs: Sequence[Value]) -> tuple[list[Op], list[Value]]:
    """Merge common subexpressions, and remove dead code. Names lose their namespace."""
    same: dict[Value, Value] = {}
    distinct: dict[tuple[Any, str], Op] = {}
    for op in ops:
        args, kwargs, reads = substitute(lambda x: same.get(x, x), (op.args, op.kwargs, op.reads))
        new = op._replace(name=op.name.rpartition("::")[2], args=args, kwargs=kwargs, reads=reads)
        first = distinct.setdefault((op.function, repr((args, kwargs, [x.dtype for x in op.results]))), new)
        same.update(zip(op.results, first.results))
    outputs = [same.get(x, x) for x in outputs]
    return behind(list(distinct.values()), outputs), outputs
