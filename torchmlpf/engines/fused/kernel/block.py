"""These functions resample, move, weigh and summarise one block of particles over one interval.

The *tile* is a thread's scratch space. It holds rows of `count` numbers: each side's
log-potentials and previous state, the clocks of a jump model or what is left of a lattice's sums,
and then the noise.
"""

from __future__ import annotations

import math

import numpy as np

from . import layout as at
from .layout import BLOCK, DRAWN, NOISE
from .native import Job, call, clear, copy, f64, fetch, i32, i64, inner

_FIRST_AXIS = np.int64(0)  # A plain 0 would make Numba compile its callee a second time.


@inner
def summary_of(job: Job, channel: int, block: int) -> int:
    return job.summaries + 8 * (channel * job.blocks + block) * (at.MOMENTS + 3 * job.outputs)


@inner
def draw(job: Job, program: int, wanted: int, target: int) -> None:
    """Draw at least `wanted` random numbers, from the next counter of this stream."""
    if wanted:
        count = (wanted + DRAWN - 1) // DRAWN * (DRAWN // 4)
        call(program, count, job.scalars, target, count, 0, 0, 0, 0)
        f64(job.scalars)[at.DRAW] += 1


@inner
def _step(job: Job, cloud: int, count: int, side: int, entry: int, number: int, z: int) -> None:
    """Take one side's step, which begins at fine step `number`, with the normals at `z`."""
    if job.table_width:
        row = entry * job.table_length + (number >> job.table_shift)
        if side:
            row = entry * job.coarse_length + (number >> job.coarse_shift)
        source = (job.coarse_table if side else job.table) + 8 * job.table_width * row
        copy(source, job.scalars + 8 * (at.DATA + job.width), 8 * job.table_width)
    states = cloud + side * job.dim * job.stride * job.real
    potentials = job.tile + side * (1 + job.dim) * count * job.real
    call(job.step, count, job.scalars, states, job.stride, z, count, potentials, count)


@inner
def _draw_shifts(job: Job, segment: int) -> None:
    """Draw a shift for each axis of a segment's lattice, from a stream that all blocks share."""
    scalars = f64(job.scalars)
    stream, drawn = scalars[at.STREAM], scalars[at.DRAW]
    scalars[at.STREAM], scalars[at.DRAW] = at.LATTICE_STREAM, segment
    draw(job, job.draw_doubles, job.sides, job.shifts)
    scalars[at.STREAM], scalars[at.DRAW] = stream, drawn


@inner
def _from_lattice(job: Job, program: int, count: int, axis: int, target: int) -> None:
    """Run a program that reads the lattice's `axis`, and perhaps the next one."""
    scalars = f64(job.scalars)
    for i in range(2):
        scalars[at.OFFSETS + i] = f64(job.shifts)[axis + i]
        scalars[at.GENERATORS + i] = f64(job.generators)[axis + i]
    call(program, count, job.scalars, target, count, 0, 0, 0, 0)


