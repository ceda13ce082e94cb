"""Decides whether a filter is to be guided, and warns of a guide that cannot be trusted."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..engines.context import Context
from ..engines.guide import doubts
from ..engines.guide.scouting import coarsest_level, fitting_bytes, fitting_work
from ..engines.rung import Rung
from ..errors import BudgetError, warn
from ..sde import seeds
from .sampler import FilterSampler

# A guide must promise this many times less work, or this many more if a law has heavy tails.
_GAIN, _GAIN_WITH_HEAVY_TAILS = 3.0, 30.0
_TRIAL_SHARE = 0.25  # the most of the bootstrap filter's expected work that trying a guide may take
_SHARE_WITHOUT_RMSE = 0.02


def verdict_on(context: Context, rmse: float | None, level: int | None = None) -> doubts.Verdict:
    """Check the call's guide, once. A third of `rmse` is the share of likelihood it may miss.

    Args:
        level: the coarsest level that is run, if it is known.
    """
    guides = context.guides
    if guides.verdict is None:
        share = _SHARE_WITHOUT_RMSE if rmse is None else min(rmse / 3, 0.1)
        seed = seeds.derive(context.seed, "guide")
        guides.verdict = doubts.check(guides, guides.own.fit, share, seed, level)
    return guides.verdict


def warn_if_doubtful(context: Context, rung: Rung, rmse: float | None = None) -> None:
    """Warn of a guide that ran because it was asked for, but that its check found wanting."""
    verdict = verdict_on(context, rmse, rung.level)
    looks_ahead = rung.step.proposal.looks_ahead
    if doubt := verdict.doubt or (None if looks_ahead else verdict.filter_doubt):
        warn(doubts.warning(context.problem, doubt))


def guided_instead(
    blind: FilterSampler, make: Callable[[], list[FilterSampler]]
) -> list[FilterSampler] | None:
    """Return the guided samplers that `make` gives, if a trial finds them sound and much cheaper.

    `blind` is the bootstrap filter's sampler, whose pilot keeps what is measured here. The trial
    may take half of the budget.
    """
    context, problem = blind.context, blind.problem
    level, pilot = coarsest_level(problem), blind.pilot_levels(12)
    level = min(max(level, pilot.start), pilot[-1])
    least = fitting_work(problem, context.engine) / _TRIAL_SHARE
    # The first pair may be unstable, so only the one on the guide's own level can make the case.
    for measured in dict.fromkeys((pilot.start, level)):
        if _expected_work(blind, measured, _finer_levels(blind, measured)) < least:
            return None
    if fitting_bytes(problem, level) > context.memory / 2:
        return None
    engine, budget, chosen = (context.engine, context.engine_reason), context.budget, None
    context.budget -= context.budget_left / 2 if budget < math.inf else 0
    try:
        chosen = _trial(blind, make, level)
    except Exception as error:  # A fit calls the model at states that no particle would reach.
        reason = "the budget" if isinstance(error, BudgetError) else f"a {type(error).__name__}"
        context.declined = f"{reason} stopped its trial"
    context.budget = budget
    if context.engine != engine[0]:  # The guided step could not be fused.
        (context.engine, context.engine_reason), chosen = engine, None
    return chosen


def _trial(
    blind: FilterSampler, make: Callable[[], list[FilterSampler]], level: int
) -> list[FilterSampler] | None:
    """Fit the guide, check it, and compare its pair with the bootstrap filter's."""
    context, fit = blind.context, blind.context.guides.own.fit
    if not fit.settled.all():
        context.declined = "its fit found no fixed point"
        return None
    verdict, samplers = verdict_on(context, blind.request.rmse), make()
    looks_ahead = samplers[0].template.step.proposal.looks_ahead
    context.declined = verdict.doubt or (None if looks_ahead else verdict.filter_doubt)
    if context.declined:
        return None
    level = min(max(context.guides.level, level), blind.pilot_levels(12)[-1])
    finer = _finer_levels(samplers[0], level)
    guided, usual = (_expected_work(sampler, level, finer) for sampler in (samplers[0], blind))
    gain = _GAIN_WITH_HEAVY_TAILS if fit.has_heavy_tails else _GAIN
    return samplers if gain * guided < usual else None


def _finer_levels(sampler: FilterSampler, level: int) -> int:
    """Guess from one pair's correction how many levels above it the request will need."""
    found, request = sampler.foresee(level), sampler.request
    if request.levels is not None:
        return max(request.levels[-1] - level, 0)
    ratio = np.nan_to_num(np.sqrt(found.value**2 + found.variance).max() / request.rmse, nan=1e3)
    return math.ceil(math.log2(np.clip(ratio, 1, 1e3)))


def _expected_work(sampler: FilterSampler, level: int, finer: int) -> float:
    """Guess a request's work from one pair: by a ladder from there, or one filter at its top."""
    found = sampler.foresee(level)
    if not found.is_finite:
        return math.inf
    single = found.side_variances[0].max() * sampler.work(level, False)
    pair = found.unit_variance.max() * sampler.work(level, True)
    growth = 2.0 ** ((1 - sampler.table.variance_rate) / 2)
    ladder = math.sqrt(single) + math.sqrt(pair) * sum(growth**k for k in range(1, finer + 1))
    return 2 * min(ladder**2, single * 2**finer) / sampler.request.rmse**2
