"""`ua_auto` on two models that need short steps, beside numba loops; and one call of `sdeint` for each step."""

import functools
import math
import time
from types import SimpleNamespace

import numpy as np
import scipy.linalg
import torch
import torchsde

from .numba_peer import jit
from .page import publish, ratio, table, verdict
from .timing import fastest

SUPPLY, COIL, WINDING, CAPACITOR, LOAD, SWITCHING, GAIN, GOAL = 12.0, 22e-6, 0.03, 100e-6, 2.5, 500e3, 150.0, 5.0
RIPPLE, CYCLES, OUTPUTS = 2e-5 / CAPACITOR, 2500, 25  # the first is the noise on the voltage
DAMPING, BARRIER, CURRENT, PULSE = 0.01, 40.0, 2.0, 4.0  # the current is over its threshold; times are in ns
PRECESSION = 0.3 * 176.086 / (1 + DAMPING**2)
DIFFUSION = DAMPING * PRECESSION / (2 * BARRIER)
THERMAL = math.sqrt(2 * DIFFUSION / (1 + DAMPING**2))


def buck_rates(on, current, voltage):
    return (
        (SUPPLY * on - voltage - WINDING * current) / COIL,
        (current - voltage / LOAD) / CAPACITOR,
        GAIN * (GOAL - voltage),
    )


compiled_buck_rates = jit(buck_rates)


