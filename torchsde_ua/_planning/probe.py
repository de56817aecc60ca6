"""Samples drift and diffusion over time, at a few frozen states."""

import contextlib
import math
import random
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._closure import Recorder, Swap
from .._equation import Equation
from .._mesh import Span
from .._rules import as_double, scattered

DRIFT, DIFFUSION = slice(0, None, 2), slice(1, None, 2)  # groups of a probe's signal
VALUES, TANGENTS = slice(0, 2), slice(2, None)
FEW_PATHS = 16
_ROWS_A_CALL = 2**16
_TANGENT_FLOOR = 1e-5


@dataclass(frozen=True)
class Subject:
    """An equation, with what a probe must know about it."""

    equation: Equation
    span: Span
    separable: bool = False  # whether a path's drift and noise can be had without the rest of the batch
    parameters: tuple[Tensor, ...] = ()  # those in which a gradient is wanted
    blind: bool = False  # whether a gradient is wanted in others too, which cannot be probed
    jitter: tuple[float, float] = (0.0, 0.0)  # relative change of f and of g within the rounding of t
    residue: np.ndarray | None = None  # for components of f and g that are only rounding: relative to the largest
    reach: np.ndarray | None = None  # bound on the frame's rotation, which spreads rounding among components
    cancelled: np.ndarray | None = None  # bound on the matrix whose product with y is subtracted from f

    def rounding(self, scale: np.ndarray, y: Tensor) -> np.ndarray:
        """The rounding noise in groups (drift, diffusion, drift, ...) whose components have these sizes."""
        precision = torch.finfo(y.dtype).eps
        mixed = scale if self.reach is None else scale @ self.reach.T
        noise = 16 * precision * mixed
        if self.residue is not None:
            noise += np.resize(self.residue, scale.shape) * scale.max(-1, keepdims=True)
        noise += 2 * np.resize(self.jitter, len(scale))[:, None] * mixed
        if self.cancelled is not None:
            noise[0] += 4 * precision * self.cancelled @ to_numpy(y.nan_to_num(0, 0, 0).abs().amax(0))
        return noise


