"""Chooses and runs the rungs behind a smoother's moments, and chooses the level of its paths."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ...calls.budget import charge
from ...calls.runner import Runner
from ...engines.run import Run
from ...multilevel.plans import Default
from ...multilevel.telescope import Pooled
from ...steps.proposals.guided import Guided
from .. import diagnostics, guiding
from ..ladder import Ladder
from ..pooling import filter_mean, mean_weights, pooled_moments
from ..sampling import run_ladder
from .trial import SHARE, Trial

_PILOT_DRAWS = 64  # the independent draws that each run of a pilot is to be worth
_REMARK = " That rmse is the default, in standard deviations. A level or an rmse replaces it."
_DEFAULT = Default(work=5e9, loosest=0.25, remark=_REMARK)


def on_one_level(
    runner: Runner, trial: Trial, level: int, particles: int | None, replicates: int
) -> Ladder:
    """Run one rung. If its size is open, run it again with more while it proves too small."""
    problem = runner.problem

    def size(trial: Trial) -> int:
        affordable = SHARE**-2 * min(_DEFAULT.work / trial.work_for(SHARE**-2, level), 1)
        return trial.particles_for(max(affordable, _DEFAULT.loosest**-2), replicates)

    rung = runner.options.rung(problem).replace(level=level, replicates=replicates)
    rung = rung.replace(particles=particles or size(trial))
    while True:
        trial = Trial(problem, runner.run_in_pieces([rung])[0])
        larger = rung.replace(particles=size(trial))
        is_dear = larger.total_work(problem) > 4 * _DEFAULT.work
        is_dear |= 4 * charge(problem, [larger]) > runner.budget.left
        if particles or is_dear or larger.particles < 2 * rung.particles:
            break
        rung = larger
    diagnostics.diagnose(problem, [trial.run])
    if isinstance(rung.step.proposal, Guided):
        guiding.warn_if_doubtful(runner, rung)
    return Ladder(runner, [trial.run], [], [1.0])


def to_tolerance(
    runner: Runner,
    trial: Trial,
    level: int | None,
    particles: int | None,
    replicates: int | None,
    rmse: float | None,
) -> Ladder:
    """Have the controller bound the errors of the mean and of the standard deviation.

    The step may bias a variance where it leaves the mean alone, as in a forecast. Without an
    `rmse`, both errors are measured in units of the trial's standard deviations.
    """
    # A small error in a variance is twice the standard deviation times the error in that.
    scale = trial.scale[:, None]
    units = torch.cat([torch.ones_like(scale), 2 * scale], -1)
    if rmse is None:
        units = units * scale.tile(2)

    def moments(run: Run) -> Pooled:
        weights = mean_weights(run)
        parts = (vars(part).values() for part in pooled_moments(run.mean, run.variance, weights))
        value, each, shifts = (torch.cat(pair, -1) for pair in zip(*parts, strict=True))
        return Pooled(value / units, each / units[:, None], shifts / units[:, None])

    sizes = None if level is None else [level], particles, replicates
    default, pilot_size = None if rmse else _DEFAULT, trial.particles_for(_PILOT_DRAWS)
    return run_ladder(
        runner, moments, *sizes, rmse or SHARE, default=default, pilot_size=pilot_size
    )


def path_level(ladder: Ladder, scale: Tensor, rmse: float | None, paths: int) -> int:
    """Choose a level whose own bias is within the request, or within the noise of so many paths.

    Paths cannot be extrapolated across levels, as the moments can.
    """
    last = ladder.runs[-1]
    if not paths or all(weight == 1 for weight in ladder.weights):
        return last.rung.level
    correction = filter_mean(last).term(last.rung.level)
    size = correction.value.abs() - (0 if correction.stderr is None else correction.stderr)
    allowed = (scale / math.sqrt(paths)).clamp(min=rmse or scale * SHARE)
    excess = float((2 * size / allowed).nan_to_num(0.0).max())
    alpha = last.rung.bias_order(ladder.runner.problem).alpha
    return last.rung.level + math.ceil(math.log2(min(max(excess, 1), 32)) / alpha)
