"""What the examples share: the `--quick` flag, and where figures go."""

import sys
from pathlib import Path

import matplotlib

matplotlib.use("Agg")

QUICK = "--quick" in sys.argv  # a run of seconds, too small for its figures to mean much


def save(figure, name):
    path = Path("figures", f"{name}.png")
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=100)
    print(f"Saved {path}")
