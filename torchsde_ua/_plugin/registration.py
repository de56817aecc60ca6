"""Adds the methods to torchsde."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor

from .._equation.dispatching import untraced
from . import complex_states, default_noise, internals, shapes
from .adjoint import AdjointRouter
from .options import Options
from .unwrapping import checked_arguments


def register(solvers: Mapping[str, Any]) -> None:
    """Add the methods. torchsde has no plugin hook, so this wraps six of its functions."""
    for name in solvers:
        setattr(internals.METHODS, name, name)

    @_wraps(internals.methods, "select")
    def select(original: Any, method: str, sde_type: str) -> Any:
        return solvers[method] if method in solvers else original(method=method, sde_type=sde_type)

    @_wraps(internals.sdeint, "check_contract")
    def check_contract(
        original: Any, sde: Any, y0: Any, ts: Any, bm: Any, method: Any, adaptive: Any, *rest: Any, **named: Any
    ) -> Any:
        if not (isinstance(method, str) and method in solvers):
            return original(sde, y0, ts, bm, method, adaptive, *rest, **named)
        return check_ours(original, sde, y0, ts, bm, method, adaptive, *rest, **named)

    @untraced
    def check_ours(
        original: Any, sde: Any, y0: Any, ts: Any, bm: Any, method: Any, adaptive: Any, *rest: Any, **named: Any
    ) -> Any:
        _check_types(method, y0, rest[0] if rest else named.get("options"))
        check: Any = functools.partial(checked_arguments, original, **named)
        check = functools.partial(shapes.check_contract, check) if shapes.is_shaped(y0) else check
        with default_noise.deferred():
            checked = check(sde, y0, ts, bm, method, adaptive, *rest)
        sde, y0, rounded, checked_bm, method, options = checked
        ours = Options(options)
        if isinstance(given := rest[0] if rest else named.get("options"), Options):
            ours.repeats = given.repeats
        ours.times = None if isinstance(ts, Tensor) else [float(t) for t in ts]
        ours.own_noise = bm is None
        return sde, y0, rounded, checked_bm, method, ours

    _wraps(internals.sdeint, "BrownianInterval")(default_noise.brownian_interval)

    @_wraps(internals.sdeint, "parse_return")
    def parse_return(original: Any, y0: Tensor, *rest: Any, **named: Any) -> Any:
        return shapes.restored(complex_states.parse_return(original, y0, *rest, **named), y0)

    @_wraps(internals.adjoint, "_select_default_adjoint_method")
    def default_adjoint(original: Any, sde: Any, method: str, adjoint_method: str | None) -> str:
        return method if adjoint_method is None and method in solvers else original(sde, method, adjoint_method)

    function = internals.adjoint._SdeintAdjointMethod
    vars(internals.adjoint)["_SdeintAdjointMethod"] = AdjointRouter(getattr(function, "original", function), solvers)


def _check_types(method: str, y0: Any, options: Any) -> None:
    """Refuse the arguments on which torchsde would fail with an obscure error."""
    if isinstance(y0, Tensor) and not (y0.is_floating_point() or y0.is_complex()):
        raise ValueError(
            f"`y0` has dtype {y0.dtype}, but {method} needs a floating-point state. Use float32, float64, "
            "complex64 or complex128."
        )
    if not isinstance(options, Mapping | None):
        raise ValueError(f"`options` must be a dict, such as {{'compile': True}}, but got {options!r}.")


def _wraps(module: Any, name: str) -> Callable[[Callable[..., Any]], None]:
    """Return a decorator that replaces `module.name` by a wrapper, which gets the original as its first argument."""

    def install(wrapper: Callable[..., Any]) -> None:
        current = getattr(module, name)
        original = getattr(current, "original", current)  # on a reload, replace our wrapper instead of stacking
        installed: Any = functools.wraps(original, updated=())(functools.partial(wrapper, original))
        installed.original = original
        setattr(module, name, installed)

    return install
