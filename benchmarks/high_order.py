"""Work against precision without noise: `ua_collocation` beside two solvers of order 8 that resolve the oscillation."""

import functools
import math
import time
from types import SimpleNamespace

import matplotlib
import numpy as np
import torch
import torchsde
from matplotlib import pyplot
from scipy.integrate import solve_ivp

import torchsde_ua  # noqa: F401

from .cases import HAS_DIFFRAX
from .page import DOCS, publish, ratio, table
from .timing import fastest

PATHS, CHECKED = 1000, 8
MEASURED_CYCLES = 1000  # a peer's time and error at more cycles are those over so many, times the ratio
GOAL = 1e-8
CHOICES = (4, 2), (6, 2), (6, 4), (6, 8), (8, 1), (8, 2), (8, 4), (10, 1), (10, 2)  # of the order and the steps
STARTS = np.random.default_rng(0).uniform(0.2, 0.7, (PATHS, 4))


def drift(t, y, eps, m):
    """Of the Hénon-Heiles problem, with the components along the first axis."""
    cos, sin = m.cos(t / eps), m.sin(t / eps)
    q = y[0] * cos + y[2] * sin
    return 2 * sin * q * y[1], y[3], -2 * cos * q * y[1], -2 * q * q + y[1] * y[1] - y[1]


def quiet(eps):
    def f(t, y):
        return torch.stack(drift(t, y.unbind(1), eps, torch), 1)

    return SimpleNamespace(noise_type="diagonal", sde_type="ito", f=f, g=lambda t, y: torch.zeros_like(y))


def dop853(eps, end, tolerance, starts=STARTS):
    def rhs(t, y):
        return np.concatenate(drift(t, y.reshape(4, -1), eps, math))

    solution = solve_ivp(rhs, (0, end), starts.T.ravel(), "DOP853", [end], rtol=tolerance, atol=tolerance)
    return solution.y.reshape(4, -1).T


@functools.cache
def jitted_dopri8():
    import diffrax
    import jax

    jax.config.update("jax_enable_x64", True)

    def solve(eps, end, tolerance):
        term = diffrax.ODETerm(lambda t, y, eps: drift(t, y, eps, jax.numpy))
        controller, start = diffrax.PIDController(tolerance, tolerance), tuple(jax.numpy.asarray(STARTS.T))
        named = {"stepsize_controller": controller, "adjoint": diffrax.ForwardMode(), "max_steps": None}
        return diffrax.diffeqsolve(term, diffrax.Dopri8(), 0.0, end, eps, start, eps, **named).ys

    return jax.jit(solve)


def dopri8(eps, end, tolerance):
    return np.concatenate(jitted_dopri8()(eps, end, tolerance)).T


def peer_curve(solve, eps):
    """Pairs of seconds and error. The errors of a resolving solver pile up in proportion to the span."""
    end = min(1.0, MEASURED_CYCLES * 2 * math.pi * eps)
    truth, points = dop853(eps, end, 3e-14, STARTS[:CHECKED]), []
    solve(eps, end / 100, 1e-3)
    for tolerance in 10.0 ** -np.arange(4, 14):
        start = time.perf_counter()
        error = np.abs(solve(eps, end, tolerance)[:CHECKED] - truth).max()
        points.append(((time.perf_counter() - start) / end, error / end))
        if error / end < GOAL / 10:
            break
    return points


def our_curve(eps):
    """The points that no other choice of order and step beats. Past 1,000 cycles the truth is our own at order 12."""
    sde, y0 = quiet(eps), torch.tensor(STARTS)

    def solve(order, steps, y0=y0, compiled=True):
        options = {"order": order, "compile": compiled}
        return torchsde.sdeint(sde, y0, [0, 1], method="ua_collocation", dt=1 / steps, options=options)[-1].numpy()

    resolvable = 2 * math.pi * eps * MEASURED_CYCLES > 0.99
    truth = dop853(eps, 1.0, 3e-14, STARTS[:CHECKED]) if resolvable else solve(12, 32, y0[:CHECKED], False)
    points = []
    for order, steps in CHOICES:
        error = np.abs(solve(order, steps)[:CHECKED] - truth).max()
        points.append((fastest(functools.partial(solve, order, steps), budget=0.1)[0], error))
    return sorted(x for x in points if not any(y[0] < x[0] and y[1] < x[1] for y in points))


def seconds_at_goal(points):
    seconds, errors = np.log(sorted(points, key=lambda point: point[1])).T
    return float(np.exp(np.interp(math.log(GOAL), errors, seconds)))


def run():
    matplotlib.use("Agg")
    figure, axes = pyplot.subplots(1, 2, figsize=(9, 3.6), layout="constrained", sharey=True)
    peers, rows = {"scipy's DOP853": dop853} | ({"Diffrax's Dopri8": dopri8} if HAS_DIFFRAX else {}), []
    for cycles, ax in zip((10**3, 10**5), axes):
        eps = 1 / (2 * math.pi * cycles)
        curves = {"ua_collocation, compiled": our_curve(eps)} | {name: peer_curve(x, eps) for name, x in peers.items()}
        for name, points in curves.items():
            ax.loglog(*np.array(points).T, "o-", markersize=3, label=name)
        ax.set(title=f"{cycles:,} cycles", xlabel="seconds", ylim=(1e-11, 1e-2))
        ours, *others = map(seconds_at_goal, curves.values())
        rows.append([f"{cycles:,}", *(f"{x:.2g} s" for x in (ours, *others)), ratio(min(others) / ours)])
    axes[0].set_ylabel("error")
    axes[0].legend()
    figure.savefig(DOCS / "images" / "high_order.png", dpi=90)
    publish("high order", table(["cycles", "`ua_collocation`, compiled", *peers, "gain"], rows))
