import copy
import math

import pytest
import torch
import torchsde

from ..support import CASES, Plain, brownian, ode

Z0 = torch.tensor([[0.6 + 0.3j, -0.2 + 0.5j], [0.1 - 0.7j, 0.4 + 0j], [0.5j, 0.8 - 0.1j]], dtype=torch.complex128)
TS = [0, 0.2, 0.375]


class Wave(torch.nn.Module):
    """Not holomorphic, with a real and a complex parameter."""

    def __init__(self, noise_type="diagonal", sde_type="ito"):
        super().__init__()
        self.noise_type, self.sde_type = noise_type, sde_type
        self.channels = {"scalar": 1, "diagonal": 2}.get(noise_type, 3)
        self.a = torch.nn.Parameter(torch.tensor(0.7))
        self.b = torch.nn.Parameter(torch.tensor([[0.3j, 0.1, -0.2 + 0.1j], [0.25 - 0.1j, -0.15j, 0.2]]))

    def f(self, t, z):
        assert z.is_complex() and not t.is_complex()
        return 1j * self.a * z * z.conj() * z + z.flip(1).conj() * torch.exp(300j * t) + self.b[0, 0] * z.real

    def g(self, t, z):
        if self.noise_type == "diagonal":
            return self.b[:, 0] * (2 + z.conj())
        shape = torch.ones_like(z) if self.noise_type == "additive" else 1 + z.flip(1).conj()
        return self.b[:, : self.channels] * shape[..., None]


def split(z):
    return torch.cat((z.real, z.imag), 1)


def by_hand(sde):
    """The same SDE for the state (real parts, imaginary parts)."""

    def g(t, y):
        value = sde.g(t, torch.complex(*y.chunk(2, 1)))
        return split(value.diag_embed() if sde.noise_type == "diagonal" else value)

    noise_type = "general" if sde.noise_type == "diagonal" else sde.noise_type
    return Plain(lambda t, y: split(sde.f(t, torch.complex(*y.chunk(2, 1)))), g, noise_type, sde.sde_type)


def close(a, b, tolerance):
    torch.testing.assert_close(a, b, atol=tolerance, rtol=0)


@pytest.mark.parametrize("sde_type", ["ito", "stratonovich"])
@pytest.mark.parametrize(("method", "noise_type"), [c for c in CASES if c[1] != "diagonal" or c[0] == "ua_integral"])
def test_equals_the_real_system_written_by_hand(method, noise_type, sde_type):
    sde = Wave(noise_type, sde_type).requires_grad_(False)
    bm = brownian(3, sde.channels)
    zs = torchsde.sdeint(sde, Z0, TS, bm, method, dt=1 / 8)
    close(split(zs[-1]), torchsde.sdeint(by_hand(sde), split(Z0), TS, bm, method, dt=1 / 8)[-1], 1e-9)


@pytest.mark.parametrize("sde_type", ["ito", "stratonovich"])
@pytest.mark.parametrize("method", ["ua_milstein", "ua_rk2"])
def test_diagonal_noise_has_one_real_channel_a_component_and_strong_order_one(method, sde_type):
    b, bm = torch.tensor([0.8j, 0.5 - 0.5j]), brownian(3, 2)
    sde = Plain(lambda t, z: 0 * z, lambda t, z: b * z, sde_type=sde_type)
    zs = torchsde.sdeint(sde, Z0, [0, 1], bm, method, dt=1 / 128)
    close(zs[-1], Z0 * torch.exp(b * bm(0, 1) - b * b / 2 * (sde_type == "ito")), 0.01)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_default_noise_is_real(method, dtype):
    sde = Plain(lambda t, z: torch.zeros(z.shape), lambda t, z: torch.ones(z.shape))
    zs = torchsde.sdeint(sde, torch.zeros(4000, 1, dtype=dtype), [0, 1], method=method, dt=1 / 2)
    assert zs.dtype == dtype and not zs.imag.any()
    assert zs[-1].real.var() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("route", ["backprop", "checkpoint", "adjoint"])
def test_gradients_follow_the_convention_of_torch(method, route):
    bm, sde = brownian(3, 2), Wave()
    del sde.a, sde.b

    def solve(z0, a, b):
        sde.a, sde.b = a, b
        if route == "adjoint":
            return torchsde.sdeint_adjoint(sde, z0.conj(), TS, bm, method, dt=1 / 4, adjoint_params=(a, b))
        return torchsde.sdeint(sde, z0.conj(), TS, bm, method, dt=1 / 4, options={"checkpoint": route == "checkpoint"})

    inputs = [x.detach().clone().requires_grad_() for x in (Z0, Wave().a, Wave().b)]
    directions, weights = [torch.randn_like(x) for x in inputs], torch.randn(3, 3, 2, dtype=Z0.dtype)
    gradients = torch.autograd.grad((solve(*inputs) * weights).real.sum(), inputs)
    up, down = (solve(*(x + e * v for x, v in zip(inputs, directions))).detach() for e in (1e-6, -1e-6))
    predicted = sum((gradient.conj() * v).real.sum() for gradient, v in zip(gradients, directions))
    close(predicted, ((up - down) * weights).real.sum() / 2e-6, 1e-6)


