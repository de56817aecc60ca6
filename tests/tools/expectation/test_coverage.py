"""How often the error bar holds the exact answer. `python -m benchmarks.error_bars` runs more seeds."""

import pytest
import torch
from scipy.stats import binom

from .exact_means import CASES, trials


@pytest.mark.parametrize("name", CASES)
def test_the_bar_holds_the_truth(name):
    (result, miss), *_ = trials(name, range(1))
    assert result.converged
    assert (miss <= result.error[-1]).all()


@pytest.mark.parametrize(
    ("names", "seeds"),
    [
        pytest.param(["kink", "indicator", "rare_event", "heavy_tail"], range(1, 4), id="quick"),
        pytest.param(CASES, range(7, 17), id="all", marks=pytest.mark.study),
    ],
)
def test_coverage(names, seeds):
    """A run counts only if all its entries are covered. The bar must not be far too wide either."""
    runs = [(miss / result.error[-1]).max() for name in names for result, miss in trials(name, seeds)]
    assert sum(run > 1 for run in runs) <= binom.ppf(0.99, len(runs), 0.05)
    assert torch.stack(runs).median() > 0.1