@inner
def _move(job: Job, cloud: int, count: int, entry: int, segment: int) -> None:
    """Move both sides across a segment. A coarse increment is the sum of two fine ones."""
    scalars, row, stride = f64(job.scalars), count * job.real, job.stride
    steps = i64(job.counts)[entry * job.segments + segment]
    knots = f64(job.knots + 8 * (entry * (job.segments + 1) + segment))
    start, h = knots[0], (knots[1] - knots[0]) / steps
    first = i64(job.first_step)[segment] if job.table_width else 0
    clock = job.tile + job.sides * (1 + job.dim) * row
    noise, size = clock + job.clock * row, job.noise_dim * count
    clear(clock, job.clock * row)
    scalars[at.ROOT], scalars[at.LEFT] = math.sqrt(h), steps
    k = z = left = 0
    on_lattice = job.lattice != 0 and 1 < steps < at.AXES  # Then the single steps come from it too.
    if job.lattice:
        _draw_shifts(job, segment)
        _from_lattice(job, job.lattice, count, _FIRST_AXIS, clock)
    while k < steps and not fetch(job.control, at.HALT):
        if job.jump:
            # A path is weighed at every grid point, so there the particles wait for each other.
            for side in range((1 if k & 1 else job.sides) if job.step else 0):
                scalars[at.TIME], scalars[at.STEP] = start + k * h, h * (1 + side)
                _step(job, cloud, count, side, entry, first + k, noise)
            k = k + 1 if job.step else steps
            scalars[at.TIME], scalars[at.STEP], scalars[at.STOP] = start, h, k
            scalars[at.UNFINISHED] = 1
            while scalars[at.UNFINISHED] > 0 and not fetch(job.control, at.HALT):
                draw(job, job.draw_normals, size, noise)
                draw(job, job.draw_uniforms, job.uniforms * count, noise + size * job.real)
                call(job.jump, count, job.scalars, cloud, stride, clock, count, noise, count)
            continue
        if left == 0 and on_lattice:
            z, left = noise, 2
            _from_lattice(job, job.lattice_steps, count, k + 1, noise)
        elif left == 0:
            z, left = noise, min(2 * max(NOISE // (2 * size), 1), steps - k)
            draw(job, job.draw_normals, left * size, noise)
        scalars[at.LEFT] = steps - k
        if job.lattice:
            call(job.bridge, count, job.scalars, clock, 0, z, 0, 0, 0)
        # The coarse side moves after every second step.
        for side in range(job.sides if k & 1 else 1):
            if side:
                call(job.add, size, 0, z, 0, z - size * job.real, 0, 0, 0)
            scalars[at.TIME], scalars[at.STEP] = start + (k - side) * h, h * (1 + side)
            _step(job, cloud, count, side, entry, first + k - side, z)
        k, z, left = k + 1, z + size * job.real, left - 1


@inner
def _apply_event(job: Job, cloud: int, count: int, entry: int, segment: int) -> None:
    """Apply to both sides the event with which a segment begins, if it has one."""
    number, size = i64(job.event_numbers)[entry * job.segments + segment], 8 * job.event_width
    if number < 0:
        return
    slot = job.scalars + 8 * (at.DATA + job.width + job.table_width)
    copy(job.events + size * (entry * job.event_count + number), slot, size)
    f64(job.scalars)[at.TIME] = f64(job.knots)[entry * (job.segments + 1) + segment]
    for side in range(job.sides):
        states = cloud + side * job.dim * job.stride * job.real
        call(job.event, count, job.scalars, states, job.stride, 0, 0, 0, 0)


@inner
def _restart(job: Job, cloud: int, count: int, entry: int, segment: int) -> None:
    """Set to 0, on both sides, the accumulators that restart as a segment begins."""
    size = 8 * job.accumulators
    slot = at.DATA + job.width + job.table_width + job.event_width + job.row_width
    copy(job.restarts + size * (entry * job.segments + segment), job.scalars + 8 * slot, size)
    for side in range(job.sides):
        states = cloud + side * job.dim * job.stride * job.real
        call(job.restart, count, job.scalars, states, job.stride, 0, 0, 0, 0)


@inner
def _gather(job: Job, source: int, ancestors: int, target: int, count: int) -> None:
    drawn, i = i32(ancestors), 0
    while job.real == 4 and i < count:
        for j in (i, i + 1, i + 2, i + 3):
            i32(target)[j] = i32(source)[drawn[j]]
        i += 4
    while i < count:
        i64(target)[i] = i64(source)[drawn[i]]
        i += 1


@inner
def update_weights(job: Job, cloud: int, block: int) -> None:
    """Add the tile's log-potentials to the block's log-weights, and write its summaries."""
    scalars, first = f64(job.scalars), block * BLOCK
    count, row = min(BLOCK, job.padded - first), job.stride * job.real
    cloud += first * job.real
    scalars[at.LIVING] = job.particles - first
    call(job.reweigh, count, job.scalars, cloud, job.stride, job.tile, (1 + job.dim) * count, 0, 0)
    for channel in range(job.channels):
        address = summary_of(job, channel, block)
        summary = f64(address)
        clear(address, 8 * (at.MOMENTS + 3 * job.outputs))
        summary[at.TOP] = scalars[at.TOPS + channel]
        summary[at.LOST], summary[at.DEAD] = scalars[at.LOSSES + (channel & 1)], scalars[at.DEATHS]
        states = cloud + (channel & 1) * job.dim * row
        log_weights = cloud + (job.sides * job.dim + channel) * row
        weights = job.weights + 8 * (channel * job.stride + first)
        # The sums are taken about 0, and once more about the mean if that cost many digits.
        for attempt in range(2):
            call(job.summarise, count, address, states, job.stride, log_weights, 0, weights, 0)
            cancels = False
            for j in range(job.outputs if attempt == 0 else 0):
                slot = at.MOMENTS + 3 * j
                cancels |= summary[slot + 1] ** 2 > 0.999999 * summary[slot + 2] * summary[at.SUM]
            if not cancels:
                break
            for j in range(job.outputs):
                summary[at.MOMENTS + 3 * j] = summary[at.MOMENTS + 3 * j + 1] / summary[at.SUM]


@inner
def advance(job: Job, source: int, target: int, entry: int, interval: int, block: int) -> None:
    """Take a block from the cloud `source` to the cloud `target`, resampled if they differ."""
    scalars, first = f64(job.scalars), block * BLOCK
    count, rows = min(BLOCK, job.padded - first), job.sides * job.dim
    row, size, cloud = job.stride * job.real, count * job.real, target + first * job.real
    each_side = (1 + job.dim) * size
    for i in range(rows + job.channels + job.carried_rows):
        # Only a pair with one ancestry resamples its log-weights along with its states.
        own = i if i < rows else i - rows - job.channels
        if source != target and (own >= 0 or job.channels == 3):
            side = job.method >= at.MAXIMAL and own % rows >= job.dim
            ancestors = job.ancestors + 4 * (side * job.stride + first)
            _gather(job, source + i * row, ancestors, cloud + i * row, count)
        if job.remembers and i < rows:
            copy(cloud + i * row, job.tile + (i + 1 + i // job.dim) * size, size)

    if job.carry:
        scalars[at.DISCOUNT] = job.discount if interval else 1.0
        call(job.carry, count, job.scalars, cloud, job.stride, 0, 0, 0, 0)
    for side in range(job.sides):
        clear(job.tile + side * each_side, size)
    scalars[at.STREAM], scalars[at.DRAW], scalars[at.FIRST] = block, 0, first
    first_segment, end = i64(job.first_segment)[interval], i64(job.first_segment)[interval + 1]
    for segment in range(first_segment, end):
        if job.restart:
            _restart(job, cloud, count, entry, segment)
        if job.event:
            _apply_event(job, cloud, count, entry, segment)
        if i64(job.counts)[entry * job.segments + segment]:
            _move(job, cloud, count, entry, segment)
    if job.weigh and interval < i64(job.lengths)[entry]:
        scalars[at.TIME] = f64(job.knots)[entry * (job.segments + 1) + end]
        y = job.values + 8 * job.width * (entry * job.intervals + interval)
        copy(y, job.scalars + 8 * at.DATA, 8 * job.width)
        for side in range(job.sides):
            if job.row_width:
                table, width = job.coarse_row_table if side else job.row_table, 8 * job.row_width
                slot = job.scalars + 8 * (at.DATA + job.width + job.table_width + job.event_width)
                copy(table + width * (entry * job.intervals + interval), slot, width)
            x, out = cloud + side * job.dim * row, job.tile + side * each_side
            call(job.weigh, count, job.scalars, x, job.stride, out + size, count, out, 0)
    update_weights(job, target, block)
    if job.tally:
        weights, width = job.weights + 8 * first, 8 * job.sides * job.tally_width
        call(job.tally, count, job.scalars, cloud, job.stride, weights, job.stride, 0, 0)
        copy(job.scalars + 8 * job.tally_slot, job.block_tallies + block * width, width)
