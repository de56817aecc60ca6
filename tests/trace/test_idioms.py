"""Ways to write torch code that an analysis could misread, each against a closed form."""

import math
import warnings

import numpy as np
import pytest
import torch
import torchsde
from torch.nn import functional as F

from torchsde_ua._equation.apart import acts_across_paths
from torchsde_ua._equation.degree import degree_in_state
from torchsde_ua._equation.recording import record
from torchsde_ua._equation.rerun import timing_tensors
from torchsde_ua._equation.roughness import is_smooth_in_state, rough_tensors

from ..support import Plain, assert_close

LOW, HIGH = 0.53, 0.535


def end_of(f, y0, method="ua_auto", dt=1 / 16, g=None, **options):
    return torchsde.sdeint(Plain(f, g), y0, [0, 1], method=method, dt=dt, options=options)[-1]


def into_a_buffer(y):
    above = torch.empty_like(y, dtype=torch.bool)
    torch.gt(y, LOW, out=above)
    return above & (y < HIGH)


ZONES = {
    "detached": lambda y: (y.detach() > LOW) & (y.data < HIGH),
    "keywords": lambda y: torch.gt(y, other=LOW) & torch.less(input=y, other=HIGH),
    "in place": lambda y: y.clone().gt_(LOW) * (1 - (y - HIGH).sign_()) / 2,
    "into a buffer": into_a_buffer,
    "heaviside": lambda y: torch.heaviside(y - LOW, values=y.new_zeros(())) * (y < HIGH),
    "sign bits": lambda y: (y - HIGH).signbit() * (1 + torch.ones(()).copysign(y - LOW)) / 2,
    "paths last": lambda y: ((y.T > LOW) & (y.T < HIGH)).T,
}


@pytest.mark.parametrize("zone", ZONES)
def test_a_thin_zone_is_not_stepped_over(zone):
    """Each entry moves at the speed 1, but takes the time 1/2 to cross the zone."""
    y0 = torch.tensor([[0.1, 0.2, 0.3], [0.4, 0.15, 0.25], [0.35, 0.45, 0.05]])
    end = end_of(lambda t, y: 1 - 0.99 * ZONES[zone](y).double(), y0, compile=False)
    assert_close(end, y0 + 0.5 + HIGH - LOW, 1e-3)


JUMPS = {
    "remainder": lambda x: 1 + (x - x % 9) / 9,
    "quotient": lambda x: (1 + x / x.abs()) / 2,
    "quotient by a norm": lambda x: (1 + x / x.norm(dim=1, keepdim=True)) / 2,
    "beside a comparison": lambda x: (1 + (x / 9).floor()) * (x < 5),
    "inside a comparison": lambda x: (x % 10 < 5).double(),
}


@pytest.mark.parametrize("jump", JUMPS)
def test_a_jump_that_is_not_located_meets_the_tolerance(jump):
    """The speed falls from 2 to 1/2 at a level."""
    for level, start in (torch.tensor([0.45, 0]) + 0.4 * torch.rand(6, 2)).tolist():
        end = end_of(lambda t, y, c=level: 2 - 1.5 * JUMPS[jump](y - c), torch.tensor([[start]]), compile=False)
        truth = level + (1 - (level - start) / 2) / 2
        assert_close(end, truth, 1e-3 * (truth - start))


class Ignores(torch.autograd.Function):
    """Gives its first argument, and sends the gradient to its second."""

    @staticmethod
    def forward(ctx, shown, hidden):
        with torch.enable_grad():
            return shown * 1

    @staticmethod
    def backward(ctx, seed):
        return None, seed


def with_other_data(y):
    z = 2 * y
    z.data = y.data
    return z


# Each function's slope in y, and the slope that autograd takes for it.
SLOPES = {
    "detached in place": (lambda y: y.clone().detach_(), 1, 0),
    "made a parameter": (lambda y: torch.nn.Parameter(y, requires_grad=False), 1, 0),
    "other data": (with_other_data, 1, 2),
    "function of two": (lambda y: Ignores.apply(y, 3 * y), 1, 3),
    "function of a constant": (lambda y: Ignores.apply(torch.zeros_like(y), y), 0, 1),
}


