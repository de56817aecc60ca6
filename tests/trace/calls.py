"""Calls that between them reach every row of the table, with the options and the dtypes that could change a row.

Each takes a real tensor x of shape (3, 3), and may use the tensors A and B of that shape. All axes have one length, so
that no rule can tell them apart by it.
"""

from operator import methodcaller

import torch
from torch.nn import functional as F

A, B = torch.linspace(-2, 3, 18, dtype=torch.float64).sin().view(2, 3, 3).unbind()
ORDER, PLACES = torch.tensor([2, 0, 1]), torch.tensor([[2, 0, 1], [0, 1, 2], [1, 2, 0]])
EDGES = torch.tensor([-1.0, 0.2, 0.7], dtype=torch.float64)

_UNARY = """neg deg2rad rad2deg sin cos exp exp2 expm1 sinh tanh asinh atan erf erfc sigmoid cosh sinc i0 reciprocal
    sqrt rsqrt log log2 log10 log1p asin acos atanh acosh erfinv tan lgamma digamma logit abs relu frac angle floor ceil
    round trunc sign sgn signbit clone detach t long int bool float tril triu diag_embed sum mean prod var std norm
    max min argmax argmin any all"""
_COMPLEX = "neg conj conj_physical sin cos exp tanh reciprocal sqrt abs angle sgn sum square"
_BINARY = """add sub mul div pow logaddexp hypot xlogy maximum minimum fmax fmin remainder fmod atan2 copysign lt le gt
    ge eq ne heaviside floor_divide max min logical_and logical_or mm"""
_WITH_A_NUMBER = "add sub mul div remainder fmod lt ge eq ne floor_divide clamp_min clamp_max copysign"
_LOGICAL = "bitwise_and bitwise_or bitwise_xor logical_and logical_or logical_xor add mul"
_ALONG = """sum mean cumsum prod cumprod var std softmax log_softmax logsumexp amax amin max min sort argmax argmin
    unbind flip unsqueeze"""
_ACTIVATIONS = """softplus gelu silu mish logsigmoid hardtanh hardsigmoid softshrink leaky_relu elu celu hardswish
    hardshrink"""


def _complex(x):
    return torch.complex(x, A)


def _cube(x):
    return x[..., None] * B


def _dominant(x):
    return x + 3 * torch.eye(3)


def _written(x):
    out = x.clone()
    out[0], out[:, 1:], out[ORDER[:2]] = A[0], B[:, 1:], B[:2]
    out[:, ORDER], out[x > 0], out[:, 0] = A, 0.5, x[0, 0]
    out[-2:], out[:, -3:-1], out[:7:2], out[:, -1], out[2:1] = A[1:], B[:, 1:], A[1:], A[0], B[0]
    out.diagonal().mul_(B[0])
    out[:] = out.index_put((ORDER, ORDER), A[0], accumulate=True)
    return out.zero_()


