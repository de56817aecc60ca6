"""The loop over paths and steps, in numba. It is the same for every SDE, and calls the step by its address.

It works on raw addresses alone, so its machine code needs neither numba nor Python once it is compiled. This module is
imported only to compile it. The module `fields` describes the job that it reads.
"""

import re
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ..flat import summary
from . import fields
from .graph import Unsupported
from .vectors import TILE

_WHOLE, _REAL = types.CPointer(types.int64), types.CPointer(types.float64)
_inlined = numba.njit(error_model="numpy", fastmath={"reassoc"}, forceinline=True, no_cpython_wrapper=True)


def _pointer_to(kind: Any) -> Any:
    """Return an intrinsic that casts an integer address to a pointer of this type."""

    def typed(context: Any, address: Any) -> Any:
        return kind(types.int64), lambda context, builder, _, args: builder.inttoptr(
            args[0], context.get_value_type(kind)
        )

    return intrinsic(typed)


_wholes, _reals = _pointer_to(_WHOLE), _pointer_to(_REAL)


@intrinsic
def _take_ticket(context: Any, address: Any) -> Any:
    """Atomically increment the counter at the address, and return its previous value."""

    def lower(context: Any, builder: Any, _: Any, args: Any) -> Any:
        counter = builder.inttoptr(args[0], context.get_value_type(_WHOLE))
        return builder.atomic_rmw("add", counter, args[0].type(1), "monotonic")

    return types.int64(types.int64), lower


@intrinsic
def _call(context: Any, address: Any, args: Any) -> Any:
    """Call the function at the address, with a tuple of arguments and no result."""

    def lower(context: Any, builder: Any, _: Any, given: Any) -> Any:
        values = [builder.extract_value(given[1], i) for i in range(len(args))]
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(given[0], kind.as_pointer()), values)
        return context.get_dummy_value()

    return types.void(types.int64, args), lower


@_inlined
def _read(job: Any, room: int, n: int, previous: int, first: int, count: int) -> None:
    """Fill the input slots for step n, for `count` paths from `first` on.

    An input whose address is the same as in the previous step is skipped: its slot is still right, or already holds the
    new state.
    """
    rows, ports, steps = _wholes(job[fields.READS]), _wholes(job[fields.PORTS]), job[fields.STEPS]
    for i in range(job[fields.READ_COUNT]):
        number, offset, slot = rows[3 * i], rows[3 * i + 1], room + 8 * TILE * rows[3 * i + 2]
        addresses = _wholes(job[fields.ADDRESSES] + 8 * number * steps)
        address, stride, target = addresses[n], ports[2 * number], _reals(slot)
        if previous >= 0 and address == addresses[previous] and job[fields.CARRIED] > 0:
            continue
        if ports[2 * number + 1] == fields.DRAWN:
            _call(job[fields.NORMALS], (slot, address, offset, first, count))
        elif address == 0:
            for path in range(count):
                target[path] = 0.0
        else:
            source = _reals(address + 8 * (offset + first * stride))
            for path in range(count):
                target[path] = source[path * stride]


@_inlined
def _write(job: Any, room: int, n: int, first: int, count: int) -> None:
    """Copy the output slots of step n to every port that has an address for that step."""
    rows, ports = _wholes(job[fields.WRITES]), _wholes(job[fields.PORTS])
    for i in range(job[fields.WRITE_COUNT]):
        number, offset, source = rows[3 * i], rows[3 * i + 1], _reals(room + 8 * TILE * rows[3 * i + 2])
        address = _wholes(job[fields.ADDRESSES])[number * job[fields.STEPS] + n]
        if address != 0:
            stride, every, target = ports[2 * number], ports[2 * number + 1], _reals(address + 8 * offset)
            for kept in range((first + every - 1) // every, (first + count + every - 1) // every):
                target[kept * stride] = source[kept * every - first]


@_inlined
def _total(job: Any, room: int, chunk: int, n: int, count: int) -> None:
    """Add the tile's paths to the sums and maxima of its chunk for step n."""
    sums, width = job[fields.SUM_COUNT], job[fields.SUM_COUNT] + job[fields.MAX_COUNT]
    totals = job[fields.TOTALS] + 8 * (chunk * job[fields.STEPS] + n) * width
    for i in range(width):
        slot = room + 8 * TILE * (job[fields.FIRST_TOTAL] + i)
        if i < sums:
            total = 0.0
            for path in range(count):
                total += _reals(slot)[path]
            _reals(totals)[i] += total
        else:  # non-negative floats are ordered like their bits, and NaN comes out largest
            largest = _wholes(totals)[i]
            for path in range(count):
                largest = max(largest, _wholes(slot)[path])
            _wholes(totals)[i] = largest


@_inlined
def _tile(job: Any, room: int, chunk: int, first: int) -> None:
    """Take one tile of paths through all the steps, forward or backward."""
    steps, count, previous = job[fields.STEPS], min(TILE, job[fields.PATHS] - first), -1
    state, following = _reals(room), _reals(room + 8 * TILE * job[fields.FIRST_OUTPUT])
    for i in range(steps):
        n = steps - 1 - i if job[fields.BACKWARD] else i
        _read(job, room, n, previous, first, count)
        _call(job[fields.STEP], (room, job[fields.TABLE] + 8 * n * job[fields.WIDTH], job[fields.TAPE], count))
        _write(job, room, n, first, count)
        _total(job, room, chunk, n, count)
        for entry in range(job[fields.CARRIED] * TILE):
            state[entry] = following[entry]
        previous = n


def _drive(address: int) -> None:
    """Take chunks of paths until none is left. Every thread runs this.

    Each chunk has its own totals, so the result does not depend on which thread takes it.
    """
    job = _wholes(address)
    room = job[fields.ROOMS] + 8 * job[fields.ROOM] * _take_ticket(address + 8 * fields.THREAD)
    while True:
        chunk = _take_ticket(address + 8 * fields.CHUNK)
        start = chunk * job[fields.CHUNK_PATHS]
        if start >= job[fields.PATHS]:
            return
        for first in range(start, min(start + job[fields.CHUNK_PATHS], job[fields.PATHS]), TILE):
            _tile(job, room, chunk, first)


def source() -> str:
    """Return the driver as LLVM IR.

    Numba's entry point would report exceptions through Python. The driver raises none, so a plain one replaces it.
    """
    if numba.config.DISABLE_JIT:
        raise Unsupported("NUMBA_DISABLE_JIT is set")
    try:
        compiled = numba.cfunc(types.void(types.int64), error_model="numpy")(_drive)
    except numba.core.errors.NumbaError as error:
        raise Unsupported(summary(error)) from error
    name = compiled.native_name.removeprefix("cfunc.")
    text = re.sub(r"^define [^@]*@\"?cfunc\..*?^}", "", compiled.inspect_llvm(), flags=re.M | re.S)
    return f"""{text}
define void @entry_point(i64 %job) {{
  %result = alloca ptr
  %exception = alloca ptr
  call i32 @"{name}"(ptr %result, ptr %exception, i64 %job)
  ret void
}}"""
