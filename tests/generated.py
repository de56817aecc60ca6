"""Random problems without noise, each written once for torch and numpy, with a truth from scipy."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.integrate import solve_ivp

from .support import TAU, Plain

SIGNALS = {
    "none": lambda t, w, m: 0 * t,
    "tone": lambda t, w, m: m.cos(w * t + 0.3),
    "tones": lambda t, w, m: (m.cos(w * t) + m.sin(0.618 * w * t)) / 2,
    "chirp": lambda t, w, m: m.cos(w * t * (0.5 + t / 4)),
    "envelope": lambda t, w, m: m.sin(3 * t) * m.cos(w * t),
    "square": lambda t, w, m: 1.0 * (w / TAU * t % 1 < 0.5) - 0.5,
}


class Generated(NamedTuple):
    """y' = A y + B tanh(y) + strength s(t) (c + C sin(y)), where A may have one fast decay."""

    signal: str
    w: float
    strength: float
    decay: float
    end: float
    matrices: np.ndarray
    y0: np.ndarray

    @classmethod
    def draw(cls, seed, strong=0.25, stiff=0.0):
        """`strong` and `stiff` are the probabilities of a drive that moves the state far, and of a fast decay."""
        rng = np.random.default_rng(seed)
        size, w = int(rng.integers(1, 5)), float(10 ** rng.uniform(0.5, 3))
        w = TAU * 16 * round(w / 100) if rng.random() < 0.3 and w > 100 else w
        matrices = rng.normal(size=(4, size, size)) / size**0.5
        matrices[0] = 1.5 * (matrices[0] - matrices[0].T) - 0.3 * np.eye(size)
        strength = w * rng.uniform(0.05, 0.5) if rng.random() < strong else rng.uniform(0.5, 3)
        decay = float(10 ** rng.uniform(1.5, 3)) * (rng.random() < stiff)
        matrices[0, 0, 0] -= decay
        return cls(
            str(rng.choice(list(SIGNALS))),
            w,
            strength,
            decay,
            float(rng.choice([1, 2])),
            matrices,
            rng.normal(size=size),
        )

    def drift(self, t, y, m, matrices):
        a, b, c, d = matrices
        return y @ a.T + m.tanh(y) @ b.T + self.strength * SIGNALS[self.signal](t, self.w, m) * (d[0] + m.sin(y) @ c.T)

    def sde(self, g=None):
        matrices = torch.tensor(self.matrices).unbind()
        return Plain(lambda t, y: self.drift(t, y, torch, matrices), g)

    @property
    def ts(self):
        return np.linspace(0, self.end, 5)

    def truth(self):
        """The states at `ts`, and the range that each component covers."""
        switches = np.arange(0, self.end, math.pi / self.w) if self.signal == "square" else []
        edges, y, states, seen = np.union1d(self.ts, switches), self.y0, [self.y0], []
        for a, b in zip(edges[:-1], edges[1:]):  # noqa: RUF007

            def rhs(t, y, middle=(a + b) / 2):
                return self.drift(middle if self.signal == "square" else t, y, np, self.matrices)

            seen.append(solve_ivp(rhs, (a, b), y, "DOP853", rtol=1e-12, atol=1e-13).y.T)
            y = seen[-1][-1]
            states += [y] * (b in self.ts)
        return np.array(states), np.ptp(np.concatenate(seen), axis=0)

    def error(self, ys):
        states, ranges = self.truth()
        return float(np.nan_to_num(np.abs(ys[:, 0].numpy() - states) / ranges, nan=np.inf).max())
