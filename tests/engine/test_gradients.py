import gc
import math
import weakref

import pytest
import torch
import torchsde
from torch.utils.checkpoint import checkpoint

from ..support import CASES, TAU, Driven, Plain, Product, assert_close, brownian, one_warning, periods_for, slope, start

DT = 1 / 16
ROUTES = {
    "backprop": torchsde.sdeint,
    "checkpoint": lambda *args, options=None, **named: torchsde.sdeint(
        *args, options={**(options or {}), "checkpoint": True}, **named
    ),
    "adjoint": torchsde.sdeint_adjoint,
}


def gradients(route, sde, method, bm, ts=(0, 0.1, 0.5, 0.52, 0.9), dt=DT, **named):
    y0 = start().requires_grad_()
    out = ROUTES[route](sde, y0, list(ts), bm, method, dt=dt, **named)
    loss = sum(x.sin().sum() for x in (out if isinstance(out, tuple) else [out]))
    return torch.cat([g.flatten() for g in torch.autograd.grad(loss, [y0, *sde.parameters()])])


@pytest.mark.parametrize(("method", "noise"), CASES)
@pytest.mark.parametrize(("sde_type", "eps"), [("ito", 0.003), ("stratonovich", 0.3)])
def test_gradcheck_to_second_order(method, noise, sde_type, eps):
    sde = Driven(noise, sde_type, eps)
    bm, inputs = brownian(2, sde.channels), (start(2).requires_grad_(), sde.a, sde.b)
    del sde.a, sde.b

    def solve(y0, a, b):
        sde.a, sde.b = 1 * a, 1 * b
        return torchsde.sdeint(sde, y0, [0, 0.1, 0.25], bm, method, dt=1 / 8)

    assert torch.autograd.gradcheck(solve, inputs, fast_mode=True, atol=1e-8, rtol=1e-5)
    assert torch.autograd.gradgradcheck(solve, inputs, fast_mode=True, atol=1e-7, rtol=1e-5)


@pytest.mark.study
@pytest.mark.parametrize("route", ["backprop", "adjoint"])
@pytest.mark.parametrize("declared", [True, False])
def test_gradient_from_a_zeroed_layer_is_uniformly_accurate(method, route, declared):
    """dy = (w . features(t)) y dt at w = 0, where the drift looks constant. The gradient is the features' integral."""

    class Zeroed(torch.nn.Module):
        noise_type, sde_type = "diagonal", "ito"

        def __init__(self, period):
            super().__init__()
            self.rate, self.period = TAU / period, period if declared else None
            self.w = torch.nn.Parameter(torch.zeros(3))

        def f(self, t, y):
            return y * (self.w @ torch.stack((torch.cos(self.rate * t), torch.cos(3 * self.rate * t) ** 2, t)))

        def g(self, t, y):
            return 0 * y

    for period in periods_for(DT):
        sde = Zeroed(period)
        ROUTES[route](sde, torch.ones(1, 1), [0, 1], method=method, dt=DT)[-1].sum().backward()
        w = sde.rate
        assert_close(sde.w.grad, [math.sin(w) / w, 0.5 + math.sin(6 * w) / (12 * w), 0.5], 1e-5)


@pytest.mark.study
def test_gradient_converges_uniformly(method):
    def error(h, period, method=method):
        w, a = TAU / period, torch.tensor(0.8, requires_grad=True)
        sde = Plain(lambda t, y: a * y * (torch.cos(w * t + 1) - 1), period=period)
        (got,) = torch.autograd.grad(torchsde.sdeint(sde, torch.ones(1, 1), [0, 1], method=method, dt=h)[-1].sum(), a)
        integral = (math.sin(w + 1) - math.sin(1)) / w - 1
        return abs(got.item() - integral * math.exp(0.8 * integral))

    steps = [1 / 16, 1 / 32, 1 / 64]
    worst = [max(error(h, period) for period in periods_for(h)) for h in steps]
    assert slope(steps, worst) > (1.8 if method == "ua_rk2" else 0.9)
    assert error(1 / 64, 1 / 64, "euler") > 5 * worst[-1]


