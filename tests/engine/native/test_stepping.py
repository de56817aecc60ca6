"""Whole solves in the compiled loop, against eager ones."""

import functools
import math
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
import torchsde
from torch.utils.checkpoint import checkpoint

from torchsde_ua import problems
from torchsde_ua._engine.native import machine, stepping

from ...support import CASES, Driven, Plain, assert_close, brownian, ode, one_warning, start


def solve(sde, method="ua_rk2", y0=None, ts=(0, 0.25), route=torchsde.sdeint, dt=1 / 16, bm=None, **options):
    """The solution, and its gradient in y0 and in the parameters, as one vector."""
    torch.manual_seed(1)
    y0 = (start() if y0 is None else y0).clone().requires_grad_(torch.is_grad_enabled())
    ys = route(sde, y0, list(ts), bm, method, dt=dt, options=options)
    parameters = list(getattr(sde, "parameters", list)())
    gradients = torch.autograd.grad(ys.abs().square().sum(), [y0, *parameters]) if ys.requires_grad else ()
    return torch.cat([(torch.view_as_real(x) if x.is_complex() else x).flatten() for x in (ys, *gradients)])


def same(*args, tolerance=1e-12, **named):
    expected = solve(*args, **named)
    assert_close(solve(*args, **named, compile=True), expected, tolerance * expected.abs().max())


@pytest.fixture
def compilations(monkeypatch):
    """The distinct texts that have gone to the compiler."""
    texts, load = set(), machine.load
    monkeypatch.setattr(machine, "load", lambda text: texts.add(text) or load(text))
    return texts


@pytest.mark.parametrize(("method", "noise"), CASES)
def test_every_method_and_noise(method, noise):
    with torch.set_grad_enabled(noise in ("diagonal", "additive")):
        same(Driven(noise, "stratonovich" if noise == "scalar" else "ito"), method)


def test_is_right_at_a_resonant_step():
    w = 2 * math.pi * 1024
    sde = Plain(lambda t, y: -y + 3 * y.sin() * torch.cos(w * t) + torch.cos(w * t) ** 2)
    truth = ode(lambda t, y: -y + 3 * math.sin(y[0]) * math.cos(w * t) + math.cos(w * t) ** 2, [0.5], [0, 0.125])[-1]
    with torch.no_grad():
        assert_close(solve(sde, y0=torch.tensor([[0.5]]), ts=(0, 0.125), compile=True)[-1:], truth, 1e-4)
        assert abs(solve(sde, "euler", torch.tensor([[0.5]]), (0, 0.125))[-1] - truth[0]) > 0.1


@pytest.mark.study
def test_outputs_between_steps_and_a_given_brownian_motion():
    same(Driven(), "ua_integral", ts=(0, 0.1, 0.11, 0.125, 0.3))
    same(Driven("general"), ts=(0, 0.1, 0.25), bm=brownian(3, 3))


@pytest.mark.parametrize("named", [{"checkpoint": True}, {"route": torchsde.sdeint_adjoint}])
def test_replayed_gradients(named):
    same(Driven(), ts=(0, 0.1, 0.5), **named)


def test_an_oscillating_diffusion():
    same(Plain(lambda t, y: -y, lambda t, y: y * torch.cos(500 * t) / 2), "ua_integral")


def trained(**values):
    parameters = {name: torch.tensor(value, requires_grad=True) for name, value in values.items()}
    return parameters | {"parameters": lambda: list(parameters.values())}


def test_a_trained_frequency_and_a_parameter_for_each_path():
    named = trained(w=300.0, k=[[0.5], [1.0], [1.5]])
    sde = Plain(lambda t, y: -sde.k * y + y.cos() * torch.sin(sde.w * t), lambda t, y: sde.k * y / 4, **named)
    sde.period = 2 * math.pi / sde.w
    expected = solve(sde)
    sde.period = 2 * math.pi / sde.w
    assert_close(solve(sde, compile=True), expected, 1e-11)


SIGNALS = {
    "a chirp": lambda t: torch.cos(900 * t + 700 * t * t),
    "two tones": lambda t: torch.cos(900 * t) + torch.sin(900 * 2**0.5 * t),
    "a square wave": lambda t: torch.sin(900 * t).sign(),
    "a jump": lambda t: (t > 0.11).double(),
    "a frequency for each path": lambda t: torch.cos(torch.tensor([[700.0], [811.0], [950.0]]) * t),
}


