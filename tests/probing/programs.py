"""Programs composed of habits of writing torch, each with a truth from numpy.

All solve dx = (-k D(x) + a wave(t) S(x) + coupling) dt + noise in two components. `python -m tests.probing.programs N`
sweeps N of them, and counts those that are right, loud, and wrong in silence.
"""

import collections
import contextlib
import math
import random
import sys
import warnings
from typing import NamedTuple

import numpy as np
import torch
import torchsde
from torch.autograd import forward_ad
from torch.utils.checkpoint import checkpoint

from ..support import METHODS, TAU, Plain, Product, Scripted

STEPS, END, K = 8, 0.5, 0.9
DT = END / STEPS
MIX = np.array([[1.0, 0.3], [-0.4, 0.8]])

CHOICES = {  # the dear ones are rare, so that a thousand programs take minutes
    # the equation
    "cycles": [1.7, 16, 32, 41.3],  # in a unit of time; 16 and 32 are resonant
    "wave": ["sine"] * 5 + ["squared", "squared", "two tones"],
    "shape": ["additive", "linear", "curved"],
    "amplitude": [2.0] * 7 + ["strong"],
    "coupled": [False, False, True],
    "noise": ["none", "additive", "linear"],
    "paths": [1, 3, 20],
    # how it is written
    "decay": ["torch", "columns", "einsum", "numpy matrix", "module"] * 3
    + ["script", "function", "checkpoint", "potential"],
    "sine": ["torch"] * 88 + ["complex"] * 8 + ["math", "numpy", "list", "branch"],
    "parameter": ["leaf", "derived", "hooked", "replaced", "recomputed"],
    "extra": ["none"] * 20 + ["buffer", "keeps", "domain", "counts", "g_prod buffer"],
    "declared": [False, True, True],
    "origin": [(0, 0), (0, 0), (300, -2), (-1e4, 7e3)],
    "unit": [(1, 1), (1, 1), (1e-3, 50), (-20, 1e4)],
    "clock": [(0, 1), (0, 1), (100, 1), (-3, 1e-3), (0, 400)],  # the origin and the unit of time
    "shuffled": [False, True],
    # how it is solved
    "method": [*METHODS, "ua_rk2", "ua_rk2"] * 8 + ["ua_stroboscopic"],
    "route": ["default"] * 12 + ["checkpoint", "adjoint"] * 5 + ["plain", "compile", "compile"],
    "derivative": ["backward"] * 36 + ["func.grad", "jvp", "dual", "outer checkpoint"],
}
Program = NamedTuple("Program", [(name, object) for name in CHOICES])
SIMPLEST = {name: values[0] for name, values in list(CHOICES.items())[7:] if name not in ("declared", "method")}


def _formula(p, xp, sin, t, x, decay):
    w = TAU * p.cycles
    wave = sin(w * t + 0.4)
    if p.wave != "sine":
        wave = wave * wave - 0.5 if p.wave == "squared" else 0.6 * (wave + sin(w * 2**0.5 * t))
    shape = {"additive": lambda: 1.0, "linear": lambda: x, "curved": lambda: xp.cos(x[:, [1, 0]])}[p.shape]()
    drift = decay + (0.5 * w if p.amplitude == "strong" else p.amplitude) * wave * shape - 0.2 * x**3
    return drift + xp.tanh(2 * x).mean(0) if p.coupled else drift


def _diffusion(p, x):
    return {"none": 0.0, "additive": 0.1, "linear": 0.0}[p.noise] + 0.1 * (p.noise == "linear") * x


def _start_and_path(p):
    generator = np.random.default_rng(0)
    path = np.cumsum(generator.normal(0, DT**0.5, (STEPS + 1, p.paths, 2)), 0)
    return generator.uniform(0.3, 1.1, (p.paths, 2)), path


