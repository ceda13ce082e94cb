"""Combines the rungs' weighted draws into posterior means, errors and quantiles.

Equations 12 and 13 of Jasra, Kamatani, Law and Zhou, "Bayesian static parameter estimation for
partially observed diffusions via multilevel Monte Carlo": each rung adds the difference of its
sides' self-normalised means. Results are `(K,)`, an entry for each quantity.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch

from ...multilevel.rates import Order
from ...multilevel.telescope import Telescope, Term
from .mixing import r_hat, variance_of_mean
from .runner import Trace

MOST_PARTED = 0.05
_SIGNS = np.array([1.0, -1.0])


class RungEstimate:
    """What one rung adds to the sum.

    Attributes:
        weights: `(chains, n, sides)`, which sum to 1 on each side; NaN on a side that has none.
        means: `(sides, K)`.
        shares: `(sides,)`, the effective sample size of the weights over their number.
    """

    def __init__(self, trace: Trace) -> None:
        self.trace, self.signs = trace, _SIGNS[: trace.rung.sides]
        self.count = trace.lost.size
        with np.errstate(invalid="ignore"):
            weights = np.exp(trace.log_weights - trace.log_weights.max((0, 1)))
            self.weights = weights / weights.sum((0, 1))
            self.shares = np.nan_to_num(1 / (self.count * np.square(self.weights).sum((0, 1))))
            weights = self.weights[..., None]
            values = np.where(weights == 0, 0.0, trace.means)
            self.means = (weights * values).sum((0, 1))
            # To first order, the error of a ratio of means is the sum of these.
            self._errors = weights * (values - self.means)
            self.value = self.signs @ self.means
            self.errors = self.signs @ self._errors

    def term(self) -> Term:
        return Term(
            self.trace.rung.level, torch.from_numpy(self.value), torch.from_numpy(self.variance)
        )

    def _variance(self, errors: np.ndarray) -> np.ndarray:
        accepted = self.trace.accepted
        if accepted is not None and not accepted[:, 1:].any():  # no spread, yet no knowledge
            return np.full(errors.shape[-1], np.inf)
        return variance_of_mean(errors * self.count)

    @cached_property
    def variance(self) -> np.ndarray:
        return self._variance(self.errors)

    def side_variance(self, side: int) -> np.ndarray:
        return self._variance(self._errors[:, :, side])

    @cached_property
    def parted(self) -> float:
        """For a pair with one ancestry, the fine posterior's mass where the two sides' weights are
        out of step by a factor over 20. There neither side has a precise likelihood."""
        if self.trace.rung.joint is None:
            return 0.0
        fine, coarse = self.weights[..., 0], self.weights[..., 1]
        return float(fine[(fine > 20 * coarse) | (coarse > 20 * fine)].sum())

    def side(self, side: int) -> tuple[np.ndarray, np.ndarray]:
        """Return one side's draws `(n, K)` and their weights `(n, 1)`."""
        draws, weights = self.trace.draws[:, :, side], self.weights[..., side]
        return draws.reshape(self.count, -1), weights.reshape(-1, 1)

    @cached_property
    def r_hat(self) -> np.ndarray:
        return r_hat(np.nan_to_num(self.trace.draws[:, :, 0]))


class Sum:
    """The telescoping sum of the rungs, lowest first."""

    def __init__(self, traces: Sequence[Trace]) -> None:
        self.terms = [RungEstimate(trace) for trace in traces]
        self.mean = np.sum([term.value for term in self.terms], 0)
        self.chains = [term for term in self.terms if term.trace.places is None]

    @cached_property
    def variance(self) -> np.ndarray:
        """Of `mean`. Rungs with chains are independent, but corrections share the lowest's."""
        lowest = self.terms[0]
        if len(self.chains) == len(self.terms) or np.isinf(lowest.variance).all():
            return np.sum([term.variance for term in self.terms], 0)
        # So their errors are added up over stretches of that chain which hold some of each.
        chains, length, size = lowest.errors.shape
        stretches = min(term.errors.shape[1] for term in self.terms)
        totals = np.zeros((chains, stretches, size))
        for term in self.terms:
            places = np.arange(length) if term.trace.places is None else term.trace.places
            np.add.at(
                totals.swapaxes(0, 1), places * stretches // length, term.errors.swapaxes(0, 1)
            )
        return variance_of_mean(totals * chains * stretches)

    def telescope(self, order: Order, pairs: Sequence[RungEstimate] | None = None) -> Telescope:
        """Return the sum with its errors. Its bias is judged by `pairs`, by default its own."""
        terms = [rung.term() for rung in self.terms]
        corrections = terms[1:] if pairs is None else [pair.term() for pair in pairs]
        return Telescope(
            terms, corrections, order, terms[-1].level, torch.from_numpy(self.variance)
        )

    def measure(self) -> tuple[np.ndarray, np.ndarray]:
        """The finest posterior as draws and weights, both `(n, K)`.

        The sum's weights are partly negative, and a coarse rung's noise in the tails can ruin a
        spread or a quantile. So a quantity takes the finest rung's alone where they give its
        variance more precisely.
        """
        terms, size = self.terms, len(self.mean)
        draws = np.concatenate([term.trace.draws.reshape(-1, size) for term in terms])
        signed = np.concatenate([(term.weights * term.signs).ravel() for term in terms])
        alone, summed = np.zeros_like(signed), np.ones(size, bool)
        if len(terms) > 1:
            finest = terms[-1]
            alone[-finest.weights.size :: 2] = finest.weights[..., 0].ravel()
            traces = [term.trace for term in terms]
            squares = Sum([replace(t, means=np.square(t.draws - finest.means[0])) for t in traces])
            summed = (squares.variance < squares.terms[-1].side_variance(0)) & (
                squares.mean > np.square(self.mean - finest.means[0])
            )
        return draws[signed != 0], np.where(summed, signed[:, None], alone[:, None])[signed != 0]


def standard_deviation(draws: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Of draws `(n, K)`, whose weights broadcast against them."""
    with np.errstate(invalid="ignore"):
        gaps = draws - draws[0]  # so that a constant has no spread at all
        return np.sqrt((weights * np.square(gaps - (weights * gaps).sum(0))).sum(0))


def quantiles(draws: np.ndarray, weights: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """`(len(shares), K)`. Negative weights make the CDF wiggle, so its steps are put in order."""
    found = np.full((len(shares), draws.shape[1]), np.nan)
    for k in np.flatnonzero(np.isfinite(weights).all(0) & ~np.isnan(draws).any(0)):
        values, index = np.unique(draws[:, k], return_inverse=True)
        cdf, gaps = np.bincount(index, weights[:, k]).cumsum()[:-1], np.diff(values)
        found[:, k] = [values[0] + gaps[cdf < share].sum() for share in shares]
    return found
