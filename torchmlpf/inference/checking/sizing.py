"""Chooses the level, the proposal and the number of particles of a check, by small pilot runs.

The multilevel controller judges a likelihood or a state's mean. Neither shows the error of a
forecast of the data, so these pilots make the predictions themselves, and compare those.
"""

from __future__ import annotations

import math
from statistics import NormalDist

import torch

from ...calls.runner import Runner
from ...engines.rung import Rung
from ...filters import guiding
from ...guides.costs import CHECKED_ENTRIES, guide_level, setup_work
from ...multilevel.allocation import round_up
from ...problem.problem import Problem
from ...steps.proposals.guided import MYOPIC
from ...steps.step import BOOTSTRAP
from .predictor import PROBES, Predictions, Predictor

NOISE = 0.02  # the Monte Carlo error that is aimed at, in a residual or a standardised quantile
_PILOT_REPLICATES = 4
_LEAST_ESS = 16  # what each replicate should keep at its worst row
_MOST_RISES = 8
_MOST_PREDICTED = 2**25  # Open sizes keep within this number of predicted values.
_DENSITY = NormalDist().pdf(NormalDist().inv_cdf(PROBES[0]))


def bias_tolerance(problem: Problem) -> float:
    """Return a bias that is small in any one residual, and that no test on all of them can see."""
    seen = (~problem.series.values.isnan()).sum((0, 1)).max()
    return min(max(0.7 / math.sqrt(max(int(seen), 1)), 0.005), 0.03)


def choose_sizes(
    predictor: Predictor, template: Rung, level: int | None, particles: int | None
) -> tuple[Rung, float | None]:
    """Return the rung to run, and the step's bias in its residuals if the level was chosen.

    It fills in what the caller left open. With given sizes, no pilot runs. The bias is infinite if
    no two levels could be compared.
    """
    runner, problem = predictor.runner, predictor.problem
    given = template.replace(level=level or 0, particles=particles or 1)
    predictor.admit(given.with_proposal(BOOTSTRAP))  # before any work is spent on a pilot
    if level is not None and particles is not None:
        return given, None
    runner.budget.announce(None)
    rows = int(problem.series.lengths.sum())
    size = round_up(min(max(2**13 / math.sqrt(rows), 512), 2048), 16)
    first = max(guide_level(problem) - 1, 0) if level is None else level
    if level is None and template.step.proposal is MYOPIC:
        first = max(first, runner.guides.level - 1)
    rung = template.replace(level=first, particles=size, replicates=_PILOT_REPLICATES)
    pilot, bias = predictor.predict(rung), None
    # A guide's fit needs a level on which the particles stay finite.
    while level is None and _diverges(pilot) and _may_rise(runner, rung, first):
        rung = rung.replace(level=rung.level + 1)
        pilot = predictor.predict(rung)
    if _is_worth_a_guide(runner, pilot):
        pilot = _guided_instead(predictor, pilot, level is None) or pilot
    if level is None:
        pilot, level, bias = _refined(predictor, pilot, first)
    chosen = pilot.run.rung.replace(level=level, replicates=template.replicates)
    chosen = chosen.replace(particles=particles or _enough(predictor, pilot, chosen))
    runner.budget.announce(chosen.cost(problem))
    return chosen, bias


def _most_steps(runner: Runner) -> float:
    """Return the particle-steps that take some seconds, which are fewer for a large state."""
    return runner.engine.pace.brief / max(runner.problem.dynamics.dim / 4, 1)


def _diverges(pilot: Predictions) -> bool:
    """Tell whether most particles of some batch entry turned NaN or infinite at one row."""
    rung = pilot.run.rung
    return bool(pilot.run.lost.sum(1).max() > rung.replicates * rung.particles / 2)


def _may_rise(runner: Runner, rung: Rung, first: int) -> bool:
    """Tell whether a pilot on the next level, and a check four times its size, are affordable."""
    cost = 2 * rung.replace(level=rung.level + 1).cost(runner.problem)
    limit = min(_most_steps(runner), runner.budget.left / 2)
    return rung.level < first + _MOST_RISES and (rung.level == first or 4 * cost <= limit)


def _least_ess(pilot: Predictions) -> float:
    """Return the effective size of a replicate at the worst row before any filter died."""
    ess = pilot.run.ess.mean(1)
    return float(ess.where(ess >= 1, math.inf).min().clamp(max=pilot.run.rung.particles))


def _waste(pilot: Predictions) -> float:
    """Return how many particles it takes, at an average row, to have one effective particle."""
    return float((pilot.run.rung.particles / pilot.run.ess.clamp(min=1)).mean())


