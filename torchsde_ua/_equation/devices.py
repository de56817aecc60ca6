"""What the solver needs when the state is not on the CPU."""

import contextlib
from typing import Any

import torch
from torch import Tensor

from . import private
from .closure import Hook, map_tensors

CPU = torch.device("cpu")
_NARROWER = {torch.float64: torch.float32, torch.complex128: torch.complex64}


def has_float64(device: torch.device) -> bool:
    """Return whether the device can hold float64 numbers. Apple's MPS cannot."""
    with contextlib.suppress(TypeError):
        torch.empty(0, dtype=torch.float64, device=device)
        return True
    return False


class MoveNumbers(Hook):
    """Lets a function of a `t` on the CPU meet tensors on a device under vmap.

    Torch takes a 0-d tensor on the CPU for a number, which may meet any tensor. Under vmap it stands for many numbers,
    and torch refuses it. So this hook moves it to the device, in the call where the two meet.
    """

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        tensors: list[Tensor] = []
        map_tensors(tensors.append, (args, kwargs))
        on_device = [x for x in tensors if not x.is_cpu]

        def moved(x: Tensor) -> Tensor:
            if not (on_device and x.is_cpu and x.ndim == 0 and (private.is_wrapped(x) or x.requires_grad)):
                return x
            device = on_device[0].device
            # A number does not raise the precision of a tensor with axes, so torch would have rounded it too.
            if x.dtype in _NARROWER and any(other.ndim for other in on_device) and not has_float64(device):
                x = x.to(_NARROWER[x.dtype])
            return x.to(device)

        return func(*map_tensors(moved, args), **map_tensors(moved, kwargs or {}))
