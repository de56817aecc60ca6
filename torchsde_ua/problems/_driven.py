"""SDEs whose drift is driven by the phase t / eps."""

import math
from typing import Literal

import torch
from torch import Tensor, nn


class _Driven(nn.Module):
    """An Itô SDE whose drift depends on the phase t / eps."""

    sde_type = "ito"
    noise_type = "scalar"

    def __init__(self, eps: float) -> None:
        super().__init__()
        self.eps = eps

    @property
    def period(self) -> float:
        return 2 * math.pi * self.eps


class HenonHeiles(_Driven):
    """The filtered Hénon-Heiles model, with the drift as the paper prints it and one noise channel.

    The noise is `sigma` times (0, 0, 1, 1) if "additive", (0, 0, y1, y2) if "multiplicative", y if "proportional".
    """

    def __init__(
        self, eps: float, noise: Literal["additive", "multiplicative", "proportional"] = "additive", sigma: float = 0.2
    ) -> None:
        super().__init__(eps)
        if noise not in ("additive", "multiplicative", "proportional"):
            raise ValueError(f"`noise` must be 'additive', 'multiplicative' or 'proportional', but got {noise!r}.")
        self.noise, self.sigma = noise, sigma
        self.noise_type = "additive" if noise == "additive" else "scalar"

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        cos, sin = torch.cos(t / self.eps), torch.sin(t / self.eps)
        y1, y2, y3, y4 = y.unbind(1)
        q = y1 * cos + y3 * sin
        return torch.stack((2 * sin * q * y2, y4, -2 * cos * q * y2, -2 * q**2 + y2**2 - y2), 1)

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        if self.noise == "additive":
            return y.new_tensor([[0.0], [0.0], [self.sigma], [self.sigma]]).expand(len(y), 4, 1)
        if self.noise == "multiplicative":
            return self.sigma * nn.functional.pad(y[:, :2], (2, 0))[..., None]
        return self.sigma * y[..., None]


class Logistic(_Driven):
    """dy = (y (1 - y) + sin(t / eps)) dt + sigma y dW."""

    noise_type = "diagonal"

    def __init__(self, eps: float, sigma: float = 0.2) -> None:
        super().__init__(eps)
        self.sigma = sigma

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        return y * (1 - y) + torch.sin(t / self.eps)

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        return self.sigma * y


class Duffing(_Driven):
    """dq = p dt, dp = (-(1 + drive cos(t / eps)) q - q^3 - damping p) dt + sigma dW."""

    noise_type = "additive"

    def __init__(self, eps: float, drive: float = 0.5, damping: float = 0.1, sigma: float = 0.2) -> None:
        super().__init__(eps)
        self.drive, self.damping, self.sigma = drive, damping, sigma

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        q, p = y.unbind(1)
        return torch.stack((p, -(q**3) - self.damping * p - (1 + self.drive * torch.cos(t / self.eps)) * q), 1)

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        return y.new_tensor([[0.0], [self.sigma]]).expand(len(y), 2, 1)


class Kapitza(_Driven):
    """A pendulum on a shaken pivot, for `ua_stroboscopic`. The angle q is measured from upright:

    dq = p dt, dp = ((1 + drive cos(t / eps) / eps) sin q - damping p) dt + sigma dW.

    As eps shrinks, q moves in the potential cos q + (drive sin q)^2 / 4, which has a well at 0 if drive^2 > 2.
    `drive` may be a tensor with a value for each path.
    """

    noise_type = "additive"

    def __init__(self, eps: float, drive: float | Tensor = 2.0, damping: float = 0.5, sigma: float = 0.2) -> None:
        super().__init__(eps)
        self.drive, self.damping, self.sigma = drive, damping, sigma

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        q, p = y.unbind(1)
        gravity = 1 + self.drive * (torch.cos(t / self.eps) / self.eps)
        return torch.stack((p, gravity * q.sin() - self.damping * p), 1)

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        return y.new_tensor([[0.0], [self.sigma]]).expand(len(y), 2, 1)


class NeuralDrift(_Driven):
    """dy = (a(y) + b(y) sin(t / eps)) dt + sigma dW, with a and b the outputs of one network of three layers."""

    noise_type = "additive"

    def __init__(self, eps: float, size: int = 4, width: int = 64, sigma: float = 0.2) -> None:
        super().__init__(eps)
        self.sigma = sigma
        self.net = nn.Sequential(
            nn.Linear(size, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), nn.Linear(width, 2 * size)
        )

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        a, b = self.net(y).chunk(2, 1)
        return a + b * torch.sin(t / self.eps)

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        return y.new_full((*y.shape, 1), self.sigma)
