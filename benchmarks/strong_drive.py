"""`ua_stroboscopic` against torchsde's best, on Kapitza's pendulum over 10,000 periods."""

import functools
import math

import numpy as np
import torch
import torchsde
from scipy.integrate import solve_ivp

from torchsde_ua.problems import Kapitza

from .page import publish, ratio, table, verdict
from .timing import fastest

PERIODS, PATHS, TOLERANCE, TARGET = 10_000, 1000, 1e-3, 100
TIMES, START = [0.0, 1.0, 2.0, 3.0, 4.0], [0.8, 0.0]
PEERS = {"euler": "ito", "srk": "ito", "heun": "stratonovich", "midpoint": "stratonovich"}
PEERS |= {"reversible_heun": "stratonovich"}
FEW_PERIODS, TIMED_STEPS = 40, 200  # on which a peer's error is measured, and its time
LADDER = [4, 6, 8, 12, 16, 24, 32, 48, 64, 96]  # our steps, and a peer's steps in a period


def pendulum(periods, sde_type="ito", **named):
    sde = Kapitza(TIMES[-1] / (2 * math.pi * periods), **named)
    sde.sde_type = sde_type
    return sde


class Mirrored(torchsde.BaseBrownian):
    """Paths in opposite pairs, which leave the difference between two solvers almost without sampling error."""

    dtype, device, shape, levy_area_approximation = torch.float64, torch.device("cpu"), (PATHS, 1), "none"

    def __init__(self):
        self._half = torchsde.BrownianInterval(0, TIMES[-1], (PATHS // 2, 1), torch.float64, entropy=0)

    def __call__(self, ta, tb=None, return_U=False, return_A=False):
        increment = self._half(ta, tb)
        return torch.cat((increment, -increment))

    def __repr__(self):
        return "Mirrored"


def averaged_mean(bm, steps=512):
    """The mean angle of the averaged pendulum, which is within 1e-4 of the true one, by Heun's method."""
    sde, h, y = pendulum(PERIODS), TIMES[-1] / steps, np.tile(START, (PATHS, 1)).T

    def drift(y):
        return np.stack((y[1], np.sin(y[0]) - sde.drive**2 / 4 * np.sin(2 * y[0]) - sde.damping * y[1]))

    means = [y[0].mean()]
    for n in range(steps):
        guess = y + h * drift(y) + np.outer([0, sde.sigma], bm(n * h, (n + 1) * h))
        y = guess + h / 2 * (drift(guess) - drift(y))
        means.append(y[0].mean())
    return np.array(means[:: steps // (len(TIMES) - 1)])


def ours(steps, bm=None, **options):
    y0, dt = torch.tensor(START).repeat(PATHS, 1), TIMES[-1] / steps
    return torchsde.sdeint(pendulum(PERIODS), y0, TIMES, bm, "ua_stroboscopic", dt, options=options)


def our_steps():
    bm = Mirrored()
    exact = averaged_mean(bm)
    for steps in LADDER[2:]:
        if (error := np.abs(ours(steps, bm)[..., 0].mean(1).numpy() - exact).max()) <= TOLERANCE:
            return steps, error
    raise AssertionError("no step reaches the tolerance")


def peer_steps(method):
    """In a period. They are measured over few periods and without noise, which can only favour the peer.

    Past the ladder they are extrapolated with the order that its last rungs show.
    """
    sde, errors = pendulum(FEW_PERIODS, PEERS[method], sigma=0.0), []

    def drift(t, y):
        return [y[1], (1 + sde.drive * math.cos(t / sde.eps) / sde.eps) * math.sin(y[0]) - sde.damping * y[1]]

    exact = solve_ivp(drift, (0, TIMES[-1]), START, "DOP853", TIMES, rtol=1e-9, atol=1e-9).y[0]
    for steps in LADDER:
        ys = torchsde.sdeint(sde, torch.tensor([START]), TIMES, Free(1), method, sde.period / steps)
        errors.append(np.abs(ys[:, 0, 0].numpy() - exact).max())
        if errors[-1] <= TOLERANCE:
            return steps
    order = math.log(errors[-3] / errors[-1], LADDER[-1] / LADDER[-3])
    return round(LADDER[-1] * (errors[-1] / TOLERANCE) ** (1 / order))


class Free(Mirrored):
    """One increment, over and over: the peers get their noise for nothing."""

    levy_area_approximation = "space-time"

    def __init__(self, paths):
        self.shape, self._increment = (paths, 1), 1e-3 * torch.randn(paths, 1)

    def __call__(self, ta, tb=None, return_U=False, return_A=False):
        return (self._increment, 0 * self._increment) if return_U else self._increment


def peer_timing(method, steps):
    sde, y0 = pendulum(PERIODS, PEERS[method]), torch.tensor(START).repeat(PATHS, 1)
    dt = sde.period / steps
    return functools.partial(torchsde.sdeint, sde, y0, [0, TIMED_STEPS * dt], Free(PATHS), method, dt)


def run():
    (steps, error), needed = our_steps(), {method: peer_steps(method) for method in PEERS}
    solves = [functools.partial(ours, steps), functools.partial(ours, steps, compile=True)]
    solves[1]()
    eager, compiled, *timed = fastest(*solves, *map(peer_timing, needed, needed.values()), budget=5)
    peers = {method: time / TIMED_STEPS * needed[method] * PERIODS for method, time in zip(needed, timed)}
    best = min(peers.values())
    rows = [
        [f"torchsde `{name}`", f"{needed[name] * PERIODS:,}", f"{time:.0f}", "", ""] for name, time in peers.items()
    ]
    for name, time in (("`ua_stroboscopic`", eager), ("the same, compiled", compiled)):
        rows.append([name, steps, f"{time:.2g}", ratio(best / time), verdict(best / time >= TARGET)])
    header = ["solver", "steps", "seconds", "on torchsde's best", f"meets {TARGET}x"]
    note = (
        f"Our error is {error:.1e}. The peers' steps are extrapolated past {LADDER[-1]} a period; their noise is free."
    )
    publish("strong drive", f"{table(header, rows)}\n\n{note}")
