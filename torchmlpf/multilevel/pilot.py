"""Meets a requested error: a pilot run, a plan, and more replicates or levels until it holds."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..accuracy.planning import BIAS_SHARE, FEWEST_REPLICATES, Plan, Request
from ..accuracy.runner import Runner
from ..accuracy.survey import REPLICATES, Survey
from ..engines.rung import Run, Rung
from ..errors import BudgetError, DivergenceError, warn
from .rates import Order
from .telescope import Quantity

_PILOT_SHARE = 0.12  # of the planned work, that may go into a better pilot
_ROUNDS = 12


@dataclass(frozen=True)
class Outcome:
    """The rungs that make the estimate, and the pairs that its bias can be judged by."""

    runs: list[Run]
    pairs: list[Run]


def meet(
    request: Request,
    runner: Runner,
    quantity: Quantity,
    order: Order,
    template: Rung,
    others: Sequence[Mapping[str, Any]] = (),
) -> Outcome:
    """Run whatever brings the error of `quantity` within the request.

    Args:
        template: the settings that all rungs share, with the likeliest best coupling and scheme.
        others: changes to it that are worth a trial.
    """
    survey = Survey(runner, quantity, order, template, request).climb()
    if survey.is_hopeless:  # one more run shows the caller where the filter dies
        return Outcome(runner.run([survey.rung(survey.evidence.top, coupled=False)]), [])
    sound = survey.evidence.usable.start - 1
    if request.levels is not None and sound > request.levels[0]:
        raise DivergenceError(
            f"Some filters on level {sound - 1} had no particle left, so no error can be met from "
            f"level {request.levels[0]}. Start from level {sound} or above, or leave levels open."
        )
    plan, wasted = survey.plan(), 0.0

    def spare_work() -> float:
        hopeful = survey.evidence.pairs and survey.cost(plan.rungs) <= 16 * runner.left
        return _PILOT_SHARE * plan.work - survey.work - wasted if hopeful else 0.0

    # Rivals get clouds as large as the budget for pilots lets them have, to be judged fairly.
    while survey.refine(plan, spare_work() / (1 + len(others))):
        plan = survey.plan()
    for change in others:
        if survey.work < 2 * spare_work() and 10 * runner.engine.cost < runner.budget:
            rival = survey.rival(change)
            # The pilots are noisy, so the likelier setting stands unless it is clearly beaten.
            if rival.settled and not rival.is_hopeless and rival.plan().work < 0.7 * plan.work:
                survey, rival, plan = rival, survey, rival.plan()
            wasted += rival.work
    while survey.refine(plan, spare_work()):
        plan = survey.plan()

    _require_budget(survey, plan)
    runs = _carry_out(survey, plan)
    _report(survey, runs)
    trusted = survey.evidence.usable if survey.settled else ()
    return Outcome(runs, [survey.pairs[level] for level in trusted])


def _require_budget(survey: Survey, plan: Plan) -> None:
    runner, rmse, cost = survey.runner, survey.request.rmse, survey.cost(plan.rungs)
    if cost <= runner.left:
        return
    reach = 0.6 * (runner.left - runner.engine.cost)  # with room for a pilot that misjudges
    advice, looser, wanted = "Raise", rmse, cost
    for _ in range(40 if reach > 0 else 0):
        # No method's cost falls faster than this as the error grows, so no answer is skipped.
        looser = float(f"{looser * max((wanted / reach) ** 0.25, 1.5):.1g}")
        wanted = survey.cost(survey.plan(looser).rungs)
        if wanted <= reach:
            advice = f"rmse={looser:g} is within reach; ask for that, or raise"
            break
    raise BudgetError(
        f"rmse={rmse:g} would cost about {cost + runner.engine.cost:.2g} particle-steps, but the "
        f"budget is {runner.budget:.2g}. {advice} budget=."
    )


def _carry_out(survey: Survey, plan: Plan) -> list[Run]:
    """Run most of the plan, then add what its own errors call for."""
    request, runner, rungs = survey.request, survey.runner, plan.rungs
    replicates = request.replicates or survey.planner().evenly(
        max(rungs[0].replicates * 2 // 3, FEWEST_REPLICATES)
    )
    kept: list[Run] = []
    expected: list[np.ndarray] = []
    for _ in range(_ROUNDS):
        expected[len(kept) :] = map(survey.evidence.replicate_variance, rungs[len(kept) :])
        runs = runner.extend(kept, rungs, replicates)
        found = np.sum([survey.note(run).variance for run in runs], 0)
        if not np.isfinite(found).all():
            break
        planner, finest = survey.planner(), rungs[-1].level
        if request.levels is None and survey.settled:
            finest = planner.finest_levels(request.rmse, finest)[0]
        # Stopping when a noisy variance happens to be low would overstate the accuracy, so while
        # the replicates are few it is averaged with what was expected.
        doubt = REPLICATES / (REPLICATES + replicates)
        prior = np.clip(np.sum(expected, 0) / replicates, found, 3 * found)
        variance = (1 - doubt) * found + doubt * prior
        excess = float((variance / planner.allowed_variance(request.rmse, finest)).max())
        if excess <= 1 and finest == rungs[-1].level:
            break
        # A step at a time, since each makes the variance better known.
        more = replicates + planner.evenly(max(math.ceil(0.7 * replicates * (excess - 1)), 0))
        added = planner.sized(request, range(rungs[0].level, finest + 1)).rungs[len(rungs) :]
        extra = [dataclasses.replace(r, replicates=more - replicates) for r in rungs]
        extra += [dataclasses.replace(rung, replicates=more) for rung in added]
        pinned = request.replicates is not None and more > replicates
        if pinned and request.particles is not None:
            break
        # A run that was too small to enter the evidence may still have shown it to be hopeful.
        believed = (
            np.sum([survey.evidence.replicate_variance(rung) for rung in rungs], 0) / replicates
        )
        hope = math.sqrt(min(believed.sum() / max(found.sum(), 1e-300), 1.0))
        fresh = survey.plan(request.rmse * max(hope, 0.1) * (0.9 if pinned else 1))
        anew = pinned or fresh.work < planner.total_work(extra)
        if survey.cost(fresh.rungs if anew else extra) > runner.left:
            break
        if anew:
            rungs, kept, replicates = fresh.rungs, [], fresh.rungs[0].replicates
        else:
            rungs, kept, replicates = rungs + added, runs, more
    return runs


def _report(survey: Survey, runs: list[Run]) -> None:
    rmse = survey.request.rmse
    if not survey.settled:
        warn(
            f"The corrections had not begun to decay by level {survey.evidence.top}, so the bias "
            "is unknown and the error bars cannot be trusted. The model may be stiff, chaotic or "
            "discontinuous: give the data a smaller step, or raise budget=."
        )
        return
    bias = survey.planner().bias_squared(runs[-1].rung.level)
    variance = np.nan_to_num(np.sum([survey.read(run).variance for run in runs], 0))
    error = math.sqrt((variance + bias).max())
    if error > 1.1 * rmse:
        cause = "the bias of the finest level" if bias.max() > BIAS_SHARE * rmse**2 else "noise"
        warn(
            f"The error is about {error:.2g}, not the rmse={rmse:g} that was asked for, because of "
            f"{cause}. Leave levels, particles and replicates open, or raise budget=."
        )