def _is_worth_a_guide(runner: Runner, pilot: Predictions) -> bool:
    """Tell whether most rows are sharp, or whether a few are and a guide is quick to check."""
    problem = runner.problem
    if pilot.run.rung.step.proposal is not BOOTSTRAP or not runner.options.may_guide(problem):
        return False
    work = setup_work(problem, runner.engine)
    work *= max(problem.batch_size / CHECKED_ENTRIES, 1)  # Every series is checked.
    return _waste(pilot) > 10 or (_least_ess(pilot) < 2 and work < 2 * runner.engine.pace.brief)


def _guided_instead(predictor: Predictor, blind: Predictions, may_rise: bool) -> Predictions | None:
    """Return a guided pilot, if it is much better than the `blind` one and passes its check."""
    runner, rung = predictor.runner, blind.run.rung.with_proposal(MYOPIC)

    def attempt() -> Predictions | None:
        if not guiding.has_settled(runner):
            return None
        level = max(rung.level, runner.guides.level - 1) if may_rise else rung.level
        guided = predictor.predict(rung.replace(level=level))
        if 2 * _waste(guided) > _waste(blind) and _least_ess(guided) < 4 * _least_ess(blind):
            return None
        runner.guides.declined = guiding.diagnosis(runner, None, of_moments=True).doubt
        return None if runner.guides.declined else guided

    return guiding.on_trial(runner, runner.budget.left / 2, attempt)


def _refined(
    predictor: Predictor, pilot: Predictions, first: int
) -> tuple[Predictions, int, float]:
    """Halve the step until the predictions settle. Return the last pilot, the level and its bias.

    A bias of the first order equals the last change, and halves with each further level. Noise may
    hide a change, so the level is chosen for the largest one that the pilots leave possible.
    """
    tolerance, least, most = bias_tolerance(predictor.problem), math.inf, math.inf
    while least > 4 * tolerance and _may_rise(predictor.runner, pilot.run.rung, first):
        finer = predictor.predict(pilot.run.rung.replace(level=pilot.run.rung.level + 1), pilot)
        pilot, (least, most) = finer, _change(predictor.problem, pilot, finer)
    rung = pilot.run.rung
    while most > tolerance and _may_rise(predictor.runner, rung, first):
        rung, most = rung.replace(level=rung.level + 1), most / 2
    return pilot, rung.level, most


def _change(problem: Problem, coarse: Predictions, fine: Predictions) -> tuple[float, float]:
    """Bound how far the predictions moved between two levels, from below and from above.

    It is the root mean square change, less its noise, in the probabilities below the coarser
    level's probes, in units of a residual. The bounds lie one standard error to either side.
    Missing values count apart, so that many rows hide no short forecast.
    """
    before, after = coarse.shares[..., : len(PROBES), :], fine.shares[..., len(PROBES) :, :]
    had, has = (~p.probes.isnan().any(2) for p in (coarse, fine))
    if _diverges(coarse) or ((has & ~had).any() and coarse.run.lost.any()):
        return math.inf, math.inf
    squares = (after.mean(2) - before.mean(2)).square().mean(2) / _DENSITY**2
    noise = (after.var(2) + before.var(2)).mean(2) / (before.shape[2] * _DENSITY**2)
    missing, least, most = problem.series.values.isnan(), 0.0, 0.0
    for cells in (had & has & missing, had & has & ~missing):
        if cells.any():
            excess, own = float((squares - noise)[cells].mean()), noise[cells]
            error = float(own.square().sum().sqrt()) / len(own)
            least, most = max(least, excess - error), max(most, max(excess, 0.0) + error)
    return math.sqrt(least), math.sqrt(most)


def typical_error(found: Predictions) -> float:
    """Return the root mean square error of the residuals that are not far out, or else 0."""
    errors = found.stderr[found.residuals.abs() < 3]
    return float(torch.nan_to_num(errors.square().mean().sqrt()))


def _enough(predictor: Predictor, pilot: Predictions, rung: Rung) -> int:
    """Return the particles in each replicate that bring the noise to `NOISE`, within limits."""
    runner, problem, own = predictor.runner, predictor.problem, pilot.run.rung
    rarest = min(min(p, 1 - p) for p in predictor.probabilities)
    wanted = max(
        own.replicates * own.particles * (typical_error(pilot) / NOISE) ** 2,
        rung.replicates * own.particles * _LEAST_ESS / _least_ess(pilot),
        2**13,  # The error of a 5% quantile is then about `NOISE` standard deviations.
        50 / rarest,
    )
    steps = max(2 * rung.steps(problem), 1)
    values = problem.series.lengths.sum() * problem.series.width
    most = min(_MOST_PREDICTED / values, _most_steps(runner) / steps)
    most = min(max(most, 2**11), 2**18, 0.9 * runner.budget.left / steps)
    return round_up(max(min(wanted, most) / rung.replicates, 128), 16)