class Tuned(torch.nn.Module):
    noise_type, sde_type = "diagonal", "ito"

    def __init__(self, w, declared, multiplies=False, rounds=False):
        super().__init__()
        self.w, self.declared = torch.nn.Parameter(torch.tensor(w)), declared
        self.multiplies, self.rounds = multiplies, rounds

    @property
    def period(self):
        return TAU / self.w if self.declared else None

    def f(self, t, y):
        return torch.cos(self.w * (t.float() if self.rounds else t)) * (y if self.multiplies else y**0)

    def g(self, t, y):
        return 0 * y


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.parametrize("w", [3.0, 16 * TAU, 48 * TAU, 1234.5, 1e6])
def test_learnable_frequency(method, route, declared, w):
    sde = Tuned(w, declared, multiplies=method == "ua_rk2")
    ROUTES[route](sde, torch.ones(1, 1), [0, 1], method=method, dt=DT)[-1].sum().backward()
    exact = (math.cos(w) - math.sin(w) / w) * (math.exp(math.sin(w) / w) if sde.multiplies else 1)
    assert_close(w * sde.w.grad, exact, (0.01 if sde.multiplies else 1e-6) + 1e-16 * w**2)  # the rounding of w t


@pytest.mark.parametrize("w", [3.0, 32 * TAU, 345.6])
def test_gradcheck_in_the_frequency(method, w):
    bm = brownian(3, 2)

    def solve(w):
        sde = Plain(lambda t, y: y.sin() * (1 + torch.cos(w * t)), lambda t, y: 0.3 * y, period=TAU / w)
        return torchsde.sdeint(sde, start(), [0, 0.3], bm, method, dt=DT)

    assert torch.autograd.gradcheck(solve, torch.tensor(w, requires_grad=True), atol=1e-8)


def test_learnable_frequency_with_folded_time(method):
    sde, y0 = Tuned(2.0**16, True, rounds=True).float(), torch.zeros(1, 1).float()
    torchsde.sdeint(sde, y0, [0, 1], method=method, dt=DT)[-1].sum().backward()
    assert_close(2**16 * sde.w.grad, math.cos(2**16), 0.02)
    with pytest.raises(ValueError, match="property computed from that parameter"):
        torchsde.sdeint(sde, y0, [0, 1], method=method, dt=DT, options={"period": TAU / 2**16})


@pytest.mark.parametrize(("method", "noise"), CASES)
@pytest.mark.parametrize(("sde_type", "logqp"), [("ito", True), ("stratonovich", False)])
def test_low_memory_routes_equal_backpropagation(method, noise, sde_type, logqp):
    sde = Driven(noise, sde_type, eps=DT / TAU)
    bm = brownian(3, sde.channels + (logqp and noise == "diagonal"))
    expected = gradients("backprop", sde, method, bm, logqp=logqp)
    for route in ("checkpoint", "adjoint"):
        assert_close(gradients(route, sde, method, bm, logqp=logqp), expected, 1e-11 * expected.abs().max())


@pytest.mark.parametrize("route", ["checkpoint", "adjoint"])
@pytest.mark.parametrize("named", [{"dt": 0.9 / 70}, {"adaptive": True, "rtol": 1e-2, "atol": 1e-2}])
def test_replay_with_the_default_noise(method, route, named):
    def run(route):
        torch.manual_seed(5)
        return gradients(route, Driven("additive"), method, None, **named)

    assert_close(run(route), run("backprop"), 1e-10)


@pytest.mark.parametrize("route", ["checkpoint", "adjoint"])
def test_replay_with_a_context_and_a_late_parameter(method, route):
    class Latent(Driven):
        def f(self, t, y):
            late = self.late if t > 0.5 else 0
            return super().f(t, y) * self.context[int(t > 0.25)] + late * self.scripted(y)

    sde, bm = Latent(), brownian(3, 2)
    sde.late, sde.scripted = torch.nn.Parameter(torch.tensor(0.3)), torch.jit.trace(torch.nn.Linear(2, 2), start())

    def run(route, **named):
        sde.context = sde.a.exp()[:, None, None] * start()  # `a` acts both directly and through the context
        return gradients(route, sde, method, bm, **named)

    assert_close(run(route), run("backprop"), 1e-10)


def test_adjoint_params_limit_the_gradient(method):
    sde = Driven()
    torchsde.sdeint_adjoint(sde, start(), [0, 0.2], method=method, dt=DT, adjoint_params=[sde.a]).sum().backward()
    assert sde.a.grad.abs().min() > 0
    assert sde.b.grad is None


def test_gradient_through_resumed_legs(method):
    sde, bm = Driven(), brownian(3, 2)
    whole = torch.autograd.grad(torchsde.sdeint(sde, start(), [0, 1], bm, method, dt=DT)[-1].sum(), sde.a)[0]
    for route in ROUTES.values():
        ys, extra = route(sde, start(), [0, 0.5], bm, method, dt=DT, extra=True)
        ys = route(sde, ys[-1], [0.5, 1], bm, method, dt=DT, extra_solver_state=extra)
        assert_close(torch.autograd.grad(ys[-1].sum(), sde.a)[0], whole, 1e-10)


