"""These functions do the fused engine's resampling, all of it in O(N).

A *channel* is one set of weights: the fine side's, the coarse side's, or their joint weights.
"""

from __future__ import annotations

import math

import numpy as np

from . import layout as at
from .block import draw, summary_of
from .layout import BLOCK, DRAWN
from .native import Job, call, clear, f64, i32, i64, inner, running_maximum

_FROM_START = np.int64(0)  # A plain 0 would make Numba compile its callee a second time.
_ONE = 2.0**32  # Offspring are counted in fixed point, as integers add in a third of the time.


@inner
def block_factor(job: Job, channel: int, block: int) -> float:
    """Return the factor that normalises the weights of one block over all the particles."""
    totals = f64(job.totals + 24 * channel)
    return math.exp(f64(summary_of(job, channel, block))[at.TOP] - totals[at.TOP]) / totals[at.SUM]


@inner
def _systematic(
    weights: int, start: int, end: int, scale: float, reach: float, out: int, last: int
) -> None:
    """Resample the particles `start` to `end` systematically, into slots `int(reach)` to `last`.

    Each particle expects `weights * scale` offspring, and `reach` is the expected offspring of all
    earlier particles, plus a uniform number. Each particle marks its first slot, and one with no
    offspring is overwritten by the next; the marks are then carried forward. Neither loop has a
    branch that is hard to predict.
    """
    shares, slots, first = f64(weights), i32(out), int(reach)
    if first >= last:
        return
    clear(out + 4 * first, 4 * (last - first))
    while shares[end - 1] == 0:
        end -= 1
    counted, scale = int(reach * _ONE), scale * _ONE
    for i in range(start, end):
        if counted >> 32 >= last:
            break
        slots[counted >> 32] = i
        counted += int(shares[i] * scale)
    latest = slots[first]
    while first + 8 <= last:
        latest, first = running_maximum(out + 4 * first, latest), first + 8
    for j in range(first, last):
        slots[j] = latest = slots[j] if slots[j] > latest else latest


