"""Calls the user's functions without a trace in their objects or in the random generators."""

import contextlib
import random
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch


def modules(owner: Any) -> list[torch.nn.Module]:
    held = [owner] if isinstance(owner, torch.nn.Module) else getattr(owner, "__dict__", {}).values()
    return [module for value in held if isinstance(value, torch.nn.Module) for module in value.modules()]


@contextlib.contextmanager
def undisturbed(owner: Any, device: torch.device) -> Iterator[Callable[[], None]]:
    """Probe without a trace in the random generators or in the buffers of the user's modules.

    Yields the function that restores the buffers.
    """
    saved = [
        (module, name, buffer, buffer.detach().clone())
        for module in modules(owner)
        for name, buffer in module.named_buffers(recurse=False)
    ]

    def restore_buffers() -> None:
        for module, name, buffer, copy in saved:
            if getattr(module, name) is not buffer:
                setattr(module, name, buffer)
            if buffer.layout == torch.strided and not torch.equal(buffer, copy):
                buffer.data.copy_(copy)

    python_state, numpy_state = random.getstate(), np.random.get_state()
    devices = [] if device.type == "cpu" else [device]
    try:
        with torch.random.fork_rng(devices, device_type=device.type), torch.no_grad():
            yield restore_buffers
    finally:
        restore_buffers()
        random.setstate(python_state)
        np.random.set_state(numpy_state)
