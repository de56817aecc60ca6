"""Takes single steps of a method under a plan."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Protocol

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ._brownian import Increment
from ._closure import Hook, Swap
from ._equation import Equation, combine
from ._planning.plan import Plan
from ._rules import Rule, as_double, scattered
from ._step import State, Step

OwnTensors = Callable[[float], tuple[Tensor, ...]]  # from the time at which a step starts to `Step.own`
Kernel = Callable[[Equation, Step, State, Tensor], tuple[State, Tensor]]

_WITNESSES = 64
_SAMPLE_BYTES = 2**22  # of one batch of drift samples, if the paths can be split
_HALVES = np.array([0.5, 0.5])


class Method(Protocol):
    wants_halves: bool

    def weights_key(self) -> Hashable: ...

    def prepare(self, rule: Rule, plan: Plan, like: Tensor) -> OwnTensors: ...

    def advance(self, equation: Equation, step: Step, state: State) -> tuple[State, Tensor]: ...


def audited(method: Method) -> Kernel:
    """The method's step, and for each component the largest miss at the witness time and the largest drift there."""

    def kernel(equation: Equation, step: Step, state: State, check: Tensor) -> tuple[State, Tensor]:
        state, samples = method.advance(equation, step, state)
        return state, _largest(combine(check, samples.detach()).abs_())

    return kernel


def _largest(values: Tensor) -> Tensor:
    """The maximum over paths. Folding paths into the short last dimension lets the reduction vectorise."""
    rows, paths, size = values.shape
    if paths >= 1000 and paths % 8 == 0 and size < 16:
        values = values.view(rows, -1, 8 * size).amax(1).view(rows, 8, size)
    return values.amax(1)


class Stencil:
    """The times and weights for steps of one length. Successive steps put their witness at different times."""

    def __init__(self, method: Method, plan: Plan, h: float, like: Tensor, witnesses: int) -> None:
        self.rule = rule = plan.rule(h)
        self.weights = pad(rule.weights, (0, 1)).to(like)
        self.shares = (rule.weights / h).detach().numpy() if plan.fast_diffusion else None
        self.own = method.prepare(rule, plan, like)
        self.middle = as_double([h / 2])
        positions = as_double(h * scattered(witnesses))
        self.offsets = torch.cat((rule.offsets.expand(witnesses, -1), positions[:, None]), 1)
        with torch.no_grad():
            miss = pad(-rule.cardinal(positions), (0, 1), value=1.0)
            self.checks = torch.stack((miss, pad(0 * miss[:, 1:], (0, 1), value=1.0)), 1).to(like)


_stencils: OrderedDict[Hashable, Stencil] = OrderedDict()


def _stencil(method: Method, plan: Plan, h: float, like: Tensor, witnesses: int) -> Stencil:
    """A training loop asks for the same weights in every solve, so small ones without a gradient are kept."""
    key = (
        method.weights_key(),
        plan.sampling,
        h,
        like.dtype,
        like.device,
        witnesses,
        torch.is_inference_mode_enabled(),
    )
    learnable = plan.period is not None and plan.period.requires_grad
    stencil = None if learnable else _stencils.pop(key, None)
    stencil = stencil or Stencil(method, plan, h, like.new_empty(()), witnesses)
    if not learnable and len(stencil.weights) <= 64:
        _stencils[key] = stencil
        if len(_stencils) > 256:
            _stencils.popitem(last=False)
    return stencil


class Stepper:
    def __init__(
        self, method: Method, equation: Equation, plan: Plan, separable: bool, compiled: Kernel | None = None
    ) -> None:
        self.method, self.equation, self.plan = method, equation, plan
        self._separable, self._compiled, self._eager = separable, compiled, audited(method)
        self._regular: Stencil | None = None

    def hooked(self, *hooks: Hook) -> "Stepper":
        """A copy that builds its own weights: they may need a graph where the original's did not."""
        return Stepper(self.method, self.equation.hooked(*hooks), self.plan, self._separable, self._compiled)

    def swapped(self, swap: Swap) -> "Stepper":
        plan = self.plan if self.plan.period is None else replace(self.plan, period=swap.replace(self.plan.period))
        return Stepper(self.method, self.equation.swapped(swap), plan, self._separable, self._compiled)

    def stencil(self, h: float, like: Tensor) -> Stencil:
        if h != self.plan.step:
            return _stencil(self.method, self.plan, h, like, 1)
        if self._regular is None:
            self._regular = _stencil(self.method, self.plan, h, like, _WITNESSES)
        return self._regular

    def step(self, n: int, t: float, h: float, increment: Increment, state: State) -> tuple[State, Tensor]:
        """Step number n, from time t. Returns the new state and the record for the audit."""
        stencil = self.stencil(h, state[0])
        witness = n % stencil.offsets.shape[0]
        dw = increment.total()
        parts = None if stencil.shares is None else increment.parts(stencil.shares)
        halves = increment.parts(_HALVES) if self.method.wants_halves and parts is None else None
        step = Step(
            h, t + stencil.offsets[witness], stencil.weights, t + stencil.middle, dw, parts, halves, stencil.own(t)
        )
        kernel = self._compiled if self._compiled and stencil is self._regular else self._eager
        check = stencil.checks[witness]

        paths, size = state[0].shape
        pieces = min(-(-paths * size * step.times.shape[0] * dw.element_size() // _SAMPLE_BYTES), paths // 256)
        if pieces <= 1 or not self._separable or (torch.is_grad_enabled() and state[0].requires_grad):
            return kernel(self.equation, step, state, check)
        rows = 8 * -(-paths // (8 * pieces))
        results = [
            kernel(self.equation, *_some_paths(step, state, slice(i, i + rows)), check) for i in range(0, paths, rows)
        ]
        states, records = zip(*results)
        return tuple(torch.cat(column) for column in zip(*states)), torch.stack(records).amax(0)


def _some_paths(step: Step, state: State, rows: slice) -> tuple[Step, State]:
    parts, halves = (None if stack is None else stack[:, rows] for stack in (step.parts, step.halves))
    return step._replace(dw=step.dw[rows], parts=parts, halves=halves), tuple(x[rows] for x in state)
