"""Ways of writing torch that a shortcut could get wrong. Each is held against a closed form, or against Euler."""

import copy
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
import torchsde
from torch.autograd import forward_ad
from torch.utils.checkpoint import checkpoint

from torchsde_ua import AccuracyWarning

from ..support import TAU, Driven, Plain, assert_close, brownian, ode, one_warning, start

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")
ROUTES = ["default", "plain", "checkpoint", "adjoint"]
# For y' = -k y + sin t and y(0) = 1: the derivative of y(1) at k = 1.
SLOPE = -1.5 / math.e - 0.5 / math.e + 0.5 * math.cos(1)


def solve(sde, route="default", method="ua_rk2", y0=None, ts=(0, 1), dt=1 / 16, params=None, **named):
    y0 = torch.ones(1, 1) if y0 is None else y0
    if route == "adjoint":
        return torchsde.sdeint_adjoint(sde, y0, list(ts), method=method, dt=dt, adjoint_params=params, **named)[-1]
    options = {} if route == "default" else {route: True}
    return torchsde.sdeint(sde, y0, list(ts), method=method, dt=dt, options=options, **named)[-1]


def scripted_decay():
    return torch.jit.CompilationUnit("def decay(y, k):\n    return -k * y\n").decay


class Decay(torch.autograd.Function):
    @staticmethod
    def forward(ctx, y, k):
        ctx.save_for_backward(y, k)
        return -k * y

    @staticmethod
    def backward(ctx, gradient):
        y, k = ctx.saved_tensors
        return -k * gradient, -(y * gradient).sum()


DECAYS = {"torch": lambda: lambda y, k: -k * y, "script": scripted_decay, "function": lambda: Decay.apply}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("decay", DECAYS)
@pytest.mark.parametrize("derived", [False, True])
def test_a_hook_sees_the_whole_gradient_once(route, decay, derived):
    raw, decay, calls = torch.ones((), requires_grad=True), DECAYS[decay](), []
    k = raw * 1 if derived else raw
    k.register_hook(lambda gradient: calls.append(gradient) or 0.1 * gradient)
    k.retain_grad()
    solve(Plain(lambda t, y: decay(y, k) + t.sin()), route, params=[k]).backward()
    assert len(calls) == 1
    assert_close(torch.stack((raw.grad, k.grad)), 0.1 * SLOPE, 1e-5)


class Relaxing(torch.nn.Module):
    noise_type, sde_type = "diagonal", "ito"

    def __init__(self):
        super().__init__()
        self.raw = torch.nn.Parameter(torch.zeros(()))

    @torch.jit.export
    def f(self, t, y):
        return -self.raw.exp() * y + t.sin()

    @torch.jit.export
    def g(self, t, y):
        return 0 * y


@pytest.mark.parametrize("route", ROUTES)
def test_wholly_scripted_sde(route):
    sde = torch.jit.script(Relaxing())
    sde.noise_type, sde.sde_type = "diagonal", "ito"
    solve(sde, route).backward()
    assert_close(sde.raw.grad, SLOPE, 1e-4)


@pytest.mark.parametrize("route", ["checkpoint", "adjoint"])
def test_script_in_a_late_branch(route):
    def gradient(route):
        k, decay = torch.ones((), requires_grad=True), scripted_decay()
        sde = Plain(lambda t, y: decay(y, k) if 0.5 < t < 0.625 else -y)
        return torch.autograd.grad(solve(sde, route, params=[k]), k)[0]

    assert_close(gradient(route), gradient("default"), 1e-12)


@pytest.mark.parametrize("route", ["checkpoint", "adjoint"])
@pytest.mark.parametrize("decay", DECAYS)
@pytest.mark.parametrize("sin", [torch.sin, math.sin])
def test_forward_called_twice(route, decay, sin):
    raw, decay = torch.zeros((), requires_grad=True), DECAYS[decay]()
    sde = Plain(lambda t, y: decay(y, sde.k) + sin(t))

    def forward():
        sde.k = raw.exp()
        return solve(sde, route, params=[raw])

    (forward() + forward()).backward()
    assert_close(raw.grad, 2 * SLOPE, 1e-4)


