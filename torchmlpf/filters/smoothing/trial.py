"""A small smoother shows whether a guide pays, and how many particles a useful one needs."""

from __future__ import annotations

import dataclasses
import functools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...calls.budget import charge
from ...calls.runner import Runner
from ...engines.run import Run
from ...engines.rung import Rung
from ...guides.costs import GUIDE_RISE, guide_level, setup_work
from ...multilevel.allocation import round_up
from ...multilevel.telescope import WINDOW
from ...problem.problem import Problem
from .. import guiding
from ..pooling import mean_weights, pooled_moments

REPLICATES = 16
SHARE = 0.05  # the error that is aimed at by default, in standard deviations of the state
_SIZES = {"bootstrap": 128, "guided": 32}  # of a trial's clouds
_MOST_PARTICLES, _MOST_WORK = 8192, 1e9
_LARGEST_GROWTH = 16  # The needs of a cloud that is too small can be told only so far ahead.
_REMEDY = "less data or a longer step, as the smoother's pilot does not fit"


@dataclass(frozen=True)
class Trial:
    """What one run of a smoother says about the sizes of others. Failed entries do not count."""

    problem: Problem
    run: Run

    @functools.cached_property
    def is_alive(self) -> Tensor:
        """`(B, R)`: the filters that kept some weight to the end."""
        return self.run.side_totals[:, :, 0].isfinite()

    @functools.cached_property
    def scale(self) -> Tensor:
        """`(B, T, k)`: each standard deviation, or its component's usual one if that is larger.

        A component that is all but known is measured against how much it moves.
        """
        run = self.run
        weights = mean_weights(run)
        mean, variance = (p.value[:, 0] for p in pooled_moments(run.mean, run.variance, weights))
        motion = (mean - mean.nanmean(1, keepdim=True)).square().nanmean(1, keepdim=True)
        least = variance.nanmean(1, keepdim=True).maximum(4e-4 * motion)
        scale = variance.fmax(least).sqrt().fmax(1e-4 * mean.abs())
        return scale.where(scale > 0, 1.0)

    @functools.cached_property
    def _particles_per_lineage(self) -> Tensor:
        assert self.run.lineages is not None
        total = (self.run.lineages[:, :, 0] * self.is_alive[..., None]).sum(1)
        particles = self.run.rung.particles * self.is_alive.sum(1, keepdim=True)
        return (particles / total).nan_to_num(1.0)

    @property
    def inefficiency(self) -> float:
        """How many particles are worth one independent draw, at a hard row."""
        return _at_a_hard_row(self._particles_per_lineage)

    @property
    def is_too_small(self) -> bool:
        """Whether some row has so few ancestors that more particles would show a greater loss."""
        return 2.5 * float(self._particles_per_lineage.max()) > self.run.rung.particles

    @property
    def path_inefficiency(self) -> float:
        """The same for whole paths, to which the losses of all the stretches add up."""
        summed = (self._particles_per_lineage - 1).sum(1) / max(self.run.rung.lag, 1)
        return max(1 + float(summed.max()), self.inefficiency)

    def cloud(self, variance: float) -> int:
        """Return the particles that keep the O(1/N) bias of one filter small.

        Args:
            variance: the most that the log-likelihood of the rows around any one may have.
        """
        run, alive = self.run, self.is_alive[..., None]
        running = run.increments[:, :, 0].where(alive, 0.0).cumsum(-1)
        recent = running - torch.nn.functional.pad(running, (2 * WINDOW, 0))[..., : -2 * WINDOW]
        recent = recent.where(alive, torch.nan)
        noise = (recent - recent.nanmean(1, keepdim=True)).square().nanmean(1).nan_to_num(0.0)
        ess = run.ess[:, :, 0].where(alive, torch.nan).nanmean(1).nan_to_num(math.inf)
        growth = max(_at_a_hard_row(noise) / variance, 10 * _at_a_hard_row(1 / ess))
        if (self.is_alive.any(1) & ~self.is_alive.all(1)).any():
            growth = max(growth, 4.0)
        return round_up(max(min(growth, _LARGEST_GROWTH) * run.rung.particles, 32), 16)

    def particles_for(self, draws: float, replicates: int = REPLICATES) -> int:
        """Return the size of clouds that together are worth so many independent draws."""
        return max(round_up(draws * self.inefficiency / replicates, 16), self.cloud(0.5))

    def work_for(self, draws: float, level: int) -> float:
        rung = self.run.rung.replace(level=level, particles=self.particles_for(draws))
        return rung.total_work(self.problem)

    def draws_for(self, rmse: float | None) -> float:
        """Count the independent draws that give an `rmse`, or else the default error."""
        return SHARE**-2 if rmse is None else float((self.scale.max() / rmse).clamp(max=1e9)) ** 2


