"""What the caller has switched on around a solve: autocast, `torch.func`, forward-mode AD, hooks on saved tensors."""

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch._C import _functorch
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack
from torch.autograd import forward_ad
from torch.overrides import TorchFunctionMode

from .closure import Swap
from .user_sde import Function, UserSDE

_NO_VMAP = (
    "`torch.vmap` cannot map over a solve, which plans by the values that it sees. Put the cases side by side as paths "
    "of one solve, or loop over them."
)


def transformed() -> bool:
    """Whether derivatives are being taken in a way that `requires_grad` does not show."""
    dual = forward_ad._current_level >= 0 and forward_ad._is_fwd_grad_enabled()
    return dual or _functorch.peek_interpreter_stack() is not None


@contextlib.contextmanager
def untransformed() -> Iterator[None]:
    if not transformed():
        yield
        return
    with (
        temporarily_clear_interpreter_stack() as lifted,
        forward_ad._set_fwd_grad_enabled(False),
        Swap(_bare) if lifted else contextlib.nullcontext(),
    ):
        yield


def _bare(tensor: Tensor) -> Tensor:
    """vmap refuses the wrappers of a transform that was lifted. Those of one inside f must stay."""
    if not _functorch.is_gradtrackingtensor(tensor):
        return tensor
    running = _functorch.get_interpreter_stack() or ()
    return unwrapped(tensor) if all(x.key() == _functorch.TransformType.Vmap for x in running) else tensor


def unwrapped(tensor: Tensor) -> Tensor:
    """What the dispatcher sees of a tensor inside `torch.func.grad` and its kin."""
    while _functorch.is_functorch_wrapped_tensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    return tensor


def is_varied(tensor: Tensor) -> bool:
    """Whether any derivative is being taken in the tensor."""
    if tensor.requires_grad or (forward_ad._current_level >= 0 and forward_ad.unpack_dual(tensor).tangent is not None):
        return True
    return _functorch.is_functorch_wrapped_tensor(tensor) and is_varied(_functorch.get_unwrapped(tensor))


def leaves_for(tensors: Iterable[Tensor]) -> list[Tensor]:
    """Stand-ins in which to differentiate, in an `untransformed` block."""
    with untransformed():
        return [tensor.detach().requires_grad_() for tensor in tensors]


def saving_hooks() -> Any:
    return torch._C._autograd._top_saved_tensors_default_hooks(False)


@contextlib.contextmanager
def own_graph() -> Iterator[None]:
    """For a graph that the solver differentiates itself. `torch.utils.checkpoint` would run the solve again for it."""
    lifted = []
    while hooks := saving_hooks():
        lifted.append(hooks)
        torch._C._autograd._pop_saved_tensors_default_hooks()
    try:
        yield
    finally:
        for hooks in reversed(lifted):
            torch._C._autograd._push_saved_tensors_default_hooks(*hooks)


@contextlib.contextmanager
def sheltered(user: UserSDE, device: torch.device) -> Iterator[UserSDE]:
    """The solver's own arithmetic runs inside. Yields the SDE with the caller's autocast around its functions."""
    with contextlib.ExitStack() as stack:
        if _functorch.peek_interpreter_stack() is not None:
            stack.enter_context(_Readable())
        if _autocasts(device):
            dtype = torch.get_autocast_dtype(device.type)
            functions = {name: item for name, item in user._asdict().items() if callable(item) and name != "owner"}
            user = user._replace(**{name: _autocast(item, device, dtype) for name, item in functions.items()})
        stack.enter_context(full_precision(device))
        try:
            yield user
        except RuntimeError as error:
            mapped = any(x.key() == _functorch.TransformType.Vmap for x in _functorch.get_interpreter_stack() or ())
            if mapped and "vmap" in str(error) and "randomness" not in str(error):
                raise RuntimeError(_NO_VMAP) from error
            raise


def full_precision(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    return torch.autocast(device.type, enabled=False) if _autocasts(device) else contextlib.nullcontext()


def _autocasts(device: torch.device) -> bool:
    return torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)


def _autocast(function: Function, device: torch.device, dtype: torch.dtype) -> Any:
    def call(*args: Tensor) -> Tensor:
        # A cached cast of a weight would come from a probe, and have no graph.
        with torch.autocast(device.type, dtype, cache_enabled=False):
            return function(*args)

    return call


class _Readable(TorchFunctionMode):
    """Lets planning and the checks read numbers off the tensors that `torch.func` wraps."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") not in ("numpy", "tolist", "__array__"):
            return func(*args, **(kwargs or {}))
        tensor = unwrapped(args[0])
        if tensor.ndim != args[0].ndim:
            raise RuntimeError(_NO_VMAP)
        with untransformed():
            return func(tensor.detach(), *args[1:], **(kwargs or {}))