@pytest.mark.parametrize("noise_type", ["diagonal", "general"])
@pytest.mark.parametrize("paths", [1, 3])
def test_logqp_is_real(noise_type, paths):
    b, u = torch.tensor([0.3 + 0.4j, -0.5j]), torch.tensor([0.5, -2.0], requires_grad=True)
    g = b if noise_type == "diagonal" else torch.stack((b, 1j * b), 1)  # the columns are independent over the reals
    sde = Plain(lambda t, z: 1j * z, lambda t, z: g.expand(len(z), *g.shape), noise_type)
    sde.prior = lambda t, z: 1j * z - (g * u if noise_type == "diagonal" else (g * u).sum(1))
    zs, cost = torchsde.sdeint(
        sde, Z0[:paths], [0, 0.5, 1], method="ua_rk2", dt=1 / 4, logqp=True, names={"prior_drift": "prior"}
    )
    assert zs.shape == (3, paths, 2) and zs.is_complex()
    close(cost.detach(), torch.full((2, paths), 4.25 / 4), 1e-12)
    close(torch.autograd.grad(cost.sum(), u)[0], paths * u.detach(), 1e-12)


def test_g_prod_receives_a_real_vector(method):
    sde = Plain(lambda t, z: 0 * z, noise_type="additive")
    del sde.g
    sde.g_prod = lambda t, z, v: torch.complex(v[:, :1], v[:, 1:]).conj()
    bm = brownian(3, 2)
    zs = torchsde.sdeint(sde, Z0[:, :1], [0, 1], bm, method, dt=1 / 4)
    close(zs[-1], Z0[:, :1] + torch.view_as_complex(bm(0, 1)).conj()[:, None], 1e-12)


def test_resuming(method):
    sde, bm = Wave().requires_grad_(False), brownian(3, 2)
    whole = torchsde.sdeint(sde, Z0, [0, 0.25, 0.5], bm, method, dt=1 / 8)
    first, extra = torchsde.sdeint(sde, Z0, [0, 0.25], bm, method, dt=1 / 8, extra=True)
    second = torchsde.sdeint(sde, first[-1], [0.25, 0.5], bm, method, dt=1 / 8, extra_solver_state=copy.deepcopy(extra))
    close(second, whole[1:], 1e-8)


def test_adaptive_steps():
    sde = Plain(lambda t, z: 1j * z * z.abs() ** 2, lambda t, z: torch.zeros(len(z), 2, 1), "additive")
    zs = torchsde.sdeint(sde, Z0, [0, 1], method="ua_rk2", dt=0.5, adaptive=True, rtol=1e-6, atol=1e-6)
    close(zs[-1], Z0 * torch.exp(1j * Z0.abs() ** 2), 1e-5)


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr])
def test_sparse_operators(method, layout):
    dense, strength = torch.tensor([[0, 1j], [1j, 0.5j]]), torch.tensor(1.0, requires_grad=True)
    operator = dense.to_sparse(layout=layout)
    results = []
    for matrix in (dense, operator):
        sde = Plain(lambda t, z, matrix=matrix: strength * torch.cos(200 * t) ** 2 * (matrix @ z.T).T)
        final = torchsde.sdeint(sde, Z0, [0, 0.5], method=method, dt=1 / 8)[-1]
        results.append((final.detach(), *torch.autograd.grad(final.real.sum(), strength)))
    close(*results, 1e-9)


def test_against_scipy_at_a_resonant_step():
    w = 2 * math.pi * 32

    def f(t, z):
        return 1j * z.conj() * z * z + 2 * z.conj() * torch.cos(w * t) ** 2

    exact = torch.tensor(ode(lambda t, z: f(torch.tensor(t), torch.tensor(z)).numpy(), Z0[0].numpy(), [0, 0.5])[-1])
    close(torchsde.sdeint(Plain(f), Z0[:1], [0, 0.5], method="ua_rk2", dt=1 / 32)[-1, 0], exact, 1e-3)
    euler = torchsde.sdeint(Plain(f), Z0[:1], torch.tensor([0, 0.5]), brownian(1, 2), "euler", dt=1 / 32)
    assert (euler[-1, 0] - exact).abs().max() > 0.3


def test_refusals():
    with pytest.raises(ValueError, match="two real channels"):
        torchsde.sdeint(Wave(), Z0, TS, brownian(3, 2, dtype=Z0.dtype), "ua_rk2", dt=0.1)
    with pytest.raises(ValueError, match="`ts` must be real"):
        torchsde.sdeint(Wave(), Z0, torch.tensor(TS).to(Z0), method="ua_rk2", dt=0.1)
    with pytest.raises(ValueError, match="Leave `adjoint_method` out"):
        torchsde.sdeint_adjoint(Wave(), Z0, TS, method="ua_rk2", adjoint_method="euler", dt=0.1)
    with pytest.raises(ValueError, match="`y0` is real"):
        torchsde.sdeint(Plain(lambda t, y: 1j * y), torch.ones(3, 2), TS, method="ua_rk2", dt=0.1)