@pytest.mark.parametrize("method", ["ua_auto", "ua_collocation"])
@pytest.mark.parametrize("name", SLOPES)
def test_the_gradient_of_a_linear_drift_is_autograds(name, method):
    (function, slope, taken), y0 = SLOPES[name], torch.ones(2, 1, requires_grad=True)
    end = end_of(lambda t, y: -function(y) * (1 + torch.cos(16 * math.pi * t)), y0, method, compile=False)
    assert_close(end, math.exp(-slope), 1e-3)
    assert_close(torch.autograd.grad(end.sum(), y0)[0], math.exp(-taken), 1e-3)


def test_pulses_from_an_operation_without_a_row():
    """The function is exp(-x²), and there are six pulses."""

    def pulses(t, y):
        return torch.special.gammaincc(torch.tensor(1.0), (1e4 * torch.cos(20 * t)) ** 2) * (1 + 0 * y**2)

    assert_close(end_of(pulses, torch.zeros(2, 1), "ua_rk2") / (6 * math.sqrt(math.pi) / 2e5), 1, 1e-3)


def test_the_magnitude_of_a_parameter_is_no_switch():
    for size in (3, 6, 7):
        k, y0 = -torch.ones(size), torch.linspace(0, 0.4, 20)[:, None].repeat(1, size)
        end = end_of(lambda t, y, k=k: k.abs() * (2 - 1.5 * (y > 0.5)), y0, compile=False)
        assert_close(end, 0.5 + (1 - (0.5 - y0) / 2) / 2, 1e-3)


def test_noise_is_not_dropped_for_a_zero_in_its_storage():
    offset, slope = torch.tensor([0, 0.3])
    end = end_of(lambda t, y: -y, torch.ones(4000, 1), g=lambda t, y: offset + slope * y, compile=False)
    assert end.std() == pytest.approx(math.exp(-1) * math.expm1(0.09) ** 0.5, rel=0.06)


def test_noise_is_not_dropped_if_numpy_fills_a_tensor_late():
    def g(t, y):
        array = np.zeros(1)
        tensor = torch.from_numpy(array)
        array += 0.3
        return tensor * y

    end = end_of(lambda t, y: -y, torch.ones(4000, 1), g=g, compile=False)
    assert end.std() == pytest.approx(math.exp(-1) * math.expm1(0.09) ** 0.5, rel=0.06)