def test_choosing_the_backward_method():
    sde, bm = Driven("additive", eps=DT / TAU), brownian(3, 3)

    def run(route, method, **named):
        y0 = start().requires_grad_()
        ys = ROUTES[route](sde, y0, [0, 1], bm, method, dt=DT, **named)
        return ys, torch.autograd.grad(ys.sum(), y0)[0]

    values, gradient = run("adjoint", "ua_integral", adjoint_method="ua_rk2")
    with torch.no_grad():
        assert torch.equal(values, ROUTES["backprop"](sde, start(), [0, 1], bm, "ua_integral", dt=DT))
    assert_close(values, run("backprop", "ua_integral")[0], 1e-15)  # with a graph, the sums round otherwise
    assert_close(gradient, run("backprop", "ua_rk2")[1], 1e-11)
    (_, wrong), _ = one_warning("does not resolve", lambda: run("adjoint", "ua_rk2", adjoint_method="euler"))
    assert (wrong - gradient).abs().max() > 0.5
    sde = Driven("additive", eps=5.0)
    assert_close(run("adjoint", "ua_rk2", adjoint_method="euler")[1], run("backprop", "ua_rk2")[1], 0.3)


@pytest.mark.parametrize("route", ["checkpoint", "adjoint"])
def test_replay_refuses_what_it_cannot_do(route):
    sde = Driven()
    loss = ROUTES[route](sde, start(), [0, 1], method="ua_integral", dt=DT).sum()
    with pytest.raises(RuntimeError, match="plain backpropagation"):
        torch.autograd.grad(loss, sde.a, create_graph=True)
    sde.eps *= 1.5
    with pytest.raises(RuntimeError, match="could not replay"):
        loss.backward()


def peak_saved_tensors(route, steps):
    class Saved:
        def __init__(self, tensor):
            self.tensor = tensor.detach()

    alive, peak = weakref.WeakSet(), 0

    def pack(tensor):
        nonlocal peak
        alive.add(saved := Saved(tensor))
        peak = max(peak, len(alive))
        return saved

    gc.collect()
    with torch.autograd.graph.saved_tensors_hooks(pack, lambda saved: saved.tensor):
        gradients(route, Driven(eps=1e-5), "ua_integral", None, ts=(0, 1), dt=1 / steps)
    return peak


@pytest.mark.study
def test_memory_growth():
    growth = {route: peak_saved_tensors(route, 400) / peak_saved_tensors(route, 100) for route in ROUTES}
    assert growth["backprop"] > 3.5
    assert growth["checkpoint"] < 2.1
    assert growth["adjoint"] < 1.1


@pytest.mark.parametrize("route", ["checkpoint", "adjoint"])
@pytest.mark.parametrize("also_in_sight", [False, True])
def test_derived_tensor_in_a_custom_function(method, route, also_in_sight):
    def gradient(route):
        a = torch.zeros((), requires_grad=True)
        b = a.exp()
        sde = Plain(lambda t, y: -Product.apply(b, y) + (a * b * y if also_in_sight else 0))
        named = {"adjoint_params": [a]} if route == "adjoint" else {}
        return torch.autograd.grad(ROUTES[route](sde, start(), [0, 1], method=method, dt=DT, **named).sum(), a)[0]

    assert_close(gradient(route), gradient("backprop"), 1e-12)


@pytest.mark.usefixtures("unmeasured")
def test_torch_checkpoint_inside_the_drift(method):
    net = torch.nn.Linear(2, 2)

    def gradient(call):
        sde = Plain(lambda t, y: call(y) + torch.sin(1e4 * t) * y, period=TAU / 1e4)
        return torch.autograd.grad(torchsde.sdeint(sde, start(), [0, 1], method=method, dt=1 / 4).sum(), net.weight)[0]

    assert_close(gradient(lambda y: checkpoint(net, y, use_reentrant=False)), gradient(net), 1e-6)


@pytest.mark.parametrize(("frequency", "declared"), [(5e3, False), (1e7, True)])
def test_frequency_gradient_lost_in_float32(frequency, declared):
    w = torch.tensor([frequency], dtype=torch.float32, requires_grad=True)  # unlike a 0-d tensor, it rounds t
    sde = Plain(lambda t, y: torch.cos(w * t) + 0 * y, period=TAU / w if declared else None)
    one_warning("trained frequency", lambda: torchsde.sdeint(sde, start().float(), [0, 1], method="ua_rk2", dt=1 / 8))
