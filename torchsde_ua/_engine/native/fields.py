"""The entries of a job, the array of int64 that tells the driver what to do.

A port is a tensor that the loop reads or writes, with an address for each step; 0 reads zeros, or writes nothing.
It is described by the stride between its paths, and by which of them are written: one in so many.
A read or a write is three numbers: a port, an offset in it, and a slot.
"""

THREAD, CHUNK = 0, 1  # the next to be given out
PATHS, CHUNK_PATHS, STEPS, BACKWARD = range(2, 6)
STEP, TAPE, NORMALS = range(6, 9)  # the step's function and its data, and the generator's function
TABLE, WIDTH = 9, 10
ROOMS, ROOM = 11, 12  # where the threads' slots are, and how many float64 each has
PORTS, ADDRESSES, READS, READ_COUNT, WRITES, WRITE_COUNT = range(13, 19)
CARRIED, FIRST_OUTPUT = 19, 20  # so many of the first outputs become the first inputs
TOTALS, FIRST_TOTAL, SUM_COUNT, MAX_COUNT = range(21, 25)  # (chunks, steps, sums and then maxima), and their slots
COUNT = 25

DRAWN = 0  # in place of "one in so many", marks a port of normal numbers: its addresses are keys, its offsets rows
