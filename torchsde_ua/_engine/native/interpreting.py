"""Encodes a long step as bytecode for one fixed interpreter. That needs no compiling, but is up to 3 times slower.

The bytecode has four parts: a head, the instructions, a list of the table entries that are to be spread (broadcast)
into vectors, and lists of factors. An instruction holds its opcode, its result's offset, and an offset and a lane mask
for each operand. The mask is 0 for a spread entry. A sum of products is one instruction, whose running total stays in
the registers.
"""

import collections
import functools
import itertools
from collections.abc import Sequence

import numpy as np

from .elementary import ARITY, INSTRUCTIONS
from .loops import Loop, bodies
from .symbols import Real
from .vectors import LANES, REAL, TILE, Code, Vector

PARAMETERS = "ptr noalias %slots, ptr noalias %table, ptr noalias %tape, i64 %count"

# The head holds the length of the instructions, the start of the lists, and the count and offset of the spread entries.
_HEAD = 4
_FIELDS = 8
_WIDE = 64  # paths in one sum of products; enough vectors to hide the latency of each addition
_NUMBERS = {op: i for i, op in enumerate((*INSTRUCTIONS, "weighted", "products"))}

Terms = list[tuple[Real, Real]]
Steps = dict[Real, tuple[str, Sequence[Real], Terms]]


def as_data(
    formulas: list[Real], loops: list[Loop], outputs: Sequence[Real], slots: dict[Real, int], columns: dict[Real, int]
) -> tuple[np.ndarray, int]:
    """Return the bytecode of the formulas, and the number of float64 that it needs as room.

    The room holds the input slots, the output slots, the spread entries, and then the temporaries.
    """
    uses = collections.Counter([*(arg for x in formulas for arg in x.args), *outputs])
    steps = _with_runs(formulas, uses, columns)
    read = [*(arg for _, args, _ in steps.values() for arg in args), *outputs]
    spread, start = list(dict.fromkeys(x for x in read if x in columns)), (len(slots) + len(outputs)) * TILE
    where = {x: (slot * TILE, -1) for x, slot in slots.items()}
    where |= {x: (start + i * LANES, 0) for i, x in enumerate(spread)}
    homes = {x: slot * TILE for slot, x in enumerate(outputs, len(slots))}
    turns = list(bodies(list(steps), loops))
    for loop, body in turns:  # what a body reads from before it must last for all of its turns
        inside = dict(list(steps.items())[body])
        earlier = {arg for _, args, terms in inside.values() for arg in itertools.chain(args, *terms)} - inside.keys()
        uses.update([*earlier, *loop.entered, *loop.left])
    # The interpreter's loop over the spread entries runs at least once, so it needs room for one more.
    offsets, room = _allocate(steps, uses, homes, start + (len(spread) + 1) * LANES)
    where |= {x: (offset, -1) for x, offset in offsets.items()}

    lists = [*(columns[x] for x in spread), 0]
    instructions = _encode(steps, where, columns, lists)
    for loop, body in turns:
        handed_on = [_instruction("copy", where[x][0], *where[source]) for x, source in zip(loop.entered, loop.left)]
        instructions[body] += (handed_on + instructions[body]) * (loop.turns - 1)
    for slot, x in enumerate(outputs, len(slots)):
        if where[x][0] != slot * TILE:
            instructions.append(_instruction("copy", slot * TILE, *where[x]))
    head = _FIELDS * len(instructions), _HEAD + _FIELDS * len(instructions), len(spread), start
    return np.concatenate((head, np.ravel(instructions), lists)).astype(np.int64), room


def _allocate(
    steps: Steps, uses: collections.Counter[Real], homes: dict[Real, int], room: int
) -> tuple[dict[Real, int], int]:
    """Assign a slot to each result by linear-scan register allocation. Return the offsets and the total room.

    An output goes to its slot in `homes`. Other slots start at `room`, and are reused after their last read.
    """
    offsets, free = dict[Real, int](), list[int]()
    for x, (_, args, terms) in steps.items():
        for arg in itertools.chain(args, *terms):
            uses[arg] -= 1
            if not uses[arg] and arg in steps:
                free.append(offsets[arg])
        if not free:
            free, room = [room], room + TILE
        offsets[x] = homes[x] if x in homes else free.pop()
    return offsets, room


