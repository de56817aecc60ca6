"""Brownian increments, from the user's Brownian object or from a seed.

Both sources give the same values when they are asked again, as restarts and replayed gradients require.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from .._methods.step import Increment, Noise
from .._rules.mesh import Mesh
from .._rules.times import Span
from .normals import Normals

_HALVES = np.array([0.5, 0.5])
# Steps are drawn together up to this many numbers, because call overhead dominates in a small batch.
_DRAWN_AT_ONCE = 2**15
_SURE = 6  # standard errors
_ENOUGH = 2**14  # increments of one channel, to judge their covariance


class Drawn(NamedTuple):
    """The noise of a block of steps, for the native loop. Every tensor has a first axis over the steps."""

    noise: Callable[..., Noise]  # builds one step's noise from that step's rows of `paths` and `times`
    paths: Sequence[Tensor | Normals]
    times: Sequence[Tensor] = ()


class NoiseSource(Protocol):
    """Gives the Brownian increments along a mesh."""

    def step(self, mesh: Mesh, n: int) -> Increment: ...

    def partial_steps(self, mesh: Mesh, n: int, ends: Sequence[float]) -> list[Increment]:
        """Return the increments from the start of step n to each of `ends`, which are increasing times inside it."""

    def block(self, mesh: Mesh, first: int, last: int, shares: np.ndarray | None, wants_halves: bool) -> Drawn:
        """Return the noise of steps `first` to `last - 1`, with the values that `noise_of` gives for each."""


def noise_of(increment: Increment, shares: np.ndarray | None, wants_halves: bool) -> Noise:
    """Return the noise of one step: dW, and its split by `shares` or into halves if the method needs one."""
    dw = increment.total()
    if shares is not None:
        return Noise(dw, increment.parts(shares))
    return Noise(dw, None, increment.parts(_HALVES) if wants_halves else None)


def stacked_noise(increments: Iterable[Increment], shares: np.ndarray | None, wants_halves: bool) -> Drawn:
    """Return the noise of several steps, stacked along a first axis."""
    noises = [noise_of(x, None if shares is None else shares[i], wants_halves) for i, x in enumerate(increments)]
    stacks = [torch.stack(column) for column in zip(*noises) if column[0] is not None]
    return Drawn(Noise if noises[0].halves is None else _with_halves, stacks)


def _with_halves(dw: Tensor, halves: Tensor) -> Noise:
    return Noise(dw, None, halves)


class GivenSource:
    """A source that reads a torchsde Brownian object."""

    def __init__(self, bm: Callable[[float, float], Tensor], like: Tensor, span: Span, dt: float) -> None:
        self._bm, self._dtype, self._span, self._dt = bm, like.dtype, span, min(dt, span.length)
        # The first increments that do not overlap, each over the root of its length, and the time that they reach.
        self._sample, self._reached = list[Tensor](), -math.inf

    def between(self, t0: float, t1: float) -> Tensor:
        """Return W(t1) - W(t0). A tiny increment is taken as the difference of two longer ones."""
        # A BrownianInterval sizes its tree by the length of one query, and a tiny query can make it hang.
        if t1 - t0 >= 1e-4 * self._dt:
            dw = self._bm(t0, t1).to(self._dtype)
            if t0 >= self._reached and len(self._sample) * len(dw) < _ENOUGH:
                self._sample.append(dw.detach()[:_ENOUGH] / math.sqrt(t1 - t0))
                self._reached = t1
            return dw
        if (before := t0 - self._dt / 4) >= self._span.start:
            return self.between(before, t1) - self.between(before, t0)
        after = t1 + self._dt / 4
        return self.between(t0, after) - self.between(t1, after)

    def is_standard(self, with_products: bool) -> bool:
        """False if the increments so far show a variance other than h, or `with_products`, a correlation."""
        if not self._sample:
            return True
        z = torch.cat(self._sample).cpu().double()
        gaps = z.T @ z / len(z) - torch.eye(z.shape[1]) if with_products else z.square().mean(0) - 1
        return bool(gaps.abs().max() <= _SURE * math.sqrt(2 / len(z)) + _SURE**2 / len(z))

    def step(self, mesh: Mesh, n: int) -> Increment:
        return _Queried(self, mesh.time(n), mesh.time(n + 1))

    def partial_steps(self, mesh: Mesh, n: int, ends: Sequence[float]) -> list[Increment]:
        return [_Queried(self, mesh.time(n), end) for end in ends]

    def block(self, mesh: Mesh, first: int, last: int, shares: np.ndarray | None, wants_halves: bool) -> Drawn:
        return stacked_noise((self.step(mesh, n) for n in range(first, last)), shares, wants_halves)


class _Queried:
    """An increment whose parts are further queries of the user's Brownian object."""

    def __init__(self, source: GivenSource, t0: float, t1: float) -> None:
        self._source, self._t0, self._t1 = source, t0, t1
        # The total is queried first, because the values of a BrownianInterval depend on the order of the queries.
        self._total = source.between(t0, t1)

    def total(self) -> Tensor:
        return self._total

    def parts(self, shares: np.ndarray) -> Tensor:
        cuts = [self._t0, *(self._t0 + (self._t1 - self._t0) * np.cumsum(shares[:-1])).tolist(), self._t1]
        return torch.stack([self._source.between(a, b) for a, b in itertools.pairwise(cuts)])

    def inside(self, shares: np.ndarray, fractions: np.ndarray) -> Tensor:
        ends = self._t0 + (self._t1 - self._t0) * fractions
        return torch.stack([self._source.between(self._t0, end) for end in ends.tolist()])