@pytest.mark.parametrize("route", ["checkpoint", "adjoint"])
def test_each_solve_keeps_its_own_context(route):
    def gradient(route):
        raw, sde, total = torch.zeros((), requires_grad=True), Plain(lambda t, y: sde.u - sde.k * y), 0
        for x in (1.0, 2.0):
            sde.k, sde.u = x * raw.exp(), torch.tensor(x)
            total = total + solve(sde, route, params=[raw])
        return torch.autograd.grad(total, raw)[0]

    assert_close(gradient(route), gradient("default"), 1e-12)


@pytest.mark.parametrize("change", ["constant", "late tensor", "saved tensor", "recomputed tensor"])
def test_a_change_that_leaves_the_states_as_they_were_is_refused(change):
    drifts = {
        "constant": lambda t, y: sde.c * w * y,
        "late tensor": lambda t, y: (sde.k if t > 0.5 else 1) * y,
        "saved tensor": lambda t, y: Decay.apply(y, sde.k),
        "recomputed tensor": lambda t, y: checkpoint(torch.mul, y, sde.k, use_reentrant=False),
    }
    w = torch.zeros((), requires_grad=True)
    sde = Plain(drifts[change], c=1.0, k=w.exp())
    loss = solve(sde, "checkpoint")
    sde.c, sde.k = 2.0, w.exp() + change.startswith(("saved", "recomputed"))
    with pytest.raises(RuntimeError, match="could not replay"):
        loss.backward()


def test_adjoint_reaches_through_a_derived_tensor_that_is_not_listed():
    raw, b = torch.zeros((), requires_grad=True), torch.ones((), requires_grad=True)
    k = raw.exp()
    solve(Plain(lambda t, y: -k * y + b * t.sin()), "adjoint", params=(b,)).backward()
    assert_close(raw.grad, SLOPE, 1e-4)


def test_threads_draw_different_noise():
    sde = Plain(lambda t, y: -y + torch.sin(100 * t), lambda t, y: torch.ones_like(y))
    with ThreadPoolExecutor(4) as pool:
        assert len(set(pool.map(lambda _: solve(sde, dt=1 / 4).item(), range(32)))) == 32


@pytest.mark.parametrize("shape", [lambda x: x**3, torch.sinh])
@pytest.mark.parametrize("period", [None, 1 / 1024])
@pytest.mark.parametrize(("origin", "unit"), [(300, 1), (0, 1e-6), (-3e7, 1e5)])
def test_far_from_the_origin(shape, period, origin, unit):
    sde = Plain(lambda t, y: unit * (-shape((y - origin) / unit) + torch.cos(TAU * 1024 * t)), period=period)
    assert_close((solve(sde, y0=torch.full((1, 1), float(origin))) - origin) / unit, 0, 1e-5)


def test_an_sde_that_checks_its_domain(method):
    def checked(y):
        if not ((y > 250) & (y < 350)).all():
            raise ValueError("out of range")
        return y - 300

    sde = Plain(lambda t, y: -checked(y) + torch.sin(1e3 * t), lambda t, y: 1 + 0.1 * checked(y).tanh())
    assert_close(solve(sde, method=method, y0=torch.full((4, 2), 300.0)), 300, 4)


def test_paths_that_couple_later():
    sde = Plain(lambda t, y: 1 + (y > 1).double().mean(0) + t.sin() + 0 * y)
    y = solve(sde, y0=torch.linspace(-1, 0.5, 2000)[:, None].repeat(1, 200), dt=1 / 8)
    assert_close(y[-1] - y[0], 1.5, 1e-12)


