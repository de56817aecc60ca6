"""Runs a tape again on other arguments, and tells which of its tensors shape its functions of t."""

from torch import Tensor

from .tape import TIME, Tape, Value, substitute, tensors_in


def rerun(tape: Tape, mapped: int, *args: Tensor) -> Tensor:
    """The whole tape on other arguments, without its side effects. vmap may map the argument number `mapped`."""
    known, unmapped = dict[Value, Tensor](), set(tape.written)

    def keep(value: Value, tensor: Tensor) -> None:
        """vmap writes only into mapped tensors, so a memory that is changed in place starts as a mapped copy."""
        if value.memory in unmapped:
            unmapped.remove(value.memory)
            tensor = args[mapped].new_empty(value.shape, dtype=value.dtype, device=tensor.device).copy_(tensor)
        known[value] = tensor

    for value, tensor in (*zip(tape.arguments, args), *tape.captured.items(), *tape.literals.items()):
        keep(value, tensor)
    for op in tape.ops:
        if op.results or op.writes:
            made = op.function(*substitute(known.__getitem__, op.args), **substitute(known.__getitem__, op.kwargs))
            for value, tensor in zip(op.results, tensors_in(made)):
                keep(value, tensor)
    return known[tape.result]


def timing_tensors(tape: Tape) -> list[Tensor]:
    """The closed-over tensors and the literals that the signals depend on, but for an offset that is added last."""
    needed: set[int] = set()
    for op in reversed(tape.ops):
        shapes_a_signal = op.uses == TIME and op.name not in ("add", "sub")
        if shapes_a_signal or (not op.uses & ~TIME and needed & {x.memory for x in (*op.results, *op.writes)}):
            needed.update(value.memory for value, _ in op.reads)
    return [tensor for value, tensor in (tape.captured | tape.literals).items() if value.memory in needed]
