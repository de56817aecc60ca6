"""`ua_auto` on generated problems. `python -m tests.automatic_study` prints the table of docs/automatic.md.

A noisy problem has one component and additive noise. Its law is judged on 4,096 paths, and only the part of the error
beyond three standard errors counts. So the study rules out gross errors in law, but not those near the tolerance.
"""

import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
import torch
import torchsde
from scipy.integrate import solve_ivp

import torchsde_ua

from .generated import Generated

TOLERANCES = 1e-2, 1e-4, 1e-6
_PATHS, _CELLS = 4096, 96


class Outcome(NamedTuple):
    tolerance: float
    is_noisy: bool
    error: float
    warned: bool
    seconds: float


def outcome(seed, tolerance):
    problem = Generated.draw(seed, stiff=0.2)
    is_noisy = len(problem.y0) == 1 and not problem.decay and problem.signal != "square" and tolerance > 1e-5
    sde = problem.sde(g=(lambda t, y: torch.full_like(y, 0.3)) if is_noisy else None)
    y0, start = torch.tensor(problem.y0).repeat(_PATHS if is_noisy else 1, 1), time.process_time()
    torch.manual_seed(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", torchsde_ua.AccuracyWarning)
        ys = torchsde.sdeint(sde, y0, problem.ts.tolist(), method="ua_auto", options={"tolerance": tolerance})
    seconds = time.process_time() - start
    error = error_in_law(problem, ys[..., 0].numpy(), 0.3) if is_noisy else problem.error(ys)
    return Outcome(tolerance, is_noisy, error, bool(caught), seconds)


def error_in_law(problem, ys, sigma):
    """That of E exp(iky) / k, for a long wave, which holds the mean and the spread, by Kolmogorov's equation."""
    low, high = ys.min() - 1.5, ys.max() + 1.5
    x, k = np.linspace(low, high, _CELLS, endpoint=False), 2j * np.pi * np.fft.rfftfreq(_CELLS, (high - low) / _CELLS)
    window = np.tanh(4 * (x - low)) ** 4 * np.tanh(4 * (high - x)) ** 4  # makes the equation periodic

    def backward(t, values):
        spectra = np.fft.rfft(values.reshape(2, -1))
        drift = window * problem.drift(t, x[:, None], np, problem.matrices)[:, 0]
        return -(drift * np.fft.irfft(k * spectra) + sigma**2 / 2 * np.fft.irfft(k * k * spectra)).ravel()

    turn = np.exp(k[1] * (x - low))
    found = solve_ivp(backward, (problem.end, 0), np.append(turn.real, turn.imag), rtol=1e-6, atol=1e-8).y[:, -1]
    series = np.fft.rfft(found.reshape(2, -1)) / _CELLS * np.where(k == 0, 1, 2)
    want = complex(*(series @ np.exp(k * (problem.y0[0] - low))).real)
    values = np.exp(k[1] * (ys[-1] - low))
    gap = abs(values.mean() - want) - 3 * values.std() / len(values) ** 0.5
    return max(gap, 0) / abs(k[1]) / np.ptp(ys)


def _case(number):
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    return outcome(1000 + number, TOLERANCES[number % 3])


if __name__ == "__main__":
    with ProcessPoolExecutor(int(sys.argv[1]) if sys.argv[1:] else None) as pool:
        outcomes = []
        for number, found in enumerate(pool.map(_case, range(300))):
            outcomes.append(found)
            print(number, *found, file=sys.stderr, flush=True)
    print("| tolerance | problems | with noise | within it | warned | largest error in silence | median error |")
    print("| --- " * 7 + "|")
    for tolerance in TOLERANCES:
        _, noisy, errors, warned, _ = map(np.array, zip(*(x for x in outcomes if x.tolerance == tolerance)))
        counts = len(errors), noisy.sum(), (errors <= tolerance).sum(), warned.sum()
        shares = errors[~warned].max() / tolerance, np.median(errors[~noisy]) / tolerance
        print(f"| {tolerance:.0e} |", *(f"{n} |" for n in counts), *(f"{x:.2g} of it |" for x in shares))
