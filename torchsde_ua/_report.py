"""The package's warning, raised at most once a solve."""

import inspect
import warnings


class AccuracyWarning(UserWarning):
    """The solve finished, but something limits its accuracy or speed. The text gives the cause and the remedy."""

    topics: tuple[str, ...] = ()  # a word for each of its causes


class Report:
    """Collects what a solve has to say, one message a topic."""

    def __init__(self) -> None:
        self._messages: dict[str, str] = {}

    def add(self, topic: str, message: str) -> None:
        self._messages[topic] = message

    def emit(self) -> None:
        """Warn once, at the first line of the call stack that is the user's."""
        if not self._messages:
            return
        level, frame = 1, inspect.currentframe()
        while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("torch", "torchsde", "torchsde_ua"):
            level, frame = level + 1, frame.f_back
        warning = AccuracyWarning("\n".join(self._messages.values()))
        warning.topics, self._messages = tuple(self._messages), {}
        warnings.warn(warning, stacklevel=level)
