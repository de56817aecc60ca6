"""The progress bar of a solve. It says what the solve is doing, and by default it shows after five seconds."""

import contextlib
import math
import time
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

PATIENCE = 5.0  # seconds


@dataclass
class _Progress:
    name: str
    due: float  # the time from which the bar shows
    stage: str = "reading the SDE"
    done: int = 0
    total: int | None = None
    bar: Any = None


_current: ContextVar[_Progress | None] = ContextVar("progress", default=None)


@contextlib.contextmanager
def showing(name: str, wanted: bool | None) -> Iterator[None]:
    """Report on the block: at once if `wanted` is True, never if it is False, and otherwise once it takes long."""
    state = _Progress(name, time.monotonic() + {True: 0, None: PATIENCE, False: math.inf}[wanted])
    token = _current.set(state)
    try:
        yield
    finally:
        _current.reset(token)
        if state.bar is not None:
            state.bar.close()


def doing(stage: str) -> None:
    """Name the stage that begins now. Its steps are not counted until `count` is called."""
    if state := _current.get():
        if state.bar is not None:
            state.bar.refresh()
        state.stage = stage
        count(None)
        advance(0)


def count(steps: int | None) -> None:
    """Begin to count so many steps."""
    if state := _current.get():
        state.done, state.total = 0, steps
        if state.bar is not None:
            state.bar.total, state.bar.initial = steps, 0
            state.bar.reset()


def advance(steps: int) -> None:
    """Note that so many steps were taken. With 0, it only keeps the bar alive."""
    if not (state := _current.get()):
        return
    state.done += steps
    if state.bar is None and time.monotonic() >= state.due:
        from tqdm.auto import tqdm  # slow to import, and it may warn about notebook widgets

        text = f"{state.name}, {state.stage}"
        # A smoothed rate would count only the time since the bar was last kept alive.
        state.bar = tqdm(desc=text, total=state.total, initial=state.done, unit="step", miniters=0, smoothing=0)
    elif state.bar is not None:
        state.bar.set_description_str(f"{state.name}, {state.stage}", refresh=False)
        state.bar.update(steps)
