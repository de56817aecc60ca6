"""Random SDEs that are composed of torch's operations, and their solutions by torchsde's own fine steps.

A program keeps a list of tensors with the shape of y. Each statement reads two of them and appends its result. Half of
the programs are affine in y, since the shortcuts that rest on the most analysis are for those.
`python -m tests.trace.random_programs FIRST LAST` tries a range of seeds.
"""

import random
import sys
import warnings

import numpy as np
import torch
import torchsde
from torch.nn import functional as F

import torchsde_ua

from ..support import Scripted

END, SIZE = 0.5, 4
# Each method's step, and the relative errors that its values and its gradient may have. For ua_auto, they are twice
# and ten times its tolerance. The micro-macro scheme has order 1.
METHODS = {
    "ua_auto": (1 / 16, {"value": 2e-3, "gradient": 1e-2}),
    "ua_collocation": (1 / 32, {"value": 2e-3, "gradient": 1e-2}),
    "ua_micromacro": (1 / 256, {"value": 2e-2, "gradient": 2e-2}),
}


class _Reversed(torch.autograd.Function):
    """The identity, with the opposite gradient."""

    @staticmethod
    def forward(ctx, x):
        return x.clone()

    @staticmethod
    def backward(ctx, seed):
        return -seed


def _untracked(p, a, b):
    with torch.no_grad():
        doubled = 2 * a
    return doubled - b


def _by_columns(p, a, b):
    out = torch.zeros_like(a)
    out[:, 0], out[:, 1:] = b[:, -1], a[:, :-1]
    out[..., 2] -= a[:, 0] * p.k[1]
    return out


def _through_a_view(p, a, b):
    out = a.clone(memory_format=torch.contiguous_format)
    early, flat = out[:, :2], out.view(-1)
    out.T[1].add_(b[:, 0], alpha=-0.5)
    flat.mul_(0.7)
    return torch.cat((out[:, 2:], early), dim=1)


def _through_parts(p, a, b):
    out = a.new_zeros(a.shape)
    out.narrow(1, 2, 2).copy_(b[:, :2])
    out.view(-1, 2, 2).diagonal(dim1=1, dim2=2).sub_(a[:, 1:3])
    return out


def _through_a_detached_alias(p, a, b):
    out = a + 0
    out.detach().add_(b.detach(), alpha=0.5)
    return out


def _through_strides(p, a, b):
    out = a.clone(memory_format=torch.contiguous_format)
    out.as_strided((len(a),), (SIZE,), 1).add_(b[:, 0])
    return out


def _through_the_real_part(p, a, b):
    z = torch.zeros(a.shape, dtype=torch.complex128)
    z.real, z.imag = a, b
    return (z * (0.6 - 0.3j)).imag


def _into_a_buffer(p, a, b):
    buffer = torch.empty_like(a)
    torch.sub(a.detach(), b.detach(), out=buffer)
    return buffer + b


def _under_a_mask(p, a, b):
    out = a.clone()
    out[b < 0] = 0
    return out * b.tanh()


def _pairs(a):
    return torch.view_as_complex(a.reshape(-1, 2, 2).contiguous())


