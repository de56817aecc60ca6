"""Computations that take a device and a dtype, and should give the same tensors on every device."""

import warnings
from typing import NamedTuple
from unittest import mock

import torch
import torchsde

import torchsde_ua

from ..support import Driven, Plain, Scripted, brownian, start, unmeasured
from . import simulator

TS = [0.0, 0.14, 0.25]  # the second lies inside a step
DT = 1 / 8


class Place(NamedTuple):
    device: str
    dtype: torch.dtype

    def __call__(self, item):
        """Move a tensor or a module here."""
        return item.to(self.device, self.dtype)

    def noise(self, channels, paths=3):
        """The same Brownian path on every device."""
        path = brownian(paths, channels, dtype=self.dtype)
        moved = Scripted(lambda a, b: self(path(a, b)), path.shape)
        moved.device, moved.dtype = torch.device(self.device), self.dtype
        return moved


class Linear(Driven):
    """Linear in y, which `ua_collocation` solves by the exact flow."""

    def f(self, t, y):
        return self.a * y.flip(1) * (1 + 2 * torch.cos(t / self.eps)) + torch.sin(t / self.eps)


class Decaying(Driven):
    """With a fast decay, which `ua_collocation` takes out."""

    def f(self, t, y):
        return -400 * y + self.a * y.flip(1).sin() + 200 * torch.cos(t)


class Rotating(Driven):
    """With a fast rotation, which the solver finds and takes out."""

    def f(self, t, y):
        return torch.stack((y[:, 1], -y[:, 0]), 1) / self.eps + self.a * y**3


class Pulsed(Driven):
    """With a narrow pulse and a jump, which the solver reads from the functions of t."""

    def f(self, t, y):
        return self.a * y.sin() * (100 * torch.exp(-(((t - 0.1) / 0.002) ** 2)) + torch.sign(torch.sin(40 * t)))


class Tabulated(Driven):
    """Reads its signal from a table of data."""

    def __init__(self, *args):
        super().__init__(*args)
        self.register_buffer("data", torch.linspace(0, 40, 200).sin())

    def f(self, t, y):
        return self.a * y.sin() * self.data[(t * 199).long().clamp(0, 199)]


class Branching(Driven):
    """Has a Python condition on t."""

    def f(self, t, y):
        return self.a * y.sin() * (torch.cos(30 * t) if t < 0.1 else 1.0)


class Gentle(Driven):
    """So weakly driven that few nodes serve `ua_stroboscopic` and `ua_collocation`."""

    def f(self, t, y):
        return self.a * y.flip(1).sin() * (1 + torch.cos(t / self.eps)) / 10


class Fast(Driven):
    """So fast that a `t` in float32 loses the phase. The frequency is not declared."""

    def __init__(self, *args):
        super().__init__(*args, eps=1e-6)
        del self.period


class Neural(Driven):
    """Has a network for its drift, and a frequency that is trained."""

    def __init__(self, *args):
        super().__init__(*args)
        self.net = torch.nn.Sequential(torch.nn.Linear(3, 4), torch.nn.Tanh(), torch.nn.Linear(4, 2))
        self.omega = torch.nn.Parameter(torch.tensor(300.0))
        del self.period

    def f(self, t, y):
        return self.net(torch.cat((t.expand(len(y), 1), y), 1)) * (1 + torch.cos(self.omega * t))


class Complex(Driven):
    """For a complex state, which turns fast."""

    def f(self, t, y):
        return 1j * y / self.eps + self.a * y * y.abs() ** 2

    def g(self, t, y):
        return self.b[:, 0] * y


def solve(place, method, kind=Driven, noise_type="diagonal", route=None, ts_on=None, **named):
    """Return the solution and, by one of the three routes, the gradients of its last state."""
    sde, y0 = place(kind(noise_type)), place(start())
    y0 = (y0 * (1 + 0.5j) if kind is Complex else y0).requires_grad_(route is not None)
    ts = torch.tensor(TS, dtype=place.dtype, device=ts_on or place.device)
    integrate = torchsde.sdeint_adjoint if route == "adjoint" else torchsde.sdeint
    if route == "checkpoint":
        named["options"] = {"checkpoint": True}
    with torch.set_grad_enabled(route is not None):
        ys = integrate(sde, y0, ts, place.noise(sde.channels), method=method, dt=DT, **named)
    assert (ys.device, ys.dtype) == (y0.device, y0.dtype)
    if route is None:
        return [ys]
    ys[-1].abs().square().sum().backward()
    return [ys, y0.grad, *(x.grad for x in sde.parameters() if x.grad is not None)]


def solve_unmeasured(*args, **named):
    """For the methods whose estimate of the error takes most of the time."""
    with unmeasured():
        return solve(*args, **named)


