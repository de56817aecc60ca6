"""Turns the symbols of one step into LLVM IR for a function on a tile of paths.

The function reads and writes slots, each of which holds one number for every path of the tile, and it reads the step's
row of the table. Its text holds only indices and our own names. Most steps become straight-line code. LLVM would take
minutes over a long step, so that is left to `interpreting`.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..normals import GOLDEN, MIXER
from .elementary import DEAR, INSTRUCTIONS, positive_log, wave
from .interpreting import PARAMETERS, as_data, interpreter
from .loops import Loop, bodies
from .symbols import Real
from .vectors import LANES, TILE, WHOLE, Code, Vector

# The most instructions in straight-line code. LLVM compiles that many in a second or two, and far longer code outgrows
# the cache.
_LONGEST_STRAIGHT = 8000
_DEAR_COST = 60  # instructions in an elementary function


class Emitted(NamedTuple):
    """The code of a step, and what the driver needs to run it."""

    source: str
    tape: np.ndarray  # the instructions of a long step
    numbers: list[float]  # constants, passed as the table's last columns so that changing one needs no new code
    read: set[Real]  # the inputs that it uses
    room: int  # how many float64 it needs: a slot for each input, one for each output, and its temporaries
    cost: int


def emit(
    symbols: Sequence[Real], loops: list[Loop], inputs: Sequence[Real], outputs: Sequence[Real], width: int
) -> Emitted:
    """Emit the formulas that the outputs depend on. `width` is the table's width without the constants."""
    live = {*outputs, *(x for loop in loops for x in (*loop.entered, *loop.left))}
    for x in reversed(symbols):
        if x in live and x.op in INSTRUCTIONS:
            live.update(x.args)
    formulas = [x for x in symbols if x in live and x.op in INSTRUCTIONS]
    operands = dict.fromkeys([*(arg for x in formulas for arg in x.args), *outputs])
    numbers = {x: x.value for x in operands if x.value is not None}
    columns = {x: x.args[0] for x in operands if x.op == "table"} | {x: width + i for i, x in enumerate(numbers)}
    slots = {x: slot for slot, x in enumerate(inputs)}

    costs = [_DEAR_COST if x.op in DEAR else x.op != "copy" for x in formulas]
    cost = sum(costs) + sum((loop.turns - 1) * sum(costs[body]) for loop, body in bodies(formulas, loops))
    if cost <= _LONGEST_STRAIGHT:
        source, tape = _straight(formulas, loops, outputs, slots, columns), np.zeros(1, np.int64)
        room = (len(inputs) + len(outputs)) * TILE
    else:
        source, (tape, room) = interpreter(), as_data(formulas, loops, outputs, slots, columns)
    return Emitted(source, tape, list(numbers.values()), live & slots.keys(), room, cost)


def _straight(
    formulas: list[Real], loops: list[Loop], outputs: Sequence[Real], slots: dict[Real, int], columns: dict[Real, int]
) -> str:
    """Return straight-line code for the formulas, in a loop over the vectors of a tile."""
    code, values, unrolled = Code(), dict[Real, Vector](), [(x, x.op, x.args) for x in formulas]
    for loop, turn in bodies(formulas, loops):
        handed_on = [(x, "copy", (source,)) for x, source in zip(loop.entered, loop.left)]
        unrolled[turn] += (handed_on + unrolled[turn]) * (loop.turns - 1)

    def body(lane: str) -> None:
        base = code.address("%slots", lane)

        def fetch(x: Real) -> Vector:
            if x in columns:
                return code.spread(code.name(f"load double, ptr {code.address('%table', columns[x])}"))
            return code.load(code.address(base, slots[x] * TILE)) if x in slots else values[x]

        for x, op, args in unrolled:
            values[x] = INSTRUCTIONS[op](*map(fetch, args))
        for slot, x in enumerate(outputs, len(slots)):
            code.store(fetch(x), code.address(base, slot * TILE))

    code.repeat("%count", LANES, body)
    return code.function(PARAMETERS)


def normals_source() -> str:
    """Return LLVM IR for the SplitMix64 and Box-Muller generator of `normals`, for one row and one tile of paths."""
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
