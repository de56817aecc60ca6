"""The outcome of planning, and the blocks of steps that it gives."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._equation.closure import Swap
from .._linear.linear_part import FastPart
from .._probing.model import Model
from .._rules.mesh import Mesh
from .._rules.times import as_double, scatter
from .._settings import Settings
from .._signal.pulses import Pulse
from .._signal.reading import DENSE
from .._signal.signal import Signal
from .gauss_nodes import SLOW_NODES
from .micromotion import Micromotion
from .quadrature import Quadrature
from .step import Scheme, Step


class Carried(NamedTuple):
    """What one leg of a solve hands to the next."""

    origin: float  # where the first leg started
    period: float = 0.0
    harmonics: int = 0


class Stepping(NamedTuple):
    """The steps that the user asked for."""

    mesh: Mesh
    outputs: Sequence[float]
    carried: Carried
    adaptive: bool
    follows_bm: bool = False  # whether the user gave a Brownian motion

    @property
    def step(self) -> float:
        """The length of a whole step."""
        return min(self.mesh.dt, self.mesh.span.length) if self.mesh.steps > 1 else self.mesh.size(0)


class Block(NamedTuple):
    """Steps whose tensors have equal shapes."""

    numbers: np.ndarray  # which of the steps that were asked for
    steps: Step  # with a first axis over them
    shares: np.ndarray | None = None  # (steps, pieces): how `Noise.parts` divides each step, if it is wanted

    def shares_of(self, i: int) -> np.ndarray | None:
        return None if self.shares is None else self.shares[i]

    def part(self, some: slice) -> "Block":
        shares = None if self.shares is None else self.shares[some]
        return Block(self.numbers[some], each(self.steps, lambda x: x[some]), shares)


def each(step: Step, function: Callable[[Tensor], Tensor]) -> Step:
    *plain, own = step
    return Step._make((*map(function, plain), tuple(map(function, own))))


def row(steps: Step, i: int) -> Step:
    return each(steps, lambda x: x[i])


def side_by_side(steps: Step, paths: int) -> Step:
    """Return a block's steps as one step of a batch that holds a copy of so many paths for each."""

    def placed(x: Tensor) -> Tensor:
        if x.ndim == 1:
            return x.repeat_interleave(paths)[:, None]
        return x.T if x.ndim == 2 else x.movedim(0, -2).flatten(-2)

    return row(steps, 0) if len(steps.h) == 1 else each(steps, placed)


