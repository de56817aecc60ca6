"""A loop that calls `sdeint` for each step, over the same loop with Euler."""

import functools
import math
from types import SimpleNamespace

import torch
import torchsde

import torchsde_ua  # noqa: F401

from .page import publish, ratio, table
from .timing import fastest, one_thread


def in_legs(wave, method, legs=200):
    sde = SimpleNamespace(noise_type="diagonal", sde_type="ito", g=lambda t, y: y / 10)
    sde.f, y = lambda t, y: wave(t) - y**3, torch.ones(64, 2)
    for n in range(legs):
        y = torchsde.sdeint(sde, y, [n / 100, (n + 1) / 100], method=method, dt=0.01)[-1]


@one_thread()
def run():
    torch.manual_seed(0)
    methods, rows = ("euler", "ua_integral", "ua_rk2", "ua_auto"), []
    for name, wave in ("`torch.sin(t)`", torch.sin), ("`math.sin(t)`", math.sin):
        euler, *ours = fastest(*(functools.partial(in_legs, wave, method) for method in methods))
        rows.append([name, *(ratio(seconds / euler) for seconds in ours)])
    publish("legs", table(["signal", "`ua_integral`", "`ua_rk2`", "`ua_auto`"], rows))
