"""Models like torchsde's own examples, some with smaller batches, in float32. None has anything fast.

Each builder returns the module, the call of the original program, and one iteration as a function of that call.
"""

import torch
import torchsde
from torch import nn

from .neural_models import Model, network


class Posterior(Model):
    """One latent component, with the divergence from an Ornstein-Uhlenbeck prior as a second."""

    def __init__(self):
        super().__init__(0.5, drift=network(3, 200, 200, 1))

    def f(self, t, state):
        y, clock = state[:, :1], torch.stack((t.sin(), t.cos())).expand(len(state), 2)
        drift = self.drift(torch.cat((clock, y), 1))
        return torch.cat((drift, ((drift + y) / self.sigma) ** 2 / 2), 1)

    def g(self, t, state):
        return state.new_tensor([self.sigma, 0]).expand_as(state)


def latent_sde():
    model, ts = Posterior(), torch.cat((torch.zeros(1), 0.4 + 1.2 * torch.rand(16).sort().values, torch.full((1,), 2)))

    def iteration(**solver):
        ys = torchsde.sdeint(model, torch.cat((torch.randn(512, 1) / 3, torch.zeros(512, 1)), 1), ts, **solver)
        distance = (ys[..., 0] - 0.8 * (6.28 * ts[:, None]).sin()).abs().sum(0)
        (distance + ys[-1, :, 1]).mean().backward()

    return model, {"method": "euler", "dt": 1e-2}, iteration


class Lorenz(Model):
    """Four latent components, a context at each of 100 times, and a network for the noise of each component."""

    def __init__(self):
        posterior, prior = (network(inputs, 128, 128, 4, activation=nn.Softplus) for inputs in (68, 4))
        spreads = nn.ModuleList(network(1, 128, 1, activation=nn.Softplus) for _ in range(4))
        super().__init__(1, posterior=posterior, prior=prior, spreads=spreads, ts=torch.linspace(0, 2, 100))
        self.encoder, self.first_state, self.decoder = nn.GRU(3, 64), nn.Linear(64, 4), nn.Linear(4, 3)

    def f(self, t, y):
        return self.posterior(torch.cat((y, self.context[torch.searchsorted(self.ts, t, right=True).clamp(max=99)]), 1))

    def h(self, t, y):
        return self.prior(y)

    def g(self, t, y):
        return torch.cat([net(x) for net, x in zip(self.spreads, y.split(1, 1))], 1).sigmoid()


def latent_lorenz(paths=128):
    model = Lorenz()
    data = (torch.tensor([5.0, 7, 9]) * model.ts[:, None, None] + 6 * torch.rand(paths, 3)).sin()

    def iteration(**solver):
        model.context = model.encoder(data.flip(0))[0].flip(0)
        y0 = model.first_state(model.context[0]) + torch.randn(paths, 4)
        ys, divergence = torchsde.sdeint(model, y0, model.ts, logqp=True, **solver)
        ((model.decoder(ys) - data).square().sum(0).mean() + divergence.sum(0).mean()).backward()

    return model, {"method": "euler", "dt": 1e-2}, iteration


class Generator(nn.Module):
    """That of an SDE-GAN: 16 components, driven by 3 channels of Stratonovich noise."""

    noise_type, sde_type = "general", "stratonovich"

    def __init__(self):
        super().__init__()
        self.drift, self.spread = (network(17, 16, outputs, activation=nn.SiLU) for outputs in (16, 48))
        self.first_state, self.decoder = network(5, 16, 16), nn.Linear(16, 1)

    def f_and_g(self, t, y):
        inputs = torch.cat(((t / 64).expand(len(y), 1), y), 1)
        return self.drift(inputs).tanh(), self.spread(inputs).tanh().view(-1, 16, 3) / 2


def sde_gan():
    model, ts = Generator(), torch.linspace(0, 63, 64)

    def iteration(**solver):
        y0 = model.first_state(torch.randn(1024, 5))
        ys = torchsde.sdeint_adjoint(model, y0, ts, adjoint_method="adjoint_reversible_heun", **solver)
        model.decoder(ys).tanh().mean().backward()

    return model, {"method": "reversible_heun", "dt": 1.0}, iteration


class Reversed(Model):
    """The reverse-time SDE of a variance-preserving diffusion on images of 28 by 28, in the time -t."""

    sde_type = "stratonovich"

    def __init__(self):
        layers = [nn.Conv2d(2, 32, 3, padding=1), nn.SiLU(), nn.Conv2d(32, 32, 3, padding=1), nn.SiLU()]
        super().__init__(1, layers=nn.Sequential(*layers, nn.Conv2d(32, 1, 3, padding=1)))

    def _rate(self, t):
        return 0.1 - 19.9 * t

    def f(self, t, y):
        images = y.view(-1, 1, 28, 28)
        score = self.layers(torch.cat((images, t.expand_as(images)), 1)).flatten(1) - y
        return self._rate(t) * (y / 2 + score)

    def g(self, t, y):
        return self._rate(t).sqrt().expand_as(y)


def diffusion_sampler():
    model = Reversed()

    def iteration(**solver):
        with torch.no_grad():
            torchsde.sdeint(model, torch.randn(8, 784), torch.tensor([-1.0, 0.0]), **solver)

    return model, {"method": "midpoint", "dt": 1e-2}, iteration


MODELS = {
    "latent SDE": latent_sde,
    "latent Lorenz": latent_lorenz,
    "SDE-GAN": sde_gan,
    "diffusion sampler": diffusion_sampler,
}
