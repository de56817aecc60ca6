"""Makes the plan of `ua_collocation`: the signal, a mesh that fits it, and then the resolution."""

import math
from dataclasses import replace

import numpy as np
from torch import Tensor

from ..._equation.finite import largest
from ..._equation.isolation import undisturbed
from ..._linear.linear_part import FastPart
from ..._planning.meshing import cut_at_breakpoints, measure_turns
from ..._planning.plan import Plan, Stepping
from ..._planning.planner import refusing, signal_of
from ..._planning.quadrature import Quadrature
from ..._probing.facts import ProbedFacts
from ..._probing.model import Model
from ..._probing.probe import Probe
from ..._probing.rounding import to_numpy
from ..._probing.start import near_start
from ..._probing.states import few_states, random_noise
from ..._probing.time_traits import uses_time
from ..._report import Report
from ..._rules.mesh import Mesh
from ..._rules.times import scattered
from ..._settings import Settings
from ..._signal.budget import OverBudget
from ..._signal.clock import clock_for_pulses
from ..._signal.signal import Signal
from .forcing import STAGES
from .layout import ENVELOPE_REACH, Layout, Resolution
from .plan import CollocationPlan
from .resolution import MOST_NODES, MOST_WINDOWS, refined
from .scheme import QUADRATURE, CollocationScheme
from .trials import Trials, tried_paths

DEFAULT_ORDER = 6
_FINEST = 1e-11  # the least tolerance: a little above what rounding leaves of a solve in float64
_QUADRATURE_SHARE = 1e-2  # of the tolerance; with so little, the error that remains follows the order evenly
_OWN_SHARE = 0.15  # of the option `tolerance`, for the defects: the flow may amplify them
_BESIDE_NOISE = 1e-7  # times the noise's share of the variance: a smaller error is lost in that of the noise
_BESIDE_FAST_NOISE = 1e-3  # that with a fast decay, where the noise starts a transient in every step
_MOST_LAYERS = 64  # breakpoints, after each of which the steps follow the transient of a fast decay
_PANELS_A_STEP, _EVEN_STEPS = 16, 2048  # a step that resolves more panels is divided, into at most so many parts in all
MOST_PANELS = 3e6  # in a solve: some minutes for a few paths
_COSTLY = 64  # panels in a step of `dt`, from which resolving is worth a word
_COSTLY_ENTRIES = 1e7  # times the entries of the state, from which it takes some tens of seconds
_SLOW_NOISE = 1.5  # the radians in a step, of a diffusion that its three stages follow


def make_collocation_plan(
    model: Model,
    fast: FastPart | None,
    kind: type[CollocationScheme],
    y0: Tensor,
    settings: Settings,
    stepping: Stepping,
    report: Report,
) -> CollocationPlan:
    """Raises `ValueError` if the signal has too many cycles to resolve, and no period."""
    with undisturbed(model.user.owner, model.y.device), refusing(model, settings):
        method = kind.suited_to(ProbedFacts(model), settings)
        signal, model = signal_and_clock(model, settings, stepping, report)
        y = tried_paths(model, few_states(near_start(model, y0, stepping.step)))
        plan = laid_out(model, method, signal, y, settings, stepping)
        _report_cost(plan, report)
        plan = refined(plan, Trials(plan, _tried_steps(plan), y), settings.order or DEFAULT_ORDER)
        return replace(plan, fast=fast, mesh=_divided(plan))


def laid_out_again(plan: Plan, old: CollocationPlan, report: Report) -> CollocationPlan | None:
    """For the model and the steps of `plan`, with the resolution that trials found for the `old` one."""
    with refusing(plan.model, plan.settings):
        signal, model = signal_and_clock(plan.model, plan.settings, plan.stepping, report)
        if not signal.is_exhaustive or signal.period != old.signal.period or np.isinf(old.expected).any():
            return None
        new = laid_out(model, old.method, signal, few_states(model), plan.settings, plan.stepping)
        if new.resolution.nodes > old.resolution.nodes or new.method.noise_at_nodes > old.method.noise_at_nodes:
            return None
        new = replace(new, method=old.method, resolution=old.resolution, expected=old.expected)
        _report_cost(new, report)
        return replace(new, mesh=_divided(new))


