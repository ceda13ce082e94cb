"""The ensemble Kalman filter and its multilevel form."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...calls.call import Call, open_call
from ...checks import finite_number, positive_number, uncompiled, whole_number
from ...data.series import Data, Series
from ...dynamics.batched import Functional
from ...errors import warn
from ...gradients.guards import GuardedDynamics, start_score
from ...model import Diffusion
from ...multilevel.allocation import as_request, requested_levels
from ...multilevel.controller import run_to_tolerance
from ..sampling import given_rungs
from .failures import diagnose
from .observing import require_moments
from .passes import Passes, bias_probes
from .result import EnsembleResult, ensemble_result
from .sweep import Setup
from .tolerance import EnsembleSampler

DEFAULT_LEVEL, DEFAULT_MEMBERS = 4, 1000

_START = (
    "The gradient would be wrong: a learned tensor shapes a starting law that has no rsample, and "
    "an ensemble has no weights to carry that. Use a particle filter, or a law such as Normal."
)


@uncompiled
def enkf(
    model: Diffusion,
    data: Data,
    level: int | None = None,
    particles: int | None = None,
    *,
    rmse: float | None = None,
    inflation: float = 1.0,
    localisation: float | None = None,
    covariance: bool = False,
    functional: Functional | None = None,
    replicates: int | None = None,
    params: Mapping[str, Tensor] | None = None,
    paired: bool = False,
    scheme: str = "euler",
    seed: int | None = None,
    dtype: torch.dtype | None = None,
    progress: bool = True,
    budget: float | None = None,
    memory: float | None = None,
) -> EnsembleResult:
    """Run the ensemble Kalman filter with perturbed observations, on one level.

    It uses only the mean and covariance of `model.observation`. As the ensemble grows it tends to
    Kalman's filter for a linear Gaussian model, and to an approximation of the filter for any
    other. It runs on the tensor engine, in one process, and returns an `EnsembleResult`. The
    options that are not listed here are those of `particle_filter`.

    Args:
        level: the level of the time step; 4 by default.
        particles: the members of each replicate, at least 2; 1,000 by default.
        rmse: the error wanted in the mean, at every time and in every component, against an
            infinite ensemble in continuous time. A pilot run chooses whichever of `level`,
            `particles` and `replicates` are left open.
        inflation: multiplies the members' distances from their mean before the analysis of each row
            that has data. Try 1.02 to 1.1.
        localisation: the distance at which correlations are tapered to zero, by Gaspari and Cohn's
            function. It is twice their half-width. The model must define `positions()`, the
            coordinates `(dim,)` or `(dim, n)` of the state's components.
        covariance: keep the result's `covariance` from this run. Otherwise the run is repeated
            when it is first read.
    """
    with open_call(locals(), ess_threshold=0) as call:
        if rmse is None:
            level = DEFAULT_LEVEL if level is None else level
            particles = DEFAULT_MEMBERS if particles is None else particles
        particles = None if particles is None else whole_number("particles", particles, 1)
        levels = None if level is None else [whole_number("level", level, 0)]
        passes = _prepare(call, model, data, inflation, localisation, covariance)
        return _filter(passes, data, levels, particles, replicates, rmse, single_level=True)


@uncompiled
def multilevel_enkf(
    model: Diffusion,
    data: Data,
    levels: int | Sequence[int] | None = None,
    particles: int | Sequence[int] | None = None,
    *,
    rmse: float | None = None,
    inflation: float = 1.0,
    localisation: float | None = None,
    covariance: bool = False,
    functional: Functional | None = None,
    replicates: int | None = None,
    params: Mapping[str, Tensor] | None = None,
    paired: bool = False,
    scheme: str = "euler",
    seed: int | None = None,
    dtype: torch.dtype | None = None,
    progress: bool = True,
    budget: float | None = None,
    memory: float | None = None,
) -> EnsembleResult:
    """Run a large ensemble on the lowest level and small coupled pairs above it, with one gain.

    The method of Hoel, Law and Tempone, "Multilevel ensemble Kalman filtering". The options that
    are not listed here are those of `enkf`. Give `rmse` or `levels`.

    Args:
        levels: the finest level, counting from 0, or consecutive levels such as `range(2, 6)`.
        particles: the members of each replicate: one number for each level, or the lowest level's,
            10,000 by default. That falls by 2^1.5 per level, or by 2 for Euler's scheme on a
            diffusion that varies with the state, to no fewer than 100.
    """
    with open_call(locals(), ess_threshold=0) as call:
        passes = _prepare(call, model, data, inflation, localisation, covariance)
        return _filter(passes, data, levels, particles, replicates, rmse, single_level=False)


def _prepare(
    call: Call,
    model: Diffusion,
    data: Data,
    inflation: float,
    localisation: float | None,
    covariance: bool,
) -> Passes:
    if Series.of(data).is_path:
        raise TypeError(
            "An ensemble Kalman filter takes Observations, but data is an ObservedPath. Use a "
            "particle filter, or pass the path's increments as Observations."
        )
    problem = call.problem(model, data)
    if problem.dynamics.exact:
        raise ValueError(
            "An ensemble Kalman filter needs observations with noise, but this model's are Exact. "
            "Use particle_filter, or a Normal with a small scale."
        )
    require_moments(problem)
    if isinstance(dynamics := problem.dynamics, GuardedDynamics):
        score = start_score(dynamics, dynamics.initial(problem.batch_size, 1, 1, seed=0))
        if score is not None:  # A particle filter carries this gradient in its weights.
            dynamics = dataclasses.replace(
                dynamics, refusals={**dynamics.refusals, _START: [score]}
            )
            problem = dataclasses.replace(problem, dynamics=dynamics)
    if finite_number("inflation", inflation) < 1:
        raise ValueError(
            f"inflation must be at least 1, but is {inflation!r}. It is a factor: 1.05 adds 5%."
        )
    reach = None if localisation is None else positive_number("localisation", localisation)
    return Passes(call, Setup(problem, float(inflation), reach), bool(covariance))


def _filter(
    passes: Passes,
    data: Data,
    levels: Any,
    particles: Any,
    replicates: int | None,
    rmse: float | None,
    single_level: bool,
) -> EnsembleResult:
    budget, problem = passes.budget, passes.setup.problem
    ladder, template = requested_levels(rmse, levels, particles), passes.options.rung(problem)
    if particles is not None and 1 in np.ravel(particles):
        raise ValueError(
            "particles must be at least 2, but is 1: an ensemble of one has no covariance."
        )
    # There is no resampling to halve the strong rate β, so the sizes fall as h^((β + 1) / 2).
    decay = (template.strong_rate(problem) + 1) / 2

    with torch.set_grad_enabled(problem.gradient):
        if rmse is None:
            rungs = tuple(given_rungs(problem, template, levels, particles, replicates, decay))
            budget.require_rungs(problem, rungs + bias_probes(rungs))
            run = passes.run(rungs)
            diagnose(problem, run)
            pairs = [passes.run_apart(rung) for rung in bias_probes(rungs)]
            if any((pair.failed & ~run.failed).any() for pair in pairs):
                warn(
                    "The small ensembles that measure the time step's bias diverged, so it is NaN."
                )
        else:
            request = as_request(rmse, levels, particles, replicates, decay)
            if ladder is not None:
                budget.require_rungs(problem, [template.replace(level=ladder[-1])])
            sampler = EnsembleSampler(passes, template, request, single_level)
            pairs, run = run_to_tolerance([sampler])[1], sampler.estimate
    return ensemble_result(passes, run, pairs, data)
