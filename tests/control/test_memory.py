"""A second solve takes over the first one's plan, unless something has changed that matters."""

import gc
import math
import weakref

import numpy as np
import pytest
import torch
import torchsde
from scipy.special import j0

from ..support import TAU, Driven, Plain, assert_close, one_warning, start


class Pulsed(torch.nn.Module):
    noise_type, sde_type = "diagonal", "ito"

    def __init__(self):
        super().__init__()
        self.calls, self.rate, self.table = 0, 3000.0, np.zeros(4)
        self.register_buffer("area", torch.tensor(0.0))
        self.centre = torch.nn.Parameter(torch.tensor(0.3))

    def f(self, t, y):
        self.calls += 1
        pulse = torch.exp(-(((t - self.centre) / 1e-3) ** 2)) / (1e-3 * math.pi**0.5)
        return self.area * (pulse + 0 * y) + torch.cos(self.rate * t) + torch.from_numpy(self.table)[(3.9 * t).long()]

    def g(self, t, y):
        return 0 * y

    def exact(self):
        steps = self.table @ np.diff([0, 1, 2, 3, 3.9]) / 3.9
        return self.area.item() * (0 < self.centre < 1) + math.sin(self.rate) / self.rate + steps


def solve(sde, method="ua_rk2", y0=None, **named):
    sde.calls = 0
    return torchsde.sdeint(
        sde, torch.zeros(2, 1) if y0 is None else y0, [0, 1], method=method, **{"dt": 1 / 8, **named}
    )


def test_a_second_solve_does_not_plan_and_gives_the_same(method):
    sde, results, calls = Pulsed(), [], []
    for _ in range(2):
        results.append(solve(sde, method))
        calls.append(sde.calls)
    assert torch.equal(*results)
    assert calls[1] < calls[0] - 20


