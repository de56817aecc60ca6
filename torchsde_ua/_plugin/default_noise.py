"""torchsde's default Brownian motion, built only if something reads it.

Our methods mostly draw their own noise. Building a `BrownianInterval` draws a number for every path, and can take
longer than a compiled solve.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import torchsde

_deferring = ContextVar("deferring", default=False)


@contextlib.contextmanager
def deferred() -> Iterator[None]:
    """Inside the block, torchsde's default Brownian motion is built lazily."""
    token = _deferring.set(True)
    try:
        yield
    finally:
        _deferring.reset(token)


def brownian_interval(original: Callable[..., Any], *args: Any, **named: Any) -> Any:
    """Replace the `BrownianInterval` constructor in `sdeint`.

    Inside `deferred` it returns a lazy one. That includes a solve nested in the user's f.
    """
    return _Deferred(original, named) if _deferring.get() and not args else original(*args, **named)


class _Deferred(torchsde.BaseBrownian):
    """A Brownian motion that knows its shape, and builds the real one on the first query."""

    shape = dtype = device = levy_area_approximation = None

    def __init__(self, build: Callable[..., Any], named: dict[str, Any]) -> None:
        self._build = functools.cache(lambda: build(**named))
        self.shape, self.dtype, self.device = named["size"], named["dtype"], named["device"]
        self.levy_area_approximation = named.get("levy_area_approximation", "none")

    def __call__(self, *args: Any, **named: Any) -> Any:
        return self._build()(*args, **named)

    def __repr__(self) -> str:
        return repr(self._build())
