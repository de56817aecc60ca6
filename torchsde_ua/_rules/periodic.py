"""Filon quadrature for a step of many periods, over which the drift is a Fourier series with slow coefficients.

    f(t + s) = sum_{|k| <= K} c_k(s) exp(2πi k s / P), with polynomials c_k

The series is interpolated from a few samples and integrated in closed form, so the cost does not depend on the number
of periods. The weights are differentiable in the period P.
"""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from .gauss import gauss_nodes
from .rule import Moments, Rule
from .times import as_double

# Users pick steps of a whole number of periods. So the change from Gauss's rule to this one, and the ties in placing a
# window, are moved away from whole numbers by these fractions of a period.
_SWITCH_MARGIN, _TIE_MARGIN = 0.03, 0.013


class FourierBasis:
    """Trigonometric interpolation of degree K on 2K + 1 equally spaced phases of one period.

    Phases are in turns, counted from the start of the step.
    """

    def __init__(self, harmonics: int) -> None:
        self.count = 2 * harmonics + 1
        self.phases = as_double((np.arange(self.count) + 0.5) / self.count)
        self._rates = as_double(2 * np.pi * np.arange(1, harmonics + 1))
        self._analysis = self._waves(self.phases).conj().T * (2 / self.count)

    def _waves(self, turns: Tensor) -> Tensor:
        return torch.exp(1j * turns.frac()[..., None] * self._rates)

    def cardinal(self, turns: Tensor) -> Tensor:
        """Return the cardinal functions l_j(u) = (1 + 2 sum_k cos 2πk(u - phase_j)) / (2K + 1) at these phases."""
        return 1 / self.count + (self._waves(turns) @ self._analysis).real

    def antiderivative(self, turns: Tensor) -> Tensor:
        """Return the weights for the micromotion: the integral of the drift less its mean from 0 to `turns`.

        The variable of integration is the phase, so the result must be multiplied by the period.
        """
        return (((self._waves(turns) - 1) / self._rates) @ self._analysis).imag

    def power_integrals(self, lengths: Tensor, powers: int) -> Tensor:
        """Return Filon's moments ∫ l_j(u) x^q du over `lengths` turns, indexed [step, q, j].

        Here x = 2 (u - phase_j) / length - 1. Integration by parts gives each power from the one before.
        """
        length = lengths[:, None]
        x0 = -2 * self.phases / length - 1
        x1 = x0 + 2
        wave0 = self._analysis.T
        wave1 = wave0 * self._waves(length)
        rows, by_parts = [], torch.zeros_like(wave0)
        for q in range(powers):
            ends = x1[..., None] ** q * wave1 - x0[..., None] ** q * wave0
            by_parts = (ends - 2 * q / length[..., None] * by_parts) / (1j * self._rates)
            mean = length * (x1 ** (q + 1) - x0 ** (q + 1)) / (2 * (q + 1) * self.count)
            rows.append(mean + by_parts.sum(2).real)
        return torch.stack(rows, 1)


def spans_periods(turns: np.ndarray | float, windows: int) -> np.ndarray:
    """Return whether a step of so many periods is long enough for a `fourier_rule` with these windows."""
    return np.asarray(turns >= max(windows, 2) + _SWITCH_MARGIN)


def fourier_rule(
    lengths: np.ndarray, checks: np.ndarray, period: Tensor, harmonics: int, windows: int, fast_diffusion: bool = False
) -> Rule:
    """The cardinal functions are those of a `FourierBasis` times Lagrange polynomials in time.

    The rule samples `windows` whole periods, near the Gauss nodes of the step, so the Fourier coefficients are
    polynomials of degree `windows - 1`. One window serves a drift that is exactly periodic.
    """
    basis, turns = FourierBasis(harmonics), as_double(lengths) / period
    starts = as_double(_window_starts(lengths[:, None] / float(period.detach()), windows))
    lagrange = torch.linalg.inv(_powers(2 * starts / turns[:, None] - 1, windows))
    offsets = period * (starts[..., None] + basis.phases).flatten(1)
    weights = period * (lagrange.mT @ basis.power_integrals(turns, windows)).flatten(1)[..., None]
    with torch.no_grad():
        checked = as_double(checks) / period
        slow = _powers(2 * (checked[..., None] - basis.phases) / turns[:, None, None] - 1, windows) @ lagrange[:, None]
        at_checks = (slow * basis.cardinal(checked)[..., None]).mT.flatten(2)[..., None]
    moments = partial(_moments, basis, period, turns)
    return Rule(
        as_double(lengths), offsets, weights, as_double(checks), at_checks, moments, True, False, fast_diffusion
    )


def _window_starts(turns: np.ndarray, windows: int) -> np.ndarray:
    """The distinct whole periods that lie nearest to the Gauss nodes of steps of so many turns."""
    order, nearest = np.arange(windows), np.floor(gauss_nodes(windows)[0] * turns + _TIE_MARGIN)
    return np.maximum.accumulate(np.clip(nearest - order, 0, np.floor(turns) - windows), 1) + order


def _moments(basis: FourierBasis, period: Tensor, turns: Tensor) -> Moments:
    zeroth, centred = basis.power_integrals(turns, 2).unbind(1)
    first = (centred + zeroth) / 2 + zeroth * basis.phases / turns[:, None]
    finer = FourierBasis(basis.count - 1)  # a product of two series has twice the harmonics
    weighted = basis.cardinal(finer.phases).T * finer.power_integrals(turns, 1)
    nested = (first * turns[:, None] / basis.count)[..., None] + weighted @ basis.antiderivative(finer.phases)
    return Moments((period * zeroth)[..., None], (period * first)[..., None], (period**2 * nested)[..., None])


def _powers(x: Tensor, count: int) -> Tensor:
    return torch.stack([x**q for q in range(count)], dim=-1)
