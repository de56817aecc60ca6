"""Decomposes operations into those that `arrays` knows, where torch has no suitable decomposition.

Indexing becomes a chain of `where` over all entries. With constant indices, the choice is made while compiling.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..._equation import private
from ..._equation.functionalising import schema_of
from .arrays import has_rule

aten = torch.ops.aten


def rewriter(op: Any) -> Callable[..., Any] | None:
    """Return the decomposition of the operation, or None if it needs none or has none."""
    if op in _OWN or has_rule(op) or schema_of(op).shape_only:
        return _OWN.get(op)
    composite = op.has_kernel_for_dispatch_key(private.COMPOSITE)
    return op.decompose if composite else private.decompositions.get(op)


def _positions(x: Tensor, dim: int) -> Tensor:
    """Return the indices along `dim`, shaped to broadcast against x."""
    return torch.arange(x.shape[dim], device=x.device).view(-1, *[1] * (x.ndim - 1 - dim % x.ndim))


def _select_scatter(x: Tensor, source: Tensor, dim: int, index: int) -> Tensor:
    return x.slice_scatter(source.unsqueeze(dim), dim, index % x.shape[dim], index % x.shape[dim] + 1)


def _with_index(reduce: Callable[..., Tensor]) -> Callable[..., tuple[Tensor, Tensor]]:
    """Return `max` or `min` along a dimension, with the first index at which it is reached."""

    def both(x: Tensor, dim: int, keepdim: bool = False) -> tuple[Tensor, Tensor]:
        best = reduce(x, dim, True)
        index = torch.where((x == best) | (x != x), _positions(x, dim), x.shape[dim]).amin(dim, keepdim)
        return best if keepdim else best.squeeze(dim), index

    return both


def _gather(x: Tensor, dim: int, index: Tensor, sparse_grad: bool = False) -> Any:
    if x.select(dim, 0).shape != index.select(dim, 0).shape:
        return NotImplemented
    result = x.new_zeros(())
    for i, entry in enumerate(x.split(1, dim)):
        result = torch.where(index == i, entry, result)
    return result


def _scatter(x: Tensor, dim: int, index: Tensor, source: Tensor, add: bool = False) -> Any:
    if x.select(dim, 0).shape != source.select(dim, 0).shape or index.shape != source.shape:
        return NotImplemented
    for at, entry in zip(index.split(1, dim), source.split(1, dim)):
        x = torch.where(at == _positions(x, dim), x + entry if add else entry, x)
    return x


def _index_put(x: Tensor, indices: Sequence[Tensor | None], source: Tensor, add: bool = False) -> Any:
    """Assign through one index tensor, or assign one number under a mask."""
    given = [(dim, index) for dim, index in enumerate(indices) if index is not None]
    (dim, index), *others = given
    if others:
        return NotImplemented
    if index.dtype == torch.bool:
        mask = index.view(*index.shape, *[1] * (x.ndim - dim - index.ndim))
        return torch.where(mask, x + source if add else source, x) if source.numel() == 1 else NotImplemented
    source = source.expand(*x.shape[:dim], *index.shape, *x.shape[dim + 1 :]).flatten(dim, dim + index.ndim - 1)
    return _scatter(x, dim, (index % x.shape[dim]).view(-1, *[1] * (x.ndim - 1 - dim)).expand_as(source), source, add)


def _index_add(x: Tensor, dim: int, index: Tensor, source: Tensor, alpha: float = 1) -> Any:
    return _index_put(x, [*[None] * (dim % x.ndim), index], alpha * source, True)


def _fourier(x: Tensor, dims: Sequence[int], normalization: int, forward: bool) -> Tensor:
    """Compute the discrete Fourier transform as a product with the DFT matrix."""
    for dim in dims:
        matrix = private.fft_complex(
            torch.eye(x.shape[dim], dtype=x.dtype, device=x.device), [1], normalization, forward
        )
        x = (x.movedim(dim, -1) @ matrix).movedim(-1, dim)
    return x


def _fourier_of_real(x: Tensor, dims: Sequence[int], normalization: int, onesided: bool) -> Tensor:
    """A one-sided transform keeps only the frequencies from 0 up, along the last of `dims`."""
    whole = _fourier(x.to(x.dtype.to_complex()), dims, normalization, True)
    return whole.narrow(dims[-1], 0, x.shape[dims[-1]] // 2 + 1) if onesided else whole


def _fourier_to_real(x: Tensor, dims: Sequence[int], normalization: int, size: int) -> Tensor:
    """Invert a one-sided transform. That is linear in the real and in the imaginary parts, but not in x."""
    x = _fourier(x, dims[:-1], normalization, False).movedim(dims[-1], -1)
    units = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
    of_real, of_imaginary = (private.fft_to_real(unit, [1], normalization, size) for unit in (units, 1j * units))
    return (x.real @ of_real + x.imag @ of_imaginary).movedim(-1, dims[-1])


def _padding_gradient(mode: str, seed: Tensor, x: Tensor, padding: Sequence[int]) -> Tensor:
    """Add each entry of the seed to the entry of x that the padding has copied to its place."""
    for i, before in enumerate(padding[::2]):
        dim = x.ndim - 1 - i
        places, last = torch.arange(seed.shape[dim], device=x.device) - before, x.shape[dim] - 1
        sources = places.clamp(0, last) if mode == "replicate" else last - (last - places.abs()).abs()
        seed = seed.new_zeros(*seed.shape[:dim], *x.shape[dim:]).index_add(dim, sources, seed)
    return seed


def _norm(x: Tensor, order: float = 2, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Any:
    """Compute the Euclidean norm directly, because torch's own decomposition imports sympy, which is slow."""
    if order != 2 or dtype is not None:
        general = private.decompositions.get(aten.linalg_vector_norm.default)
        return general(x, order, dim, keepdim, dtype=dtype) if general else NotImplemented
    return (x * x.conj()).real.sum(dim, keepdim).sqrt()


