"""The user's functions, in the one form that the rest of the package takes."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

Function = Callable[..., Tensor]


class UserSDE(NamedTuple):
    owner: Any  # the object that the user passed
    f: Function
    g_prod: Function
    f_slow: Function | None
    inner_f: Function  # without the column that logqp adds
    padding: int  # 1 with logqp
    noise_type: str
    stratonovich: bool
    channels: int
    paired: bool = False  # whether the components are the real and imaginary parts of a complex state, in turn
