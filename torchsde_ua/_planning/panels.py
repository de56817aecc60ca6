"""The panels of a method that follows the state through the cycles: first as the signal asks, then as trials do."""

import math
from dataclasses import replace

import numpy as np
from torch import Tensor

from .._methods.collocation.forcing import STAGES
from .._methods.collocation.scheme import DEFAULT_ORDER, Collocation
from .._methods.stroboscopic.periods import Periods
from .._methods.stroboscopic.scheme import Stroboscopic
from .._probing.probe import Probe
from .._report import Report
from .._rules.times import scattered
from .._signal.budget import OverBudget
from .._signal.layout import ENVELOPE_REACH
from . import meshing
from .choosing import SLOW_NOISE
from .levels import MOST_NODES, MOST_WINDOWS, Trial, with_level
from .noise_stages import noise_share, oscillating_share, with_noise_stages
from .plan import Plan
from .quadrature import Quadrature
from .tried import Tried

MOST_PANELS = 3e6  # in a solve: some minutes for a few paths
AFFORDABLE = 2**13  # panels in the span, up to which every period is resolved if leaps fall short
_FINEST = 1e-11  # the least tolerance: a little above what rounding leaves of a solve in float64
_QUADRATURE_SHARE = 1e-2  # of the tolerance; with so little, the error that remains follows the order evenly
_OWN_SHARE = 0.15  # of the option `tolerance`, for the defects: the flow may amplify them
_BESIDE_NOISE = 1e-7  # times the noise's share of the variance: a smaller error is lost in that of the noise
_BESIDE_FAST_NOISE = 1e-3  # that with a fast decay, where the noise starts a transient in every step
_PATIENCE_WITH_NOISE = 100  # times the tolerance: with noise, a smaller error does not repay resolving every period
_LOST_VARIANCE = 1e-3  # the share of the noise that collocation may miss, to save most of its cost
_COSTLY, _COSTLY_ENTRIES = 64, 1e7  # panels in a step of `dt`, and in all paths' entries, that are worth a word
_TRIED_ENTRIES = 2**9  # of the states of a trial
# Of the stroboscopic method: its fewest nodes, its windows, which leap from 8 periods on, and its noise stages.
_NODES, _WINDOWS, _NOISE_STAGES = 3, 4, (2, 3, 4, 6, 8, 12, 16, 24, 32, 48)
_LEAP_REACH = 0.5  # the radians of a steep envelope in one of its leaps
_SQUARE_SHARE, _COARSEST = 3e-4, 3e-5  # its tolerance over (h / span)², which its own error seldom beats, and at most


def laid_out(plan: Plan, y: Tensor, report: Report) -> Plan:
    """Return the plan with a mesh that fits its panels. Raises `OverBudget` if it must resolve too many."""
    layout, asked, windows = plan.layout, plan.stepping.mesh, plan.rule.windows
    reach, order = (_LEAP_REACH, 2) if isinstance(plan.method, Stroboscopic) else (ENVELOPE_REACH, math.inf)
    mesh = meshing.for_panels(
        asked.cut(plan.settings.jumps), layout, Probe(plan.model, y.to(dtype=plan.rule.dtype)), reach, order
    )
    return _in_parts(replace(plan, mesh=mesh), windows, report)


def _in_parts(plan: Plan, windows: int, report: Report) -> Plan:
    panels = resolved_panels(plan, windows)
    if (count := panels.sum()) > MOST_PANELS:
        raise OverBudget
    if count > _COSTLY * plan.stepping.mesh.steps and count * plan.model.y.numel() > _COSTLY_ENTRIES:
        report.add(
            "cost",
            f"The signal does not repeat, so `{plan.method.name}` resolves all of its {count:.1g} cycles, at a cost. "
            "If the drive is weak, `ua_rk2` steps over them.",
        )
    return replace(plan, mesh=meshing.in_parts(plan.mesh, panels))


def resolved_panels(plan: Plan, windows: int) -> np.ndarray:
    """The panels of each step, or 0 if it leaps."""
    layout, steps = plan.layout, plan.mesh.intervals()
    return layout.panels_in(*steps) * (layout.leapt(*steps, windows) == 0)


def tried_paths(plan: Plan, y: Tensor) -> Tensor:
    """Evenly spread rows of the states: the fewer, the wider the state is."""
    return y[:: math.ceil(y.numel() / _TRIED_ENTRIES)] if plan.model.separable else y


def first_rule(method: Collocation | Stroboscopic, h: float) -> Quadrature:
    if isinstance(method, Stroboscopic):
        return Quadrature(h, windows=_WINDOWS, nodes=_NODES)
    windows = min(max(method.sweeps - 1, STAGES), MOST_WINDOWS)
    return Quadrature(h, windows=windows, nodes=max(math.ceil(method.sweeps / 2), STAGES * method.is_noisy))