def _variance(x: Tensor, dim: Any = None, correction: float | None = None, keepdim: bool = False) -> Tensor:
    deviation = x - (mean := x.mean(dim, True))
    count = x.numel() // mean.numel() - (1 if correction is None else correction)
    return (deviation * deviation.conj()).real.sum(dim, keepdim) / count


def _filled(x: Tensor, value: Any, dtype: torch.dtype | None = None, **_: Any) -> Any:
    """Keep the paths of x. As a constant, it would turn each product with a function of t into a stream."""
    if not x.ndim or dtype not in (None, x.dtype):
        return NotImplemented
    return torch.where(torch.ones((), dtype=torch.bool, device=x.device), torch.as_tensor(value, dtype=x.dtype), x)


_OWN: dict[Any, Callable[..., Any]] = {
    **dict.fromkeys((aten.zeros_like.default, aten.zero.default, aten.empty_like.default), partial(_filled, value=0)),
    aten.ones_like.default: partial(_filled, value=1),
    **dict.fromkeys((aten.full_like.default, aten.fill.Scalar, aten.fill.Tensor), _filled),
    aten.select_scatter.default: _select_scatter,
    aten.select_backward.default: lambda seed, size, dim, index: _select_scatter(
        seed.new_zeros(size), seed, dim, index
    ),
    aten.max.dim: _with_index(torch.amax),
    aten.min.dim: _with_index(torch.amin),
    aten.max.other: torch.maximum,
    aten.min.other: torch.minimum,
    aten.gather.default: _gather,
    aten.scatter.src: _scatter,
    aten.scatter_add.default: lambda *args: _scatter(*args, add=True),  # type: ignore[misc]
    aten.index_put.default: _index_put,
    private.index_put_impl: lambda x, indices, source, add=False, unsafe=False: _index_put(x, indices, source, add),
    aten.index_add.default: _index_add,
    private.fft_complex: _fourier,
    private.fft_of_real: _fourier_of_real,
    private.fft_to_real: _fourier_to_real,
    aten.replication_pad1d_backward.default: partial(_padding_gradient, "replicate"),
    aten.replication_pad2d_backward.default: partial(_padding_gradient, "replicate"),
    aten.replication_pad3d_backward.default: partial(_padding_gradient, "replicate"),
    aten.reflection_pad1d_backward.default: partial(_padding_gradient, "reflect"),
    aten.reflection_pad2d_backward.default: partial(_padding_gradient, "reflect"),
    aten.reflection_pad3d_backward.default: partial(_padding_gradient, "reflect"),
    aten.linalg_vector_norm.default: _norm,
    aten.var.correction: _variance,
    torch.ops.prims.var.default: _variance,
    torch.ops.prims.sum.default: lambda x, dims, output_dtype=None: x.sum(dims, dtype=output_dtype),
    torch.ops.prims.broadcast_in_dim.default: lambda x, shape, dims: x.reshape(
        [x.shape[dims.index(dim)] if dim in dims else 1 for dim in range(len(shape))]
    ).expand(shape),
    aten.std.correction: lambda *args, **named: _variance(*args, **named).sqrt(),
    aten.addmm.default: lambda bias, a, b, beta=1, alpha=1: a @ b * alpha + bias * beta,
}
