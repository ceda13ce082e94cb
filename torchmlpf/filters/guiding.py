"""Decides whether a filter is to be guided, and warns of a guide that cannot be trusted."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..engines.context import Context
from ..engines.guide import doubts
from ..engines.guide.scouting import coarsest_level, fitting_bytes, fitting_work
from ..engines.rung import Rung
from ..errors import warn
from ..sde import seeds
from .sampler import FilterSampler

# A guide must promise this many times less work, or this many more if a law has heavy tails.
_GAIN, _GAIN_WITH_HEAVY_TAILS = 3.0, 30.0
_TRIAL_SHARE = 0.25  # the most of the bootstrap filter's expected work that trying a guide may take
_SHARE_WITHOUT_RMSE = 0.02


def verdict_on(context: Context, rmse: float | None) -> doubts.Verdict:
    """Check the call's guide, once. A third of `rmse` is the share of likelihood it may miss."""
    guides = context.guides
    if guides.verdict is None:
        share = _SHARE_WITHOUT_RMSE if rmse is None else min(rmse / 3, 0.1)
        seed = seeds.derive(context.seed, "guide")
        guides.verdict = doubts.check(guides, guides.own.fit, share, seed)
    return guides.verdict


def warn_if_doubtful(context: Context, rung: Rung, rmse: float | None = None) -> None:
    """Warn of a guide that ran because it was asked for, but that its check found wanting."""
    verdict = verdict_on(context, rmse)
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
        if _expected_work(blind, measured) < least:
            return None
    dear = 2**15 * blind.steps(level, False) > context.budget_left
    if dear or fitting_bytes(problem, level) > context.memory / 2:
        return None
    engine, fit = context.engine, context.guides.own.fit
    if not fit.settled.all():
        return None
    verdict = verdict_on(context, rmse)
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


def _expected_work(sampler: FilterSampler, level: int) -> float:
    """Guess the work of a whole request from one pair, whose correction tells the finest level.

    Pairs on a lattice stay close, and so pay little for the finer levels. Others seldom do.
    """
    found, rmse = sampler.foresee(level), sampler.request.rmse
    if not found.is_finite:
        return math.inf
    if sampler.request.levels is None:
        finer = max(np.sqrt(found.value**2 + found.variance).max() / rmse, 1.0)
    else:
        finer = 2.0 ** (sampler.request.levels[-1] - level)
    finer = math.sqrt(finer) if sampler.template.step.noise.quasi_random else finer
    return 2 * found.side_variances[0].max() / rmse**2 * sampler.work(level, False) * finer


def _work(sampler: FilterSampler, level: int) -> float:
    """Return the work for a variance of 1, with a filter and two corrections like that of `level`."""
    found = sampler.foresee(level)
    if not found.is_finite:
        return math.inf
    single = found.side_variances[0].max() * sampler.work(level, False)
    pair = found.unit_variance.max() * sampler.work(level, True)
    return (math.sqrt(single) + 2 * math.sqrt(pair)) ** 2
