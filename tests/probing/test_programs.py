"""Drifts composed of many habits: no route, derivative, origin, unit or order of paths may change the answer."""

import numpy as np
import pytest
import torchsde
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from ..support import METHODS
from . import programs
from .programs import CHOICES, SIMPLEST, Program, is_valid, run, tolerance, truth, verdict

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


def drawn(**fixed):
    """Programs with a weak drive; the first choice of each kind is the plainest."""
    choices = {**CHOICES, "amplitude": [2.0], "method": METHODS[::-1], **fixed}
    return st.builds(Program, **{name: st.sampled_from(list(dict.fromkeys(x))) for name, x in choices.items()})


QUICK = {"wave": ["sine", "squared"], "declared": [True]}
SIMPLE = {name: [value] for name, value in SIMPLEST.items()}


@pytest.mark.study
@settings(max_examples=10)
@given(drawn(sine=["torch", "complex"], route=["default", "checkpoint", "adjoint"], amplitude=[2.0, "strong"], **QUICK))
def test_no_program_is_wrong_in_silence(p):
    assume(is_valid(p))
    outcome, reason = verdict(p)
    assert outcome == "right" or (outcome == "loud" and (p.amplitude == "strong" or "replay" in reason)), reason


@pytest.mark.study
@settings(max_examples=3)
@given(drawn(route=["default"], derivative=["backward"], parameter=["leaf", "derived", "hooked"], **QUICK))
def test_routes_agree(p):
    assume(is_valid(p))
    expected = run(p)
    for route, gap in (("checkpoint", 1e-9), ("adjoint", 1e-9), ("plain", tolerance(p) / 100)):
        assert np.abs(run(p._replace(route=route)) - expected).max() < gap, route


@pytest.mark.study
@settings(max_examples=3)
@given(drawn(**SIMPLE | {"decay": ["torch", "columns", "einsum", "numpy matrix", "module"]}, coupled=[False]))
def test_the_compiled_route_agrees(p):
    assert np.abs(run(p._replace(route="compile")) - run(p)).max() < 1e-9


@pytest.mark.parametrize("change", ["origin", "unit", "clock", "shuffled"])
@settings(max_examples=5)
@given(p=drawn(**SIMPLE), data=st.data())
def test_invariance(change, p, data):
    changed = p._replace(**{change: data.draw(st.sampled_from([x for x in CHOICES[change] if x != SIMPLEST[change]]))})
    assert np.abs(run(changed) - run(p)).max() < tolerance(p) / 100


def test_the_truth_is_that_of_resolved_torchsde_and_not_of_coarse(monkeypatch):
    p = Program(32, "sine", "curved", 2.0, True, "linear", 3, declared=False, method="heun", **SIMPLEST)
    assert np.abs(run(p) - truth(p)).max() > 0.1
    sdeint = torchsde.sdeint
    monkeypatch.setattr(torchsde, "sdeint", lambda *args, dt, **named: sdeint(*args, dt=programs.DT / 64, **named))
    assert np.abs(run(p) - truth(p)).max() < 1e-4


@pytest.mark.parametrize(("coupled", "paths", "unit"), [(False, 3, (1, 1)), (True, 20, (0.001, 50))])
def test_a_path_that_runs_away_past_the_range_of_its_square_is_reported(coupled, paths, unit):
    equation = 41.3, "sine", "linear", "strong", coupled, "linear", paths
    form = "columns", "torch", "derived", "none", True, (-10000.0, 7000.0), unit, (0, 1), False
    assert verdict(Program(*equation, *form, "ua_micromacro", "default", "backward"))[0] == "loud"
