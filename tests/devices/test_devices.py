"""Everything runs on a simulated second device, and gives there what it gives on the CPU.

In float64 the device has CUDA's rules. In float32 it also refuses float64, as MPS does, which is the harder test.
"""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import pytest
import torch

from . import cases, simulator
from .cases import solve, solve_unmeasured

pytestmark = pytest.mark.skipif(not simulator.is_possible(), reason="this torch cannot define a device in Python")
CUDA, MPS = torch.float64, torch.float32

CASES = {
    "integral": partial(solve, method="ua_integral", route="adjoint"),
    "micromacro": partial(solve, method="ua_micromacro", noise_type="general", route="backprop"),
    "milstein": partial(solve, method="ua_milstein", noise_type="scalar", route="checkpoint"),
    "rk2": partial(solve, method="ua_rk2", noise_type="general", route="adjoint"),
    "stroboscopic": partial(solve_unmeasured, method="ua_stroboscopic", kind=cases.Gentle, route="backprop"),
    "collocation": partial(solve_unmeasured, method="ua_collocation", kind=cases.Gentle, route="checkpoint"),
    "linear": partial(solve, method="ua_collocation", kind=cases.Linear, noise_type="additive", route="backprop"),
    "fast decay": partial(solve_unmeasured, method="ua_collocation", kind=cases.Decaying, route="backprop"),
    "auto": partial(solve, method="ua_auto", kind=cases.Gentle, route="backprop", options={"tolerance": 0.01}),
    "rotation": partial(solve, method="ua_rk2", kind=cases.Rotating, route="backprop"),
    "trained frequency": partial(solve, method="ua_rk2", kind=cases.Neural, route="backprop"),
    "ts on the CPU": partial(solve, method="ua_rk2", route="adjoint", ts_on="cpu"),
    "t in float64": partial(solve, method="ua_rk2", kind=cases.Fast),
    "expectation": cases.expectation,
    "explain": cases.explain,
    "first_passage": cases.first_passage,
    "convergence_study": cases.convergence_study,
    "find_period": cases.find_period,
}
MORE_CASES = {
    "measured stroboscopic": partial(solve, method="ua_stroboscopic", route="adjoint"),
    "measured collocation": partial(solve, method="ua_collocation", noise_type="general", route="adjoint"),
    "measured fast decay": partial(solve, method="ua_collocation", kind=cases.Decaying, noise_type="additive"),
    "linear with kicks": partial(solve, method="ua_collocation", kind=cases.Linear, route="adjoint"),
    "adaptive": partial(solve, method="ua_rk2", adaptive=True, rtol=0.01, atol=0.01),
    "pulse": partial(solve, method="ua_rk2", kind=cases.Pulsed, route="backprop"),
    "table": partial(solve, method="ua_rk2", kind=cases.Tabulated, route="backprop", ts_on="cpu"),
    "branch": partial(solve, method="ua_rk2", kind=cases.Branching, route="backprop"),
    "complex": partial(solve, method="ua_auto", kind=cases.Complex, route="adjoint"),
    "expectation by ua_auto": partial(cases.expectation, method=None),
}
QUICK = [(name, MPS) for name in CASES] + [(name, CUDA) for name in ("linear", "rotation")]
SLOW = [(name, dtype) for name in CASES | MORE_CASES for dtype in (CUDA, MPS) if (name, dtype) not in QUICK]


@pytest.fixture(scope="module")
def child():
    """Calls a function in a process that has the device."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), simulator.install) as pool:
        yield lambda function, *args: pool.submit(function, *args).result()


@pytest.mark.parametrize(("name", "dtype"), QUICK + [pytest.param(*x, marks=pytest.mark.study) for x in SLOW], ids=str)
def test_equals_the_cpu(child, name, dtype):
    (expected, warned_on_cpu), (actual, warned) = child(cases.on_both, (CASES | MORE_CASES)[name], dtype)
    assert warned == warned_on_cpu
    for found, wanted in zip(actual, expected, strict=True):
        tolerance = 100 * torch.finfo(dtype).eps * float(wanted.abs().max())
        torch.testing.assert_close(found, wanted, rtol=0, atol=tolerance)


@pytest.mark.parametrize(("rule", "message"), [("mix", "same device"), ("numpy", "to numpy"), ("float64", "float64")])
def test_the_device_keeps_its_rules(child, rule, message):
    with pytest.raises((RuntimeError, TypeError), match=message):
        child(cases.break_rule, rule)


@pytest.mark.parametrize(("kind", "route"), [(cases.Linear, "exact flow"), (cases.Decaying, "decaying")])
def test_the_cases_take_the_routes_of_collocation(child, kind, route):
    assert route in child(cases.route_of_collocation, kind)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_ts_on_the_cpu_keeps_vmap(child, dtype):
    """A loop over the samples would take thousands of calls."""
    assert child(cases.calls_of_f, "cpu", dtype, cases.Driven) < 200


@pytest.mark.parametrize(
    ("method", "kind", "noise_type", "dtype"),
    [
        ("ua_rk2", cases.Driven, "general", MPS),
        ("ua_collocation", cases.Linear, "additive", MPS),
        ("ua_rk2", cases.Rotating, "diagonal", CUDA),
    ],
)
def test_a_step_never_waits_for_the_device(child, method, kind, noise_type, dtype):
    few, many = (child(cases.transfers_in_solve, method, kind, noise_type, dtype, steps) for steps in (4, 12))
    assert few > 0 and many - few < 12 - 4  # the checks make a few transfers for a whole stretch of steps


def test_the_default_noise_is_brownian_and_follows_the_seed(child):
    first, second = child(cases.default_noise)
    assert torch.equal(first, second)
    times = torch.tensor(cases.TS[1:]).to(first)
    torch.testing.assert_close(first.cov(), torch.minimum(times, times[:, None]), rtol=0.1, atol=0)


def test_expectation_on_the_cpu_leaves_the_generator_of_the_device_alone(child):
    assert child(cases.seedings_by_expectation_on_the_cpu) == 0