def signal_and_clock(model: Model, settings: Settings, stepping: Stepping, report: Report) -> tuple[Signal, Model]:
    """Return the signal, and the model with a `t` that is precise enough for its pulses."""
    if not any(uses_time(model)):
        return Signal.constant(model.span), model
    signal = signal_of(Probe(model), settings, stepping)
    return signal, clock_for_pulses(model, few_states(model), [*signal.pulses(), *signal.cycle.last_pulses], report)


def laid_out(
    model: Model, method: CollocationScheme, signal: Signal, y: Tensor, settings: Settings, stepping: Stepping
) -> CollocationPlan:
    """The plan with a mesh that fits the signal, and the resolution that the signal alone asks for."""
    layout, order, span = Layout.of(signal, settings.jumps), settings.order or DEFAULT_ORDER, model.span
    mesh = _fitted(stepping.mesh.cut(settings.jumps), layout, Probe(model, y))
    if model.decay:
        mesh = _graded(mesh, layout.envelope.breakpoints, model.decay.fastest)
    starts, lengths = mesh.intervals(0, mesh.steps)

    windows = min(max(order - 1, STAGES), MOST_WINDOWS)
    tolerance = (stepping.step / span.length / 2) ** order
    if settings.tolerance:
        tolerance = _OWN_SHARE * settings.tolerance
    tolerance = max(tolerance, _FINEST)
    if method.is_noisy:
        if not settings.tolerance:
            tolerance = max(tolerance, (_BESIDE_FAST_NOISE if model.decay else _BESIDE_NOISE) * noise_share(model, y))
        angles = signal.profile(only_diffusion=True).angles(starts, lengths, mesh.margin)
        fastest = max((part.fastest for part in signal.parts if part.of_diffusion), default=0.0)
        method = replace(method, noise_at_nodes=bool((angles + fastest * lengths > _SLOW_NOISE).any()))
        if model.decay:
            # A mode that forgets within a cycle feels the latest g, and any other its mean over the cycles of a leap.
            forgets = method.noise_at_nodes and model.decay.fastest * (layout.period or 0) > math.pi
            windows *= not forgets
            oscillates = method.noise_at_nodes or model.equation.frame is not None
            method = replace(method, noise_at_nodes=oscillates and bool(layout.leapt(starts, lengths, windows).any()))
    tolerances = np.full(4, tolerance)
    tolerances[QUADRATURE] = max(_QUADRATURE_SHARE * tolerance, _FINEST)

    # Neither a variance nor a gradient shows in the defects, and each may have twice the harmonics of the drift.
    angle = layout.angle(lengths.max()) * (2 if method.noise_at_nodes or model.trained else 1)
    nodes = max(math.ceil(order / 2), STAGES * method.is_noisy, nodes_for(angle, max(tolerances[QUADRATURE], 1e-8)))
    plan = CollocationPlan(
        model=model,
        method=replace(method, sweeps=order),
        settings=settings,
        stepping=stepping,
        signal=signal,
        mesh=mesh,
        quadrature=Quadrature(span.length if stepping.adaptive else float(lengths.max())),
        scale=np.zeros((2, y.shape[1])),
        cuts=np.setdiff1d(mesh.points, stepping.mesh.points),
        layout=layout,
        resolution=Resolution(max(nodes, min(order + 2, MOST_NODES)) if model.decay else nodes, windows),
        tolerances=tolerances,
    )
    if _resolved_panels(plan).sum() > MOST_PANELS:
        raise OverBudget
    return replace(plan, mesh=_divided(plan))


def nodes_for(angle: float, tolerance: float) -> int:
    """The Gauss nodes that integrate a sinusoid of so many radians: n leave about (e angle / 8n)^2n."""
    return next((n for n in range(1, MOST_NODES) if (math.e * angle / (8 * n)) ** (2 * n) <= tolerance), MOST_NODES)


def noise_share(model: Model, y: Tensor) -> float:
    """The variance that the noise adds over the span, relative to the square of the state; 1 at most."""
    noise = model.equation.tolerant.diffusion(
        model.span.scattered_times(2), y, random_noise(y, model.equation.channels)
    )
    spread, sizes = to_numpy(largest(noise, (0, 1))) * model.span.length**0.5, to_numpy(largest(y, 0))
    sizes = np.full_like(sizes, sizes.max()) if model.user.paired else sizes  # amplitudes share one unit
    return float((spread / np.where(spread > 0, np.maximum(spread, sizes), 1)).max()) ** 2


