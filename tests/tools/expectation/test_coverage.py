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
    assert result.method == CASES[name]().named.get("method", "ua_stroboscopic" if "strong" in name else "ua_rk2")


@pytest.mark.parametrize("seeds", [range(1, 3), pytest.param(range(3, 23), marks=pytest.mark.study)], ids=len)
def test_coverage(seeds):
    """A run counts only if all its entries are covered. The bar must not be far too wide either."""
    runs = [(miss / result.error[-1]).max() for name in CASES for result, miss in trials(name, seeds)]
    assert sum(run > 1 for run in runs) <= binom.ppf(0.99, len(runs), 0.05)
    assert torch.stack(runs).median() > 0.1
