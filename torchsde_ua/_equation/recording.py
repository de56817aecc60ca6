"""Records one call of a user's function on a tape.

Operations are recorded at torch's dispatcher, which also sees into TorchScript. A second mode, above the dispatcher,
notices values that leave torch for Python or numpy.
"""

import weakref
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from . import private
from .ambient import saving_hooks, untransformed, unwrapped
from .dispatching import DispatchMode, is_compiled, uncompiled
from .tables import look_up
from .tape import (
    ESCAPES,
    HIDDEN,
    KEEPS,
    NOISE,
    RANDOM,
    SELECTIONS,
    STATE,
    STEERS,
    TIME,
    UNKNOWN,
    WRITES,
    Op,
    Tap,
    Tape,
    Value,
    tensors_in,
)
from .user_errors import UserCodeError, guarded
from .user_sde import Function
from .vmap import vmap

_EXPORTS = {"tolist", "numpy", "__array__", "__dlpack__", "data_ptr", "untyped_storage", "storage", "apply_", "map_"}
# `torch.Tensor([t])` calls these while the dispatcher's modes are off.
_EXPORTS |= {"__float__", "__int__", "__index__"}
_STEERING = {"register_hook", "retain_grad", "requires_grad_"}
_FLAGS = (Tensor.requires_grad, Tensor.grad_fn, Tensor.is_leaf)
_UNSEEN_ANYWAY = ("detach", "empty", "view", "set_")  # autograd and old constructors dispatch these by themselves
# These constructors read the tensors in a list without dispatching an operation.
_BUILDERS = {"tensor", "as_tensor", "asarray", "new_tensor", "new"}
# A random operation draws nothing if one of these arguments is zero or False.
_SWITCHES = ("dropout_p", "dropout", "train", "training")


def record(function: Function, *args: Tensor, pins_masks: bool = False) -> tuple[Tape, Tensor]:
    """Return the tape of function(t, y) or function(t, y, v), and the function's value without a graph.

    A function that fails only while it is being recorded gets a tape with the side effect `UNKNOWN`. With
    `pins_masks`, indexing with a mask of t counts as a branch in Python, on which the mask is a constant.
    """
    recorder = _Recorder(pins_masks)
    with untransformed():
        try:
            value, arguments, result = recorder.run(function, args)
        except UserCodeError:  # some operations refuse to run under a mode; a real error is raised again here
            plain = function(*[x.detach().clone() for x in args]).detach()
            recorder = _Recorder()
            value, arguments, result = recorder.run(lambda *_: plain, args)
            recorder.side_effects.add(UNKNOWN)
    uses, side_effects = recorder.uses, recorder.side_effects
    made = {number: weakref.ref(x) for number, x in enumerate(recorder.memories)}
    recorder.memories.clear()
    recorder.values.clear()
    ops, captured, literals, escaped = recorder.ops, recorder.captured, recorder.literals, recorder.escaped
    alive = {number for number, reference in made.items() if reference() is not None}
    if any(uses[number] for number in alive):
        side_effects.add(KEEPS)
    exits = escaped, tuple(recorder.branches), tuple(recorder.exports), recorder.leaks_time
    facts = frozenset(side_effects), *exits, value.device, recorder.compiled, bool(alive - {x.memory for x in captured})
    tape = Tape(arguments, ops, result, uses[result.memory], captured, literals, *facts)
    return tape, value


class _Traits(NamedTuple):
    """What the schema and the tags of an ATen operation say about it."""

    names: tuple[str, ...]  # the names of all arguments
    written: tuple[str, ...]
    shape_only: bool  # it reads no entry of its first argument
    random: bool
    reveals: bool  # the shape of its result depends on the entries of its arguments


@cache
def _traits(function: Any) -> _Traits:
    name, arguments = function.overloadpacket.__name__, private.schema_of(function).arguments
    written = tuple(x.name for x in arguments if x.alias_info and x.alias_info.is_write)
    return _Traits(
        tuple(x.name for x in arguments),
        ("running_mean", "running_var") if name in ("native_batch_norm", "batch_norm") else written,
        name.endswith("_like") or name.startswith("new_"),
        torch.Tag.nondeterministic_seeded in function.tags,
        torch.Tag.dynamic_output_shape in function.tags,
    )