@pytest.mark.parametrize("name", SIGNALS)
def test_learned_rules(name):
    signal = SIGNALS[name]
    sde = Plain(lambda t, y: signal(t) * y.flip(1) ** 2 - y, lambda t, y: y / 4)
    same(sde, ts=(0, 0.2, 0.25), tolerance=1e-11)


def test_logqp():
    def costs(compiled):
        torch.manual_seed(0)
        named = {"method": "ua_integral", "dt": 1 / 16, "logqp": True, "options": {"compile": compiled}}
        return torchsde.sdeint(Driven(), start(), [0, 0.25], **named)[1]

    with torch.no_grad():
        assert_close(costs(True), costs(False), 1e-11)


@pytest.mark.study
def test_a_rotating_frame():
    same(problems.HamiltonianHenonHeiles(2**-10), y0=start(6).view(3, 4), tolerance=1e-10)


def test_a_complex_state():
    h = torch.tensor([[1, 1j], [-1j, 0]], dtype=torch.complex128)
    sde = Plain(
        lambda t, z: -1j * torch.cos(700 * t) * z @ h - 1j * z.abs() ** 2 * z,
        lambda t, z: 0.2j * z[..., None],
        "scalar",
    )
    same(sde, y0=torch.complex(start(), start().flip(0)))


@pytest.mark.study
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 1e-3)])
def test_a_strong_drive(dtype, tolerance):
    with torch.set_grad_enabled(dtype == torch.float64):
        same(problems.Kapitza(1e-3), "ua_stroboscopic", y0=start().to(dtype) / 4, dt=1 / 8, tolerance=tolerance)


def force_by_autograd(k, y):
    with torch.enable_grad():
        y = y if y.requires_grad else y.detach().requires_grad_()
        return torch.autograd.grad((k * y**4).sum(), y, create_graph=True)[0]


@pytest.mark.parametrize("force", [force_by_autograd, lambda k, y: torch.func.grad(lambda y: (k * y**4).sum())(y)])
def test_a_force_that_is_a_gradient(force):
    sde = Plain(lambda t, y: torch.sin(400 * t) - force(sde.k, y), **trained(k=0.25))
    with torch.set_grad_enabled(force is not force_by_autograd):
        same(sde, "ua_integral")


def test_a_block_too_large_for_memory_runs_in_pieces(monkeypatch):
    sde, named = Driven(), {"ts": (0, 0.01, 0.02, 0.03, 1), "method": "ua_integral", "compile": True}
    whole = solve(sde, **named)
    monkeypatch.setattr(stepping, "MOST_ENTRIES", 60)
    assert_close(solve(sde, **named), whole, 1e-12)


def test_inside_torchs_checkpoint():
    sde = Driven(eps=0.0033)

    def gradient(wrap, compiled):
        torch.manual_seed(0)
        named = {"method": "ua_integral", "dt": 1 / 16, "options": {"compile": compiled}}
        return torch.autograd.grad(wrap(lambda y0: torchsde.sdeint(sde, y0, [0, 0.25], **named), start()).sum(), sde.a)[
            0
        ]

    wrapped = gradient(functools.partial(checkpoint, use_reentrant=False), True)
    assert_close(wrapped, gradient(lambda function, y0: function(y0), False), 1e-12)


@pytest.mark.parametrize("twice", [False, True])
def test_a_tensor_that_is_replaced_before_the_backward_pass(twice):
    def gradient(compiled):
        raw = torch.tensor(0.1, requires_grad=True)
        sde, total = Plain(lambda t, y: -sde.k * y * sde.scale + torch.sin(2 * t) / 3), 0
        for scale in (1.0, 2.0):
            sde.k, sde.scale = (raw * scale).exp(), torch.tensor(scale)
            options = {"compile": compiled, "checkpoint": not twice}
            total += torchsde.sdeint(sde, start(), [0, 0.25], method="ua_integral", dt=1 / 16, options=options).sum()
        return torch.autograd.grad(total, raw, create_graph=twice)[0]

    assert_close(gradient(True), gradient(False), 1e-12)


def test_single_precision():
    torch.set_default_dtype(torch.float32)
    same(Driven(), tolerance=1e-5)


