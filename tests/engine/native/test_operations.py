"""Each drift is compiled for one Euler step, with its gradient, and compared with torch."""

from contextlib import suppress
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
from hypothesis import event, given
from hypothesis import strategies as st
from torch.nn import functional as F

from torchsde_ua._engine.native.building import scans_of
from torchsde_ua._engine.native.graph import Kind, Unsupported
from torchsde_ua._engine.native.pointwise import FORMULAS
from torchsde_ua._engine.native.program import Program

PATHS, STEPS = 11, 3
ORDER = [2, 0, 0, 3]


def assigned(t, y, k):
    out = torch.zeros(len(y), 4)
    out[:, 0] = y[:, 1] * t
    out[:, 1:3] = y[:, 2:] * k[:2]
    out[..., -1] -= y[:, 0]
    out[:, [0, 2]] += y[:, :2]
    return out.mul_(2)


def masked(t, y, k):
    out = y * k
    out[y < 0] = 0.25
    return out


def spinor(function):
    def drift(t, y, k):
        z = torch.complex(y[:, :2], y[:, 2:])
        return torch.view_as_real(function(t, z, torch.view_as_complex(k.view(2, 2))).resolve_conj()).flatten(1)

    return drift


def rows():
    return torch.linspace(1, 2, PATHS)[:, None]


DRIFTS = {
    "waves": lambda t, y, k: (k * y + t).sin() * y.cos() + (y / 3).tan() + torch.sinc(y),
    "exponentials": lambda t, y, k: (k * y).exp() + y.tanh() + y.expm1() + y.sigmoid() + y.exp2() + 3**y,
    "logarithms": lambda t, y, k: (y * y + k * k).log() + y.abs().log1p() + (2 + y.sin()).log2() + (y * y).log10(),
    "powers": lambda t, y, k: y**2 + y**7 + y**-1 + y.abs() ** 1.5 + y.abs() ** k + y.abs() ** 0.3 + (y * y).rsqrt(),
    "library": lambda t, y, k: y.atan() + y.sinh() + y.cosh() + y.erf() + y.atan2(k) + y.asinh() + y.tanh().acos(),
    "kinks": lambda t, y, k: y.relu() + y.clamp(-0.5, 0.3) + y.maximum(k) + y.min(k) + y.sign() + y.clamp(min=k),
    "steps": lambda t, y, k: (
        y.floor() + y.ceil() + y.round() + y % k + y.fmod(0.3) + y.detach() // 0.4 + y.frac() + y.long()
    ),
    "logic": lambda t, y, k: torch.where((y > 0) & ~(y > k) | (y == 0), y * k, 0.5) + (y < t).double() * y.isfinite(),
    "activations": lambda t, y, k: F.softplus(k * y) + F.silu(y) + F.gelu(y) + F.elu(y) + F.leaky_relu(y) + F.mish(y),
    "more activations": lambda t, y, k: (
        F.hardtanh(y) + F.logsigmoid(k * y) + F.softsign(y) + F.gelu(y, approximate="tanh")
    ),
    "softmax": lambda t, y, k: (k * y).softmax(1) + y.log_softmax(-1) + y.logsumexp(1, True),
    "norms": lambda t, y, k: F.normalize(y * k) + y.norm(dim=1, keepdim=True) + y.std(1, keepdim=True) + y.hypot(k),
    "layer norm": lambda t, y, k: F.layer_norm(y, (4,), k, k * t),
    "folds": lambda t, y, k: (y * k).sum(1, True) + y.mean(-1)[:, None] + y.cumsum(1) + y.amax(1, True),
    "extremes": lambda t, y, k: (y * k).max(1, keepdim=True).values + y.min(1).values[:, None],
    "product": lambda t, y, k: (y * k).prod(1, True) + y,
    "linear": lambda t, y, k: F.linear(y, k.outer(k + t), k) + (y @ k)[:, None] + (k.diag() @ y.T).T,
    "einsum": lambda t, y, k: torch.einsum("bi,bj,j->bi", y, y, k) + (y[:, None] @ y[..., None])[:, 0],
    "pairs": lambda t, y, k: (y[:, None] - y[:, :, None]).sin().mean(2) * k + torch.diag_embed(y).tril().sum(1),
    "cross": lambda t, y, k: F.pad(torch.linalg.cross(y[:, :3], y[:, 1:] * k[1:]), (1, 0), value=0.5),
    "moves": lambda t, y, k: y.roll(1, 1) * y.flip(1) * k + y[:, :2].repeat(1, 2) + y[:, ::2].repeat_interleave(2, 1),
    "indices": lambda t, y, k: y[:, ORDER] * k + y.index_select(1, torch.tensor(ORDER)),
    "scatter": lambda t, y, k: y.index_add(1, torch.tensor(ORDER), y * k) + y.gather(1, (y > 0).long()),
    "pieces": lambda t, y, k: torch.cat([*(y * k).chunk(3, 1)][::-1], 1) + torch.stack(y.T.unbind()[::-1], -1),
    "time as a column": lambda t, y, k: torch.cat((t.expand(len(y), 1), y[:, 1:] * k[1:]), 1) + t * torch.ones_like(y),
    "ring": lambda t, y, k: F.pad(y[:, None], (1, 1), "circular")[:, 0].diff(n=2) * k,
    "assignment": assigned,
    "mask": masked,
    "a value for each path": lambda t, y, k: (rows() * k * t).sin() * y + rows() * y + k[0] * torch.ones(PATHS, 4),
    "single precision": lambda t, y, k: (y * k).float().double() + y.detach() * y,
    "complex": spinor(
        lambda t, z, k: (1j * t).exp() * z.conj() * k + z.abs() ** 2 * z / (k + z) + (1j * z).exp() + z**3
    ),
    "complex matrices": spinor(lambda t, z, k: z @ k.outer(k).mH * -1j + z.real * z.imag + z.angle() + z.sum(1, True)),
    "fourier": spinor(lambda t, z, k: torch.fft.ifft(k * torch.fft.fft(z))),
    "fourier of a real state": lambda t, y, k: torch.fft.ifft(k * torch.fft.fft(y)).real,
    "one-sided fourier": lambda t, y, k: torch.fft.irfft(1j * k[:3] * torch.fft.rfft(y, norm="ortho") + t),
    "fourier on a grid": lambda t, y, k: torch.fft.irfft2(k[:2] * torch.fft.rfft2(y.view(-1, 2, 2))).flatten(1),
    "replicated ends": lambda t, y, k: F.pad(y[:, None] * k, (2, 1), "replicate")[:, 0].sin().diff(n=3),
    "replicated edges": lambda t, y, k: (
        F.pad(y.view(-1, 1, 2, 2), (1, 0, 0, 2), "replicate").sin().cumsum(2).sum(3)[:, 0] * k
    ),
    "reflected ends": lambda t, y, k: F.pad(y[:, None] * k, (2, 1), "reflect")[:, 0].sin().diff(n=3),
}

