"""The package's warning, raised at most once a solve."""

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
    """Collects what a solve has to say, one message a topic."""

    def __init__(self) -> None:
        self.messages: dict[str, str] = {}
        self.steps: int | None = None  # that the last solve took, with those that planning added
        # For each component of the state, the estimated error of stepping over whole periods, even if not worth a word.
        self.averaging_error: np.ndarray | None = None

    @contextlib.contextmanager
    def listening(self) -> Iterator["Report"]:
        """Take over what this thread's solves have to say. `warnings.catch_warnings` would act on all threads."""
        token = _listener.set(self)
        try:
            yield self
        finally:
            _listener.reset(token)

    def add(self, topic: str, message: str) -> None:
        self.messages[topic] = message

    def emit(self) -> None:
        """Warn once, at the first line of the call stack that is the user's."""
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