def test_second_derivatives_and_jacobians():
    def derivatives(compiled):
        sde, y0 = Driven(), start().requires_grad_()
        torch.manual_seed(0)
        ys = torchsde.sdeint(sde, y0, [0, 0.25], method="ua_rk2", dt=1 / 16, options={"compile": compiled})
        seeds = torch.eye(6).view(6, 3, 2)
        (jacobian,) = torch.autograd.grad(ys[-1], y0, seeds, retain_graph=True, is_grads_batched=True)
        (first,) = torch.autograd.grad(ys.sum(), sde.a, create_graph=True)
        return torch.cat((jacobian.flatten(), first, *torch.autograd.grad(first.square().sum(), sde.a)))

    assert_close(derivatives(True), derivatives(False), 1e-12)


def test_a_second_derivative_refuses_an_sde_that_has_changed():
    sde, y0 = Driven(), start().requires_grad_()
    ys = torchsde.sdeint(sde, y0, [0, 0.25], method="ua_rk2", dt=1 / 16, options={"compile": True})
    sde.eps *= 2
    with pytest.raises(RuntimeError, match="has changed"):
        torch.autograd.grad(ys.sum(), y0, create_graph=True)


def test_inference_mode():
    with torch.inference_mode():
        same(Driven(), "ua_micromacro")


def test_the_number_of_threads_changes_no_bit(monkeypatch):
    results = []
    for threads in (1, 2, 3, 3):
        if len(results) == 3:
            monkeypatch.setattr(machine, "_torch_threads", lambda: None)
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        results.append(solve(Driven(), y0=start(5000), compile=True))
    assert all(torch.equal(result, results[0]) for result in results)


def test_solves_in_several_python_threads():
    def one(a):
        sde = Plain(lambda t, y: -a * y + torch.sin(900 * t))
        return torchsde.sdeint(sde, start(300), [0, 1], method="ua_rk2", dt=1 / 16, options={"compile": True})

    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(one, [0.3, 0.6, 0.9] * 3))
    assert all(torch.equal(ys, one(a)) for ys, a in zip(together, [0.3, 0.6, 0.9] * 3))


def test_new_values_batch_sizes_and_step_counts_do_not_compile(compilations):
    sde = Driven(eps=0.0031)
    solve(sde, compile=True)
    before = set(compilations)
    with torch.no_grad():
        sde.a += 0.1
    same(sde)
    same(sde, y0=start(200), ts=(0, 0.5))
    same(Driven(eps=0.0032))
    assert before and compilations == before


def test_the_text_holds_nothing_of_the_users(compilations):
    def my_secret_drift(t, y):
        return -0.123456789 * y + torch.sin(321 * t)

    same(Plain(my_secret_drift))
    text = "".join(compilations)
    assert "fmul" in text and "secret" not in text and "123456" not in text


def test_changes_are_noticed():
    rate, matrix, order = 1.0, torch.eye(2).numpy(), torch.tensor([0, 1])
    sde = Plain(lambda t, y: torch.where(t > 0.125, rate, 0.0) - y[:, order] @ torch.from_numpy(matrix))
    same(sde)
    rate = 2.0
    same(sde)
    matrix = 2 * matrix
    same(sde)
    order[:] = torch.tensor([1, 0])
    same(sde)


def test_the_audit_reads_the_loop():
    """An oscillation that starts only once the state is large is found, and planned for."""
    sde = Plain(lambda t, y: 1 + (y - 1).relu() * torch.cos(2 * math.pi * 1024 * t))
    with torch.no_grad():
        assert_close(solve(sde, y0=torch.zeros(2, 1), ts=(0, 2), compile=True)[-1], 2.0, 1e-3)
        one_warning("finite", lambda: solve(Plain(lambda t, y: 1 + 0 * (1 - y).log()), compile=True))


class _Doubled(torch.autograd.Function):
    forward = staticmethod(lambda ctx, y, k: y * k)
    backward = staticmethod(lambda ctx, seed: (seed, 2 * seed.sum()))


@torch.jit.script
def _decay(y, k):
    return -k * y


@pytest.mark.parametrize("function", [_Doubled.apply, _decay])
def test_a_gradient_that_no_tape_shows_runs_eagerly(function):
    sde = Plain(lambda t, y: function(y, sde.k) + torch.sin(t), **trained(k=0.5))
    assert_close(one_warning("eagerly", lambda: solve(sde, compile=True))[0], solve(sde), 1e-12)
    with torch.no_grad():
        for _ in range(2):
            sde.k += 0.25
            same(sde)
