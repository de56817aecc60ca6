"""`ua_auto` on generated problems. `python -m tests.automatic_study` prints the table of docs/automatic.md."""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
import torch
import torchsde

import torchsde_ua

from . import families

COUNTS = dict(zip((*families.QUIET, *families.NOISY), (90, 30, 30, 30, 60, 30, 30)))
TOLERANCES = {False: (1e-2, 1e-4, 1e-6), True: (1e-2, 3e-3, 1e-3)}  # without noise, and with it


class Outcome(NamedTuple):
    share: float  # the error over the tolerance
    warned: bool


def outcome(family, seed):
    trial, tolerance = family(np.random.default_rng(seed)), TOLERANCES[family in families.NOISY][seed % 3]
    torch.manual_seed(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", torchsde_ua.AccuracyWarning)
        options = {"tolerance": tolerance, "progress": False}
        ys = torchsde.sdeint(trial.sde, trial.y0, trial.ts.tolist(), method="ua_auto", options=options)
    return Outcome(trial.error(ys.numpy()) / tolerance, bool(caught))


def _prepare():
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)


if __name__ == "__main__":
    print("| family | problems | within the tolerance | warned | largest error | median error |")
    print("| --- " * 6 + "|")
    with ProcessPoolExecutor(int(sys.argv[1]) if sys.argv[1:] else None, initializer=_prepare) as pool:
        for family, count in COUNTS.items():
            shares, warned = map(np.array, zip(*pool.map(outcome, [family] * count, range(1000, 1000 + count))))
            counts, name = (count, (shares <= 1).sum(), warned.sum()), family.__name__.replace("_", " ")
            sizes = (f"{x:.2g} |" for x in (shares.max(), np.median(shares)))
            print(f"| {name} |", *(f"{n} |" for n in counts), *sizes, flush=True)
