"""A strong drive is solved rightly or reported, however it is written, and a weak one costs nothing."""

import math
import re
import warnings
from functools import cache

import numpy as np
import pytest
import torch
import torchsde

from torchsde_ua._checks import averaging_error

from ..support import TAU, Driven, Plain, ode, one_warning, start

W = TAU * 100
DRIVES = {
    "additive": lambda m, t, y: -(y**3) + 0.8 * W * m.cos(W * t),
    "linear": lambda m, t, y: -y + 0.8 * W * m.sin(W * t),
    "multiplicative": lambda m, t, y: -y * y + 0.5 * W * m.cos(W * t) * y,
    "saturating": lambda m, t, y: -m.sin(y) + 2 * W * m.cos(W * t),
    "dither": lambda m, t, y: W**0.5 * m.cos(W * t + y * y),
    "two tones": lambda m, t, y: -(y**3) + 100 * m.cos(200 * t) + 140 * m.cos(200 * 2**0.5 * t),
}
# The averaged path of `ua_micromacro` runs away, and the warning names that instead.
RUNAWAYS = {
    ("ua_micromacro", "multiplicative", 16): {"macro", "stiff"},
    ("ua_micromacro", "multiplicative", 50): {"finite"},
}
# The estimate is five times the true error, which just lifts it to where it is reported.
CAUTIOUS = {("ua_rk2", "additive", 50)}
GRID = np.linspace(0, 1, 4001)


@cache
def truth(name):
    return ode(lambda t, y: DRIVES[name](np, t, y), [1.0], GRID, rtol=1e-7, atol=1e-8)[:, 0]


def solve(f, method, dt, y0=1.0, ts=(0, 1)):
    """The solution, and the topics and the text of its warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ys = torchsde.sdeint(Plain(f), torch.full((1, 1), y0), ts, method=method, dt=dt).flatten().numpy()
    topics = {topic for warning in caught for topic in warning.message.topics}
    return ys, topics, " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("name", DRIVES)
@pytest.mark.parametrize("steps", [16, 50])
def test_right_or_reported(method, name, steps):
    """The error is the largest over the steps, as a share of the range that the true solution covers."""
    case, stride = (method, name, steps), (len(GRID) - 1) // steps
    ys, topics, text = solve(lambda t, y: DRIVES[name](torch, t, y), method, 1 / steps, ts=GRID[::stride].tolist())
    error = np.nan_to_num(np.abs(ys - truth(name)[::stride]), nan=math.inf).max() / np.ptp(truth(name))
    usual = 6e-3 if method == "ua_rk2" else 1 / steps

    if error > 10 and case in RUNAWAYS:
        assert topics == RUNAWAYS[case]
        return
    assert topics <= ({"amplitude", "macro"} if method == "ua_micromacro" else {"amplitude"})
    if error > usual:
        assert "amplitude" in topics
    if error < usual / 2 and case not in CAUTIOUS:
        assert not topics
    if "amplitude" in topics:
        stated = re.search(r"error is (?:about (\S+) of|as large as) the range", text)
        assert error / 4 < float(stated[1] or 1) < 8 * error


@pytest.mark.parametrize(("origin", "unit"), [(0, 1), (300, 1), (0, 1e-5)])
@pytest.mark.parametrize("cycles", [1000, 10**6])
def test_reported_in_any_units(origin, unit, cycles):
    def f(t, y):
        return unit * (-(((y - origin) / unit) ** 3) + 0.8 * TAU * cycles * torch.cos(TAU * cycles * t))

    assert solve(f, "ua_integral", 1 / 32, float(origin + unit))[1] == {"amplitude"}


def test_a_strong_drive_that_does_no_harm_is_not_reported():
    ys, topics, _ = solve(lambda t, y: -y + 0.8 * W * torch.cos(W * t), "ua_rk2", 1 / 32)
    assert not topics
    assert ys[-1] == pytest.approx(1 / math.e, abs=3e-3)


def test_a_drive_that_changes_the_noise():
    """The variance is that of g² = sin²(2 sin wt), and the method sees g = 0."""
    sde = Plain(
        lambda t, y: torch.stack((2 * W * torch.cos(W * t) + 0 * y[:, 0], 0 * y[:, 1] + 1), 1),
        lambda t, y: torch.stack((0 * y[:, 0], y[:, 0].sin()), 1),
    )
    one_warning("ua_stroboscopic", lambda: torchsde.sdeint(sde, torch.zeros(4, 2), [0, 1], method="ua_rk2", dt=1 / 20))


@pytest.mark.parametrize("eps", [1, 1e-3, 1e-6])
def test_a_weak_drive_is_not_measured(monkeypatch, method, eps):
    monkeypatch.setattr(averaging_error, "compare", None)
    assert torchsde.sdeint(Driven(eps=eps), start(), [0, 1], method=method, dt=1 / 16).isfinite().all()


def test_leaving_the_averaged_path_far_from_the_origin():
    sde = Plain(lambda t, y: (4 * torch.cos(TAU * 20.1 * t) - 1) * (y - 300) + 1)
    y0 = torch.full((1, 1), 301.0)
    one_warning("averaged path", lambda: torchsde.sdeint(sde, y0, [0, 20], method="ua_micromacro", dt=0.05))