def truth(p):
    """x at the end and its mean's derivative in k: Runge-Kutta with a complex step, on a piecewise linear path."""
    (x, path), k = _start_and_path(p), K + 1e-20j
    pieces = math.ceil(DT * p.cycles * (32 if p.amplitude == "strong" else 12)) + 1
    h = DT / pieces
    for n, rate in enumerate(np.diff(path, axis=0) / DT):

        def f(t, x, rate=rate):
            return _formula(p, np, math.sin, t, x, -k * x @ MIX) + _diffusion(p, x) * rate

        for t in n * DT + h * np.arange(pieces):
            a = f(t, x)
            b = f(t + h / 2, x + h / 2 * a)
            c = f(t + h / 2, x + h / 2 * b)
            x = x + h / 6 * (a + 2 * b + 2 * c + f(t + h, x + h * c))
    return np.append(x.real, x.imag.mean() * 1e20)


def _decay(name):
    """Ways to write -k x @ MIX."""
    mix, layer = torch.tensor(MIX), torch.nn.Linear(2, 2, bias=False).requires_grad_(False)
    layer.weight.copy_(mix.T)
    script = name == "script" and torch.jit.CompilationUnit("def f(k, x, mix):\n    return -k * x @ mix\n").f

    def columns(k, x):
        out = torch.zeros_like(x)
        for j in range(2):
            out[:, j] -= k * (x * mix[:, j]).sum(1)
        return out

    return {
        "torch": lambda k, x: -k * x @ mix,
        "script": lambda k, x: script(k, x, mix),
        "function": lambda k, x: -Product.apply(k, x) @ mix,
        "columns": columns,
        "einsum": lambda k, x: -torch.einsum("bi,ij->bj", x, k * mix),
        "numpy matrix": lambda k, x: -k * x @ torch.from_numpy(MIX),
        "checkpoint": lambda k, x: checkpoint(lambda x: -k * x @ mix, x, use_reentrant=False),
        "potential": lambda k, x: -torch.func.grad(lambda x: (k * x * x).sum() / 2)(x) @ mix,
        "module": lambda k, x: -k * layer(x),
    }[name]


_SINES = {
    "torch": torch.sin,
    "math": math.sin,
    "numpy": lambda phase: float(np.sin(phase.numpy())),
    "list": lambda phase: torch.tensor([phase, phase]).sin(),
    "branch": lambda phase: phase.sin() if phase.cos() > 0 else -(-phase).sin(),
    "complex": lambda phase: torch.exp(1j * phase).imag,
}


def _sde(p, rate):
    origin, unit, (epoch, second) = torch.tensor(p.origin).double(), torch.tensor(p.unit).double(), p.clock
    decay, out, kick = _decay(p.decay), torch.zeros(p.paths, 2), torch.zeros(p.paths, 2)

    def state(y):
        x = (y - origin) / unit
        if p.extra == "domain" and not (x.abs() < 6).all():
            raise ValueError("out of range")
        return x

    def f(t, y):
        x = state(y)
        value = unit / second * _formula(p, torch, _SINES[p.sine], (t - epoch) / second, x, decay(rate(), x))
        if p.extra == "keeps":
            sde.last, sde.peak = [x.detach()], torch.maximum(sde.peak, value.detach().max())
        sde.calls += p.extra == "counts"
        return out.copy_(value) if p.extra == "buffer" else value

    def g(t, y):
        return unit / second**0.5 * _diffusion(p, state(y))

    period = second / p.cycles if p.declared and p.wave != "two tones" else None
    sde = Plain(f, g, sde_type="stratonovich", period=period, peak=torch.zeros(()), calls=0)
    if p.extra == "g_prod buffer":
        sde.g_prod = lambda t, y, v: kick.copy_(g(t, y) * v)
    return sde, origin, unit


def _end(p, raw, method):
    held = {"k": raw if p.parameter in ("leaf", "hooked") else raw.log().exp()}
    sde, origin, unit = _sde(p, lambda: raw.log().exp() if p.parameter == "recomputed" else held["k"])
    (x0, path), (epoch, second) = _start_and_path(p), p.clock
    order = np.random.default_rng(1).permutation(p.paths) if p.shuffled else np.arange(p.paths)

    def place(t):
        n, share = divmod(min(max((t - epoch) / second / DT, 0), STEPS - 1e-13), 1)
        return second**0.5 * ((1 - share) * path[int(n)] + share * path[int(n) + 1])[order]

    bm = Scripted(lambda a, b: torch.tensor(place(b) - place(a)), (p.paths, 2))
    args = sde, origin + unit * torch.tensor(x0[order]), [epoch, epoch + END * second], bm, method
    if p.route == "adjoint" and method.startswith("ua_"):
        ys = torchsde.sdeint_adjoint(*args, dt=DT * second, adjoint_params=[raw])
    else:
        options = {p.route: True} if p.route != "default" and method.startswith("ua_") else {}
        ys = torchsde.sdeint(*args, dt=DT * second, options=options)
    if p.parameter == "replaced":
        held["k"] = 2 * raw
    return ((ys[-1] - origin) / unit)[np.argsort(order).tolist()]


