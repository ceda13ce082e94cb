"""The filter itself. One thread runs it alone, or as a member of a team that shares each cloud."""

from __future__ import annotations

import math

import numpy as np

from . import layout as at
from .ancestors import block_factor, draw_ancestors
from .block import advance, summarise
from .layout import BLOCK, Cases, Own, Plan, Results, Shared
from .native import fetch_add, inner, meet
from .rows import copy


@inner
def _combine(summaries: np.ndarray, totals: np.ndarray) -> None:
    """Sum the blocks in a fixed order, so that the number of threads cannot matter."""
    for channel in range(len(totals)):
        top, total, squares = -np.inf, 0.0, 0.0
        for block in range(summaries.shape[1]):
            top = max(top, summaries[channel, block, at.TOP])
        for block in range(summaries.shape[1] if top > -np.inf else 0):
            factor = math.exp(summaries[channel, block, at.TOP] - top)
            total += factor * summaries[channel, block, at.SUM]
            squares += factor * factor * summaries[channel, block, at.SQUARES]
        totals[channel, at.TOP], totals[channel, at.SUM] = top, total
        totals[channel, at.SQUARES] = squares


@inner
def _moments(summaries: np.ndarray, totals: np.ndarray, side: int, out: np.ndarray) -> None:
    """The means and then the variances of a side, from those of its blocks."""
    outputs = len(out) // 2
    for j in range(len(out)):
        out[j] = 0.0 if totals[side, at.SUM] > 0 else np.nan
    covered = 0.0
    for block in range(summaries.shape[1] if totals[side, at.SUM] > 0 else 0):
        summary, factor = summaries[side, block], block_factor(summaries, totals, side, block)
        share = factor * summary[at.SUM]
        if share > 0:
            for j in range(outputs):
                gap = summary[at.MOMENTS + j] - out[j]
                out[j] += gap * share / (covered + share)
                out[outputs + j] += factor * summary[at.MOMENTS + outputs + j]
                out[outputs + j] += gap * gap * share * covered / (covered + share)
            covered += share


def run_filters(
    plan: Plan, cases: Cases, results: Results, shared: Shared, own: Own,
    run: int, member: int, team: int,
) -> None:  # fmt: skip
    """Run filter number `run` over the plan's intervals, and then any that nobody has taken."""
    scalars, totals, summaries, control = own.scalars, own.totals, shared.summaries, results.control
    rows, channels, blocks = plan.sides * plan.dim, len(totals), summaries.shape[1]
    first_block, last_block = blocks * member // team, blocks * (member + 1) // team
    first, last = first_block * BLOCK, last_block * BLOCK
    scalars[at.KEY_LOW], scalars[at.KEY_HIGH] = plan.key_low, plan.key_high
    while run < len(results.clouds):
        case = run // plan.replicates
        scalars[at.FILTER] = run
        for j in range(cases.constants.shape[1]):
            scalars[at.ROW_OF_DATA + cases.values.shape[2] + j] = cases.constants[case, j]
        cloud, spare = results.clouds[run], shared.spare
        for channel in range(channels):
            for block in range(first_block, last_block):
                start, end = block * BLOCK, (block + 1) * BLOCK
                weights = shared.weights[channel, start:end]
                copy(cloud[rows + channel, start:end], own.tile[: len(weights)])
                summary = summaries[channel, block]
                summarise(
                    plan.exponentiate,
                    scalars,
                    own.tile,
                    np.int64(0),
                    np.int64(BLOCK),
                    weights,
                    summary,
                )
        if not meet(shared.barrier, team, control, plan.give_way):
            return
        _combine(summaries, totals)

        for interval in range(plan.first, plan.last):
            scalars[at.INTERVAL] = interval
            # Both sides resample together, by the smaller ESS; a joint weight decides alone.
            resampled = False
            for channel in range(2 if plan.joint else 0, channels):
                total, squares = totals[channel, at.SUM], totals[channel, at.SQUARES]
                resampled |= (
                    total > 0 and total * total <= plan.threshold * plan.particles * squares
                )
            resampled &= 0 < interval < cases.lengths[case]
            if resampled:
                draw_ancestors(plan, shared, own, cloud, member, team)
            if not meet(shared.barrier, team, control, plan.give_way):
                return
            target = spare if resampled else cloud
            for block in range(first_block, last_block):
                advance(
                    plan,
                    cases,
                    shared,
                    own,
                    control,
                    cloud,
                    target,
                    resampled,
                    case,
                    interval,
                    block,
                )
            if resampled:
                cloud, spare = spare, cloud
            if len(results.trail):
                for row in range(len(cloud)):
                    copy(
                        cloud[row, first:last],
                        results.trail[interval - plan.first, run, row, first:last],
                    )
                for side in range(plan.sides):
                    drawn = shared.ancestors[side if plan.method >= at.MAXIMAL else 0]
                    for i in range(first, min(last, plan.particles)):
                        results.lineage[interval - plan.first, run, side, i] = (
                            drawn[i] if resampled else i
                        )
            if not meet(shared.barrier, team, control, plan.give_way):
                return

            for channel in range(channels if member == 0 else 0):
                before = plan.particles if resampled else totals[channel, at.SUM]
                results.increments[run, channel, interval] = before
            _combine(summaries, totals)
            for channel in range(channels if member == 0 else 0):
                total, before = totals[channel, at.SUM], results.increments[run, channel, interval]
                increment = totals[channel, at.TOP] + math.log(total / before)
                results.increments[run, channel, interval] = increment if total > 0 else -np.inf
                ess = total * total / totals[channel, at.SQUARES]
                results.ess[run, channel, interval] = ess if total > 0 else 0.0
                if channel < plan.sides:
                    _moments(summaries, totals, channel, results.moments[run, channel, interval])
                    for block in range(blocks):
                        results.lost[run, channel, interval] += summaries[channel, block, at.LOST]
            if member == 0 and (blocks > 4 or interval % 16 == 15):
                fetch_add(control, at.DONE, 1 if blocks > 4 else 16)

        for row in range(len(cloud)):
            copy(cloud[row, first:last], results.clouds[run, row, first:last])
        run = fetch_add(control, at.NEXT_FILTER, 1)
