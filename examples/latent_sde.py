"""A latent SDE with a fast-driven prior, trained on the evidence lower bound through `logqp=True`."""

import math

import torch
import torchsde
from common import QUICK, save
from matplotlib import pyplot
from torch import nn
from tqdm import trange

from torchsde_ua.problems import Logistic

EPS, OBSERVATION_NOISE = 1 / (2 * math.pi * 80), 0.05
TS = torch.linspace(0, 2, 17)


def network(inputs, outputs):
    return nn.Sequential(nn.Linear(inputs, 32), nn.Tanh(), nn.Linear(32, outputs))


class LatentSDE(nn.Module):
    noise_type, sde_type, period = "diagonal", "ito", 2 * math.pi * EPS

    def __init__(self):
        super().__init__()
        self.prior, self.control = network(1, 2), network(2, 1)
        self.log_sigma = nn.Parameter(torch.tensor(-1.5))

    def h(self, t, y):
        mean, amplitude = self.prior(y).chunk(2, 1)
        return mean + amplitude * torch.sin(t / EPS)

    def f(self, t, y):
        """The posterior: the prior, steered by each path's next observation."""
        upcoming = torch.bucketize(t[None], TS[:-1], right=True)
        gap = self.observations[upcoming][0] - y
        return self.h(t, y) + self.control(torch.cat((y, 10 * gap), 1))

    def g(self, t, y):
        return self.log_sigma.exp().expand_as(y)

    def posterior(self, observations):
        self.observations = observations
        return torchsde.sdeint(self, torch.full_like(observations[0], 2.0), TS, method="ua_rk2", dt=1 / 16, logqp=True)


torch.manual_seed(0)
clean = torchsde.sdeint(Logistic(EPS), torch.full((512, 1), 2.0), TS, method="srk", dt=2**-7 if QUICK else 2**-10)
data = clean + OBSERVATION_NOISE * torch.randn_like(clean)

model, losses = LatentSDE(), []
optimiser = torch.optim.Adam(model.parameters(), lr=0.02)
for _ in trange(2 if QUICK else 300):
    batch = data[:, torch.randint(512, (64,))]
    ys, divergence = model.posterior(batch)
    loss = ((ys - batch) ** 2).sum(0).mean() / (2 * OBSERVATION_NOISE**2) + divergence.sum(0).mean()
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
    losses.append(loss.item())

with torch.no_grad():
    fitted, _ = model.posterior(data[:, :3])
    prior = torchsde.sdeint(model, clean[0], TS, method="ua_rk2", dt=1 / 8, names={"drift": "h"})
print(f"loss {losses[0]:.0f} -> {losses[-1]:.1f}")
print(
    f"y(2): data {clean[-1].mean():.2f} ± {clean[-1].std():.2f}, prior {prior[-1].mean():.2f} ± {prior[-1].std():.2f}"
)

figure, axes = pyplot.subplots(1, 3, figsize=(11, 3.5), layout="constrained")
axes[0].semilogy(losses)
axes[0].set(title="negative lower bound", xlabel="iteration")
for i in range(3):
    axes[1].plot(TS, data[:, i], f"C{i}.", TS, fitted[:, i], f"C{i}")
axes[1].set(title="observations and posterior samples", xlabel="t")
for paths, label in ((clean, "data"), (prior, "learned prior")):
    axes[2].fill_between(TS, *paths[..., 0].quantile(torch.tensor([0.05, 0.95]), dim=1), alpha=0.4, label=label)
axes[2].set(title="90% of the paths", xlabel="t")
axes[2].legend()
save(figure, "latent_sde")
