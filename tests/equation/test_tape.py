import math
import types

import numpy as np
import pytest
import torch
from torch.utils.checkpoint import checkpoint

from torchsde_ua._equation.recording import record
from torchsde_ua._equation.rerun import rerun
from torchsde_ua._equation.tape import ESCAPES, KEEPS, RANDOM, STATE, STEERS, WRITES

T, Y = torch.tensor(0.3), torch.linspace(0.1, 1, 10).view(5, 2)
BUFFER, HOLDER = torch.zeros(5, 2), types.SimpleNamespace()
NET = torch.nn.Sequential(torch.nn.Linear(2, 4), torch.nn.Tanh(), torch.nn.Dropout().eval(), torch.nn.Linear(4, 2))


def tape_of(f):
    return record(f, T, Y)[0]


def by_columns(t, y):
    force = torch.tensor([1.0, 2.0], dtype=y.dtype)
    force[0] = torch.sin(3 * t)
    out = torch.zeros_like(y)
    out[:, 1] = y[:, 0] * torch.cos(5 * t)
    return out + force


def gradient_of_potential(t, y):
    with torch.enable_grad():
        y = y.detach().requires_grad_()
        return -torch.autograd.grad((y**4).sum(), y)[0]


@pytest.mark.parametrize(
    ("f", "flaw"),
    [
        (lambda t, y: NET(y) * t.sin(), None),
        (by_columns, None),
        (gradient_of_potential, STEERS),
        (lambda t, y: torch.func.grad(lambda x: (x**4).sum())(y), None),
        (lambda t, y: checkpoint(NET, y, use_reentrant=False), STEERS),
        (lambda t, y: y * BUFFER.sum().item() + y.data, None),
        (lambda t, y: y * BUFFER[(t * 3).long().view(1)], None),
        (lambda t, y: torch.nn.functional.scaled_dot_product_attention(*[y[:, None, None]] * 3)[:, 0, 0], None),
        (lambda t, y: y * math.sin(t), ESCAPES),
        (lambda t, y: y if t > 0 else -y, ESCAPES),
        (lambda t, y: y * np.sin(t.numpy()), ESCAPES),
        (lambda t, y: y * t.tolist(), ESCAPES),
        (lambda t, y: y * torch.tensor([t, 1.0]), ESCAPES),
        (lambda t, y: y * torch.Tensor([t, 1.0]), ESCAPES),
        (lambda t, y: y * BUFFER[t.long()], None),
        (lambda t, y: y * BUFFER[int(t)], ESCAPES),
        (lambda t, y: y * len(y[y > 0]), ESCAPES),
        (lambda t, y: y + torch.randn_like(y), RANDOM),
        (lambda t, y: y.mul_(2), WRITES),
        (lambda t, y: BUFFER.add_(0) + y, WRITES),
        (lambda t, y: setattr(HOLDER, "last", y.detach()) or -y, KEEPS),
        (lambda t, y: setattr(HOLDER, "last", [{"deep": t.sin()}]) or -y, KEEPS),
    ],
)
def test_flaws(f, flaw):
    assert tape_of(f).side_effects == ({flaw} if flaw else set())


def test_dependence():
    assert not tape_of(lambda t, y: -y + torch.zeros_like(t)).uses_time
    assert not tape_of(lambda t, y: torch.ones_like(y) * t).may_use(STATE)
    assert tape_of(by_columns).uses_time
    assert tape_of(lambda t, y: y if y.sum() > 0 else t * y).uses_time


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_sees_into_torchscript():
    k = torch.ones(2, requires_grad=True)
    decay = torch.jit.CompilationUnit("def decay(y, k):\n    return -k * y\n").decay
    for _ in range(4):  # the script is optimised after a few calls
        (found,) = tape_of(lambda t, y: decay(y, k)).captured.values()
        assert found is k


def test_fingerprint_follows_constants_but_not_closed_over_entries():
    def fingerprint(matrix=((1.0, 0), (0, 1)), power=2, k=1.0, wave=torch.sin):
        k = torch.tensor(k)
        return tape_of(lambda t, y: k * wave(t) * (y @ torch.from_numpy(np.array(matrix)).to(y)) ** power).fingerprint

    assert {fingerprint()} == {fingerprint(k=2.0)}
    assert fingerprint() not in (fingerprint(matrix=((1.0, 1), (0, 1))), fingerprint(power=3), fingerprint(wave=abs))


def test_a_tape_runs_again_at_other_times():
    tape, t = tape_of(by_columns), torch.linspace(0, 1, 7, dtype=T.dtype)
    y = torch.rand(tape.arguments[1].shape, dtype=T.dtype)
    again = torch.vmap(lambda t: rerun(tape, t, y))(t)
    assert torch.equal(again, torch.stack([by_columns(time, y) for time in t]))


def test_a_table_that_is_indexed_by_a_0d_tensor_stays_pure():
    table = torch.rand(5, 3, 2)
    tape, value = record(
        lambda t, y: y * table[t.long(), :, t.long() - 1][:, None], torch.tensor(2.5), torch.ones(3, 1)
    )
    assert tape.pure
    assert tape.uses_time
    assert torch.equal(value[:, 0], table[2, :, 1])
