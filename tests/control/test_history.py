"""What an earlier solve may change in a later one, and what it may not."""

import gc
import math
import weakref

import pytest
import torch
import torchsde

import torchsde_ua

from ..support import Driven, Plain, assert_close, start


def seeded(sde, y0, ts=(0, 1, 2)):
    torch.manual_seed(1)
    return torchsde.sdeint(sde, y0, list(ts), method="ua_auto")


@pytest.mark.study
@pytest.mark.parametrize("w", [3.0, 1e7])
def test_a_seeded_solve_does_not_depend_on_earlier_ones(w):
    rate, y0 = torch.ones(()), torch.linspace(0, 1, 50)[:, None]
    sde = Plain(lambda t, y: torch.cos(w * t) - rate * y.sin(), lambda t, y: 0.3 + 0 * y)
    first, after = seeded(sde, y0), torch.rand(())
    assert torch.equal(seeded(sde, y0), first) and torch.rand(()) == after
    seeded(sde, y0, [0, 0.7])
    assert torch.equal(seeded(sde, y0), first)
    seeded(sde, y0 + 0.05)
    assert torch.equal(seeded(sde, y0), first)
    rate *= 4
    seeded(sde, y0)
    rate /= 4
    assert torch.equal(seeded(sde, y0), first)


@pytest.mark.parametrize("kind", [float, torch.tensor])
@pytest.mark.parametrize("before", [0.0, 1e-3])
def test_noise_that_is_turned_up_for_the_next_leg(kind, before):
    sde = Plain(lambda t, y: 0 * y, lambda t, y: sde.sigma * (y * (1 - y)).clamp(min=0).sqrt(), sigma=kind(before))
    y = seeded(sde, torch.full((100_000, 1), 0.3), [0, 2])[-1]
    sde.sigma = kind(1.0)
    assert abs(seeded(sde, y, [2, 4])[-1].std() - math.sqrt(-0.21 * math.expm1(-2))) < 3e-3


def calls_of_f(found):
    return [int(x.replace(",", "")) for x in found.rows["calls of f"].split() if x[0].isdigit()]


def test_training_measures_once_and_follows_the_weights_both_ways():
    rate, steps, pilots = torch.ones((), requires_grad=True), [], []
    for value, end in (1, 1), (1.05, 0.9), (1.1, 1.1), (25, 1), (1, 1), (1, 1):
        rate.data.fill_(value)
        sde = Plain(lambda t, z: 1j * rate * z * z.abs())
        found = torchsde_ua.explain(sde, torch.ones(4, 1) + 0j, [0, end], options={"compile": False})
        assert_close((found.ys[-1] - torch.exp(1j * rate * end)).abs(), 0, 2e-3)
        steps.append(len(found.mesh))
        pilots.append(calls_of_f(found)[1])
    assert max(pilots[1:3]) < pilots[0] / 5 and steps[3] > 10 * steps[0] and steps[-1] == steps[0]


def test_a_choice_keeps_none_of_the_users_objects_alive():
    network = torch.nn.Linear(1, 1)
    sde = Plain(lambda t, y, network=network: network(y) * torch.cos(30 * t))
    seeded(sde, torch.ones(3, 1)).sum().backward()
    references = [weakref.ref(x) for x in (sde, network, network.weight)]
    del sde, network
    gc.collect()
    assert not any(reference() is not None for reference in references)


@pytest.mark.parametrize(
    ("noise_type", "sde_type"),
    [("additive", "ito"), ("diagonal", "ito"), ("general", "ito"), ("general", "stratonovich")],
)
def test_compiling_changes_neither_values_nor_gradients(noise_type, sde_type):
    sde, results = Driven(noise_type, sde_type, eps=0.1), []
    for compiles in False, True:
        torch.manual_seed(0)
        ys = torchsde.sdeint(sde, start(), [0, 0.4, 1], method="ua_auto", options={"compile": compiles})
        results.append((ys, *torch.autograd.grad(ys.square().sum(), [sde.a, sde.b])))
    torch.testing.assert_close(*results, atol=1e-9, rtol=0)


def test_legs_of_a_run_are_as_accurate_as_the_whole():
    sde, y = Plain(lambda t, y: y * y), torch.ones(1, 1)
    for n in range(19):
        y = seeded(sde, y, [n / 20, (n + 1) / 20])[-1]
    assert math.isclose(y.item(), 20, rel_tol=1e-3)
