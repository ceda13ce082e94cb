"""Pools the replicates of a run into estimates, and sums those over the rungs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..checks import one_of
from ..engines.run import Run
from ..engines.rung import Rung
from ..multilevel.rates import Order
from ..multilevel.telescope import (
    Pooled,
    Summed,
    Telescope,
    Term,
    log_mean_exp,
    over_series,
    replicate_weights,
    weighted,
)
from ..problem.problem import Problem
from ..resampling.weights import normalise
from ..results.entries import Total

Quantity = Callable[[Run], Pooled]


def log_likelihood(run: Run) -> Pooled:
    """Pool the log-likelihoods of a run's replicates."""
    return log_mean_exp(run.side_totals)


def mean_weights(run: Run) -> Tensor:
    """Weigh a run's replicates at each row, `(B, R, sides, T)`, for its moments.

    A smoother's state may remember distant rows. So its replicates are weighed by the whole
    series' likelihood, in the batch entries where that is even enough.
    """
    weights = replicate_weights(run.side_increments, run.rung.lag)
    if not run.rung.smooths or run.rung.replicates == 1:
        return weights
    is_even = (run.side_totals.var(1) < 0.5).all(-1)[:, None, None, None]
    return torch.where(is_even, normalise(run.side_totals, 1)[1][..., None], weights)


def filter_mean(run: Run) -> Pooled:
    """Pool the replicates' filter means of the functional, `(T, k)`."""
    return weighted(run.mean, mean_weights(run))


def target_quantity(target: str, data: Any) -> Quantity:
    """Return the estimate that a call's `target` names. The total of one series is its own."""
    if one_of("target", target, ("log_likelihood", "mean", "total")) == "mean":
        return filter_mean
    if target == "total" and isinstance(data, (list, tuple)):
        return lambda run: Summed.of(log_likelihood(run), len(data))
    return log_likelihood


def terms_of(quantity: Quantity, runs: Sequence[Run], weights: Sequence[float]) -> list[Term]:
    """Return each run's weighted term in the sum of a quantity."""
    return [quantity(run).term(run.rung.level, w) for run, w in zip(runs, weights, strict=True)]


def total_errors(likelihood: Telescope, batch: tuple[int, ...], data: Any) -> Total | None:
    """Return the errors of the log-likelihood summed over independent series, if there is a list.

    The bias is judged on the summed corrections, as biases add up while their noise averages out.
    """
    if not isinstance(data, (list, tuple)):
        return None
    return Total.of(likelihood.mapped(lambda v: over_series(v.detach(), len(data))), batch)


def sum_of_rungs(
    problem: Problem, rung: Rung, terms: Sequence[Term], corrections: Sequence[Term]
) -> Telescope:
    """Form the telescoping sum of `terms`, and estimate its bias from `corrections`.

    `rung` is any rung of the sum, and gives the order of that bias.
    """
    # Finding the order of a jump model takes time, and without corrections it is not used.
    order = rung.bias_order(problem) if corrections else Order(finest=problem.series.max_level)
    return Telescope(terms, corrections, order, terms[-1].level)


def total_log_likelihood(total: Telescope) -> Tensor:
    """Return the log of the product estimator, or `-inf` if any side lost all its weight."""
    return torch.where(total.value.isfinite(), total.value, -torch.inf)


def pooled_moments(mean: Tensor, variance: Tensor, weights: Tensor) -> tuple[Pooled, Pooled]:
    """Pool the replicates' means and variances `(B, R, sides, T, k)` into those of one filter."""
    pooled = weighted(mean, weights)
    return pooled, weighted(variance + (mean - pooled.value[:, None]).square(), weights)


def increments_of(running: Tensor) -> Tensor:
    """Split the log-likelihood up to each row into each row's part; `-inf` once it is `-inf`."""
    increments = running.diff(dim=-1, prepend=torch.zeros_like(running[..., :1]))
    return torch.where(running > -torch.inf, increments, -torch.inf)
