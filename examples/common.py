"""What the examples share: the `--quick` flag, a seed, and where figures go."""

import sys
from pathlib import Path

import matplotlib
import numpy as np

matplotlib.use("Agg")
np.random.seed(0)  # torchsde's own methods draw their default noise from numpy

QUICK = "--quick" in sys.argv  # a run of seconds, too small for its figures to mean much


def save(figure, name):
    path = Path("figures", f"{name}.png")
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=100)
    print(f"Saved {path}")
