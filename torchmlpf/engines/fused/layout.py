"""What the driver, the kernel and the compiled programs agree on."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

BLOCK = 256  # particles that take all their steps together, while they lie in the L1 cache
NOISE = 1024  # normal numbers that are drawn ahead, so that small blocks share a call
RANDOM_LANES = 8  # counters that the generator takes at once; each gives four numbers

# Slots of the scalars that a program is called with. The row of data starts at ROW_OF_DATA, and
# the case's constants (parameters, then what concerns jumps or paths) follow it.
TIME, STEP, ROOT, STOP, SHIFT, POSITION, STREAM, INTERVAL, FILTER, KEY_LOW, KEY_HIGH = range(11)
ROW_OF_DATA = 11

# How ancestors are drawn, and how a pair with one ancestry is weighed.
SYSTEMATIC, STRATIFIED, MULTINOMIAL, MAXIMAL, SORTED = range(5)
APART, JOINT_MAX, JOINT_MEAN = range(3)

# Columns of a block's summary. Its weights are exp(log-weight - TOP); the means of the
# functional start at MOMENTS, and the sums of squares about them follow.
TOP, SUM, SQUARES, LOST, MOMENTS = range(5)

# Slots of `Results.control`, and of a team's barrier.
HALT, NEXT_FILTER, DONE = 0, 8, 16
ARRIVED, ROUND = 0, 8


class Plan(NamedTuple):
    """A rung's sizes and settings, and the addresses of its programs (0 if it has none)."""

    replicates: int
    particles: int
    sides: int
    dim: int
    noise_dim: int
    uniforms: int  # for each event of a jump model; 0 for a diffusion
    clock: int
    method: int
    joint: int
    threshold: float
    first: int  # the intervals to run
    last: int
    key_low: int
    key_high: int
    draw_normals: int
    draw_uniforms: int
    exponentiate: int
    curve: int
    move: int
    sense: int
    weigh: int
    evaluate: int
    give_way: int


class Cases(NamedTuple):
    """The data and the constants of each of `C` cases. Filter `f` runs case `f // replicates`."""

    times: np.ndarray  # (C, T + 1)
    counts: np.ndarray  # (C, T), of fine steps
    lengths: np.ndarray  # (C,)
    values: np.ndarray  # (C, T, k), or a path's increments over the fine steps
    constants: np.ndarray  # (C, P)


class Results(NamedTuple):
    """For each of `F` filters. A cloud's rows are each side's components, then the log-weights."""

    clouds: np.ndarray  # (F, sides * dim + channels, padded), read at the start
    increments: np.ndarray  # (F, channels, T)
    ess: np.ndarray  # (F, channels, T)
    moments: np.ndarray  # (F, sides, T, 2 k): means, then variances
    lost: np.ndarray  # (F, sides, T)
    trail: np.ndarray  # (W, F, sides * dim + channels, padded); W is 0 unless someone watches
    lineage: np.ndarray  # (W, F, sides, padded)
    control: np.ndarray


class Shared(NamedTuple):
    """The working space of the team of threads that runs one filter."""

    spare: np.ndarray  # a second cloud, to resample into
    weights: np.ndarray  # (channels, padded)
    summaries: np.ndarray  # (channels, blocks, MOMENTS + 2 k)
    ancestors: np.ndarray  # (sides, padded)
    flat: np.ndarray  # (sides, 2 * padded), for the methods that take a cloud whole
    order: np.ndarray  # (sides, 2, padded), for sorting
    barrier: np.ndarray


class Own(NamedTuple):
    """The working space of one thread."""

    tile: np.ndarray  # the block in hand, and its noise
    scalars: np.ndarray
    totals: np.ndarray  # (channels, 3): TOP, SUM and SQUARES of whole clouds
    counters: np.ndarray  # for the radix sort
    frame: np.ndarray  # the centres and scales of the curve
