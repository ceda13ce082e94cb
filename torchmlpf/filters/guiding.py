"""Decides whether a filter is to be guided, and gives a guided one the filter's own moments."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from ..engines.context import Context
from ..engines.guide import doubts
from ..engines.guide.scouting import coarsest_level, fitting_bytes, fitting_work
from ..engines.rung import Run, Rung
from ..errors import warn
from ..multilevel.allocation import round_up
from ..multilevel.sampler import Request
from ..sde import seeds
from ..sde.proposals.guided import MYOPIC
from ..sde.step import BOOTSTRAP
from . import diagnostics
from .ladder import Ladder, filter_mean
from .sampler import FilterSampler

# A guide must promise this many times less work, or this many more if a law has heavy tails.
_GAIN, _GAIN_WITH_HEAVY_TAILS = 3.0, 30.0
_TRIAL_SHARE = 0.25  # the most of the bootstrap filter's expected work that trying a guide may take
_SHARE_WITHOUT_RMSE = 0.02


def _verdict(context: Context, rmse: float | None) -> doubts.Verdict:
    """Check the call's guide, once. A third of `rmse` is the share of likelihood it may miss."""
    guides = context.guides
    if guides.verdict is None:
        share = _SHARE_WITHOUT_RMSE if rmse is None else min(rmse / 3, 0.1)
        seed = seeds.derive(context.seed, "guide")
        guides.verdict = doubts.check(guides, guides.own.fit, share, seed)
    return guides.verdict


def warn_if_doubtful(context: Context, rung: Rung, rmse: float | None = None) -> None:
    """Warn of a guide that ran because it was asked for, but that its check found wanting."""
    verdict = _verdict(context, rmse)
    looks_ahead = rung.step.proposal.looks_ahead
    if doubt := verdict.doubt or (None if looks_ahead else verdict.filter_doubt):
        warn(doubts.warning(context.problem, doubt))


def guided_instead(
    blind: FilterSampler, make: Callable[[], list[FilterSampler]]
) -> list[FilterSampler] | None:
    """Return the guided samplers that `make` gives, if a trial finds them sound and much cheaper.

    `blind` is the bootstrap filter's sampler, whose pilot keeps what is measured here.
    """
    context, problem, rmse = blind.context, blind.problem, blind.request.rmse
    level, pilot = coarsest_level(problem), blind.pilot_levels(12)
    level = min(max(level, pilot.start), pilot[-1])
    least = fitting_work(problem, context.engine) / _TRIAL_SHARE
    # The first pair may be unstable, so only the one on the guide's own level can make the case.
    for measured in dict.fromkeys((pilot.start, level)):
        variance = np.nan_to_num(blind.foresee(measured).side_variances[0], nan=math.inf).max()
        if 2 * variance / rmse**2 * blind.work(level, False) < least:
            return None
    dear = 2**15 * blind.steps(level, False) > context.budget_left
    if dear or fitting_bytes(problem, level) > context.memory / 2:
        return None
    engine, fit = context.engine, context.guides.own.fit
    if not fit.settled.all():
        return None
    verdict = _verdict(context, rmse)
    samplers = make()
    looks_ahead = samplers[0].template.step.proposal.looks_ahead
    if verdict.doubt or (verdict.filter_doubt and not looks_ahead):
        context.declined = verdict.doubt or verdict.filter_doubt
        return None
    level = min(max(context.guides.level, level), pilot[-1])
    gain = _GAIN_WITH_HEAVY_TAILS if fit.has_heavy_tails else _GAIN
    slower = 30 if context.engine != engine else 1  # as when only the guided step is not fusable
    is_better = gain * slower * _work(samplers[0], level) < _work(blind, level)
    return samplers if is_better else None


def _work(sampler: FilterSampler, level: int) -> float:
    """Return the work for a variance of 1, with a filter and two corrections like that of `level`."""
    found = sampler.foresee(level)
    if not found.is_finite:
        return math.inf
    single = found.side_variances[0].max() * sampler.work(level, False)
    pair = found.unit_variance.max() * sampler.work(level, True)
    return (math.sqrt(single) + 2 * math.sqrt(pair)) ** 2


def with_filter_moments(ladder: Ladder, rmse: float | None) -> Ladder:
    """Run every rung again with a guide that stops at the next row, for the state's moments.

    A guide that looks ahead leaves clouds that follow the smoother. Dividing its twist out would
    give the filter only by weights that may have no variance at all. With `rmse`, the second runs
    get as many particles as honest error bars need.
    """
    context, problem = ladder.context, ladder.context.problem
    asked, verdict = context.options.rung(problem), _verdict(context, rmse)
    first = ladder.runs[0].rung
    template = first.replace(lag=asked.lag, quantiles=asked.quantiles).with_proposal(MYOPIC)
    if verdict.filter_doubt and not verdict.blind_collapsed:
        template = template.with_proposal(BOOTSTRAP)
    elif verdict.filter_doubt and not verdict.doubt:
        warn(doubts.warning(problem, verdict.filter_doubt, "filter's means and variances"))
    own = len(ladder.runs)
    runs = ladder.runs + [run for run in ladder.pairs if not _has_pair(ladder.runs, run)][-3:]
    rungs = [
        template.replace(
            level=r.level, coupled=r.coupled, particles=r.particles, replicates=r.replicates
        )
        for r in (run.rung for run in runs)
    ]
    if rmse is None:
        again = context.run_whole(rungs, "moments")
    else:
        again = context.run_in_pieces(_enlarged(context, template, rungs, rmse))
    diagnostics.diagnose_moments(problem, again[:own])
    merged = [
        dataclasses.replace(
            new,
            rung=old.rung.replace(lag=asked.lag, quantiles=asked.quantiles),
            ess=old.ess,
            totals=old.side_totals,
        )
        for old, new in zip(runs, again, strict=True)
    ]
    pairs = sorted((run for run in merged if run.rung.coupled), key=lambda run: run.rung.level)
    while any(b.rung.level != a.rung.level + 1 for a, b in itertools.pairwise(pairs)):
        pairs = pairs[1:]
    spent = sum(run.rung.cost(problem) for run in (*ladder.runs, *again[:own]))
    pilot_cost = 0.0 if rmse is None else max(context.cost - spent, 0.0)
    return Ladder(context, merged[:own], ladder.pairs, pilot_cost, mean_pairs=pairs)


def _has_pair(runs: Sequence[Run], pair: Run) -> bool:
    return any(run.rung.coupled and run.rung.level == pair.rung.level for run in runs)


def _enlarged(context: Context, template: Rung, rungs: list[Rung], rmse: float) -> list[Rung]:
    """Give the rungs the particles that keep their O(1/N) errors small, as the budget allows."""
    sampler = FilterSampler(context, template, Request(rmse), filter_mean, diagnostics.diagnose)
    level = max(min(rungs[0].level + 1, context.guides.level + 1), 1)
    sampler.pilot_size = 128
    if 4 * 16 * 128 * sampler.steps(level, True) < context.budget_left:
        sampler.measure(level)
        single, pair = sampler.floor(level, False), sampler.floor(level, True)
        rungs = [
            rung.replace(
                particles=max(rung.particles, round_up(pair if rung.coupled else single, 16))
            )
            for rung in rungs
        ]
    share = context.budget_left / context.charge(rungs)
    if share < 1:
        rungs = [rung.replace(particles=max(int(share * rung.particles), 1)) for rung in rungs]
    return rungs
