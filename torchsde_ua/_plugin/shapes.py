"""A state of any shape (paths, ...) is solved as one of the shape (paths, d), which is all that torchsde takes."""

from collections.abc import Callable
from typing import Any

import torch
import torchsde
from torch import Tensor

_SHAPE = "_shape_of_the_state"  # an attribute of our own view of y0, which is all that `parse_return` is given
_NAMES = {
    "drift": "f",
    "diffusion": "g",
    "prior_drift": "h",
    "drift_and_diffusion": "f_and_g",
    "drift_and_diffusion_prod": "f_and_g_prod",
}
_RESULTS = {"f": "f", "f_slow": "f", "h": "f", "g": "g", "g_prod": "f", "f_and_g": "fg", "f_and_g_prod": "ff"}


class Flattened(torch.nn.Module):
    """The user's SDE, as a function of flat states. `names` is the argument of `sdeint`."""

    def __init__(self, sde: Any, shape: torch.Size, names: dict[str, str] | None) -> None:
        super().__init__()
        self.owner, self._shape = sde, shape
        for name in ("noise_type", "sde_type"):
            if hasattr(sde, name):
                setattr(self, name, getattr(sde, name))
        renamed = {_NAMES[key]: name for key, name in (names or {}).items() if key in _NAMES}
        for name, results in _RESULTS.items():
            is_replaced = name not in renamed and {"f_slow": "f", "g_prod": "g"}.get(name) in renamed
            if not is_replaced and callable(function := getattr(sde, renamed.get(name, name), None)):
                setattr(self, name, self._flat(function, renamed.get(name, name), results))

    def _flat(self, function: Callable[..., Any], name: str, results: str) -> Callable[..., Any]:
        shape, is_diagonal = self._shape, getattr(self, "noise_type", None) == "diagonal"

        def flat(value: Tensor, kind: str) -> Tensor:
            channels = value.shape[-1:] if kind == "g" and not is_diagonal else ()
            if value.shape[1:] != (*shape, *channels):
                wanted = ", ".join(["paths", *map(str, shape), *["channels"] * len(channels)])
                raise ValueError(f"`{name}` must return the shape ({wanted}), as `y0` asks, but gave {value.shape}.")
            return value.reshape(len(value), shape.numel(), *channels)

        def call(t: Tensor, y: Tensor, *v: Tensor) -> Any:
            values = function(
                t, y.reshape(len(y), *shape), *(x.reshape(len(x), *shape) if is_diagonal else x for x in v)
            )
            return flat(values, results) if len(results) == 1 else tuple(map(flat, values, results))

        return call


class _FlatBrownian(torchsde.BaseBrownian):
    shape = dtype = device = levy_area_approximation = None

    def __init__(self, bm: Any) -> None:
        self._bm, self.shape = bm, (bm.shape[0], torch.Size(bm.shape[1:]).numel())
        self.dtype, self.device, self.levy_area_approximation = bm.dtype, bm.device, "none"

    def __call__(self, *args: Any, **named: Any) -> Any:
        return self._bm(*args, **named).reshape(self.shape)

    def __repr__(self) -> str:
        return repr(self._bm)


def is_shaped(y0: Any) -> bool:
    return isinstance(y0, Tensor) and y0.ndim not in (0, 2)


def check_contract(checked: Callable[..., Any], sde: Any, y0: Tensor, ts: Any, bm: Any, *rest: Any) -> tuple[Any, ...]:
    """Run `checked`, which is torchsde's `check_contract`, on the flat SDE. `bm` may have the shape of `y0`."""
    *others, names, logqp = rest
    shape = y0.shape[1:]
    bm = _FlatBrownian(bm) if bm is not None and tuple(bm.shape) == y0.shape else bm
    found = checked(Flattened(sde, shape, names), y0.reshape(len(y0), shape.numel()), ts, bm, *others, None, logqp)
    vars(found[1])[_SHAPE] = shape
    return found


def restored(parsed: Any, y0: Tensor) -> Any:
    """Give the states among the results of `sdeint` the shape that the user's `y0` had."""
    if (shape := getattr(y0, _SHAPE, None)) is None:
        return parsed
    ys = parsed if isinstance(parsed, Tensor) else parsed[0]
    ys = ys.reshape(*ys.shape[:2], *shape)
    return ys if isinstance(parsed, Tensor) else (ys, *parsed[1:])
