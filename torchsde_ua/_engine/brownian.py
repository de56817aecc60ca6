"""Brownian increments: from the user's Brownian object, or from torch's generator. Both can be asked again."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from .._methods.method import Noise
from .._rules.mesh import Mesh
from .._rules.times import Span

_HALVES = np.array([0.5, 0.5])


class Increment(Protocol):
    def total(self) -> Tensor:
        """W(t1) - W(t0), of shape (paths, channels)."""

    def parts(self, shares: np.ndarray) -> Tensor:
        """The increments over consecutive pieces of the interval, whose shares of it add up to 1."""


class Source(Protocol):
    def step(self, mesh: Mesh, n: int) -> Increment: ...

    def partial_steps(self, mesh: Mesh, n: int, ends: Sequence[float]) -> list[Increment]:
        """The increments from the start of step n to rising times inside it."""


def noise_of(increment: Increment, shares: np.ndarray | None, wants_halves: bool) -> Noise:
    dw = increment.total()
    if shares is not None:
        return Noise(dw, increment.parts(shares))
    return Noise(dw, None, increment.parts(_HALVES) if wants_halves else None)


class GivenSource:
    """Reads a torchsde Brownian object."""

    def __init__(self, bm: Callable[[float, float], Tensor], like: Tensor, span: Span, dt: float) -> None:
        self._bm, self._dtype, self._span, self._dt = bm, like.dtype, span, min(dt, span.length)

    def between(self, t0: float, t1: float) -> Tensor:
        # A BrownianInterval sizes its tree by the length of one query, and a tiny query can make it hang.
        if t1 - t0 >= 1e-4 * self._dt:
            return self._bm(t0, t1).to(self._dtype)
        if (before := t0 - self._dt / 4) >= self._span.start:
            return self.between(before, t1) - self.between(before, t0)
        after = t1 + self._dt / 4
        return self.between(t0, after) - self.between(t1, after)

    def interval(self, t0: float, t1: float) -> Increment:
        return _Queried(self, t0, t1)

    def step(self, mesh: Mesh, n: int) -> Increment:
        return self.interval(mesh.time(n), mesh.time(n + 1))

    def partial_steps(self, mesh: Mesh, n: int, ends: Sequence[float]) -> list[Increment]:
        return [self.interval(mesh.time(n), end) for end in ends]


class _Queried:
    def __init__(self, source: GivenSource, t0: float, t1: float) -> None:
        self._source, self._t0, self._t1 = source, t0, t1
        self._total = source.between(t0, t1)  # at once: the values of a BrownianInterval depend on the order of queries

    def total(self) -> Tensor:
        return self._total

    def parts(self, shares: np.ndarray) -> Tensor:
        cuts = [self._t0, *(self._t0 + (self._t1 - self._t0) * np.cumsum(shares[:-1])).tolist(), self._t1]
        return torch.stack([self._source.between(a, b) for a, b in itertools.pairwise(cuts)])


class SeededSource:
    """Draws each step from a seed of its own, derived from one draw of torch's global generator."""

    def __init__(self, like: Tensor, channels: int) -> None:
        self._seed = int(torch.randint(2**62, (), device="cpu"))
        self._generator = torch.Generator(like.device)
        self._like, self._shape = like.new_empty(()), (len(like), channels)

    def normal(self, key: tuple[int, ...], deviation: float, *stack: int) -> Tensor:
        self._generator.manual_seed(hash((self._seed, *key)) % 2**63)
        return self._like.new_empty((*stack, *self._shape)).normal_(std=deviation, generator=self._generator)

    def step(self, mesh: Mesh, n: int) -> Increment:
        h = mesh.size(n)
        return _Bridged(self, (n, 1), h, self.normal((n, 0), math.sqrt(h)))

    def partial_steps(self, mesh: Mesh, n: int, ends: Sequence[float]) -> list[Increment]:
        h, lengths = mesh.size(n), np.array(ends) - mesh.time(n)
        bridge = _Bridged(self, (n, 2), h, self.step(mesh, n).total())
        path = bridge.parts(np.diff(lengths, prepend=0, append=h).clip(0) / h).cumsum(0)
        return [_Bridged(self, (n, 3, i), length, path[i]) for i, length in enumerate(lengths)]


class _Bridged:
    def __init__(self, source: SeededSource, key: tuple[int, ...], length: float, total: Tensor) -> None:
        self._source, self._key, self._length, self._total = source, key, length, total

    def total(self) -> Tensor:
        return self._total

    def parts(self, shares: np.ndarray) -> Tensor:
        share = self._total.new_tensor(shares)[:, None, None]
        free = self._source.normal(self._key, math.sqrt(self._length), len(shares)) * share.sqrt()
        return free + share * (self._total - free.sum(0))
