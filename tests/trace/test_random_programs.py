"""Whatever a drift is composed of, each method gives the value and the gradient of torchsde's own fine steps."""

import math

import numpy as np
import pytest
import torch

from torchsde_ua._equation.apart import path_by_path
from torchsde_ua._equation.degree import degree_in_state
from torchsde_ua._equation.recording import record
from torchsde_ua._equation.rerun import rerun
from torchsde_ua._equation.tape import HIDDEN
from torchsde_ua._rules.times import Span
from torchsde_ua._signal.graph import TimeGraph

from .random_programs import END, RandomSDE, faults


@pytest.mark.parametrize("seed", range(4))
def test_solves(seed):
    assert not faults(seed)


@pytest.mark.study
def test_more_solves():
    assert not [line for seed in range(4, 24) for line in faults(seed)]


def tapes(count):
    for sde in map(RandomSDE, range(count)):
        yield sde, record(sde.f, torch.tensor(0.0), sde.y0)[0]


def test_the_graph_is_the_function():
    """At another time and state, and after its tensors have changed. A write through strides makes it opaque."""
    for sde, tape in tapes(300):
        t, y = torch.rand(()), torch.randn_like(sde.y0)
        sde.gate.fill_(0.5)
        sde.order.copy_(sde.order.flip(0))
        assert tape.side_effects <= {HIDDEN}, sde  # as when the real part is assigned
        if not any(name == "through_strides" for name, _ in sde.statements):
            assert torch.allclose(rerun(tape, t, y), sde.f(t, y)), sde


def test_a_drift_that_is_proved_affine_is_so_with_its_gradient():
    proved = [sde for sde, tape in tapes(300) if degree_in_state(tape) <= 1]
    for sde in proved:
        sde.change()
        t, y, step = torch.rand(()), *torch.randn(2, *sde.y0.shape)
        _, slope = torch.autograd.functional.jvp(lambda y, sde=sde, t=t: sde.f(t, y), y, step)
        assert torch.allclose(sde.f(t, y + step) - sde.f(t, y), slope, atol=1e-5), sde  # some pass through float32
    assert len(proved) > 80


def test_a_batch_that_is_proved_apart_may_be_split():
    proved = 0
    for sde, tape in tapes(300):
        can_split = len(sde.y0) > 2 and not any(name == "for each path" for name, _ in sde.statements)
        if can_split and path_by_path(tape, record(sde.f, torch.tensor(0.0), sde.y0[1:])[0]):
            sde.change()
            t, y, proved = torch.rand(()), torch.randn_like(sde.y0), proved + 1
            assert torch.allclose(sde.f(t, y)[1:], sde.f(t, y[1:])), sde
    assert proved > 80


def test_the_signal_is_read_from_the_graph():
    for sde, tape in tapes(150):
        graph, times = TimeGraph(tape, Span(0, END)), np.array([0.1, 0.2])
        assert np.isfinite(graph.values(graph.inputs, times, times, math.inf)).all()
        assert bool(graph.carriers) == (sde.signal not in ("none", "late", "fraction about 0")), sde
