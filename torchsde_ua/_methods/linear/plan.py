"""The plan of a linear SDE: whether the route serves, its steps, and the times at which its noise acts."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..._equation.ambient import transformed
from ..._equation.apart import keeps_paths_apart
from ..._equation.degree import degree_in_state
from ..._equation.isolation import undisturbed
from ..._planning.plan import Block, Plan, Stepping, in_dtype_of
from ..._planning.planner import refusing
from ..._planning.problem import Problem, wrap_equation
from ..._planning.quadrature import Quadrature
from ..._planning.step import Step
from ..._probing.facts import ProbedFacts
from ..._probing.model import Model
from ..._probing.states import few_states, random_noise
from ..._report import Report
from ..._rules.gauss import gauss_nodes
from ..._rules.mesh import ListedMesh
from ..._rules.times import as_double, scatter, scattered
from ..._signal.budget import OverBudget
from ..collocation.layout import Layout
from ..collocation.planner import MOST_PANELS, noise_share, signal_and_clock
from ..collocation.scheme import CollocationScheme
from .flow import Flow
from .scheme import AffineScheme, noise_matrices

_LARGEST, _LARGEST_APART = 48, 12  # components, past which matrices cost more than paths: if shared, and if not
_PIECES = 16
_KICKS = (1, 3, 6, 12, 24)  # Gauss points, of which the last only checks the one before
_SCATTERED = 32  # kicks at stratified random times, where no Gauss rule follows the noise
_LOST_VARIANCE = 1e-4  # the share of the noise's variance that the kicks may miss
# One kick serves a noise whose variance is below the first share of the state's square, if it misses only the second.
_WEAK, _LOST_IF_WEAK = 0.02, 1e-6


@dataclass(frozen=True, kw_only=True)
class LinearPlan(Plan):
    """Its tables hold the values of the SDE's tensors, and their graph."""

    reusable = False

    method: AffineScheme
    layout: Layout
    is_additive: bool  # whether there is noise, and it is independent of the state
    rate: float
    rounding: float

    @property
    def tensors(self) -> list[Tensor]:
        return [*super().tensors, *self.model.trained]

    @property
    def known_error(self) -> float | None:
        return self.rounding

    @property
    def is_exact_in_law(self) -> bool:
        return not self.method.kicks

    @property
    def details(self) -> str:
        return ", by the exact flow" + f", with the noise at {self.method.kicks} times of a step" * bool(
            self.method.kicks
        )

    @property
    def linear_part(self) -> str:
        return f"the whole drift, with rates up to about {self.rate:.3g}"

    def kicks(self, starts: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The times of the kicks in these steps, and their shares of the variance."""
        count = self.method.kicks
        points, shares = gauss_nodes(count)[:2] if count else (np.zeros(0),) * 2
        if count == _SCATTERED:
            numbers = np.round((starts - self.model.span.start) / self.step)[:, None] * count + range(count)
            points, shares = (np.arange(count) + scatter(numbers**2 % 99_991)) / count, np.full(count, 1 / count)
        return starts[:, None] + lengths[:, None] * points, shares

    def blocks(self, starts: np.ndarray, lengths: np.ndarray) -> Iterator[Block]:
        times, shares = self.kicks(starts, lengths)
        offsets = np.column_stack((0 * starts, times - starts[:, None], lengths))
        flow = Flow(self.model, self.layout, self.is_additive)
        maps = flow.maps((starts[:, None] + offsets[:, :-1]).ravel(), np.diff(offsets).ravel())
        size, halves = maps.affine.shape[-2], 1 + self.method.wants_halves
        own = [maps.affine[..., : size + 1].movedim(1, -1).unflatten(0, (len(starts), -1))]
        pieces = np.tile(shares.repeat(halves) / halves, (len(starts), 1)) if len(shares) else None
        if self.is_additive:
            matrices, count = noise_matrices(maps, as_double(lengths))
            own, pieces = [*own, matrices.movedim(1, -1)], np.full((len(starts), count), 1 / count)
        middles = (starts + lengths / 2)[:, None]
        variances = np.outer(lengths, shares if len(shares) else 1)[..., None]
        plain = map(as_double, (lengths, times if len(shares) else middles, middles, variances, np.ones((1, 2, 1, 1))))
        yield Block(
            np.arange(len(starts)), in_dtype_of(self.model.y, Step._make((*plain, tuple(own))), len(starts)), pieces
        )


def make_linear_plan(problem: Problem, stepping: Stepping, report: Report) -> LinearPlan | None:
    """Return None unless the tape proves that the drift is affine in y, and that is worth using."""
    settings, size = problem.settings, problem.y0.shape[1]
    if degree_in_state(problem.tapes.drift) > 1 or not problem.tapes.drift.pure or size > _LARGEST or transformed():
        return None
    _ = problem.declared  # it is validated, but f is the whole drift, so the route has no use for it
    model, _ = wrap_equation(problem._replace(settings=replace(settings, fast_linear=None)), stepping.step, report)
    if not model.separable and size > _LARGEST_APART:
        return None
    with undisturbed(model.user.owner, model.y.device), refusing(model, settings):
        signal, model = signal_and_clock(model, settings, stepping, report)
        layout, kind = Layout.of(signal, settings.jumps), CollocationScheme.suited_to(ProbedFacts(model), settings)
        if not layout.period and layout.panels_in(*np.array([[model.span.start], [model.span.length]])) > MOST_PANELS:
            raise OverBudget
        has_kicks = kind.is_noisy and not kind.is_additive
        flow = Flow(model, layout, False)
        if not _keeps_paths_apart(flow, model, layout):
            return None
        # Steps are exact, so they need only end at the outputs, unless the noise asks for more.
        mesh = stepping.mesh.cut(
            np.append(stepping.outputs, layout.envelope.breakpoints[: has_kicks * stepping.mesh.steps]), 0.0
        )
        if not has_kicks and not (kind.is_noisy and stepping.follows_bm):
            mesh = ListedMesh(np.unique(stepping.outputs).tolist())
        plan = LinearPlan(
            model=model,
            method=AffineScheme(kind.wants_halves),
            settings=settings,
            stepping=stepping,
            signal=signal,
            mesh=mesh,
            quadrature=Quadrature(model.span.length if stepping.adaptive else float(np.diff(mesh.points).max())),
            scale=np.zeros((2, size)),
            cuts=np.array(stepping.outputs),
            layout=layout,
            is_additive=kind.is_noisy and kind.is_additive,
            rate=flow.rate,
            rounding=flow.rounding(),
        )
        return _with_kicks(plan, flow) if has_kicks else plan


def _keeps_paths_apart(flow: Flow, model: Model, layout: Layout) -> bool:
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


def _with_kicks(plan: LinearPlan, flow: Flow) -> LinearPlan:
    """With the fewest kicks that give the covariance which the noise adds in a step, as the flow carries it along."""
    model, y = plan.model, few_states(plan.model)
    starts, lengths = (x[(scattered(3) * plan.mesh.steps).astype(int)] for x in plan.mesh.intervals(0, plan.mesh.steps))
    allowed = min(_LOST_IF_WEAK, plan.settings.tolerance or 1)
    share, v = noise_share(model, y), random_noise(y, model.equation.channels)

    def with_so_many(count: int) -> LinearPlan:
        is_weak = share**2 <= allowed * plan.mesh.steps and share <= _WEAK
        return replace(plan, method=replace(plan.method, kicks=count, is_weak=is_weak))

    def covariance(count: int) -> Tensor:
        times, shares = with_so_many(count).kicks(starts, lengths)
        firsts, ends = starts.repeat(count), (starts + lengths).repeat(count)
        before, after = flow.maps(firsts, times.ravel() - firsts), flow.maps(times.ravel(), ends - times.ravel())
        states = (before.affine @ torch.nn.functional.pad(y.cpu().double(), (0, 1), value=1.0)[..., None])[..., 0]
        noise = model.equation.tolerant.diffusion(as_double(times.ravel()), states.to(y), v).cpu().double()
        carried = (after.matrix @ torch.nan_to_num(noise, 0, 0, 0)[..., None]).unflatten(0, (-1, count))
        return torch.tensordot(as_double(shares), carried @ carried.mT, ([0], [1]))

    coarse = covariance(_KICKS[0])
    for count, more in zip(_KICKS, _KICKS[1:]):  # noqa: RUF007
        fine = covariance(more)
        spreads = fine.diagonal(dim1=-2, dim2=-1).amax((0, 1)).sqrt()
        spreads = spreads.clamp(min=0.1 * float(spreads.max()) * model.user.paired + 1e-150)
        lost = float(((fine - coarse) / spreads / spreads[:, None]).abs().max())
        if (count > 1 and lost * share <= _LOST_VARIANCE) or (share <= _WEAK and lost * share <= allowed):
            return with_so_many(count)
        coarse = fine
    return with_so_many(_SCATTERED)


def is_scattered(plan: LinearPlan) -> bool:
    """Whether the noise oscillates too fast for its kicks, so that its variance is right only on average over steps."""
    return plan.method.kicks == _SCATTERED
