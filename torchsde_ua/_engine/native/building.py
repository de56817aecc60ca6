"""Compiles a program's step and the step's gradient, each once, and checks them against eager torch."""

import contextlib
import gc
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._equation.user_errors import UserCodeError, guarded
from ..flat import Closure, Flat, Uncompilable, agree, cause_of, pull_back, remembered, summary
from . import machine
from .gradient import march_with_gradient
from .graph import Kind, Unsupported, record
from .loops import marked
from .program import Marched, Program
from .rewrites import rewriter
from .scan import Laid, Scan, doubles

# The symbolic rules and torch's decompositions raise these for a form of an operation that they do not cover.
_RULE_FAILURES = (TypeError, ValueError, LookupError, ArithmeticError, AttributeError, AssertionError, StopIteration)
# LLVM and torch raise RuntimeError. A broken installation of numba raises ImportError or OSError.
_COMPILER_FAILURES = (RuntimeError, ImportError, OSError)


class Scans(NamedTuple):
    """The compiled step, and its compiled gradient if one is wanted."""

    forward: Scan
    reverse: Scan | None

    @property
    def entries(self) -> int:
        """The number of values that torch holds for each step of a run."""
        return max(scan.entries for scan in self if scan)

    def march(self, program: Program, kept: Sequence[int], every: int) -> Marched:
        """Run the block, with a gradient if there is a reverse scan. The arguments are those of `Program.march`."""
        if self.reverse:
            return march_with_gradient(program, self.forward, self.reverse, kept, every)
        marched, dtype = program.march(self.forward, kept, every), program.inputs[0].dtype
        return marched._replace(states=[x for part in marched.states for x in part.to(dtype).unbind()])


def check_support(y: Tensor, closure: Closure) -> None:
    """Raise `Unsupported` if no step of this SDE can become a loop."""
    if not all(x.is_cpu and x.layout == torch.strided for x in (y, *closure.tensors)):
        raise Unsupported("the SDE is not on the CPU, or has sparse tensors")
    if fault := machine.numba_fault():
        raise machine.NoNumba(fault)


def scans_of(program: Program, key: Hashable) -> Scans:
    """Return the program's scans, from the cache if possible.

    The gradient is compiled together with the step, because the SDE may have changed by the time of the backward pass.
    """
    function, kinds, inputs, size, _, closure, _ = program
    shapes = tuple((x.shape[program.stacked(i) :], x.dtype) for i, x in enumerate(inputs))
    constants = repr([x.tolist() for x, kind in zip(inputs, kinds) if isinstance(x, Tensor) and kind == Kind.CONSTANT])

    def scan(name: Hashable, traced: Flat, seeds: int) -> Scan:
        found = remembered((closure.key, key, shapes, constants, name), lambda: _attempt(program, traced, seeds))
        if isinstance(found, Exception):
            raise type(found)(str(found))
        return found

    wanted = [isinstance(x, Tensor) and x.requires_grad and torch.is_grad_enabled() for x in inputs]
    if not any(wanted):
        return Scans(scan("forward", function, 0), None)
    wanted[:size] = [True] * size

    def reverse(*tensors: Tensor) -> list[Tensor]:
        """Return the gradient of one step.

        The first arguments are two gradients in the next state: the one from later steps, and the one from its use as
        an output. The step's own inputs follow.
        """
        seeds = [a + b for a, b in zip(tensors[:size], tensors[size : 2 * size])]
        return pull_back(function, tensors[2 * size :], wanted, seeds, closure)

    return Scans(scan("forward", function, 0), scan(tuple(wanted), reverse, 2 * size))


def _attempt(program: Program, function: Flat, seeds: int) -> Scan | Exception:
    """Return the compiled function, or the exception that says why there is none.

    The function is recorded on the first step's inputs, and compared with eager torch on different ones. It takes
    `seeds` gradients before those inputs.
    """
    function = guarded(function)
    try:
        with program.closure.tracing(), _uncollected():
            first, other = ([x.detach().clone() for x in program.row(n)] for n in (0, program.steps - 1))
            other[: program.size] = guarded(program.function)(*first)[: program.size]
            y, kinds = first[0], [*[Kind.PATH] * seeds, *program.kinds]
            waves = [(torch.arange(y.numel(), device="cpu").view(y.shape) + i).to(y.dtype).sin() for i in range(seeds)]
            with contextlib.nullcontext() if seeds else marked():  # a gradient needs every turn of a loop
                graph = record(function, waves + first, kinds, program.closure.used, rewriter)
            scan = Scan(graph, len(y), program.size)
            if agree(
                _one_step(scan, waves + other, kinds, program.size), function(*waves, *other), program.closure.precision
            ):
                return scan
            return Unsupported("the loop disagrees with the eager step")
    except (Unsupported, UserCodeError, *_RULE_FAILURES, *_COMPILER_FAILURES) as error:
        if isinstance(cause := cause_of(error), (Unsupported, Uncompilable)):
            return type(cause)(str(cause))  # a copy drops the traceback, which holds the tensors
        return Unsupported(summary(error))


@contextlib.contextmanager
def _uncollected() -> Iterator[None]:
    """Pause the garbage collector. Symbols form no cycles, but their number would make it take most of the time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _one_step(scan: Scan, inputs: Sequence[Tensor], kinds: Sequence[Kind], size: int) -> list[Tensor]:
    """Run the scan for a single step, and return its outputs as the eager function would."""
    states = [doubles(*x.shape) for x in inputs[:size]]
    inputs = [x[None] if kind == Kind.TIMED else x for x, kind in zip(inputs, kinds)]
    laid = [Laid.of(x, 1, False) if kind == Kind.PATH else x for x, kind in zip(inputs, kinds)]
    others = scan.run(laid, [*(Laid.of(x, 1, False) for x in states), *[Laid.at({}, 1)] * size], 1)
    return [*states, *(x[0] for x in others)]
