"""Physical models in their own coordinates, against master equations, scipy and averaged limits."""

import functools
import math

import numpy as np
import pytest
import torch
import torchsde

from ..noise_free import hermite
from ..support import TAU, Plain, Scripted, ode, slope

ROOT2 = math.sqrt(2)
STEPS = [1 / 16, 1 / 32, 1 / 64]
AVERAGED = 1e7  # from this frequency on the averaged model is the truth, and scipy could not follow the whole one


class Atom:
    """Levels with these energies, whose neighbours are coupled by a sum of tones, and which a noise dephases."""

    noise_type, sde_type = "scalar", "stratonovich"

    def __init__(self, energies, tones, rabi, dephasing=0.5, declared=True):
        self.energies, self.tones, self.rabi = np.array(energies), tones, rabi
        self.dipole = np.eye(len(energies), k=1) + np.eye(len(energies), k=-1)
        self.jump = dephasing * np.linspace(-1, 1, len(energies))
        self._linear, self._kick = torch.tensor(-1j * self.energies), torch.tensor(-1j * self.jump)
        self._coupling = torch.tensor(-1j * self.dipole)
        self.fast_linear = self._linear if declared else None

    def f(self, t, z):
        return self._linear * z + self.rabi * sum(torch.cos(w * t) for w in self.tones) * z @ self._coupling

    def g(self, t, z):
        return (self._kick * z)[..., None]

    def lindblad(self, rotating_wave=False):
        """The density matrix at t = 1, from the lowest level. It is integrated in the interaction picture."""
        gaps, decay = (np.subtract.outer(x, x) for x in (self.energies, self.jump))

        def rhs(t, flat):
            rho = flat.reshape(gaps.shape)
            if rotating_wave:
                h = self.rabi / 2 * self.dipole
            else:
                h = self.rabi * sum(math.cos(w * t) for w in self.tones) * self.dipole * np.exp(1j * gaps * t)
            return (-1j * (h @ rho - rho @ h) - decay**2 / 2 * rho).ravel()

        start = np.eye(gaps.size, dtype=complex)[0]
        return ode(rhs, start, [0, 1], rtol=1e-8, atol=1e-9)[-1].reshape(gaps.shape) * np.exp(-1j * gaps)


def density(atom, method, h):
    """E[z z*] at t = 1 under the method, with no sampling error.

    A step is a matrix that depends on its increment. Each Gauss-Hermite node takes a whole basis through all steps.
    """
    size, (nodes, weights) = len(atom.energies), hermite(5, 1)
    slopes = torch.tensor(nodes).repeat_interleave(size, 0) / math.sqrt(h)
    bm = Scripted(lambda a, b: slopes * (b - a), slopes.shape)
    basis, ts = torch.eye(size, dtype=torch.complex128).repeat(len(nodes), 1), torch.arange(round(1 / h) + 1) * h
    flows = torchsde.sdeint(atom, basis, ts, bm, method, dt=h).unflatten(1, (-1, size)).mT.numpy()
    rho = np.diag(np.eye(size)[0])
    for step in flows[1:] @ np.linalg.inv(flows[:-1]):
        rho = np.tensordot(weights, step @ rho @ step.conj().swapaxes(1, 2), 1)
    return rho


def qubit(w, rabi=3.0, detuning=1.0, **named):
    return Atom([-w / 2, w / 2], [w * detuning], rabi, **named)


def ladder(w, **named):
    return Atom([0, w, w + ROOT2 * w], [w, ROOT2 * w], 3.0, **named)


@functools.cache
def atom_truth(make, w):
    return make(w).lindblad(rotating_wave=w >= AVERAGED)


@pytest.mark.parametrize("declared", [True, False])
def test_bloch_siegert_shift(declared):
    atom = qubit(128 * TAU, rabi=8.0, declared=declared)  # a step is one whole turn of the frame
    exact, got = atom.lindblad(), density(atom, "ua_rk2", 1 / 64)
    assert np.abs(got - exact).max() < 2e-4
    # At resonance, only the shift gives the coherence a real part.
    assert abs(atom.lindblad(rotating_wave=True)[0, 1].real) < 1e-8
    assert got[0, 1].real == pytest.approx(exact[0, 1].real, rel=0.01) and abs(exact[0, 1].real) > 5e-4


def test_a_resolved_method_cannot_take_these_steps():
    atom = qubit(32 * TAU)
    atom.noise_type, atom.g = "diagonal", lambda t, z: 0 * z
    z0, bm = torch.ones(1, 2, dtype=torch.complex128), torchsde.BrownianInterval(size=(1, 2))
    assert torchsde.sdeint(atom, z0, torch.tensor([0.0, 1.0]), bm, "midpoint", dt=1 / 32).norm() > 100


@pytest.mark.parametrize("declared", [True, False])
def test_qubit_under_a_tone_of_unrelated_frequency(declared):
    atom = qubit(500.0, rabi=5.0, detuning=1 / ROOT2, declared=declared)
    assert np.abs(density(atom, "ua_rk2", 1 / 32) - atom.lindblad()).max() < 2e-3


