"""The tables of `ua_stroboscopic`."""

import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchsde_ua._methods.stroboscopic.periods import Periods

from ...support import assert_close


@given(st.integers(5, 10**7))
def test_a_leap_is_the_binomial_series_to_third_order(k):
    from torchsde_ua._methods.stroboscopic.tableaux import leap_weights

    (turns,), (weights,) = leap_weights(np.array([k]))
    rate, stages = 0.3 / k, np.zeros(3)
    for i, row in enumerate((np.zeros(3), weights[0], weights[1])):
        stages[i] = rate * (1 + row @ stages)
    series = k * rate * (1 + (k - 1) * rate / 2 * (1 + (k - 2) * rate / 3))
    assert abs(weights[2] @ stages - series) < 1e-12
    assert abs(weights[2] @ turns**2 / ((k - 1) * k * (2 * k - 1) / 6) - 1) < 1e-12
    assert 0 <= turns.min() <= turns.max() < k


@given(
    start=st.floats(-50, 50),
    periods=st.floats(8, 300),
    breaks=st.lists(st.integers(0, 99), max_size=4, unique=True),
    stages=st.integers(2, 5),
)
def test_the_routes_of_a_leap_join_up_and_carry_the_noise_of_the_step(start, periods, breaks, stages):
    period, breaks = 0.37, tuple(np.sort(breaks) / 100)
    end = start + periods * period
    layout = Periods(torch.tensor(period), breaks)
    before, _, leapt, after = layout.leap(np.array([start]), np.array([end]), stages)
    starts, lengths, times, variances = (torch.cat(pair, 1)[0] for pair in zip(before, after))
    assert_close(lengths.sum() + leapt[0] * period, end - start, 1e-11)
    assert_close(variances.sum(), end - start, 1e-11)
    assert_close(variances @ times, (end**2 - start**2) / 2, 1e-9)
    assert variances.min() > -1e-13
    assert start - 1e-12 <= min(starts.min(), times.min()) <= max(starts.max(), times.max()) <= end + 1e-12
    for phase in breaks:  # no panel straddles one
        early, late = (torch.floor((starts + share * lengths) / period - phase) for share in (0.001, 0.999))
        assert (early == late)[lengths.abs() > 1e-9].all()
