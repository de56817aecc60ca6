"""Lets the solver call the user's functions without changing their modules, or the graph that the caller builds."""

import contextlib
import random
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch

from . import private
from .ambient import own_graph


def modules(owner: Any) -> list[torch.nn.Module]:
    """Return all modules in the SDE, which is either a module or an object with modules as attributes."""
    held = [owner] if isinstance(owner, torch.nn.Module) else getattr(owner, "__dict__", {}).values()
    return [module for value in held if isinstance(value, torch.nn.Module) for module in value.modules()]


@contextlib.contextmanager
def undisturbed(owner: Any) -> Iterator[Callable[[], None]]:
    """Turn autograd off inside the block, and restore the buffers of the user's modules after it.

    Yields the function that restores the buffers. The random generators are left alone: an SDE that draws from them
    is refused, and other threads share them.
    """
    saved = [
        (module, name, buffer, buffer.detach().clone())
        for module in modules(owner)
        for name, buffer in private.buffers_of(module).items()
        if buffer is not None
    ]

    def restore_buffers() -> None:
        for module, name, buffer, copy in saved:
            if getattr(module, name) is not buffer:
                setattr(module, name, buffer)
            if buffer.layout == torch.strided and not torch.equal(buffer, copy):
                buffer.data.copy_(copy)

    with torch.no_grad(), own_graph():
        try:
            yield restore_buffers
        finally:
            restore_buffers()


@contextlib.contextmanager
def rewinding(device: torch.device) -> Iterator[None]:
    """Restore the global random generators of Python, numpy and torch after the block.

    This also undoes the draws of other threads, so a solve must not use it.
    """
    python_state, numpy_state = random.getstate(), np.random.get_state()
    try:
        with torch.random.fork_rng([] if device.type == "cpu" else [device], device_type=device.type):
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)