AFFINE = {
    "sum": lambda p, a, b: torch.add(a, other=b, alpha=-0.5),
    "parameter": lambda p, a, b: p.k.abs() * a,
    "two views of one tensor": lambda p, a, b: p.low * a + p.high * b,
    "gate": lambda p, a, b: p.gate * a + b / 2,
    "matrix": lambda p, a, b: F.linear(a, p.matrix, bias=p.k),
    "transposed": lambda p, a, b: (p.matrix @ a.T).T,
    "einsum": lambda p, a, b: torch.einsum("ij,bj,i->bi", p.matrix, a, p.k),
    "order": lambda p, a, b: a[:, p.order],
    "roll": lambda p, a, b: a.roll(shifts=1, dims=-1) - b.flip(1) / 2,
    "unbind": lambda p, a, b: torch.stack(a.unbind(dim=1)[::-1], dim=-1),
    "pad": lambda p, a, b: F.pad(a.diff(dim=1), pad=(1, 0), value=0.3),
    "cumsum": lambda p, a, b: a.cumsum(dim=1) / 3,
    "lerp": lambda p, a, b: torch.lerp(a, b, weight=p.k),
    "where": lambda p, a, b: torch.where(p.k > 0, input=a, other=b),
    "index_add": lambda p, a, b: a.index_add(1, p.order, b, alpha=-0.4),
    "in place": lambda p, a, b: a.clone().sub_(b).div_(2).addcmul_(b, p.k, value=0.5),
    "single": lambda p, a, b: a.float().double(),
    "detach": lambda p, a, b: 2 * a.detach() - b,
    "data": lambda p, a, b: 2 * a.data - b,
    "detached parameter": lambda p, a, b: p.k.detach() * a + p.k,
    "custom function": lambda p, a, b: _Reversed.apply(a),
    "complex": lambda p, a, b: torch.view_as_real(_pairs(a).conj() * (0.3 + 0.8j)).flatten(1),
    "fourier": lambda p, a, b: torch.fft.ifft(torch.fft.fft(a) * p.k).real,
    "mean field": lambda p, a, b: a.mean(dim=0) - b,
    "neighbour": lambda p, a, b: a.roll(1, 0),
    "first path": lambda p, a, b: (a[:1] + b) / 2,
    "for each path": lambda p, a, b: p.own * a,
    "count of paths": lambda p, a, b: a * (3 / len(a)) ** 0.25,
    **{
        function.__name__.strip("_"): function
        for function in (
            *(_untracked, _by_columns, _through_a_view, _through_parts, _through_a_detached_alias),
            *(_through_strides, _through_the_real_part, _into_a_buffer),
        )
    },
}
NONLINEAR = {
    "product": lambda p, a, b: a * b.cos(),
    "square": lambda p, a, b: a.tanh().pow(exponent=2),
    "gated square": lambda p, a, b: b + p.gate * a.sin() ** 2,
    "in place sine": lambda p, a, b: a.clone().sin_() * p.k,
    "quotient": lambda p, a, b: a / (1 + b * b),
    "softmax": lambda p, a, b: a.softmax(dim=-1),
    "softmax of paths": lambda p, a, b: a.softmax(dim=0),
    "norm": lambda p, a, b: a / (1 + b.norm(dim=1, keepdim=True)),
    "relu": lambda p, a, b: F.relu(a - b / 2, inplace=True),
    "clamp": lambda p, a, b: a.clamp(min=-0.3, max=0.6),
    "abs": lambda p, a, b: (a.detach() - 0.4).abs() * b.cos(),
    "sort": lambda p, a, b: a.sort(dim=1).values,
    "phase": lambda p, a, b: (torch.exp(1j * a) * p.k).real,
    "modulus": lambda p, a, b: torch.complex(a, 1 + b * b).abs().log(),
    "bessel": lambda p, a, b: torch.special.i1e(a),
    "straight through": lambda p, a, b: a + (a.tanh() - a).detach(),
    "gram": lambda p, a, b: (a @ a.T).tanh() @ b / len(a),
    "under a mask": _under_a_mask,
}


def _written_signal(p, t):
    row = torch.zeros(SIZE)
    row[1:].add_(torch.sin(p.rate * t))
    row[0] = t
    return row


SIGNALS = {
    "none": lambda p, t: 1.0,
    "sine": lambda p, t: 2 * torch.sin(p.rate * t + 0.3),
    "in place": lambda p, t: t.clone().mul_(p.rate).cos_(),
    "two rates": lambda p, t: torch.cos(torch.stack((p.rate, p.rate / 2)) * t).repeat(2),
    "complex": lambda p, t: torch.exp((1j * p.rate - 2) * t).imag * 2,
    "polar": lambda p, t: torch.polar(1 + t, p.rate * t).real,
    "power": lambda p, t: torch.sin(p.rate * t / 2).pow(10) * 3,
    "triangle": lambda p, t: 4 * (torch.remainder(p.rate / 8 * t, other=1) - 0.5).abs(),
    "fraction about 0": lambda p, t: torch.sin(np.pi * torch.frac(p.rate / 8 * (t - 0.3))),
    "late": lambda p, t: (t - 0.35).relu() * 10,
    "trained phase": lambda p, t: torch.sin(p.rate * t + p.k),
    "detached": lambda p, t: torch.cos(p.rate * t.detach()),
    "table": lambda p, t: p.k[(t * 7).long() % SIZE] * torch.sin(7 * np.pi * t),
    "written": _written_signal,
}
NOISES = {
    "none": lambda p, y: torch.zeros_like(y),
    "gate": lambda p, y: p.gate.expand_as(y) / 20,
    "two views of one tensor": lambda p, y: (p.low + p.high * y) / 30,
    "filled": lambda p, y: torch.zeros_like(y).add_(0.04),
    "one column": lambda p, y: torch.zeros_like(y).index_copy_(1, p.order[:1], y[:, :1].new_ones(len(y), 1) / 20),
    "parameter": lambda p, y: p.k * y.cos() / 25,
}


