"""The stochastic cubic Schrödinger equation with 16 Fourier modes: checked at eps = 1/4, then run at eps = 1e-6."""

import math

import torch
import torchsde
from common import QUICK, save
from gain import print_gain
from matplotlib import pyplot

from torchsde_ua import problems

torch.set_default_dtype(torch.float64)
torch.manual_seed(0)
MODES = 16


class Schrodinger:
    """i du = (-u_xx / eps + |u|² u) dt + cos(x) u / 2 ∘ dW on the torus. The state is u's Fourier coefficients."""

    noise_type, sde_type = "scalar", "stratonovich"

    def __init__(self, eps):
        self.fast_linear = -1j * torch.fft.fftfreq(MODES, 1 / MODES) ** 2 / eps  # the diagonal
        self.potential = torch.cos(2 * math.pi * torch.arange(MODES) / MODES) / 2

    def f(self, t, c):
        return self.fast_linear * c + self.f_slow(t, c)

    def f_slow(self, t, c):
        u = torch.fft.ifft(c, norm="forward")
        return -1j * torch.fft.fft(u * u.conj() * u, norm="forward")

    def g(self, t, c):
        return -1j * torch.fft.fft(self.potential * torch.fft.ifft(c))[..., None]


def mass_error(cs):
    return (cs.norm(dim=2) ** 2 / c0.norm(dim=1) ** 2 - 1).square().mean(1).sqrt()


c0, ts = torch.zeros(4 if QUICK else 64, MODES, dtype=torch.complex128), torch.arange(2 if QUICK else 17) / 16
c0[:, 0], c0[:, 1], c0[:, -1] = 0.8, 0.5, 0.3

figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
bm = torchsde.BrownianInterval(0, 1, (len(c0), 1), entropy=0)
ours = torchsde.sdeint(Schrodinger(eps=1 / 4), c0, ts, bm, "ua_rk2", dt=2**-6).abs().square().mean(1)
# torchsde's own methods take the same equation in real and imaginary parts.
ys = torchsde.sdeint(problems.Schrodinger(eps=1 / 4), torch.cat((c0.real, c0.imag), 1), ts, bm, "midpoint", dt=2**-13)
reference = torch.complex(*ys.chunk(2, 2)).abs().square().mean(1)
print(f"eps = 1/4: the mean masses of the modes differ from midpoint's by at most {(ours - reference).abs().max():.4f}")
for eps, paths in [(1 / 4, 4)] if QUICK else [(1 / 4, 1000), (1 / 64, 64)]:
    print_gain(Schrodinger(eps), c0[:1], 1, repeats=paths)
for color, mode in enumerate((0, 1, -1, 2)):
    left.plot(ts, reference[:, mode], f"C{color}", label=f"mode {mode}")
    left.plot(ts, ours[:, mode], f"C{color}o", fillstyle="none")
left.set(title="eps = 1/4: midpoint (lines) and ua_rk2 (dots)", xlabel="t", ylabel="mean mass")
left.legend(loc="center left", bbox_to_anchor=(0, 0.65), ncols=2)

for power in (4,) if QUICK else (4, 6, 8):
    error = mass_error(torchsde.sdeint(Schrodinger(eps=1e-6), c0, ts, method="ua_rk2", dt=2.0**-power))
    print(f"eps = 1e-6, dt = 2^-{power}: the mass is kept to {error[-1]:.1e} (relative, root mean square)")
    right.semilogy(ts[1:], error[1:], label=f"dt = 2^-{power}")
right.set(title="eps = 1e-6: ua_rk2", xlabel="t", ylabel="relative error of the mass")
right.legend()
save(figure, "schrodinger")
