"""A thin subclass of torchsde's solver base for each method. It reads the arguments, and the engine does the rest."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .. import _progress as progress
from .._control.solve import solve
from .._engine.mapping import solve_members
from .._engine.request import Request, Tolerances
from .._equation.ambient import is_forward_mode, is_mapped, readable
from .._equation.dispatching import untraced
from .._methods import METHODS
from .._methods.automatic import Automatic
from .._methods.method import Method
from .._report import Report
from . import complex_states, internals, stored_state
from .options import Options, positive_number, read_settings
from .unwrapping import in_real_terms, read_times, unwrap

_Base: Any = internals.base_solver.BaseSDESolver


class Solver(_Base):
    """The solver that torchsde builds for one of our methods. It turns torchsde's arguments into a `Request`."""

    method: type[Method]
    levy_area_approximations = ("none", "space-time", "davie", "foster")

    @untraced
    def __init__(
        self,
        sde: Any,
        bm: Any,
        dt: Any,
        adaptive: bool,
        rtol: Any,
        atol: Any,
        dt_min: Any,
        options: dict[str, Any],
        takes_tolerance: bool = False,
    ) -> None:
        method = self.method
        if sde.noise_type not in method.noise_types:
            raise ValueError(f"`{method.name}` does not support {sde.noise_type} noise. Use `ua_rk2` or `ua_integral`.")
        self.sde_type, self.noise_types, self.weak_order = sde.sde_type, method.noise_types, method.weak_order
        self.strong_order = 1.0 if sde.noise_type in method.first_order_noises else 0.5
        if method is not Automatic:
            dt = positive_number("dt", dt, "Choose it for the slow dynamics: it need not resolve the oscillation.")
        complex_states.refuse_complex_noise(bm)
        options = options if hasattr(options, "own_noise") else Options(options)
        super().__init__(sde, bm, dt, adaptive, rtol, atol, dt_min, options)
        self.user = unwrap(sde, bm.shape[1])
        self.settings = read_settings(options, self.user.owner, bm.shape[0])
        if self.settings.tolerance and method is not Automatic and not takes_tolerance:
            raise ValueError(f"`{method.name}` takes a `dt`, and no `tolerance`. Use `ua_auto`, or leave it out.")
        self.report = Report()
        # `sdeint_adjoint` sets these three.
        self.speaks = True  # false if a second solve will deliver the report
        self.adjoint_parameters: Sequence[Tensor] | None = None
        self.foreign_adjoint: str | None = None

    def integrate(self, y0: Tensor, ts: Tensor, extra0: Sequence[Tensor]) -> tuple[Tensor, tuple[Tensor, ...]]:
        """Return the states at `ts`, and the solver state from which a later solve can continue."""
        return self._solve(y0, ts, self.options.times, extra0)

    def step(self, t0: Any, t1: Any, y0: Tensor, extra0: Sequence[Tensor]) -> tuple[Tensor, tuple[Tensor, ...]]:
        """Go from t0 to t1. It plans anew on each call; `integrate` plans once."""
        times = [float(t0), float(t1)]
        ys, extra = self._solve(y0, torch.tensor(times).to(y0.real), times, extra0)
        return ys[-1], extra

    @untraced
    def _solve(
        self, y0: Tensor, ts: Tensor, listed: Sequence[float] | None, extra: Sequence[Tensor]
    ) -> tuple[Tensor, tuple[Tensor, ...]]:
        """Solve in real terms and convert back. `listed` holds the unrounded times, if the user gave a list."""
        with readable():
            request = self.request(y0, ts, listed, extra)
        run = partial(solve, report=self.report)
        # `jacfwd` maps over the tangents alone, which the solve never reads.
        with progress.showing(self.method.name, self.settings.progress):
            solution = solve_members(request, run) if is_mapped() and not is_forward_mode() else run(request)
        if self.speaks:
            self.report.emit()
        results = [solution.ys, *solution.paths]
        if request.user.paired:
            results = [complex_states.to_complex(x, request.user.padding) for x in results]
        return results[0], stored_state.pack(solution.carried, tuple(results[1:]))

    def request(self, y0: Tensor, ts: Tensor, listed: Sequence[float] | None, extra: Sequence[Tensor]) -> Request:
        """The arguments of a solve, as the engine takes them."""
        times, clock = read_times(ts, listed, y0)
        carried, paths = stored_state.unpack(extra, y0, self.method.state_size - 1, times[0])
        user, start = in_real_terms(self.user, y0)
        if user.paired:
            if self.foreign_adjoint:
                raise ValueError(
                    f"adjoint_method={self.foreign_adjoint!r} cannot take a complex state. Leave `adjoint_method` out."
                )
            paths = tuple(complex_states.to_real(x, user.padding) for x in paths)
        return Request(
            method=self.method,
            user=user,
            settings=self.settings,
            state=(start, *paths),
            carried=carried,
            times=times,
            clock=clock,
            precision=2 * torch.finfo(torch.float64 if listed else clock.dtype).eps,
            dt=self.dt,
            bm=None if self.options.own_noise else self.bm,
            adaptive=Tolerances(float(self.rtol), float(self.atol), float(self.dt_min)) if self.adaptive else None,
            adjoint_parameters=self.adjoint_parameters,
            foreign_adjoint=self.foreign_adjoint,
            repeats=self.options.repeats,
        )


_NAMED: tuple[type[Method], ...] = (*METHODS, Automatic)
SOLVERS: dict[str, type[Solver]] = {
    method.name: type(
        f"{method.__name__}Solver",
        (Solver,),
        {"method": method, "name": method.name, "__doc__": method.__doc__, "__module__": __name__},
    )
    for method in _NAMED
}
