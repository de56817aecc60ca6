"""All that the package knows of torchsde's private names."""

import functools
import importlib
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
import torchsde
from torch import Tensor

from ._equation import Function

_VERSION = str(getattr(torchsde, "__version__", "unknown"))
if not (0, 2, 6) <= tuple(map(int, re.findall(r"\d+", _VERSION)[:3])) < (0, 3):
    raise ImportError(
        f"torchsde_ua extends the internals of torchsde 0.2.6 and later 0.2 releases, but torchsde {_VERSION} is "
        "installed. Run: pip install 'torchsde>=0.2.6,<0.3'"
    )

_adaptive, _adjoint, _base_sde, _base_solver, _methods, _sdeint = (
    importlib.import_module(f"torchsde._core.{name}")
    for name in ("adaptive_stepping", "adjoint", "base_sde", "base_solver", "methods", "sdeint")
)
_METHODS = importlib.import_module("torchsde.settings").METHODS

BaseSDESolver: Any = _base_solver.BaseSDESolver
compute_error, update_step_size = _adaptive.compute_error, _adaptive.update_step_size


class Request(dict[str, Any]):
    """`options`, carrying to the solver what `sdeint` would have forgotten by then."""

    times: list[float] | None = None  # `ts` as a list gave them, before any rounding to the dtype of y0
    own_noise = False  # the user passed no `bm`, so the solver may draw the noise itself

    def share_brownian_path(self) -> None:
        """Use torchsde's default `bm` after all, on the times that it was built for: another solver reads it too."""
        if self.own_noise:
            self.own_noise, self.times = False, None


class Source(NamedTuple):
    """The user's SDE, from under torchsde's wrappers."""

    owner: Any
    f: Function
    g_prod: Function
    f_slow: Function | None
    inner_f: Function  # without the column that logqp adds
    padding: int  # 1 with logqp


def unwrap(sde: Any, channels: int) -> Source:
    outer = sde._base_sde if isinstance(sde, _base_sde.ForwardSDE) else sde
    logqp = isinstance(outer, _base_sde.SDELogqp)
    named = outer._base_sde if logqp else outer
    owner = named._base_sde if isinstance(named, _base_sde.RenameMethodsSDE) else named

    def renamed(name: str) -> bool:
        return getattr(named, name, None) != getattr(owner, name, None)

    def first(*names: str) -> str:
        present = [name for name in names if hasattr(outer, name)]
        return next(filter(renamed, present), present[0])

    drift_name, noise_name = first("f", "f_and_g", "f_and_g_prod"), first("g_prod", "g", "f_and_g", "f_and_g_prod")
    drift, noise = getattr(outer, drift_name), getattr(outer, noise_name)
    product = torch.mul if sde.noise_type == "diagonal" else _matrix_vector
    drifts: dict[str, Function] = {
        "f": drift,
        "f_and_g": lambda t, y: drift(t, y)[0],
        "f_and_g_prod": lambda t, y: drift(t, y, y.new_zeros(len(y), channels))[0],
    }
    noises: dict[str, Function] = {
        "g_prod": noise,
        "g": lambda t, y, v: product(noise(t, y), v),
        "f_and_g": lambda t, y, v: product(noise(t, y)[1], v),
        "f_and_g_prod": lambda t, y, v: noise(t, y, v)[1],
    }
    f = drifts[drift_name]
    slow = None if renamed(drift_name) else getattr(owner, "f_slow", None)

    def with_cost(t: Tensor, y: Tensor) -> Tensor:
        assert slow is not None
        return torch.cat((slow(t, y[:, :-1]), f(t, y)[:, -1:]), 1)

    return Source(
        owner, f, noises[noise_name], with_cost if slow and logqp else slow, named.f if logqp else f, int(logqp)
    )


def _matrix_vector(g: Tensor, v: Tensor) -> Tensor:
    if g.shape[-1] == 1:
        return g.squeeze(-1) * v
    return (g * v.unsqueeze(-2)).sum(-1) if g.shape[-1] <= 4 else (g @ v.unsqueeze(-1).to(g.dtype)).squeeze(-1)


def forward_sde(sde: Any, y0: Tensor, ts: Tensor | Sequence[float], bm: Any = None) -> tuple[Any, Tensor, int]:
    """Validate the arguments as `sdeint` does. Returns the wrapped SDE, `ts` as a tensor and the noise channels."""
    sde, _, times, bm, _, _ = _sdeint.check_contract(sde, y0, ts, bm, "euler", False, None, None, False)
    return sde, times, bm.shape[1]


def register(solvers: Mapping[str, Any]) -> None:
    """Add the methods. torchsde has no plugin hook, so this wraps four of its functions."""
    for name in solvers:
        setattr(_METHODS, name, name)

    @_wraps(_methods, "select")
    def select(original: Any, method: str, sde_type: str) -> Any:
        return solvers[method] if method in solvers else original(method=method, sde_type=sde_type)

    @_wraps(_sdeint, "check_contract")
    def check_contract(
        original: Any, sde: Any, y0: Any, ts: Any, bm: Any, method: Any, adaptive: Any, *rest: Any, **named: Any
    ) -> Any:
        if not (isinstance(method, str) and method in solvers):
            return original(sde, y0, ts, bm, method, adaptive, *rest, **named)
        if isinstance(y0, Tensor) and not y0.is_floating_point():
            raise ValueError(
                f"`y0` has dtype {y0.dtype}, but {method} needs a real floating-point state. Use float32 or float64; "
                "split a complex state into real and imaginary parts with `torch.view_as_real(y0).flatten(1)`."
            )
        sde, y0, rounded, checked_bm, method, options = original(sde, y0, ts, bm, method, adaptive, *rest, **named)
        request = Request(options)
        request.times = None if isinstance(ts, Tensor) else [float(t) for t in ts]
        request.own_noise = bm is None and not adaptive
        if bm is None and adaptive:  # torchsde's follows numpy's seed, and ends at the rounded times
            entropy, ends = int(torch.randint(2**31, (), device="cpu")), (float(ts[0]), float(ts[-1]))
            checked_bm = torchsde.BrownianInterval(*ends, checked_bm.shape, y0.dtype, y0.device, entropy)
        return sde, y0, rounded, checked_bm, method, request

    @_wraps(_adjoint, "_select_default_adjoint_method")
    def default_adjoint(original: Any, sde: Any, method: str, adjoint_method: str | None) -> str:
        return method if adjoint_method is None and method in solvers else original(sde, method, adjoint_method)

    function = _adjoint._SdeintAdjointMethod
    vars(_adjoint)["_SdeintAdjointMethod"] = _AdjointRouter(getattr(function, "original", function), solvers)


def _wraps(module: Any, name: str) -> Callable[[Callable[..., Any]], None]:
    def install(wrapper: Callable[..., Any]) -> None:
        current = getattr(module, name)
        original = getattr(current, "original", current)  # on a reload, replace our wrapper instead of stacking
        installed: Any = functools.wraps(original)(functools.partial(wrapper, original))
        installed.original = original
        setattr(module, name, installed)

    return install


class _AdjointCall(NamedTuple):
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


class _AdjointRouter:
    """Stands in for the autograd function behind `sdeint_adjoint`."""

    def __init__(self, original: Any, solvers: Mapping[str, Any]) -> None:
        self.original, self._solvers = original, solvers

    def apply(self, *args: Any) -> Any:
        call, rest = _AdjointCall(*args[: len(_AdjointCall._fields)]), args[len(_AdjointCall._fields) :]
        forward, ours = call.solver, call.method in self._solvers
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
        options = Request({**(forward.options if ours else {}), **call.options})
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
