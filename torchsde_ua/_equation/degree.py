"""Reads from a tape whether a function is zero, independent of the state, or affine in it, at all times and states."""

import math

from torch import Tensor

from .ambient import is_varied
from .tape import STATE, Op, Tape, Value, names

ZERO, NONLINEAR = -math.inf, math.inf

_ZEROS = names("zeros zeros_like new_zeros empty empty_like new_empty new_empty_strided empty_strided")
_FILLS = names("full full_like new_full fill")
# Operations that are linear in all their floating-point tensors together.
_LINEAR = names("""
    add sub rsub neg sum mean cumsum cat stack clone copy _to_copy lift_fresh lift_fresh_copy alias detach contiguous
    view _unsafe_view reshape _reshape_alias as_strided expand repeat squeeze unsqueeze permute transpose t select slice
    unbind split split_with_sizes unfold diagonal diag_embed tril triu flip roll index index_select gather index_put
    index_add scatter scatter_add where masked_fill constant_pad_nd reflection_pad1d reflection_pad2d replication_pad1d
    replication_pad2d complex view_as_real view_as_complex _conj conj_physical _neg_view _fft_c2c _fft_r2c _fft_c2r zero
""")
_WITH_A_NUMBER = names("add sub rsub where masked_fill constant_pad_nd scatter")  # which may be a term
_PICKS = names("index index_select gather")  # whose whole numbers are no terms
_PRODUCTS = names("mul mm bmm mv dot matmul linalg_cross")
_SUMS_OF_PRODUCTS = {"addmm": (0, 1, 2), "addmv": (0, 1, 2), "baddbmm": (0, 1, 2), "convolution": (2, 0, 1)}


def degree_in_state(tape: Tape) -> float:
    """Return `ZERO`, 0 or 1 if the tape proves that degree as a polynomial in y, and otherwise `NONLINEAR`.

    A degree belongs to a storage, and only ever rises, so views and writes in place are covered.
    """
    if not tape.pure:
        return NONLINEAR if tape.may_use(STATE) else 0
    held = (tape.captured | tape.literals).items()
    degrees = {value.memory: ZERO for value, _ in held} | {value.memory: 0 for value, x in held if not _stays_zero(x)}
    degrees[tape.arguments[1].memory] = 1
    for op in tape.ops:
        degree = _degree(op, degrees)
        for value in (*op.results, *op.writes):
            degrees[value.memory] = max(degrees.get(value.memory, ZERO), degree)
    found = degrees.get(tape.result.memory, 0)
    return found if found <= 1 else NONLINEAR


def cuts_the_gradient(tape: Tape) -> bool:
    """Whether the state passes through `detach`, `no_grad` or a custom `Function`, on a tape made with autograd on."""
    return any(op.uses & STATE and (op.name == "detach" or not op.tracked) for op in tape.ops)


def _stays_zero(tensor: Tensor) -> bool:
    return not is_varied(tensor) and not tensor.is_sparse and not tensor.any()


def _degree(op: Op, degrees: dict[int, float]) -> float:
    def of(item: object) -> float:
        if isinstance(item, Value):
            return degrees.get(item.memory, 0)
        return 0 if item else ZERO

    def product(*factors: object) -> float:
        return ZERO if ZERO in map(of, factors) else sum(map(of, factors))

    name, read = op.name.rstrip("_"), [value for value, _ in op.reads]
    if name in _ZEROS:
        return ZERO
    if name in _FILLS:
        return of(op.args[-1])
    if name in _PRODUCTS:
        return product(*op.args[:2])
    if name in _SUMS_OF_PRODUCTS:
        term, *factors = (op.args[i] for i in _SUMS_OF_PRODUCTS[name])
        return max(of(term), product(*factors))
    if name == "div" and of(op.args[1]) == 0 and not op.kwargs.get("rounding_mode"):
        return of(op.args[0])
    whole = [x for x in (*read, *op.results) if not (x.dtype.is_floating_point or x.dtype.is_complex)]
    if name in _LINEAR and all(of(x) <= 0 for x in whole) and not set(whole) & set(op.results):
        has_term = (whole and name not in _PICKS) or (
            name in _WITH_A_NUMBER and any(isinstance(x, int | float | complex) and x for x in op.args)
        )
        return max([0 if has_term else ZERO, *(of(x) for x in read if x not in whole)])
    return NONLINEAR if any(of(x) > 0 for x in read) else 0
