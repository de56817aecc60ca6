"""Turns the symbols of one step into a function on a tile of paths. Its text holds only indices and our own names.

The function reads and writes slots, each one number for every path of the tile, and reads the step's row of the table.
Most steps become straight code. A long one would take LLVM minutes, so it becomes data for one fixed function instead,
which compiles at once and runs about three times slower.
"""

import collections
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..normals import GOLDEN, MIXER
from .elementary import ARITY, DEAR, INSTRUCTIONS, positive_log, wave
from .symbols import Real
from .vectors import LANES, REAL, TILE, WHOLE, Code, Vector

_LONGEST_STRAIGHT = 16_000  # instructions, which LLVM compiles in a few seconds
_DEAR_COST = 60  # instructions in an elementary function
_PARAMETERS = "ptr noalias %slots, ptr noalias %table, ptr noalias %tape, i64 %count"
_FIELDS = 8  # of an instruction as data: its number, its result's offset, and an offset and a mask for three operands


class Emitted(NamedTuple):
    source: str
    tape: np.ndarray  # the instructions of a long step
    numbers: list[float]  # the table's last columns. Being no part of the text, they may change without a new one
    read: set[Real]  # the inputs that it uses
    room: int  # the float64 that it needs: a slot for each input and then each output, and its own
    cost: int


def emit(symbols: Sequence[Real], inputs: Sequence[Real], outputs: Sequence[Real], width: int) -> Emitted:
    live = set(outputs)
    for x in reversed(symbols):
        if x in live and x.op in INSTRUCTIONS:
            live.update(x.args)
    formulas = [x for x in symbols if x in live and x.op in INSTRUCTIONS]
    operands = dict.fromkeys([*(arg for x in formulas for arg in x.args), *outputs])
    numbers = {x: x.value for x in operands if x.value is not None}
    columns = {x: x.args[0] for x in operands if x.op == "table"} | {x: width + i for i, x in enumerate(numbers)}
    slots = {x: slot for slot, x in enumerate(inputs)}

    cost = sum(_DEAR_COST if x.op in DEAR else 1 for x in formulas)
    if cost <= _LONGEST_STRAIGHT:
        source, tape = _straight(formulas, outputs, slots, columns), np.zeros(1, np.int64)
        room = (len(inputs) + len(outputs)) * TILE
    else:
        source, (tape, room) = _interpreter(), _as_data(formulas, outputs, slots, columns, width + len(numbers))
    return Emitted(source, tape, list(numbers.values()), live & slots.keys(), room, cost)


def _straight(formulas: list[Real], outputs: Sequence[Real], slots: dict[Real, int], columns: dict[Real, int]) -> str:
    code, values = Code(), dict[Real, Vector]()

    def body(lane: str) -> None:
        base = code.address("%slots", lane)

        def fetch(x: Real) -> Vector:
            if x in columns:
                return code.spread(code.name(f"load double, ptr {code.address('%table', columns[x])}"))
            return code.load(code.address(base, slots[x] * TILE)) if x in slots else values[x]

        for x in formulas:
            values[x] = INSTRUCTIONS[x.op](*map(fetch, x.args))
        for slot, x in enumerate(outputs, len(slots)):
            code.store(fetch(x), code.address(base, slot * TILE))

    code.repeat("%count", LANES, body)
    return code.function(_PARAMETERS)


def _as_data(
    formulas: list[Real], outputs: Sequence[Real], slots: dict[Real, int], columns: dict[Real, int], width: int
) -> tuple[np.ndarray, int]:
    """After the outputs' slots comes the table, a vector for each entry, and then slots that are used over and over."""
    table = (len(slots) + len(outputs)) * TILE
    room, free = table + width * LANES, list[int]()
    where = {x: (slot * TILE, -1) for x, slot in slots.items()} | {
        x: (table + i * LANES, 0) for x, i in columns.items()
    }
    uses = collections.Counter([*(arg for x in formulas for arg in x.args), *outputs])
    numbers, tape = {op: i for i, op in enumerate(INSTRUCTIONS)}, [table, width]

    def add(op: str, target: int, args: Sequence[Real]) -> None:
        tape.extend([numbers[op], target, *(n for arg in args for n in where[arg]), *[0, 0] * (3 - len(args))])

    for x in formulas:
        for arg in x.args:
            uses[arg] -= 1
            if not uses[arg] and arg.op in INSTRUCTIONS:
                free.append(where[arg][0])
        if not free:
            free, room = [room], room + TILE
        where[x] = free.pop(), -1
        add(x.op, where[x][0], x.args)
    for slot, x in enumerate(outputs, len(slots)):
        add("copy", slot * TILE, [x])
    return np.array([len(tape) - 2, *tape], np.int64), room


@functools.cache
def _interpreter() -> str:
    code = Code()

    def field(base: str, index: int) -> str:
        return code.name(f"load i64, ptr {code.address(base, index, 'i64')}")

    length, table, width = (field("%tape", i) for i in range(3))

    def spread_entry(i: str) -> None:
        entry = code.spread(code.name(f"load double, ptr {code.address('%table', i)}"))
        code.store(entry, code.address(code.address("%slots", table), i, REAL))

    def instruction(at: str) -> None:
        number, target, *operands = (field(code.address("%tape", at, "i64"), 3 + i) for i in range(_FIELDS))

        def lanes(op: str, lane: str) -> None:
            pairs = list(zip(operands[::2], operands[1::2]))[: ARITY[op]]
            args = [code.address(code.address("%slots", x), code.name(f"and i64 {lane}, {mask}")) for x, mask in pairs]
            code.store(INSTRUCTIONS[op](*map(code.load, args)), code.address(code.address("%slots", target), lane))

        cases = " ".join(f"i64 {i}, label %do.{op}" for i, op in enumerate(INSTRUCTIONS))
        code.lines.append(f"switch i64 {number}, label %done [{cases}]")
        for op in INSTRUCTIONS:
            code.start(f"do.{op}")
            code.repeat("%count", LANES, functools.partial(lanes, op))
            code.lines.append("br label %done")
        code.start("done")

    code.repeat(width, 1, spread_entry)
    code.repeat(length, _FIELDS, instruction)
    return code.function(_PARAMETERS)


def normals_source() -> str:
    """The generator of `normals`, for one row and the paths of a tile."""
    code = Code()

    def mix(x: Vector) -> Vector:
        for shift, factor in MIXER:
            x = (x ^ (x >> shift)) * factor
        return x

    key = code.spread("%key", WHOLE)
    key = mix(key + code.spread("%row", WHOLE) * GOLDEN) + code.spread("%first", WHOLE) * GOLDEN

    def pairs(path: str) -> None:
        base = key + code.spread(path, WHOLE) * GOLDEN
        counters = (base + [(2 * lane + odd) * GOLDEN for lane in range(LANES)] for odd in (0, 1))
        u, v = (((mix(x) >> 12) | 0x3FF0000000000000).bits - (1 - 2.0**-53) for x in counters)
        radius, angle = (positive_log(u) * -2).builtin("sqrt"), v * math.tau
        order = ", ".join(f"i32 {lane + odd * LANES}" for lane in range(LANES) for odd in (0, 1))
        both = code.name(
            f"shufflevector {radius * wave(angle, 1)}, {radius * wave(angle, 0)}, <{2 * LANES} x i32> <{order}>"
        )
        code.store(Vector(code, f"<{2 * LANES} x double>", both), code.address("%slot", path))

    code.repeat("%count", 2 * LANES, pairs)
    return code.function("ptr noalias %slot, i64 %key, i64 %row, i64 %first, i64 %count")
