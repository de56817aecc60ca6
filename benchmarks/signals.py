"""Drifts with no single period: two tones and a record at 10,000 cycles, and the context of a latent SDE."""

import copy
import functools
import itertools
import math

import numpy as np
import scipy.signal
import torch
import torchsde
from torch import nn

import torchsde_ua  # noqa: F401

from .page import publish, ratio, table, verdict
from .timing import fastest

CYCLES, PATHS, TOLERANCE, TARGET = 10_000, 10_000, 1e-4, 100
PEERS = {"euler": "ito", "srk": "ito", "heun": "stratonovich", "midpoint": "stratonovich"}
TIMED_STEPS, FINEST = 64, 20
START = [1.0, 0.0]


class Parametric(nn.Module):
    """An oscillator whose stiffness and push follow a signal. It is linear, so its mean is its path without noise."""

    noise_type, sde_type = "additive", "ito"

    def __init__(self, signal):
        super().__init__()
        self.signal, self.shift, self.sigma = signal, 0.0, 0.2

    def f(self, t, y):
        q, p, s = y[:, 0], y[:, 1], self.signal(t + self.shift)
        return torch.stack((p, -(1 + s) * q - 0.1 * p), 1)

    def g(self, t, y):
        return y.new_tensor([[0.0], [self.sigma]]).expand(len(y), 2, 1)


def tones(t):
    return torch.cos(2 * math.pi * CYCLES * t) + torch.cos(math.sqrt(2) * math.pi * CYCLES * t + 1) ** 2


@functools.cache
def record():
    """Noise in a band around the rate of the cycles, with five points in each."""
    band = scipy.signal.butter(2, [0.2, 0.6], "bandpass")
    values = scipy.signal.lfilter(*band, np.random.default_rng(0).standard_normal(5 * CYCLES + 2))
    return torch.tensor(values / values.std() + 0.5)


def recorded(t):
    x = t * (5 * CYCLES)
    index = x.long()
    return torch.lerp(record()[index], record()[index + 1], x - index)


def mean_under(signal, method, power):
    """Every step of a torchsde method is a matrix. One step of a batch, a path for each column, gives them all."""
    sde, steps = Parametric(signal), 2**power
    sde.sde_type, sde.sigma, sde.shift = PEERS[method], 0.0, (torch.arange(steps) / steps).repeat_interleave(2)
    product = torchsde.sdeint(sde, torch.eye(2).repeat(steps, 1), [0, 1 / steps], method=method, dt=1 / steps)[-1]
    product = product.view(steps, 2, 2)
    while len(product) > 1:
        product = product[::2] @ product[1::2]
    return torch.tensor(START) @ product[0]


def compare(name, signal):
    exact, y0, quiet = mean_under(signal, "midpoint", FINEST), torch.tensor(START).repeat(PATHS, 1), Parametric(signal)
    quiet.sigma = 0.0

    def needed(mean, powers):
        """The first step that meets the tolerance and whose half does too: a coarser one that does is luck."""
        met = functools.cache(lambda power: (mean(power) - exact).abs().max() <= TOLERANCE)
        return next(2**power for power in powers if met(power) and met(power + 1))

    steps = needed(lambda k: torchsde.sdeint(quiet, y0[:1], [0, 1], method="ua_rk2", dt=2**-k)[-1], range(2, 9))
    peers = {method: needed(functools.partial(mean_under, signal, method), range(6, FINEST)) for method in PEERS}

    def peer(method):
        sde, dt = Parametric(signal), 1 / peers[method]
        sde.sde_type = PEERS[method]
        return lambda: torchsde.sdeint(sde, y0, [0, TIMED_STEPS * dt], method=method, dt=dt)

    def ours(sde, **options):
        return torchsde.sdeint(sde, y0, [0, 1], method="ua_rk2", dt=1 / steps, options=options)

    sde, fresh = Parametric(signal), []
    ours(sde, compile=True)
    solves = [
        lambda: ours(fresh.append(copy.copy(sde)) or fresh[-1]),
        lambda: ours(sde),
        lambda: ours(sde, compile=True),
    ]
    first, again, compiled, *timed = fastest(*solves, *map(peer, peers), budget=3, most=5)
    seconds = {method: time / TIMED_STEPS * peers[method] for method, time in zip(peers, timed)}
    best = min(seconds, key=seconds.get)
    gains = [seconds[best] / time for time in (first, again, compiled)]
    met = " / ".join(verdict(gain >= TARGET) for gain in gains)
    return [name, f"`{best}`, {peers[best]:,} steps, {seconds[best]:.1f} s", steps, *map(ratio, gains), met]


class Latent(nn.Module):
    """A latent SDE with the sizes of torchsde's Lorenz example, and a context that jumps at the data's 50 times."""

    noise_type, sde_type = "diagonal", "ito"

    def __init__(self):
        super().__init__()

        def network(*sizes):
            layers = [layer for pair in itertools.pairwise(sizes) for layer in (nn.Linear(*pair), nn.Softplus())]
            return nn.Sequential(*layers[:-1])

        self.encoder, self.times = nn.GRU(3, 64), torch.linspace(0, 1, 50)
        self.posterior, self.prior = network(67, 128, 128, 3), network(3, 128, 128, 3)
        self.noises = nn.ModuleList(network(1, 128, 1) for _ in range(3))

    def f(self, t, y):
        return self.posterior(torch.cat((y, self.context[min(torch.searchsorted(self.times, t, right=True), 49)]), 1))

    def h(self, t, y):
        return self.prior(y)

    def g(self, t, y):
        return torch.cat([net(y[:, i : i + 1]) for i, net in enumerate(self.noises)], 1).sigmoid()

    def train_once(self, data, method):
        self.context = self.encoder(data)[0]
        ys, cost = torchsde.sdeint(self, data[0], self.times, method=method, dt=1e-2, logqp=True)
        ((ys - data).square().mean() + cost.mean()).backward()


def run():
    torch.manual_seed(0)
    rows = [compare("two tones", tones), compare("a record of 50,000 points", recorded)]
    header = ["signal", "torchsde's best", "our steps", "first solve", "again", "again, compiled", f"meets {TARGET}x"]
    torch.set_default_dtype(torch.float32)
    model, data, bars = Latent(), torch.randn(50, 128, 3), {"ua_integral": 4, "ua_rk2": 10}
    euler, *ours = fastest(*(functools.partial(model.train_once, data, m) for m in ("euler", *bars)), budget=8)
    costs = [
        f"`{m}` {ratio(t / euler)} (at most {bars[m]}x: {verdict(t / euler <= bars[m])})" for m, t in zip(bars, ours)
    ]
    publish(
        "signals", f"{table(header, rows)}\n\nA training iteration of the latent SDE, over Euler's: {', '.join(costs)}."
    )