def _encode(
    steps: Steps, where: dict[Real, tuple[int, int]], columns: dict[Real, int], lists: list[int]
) -> list[list[int]]:
    """Return the instructions, and append the factors of each sum of products to `lists`."""
    instructions = list[list[int]]()
    for x, (op, args, terms) in steps.items():
        operands = [n for arg in args for n in where[arg]]
        run = (len(lists), 2 * len(terms)) if terms else ()
        instructions.append(_instruction(op, where[x][0], *operands, *run))
        lists += [columns[factor] if factor in columns else where[factor][0] for factor in itertools.chain(*terms)]
    return instructions


def _instruction(op: str, *fields: int) -> list[int]:
    return [_NUMBERS[op], *fields] + [0] * (_FIELDS - 1 - len(fields))


def _with_runs(formulas: list[Real], uses: collections.Counter[Real], columns: dict[Real, int]) -> Steps:
    """Merge chains of fused multiply-adds into sums of products.

    For each result that needs a slot, returns its opcode, its operands, and the products to add to the first operand.
    """
    steps: Steps = {}
    for x in formulas:
        if x.op != "fma" or x.args[2] in columns or (x.args[0] in columns and x.args[1] in columns):
            steps[x] = x.op, x.args, []
            continue
        a, b, total = x.args
        op, term = "weighted" if a in columns or b in columns else "products", (b, a) if b in columns else (a, b)
        continued = uses[total] == 1 and total in steps and steps[total][0] == op
        steps[x] = steps.pop(total) if continued else (op, [total], [])
        steps[x][2].append(term)
    return steps


@functools.cache
def interpreter() -> str:
    """Return LLVM IR for the function that runs bytecode on a tile of paths."""
    code = Code()

    def field(base: str, index: object) -> str:
        return code.name(f"load i64, ptr {code.address(base, index, 'i64')}")

    def slot(offset: str, lane: str) -> str:
        return code.address(code.address("%slots", offset), lane)

    def entry(column: str, kind: str) -> Vector:
        return code.spread(code.name(f"load double, ptr {code.address('%table', column)}"), kind)

    length, listed, entries, start = (field("%tape", i) for i in range(_HEAD))
    lists, wide = code.address("%tape", listed, "i64"), f"<{_WIDE} x double>"

    def spread(i: str) -> None:
        code.store(entry(field(lists, i), REAL), code.address(code.address("%slots", start), i, REAL))

    def instruction(at: str) -> None:
        number, target, *operands = (field(code.address("%tape", at, "i64"), _HEAD + i) for i in range(_FIELDS))

        def plain(op: str, lane: str) -> None:
            pairs = list(zip(operands[::2], operands[1::2]))[: ARITY[op]]
            args = [code.load(slot(offset, code.name(f"and i64 {lane}, {mask}"))) for offset, mask in pairs]
            code.store(INSTRUCTIONS[op](*args), slot(target, lane))

        def run(op: str, lane: str) -> None:
            def add_term(i: str, total: Vector) -> Vector:
                a, b = (field(code.address(code.address(lists, operands[2], "i64"), i, "i64"), k) for k in (0, 1))
                factor = entry(a, wide) if op == "weighted" else code.load(slot(a, lane), wide)
                return factor.fma(code.load(slot(b, lane), wide), total)

            (total,) = code.repeat(operands[3], 2, add_term, code.load(slot(operands[0], lane), wide))
            code.store(total, slot(target, lane))

        cases = " ".join(f"i64 {i}, label %do.{op}" for op, i in _NUMBERS.items())
        code.lines.append(f"switch i64 {number}, label %done [{cases}]")
        for op in _NUMBERS:
            code.start(f"do.{op}")
            body, stride = (plain, LANES) if op in INSTRUCTIONS else (run, _WIDE)
            code.repeat("%count", stride, functools.partial(body, op))
            code.lines.append("br label %done")
        code.start("done")

    code.repeat(entries, 1, spread)
    code.repeat(length, _FIELDS, instruction)
    return code.function(PARAMETERS)
