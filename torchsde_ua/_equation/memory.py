"""Keeps what earlier solves of an SDE have found. Nothing is stored on the SDE, and nothing keeps it alive."""

import contextlib
import threading
import weakref
from collections import OrderedDict
from collections.abc import Hashable
from typing import Generic, TypeVar

T = TypeVar("T")


class Memory(Generic[T]):
    """The entries that were used last, each under an SDE and a key.

    An entry goes when its SDE does. If that takes no weak reference, another may inherit the entry with its id, so an
    entry is a hint that must be checked.
    """

    def __init__(self, most: int) -> None:
        self._most, self._lock = most, threading.RLock()
        self._entries: OrderedDict[tuple[int, Hashable], T] = OrderedDict()
        self._watched: set[int] = set()

    def __len__(self) -> int:
        return len(self._entries)

    def get(self, owner: object, key: Hashable = None) -> T | None:
        with self._lock:
            if (found := self._entries.pop((id(owner), key), None)) is not None:
                self._entries[id(owner), key] = found
            return found

    def put(self, owner: object, key: Hashable, entry: T) -> None:
        with self._lock:
            if id(owner) not in self._watched:
                with contextlib.suppress(TypeError):
                    weakref.finalize(owner, self._forget_owner, id(owner))
                    self._watched.add(id(owner))
            self.forget(owner, key)
            self._entries[id(owner), key] = entry
            if len(self._entries) > self._most:
                self._entries.popitem(last=False)

    def forget(self, owner: object, key: Hashable) -> None:
        with self._lock:
            self._entries.pop((id(owner), key), None)

    def _forget_owner(self, owner: int) -> None:
        with self._lock:
            self._watched.discard(owner)
            for place in [place for place in list(self._entries) if place[0] == owner]:
                self._entries.pop(place, None)