def _fitted(mesh: Mesh, layout: Layout, probe: Probe) -> Mesh:
    """With steps that end at breakpoints, that a pulse turns by about a radian, and that may leap where they can."""
    edges, rates, breakpoints = layout.envelope
    mesh = cut_at_breakpoints(mesh, breakpoints, mesh.steps)
    pulses = layout.signal.pulses(layout.signal.slowest if layout.period else math.inf)
    for pulse, turn in zip(pulses, measure_turns(probe, pulses, layout.period)[0]):
        if turn > 1 and len(pulses) <= _EVEN_STEPS:
            count = min(math.ceil(turn * (pulse.end - pulse.start) / pulse.width), _EVEN_STEPS // len(pulses) + 1)
            mesh = mesh.cut(np.linspace(pulse.start, pulse.end, count + 1), pulse.width / count / 4)
    if not layout.period:
        return mesh
    counts = np.ceil(np.diff(edges) * rates / ENVELOPE_REACH).astype(int).clip(1)
    worth_leaping = np.flatnonzero(np.diff(edges) / counts > 4 * MOST_WINDOWS * layout.period)
    cuts = np.concatenate([np.zeros(0), *(np.linspace(edges[i], edges[i + 1], counts[i] + 1) for i in worth_leaping)])
    steep = layout.envelope.angles(*mesh.intervals(0, mesh.steps), mesh.margin) > ENVELOPE_REACH
    return mesh.cut(cuts[steep[(np.searchsorted(mesh.points, cuts) - 1).clip(0, mesh.steps - 1)]])


def _graded(mesh: Mesh, breakpoints: np.ndarray, rate: float) -> Mesh:
    """With steps that double in length after the start and each breakpoint, to follow a transient of this rate."""
    origins = np.append(mesh.span.start, breakpoints if len(breakpoints) <= _MOST_LAYERS else [])
    lags = mesh.dt * 0.5 ** np.arange(1, math.log2(rate * mesh.dt))
    return mesh.cut((origins[:, None] + lags).ravel(), 0.1 / rate)


def _resolved_panels(plan: CollocationPlan) -> np.ndarray:
    """The panels of each step, or 0 if it leaps."""
    steps = plan.mesh.intervals(0, plan.mesh.steps)
    return plan.layout.panels_in(*steps) * (plan.layout.leapt(*steps, plan.resolution.windows) == 0)


def _divided(plan: CollocationPlan) -> Mesh:
    """The mesh with the steps that resolve many panels divided evenly, to bound their memory."""
    panels, (starts, lengths) = _resolved_panels(plan), plan.mesh.intervals(0, plan.mesh.steps)
    counts = np.ceil(panels / max(2 * MOST_WINDOWS + 2, _PANELS_A_STEP, panels.sum() / _EVEN_STEPS)).astype(int)
    cuts = [starts[i] + lengths[i] * np.arange(1, counts[i]) / counts[i] for i in np.flatnonzero(counts > 1)]
    return plan.mesh.cut(np.concatenate(cuts)) if cuts else plan.mesh


def _tried_steps(plan: CollocationPlan) -> np.ndarray:
    """A few of the long steps, and the one in which the envelope does most.

    With a fast decay, y0 would start a transient in any step but the first. The monitor judges the others.
    """
    if plan.model.decay:
        return np.zeros(1, int)
    starts, lengths = plan.mesh.intervals(0, plan.mesh.steps)
    long = np.flatnonzero(lengths >= 0.7 * lengths.max())
    hardest = plan.layout.envelope.angles(starts, lengths, plan.mesh.margin).argmax()
    return np.union1d(long[(np.append(0, scattered(2)) * len(long)).astype(int)], [hardest])


def _report_cost(plan: CollocationPlan, report: Report) -> None:
    panels = _resolved_panels(plan).sum()
    if panels > _COSTLY * plan.stepping.mesh.steps and panels * plan.model.y.numel() > _COSTLY_ENTRIES:
        report.add(
            "cost",
            f"The signal does not repeat, so `ua_collocation` resolves all of its {panels:.1g} cycles, at a cost. If "
            "the drive is weak, `ua_rk2` steps over them.",
        )
