"""Decides whether a filter is to be guided, and warns of a guide that cannot be trusted."""

from __future__ import annotations

import math
from collections.abc import Callable

from ..engines.context import Context
from ..engines.guide import doubts
from ..engines.memory import fitting_bytes
from ..engines.rung import Rung
from ..errors import BudgetError, warn
from ..sde import seeds
from .sampler import FilterSampler

# A guide must promise this many times less work, or this many more if a law has heavy tails.
_GAIN, _GAIN_WITH_HEAVY_TAILS = 3.0, 30.0
_SHARE_WITHOUT_RMSE = 0.02
_FINEST = 16  # No pilot can foresee a guide's variance beyond this level, as its tables end.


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
    if fitting_bytes(problem, problem.guide_level) > context.memory / 2:
        return None
    engine, budget, chosen = (context.engine, context.engine_reason), context.budget, None
    context.budget -= context.budget_left / 2 if budget < math.inf else 0
    try:
        chosen = _trial(blind, make)
    except Exception as error:  # A fit calls the model at states that no particle would reach.
        reason = "the budget" if isinstance(error, BudgetError) else f"a {type(error).__name__}"
        context.declined = f"{reason} stopped its trial"
    context.budget = budget
    if context.engine != engine[0]:  # The guided step could not be fused.
        (context.engine, context.engine_reason), chosen = engine, None
    return chosen


def _trial(
    blind: FilterSampler, make: Callable[[], list[FilterSampler]]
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
    lowest = [
        s.foresee(blind.level_to_compare(0)) for s in (samplers[0], blind) if s.request.levels
    ]
    if not all(pair.is_finite for pair in lowest):  # The caller's levels start too low.
        return None
    level = blind.level_to_compare(context.guides.level)
    finer = samplers[0].finer_levels(level)
    if level + finer > _FINEST:
        context.declined = f"the request would take it beyond level {_FINEST}"
        return None
    guided, usual = (sampler.expected_work(level, finer) for sampler in (samplers[0], blind))
    gain = _GAIN_WITH_HEAVY_TAILS if fit.has_heavy_tails else _GAIN
    return samplers if gain * guided < usual else None
