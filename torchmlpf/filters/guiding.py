"""Decides whether a filter is to be guided, and warns of a guide that cannot be trusted."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import torch

from ..calls.runner import Runner
from ..engines.rung import Rung
from ..errors import Attempt, BudgetError, warn
from ..guides.costs import fitting_bytes, guide_level
from ..guides.diagnostics import Diagnosis, check_guide, guide_warning
from ..problem.problem import Problem
from .sampler import FilterSampler

T = TypeVar("T")

# A guide must promise this many times less work, or this many more if a law has heavy tails.
_GAIN, _GAIN_WITH_HEAVY_TAILS = 3.0, 30.0
_SHARE_WITHOUT_RMSE = 0.02
_FINEST = 16  # No pilot can foresee a guide's variance beyond this level, as its tables end.


def diagnosis(
    runner: Runner, rmse: float | None, level: int | None = None, of_moments: bool = False
) -> Diagnosis:
    """Run `check_guide` on the call's guide, once. It may miss a third of `rmse`, as a share."""
    guides = runner.guides
    if of_moments not in guides.diagnoses:
        share = _SHARE_WITHOUT_RMSE if rmse is None else min(rmse / 3, 0.1)
        seed = runner.streams.named("guide")
        found = check_guide(guides, guides.own.fit, share, seed, level, of_moments=of_moments)
        guides.diagnoses[of_moments] = found
    return guides.diagnoses[of_moments]


def _rounding(problem: Problem, rmse: float | None) -> str | None:
    """Say if rounding would exceed the request. A guide can leave less noise than that."""
    least = 4 * torch.finfo(problem.dynamics.dtype).eps * problem.series.rows**0.5
    if rmse is None or rmse >= least:
        return None
    remedy = "; dtype=torch.float64 has less" * (problem.dynamics.dtype != torch.float64)
    return f"rounding may leave an error of {least:.1g}{remedy}"


def doubt(runner: Runner, rung: Rung, rmse: float | None, level: int | None) -> str | None:
    """Say why a rung's guide cannot be trusted. One that stops at the next row has two checks."""
    rounding = (
        None if rung.smooths else _rounding(runner.problem, rmse)
    )  # It concerns a likelihood.
    found = rounding or diagnosis(runner, rmse, level).doubt
    if found or rung.step.proposal.looks_ahead:
        return found
    return diagnosis(runner, rmse, of_moments=True).doubt


def warn_if_doubtful(runner: Runner, rung: Rung, rmse: float | None = None) -> None:
    """Warn of a guide that ran because it was asked for, but that its check found wanting."""
    if reason := doubt(runner, rung, rmse, rung.level):
        warn(guide_warning(runner.problem, reason))


def has_settled(runner: Runner) -> bool:
    """Fit the call's guide, and decline it unless its fit has settled."""
    if not runner.guides.own.fit.settled.all():
        runner.guides.declined = "its fit found no fixed point"
        return False
    return True


def gains(runner: Runner, guided: float, usual: float) -> bool:
    """Tell whether the work that a guide promises is enough below the bootstrap filter's."""
    gain = _GAIN_WITH_HEAVY_TAILS if runner.guides.own.fit.has_heavy_tails else _GAIN
    return gain * guided < usual


def guided_instead(
    blind: FilterSampler, make: Callable[[], list[FilterSampler]]
) -> list[FilterSampler] | None:
    """Return the guided samplers that `make` gives, if a trial finds them sound and much cheaper.

    `blind` is the bootstrap filter's sampler, whose pilot keeps what is measured here. The trial
    may take half of the budget.
    """
    runner = blind.runner
    if rounding := _rounding(runner.problem, blind.request.rmse):
        runner.guides.declined = rounding
        return None
    return on_trial(runner, runner.budget.left / 2, lambda: _trial(blind, make))


def on_trial(runner: Runner, budget: float, attempt: Callable[[], T | None]) -> T | None:
    """Try some work with a guide that nobody asked for, and note in `declined` what stopped it.

    The work must stay within `budget` and on the engine that is in use, and the guide's fit within
    half of the memory.
    """
    engine, problem = runner.engine, runner.problem
    if fitting_bytes(problem, guide_level(problem)) > runner.memory.limit / 2:
        return None
    with runner.trial(budget):
        with Attempt() as trial:  # A fit calls the model at states that no particle would reach.
            found = attempt()
        if error := trial.error:
            reason = "the budget" if isinstance(error, BudgetError) else f"a {type(error).__name__}"
            runner.guides.declined, found = f"{reason} stopped its trial", None
        return found if runner.engine is engine else None  # Else it refused the guided step.


def _trial(
    blind: FilterSampler, make: Callable[[], list[FilterSampler]]
) -> list[FilterSampler] | None:
    """Fit the guide, compare its pair with the bootstrap filter's, and check it if it wins."""
    runner = blind.runner
    if not has_settled(runner):
        return None
    samplers = make()
    lowest = [
        s.foresee(blind.level_to_compare(0)) for s in (samplers[0], blind) if s.request.levels
    ]
    if not all(pair.is_finite for pair in lowest):  # The caller's levels start too low.
        return None
    level = blind.level_to_compare(runner.guides.level)
    finer = samplers[0].finer_levels(level)
    if level + finer > _FINEST:
        runner.guides.declined = f"the request would take it beyond level {_FINEST}"
        return None
    guided, usual = (sampler.expected_work(level, finer) for sampler in (samplers[0], blind))
    if not gains(runner, guided, usual):
        return None
    runner.guides.declined = doubt(runner, samplers[0].template, blind.request.rmse, None)
    return None if runner.guides.declined else samplers
