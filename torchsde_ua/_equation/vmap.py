"""torch.vmap for flat tensor arguments and one result.

On a small SDE, the public function spends a fifth of a step on nested arguments that we never pass. So this calls the
primitives under it where torch has them, and the public function where it does not.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

try:
    from torch._C._functorch import _add_batch_dim, _remove_batch_dim, _vmap_decrement_nesting, _vmap_increment_nesting
    from torch._functorch.vmap import lazy_load_decompositions

    _warn_of_loops = vars(torch._C._functorch)["_set_vmap_fallback_warning_enabled"]
    _HAS_PRIMITIVES = True
except (ImportError, KeyError):
    _HAS_PRIMITIVES = False


def vmap(function: Callable[..., Tensor], args: Sequence[Tensor], dims: tuple[int | None, ...]) -> Tensor:
    """Return `torch.vmap(function, in_dims=dims)(*args)`, where each of `dims` is 0 or None."""
    if not _HAS_PRIMITIVES:
        return torch.vmap(function, in_dims=dims)(*args)
    lazy_load_decompositions()
    count = args[dims.index(0)].shape[0]
    level = _vmap_increment_nesting(count, "error")
    _warn_of_loops(False)  # the user wrote no vmap, so torch's warning that it falls back to a loop would only confuse
    try:
        result = function(*[arg if dim is None else _add_batch_dim(arg, 0, level) for arg, dim in zip(args, dims)])
        return _remove_batch_dim(result, level, count, 0)
    finally:
        _vmap_decrement_nesting()
        _warn_of_loops(True)