class _Recorder(DispatchMode):
    """A dispatch mode that lists the operations of a call, and tracks which of t, y and v each storage depends on."""

    def __init__(self, pins_masks: bool = False) -> None:
        super().__init__()
        self._pins_masks = pins_masks
        self.ops: list[Op] = []
        self.values: dict[int, tuple[Value, Tensor]] = {}  # keyed by id, which stays unique while the tensor is held
        self.memories: list[Any] = []
        self.uses: list[int] = []  # for each storage in `memories`, the arguments that it depends on, as bits
        self.captured: dict[Value, Tensor] = {}
        self.literals: dict[Value, Tensor] = {}
        self.side_effects: set[str] = set()
        self.escaped, self.compiled = 0, False
        self.branches: list[Tap] = []
        self.exports: list[Tap] = []
        self.leaks_time = False
        self.depth = 0  # how many calls from Python into torch are under way
        self._numbers: dict[int, int] = {}  # the index of each storage in `memories`, keyed by its id
        self._foreign: set[int] = set()  # the storages that the call did not create, so that a write is a side effect

    def run(self, function: Function, args: tuple[Tensor, ...]) -> tuple[Tensor, tuple[Value, ...], Value]:
        """Call the function on copies of `args`. Return its value, and the `Value`s of its arguments and its result."""
        copies = [x.detach().clone() for x in args]
        arguments = tuple(self._add(unwrapped(x), uses) for x, uses in zip(copies, (TIME, STATE, NOISE)))
        self._foreign.update(x.memory for x in arguments)
        with uncompiled(), _Exits(self), self:
            result = guarded(function)(*copies)
        return result.detach().clone(), arguments, self._value(unwrapped(result))

    def uses_of(self, tensor: Tensor) -> int:
        """Return the bits of the arguments that the tensor depends on."""
        with private.DisableTorchFunction():
            number = self._numbers.get(id(_memory(unwrapped(tensor))))
        return 0 if number is None else self.uses[number]

    def escape(self, uses: int, value: Value | None = None) -> None:
        """Note that a value which depends on the arguments `uses` has reached Python."""
        if uses == TIME and value and not (value.dtype.is_floating_point or value.dtype.is_complex):
            self.branches.append(Tap(len(self.ops), value))
        elif uses == TIME:
            self.leaks_time = True
            self.exports += [Tap(len(self.ops), value)] if value else []
        if uses:
            self.escaped |= uses
            self.side_effects.add(ESCAPES)

    def export(self, tensor: Tensor) -> None:
        """Note that the entries of the tensor have reached Python."""
        known = self.values.get(id(unwrapped(tensor)))
        self.escape(self.uses_of(tensor), known[0] if known else None)

    def _add(self, tensor: Tensor, uses: int) -> Value:
        """Give the tensor a new `Value`. It depends on `uses` unless it is a view of a known storage."""
        memory = _memory(tensor)
        number = self._numbers.setdefault(id(memory), len(self.memories))
        if number == len(self.memories):
            self.memories.append(memory)
            self.uses.append(uses)
        value = Value(len(self.values), number, tensor)
        self.values[id(tensor)] = value, tensor
        return value

    def _value(self, tensor: Tensor) -> Value:
        """Return the `Value` of the tensor. One that has not been seen before is captured from outside the call."""
        if known := self.values.get(id(tensor)):
            return known[0]
        value = self._add(tensor, 0)
        self.escape(self.uses[value.memory])  # it may be a view of a known storage, made without the dispatcher
        self._foreign.add(value.memory)
        self.captured[value] = tensor
        return value

    def _describe(self, item: Any, seen: list[Value]) -> Any:
        """Return the item with a `Value` in place of each tensor, and append those values to `seen`."""
        if isinstance(item, Tensor):
            seen.append(value := self._value(item))
            return value
        return [self._describe(x, seen) for x in item] if isinstance(item, list | tuple) else item

    def _with_pinned_masks(self, func: Any, args: Any) -> Any:
        if not self._pins_masks or func.overloadpacket.__name__ not in SELECTIONS:
            return args
        place = int(len(args) > 1)  # the masks follow the indexed tensor, if there is one
        return *args[:place], self._pinned(args[place]), *args[place + 1 :]

    def _pinned(self, item: Any) -> Any:
        """Return the item with a constant copy in place of each mask that depends on t alone."""
        if isinstance(item, list | tuple):
            return [self._pinned(x) for x in item]
        if not isinstance(item, Tensor) or item.dtype != torch.bool or self.uses_of(item) != TIME:
            return item
        self.export(item)
        copy = item.clone()
        self.literals[self._add(copy, 0)] = item.clone()
        return copy

    def dispatch(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        if func is torch.ops.aten.lift_fresh.default and id(args[0]) not in self.values:
            self.literals[value := self._add(args[0], 0)] = args[0].clone()
            if not args[0].untyped_storage().resizable():  # the storage belongs to a numpy array
                self._foreign.add(value.memory)
            return args[0]
        args = self._with_pinned_masks(func, args)
        traits, seen, uses = _traits(func), list[Value](), 0
        described = tuple(self._describe(args, seen))
        named = {key: self._describe(x, seen) for key, x in kwargs.items()}
        reads = tuple([(x, self.uses[x.memory]) for x in seen[traits.shape_only :]])
        for _, own in reads:
            uses |= own
        writes = self._note_effects(traits, args, kwargs, uses) if traits.written or traits.random else ()
        if not self.depth and func.overloadpacket.__name__ not in _UNSEEN_ANYWAY:
            self.side_effects.add(HIDDEN)

        result = func(*args, **kwargs)
        if isinstance(result, bool | int | float | complex):
            self.escape(uses, seen[0] if len(seen) == 1 else None)
        elif traits.reveals:
            self._note_revealed(func, reads)
        results = self._results(result, uses)
        self.ops.append(Op(func, described, named, reads, writes, results, uses, torch.is_grad_enabled()))
        return result

    def _results(self, result: Any, uses: int) -> tuple[Value, ...]:
        made = [result] if isinstance(result, Tensor) else tensors_in(result)
        return tuple([self.values[id(x)][0] if id(x) in self.values else self._add(x, uses) for x in made])

    def _note_effects(self, traits: _Traits, args: Any, kwargs: dict[str, Any], uses: int) -> tuple[Value, ...]:
        """Note the random draws and in-place writes of an operation, and return the values that it writes to."""
        given = dict(zip(traits.names, args)) | kwargs
        if not all(given.get(name, "dropout_p" not in traits.names or name != "dropout_p") for name in _SWITCHES):
            return ()
        writes = tuple(self._value(x) for name in traits.written for x in tensors_in(given.get(name)))
        if traits.random:
            self.side_effects.add(RANDOM)
        for value in writes:
            self.uses[value.memory] |= uses
            if value.memory in self._foreign:
                self.side_effects.add(WRITES)
        return writes

    def _note_revealed(self, func: Any, reads: tuple[tuple[Value, int], ...]) -> None:
        """Note the values that Python can learn from the shape of a result. In indexing, only masks set that shape."""
        indexes = func is torch.ops.aten.index.Tensor
        for value, own in reads[indexes:]:
            if not indexes or value.dtype in (torch.bool, torch.uint8):
                self.escape(own, value)


def _memory(tensor: Tensor) -> Any:
    return tensor.untyped_storage() if tensor.layout == torch.strided else tensor


class _Exits(TorchFunctionMode):
    """A mode that notices what bypasses the dispatcher: values that leave torch, and queries to autograd."""

    def __init__(self, recorder: _Recorder) -> None:
        super().__init__()
        self._recorder, self._hooks = recorder, saving_hooks()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        recorder, name = self._recorder, getattr(func, "__name__", "")
        if name == "__int__" and recorder.uses_of(args[0]) == TIME:
            args = (self._whole_part(args[0]),)
        self._note_exits(func, name, args, kwargs or {})
        recorder.compiled = recorder.compiled or is_compiled(_Recorder.run)
        recorder.depth += 1
        try:
            return self._look_up(*args) if name == "__getitem__" else func(*args, **(kwargs or {}))
        finally:
            recorder.depth -= 1

    def _note_exits(self, func: Any, name: str, args: Any, kwargs: dict[str, Any]) -> None:
        """Tell the recorder if this call hands a value to Python, or queries or hooks into autograd."""
        recorder = self._recorder
        if name in _EXPORTS:
            recorder.export(args[0])
        elif name in _BUILDERS:
            for tensor in tensors_in([x for x in (*args, *kwargs.values()) if not isinstance(x, Tensor)]):
                recorder.export(tensor)
        elif name in _STEERING or (name in ("__get__", "__set__") and func.__self__ in _FLAGS):
            plain = unwrapped(args[0]) is args[0]  # `torch.func` does work under vmap
            if plain and recorder.uses_of(args[0]):
                recorder.side_effects.add(STEERS)
        if saving_hooks() != self._hooks:  # `torch.utils.checkpoint` would call again when vmap has ended
            recorder.side_effects.add(STEERS)

    def _whole_part(self, tensor: Tensor) -> Tensor:
        """Truncate the tensor, so that the tape shows that `int(tensor)` reveals only a whole number."""
        self._recorder.depth += 1
        whole = tensor.long() if tensor.is_floating_point() else tensor
        self._recorder.depth -= 1
        return whole

    def _look_up(self, table: Tensor, index: Any) -> Tensor:
        """Return `table[index]` without reading a 0-d index into Python.

        Plain torch would read it, and the tape would show an escape. Under vmap, where the function will run, it does
        not.
        """
        parts = list(index) if type(index) is tuple else [index]
        places = [
            i
            for i, x in enumerate(parts)
            if isinstance(x, Tensor) and x.ndim == 0 and x.dtype != torch.bool and self._recorder.uses_of(x)
        ]

        def at(*numbers: Tensor) -> Tensor:
            given = dict(zip(places, numbers))
            return look_up(table, tuple(given.get(i, x) for i, x in enumerate(parts)))

        return vmap(at, [parts[i][None] for i in places], (0,) * len(places))[0] if places else table[index]
