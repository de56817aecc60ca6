"""Records a function as a flat list of torch's own operations, below vmap and autograd.

`make_fx` does the same, but importing it takes longer than all the rest of a compilation.
"""

import enum
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from ..._equation import private
from ..._equation.dispatching import DispatchMode
from ..flat import Flat

Rewriter = Callable[[Any], Callable[..., Any] | None]  # from an operation to its decomposition, if it needs one

_BLIND = frozenset(  # operations that read the shape of their tensor, not its values
    f"{prefix}{kind}{suffix}"
    for kind in ("zeros", "ones", "full", "empty")
    for prefix, suffix in (("new_", ""), ("", "_like"))
) | {"new_empty_strided"}

_FILLED = {"zeros_like": 0, "ones_like": 1, "full_like": None}  # the last takes its value as an argument


class Unsupported(Exception):
    """The step cannot become one loop. The message says why."""


class Kind(enum.IntEnum):
    """What a value depends on. A result has the highest kind among its operands."""

    CONSTANT = 0
    FIXED = 1  # parameters
    TIMED = 2  # the step's times and weights
    PATH = 3  # the state or the noise


@dataclass(eq=False)
class Operand:
    """Stands for a tensor in a graph. A value of the kind CONSTANT holds the tensor too."""

    shape: tuple[int, ...]
    strides: tuple[int, ...]
    dtype: torch.dtype
    plain: bool  # whether it is contiguous, from the start of its memory
    kind: Kind
    constant: Tensor | None = None

    @classmethod
    def of(cls, tensor: Tensor, kind: Kind) -> "Operand":
        constant = tensor.detach() if kind == Kind.CONSTANT else None
        plain = tensor.is_contiguous() and not tensor.storage_offset()
        return cls(tuple(tensor.shape), tensor.stride(), tensor.dtype, plain, kind, constant)

    def __repr__(self) -> str:
        return f"<{id(self)}>"


class Call(NamedTuple):
    """One operation, with an `Operand` in place of each tensor."""

    op: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    results: list[Operand]

    @property
    def name(self) -> str:
        return str(self.op.overloadpacket.__name__)

    @property
    def operands(self) -> list[Operand]:
        return list(leaves((self.args, list(self.kwargs.values())), Operand))

    def named(self) -> dict[str, Any]:
        """Return all arguments by name, in the order of the operation's schema."""
        schema = private.schema_of(self.op).arguments
        return {a.name: a.default_value for a in schema} | dict(zip((a.name for a in schema), self.args)) | self.kwargs


class Graph(NamedTuple):
    """A function as a list of calls, in the order of their execution."""

    inputs: list[Operand]
    calls: list[Call]
    outputs: list[Operand]


def leaves(tree: Any, kind: type) -> Iterator[Any]:
    """Yield the instances of `kind` in nested lists and tuples."""
    if isinstance(tree, kind):
        yield tree
    elif isinstance(tree, (list, tuple)):
        for item in tree:
            yield from leaves(item, kind)


def substitute(tree: Any, kind: type, function: Callable[[Any], Any]) -> Any:
    """Apply the function to each instance of `kind` in nested containers. Lists become tuples."""
    if isinstance(tree, kind):
        return function(tree)
    if isinstance(tree, (list, tuple)):
        return tuple([substitute(item, kind, function) for item in tree])
    if isinstance(tree, dict):
        return {key: substitute(item, kind, function) for key, item in tree.items()}
    return tree


def record(
    function: Flat, inputs: Sequence[Tensor], kinds: Sequence[Kind], twins: Sequence[Tensor], rewriter: Rewriter
) -> Graph:
    """Record the function as a graph without in-place operations.

    Operations on paths are decomposed by the rewriter. `twins` are tensors that the function may use in place of its
    last inputs, and they are recorded as those inputs.
    """
    graph = _Recording(rewriter).run(function, inputs, kinds, twins)
    if _mutates(graph):
        made = {value for call in graph.calls for value in call.results}
        used = [value for call in graph.calls for value in call.operands] + graph.outputs
        captured = [value for value in dict.fromkeys(used) if value not in made and value not in graph.inputs]

        def again(*tensors: Tensor) -> list[Tensor]:
            values = dict(zip(graph.inputs + captured, tensors))
            values |= {value: values[value].clone() for value in captured}
            replay(graph.calls, values)
            return [values[value] for value in graph.outputs]

        constants = [value.constant for value in captured if value.constant is not None]
        pure = torch.func.functionalize(again)
        graph = _Recording(rewriter).run(lambda *tensors: pure(*tensors, *constants), inputs, kinds, ())
        if _mutates(graph):
            raise Unsupported("the SDE changes one of its own tensors")
    return _simplified(graph)


