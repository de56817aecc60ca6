"""Collects the causes for concern in a solve, and raises them as one `AccuracyWarning`."""

import contextlib
import inspect
import math
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np

_listener: ContextVar["Report | None"] = ContextVar("listener", default=None)


class AccuracyWarning(UserWarning):
    """The solve finished, but something limits its accuracy or speed. The text gives the cause and the remedy."""

    topics: tuple[str, ...] = ()  # a word for each of its causes


@dataclass(frozen=True)
class Estimate:
    """The error of a solve, as a share of the range that each component covers. It holds none of the user's objects."""

    error: float  # the largest at the outputs
    times: np.ndarray  # along the span
    errors: np.ndarray  # at those
    sizes: np.ndarray  # the range of each component
    is_chaotic: bool  # if so, the error is that of the statistics and not of single paths
    gradient: float = math.nan  # the error of the gradient relative to its norm, if that was measured
    averaging: float = 0.0  # the part of the error that halving a fixed `dt` would not show


class Report:
    """Collects the warnings of a solve, with one message for each topic."""

    def __init__(self, wants: str | None = None) -> None:
        self.messages: dict[str, str] = {}
        listener = _listener.get()
        # What a listener wants measured, if not for warnings: a close "error", that of "averaging", or "nothing".
        self.wants: str | None = wants or (listener.wants if listener else None)
        # Of the last solve: its `Account`, and the `Estimate` of its error.
        self.account: Any = None
        self.estimate: Any = None

    @contextlib.contextmanager
    def listening(self) -> Iterator["Report"]:
        """Collect the reports of this thread's solves here, instead of warning.

        `warnings.catch_warnings` cannot do this, because it acts on all threads.
        """
        token = _listener.set(self)
        try:
            yield self
        finally:
            _listener.reset(token)

    def add(self, topic: str, message: str) -> None:
        self.messages[topic] = message

    def emit(self) -> None:
        """Raise one warning at the user's line of the call stack, or hand the messages to a listening report."""
        if listener := _listener.get():
            listener.messages |= self.messages
            listener.account, listener.estimate = self.account, self.estimate
            self.messages = {}
        if not self.messages:
            return
        level, frame = 1, inspect.currentframe()
        while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("torch", "torchsde", "torchsde_ua"):
            level, frame = level + 1, frame.f_back
        warning = AccuracyWarning("\n".join(self.messages.values()))
        warning.topics, self.messages = tuple(self.messages), {}
        warnings.warn(warning, stacklevel=level)
