"""Everything that `sdeint` accepts, over all four methods."""

import copy
import io
import math
import pickle
import subprocess
import sys
import warnings

import pytest
import torch
import torchsde

from ..support import CASES, TAU, Driven, Plain, assert_close, brownian, one_warning, start

DT = 1 / 16


def solve(sde, method, bm=None, ts=(0.0, 0.3, 1.0), y0=None, **named):
    return torchsde.sdeint(sde, start() if y0 is None else y0, ts, bm, method, **{"dt": DT, **named})


@pytest.mark.parametrize(("method", "noise"), CASES)
@pytest.mark.parametrize("sde_type", ["ito", "stratonovich"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_agrees_with_a_resolved_torchsde_solve(method, noise, sde_type, dtype):
    sde, y0 = Driven(noise, sde_type, eps=1 / (64 * TAU)).to(dtype).requires_grad_(False), start(16).to(dtype)
    bm = brownian(16, sde.channels, dtype=dtype)
    ours = solve(sde, method, bm, [0, 0.25], y0, dt=1 / 64)
    peer = "euler" if sde_type == "ito" else "euler_heun"
    truth, resonant = (solve(sde, peer, bm, [0, 0.25], y0, dt=dt) for dt in (2**-11, 1 / 64))
    assert ours.dtype == dtype
    assert (ours - truth).abs().mean() < 0.2 * (resonant - truth).abs().mean()


@pytest.mark.parametrize(
    "make",
    [
        lambda: brownian(3, 2),
        lambda: brownian(3, 2, levy_area_approximation="foster"),
        lambda: brownian(3, 2, dtype=torch.float32),
        lambda: torchsde.BrownianPath(0.0, torch.zeros(3, 2)),
        lambda: torchsde.BrownianTree(0.0, torch.zeros(3, 2), 1.0, tol=1e-9),
        lambda: torchsde.ReverseBrownian(brownian(3, 2, -1.0, 0.0)),
    ],
)
def test_any_brownian_object_is_honoured(method, make):
    bm, sde = make(), Plain(lambda t, y: 0 * y + torch.cos(100 * t), lambda t, y: 0 * y + 0.5)
    expected = torch.stack([start() + math.sin(100 * t) / 100 + 0.5 * bm(0.0, t) for t in (0.3, 1.0)])
    assert_close(solve(sde, method, bm)[1:], expected, 1e-6)


def test_names(method):
    sde, bm = Driven(), brownian(3, 2)
    renamed = Plain(lambda t, y: -y, lambda t, y: y, drift=sde.f, noise=sde.g, period=sde.period)
    renamed.g_prod = lambda t, y, v: y * v
    assert torch.equal(
        solve(renamed, method, bm, names={"drift": "drift", "diffusion": "noise"}), solve(sde, method, bm)
    )


@pytest.mark.parametrize(("method", "noise"), CASES)
@pytest.mark.parametrize("defined", [("f_and_g",), ("f", "g_prod"), ("f_and_g_prod",)])
def test_other_ways_to_define_the_sde(method, noise, defined):
    sde = Driven(noise)
    bm = brownian(3, sde.channels)

    def g_prod(t, y, v):
        return sde.g(t, y) * v if noise == "diagonal" else torch.bmm(sde.g(t, y), v[..., None])[..., 0]

    functions = {
        "f": sde.f,
        "g_prod": g_prod,
        "f_and_g": lambda t, y: (sde.f(t, y), sde.g(t, y)),
        "f_and_g_prod": lambda t, y, v: (sde.f(t, y), g_prod(t, y, v)),
    }
    other = Plain(None, noise_type=noise, period=sde.period)
    del other.f, other.g
    vars(other).update({name: functions[name] for name in defined})
    assert_close(solve(other, method, bm), solve(sde, method, bm), 1e-12)


@pytest.mark.parametrize(("method", "noise"), CASES)
def test_logqp(method, noise):
    eps, scale = DT / TAU, torch.tensor([0.5, 2.0])
    g = {"diagonal": scale.expand(3, 2), "scalar": scale.expand(3, 2)[..., None]}.get(
        noise, scale.diag().expand(3, 2, 2)
    )
    sde = Plain(lambda t, y: scale * torch.cos(t / eps) - y, lambda t, y: g, noise, h=lambda t, y: -y, period=DT)
    ys, logqp = solve(sde, method, ts=[0, 0.25, 1], logqp=True)
    assert ys.shape == (3, 3, 2)
    assert_close(logqp, torch.tensor([[0.25], [0.75]]) * (1 if noise == "scalar" else 2) / 4, 1e-9)


@pytest.mark.parametrize("kind", [list, tuple, torch.tensor])
@pytest.mark.parametrize("t0", [-3.21, 0.0, 17.4])
def test_times_anywhere(method, kind, t0):
    ts = [t0 + s for s in (0, 0.013, 0.014, 0.5, 0.97)]
    ys = solve(Plain(lambda t, y: 0 * y + torch.cos(700 * t)), method, ts=kind(ts), y0=torch.zeros(1, 1))
    assert_close(ys.flatten(), [(math.sin(700 * t) - math.sin(700 * t0)) / 700 for t in ts], 1e-9)


def test_a_single_time(method):
    assert torch.equal(solve(Driven(), method, brownian(3, 2), ts=[0.5]), start()[None])


@pytest.mark.parametrize("period", [1e-4, DT, 2.0])
@pytest.mark.parametrize("tolerance", [1e-3, 1e-5])
def test_adaptive_error_follows_the_tolerance(method, period, tolerance):
    sde = Plain(lambda t, y: y * (torch.cos(TAU * t / period) - 1), lambda t, y: 0 * y[..., None], "additive")
    exact = start() * math.exp(period / TAU * math.sin(TAU / period) - 1)
    order = 2 if method == "ua_rk2" else 1  # the tolerance bounds the error of one step, of which there are 1 / h
    ys = solve(sde, method, adaptive=True, rtol=0, atol=tolerance, dt=0.5)
    assert_close(ys[-1], exact, tolerance ** (order / (order + 1)))


def test_adaptive_steps_keep_the_ito_mean(method):
    """Steps that followed each path's own noise would bias a method of strong order 1/2."""
    sde, paths = Plain(lambda t, y: 0 * y, lambda t, y: 0.8 * y), 20_000
    end = torchsde.sdeint(sde, torch.ones(paths, 1), [0, 1], method=method, adaptive=True, rtol=1e-2, atol=1e-2)[-1]
    assert_close(end.mean(), 1, 4 * math.sqrt(math.expm1(0.64) / paths))


def test_adaptive_reports_the_minimum_step(method):
    sde = Driven("additive")
    one_warning("minimum allowed step", lambda: solve(sde, method, adaptive=True, rtol=0, atol=1e-12, dt_min=0.05))


@pytest.mark.parametrize(("method", "noise"), CASES)
@pytest.mark.parametrize(("eps", "declared"), [(1, True), (0.03, True), (0.003, True), (0.003, False)])
def test_resuming_equals_the_unbroken_solve(method, noise, eps, declared):
    sde = Driven(noise, eps=eps)
    sde.period = sde.period if declared else None
    bm = brownian(3, sde.channels)
    whole = solve(sde, method, bm, [0, 0.375, 1])
    first, extra = solve(sde, method, bm, [0, 0.375], extra=True)
    assert type(extra) is tuple
    assert all(type(x) is torch.Tensor for x in extra)
    torch.save(extra, stored := io.BytesIO())
    stored.seek(0)
    second = solve(sde, method, bm, [0.375, 1], first[-1], extra_solver_state=torch.load(stored, weights_only=True))
    assert_close(second, whole[1:], 1e-9)


def test_state_of_format_one_resumes():
    sde, y0 = Plain(lambda t, y: 0 * y + torch.cos(100 * t)), torch.ones(1, 1)
    extra = torch.tensor([1.0, 0.0, TAU / 100, 1.0]), y0
    ys = solve(sde, "ua_micromacro", ts=[0.5, 1], y0=y0 + math.sin(50) / 100, extra_solver_state=extra)
    assert_close(ys[-1], 1 + math.sin(100) / 100, 1e-12)
    with pytest.raises(ValueError, match="extra_solver_state"):
        solve(sde, "ua_rk2", ts=[0.5, 1], y0=y0, extra_solver_state=extra)


@pytest.mark.parametrize(("method", "noise"), CASES)
def test_grad_modes_agree(method, noise):
    sde = Driven(noise)
    bm = brownian(3, sde.channels)
    tracked = solve(sde, method, bm)
    assert tracked.requires_grad
    with torch.no_grad():
        assert_close(solve(sde, method, bm), tracked, 1e-13)
    with torch.inference_mode():
        assert_close(solve(sde, method, bm), tracked, 1e-13)
        assert_close(solve(Driven(noise), method, bm), tracked, 1e-13)  # its parameters are inference tensors
    assert not solve(sde.requires_grad_(False), method, bm).requires_grad


@pytest.mark.parametrize(
    "wave",
    [
        lambda t: math.cos(300 * t),
        lambda t: math.cos(300 * float(t)),
        lambda t: torch.cos(300 * t) if t >= 0 else 0,
    ],
)
def test_drifts_that_vmap_refuses(method, wave):
    def sde(wave):
        return Plain(lambda t, y: wave(t) * y.sin() - y, lambda t, y: 0.3 * y.cos(), period=TAU / 300)

    bm = brownian(3, 2)
    assert_close(solve(sde(wave), method, bm), solve(sde(lambda t: torch.cos(300 * t)), method, bm), 1e-12)


def test_public_vmap_serves_if_torch_moves_its_primitives(method, monkeypatch):
    from torchsde_ua._equation import vmap

    bm = brownian(3, 2)
    expected = solve(Driven(), method, bm)
    monkeypatch.setattr(vmap, "_HAS_PRIMITIVES", False)
    assert torch.equal(solve(Driven(), method, bm), expected)


@pytest.mark.parametrize(
    ("method", "calls"), [("ua_integral", 1), ("ua_milstein", 1), ("ua_micromacro", 3), ("ua_rk2", 3)]
)
@pytest.mark.usefixtures("unmeasured")
def test_one_call_a_stage(method, calls):
    counts = []
    for steps in (4, 8, 16):  # the first solve of this code records it once more
        seen = []
        sde = Plain(lambda t, y, seen=seen: seen.append(1) or y * torch.cos(900 * t), period=TAU / 900)
        solve(sde, method, ts=[0, steps * DT])
        counts.append(len(seen))
    assert counts[2] - counts[1] == 8 * calls


@pytest.mark.parametrize(
    ("method", "calls"), [("ua_integral", 1), ("ua_milstein", 1), ("ua_micromacro", 2), ("ua_rk2", 1)]
)
@pytest.mark.parametrize("sde_type", ["ito", "stratonovich"])
@pytest.mark.usefixtures("unmeasured")
def test_a_g_that_ignores_the_state_is_called_as_additive_noise_is(method, calls, sde_type):
    """The second call of `ua_micromacro` gives the columns of g, for its Itô term."""

    def f(t, y):
        return y.sin() * torch.cos(900 * t)

    counts, bm = [], brownian(*start().shape, entropy=0)
    for steps in (4, 8, 16):  # the first solve of this code records it once more
        seen = []
        sde = Plain(f, lambda t, y, seen=seen: seen.append(1) or torch.full_like(y, 0.3), sde_type=sde_type)
        sde.period = TAU / 900
        ys = solve(sde, method, bm, [0, steps * DT])
        counts.append(len(seen))
    assert counts[2] - counts[1] == 8 * calls
    reading = Plain(f, lambda t, y: 0.3 + (y - y), sde_type=sde_type, period=TAU / 900)
    assert_close(ys, solve(reading, method, bm, [0, 1.0]), 1e-12)


@pytest.mark.parametrize("switch", ["between solves", "in time"])
def test_a_g_that_comes_to_read_the_state_gets_its_stratonovich_term(switch):
    sde = Plain(lambda t, y: torch.zeros_like(y), sde_type="stratonovich")
    sde.onset, y0 = 2.0, start()
    if switch == "in time":
        sde.g = lambda t, y: y / 2 if t >= sde.onset else torch.zeros_like(y)
    else:
        sde.g = lambda t, y: y / 2 if sde.onset < 1 else torch.zeros_like(y)
    bm = brownian(*y0.shape, entropy=0)
    assert_close(solve(sde, "ua_rk2", bm)[-1], y0, 1e-12)
    sde.onset = 0.5 if switch == "in time" else 0.0
    ratio = solve(sde, "ua_rk2", bm, dt=1 / 256)[-1] / y0
    assert_close(ratio.log(), bm(sde.onset, 1.0) / 2, 5e-3)  # Itô's reading is off by 1/16 or more


def test_batch_size_and_dtype_built_into_the_drift(method):
    layer, rates = torch.nn.Linear(3, 2).float().requires_grad_(False), torch.rand(40, 1).float()
    layer.weight[:, :2] = 0

    def f(t, y):
        return rates * layer(torch.cat((y, t.expand(40, 1)), 1)) + torch.cos(50 * t)

    ys = solve(Plain(f), method, ts=[0.0, 1.0], y0=torch.zeros(40, 2).float())
    assert_close(ys[-1], rates * (layer.weight[:, 2] / 2 + layer.bias) + math.sin(50) / 50, 1e-5)


class Stashing(Driven):
    def f(self, t, y):
        self.last = torch.cos(t).detach()
        return super().f(t, y)


@pytest.mark.parametrize("kind", [Driven, Stashing])
def test_the_module_is_left_as_it_was(method, kind):
    sde = kind()
    sde.period, before = None, copy.deepcopy(sde.state_dict())
    names = set(vars(sde)) | {"last"}
    solve(sde, method).sum().backward()
    assert set(vars(sde)) <= names
    for twin in (sde, copy.deepcopy(sde), pickle.loads(pickle.dumps(sde))):
        torch.testing.assert_close(twin.state_dict(), before, rtol=0, atol=0)


def test_progress_bar(method, capsys):
    solve(Driven(), method, options={"progress": True})
    assert "16/16" in capsys.readouterr().err
    solve(Driven(), method)
    assert capsys.readouterr().err == ""


def test_solvers_are_torchsde_solvers(method):
    from torchsde._core import base_sde, base_solver, methods

    kind, sde, bm = methods.select(method, "ito"), Driven(), brownian(3, 2)
    solver = kind(sde=base_sde.ForwardSDE(sde), bm=bm, dt=DT, adaptive=False, rtol=0, atol=0, dt_min=0, options={})
    assert isinstance(solver, base_solver.BaseSDESolver)
    assert_close(solver.step(0.0, DT, start(), ())[0], solve(sde, method, bm, [0, DT])[-1], 1e-14)


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)


@pytest.mark.study
def test_torchsde_is_untouched_and_reloading_is_harmless():
    result = python("""
import importlib, torch, torchsde
class SDE(torch.nn.Module):
    noise_type, sde_type = "diagonal", "ito"
    def __init__(self):
        super().__init__()
        self.a = torch.nn.Parameter(torch.tensor(0.5))
    def f(self, t, y): return self.a * y * torch.cos(t)
    def g(self, t, y): return y.sin()
def run(methods):
    results = []
    for sde_type, method in methods:
        for solve in (torchsde.sdeint, torchsde.sdeint_adjoint):
            sde = SDE()
            sde.sde_type = sde_type
            bm = torchsde.BrownianInterval(size=(2, 1), entropy=0)
            ys = solve(sde, torch.ones(2, 1), [0, 1], bm, method, dt=0.25)
            results += [ys, *torch.autograd.grad(ys.sum(), sde.a)]
    return results
theirs = [("ito", "euler"), ("ito", "milstein"), ("stratonovich", "heun"), ("stratonovich", None)]
before = run(theirs)
import torchsde_ua
ours = run([("ito", "ua_rk2")])
for module in (torchsde_ua._plugin.registration, torchsde_ua, torchsde_ua):
    importlib.reload(module)
assert all(map(torch.equal, before + ours, run(theirs + [("ito", "ua_rk2")])))
""")
    assert result.returncode == 0, result.stderr


@pytest.mark.study
def test_unsupported_torchsde_version():
    result = python("import torchsde; torchsde.__version__ = '0.3.0'; import torchsde_ua")
    assert "ImportError" in result.stderr
    assert "torchsde 0.3.0 is installed" in result.stderr


@pytest.mark.parametrize(
    ("named", "message"),
    [
        *[({"dt": bad}, "`dt` must be") for bad in (0, -0.1, math.inf, math.nan)],
        *[
            ({"options": {"period": bad}}, "`period` must be")
            for bad in (0, -1, math.inf, math.nan, "1", torch.ones(4))
        ],
        *[({"options": {"harmonics": bad}}, "`harmonics` must be") for bad in (0, 2.5, True, 10**6)],
        ({"options": {"peroid": 1}}, "Did you mean 'period'"),
        ({"options": {"hessian": "full"}}, "'exact' or 'increment'"),
        ({"options": {"compile": "no"}}, "True or False"),
        ({"dt": 1e-12}, "past the limit"),
        ({"y0": torch.ones(3, 2, dtype=torch.int64)}, "floating-point"),
    ],
)
def test_bad_input(method, named, message):
    with pytest.raises(ValueError, match=message):
        solve(Driven(), method, **named)


def test_options_win_over_attributes(method):
    sde, bm = Driven(), brownian(3, 2)
    expected, period = solve(sde, method, bm), sde.period
    sde.period = -1
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert torch.equal(solve(sde, method, bm, options={"period": torch.tensor(period)}), expected)


def test_milstein_refuses_general_noise():
    with pytest.raises(ValueError, match="ua_rk2"):
        solve(Driven("general"), "ua_milstein")
