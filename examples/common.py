"""What the examples share: the flags `--quick` and `--gain`, a seed, a clock, and where figures go."""

import sys
import time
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


def timed(function, *args, **named):
    """The function's result, and the CPU seconds that it took."""
    start = time.process_time()
    return function(*args, **named), time.process_time() - start


def print_gain(our_seconds, loop, paths, error_of, goal, resolutions):
    """With `--gain`, compile `loop(paths, resolution, generator)`, and time the first resolution to meet the goal."""
    if "--gain" not in sys.argv:
        return
    import numba

    loop, generator = numba.njit(loop, fastmath=True), np.random.Generator(np.random.SFC64(0))
    loop(1, resolutions[0], generator)  # compiling is not timed
    for resolution in resolutions:
        result, seconds = timed(loop, paths, resolution, generator)
        error = error_of(result)
        print(f"numba at resolution {resolution}: an error of {error:.2g} in {seconds:.2g} s")
        if error <= goal:
            print(f"Gain: {seconds / our_seconds:.2g}x, since our solve took {our_seconds:.2g} s")
            return
    print(f"The numba loop does not reach an error of {goal:.2g}")