@jit
def buck_by_hand(paths, steps_a_cycle, noise, generator):
    """Heun's method, with the switch at its mean over each step. Returns the mean state at the outputs."""
    h, means = 1 / SWITCHING / steps_a_cycle, np.zeros((OUTPUTS, 3))
    i, v, duty, kicks = np.zeros(paths), np.zeros(paths), np.zeros(paths), np.empty(paths)
    for n in range(CYCLES * steps_a_cycle):
        for p in range(paths):
            kicks[p] = noise * math.sqrt(h) * generator.standard_normal()
        for p in range(paths):
            on = min(max(duty[p] * steps_a_cycle - n % steps_a_cycle, 0.0), 1.0)
            a, b, c = compiled_buck_rates(on, i[p], v[p])
            d, e, f = compiled_buck_rates(on, i[p] + h * a, v[p] + h * b + kicks[p])
            i[p], v[p], duty[p] = i[p] + h / 2 * (a + d), v[p] + h / 2 * (b + e) + kicks[p], duty[p] + h / 2 * (c + f)
        if (n + 1) % (CYCLES // OUTPUTS * steps_a_cycle) == 0:
            means[n // (CYCLES // OUTPUTS * steps_a_cycle)] = i.mean(), v.mean(), duty.mean()
    return means


def buck(generator, paths=200):
    def f(t, y):
        current, voltage, duty = y.unbind(1)
        return torch.stack(buck_rates((t * SWITCHING % 1 < duty).to(y.dtype), current, voltage), 1)

    def g(t, y):
        return torch.tensor([[0.0], [RIPPLE], [0.0]]).expand(len(y), 3, 1)

    sde, ts = SimpleNamespace(f=f, g=g, noise_type="additive", sde_type="ito"), np.linspace(0, 5e-3, OUTPUTS + 1)
    truth = buck_by_hand(1, 2000, 0.0, generator)
    ranges = np.abs(truth).max(0)

    def ours():
        return torchsde.sdeint(sde, torch.zeros(paths, 3), ts.tolist(), method="ua_auto")[1:].mean(1).numpy() / ranges

    errors = ((n, np.abs(buck_by_hand(1, n, 0.0, generator) - truth) / ranges) for n in 2 ** np.arange(9))
    steps = next(n for n, error in errors if error.max() <= 1e-3)
    peer = functools.partial(buck_by_hand, paths, steps, RIPPLE, generator)
    return row(f"closed-loop buck converter over 5 ms, {paths} paths: the mean state", ours, peer, truth / ranges, 0.1)


def torque(x, y, z, u, v, w):
    """That of the field (u, v, w) on the spin (x, y, z), with Gilbert's damping."""
    a, b, c = y * w - z * v, z * u - x * w, x * v - y * u
    return -a - DAMPING * (y * c - z * b), -b - DAMPING * (z * a - x * c), -c - DAMPING * (x * b - y * a)


compiled_torque = jit(torque)


@jit
def spin_move(x, y, z, h, u, v, w):
    a, b, c = compiled_torque(x, y, z, u, v, w + h * PRECESSION * z)
    push = h * PRECESSION * DAMPING * CURRENT
    return a + push * x * z, b + push * y * z, c - push * (x * x + y * y)


@jit
def spin_by_hand(paths, steps, generator):
    """Heun's method, with the length of the spin restored in each step. Returns the share that has switched."""
    h, x, y, z, fields = PULSE / steps, np.zeros(paths), np.zeros(paths), np.ones(paths), np.empty((3, paths))
    for _ in range(steps):
        for k in range(3):
            for p in range(paths):
                fields[k, p] = THERMAL * math.sqrt(h) * generator.standard_normal()
        for p in range(paths):
            u, v, w = fields[0, p], fields[1, p], fields[2, p]
            a, b, c = spin_move(x[p], y[p], z[p], h, u, v, w)
            d, e, f = spin_move(x[p] + a, y[p] + b, z[p] + c, h, u, v, w)
            a, b, c = x[p] + (a + d) / 2, y[p] + (b + e) / 2, z[p] + (c + f) / 2
            shrink = 1 / math.sqrt(a * a + b * b + c * c)
            x[p], y[p], z[p] = a * shrink, b * shrink, c * shrink
    return (z < 0).mean()


def switched_share(cells=1000):
    """By the Fokker-Planck equation in z, as a chain of jumps between neighbouring cells."""
    edges = np.cos(np.linspace(0, math.pi, cells + 1))
    z, widths = (edges[1:] + edges[:-1]) / 2, -np.diff(edges)
    rises, flows = np.diff(-BARRIER * (z - CURRENT) ** 2), DIFFUSION * (1 - edges[1:-1] ** 2) / -np.diff(z)
    rates = np.diag(flows * np.exp(-rises / 2) / widths[:-1], -1) + np.diag(flows * np.exp(rises / 2) / widths[1:], 1)
    return scipy.linalg.expm(PULSE * (rates - np.diag(rates.sum(0))))[z < 0, 0].sum()


def spin(generator, paths=4000):
    def f(t, m):
        x, y, z = m.unbind(1)
        push = DAMPING * CURRENT * torch.stack((x * z, y * z, -x * x - y * y), 1)
        return PRECESSION * (torch.stack(torque(x, y, z, 0, 0, z), 1) + push)

    def g(t, m):
        return THERMAL * torch.stack(torque(*m[..., None].unbind(1), *torch.eye(3)), 1)

    sde, truth = SimpleNamespace(f=f, g=g, noise_type="general", sde_type="stratonovich"), switched_share()

    def ours():
        y0, options = torch.eye(3)[2].repeat(paths, 1), {"tolerance": 1e-2}
        return (torchsde.sdeint(sde, y0, [0, PULSE], method="ua_auto", options=options)[-1, :, 2] < 0).double().mean()

    steps = next(n for n in 500 * 2 ** np.arange(6) if abs(spin_by_hand(5 * paths, n, generator) - truth) <= 0.01)
    peer = functools.partial(spin_by_hand, paths, steps, generator)
    return row(f"spin-torque switching, {paths:,} paths: the share that switches", ours, peer, truth, 1)


def row(name, ours, peer, truth, target):
    start = time.perf_counter()
    error = np.abs(np.asarray(ours()) - truth).max()
    first, (again, theirs) = time.perf_counter() - start, fastest(ours, peer)
    seconds = (f"{x:.2g}" for x in (first, again, theirs))
    return [name, f"{error:.0e}", *seconds, ratio(theirs / again), ratio(target), verdict(theirs / again >= target)]


def in_legs(wave, method, legs=200):
    sde = SimpleNamespace(noise_type="diagonal", sde_type="ito", g=lambda t, y: y / 10)
    sde.f, y = lambda t, y: wave(t) - y**3, torch.ones(64, 2)
    for n in range(legs):
        y = torchsde.sdeint(sde, y, [n / 100, (n + 1) / 100], method=method, dt=0.01)[-1]


def run():
    threads, generator = torch.get_num_threads(), np.random.Generator(np.random.SFC64(0))
    torch.set_num_threads(1)
    torch.manual_seed(0)
    header = ["model, and what is compared", "our error", "first solve", "again", "numba", "gain", "target", "met"]
    publish("short steps", table(header, [buck(generator), spin(generator)]))
    methods, rows = ("euler", "ua_integral", "ua_rk2", "ua_auto"), []
    for name, wave in ("`torch.sin(t)`", torch.sin), ("`math.sin(t)`", math.sin):
        euler, *ours = fastest(*(functools.partial(in_legs, wave, method) for method in methods))
        rows.append([name, *(ratio(seconds / euler) for seconds in ours)])
    publish("legs", table(["signal", "`ua_integral`", "`ua_rk2`", "`ua_auto`"], rows))
    torch.set_num_threads(threads)