COUPLED = {
    "mean field": lambda t, y, k: y.mean(0) - y,
    "neighbour": lambda t, y, k: y.roll(2, 0),
    "mirror": lambda t, y, k: y.flip(0),
    "first path": lambda t, y, k: y[0] + y,
    "shifted": lambda t, y, k: torch.cat((y[1:], y[:1])),
    "padded": lambda t, y, k: F.pad(y, (0, 0, 1, -1)),
    "permuted": lambda t, y, k: y[torch.arange(PATHS).flip(0)],
    "running sum": lambda t, y, k: y.cumsum(0),
    "all pairs": lambda t, y, k: (y[:, None] - y).sum(1),
    "gram": lambda t, y, k: y @ (y.T @ y),
    "mixing": lambda t, y, k: torch.ones(PATHS, PATHS).tril() @ y,
    "scrambled": lambda t, y, k: y.reshape(4, PATHS).T,
    "triangle": lambda t, y, k: y.tril(),
    "flat roll": lambda t, y, k: y.roll(1),
    "largest": lambda t, y, k: y / y.abs().max(),
    "sorted": lambda t, y, k: y.sort(1).values,
    "branch": lambda t, y, k: y if t > 0 else -y,
}


def euler(drift, paths=PATHS):
    def step(y, t, k):
        return [y + drift(t, y, k) / 64, y.detach().abs().amax(0)]

    inputs = [x.requires_grad_() for x in (torch.randn(paths, 4), torch.rand(STEPS), torch.randn(4))]
    closure = SimpleNamespace(key=object(), used=[], tracing=torch.no_grad, check_gradient=lambda outputs: None)
    closure.precision = torch.finfo().eps
    program = Program(step, [Kind.PATH, Kind.TIMED, Kind.FIXED], inputs, 1, STEPS, closure)
    (y,), records, _ = scans_of(program, ()).march(program, [STEPS - 1], 1)
    expected = inputs[0]
    for n, t in enumerate(inputs[1]):
        expected, record = step(expected, t, inputs[2])
        torch.testing.assert_close(records[n], record, rtol=1e-12, atol=0)
    seed = torch.randn_like(y)
    gradients = [torch.autograd.grad(x, inputs, seed, materialize_grads=True) for x in (y, expected)]
    torch.testing.assert_close([y, *gradients[0]], [expected, *gradients[1]], rtol=1e-11, atol=1e-13)


