"""The vectorised functions against numpy's, on every kind of number."""

import math

import numpy as np
import pytest
import torch

from torchsde_ua._engine.native.graph import Kind, record
from torchsde_ua._engine.native.rewrites import rewriter
from torchsde_ua._engine.native.scan import Laid, Scan

EDGES = [0.0, math.inf, math.nan, 1.0, 5e-324, 1e-310, 1e-300, 1e300, 1.7e308, 709.78, 709.79, 745.1, 745.2, 2.0**20]


def in_the_loop(function, x):
    x = torch.from_numpy(x)[:, None]
    scan, result = Scan(record(lambda x: [function(x)], [x], [Kind.PATH], [], rewriter), len(x), 1), torch.empty_like(x)
    scan.run([Laid.of(x, 1, False)], [Laid.of(result, 1, False), Laid.at({}, 1)], 1)
    return result[:, 0].numpy()


@pytest.mark.parametrize("name", ["sin", "cos", "exp", "expm1", "tanh", "log", "log1p", "sqrt"])
def test_within_four_units_in_the_last_place(name):
    random = np.random.default_rng(0)
    sizes = [*(10 ** random.uniform(-reach, reach, 20_000) for reach in (1, 3, 8, 300)), EDGES]
    x = np.concatenate([*sizes, 1 + random.normal(0, 1e-6, 1000), math.pi / 2 * np.arange(1000)])
    x = np.concatenate((x, -x))
    with np.errstate(all="ignore"):
        expected, got = getattr(np, name)(x), in_the_loop(getattr(torch, name), x)
    finite = np.isfinite(expected)
    np.testing.assert_array_equal(got[~finite], expected[~finite])
    assert (np.abs(got[finite] - expected[finite]) <= 4 * np.spacing(np.abs(expected[finite]))).all()


def test_a_size_neither_overflows_nor_underflows():
    x = np.array([0.0, 1e-200, 1.0, 1e200])
    np.testing.assert_allclose(in_the_loop(lambda x: torch.complex(3 * x, 4 * x).abs(), x), 5 * x, rtol=1e-15)
