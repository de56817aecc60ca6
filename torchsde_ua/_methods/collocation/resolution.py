"""Refines the panels, the windows and the sweeps of a plan until the defects of its trials meet the tolerances."""

import math
from dataclasses import replace

import numpy as np

from .layout import Resolution
from .plan import CollocationPlan
from .scheme import INTERPOLATION, LEAP, QUADRATURE, SWEEP
from .trials import Trial, Trials

MOST_NODES, MOST_WINDOWS = 16, 13
_MOST_SPLITS = 16
_MOST_SAMPLES = 2**16  # nodes in a step, past which the panels are not split any further
_AFFORDABLE = 2**13  # panels in the whole span, up to which every period is resolved if leaps fall short
_ROUGH = 1e-4  # below this error, a refinement must pay, which it does not at a kink or in rounding
_PAYS = 8  # the least factor by which it must then lower the error
_LOST_VARIANCE = 1e-3  # the share of the noise that may be missed, to save most of its cost
HOPELESS = 0.1  # a sweep that still changes a step by this share of the state's range has not converged


def refined(plan: CollocationPlan, trials: Trials, fewest_sweeps: int) -> CollocationPlan:
    """Return the plan with the coarsest resolution, from its own on, that meets its tolerances or gains no more."""
    first, trial = plan, trials.measure(plan, fewest_sweeps)
    settled = np.zeros(2, bool)  # for the panels and for the leaps
    while (candidate := finer(plan, (_shortfalls(plan, trial) > 0) & ~settled)) != plan.resolution:
        tried = trials.measure(replace(plan, resolution=candidate), fewest_sweeps)
        before, after = _shortfalls(plan, trial), _shortfalls(plan, tried)
        settled |= (before <= _ROUGH) & (after > before / _PAYS)
        if _diverges(plan, tried) and candidate.splits > first.resolution.splits:
            break
        pays = (trial.defects > plan.tolerances) & (tried.defects <= trial.defects / _PAYS)
        if pays[:SWEEP].any() or before.max() > _ROUGH:
            plan, trial = replace(plan, resolution=candidate), tried
        else:
            break
    if _diverges(plan, trial):
        return replace(first, expected=np.full(4, math.inf))
    method = replace(plan.method, sweeps=trial.sweeps)
    plan = replace(plan, method=method, expected=np.append(trial.defects[:SWEEP], trial.last_change))
    at_stages = method.is_noisy and not method.noise_at_nodes and plan.model.decay is None
    if at_stages and trials.lost_variance(plan) > _LOST_VARIANCE:
        return replace(plan, method=replace(method, noise_at_nodes=True))
    return plan


def _diverges(plan: CollocationPlan, trial: Trial) -> bool:
    return not trial.defects[SWEEP] <= HOPELESS * plan.mesh.steps


def _shortfalls(plan: CollocationPlan, trial: Trial) -> np.ndarray:
    """The errors of the panels and of the leaps, or 0 for those within their tolerances."""
    errors = np.where(trial.defects > plan.tolerances, trial.defects, 0)
    # Sweeps converge over a longer step if it has more nodes.
    return np.array([max(errors[QUADRATURE], errors[INTERPOLATION], _diverges(plan, trial)), errors[LEAP]])


def finer(plan: CollocationPlan, wanting: np.ndarray) -> Resolution:
    """Return the next resolution, where the panels or the leaps are `wanting`."""
    nodes, windows, splits = plan.resolution
    span = plan.model.span
    panels = float(plan.layout.panels_in(np.array([span.start]), np.array([span.length]))[0])
    if wanting[0] and nodes <= 0.75 * MOST_NODES:
        nodes = min(nodes + max(2, nodes // 2), MOST_NODES)
    elif (
        wanting[0] and splits < _MOST_SPLITS and (windows or panels * nodes * splits < _MOST_SAMPLES * plan.mesh.steps)
    ):
        splits *= 2
    if wanting[1] and windows < MOST_WINDOWS:
        windows = min(windows + 2, MOST_WINDOWS)
    elif wanting[1] and panels <= _AFFORDABLE and not plan.settings.tolerance:  # `ua_auto` shortens the steps
        windows = 0
    return Resolution(nodes, windows, splits)