def draw_seed() -> int:
    return int(torch.randint(2**62, (), device="cpu"))


class SeededSource:
    """A source that derives a key for each step from one draw of torch's global generator.

    The key (n, 0) gives the increment of step n, and (n, 1) gives its parts. The keys (n, 2) and (n, 3, i) serve
    outputs inside the step. Values inside a step are drawn from the Brownian bridge, so all lie on one path.
    """

    def __init__(self, like: Tensor, channels: int, seed: int | None = None) -> None:
        self._seed = draw_seed() if seed is None else seed
        self._like, self._shape = like.new_empty(()), (len(like), channels)
        self._ahead: dict[tuple[int, int], Tensor] = {}
        self._shares: dict[bytes, Tensor] = {}  # those of the current block, on the device

    def move_shares(self, table: np.ndarray | None, wants_halves: bool) -> None:
        """Copy the shares of a block's steps to the device at once, so that no step waits for a copy of its own."""
        if table is None and wants_halves:
            table = _HALVES[None]
        if table is not None and not self._like.is_cpu:
            self._shares = dict(zip((row.tobytes() for row in table), self._like.new_tensor(table).unbind()))

    def as_tensor(self, shares: np.ndarray) -> Tensor:
        moved = self._shares.get(shares.tobytes())
        return self._like.new_tensor(shares) if moved is None else moved

    def _normals(self, keys: Sequence[tuple[int, ...]], *stack: int) -> Normals:
        return Normals([hash((self._seed, *key)) for key in keys], (len(keys), *stack, *self._shape), self._like.dtype)

    def normal(self, key: tuple[int, ...], *stack: int) -> Tensor:
        """Return the standard normal numbers of this key, of shape (*stack, paths, channels)."""
        normals = self._normals([key], *stack)
        if self._like.is_cpu:
            return normals[0]
        generator = torch.Generator(self._like.device).manual_seed(normals.keys[0] % 2**63)
        return self._like.new_empty(normals.shape[1:]).normal_(generator=generator)

    def step(self, mesh: Mesh, n: int) -> Increment:
        count = _DRAWN_AT_ONCE // math.prod(self._shape)
        if (drawn := self._ahead.get((n, 0))) is None and count > 1 and self._like.is_cpu:
            keys = [(i, 0) for i in range(n - n % count, min(n - n % count + count, mesh.steps))]
            self._ahead = ahead = dict(zip(keys, self._normals(keys)[:].unbind()))
            drawn = ahead[n, 0]
        h = mesh.size(n)
        return _Bridged(self, (n, 1), h, (self.normal((n, 0)) if drawn is None else drawn) * math.sqrt(h))

    def partial_steps(self, mesh: Mesh, n: int, ends: Sequence[float]) -> list[Increment]:
        h, lengths = mesh.size(n), np.array(ends) - mesh.time(n)
        bridge = _Bridged(self, (n, 2), h, self.step(mesh, n).total())
        path = bridge.parts(np.diff(lengths, prepend=0, append=h).clip(0) / h).cumsum(0)
        return [_Bridged(self, (n, 3, i), length, path[i]) for i, length in enumerate(lengths)]

    def _totals(self, mesh: Mesh, numbers: range) -> Tensor | Normals:
        """The increments of these steps, as standard normal numbers."""
        return self._normals([(n, 0) for n in numbers])

    def block(self, mesh: Mesh, first: int, last: int, shares: np.ndarray | None, wants_halves: bool) -> Drawn:
        numbers = range(first, last)
        totals = self._totals(mesh, numbers)
        roots = torch.from_numpy(np.sqrt(mesh.intervals(first, last)[1])).to(self._like)
        if shares is None and not wants_halves:
            return Drawn(_scaled, [totals], [roots])
        pieces = self._like.new_tensor(np.tile(_HALVES, (len(numbers), 1)) if shares is None else shares)
        free = self._normals([(n, 1) for n in numbers], pieces.shape[1])
        return Drawn(_in_halves if shares is None else _in_parts, [totals, free], [roots, pieces])


