"""The entries of a job, which is the array of int64 that tells the driver what to do.

A port is a tensor that the loop reads or writes. It has an address for each step, where 0 means to read zeros or to
write nothing. Two numbers describe it: the stride between its paths, and `every`, for writing one path in so many. A
read or a write is three numbers: a port, an offset in it, and a slot.
"""

THREAD, CHUNK = 0, 1  # atomic counters of the next thread number and the next chunk of paths
PATHS, CHUNK_PATHS, STEPS, BACKWARD = range(2, 6)
STEP, TAPE, NORMALS = range(6, 9)  # the step's function and its data, and the generator's function
TABLE, WIDTH = 9, 10
ROOMS, ROOM = 11, 12  # where the threads' slots are, and how many float64 each has
PORTS, ADDRESSES, READS, READ_COUNT, WRITES, WRITE_COUNT = range(13, 19)
CARRIED, FIRST_OUTPUT = 19, 20  # how many outputs become the next step's inputs, and the slot of the first output
# The address of the totals, of shape (chunks, steps, sums + maxima), their first slot, and the two counts.
TOTALS, FIRST_TOTAL, SUM_COUNT, MAX_COUNT = range(21, 25)
COUNT = 25

DRAWN = 0  # as `every`, this marks a port of normal numbers, whose addresses are keys and whose offsets are rows
