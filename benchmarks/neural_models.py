"""Neural SDEs as people write them, in float32. Each `Task` draws a new minibatch in every call of its loss."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
import torchsde
from torch import nn

TAU = 2 * math.pi


class Task(NamedTuple):
    """`draw` gives y0, ts and a function from the solution to the loss, and may put a context into the model."""

    model: nn.Module
    draw: Callable
    logqp: bool = False

    def loss(self, **solver):
        y0, ts, judge = self.draw()
        return judge(torchsde.sdeint(self.model, y0, ts, logqp=self.logqp, **solver))


class Model(nn.Module):
    noise_type, sde_type = "diagonal", "ito"

    def __init__(self, sigma, **parts):
        super().__init__()
        self.sigma = sigma
        for name, part in parts.items():
            setattr(self, name, part)

    def g(self, t, y):
        return torch.full_like(y, self.sigma)


def network(*widths, activation=nn.Tanh):
    layers = [layer for a, b in zip(widths, widths[1:]) for layer in (nn.Linear(a, b), activation())]  # noqa: RUF007
    return nn.Sequential(*layers[:-1])


def relaxation(model, new_times=False):
    """Learn exponential decay from 64 starting points."""

    def draw():
        ts = torch.cat((torch.zeros(1), torch.rand(5).sort().values)) if new_times else torch.linspace(0, 1, 9)
        y0 = torch.randn(64, 2)
        return y0, ts, lambda ys: (ys - y0 * (-ts).exp().view(-1, 1, 1)).square().mean()

    return Task(model, draw)


class OneTone(Model):
    def __init__(self, rate=100.5):
        super().__init__(0.5, rate=rate, drift=network(3, 32, 2), spread=network(2, 32, 2))

    def f(self, t, y):
        return self.drift(torch.cat((y, (self.rate * t).sin().expand(len(y), 1)), 1))

    def g(self, t, y):
        return self.sigma * self.spread(y).sigmoid()


class FourierFeatures(Model):
    def __init__(self):
        super().__init__(0.1, drift=network(18, 32, 2, activation=nn.SiLU), rates=TAU * 30 * torch.randn(8))

    def f(self, t, y):
        features = torch.cat(((self.rates * t).sin(), (self.rates * t).cos()))
        return self.drift(torch.cat((y, features.expand(len(y), 16)), 1))


class Latent(Model):
    """A posterior drift that reads an encoder's context and the time of day."""

    def __init__(self, python_min):
        posterior, prior = (network(inputs, 64, 64, 4, activation=nn.Softplus) for inputs in (22, 6))
        super().__init__(0.5, python_min=python_min, posterior=posterior, prior=prior)
        self.encoder, self.first_state = nn.GRU(1, 16), nn.Linear(16, 4)

    def _clock(self, t, y):
        return torch.stack(((TAU * t).sin(), (TAU * t).cos())).expand(len(y), 2)

    def f(self, t, y):
        place, last = torch.searchsorted(self.seen, t, right=True), len(self.seen) - 1
        context = self.context[min(place, last) if self.python_min else place.clamp(max=last)]
        return self.posterior(torch.cat((y, context, self._clock(t, y)), 1)) - y / 5

    def h(self, t, y):
        return self.prior(torch.cat((y, self._clock(t, y)), 1)) - y / 5


def latent(python_min, days=14):
    model = Latent(python_min)

    def draw():
        hours = 1 + torch.randperm(24 * days - 1)[:days].sort().values
        model.seen = ts = torch.cat((torch.zeros(1), hours / 24, torch.full((1,), float(days))))
        data = torch.randn(32, 1) + 0.4 * (TAU * ts).sin().view(-1, 1, 1)
        model.context = model.encoder(data.flip(0))[0].flip(0)

        def judge(solution):
            return 50 * (solution[0][..., :1] - data).square().mean() + solution[1].mean()

        return model.first_state(model.context[0]), ts, judge

    return Task(model, draw, logqp=True)


class Controlled(Model):
    """A neural CDE on a Hermite spline with backward differences, of 200 knots."""

    def __init__(self):
        super().__init__(0.05, field=network(8, 32, 24), knots=torch.linspace(0, 1, 200))

    def f(self, t, y):
        piece = (torch.bucketize(t, self.knots) - 1).clamp(0, 198)
        share = (t - self.knots[piece]) * 199
        velocity = self.entering[:, piece] + self.bend[:, piece] * share * (4 - 3 * share)
        return (self.field(y).tanh().view(-1, 8, 3) @ velocity[..., None])[..., 0]


def controlled():
    model = Controlled()

    def draw():
        labels, phases = torch.randint(2, (16, 1)).float(), (150 + 100 * torch.rand(16, 1)) * model.knots
        channels = model.knots.expand(16, -1), 0.03 * phases.sin() + (labels - 0.5) * model.knots, 0.03 * phases.cos()
        slopes = 199 * torch.stack(channels, 2).diff(dim=1)
        model.entering = torch.cat((slopes[:, :1], slopes[:, :-1]), 1)
        model.bend = slopes - model.entering
        judge = nn.functional.binary_cross_entropy_with_logits
        return torch.randn(16, 8), torch.tensor([0.0, 1.0]), lambda ys: judge(ys[-1, :, :1], labels)

    return Task(model, draw)


class Convolutional(Model):
    def __init__(self):
        layers = nn.Conv2d(2, 8, 3, padding=1), nn.GroupNorm(2, 8), nn.SiLU(), nn.Conv2d(8, 2, 3, padding=1)
        super().__init__(0.05, layers=nn.Sequential(*layers))

    def f(self, t, y):
        return (1 + (300 * t).sin()) * self.layers(y.view(-1, 2, 12, 12)).flatten(1)


def denoising():
    def draw():
        clean = torch.randn(16, 1)
        return clean + torch.randn(16, 288) / 2, torch.tensor([0.0, 1.0]), lambda ys: (ys[-1] - clean).square().mean()

    return Task(Convolutional(), draw)
