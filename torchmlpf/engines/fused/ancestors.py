"""The fused engine's resampling, all of it in O(N)."""

from __future__ import annotations

import math

import numpy as np

from .layout import (
    BLOCK,
    MAXIMAL,
    MULTINOMIAL,
    POSITION,
    RANDOM_LANES,
    SORTED,
    STREAM,
    SUM,
    SYSTEMATIC,
    TOP,
    Own,
    Plan,
    Shared,
)
from .native import call, inner
from .rows import copy, weighted_sums

_STREAM = 2**24 - 1  # no block has this number
_DRAWS = 4 * RANDOM_LANES


@inner
def spread(weights: np.ndarray, scale: float, reach: float, first: int, out: np.ndarray) -> None:
    """Systematic resampling of slots `first` onwards, from `weights * scale` expected offspring.

    `reach` is the expected offspring of all earlier particles, plus a uniform number. Each
    particle marks its first slot, and one with no offspring is overwritten by the next; the marks
    are then carried forward. Neither loop has a branch that is hard to predict.
    """
    for j in range(len(out)):
        out[j] = 0
    slot = 0
    for i in range(len(weights)):
        if weights[i] > 0:
            if slot < len(out):
                out[np.uint64(slot)] = i
            reach += weights[i] * scale
            slot = int(reach) - first
    latest = np.int32(0)
    for j in range(len(out)):
        latest = out[j] if out[j] > latest else latest
        out[j] = latest


@inner
def block_factor(summaries: np.ndarray, totals: np.ndarray, channel: int, block: int) -> float:
    """What turns the weights of a block into shares of the whole cloud."""
    return math.exp(summaries[channel, block, TOP] - totals[channel, TOP]) / totals[channel, SUM]


@inner
def _by_blocks(
    weights: np.ndarray, summaries: np.ndarray, totals: np.ndarray, out: np.ndarray,
    offset: float, first_block: int, last_block: int,
) -> None:  # fmt: skip
    """Systematic resampling by the last channel, of the slots that fall to some of the blocks."""
    channel, count = len(weights) - 1, len(out)
    # Rounding may leave the last slot over; it goes to the last block with a real share.
    final = summaries.shape[1] - 1
    while summaries[channel, final, SUM] * block_factor(summaries, totals, channel, final) < 1e-12:
        final -= 1
    reach = offset
    for block in range(min(last_block, final + 1)):
        scale = count * block_factor(summaries, totals, channel, block)
        after = reach + scale * summaries[channel, block, SUM]
        if block >= first_block:
            first = min(int(reach), count)
            slots = out[first : count if block == final else min(int(after), count)]
            spread(
                weights[channel, block * BLOCK : (block + 1) * BLOCK], scale, reach, first, slots
            )
            for j in range(len(slots)):
                slots[j] += block * BLOCK
        reach = after


@inner
def _shares(
    weights: np.ndarray, summaries: np.ndarray, totals: np.ndarray, channel: int, out: np.ndarray
) -> None:
    """The normalised weights of a whole cloud. A side with none left follows the other."""
    channel = channel if totals[channel, SUM] > 0 else 1 - channel
    for block in range(summaries.shape[1]):
        factor = block_factor(summaries, totals, channel, block)
        source = weights[channel, block * BLOCK : (block + 1) * BLOCK]
        target = out[block * BLOCK : (block + 1) * BLOCK]
        for i in range(len(target)):
            target[i] = source[i] * factor


@inner
def _at_random_points(
    shares: np.ndarray, points: np.ndarray, out: np.ndarray, independent: bool,
    draw: int, scalars: np.ndarray, tile: np.ndarray,
) -> None:  # fmt: skip
    """Stratified points, or independent ones in order (as sums of exponential spacings)."""
    count, reach = len(out), 0.0
    for j in range(count + 1):
        if j % _DRAWS == 0:
            scalars[POSITION] += RANDOM_LANES
            call(draw, RANDOM_LANES, scalars, tile, 0, 0, 0)
        u = np.float64(tile[j % _DRAWS])
        reach = reach - math.log(u) if independent else j + u
        if j < count:
            points[j] = reach
    span = reach if independent else np.float64(count)
    i, covered, chosen = 0, 0.0, 0
    for j in range(count):
        while i < count and covered * span <= points[j]:
            chosen = i if shares[i] > 0 else chosen
            covered += shares[i]
            i += 1
        out[j] = chosen


