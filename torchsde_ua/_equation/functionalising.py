"""Builds a graph without writes and without aliases from the operations that the dispatcher shows.

An operation in place becomes its out-of-place form, whose result is the tensor's new value. If that tensor is a view,
the new value is scattered into a new value of its base: `x[0] += a` gives x' = select_scatter(x, x[0] + a, 0, 0). Other
views of the same storage are then stale, and are taken again from the new base when they are next read. A change that
cannot be written in this way becomes an `Opaque` operation, about which no analysis knows anything.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from .._trace.graph import Op, Opaque, Value, tensors_in, values_in
from . import private

aten = torch.ops.aten

_STATISTICS = "running_mean", "running_var"  # batch normalisation writes these, though its schema does not say so
# An operation neither draws random numbers nor writes if one of these arguments is zero or False.
_SWITCHES = "dropout_p", "dropout", "train", "training"


class Schema(NamedTuple):
    """What torch declares about an operation."""

    name: str
    defaults: dict[str, Any]  # of all arguments, in their order
    written: tuple[str, ...]
    shape_only: bool  # it reads no entry of its first argument
    random: bool

    def is_active(self, given: dict[str, Any]) -> bool:
        """Whether a call with these arguments makes its random draws and its writes."""
        return all(given.get(name, self.defaults[name]) != 0 for name in _SWITCHES if name in self.defaults)


@cache
def schema_of(function: Any) -> Schema:
    name, arguments = function.overloadpacket.__name__, private.schema_of(function).arguments
    defaults = {x.name: x.default_value for x in arguments}
    written = tuple(x.name for x in arguments if x.alias_info and x.alias_info.is_write)
    return Schema(
        name if function.namespace == "aten" else f"{function.namespace}::{name}",
        defaults,
        _STATISTICS if {*_STATISTICS, "training"} <= defaults.keys() and "backward" not in name else written,
        name.endswith("_like") or name.startswith("new_") or name in ("fill", "zero"),
        torch.Tag.nondeterministic_seeded in function.tags,
    )


@dataclass(eq=False, slots=True)
class Storage:
    """One storage."""

    is_foreign: bool  # whether it was there before the call, so that a write is a side effect
    uses: int = 0  # the dependence bits of all that it has held
    version: int = 0  # the number of writes
    latest: Value | None = None  # the new value of the tensor through which the last write went


@dataclass(eq=False, slots=True)
class _Alias:
    """One tensor on a storage. Its `value` holds while the storage has this `version`."""

    value: Value
    memory: Storage
    version: int
    base: "_Alias | None" = None
    view: Op | None = None  # the operation that takes it from its base
    place: int = 0  # among the results of that operation


class GraphBuilder:
    """Runs operations, and lists them in `ops`. `captured` holds the tensors that they got from outside."""

    def __init__(self) -> None:
        self.ops: list[Op] = []
        self.captured: dict[Value, Tensor] = {}
        # Of each storage and each tensor that is alive. Holding them would hold all that a whole step computes.
        self.memories, self._aliases = WeakIdKeyDictionary(), WeakIdKeyDictionary()
        self._inputs: dict[Value, _Alias] = {}
        self._count = 0
        self._has_tangents = private.is_forward_grad_enabled()

    @property
    def is_in_function(self) -> bool:
        """Whether the `forward` of a custom `Function` is running. Torch turns forward mode off in it."""
        return self._has_tangents and not private.is_forward_grad_enabled()

    def knows(self, tensor: Tensor) -> bool:
        return tensor in self._aliases

    def memory_of(self, tensor: Tensor) -> Storage | None:
        memory: Storage | None = self.memories.get(_storage(tensor))
        return memory

    def declare(self, tensor: Tensor, uses: int, is_foreign: bool = True) -> Value:
        """Return the value of a new input."""
        memory = self.memories.setdefault(_storage(tensor), Storage(is_foreign))
        memory.uses |= uses
        value = self._new(tensor, memory.uses)
        self._inputs[value] = alias = _Alias(value, memory, 0)
        self._aliases[tensor] = alias
        return value

    def identify(self, twin: Tensor, tensor: Tensor) -> None:
        """Let the twin stand for a tensor that is known."""
        self._aliases[twin] = self._aliases[tensor]

    def value_of(self, tensor: Tensor) -> Value:
        """Return the present value of the tensor. One that has not been seen before is captured."""
        if tensor not in self._aliases:
            self.captured[self.declare(tensor, 0)] = tensor
        return self._present(self._aliases[tensor])

    def written(self) -> dict[Value, Value]:
        """Return the present value of each input that the call has changed for its caller too."""
        changed = [(x, alias) for x, alias in self._inputs.items() if alias.memory.version and alias.memory.is_foreign]
        return {x: self._present(alias) for x, alias in changed}

    def forget(self, memory: Storage) -> None:
        """Note that the storage may change unseen from now on."""
        memory.version += 1
        memory.latest = None

    def run(self, function: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> tuple[Any, Op]:
        """Run the operation, and return its result and its entry in the graph."""
        schema, targets = schema_of(function), list[Tensor]()
        values, named = tuple(self._described(args)), {key: self._described(x) for key, x in kwargs.items()}
        if schema.written and schema.is_active(given := dict(zip(schema.defaults, args)) | kwargs):
            targets = list(tensors_in([given.get(name) for name in schema.written]))
        result = function(*args, **kwargs)
        made = [result] if isinstance(result, Tensor) else list(tensors_in(result))
        if not targets:
            op = self._emit(function, values, named, made)
        elif torch.Tag.inplace_view in function.tags:
            op = self._emit(_out_of_place(function), values, named, made)
            self._keep_entries(self._aliases[made[0]])
        else:
            return result, self._emit_write(function, values, named, made, targets)
        for place, tensor in enumerate(made):
            self._bind(tensor, op, place, args)
        return result, op

    def _described(self, item: Any) -> Any:
        if isinstance(item, Tensor):
            return self.value_of(item)
        return [self._described(x) for x in item] if isinstance(item, list | tuple) else item

    def _new(self, like: Tensor | Value, uses: int) -> Value:
        self._count += 1
        return Value(self._count, like.shape, like.dtype, uses)

    def _emit(self, function: Any, args: tuple[Any, ...], kwargs: dict[str, Any], made: Iterable[Any]) -> Op:
        """Append an operation, whose results have the shapes and dtypes of those that are `made`."""
        if function in _RESHAPES:  # when the graph is run, its tensors may have other strides
            function, args = aten.reshape.default, args[:2]
        elif function is private.negated_view:  # vmap cannot take it
            function = aten.neg.default
        schema = _opaque_schema(len(args)) if type(function) is Opaque else schema_of(function)
        reads, uses = tuple(values_in((*args[schema.shape_only :], *kwargs.values()))), 0
        for value in reads:
            uses |= value.uses
        results = tuple([self._new(x, uses) for x in made])
        tracked = torch.is_grad_enabled() and not self.is_in_function
        op = Op(function, schema.name, schema.defaults, args, kwargs, reads, results, uses, tracked)
        self.ops.append(op)
        return op

    def _derived(self, like: Tensor | Value, function: Any, *args: Any, **kwargs: Any) -> Value:
        return self._emit(function, args, kwargs, [like]).results[0]

    def _bind(self, tensor: Tensor, op: Op, place: int, args: Sequence[Any]) -> None:
        """Give a result its value. If its storage is known, it is a view."""
        storage, value = _storage(tensor), op.results[place]
        if (memory := self.memories.get(storage)) is None:
            memory = self.memories[storage] = Storage(False, value.uses)
            alias = _Alias(value, memory, 0)
        else:
            first = self._aliases[args[0]] if args and isinstance(args[0], Tensor) else None
            base = first if first and first.memory is memory and type(op.args[0]) is Value else None
            alias = _Alias(value, memory, memory.version, base, op, place)
            value.uses |= 0 if base else memory.uses
        self._aliases[tensor] = alias

    def _present(self, alias: _Alias) -> Value:
        """Return the value of an alias, after bringing it up to date."""
        memory, view = alias.memory, alias.view
        if alias.version == memory.version:
            return alias.value
        if alias.base and view:
            op = self._emit(view.function, (self._present(alias.base), *view.args[1:]), view.kwargs, view.results)
            self.ops[-1], alias.value = op._replace(tracked=view.tracked), op.results[alias.place]
        else:
            alias.value = self._derived(alias.value, Opaque("a write to shared memory"), alias.value, memory.latest)
        alias.version = memory.version
        return alias.value

    def _emit_write(
        self, function: Any, args: tuple[Any, ...], kwargs: dict[str, Any], made: list[Tensor], targets: list[Tensor]
    ) -> Op:
        """Append the out-of-place form of an operation that has changed the targets, and note their new values."""
        schema, changed = schema_of(function), {id(x): x for x in targets}
        outputs = list(({id(x): x for x in made} | changed).values())
        if schema.written is _STATISTICS:  # while they are updated, they do not enter the result
            bare = tuple(None if name in _STATISTICS else x for name, x in zip(schema.defaults, args))
            op = self._emit(function, bare, kwargs, made)
            values = *op.results, *self._emit(Opaque(function), args, kwargs, targets).results
        elif function is aten.copy_.default:  # the old entries do not matter
            target, source = args[:2]
            if source.dtype != target.dtype:
                cast = Value(0, source.shape, target.dtype, 0)
                source = self._derived(cast, private.to_copy, source, dtype=target.dtype)
            op = self._emit(aten.expand.default, (source, list(target.shape)), {}, made)
            values = op.results
        else:
            inputs = {name: x for name, x in kwargs.items() if name not in schema.written}
            pure = _out_of_place(function)
            op = self._emit(pure, args, kwargs if type(pure) is Opaque else inputs, outputs)
            values = op.results
        for tensor, value in zip(outputs, values):
            if id(tensor) in changed:
                self._write(self._aliases[tensor], value)
            else:
                self._bind(tensor, op, op.results.index(value), ())
        return op

    def _write(self, alias: _Alias, value: Value) -> None:
        """Give the alias a new value, and each of its bases in turn."""
        chain = [(alias, value)]
        while base := alias.base:
            alias, value = base, self._scattered(alias, self._present(base), value)
            chain.append((alias, value))
        memory = alias.memory
        memory.version, memory.latest, memory.uses = memory.version + 1, value, memory.uses | value.uses
        for alias, value in chain:
            alias.value, alias.version = value, memory.version

    def _keep_entries(self, alias: _Alias) -> None:
        """A tensor has changed its shape in place. That is a write only in that its owner outside the call sees it."""
        if not alias.base:
            self._write(alias, alias.value)

    def _scattered(self, alias: _Alias, base: Value, part: Value) -> Value:
        """Return the new value of the base, in which the view `alias` holds the part."""
        assert alias.view is not None
        view, named = alias.view, alias.view.named
        name = view.name if part.shape == alias.value.shape else ""  # `out=` may resize its tensor
        if name == "slice":  # under vmap, this scatter takes no bound that is negative or past the end
            dim, size = named["dim"], base.shape[named["dim"]]
            start, end, step = slice(named["start"], named["end"], named["step"]).indices(size)
            bounds = start, None if end == size else max(end, start), step
            return self._derived(base, aten.slice_scatter.default, base, part, dim, *bounds)
        if name in ("select", "diagonal"):
            return self._derived(base, getattr(aten, f"{name}_scatter").default, base, part, *view.args[1:])
        if name == "unbind":
            return self._derived(base, aten.select_scatter.default, base, part, named["dim"], alias.place)
        if name in ("split", "split_with_sizes", "unsafe_split"):
            dim = named["dim"]
            start = sum(x.shape[dim] for x in view.results[: alias.place])
            return self._derived(base, aten.slice_scatter.default, base, part, dim, start, start + part.shape[dim])
        if name in ("reshape", "squeeze", "unsqueeze", "alias"):
            return self._derived(base, aten.reshape.default, part, list(base.shape))
        if name in ("t", "transpose", "detach", "_conj", "neg"):  # each is its own inverse
            return self._derived(base, view.function, part, *view.args[1:])
        if name == "permute":
            order = [dim % len(base.shape) for dim in named["dims"]]
            return self._derived(base, view.function, part, [order.index(dim) for dim in range(len(order))])
        if name in ("view_as_real", "view_as_complex"):
            inverse = aten.view_as_complex if name == "view_as_real" else aten.view_as_real
            return self._derived(base, inverse.default, part)
        return self._derived(base, Opaque(view.function), base, part)


_RESHAPES = {aten.view.default, private.unsafe_view, private.reshape_alias}


def _opaque_schema(count: int) -> Schema:
    """Its arguments are named by their places, since the analyses find them by name."""
    return Schema("opaque", dict.fromkeys(map(str, range(count))), (), False, False)


@cache
def _out_of_place(function: Any) -> Any:
    """Return the overload that takes the same inputs and writes nothing, or an `Opaque` if there is none."""

    def inputs(overload: Any) -> list[tuple[str, str]]:
        return [(x.name, str(x.type)) for x in private.schema_of(overload).arguments if not x.is_out]

    packet = getattr(aten, schema_of(function).name.removesuffix("_"), None) if function.namespace == "aten" else None
    overloads = [getattr(packet, name) for name in packet.overloads()] if packet else []
    return next((x for x in overloads if not schema_of(x).written and inputs(x) == inputs(function)), Opaque(function))


def _storage(tensor: Tensor) -> Any:
    return tensor.untyped_storage() if tensor.layout == torch.strided else tensor
