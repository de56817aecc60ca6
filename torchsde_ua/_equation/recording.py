"""Records one call of a user's function on a tape.

Operations are recorded at torch's dispatcher, which also sees into TorchScript. A second mode, above the dispatcher,
notices values that leave torch for Python or numpy.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._trace.graph import NOISE, STATE, TIME, Value, tensors_in
from . import private
from .ambient import saving_hooks, untransformed, unwrapped
from .dispatching import DispatchMode, is_compiled, uncompiled
from .functionalising import GraphBuilder, Storage, schema_of
from .tables import look_up
from .tape import ESCAPES, HIDDEN, KEEPS, RANDOM, SELECTIONS, STEERS, UNKNOWN, WRITES, Tape
from .user_errors import UserCodeError, guarded
from .user_sde import Function
from .vmap import vmap

_SHARING = {"numpy", "__array__", "__dlpack__", "data_ptr", "untyped_storage", "storage", "apply_", "map_"}
# `torch.Tensor([t])` calls the conversions while the dispatcher's modes are off.
_EXPORTS = _SHARING | {"tolist", "__float__", "__int__", "__index__", "__complex__"}
_STEERING = {"register_hook", "retain_grad", "requires_grad_", "detach_"}
_FLAGS = (Tensor.requires_grad, Tensor.grad_fn, Tensor.is_leaf)
_UNSEEN_ANYWAY = ("detach", "empty", "view", "set_")  # autograd and old constructors dispatch these by themselves
# These constructors read the tensors in a list without dispatching an operation.
_BUILDERS = {"tensor", "as_tensor", "asarray", "new_tensor", "new"}


def record(
    function: Function, *args: Tensor, pins_masks: bool = False, noted: Iterable[Tensor] = ()
) -> tuple[Tape, Tensor]:
    """Return the tape of function(t, y) or function(t, y, v), and the function's value without a graph.

    A function that fails only while it is being recorded gets a tape with the side effect `UNKNOWN`. With
    `pins_masks`, indexing with a mask of t counts as a branch in Python, on which the mask is a constant. `noted` is
    read after the call, for tensors whose values the caller wants to find on the tape.
    """
    recorder = _Recorder(pins_masks)
    with untransformed():
        try:
            value = recorder.run(function, args)
            if recorder.has_split_a_view:
                recorder = _Recorder(pins_masks, copies_rows=False)
                value = recorder.run(function, args)
            recorder.noted = tuple(recorder.graph.value_of(unwrapped(x)) for x in noted)
        except UserCodeError:  # some operations refuse to run under a mode; a real error is raised again here
            plain = function(*[x.detach().clone() for x in args]).detach()
            recorder = _Recorder()
            value = recorder.run(lambda *_: plain, args)
            recorder.side_effects.add(UNKNOWN)
        return recorder.finished(value.device), value


class _Recorder(DispatchMode):
    """A dispatch mode that builds the graph of a call, and notes its side effects."""

    def __init__(self, pins_masks: bool = False, copies_rows: bool = True) -> None:
        super().__init__()
        self.copies_rows = copies_rows  # whether `table[i]` is recorded as vmap runs it: as a copy, and not a view
        self._unshared: list[tuple[Storage, int]] = []  # the storages of those rows and tables, with their versions
        self._pins_masks, self.graph = pins_masks, GraphBuilder()
        self.side_effects: set[str] = set()
        self.compiled = self.has_own_backward = False
        self.noted: tuple[Value, ...] = ()
        self.depth = 0  # how many calls from Python into torch are under way
        self._literals: dict[Value, Tensor] = {}
        self._lent: list[tuple[Tensor, Tensor]] = []  # the literals that share numpy's memory, each with its copy
        self._escaped, self._leaks_time = 0, False
        self._branches: list[Value] = []
        self._exports: list[Value] = []
        self._shared: set[Storage] = set()  # the constants that the call has made and then handed to numpy

    def run(self, function: Function, args: tuple[Tensor, ...]) -> Tensor:
        """Call the function on copies of `args`, and return a copy of its value."""
        copies = [x.detach().clone() for x in args]
        self._arguments = tuple(map(self.graph.declare, map(unwrapped, copies), (TIME, STATE, NOISE)))
        with uncompiled(), _Exits(self), self:
            result = guarded(function)(*copies)
        self._result = self.graph.value_of(unwrapped(result))
        return result.detach().clone()

    def finished(self, device: torch.device) -> Tape:
        """Return the tape. The storages that are still alive were kept by the call."""
        graph, written = self.graph, self.graph.written()
        for value in graph.captured:  # a tensor may be made on a known storage without the dispatcher
            self.escape(value.uses)
        captured = set(map(graph.memory_of, graph.captured.values()))
        is_stale = any(not torch.allclose(x, copy, 0, 0, equal_nan=True) for x, copy in self._lent)
        self._lent.clear()
        alive = set(graph.memories.values())
        effects = {
            KEEPS: any(memory.uses for memory in alive),
            WRITES: bool(written),
            UNKNOWN: is_stale or (bool(self._shared) and any(op.name == "opaque" for op in graph.ops)),
        }
        return Tape(
            arguments=self._arguments,
            ops=graph.ops,
            result=self._result,
            noted=self.noted,
            captured=graph.captured,
            literals=self._literals,
            written=written,
            side_effects=frozenset(self.side_effects | {name for name, occurs in effects.items() if occurs}),
            escaped=self._escaped,
            branches=tuple(self._branches),
            exports=tuple(self._exports),
            leaks_time=self._leaks_time,
            device=device,
            tracked=torch.is_grad_enabled(),
            has_own_backward=self.has_own_backward,
            looks_up=bool(self._unshared),
            compiled=self.compiled,
            stores=bool(alive - captured),
        )

    def note_copy(self, row: Tensor, table: Tensor) -> None:
        """Note that the row is a copy, where plain torch would give a view of the table."""
        with private.DisableTorchFunction():
            memories = [self.graph.memory_of(unwrapped(x)) for x in (row, table)]
        self._unshared += [(memory, memory.version) for memory in memories if memory]

    @property
    def has_split_a_view(self) -> bool:
        """Whether such a row or its table was written afterward, so that the other has missed the write."""
        return any(memory.version != version for memory, version in self._unshared)

    def uses_of(self, tensor: Tensor) -> int:
        """Return the bits of the arguments that the tensor's storage depends on."""
        with private.DisableTorchFunction():
            memory = self.graph.memory_of(unwrapped(tensor))
        return memory.uses if memory else 0

    def escape(self, uses: int, value: Value | None = None) -> None:
        """Note that a value which depends on the arguments `uses` has reached Python."""
        if uses == TIME and value and value.is_whole:
            self._branches.append(value)
        elif uses == TIME:
            self._leaks_time = True
            self._exports += [value] if value else []
        if uses:
            self._escaped |= uses
            self.side_effects.add(ESCAPES)

    def export(self, tensor: Tensor, shares: bool = False) -> None:
        """Note that the entries of the tensor have reached Python. If it `shares` its memory, Python may write them."""
        tensor, uses = unwrapped(tensor), self.uses_of(tensor)
        with private.DisableTorchFunction():
            self.escape(uses, self.graph.value_of(tensor) if uses and self.graph.knows(tensor) else None)
            if shares and not uses and (memory := self.graph.memory_of(tensor)) and not memory.is_foreign:
                self._shared.add(memory)
                self.graph.forget(memory)

    def _with_pinned_masks(self, func: Any, args: Any) -> Any:
        if not self._pins_masks or schema_of(func).name not in SELECTIONS:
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
        return self._as_literal(item.clone())

    def _as_literal(self, tensor: Tensor) -> Tensor:
        is_numpys = not tensor.untyped_storage().resizable()
        self._literals[self.graph.declare(tensor, 0, is_foreign=is_numpys)] = copy = tensor.clone()
        self._lent += [(tensor, copy)] * is_numpys
        return tensor

    def dispatch(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        if func is torch.ops.aten.lift_fresh.default:
            return args[0] if self.graph.knows(args[0]) else self._as_literal(args[0])
        if torch.is_inference_mode_enabled() and private.is_composite(func):  # in other modes torch has taken it apart
            with self:
                return private.run_composite(func, *args, **kwargs)
        schema = schema_of(func)
        self.has_own_backward |= self.graph.is_in_function
        if schema.random and schema.is_active(dict(zip(schema.defaults, args)) | kwargs):
            self.side_effects.add(RANDOM)
        if not self.depth and schema.name not in _UNSEEN_ANYWAY:
            self.side_effects.add(HIDDEN)
        result, op = self.graph.run(func, self._with_pinned_masks(func, args), kwargs)
        if isinstance(result, bool | int | float | complex):
            self.escape(op.uses, op.reads[0] if len(op.reads) == 1 else None)
        for value in op.revealed:
            self.escape(value.uses, value)
        return result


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
            recorder.export(args[0], shares=name in _SHARING)
        elif name in _BUILDERS:
            for tensor in tensors_in([x for x in (*args, *kwargs.values()) if not isinstance(x, Tensor)]):
                recorder.export(tensor)
        elif name == "__set__" and func.__self__ is Tensor.data:  # the tensor gets other entries, by no operation
            recorder.export(args[1])
            recorder.side_effects.add(UNKNOWN)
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

        if not (places and self._recorder.copies_rows):
            return table[index]
        row = vmap(at, [parts[i][None] for i in places], (0,) * len(places))[0]
        self._recorder.note_copy(row, table)
        return row
