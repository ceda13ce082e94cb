"""Estimators with no time-step bias, which draw the level at random."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...calls.call import open_call
from ...calls.runner import Runner
from ...checks import one_of, uncompiled, whole_number
from ...data.series import Data
from ...dynamics.batched import Functional
from ...errors import BudgetError
from ...model import Diffusion
from ...steps.proposals.guided import MYOPIC, Guided
from ..guiding import warn_if_doubtful
from .batches import Draw, plan, run_batch
from .levels import Probabilities, level_law
from .reliability import check
from .result import UnbiasedResult, unbiased_result
from .sums import Sums

ESTIMATORS = ("coupled_sum", "single_term")


@uncompiled
def unbiased_filter(
    model: Diffusion,
    data: Data,
    estimator: str = "coupled_sum",
    *,
    samples: int = 1000,
    particles: int = 256,
    min_level: int = 0,
    max_level: int | None = None,
    probabilities: Probabilities = None,
    functional: Functional | None = None,
    params: Mapping[str, Tensor] | None = None,
    paired: bool = False,
    coupling: str | None = None,
    resampling: str = "systematic",
    ess_threshold: float = 0.5,
    scheme: str | None = None,
    proposal: str | None = None,
    engine: str = "auto",
    seed: int | None = None,
    dtype: torch.dtype | None = None,
    group: Any = None,
    progress: bool = True,
    budget: float | None = None,
    memory: float | None = None,
) -> UnbiasedResult:
    """Estimate the likelihood and the unnormalised filter without bias, from independent samples.

    Algorithms 5 and 6 of Ruzayqat and Jasra, "Unbiased estimation of the solution to Zakai's
    equation". It returns an `UnbiasedResult`. The options that are not listed here are those of
    `particle_filter`.

    Args:
        estimator: each sample draws a level. With `"coupled_sum"` it runs every level up to that
            one, and with `"single_term"` that one alone.
        samples: the number of independent samples to average. They are the result's `replicates`.
        particles: the number of particles in each filter, on every level.
        min_level: the lowest level. Raise it if level 0 is unstable or far off.
        max_level: the highest level, which the estimate is then unbiased for. By default there is
            none, or for a path the finest of its grid.
        probabilities: the probabilities of the levels, which are positive and need not sum to 1:
            `"paper"`; a list from `min_level` on, whose end is the highest level; or a function of
            the level. By default they fall geometrically, as suits the coupling and the scheme.
            Where that would leave the variance infinite they are the paper's, whose expected cost
            is infinite.
        coupling: by default `"sorted"` in one or two dimensions, and `"maximal"` above.
        scheme: by default Euler's, or Milstein's where it holds and there is no highest level.
        proposal: a guide here stops at the next row, as the estimates are wanted at every row.
        budget: the limit on particle-steps. The drawn levels are held to it before any is run.
    """
    with open_call(locals()) as call:
        nested = one_of("estimator", estimator, ESTIMATORS) == "coupled_sum"
        samples = whole_number("samples", samples, 1)
        particles = whole_number("particles", particles, 1)
        if samples >= 2**62:
            raise BudgetError(f"samples must be below the limit of 2**62, but is {samples:.3g}.")
        problem, options = call.problem(model, data), call.options
        runner = Runner.of(call, problem)
        # Open choices are made so that the differences fall fastest. But a finite level's value
        # depends on the scheme, so only an estimate of the limit leaves Euler's.
        options = dataclasses.replace(options, coupling=options.couplings(problem)[0].name)
        if max_level is None and not problem.series.is_path and np.ndim(probabilities) == 0:  # type: ignore[arg-type]
            options = dataclasses.replace(options, scheme=options.schemes(problem)[0].name)
        template = options.rung(problem).replace(particles=particles)
        if is_guided := isinstance(template.step.proposal, Guided):
            template = template.with_proposal(MYOPIC)
        law = level_law(problem, template, probabilities, min_level, max_level)
        draw = Draw.of(law, samples, nested, runner.streams.seed)
        batches = runner.ranks.from_first(lambda: plan(runner, template, draw))
        tallies = call.ranks.share(
            batches,
            partial(run_batch, runner),
            call.budget,
            lambda batch: batch.rung.total_work(problem),
        )
        sums = Sums.of(draw, tallies)
        check(problem, sums)
        if is_guided:
            warn_if_doubtful(runner, template.replace(level=law.lowest))
        return unbiased_result(runner, sums, estimator, data)
