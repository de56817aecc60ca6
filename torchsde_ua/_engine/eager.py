"""The back end that takes one step at a time, in torch."""

from collections.abc import Callable, Container
from dataclasses import replace

import torch
from torch import Tensor

from .._equation.apart import keeps_paths_apart
from .._equation.clock import Clock
from .._equation.devices import has_float64
from .._equation.equation import Equation
from .._methods.method import Method
from .._methods.step import Block, Noise, State, Step, each
from .._planning.plan import Plan
from .._rules.mesh import Mesh
from .._rules.times import as_double
from .backend import StepLog, defects_and_moves, sample_stride
from .brownian import NoiseSource, SeededSource, noise_of

Kernel = Callable[[Equation, Step, Noise, State], tuple[State, Tensor]]

_SAMPLE_BYTES = 2**22  # the batch is split so that its drift samples take at most this many bytes and stay in the cache
_FEWEST_PATHS = 8  # in a piece of a split batch


def with_record(method: Method) -> Kernel:
    """Return a kernel that takes the method's step, and gives its record for the `StepLog`."""

    def kernel(equation: Equation, step: Step, noise: Noise, state: State) -> tuple[State, Tensor]:
        after, defect = method.advance(equation, step, noise, state)
        return after, _largest(defects_and_moves(state, after, defect))

    return kernel


def _largest(values: Tensor) -> Tensor:
    """Return the maximum over paths. Folding paths into the short last dimension lets the reduction vectorise."""
    rows, paths, size = values.shape
    if paths >= 1000 and paths % 8 == 0 and size < 16:
        values = values.reshape(rows, -1, 8 * size).amax(1).view(rows, 8, size)
    return values.amax(1)


class Eager:
    """Runs the steps in a Python loop. A `compiled` kernel, if given, takes the steps of the plan's own length."""

    def __init__(self, plan: Plan, compiled: Kernel | None = None) -> None:
        self._plan, self._compiled, self._kernel = plan, compiled, with_record(plan.method)
        self._splits: dict[int, bool] = {}  # the answers of `_may_split`

    def run(
        self, equation: Equation, block: Block, mesh: Mesh, noise: NoiseSource, state: State, wanted: Container[int]
    ) -> StepLog:
        plan, first, last = self._plan, int(block.numbers[0]), int(block.numbers[-1]) + 1
        kernel = self._compiled if self._compiled and mesh.size(first) == plan.stepping.step else self._kernel
        stride = sample_stride(plan.model)

        def sample_paths(state: State) -> list[Tensor]:
            return [x.detach() if stride == 1 else x.detach()[::stride].clone() for x in state]

        states, records, sampled_paths = {first: state}, [], [sample_paths(state)]
        equation, steps = (
            _with_times_moved(equation, block.steps) if kernel is self._kernel else (equation, block.steps)
        )
        if isinstance(noise, SeededSource):
            noise.move_shares(block.shares, plan.method.wants_halves)
        *plain, tables = steps
        for n, tensors in enumerate(zip(*(x.unbind() for x in (*plain, *tables))), first):
            step = Step._make((*tensors[: len(plain)], tensors[len(plain) :]))
            drawn = noise_of(noise.step(mesh, n), block.shares_of(n - first), plan.method.wants_halves)
            state, record = self._step(kernel, equation, step, drawn, state)
            records.append(record)
            sampled_paths.append(sample_paths(state))
            if n + 1 in wanted or n + 1 == last:
                states[n + 1] = state
        return StepLog(first, last, states, torch.stack(records), tuple(map(torch.stack, zip(*sampled_paths))))

    def describe(self) -> str:
        if self._compiled:
            return "torch.compile, since the native loop cannot take this step"
        calls = "a call for each sample, since vmap cannot take the SDE" if self._plan.model.equation.looped else "vmap"
        why = (
            "compiling failed or was overridden"
            if self._plan.settings.compile
            else "compiling was not asked for, nor found to repay itself"
        )
        return f"eager torch, since {why}; {calls}"

    def _step(self, kernel: Kernel, equation: Equation, step: Step, noise: Noise, state: State) -> tuple[State, Tensor]:
        """Take one step, in pieces of the batch if it is large and no graph is being built."""
        y = state[0]
        paths, size = y.shape
        pieces = min(-(-paths * size * len(step.times) * y.element_size() // _SAMPLE_BYTES), paths // _FEWEST_PATHS)
        rows = 8 * -(-paths // (8 * max(pieces, 1)))
        if pieces <= 1 or (torch.is_grad_enabled() and y.requires_grad) or not self._may_split(rows):
            return kernel(equation, step, noise, state)
        parts = (_some_paths(step, noise, state, slice(i, i + rows)) for i in range(0, paths, rows))
        states, records = zip(*(kernel(equation, *part) for part in parts))
        return tuple(torch.cat(column) for column in zip(*states)), torch.stack(records).amax(0)

    def _may_split(self, rows: int) -> bool:
        """Return whether the SDE provably gives the same values on pieces of `rows` paths."""
        model = self._plan.model
        if rows not in self._splits:
            sizes, time = (rows, len(model.y) % rows or rows), as_double(model.span.start)
            self._splits[rows] = model.separable and keeps_paths_apart(model.equation, time, model.y, sizes)
        return self._splits[rows]


def _with_times_moved(equation: Equation, steps: Step) -> tuple[Equation, Step]:
    """Return the steps with their times on the device of `t`, and the equation that takes such times.

    Each call of f or g would otherwise copy its own times, and the host waits for the device at every copy.
    """
    clock, frame, device = equation.clock, equation.frame, equation.clock.device
    if device.type == "cpu":
        return equation, steps
    if frame is None:
        moved = each(steps, lambda x: clock(x) if x.ndim == 2 else x)
        return replace(equation, clock=Clock(clock.dtype, device)), moved
    if not has_float64(device):  # the frame's angles need float64, so they are computed on the CPU
        return equation, steps
    frame = frame._replace(origin=frame.origin.to(device), frequencies=frame.frequencies.to(device))
    return replace(equation, frame=frame), each(steps, lambda x: x.to(device))


def _some_paths(step: Step, noise: Noise, state: State, rows: slice) -> tuple[Step, Noise, State]:
    """Restrict the inputs of a step to these paths."""
    step = each(step, lambda x: x[..., rows] if x.ndim > 1 and x.shape[-1] > 1 else x)
    return step, Noise._make(None if x is None else x[..., rows, :] for x in noise), tuple(x[rows] for x in state)
