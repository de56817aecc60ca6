"""Looks for spikes before `ua_stroboscopic` plans, since its own samples would pass over them."""

from torch import Tensor

from ..._planning.quadrature import Quadrature
from ..._planning.spikes.census import take_census
from ..._planning.sweep import sweep
from ..._probing.model import Model
from ..._probing.probe import Probe
from ..._probing.resolution import SLOW_NODES
from ..._probing.time_traits import has_no_pulses
from ..._report import Report
from ..._rules.mesh import Mesh

_NARROWEST = 1e-3  # of a period, or of the span: twice what the search for breaks is sure to see


def with_spikes(model: Model, mesh: Mesh, report: Report) -> Model:
    """Their train may tell the period."""
    if has_no_pulses(model):
        return model
    probe = Probe(model)
    met = sweep(probe, Quadrature(mesh.dt, nodes=SLOW_NODES), *mesh.intervals(0, mesh.steps)).times
    census = take_census(probe, met, None, _NARROWEST * model.span.length, report)
    return census.told(model) if census else model


def judge_spikes(model: Model, period: Tensor | None, report: Report) -> None:
    train = model.train
    window = model.span.length if period is None or not (train and train.period) else float(period.detach())
    if train and train.width < _NARROWEST * window:
        report.add(
            "spikes",
            f"The SDE has pulses of width {train.width:.1g} that `ua_stroboscopic` may pass over, so the result cannot "
            f"be trusted. Use `ua_rk2`; or make them periodic, and wider than {_NARROWEST:g} of the period.",
        )
