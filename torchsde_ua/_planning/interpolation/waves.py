"""Filon quadrature of quasi-periodic snapshots, at a cost that does not depend on the number of cycles.

On an interval, each column is fitted by sum_k p_k(t) exp(i w_k t), with polynomials p_k. The w_k are the sums and
differences of the signal's frequencies, up to some order. The fit is then integrated exactly.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._rules.integrals import Integrals
from ..._rules.times import spaced
from ..._rules.waves import WaveFit, unknowns
from .snapshots import Snapshots

_ORDERS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)  # how many frequencies a combination may add up
_POWERS = (1, 2, 4, 6)  # of t in an envelope
_MOST_FREQUENCIES = 64  # with more, even their pairs are too many to fit
_MOST_UNKNOWNS, _MOST_FLOPS = 400, 1e9  # a fit then takes about a tenth of a second
_GOOD, _PASSABLE = 1e-6, 2e-5  # residuals: for choosing the waves, and for accepting an interval
_SAMPLES_A_CYCLE, _FLOPS_A_SAMPLE = 8, 100  # what a scan would take, and a tenth of what each sample costs
_FEWEST_CYCLES = 16  # in an interval that is worth halving around a jump or a pulse
_FEW_FAULTS = 8  # in one interval: with more, the trouble is not local
_ENTRIES = 2**21


class Waves(NamedTuple):
    rates: np.ndarray  # (groups of paths, waves), angular
    powers: int


class Fitted(NamedTuple):
    owners: np.ndarray
    starts: np.ndarray
    lengths: np.ndarray
    integrals: Integrals


def choose_waves(
    snapshots: Snapshots, base: np.ndarray, starts: np.ndarray, length: float, total: float
) -> Waves | None:
    """The fewest that fit most of the steps from these starts, if that is cheaper than a scan of the `total` time."""
    base = base[:, base.max(0) * length > 1]  # a polynomial follows a wave that turns by less than a radian
    if not 0 < base.shape[1] <= _MOST_FREQUENCIES:
        return None
    scanning = _SAMPLES_A_CYCLE * base.max() * length / (2 * math.pi)
    flops = min(_MOST_FLOPS, _FLOPS_A_SAMPLE * scanning * total / length)
    options = [Waves(rates, powers) for rates in _combinations(base) for powers in _POWERS]
    for waves in sorted(options, key=lambda waves: unknowns(waves.rates.shape[1], waves.powers)):
        size = unknowns(waves.rates.shape[1], waves.powers)
        if size > min(_MOST_UNKNOWNS, scanning) or (4 * len(base) * size**3 > flops * len(base) ** 0.5 and size > 32):
            return None
        fit = WaveFit(waves.rates * length, waves.powers)
        values = snapshots.columns(starts[:, None] + length * fit.nodes)
        if np.median(_residual(snapshots, fit.fit(values)[1], values)) <= _GOOD:
            return waves
    return None


def _combinations(base: np.ndarray) -> list[np.ndarray]:
    """For each order, the distinct sums of up to so many frequencies, each with either sign."""
    mix, known, found = np.random.default_rng(0).uniform(1, 2, len(base)), base, []
    for order in range(1, _ORDERS[-1] + 1):
        keys = mix @ known
        ranked = np.argsort(np.abs(keys))
        distinct = np.diff(np.abs(keys[ranked]), prepend=0) > 1e-13 * np.abs(keys).max()
        known = (known * np.sign(keys))[:, ranked[distinct]]
        if unknowns(known.shape[1], 1) > _MOST_UNKNOWNS:
            break
        found += [known] * (order in _ORDERS)
        sums = known[:, :, None] + np.hstack((base, -base))[:, None]
        known = np.hstack((known, sums.reshape(len(base), -1)))
    return found


def _residual(snapshots: Snapshots, residuals: np.ndarray, values: np.ndarray) -> np.ndarray:
    size = np.maximum(np.abs(values).max(1), snapshots.usual)
    return ((np.abs(residuals).max(1) - 8 * snapshots.noise(size)) / size).max((1, 2))


def fit_waves(
    snapshots: Snapshots, waves: Waves, starts: np.ndarray, lengths: np.ndarray
) -> tuple[list[Fitted], np.ndarray]:
    """The pieces of these intervals that the waves fit, and for the others a row each: owner, start and length."""
    resolution, fitted, left = snapshots.resolution, [], [np.zeros((0, 3))]
    pending = np.stack((np.arange(len(starts)), starts, lengths), 1)
    shortest = _FEWEST_CYCLES * 2 * math.pi / np.abs(waves.rates).max()
    while len(pending):
        failed = np.ones(len(pending), bool)
        for length in np.unique(pending[pending[:, 2] > shortest / 8, 2]):
            fit, alike = WaveFit(waves.rates * length, waves.powers), np.flatnonzero(pending[:, 2] == length)
            checks = spaced(math.ceil(length / resolution)) if length > resolution else np.zeros(0)
            size = snapshots.groups * snapshots.count * max(len(fit.nodes), snapshots.count)
            for some in np.array_split(alike, -(-len(alike) * size // _ENTRIES) if size < _ENTRIES else len(alike)):
                coefficients, good = _tested(snapshots, fit, pending[some, 1], length, checks)
                failed[some], rows = ~good, pending[some[good]]
                fitted.append(
                    Fitted(rows[:, 0].astype(int), rows[:, 1], rows[:, 2], fit.integrals(coefficients[good], length))
                )
        pending = pending[failed]
        faults = np.bincount(pending[:, 0].astype(int), minlength=1)[pending[:, 0].astype(int)]
        halved = (pending[:, 2] > shortest) & (faults <= _FEW_FAULTS)
        left.append(pending[~halved])
        halves = pending[halved] * [1, 1, 0.5]
        pending = np.concatenate((halves, halves + halves[:, 2:] * [0, 1, 0]))
    return fitted, np.concatenate(left)


def _tested(
    snapshots: Snapshots, fit: WaveFit, starts: np.ndarray, length: float, checks: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients, and whether they fit: at the samples, at the ends, and densely enough to find a pulse."""
    values = snapshots.columns(starts[:, None] + length * fit.nodes)
    coefficients, residuals = fit.fit(values)
    good, checks = _residual(snapshots, residuals, values) <= _PASSABLE, np.append(checks, [1e-5, 1 - 1e-5])
    size = snapshots.groups * max(len(starts) * snapshots.count, coefficients.shape[2]) * len(checks)
    for x in np.array_split(checks, min(len(checks), -(-size // _ENTRIES))):
        if good.any():
            actual = snapshots.columns(starts[good, None] + length * x)
            defects = actual - (fit.basis(x) @ coefficients[good]).swapaxes(1, 2)
            good[good] = _residual(snapshots, defects / 10, values[good]) <= _PASSABLE  # it extrapolates a little
    return coefficients, good