@inner
def _sort(keyed: np.ndarray, spare: np.ndarray, bits: int, counters: np.ndarray) -> None:
    """A stable radix sort, in two passes, by the `2 * bits` bits above the lowest 32."""
    size = 1 << bits
    for digit in range(2 * size):
        counters[digit] = 0
    for i in range(len(keyed)):
        counters[np.uint64((keyed[i] >> 32) & (size - 1))] += 1
        counters[np.uint64(size + (keyed[i] >> (32 + bits)))] += 1
    for half in range(2):
        places = counters[half * size : (half + 1) * size]
        start = 0
        for digit in range(size):
            places[digit], start = start, start + places[digit]
        shift = 32 + half * bits
        for i in range(len(keyed)):
            bucket = np.uint64((keyed[i] >> shift) & (size - 1))
            spare[np.uint64(places[bucket])] = keyed[i]
            places[bucket] += 1
        keyed, spare = spare, keyed


@inner
def _order(
    states: np.ndarray, fine: np.ndarray, shares: np.ndarray, keyed: np.ndarray, spare: np.ndarray,
    curve: int, frame: np.ndarray, tile: np.ndarray, counters: np.ndarray,
) -> None:  # fmt: skip
    """Order a side along the curve, in a frame that fits the fine side's weighted cloud.

    The keys have about 32 cells per particle. Any order leaves each side a correct filter.
    """
    axes, count = len(frame) // 2, len(keyed)
    for axis in range(axes):
        centre = weighted_sums(shares, fine[axis], 0.0)[0]
        frame[2 * axis] = centre
        frame[2 * axis + 1] = 0.5 / math.sqrt(weighted_sums(shares, fine[axis], centre)[1])
    bits = 6
    while bits < 12 and (1 << (2 * bits - 5)) < count:
        bits += 1
    for start in range(0, count, BLOCK):
        size = min(BLOCK, states.shape[1] - start)
        for axis in range(axes):
            copy(states[axis, start : start + size], tile[(axis + 1) * size : (axis + 2) * size])
        call(curve, size, frame, tile, size, 0, 0)
        target = keyed[start : start + size]
        for i in range(len(target)):
            target[i] = ((np.int64(np.int32(tile[i])) >> (24 - 2 * bits)) << 32) + start + i
    _sort(keyed, spare, bits, counters)


@inner
def draw_ancestors(
    plan: Plan, shared: Shared, own: Own, cloud: np.ndarray, member: int, team: int
) -> None:
    """This thread's part of the ancestors: some blocks of a single cloud, or a side of a pair."""
    weights, summaries, totals = shared.weights, shared.summaries, own.totals
    count, dim = plan.particles, plan.dim
    own.scalars[STREAM], own.scalars[POSITION] = _STREAM, 0
    call(plan.draw_uniforms, RANDOM_LANES, own.scalars, own.tile, 0, 0, 0)
    offset = np.float64(own.tile[0])
    if plan.method == SYSTEMATIC:
        blocks = summaries.shape[1]
        first, last = blocks * member // team, blocks * (member + 1) // team
        _by_blocks(weights, summaries, totals, shared.ancestors[0, :count], offset, first, last)
        return
    for side in range(member, plan.sides if plan.method >= MAXIMAL else 1, team):
        out, flat = shared.ancestors[side, :count], shared.flat[side, : 2 * count]
        mine, other = flat[:count], flat[count:]
        _shares(
            weights, summaries, totals, side if plan.method >= MAXIMAL else len(weights) - 1, mine
        )
        if plan.method == MAXIMAL:
            # Each side lays out the common part first and its own residual after it. The same
            # points then pick the same ancestors for as long as any coupling can.
            _shares(weights, summaries, totals, 1 - side, other)
            for i in range(count):
                common = min(mine[i], other[i])
                mine[i], other[i] = common, mine[i] - common
            spread(flat, np.float64(count), offset, np.int64(0), out)
            for j in range(count):
                out[j] -= count if out[j] >= count else 0
        elif plan.method == SORTED:
            leader = 0 if totals[0, SUM] > 0 else 1
            _shares(weights, summaries, totals, leader, other)
            keyed, spare = shared.order[side, 0, :count], shared.order[side, 1, :count]
            states, fine = (
                cloud[side * dim : (side + 1) * dim],
                cloud[leader * dim : (leader + 1) * dim],
            )
            _order(states, fine, other, keyed, spare, plan.curve, own.frame, own.tile, own.counters)
            for i in range(count):
                other[i] = mine[np.uint32(keyed[i])]
            spread(other, np.float64(count), offset, np.int64(0), out)
            for j in range(count):
                out[j] = np.int32(keyed[np.uint32(out[j])])
        else:
            independent = plan.method == MULTINOMIAL
            _at_random_points(
                mine, other, out, independent, plan.draw_uniforms, own.scalars, own.tile
            )
