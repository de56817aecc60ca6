"""Fast oscillators in their own coordinates: dY = (L Y + f_slow(t, Y)) dt + g(t, Y) dW, with L of size 1 / eps."""

import math

import torch
from torch import Tensor, nn


class _Oscillator(nn.Module):
    sde_type = "ito"
    noise_type = "additive"
    fast_linear: Tensor
    noise: Tensor

    def __init__(self, fast_linear: Tensor, noise: Tensor) -> None:
        super().__init__()
        self.register_buffer("fast_linear", fast_linear)
        self.register_buffer("noise", noise)

    def f_slow(self, t: Tensor, y: Tensor) -> Tensor:
        raise NotImplementedError

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        return y @ self.fast_linear.T + self.f_slow(t, y)

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        return self.noise.expand(len(y), *self.noise.shape)


def _rotation(rates: Tensor) -> Tensor:
    """dq = rates p dt and dp = -rates q dt, for the state (q, p)."""
    return torch.kron(torch.tensor([[0.0, 1.0], [-1.0, 0.0]]), rates.diag())


class HamiltonianHenonHeiles(_Oscillator):
    """The state is (q1, q2, p1, p2), and one noise channel of strength `sigma` acts on both momenta."""

    def __init__(self, eps: float, sigma: float = 0.2) -> None:
        super().__init__(_rotation(torch.tensor([1 / eps, 0.0])), torch.tensor([[0.0], [0.0], [sigma], [sigma]]))

    def f_slow(self, t: Tensor, y: Tensor) -> Tensor:
        q1, q2, _, p2 = y.unbind(1)
        return torch.stack((torch.zeros_like(q1), p2, -2 * q1 * q2, q2**2 - q2 - q1**2), 1)


class FermiPastaUlam(_Oscillator):
    """A chain of stiff linear springs, of frequency 1 / eps, between soft cubic ones.

    The state is (centres, stretches / eps, their two momenta), with one entry in each for each stiff spring.
    Independent noises of strength `sigma` act on the momenta of the centres.
    """

    def __init__(self, eps: float, springs: int = 3, sigma: float = 0.01) -> None:
        rates = torch.cat((torch.zeros(springs), torch.full((springs,), 1 / eps)))
        super().__init__(_rotation(rates), sigma * torch.eye(4 * springs)[:, 2 * springs : 3 * springs])
        self.eps = eps

    def f_slow(self, t: Tensor, y: Tensor) -> Tensor:
        centres, scaled, momenta, _ = y.chunk(4, 1)
        left, right = centres - self.eps * scaled, centres + self.eps * scaled
        tension = (nn.functional.pad(left, (0, 1)) - nn.functional.pad(right, (1, 0))) ** 3
        before, after = tension[:, :-1], tension[:, 1:]
        return torch.cat((momenta, torch.zeros_like(momenta), after - before, after + before), 1)

    @staticmethod
    def stiff_energies(y: Tensor) -> Tensor:
        _, scaled, _, momenta = y.chunk(4, -1)
        return (scaled**2 + momenta**2) / 2


class Schrodinger(_Oscillator):
    """i du = (-u_xx / eps + |u|^2 u) dt + sigma cos(x) u ∘ dW on the torus, by collocation. It keeps the mass.

    The state is the real and then the imaginary parts of the Fourier coefficients, in the order of `fftfreq`.
    """

    sde_type = "stratonovich"
    noise_type = "scalar"
    to_grid: Tensor

    def __init__(self, eps: float, modes: int = 16, sigma: float = 0.5) -> None:
        waves = torch.fft.fftfreq(modes, 1 / modes)
        x = 2 * math.pi * torch.arange(modes) / modes
        super().__init__(_rotation(waves**2 / eps), sigma * x.cos())
        cos, sin = torch.outer(waves, x).cos(), torch.outer(waves, x).sin()
        self.register_buffer("to_grid", torch.cat((torch.cat((cos, sin), 1), torch.cat((-sin, cos), 1))))

    def _times_potential(self, real: Tensor, imaginary: Tensor, potential: Tensor) -> Tensor:
        """The coefficients of -i potential u, from the values of u on the grid."""
        return torch.cat((potential * imaginary, -potential * real), 1) @ self.to_grid.T / real.shape[1]

    def f_slow(self, t: Tensor, y: Tensor) -> Tensor:
        real, imaginary = (y @ self.to_grid).chunk(2, 1)
        return self._times_potential(real, imaginary, real**2 + imaginary**2)

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        real, imaginary = (y @ self.to_grid).chunk(2, 1)
        return self._times_potential(real, imaginary, self.noise)[..., None]
