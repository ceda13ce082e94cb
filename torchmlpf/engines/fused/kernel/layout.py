"""This module fixes the memory layout that the engine, the kernel and the programs share.

The kernel reaches its arrays by address, through one record. That makes it the same code for
every dtype, and it compiles in a third of the time that it takes with Numba's arrays.
"""

from __future__ import annotations

import numpy as np

BLOCK = 512  # This many particles take all their steps together, while in the L1 cache.
NOISE = 2048  # This many normal numbers are drawn ahead, so that several steps share a call.
DRAWN = 64  # One turn of the generator's loop gives this many random numbers.
AXES = 33  # A lattice has this many axes: one for a segment's sum, and one for each step.
RESAMPLING_STREAM, LATTICE_STREAM = 2**24 - 1, 2**24 - 2  # No block uses these random streams.

# These index a thread's scalars. The row of data starts at DATA. The step's row of its table
# follows, then an event's values and the proposal's numbers for the row of data, and then the batch
# entry's constants: room for the flags of `restarts`, parameters, a path's scale and a jump
# truncation.
TIME, STEP, ROOT, STOP, UNFINISHED = range(5)
DRAW, STREAM, INTERVAL, FILTER, KEY_LOW, KEY_HIGH = range(5, 11)
LIVING, RESAMPLED = 11, 12
SHIFTS, TOPS, LOSSES, FACTORS = 13, 16, 19, 21  # Each starts one slot per channel or side.
# A lattice has the block's first index, the steps left, and two axes' shifts and generators.
FIRST, LEFT, OFFSETS, GENERATORS = 23, 24, 25, 27
DEATHS, DISCOUNT = 29, 30
DATA = 31

# These index the summary of a block; that of a whole cloud has the first three. Its weights are
# exp(log-weight - TOP). From MOMENTS on, each component of the functional has three: a centre,
# and the weighted sums of its distance from that centre and of the squared distance. LOST counts
# the particles that turned NaN or infinite, and DEAD those of the fine side that a row ruled out.
TOP, SUM, SQUARES, LOST, DEAD, MOMENTS = range(6)

# These are the resampling methods.
METHODS = "systematic", "stratified", "multinomial", "maximal", "sorted"
SYSTEMATIC, STRATIFIED, MULTINOMIAL, MAXIMAL, SORTED = range(len(METHODS))

# These index `control` and `barrier`. Each slot is on a cache line of its own.
HALT, NEXT_FILTER, DONE = 0, 8, 16
ARRIVED, ROUND = 0, 8

_SIZES = """
    real filters replicates particles padded stride blocks sides channels dim outputs width
    noise_dim uniforms clock constants_width table_width row_width intervals segments
    table_length coarse_length table_shift coarse_shift event_width event_count first last
    accumulators method remembers give_way tangent_rows carried_rows tally_slot tally_width
"""
# `real` is the size in bytes of a number of the state, and `padded` the number of particles rounded
# up to whole vectors. The rows of a cloud lie `stride` numbers apart. `uniforms` and `clock` are
# the widths that `steps.levy.jumps` gives. The intervals from `first` to `last` are run, and
# `remembers` says whether a program reads the previous state. Fine step `k` reads row
# `k >> table_shift` of its table. The last four sizes come from `tangents`, and are 0 in a run
# without derivatives.

_PROGRAMS = """
    draw_normals draw_uniforms draw_doubles add step jump weigh reweigh summarise share frame curve
    lattice lattice_steps bridge event restart carry tally
"""

# Filter f runs batch entry f // replicates. A cloud's rows are each side's components, then each
# channel's log-weights, and then any tangents.
_ARRAYS = {
    "knots": "(B, K + 1) f64, of the time grid",
    "counts": "(B, K) i64, the fine steps in each segment",
    "first_segment": "(T + 1,) i64",
    "first_step": "(K + 1,) i64",
    "lengths": "(B,) i64",
    "values": "(B, T, width) f64, the rows of data",
    "table": "(B, table_length, table_width) f64, which the fine side's steps read",
    "coarse_table": "(B, coarse_length, table_width) f64",
    "row_table": "(B, T, row_width) f64, which the fine side reads at the rows of data",
    "coarse_row_table": "(B, T, row_width) f64",
    "event_numbers": "(B, K) i64, the event with which each segment begins, or -1",
    "events": "(B, event_count, event_width) f64",
    "restarts": "(B, K, accumulators) f64",
    "generators": "(AXES,) f64, of a lattice",
    "constants": "(B, constants_width) f64",
    "clouds": "(F, rows, stride), read at the start and written at the end",
    "increments": "(F, channels, T) f64",
    "ess": "(F, channels, T) f64",
    "moments": "(F, sides, T, 2 outputs) f64: means, then variances",
    "lost": "(F, sides, T) i32",
    "deaths": "(F, T) i32",
    "tallies": "(F, sides, T, tally_width) f64",
    "kept": "(W, F) i64, where the history is to keep each cloud, or -1",
    "history": "(n, rows, stride), without the tangents",
    "lineage": "(n, sides, stride) i32",
    "control": "i64",
    # The team of threads that runs one filter shares these.
    "spare": "(rows, stride), to resample into",
    "weights": "(channels, stride) f64",
    "summaries": "(channels, blocks, MOMENTS + 3 outputs) f64",
    "block_tallies": "(blocks, sides, tally_width) f64",
    "ancestors": "(sides, stride) i32",
    "flat": "(sides, 4, stride) f64, for the methods that take a cloud whole",
    "barrier": "i64",
    # Each thread has its own copy of these.
    "tile": "what a block needs besides its cloud",
    "scalars": "f64",
    "totals": "(channels, 3) f64",
    "counters": "i32, for the radix sort",
    "shifts": "(DRAWN,) f64, of a lattice in the present segment",
    "axes": "(3 axes,) f64, for the frame of the curve",
}

JOB = np.dtype(
    [(name, np.int64) for name in (*_SIZES.split(), *_PROGRAMS.split(), *_ARRAYS)]
    + [(name, np.int64) for name in ("filter", "member", "team")]
    + [("threshold", np.float64), ("discount", np.float64)]
)
