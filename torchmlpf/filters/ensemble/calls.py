"""The ensemble Kalman filter and its multilevel form."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ... import seeds
from ...accuracy.planning import Request
from ...checks import finite_number, positive_number, whole_number
from ...data.series import Data, Series
from ...engines.context import Engine
from ...engines.rung import Problem
from ...engines.validation import entry_point, prepare
from ...errors import warn
from ...model import Diffusion
from ...multilevel import allocation
from ...sde.dynamics import Functional
from ..ladder import (
    DEFAULT_PARTICLES,
    as_rmse,
    given_rungs,
    open_levels,
    rung_template,
    strong_rate,
)
from . import biases
from .diagnostics import diagnose
from .observing import require_moments
from .result import EnsembleResult, ensemble_result
from .runner import Runner
from .sizing import Sizer
from .sweep import Setup

DEFAULT_LEVEL, DEFAULT_MEMBERS = 4, 1000


@entry_point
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
    """The ensemble Kalman filter with perturbed observations, on one level.

    It uses only the mean and covariance of `model.observation`. As the ensemble grows it tends to
    Kalman's filter for a linear Gaussian model, and to an approximation of the filter for any
    other. The options that are not listed here are those of `particle_filter`.

    Args:
        level: 4 by default.
        particles: the members of each replicate; 1,000 by default.
        rmse: the error wanted in the mean, at every time and in every component, against an
            infinite ensemble in continuous time. A pilot run chooses whichever of `level`,
            `particles` and `replicates` are left open.
        inflation: multiplies the members' distances from their mean before each analysis.
        localisation: the distance at which correlations are tapered to zero. The model must define
            `positions()`, the coordinates `(dim,)` or `(dim, n)` of the state's components.
        covariance: keep the result's `covariance` from this run. Otherwise the run is repeated
            when it is first read.
    """
    if rmse is None:
        level = DEFAULT_LEVEL if level is None else level
        particles = DEFAULT_MEMBERS if particles is None else particles
    particles = None if particles is None else whole_number("particles", particles, 1)
    levels = None if level is None else [whole_number("level", level, 0)]
    problem = _problem(model, data, params, paired, functional, dtype)
    runner = _runner(problem, inflation, localisation, covariance, seed, progress, budget, memory)
    return _filter(runner, data, levels, particles, replicates, rmse, scheme, single=True)


@entry_point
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
    """One large ensemble on the lowest level and small coupled pairs above it, with one gain.

    The method of Hoel, Law and Tempone, "Multilevel ensemble Kalman filtering". The options that
    are not listed here are those of `enkf`.

    Args:
        levels: the finest level, counting from 0, or consecutive levels such as `range(2, 6)`.
        particles: per replicate; one number per level, or the lowest level's, with fewer above.
    """
    if rmse is None and levels is None:
        raise ValueError("Expected rmse, or levels with particles, but got neither. Try rmse=0.05.")
    if rmse is None and particles is None:
        particles = DEFAULT_PARTICLES
    problem = _problem(model, data, params, paired, functional, dtype)
    runner = _runner(problem, inflation, localisation, covariance, seed, progress, budget, memory)
    return _filter(runner, data, levels, particles, replicates, rmse, scheme, single=False)


def _problem(
    model: Diffusion,
    data: Data,
    params: Mapping[str, Tensor] | None,
    paired: bool,
    functional: Functional | None,
    dtype: torch.dtype | None,
) -> Problem:
    if Series.of(data).is_path:
        raise TypeError(
            "An ensemble Kalman filter takes Observations, but data is an ObservedPath. Use a "
            "particle filter, or pass the path's increments as Observations."
        )
    problem = prepare(model, data, params=params, paired=paired, functional=functional, dtype=dtype)
    require_moments(problem)
    return problem


def _runner(
    problem: Problem,
    inflation: float,
    localisation: float | None,
    covariance: bool,
    seed: int | None,
    progress: bool,
    budget: float | None,
    memory: float | None,
) -> Runner:
    if finite_number("inflation", inflation) < 1:
        raise ValueError(
            f"inflation must be at least 1, but is {inflation!r}. It is a factor: 1.05 adds 5%."
        )
    reach = None if localisation is None else positive_number("localisation", localisation)
    limits = Engine(problem, "torch", budget=budget, memory=memory).limits
    setup = Setup(problem, float(inflation), reach)
    return Runner(setup, limits, seeds.resolve(seed), bool(covariance), progress)


def _filter(
    runner: Runner,
    data: Data,
    levels: Any,
    particles: Any,
    replicates: int | None,
    rmse: float | None,
    scheme: str,
    single: bool,
) -> EnsembleResult:
    problem = runner.problem
    template = rung_template(problem, scheme=scheme)
    ladder = open_levels(levels, particles)
    for size in [] if particles is None else particles if np.ndim(particles) else [particles]:
        if whole_number("particles", size, 1) == 1:
            raise ValueError(
                "particles must be at least 2, but is 1: an ensemble of one has no covariance."
            )
    # No resampling halves the strong rate β, so sizes fall as h^((β + 1) / 2).
    decay = (strong_rate(problem, template.scheme) + 1) / 2

    with runner, torch.set_grad_enabled(problem.gradient):
        if rmse is None:
            assert ladder is not None
            ladder = ladder[-1:] if ladder[-1] >= 64 else ladder  # refused by that level alone
            sizes = allocation.as_sizes("particles", particles, len(ladder), decay)
            rungs = tuple(given_rungs(problem, template, ladder, sizes, replicates))
            probes = biases.probe_rungs(rungs)
            runner.admit(rungs + probes)
            track = runner.run(rungs)
            diagnose(problem, track)
            pairs = [biases.probe(runner, rung) for rung in probes]
            if any((pair.failed & ~track.failed).any() for pair in pairs):
                warn(
                    "The small ensembles that measure the time step's bias diverged, so it is NaN."
                )
        else:
            copies = None if replicates is None else whole_number("replicates", replicates, 1)
            wanted = as_rmse(rmse)
            sizer = Sizer(
                runner, template, Request(wanted, ladder, particles, copies, decay), single
            )
            track, pairs = sizer.meet(), sizer.pairs
            diagnose(problem, track)
    return ensemble_result(runner, track, pairs, data)
