"""The user's functions, in the one form that the rest of the package takes."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

Function = Callable[..., Tensor]


class UserSDE(NamedTuple):
    """The drift f(t, y), the product g_prod(t, y, v) = g(t, y) v, and the SDE's declared properties."""

    owner: Any  # the object that the user passed
    f: Function
    g_prod: Function
    f_slow: Function | None
    inner_f: Function  # the drift without the column that logqp adds
    padding: int  # the number of columns that logqp adds to the state: 0 or 1
    noise_type: str
    stratonovich: bool
    channels: int
    paired: bool = False  # whether the components are the real and imaginary parts of a complex state, in turn

    def wrapped(self, wrap: Callable[[Function], Function]) -> "UserSDE":
        """Return the SDE with each of its functions passed through `wrap`."""
        f, g_prod, inner_f = map(wrap, (self.f, self.g_prod, self.inner_f))
        return self._replace(f=f, g_prod=g_prod, inner_f=inner_f, f_slow=self.f_slow and wrap(self.f_slow))