@pytest.mark.parametrize("method", ["ua_collocation", "ua_rk2"])
@pytest.mark.parametrize("zero", [0.0003, 0.3])
def test_a_fraction_whose_argument_changes_its_sign(method, zero):
    """`frac` and `fmod` keep the sign of their argument, so they do not repeat across 0."""

    def area(x):
        return (x // 1 + (x % 1) ** 2) / 2

    end = end_of(lambda t, y: torch.frac(2000 * (t - zero)) + 0 * y**2, torch.zeros(2, 1), method, 1 / 4)
    assert_close(end, (area(2000 * (1 - zero)) - area(2000 * zero)) / 2000, 2e-5)


@pytest.mark.parametrize(
    "gate", [lambda i: torch.take(torch.arange(101) == 43, i), lambda i: torch.isin(i, torch.tensor([43]))]
)
def test_a_look_up_without_a_rule_for_vmap_is_silent(gate, capfd):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        end = end_of(lambda t, y: 100 * gate((100 * t).long()) * (1 + 0 * y**2), torch.zeros(2, 1), "ua_rk2")
    assert_close(end, 1, 1e-6)
    assert "vmap" not in (text := capfd.readouterr().err) and "performance" not in text


def written_through_a_row(i):
    table = torch.zeros(5, 2)
    table[i][0] = 1
    return table[:, 0] @ torch.arange(5.0)


def written_behind_a_row(i):
    table = torch.zeros(5)
    row = table[i]
    table += torch.arange(5.0)
    return row


@pytest.mark.parametrize("method", ["ua_auto", "ua_rk2", "ua_collocation"])
@pytest.mark.parametrize("level", [written_through_a_row, written_behind_a_row])
def test_a_row_at_an_index_of_t_is_a_view_of_its_table(level, method):
    """Both give i, whose mean over the four quarters is 1.5."""
    end = end_of(lambda t, y: level((4 * t).long()) + 0 * y, torch.zeros(1, 1), method, dt=0.4)
    assert_close(end, 1.5, 1e-6)


def test_short_steps_compile_a_look_up_with_its_gradient():
    """y' = a_i y on each quarter i. A step that stayed eager would warn."""
    rates = torch.tensor([0.5, -1.0, 2.0, 0.3, 0.0], requires_grad=True)
    end = end_of(lambda t, y: rates[(4 * t).long()] * y, torch.ones(1, 1), compile=True)
    assert_close(end, math.exp(0.45), 1e-3)
    assert_close(torch.autograd.grad(end.sum(), rates)[0][:4], math.exp(0.45) / 4, 1e-3)


def test_a_large_source_in_single_precision():
    end = end_of(lambda t, y: 1e14 - 0.7 * y, torch.zeros(2, 1, dtype=torch.float32), compile=False)
    assert_close(end / 1e14, -math.expm1(-0.7) / 0.7, 1e-5)


def test_si_units_bring_no_warning():
    mass, rate = 6.6e-26, 1e6
    sde = Plain(lambda t, y: torch.stack((y[:, 1] / mass, -mass * rate**2 * 1e-3 * (y[:, 0] / 1e-3).sin()), 1))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ys = torchsde.sdeint(sde, torch.tensor([[1e-6, 0]]), [0, 1e-3], method="ua_rk2", dt=1e-4)
    assert_close(ys[-1, 0, 0] / 1e-6, math.cos(1000 * (1 - 1e-6 / 16)), 1e-4)


def test_a_tensor_named_h_beside_a_shaped_state():
    sde = Plain(lambda t, y: sde.h - y, h=torch.ones(3, 3))
    ys = torchsde.sdeint(sde, torch.zeros(4, 3, 3), [0, 1], method="ua_rk2", dt=1 / 16)
    assert_close(ys[-1], -math.expm1(-1), 1e-3)


def test_a_tolerance_is_kept_from_another_adjoint_method():
    k = torch.ones((), requires_grad=True)
    named = {"method": "ua_auto", "adjoint_method": "ua_rk2", "adjoint_params": (k,), "options": {"tolerance": 1e-2}}
    ys = torchsde.sdeint_adjoint(Plain(lambda t, y: -k * y), torch.ones(1, 1), [0, 1], dt=1 / 32, **named)
    assert_close(torch.autograd.grad(ys[-1].sum(), k)[0], -math.exp(-1), 1e-3)


def test_a_tolerance_holds_beside_adaptive():
    named = {"method": "ua_auto", "adaptive": True, "options": {"tolerance": 1e-10, "compile": False}}
    ys = torchsde.sdeint(Plain(lambda t, y: -(y**3)), torch.full((1, 1), 2.0), [0, 1], **named)
    assert_close(ys[-1], 2 / 3, 2e-10)


def tape_of(f):
    return record(f, torch.tensor(0.0), torch.rand(3, 3))[0]


def test_a_coupling_shows_while_it_is_switched_off():
    assert acts_across_paths(tape_of(lambda t, y: (t > 0.9) * y.mean(0).sin() - y))
    assert not acts_across_paths(tape_of(lambda t, y: (t > 0.9) * y.mean(1, True) - y.flatten().sin().view(3, 3)))


def test_which_tensors_shape_the_signal_if_t_is_a_column_of_the_state():
    rate, gain = torch.ones(2, 1)

    def f(t, y):
        both = torch.cat((t.expand(3, 1), y), 1)
        return torch.sin(rate * both[:, :1]) * (gain * both[:, 1:])

    assert [id(x) for x in timing_tensors(tape_of(f))] == [id(rate)]


def test_which_tensors_act_through_a_kink():
    inner, outer = torch.ones(2, 3)
    tape = tape_of(lambda t, y: outer.abs() * F.relu(inner * y + t))
    assert [id(x) for x in rough_tensors(tape)] == [id(inner)]
    assert not is_smooth_in_state(tape)
    assert not is_smooth_in_state(tape_of(lambda t, y: y.nan_to_num()))
    assert is_smooth_in_state(tape_of(lambda t, y: torch.where(t > 0.5, outer.abs() * y.tanh(), t.abs() / y)))


def test_a_zero_is_known_whatever_builds_it():
    """Torch detaches the result of `zeros_like` while it is being recorded."""
    for zero in (torch.zeros_like, lambda y: 0 * y.detach(), torch.no_grad()(lambda y: y.new_zeros(3, 3))):
        assert degree_in_state(tape_of(lambda t, y, zero=zero: zero(y) * y.sin())) < 0
