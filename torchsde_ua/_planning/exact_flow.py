"""Whether `ua_collocation` can take the exact flow of a linear drift, and the steps and the noise stages of that."""

from dataclasses import replace

import numpy as np
import torch

from .._equation.ambient import transformed
from .._equation.apart import keeps_paths_apart
from .._equation.degree import degree_in_state
from .._methods.linear.flow import LinearFlow
from .._methods.linear.scheme import Affine
from .._methods.linear.weights import LARGEST, SCATTERED, kinds_of_lengths
from .._probing.facts import Facts
from .._probing.model import Model
from .._probing.states import few_states
from .._rules.mesh import ListedMesh
from .._rules.times import as_double, scattered
from .._settings import Settings
from .._signal.budget import OverBudget
from .._signal.layout import Layout
from .._signal.signal import Signal
from .noise_stages import noise_share, with_noise_stages
from .panels import MOST_PANELS
from .plan import Plan, Stepping
from .problem import Problem
from .quadrature import Quadrature

_LARGEST_APART = 12  # components, if each path has matrices of its own
_CONSTANT_ENTRIES = 2**24  # of the distinct matrices of a large state
_PIECES = 16
_NOISE_STAGES = (1, 3, 6, 12, 24)  # Gauss points, of which the last only checks the one before
_LOST_VARIANCE = 1e-4  # the share of the state's square that they may miss
# One stage serves a noise whose variance is below the first share of the state's square, if it misses only the second.
_WEAK, _LOST_IF_WEAK = 0.02, 1e-6


def is_affine(problem: Problem) -> bool:
    """Whether the tape proves that the drift is affine in y, in a way that the exact flow can take."""
    (drift, diffusion, _), size = problem.tapes, problem.y0.shape[1]
    is_constant = not (drift.uses_time or diffusion.uses_time) and problem.noise_degree <= 0
    fits = size <= LARGEST or (is_constant and 4 * size**2 <= _CONSTANT_ENTRIES)
    return degree_in_state(drift) <= 1 and drift.pure and fits and not transformed()


def exact_flow(model: Model, signal: Signal, settings: Settings, stepping: Stepping) -> Plan | None:
    """Return the plan for an affine drift, unless its paths interact, or each has a large matrix of its own."""
    if not model.separable and model.y.shape[1] > _LARGEST_APART:
        return None
    layout, has_stages = Layout(signal, settings.jumps), model.noise_degree > 0
    if not layout.period and layout.panels > MOST_PANELS:
        raise OverBudget
    flow = LinearFlow(model, layout, False)
    if not _keeps_paths_apart(flow, model, layout):
        return None
    # Steps are exact, so they need only end at the outputs, unless the noise asks for more.
    cuts = np.append(stepping.outputs, layout.envelope.breakpoints[: has_stages * stepping.mesh.steps])
    if has_stages or (model.noise_degree == 0 and stepping.follows_bm):
        mesh = stepping.mesh.cut(cuts, 0.0)
    else:
        mesh = ListedMesh(np.unique(stepping.outputs).tolist())
    size, lengths = model.y.shape[1], mesh.intervals()[1]
    if size > LARGEST and size**2 * (kinds_of_lengths(lengths, model.span).max() + 1) > _CONSTANT_ENTRIES:
        return None
    method = Affine(Facts(model).has_coupled_noise(), adds_noise=model.noise_degree == 0)
    model, rule = replace(model, rate=flow.rate), Quadrature(stepping.step)
    plan = Plan(model, method, settings, stepping, layout, mesh, rule, known_error=flow.rounding(mesh.steps))
    return _with_stages(plan, method) if has_stages else plan


def is_scattered(plan: Plan) -> bool:
    """Whether the noise oscillates too fast for its stages, so that its variance is right only on average."""
    return isinstance(plan.method, Affine) and plan.method.noise_stages == SCATTERED


def _keeps_paths_apart(flow: LinearFlow, model: Model, layout: Layout) -> bool:
    """Whether the sampled A and b give the drift of each path. They do not if it is linear in other paths too."""
    edges, y = layout.envelope.edges, few_states(model)
    middles = (edges[:-1] + edges[1:]) / 2  # a coupling may act on one piece of the signal alone
    times = np.append(model.span.places(scattered(2)), middles[:: len(middles) // _PIECES + 1])
    batch = torch.cat((y, y, y))
    if model.separable and not keeps_paths_apart(model.equation, as_double(times[0]), batch, [len(batch) - 1]):
        return False
    matrices, forces = flow.coefficients(times)
    gross = (matrices.abs() @ y.cpu().double().abs()[..., None] + forces.abs())[..., 0]
    gap = (matrices @ y.cpu().double()[..., None] + forces)[..., 0] - model.equation.drift(as_double(times), y).cpu()
    return bool((gap.abs() <= torch.finfo(y.dtype).eps ** 0.6 * gross.amax(2, keepdim=True)).all())


def _with_stages(plan: Plan, method: Affine) -> Plan:
    y, tried = few_states(plan.model), (scattered(3) * plan.mesh.steps).astype(int)
    starts, lengths = plan.mesh.intervals()
    share, if_weak = noise_share(plan.model, y), min(_LOST_IF_WEAK, plan.settings.tolerance or 1)

    def allowed(count: int) -> float:
        return (_LOST_VARIANCE if count > 1 else if_weak * (share <= _WEAK)) / max(share, 1e-300)

    # The response to a faint noise is the same for Euler's increment as for Platen's.
    cheap = replace(plan, method=replace(method, is_weak=True))
    found = with_noise_stages(cheap, _NOISE_STAGES, (starts[tried], lengths[tried]), y, allowed)
    stages = found.method.noise_stages if found and isinstance(found.method, Affine) else SCATTERED
    is_weak = share**2 <= if_weak * plan.mesh.steps * stages and share <= _WEAK
    return replace(plan, method=replace(method, noise_stages=stages, is_weak=is_weak))