class Tabulated(SeededSource):
    """A source whose path is drawn in advance at some times, so that solves on different meshes can share it."""

    def __init__(self, like: Tensor, channels: int, seed: int, times: np.ndarray) -> None:
        super().__init__(like, channels, seed)
        roots = torch.from_numpy(np.sqrt(np.diff(times, prepend=times[0])))[:, None, None]
        self._times, self._path = times, (self._normals([(-1, n) for n in range(len(times))])[:] * roots).cumsum(0)

    def step(self, mesh: Mesh, n: int) -> Increment:
        """A step that the table does not hold, as after a refinement has changed the mesh, gets noise of its own."""
        ends = mesh.time(n), mesh.time(n + 1)
        first, last = places = np.searchsorted(self._times, ends).clip(max=len(self._times) - 1)
        if np.abs(self._times[places] - ends).max() > 1e-6 * mesh.size(n):
            return _Bridged(self, (n, 1), mesh.size(n), self.normal((n, 0)) * math.sqrt(mesh.size(n)))
        return _Bridged(self, (n, 1), mesh.size(n), (self._path[last] - self._path[first]).to(self._like))

    def _totals(self, mesh: Mesh, numbers: range) -> Tensor:
        return torch.stack([self.step(mesh, n).total() / math.sqrt(mesh.size(n)) for n in numbers])


def _scaled(total: Tensor, root: Tensor) -> Noise:
    return Noise(total * root)


def _in_parts(total: Tensor, free: Tensor, root: Tensor, shares: Tensor) -> Noise:
    return Noise(total * root, _bridge(total * root, free, root, shares))


def _in_halves(*args: Tensor) -> Noise:
    return _with_halves(*_in_parts(*args)[:2])  # type: ignore[arg-type]


def _bridge(total: Tensor, normals: Tensor, root: Tensor | float, shares: Tensor) -> Tensor:
    """Split an increment dW over a step h into pieces, by sampling the Brownian bridge.

    With shares s_i, `root` = sqrt(h) and independent standard normal numbers z_i, the pieces are

        dW_i = B_i + s_i (dW - sum_j B_j),  where B_i = sqrt(s_i h) z_i.
    """
    share = shares[:, None, None]
    free = normals * (root * share.sqrt())
    return free + share * (total - free.sum(0))


class _Bridged:
    """An increment whose parts are drawn from the Brownian bridge, given its total."""

    def __init__(self, source: SeededSource, key: tuple[int, ...], length: float, total: Tensor) -> None:
        self._source, self._key, self._length, self._total = source, key, length, total

    def total(self) -> Tensor:
        return self._total

    def parts(self, shares: np.ndarray) -> Tensor:
        normals = self._source.normal(self._key, len(shares))
        return _bridge(self._total, normals, math.sqrt(self._length), self._source.as_tensor(shares))

    def inside(self, shares: np.ndarray, fractions: np.ndarray) -> Tensor:
        """Draw a free Brownian motion at these times and at the ends of the pieces, and tie it to each piece."""
        ends = shares.cumsum()
        times, places = np.unique(np.append(fractions, ends), return_inverse=True)
        roots = self._total.new_tensor(np.sqrt(self._length * np.diff(times, prepend=0)))[:, None, None]
        free = self._source.normal((*self._key, 2), len(times)).mul_(roots).cumsum_(0)
        gaps = self.parts(shares) - free[places[len(fractions) :]].diff(dim=0, prepend=0 * free[:1])
        passed = gaps.new_tensor(((fractions[:, None] - (ends - shares)) / shares).clip(0, 1))
        return torch.tensordot(passed, gaps, 1).add_(free[places[: len(fractions)]])
