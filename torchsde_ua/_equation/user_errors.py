"""The one place where an exception from the user's code is caught.

The solver makes calls that the user never asked for: at invented states, under vmap, with fewer paths or another dtype.
Such a call may fail although the solve is sound. `guarded` marks that failure as a `UserCodeError`, which is all that
the rest of the package may catch. A fault in the solver's own code is thus never taken for one in the user's.
"""

from collections.abc import Callable
from typing import Any, TypeVar

from . import private

T = TypeVar("T")


class UserCodeError(Exception):
    """The user's code raised, in a call that the solver chose to make. Its `__cause__` is what was raised."""


def guarded(function: Callable[..., T]) -> Callable[..., T]:
    """The function, raising `UserCodeError` in place of any other exception."""

    def call(*args: Any) -> T:
        try:
            return function(*args)
        except (UserCodeError, private.StopRecomputationError):  # the second ends a rerun of `torch.utils.checkpoint`
            raise
        except Exception as error:
            raise UserCodeError from error

    return call