def _at_a_hard_row(needs: Tensor) -> float:
    """Return what 19 rows in 20 need, or a third of the most, from `(B, T)` in the neediest entry.

    Sizes that followed the worst row alone would grow with the length of the series.
    """
    usual = needs.kthvalue(math.ceil(0.95 * needs.shape[1]), 1).values
    return max(float(usual.max()), float(needs.max()) / 3)


def choose_proposal(runner: Runner, level: int | None, rmse: float | None) -> Trial:
    """Try the proposals that are open, and return the trial of the better one.

    `level` and `rmse` are the caller's, if any.
    """
    options, problem = runner.options, runner.problem
    usual = _first_trial(runner, options.rung(problem), level)
    draws = usual.draws_for(rmse)
    finest = usual.run.rung.level + 2 if level is None else level

    def guided() -> Trial | None:
        nonlocal usual
        if not guiding.has_settled(runner):
            return None
        template = dataclasses.replace(options, proposal="guided").rung(problem)
        found = _large_enough(runner, _first_trial(runner, template, level))
        if found.is_alive.sum() < usual.is_alive.sum():
            return None
        # A blind trial that is too small flatters itself, so it grows until it is beaten.
        work = found.work_for(draws, finest)
        while not guiding.gains(runner, work, usual.work_for(draws, finest)):
            if (larger := _larger(runner, usual)) is None:
                return None
            usual = larger
        runner.guides.declined = guiding.doubt(runner, found.run.rung, draws**-0.5, level)
        return None if runner.guides.declined else found

    chosen = None
    if options.may_guide(problem) and not problem.dynamics.exact:
        # The pilot, the finer levels and the paths take several times the work of one rung.
        setup = setup_work(problem, runner.engine)
        if usual.is_too_small or 8 * usual.work_for(draws, finest) > setup:
            chosen = guiding.on_trial(runner, runner.budget.left / 2, guided)
    return chosen or _large_enough(runner, usual)


def _first_trial(runner: Runner, template: Rung, level: int | None) -> Trial:
    """Run small clouds on a cheap level, or on the first above it where they do not diverge."""
    problem, name = runner.problem, template.step.proposal.name
    lowest = runner.guides.level if name == "guided" else guide_level(problem)
    if level is None:  # A stiff drift may leave states that are absurd, yet finite.
        lowest = max(lowest, int(problem.stable_levels.min()))
    limits = (lowest + GUIDE_RISE, level, problem.series.max_level)
    highest = min(limit for limit in limits if limit is not None)
    rung = template.replace(particles=_SIZES[name], replicates=REPLICATES, quantiles=())
    for own in range(min(lowest, highest), highest + 1):
        rung = rung.replace(level=own)
        runner.budget.require(charge(problem, [rung]), _REMEDY)
        trial = Trial(problem, runner.run_in_pieces([rung])[0])
        diverged = trial.run.lost.sum((2, 3)) > rung.particles // 2
        if diverged.double().mean() <= 0.5:
            break
    return trial


def _larger(runner: Runner, trial: Trial) -> Trial | None:
    """Repeat a trial that is too small with four times the particles, if that is cheap."""
    rung = trial.run.rung.replace(particles=4 * trial.run.rung.particles)
    is_cheap = rung.total_work(trial.problem) < _MOST_WORK and rung.particles <= _MOST_PARTICLES
    if (
        not (trial.is_too_small and is_cheap)
        or 20 * charge(trial.problem, [rung]) > runner.budget.left
    ):
        return None
    return Trial(trial.problem, runner.run_in_pieces([rung])[0])


def _large_enough(runner: Runner, trial: Trial) -> Trial:
    while larger := _larger(runner, trial):
        trial = larger
    return trial
