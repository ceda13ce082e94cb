"""One block of particles through one interval: picked, moved, weighed and summed.

The tile holds rows of `count` numbers: each side's state, the clocks of a jump model, each side's
previous state, each channel's log-weights and log-potentials, and then room for noise or values.
"""

from __future__ import annotations

import math

import numpy as np

from . import layout as at
from .layout import BLOCK, NOISE, RANDOM_LANES, Cases, Own, Plan, Shared
from .native import call, fetch, inner
from .rows import add, any_below, copy, fill, gather, largest, store_weights, weighted_sums


@inner
def _draw(program: int, wanted: int, scalars: np.ndarray, tile: np.ndarray, start: int) -> None:
    counters = (wanted + 4 * RANDOM_LANES - 1) // (4 * RANDOM_LANES) * RANDOM_LANES
    if counters:
        call(program, counters, scalars, tile, start, 0, 0)
        scalars[at.POSITION] += counters


@inner
def move(
    plan: Plan, scalars: np.ndarray, tile: np.ndarray, count: int, potentials: int, noise: int,
    start: float, end: float, steps: int, path: np.ndarray, control: np.ndarray,
) -> None:  # fmt: skip
    """Both sides from `start` to `end`. A coarse increment is the sum of two fine ones."""
    h = (end - start) / steps
    size, state = plan.noise_dim * count, plan.dim * count
    ahead = max(NOISE // max(2 * size, 1), 1) * 2
    clock = tile[plan.sides * state : plan.sides * state + plan.clock * count]
    fill(clock, 0.0)
    scalars[at.ROOT] = math.sqrt(h)
    k, z = 0, noise
    while k < steps and not fetch(control, at.HALT):
        for side in range(0 if not plan.sense else plan.sides if k % 2 == 0 else 1):
            scalars[at.TIME], scalars[at.STEP] = start + k * h, h * (1 + side)
            for j in range(path.shape[1]):
                scalars[at.ROW_OF_DATA + j] = path[k, j] + (path[k + 1, j] if side else 0.0)
            call(plan.sense, count, scalars, tile, side * state, potentials + side * count, 0)
        if plan.uniforms:
            # A path is weighed at every grid point, so there the particles wait for each other.
            k = k + 1 if plan.sense else steps
            scalars[at.TIME], scalars[at.STEP], scalars[at.STOP] = start, h, k
            uniforms = noise + size + 4 * RANDOM_LANES
            while any_below(clock[:count], np.float64(k)) and not fetch(control, at.HALT):
                _draw(plan.draw_normals, size, scalars, tile, noise)
                _draw(plan.draw_uniforms, plan.uniforms * count, scalars, tile, uniforms)
                call(plan.move, count, scalars, tile, 0, noise, uniforms)
            continue
        if k == 0 or z == noise + ahead * size:
            z = noise
            _draw(plan.draw_normals, min(ahead, steps - k) * size, scalars, tile, noise)
        scalars[at.TIME], scalars[at.STEP] = start + k * h, h
        call(plan.move, count, scalars, tile, 0, z, 0)
        if plan.sides == 2 and k % 2 == 1:
            add(tile[z - size : z], tile[z : z + size])
            scalars[at.TIME], scalars[at.STEP] = start + (k - 1) * h, 2 * h
            call(plan.move, count, scalars, tile, state, z, 0)
        k, z = k + 1, z + size


@inner
def _screen(potentials: np.ndarray, states: np.ndarray, log_weights: np.ndarray) -> int:
    """Give weight zero to what is not finite, and count the living particles among those."""
    count = len(potentials)
    for start in range(0, len(states), count):
        component = states[start : start + count]
        for i in range(count):
            potentials[i] += component[i] - component[i]  # NaN unless the state is finite
    lost = 0
    for i in range(count):
        sound = potentials[i] < np.inf
        lost += (not sound) & (log_weights[i] > -np.inf)
        potentials[i] = potentials[i] if sound else -np.inf
    return lost


@inner
def summarise(
    program: int, scalars: np.ndarray, tile: np.ndarray, start: int, free: int,
    weights: np.ndarray, summary: np.ndarray,
) -> None:  # fmt: skip
    """The weights of the log-weights at `tile[start]`, relative to the largest, and their sums."""
    count = len(weights)
    summary[at.TOP] = largest(tile[start : start + count])
    scalars[at.SHIFT] = summary[at.TOP] if summary[at.TOP] > -np.inf else 0.0
    call(program, count, scalars, tile, start, free, 0)
    summary[at.SUM], summary[at.SQUARES] = store_weights(tile[free : free + count], weights)


@inner
def _carry(source: np.ndarray, shift: float, target: np.ndarray) -> None:
    for i in range(len(target)):
        target[i] = source[i] - shift


@inner
def advance(
    plan: Plan, cases: Cases, shared: Shared, own: Own, control: np.ndarray,
    source: np.ndarray, target: np.ndarray, resampled: bool, case: int, interval: int, block: int,
) -> None:  # fmt: skip
    """Take a block from the cloud `source` to the cloud `target`, and write its summary."""
    tile, scalars, totals = own.tile, own.scalars, own.totals
    first = block * BLOCK
    count = min(BLOCK, source.shape[1] - first)
    last, living = first + count, min(count, plan.particles - first)
    rows, channels, state = plan.sides * plan.dim, len(totals), plan.dim * count
    previous = (rows + plan.clock) * count
    log_weights = previous + rows * count
    potentials = log_weights + channels * count
    free = potentials + channels * count

    for row in range(rows):
        into = tile[row * count : (row + 1) * count]
        if resampled:
            side = row // plan.dim if plan.method >= at.MAXIMAL else 0
            gather(source[row], shared.ancestors[side, first:last], into)
        else:
            copy(source[row, first:last], into)
    copy(tile[: rows * count], tile[previous:log_weights])
    for channel in range(channels):
        into = tile[log_weights + channel * count : log_weights + (channel + 1) * count]
        if totals[channel, at.SUM] == 0:
            fill(into, -np.inf)
        elif not resampled:
            _carry(source[rows + channel, first:last], totals[channel, at.TOP], into)
        elif plan.joint and channel < 2:
            # A side keeps the ratio of its own weight to the one that the pair was drawn by.
            shift = totals[channel, at.TOP] - totals[2, at.TOP]
            shift += math.log(totals[channel, at.SUM] / totals[2, at.SUM])
            for i in range(living):
                ancestor = shared.ancestors[0, first + i]
                into[i] = source[rows + channel, ancestor] - source[rows + 2, ancestor] - shift
        else:
            fill(into, 0.0)
        fill(into[living:], -np.inf)

    fill(tile[potentials:free], 0.0)
    scalars[at.STREAM], scalars[at.POSITION] = block, 0
    start, end = cases.times[case, interval], cases.times[case, interval + 1]
    steps = cases.counts[case, interval]
    if steps:
        path = cases.values[case, (interval - plan.first) * steps :]
        move(plan, scalars, tile, count, potentials, free, start, end, steps, path, control)

    weighed = plan.weigh != 0 and interval < cases.lengths[case]
    if weighed:
        scalars[at.TIME] = end
        for j in range(cases.values.shape[2]):
            scalars[at.ROW_OF_DATA + j] = cases.values[case, interval, j]
    for channel in range(channels):
        here = potentials + channel * count
        potential = tile[here : here + count]
        weight = tile[log_weights + channel * count : log_weights + (channel + 1) * count]
        summary = shared.summaries[channel, block]
        if channel < plan.sides:
            if weighed:
                call(
                    plan.weigh,
                    count,
                    scalars,
                    tile,
                    channel * state,
                    previous + channel * state,
                    here,
                )
            summary[at.LOST] = _screen(
                potential, tile[channel * state : (channel + 1) * state], weight
            )
        else:
            for i in range(count):
                fine, coarse = tile[potentials + i], tile[potentials + count + i]
                potential[i] = max(fine, coarse)
                if plan.joint == at.JOINT_MEAN and fine != coarse:
                    potential[i] += math.log(0.5 + 0.5 * math.exp(-abs(fine - coarse)))
        add(potential, weight)
        copy(weight, target[rows + channel, first:last])
        weights = shared.weights[channel, first:last]
        summarise(
            plan.exponentiate, scalars, tile, log_weights + channel * count, free, weights, summary
        )
        if channel < plan.sides and summary[at.SUM] > 0:
            outputs = (len(summary) - at.MOMENTS) // 2
            call(plan.evaluate, count, scalars, tile, channel * state, free, 0)
            for j in range(outputs):
                values = tile[free + j * count : free + (j + 1) * count]
                mean = weighted_sums(weights, values, 0.0)[0] / summary[at.SUM]
                summary[at.MOMENTS + j] = mean
                summary[at.MOMENTS + outputs + j] = weighted_sums(weights, values, mean)[1]
    for row in range(rows):
        copy(tile[row * count : (row + 1) * count], target[row, first:last])