@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.parametrize("w", [300.0, AVERAGED])
def test_three_levels_under_two_tones(w, declared):
    assert np.abs(density(ladder(w, declared=declared), "ua_rk2", 1 / 32) - atom_truth(ladder, w)).max() < 2e-3


def two_modes(w, declared=True):
    """The state is (q1, q2, p1, p2), and the coupling has the potential q1² q2²."""
    linear = torch.kron(torch.tensor([[0.0, 1.0], [-1.0, 0.0]]), torch.tensor([w, ROOT2 * w]).diag())

    def slow(t, y):
        q = y[:, :2]
        return torch.cat((0 * q, -2 * q * q.flip(1) ** 2), 1)

    attributes = {"fast_linear": linear, "f_slow": slow} if declared else {}
    return Plain(lambda t, y: y @ linear.T + slow(t, y), **attributes)


@functools.cache
def two_modes_truth(w):
    start, rates = np.array([1 + 0.5j, 0.8 - 0.6j]), np.array([w, ROOT2 * w])

    def rhs(t, a):
        q = (a * np.exp(-1j * rates * t)).real
        return -2j * q * q[::-1] ** 2 * np.exp(1j * rates * t)

    averaged = start * np.exp(-0.5j * np.abs(start[::-1]) ** 2)
    z = (averaged if w >= AVERAGED else ode(rhs, start, [0, 1], rtol=1e-9, atol=1e-9)[-1]) * np.exp(-1j * rates)
    return np.concatenate((z.real, z.imag))


def two_modes_error(method, h, w, declared=True):
    y = torchsde.sdeint(two_modes(w, declared), torch.tensor([[1, 0.8, 0.5, -0.6]]), [0, 1], method=method, dt=h)[-1, 0]
    return np.abs(y.numpy() - two_modes_truth(w)).max()


@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.parametrize("w", [32 * TAU, AVERAGED])
def test_two_modes_at_an_irrational_ratio(method, w, declared):
    assert two_modes_error(method, 1 / 32, w, declared) < (1e-4 if method == "ua_rk2" else 0.02)


@pytest.mark.study
def test_the_cost_does_not_depend_on_the_frequencies():
    def calls(w):
        sde, count = two_modes(w), [0]

        def counted(t, y, slow=sde.f_slow):
            count[0] += 1
            return slow(float(t), y)  # one call for each sample

        sde.f_slow = counted
        torchsde.sdeint(sde, torch.ones(1, 4), [0, 1], method="ua_integral", dt=1 / 8)
        return count[0]

    assert calls(1e8) <= 1.5 * calls(1e4)


ERRORS = {
    "qubit": lambda method, h, w: np.abs(density(qubit(w), method, h) - atom_truth(qubit, w)).max(),
    "three levels": lambda method, h, w: np.abs(density(ladder(w), method, h) - atom_truth(ladder, w)).max(),
    "two modes": two_modes_error,
}


@pytest.mark.study
@pytest.mark.parametrize("method", ["ua_integral", "ua_rk2"])
@pytest.mark.parametrize("model", ERRORS)
@pytest.mark.usefixtures("unmeasured")
def test_orders_as_a_worst_case_over_the_frequencies(model, method):
    def frequencies(h):  # the error peaks at a few radians a step
        return 3, 1e3, AVERAGED, *(radians / h for radians in (1, 2, TAU / 2, TAU))

    worst = [max(ERRORS[model](method, h, w) for w in frequencies(h)) for h in STEPS]
    print(f"slope {model} {method}: {slope(STEPS, worst):.2f}", *(f"{e:.1e}" for e in worst))
    assert slope(STEPS, worst) > (1.8 if method == "ua_rk2" else 0.9)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.parametrize(("tilt", "level"), [(0.0, 0), (0.0, 1), (0.4, 0)])
def test_a_level_of_zero_energy(dtype, declared, tilt, level):
    w, basis = 10 * math.pi, np.array([[math.cos(tilt), -math.sin(tilt)], [math.sin(tilt), math.cos(tilt)]])
    free, drive = (-1j * basis @ h @ basis.T for h in (np.diag([0, w]), 0.15 * (1 - np.eye(2))))
    start = basis[:, level] + 0j
    exact = ode(lambda t, z: (free + math.cos(w * t) * drive) @ z, start, [0, 10], rtol=1e-8, atol=1e-8)[-1]
    free, drive, z0 = (torch.tensor(x).to(dtype) for x in (free, drive, start[None]))
    sde = Plain(lambda t, z: z @ free.T + torch.cos(w * t) * z @ drive.T, fast_linear=free if declared else None)
    assert np.abs(torchsde.sdeint(sde, z0, [0, 10], method="ua_rk2", dt=0.5)[-1, 0].numpy() - exact).max() < 2e-3
