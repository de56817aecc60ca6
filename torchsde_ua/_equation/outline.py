"""Caches tapes, so that a repeated solve need not record the user's functions again.

The key is the outline of a call: the list of its calls from Python into torch, which is several times cheaper to take
than a tape. Equal outlines over the same captured tensors give equal tapes, unless torch reads an entry to choose its
operations. A call that an outline cannot describe is recorded in full.
"""

import contextlib
import threading
import weakref
from collections import OrderedDict
from collections.abc import Hashable, Iterable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from . import private
from .ambient import saving_hooks, transformed
from .dispatching import is_compiled, uncompiled
from .recording import record
from .tape import Tape
from .user_errors import UserCodeError, guarded
from .user_sde import Function

_MOST_KEPT = 32  # tapes in the cache: three for each cached plan, and some to spare
_MOST_INDICES = 4096  # the largest captured integer tensor whose entries may be part of an outline
_PLAIN = {float, int, bool, complex, str, type(None), type(...), torch.dtype, torch.device, torch.Size}
_PLAIN |= {torch.layout, torch.memory_format}
_JOINERS = torch.stack, torch.cat

_lock = threading.Lock()
_kept: OrderedDict[Hashable, tuple[Tape, list[weakref.ref[Tensor]], list[int]]] = OrderedDict()


def tape_of(function: Function, *args: Tensor) -> Tape:
    """Return the tape that `record` would give for this call, from the cache if possible."""
    if not (transformed() or private.count_function_modes() or private.count_dispatch_modes()):
        # Torch raises RuntimeError for a tensor that cannot be described, such as one wrapped by `torch.func`.
        # A real error in the user's code is raised again by the plain recording below.
        with contextlib.suppress(UserCodeError, RuntimeError):
            return _cached_tape(function, args) or _record_and_cache(function, args)
    return record(function, *args)[0]


def _cached_tape(function: Function, args: tuple[Tensor, ...]) -> Tape | None:
    """Take the outline of the call, and return the tape that is cached under it, if there is one."""
    outline = _Outline()
    with uncompiled():
        outline.run(function, *[x.detach().clone() for x in args])
    if kept := _kept.get(outline.key()):
        tape, references, places = kept
        captured = [reference() for reference in references]
        if all(x is not None and x is reference() for x, reference in zip(captured, outline.captured)):
            return tape.over([captured[i] for i in places])
    return None


def _record_and_cache(function: Function, args: tuple[Tensor, ...]) -> Tape:
    """Record the call, and cache its tape if the outline determines it."""
    outline = _Outline()
    tape, _ = record(partial(outline.run, function), *args)
    found = {id(reference()): i for i, reference in enumerate(outline.captured)}
    places = [found.get(id(x), -1) for x in tape.captured.values()]
    if (key := outline.key()) and -1 not in places and _is_outlined(tape, outline):
        with _lock:
            _kept[key] = tape.over([None] * len(places)), outline.captured, places
            if len(_kept) > _MOST_KEPT:
                _kept.popitem(last=False)
    return tape


def _is_outlined(tape: Tape, outline: "_Outline") -> bool:
    """Return whether the outline determines the tape.

    It does if no entry of a tensor chose an operation, and no call into torch hides Python code of the user's.
    """
    reads = any(not op.results or torch.Tag.dynamic_output_shape in op.function.tags for op in tape.ops)
    functions = [word for word in outline.words if callable(word) and not isinstance(word, type)]
    homes = {(getattr(function, "__module__", None) or "torch").partition(".")[0] for function in functions}
    return tape.pure and not tape.stores and not reads and homes <= {"torch"}


class _Outline(TorchFunctionMode):
    """A mode that notes a call as a flat list of words: functions, numbers for tensors, and other values as text."""

    def __init__(self) -> None:
        super().__init__()
        self.words: list[Any] = [torch.get_default_dtype(), torch.is_inference_mode_enabled()]
        self.captured: list[weakref.ref[Tensor]] = []  # weak, or the function would appear to have kept the tensors
        self._captured_tensors: list[Tensor] = []
        self._numbers: dict[int, int] = {}  # keyed by id, which stays unique while the tensors are held
        self._made: list[Tensor] = []
        self._left: list[weakref.ref[Tensor]] = []
        self._whole, self._hooks = True, saving_hooks()

    def run(self, function: Function, *args: Tensor) -> Tensor:
        """Call the function, and note its outline."""
        try:
            with private.DisableTorchFunction():
                self.words += [(x.shape, x.stride(), x.dtype, x.device) for x in args]
                self._note(args, self._made)
            with self:
                result = guarded(function)(*args)
            with private.DisableTorchFunction():
                self._note((result,), self._captured_tensors)
                if not torch.is_inference_mode_enabled():  # versions reveal in-place writes inside TorchScript
                    self.words += [private.version_of(x) for x in self._made]
                self.words += map(self._features, self._captured_tensors)
            return result
        finally:
            self.captured, self._left = (list(map(weakref.ref, some)) for some in (self._captured_tensors, self._made))
            self._captured_tensors, self._made = [], []

    def key(self) -> Hashable:
        """Return the cache key, or None if the call could not be described, kept a tensor, or made one outside the
        mode.
        """
        clean = all(x() is None for x in self._left) and all(x() is not None for x in self.captured)
        return tuple(self.words) if self._whole and clean else None

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if private.is_any_autocast_enabled() or saving_hooks() != self._hooks or is_compiled(_Outline.run):
            self._whole = False
        self.words += func, torch.is_grad_enabled()
        reads_lists = func not in _JOINERS
        self._note(args, self._captured_tensors, reads_lists)
        if kwargs:
            self.words += kwargs
            self._note(kwargs.values(), self._captured_tensors, reads_lists)
        result = func(*args, **kwargs) if kwargs else func(*args)
        self._note((result,), self._made)
        return result

    def _note(self, items: Iterable[Any], new: list[Tensor], reads_lists: bool = False) -> None:
        """Append words for the items, and add each tensor that is seen for the first time to `new`."""
        words, numbers = self.words, self._numbers
        for item in items:
            if (number := numbers.get(id(item))) is not None:
                words.append(number)
            elif (kind := type(item)) is Tensor or kind is torch.nn.Parameter:
                words.append(numbers.setdefault(id(item), len(numbers)))
                new.append(item)
            elif kind in _PLAIN:
                words.append(repr(item))
            elif kind is slice or isinstance(item, list | tuple):
                parts = (item.start, item.stop, item.step) if kind is slice else item
                words += kind, len(parts)
                self._note(parts, new, reads_lists)
                if reads_lists:  # `torch.tensor([k, 0])` reads the value of k without any operation
                    with private.DisableTorchFunction():
                        words += [repr(x.tolist()) for x in parts if isinstance(x, Tensor) and x.numel() == 1]
            else:
                self._whole = False

    def _features(self, x: Tensor) -> Hashable:
        """Return the properties of a captured tensor that must be unchanged for a cached tape to hold."""
        counts = not (x.is_floating_point() or x.is_complex())
        if x.layout != torch.strided or (counts and x.numel() > _MOST_INDICES):
            self._whole = False
            return None
        return id(x), x.data_ptr(), x.shape, x.stride(), x.dtype, x.requires_grad, counts and repr(x.tolist())
