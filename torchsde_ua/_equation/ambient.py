"""Handles the modes of torch that the caller may have switched on around a solve.

These are autocast, the transforms of `torch.func`, forward-mode differentiation, and hooks on saved tensors. They must
act on the user's functions and on the steps, but not on planning and the checks.
"""

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.overrides import TorchFunctionMode

from . import private
from .closure import Swap
from .user_sde import Function, UserSDE


def transformed() -> bool:
    """Return whether `torch.func` or forward mode is active, which `requires_grad` does not show."""
    dual = private.forward_level_of(forward_ad) >= 0 and private.is_forward_grad_enabled()
    return dual or private.innermost_transform() is not None


def is_mapped() -> bool:
    """Return whether `torch.vmap` is active."""
    return any(x.key() == private.TransformType.Vmap for x in private.active_transforms() or ())


def is_forward_mode() -> bool:
    """Return whether `torch.func.jvp` is active, as it is inside `jacfwd`."""
    return any(x.key() == private.TransformType.Jvp for x in private.active_transforms() or ())


@contextlib.contextmanager
def untransformed() -> Iterator[None]:
    """Suspend all `torch.func` transforms and forward-mode differentiation inside the block."""
    if not transformed():
        yield
        return
    with (
        private.suspend_transforms() as lifted,
        private.set_forward_grad_enabled(False),
        Swap(_bare) if lifted else contextlib.nullcontext(),
    ):
        yield


def _bare(tensor: Tensor) -> Tensor:
    """Remove the wrappers of a suspended transform, which vmap would refuse.

    The wrappers stay while the user's function is running a differentiating transform of its own.
    """
    if not private.is_wrapped_for_gradient(tensor):
        return tensor
    running = private.active_transforms() or ()
    return unwrapped(tensor) if all(x.key() == private.TransformType.Vmap for x in running) else tensor


def unwrapped(tensor: Tensor) -> Tensor:
    """Return the plain tensor under the wrappers of `torch.func`, which is what the dispatcher sees."""
    while private.is_wrapped(tensor):
        tensor = private.unwrap_once(tensor)
    return tensor


def is_varied(tensor: Tensor) -> bool:
    """Return whether a derivative with respect to the tensor is being taken, in any mode."""
    if tensor.requires_grad or (
        private.forward_level_of(forward_ad) >= 0 and forward_ad.unpack_dual(tensor).tangent is not None
    ):
        return True
    return private.is_wrapped(tensor) and is_varied(private.unwrap_once(tensor))


def leaves_for(tensors: Iterable[Tensor]) -> list[Tensor]:
    """Return detached aliases that require a gradient, for differentiating inside an `untransformed` block."""
    with untransformed():
        return [tensor.detach().requires_grad_() for tensor in tensors]


def saving_hooks() -> Any:
    """Return the innermost pair of `saved_tensors_hooks`, or None if there is none."""
    return private.top_saving_hooks(False)


@contextlib.contextmanager
def own_graph() -> Iterator[None]:
    """Suspend the caller's hooks on saved tensors, for a graph that the solver differentiates itself.

    Under the hooks of `torch.utils.checkpoint`, a backward pass through such a graph would run the whole solve again.
    """
    lifted = []
    while hooks := saving_hooks():
        lifted.append(hooks)
        private.pop_saving_hooks()
    try:
        yield
    finally:
        for hooks in reversed(lifted):
            private.push_saving_hooks(*hooks)


@contextlib.contextmanager
def sheltered(user: UserSDE, device: torch.device) -> Iterator[UserSDE]:
    """Run the solver's own arithmetic without autocast, and let it read numbers under `torch.func`.

    Yields the SDE with the caller's autocast restored around each of its functions.
    """
    with contextlib.ExitStack() as stack:
        stack.enter_context(readable())
        if _autocasts(device):
            dtype = torch.get_autocast_dtype(device.type)
            user = user.wrapped(lambda function: _autocast(function, device, dtype))
        stack.enter_context(full_precision(device))
        yield user


def readable() -> contextlib.AbstractContextManager[Any]:
    """Return a context in which the numbers of a tensor can be read, even under `torch.func`."""
    return contextlib.nullcontext() if private.innermost_transform() is None else _Readable()


def full_precision(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """Return a context in which autocast is off for the device."""
    return torch.autocast(device.type, enabled=False) if _autocasts(device) else contextlib.nullcontext()


def _autocasts(device: torch.device) -> bool:
    return torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)


def _autocast(function: Function, device: torch.device, dtype: torch.dtype) -> Any:
    """Wrap the function so that it runs under autocast to `dtype`."""

    def call(*args: Tensor) -> Tensor:
        # The cache is off because a weight that was cast during a probe has no autograd graph.
        with torch.autocast(device.type, dtype, cache_enabled=False):
            return function(*args)

    return call


class _Readable(TorchFunctionMode):
    """A mode in which `numpy` and `tolist` work on the tensors that `torch.func` wraps, for planning and the checks."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") not in ("numpy", "tolist", "__array__"):
            return func(*args, **(kwargs or {}))
        tensor = unwrapped(args[0])
        if tensor.ndim != args[0].ndim:
            raise RuntimeError(
                "`torch.vmap` cannot map over a solve in forward mode. Use `grad`, or loop over the members."
            )
        with untransformed():
            return func(tensor.detach(), *args[1:], **(kwargs or {}))
