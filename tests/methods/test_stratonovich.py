"""A Stratonovich SDE with an oscillating diffusion is as accurate as the Itô SDE of the same averaged law."""

import math

import pytest
import scipy.special
import torch
import torchsde

CARRIER, GAIN, SNR = 2 * math.pi * 455e3, 2 * math.pi * 100, 2.0


class PhaseLockedLoop:
    """Averaged, dφ = -K sin φ dt + √(2K/SNR) dW in either sense, whose stationary density is exp(SNR cos φ)."""

    noise_type = "diagonal"

    def __init__(self, sde_type):
        self.sde_type = sde_type

    def f(self, t, phase):
        return -2 * GAIN * torch.sin(CARRIER * t) * torch.cos(CARRIER * t - phase)

    def g(self, t, phase):
        return -math.sqrt(4 * GAIN / SNR) * torch.cos(CARRIER * t - phase)


@pytest.mark.parametrize("sde_type", ["ito", "stratonovich"])
@pytest.mark.parametrize(("name", "dt"), [("ua_rk2", 2e-4), ("ua_integral", 5e-5), ("ua_micromacro", 5e-5)])
@pytest.mark.slow
def test_a_phase_locked_loop_has_tikhonovs_density(name, dt, sde_type):
    """A mean cosine that is off by 0.012 puts the time between cycle slips off by 15%."""
    ts = torch.arange(13) * 2e-3
    phases = torchsde.sdeint(PhaseLockedLoop(sde_type), torch.zeros(8000, 1), ts, method=name, dt=dt)[5:]
    assert phases.cos().mean().item() == pytest.approx(scipy.special.i1(SNR) / scipy.special.i0(SNR), abs=0.012)
