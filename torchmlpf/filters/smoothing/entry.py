"""The public function `smooth`."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ...calls.call import open_call
from ...calls.runner import Runner
from ...checks import uncompiled, whole_number
from ...data.series import Data
from ...dynamics.batched import Functional
from ...engines.memory import path_bytes
from ...model import Diffusion
from ...multilevel.allocation import as_rmse
from ...results.layout import Layout
from ...results.smoothed import Smoothed
from .draws import draw_paths
from .fitted import fitted_band
from .rungs import on_one_level, path_level, to_tolerance
from .trial import REPLICATES, Trial, choose_proposal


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
        rmse: the error wanted in the mean and in the standard deviation, at every row and in every
            component, in the state's own units and against the continuous-time value.
        paths: how many paths to draw. They take a run of their own, which 0 leaves out.
        quantiles: the probabilities at which quantiles are wanted, or `None`.
        functional: `x -> (..., k)`, whose moments and quantiles are wanted in place of the state's.
            The paths are still the state's.
        replicates: the number of independent copies, which give the standard error. By default
            there are 16 or more.
        proposal: `"bootstrap"` or `"guided"`. By default the pilot chooses.
    """
    with open_call(locals(), smooths=True) as call, torch.no_grad():
        level = None if level is None else whole_number("level", level, 0)
        particles = None if particles is None else whole_number("particles", particles, 1)
        replicates = None if replicates is None else whole_number("replicates", replicates, 1)
        paths, rmse = whole_number("paths", paths, 0), None if rmse is None else as_rmse(rmse)
        problem = call.problem(model, data)
        runner = Runner.of(call, problem)
        runner.require_history()
        least = runner.options.rung(problem).replace(
            level=level or 0, particles=particles or 1, replicates=replicates or REPLICATES
        )
        runner.budget.require_rungs(problem, [least])
        runner.require_room([least], [runner.largest_piece(least)])
        runner.memory.require(path_bytes(problem, paths), "fewer paths")
        runner.budget.announce(None)

        trial = choose_proposal(runner, level, rmse)
        chosen = dataclasses.replace(call.options, proposal=trial.run.rung.step.proposal.name)
        runner = runner.replace(options=chosen)
        if level is not None and rmse is None:
            ladder = on_one_level(runner, trial, level, particles, replicates or REPLICATES)
        else:
            ladder = to_tolerance(runner, trial, level, particles, replicates, rmse)
        moments, trial = ladder.filter_result(data), Trial(problem, ladder.runs[0])
        level = path_level(ladder, trial.scale, rmse, paths) if level is None else level
        drawn = draw_paths(runner, trial, level, paths, particles)
        shaped, fitted = Layout.of(problem).shaped, fitted_band(problem, drawn)
        return Smoothed._of(
            moments,
            paths=shaped(drawn),
            path_level=level,
            cost=runner.budget.cost,
            _fitted=None if fitted is None else shaped(fitted),
        )