class RandomSDE:
    """dy = (-y / 2 + the last of a program's tensors) dt + a weak noise."""

    noise_type, sde_type = "diagonal", "stratonovich"

    def __init__(self, seed):
        rng, self._generator = random.Random(seed), torch.Generator().manual_seed(seed)
        self._rng, names = rng, [*AFFINE, *([*NONLINEAR] * 2 * (seed % 2))]
        self.statements = [(rng.choice(names), rng.randrange(i + 1)) for i in range(rng.randint(1, 4))]
        self.signal, self.timed = rng.choice([*SIGNALS]), rng.randrange(len(self.statements))
        self.noise = rng.choice(["none"] * 5 + [*NOISES])
        paths = rng.choice([1, SIZE, SIZE, 6, 20])
        self.y0, self.k = self._random(paths, SIZE).requires_grad_(), self._random(SIZE).requires_grad_()
        self.matrix, self.own = self._random(SIZE, SIZE) / 2, self._random(paths, 1)
        self.low, self.high = torch.tensor([0.0, 0.8])
        self.gate, self.order = torch.zeros(()), torch.tensor([2, 0, 3, 1])
        self.rate = torch.tensor(rng.choice([9.0, 60.0, 64 * np.pi]))
        self._path = self._random(9, paths, SIZE).cumsum(0) * (3 * END / 8) ** 0.5

    def __repr__(self):
        words = self.statements, self.signal, self.timed, self.noise, len(self.y0), float(self.rate)
        return "{}, signal '{}' in statement {}, noise '{}', {} paths, rate {:.3g}".format(*words)

    def _random(self, *shape):
        return 2 * torch.rand(shape, generator=self._generator) - 1

    def f(self, t, y):
        tensors = [y]
        for i, (name, other) in enumerate(self.statements):
            value = (AFFINE.get(name) or NONLINEAR[name])(self, tensors[-1], tensors[other])
            tensors.append(value * SIGNALS[self.signal](self, t) if i == self.timed else value)
        return tensors[-1] - y / 2

    def g(self, t, y):
        return NOISES[self.noise](self, y)

    def change(self):
        """Change some tensors: in place, behind autograd's back, or for others. Those that were 0 no longer are."""
        changes = [
            lambda: self.k.data.copy_(self._random(SIZE)),
            lambda: self.matrix.numpy().__imul__(-1),
            lambda: self.order.copy_(self.order.roll(1)),
            lambda: self.rate.data.mul_(0.77),
            lambda: setattr(self, "own", self._random(*self.own.shape)),
            lambda: setattr(self, "k", self._random(SIZE).requires_grad_()),
        ]
        for change in self._rng.sample(changes, self._rng.randint(0, 3)):
            change()
        self.gate.data.fill_(0.9)
        self.low.data.fill_(-0.7)

    def solution(self, method, dt, needs_gradient=True):
        """The final state, and the gradient of a projection of it in y0 and k. The noise is piecewise linear."""
        bm = Scripted(lambda start, end: self._noise_at(end) - self._noise_at(start), self.y0.shape)
        is_own = self.noise == "none" and method in METHODS  # without a `bm`, ua_auto has more routes
        with torch.set_grad_enabled(needs_gradient):
            end = torchsde.sdeint(self, self.y0, [0, END], None if is_own else bm, method, dt)[-1]
        if not needs_gradient:
            return end, None
        weights = torch.arange(end.numel()).view(end.shape).cos()
        gradients = torch.autograd.grad((weights * end).sum(), (self.y0, self.k), materialize_grads=True)
        return end.detach(), torch.cat([x.flatten() for x in gradients])

    def _noise_at(self, time):
        piece = min(int(place := time / END * 8), 7)
        return torch.lerp(self._path[piece], self._path[piece + 1], place - piece)


def faults(seed):
    """What is wrong with the solves of this seed's SDE, before and after its tensors change."""
    sde, found = RandomSDE(seed), []
    for stage in ("first", "changed"):
        true_end, true_gradient = sde.solution("midpoint", END / (512 if sde.rate > 100 else 256))
        for method, (dt, allowed) in METHODS.items():
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", torchsde_ua.AccuracyWarning)
                end, gradient = sde.solution(method, dt, needs_gradient=seed % 5 > 0)
            errors = {"value": (end - true_end).abs().max() / true_end.abs().max().clamp(min=1)}
            if gradient is not None:
                errors["gradient"] = (gradient - true_gradient).norm() / true_gradient.norm()
            words = [f"{name} off by {error:.2g}" for name, error in errors.items() if not error <= allowed[name]]
            found += [f"{method}, {stage}: {word}" for word in (*words, *(str(x.message) for x in caught))]
        sde.change()
    return [f"seed {seed}: {RandomSDE(seed)}", *found] if found else []


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    for number in range(*map(int, sys.argv[1:])):
        for line in faults(number):
            print(line, flush=True)
