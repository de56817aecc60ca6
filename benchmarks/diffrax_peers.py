"""Diffrax's jitted Heun and ShARK on JAX copies of the problems."""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import torch

from torchsde_ua import problems

from .brownian import FINEST

jax.config.update("jax_enable_x64", True)


def translate(sde):
    """The Stratonovich drift and the diffusion of one path, with eps as their argument."""
    if isinstance(sde, problems.HenonHeiles):

        def f(t, y, eps):
            cos, sin = jnp.cos(t / eps), jnp.sin(t / eps)
            q = y[0] * cos + y[2] * sin
            return jnp.stack((2 * sin * q * y[1], y[3], -2 * cos * q * y[1], -2 * q**2 + y[1] ** 2 - y[1]))

        return f, lambda t, y, eps: sde.sigma * jnp.array([0.0, 0.0, 1.0, 1.0])
    if isinstance(sde, problems.Duffing):

        def f(t, y, eps):
            return jnp.stack((y[1], -(y[0] ** 3) - sde.damping * y[1] - (1 + sde.drive * jnp.cos(t / eps)) * y[0]))

        return f, lambda t, y, eps: jnp.array([0.0, sde.sigma])
    w1, b1, w2, b2, w3, b3 = (jnp.asarray(parameter.numpy()) for parameter in sde.parameters())

    def f(t, y, eps):
        a, b = jnp.split(w3 @ jnp.tanh(w2 @ jnp.tanh(w1 @ y + b1) + b2) + b3, 2)
        return a + b * jnp.sin(t / eps)

    return f, lambda t, y, eps: jnp.full_like(y, sde.sigma)


class TablePath(diffrax.AbstractBrownianPath):
    path: jax.Array
    integral: jax.Array
    levy_area = diffrax.SpaceTimeLevyArea
    t0, t1 = 0.0, 1.0

    def evaluate(self, t0, t1=None, left=True, use_levy=False):
        a, b = (jnp.round(t / FINEST).astype(int) for t in (t0, t1))
        h, w = t1 - t0, self.path[b] - self.path[a]
        area = (self.integral[b] - self.integral[a]) / jnp.where(h > 0, h, 1) - self.path[a] - w / 2
        return diffrax.SpaceTimeLevyArea(h, w, area) if use_levy else w


class Peer:
    """One solver on one problem. Neither eps nor the step is static, so it compiles once for each batch size."""

    def __init__(self, name, sde, y0):
        f, g = translate(sde)
        solver, area = {
            "Heun": (diffrax.Heun(), diffrax.BrownianIncrement),
            "ShARK": (diffrax.ShARK(), diffrax.SpaceTimeLevyArea),
        }[name]

        def solve(bm, eps, dt, end):
            terms = diffrax.MultiTerm(diffrax.ODETerm(f), diffrax.ControlTerm(g, bm))
            start, adjoint = jnp.asarray(y0.numpy()), diffrax.ForwardMode()
            return diffrax.diffeqsolve(terms, solver, 0.0, end, dt, start, eps, adjoint=adjoint, max_steps=None).ys[-1]

        def fresh(key, eps, dt, end):  # Diffrax's fastest source
            return solve(diffrax.UnsafeBrownianPath((), key, area), eps, dt, end)

        def shared(path, integral, eps, dt):
            return solve(TablePath(path, integral), eps, dt, 1.0)

        self._fresh = jax.jit(jax.vmap(fresh, (0, None, None, None)))
        self._shared = jax.jit(jax.vmap(shared, (1, 1, None, None)))

    def on_table(self, table, eps, dt):
        return torch.tensor(np.array(self._shared(*_as_jax(table), eps, dt)))

    def runner(self, paths, eps, dt, end):
        keys = jax.random.split(jax.random.key(0), paths)
        return lambda: self._fresh(keys, eps, dt, end).block_until_ready()


@functools.cache
def _as_jax(table):
    return [jnp.asarray(torch.cat((x, -x), 1).numpy()) for x in (table.path, table.integral)]
