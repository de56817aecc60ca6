import numpy as np
import pytest
import scipy.stats
import torch
import torchsde

from torchsde_ua._engine.normals import Normals

from ..support import Plain

LEVEL = 1e-4


def normals(keys, rows, paths):
    return Normals(keys, (len(keys), paths, rows), torch.float64)[:].mT


def test_each_is_a_standard_normal():
    x = normals([hash((5, n, 0)) for n in range(20)], 5, 10_001).flatten().numpy()
    assert scipy.stats.kstest(x, "norm").pvalue > LEVEL
    assert scipy.stats.binomtest(int((np.abs(x) > 4).sum()), len(x), 2 * scipy.stats.norm.sf(4)).pvalue > LEVEL


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_neighbours_are_independent_even_under_consecutive_keys(axis):
    x = normals(range(80), 80, 80).movedim(axis, 0).numpy()
    bins = np.digitize(x, scipy.stats.norm.ppf(np.arange(1, 16) / 16))
    for first, second in ((bins[:-1:2], bins[1::2]), (bins[1:-1:2], bins[2::2]), (bins[:-2:4], bins[2::4])):
        assert scipy.stats.chisquare(np.bincount((16 * first + second).flatten(), minlength=256)).pvalue > LEVEL


def walk(seed, paths=4, steps=8):
    torch.manual_seed(seed)
    sde = Plain(lambda t, y: 0 * y, lambda t, y: torch.ones_like(y))
    return torchsde.sdeint(sde, torch.zeros(paths, 2), torch.arange(steps + 1) / 8, method="ua_integral", dt=1 / 8)


def test_follows_the_seed_and_not_the_batch_or_the_span():
    assert torch.equal(walk(0), walk(0)) and not torch.isclose(walk(0), walk(1))[1:].any()
    torch.testing.assert_close(walk(0, 20_001, 12)[:9, :4], walk(0), rtol=0, atol=1e-14)


def test_a_walk_has_the_covariance_of_brownian_motion():
    ys, times = walk(0, 40_000)[1:], torch.arange(1, 9) / 8
    expected = torch.kron(torch.minimum(times, times[:, None]), torch.eye(2))
    assert (ys.mT.flatten(0, 1).cov() - expected).abs().max() < 5 * (2 / 40_000) ** 0.5