def route_of_collocation(kind):
    """Return what `explain` says of the method and of the linear part."""
    place = Place("cpu", torch.float32)
    with torch.no_grad(), unmeasured():
        rows = torchsde_ua.explain(place(kind("additive")), place(start()), TS, method="ua_collocation", dt=DT).rows
    return rows["method"] + rows["linear part"]


def expectation(place, method="ua_integral"):
    """With a distribution for `y0`, and the gradient of the mean."""
    sde, centre = place(Gentle()), place(start(1)[0]).requires_grad_()
    y0 = torch.distributions.Normal(centre, 0.1)
    found = torchsde_ua.expectation(sde, y0, [0.0, 0.1], lambda y: y[:, 0] ** 2, atol=0.02, method=method)
    assert found.mean.device == centre.device
    found.mean[-1].backward()
    return [found.mean, centre.grad, sde.a.grad]


@torch.no_grad()
def explain(place):
    told = torchsde_ua.explain(place(Driven()), place(start()), TS, place.noise(2), "ua_rk2", dt=DT)
    assert "vmap" in str(told)
    return [told.ys, torch.tensor(told.mesh)]


@torch.no_grad()
def first_passage(place):
    """Without noise, since each device draws its own."""
    sde = place(Driven())
    sde.b.zero_()
    found = torchsde_ua.first_passage(sde, place(start()), [0.0, 0.5], lambda t, y: 0.85 - y[:, 0])
    assert found.time.device == sde.b.device and found.time.isfinite().any()
    return [found.time.clamp(max=1), found.which]


def convergence_study(place):
    arguments = place(Driven()), place(start()), TS, ["ua_integral", "euler"], [1 / 4, 1 / 8]
    study = torchsde_ua.convergence_study(*arguments, reference_dt=1 / 32, bm=place.noise(2))
    return [torch.tensor([(row.strong_error, row.weak_error) for row in study.rows])]


def find_period(place):
    sde = place(Driven())
    del sde.period
    return [torch.tensor(torchsde_ua.find_period(sde, place(start()), TS) / sde.eps)]


def calls_of_f(ts_on, ts_dtype, kind):
    """Return how often a float32 solve on a device without float64 calls f."""
    simulator.has_float64, place = False, Place("sim", torch.float32)
    sde, ts = place(kind()), torch.tensor(TS, dtype=ts_dtype, device=ts_on)
    with mock.patch.object(sde, "f", wraps=sde.f) as f, torch.no_grad(), unmeasured():
        torchsde.sdeint(sde, place(start()), ts, method="ua_rk2", dt=DT)
    return f.call_count


def transfers_in_solve(method, kind, noise_type, dtype, steps):
    """Return the number of transfers in either direction, in a solve that repeats an earlier one."""
    simulator.has_float64, place = dtype == torch.float64, Place("sim", dtype)
    sde, y0 = place(kind(noise_type)), place(start())
    for _ in range(2):
        simulator.transfers.clear()
        with torch.no_grad(), unmeasured():
            torchsde.sdeint(sde, y0, [0, steps / 64], method=method, dt=1 / 64)
    return simulator.transfers.total()


def default_noise():
    """Return two solutions of dy = dW from one seed, at a time inside a step and at the end."""
    simulator.has_float64, place = False, Place("sim", torch.float32)
    sde, y0, found = Plain(lambda t, y: 0 * y, lambda t, y: 1 + 0 * y), place(torch.zeros(4000, 1)), []
    for _ in range(2):
        torch.manual_seed(0)
        found.append(torchsde.sdeint(sde, y0, TS, method="ua_rk2", dt=DT)[1:, :, 0].cpu())
    return found


def seedings_by_expectation_on_the_cpu():
    """Return how often the device's generator is seeded or read. `Gamma` is sampled, since it has no `icdf`."""
    y0, before = torch.distributions.Gamma(torch.ones(1), 1.0), torch.sim.seedings
    with mock.patch.object(torch.sim, "get_rng_state", wraps=torch.sim.get_rng_state) as read:
        torchsde_ua.expectation(Plain(lambda t, y: -y), y0, [0.0, 0.1], atol=0.1, method="ua_rk2")
    return torch.sim.seedings - before + read.call_count


def break_rule(rule):
    simulator.has_float64 = False
    x = torch.ones(2, device="sim")
    {"mix": lambda: x + torch.ones(2), "numpy": x.numpy, "float64": x.double}[rule]()


def outcome(case, place):
    """Return the case's tensors on the CPU, and the first words of its warnings."""
    torch.manual_seed(0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tensors = case(place)
    return [x.detach().cpu() for x in tensors], [str(warning.message)[:30] for warning in caught]


def on_both(case, dtype):
    """Return the outcomes on the CPU and on the device, which has float64 only if that is the dtype."""
    simulator.has_float64 = dtype == torch.float64
    return [outcome(case, Place(device, dtype)) for device in ("cpu", "sim")]
