"""Energy passes among the stiff springs of a stochastic Fermi-Pasta-Ulam chain, over times of order 1 / eps.

The units are the usual ones of this problem: the masses and the soft springs' constant are 1.
"""

import numpy as np
import torch
import torchsde
from common import QUICK, print_gain, save, timed
from matplotlib import pyplot

from torchsde_ua.problems import FermiPastaUlam

torch.set_default_dtype(torch.float64)
torch.manual_seed(0)
EPS, SIGMA, OUTPUT_EVERY, OUTPUTS, PATHS = 1 / 500, 0.01, 10, 1 if QUICK else 30, 64
START = np.tile([1.0, 0.0, 0.0], 4)  # only the first stiff spring has energy


def averaged_theory(paths=1000, h=1 / 16):
    """The stiff springs' mean energies. The centres feel only each other, and couple the springs' amplitudes."""
    centres, _, momenta, _ = np.split(np.tile(START, (paths, 1)), 4, axis=1)
    amplitudes = np.tile(START[3:6] + 1j * START[9:], (paths, 1))
    differences = np.eye(3, 4) - np.eye(3, 4, k=1)  # the four soft springs' lengths, from the three centres
    neighbours, energies = abs(differences), []
    for _ in range(OUTPUTS + 1):
        energies.append((abs(amplitudes) ** 2 / 2).mean(0))
        for _ in range(round(OUTPUT_EVERY / h)):
            lengths = (centres + h / 2 * momenta) @ differences
            change = -h * lengths**2 * lengths @ differences.T + SIGMA * h**0.5 * np.random.randn(paths, 3)
            centres, momenta = centres + h * (momenta + change / 2), momenta + change
            amplitudes = amplitudes - 1.5j * EPS * h * (lengths**2 * (amplitudes @ neighbours)) @ neighbours.T
    return np.array(energies)


def verlet_loop(paths, steps_a_radian, generator):
    """The peer: the same energies by the Störmer-Verlet method, with a kick of the noise 16 times in a unit of time."""
    steps, energies = round(steps_a_radian / EPS / 16), np.zeros((OUTPUTS + 1, 3))
    h, y = 1 / 16 / steps, START.repeat(paths).reshape(4, 3, paths)
    centres, stretches, momenta, fast_momenta = y[0], EPS * y[1], y[2], y[3]
    lengths = np.zeros((4, paths))
    for output in range(OUTPUTS + 1):
        energies[output] = ((stretches / EPS) ** 2 + fast_momenta**2).sum(1) / (2 * paths)
        for n in range(16 * OUTPUT_EVERY * steps * (output < OUTPUTS)):
            if n % steps == 0:
                momenta += SIGMA / 4 * generator.standard_normal((3, paths))
            lengths[0] = 0
            for i in range(3):
                for p in range(paths):
                    centres[i, p] += h / 2 * momenta[i, p]
                    stretches[i, p] += h / 2 * fast_momenta[i, p]
                    lengths[i, p] += centres[i, p] - stretches[i, p]
                    lengths[i + 1, p] = -centres[i, p] - stretches[i, p]
            for i in range(3):
                for p in range(paths):
                    before, after = lengths[i, p] ** 3, lengths[i + 1, p] ** 3
                    momenta[i, p] += h * (after - before)
                    fast_momenta[i, p] += h * (after + before - stretches[i, p] / EPS**2)
                    centres[i, p] += h / 2 * momenta[i, p]
                    stretches[i, p] += h / 2 * fast_momenta[i, p]
    return energies


def error_of(energies):
    return abs(energies - theory).max()


y0, ts = torch.tensor(START).repeat(PATHS, 1), OUTPUT_EVERY * torch.arange(OUTPUTS + 1.0)
ys, seconds = timed(torchsde.sdeint, FermiPastaUlam(EPS, sigma=SIGMA), y0, ts, method="ua_rk2", dt=1 / 16)
energies, theory = FermiPastaUlam.stiff_energies(ys).mean(1).numpy(), averaged_theory()
print(f"The mean energies are within {error_of(energies):.4f} of the averaged theory's")
print_gain(seconds, verlet_loop, PATHS, error_of, 0.03, (1, 2, 3, 4, 6, 8))

figure, ax = pyplot.subplots(figsize=(10, 3.4), layout="constrained")
ax.plot(ts, theory, color="0.3", linewidth=1)[0].set_label("averaged theory")
ax.plot(ts, energies, "o", markersize=4, label=[f"ua_rk2, spring {i}" for i in (1, 2, 3)])
ax.plot(ts, energies.sum(1), "k.", label="their total")
ax.set(xlabel="t", ylabel="mean energy")
ax.legend(loc="center left", bbox_to_anchor=(1, 0.5))
save(figure, "fermi_pasta_ulam")