CHANGES = {
    "a buffer, in place": lambda sde: sde.area.data.fill_(2.0),
    "a Python number": lambda sde: setattr(sde, "rate", 3000.5),
    "a numpy array, in place": lambda sde: sde.table.__setitem__(2, 1.0),
    "a trained time": lambda sde: sde.centre.data.add_(0.01),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("area", [0.0, 1.0])
def test_a_change_is_noticed(change, area):
    sde = Pulsed()
    sde.area += area
    solve(sde)
    CHANGES[change](sde)
    assert_close(solve(sde)[-1], sde.exact(), 1e-5)


def test_training_keeps_the_plan_and_gets_the_gradient_of_a_fresh_solve(method):
    def gradient(sde):
        torch.manual_seed(1)
        return torch.autograd.grad(solve(sde, method, start()).sum(), sde.a)[0]

    sde, fresh = Driven(), Driven()
    gradient(sde)
    for model in (sde, fresh):
        model.a = torch.nn.Parameter(1.05 * model.a.detach())
    assert_close(gradient(sde), gradient(fresh), 1e-8)


def test_a_warning_of_planning_comes_again():
    sde = Plain(lambda t, y: 0 * y + torch.cos(400 * t) + torch.cos(1200 * t), period=2 * math.pi / 400)
    for _ in range(2):
        one_warning("Raise `harmonics`", lambda: solve(sde, options={"harmonics": 1}))


def test_a_plan_does_not_keep_the_sde_alive():
    sde = Driven()
    solve(sde, y0=start())
    references = weakref.ref(sde), weakref.ref(sde.a)
    del sde
    gc.collect()
    assert [reference() for reference in references] == [None, None]


@pytest.mark.parametrize("change", CHANGES)
def test_a_compiled_solve_notices_too(change):
    sde = Pulsed()
    solve(sde, "ua_integral", options={"compile": True})
    CHANGES[change](sde)
    assert_close(solve(sde, "ua_integral", options={"compile": True})[-1], sde.exact(), 1e-5)


def test_the_error_is_measured_again_only_for_another_course(monkeypatch):
    from torchsde_ua._control import solve as control

    judged, judge = [], control.judged
    monkeypatch.setattr(control, "judged", lambda *args: judged.append(None) or judge(*args))
    sde = Plain(lambda t, y: -y + sde.a.exp() * y.sin() * torch.cos(300 * t), a=torch.tensor(2.0, requires_grad=True))
    for change, count in ((0.0, 1), (0.01, 1), (1.5, 2)):
        sde.a.data += change
        solve(sde, y0=start())
        assert len(judged) == count


def test_a_strong_drive_is_reported_every_time():
    rate = 2000 * math.pi
    sde = Plain(lambda t, y: -(y**3) + 0.8 * rate * torch.cos(rate * t))
    for _ in range(2):
        one_warning("too strong", lambda: solve(sde, y0=torch.ones(1, 1), dt=1 / 32))


# Each is 0 at a = 0.95, and 0.15 at a = 1.15.
SWITCHES = {
    "relu": lambda a: torch.relu(a - 1),
    "clamp": lambda a: a.clamp(min=1) - 1,
    "comparison": lambda a: 0.15 * (a > 1),
    "product": lambda a: 0.75 * (a - 0.95),
}
PULSES = {
    "box": lambda t: ((t > 0.43) & (t < 0.433)) / 3e-3,
    "bell": lambda t: torch.exp(-(((t - 0.77) / 1e-5) ** 2)) / (1e-5 * math.pi**0.5),
}


@pytest.mark.parametrize("switch", SWITCHES)
@pytest.mark.parametrize("pulse", PULSES)
def test_a_pulse_that_training_switches_on(switch, pulse):
    a = torch.nn.Parameter(torch.tensor(0.95))
    sde = Plain(lambda t, y: SWITCHES[switch](a) * y * PULSES[pulse](t))
    assert_close(solve(sde, y0=torch.ones(2, 1), dt=1 / 16)[-1], 1, 1e-9)
    with torch.no_grad():
        a.fill_(1.15)
    assert_close(solve(sde, y0=torch.ones(2, 1), dt=1 / 16)[-1], math.exp(0.15), 1e-3)


@pytest.mark.parametrize("pulse", PULSES)
def test_a_pulse_that_one_weight_of_many_switches_on(pulse):
    weights = torch.nn.Parameter(torch.full((200,), 0.95))
    sde = Plain(lambda t, y: torch.relu(weights - 1).sum() * y * PULSES[pulse](t))
    solve(sde, y0=torch.ones(2, 1))
    with torch.no_grad():
        weights[137] = 1.15
    assert_close(solve(sde, y0=torch.ones(2, 1))[-1], math.exp(0.15), 1e-3)


@pytest.mark.parametrize("pulse", PULSES)
def test_a_pulse_that_only_the_second_start_meets(pulse):
    sde = Plain(lambda t, y: (y > 1.1) * PULSES[pulse](t))
    assert_close(solve(sde, y0=torch.ones(2, 1))[-1], 1, 1e-9)
    assert_close(solve(sde, y0=torch.full((2, 1), 1.2))[-1], 2.2, 1e-3)


@pytest.mark.parametrize(("entries", "before", "after"), [(100, 0.5, 6.0), (1000, 1.0, 5.0), (100, 6.0, 0.5)])
def test_a_rate_that_training_changes_beside_many_weights(entries, before, after):
    """The weights hardly move, and must not hide that the rotation has become fast, or slow."""
    log_rate, weights = torch.nn.Parameter(torch.tensor(before)), torch.nn.Parameter(torch.full((entries,), 3.0))
    sde = Plain(lambda t, y: log_rate.exp() * y.flip(1) * y.new_tensor([1, -1]) + 1e-9 * weights.mean())
    y0, angle = torch.tensor([[1.0, 0.0]]), math.exp(after)
    solve(sde, y0=y0, dt=1 / 16)
    with torch.no_grad():
        log_rate.fill_(after)
        weights.add_(1e-3)
    tolerance = 1e-3 if after > before else 5e-3  # a slow rotation is left to the method
    assert_close(solve(sde, y0=y0, dt=1 / 16)[-1], [math.cos(angle), -math.sin(angle)], tolerance)


def count_plans(monkeypatch):
    from torchsde_ua._planning import planner

    plans, make = [], planner.with_quadrature
    monkeypatch.setattr(planner, "with_quadrature", lambda *args: plans.append(None) or make(*args))
    return plans


def test_a_rule_survives_new_times_data_and_weights(monkeypatch):
    plans, rate = count_plans(monkeypatch), torch.tensor(1.0, requires_grad=True)
    sde = Plain(lambda t, y: sde.data * (torch.cos(300 * t) - rate) * y)
    for t0, t1 in (0, 1), (0.3, 0.9), (2, 3.5):
        sde.data, ts = torch.rand(3, 1), torch.tensor([t0, (2 * t0 + t1) / 3, t1])
        ys = torchsde.sdeint(sde, torch.ones(3, 1), ts, method="ua_rk2", dt=1 / 16)
        exponents = (torch.sin(300 * ts) - torch.sin(300 * ts[0])) / 300 - rate * (ts - t0)
        assert_close(ys, torch.exp(sde.data * exponents[:, None, None]), 1e-4)
        rate.data *= 1.3
    assert len(plans) == 1


@pytest.mark.parametrize("method", ["ua_rk2", "ua_collocation"])
def test_a_new_span_may_hold_what_the_old_one_did_not(method):
    def f(t, y):
        return torch.cos(300 * t) + (t > 1.5) * torch.cos(4000 * t) ** 2 + 1e3 * ((t - 2.4).abs() < 5e-4) + 0 * y.sin()

    sde = Plain(f)
    for t0, added in (
        (0, 0),
        (1, 0.25 + (np.sin(16000) - np.sin(12000)) / 16000),
        (2, 1.5 + (np.sin(24000) - np.sin(16000)) / 16000),
    ):
        end = torchsde.sdeint(sde, torch.zeros(2, 1), [t0, t0 + 1], method=method, dt=1 / 16)[-1]
        assert_close(end, added + (np.sin(300 * t0 + 300) - np.sin(300 * t0)) / 300, 1e-5)


def test_a_kept_rule_grows_with_the_weights():
    depth = torch.tensor(0.01, requires_grad=True)
    sde = Plain(lambda t, y: torch.cos(depth * (1 + 0 * y) * torch.sin(160 * np.pi * t)))
    for value in 0.01, 2.0, 12.0:
        depth.data.fill_(value)
        assert_close(torchsde.sdeint(sde, torch.zeros(2, 1), [0, 1], method="ua_rk2", dt=1 / 16)[-1], j0(value), 1e-4)


@pytest.mark.parametrize(
    "clock",
    [
        lambda t, y: torch.full_like(y, t),
        lambda t, y: y.new_full(y.shape, fill_value=t),
        lambda t, y: min(t, 2 - t) + 2 * max(t - 1, 0 * t) + 0 * y,
    ],
    ids=["full_like", "new_full", "a condition"],
)
@pytest.mark.usefixtures("unmeasured")
def test_common_uses_of_t_keep_their_batched_calls(clock):
    calls = []
    sde = Plain(lambda t, y: calls.append(None) or torch.cos(40 * clock(t, y)))
    assert_close(
        torchsde.sdeint(sde, torch.zeros(2, 1), [0, 2], method="ua_integral", dt=1 / 4)[-1], np.sin(80) / 40, 1e-8
    )
    assert len(calls) < 90  # a call for each sample would take over a hundred in the steps alone


def test_a_branch_with_a_side_effect_is_not_mapped():
    kept = []

    def f(t, y):
        if 0.41 < t < 0.47:
            kept.append(y.detach())
        return torch.cos(40 * t) + 0 * y

    end = torchsde.sdeint(Plain(f), torch.zeros(2, 1), [0, 1], method="ua_rk2", dt=1 / 4)[-1]
    assert_close(end, np.sin(40) / 40, 1e-8)
    assert kept and all(np.isfinite(y.numpy()).all() for y in kept)


def in_legs(sde, y, method, count=100, h=0.01):
    for n in range(count):
        y = torchsde.sdeint(sde, y, [n * h, (n + 1) * h], method=method, dt=h)[-1]
    return y


@pytest.mark.parametrize("name", ["ua_rk2", "ua_collocation", "ua_auto"])
@pytest.mark.parametrize("wave", [torch.sin, math.sin])
def test_one_call_for_each_step_is_planned_once(name, wave):
    calls = []
    sde = Plain(lambda t, y: calls.append(1) or wave(t) * (1 + y * y))
    end = in_legs(sde, torch.zeros(2, 1), name)
    assert_close(end, math.tan(1 - math.cos(1)), 1e-5)
    calls.clear()
    torchsde.sdeint(sde, end, [1.0, 1.01], method=name, dt=0.01)
    assert len(calls) < (25 if wave is torch.sin else 100)  # a scan takes a thousand


@pytest.mark.parametrize("wave", [torch.cos, math.cos])
def test_a_leg_notices_that_the_signal_has_become_fast(wave):
    sde = Plain(lambda t, y: wave(sde.rate * t) * (1 + y * y), rate=torch.tensor(1.0))
    y = in_legs(sde, torch.zeros(2, 1), "ua_rk2", 10)
    sde.rate = torch.tensor(200 * TAU)
    end = torchsde.sdeint(sde, y, [0.1, 0.11], method="ua_rk2", dt=0.01)[-1]
    assert_close(end, y, 1e-6)


def test_a_pulse_inside_one_leg_is_found():
    sde = Plain(lambda t, y: (1 + y * y) * 3e4 * torch.exp(-(((t - 0.1234) / 1e-5) ** 2)))
    assert_close(in_legs(sde, torch.zeros(2, 1), "ua_rk2", 20), math.tan(0.3 * math.sqrt(math.pi)), 0.01)


@pytest.mark.parametrize("delay", [0.0, 0.01])
def test_a_fitted_waveform_is_given_up_when_training_changes_its_shape(delay):
    """y' = sum_k a_k sin(k (w t + phase)), which starts as one tone. Each batch has new times."""
    rate, orders = 300.0, torch.arange(1.0, 4)
    amplitudes, phase = torch.tensor([100.0, 0, 0], requires_grad=True), torch.tensor(0.0, requires_grad=True)

    def f(t, y):
        return (amplitudes * torch.sin(orders * (rate * t + phase))).sum() + 0 * y

    for batch in range(6):
        ts = torch.tensor([delay * batch, 0.3 + 0.037 * batch, 1 - 0.01 * batch])
        ys = torchsde.sdeint(Plain(f), torch.zeros(1, 1), ts, method="ua_rk2", dt=1 / 8).flatten()
        waves = (-amplitudes * torch.cos(orders * (rate * ts[:, None] + phase)) / (orders * rate)).sum(1)
        exact = waves - waves[0]
        assert_close(ys, exact, 1e-6)
        for found, wanted in zip(*(torch.autograd.grad(x.sum(), (amplitudes, phase)) for x in (ys, exact))):
            assert_close(found, wanted, 1e-6)
        with torch.no_grad():
            amplitudes += torch.tensor([0.0, 3, 1])
            phase += 0.2


@pytest.mark.parametrize("other_rate", [900.0, 517.3], ids=["one period", "two tones"])
@pytest.mark.parametrize("shift", [0.0, 0.01], ids=["same times", "new times"])
def test_a_derivative_that_training_brings_out_is_resolved(shift, other_rate):
    """The derivative in the phase is 0 at first. Once the amplitude has grown it is a new function of t."""
    amplitude, phase = torch.tensor(0.0, requires_grad=True), torch.tensor(0.0, requires_grad=True)

    def f(t, y):
        return 100 * torch.sin(300 * t) + (amplitude + 0 * y) * torch.sin(other_rate * t + 0 * y + phase)

    for batch in range(3):
        ts = torch.tensor([0, 0.3 + shift * batch, 1 - shift * batch])
        ys = torchsde.sdeint(Plain(f), torch.zeros(1, 1), ts, method="ua_rk2", dt=1 / 8).flatten()
        waves = -torch.cos(300 * ts) / 3 - amplitude * torch.cos(other_rate * ts + phase) / other_rate
        found, wanted = (torch.autograd.grad(x.sum(), phase)[0] for x in (ys, waves - waves[0]))
        assert_close(found, wanted, 1e-5)
        with torch.no_grad():
            amplitude += 30
