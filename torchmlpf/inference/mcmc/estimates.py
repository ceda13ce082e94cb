"""Posterior means, errors and quantiles from the weighted draws of the rungs.

These are equations 12 and 13 of Jasra, Kamatani, Law and Zhou, "Bayesian static parameter
estimation for partially observed diffusions via multilevel Monte Carlo". A rung is one level, or a
pair of levels (its fine and coarse sides) that adds the difference of their self-normalised means.
Results have shape `(K,)`, with an entry for each scalar of the parameters and the functional.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch

from ...multilevel.telescope import Term
from .mixing import r_hat, variance_of_mean
from .runner import Trace

MOST_DECOUPLED = 0.05
_SIGNS = np.array([1.0, -1.0])


class RungEstimate:
    """The term that one rung adds to the telescoping sum.

    Attributes:
        weights: the importance weights `(chains, n, sides)`. They sum to 1 on each side, or are NaN
            on a side where all are zero.
        means: the weighted mean on each side, `(sides, K)`.
        relative_ess: the effective sample size of the weights over their number, `(sides,)`.
    """

    def __init__(self, trace: Trace) -> None:
        self.trace, self.signs = trace, _SIGNS[: trace.rung.sides]
        self.count = trace.lost.size
        with np.errstate(invalid="ignore"):
            weights = np.exp(trace.log_weights - trace.log_weights.max((0, 1)))
            self.weights = weights / weights.sum((0, 1))
            self.relative_ess = np.nan_to_num(
                1 / (self.count * np.square(self.weights).sum((0, 1)))
            )
            weights = self.weights[..., None]
            values = np.where(weights == 0, 0.0, trace.means)
            self.means = (weights * values).sum((0, 1))
            # To first order, the error of a ratio of means is the sum of these.
            self._errors = weights * (values - self.means)
            self.value = self.signs @ self.means
            self.errors = self.signs @ self._errors

    def term(self) -> Term:
        value, variance = torch.from_numpy(self.value), torch.from_numpy(self.variance)
        return Term(self.trace.rung.level, value, variance, self.trace.weight)

    def _variance(self, errors: np.ndarray) -> np.ndarray:
        accepted = self.trace.accepted
        # Chains that never moved have a sample variance of zero, but their error is unknown.
        if accepted is not None and not accepted[:, 1:].any():
            return np.full(errors.shape[-1], np.inf)
        return variance_of_mean(errors * self.count)

    @cached_property
    def variance(self) -> np.ndarray:
        return self._variance(self.errors)

    def side_variance(self, side: int) -> np.ndarray:
        return self._variance(self._errors[:, :, side])

    @cached_property
    def decoupled_mass(self) -> float:
        """The fine posterior's mass where the two sides' weights differ by a factor over 20.

        There neither likelihood estimate is precise. It is 0 unless the pair shares its ancestry.
        """
        if self.trace.rung.joint is None:
            return 0.0
        fine, coarse = self.weights[..., 0], self.weights[..., 1]
        return float(fine[(fine > 20 * coarse) | (coarse > 20 * fine)].sum())

    def side_deviation(self, side: int) -> np.ndarray:
        """Return the standard deviation of one side's draws, under their weights."""
        draws, weights = self.trace.draws[:, :, side], self.weights[..., side]
        return standard_deviation(draws.reshape(self.count, -1), weights.reshape(-1, 1))

    @cached_property
    def r_hat(self) -> np.ndarray:
        return r_hat(np.nan_to_num(self.trace.draws[:, :, 0]))


class Sum:
    """The telescoping sum of the rungs, lowest first."""

    def __init__(self, traces: Sequence[Trace]) -> None:
        self.terms = [RungEstimate(trace) for trace in traces]
        self.mean = np.sum([term.trace.weight * term.value for term in self.terms], 0)
        self.chains = [term for term in self.terms if term.trace.indices is None]

    @cached_property
    def variance(self) -> np.ndarray:
        """The variance of `mean`.

        Rungs with their own chains are independent, but corrections share the lowest rung's draws.
        """
        lowest = self.terms[0]
        if len(self.chains) == len(self.terms) or np.isinf(lowest.variance).all():
            return np.sum([term.trace.weight**2 * term.variance for term in self.terms], 0)
        # Add up the errors over blocks of the lowest chains that hold draws of every rung.
        chains, length, size = lowest.errors.shape
        blocks = min(term.errors.shape[1] for term in self.terms)
        totals = np.zeros((chains, blocks, size))
        for term in self.terms:
            indices = np.arange(length) if term.trace.indices is None else term.trace.indices
            errors = term.trace.weight * term.errors.swapaxes(0, 1)
            np.add.at(totals.swapaxes(0, 1), indices * blocks // length, errors)
        return variance_of_mean(totals * chains * blocks)

    def measure(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the finest posterior as draws and weights, both `(n, K)`.

        The sum's weights are partly negative, and a coarse rung's noise in the tails can ruin a
        spread or a quantile. So a quantity takes the finest rung's weights alone if they give its
        variance more precisely.
        """
        terms, size = self.terms, len(self.mean)
        draws = np.concatenate([term.trace.draws.reshape(-1, size) for term in terms])
        signed = np.concatenate([(t.trace.weight * t.signs * t.weights).ravel() for t in terms])
        finest_only, summed = np.zeros_like(signed), np.ones(size, bool)
        if len(terms) > 1:
            finest = terms[-1]
            finest_only[-finest.weights.size :: 2] = finest.weights[..., 0].ravel()
            traces = [term.trace for term in terms]
            squares = Sum([replace(t, means=np.square(t.draws - finest.means[0])) for t in traces])
            summed = (squares.variance < squares.terms[-1].side_variance(0)) & (
                squares.mean > np.square(self.mean - finest.means[0])
            )
        weights = np.where(summed, signed[:, None], finest_only[:, None])
        return draws[signed != 0], weights[signed != 0]


def standard_deviation(draws: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the standard deviation of draws `(n, K)`, whose weights broadcast against them."""
    with np.errstate(invalid="ignore"):
        gaps = draws - draws[0]  # The shift gives a constant a spread of exactly zero.
        return np.sqrt((weights * np.square(gaps - (weights * gaps).sum(0))).sum(0))


def quantiles(draws: np.ndarray, weights: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Return the weighted quantiles of draws `(n, K)`, with shape `(len(probabilities), K)`.

    Negative weights make the empirical CDF non-monotone, so its steps are rearranged in order.
    """
    found = np.full((len(probabilities), draws.shape[1]), np.nan)
    for k in np.flatnonzero(np.isfinite(weights).all(0) & ~np.isnan(draws).any(0)):
        values, index = np.unique(draws[:, k], return_inverse=True)
        cdf, gaps = np.bincount(index, weights[:, k]).cumsum()[:-1], np.diff(values)
        found[:, k] = [values[0] + gaps[cdf < p].sum() for p in probabilities]
    return found