def run(p, method=None):
    """As `truth`, by the program."""

    def end(raw):
        x = _end(p, raw, method or p.method)
        return x.mean(), x

    raw, factor = torch.tensor(K), 1.0
    if p.derivative == "func.grad":
        gradient, x = torch.func.grad(end, has_aux=True)(raw)
    elif p.derivative == "jvp":
        _, gradient, x = torch.func.jvp(end, (raw,), (torch.ones(()),), has_aux=True)
    elif p.derivative == "dual":
        with forward_ad.dual_level():
            mean, x = end(forward_ad.make_dual(raw, torch.ones(())))
            gradient, x = forward_ad.unpack_dual(mean).tangent, forward_ad.unpack_dual(x).primal
    else:
        raw.requires_grad_()
        if p.parameter == "hooked":
            raw.register_hook(lambda gradient: 0.5 * gradient)
            factor = 2.0
        mean, x = end(raw) if p.derivative == "backward" else checkpoint(end, raw, use_reentrant=False)
        mean.backward()
        gradient = raw.grad
    return np.append(x.detach().numpy(), factor * float(gradient.detach()))


def affordable(p):
    """Where every sample is a call, the search for a period takes seconds. So such a program declares one."""
    if p.method == "ua_stroboscopic":  # it takes a hundred samples a step
        p = p._replace(wave=p.wave.replace("two tones", "sine"), sine="torch", extra="none", declared=True)
        p = p._replace(decay="torch" if p.decay in ("script", "function", "checkpoint") else p.decay)
        return p._replace(route=p.route.replace("plain", "default"))
    if p.route == "plain" or p.sine not in ("torch", "complex"):
        return p._replace(declared=True, wave=p.wave.replace("two tones", "sine"))
    return p


def is_valid(p):
    """Whether torchsde's own simplest method takes the program."""
    with contextlib.suppress(Exception), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return run(p, "euler_heun") is not None
    return False


def tolerance(p):
    """What the method's order allows at this step, for a solution and a gradient of size one."""
    slow = p.amplitude == "strong" and p.cycles * DT < 0.25  # the steps resolve it: it is just a larger drift
    size = 0.5 * TAU * p.cycles if slow else 2
    return 0.02 if p.method in ("ua_rk2", "ua_stroboscopic") else size * DT


def verdict(p):
    """Right, loud or wrong, and why. A program must also agree with the simplest way to write it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = run(p)
        except Exception as error:
            return "loud", f"{type(error).__name__}: {str(error)[:70]}"
        topics = {topic for warning in caught for topic in getattr(warning.message, "topics", ())} - {"compile"}
        if topics:
            return "loud", " ".join(sorted(topics))
        if not (error := np.abs(found - truth(p)).max()) <= tolerance(p):
            return "wrong", f"off the truth by {error:.2g}"
        gap = np.abs(found - run(p._replace(**SIMPLEST))).max()
    return ("right", "") if gap <= tolerance(p) / 8 else ("wrong", f"off the simplest form by {gap:.2g}")


def sweep(count, seed=0):
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    torch.compile = lambda graph, **_: graph  # the step is still traced; building it would take 20 s for each program
    generator, counts = random.Random(seed), collections.Counter()
    while counts.total() < count:
        p = Program(*map(generator.choice, CHOICES.values()))
        if is_valid(p := affordable(p) if generator.random() < 0.98 else p):
            outcome, reason = verdict(p)
            counts[outcome] += 1
            if reason:
                print(outcome, "|", reason, "|", tuple(p), flush=True)
    print(dict(counts))


if __name__ == "__main__":
    sweep(*map(int, sys.argv[1:]))
