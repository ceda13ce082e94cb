"""This is the filter's main loop. A thread runs it alone, or in a team that shares each cloud."""

from __future__ import annotations

import math
from typing import Any

import numba
import numpy as np

from ....compiler.cpu.cache import compiled
from . import layout as at
from .ancestors import block_factor, draw_ancestors, draw_offset
from .block import advance, summary_of, update_weights
from .layout import BLOCK
from .native import Job, clear, copy, f64, fetch_add, i32, i64, inner, wait_for_team

_SIGNATURE = (numba.from_dtype(at.JOB)[::1],)


@inner
def _combine(job: Job, channel: int) -> None:
    """Sum the blocks in a fixed order, so that the number of threads cannot matter."""
    top, total, squares, totals = -math.inf, 0.0, 0.0, f64(job.totals + 24 * channel)
    for block in range(job.blocks):
        top = max(top, f64(summary_of(job, channel, block))[at.TOP])
    for block in range(job.blocks if top > -math.inf else 0):
        summary = f64(summary_of(job, channel, block))
        factor = math.exp(summary[at.TOP] - top)
        total += factor * summary[at.SUM]
        squares += factor * factor * summary[at.SQUARES]
    totals[at.TOP], totals[at.SUM], totals[at.SQUARES] = top, total, squares


@inner
def _record(job: Job, channel: int, interval: int, before: float) -> None:
    """Write one observation's results. `before` is the sum of the weights that came into it."""
    totals, outputs = f64(job.totals + 24 * channel), job.outputs
    total, place = totals[at.SUM], (job.filter * job.channels + channel) * job.intervals + interval
    f64(job.increments)[place] = totals[at.TOP] + math.log(total / before) if total else -math.inf
    f64(job.ess)[place] = total * total / totals[at.SQUARES] if total else 0.0
    if channel >= job.sides:
        return
    place = (job.filter * job.sides + channel) * job.intervals + interval
    out, covered, lost, dead = f64(job.moments + 16 * outputs * place), 0.0, 0.0, 0.0
    tallies = f64(job.tallies + 8 * job.tally_width * place)
    for j in range(2 * outputs):
        out[j] = 0.0 if total else math.nan
    for block in range(job.blocks):
        summary, factor = f64(summary_of(job, channel, block)), block_factor(job, channel, block)
        share, lost, dead = (
            factor * summary[at.SUM],
            lost + summary[at.LOST],
            dead + summary[at.DEAD],
        )
        if share > 0:
            own = f64(job.block_tallies + 8 * job.tally_width * (block * job.sides + channel))
            for j in range(job.tally_width):
                tallies[j] += factor * own[j]
            for j in range(outputs):
                slot = at.MOMENTS + 3 * j
                offset = summary[slot + 1] / summary[at.SUM]
                gap = summary[slot] + offset - out[j]
                out[j] += gap * share / (covered + share)
                out[outputs + j] += factor * (summary[slot + 2] - offset * summary[slot + 1])
                out[outputs + j] += gap * gap * share * covered / (covered + share)
            covered += share
    i32(job.lost)[place] = int(lost)
    i32(job.deaths)[job.filter * job.intervals + interval] = int(dead)


@inner
def _prepare_weights(job: Job, may_resample: bool) -> bool:
    """Decide whether to resample, and set what to subtract from each channel's log-weights.

    Both sides resample together, by the smaller ESS; a joint weight decides alone.
    """
    scalars, totals, joint, due = f64(job.scalars), f64(job.totals), job.channels == 3, False
    for channel in range(2 if joint else 0, job.channels):
        total, squares = totals[3 * channel + at.SUM], totals[3 * channel + at.SQUARES]
        due |= may_resample and 0 < total * total <= job.threshold * job.particles * squares
    for channel in range(job.channels):
        shift, total = totals[3 * channel + at.TOP], totals[3 * channel + at.SUM]
        if due and joint:  # A side keeps the ratio of its own weight to the joint one.
            shift += math.log(total / totals[6 + at.SUM]) - totals[6 + at.TOP]
        elif due:
            shift = 0.0
        scalars[at.SHIFTS + channel] = shift if total else math.inf
    scalars[at.RESAMPLED] = due
    return due


@inner
def _record_history(job: Job, cloud: int, place: int, resampled: bool) -> None:
    size = (job.sides * job.dim + job.channels) * job.stride * job.real
    copy(cloud, job.history + place * size, size)
    for side in range(job.sides):
        drawn = i32(job.ancestors + 4 * job.stride * side * (job.method >= at.MAXIMAL))
        lineage = i32(job.lineage + 4 * job.stride * (place * job.sides + side))
        for i in range(job.particles):
            lineage[i] = drawn[i] if resampled else i


def run_filters(jobs: np.ndarray) -> None:
    """Run the job's filter over its intervals, and then any that no other thread has taken."""
    job = jobs[0]
    scalars, totals = f64(job.scalars), f64(job.totals)
    size = (job.sides * job.dim + job.channels + job.tangent_rows) * job.stride * job.real
    first, last = job.blocks * job.member // job.team, job.blocks * (job.member + 1) // job.team
    while job.filter < job.filters:
        entry, scalars[at.FILTER] = job.filter // job.replicates, job.filter
        constants = job.constants + 8 * entry * job.constants_width
        slot = at.DATA + job.width + job.table_width + job.event_width + job.row_width
        copy(constants, job.scalars + 8 * slot, 8 * job.constants_width)
        home = cloud = job.clouds + job.filter * size
        for channel in range(job.channels):
            scalars[at.SHIFTS + channel] = scalars[at.RESAMPLED] = totals[3 * channel + at.TOP] = 0
            totals[3 * channel + at.SUM] = totals[3 * channel + at.SQUARES] = job.particles
        if job.first:  # An earlier call left this cloud, so its summaries are rebuilt.
            clear(job.tile, job.sides * (1 + job.dim) * BLOCK * job.real)
            for block in range(first, last):
                update_weights(job, cloud, block)
            if not wait_for_team(job):
                return
            for channel in range(job.channels):
                _combine(job, channel)

        for interval in range(job.first, job.last):
            scalars[at.INTERVAL] = interval
            resampled = _prepare_weights(job, 0 < interval < i64(job.lengths)[entry])
            offset = draw_offset(job) if resampled else 0.0
            if resampled:
                draw_ancestors(job, cloud, offset)
            if not wait_for_team(job):
                return
            target = home + job.spare - cloud if resampled else cloud
            for block in range(first, last):
                advance(job, cloud, target, entry, interval, block)
            cloud = target
            if not wait_for_team(job):
                return
            for channel in range(job.channels):
                before = job.particles if resampled else totals[3 * channel + at.SUM]
                _combine(job, channel)
                if job.member == 0:
                    _record(job, channel, interval, before)
            if job.member == 0 and (job.blocks > 1 or interval % 64 == 63):
                fetch_add(job.control, at.DONE, 1 if job.blocks > 1 else 64)
            place = -1
            if job.history:
                place = i64(job.kept)[(interval - job.first) * job.filters + job.filter]
            if place >= 0:
                if job.member == 0:
                    _record_history(job, cloud, place, resampled)
                if not wait_for_team(job):
                    return

        if job.member == 0 and cloud != home:
            copy(cloud, home, size)
        job.filter = fetch_add(job.control, at.NEXT_FILTER, 1)


def kernel() -> Any:
    """Return the compiled `run_filters`, which takes an array of one job."""
    return compiled(run_filters, _SIGNATURE)