def as_the_signal_asks(plan: Plan, y: Tensor, is_untried: bool = False) -> Plan:
    """Return a plan of collocation with enough nodes for the signal, and with the noise at them if g is fast.

    A plan that `is_untried` has nodes for the products of two carriers, since those cost less than trials would.
    """
    model, method, rule = plan.model, plan.method, plan.rule
    assert isinstance(method, Collocation)
    layout, nodes, windows, steps = plan.layout, rule.nodes, rule.windows, plan.mesh.intervals()
    angles = plan.signal.profile(only_diffusion=True).angles(*steps, plan.mesh.margin)
    fastest = max((part.fastest for part in plan.signal.parts if part.of_diffusion), default=0.0)
    at_nodes = method.is_noisy and (method.noise_at_nodes or bool((angles + fastest * steps[1] > SLOW_NOISE).any()))
    if model.decay:
        # A mode that forgets within a cycle feels the latest g, and any other its mean over the cycles of a leap.
        windows *= not (at_nodes and model.decay.fastest * (layout.period or 0) > math.pi)
        oscillates = at_nodes or (method.is_noisy and model.equation.frame is not None)
        at_nodes = oscillates and bool(layout.leapt(*steps, windows).any())
        nodes = max(nodes, min((plan.settings.order or DEFAULT_ORDER) + 2, MOST_NODES))
    # Neither a variance nor a gradient shows in the defects, and each may have twice the harmonics of the drift.
    angle = layout.angle(steps[1].max()) * (2 if at_nodes or model.trained or is_untried else 1)
    nodes = max(nodes, _nodes_for(angle, max(_QUADRATURE_SHARE * tolerance_of(plan, y), 1e-8)))
    method = replace(method, noise_at_nodes=at_nodes, is_damped=model.decay is not None)
    plan = replace(plan, method=method, rule=replace(rule, nodes=nodes, windows=windows))
    return plan if windows == rule.windows else _in_parts(plan, windows, Report())


def _nodes_for(angle: float, tolerance: float) -> int:
    """The Gauss nodes that integrate a sinusoid of so many radians: n leave about (e angle / 8n)^2n."""
    return next((n for n in range(1, MOST_NODES) if (math.e * angle / (8 * n)) ** (2 * n) <= tolerance), MOST_NODES)


def tolerance_of(plan: Plan, y: Tensor) -> float:
    """For the sum of the defects, as a share of the range. It falls with the step as the method's own error does."""
    model, settings, share = plan.model, plan.settings, plan.stepping.step / plan.model.span.length
    if isinstance(plan.method, Stroboscopic):
        return min(_COARSEST, max(_SQUARE_SHARE * share**2, _BESIDE_NOISE, 1e-3 * _BESIDE_NOISE / share))
    if settings.tolerance:
        return max(_OWN_SHARE * settings.tolerance, _FINEST)
    beside = (_BESIDE_FAST_NOISE if model.decay else _BESIDE_NOISE) * (
        model.noise_degree >= 0 and noise_share(model, y)
    )
    return max((share / 2) ** (settings.order or DEFAULT_ORDER), beside, _FINEST)


def first_trial(plan: Plan, y: Tensor) -> Trial:
    """A few of the long steps, and the one in which the envelope does most. That one alone, if f takes one time a call.

    With a fast decay, y0 would start a transient in any step but the first. The defects of the solve judge the others.
    """
    if plan.model.decay:
        return Trial(plan, np.zeros(1, int), y)
    starts, lengths = plan.mesh.intervals()
    long = np.flatnonzero(lengths >= 0.7 * lengths.max())
    hardest = (plan.layout.envelope.angles(starts, lengths, plan.mesh.margin) + 1e-9 * lengths).argmax()
    others = [] if plan.model.equation.looped else long[(np.append(0, scattered(2)) * len(long)).astype(int)]
    trial = Trial(plan, np.union1d(others, [hardest]).astype(int), y)
    if isinstance(plan.method, Stroboscopic) and plan.rule.period is not None and plan.leaps:
        delays = Periods(plan.rule.period, plan.layout.phases).until_the_longest_head(trial.starts)
        delays *= plan.layout.leapt(trial.starts, trial.lengths, plan.rule.windows + 1) > 0
        trial.starts, trial.lengths = trial.starts + delays, trial.lengths - delays
    return trial


def as_trials_ask(plan: Plan, trial: Trial, tolerance: float) -> Plan:
    """Return the plan with the level and the noise stages that these steps need."""
    finer, error = with_level(plan, trial, tolerance)
    method = finer.method
    if isinstance(method, Stroboscopic):
        return _with_noise_stages(finer, trial, tolerance) if method.is_noisy and math.isfinite(error) else finer
    assert isinstance(method, Collocation)
    falls_short = error > tolerance * (_PATIENCE_WITH_NOISE if method.is_noisy else 1)
    if falls_short and not plan.settings.tolerance and may_resolve(plan):  # `ua_auto` shortens the steps
        resolving, least = with_level(without_leaps(plan), trial, tolerance)
        finer, error = (resolving, least) if least < error / 8 else (finer, error)
    assert isinstance(finer.method, Collocation)
    at_stages = method.is_noisy and not (method.noise_at_nodes or method.is_damped) and math.isfinite(error)
    if at_stages and oscillating_share(finer, trial) > _LOST_VARIANCE:
        return replace(finer, method=replace(finer.method, noise_at_nodes=True))
    return finer


def _with_noise_stages(plan: Plan, trial: Trial, tolerance: float) -> Plan:
    method, rule = plan.method, plan.rule
    assert isinstance(method, Stroboscopic)
    everywhere = plan.mesh.intervals()  # g may be fast in one piece between breakpoints alone
    pieces = Tried(trial.starts, 0.0).with_pieces(*everywhere, plan.layout.envelope.breakpoints).pieces
    starts, lengths = np.array([*zip(trial.starts, trial.lengths), *pieces]).T
    steps = starts, lengths.clip(max=plan.layout.period or math.inf)
    counts = [n for n in _NOISE_STAGES if n >= max(method.noise_stages, rule.splits)]
    allowed = max(min(tolerance, _SQUARE_SHARE / plan.mesh.steps**2), _COARSEST / 10)
    found = with_noise_stages(plan, counts, steps, trial.y, lambda _: allowed)
    return found or replace(plan, method=replace(method, noise_stages=counts[-1]))


def may_resolve(plan: Plan) -> bool:
    """Whether some steps leap, and resolving every period would be affordable."""
    return plan.leaps and plan.layout.panels <= AFFORDABLE


def without_leaps(plan: Plan) -> Plan:
    return _in_parts(replace(plan, rule=replace(plan.rule, windows=0)), 0, Report())