def replay(calls: Iterable[Call], values: dict[Operand, Tensor]) -> None:
    """Run the calls in torch, reading operands from `values` and adding the results to it."""

    def fetch(value: Operand) -> Tensor | None:
        return values.get(value, value.constant)

    for op, args, kwargs, results in calls:
        result = op(*substitute(args, Operand, fetch), **(kwargs and substitute(kwargs, Operand, fetch)))
        for value, tensor in zip(results, leaves(result, Tensor)):
            values[value] = tensor if tensor.dtype == value.dtype else tensor.to(value.dtype)


def leading_to(calls: Sequence[Call], targets: Iterable[Operand]) -> list[Call]:
    """Return the calls that the targets depend on."""
    needed, kept = set(targets), []
    for call in reversed(calls):
        if not needed.isdisjoint(call.results):
            needed.update(call.operands)
            kept.append(call)
    return kept[::-1]


def _mutates(graph: Graph) -> bool:
    return any(private.schema_of(call.op).is_mutable for call in graph.calls)


def _simplified(graph: Graph) -> Graph:
    """Fold constants, merge common subexpressions, and remove dead code."""
    same: dict[Operand, Operand] = {}
    calls: dict[tuple[Any, str], Call] = {}
    for op, args, kwargs, results in graph.calls:
        if results and results[0].kind > Kind.CONSTANT:
            args, kwargs = substitute((args, kwargs), Operand, lambda value: same.get(value, value))
            if op in (torch.ops.aten.view.default, private.unsafe_view):
                op = torch.ops.aten.reshape.default  # a replay may meet other strides
            first = calls.setdefault((op, repr((args, kwargs))), Call(op, args, kwargs, results))
            same.update(zip(results, first.results))
    outputs = [same.get(value, value) for value in graph.outputs]
    return Graph(graph.inputs, leading_to(list(calls.values()), outputs), outputs)


class _Recording(DispatchMode):
    """A dispatch mode that builds a graph, and gives each value its kind."""

    def __init__(self, rewriter: Rewriter) -> None:
        super().__init__()
        self._rewriter, self._values, self._calls = rewriter, WeakIdKeyDictionary(), list[Call]()
        self._fault: str | None = None  # raised only at the end, since the function might catch an exception

    def run(self, function: Flat, tensors: Sequence[Tensor], kinds: Sequence[Kind], twins: Sequence[Tensor]) -> Graph:
        tensors = [tensor.detach().clone(memory_format=torch.contiguous_format) for tensor in tensors]
        inputs = list(map(Operand.of, tensors, kinds))
        self._values.update([*zip(tensors, inputs), *zip(twins[::-1], inputs[::-1])])
        with self:
            outputs = function(*tensors)
        if self._fault:
            raise Unsupported(self._fault)
        return Graph(inputs, self._calls, list(map(self._value, outputs)))

    def _value(self, tensor: Tensor) -> Operand:
        if tensor not in self._values:
            self._values[tensor] = Operand.of(tensor.detach().clone(), Kind.CONSTANT)
        value: Operand = self._values[tensor]
        return value

    def dispatch(self, op: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        call = Call(op, *substitute((args, kwargs), Tensor, self._value), [])  # type: ignore[call-arg]
        kind = max((value.kind for value in call.operands if call.name not in _BLIND), default=Kind.CONSTANT)
        if (
            call.name in _FILLED
            and call.operands[0].kind == Kind.PATH
            and args[0].ndim
            and kwargs.get("dtype") in (None, args[0].dtype)
        ):
            # As a constant it would turn each product with a function of t into a table with a row for every path.
            return self.dispatch(torch.ops.aten.fill.Scalar, (args[0], (*args, _FILLED[call.name])[1]), {})
        if kind == Kind.PATH and not private.schema_of(op).is_mutable and (rewrite := self._rewriter(op)):
            with self:
                if (result := rewrite(*args, **kwargs)) is not NotImplemented:
                    return result
        result = op(*args, **kwargs)
        tensors = list(leaves(result, Tensor))
        if torch.Tag.nondeterministic_seeded in op.tags:
            self._fault = "the SDE draws random numbers"
        elif kind > Kind.FIXED and not tensors and result is not None:
            self._fault = "the SDE reads a number that depends on t or y into Python"
        elif kind > Kind.FIXED and _sized_by_values(op, args):
            self._fault = "the SDE selects by a mask that depends on t or y"
        for tensor in tensors:
            if "empty" in call.name:
                tensor.zero_()
            self._values[tensor] = value = Operand.of(tensor, kind)
            call.results.append(value)
        self._calls.append(call)
        return result


def _sized_by_values(op: Any, args: Any) -> bool:
    """Return whether the shape of the result depends on the entries of the arguments."""
    if op is torch.ops.aten.index.Tensor:
        return any(index is not None and index.dtype == torch.bool for index in args[1])
    return torch.Tag.dynamic_output_shape in op.tags
