"""Every private name of torch that the package uses. No other module may name one.

Torch may drop such a name in any release. If the package can do without it, the name is None here, and its user takes a
plainer route. If not, importing the package raises an error that says which release of torch to install.
"""

import operator
import pkgutil
from collections.abc import Callable
from typing import Any

import torch

TESTED = "torch>=2.8,<2.15"


def _optional(path: str) -> Any:
    """Return the object at "module:attribute", or None if torch lacks it."""
    try:
        return pkgutil.resolve_name(path)
    except (ImportError, AttributeError):
        return None


def _lacking(name: str) -> ImportError:
    return ImportError(
        f"torchsde_ua needs `{name}`, which torch {torch.__version__} lacks. Run: pip install '{TESTED}'"
    )


def _needed(path: str) -> Any:
    """Return the object at "module:attribute"."""
    if (found := _optional(path)) is None:
        raise _lacking(path.replace(":", "."))
    return found


def _reader(example: Any, attribute: str) -> Callable[[Any], Any]:
    """Return a function that reads this attribute of objects like the example."""
    if not hasattr(example, attribute):
        raise _lacking(f"{getattr(example, '__name__', type(example).__name__)}.{attribute}")
    return operator.attrgetter(attribute)


# Attributes of tensors, modules and operations.
version_of = _reader(torch.Tensor, "_version")
backward_hooks_of = _reader(torch.Tensor, "_backward_hooks")
buffers_of = _reader(torch.nn.Module(), "_buffers")
schema_of = _reader(torch.ops.aten.add.Tensor, "_schema")
is_view = _needed("torch:Tensor._is_view")
has_storage = _needed("torch._C:_has_storage")

# The modes that watch a function's operations.
TorchDispatchMode = _needed("torch.utils._python_dispatch:TorchDispatchMode")
DisableTorchFunction = _needed("torch._C:DisableTorchFunction")
push_dispatch_mode = _needed("torch._C:_push_on_torch_dispatch_stack")
pop_dispatch_mode = _needed("torch._C:_pop_torch_dispatch_stack")
count_dispatch_modes = _needed("torch._C:_len_torch_dispatch_stack")
count_function_modes = _needed("torch._C:_len_torch_function_stack")
is_any_autocast_enabled = _needed("torch._C:_is_any_autocast_enabled")

# Operations that the dispatcher shows in place of public ones.
to_copy = _needed("torch:ops.aten._to_copy.default")
unsafe_view = _optional("torch:ops.aten._unsafe_view.default")
negated_view = _optional("torch:ops.aten._neg_view.default")
reshape_alias = _optional("torch:ops.aten._reshape_alias.default")

COMPOSITE = _needed("torch._C:DispatchKey.CompositeImplicitAutograd")
_has_kernel = _needed("torch._C:_dispatch_has_kernel_for_dispatch_key")
_with_key = _reader(torch.ops.aten.add.Tensor, "_op_dk")


def is_composite(function: Any) -> bool:
    """Return whether torch computes the operation from other ones."""
    return _has_kernel(function.name(), COMPOSITE)


def run_composite(function: Any, *args: Any, **named: Any) -> Any:
    """Run those. The public `decompose` would prefer a version that importing the compiler has registered."""
    return _with_key(function)(COMPOSITE, *args, **named)


# The transforms of `torch.func`, and forward-mode differentiation.
TransformType = _needed("torch._C:_functorch.TransformType")
innermost_transform = _needed("torch._C:_functorch.peek_interpreter_stack")
active_transforms = _needed("torch._C:_functorch.get_interpreter_stack")
suspend_transforms = _needed("torch._functorch.pyfunctorch:temporarily_clear_interpreter_stack")
is_wrapped = _needed("torch._C:_functorch.is_functorch_wrapped_tensor")
is_wrapped_for_gradient = _needed("torch._C:_functorch.is_gradtrackingtensor")
unwrap_once = _needed("torch._C:_functorch.get_unwrapped")
forward_level_of = _reader(torch.autograd.forward_ad, "_current_level")
is_forward_grad_enabled = _needed("torch.autograd.forward_ad:_is_fwd_grad_enabled")
set_forward_grad_enabled = _needed("torch.autograd.forward_ad:_set_fwd_grad_enabled")

# The hooks on saved tensors, which `torch.utils.checkpoint` sets.
top_saving_hooks = _needed("torch._C:_autograd._top_saved_tensors_default_hooks")
push_saving_hooks = _needed("torch._C:_autograd._push_saved_tensors_default_hooks")
pop_saving_hooks = _needed("torch._C:_autograd._pop_saved_tensors_default_hooks")
StopRecomputationError = _needed("torch.utils.checkpoint:_StopRecomputationError")

# The primitives under `torch.vmap`. Without them the public function serves.
add_batch_dim = _optional("torch._C:_functorch._add_batch_dim")
remove_batch_dim = _optional("torch._C:_functorch._remove_batch_dim")
enter_vmap = _optional("torch._C:_functorch._vmap_increment_nesting")
leave_vmap = _optional("torch._C:_functorch._vmap_decrement_nesting")
load_vmap_decompositions = _optional("torch._functorch.vmap:lazy_load_decompositions")

# For compiling. Without the optional ones, the native loop takes fewer operations, or runs on threads of its own.
tree_flatten = _needed("torch.utils._pytree:tree_flatten")
tree_unflatten = _needed("torch.utils._pytree:tree_unflatten")
replayed_views = _needed("torch.autograd.grad_mode:_force_original_view_tracking")
decompositions = _optional("torch._decomp:decomposition_table") or {}
extension_file = _optional("torch._C:__file__")
index_put_impl = _optional("torch:ops.aten._index_put_impl.default")
fft_complex = _optional("torch:ops.aten._fft_c2c.default")
fft_of_real = _optional("torch:ops.aten._fft_r2c.default")
fft_to_real = _optional("torch:ops.aten._fft_c2r.default")

# How a running `torch.compile` is recognised: by the module that it imports, and by the function that it wraps code in.
COMPILER_MODULE, COMPILER_FRAME = "torch._dynamo", "compile_wrapper"