@pytest.mark.parametrize("name", DRIFTS)
def test_equals_torch(name):
    euler(DRIFTS[name])


@pytest.mark.parametrize("name", COUPLED)
def test_refuses_what_it_cannot_do_path_by_path(name, monkeypatch):
    """By its structure: the trial against the eager step is switched off."""
    monkeypatch.setattr("torchsde_ua._engine.native.building.agree", lambda *args: True)
    with pytest.raises(Unsupported):
        euler(COUPLED[name])


@pytest.mark.parametrize("paths", [1, 4, 129, 5000])
def test_any_number_of_paths(paths):
    euler(DRIFTS["linear"], paths)


@pytest.mark.parametrize("name", ["waves", "library", "logic", "linear", "a value for each path", "complex"])
def test_a_long_step_runs_as_data(name, monkeypatch):
    monkeypatch.setattr("torchsde_ua._engine.native.emitting._LONGEST_STRAIGHT", 0)
    euler(DRIFTS[name])


def test_a_fault_in_the_generator_is_caught(monkeypatch):
    monkeypatch.setitem(FORMULAS, "tanh", FORMULAS["sin"])
    with pytest.raises(Unsupported, match="disagrees"):
        euler(DRIFTS["exponentials"])


def _padded(x, dim, n):
    return F.pad(x, (0, 0) * (x.ndim - 1 - dim) + (n, -n if n < x.shape[dim] else 0))


SHUFFLES = [  # of a tensor, one of its axes, and 1 or 2
    lambda x, dim, n: x.transpose(dim, -1),
    lambda x, dim, n: x.movedim(dim, 0).contiguous(),
    lambda x, dim, n: x.flatten(dim),
    lambda x, dim, n: x.flatten(0, dim),
    lambda x, dim, n: x.unflatten(dim, (2, -1)) if x.shape[dim] % 2 == 0 else x.unsqueeze(dim),
    lambda x, dim, n: x.reshape(x.shape[::-1]),
    lambda x, dim, n: x.roll(n, dim),
    lambda x, dim, n: x.flip(dim),
    lambda x, dim, n: x.cumsum(dim),
    lambda x, dim, n: x.sum(dim, True) + x,
    lambda x, dim, n: x.narrow(dim, 0, min(n, x.shape[dim])),
    lambda x, dim, n: x.narrow(dim, 0, x.shape[dim]),
    lambda x, dim, n: x.select(dim, 0)[None],
    lambda x, dim, n: torch.cat((x, x * x), dim),
    lambda x, dim, n: torch.stack((x, x.sin()), dim),
    lambda x, dim, n: x.repeat_interleave(n, dim),
    lambda x, dim, n: x.index_select(dim, torch.arange(x.shape[dim]) // n),
    lambda x, dim, n: x[(slice(None),) * dim + (torch.arange(x.shape[dim]) // n,)],
    lambda x, dim, n: x * torch.arange(x.shape[dim]).view(-1, *[1] * (x.ndim - 1 - dim)).cos(),
    lambda x, dim, n: x.unsqueeze(dim) * x.unsqueeze(-1) if x.numel() < 100 else x,
    lambda x, dim, n: torch.tensordot(x, torch.arange(2.0 * x.shape[dim]).view(-1, 2).sin(), ([dim], [0])),
    lambda x, dim, n: x.diagonal(0, 0, dim) if dim else x,
    lambda x, dim, n: x.slice_scatter(x.narrow(dim, 0, 1) * 2, dim, -1),
    _padded,
]


@pytest.mark.study
@given(
    st.lists(st.tuples(st.sampled_from(SHUFFLES), st.integers(0, 3), st.integers(1, 2)), min_size=1, max_size=4),
    st.sampled_from([2, 4, 6]),
)
def test_any_shuffle_is_right_or_refused(shuffles, paths):
    """With as many paths as other axes are long, and without the trial against the eager step."""

    def drift(t, y, k):
        x = y * k + t
        for shuffle, dim, n in shuffles:
            x = shuffle(x, dim % x.ndim, n)
        axes = [dim for dim in range(x.ndim) if x.shape[dim] % paths == 0]
        return x.tanh().movedim(axes[0], 0).reshape(paths, -1).mean(1, True) if axes else x.tanh().mean()

    torch.manual_seed(0)
    with mock.patch("torchsde_ua._engine.native.building.agree", lambda *args: True), suppress(Unsupported):
        euler(drift, paths)
        event("compiled")
