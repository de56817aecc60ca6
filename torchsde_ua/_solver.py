"""The base of the four methods: torchsde's solver interface, and what a method must supply."""

import abc
from collections.abc import Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from ._equation import Equation
from ._mesh import Mesh
from ._planning.plan import Plan
from ._report import Report
from ._rules import Rule
from ._settings import positive_number, read_settings
from ._setup import Setup
from ._solve import Solve
from ._step import State, Step
from ._stepper import OwnTensors
from ._torchsde import BaseSDESolver, Request, unwrap

__all__ = ["OwnTensors", "Solver"]


class Solver(BaseSDESolver):
    name: str
    weak_order: float
    first_order_noises: tuple[str, ...]  # the noise types with strong order 1
    noise_types: tuple[str, ...] = ("additive", "diagonal", "general", "scalar")
    levy_area_approximations = ("none", "space-time", "davie", "foster")

    state_size = 1
    wants_cycle = False  # the mean over a period, even in a short step
    wants_halves = False  # the Brownian increments of the two halves of a step

    def __init__(
        self, sde: Any, bm: Any, dt: Any, adaptive: bool, rtol: Any, atol: Any, dt_min: Any, options: dict[str, Any]
    ) -> None:
        if sde.noise_type not in self.noise_types:
            raise ValueError(f"`{self.name}` does not support {sde.noise_type} noise. Use `ua_rk2` or `ua_integral`.")
        self.sde_type = sde.sde_type
        self.strong_order = 1.0 if sde.noise_type in self.first_order_noises else 0.5
        dt = positive_number("dt", dt, "Choose it for the slow dynamics: it need not resolve the oscillation.")
        options = options if hasattr(options, "own_noise") else Request(options)
        super().__init__(sde, bm, dt, adaptive, rtol, atol, dt_min, options)
        self.source = unwrap(sde, bm.shape[1])
        self.settings = read_settings(options, self.source.owner)
        self.report = Report()
        # `sdeint_adjoint` sets these three.
        self.speaks = True  # false if a second solve will deliver the report
        self.adjoint_parameters: Sequence[Tensor] | None = None
        self.foreign_adjoint: str | None = None

    def study(self, setup: Setup) -> None:
        """Look at the SDE once, before the first step."""

    def traits(self) -> tuple[object, ...]:
        """What `study` decided that changes the arithmetic of `advance`."""
        return ()

    def weights_key(self) -> Hashable:
        """All that `prepare` depends on besides its arguments."""
        return self.name

    def prepare(self, rule: Rule, plan: Plan, like: Tensor) -> OwnTensors:
        """Compute the method's own times and weights, once for each length of step."""
        return lambda t: ()

    @abc.abstractmethod
    def advance(self, equation: Equation, step: Step, state: State) -> tuple[State, Tensor]:
        """One step. Returns the new state, and samples of the drift at `step.times` and one frozen state."""

    def watch(self, n: int, state: State) -> None:
        """See the state at mesh point n: at the start, at the outputs, and every few steps."""

    def review(self, equation: Equation, plan: Plan, mesh: Mesh) -> None:
        """Look at the result, and add to `report` what only this method can go wrong by."""

    def integrate(self, y0: Tensor, ts: Tensor, extra0: Sequence[Tensor]) -> tuple[Tensor, tuple[Tensor, ...]]:
        result = Solve(self, y0, ts, self.options.times, extra0).run()
        if self.speaks:
            self.report.emit()
        return result

    def step(self, t0: Any, t1: Any, y0: Tensor, extra0: Sequence[Tensor]) -> tuple[Tensor, tuple[Tensor, ...]]:
        """Go from t0 to t1. It plans anew on each call; `integrate` plans once."""
        times = [float(t0), float(t1)]
        ys, extra = Solve(self, y0, torch.tensor(times).to(y0), times, extra0).run()
        self.report.emit()
        return ys[-1], extra
