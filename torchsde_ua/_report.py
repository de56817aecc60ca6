"""Collects the causes for concern in a solve, and raises them as one `AccuracyWarning`."""

import contextlib
import inspect
import warnings
from collections.abc import Iterator
from contextvars import ContextVar

import numpy as np

_listener: ContextVar["Report | None"] = ContextVar("listener", default=None)


class AccuracyWarning(UserWarning):
    """The solve finished, but something limits its accuracy or speed. The text gives the cause and the remedy."""

    topics: tuple[str, ...] = ()  # a word for each of its causes


class Report:
    """Collects the warnings of a solve, with one message for each topic."""

    def __init__(self) -> None:
        self.messages: dict[str, str] = {}
        self.steps: int | None = None  # the steps of the last solve, including those that planning added
        # The estimated error of stepping over whole periods, for each component, even if it is too small to warn of.
        self.averaging_error: np.ndarray | None = None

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
            listener.steps = self.steps
            listener.averaging_error, self.messages = self.averaging_error, {}
        if not self.messages:
            return
        level, frame = 1, inspect.currentframe()
        while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("torch", "torchsde", "torchsde_ua"):
            level, frame = level + 1, frame.f_back
        warning = AccuracyWarning("\n".join(self.messages.values()))
        warning.topics, self.messages = tuple(self.messages), {}
        warnings.warn(warning, stacklevel=level)
