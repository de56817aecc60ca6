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
    token = _deferring.set(True)
    try:
        yield
    finally:
        _deferring.reset(token)


def brownian_interval(original: Callable[..., Any], *args: Any, **named: Any) -> Any:
    """Stands in for the class, where `sdeint` calls it. A solve inside the user's f gets a deferred one too."""
    return _Deferred(original, named) if _deferring.get() and not args else original(*args, **named)


class _Deferred(torchsde.BaseBrownian):
    shape = dtype = device = levy_area_approximation = None

    def __init__(self, build: Callable[..., Any], named: dict[str, Any]) -> None:
        self._build = functools.cache(lambda: build(**named))
        self.shape, self.dtype, self.device = named["size"], named["dtype"], named["device"]
        self.levy_area_approximation = named.get("levy_area_approximation", "none")

    def __call__(self, *args: Any, **named: Any) -> Any:
        return self._build()(*args, **named)

    def __repr__(self) -> str:
        return repr(self._build())
