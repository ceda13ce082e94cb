"""Measures the rates that decide what a multilevel filter gains on a model."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ..calls.call import open_call
from ..calls.runner import Runner
from ..checks import uncompiled, whole_number
from ..data.series import Data
from ..dynamics.batched import Functional
from ..errors import warn
from ..model import Diffusion
from ..multilevel.allocation import as_levels
from ..multilevel.rates import fit_rate
from ..multilevel.statistics import LevelStatistics
from ..multilevel.telescope import difference
from ..results import plots
from ..tables import table, with_error
from .pooling import target_quantity
from .sampling import run_ladder

_FITTED = 5


@dataclass(frozen=True)
class Rates:
    alpha: float
    beta: float
    gamma: float


@dataclass(frozen=True, repr=False, eq=False)
class Convergence(Rates):
    """The measured rates of a multilevel filter, and the level statistics behind them.

    With the step `h`, a correction falls as `h^alpha`, its variance as `h^beta`, and its cost grows
    as `h^-gamma`. The rates are fitted to the finest five corrections at most.

    The arrays have one entry per coupled level. For the mean, each is an average over times and
    components.

    Attributes:
        alpha, beta, gamma: the three rates.
        stderr: the standard errors of the three rates, under the same names.
        levels: the finer level of each pair.
        corrections, correction_stderr: the size of fine less coarse, and its standard error.
        variances, single_variances: the variance of the correction and the single-level variance,
            each times the number of particles.
        costs: the particle-steps that one particle takes.
        kurtosis: the correction's kurtosis. Where it is large, the variance is poorly estimated.
    """

    stderr: Rates
    levels: np.ndarray
    corrections: np.ndarray
    correction_stderr: np.ndarray
    variances: np.ndarray
    single_variances: np.ndarray
    costs: np.ndarray
    kurtosis: np.ndarray
    _values: np.ndarray

    def _rate(self, name: str) -> str:
        rate, error = getattr(self, name), getattr(self.stderr, name)
        return with_error(rate, error) if error > 1e-3 else f"{rate:.2f}"

    def plot(self) -> Any:
        """Return a matplotlib figure of the size, variance, cost and kurtosis on each level."""
        return plots.convergence_figure(self.levels, {
            f"size: α = {self._rate('alpha')}": {
                "one filter": (self._values, None),
                "fine − coarse": (self.corrections, self.correction_stderr),
            },
            f"variance × particles: β = {self._rate('beta')}": {
                "one filter": (self.single_variances, None),
                "fine − coarse": (self.variances, None),
            },
            f"steps per particle: γ = {self._rate('gamma')}": {"cost": (self.costs, None)},
            "kurtosis of fine − coarse": {"kurtosis": (self.kurtosis, None)},
        })  # fmt: skip

    def __repr__(self) -> str:
        rates = "   ".join(f"{name} {self._rate(name)}" for name in ("alpha", "beta", "gamma"))
        columns = (
            self.levels,
            self.corrections,
            self.correction_stderr,
            self.variances,
            self.costs,
        )
        rows = [
            [level, with_error(size, error), f"{variance:.3g}", f"{cost:.3g}"]
            for level, size, error, variance, cost in zip(*columns, strict=True)
        ]
        return (
            rates + "\n" + table(["level", "|correction|", "variance × particles", "steps"], rows)
        )


@uncompiled
def convergence(
    model: Diffusion,
    data: Data,
    levels: int | Sequence[int] = 6,
    particles: int = 1000,
    *,
    replicates: int = 64,
    target: str = "log_likelihood",
    functional: Functional | None = None,
    coupling: str = "maximal",
    resampling: str = "systematic",
    ess_threshold: float = 0.5,
    scheme: str = "euler",
    proposal: str | None = None,
    engine: str = "auto",
    seed: int | None = None,
    dtype: torch.dtype | None = None,
    progress: bool = True,
    budget: float | None = None,
    memory: float | None = None,
) -> Convergence:
    """Run every rung with the same sizes, and fit the rates α, β and γ of `target`.

    With the step `h`, a correction falls as `h^α`, its variance as `h^β`, and its cost grows as
    `h^-γ`. The options are those of `multilevel_filter`, but one number for `particles` holds on
    every level. It returns a `Convergence`.
    """
    with open_call(locals()) as call, torch.no_grad():
        quantity, ladder = target_quantity(target, data), as_levels(levels)
        if not 3 <= len(ladder) <= 64:
            raise ValueError(
                f"A rate needs from 3 to 64 levels, but levels is {levels!r}. Try levels=5."
            )
        problem = call.problem(model, data)
        runner = Runner.of(call, problem)
        replicates = whole_number("replicates", replicates, 4)
        equal = [particles] * len(ladder) if np.ndim(particles) == 0 else particles
        pairs = run_ladder(runner, quantity, ladder, equal, replicates).pairs
    rows, served = [], np.ones(problem.batch_size, bool)
    for run in pairs:
        pooled = quantity(run)
        found = LevelStatistics.of(pooled, run.rung.level, run.rung.particles, served)
        each = difference(pooled.each, 2)
        squares = (each - each.mean(1, keepdim=True)).square()
        noise = found.variance.mean()
        several = found.value.size > 1 and target != "total"  # Every series holds the same total.
        # Averaged over many numbers, noise would pass for a correction unless it is taken out.
        size = (found.value**2).mean() - (noise if several else 0)
        rows.append(
            [
                math.sqrt(max(size, 0)),
                math.sqrt(noise),
                found.unit_variance.mean(),
                found.side_variances[0].mean(),
                run.rung.steps(problem),
                float((squares.square().mean(1) / squares.mean(1).square()).nanmean()),
                float(pooled.value[:, 0].square().mean().sqrt()),
            ]
        )
    sizes, errors, variances, singles, costs, kurtosis, values = np.array(rows).T
    at, fitted = np.array(ladder[1:]), slice(-_FITTED, None)
    spread = np.sqrt(np.nan_to_num(kurtosis - 1, nan=2).clip(2, replicates / 5) / replicates)
    fits = [
        fit_rate(at[fitted], measured[fitted], error[fitted])
        for measured, error in (
            (sizes, errors),
            (variances, variances * spread),
            (1 / costs, 0 * costs),
        )
    ]
    for name, (rate, _) in zip(("alpha", "beta"), fits, strict=False):
        if math.isnan(rate):
            warn(
                f"{name} is NaN: fewer than two levels stand clear of their noise. The bias may be "
                "too small to see; otherwise use more particles, or coupling='sorted'."
            )
    (alpha, beta, gamma), stderr = zip(*fits, strict=True)
    columns = sizes, errors, variances, singles, costs, kurtosis, values
    return Convergence(alpha, beta, gamma, Rates(*stderr), at, *columns)
