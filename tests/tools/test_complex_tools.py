import math

import pytest
import torch

import torchsde_ua

from ..plugin.test_complex_states import Z0, Wave
from ..support import Plain


def test_find_period():
    assert torchsde_ua.find_period(Wave(), Z0, [0, 1]) == pytest.approx(2 * math.pi / 300)


def test_convergence_study_sees_the_imaginary_part():
    sde = Plain(lambda t, z: 1j * z.imag)
    study = torchsde_ua.convergence_study(sde, torch.tensor([[1j]]), [0, 1], ["ua_integral", "euler"], [1 / 2])
    for row in study.rows:
        assert (row.strong_error, row.weak_error) == pytest.approx((math.e - 2.25,) * 2, abs=1e-3)
