"""A second device, "sim", that computes on the CPU but keeps the rules of an accelerator.

As under CUDA, an operation refuses tensors from two devices, `numpy` refuses a tensor on the device, and `backward`
runs in another thread. With `has_float64` off the device also refuses float64 and complex128, as MPS does.

Each storage on the device is a second name for a storage on the CPU, its `host`. A kernel takes its arguments to the
host, runs the CPU's kernel, and takes the results back. Autograd, vmap and the dispatch modes lie above the kernels, so
they see the device as they would see a real one.

`install` cannot be undone, and must come before the first `backward` of a process. So the tests call it in a child.
"""

from collections import Counter

import torch
from torch.utils import backend_registration

aten = torch.ops.aten
has_float64 = True
transfers = Counter()  # "to device" and "to host": each would make the host wait for a real device

_CPU_KERNEL = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
_DEVICE = torch.device("privateuseone", 0)
_set_storage = aten.set_.source_Storage_storage_offset.redispatch
_INDEXING = {"index", "_unsafe_index", "index_put", "_index_put_impl"}
_TAKE_NUMBERS = {"fill", "masked_fill", "index_fill", "where", "floor_divide", "lerp", "complex", "polar"}
_READ_VALUES = {"_local_scalar_dense", "equal", "nonzero", "masked_select"}
_ALSO_OURS = {"aten::copy_", "aten::convolution", "aten::convolution_backward"}  # these have no kernel named "CPU"
_libraries = []  # kernels stay registered for as long as their library lives


def is_possible():
    """Whether this release of torch lets Python define a device."""
    return hasattr(backend_registration, "_setup_privateuseone_for_python_backend")


def install():
    """Make `torch.device("sim")` exist in this process."""
    backend_registration._setup_privateuseone_for_python_backend("sim", _Backend())
    library = torch.library.Library("aten", "IMPL")
    has_kernel = torch._C._dispatch_has_kernel_for_dispatch_key
    for full_name in torch._C._dispatch_get_all_op_names():
        if not full_name.startswith("aten::") or has_kernel(full_name, "CompositeImplicitAutograd"):
            continue
        if has_kernel(full_name, "CPU") or full_name in _ALSO_OURS:
            name, _, overload = full_name.removeprefix("aten::").partition(".")
            op = getattr(getattr(aten, name), overload or "default")
            only_layout = op.is_view or name in ("set_", "is_set_to")
            library.impl(op, _layout_kernel(op) if only_layout else _kernel(op), "PrivateUse1")
    _libraries.append(library)
    torch.Generator = _Generator


class _Backend(backend_registration._DummyBackendModule if is_possible() else object):
    """`torch.sim`, the counterpart of `torch.cuda`. The device draws from the CPU's generator."""

    seedings = 0

    def manual_seed_all(self, seed):
        self.seedings += 1

    def get_rng_state(self, device=None):
        return torch.get_rng_state()

    def set_rng_state(self, state, device=None):
        torch.set_rng_state(state)

    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]


class _Generator(torch.Generator):
    """Gives a generator of the CPU whatever the device, because a device written in Python cannot have its own."""

    def __new__(cls, device="cpu"):
        return torch._C.Generator("cpu")


def _point(tensor, storage, like):
    """Make `tensor` a view of `storage` with the layout of `like`."""
    _set_storage(_CPU_KERNEL, tensor, storage, like.storage_offset(), like.shape, like.stride())
    if like.is_conj() or like.is_neg():
        torch._C._set_conj(tensor, like.is_conj())
        torch._C._set_neg(tensor, like.is_neg())
    return tensor


def _each_tensor(function, item):
    if isinstance(item, torch.Tensor):
        return function(item)
    if isinstance(item, list | tuple):
        return type(item)([_each_tensor(function, x) for x in item])
    return item


def _on_host(tensor):
    if tensor.is_cpu:
        return tensor
    return _point(torch.empty(0, dtype=tensor.dtype, device="cpu"), tensor.untyped_storage().host, tensor)


def _on_device(tensor, into=None):
    if not has_float64 and tensor.dtype in (torch.float64, torch.complex128):
        raise TypeError("Cannot convert a tensor to float64, because the device does not support it.")
    host = tensor.untyped_storage()
    storage = torch._C._construct_storage_from_data_pointer(host.data_ptr(), _DEVICE, host.nbytes())
    storage.host = host
    return _point(torch._C._acc.create_empty_tensor((0,), tensor.dtype) if into is None else into, storage, tensor)


def _check_devices(op, name, args, tensors):
    """Raise where CUDA would refuse the tensors, and count the transfers that it would make."""
    on_host = [x for x in tensors if x.is_cpu]
    if name in _READ_VALUES:
        transfers["to host"] += 1
    if not on_host or len(on_host) == len(tensors):
        return
    if name == "copy":
        transfers["to host" if args[0].is_cpu else "to device"] += 1
        return
    if name in _INDEXING:  # the indices may be on the CPU, and so may a single value
        allowed = not args[0].is_cpu and not any(x.is_cpu and x.ndim for x in args[2:3])
        transfers["to device"] += any(x.ndim for x in on_host)
    else:  # a 0-d tensor on the CPU counts as a number, unless it is written to
        takes_numbers = torch.Tag.pointwise in op.tags or name in _TAKE_NUMBERS
        writes_to_host = op.overloadpacket.__name__.endswith("_") and args[0].is_cpu
        allowed = takes_numbers and not writes_to_host and not any(x.ndim for x in on_host)
    if not allowed:
        raise RuntimeError(f"Expected all tensors to be on the same device, but {op} found sim:0 and cpu.")


def _layout_kernel(op):
    """A view touches no values, so the CPU's kernel serves as it is."""
    return lambda *args, **named: op.redispatch(_CPU_KERNEL, *args, **named)


def _kernel(op):
    name = op.overloadpacket.__name__.rstrip("_")

    def run(args, named):
        originals = {}  # by the id of the tensor on the host

        def down(tensor):
            host = _on_host(tensor)
            originals[id(host)] = tensor
            return host

        on_host = _each_tensor(down, args)
        named = {key: "cpu" if key == "device" else _each_tensor(down, x) for key, x in named.items()}
        _check_devices(op, name, args, list(originals.values()))

        def back(result):
            original = originals.get(id(result))
            if original is None:
                return _on_device(result)
            # The operation has written into an argument, and may have resized it.
            return original if original.is_cpu else _on_device(result, into=original)

        # In `x % 1` the number arrives as a number where the schema has a tensor, so torch must choose the overload.
        has_number = any(kind == "Tensor" and not isinstance(x, torch.Tensor) for x, kind in zip(args, kinds))
        return _each_tensor(back, (op.overloadpacket if has_number else op)(*on_host, **named))

    def kernel(*args, **named):
        with (
            torch._C.DisableTorchFunction(),
            torch._C._DisableTorchDispatch(),
            torch._C._DisableFuncTorch(),
            torch._C._AutoDispatchBelowADInplaceOrView(),
        ):
            return run(args, named)

    kinds = [str(argument.type) for argument in op._schema.arguments]
    return kernel
