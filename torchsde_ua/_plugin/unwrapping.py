"""Takes the user's functions and times from under torchsde's wrappers."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._equation.clock import Clock
from .._equation.user_sde import Function, UserSDE
from . import complex_states, internals, shapes

_WIDE = 64 * 64  # entries of a diffusion matrix, from which its product with the noise outweighs a usual drift


def unwrap(sde: Any, channels: int) -> UserSDE:
    """Return f and g_prod, built from whichever of torchsde's method names the SDE defines.

    A method that the user renamed through `names` takes precedence over one that merely has a standard name.
    """
    outer = sde._base_sde if isinstance(sde, internals.base_sde.ForwardSDE) else sde
    logqp = isinstance(outer, internals.base_sde.SDELogqp)
    named = outer._base_sde if logqp else outer
    owner = named._base_sde if isinstance(named, internals.base_sde.RenameMethodsSDE) else named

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

    return UserSDE(
        owner.owner if isinstance(owner, shapes.Flattened) else owner,
        f,
        noises[noise_name],
        with_cost if slow and logqp else slow,
        named.f if logqp else f,
        int(logqp),
        sde.noise_type,
        sde.sde_type == "stratonovich",
        channels,
    )


def in_real_terms(user: UserSDE, y0: Tensor) -> tuple[UserSDE, Tensor]:
    """Return the SDE and the initial state in real numbers, as the rest of the package takes them."""
    if y0.is_complex():
        return complex_states.realified(user), complex_states.to_real(y0, user.padding)
    return complex_states.kept_real(user), y0


def _matrix_vector(g: Tensor, v: Tensor) -> Tensor:
    """Return g v for each path. With few channels, elementwise products are used in place of a batched matmul."""
    if g.shape[-1] == 1:
        return g.squeeze(-1) * v
    if g.ndim == 3 and g.stride(0) == 0 and g.shape[1:].numel() >= _WIDE:  # all paths share the matrix
        return v.to(g.dtype) @ g[0].T
    return (g * v.unsqueeze(-2)).sum(-1) if g.shape[-1] <= 4 else (g @ v.unsqueeze(-1).to(g.dtype)).squeeze(-1)


def checked_arguments(check_contract: Any, sde: Any, y0: Any, ts: Any, *rest: Any, **named: Any) -> Any:
    """Run torchsde's `check_contract`, adapted if the state is complex."""
    shape = tuple(ts.shape) if isinstance(ts, Tensor) else (len(ts),) if isinstance(ts, list | tuple) else None
    if shape is not None and (len(shape) != 1 or shape == (0,)):
        raise ValueError(f"`ts` must be one row of times, but it has shape {shape}. All paths share the same times.")
    if isinstance(y0, Tensor) and y0.is_complex():
        return complex_states.check_contract(check_contract, sde, y0, ts, *rest, **named)
    return check_contract(sde, y0, ts, *rest, **named)


def forward_sde(sde: Any, y0: Tensor, ts: Tensor | Sequence[float], bm: Any = None) -> tuple[Any, Tensor, int]:
    """Validate the arguments as `sdeint` does. Returns the wrapped SDE, `ts` as a tensor and the noise channels."""
    arguments = sde, y0, ts, bm, "euler", False, None, None, False
    sde, _, times, bm, _, _ = checked_arguments(internals.sdeint.check_contract, *arguments)
    return sde, times, bm.shape[1]


def read_times(ts: Tensor, listed: Sequence[float] | None, y0: Tensor) -> tuple[list[float], Clock]:
    """Return the output times, and the clock that gives `t` as torchsde would."""
    times = list(listed) if listed is not None else [float(t) for t in ts.tolist()]
    if not all(map(math.isfinite, times)):
        raise ValueError(f"`ts` must be finite, but it runs from {times[0]} to {times[-1]}.")
    return times, Clock(ts.dtype if ts.is_floating_point() else y0.dtype.to_real(), ts.device)