CALLS = {
    **{name: methodcaller(name) for name in _UNARY.split()},
    **{f"complex {name}": lambda x, name=name: getattr(_complex(x), name)() for name in _COMPLEX.split()},
    **{f"{name} of two": methodcaller(name, A) for name in _BINARY.split()},
    **{f"{name} of one twice": lambda x, name=name: getattr(x, name)(x) for name in _BINARY.split()},
    **{f"{name} with a number": methodcaller(name, -0.7) for name in _WITH_A_NUMBER.split()},
    **{f"{name} of truths": lambda x, name=name: getattr(x > 0, name)(A > 0) for name in _LOGICAL.split()},
    **{
        f"{name} along an axis": lambda x, name=name: [getattr(_cube(x), name)(dim) for dim in (0, 1, -1)]
        for name in _ALONG.split()
    },
    **{name: getattr(F, name) for name in _ACTIVATIONS.split()},
    "constants": lambda x: [
        *(make(x) for make in (torch.zeros_like, torch.ones_like, lambda x: torch.full_like(x, 2))),
        *(make((3,)) for make in (torch.zeros, torch.ones, x.new_zeros, x.new_ones, lambda n: x.new_full(n, 2))),
        *(torch.full((3,), 2.0), torch.scalar_tensor(2.0), x.clone().fill_(A[0, 0]), x.clone().fill_(2)),
    ],
    "undefined entries": lambda x: [torch.empty(3), torch.empty_like(x), x.new_empty(3)],
    "shapes": lambda x: [x[...], x.expand(3, 3, 3), x[None].squeeze(), x.flatten(), _cube(x).reshape(9, 3)],
    "transposes": lambda x: [x.transpose(0, -1), _cube(x).permute(2, 0, 1), _cube(x).transpose(1, 2), x[0].t()],
    "parts": lambda x: [x[1], x[:, 1], x[1:], x[:, ::2], x[0:], x.diagonal(), _cube(x).diagonal(0, 0, 2)],
    "splits": lambda x: [x.split(2), x.split([1, 2], 1), x.unsafe_split(1, 1), x.unfold(1, 2, 1)],
    "joins": lambda x: [torch.cat((x, A)), torch.cat((x, A), -1), *(torch.stack((x, A, B), i) for i in (0, 1, -1))],
    "rolls": lambda x: [x.roll(1), x.roll(1, 0), x.roll((1, 2), (0, 1)), x.flip(0, 1), _cube(x).tril(-1)],
    "repeats": lambda x: [x.repeat(1, 2), x.repeat(2, 1), x.repeat(3, 1, 1), x[:1].repeat(3, 1)],
    "constant pads": lambda x: [F.pad(x, (1, 0)), F.pad(x, (1, -1), value=2.0), F.pad(x, (0, 0, 1, -1))],
    "other pads": lambda x: [
        F.pad(_cube(x), pad, mode) for pad in ((1, -1), (0, 0, 1, -1)) for mode in ("reflect", "replicate")
    ],
    "indices": lambda x: [x[ORDER], x[:, ORDER], x[ORDER, ORDER], x[PLACES], _cube(x)[ORDER, :, ORDER], x[:, PLACES]],
    "look-ups": lambda x: [
        *(x.index_select(0, ORDER), x.index_select(1, ORDER), x.gather(0, PLACES), x.gather(1, PLACES)),
        *(x.take(PLACES), F.embedding(PLACES, x), F.embedding(ORDER, x)),
    ],
    "assignments": _written,
    "scatters": lambda x: [
        *(x.scatter(1, PLACES, A), x.scatter(0, PLACES[:1], 2.0), x.scatter_add(0, PLACES, A)),
        *(x.index_add(1, ORDER, A), x.index_add(1, ORDER, A, alpha=-2), x.index_copy(0, ORDER, A)),
        x.scatter(1, PLACES, -2.0, reduce="multiply"),
    ],
    "weighted sums": lambda x: [x.add(A, alpha=-2), 1 - x, x.addcmul(A, B, value=-2), x.lerp(A, B), x.lerp(A, 1.7)],
    "weighted quotients": lambda x: x.addcdiv(A, B, value=-2),
    "choices": lambda x: [torch.where(A > 0, x, B), x.masked_fill(A > 0, 2.0), x.masked_fill(A > 0, B[0, 0])],
    "negations": lambda x: [~(x > 0), (x > 0).logical_not(), x.logical_not(), ~x.long(), (x > 0).any(1), x.all(0)],
    "whole numbers": lambda x: [x.long() % 3, x.long() // 2, x.long() & 5, x.long() * 0.5, x.long() == 1],
    "sums into whole numbers": lambda x: [x.sum(1, dtype=torch.long), x.cumsum(0, dtype=torch.long), x.prod(dtype=int)],
    "complex numbers": lambda x: [
        *(_complex(x).conj().imag, torch.view_as_complex(torch.stack((x, A), -1)), _complex(x) * _complex(B)),
        *(_complex(x) * (1 - 2j), _complex(x) / (1 - 2j), x / _complex(B), _complex(x) ** 3, torch.polar(x, A)),
        *(_complex(x) @ _complex(B), _complex(x).norm(dim=1), _complex(x).add(A, alpha=1j), _complex(x) == 0),
    ],
    "fourier": lambda x: [torch.fft.fft(_complex(x)), torch.fft.irfft(torch.fft.rfft(x, dim=0), 3, dim=0)],
    "matrices": lambda x: [
        *(torch.addmm(B, x, A), torch.addmm(B[0], x, A, alpha=-2, beta=-1), _cube(x) @ _cube(A)),
        *(torch.baddbmm(B, _cube(x), _cube(A)), x @ A[0], torch.addmv(B[0], x, A[0]), x[0] @ A[0]),
        *(torch.linalg.cross(x, A), torch.linalg.cross(x, A, dim=0)),
    ],
    "convolutions": lambda x: [
        *(F.conv1d(_cube(x), _cube(A), B[0], padding=1), F.conv1d(x, _cube(A), padding=1)),
        F.conv_transpose1d(_cube(x), _cube(A), padding=1),
    ],
    "normalisations": lambda x: [F.layer_norm(_cube(x), (3,), A[0], B[0]), F.layer_norm(_cube(x), (3, 3))],
    "statistics": lambda x: [
        *(F.batch_norm(x, A[0], 1 + B[0] ** 2, A[1], B[1]), F.batch_norm(x, None, None, training=True)),
        F.group_norm(_cube(x), 1, A[0], B[0]),
    ],
    "linear algebra": lambda x: [_dominant(x).inverse(), torch.linalg.solve(_dominant(x), A), x.matrix_exp()],
    "gradients": torch.func.grad(lambda x: (x[0].tanh() * x[:, 1:].sigmoid().sum(1)).sum()),
    "gate": lambda x: F.glu(torch.cat((x, A), 1)),
    "norms": lambda x: [torch.linalg.vector_norm(x, order, 1) for order in (2, 1, 3, 0, -1, torch.inf, -torch.inf)],
    "powers": lambda x: [*(x**n for n in (0, 1, 2, 3, 4.0, 9, 10, -1, -2, 0.5, -1.5)), 2**x, 0.5**x],
    "rounded quotients": lambda x: [x.div(c, rounding_mode=mode) for mode in ("floor", "trunc") for c in (A, -0.3)],
    "clamps": lambda x: [x.clamp(-0.5, 0.3), x.clamp(A, B), x.clamp(min=A), x.round(decimals=1), x.logit(0.2)],
    "options of activations": lambda x: [
        *(F.softplus(x, 3, 1), F.softplus(x, -2), F.gelu(x, approximate="tanh"), F.leaky_relu(x, -0.5), F.elu(x, -2)),
        *(F.celu(x, -0.5), F.prelu(x, A[0]), F.threshold(x, 0.2, 3.0), F.selu(x)),
    ],
    "searches": lambda x: [torch.bucketize(x, EDGES), torch.searchsorted(EDGES, x, right=True)],
}
