"""The forms that `fast_linear` may take."""

import math

import numpy as np
import pytest
import scipy.linalg
import torch
import torchsde
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.overrides import TorchFunctionMode

from ..support import Plain, assert_close, one_warning


def linear_sde(linear, slow=lambda t, y: 0 * y, split=False, **attributes):
    def f(t, y):
        return (y * linear if linear.ndim == 1 else y @ linear.T.to(y)) + slow(t, y)

    return Plain(f, fast_linear=linear, **({"f_slow": slow} if split else {}), **attributes)


def solve(sde, y0, method="ua_rk2", **named):
    return torchsde.sdeint(sde, y0, [0, 0.4, 1], method=method, dt=1 / 16, **named)


@pytest.mark.study
@settings(max_examples=20)
@given(
    size=st.sampled_from([1, 3, 20]),
    kind=st.sampled_from(["vector", "hermitian", "oblique"]),
    exponent=st.floats(1, 5),
    split=st.booleans(),
    seed=st.integers(0, 100),
)
def test_any_complex_matrix_with_damping(size, kind, exponent, split, seed):
    generator = torch.Generator().manual_seed(seed)
    rates = 10**exponent * torch.randint(-2, 3, (size,), generator=generator).double()
    linear = eigenvalues = 1j * rates - 0.3 * (1 + rates.sign())
    basis = torch.eye(size, dtype=torch.complex128)
    if kind != "vector":
        basis = basis + torch.randn(size, size, dtype=basis.dtype, generator=generator) / (3 * size**0.5)
        basis = torch.linalg.qr(basis)[0] if kind == "hermitian" else basis
        linear = basis * eigenvalues @ basis.inverse()
    z0 = torch.randn(2, size, dtype=basis.dtype, generator=generator)
    for t, z in zip([0, 0.4, 1], solve(linear_sde(linear, split=split), z0)):
        assert_close((z - z0 @ (basis * (t * eigenvalues).exp() @ basis.inverse()).T).abs(), 0, 2e-5)


@pytest.mark.parametrize("split", [True, False])
@pytest.mark.parametrize("friction", [0.8, -0.8])
def test_slow_damping_and_growth_move_to_the_remainder(method, split, friction):
    linear = torch.tensor([[0, 1e4], [-1e4, -friction]])
    y = solve(linear_sde(linear, split=split), torch.tensor([[1.0, 0.5]]), method)[-1]
    assert_close(y, scipy.linalg.expm(linear.numpy()) @ [1, 0.5], 1e-5 if method == "ua_rk2" else 0.01)


@pytest.mark.parametrize("size", [2, 40])
def test_a_real_diagonal_is_only_damping(size):
    assert_close(solve(linear_sde(-torch.ones(size)), torch.ones(1, size))[-1], math.exp(-1), 1e-4)
    with pytest.raises(ValueError, match="damping that is fast"):
        solve(linear_sde(-100 * torch.ones(size)), torch.ones(1, size))


def test_lists_arrays_and_sparse_matrices():
    sde, z0 = linear_sde(torch.tensor([1000j, -2000j])), torch.ones(1, 2, dtype=torch.complex128)
    for form in (
        [1000j, -2000j],
        np.diag([1000j, -2000j]),
        sde.fast_linear.diag().to_sparse(),
        (-sde.fast_linear).conj(),
    ):
        assert_close((solve(sde, z0, options={"fast_linear": form})[-1] - sde.fast_linear.exp()).abs(), 0, 1e-10)


@pytest.mark.parametrize("route", ["backprop", "adjoint"])
@pytest.mark.parametrize("split", [True, False])
@pytest.mark.parametrize(("size", "dense"), [(2, True), (2, False), (20, True), (20, False)])
def test_gradient_in_a_complex_matrix(route, split, size, dense):
    linear = 1000j * (torch.arange(size) % 3).cdouble() - 0.2
    linear, z0 = (linear.diag() if dense else linear).requires_grad_(), torch.randn(1, size, dtype=torch.complex128)
    sde, named = linear_sde(linear, split=split), {"method": "ua_rk2", "dt": 1 / 8}
    if route == "adjoint":
        z = torchsde.sdeint_adjoint(sde, z0, [0, 1], adjoint_params=[linear], **named)[-1]
    else:
        z = torchsde.sdeint(sde, z0, [0, 1], **named)[-1]
    exact = z0 @ torch.linalg.matrix_exp(linear if dense else linear.diag()).T
    got, expected = (torch.autograd.grad(x.real.sum(), linear)[0] for x in (z, exact))
    assert_close((got - expected).abs(), 0, 1e-3)


def test_a_large_diagonal_with_logqp():
    sde = linear_sde(1000j * torch.ones(20))
    sde.g, sde.h = lambda t, z: 1e-6j * z, lambda t, z: sde.f(t, z) - 1e-6j * z
    zs, cost = solve(sde, torch.ones(2, 20, dtype=torch.complex128), logqp=True)
    assert_close((zs[-1] - sde.fast_linear.exp()).abs(), 0, 1e-5)
    assert_close(cost.sum(0), 10, 1e-4)


class Largest(TorchFunctionMode):
    entries = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        self.entries = max(self.entries, result.numel() if isinstance(result, torch.Tensor) else 0)
        return result


@pytest.mark.study
def test_4096_modes_form_no_matrix():
    linear = -1j * torch.fft.fftfreq(4096, 1 / 4096) ** 2 * math.sqrt(2)
    z0 = torch.polar(torch.linspace(0.1, 1, 4096), torch.arange(4096.0))[None]
    with Largest() as largest:
        z = solve(linear_sde(linear, lambda t, z: 1j * z.abs() ** 2 * z, split=True), z0)[-1]
    assert_close((z - z0 * torch.exp(linear + 1j * z0.abs() ** 2)).abs(), 0, 1e-3)
    assert largest.entries < 4096**2


@pytest.mark.study
def test_a_drift_in_half_precision_needs_f_slow():
    linear, y0 = torch.tensor([[0, 1000], [-1000, -0.5]]).float(), torch.ones(1, 2).float()
    with torch.autocast("cpu", torch.bfloat16):
        one_warning("cancels digits in torch.bfloat16", lambda: solve(linear_sde(linear), y0))
        y = solve(linear_sde(linear, split=True), y0)[-1]
    assert_close(y, scipy.linalg.expm(linear.double().numpy()).sum(1), 1e-4)


@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_torch_func_reaches_the_frequency(declared):
    def final(w):
        sde = linear_sde(1j * w[None], split=True)
        sde.fast_linear = sde.fast_linear if declared else None
        return solve(sde, torch.ones(1, 1, dtype=torch.complex128))[-1].real.sum()

    w = torch.tensor(1000.0)
    for derivative in (torch.func.grad(final)(w), torch.func.jvp(final, (w,), (w / w,))[1]):
        assert_close(derivative, -math.sin(1000), 1e-8)
