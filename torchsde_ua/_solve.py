"""One solve, from the user's arguments to the outputs: set up, plan, march under audit, and attach the gradient."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from . import _replay, _resume
from ._adaptive import choose_mesh
from ._audit import Audit, Restart
from ._brownian import GivenSource, SeededSource, Source
from ._closure import Recorder, Swap
from ._compile import compiled_kernel
from ._course import Course
from ._extremes import Extremes
from ._mesh import Mesh, Span
from ._planning.habits import ignores_state
from ._planning.plan import Plan
from ._planning.planner import Planner, Unresolved
from ._planning.precision import choose_clock, judge_frequency_gradient
from ._planning.probe import Probe, undisturbed
from ._planning.stiffness import judge_stiffness
from ._rules import as_double
from ._setup import read_times, set_up
from ._step import State
from ._stepper import Stepper

if TYPE_CHECKING:
    from ._solver import Solver

_MAX_RESTARTS = 6


class Solve:
    def __init__(
        self, solver: "Solver", y0: Tensor, ts: Tensor, listed: Sequence[float] | None, extra: Sequence[Tensor]
    ) -> None:
        self.solver, self.report, self.owner = solver, solver.report, solver.source.owner
        self.times, self.clock = read_times(ts, listed, y0)
        self.precision = 2 * torch.finfo(torch.float64 if listed else self.clock.dtype).eps
        self.span = Span(self.times[0], self.times[-1])
        self.carried = _resume.unpack(extra, y0, solver.state_size - 1, self.span.start)
        self.state: State = (y0, *self.carried.paths)

    def run(self) -> tuple[Tensor, tuple[Tensor, ...]]:
        solver, y0 = self.solver, self.state[0]
        if len(self.times) == 1 or y0.numel() == 0:
            return torch.stack([y0] * len(self.times)), _resume.pack(self.carried)
        course, plan = self._prepare()
        adjoint = solver.adjoint_parameters is not None
        replayed = torch.is_grad_enabled() and (adjoint or solver.settings.checkpoint)
        stride, chunk = _replay.strides(course.mesh.steps, adjoint) if replayed else (course.mesh.steps, 0)
        recorder = Recorder()

        with torch.set_grad_enabled(torch.is_grad_enabled() and not replayed):
            for restarts_left in reversed(range(_MAX_RESTARTS + 1)):
                stepper = self._stepper(plan)
                try:
                    ys, kept = self._march(course, stepper.hooked(*[recorder] * replayed), stride, restarts_left > 0)
                    break
                except Restart as restart:
                    plan = restart.plan

        final = kept[course.mesh.steps]
        if replayed:
            replay = _replay.Replay(course, stepper, kept, chunk, self.owner)
            ys, *attached = replay.attach((ys, *final), self.state, self._inputs(recorder, stepper))
            final = tuple(attached)
        self._remark(plan)
        judge_frequency_gradient(self.setup.probe.subject, self.setup.trained, plan, self.report)
        self.planner.judge_amplitude(self.setup.probe, plan, ys)
        solver.review(stepper.equation, plan, course.mesh)
        paths = tuple(stepper.equation.to_original(self.span.end, x) for x in final[1:])
        return ys, _resume.pack(_resume.Carried(self.carried.origin, plan.length, plan.harmonics, paths))

    def _prepare(self) -> tuple[Course, Plan]:
        solver, span, y0, carried = self.solver, self.span, self.state[0], self.carried
        settings, channels = solver.settings, solver.bm.shape[1]
        mesh = None if solver.adaptive else Mesh(span, solver.dt, carried.origin, self.precision)
        h = min(solver.dt, span.length) if mesh is None or mesh.steps > 1 else mesh.size(0)
        wants_gradient = torch.is_grad_enabled()

        with undisturbed(self.owner, y0.device) as restore:
            setup = set_up(
                solver.sde,
                solver.source,
                channels,
                settings,
                y0,
                span,
                self.clock,
                h,
                wants_gradient,
                self.report,
                restore,
            )
            self.setup = setup = replace(setup, origin=carried.origin)
            solver.study(setup)
            rotating = setup.equation.frame is not None
            self.planner = Planner(
                self.owner,
                self.report,
                period=as_double(carried.period) if setup.period is None and carried.period else setup.period,
                declared=settings.period is not None and not rotating,
                harmonics=settings.harmonics,
                order=int(solver.weak_order),
                wants_cycle=solver.wants_cycle,
                any_change=rotating and solver.weak_order > 1 and ignores_state(setup.unrotated, setup.probe.y, span),
            )
            plan = self.planner.plan(setup.probe, h, [])
        if plan.length == carried.period and settings.harmonics is None:
            plan = replace(plan, harmonics=max(plan.harmonics, carried.harmonics))

        given = GivenSource(solver.bm, y0, span, h)
        if mesh is None:
            tolerances = float(solver.rtol), float(solver.atol)
            stepper = self._stepper(plan)
            mesh, stepper = choose_mesh(
                stepper, self._widen, given, self.state, span, tolerances, float(solver.dt_min), self.report
            )
            plan = stepper.plan
        noise: Source = SeededSource(y0, channels) if solver.options.own_noise else given
        return Course(mesh, noise, self.times), plan

    def _stepper(self, plan: Plan) -> Stepper:
        solver, probe = self.solver, self.setup.probe
        compiled = None
        if solver.settings.compile and solver.adaptive:
            self.report.add("compile", "Adaptive steps cannot be compiled, so they ran eagerly. Use a fixed `dt`.")
        elif solver.settings.compile:
            compiled = compiled_kernel(solver, self.setup, self.report)
        return Stepper(solver, self.setup.equation, plan, probe.subject.separable, compiled)

    def _widen(self, stepper: Stepper, h: float) -> Stepper:
        with undisturbed(self.owner, self.state[0].device):
            return self._stepper(self.planner.plan(self.setup.probe, h, []).covering(stepper.plan))

    def _replan(self, old: Plan, time: float, y: Tensor, rows: np.ndarray) -> Plan:
        with undisturbed(self.owner, y.device):
            self._recheck_clock(y[rows] if self.setup.probe.subject.separable else y)
            try:
                return self.planner.plan(Probe(self.setup.probe.subject, y, rows), old.step, [time]).covering(old)
            except Unresolved:  # the audit goes on to measure the damage
                return old

    def _recheck_clock(self, y: Tensor) -> None:
        """An oscillation that was absent near y0 may need a more precise `t` than was chosen there."""
        setup, old = self.setup, self.setup.probe.subject
        if old.equation.frame is None and old.equation.clock.period is None:
            new = choose_clock(old, y, setup.period, self.report)
            if new.equation.clock is not old.equation.clock or max(new.jitter) > 2 * max(old.jitter):
                self.setup = replace(setup, probe=Probe(new, setup.probe.y))

    def _march(
        self, course: Course, stepper: Stepper, stride: int, may_restart: bool
    ) -> tuple[Tensor, dict[int, State]]:
        """Returns the outputs, and the states at the first mesh point, the last, and every `stride`."""
        steps = course.mesh.steps
        audit = Audit(stepper, course.mesh, self.setup.probe, self.state, self._replan if may_restart else None)
        marching = course.march(stepper, self.state, 0, steps)
        if self.solver.settings.progress:
            from tqdm.auto import tqdm  # slow to import, and it may warn about notebook widgets

            marching = tqdm(marching, total=steps, desc=self.solver.name, unit="step")
        stops, kept = {0: self.state}, {0: self.state}
        self.solver.watch(0, self.state)
        for n, state, record in marching:
            audit.watch(n, state, record)
            if n in course.stops or n % 8 == 0:
                self.solver.watch(n, state)
            if n in course.stops:
                stops[n] = state
            if n % stride == 0 or n == steps:
                kept[n] = state
        if audit.finite:
            self._look_back(course.mesh, stepper, audit.extremes, may_restart)
        audit.conclude(self.report)

        # Outputs come last: a query inside a step can change the later increments of a BrownianInterval.
        outputs = {index: y for n, state in stops.items() for index, y in course.outputs(stepper, n, state).items()}
        outputs[0] = self.state[0]
        return torch.stack([outputs[index] for index in range(len(self.times))]), kept

    def _look_back(self, mesh: Mesh, stepper: Stepper, extremes: Extremes, may_restart: bool) -> None:
        """Planning saw only states near y0. Check the method's assumptions where the solve strained them most."""
        subject, plan, device = self.setup.probe.subject, stepper.plan, self.state[0].device
        if (moment := extremes.strongest) and plan.length and self.planner.outgrown(moment.size):
            with undisturbed(self.owner, device):
                wider = self.planner.for_swing("peak", Probe(subject, moment.y), plan, mesh.time(moment.step))
            if may_restart and wider.sampling != plan.sampling:
                raise Restart(wider)
        if moment := extremes.wildest:
            with undisturbed(self.owner, device):
                rule, y = stepper.stencil(mesh.size(moment.step), moment.y).rule, Probe(subject, moment.y).y
                judge_stiffness(subject.equation, rule, mesh.time(moment.step), y, self.report)

    def _inputs(self, recorder: Recorder, stepper: Stepper) -> list[Tensor]:
        """The tensors, besides the state, that a replayed solve is differentiable in."""
        equation, y = stepper.equation, self.setup.probe.y
        for tensor in (*self.setup.trained, *equation.tensors, stepper.plan.period):
            if tensor is not None:
                recorder.note(tensor)
        with undisturbed(self.owner, y.device), torch.enable_grad():
            cut = equation.swapped(Swap.of(recorder.tensors, [tensor.detach() for tensor in recorder.tensors]))
            time = as_double([self.span.start])
            values = cut.drift(time, y), cut.kick(time, y, y.new_ones(len(y), equation.channels))
            for tensor in _replay.unwatched_leaves(values):
                recorder.note(tensor)
        if self.solver.adjoint_parameters is None:
            return recorder.tensors
        wanted = set(map(id, self.solver.adjoint_parameters))
        return [tensor for tensor in recorder.tensors if id(tensor) in wanted or not tensor.is_leaf]

    def _remark(self, plan: Plan) -> None:
        """Warnings that follow from the choice of method."""
        solver = self.solver
        first_order = solver.strong_order == 1 and not plan.fast_diffusion and not solver.wants_halves
        if solver.adaptive and solver.sde.noise_type != "additive" and not first_order:
            rk2_serves = solver.strong_order < 1 and solver.sde.noise_type != "general" and not plan.fast_diffusion
            self.report.add(
                "adaptive",
                "Numerical solution is not guaranteed to converge to the correct solution when using adaptive "
                f"time-stepping with `{solver.name}` and this noise, where its strong order is below 1. Use a fixed "
                "`dt`" + (", or `ua_rk2`." if rk2_serves else "."),
            )
        cycles = plan.harmonics * plan.step / plan.length if plan.length else (plan.nodes - 4) / math.pi**2
        if solver.foreign_adjoint and (cycles > 0.1 or self.setup.equation.frame is not None):
            self.report.add(
                "adjoint",
                f"adjoint_method={solver.foreign_adjoint!r} does not resolve the oscillation at this `dt`, so the "
                "gradient can be wholly wrong. Leave `adjoint_method` out.",
            )
