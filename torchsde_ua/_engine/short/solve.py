"""Solves all paths by short steps on a given mesh, and attaches the gradient."""

from collections.abc import Container, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ... import _progress as progress
from ..._equation.closure import Hook, Swap
from ..._equation.watcher import Watcher
from ..._methods.step import State
from ..._probing.model import Model
from .. import replay
from ..request import Request
from .noise import NormalSource
from .stepper import Stepper, Stretch

_REPLAYED = 16  # steps whose graph the adjoint builds at once


@dataclass(frozen=True)
class ShortLoop:
    """A `replay.Replayable` of short steps. Every output lies on the mesh, at one of its `places`."""

    model: Model
    stepper: Stepper
    points: np.ndarray
    noise: NormalSource
    places: np.ndarray

    @property
    def tensors(self) -> list[Tensor]:
        return self.model.equation.tensors

    @property
    def steps(self) -> int:
        return len(self.points) - 1

    @cached_property
    def stops(self) -> dict[int, int]:
        return {n: index for index, n in enumerate(self.places.tolist())}

    def hooked(self, *hooks: Hook) -> "ShortLoop":
        return replace(self, model=replace(self.model, equation=self.model.equation.hooked(*hooks)))

    def swapped(self, swap: Swap) -> "ShortLoop":
        return replace(self, model=replace(self.model, equation=self.model.equation.swapped(swap)))

    def states(self, state: State, first: int, last: int, wanted: Container[int]) -> dict[int, State]:
        if first == last:
            return {first: state}
        kept = [n for n in range(first + 1, last + 1) if n in wanted or n == last]
        found = self.stepper.run(self.model.equation, self.points, self.noise, state[0], first, kept).states
        return {first: state} | {n: (y,) for n, y in zip(kept, found.unbind())}

    def outputs(self, states: Mapping[int, State]) -> dict[int, Tensor]:
        return {self.stops[n]: state[0].to(self.model.y.dtype) for n, state in states.items() if n in self.stops}


def solve_on_mesh(request: Request, stepper: Stepper, points: np.ndarray, noise: NormalSource) -> Stretch:
    """Return the states at the output times. The mesh must hold those."""
    y0, model = request.state[0], stepper.model
    loop = ShortLoop(model, stepper, points, noise, np.searchsorted(points, request.times))
    progress.count(loop.steps)
    if not replay.is_wanted(request):
        states, defects = stepper.run(model.equation, points, noise, y0, 0, loop.places[1:].tolist())
        return Stretch(torch.cat((y0[None], states.to(y0.dtype))), defects)

    watcher, checkpoints = Watcher(), replay.checkpoints(request, loop.steps, _REPLAYED)
    kept, equation = np.union1d(checkpoints, loop.places), model.equation
    with torch.no_grad():
        watched = equation.hooked(watcher) if equation.looped else equation
        states, defects = stepper.run(watched, points, noise, y0, 0, kept[1:].tolist())
        states = torch.cat((y0[None].to(states), states))
        ys, starts = (states[np.searchsorted(kept, some).tolist()] for some in (loop.places, checkpoints))
    at_checkpoints = {n: (y,) for n, y in zip(checkpoints, starts)}
    return Stretch(replay.attached(request, loop, watcher, ys.to(y0.dtype), at_checkpoints, _REPLAYED)[0], defects)
