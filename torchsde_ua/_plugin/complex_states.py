"""A complex state is solved as a real one of twice the size, each real part followed by its imaginary part.

The column that logqp adds is real, and stays one column. `padding` counts it.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._equation.user_sde import Function, UserSDE
from . import internals


def to_real(z: Tensor, padding: int) -> Tensor:
    """Interleave the real and imaginary parts along the last axis. A real z has imaginary part 0."""
    pairs = torch.view_as_real(z.resolve_conj()) if z.is_complex() else torch.stack((z, torch.zeros_like(z)), -1)
    return pairs.flatten(-2)[..., :-1] if padding else pairs.flatten(-2)


def to_complex(y: Tensor, padding: int) -> Tensor:
    """Invert `to_real`. The result is a copy, since `view_as_complex` refuses the strides of slices and of vmap."""
    y = pad(y, (0, 1)) if padding else y
    return torch.complex(y[..., 0::2], y[..., 1::2])


def realified(user: UserSDE) -> UserSDE:
    """Return the complex SDE as one for the interleaved real state."""

    def of_pairs(function: Function, padding: int) -> Function:
        return lambda t, y, *v: to_real(function(t, to_complex(y, padding), *v), padding)

    return user._replace(
        f=of_pairs(user.f, user.padding),
        g_prod=of_pairs(user.g_prod, user.padding),
        f_slow=user.f_slow and of_pairs(user.f_slow, user.padding),
        inner_f=of_pairs(user.inner_f, 0),
        paired=True,
    )


def kept_real(user: UserSDE) -> UserSDE:
    """Return the SDE of a real state, with a check that its values are real.

    A complex value passes if its imaginary part is only rounding error, as after an inverse FFT.
    """

    def checked(function: Function) -> Function:
        def call(*args: Tensor) -> Tensor:
            value = function(*args)
            if not value.is_complex():
                return value
            if value.imag.abs().max() > torch.finfo(value.dtype).eps ** 0.5 * value.abs().max():
                raise ValueError(
                    "The SDE returns complex values, but `y0` is real. Pass a complex `y0`, or return the real part."
                )
            return value.real

        return call

    return user._replace(f=checked(user.f), g_prod=checked(user.g_prod))


def check_contract(
    original: Any,
    sde: Any,
    y0: Tensor,
    ts: Any,
    bm: Any,
    method: str,
    adaptive: bool,
    options: Any,
    names: Any,
    logqp: bool,
) -> tuple[Any, ...]:
    """Run torchsde's `check_contract` for a complex state, but keep the times, the noise and the log-ratio real."""
    real = y0.dtype.to_real()
    if isinstance(ts, list | tuple) and all(isinstance(t, float | int) for t in ts):
        ts = torch.tensor(ts, dtype=real, device=y0.device)
    if isinstance(ts, Tensor) and ts.is_complex():
        raise ValueError(f"`ts` must be real, also for a complex state, but it has dtype {ts.dtype}. Pass `ts.real`.")
    if names := {key: name for key, name in (names or {}).items() if key in _RENAMABLE}:
        sde = internals.base_sde.RenameMethodsSDE(sde, **names)
    if logqp and y0.ndim == 2:
        sde, y0 = _Logqp(sde), pad(y0, (0, 1))
        vars(y0)[_HOLDS_COST] = True
    _, y0, ts, checked, method, options = original(_RealNoise(sde), y0, ts, bm, method, adaptive, options, None, False)
    if bm is None:
        checked = internals.sdeint.BrownianInterval(
            t0=ts[0], t1=ts[-1], size=checked.shape, dtype=real, device=y0.device
        )
    return internals.base_sde.ForwardSDE(sde), y0, ts, checked, method, options


def parse_return(original: Any, y0: Tensor, *rest: Any, **named: Any) -> Any:
    """Run torchsde's `parse_return`, and make the log-ratio real."""
    parsed = original(y0, *rest, **named)
    return (parsed[0], parsed[1].real, *parsed[2:]) if hasattr(y0, _HOLDS_COST) else parsed


def refuse_complex_noise(bm: Any) -> None:
    """Raise `ValueError` if the Brownian motion is complex."""
    if getattr(getattr(bm, "dtype", None), "is_complex", False):
        raise ValueError(
            f"`bm` has dtype {bm.dtype}, but the Brownian motion must be real, also for a complex state. Give it "
            f"dtype={bm.dtype.to_real()}. Write a complex noise b dZ, where dZ = (dW1 + i dW2) / sqrt(2), as two real "
            "channels: noise_type='general' and g = torch.stack((b, 1j * b), -1) / 2**0.5."
        )


_RENAMABLE = ("drift", "diffusion", "prior_drift", "drift_and_diffusion", "drift_and_diffusion_prod")
# An attribute of the padded copy of y0, which is all that tells `parse_return` that the solve was ours.
_HOLDS_COST = "_last_column_is_real"
_LEAST_NOISE = 1e-7  # what torchsde divides by in place of a smaller diagonal g


class _RealNoise:
    """Wraps the SDE for torchsde's shape checks, which would multiply g by a complex vector."""

    def __init__(self, sde: Any) -> None:
        self._sde = sde

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._sde, name)
        return (lambda t, y, v: value(t, y, v.real)) if name in ("g_prod", "f_and_g_prod") else value


_RealLogqp: Any = internals.base_sde.SDELogqp


class _Logqp(_RealLogqp):
    """Adds the integrand of the KL divergence, by Girsanov's theorem, as a last column of a complex SDE.

    It is |u|² / 2, where u is the real least-squares solution of g u = f - h, and h is the prior drift.
    """

    def __init__(self, sde: Any) -> None:
        super().__init__(sde)
        self.f = self._drift_and_cost
        del self.f_and_g

    def _drift_and_cost(self, t: Tensor, y: Tensor) -> Tensor:
        y = y[:, :-1]
        f, g, h = (function(t, y).to(y.dtype) for function in (self._base_f, self._base_g, self._base_h))
        if self.noise_type == "diagonal":
            u = ((f - h) / torch.where(g.abs() > _LEAST_NOISE, g, _LEAST_NOISE)).real
        else:
            u = (to_real(g.mT, 0).mT.pinverse() @ to_real(f - h, 0)[..., None])[..., 0]
        return torch.cat((f, u.square().sum(1, keepdim=True) / 2), 1)
