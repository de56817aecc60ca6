"""The points, and the Brownian motion made of them."""

import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.quasirandom import SobolEngine

from torchsde_ua._control.mesh import split
from torchsde_ua._rules.times import Span
from torchsde_ua._tools.expectation import bridge
from torchsde_ua._tools.expectation.numbers import Numbers
from torchsde_ua._tools.expectation.points import REPLICATES, SOBOL_COORDINATES, Points

from ...support import assert_close

POINTS = Points(5)
TIMES = st.lists(st.floats(1, 3), min_size=1, max_size=12)


def test_the_points_are_torchs():
    ours = POINTS.uniform(range(32), 0, SOBOL_COORDINATES).unflatten(0, (32, REPLICATES))
    gray = [i ^ (i >> 1) for i in range(32)]
    for replicate, seed in enumerate(np.random.default_rng(5).integers(2**62, size=REPLICATES).tolist()):
        theirs = SobolEngine(SOBOL_COORDINATES, scramble=True, seed=seed).draw(32, dtype=torch.float64)
        assert_close(ours[gray, replicate], theirs, 1e-9)


@given(st.integers(0, 70), st.integers(1, 30), st.integers(0, 80), st.integers(1, 9))
def test_a_point_does_not_depend_on_its_batch(start, length, first, count):
    part = POINTS.uniform(range(start, start + length), first, count)
    assert torch.equal(part, POINTS.uniform(range(100), first, count)[start * REPLICATES :][: length * REPLICATES])


def test_coordinates_are_independent_normals_on_both_sides_of_the_padding():
    z = torch.cat([POINTS.normal(range(2048), first, 3) for first in (0, 59, 62, 65, 68, 10**6)], 1)
    assert_close(z.mean(0), 0, 1e-3)
    assert_close(z.T @ z / len(z), torch.eye(18), 0.05)
    assert_close((z**4).mean(0), 3, 0.35)


def unit_bridge(knots):
    """Row i is the response to normal number i, so products of increments sum to their exact covariance."""
    return bridge.Bridge(lambda number: torch.eye(40)[:, [number]], Span(1.0, 3.0), knots, torch.zeros(1))


@given(TIMES, TIMES)
def test_any_queries_have_the_brownian_covariance(knots, queries):
    path = unit_bridge(knots)
    values, times = torch.cat([path(1.0, time) for time in queries], 1), torch.tensor(queries) - 1
    assert_close(values.T @ values, torch.minimum(times[:, None], times), 1e-13)
    assert_close(path(queries[0], 3.0) + path(queries[0]), path(3.0), 1e-15)


@pytest.mark.parametrize("pieces", [64, 3000])
def test_values_that_left_the_cache_come_back_the_same(pieces, monkeypatch):
    monkeypatch.setattr(bridge, "_CACHE_BYTES", 0)
    path = bridge.Bridge(lambda number: POINTS.normal(range(1), number, 1), Span(0.0, 1.0), [0.5], torch.zeros(1))
    times = np.linspace(0, 0.5, pieces + 1)
    first = [path(a, b) for a, b in itertools.pairwise(times)]
    assert_close(sum(first), path(0, 0.5), 1e-13)
    for i in (pieces - 100 % pieces, 1):
        assert torch.equal(path(times[i], times[i + 1]), first[i])
    assert len(path._cache) <= 48


@pytest.mark.parametrize("steps", [3, 70])
def test_short_steps_have_standard_numbers_and_one_path_on_all_levels(steps):
    """Each "path" is the response to one coordinate, so products of the numbers sum to their exact covariance."""
    mesh, identity = np.linspace(1, 2, steps + 1) ** 2, torch.eye(10 * steps)
    increments = []
    for cuts, points in enumerate((mesh, split(mesh), split(split(mesh)))):
        noise, count = (
            Numbers(lambda first, n: identity[:, first : first + n].clone(), mesh, cuts, 2, 1),
            len(points) - 1,
        )
        z = torch.cat([noise.draws(points, a, b, (2, 10 * steps, 1), identity).first for a, b in ((0, 1), (1, count))])
        assert_close(z.flatten(0, 1)[..., 0] @ z.flatten(0, 1)[..., 0].T, torch.eye(2 * count), 1e-5)
        increments.append(
            (z[:, 0, :, 0] * torch.tensor(np.diff(points)).sqrt()[:, None]).view(steps, 2**cuts, -1).sum(1)
        )
    assert_close(increments[1], increments[0], 1e-6)
    assert_close(increments[2], increments[0], 1e-6)