@pytest.mark.parametrize("method", ["ua_micromacro", "ua_milstein"])
@pytest.mark.parametrize("route", ["default", "checkpoint"])
def test_reused_buffers(method, route):
    def f(t, y):
        return k * y * (1 - y) + 3 * y * torch.sin(50 * t)

    k, out, kick, bm = torch.ones((), requires_grad=True), torch.zeros(1, 1), torch.zeros(1, 1), brownian(1, 1)
    reusing = Plain(lambda t, y: out.copy_(f(t, y)), g_prod=lambda t, y, v: kick.copy_(0.2 * y * v))
    fresh = Plain(f, lambda t, y: 0.2 * y)
    ours, expected = (
        solve(sde, route, method, torch.full((1, 1), 2.0), ts=(0, 0.25), dt=1 / 64, bm=bm) for sde in (reusing, fresh)
    )
    assert_close(ours, expected, 1e-3)
    assert_close(*(torch.autograd.grad(y, k)[0] for y in (ours, expected)), 2e-3)


def test_a_reused_buffer_gets_no_graph():
    kick = torch.zeros(1, 1)
    assert not solve(Plain(lambda t, y: -y, lambda t, y: kick.copy_(0.2 * y)), method="ua_milstein").requires_grad


def test_a_drift_that_changes_its_argument():
    y, _ = one_warning("in place", lambda: solve(Plain(lambda t, y: -y.clamp_(max=2).mul_(2) / 2), y0=torch.ones(1, 1)))
    assert_close(y, 2 / math.e, 1e-3)  # torchsde's own look at f has doubled y0


class Keeping(Driven):
    def __init__(self):
        super().__init__()
        self.peak, self.log, self.layer = torch.zeros(()), {}, torch.nn.Identity()
        self.layer.register_forward_hook(self.collect)

    def collect(self, module, args, output):
        self.log["deep"] = [(output.detach(),)]

    def f(self, t, y):
        self.peak = torch.maximum(self.peak, y.detach().max())
        return self.layer(super().f(t, y))


def test_a_drift_that_keeps_tensors(method):
    sde, bm = Keeping(), brownian(3, 2)
    y = solve(sde, method=method, y0=start(), bm=bm)
    assert_close(y, solve(Driven(), method=method, y0=start(), bm=bm), 1e-3 if method == "ua_micromacro" else 1e-12)
    assert copy.deepcopy(sde).log["deep"][0][0].shape == (3, 2)


def test_hooks_inside_the_drift():
    def f(t, y):
        scaled = k * y
        if scaled.requires_grad:
            scaled.register_hook(torch.zeros_like)
        return -scaled + t.sin()

    k = torch.ones((), requires_grad=True)
    assert torch.autograd.grad(solve(Plain(f)), k)[0] == 0


def by_dual_numbers(function, x):
    with forward_ad.dual_level(), torch.no_grad():
        return forward_ad.unpack_dual(function(forward_ad.make_dual(x, torch.ones_like(x)))).tangent


def through_checkpoint(function, x):
    x = x.clone().requires_grad_()
    return torch.autograd.grad(checkpoint(lambda: function(x), use_reentrant=False), x)[0]


DERIVATIVES = {
    "grad": lambda function, x: torch.func.grad(function)(x),
    "jacrev": lambda function, x: torch.func.jacrev(function)(x),
    "jvp": lambda function, x: torch.func.jvp(function, (x,), (torch.ones_like(x),))[1],
    "dual": by_dual_numbers,
    "checkpoint": through_checkpoint,
}


@pytest.mark.parametrize("derivative", DERIVATIVES)
def test_other_ways_to_differentiate(method, derivative):
    def end(a):
        sde = Plain(lambda t, y: -y + a * y * y * torch.sin(20 * t), lambda t, y: 0.3 * a * y)
        torch.manual_seed(1)
        return solve(sde, "checkpoint" if derivative == "dual" else "default", method, a * torch.ones(1, 1)).sum()

    a = torch.tensor(0.8, requires_grad=True)
    assert_close(DERIVATIVES[derivative](end, a.detach()), torch.autograd.grad(end(a), a)[0], 1e-4)


