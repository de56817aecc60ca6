"""A tape that is taken over by its outline is the one that a fresh recording would give."""

import math
import types

import numpy as np
import pytest
import torch
import torchsde
from torch.utils.checkpoint import checkpoint

from torchsde_ua._equation import outline
from torchsde_ua._equation.recording import record

from ..support import Plain, assert_close

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


class Straight(torch.autograd.Function):
    forward, backward = staticmethod(lambda _, x: x.round()), staticmethod(lambda _, g: g)


def scripted(source):
    return torch.jit.CompilationUnit(f"def run(x):\n    return {source}\n").run


def autocast(s, x):
    with torch.autocast("cpu", enabled=s.on):
        return (x.float() @ x.float().T).double()


def overridable(s):
    scale = torch.overrides.wrap_torch_function(lambda x: (x,))(lambda x: s.number * x)
    scale.__module__ = __name__
    return scale


def switch(s):
    s.on = True


def nudge(s):
    s.k.data += 0.01


def assign(**new):
    return lambda s: vars(s).update(new)


CASES = {  # a function of the model, t and y; and a change to the model
    "a Python number": (lambda s, t, y: s.number * y, assign(number=2.5)),
    "the type of a number": (lambda s, t, y: y.long() * s.number, assign(number=2)),
    "the sign of zero": (lambda s, t, y: y.copysign(s.zero), assign(zero=-0.0)),
    "a keyword": (lambda s, t, y: y.add(y, alpha=s.number), assign(number=3.0)),
    "a slice": (lambda s, t, y: y[:, int(s.on) :], switch),
    "the operation": (lambda s, t, y: y.sin() if s.on else y.cos(), switch),
    "the order of operands": (lambda s, t, y: y - t if s.on else t - y, switch),
    "the result": (lambda s, t, y: (y.sin(), y.cos())[s.on], switch),
    "another tensor": (lambda s, t, y: s.k * y, assign(k=torch.tensor(0.5))),
    "a frozen parameter": (lambda s, t, y: s.k * y, lambda s: s.k.requires_grad_(False)),
    "a parameter's shape": (lambda s, t, y: s.k * y, lambda s: setattr(s.k, "data", torch.ones(2))),
    "an entry in a list": (lambda s, t, y: y * torch.tensor([2 * s.k.detach(), 0]), nudge),
    "an entry in a nested list": (lambda s, t, y: y * y.new_tensor([[s.k.detach(), 0]]), nudge),
    "an entry as a number": (lambda s, t, y: y * s.k.item(), nudge),
    "an entry as a fill": (lambda s, t, y: torch.full(y.shape, s.k.detach()), nudge),
    "an entry in an old constructor": (lambda s, t, y: y * torch.Tensor([s.k.detach()]), nudge),
    "a mask": (lambda s, t, y: y[:, s.k > torch.tensor([0.0, 0.505])], nudge),
    "an index": (lambda s, t, y: y.tensor_split(s.index, 1)[0], lambda s: s.index.data.add_(1)),
    "a numpy array": (lambda s, t, y: y * torch.from_numpy(s.array), lambda s: s.array.fill(2)),
    "a converted array": (lambda s, t, y: y * torch.as_tensor(s.array), lambda s: s.array.fill(2)),
    "a kept argument": (lambda s, t, y: (s.on and setattr(s, "last", y), -y)[1], switch),
    "a kept result": (lambda s, t, y: (x := -y, s.on and setattr(s, "last", x))[0], switch),
    "a custom gradient": (lambda s, t, y: Straight.apply(y) if s.on else y.round(), switch),
    "TorchScript": (lambda s, t, y: y * (scripted("x + 1")(s.k) if s.on else s.k), switch),
    "a hidden write": (lambda s, t, y: scripted("x.mul_(2)")(-y) if s.on else -y, switch),
    "checkpointing": (lambda s, t, y: checkpoint(torch.sin, y, use_reentrant=False) if s.on else y.sin(), switch),
    "autocast": (lambda s, t, y: autocast(s, y), switch),
    "an overridable function": (lambda s, t, y: s.scale(y), assign(number=3.0)),
    "dropout": (lambda s, t, y: torch.nn.functional.dropout(y, 0.5, s.on), switch),
}


def model():
    s = types.SimpleNamespace(number=2.0, zero=0.0, on=False, array=np.ones(2), index=torch.tensor([1]))
    s.k, s.scale = torch.tensor(0.5, requires_grad=True), overridable(s)
    return s


def described(tape):
    return tape.fingerprint, tape.side_effects, tape.stores, tape.result.shape, [id(x) for x in tape.captured.values()]


@pytest.mark.parametrize("case", CASES)
def test_a_change_reaches_the_tape(case):
    s, (function, change), args = model(), CASES[case], (torch.tensor(0.1), torch.ones(3, 2))

    def f(t, y):
        return function(s, t, y)

    before = [outline.tape_of(f, *args) for _ in range(2)][1]
    change(s)
    found, fresh = outline.tape_of(f, *args), record(f, *args)[0]
    assert described(fresh) != described(before)
    assert described(found)[:-1] == described(fresh)[:-1]
    assert all(torch.equal(*pair) for pair in zip(found.captured.values(), fresh.captured.values(), strict=True))


def test_a_network_in_training_is_recorded_once(monkeypatch):
    net, recorded = torch.nn.Sequential(torch.nn.Linear(2, 4), torch.nn.Tanh(), torch.nn.Linear(4, 2)), []
    monkeypatch.setattr(outline, "record", lambda *args: recorded.append(None) or record(*args))

    def f(t, y):
        return torch.stack(net(y).unbind(1), 1) * torch.sin(50 * t)

    for _ in range(3):
        args = torch.tensor(0.1), torch.rand(3, 2)
        assert described(outline.tape_of(f, *args)) == described(record(f, *args)[0])
        net[0].weight.data += 0.1
    assert len(recorded) == 1


@pytest.mark.parametrize("transform", [torch.vmap, lambda h: torch.func.grad(lambda y: h(y).sum() / 2)])
def test_a_transform_inside_the_drift(transform):
    def f(t, y):
        return -transform(lambda x: torch.hstack([x * x]))(y)

    sde, y0 = Plain(f), torch.ones(1, 1)
    for _ in range(2):
        ys = torchsde.sdeint(sde, y0, [0, 1], method="ua_rk2", dt=1 / 64)
        assert_close(ys[-1], 0.5 if transform is torch.vmap else math.exp(-1), 1e-4)
