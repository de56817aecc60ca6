"""Makes a replayed solve differentiable in the tensors that the SDE used during the original solve.

By the time of the backward pass the user may have put other tensors in their place, as a module's `forward` does when
it is called again. Comparing tapes from then and now shows which tensor replaced which.
"""

import contextlib
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from .._rules.times import as_double
from . import private
from .closure import Swap
from .equation import Equation
from .recording import record
from .tape import STEERS, Tape
from .watcher import Watcher

CHANGED = (
    "The backward pass could not replay the solve: the SDE or the Brownian motion has changed since. Call "
    "`backward` before changing them (a new context, say), or backpropagate: `sdeint`, not `sdeint_adjoint`, "
    "and without the option `checkpoint`."
)


class Binding:
    """Remembers which tensors the SDE used at the end of a solve.

    The SDE is recorded at `time` and at a state y that is valid then. `tensors` are the ones to differentiate in, and
    `own` are those among them that belong to the solver.
    """

    def __init__(
        self, equation: Equation, time: float, y: Tensor, tensors: Sequence[Tensor], own: Sequence[Tensor] = ()
    ) -> None:
        self._equation, self._t, self._y = equation, equation.clock(as_double(time)).detach(), y.detach()
        self._tensors, self._tapes = list(tensors), self._record()
        on_tape = {id(tensor) for tensor in (*own, *(x for tape in self._tapes for x in tape.captured.values()))}
        self._branches = not all(tape.pure for tape in self._tapes)
        self._watched = self._branches and any(id(tensor) not in on_tape for tensor in tensors)

    def _record(self) -> list[Tape]:
        equation, t, y = self._equation, self._t, self._y
        with torch.enable_grad():
            return [
                record(equation.f, t, y)[0],
                record(equation.g_prod, t, y, y.new_ones(len(y), equation.channels))[0],
            ]

    @contextlib.contextmanager
    def again(self) -> Iterator["Again"]:
        """Set up one backward pass. Raises `RuntimeError` if the SDE has changed in a way that cannot be undone."""
        tapes = self._record()
        replaced = {id(new): (new, old) for pair in zip(self._tapes, tapes) for new, old in _successors(*pair)}
        unswappable = {id(tensor) for tape in tapes for tensor in tape.unswappable}
        # A custom `Function`, a hook or a checkpoint inside f would take the new tensor into its backward pass.
        defers = any(STEERS in tape.side_effects for tape in tapes)
        if any((defers or key in unswappable) and not torch.equal(*pair) for key, pair in replaced.items()):
            raise RuntimeError(CHANGED)
        exposed = self._branches or unswappable
        again = Again(self._tensors, list(replaced.values()), self._watched)
        with contextlib.ExitStack() as stack:
            for tensor in again.originals if exposed else ():
                stack.enter_context(isolated(tensor))
            yield again
        again.check()


def _successors(before: Tape, now: Tape) -> list[tuple[Tensor, Tensor]]:
    """Return pairs of a tensor that the function uses now and a different one that it used in that place before."""
    old, new = list(before.captured.values()), list(now.captured.values())
    if before.pure and now.pure:
        if before.fingerprint != now.fingerprint:
            raise RuntimeError(CHANGED)
        return [(a, b) for a, b in zip(new, old) if a is not b]
    both = set(map(id, old)) & set(map(id, new))
    old, new = ([x for x in tensors if id(x) not in both] for tensors in (old, new))
    if [(x.shape, x.dtype) for x in old] == [(x.shape, x.dtype) for x in new]:
        return list(zip(new, old))
    if any(x.requires_grad for x in old):
        raise RuntimeError(CHANGED)
    return []


class Again:
    """Accumulates the gradients of one backward pass in `totals`.

    Hook `watchers` and then `swap` into the equation, build a graph, and call `pull_back` on it, any number of times.

    A tensor is replaced by a detached stand-in in three cases: it has a history, which the gradient would follow twice;
    it has hooks, which must see only the whole gradient; or the user has replaced it. Where the swap cannot reach, as
    inside TorchScript, the gradient is taken in the tensor itself.
    """

    def __init__(self, tensors: Sequence[Tensor], replaced: Sequence[tuple[Tensor, Tensor]], watched: bool) -> None:
        self.totals: list[Tensor | None] = [None] * len(tensors)
        self.watchers = [Watcher()] * watched
        numbers, gone = {id(x): i for i, x in enumerate(tensors)}, {id(old) for _, old in replaced}
        stand_ins = {
            id(x): x.detach().requires_grad_()
            for x in tensors
            if not x.is_leaf or private.backward_hooks_of(x) or id(x) in gone
        }
        pairs = [(x, stand_ins[id(x)]) for x in tensors if id(x) in stand_ins]
        pairs += [(new, stand_ins.get(id(old), old.detach())) for new, old in replaced]
        self.swap = Swap.of(*zip(*pairs)) if pairs else None

        uses = {id(x): (x, i) for i, x in enumerate(tensors)}
        uses |= {id(new): (new, numbers[id(old)]) for new, old in replaced if id(old) in numbers and new.requires_grad}
        self.originals = [x for x, _ in uses.values()]
        self._targets = [*uses.values(), *((x, numbers[key]) for key, x in stand_ins.items())]

    def pull_back(self, outputs: Sequence[Tensor], along: Sequence[Tensor], of: Sequence[Tensor]) -> tuple[Tensor, ...]:
        """Take the vector-Jacobian product of `outputs` with `along`.

        The gradients in the SDE's tensors are added to `totals`, and the gradients in `of` are returned.
        """
        inputs = [*of, *(x for x, _ in self._targets)]
        # The graph is retained because the part that computes the quadrature weights is shared by all calls.
        gradients = torch.autograd.grad(outputs, inputs, along, retain_graph=True, allow_unused=True)
        for (_, i), gradient in zip(self._targets, gradients[len(of) :]):
            if gradient is not None:
                self.totals[i] = gradient if (total := self.totals[i]) is None else total + gradient
        return tuple(torch.zeros_like(x) if gradient is None else gradient for x, gradient in zip(of, gradients))

    def check(self) -> None:
        """Raise if a tensor that only some branch of the SDE uses seems to have been replaced since the solve."""
        known = {id(x) for x, _ in self._targets}
        for watcher in self.watchers:
            new = [x.shape for x in watcher.tensors if id(x) not in known]
            if any(total is None and x.shape in new for x, total in zip(self.originals, self.totals)):
                raise RuntimeError(CHANGED)


@contextlib.contextmanager
def isolated(tensor: Tensor) -> Iterator[None]:
    """Inside the block, a gradient that reaches the tensor neither runs its hooks nor flows on into its history."""

    def cut(gradients: Sequence[Tensor | None]) -> tuple[Tensor | None, ...]:
        return tuple(None if i == tensor.output_nr else gradient for i, gradient in enumerate(gradients))

    hooks = private.backward_hooks_of(tensor) or {}
    muted, retained = dict(hooks), tensor.grad if tensor.retains_grad else None
    hooks.clear()
    try:
        with tensor.grad_fn.register_prehook(cut) if tensor.grad_fn else contextlib.nullcontext():
            yield
    finally:
        hooks.update(muted)
        if tensor.retains_grad:
            tensor.grad = retained