def to_numpy(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().double().numpy()


def random_like(tensor: Tensor, seed: int) -> Tensor:
    """Entries from 0.5 to 1, drawn without touching the user's generators."""
    generator = torch.Generator().manual_seed(seed)
    return torch.empty(tensor.shape, dtype=torch.float32, device="cpu").uniform_(0.5, 1, generator=generator).to(tensor)


def some_rows(paths: int, count: int) -> np.ndarray:
    return np.arange(paths) if paths <= FEW_PATHS else np.append(paths - 1, scattered(count - 1) * paths).astype(int)


def nearby(equation: Equation, y: Tensor, time: float, zoom: float = 1.0, seed: int = 0) -> Tensor:
    """States near `zoom` times y, as an oscillation may vanish at y itself. They keep to the SDE's domain."""
    y = y.detach()
    typical = y.abs().max().clamp(max=1)
    moved = y * (0.4 + 0.8 * random_like(y, seed))
    moved = zoom * torch.where(y == 0, 0.2 * random_like(y, seed + 1) * torch.where(typical > 0, typical, 1), moved)
    try:
        times, v = as_double([time]), y.new_ones(len(y), equation.channels)
        valid = (equation.drift(times, moved) + equation.kick(times, moved, v))[0].isfinite().all(1, keepdim=True)
    except Exception:  # the SDE checks its argument
        return y
    return torch.where(valid, moved, y)


class Probe:
    """Calling it with times gives an array of shape (*times.shape, groups, rows, d).

    The groups are f and g v for a fixed v; then, if gradients are wanted, their derivatives along one random
    direction of the parameters. Those show what the values hide: a network whose last layer is zero looks constant,
    and the derivative in a frequency grows with t.
    """

    def __init__(self, subject: Subject, y: Tensor, rows: np.ndarray | None = None) -> None:
        self.subject, self.span = subject, subject.span
        self._rows = some_rows(len(y), 6 if subject.separable else FEW_PATHS) if rows is None else rows
        if subject.separable:
            y, self._rows = y[self._rows], np.arange(len(self._rows))
        self.y = y.detach()
        self.blind = subject.blind
        self.scale = np.zeros((4 if subject.parameters else 2, y.shape[1]))
        self._v = random_like(y.new_empty(len(y), subject.equation.channels), 2)
        self._leaves = [parameter.detach().requires_grad_() for parameter in subject.parameters]
        self._directions = [4 * random_like(leaf, 3 + i) - 3 for i, leaf in enumerate(self._leaves)]

    @property
    def cheap(self) -> bool:
        return len(self.y) <= 4 * FEW_PATHS

    def __call__(self, times: np.ndarray) -> np.ndarray:
        chunks = as_double(times.ravel()).split(max(1, _ROWS_A_CALL // len(self.y)))
        signal = np.concatenate([to_numpy(self._sample(chunk).nan_to_num(0, 0, 0)) for chunk in chunks])
        self.scale = np.maximum(self.scale, np.abs(signal).max(0).max(1))
        return signal.reshape(*times.shape, *signal.shape[1:])

    @property
    def floor(self) -> np.ndarray:
        noise = self.subject.rounding(self.scale, self.y)
        noise[TANGENTS] += _TANGENT_FLOOR * self.scale[TANGENTS].max(-1, keepdims=True)
        return noise[:, None]

    def relative(self, signal: np.ndarray) -> np.ndarray:
        return signal / np.where(self.scale > 0, self.scale, 1)[:, None]

    def size(self, difference: np.ndarray, floor: np.ndarray | float = 0.0) -> np.ndarray:
        """The largest relative entry of each group, of those that stand out from rounding and from `floor`."""
        magnitude = np.abs(difference)
        magnitude *= magnitude > self.floor + floor
        return self.relative(magnitude).max((-2, -1))

    def _values(self, equation: Equation, times: Tensor) -> Tensor:
        drift, kick = equation.drift(times, self.y), equation.kick(times, self.y, self._v)
        if len(self._rows) < len(self.y):
            drift, kick = drift[:, self._rows], kick[:, self._rows]
        return torch.stack((drift, kick), 1)

    def _sample(self, times: Tensor) -> Tensor:
        if not self._leaves:
            return self._values(self.subject.equation, times)
        with torch.enable_grad():
            values = self._values(self.subject.equation.hooked(Swap.of(self.subject.parameters, self._leaves)), times)
            dual = torch.zeros_like(values, requires_grad=True)
            try:
                pulled = torch.autograd.grad(values, self._leaves, dual, create_graph=True, allow_unused=True)
                used = [(p, direction) for p, direction in zip(pulled, self._directions) if p is not None]
                (tangents,) = torch.autograd.grad([p for p, _ in used], dual, [direction for _, direction in used])
            except RuntimeError:  # TorchScript, or an operation without a second derivative
                self.blind, tangents = True, dual
        return torch.cat((values, tangents), 1).detach()


def agree(a: Tensor, b: Tensor) -> bool:
    """Whether two evaluations of the same thing differ by no more than rounding."""
    a, b = a.nan_to_num(0, 0, 0), b.nan_to_num(0, 0, 0)
    size = a.abs().flatten(0, -2).amax(0)
    return a.shape == b.shape and bool(((a - b).abs() <= torch.finfo(a.dtype).eps * (64 * size + 4 * size.max())).all())


def trained_tensors(equation: Equation, y: Tensor, span: Span, owner: Any) -> list[Tensor]:
    """The tensors that f and g use and that require a gradient."""
    recorder, times, v = Recorder(), as_double(span.places(scattered(3))), y.new_ones(len(y), equation.channels)
    with torch.enable_grad():
        if not equation.drift(times, y).requires_grad and not equation.kick(times, y, v).requires_grad:
            return []
    equation.hooked(recorder).drift(times, y)
    equation.hooked(recorder).kick(times, y, v)
    for module in modules(owner):
        if isinstance(module, torch.jit.ScriptModule):  # its calls cannot be watched
            for parameter in module.parameters():
                recorder.note(parameter)
    return recorder.tensors


def modules(owner: Any) -> list[torch.nn.Module]:
    held = [owner] if isinstance(owner, torch.nn.Module) else getattr(owner, "__dict__", {}).values()
    return [module for value in held if isinstance(value, torch.nn.Module) for module in value.modules()]


@contextlib.contextmanager
def undisturbed(owner: Any, device: torch.device) -> Iterator[Callable[[], None]]:
    """Probe without a trace in the random generators or in the buffers of the user's modules.

    Yields the function that restores the buffers.
    """
    saved = [
        (module, name, buffer, buffer.detach().clone())
        for module in modules(owner)
        for name, buffer in module.named_buffers(recurse=False)
    ]

    def restore_buffers() -> None:
        for module, name, buffer, copy in saved:
            if getattr(module, name) is not buffer:
                setattr(module, name, buffer)
            if buffer.layout == torch.strided and not torch.equal(buffer, copy):
                buffer.data.copy_(copy)

    python_state, numpy_state = random.getstate(), np.random.get_state()
    devices = [] if device.type == "cpu" else [device]
    try:
        with torch.random.fork_rng(devices, device_type=device.type), torch.no_grad():
            yield restore_buffers
    finally:
        restore_buffers()
        random.setstate(python_state)
        np.random.set_state(numpy_state)


def whole_periods(length: float, period: float) -> int:
    return math.floor(length / period)
