"""Plans that are more accurate than a given one. Its error is measured against them."""

from dataclasses import replace

import numpy as np

from .._methods.collocation.scheme import Collocation
from .._methods.stroboscopic.scheme import Stroboscopic
from .._probing.facts import Facts
from .._report import Report
from .._rules.mesh import ListedMesh
from .._signal.layout import Layout
from . import panels
from .plan import Plan

_ORDER = 6
_SAMPLED_PERIODS = 6  # about so many, by a step that leaps
_TRIED = 4  # steps in which the signal is looked at


def finer(plan: Plan) -> Plan:
    """The same method, with more nodes and sweeps if it has panels."""
    method, rule = plan.method, plan.rule
    if not isinstance(method, Collocation | Stroboscopic):
        return plan
    windows = rule.windows + (isinstance(method, Collocation) and 0 < rule.windows < panels.MOST_WINDOWS)
    rule = replace(rule, nodes=rule.nodes + 1, windows=windows)
    return replace(plan, method=replace(method, sweeps=method.sweeps + 1), rule=rule)


def on_panels(plan: Plan, points: np.ndarray, tolerance: float) -> Plan:
    """Collocation for the plan's model, on a mesh that holds these points. Only its defects will refine it."""
    settings = replace(plan.settings, order=_ORDER, tolerance=tolerance, compile=False)
    method, mesh = Collocation.suited_to(Facts(plan.model), settings), ListedMesh(points.tolist())
    if method.is_noisy and plan.model.equation.frame is not None:  # g turns in the frame, and stages could alias that
        method = replace(method, noise_at_nodes=True)
    layout, rule = _layout(plan, points[None, [0, -1]]), panels.first_rule(method, plan.rule.step)
    model, stepping = replace(plan.model, trained=()), plan.stepping._replace(mesh=mesh, outputs=())
    own = Plan(model, method, settings, stepping, layout, mesh, rule, plan.fast, allowed=tolerance)
    return panels.as_the_signal_asks(panels.laid_out(own, model.y, Report()), model.y, is_untried=True)


def demand(plan: Plan, step: int) -> tuple[float, float]:
    """The most radians of the signal, and the most panels of collocation, in this step or in a few others.

    A breakpoint inside a step counts as half a cycle.
    """
    numbers = np.union1d(np.linspace(0, plan.mesh.steps - 1, _TRIED).astype(int), [step])
    starts, lengths = np.array([(plan.mesh.time(n), plan.mesh.size(n)) for n in numbers.tolist()]).T
    layout = _layout(plan, np.stack((starts, starts + lengths), 1))
    periods = np.maximum(layout.leapt(starts, lengths, _SAMPLED_PERIODS - 1), _SAMPLED_PERIODS)
    panels = 1 + float((layout.panels_in(starts, lengths) * _SAMPLED_PERIODS / periods).max())
    is_broken = np.isinf(layout.envelope.angles(starts, lengths, plan.mesh.margin)).any()
    return max(layout.angle(lengths.max()), np.pi * is_broken), panels


def _layout(plan: Plan, windows: np.ndarray) -> Layout:
    rule, signal = plan.rule, plan.signal
    if plan.method.takes_panels:
        return plan.layout
    if rule.tables and not signal.frequencies.size and signal.cycle.is_smooth:
        signal = signal.with_period(None)  # a period that samples found, as they may in a chirp, did not serve the plan
    return Layout(signal, plan.settings.jumps, windows)
