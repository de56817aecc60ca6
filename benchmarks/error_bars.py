"""How often the bar of `expectation` holds the truth: `python -m benchmarks.error_bars [seeds] [problem ...]`."""

import sys

import torch

from tests.tools.expectation.exact_means import CASES, trials

from .page import table


def row(name, seeds):
    """A run counts as covered only if all its entries are."""
    results = trials(name, range(seeds))
    runs = [((miss / result.error[-1]).max(), result.converged) for result, miss in results]
    shares, converged = map(torch.tensor, zip(*runs))
    cells = f"{(shares <= 1).double().mean():.1%}", f"{shares.median():.2f}", f"{shares.max():.2f}"
    print(name, *cells, file=sys.stderr)
    return name.replace("_", " "), *cells, f"{int(converged.sum())} of {seeds}"


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    rows = [row(name, int(sys.argv[1]) if sys.argv[1:] else 200) for name in sys.argv[2:] or CASES]
    print(table(["problem", "covered", "median error / bar", "largest", "converged"], rows))
