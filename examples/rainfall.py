"""The water stored in a catchment, fed by four years of Seattle's daily rain. Units are mm and days.

The record is NOAA's, in the public domain, as the package vega_datasets ships it.
"""

import numpy as np
import scipy.linalg
import torch
import torchsde
from common import QUICK, print_gain, save, timed
from matplotlib import pyplot
from vega_datasets import data

import torchsde_ua  # noqa: F401

torch.set_default_dtype(torch.float64)
torch.manual_seed(0)
RECORD = data.seattle_weather().precipitation.to_numpy()[: 90 if QUICK else None].copy()
RAIN, PATHS = torch.tensor(RECORD), 4000
CAPACITY, DRAINAGE, SIGMA, START = 2000.0, 1 / 150, 0.01, 300.0


class Catchment:
    noise_type, sde_type = "diagonal", "ito"

    def f(self, t, y):
        rain = RAIN[t.long().clamp(max=len(RAIN) - 1)]
        return rain * (1 - y / CAPACITY) - DRAINAGE * y

    def g(self, t, y):
        return SIGMA * y


def exact_moments():
    """The mean and deviation on each day: (1, E y, E y²) obeys a linear equation, constant within a day."""
    moments = [np.array([1, START, START**2])]
    for rain in RECORD:
        loss = rain / CAPACITY + DRAINAGE
        day = scipy.linalg.expm([[0, 0, 0], [rain, -loss, 0], [0, 2 * rain, SIGMA**2 - 2 * loss]])
        moments.append(day @ moments[-1])
    _, mean, square = np.transpose(moments)
    return mean, np.sqrt(square - mean**2)


def euler_loop(paths, steps_a_day, generator):
    """The peer: the mean on each day, by the Euler-Maruyama method."""
    stores, means, h = np.full(paths, START), np.empty(len(RECORD)), 1 / steps_a_day
    for day, rain in enumerate(RECORD):
        means[day] = stores.mean()
        for _ in range(steps_a_day):
            for p in range(paths):
                growth = SIGMA * h**0.5 * generator.standard_normal() - h * (rain / CAPACITY + DRAINAGE)
                stores[p] += h * rain + growth * stores[p]
    return means


def error_of(means):
    return abs(means / mean[days] - 1).max()


y0, days = torch.full((PATHS, 1), START), np.arange(0, len(RAIN), 10)
ys, seconds = timed(torchsde.sdeint, Catchment(), y0, days.tolist(), method="ua_rk2", dt=30)
ys, (mean, deviation) = ys[..., 0].numpy(), exact_moments()
print(f"The mean is within {error_of(ys.mean(1)):.4f} of the exact one, relatively")
print_gain(seconds, euler_loop, PATHS, lambda means: error_of(means[days]), 0.005, (1, 2, 4, 8))

figure, (top, bottom) = pyplot.subplots(2, figsize=(10, 3.8), layout="constrained", sharex=True, height_ratios=(1, 3))
top.stairs(RAIN, fill=True)
top.set(ylabel="rain, mm")
bottom.plot(mean, color="0.3", linewidth=1, label="exact mean and deviation")
bottom.fill_between(range(len(mean)), mean - deviation, mean + deviation, color="0.88")
bottom.errorbar(days, ys.mean(1), ys.std(1), fmt="o", markersize=2.5, linewidth=0.6, label="ua_rk2, dt = 30 days")
bottom.set(xlabel="days from 1 January 2012", ylabel="stored water, mm", ylim=(150, 600))
bottom.legend(loc="upper center", ncols=2)
save(figure, "rainfall")
