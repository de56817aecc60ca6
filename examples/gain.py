"""With `--gain`, a script of the gallery also measures what its method saves over torchsde's own."""

import functools
import sys
import time
import warnings
from types import SimpleNamespace

import torch
import torchsde
from common import QUICK

from torchsde_ua import AccuracyWarning

TOLERANCE = 0.1 if QUICK else 1e-3  # of the largest state
OUTPUTS, FEWEST_STEPS = 8, 32
MOST_SECONDS = 0.01 if QUICK else 30  # a slower solve of a peer is not tried, and gives a lower bound
TIMED = 4 if QUICK else 256  # of the peer's steps; its time is scaled up from them
PEERS = {"ito": ("euler", "srk"), "stratonovich": ("heun", "midpoint")}


@torch.no_grad()
def print_gain(sde, y0, end, method="ua_rk2", repeats=1000):
    """Errors are taken on the rows of `y0` with the noise off, and times on `repeats` copies of them with it on."""
    if "--gain" not in sys.argv:
        return
    torch.set_num_threads(1)
    ts = torch.linspace(0, end, OUTPUTS + 1, dtype=torch.float64)
    real_sde, real_y0 = in_real_terms(sde, y0)

    def quietly(sde, y0, ts, method, steps):
        model, bm = without_noise(sde, y0)
        return in_real_terms(sde, torchsde.sdeint(model, y0, ts, bm, method, dt=end / steps))[1]

    def close(ys, truth):
        return (ys - truth).abs().max() <= TOLERANCE * reference.abs().max()

    def peer_is_close(peer, steps):
        y = real_y0
        return all(
            close(y := quietly(real_sde, y, ts[i : i + 2], peer, steps)[1], reference[i + 1]) for i in range(OUTPUTS)
        )

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)  # the first steps may be too long, and say so
        solve, steps = functools.cache(lambda steps: quietly(sde, y0, ts, method, steps)), FEWEST_STEPS
        while not close(solve(steps), reference := solve(4 * steps)):
            steps *= 2
    first, second = (seconds(sde, y0.repeat(repeats, 1), ts, method, end / steps) for _ in range(2))
    print(f"{method}: {steps} steps, {first:.2g} s at first and then {second:.2g} s")

    choices = []
    for peer in PEERS[sde.sde_type]:
        step = seconds(real_sde, real_y0.repeat(repeats, 1), [0, end / 2**12], peer, end / 2**12 / TIMED) / TIMED
        choices += [(step * FEWEST_STEPS * 2**k, peer, FEWEST_STEPS * 2**k) for k in range(32)]
    for cost, peer, peer_steps in sorted(choices):
        if cost > MOST_SECONDS or peer_is_close(peer, peer_steps):
            at_least = "at least " * (cost > MOST_SECONDS)
            print(f"{peer}: {at_least}{peer_steps} steps, {cost:.2g} s")
            print(f"Gain: {at_least}{cost / first:.3g}x at first and then {cost / second:.3g}x")
            return


def seconds(sde, y0, ts, method, dt):
    start = time.process_time()
    torchsde.sdeint(sde, y0, ts, method=method, dt=dt)
    return time.process_time() - start


def altered(sde, **changes):
    names = ("noise_type", "sde_type", "f", "g", "f_slow", "fast_linear", "period")
    return SimpleNamespace(**{name: getattr(sde, name) for name in names if hasattr(sde, name)} | changes)


def in_real_terms(sde, y0):
    """torchsde's methods take no complex state."""
    if not y0.is_complex():
        return sde, y0

    def split(z, axis):
        return torch.cat((z.real, z.imag), axis)

    def real(function):
        return lambda t, y: split(function(t, torch.complex(*y.chunk(2, 1))), 1)

    return altered(sde, f=real(sde.f), g=real(sde.g)), split(y0, -1)


def without_noise(sde, y0):
    """The SDE with g = 0, and a Brownian motion that stays at 0 and so costs nothing."""
    shape = sde.g(torch.tensor(0.0), y0).shape

    class Still:
        levy_area_approximation, dtype, device = "space-time", y0.real.dtype, y0.device

        def __call__(self, *_, return_U=False, **__):
            zero = torch.zeros(self.shape, dtype=self.dtype)
            return (zero, zero) if return_U else zero

    Still.shape = (len(y0), shape[-1])
    return altered(sde, g=lambda t, y: y.new_zeros(len(y), *shape[1:])), Still()
