"""`ua_auto` neither waits nor fails in silence."""

import math

import pytest
import torch
import torchsde

from torchsde_ua import _progress

from ..support import Plain, assert_close, one_warning


def solve(sde, y0, ts=(0, 1), method="ua_auto", **options):
    return torchsde.sdeint(sde, y0, list(ts), method=method, dt=0.1, options=options)


@pytest.mark.parametrize("method", ["ua_auto", "ua_rk2"])
@pytest.mark.parametrize("asked", [None, False])
def test_a_long_solve_shows_what_it_is_doing(monkeypatch, capsys, method, asked):
    sde = Plain(lambda t, y: torch.cos(30 * t) - y**3)
    solve(sde, torch.ones(2, 1), method=method, progress=asked)
    assert not capsys.readouterr().err
    monkeypatch.setattr("torchsde_ua._progress.PATIENCE", 0.0)
    solve(sde, torch.ones(3, 1), method=method, progress=asked)
    shown = capsys.readouterr().err
    assert f"{method}, stepping" in shown if asked is None else not shown


def test_keeping_the_bar_alive_does_not_shorten_the_time_that_it_forecasts(monkeypatch, capsys):
    now = [0.0]
    monkeypatch.setattr("tqdm.std.time", lambda: now[0])
    with _progress.showing("solve", True):
        _progress.count(1000)
        for steps in [0, 0, 0, 0, 0, 100]:
            _progress.advance(steps)
            now[0] += 1
        assert "100/1000 [00:05<00:45" in capsys.readouterr().err


@pytest.mark.parametrize(
    "rates", [lambda t, q, p: (1e9 * p, -1e9 * q**3), lambda t, q, p: (1 + 0 * q, torch.cos(1e10 * q) + 0 * p)]
)
def test_too_many_steps_are_refused_after_few(rates):
    calls = []
    sde = Plain(lambda t, y: calls.append(None) or torch.stack(rates(t, *y.unbind(1)), 1))
    with pytest.raises(ValueError, match="past the limit of 1e"):
        solve(sde, torch.tensor([[1.0, 0]]))
    assert len(calls) < 10_000


@pytest.mark.parametrize(
    ("start", "f", "culprit"), [(math.nan, torch.neg, "`y0`"), (-1.0, lambda y: -y.sqrt(), "`f` or `g`")]
)
@pytest.mark.parametrize("others", [0, 3])
def test_what_is_undefined_at_the_start_is_reported_at_once(start, f, culprit, others):
    calls = []
    sde, y0 = Plain(lambda t, y: calls.append(None) or f(y)), torch.tensor([start] + [1.0] * others)[:, None]
    ys, text = one_warning("not finite at the start", lambda: solve(sde, y0))
    assert text.startswith(culprit) and "dt" not in text and len(calls) < 1000
    if others:
        assert_close(ys[-1, 1:], 1 / math.e if math.isnan(start) else 0.25, 1e-3)


def test_a_path_that_blows_up_leaves_the_others_right():
    y0 = torch.tensor([[1.0], [0.2], [-1.0]])
    ys, text = one_warning(
        r"stopped being finite at t=(0\.999|1\.000)", lambda: solve(Plain(lambda t, y: y * y), y0, [0, 0.5, 2])
    )
    assert "dt" not in text and not ys[2, 0].isfinite()
    assert_close(ys[1], y0 / (1 - y0 / 2), 2e-3)
    assert_close(ys[2, 1:], y0[1:] / (1 - 2 * y0[1:]), 1e-3)


def test_a_small_miss_is_reported():
    """One rounding of float32 is 1.2 times the tolerance."""
    y0, tolerance = torch.zeros(1, 1, dtype=torch.float32), torch.finfo(torch.float32).eps / 1.2
    one_warning("cannot reach", lambda: solve(Plain(lambda t, y: 1 + 0 * y), y0, tolerance=tolerance))