@dataclass(frozen=True)
class Plan:
    reusable: ClassVar[bool] = True  # whether it may also serve other values of the trained tensors

    model: Model
    method: Scheme
    settings: Settings
    stepping: Stepping
    signal: Signal
    mesh: Mesh  # that of `stepping`, fitted to the signal
    quadrature: Quadrature
    scale: np.ndarray  # the sizes of the components of f and of g that probing saw
    # As measured at the states that were planned for, and at those where the drift peaked.
    micromotions: Mapping[str, Micromotion] = field(default_factory=dict)
    # The largest drift at which they asked for no other steps. Copies of the plan share it, and so later solves.
    harmless: list[float] = field(default_factory=lambda: [0.0])
    fast: FastPart | None = None  # the linear part that the model's frame takes out
    cuts: np.ndarray = field(default_factory=lambda: np.zeros(0))  # rising times that no step may straddle
    pulses: Sequence[Pulse] = ()  # those that the mesh was fitted to
    turn: float = 0.0  # how far they turn the state in all, as far as that was seen

    @property
    def carried(self) -> Carried:
        return self.stepping.carried

    @property
    def slowest(self) -> float:
        """The angular frequency from which the steps pass over a carrier. Slower ones may cut the mesh."""
        if self.signal.cycle.is_smooth:
            return self.signal.slowest
        return max(self.signal.slowest, DENSE * 2 * math.pi / self.stepping.step)

    @property
    def step(self) -> float:
        """The longest step that it serves."""
        return self.quadrature.step

    @property
    def tensors(self) -> list[Tensor]:
        """Those that the steps depend on, outside the user's functions."""
        period = self.quadrature.period
        return [*self.model.equation.tensors, *([] if period is None else [period])]

    @property
    def is_slow(self) -> bool:
        """Whether a few Gauss nodes serve every step of the mesh that was asked for."""
        found, is_uncut = self.quadrature, self.mesh.steps == self.stepping.mesh.steps
        return is_uncut and found.is_gauss and found.period is None and found.nodes <= SLOW_NODES

    def unscanned(self) -> "Plan":
        """On the mesh that was asked for, with a signal of which nothing is known."""
        signal = replace(Signal.constant(self.model.span), is_exhaustive=False)
        return replace(self, mesh=self.stepping.mesh.cut(self.settings.jumps), signal=signal)

    @property
    def has_dense_output(self) -> bool:
        """If not, an output inside a step is a shorter step from its start."""
        return False

    @property
    def known_error(self) -> float | None:
        """The relative error of the solve, if it is known in advance and need not be measured."""
        return None

    @property
    def own_reference(self) -> "Plan | None":
        """A more careful plan by which to measure the steps, if collocation cannot."""
        return None

    @property
    def is_exact_in_law(self) -> bool:
        return False

    @property
    def details(self) -> str:
        """What `explain` says after the name of the method."""
        return ""

    @property
    def linear_part(self) -> str:
        """What `explain` says of it."""
        parts = []
        if self.fast is not None:
            rates = self.fast.frequencies
            parts.append(f"rotating modes ({len(rates)}), at angular frequencies up to {rates.max():.6g}")
        if decay := self.model.decay:
            parts.append(f"decaying modes ({np.count_nonzero(decay.rates)}), at rates up to {decay.fastest:.6g}")
        source = "found" if self.settings.fast_linear is None else "declared"
        return f"{source}: {'; '.join(parts)}" if parts else "none"

    def takes_same_steps(self, other: "Plan") -> bool:
        return self.samples_as(other) and self.mesh.steps == other.mesh.steps

    @property
    def has_noise_at_nodes(self) -> bool:
        """Whether g changes so fast that each node of a step takes its own piece of the noise."""
        return self.quadrature.fast_diffusion

    def samples_as(self, other: "Plan") -> bool:
        return self.quadrature.sampling == other.quadrature.sampling

    def outputs_by_step(self) -> dict[float, list[float]]:
        """From the start of a step to the offsets of the outputs inside it."""
        offsets: dict[float, list[float]] = {}
        for time in self.stepping.outputs:
            n, on_mesh = self.mesh.locate(time)
            if not on_mesh:
                offsets.setdefault(self.mesh.time(n), []).append(time - self.mesh.time(n))
        return offsets

    def swapped(self, swap: Swap) -> "Plan":
        found = self.quadrature
        found = found if found.period is None else replace(found, period=swap.replace(found.period))
        return replace(self, model=replace(self.model, equation=self.model.equation.swapped(swap)), quadrature=found)

    def blocks(self, starts: np.ndarray, lengths: np.ndarray) -> Iterator[Block]:
        """The tensors of these steps, in groups."""
        found, span, like = self.quadrature, self.model.span, self.model.y
        for index, rule in found.rules(self.model, starts, lengths):
            t, h = starts[index], lengths[index]
            with torch.no_grad():
                check_node, cardinal = rule.check_node(
                    as_double(h * scatter(np.round((t - span.start) / self.step)))[:, None]
                )
                defect = pad(-cardinal, (0, 0, 0, 1), value=1.0)
                check = torch.cat((defect, pad(0 * defect[:, :, 1:], (0, 0, 0, 1), value=1.0)), 1)
            averaging = found.averaging(rule, t, span, self.carried.origin) if self.method.wants_averaging else None
            steps = Step(
                as_double(h),
                as_double(t[:, None]) + torch.cat((rule.offsets.expand(len(t), -1), check_node), 1),
                as_double((t + h / 2)[:, None]),
                pad(rule.weights, (0, 0, 0, 1)),
                check,
                self.method.weigh(rule, averaging),
            )
            shares = rule.weights.detach()[..., 0].numpy() / h[:, None] if rule.fast_diffusion else None
            yield Block(index, in_dtype_of(like, steps, len(index)), shares)


def in_dtype_of(like: Tensor, steps: Step, count: int) -> Step:
    """All but the times take the state's dtype and device."""
    return each(steps, lambda x: (x if x.ndim == 2 else x.to(like)).expand(count, *x.shape[1:]))
