"""Reads and validates `options` and the attributes of the SDE that stand in for them."""

import difflib
import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._equation.user_errors import UserCodeError, guarded
from .._settings import MAX_HARMONICS, ORDERS, Settings


class Options(dict[str, Any]):
    """The user's `options`, with facts about the call that `sdeint` does not pass on to its solver."""

    times: list[float] | None = None  # the values of `ts` if it was a list, before rounding to the dtype of y0
    own_noise = False  # the user passed no `bm`, so the solver may draw the noise itself

    repeats = 0.0  # as in `Request`; the package's own tools set it

    def share_brownian_path(self) -> None:
        """Use torchsde's default `bm` and its rounded times after all, since another solver reads it too."""
        if self.own_noise:
            self.own_noise, self.times = False, None


def read_settings(options: Mapping[str, Any], sde: Any, paths: int) -> Settings:
    """Validate the options. A period for each path is turned into a frequency for each path."""
    known = list(Settings.__dataclass_fields__)
    for name in options:
        if name not in known:
            nearest = difflib.get_close_matches(str(name).lower(), known, n=1, cutoff=0.0)[0]
            raise ValueError(f"Unknown option {name!r}. Did you mean {nearest!r}? The options are {', '.join(known)}.")

    hessian = options.get("hessian")
    if hessian not in (None, "exact", "increment"):
        raise ValueError(
            f"`hessian` must be 'exact' or 'increment', but got {hessian!r}. Leave it out for the default."
        )

    period, frequencies = _declared("period", options, sde), _frequencies(options, sde, paths)
    periods = None if isinstance(period, float) else _numbers(period)
    if periods is not None and paths > 1 and periods.shape in ((paths,), (paths, 1)) and (periods > 0).all():
        own = 2 * math.pi / periods.view(paths, 1)
        frequencies = own if frequencies is None else torch.cat((own, frequencies.expand(paths, -1)), 1)
        period = None
    limit = options.get("scan_limit")

    return Settings(
        period=_period(period),
        frequencies=frequencies,
        jumps=_jumps(options.get("jumps")),
        scan_limit=None if limit is None else positive_number("scan_limit", limit, "It counts samples of the drift."),
        harmonics=_whole_number("harmonics", options, range(1, MAX_HARMONICS + 1)),
        order=_whole_number("order", options, ORDERS),
        tolerance=_tolerance(options.get("tolerance")),
        hessian=hessian,
        progress=None if options.get("progress") is None else _switch("progress", options),
        checkpoint=_switch("checkpoint", options),
        fast_linear=_declared("fast_linear", options, sde),
        compile=None if options.get("compile") is None else _switch("compile", options),
        plain=_switch("plain", options),
    )


def positive_number(name: str, value: Any, remedy: str) -> float:
    """Return the value as a positive, finite float, or raise a `ValueError` that ends with `remedy`."""
    if isinstance(value, Tensor):
        is_number = value.numel() == 1 and not value.is_complex() and value.dtype != torch.bool
    else:
        is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    number = float(value.detach() if isinstance(value, Tensor) else value) if is_number else math.nan
    if not 0 < number < math.inf:
        raise ValueError(f"`{name}` must be one positive, finite number, but got {value!r}. {remedy}")
    return number


def _declared(name: str, options: Mapping[str, Any], sde: Any) -> Any:
    """Return the option, or else the SDE's attribute of the same name, or else None."""
    if options.get(name) is not None:
        return options[name]
    if isinstance(attribute := getattr(type(sde), name, None), property):
        return attribute.__get__(sde)  # getattr would hide an AttributeError raised inside the property
    return getattr(sde, name, None)


def _period(value: Any) -> Tensor | None:
    """Validate the period, and return it as a 0-d float64 tensor that keeps its gradient."""
    if value is None:
        return None
    number = positive_number(
        "period",
        value,
        "Give the drift's period in units of t, or one for each path (2*pi*eps for sin(t/eps)), "
        "or leave it out to have it found.",
    )
    if isinstance(value, Tensor):
        return value.reshape(()).cpu().double().clone()  # the weights outlive an in-place change of the original
    return torch.tensor(number, dtype=torch.float64, device="cpu")


def _numbers(value: Any) -> Tensor | None:
    """Return the value as a float64 tensor on the CPU, or None unless it holds real, finite numbers."""
    if value is None:
        return None
    try:
        if isinstance(value, list | tuple):
            value = [x.tolist() if isinstance(x, Tensor) else x for x in value]
        array = value.detach().cpu() if isinstance(value, Tensor) else torch.tensor(np.array(value), device="cpu")
        valid = not array.is_complex() and array.dtype != torch.bool and bool(array.isfinite().all())
    except (TypeError, ValueError, RuntimeError):
        return None
    return array.to(torch.float64, copy=True) if valid else None


def _frequencies(options: Mapping[str, Any], sde: Any, paths: int) -> Tensor | None:
    """Return the declared frequencies, of shape (1 or paths, k), or None.

    An invalid option raises. An invalid attribute of the SDE is ignored, since its name may mean something else.
    """
    given = options.get("frequencies")
    try:
        rates = _numbers(guarded(getattr)(sde, "frequencies", None) if given is None else given)
    except UserCodeError:
        return None
    if rates is not None and (rates.ndim < 2 or (rates.ndim == 2 and len(rates) in (1, paths))):
        return torch.atleast_2d(rates)
    if given is None:
        return None
    raise ValueError(
        f"`frequencies` must be finite angular frequencies, of shape (k,) or ({paths}, k) with a row for each path, "
        f"but got {given!r}. Leave it out to have them found."
    )


def _tolerance(value: Any) -> float | None:
    remedy = "It is a share of the range that each component covers, such as 1e-4."
    if value is not None and (value := positive_number("tolerance", value, remedy)) >= 1:
        raise ValueError(f"`tolerance` must be below 1, but got {value!r}. {remedy}")
    return None if value is None else float(value)


def _jumps(value: Any) -> tuple[float, ...]:
    if value is None:
        return ()
    times = _numbers(value)
    if times is None or times.ndim > 1:
        raise ValueError(f"`jumps` must be a list of finite times, but got {value!r}. Leave it out to have them found.")
    return tuple(times.flatten().tolist())


def _whole_number(name: str, options: Mapping[str, Any], allowed: range) -> int | None:
    if (value := options.get(name)) is None:
        return None
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) not in allowed:
        raise ValueError(
            f"`{name}` must be a whole number from {allowed[0]} to {allowed[-1]}, but got {value!r}. Leave it out for "
            "the default."
        )
    return int(value)


def _switch(name: str, options: Mapping[str, Any]) -> bool:
    value = options.get(name)
    if value not in (None, True, False):
        raise ValueError(f"`{name}` must be True or False, but got {value!r}.")
    return bool(value)
