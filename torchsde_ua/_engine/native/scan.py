"""Compiles the function of one step and runs it over many. The forward and the reverse pass are both such scans."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._trace.graph import Value
from . import fields, machine
from .division import Rows, divide
from .emitting import emit, normals_source
from .graph import Graph, Kind
from .symbols import Real
from .tables import Tables, as_doubles
from .vectors import LANES, TILE

# The most chunks into which the paths are divided. It fixes the order of sums over paths, so it must not depend on the
# number of threads.
_MOST_CHUNKS = 32
_THREAD_WORK = 1_000_000  # the least work that is worth a thread, in instructions times paths; about 30 microseconds


class Laid(NamedTuple):
    """The address, for each step, of a contiguous float64 tensor with a row for each path.

    The address 0 reads as zeros, and discards what is written. `owner` keeps the memory alive.
    """

    addresses: np.ndarray
    owner: object = None
    every: int = 1  # one path in this many is written

    @classmethod
    def of(cls, tensor: Tensor, steps: int, stacked: bool) -> "Laid":
        """Lay out a tensor that has a first axis over the steps if `stacked`, and otherwise serves every step."""
        if stacked and not tensor.stride(0):
            tensor, stacked = tensor[0], False
        tensor = as_doubles(tensor).contiguous()
        stride = 8 * tensor.stride(0) if stacked else 0
        return cls(tensor.data_ptr() + stride * np.arange(steps), tensor)

    @classmethod
    def at(cls, places: Mapping[int, int], steps: int) -> "Laid":
        """Use the given addresses for some steps, and 0 for the others."""
        addresses = np.zeros(steps, np.int64)
        addresses[list(places)] = list(places.values())
        return cls(addresses)

    @classmethod
    def normals(cls, keys: Sequence[int] | np.ndarray) -> "Laid":
        """Have the loop draw normal numbers itself, with one key for each step."""
        return cls(np.array(keys, np.int64), None, fields.DRAWN)


def doubles(*shape: int) -> Tensor:
    """Allocate a float64 tensor through numpy, whose huge pages make the first writes several times cheaper."""
    return torch.from_numpy(np.empty(shape))


class Scan:
    """A compiled step. The graph's first `carried` outputs become the first inputs of the next step."""

    def __init__(self, graph: Graph, paths: int, carried: int) -> None:
        self._inputs, self._paths = graph.inputs, paths
        parts = divide(graph, paths, carried)
        summed, maximised = ([rows for total, rows in parts.totals if total == kind] for kind in ("sum", "max"))
        totals, sums, maxima = summed + maximised, len(_symbols(summed)), len(_symbols(maximised))
        inputs, outputs = _symbols(parts.streams), _symbols(parts.carried + parts.sinks + totals)
        emitted = emit(parts.symbols, parts.loops, inputs, outputs, parts.width)
        self._step, self._normals = machine.load(emitted.source), machine.load(normals_source())
        machine.driver()

        self._tables = Tables(parts, emitted.numbers, graph.outputs[carried:])
        self._streams, self._sinks, self._totals = (
            [rows.value for rows in x] for x in (parts.streams, parts.sinks, totals)
        )
        self._tape, self._cost = emitted.tape, emitted.cost

        # The ports are the streams, two for each carried tensor, and the sinks.
        self._reads = _accesses(parts.streams, 0, 0)[[x in emitted.read for x in inputs]]
        first = len(parts.streams)
        self._writes = np.concatenate(
            (
                _accesses(parts.carried, first, len(inputs)),
                _accesses(parts.carried + parts.sinks, first + carried, len(inputs)),
            )
        )
        self._strides = np.array([rows.inner for rows in parts.streams + 2 * parts.carried + parts.sinks])

        outside = [value for op in parts.before + parts.after for value in op.results if value.uses > Kind.FIXED]
        # How many numbers torch holds for each step.
        self.entries = (
            sum(map(_entries, outside + self._sinks)) + self._tables.width + _chunks(paths)[0] * (sums + maxima)
        )
        self._job = np.zeros(fields.COUNT, np.int64)
        for field, value in {
            fields.STEP: self._step.address,
            fields.TAPE: self._tape.ctypes.data,
            fields.NORMALS: self._normals.address,
            fields.WIDTH: self._tables.width,
            fields.ROOM: emitted.room,
            fields.READ_COUNT: len(self._reads),
            fields.WRITE_COUNT: len(self._writes),
            fields.CARRIED: len(_symbols(parts.carried)),
            fields.FIRST_OUTPUT: len(inputs),
            fields.FIRST_TOTAL: len(inputs) + len(outputs) - sums - maxima,
            fields.SUM_COUNT: sums,
            fields.MAX_COUNT: maxima,
        }.items():
            self._job[field] = value

    def run(
        self,
        inputs: Sequence[Tensor | Laid],
        kept: Sequence[Laid],
        steps: int,
        backward: bool = False,
        chained: bool = True,
        paths: int | None = None,
    ) -> list[Tensor]:
        """Run the steps, and return the outputs that are not carried, with a first axis over the steps.

        Inputs of the kind TIMED have such an axis too, and inputs with paths are `Laid`. Each carried tensor is written
        to two destinations: `kept` lists the first destination of each, and then the second.

        The `Laid` tensors may have another number of `paths` than the step was recorded with, if only totals leave the
        loop. Any other tensor with a row for each path is then taken to have equal rows, and its first serves for all.
        """
        paths = paths or self._paths
        laid = {value: x for value, x in zip(self._inputs, inputs) if isinstance(x, Laid)}
        values = {value: x for value, x in zip(self._inputs, inputs) if isinstance(x, Tensor)}
        table = self._tables.table(values, steps)
        streams = [laid.get(x) or Laid.of(values[x], steps, x.uses > Kind.FIXED) for x in self._streams]
        sinks = [doubles(steps, _entries(value)) for value in self._sinks]
        ports = [*streams, *kept, *(Laid.of(x, steps, True) for x in sinks)]
        is_shared = np.zeros(len(ports), bool)
        if paths != self._paths:
            assert not sinks
            is_shared[: len(streams)] = [x not in laid for x in self._streams]
        totals = self._drive(ports, is_shared, paths, table, backward, chained)

        sizes = list(map(_entries, self._totals))
        for value, x in zip(self._sinks + self._totals, [*sinks, *totals.split(sizes, 1)]):
            x = torch.view_as_complex(x.reshape(steps, -1, 2).clone()) if value.dtype.is_complex else x
            values[value] = x.reshape(steps, *value.shape).to(value.dtype)
        return self._tables.outputs(values, steps)

    def _drive(
        self, ports: Sequence[Laid], is_shared: np.ndarray, paths: int, table: Tensor, backward: bool, chained: bool
    ) -> Tensor:
        """Fill in the job, run the driver, and return the totals over all paths, with a row for each step."""
        job, steps, sums = self._job.copy(), len(table), self._job[fields.SUM_COUNT]
        job[fields.PATHS], (chunks, job[fields.CHUNK_PATHS]) = paths, _chunks(paths)
        threads = max(1, min(torch.get_num_threads(), chunks, self._cost * steps * paths // _THREAD_WORK))
        rooms = np.zeros(threads * job[fields.ROOM] + LANES)
        totals = np.zeros((chunks, steps, sums + job[fields.MAX_COUNT]))
        addresses = np.array([port.addresses for port in ports], np.int64)
        described = np.column_stack((self._strides * ~is_shared, [port.every for port in ports])).astype(np.int64)
        rows = np.where(described[:, 1] == fields.DRAWN, 1, np.where(is_shared, self._paths, paths))
        reads, writes = _located(self._reads, rows), _located(self._writes, rows)
        job[fields.CARRIED] *= chained
        job[fields.STEPS], job[fields.BACKWARD], job[fields.TABLE] = steps, backward, table.data_ptr()
        job[fields.ROOMS] = -(-rooms.ctypes.data // (8 * LANES)) * 8 * LANES  # aligned with the vectors
        job[fields.PORTS], job[fields.ADDRESSES] = described.ctypes.data, addresses.ctypes.data
        job[fields.READS], job[fields.WRITES] = reads.ctypes.data, writes.ctypes.data
        job[fields.TOTALS] = totals.ctypes.data
        machine.drive(job.ctypes.data, threads)
        with np.errstate(all="ignore"):
            return torch.from_numpy(np.concatenate((totals[..., :sums].sum(0), totals[..., sums:].max(0)), 1))


def _symbols(group: Sequence[Rows]) -> list[Real]:
    return [x for rows in group for x in rows.symbols]


def _chunks(paths: int) -> tuple[int, int]:
    """Return the number of chunks, and the paths in each."""
    tiles = -(-paths // TILE)
    per_chunk = -(-tiles // _MOST_CHUNKS)
    return -(-tiles // per_chunk), per_chunk * TILE


def _accesses(group: Sequence[Rows], first_port: int, first_slot: int) -> np.ndarray:
    """Return a row (port, outer, inner, slot) for each real number that one path has in these tensors.

    In a tensor of n paths, its offset is n outer + inner.
    """
    found = [
        (port, outer * rows.inner, inner)
        for port, rows in enumerate(group, first_port)
        for outer in range(rows.outer)
        for inner in range(rows.inner)
    ]
    return np.array([(*place, slot) for slot, place in enumerate(found, first_slot)], np.int64)


def _located(accesses: np.ndarray, paths: np.ndarray) -> np.ndarray:
    """Return rows (port, offset, slot), given the paths of each port."""
    port, outer, inner, slot = accesses.T
    return np.column_stack((port, paths[port] * outer + inner, slot))


def _entries(value: Value) -> int:
    return math.prod(value.shape) * (2 if value.dtype.is_complex else 1)