@inner
def _systematic_by_blocks(job: Job, offset: float) -> None:
    """Resample this thread's blocks systematically, by the weights of the last channel."""
    channel, count = job.channels - 1, job.particles
    # Rounding may leave the last slot over; it goes to the last block with a real share.
    final = job.blocks - 1
    while f64(summary_of(job, channel, final))[at.SUM] * block_factor(job, channel, final) < 1e-12:
        final -= 1
    reach, weights = offset, job.weights + 8 * channel * job.stride
    for block in range(min(job.blocks * (job.member + 1) // job.team, final + 1)):
        scale = count * block_factor(job, channel, block)
        after = reach + scale * f64(summary_of(job, channel, block))[at.SUM]
        if block >= job.blocks * job.member // job.team:
            start, last = block * BLOCK, count if block == final else min(int(after), count)
            _systematic(
                weights, start, min(start + BLOCK, count), scale, reach, job.ancestors, last
            )
        reach = after


@inner
def _split_weights(job: Job, channel: int, other: int, out: int) -> None:
    """Write two rows: the minimum of two channels' normalised weights, and the first's residual.

    A side whose weights are all zero takes those of the other side.
    """
    channel = channel if f64(job.totals + 24 * channel)[at.SUM] > 0 else 1 - channel
    other = other if f64(job.totals + 24 * other)[at.SUM] > 0 else 1 - other
    for block in range(job.blocks):
        first = block * BLOCK
        f64(job.scalars)[at.FACTORS] = block_factor(job, channel, block)
        f64(job.scalars)[at.FACTORS + 1] = block_factor(job, other, block)
        mine = job.weights + 8 * (channel * job.stride + first)
        theirs = job.weights + 8 * (other * job.stride + first)
        count = min(BLOCK, job.padded - first)
        call(job.share, count, job.scalars, mine, 0, theirs, 0, out + 8 * first, job.padded)


@inner
def _at_random_points(job: Job, flat: int) -> None:
    """Resample at stratified points, or at sorted independent ones from exponential spacings."""
    count, shares, points = job.particles, f64(flat), f64(flat + 8 * job.padded)
    independent, reach = job.method == at.MULTINOMIAL, 0.0
    for j in range(count + 1):
        if j % (8 * DRAWN) == 0:
            draw(job, job.draw_doubles, min(8 * DRAWN, count + 1 - j), job.tile)
        u = f64(job.tile)[j % (8 * DRAWN)]
        reach = reach - math.log(u) if independent else j + u
        points[j] = reach
    span = reach if independent else float(count)
    i, covered, chosen = 0, 0.0, 0
    for j in range(count):
        while i < count and covered * span <= points[j]:
            chosen = i if shares[i] > 0 else chosen
            covered += shares[i]
            i += 1
        i32(job.ancestors)[j] = chosen


@inner
def _sort(job: Job, keys: int, spare: int) -> None:
    """Replace 24-bit keys by the order that sorts them, with a stable radix sort in two passes.

    It looks at enough of their bits for some 64 cells per particle. Any order leaves each side a
    correct filter.
    """
    bits, count, key, keyed = 6, job.particles, i32(keys), i64(spare)
    while bits < 12 and 1 << (2 * bits - 6) < count:
        bits += 1
    size, shift = 1 << bits, 24 - 2 * bits
    low, high = i32(job.counters), i32(job.counters + 4 * size)
    clear(job.counters, 8 * size)
    for i in range(count):
        low[(key[i] >> shift) & (size - 1)] += 1
        high[key[i] >> (shift + bits)] += 1
    low_start = high_start = 0
    for digit in range(size):
        low[digit], low_start = low_start, low_start + low[digit]
        high[digit], high_start = high_start, high_start + high[digit]
    for i in range(count):
        digits = key[i] >> shift
        place = low[digits & (size - 1)]
        low[digits & (size - 1)] = place + 1
        keyed[place] = (digits >> bits << 32) + i
    for i in range(count):
        entry = keyed[i]
        place = high[entry >> 32]
        high[entry >> 32] = place + 1
        key[place] = entry


@inner
def _sorted(job: Job, cloud: int, side: int, offset: float, flat: int, out: int) -> None:
    """Resample one side in order along the curve, which is scaled to the fine side's moments."""
    count, state, leader = job.particles, job.dim * job.stride * job.real, 0
    if f64(job.totals)[at.SUM] == 0:
        leader = 1
    ordered, spare, keys = flat + 8 * job.padded, flat + 16 * job.padded, flat + 24 * job.padded
    _split_weights(job, leader, leader, flat)
    call(job.frame, job.padded, job.axes, cloud + leader * state, job.stride, flat, 0, 0, 0)
    call(job.curve, job.padded, job.axes, cloud + side * state, job.stride, keys, 0, 0, 0)
    _sort(job, keys, spare)
    if side != leader:
        _split_weights(job, side, side, flat)
    order, slots = i32(keys), i32(out)
    for i in range(count):
        f64(ordered)[i] = f64(flat)[order[i]]
    _systematic(ordered, _FROM_START, count, float(count), offset, out, count)
    for j in range(count):
        slots[j] = order[slots[j]]


@inner
def draw_offset(job: Job) -> float:
    """Draw the uniform number of systematic resampling, which all blocks share."""
    f64(job.scalars)[at.STREAM], f64(job.scalars)[at.DRAW] = at.RESAMPLING_STREAM, 0
    draw(job, job.draw_doubles, job.sides, job.tile)
    return f64(job.tile)[0]


@inner
def draw_ancestors(job: Job, cloud: int, offset: float) -> None:
    """Draw this thread's ancestors: some blocks of a single filter, or one side of a pair."""
    count = job.particles
    if job.method == at.SYSTEMATIC:
        _systematic_by_blocks(job, offset)
        return
    for side in range(job.member, job.sides if job.method >= at.MAXIMAL else 1, job.team):
        flat, out = job.flat + 32 * side * job.stride, job.ancestors + 4 * side * job.stride
        if job.method == at.SORTED:
            _sorted(job, cloud, side, offset, flat, out)
        elif job.method == at.MAXIMAL:
            # Each side lays out the common part first and its own residual after it. The same
            # points then pick the same ancestors for as long as any coupling can.
            _split_weights(job, side, 1 - side, flat)
            _systematic(flat, _FROM_START, job.padded + count, float(count), offset, out, count)
            for j in range(count):
                i32(out)[j] -= job.padded if i32(out)[j] >= job.padded else 0
        else:
            _split_weights(job, job.channels - 1, job.channels - 1, flat)
            _at_random_points(job, flat)