@pytest.mark.parametrize("derivative", DERIVATIVES)
@pytest.mark.parametrize("declared", [True, False])
def test_other_ways_to_differentiate_in_what_the_values_hide(derivative, declared):
    def by_frequency(w):
        return solve(Plain(lambda t, y: torch.cos(w * t) + 0 * y, period=TAU / w if declared else None)).sum()

    def by_zeroed_weight(a):
        return solve(Plain(lambda t, y: a * torch.cos(w * t) ** 2 + 0 * y, period=TAU / w if declared else None)).sum()

    w = 1234.5
    assert_close(w * DERIVATIVES[derivative](by_frequency, torch.tensor(w)), math.cos(w) - math.sin(w) / w, 1e-5)
    assert_close(DERIVATIVES[derivative](by_zeroed_weight, torch.zeros(())), 0.5 + math.sin(2 * w) / (4 * w), 1e-5)


@pytest.mark.parametrize("route", ROUTES)
def test_functional_call(route):
    class Model(Relaxing):
        def forward(self):
            return solve(self, route).sum()

    model, raw = Model(), torch.zeros((), requires_grad=True)
    model.raw.data.fill_(3)
    torch.func.functional_call(model, {"raw": raw}, ()).backward()
    found = torch.func.grad(lambda raw: torch.func.functional_call(model, {"raw": raw}, ()))(raw.detach())
    assert_close(torch.stack((raw.grad, found)), SLOPE, 1e-4)


@pytest.mark.parametrize("route", ["default", "adjoint"])
def test_autocast_is_for_the_users_functions(route):
    def f(t, y):
        slow = -0.5 * y
        return slow + 1e3 * torch.stack((y[:, 1], -y[:, 0]), 1)

    y0, layer = torch.tensor([[1.0, 0.0]]).float(), torch.nn.Linear(2, 2).float()
    sde = Plain(f, fast_linear=torch.tensor([[0, 1e3], [-1e3, 0]]), f_slow=lambda t, y: -0.5 * y)
    seen = []
    trained = Plain(lambda t, y: seen.append(layer(y).dtype) or layer(y).tanh() * (1 + torch.sin(1e3 * t)))
    with torch.autocast("cpu", torch.bfloat16):
        y, loss = solve(sde, route, y0=y0, params=[]), solve(trained, route, y0=y0, params=[layer.bias]).sum()
    assert_close(y[0], [math.exp(-0.5) * math.cos(1e3), -math.exp(-0.5) * math.sin(1e3)], 1e-3)
    (gradient,) = torch.autograd.grad(loss, layer.bias)
    assert torch.bfloat16 in seen
    assert_close(gradient, torch.autograd.grad(solve(trained, y0=y0).sum(), layer.bias)[0], 0.02)


def test_plain_takes_one_call_for_each_sample(method):
    def f(t, y):
        calls.add((torch._C._functorch.is_batchedtensor(t), torch._C._functorch.is_batchedtensor(y), len(y)))
        return -y + y * torch.sin(50 * t)

    calls, exact = set(), ode(lambda t, y: -y + y * math.sin(50 * t), [1.0], [0, 0.53])[-1]
    assert_close(solve(Plain(f), "plain", method, torch.ones(40, 1), (0, 0.51, 0.52, 0.53)), exact, 0.02)
    assert calls == {(False, False, 40)}


@pytest.mark.parametrize("habit", ["keeps", "buffer", "domain"])
@pytest.mark.usefixtures("unmeasured")
def test_probing_such_a_drift_takes_few_calls(habit):
    def f(t, y):
        calls.append(y.detach() if habit == "keeps" else None)
        assert habit != "domain" or (y < 9).all()
        value = -y + y * torch.sin(1e4 * t)
        return out.copy_(value) if habit == "buffer" else value

    calls, out = [], torch.zeros(1, 1)
    assert_close(solve(Plain(f)), math.exp(-1 + (1 - math.cos(1e4)) / 1e4), 1e-4)
    assert len(calls) < 500


@pytest.mark.parametrize("route", ROUTES)
def test_a_cache_that_the_drift_fills(route):
    def f(t, y):
        if (index := int(t * 8)) not in cache:
            cache[index] = k * 1
        return -cache[index] * y + t.sin()

    k, cache = torch.ones((), requires_grad=True), {}
    assert_close(torch.autograd.grad(solve(Plain(f), route, params=[k]), k)[0], SLOPE, 1e-4)


