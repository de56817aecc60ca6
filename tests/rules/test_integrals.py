"""The closed forms behind learned rules, against a fine grid."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from torchsde_ua._rules.integrals import joined
from torchsde_ua._rules.panels import panel
from torchsde_ua._rules.waves import WaveFit


def on_a_grid(signal, length, count=200_000):
    s = length * (np.arange(count) + 0.5) / count
    pieces = signal(s) * length / count
    return pieces.sum(0), s @ pieces, pieces.T @ (pieces.cumsum(0) - pieces / 2)


def assert_integrals(got, exact):
    for a, b in zip(got, exact):
        np.testing.assert_allclose(a[0, 0], b, atol=1e-6)


@given(st.floats(0.01, 300), st.floats(0.01, 300), st.floats(0.1, 2))
def test_waves_at_any_two_rates(a, b, length):
    def signal(s):
        return np.stack((1 + s * s, np.cos(a * s + 1), s * np.sin(b * s)), -1)

    fit = WaveFit(length * np.array([[a, b]]), 3)
    coefficients, _ = fit.fit(signal(length * fit.nodes)[None, :, None])
    assert_integrals(fit.integrals(coefficients, length), on_a_grid(signal, length))


@given(st.lists(st.floats(0.01, 0.3), min_size=1, max_size=6), st.integers(1, 3))
def test_panels_join_and_repeat(lengths, copies):
    lengths, rule = np.array(lengths), panel(32)
    starts, period = lengths.cumsum() - lengths, lengths.sum()

    def signal(s):
        return np.stack((1 + np.sin(2 * np.pi * s / period), np.cos(4 * np.pi * s / period + 1)), -1)

    parts = rule.integrals(signal(starts[:, None] + np.outer(lengths, rule.nodes))[:, :, None], lengths)
    whole = joined(starts, parts, np.array([0])).repeated(period, np.array([copies]))
    assert_integrals(whole, on_a_grid(signal, copies * period))
