"""The slope of the worst weak error over eps from 1 to 1e-6. `pytest -rP` prints the slopes."""

import functools

import numpy as np
import pytest

from ...driven_hard import Circle, Sheared, numerical_moments, numerical_wave
from ...support import TAU, slope

pytestmark = [pytest.mark.study, pytest.mark.usefixtures("unmeasured")]  # a slope needs coarse steps too


def check(label, steps, error):
    """Among the periods are resonant ones, and those on both sides of the switch to leaping."""
    worst = [max(error(h, period) for period in (TAU, 0.3, h, h / 2.5, h / 8.3, TAU * 1e-6)) for h in steps]
    print(f"slope {label}: {slope(steps, worst):.2f}", *(f"{e:.1e}" for e in worst))
    assert slope(steps, worst) >= 1.8


@pytest.mark.parametrize(("noise", "sde_type"), [("additive", "ito"), ("scalar", "ito"), ("scalar", "stratonovich")])
def test_weak_order_against_the_kolmogorov_equation(noise, sde_type):
    exact = functools.cache(lambda period: Circle(noise, sde_type, period).expected_wave(0.5))

    def error(h, period):
        return abs(numerical_wave(Circle(noise, sde_type, period), h, 0.5) - exact(period))

    check(f"Kolmogorov {noise} {sde_type}", [1 / 4, 1 / 8, 1 / 16], error)


@pytest.mark.parametrize(
    ("noise", "sde_type"),
    [("additive", "ito")]
    + [(noise, sde_type) for noise in ("scalar", "diagonal", "general") for sde_type in ("ito", "stratonovich")],
)
def test_weak_order_against_floquet_theory(noise, sde_type):
    def error(h, period):
        sde = Sheared(noise, sde_type, period)
        return np.abs(numerical_moments(sde, h, 0.25) - sde.moments(0.25)).max()

    check(f"Floquet {noise} {sde_type}", [1 / 4, 1 / 8, 1 / 16], error)
