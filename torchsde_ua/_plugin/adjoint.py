"""Routes `sdeint_adjoint` to the discrete adjoint, where one of our methods takes the backward pass."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .options import Options


class _AdjointCall(NamedTuple):
    """The leading arguments that `sdeint_adjoint` passes to its autograd function.

    `adaptive`, the tolerances and `options` are those of the backward pass. `extras` counts the solver's extra states.
    """

    sde: Any
    ts: Tensor
    dt: Any
    bm: Any
    solver: Any
    method: str
    adjoint_method: str
    adaptive: bool
    rtol: Any
    atol: Any
    dt_min: Any
    options: dict[str, Any]
    extras: int
    y0: Tensor


class AdjointRouter:
    """Stands in for the autograd function behind `sdeint_adjoint`."""

    def __init__(self, original: Any, solvers: Mapping[str, Any]) -> None:
        self.original, self._solvers = original, solvers

    def apply(self, *args: Any) -> Any:
        """Solve, and arrange the backward pass.

        If the adjoint method is torchsde's, its own function does the work. If it is the forward method with the same
        steps, one solve serves both passes. Otherwise a second solve carries the gradient.
        """
        call, rest = _AdjointCall(*args[: len(_AdjointCall._fields)]), args[len(_AdjointCall._fields) :]
        forward, ours = call.solver, call.method in self._solvers
        if ours and call.adjoint_method == "adjoint_reversible_heun":  # it can only reverse torchsde's own steps
            call = call._replace(adjoint_method=call.method)
        if call.adjoint_method not in self._solvers:
            if ours:
                forward.options.share_brownian_path()
                forward.foreign_adjoint = call.adjoint_method
            return self.original.apply(*args)

        extras, parameters = rest[: call.extras], rest[call.extras :]
        same_steps = forward.adaptive or not call.adaptive
        if call.adjoint_method == call.method and same_steps and not call.options:
            forward.adjoint_parameters = parameters
            ys, extras = forward.integrate(call.y0, call.ts, extras)
            return ys, *extras

        # The values come from one solve, and the gradient from another on the same Brownian path.
        shared = {
            name: x for name, x in forward.options.items() if name != "tolerance" or call.adjoint_method == call.method
        }
        options = Options({**(shared if ours else {}), **call.options})
        if ours:
            forward.options.share_brownian_path()
            options.times = forward.options.times
        backward = self._solvers[call.adjoint_method](
            call.sde, call.bm, call.dt, call.adaptive, call.rtol, call.atol, call.dt_min, options
        )
        backward.adjoint_parameters = parameters
        if ours:
            backward.report, forward.speaks = forward.report, False
        with torch.no_grad():
            ys, final_extras = forward.integrate(call.y0, call.ts, extras)
        carrier, _ = backward.integrate(call.y0, call.ts, extras if call.adjoint_method == call.method else ())
        return ys + (carrier - carrier.detach()), *final_extras
