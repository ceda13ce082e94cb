"""The public function `smooth`."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ...checks import uncompiled, whole_number
from ...data.series import Data
from ...engines.context import Context, call_context
from ...engines.memory import path_bytes
from ...engines.rung import Run
from ...model import Diffusion
from ...multilevel.allocation import as_rmse
from ...multilevel.telescope import Pooled
from ...results.smoothed import Smoothed
from ...sde.dynamics import Functional
from ...sde.proposals.guided import Guided
from .. import diagnostics, guiding
from ..ladder import Ladder, Layout, filter_mean
from ..sampling import run_ladder
from .draws import draw_paths
from .fitted import fitted_band
from .trial import REPLICATES, Trial, choose_proposal

_SHARE = 0.05  # the error that is aimed at by default, in standard deviations of the state
_LOOSEST, _USUAL_WORK = 0.25, 1e10  # The aim is eased this far if a rung would take more work.
_DEFAULT = " That rmse is the default, in standard deviations. A level or an rmse replaces it."
_PATH_BIAS = 0.1  # the most that the step may move the paths, in standard deviations


@uncompiled
def smooth(
    model: Diffusion,
    data: Data,
    level: int | None = None,
    particles: int | None = None,
    *,
    rmse: float | None = None,
    paths: int = 100,
    quantiles: float | Sequence[float] | None = (0.05, 0.5, 0.95),
    functional: Functional | None = None,
    replicates: int | None = None,
    params: Mapping[str, Tensor] | None = None,
    paired: bool = False,
    coupling: str | None = None,
    resampling: str | None = None,
    ess_threshold: float | None = None,
    scheme: str | None = None,
    proposal: str | None = None,
    engine: str = "auto",
    seed: int | None = None,
    dtype: torch.dtype | None = None,
    group: Any = None,
    progress: bool = True,
    budget: float | None = None,
    memory: float | None = None,
) -> Smoothed:
    """Estimate the hidden state at every row, given the whole series, and draw paths of it.

    With no sizes, it aims at the continuous-time smoother, with an error of a twentieth of the
    state's standard deviation. Rows of NaN at the end of the data give a forecast. The options that
    are not listed here are those of `multilevel_filter`. The result has no gradient.

    Args:
        level: the one level to run on. By default a pilot chooses the levels.
        particles: the size of each replicate's cloud on the lowest level. By default a pilot
            chooses it.
        rmse: the error wanted in the mean, at every row and in every component, in the state's own
            units and against the continuous-time value.
        paths: how many paths to draw. They take a run of their own, which 0 leaves out.
        quantiles: the probabilities at which quantiles are wanted, or `None`.
        functional: `x -> (..., k)`, whose moments and quantiles are wanted in place of the state's.
            The paths are still the state's.
        replicates: the number of independent copies, which give the standard error. By default
            there are 16 or more.
        proposal: `"bootstrap"` or `"guided"`. By default the pilot chooses.
    """
    with call_context(locals(), smooths=True) as context, torch.no_grad():
        level = None if level is None else whole_number("level", level, 0)
        particles = None if particles is None else whole_number("particles", particles, 1)
        replicates = None if replicates is None else whole_number("replicates", replicates, 1)
        paths, rmse = whole_number("paths", paths, 0), None if rmse is None else as_rmse(rmse)
        problem = context.prepare(model, data)
        context.require_history()
        least = context.options.rung(problem).replace(
            level=level or 0, particles=particles or 1, replicates=replicates or REPLICATES
        )
        context.require_affordable([least])
        context.require_room([least], [context.largest_piece(least)])
        context.require_memory(path_bytes(problem, paths), "fewer paths")
        context.announce(None)

        trial = choose_proposal(context, level, rmse, _SHARE)
        if level is not None and rmse is None:
            ladder = _one_level(context, trial, level, particles, replicates or REPLICATES)
        else:
            ladder = _to_tolerance(context, trial, level, particles, replicates, rmse)
        moments, trial = ladder.filter_result(data), Trial(problem, ladder.runs[0])
        path_level = _path_level(ladder, trial.scale, rmse) if level is None else level
        drawn = draw_paths(context, trial, path_level, paths)
        shaped, fitted = Layout.of(problem).shaped, fitted_band(problem, drawn)
        return Smoothed._of(
            moments,
            paths=shaped(drawn),
            path_level=path_level,
            cost=context.cost,
            _fitted=None if fitted is None else shaped(fitted),
        )


def _one_level(
    context: Context, trial: Trial, level: int, particles: int | None, replicates: int
) -> Ladder:
    """Run one rung. If its size is open, run it again with more while it proves too small."""
    problem, wanted = context.problem, _eased_share(trial, level) ** -2
    rung = context.options.rung(problem).replace(level=level, replicates=replicates)
    for _ in range(3):
        rung = rung.replace(particles=particles or trial.particles_for(wanted, replicates))
        trial = Trial(problem, context.run_in_pieces([rung])[0])
        larger = rung.replace(particles=trial.particles_for(wanted, replicates))
        is_dear = larger.total_work(problem) > 4 * _USUAL_WORK
        if particles or larger.particles < 2 * rung.particles or is_dear:
            break
        if 4 * context.charge([larger]) > context.budget_left:
            break
    diagnostics.diagnose(problem, [trial.run])
    if isinstance(rung.step.proposal, Guided):
        guiding.warn_if_doubtful(context, rung)
    return Ladder(context, [trial.run], [], [1.0])


def _eased_share(trial: Trial, level: int) -> float:
    """Return the default error, in standard deviations: larger where `_SHARE` would take long."""
    excess = trial.work_for(_SHARE**-2, level) / _USUAL_WORK
    return min(_SHARE * math.sqrt(max(excess, 1)), _LOOSEST)


def _to_tolerance(
    context: Context,
    trial: Trial,
    level: int | None,
    particles: int | None,
    replicates: int | None,
    rmse: float | None,
) -> Ladder:
    """Give the controller the smoother's mean, which without an `rmse` is in units of its sd."""
    levels = None if level is None else [level]
    if rmse is not None:
        return run_ladder(context, filter_mean, levels, particles, replicates, rmse)

    def relative_mean(run: Run) -> Pooled:
        mean, scale = filter_mean(run), trial.scale[:, None]
        return Pooled(mean.value / scale, mean.each / scale[:, None], mean.shifts / scale[:, None])

    share = float(f"{_eased_share(trial, trial.run.rung.level + 2):.1g}")
    return run_ladder(context, relative_mean, levels, particles, replicates, share, remark=_DEFAULT)


def _path_level(ladder: Ladder, scale: Tensor, rmse: float | None) -> int:
    """Choose a level whose own bias is small. Paths cannot be extrapolated, as the moments can."""
    last = ladder.runs[-1]
    if all(weight == 1 for weight in ladder.weights):
        return last.rung.level
    correction = filter_mean(last).term(last.rung.level)
    size = correction.value.abs() - 2 * (0 if correction.stderr is None else correction.stderr)
    excess = float((size / (_PATH_BIAS * scale).clamp(min=rmse or 0.0)).nan_to_num(0.0).max())
    alpha = last.rung.bias_order(ladder.context.problem).alpha
    return last.rung.level + math.ceil(math.log2(min(max(excess, 1), 16)) / alpha)
