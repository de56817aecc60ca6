import functools
import math

import pytest
import torch
import torchsde
from torch._dynamo.utils import counters

from torchsde_ua._engine import flat
from torchsde_ua._engine.native import stepping
from torchsde_ua._engine.native.graph import Unsupported

from ..support import Driven, Plain, assert_close, brownian, one_warning, start


@pytest.fixture(autouse=True)
def _without_the_loop(monkeypatch):
    def refuse(y, closure):
        raise Unsupported("the test wants `torch.compile`")

    monkeypatch.setattr(stepping, "check_support", refuse)


def run(sde, method, compiled, solve=torchsde.sdeint, **options):
    torch.manual_seed(1)
    ys = solve(sde, start(), [0, 0.1, 0.3], method=method, dt=1 / 16, options={"compile": compiled, **options})
    return torch.cat([x.flatten() for x in (ys, *torch.autograd.grad(ys.square().sum(), list(sde.parameters())))])


@pytest.mark.study
@pytest.mark.parametrize("method", ["ua_rk2"])  # a C++ compiler takes half a minute for each
def test_equals_eager_and_never_recompiles(method, monkeypatch):
    if method in ("ua_integral", "ua_milstein"):  # the other two cover their operations, and code generation is slow
        monkeypatch.setattr(torch, "compile", functools.partial(torch.compile, backend="aot_eager"))
    sde = Driven()
    assert_close(run(sde, method, True), run(sde, method, False), 1e-12)
    graphs = counters["stats"]["unique_graphs"]
    assert graphs > 0
    with torch.no_grad():
        sde.a += 0.1
    expected = run(sde, method, False)
    assert_close(run(sde, method, True), expected, 1e-12)
    assert_close(run(Driven(), method, True), run(Driven(), method, False), 1e-12)
    assert counters["stats"]["unique_graphs"] == graphs
    assert_close(run(sde, method, True, checkpoint=True), expected, 1e-12)
    assert_close(run(sde, method, True, torchsde.sdeint_adjoint), expected, 1e-12)


@pytest.fixture
def traced_only(monkeypatch):
    """Skips code generation, which is slow; tracing and caching are what these tests are about."""
    monkeypatch.setattr(torch, "compile", lambda graph, **named: graph)
    monkeypatch.setattr(flat, "_kept", type(flat._kept)())


@pytest.mark.usefixtures("traced_only")
def test_a_changed_constant_is_noticed(method):
    rate = 1.0
    sde = Plain(lambda t, y: torch.where(t > 0.5, rate, 0.0) + 0 * y)
    for rate in (1.0, 2.0):
        ys = torchsde.sdeint(sde, start(), [0, 1], method=method, dt=0.25, options={"compile": True})
        assert_close(ys[-1], start() + rate / 2, 1e-12)


@pytest.mark.study
@pytest.mark.usefixtures("traced_only")
@pytest.mark.parametrize("method", ["ua_integral", "ua_rk2"])
def test_rotating_frame_and_second_derivatives(method):
    def derivatives(compiled, w):
        w = torch.tensor(w, requires_grad=True)
        linear = w * torch.tensor([[0.0, 1.0], [-1.0, 0.0]])
        sde = Plain(lambda t, y: y @ linear.T - y**3, lambda t, y: 0.2 * y, fast_linear=linear)
        ys = torchsde.sdeint(sde, start(), [0, 0.25], brownian(3, 2), method, dt=1 / 8, options={"compile": compiled})
        (first,) = torch.autograd.grad(ys.sum(), w, create_graph=True)
        return torch.stack((ys.sum(), first, *torch.autograd.grad(first, w)))

    for w in (500.0, 510.0):
        assert_close(derivatives(True, w), derivatives(False, w), 1e-10)
    assert len(flat._kept) == 3  # one set of tapes, one forward and one backward, for both matrices


@pytest.mark.usefixtures("traced_only")
def test_inference_mode(method):
    with torch.inference_mode():
        bm = brownian(3, 2)
        eager, compiled = (
            torchsde.sdeint(Driven(), start(), [0, 0.25], bm, method, dt=1 / 16, options={"compile": c})
            for c in (False, True)
        )
    assert_close(compiled, eager, 1e-12)


@pytest.mark.usefixtures("traced_only")
@pytest.mark.parametrize("cause", ["python", "compiler"])
def test_falls_back_with_a_warning(method, cause, monkeypatch):
    def no_compiler(*args, **named):
        raise RuntimeError("no C++ compiler")

    if cause == "compiler":
        monkeypatch.setattr(torch, "compile", no_compiler)
    cos = math.cos if cause == "python" else torch.cos
    sde = Plain(lambda t, y: 0 * y + cos(100 * t), lambda t, y: 0 * y[..., None], "additive")
    named = {"dt": 0.25, "options": {"compile": True}}
    ys, _ = one_warning("eagerly", lambda: torchsde.sdeint(sde, start(), [0, 1], method=method, **named))
    assert_close(ys[-1], start() + math.sin(100) / 100, 1e-9)


@pytest.mark.usefixtures("traced_only")
@pytest.mark.parametrize("kind", ["wide", "coupled", "unknown operation"])
def test_takes_what_the_loop_cannot(kind, monkeypatch):
    weights, graphs = [torch.randn(shape) / 8 for shape in ((2, 64), (64, 64), (64, 2))], []
    drifts = {
        "wide": lambda t, y: ((y @ weights[0]).tanh() @ weights[1]).tanh() @ weights[2] * torch.cos(300 * t),
        "coupled": lambda t, y: y.mean(0) - y * torch.cos(300 * t),
        "unknown operation": lambda t, y: y.sort(1).values * torch.cos(300 * t),
    }
    monkeypatch.setattr(stepping, "check_support", lambda y, closure: None)
    monkeypatch.setattr(torch, "compile", lambda graph, **named: graphs.append(graph) or graph)
    eager, compiled = (
        torchsde.sdeint(Plain(drifts[kind]), start(), [0, 0.25], method="ua_rk2", dt=1 / 8, options={"compile": c})
        for c in (False, True)
    )
    assert_close(compiled, eager, 1e-12)
    assert len(graphs) == 1
