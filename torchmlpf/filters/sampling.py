"""Runs the rungs of a multilevel particle filter: of given sizes, or to a requested error."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from ..calls.options import DEFAULT_PARTICLES, Options
from ..calls.runner import Runner
from ..checks import whole_number
from ..engines.rung import Rung
from ..errors import BudgetError
from ..multilevel.allocation import as_levels, as_request, as_sizes, requested_levels
from ..multilevel.controller import run_to_tolerance
from ..multilevel.plans import Default
from ..multilevel.sampler import FEWEST_FOR_A_VARIANCE
from ..problem.problem import Problem
from ..steps.proposals.guided import MYOPIC, Guided
from . import diagnostics, guiding
from .ladder import Ladder
from .pooling import Quantity, filter_mean
from .sampler import Check, FilterSampler


def run_ladder(
    runner: Runner,
    quantity: Quantity,
    levels: Any,
    particles: Any,
    replicates: int | None,
    rmse: float | None = None,
    check: Check = diagnostics.diagnose,
    may_guide: bool = False,
    default: Default | None = None,
    pilot_size: int = 1,
) -> Ladder:
    """Run the rungs that the arguments of `multilevel_filter` describe, and diagnose them.

    Args:
        quantity: the estimate whose error `rmse` bounds.
        check: the function that warns of what went wrong inside the runs.
        may_guide: whether a pilot is to choose the proposal, if that is left open.
        default: how far the `rmse` may be eased, if it is not the caller's.
        pilot_size: the fewest particles that the pilot's clouds are known to need.
    """
    problem, given = runner.problem, requested_levels(rmse, levels, particles)
    if rmse is None:
        template = _suited(runner.options.rung(problem), quantity)
        rungs = given_rungs(problem, template, levels, particles, replicates)
        runs = runner.run_whole(rungs)
        check(problem, runs)
        if isinstance(template.step.proposal, Guided):
            guiding.warn_if_doubtful(runner, rungs[0])
        done = Ladder(runner, runs, runs[1:], [1.0] * len(runs))
        if len(runs) > 2:
            diagnostics.check_agreement(problem, [rung.level for rung in rungs])
        if len(runs) > 3:
            diagnostics.check_decay(done.telescope(quantity), rungs[0].replicates)
        return done

    request = as_request(rmse, levels, particles, replicates, 0.0)
    # Few replicates cannot show their own variance, so the pilot's has to hold for them. With a
    # lattice it does not hold for a cloud that is smaller than the pilot's.
    few = request.replicates is not None and request.replicates < FEWEST_FOR_A_VARIANCE
    small = particles is not None and np.ravel(particles)[0] < FilterSampler.largest_pilot

    def candidates(options: Options) -> list[Rung]:
        found = options.candidates(
            problem,
            lambda lattice: not (few and small) and runner.supports(lattice),
            given is None,
        )
        return [_suited(rung, quantity).replace(particles=pilot_size) for rung in found]

    def samplers(rungs: list[Rung]) -> list[FilterSampler]:
        return [FilterSampler(runner, rung, request, quantity, check) for rung in rungs]

    templates = candidates(runner.options)
    decay = 0.0 if particles is None else _papers_decay(problem, templates[0])
    request = dataclasses.replace(request, decay=decay, default=default or Default())
    if given is not None:
        runner.budget.require_rungs(problem, [templates[0].replace(level=given[-1])])
    runner.budget.announce(None)
    chosen, is_guided = samplers(templates), isinstance(templates[0].step.proposal, Guided)
    is_open = may_guide and not is_guided and runner.options.may_guide(problem)
    if is_open and chosen[0].is_worth_a_guide():
        guided = dataclasses.replace(runner.options, proposal="guided")
        chosen = guiding.guided_instead(chosen[0], lambda: samplers(candidates(guided))) or chosen
    try:
        sampler, pairs = run_to_tolerance(chosen)
    except BudgetError as error:
        if runner.guides.declined is None:
            raise
        raise BudgetError(f"{error} No guide was used, as {runner.guides.declined}.") from None
    if is_guided:
        guiding.warn_if_doubtful(runner, sampler.runs[0].rung, request.rmse)
    useful = sum(run.rung.cost(problem) for run in sampler.runs)
    return Ladder(
        runner, sampler.runs, pairs, sampler.weights, max(runner.budget.cost - useful, 0.0)
    )


def _suited(rung: Rung, quantity: Quantity) -> Rung:
    """Let a guide look ahead only for a smoother or a likelihood. The latter needs no summaries."""
    if rung.smooths or not isinstance(rung.step.proposal, Guided):
        return rung
    return (
        rung.with_proposal(MYOPIC) if quantity is filter_mean else rung.replace(lag=0, quantiles=())
    )


def given_rungs(
    problem: Problem,
    template: Rung,
    levels: Any,
    particles: Any,
    replicates: Any,
    decay: float | None = None,
) -> list[Rung]:
    """Make the rungs of given sizes. One number of particles falls by `2^decay` per level."""
    levels = as_levels(levels)
    particles = DEFAULT_PARTICLES if particles is None else particles
    falling = len(levels) > 1 and np.ndim(particles) == 0
    if decay is None:
        decay = _papers_decay(problem, template) if falling else 0.0
    if falling and levels[-1] >= 64:  # the budget refuses it by its finest rung alone
        levels = levels[-1:]
    sizes = as_sizes("particles", particles, len(levels), decay)
    return template.ladder(
        levels, sizes, whole_number("replicates", 1 if replicates is None else replicates, 1)
    )


def level_or_levels(level: Any, levels: Any) -> range:
    """Return the levels that either `level` or `levels` asks for. The default is level 4."""
    if levels is None:
        levels = [whole_number("level", 4 if level is None else level, 0)]
    elif level is not None:
        raise ValueError("Expected level, for one filter, or levels, but got both. Drop one.")
    return as_levels(levels)


def _papers_decay(problem: Problem, rung: Rung) -> float:
    """Return the power in `N_l ∝ h_l^((β + 2γ) / 4)`, for the strong rate β and `γ = 1`.

    It is from section 5.2 of Jasra, Kamatani, Osei and Zhou, "Multilevel particle filters:
    normalizing constant estimation".
    """
    return (rung.strong_rate(problem) + 2) / 4