def test_a_compiled_function_inside_the_drift_stays_compiled():
    graphs, k = [], torch.ones((), requires_grad=True)
    decay = torch.compile(lambda y: -k * y, backend=lambda graph, _: graphs.append(graph) or graph)
    y = solve(Plain(lambda t, y: decay(y) + t.sin()), "adjoint", params=[k])
    assert_close(torch.autograd.grad(y, k)[0], SLOPE, 1e-4)
    graphs.clear()
    decay(torch.ones(2, 2, 2).float())
    assert graphs


def test_compile_follows_a_numpy_array():
    sde = Plain(lambda t, y: y @ torch.from_numpy(sde.matrix))
    for rate in (-1.0, -2.0):
        sde.matrix = np.array([[rate]])
        assert_close(solve(sde, "compile"), math.exp(rate), 1e-3)
    sde.matrix[:] = -0.5
    assert_close(solve(sde, "compile"), math.exp(-0.5), 1e-3)


@pytest.mark.parametrize("route", ["checkpoint", "adjoint"])
def test_a_replay_inside_torchs_checkpoint(route):
    def end(k):
        return solve(Plain(lambda t, y: -k * y + t.sin()), route, params=[k]).square().sum().sqrt()

    assert_close(through_checkpoint(end, torch.ones(())), SLOPE, 1e-4)


def latch(sde, t, y):
    sde.kept = 2.0 if t > 0.5 else sde.kept
    return sde.kept - y


def hysteresis(sde, t, y):
    sde.kept = ((sde.kept > 0) | (y < 0.2)) & ~(y > 0.8)
    return 1.5 * sde.kept - y


def absorbed_in_place(sde, t, y):
    return sde.kept.mul_(y < 0.99) * (1 - y)


@pytest.mark.parametrize("drift", [latch, hysteresis, absorbed_in_place])
@pytest.mark.parametrize("route", ["default", "plain"])
def test_memory_is_never_silent(drift, route):
    sde = Plain(lambda t, y: drift(sde, t, y), kept=torch.ones(1, 1))
    with pytest.raises((ValueError, AccuracyWarning), match="what it remembers"):
        solve(sde, route, y0=torch.full((1, 1), 0.3))


@pytest.mark.parametrize("y0", [0.0, 0.5, 1.0])
@pytest.mark.parametrize("end", [3, 3.5, 4, 4.5])
def test_a_thermostat_in_a_python_variable_is_never_silent(y0, end):
    def thermostat(t, y):
        sde.on = bool(y.mean() < 0.4 or (sde.on and y.mean() < 0.6))
        return float(sde.on) - y + torch.sin(2000 * t)

    sde = Plain(thermostat, on=True)
    with pytest.raises((ValueError, AccuracyWarning), match="what it remembers"):
        solve(sde, y0=torch.full((1, 1), y0), ts=(0, end))


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("layer", ["spectral", "batch", "recurrent"])
def test_layers_with_state_or_without_vmap_are_silent(layer):
    layer = {
        "spectral": lambda: torch.nn.utils.parametrizations.spectral_norm(torch.nn.Linear(2, 2)),
        "batch": lambda: torch.nn.BatchNorm1d(2),
        "recurrent": lambda: torch.nn.GRUCell(2, 2),
    }[layer]()
    sde, y0 = Plain(lambda t, y: layer(y) * (1 + t), sde_type="stratonovich", layer=layer), start()
    assert_close(solve(sde, y0=y0, ts=(0, 0.25)), solve(sde, method="heun", y0=y0, ts=(0, 0.25), dt=1 / 64), 5e-3)


def test_a_reused_buffer_in_forward_mode():
    out = torch.zeros(1, 1)
    found = by_dual_numbers(lambda k: solve(Plain(lambda t, y: out.copy_(-k * y + t.sin()))), torch.ones(()))
    assert_close(found, SLOPE, 1e-4)
