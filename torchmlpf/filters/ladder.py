"""Combines the rungs that have run into the estimates of a result."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..calls.runner import Runner
from ..engines.run import Run
from ..engines.rung import Rung
from ..multilevel.rates import Order
from ..multilevel.telescope import Telescope, Term, reconciled, replicate_weights
from ..resampling import quantiles
from ..resampling.weights import normalise
from ..results import signed
from ..results.filtering import Cloud, Estimate, FilterResult, Side
from ..results.layout import Layout, presentation
from ..results.signed import Signed
from .pooling import (
    Quantity,
    filter_mean,
    increments_of,
    log_likelihood,
    mean_weights,
    pooled_moments,
    sum_of_rungs,
    terms_of,
    total_errors,
    total_log_likelihood,
)


@dataclass(frozen=True)
class Ladder:
    """The rungs of one call after they have run, from which its result is made.

    Attributes:
        runs: the runs that make the estimate, lowest level first.
        pairs: the coupled runs on consecutive levels from which the bias is estimated. Some may
            come from the pilot.
        weights: what the term of each of the `runs` is multiplied by.
    """

    runner: Runner
    runs: list[Run]
    pairs: list[Run]
    weights: list[float]
    pilot_cost: float = 0.0

    def telescope(self, quantity: Quantity, terms: Sequence[Term] | None = None) -> Telescope:
        """Sum one quantity over the rungs. `terms` are the runs' own, if they are at hand."""
        terms = terms or terms_of(quantity, self.runs, self.weights)
        known = {id(run): term for run, term in zip(self.runs, terms, strict=True)}
        corrections = [known.get(id(r)) or quantity(r).term(r.rung.level) for r in self.pairs]
        return sum_of_rungs(self.runner.problem, self.runs[0].rung, terms, corrections)

    def estimate(self, quantity: Quantity) -> Estimate:
        """Make the result of a call that estimates one expectation."""
        runner, total = self.runner, self.telescope(quantity)
        shaped, stderr, bias = Layout.of(runner.problem).shaped, total.stderr, total.bias
        return Estimate(
            value=shaped(total.value),
            stderr=None if stderr is None else shaped(stderr),
            bias=None if bias is None else shaped(bias),
            levels=tuple(run.rung.level for run in self.runs),
            particles=tuple(run.rung.particles for run in self.runs),
            contributions=torch.stack([shaped(part) for part in total.contributions]),
            copies=self.runs[0].rung.replicates,
            **runner.provenance(),
            _telescope=total,
        )

    def filter_result(self, data: Any, has_means: bool = True) -> FilterResult:
        """Make the result of a particle filter.

        Args:
            has_means: whether the runs' means are the filter's. If not, the caller is to replace
                them, and their bias is not worked out.
        """
        runner, problem, rung = self.runner, self.runner.problem, self.runs[0].rung
        lengths = torch.as_tensor(problem.series.lengths, device=problem.dynamics.device)
        details = _Details(tuple(self.runs), tuple(self.weights), Layout.of(problem), lengths)
        estimates, likelihoods, means = details.estimates()
        totals = self.telescope(log_likelihood, likelihoods), self.telescope(filter_mean, means)
        estimates["_telescope"] = totals[0]  # which, unlike the plain sum, knows the bias
        result = FilterResult(
            **estimates,
            stderr=details.layout.errors(*(total.stderr for total in totals)),
            bias=details.layout.errors(
                totals[0].bias, totals[1].bias if has_means else means[0].value
            ),
            **result_settings(runner, rung, len(self.runs) > 1, data),
            pilot_cost=self.pilot_cost,
            copies=rung.replicates,
            _total=total_errors(totals[0], problem.batch, data),
            _details=details,
        )
        return dataclasses.replace(result, _details=dataclasses.replace(details, pooled=result))


def result_settings(runner: Runner, rung: Rung, has_pairs: bool, data: Any) -> dict[str, Any]:
    """Return the fields of a `FilterResult` that say how it was made."""
    return {
        **runner.provenance(),
        "scheme": rung.step.scheme.name,
        "proposal": rung.step.proposal.name,
        "coupling": rung.resampler.coupling.name if has_pairs else None,
        "lag": rung.lag,
        **presentation(runner.problem, data),
        "_functional": runner.problem.dynamics.functional is not None,
        "_probabilities": rung.quantiles,
        "_remarks": (rung.step.noise.name,) * rung.step.noise.quasi_random,
        "_declined": runner.guides.declined,
    }


@dataclass(frozen=True)
class _Details:
    """The runs behind a `FilterResult`, from which its costly parts are computed on demand.

    Attributes:
        factors: the weight of each run's term in the sums.
        lengths: the number of rows in each batch entry before its padding, `(B,)`.
        pooled: the pooled result, or `None` if the replicates already form a batch axis.
    """

    runs: tuple[Run, ...]
    factors: tuple[float, ...]
    layout: Layout
    lengths: Tensor
    pooled: FilterResult | None = None

    def weights(self, run: Run, lag: int) -> Tensor:
        """Return the replicates' weights `(B, R, sides, T)`. A series that ended keeps its last."""
        weights = mean_weights(run) if lag else replicate_weights(run.side_increments)
        rows = torch.arange(weights.shape[-1], device=weights.device)
        return weights.take_along_dim(rows.minimum(self.lengths[:, None] - 1)[:, None, None], -1)

    def estimates(self) -> tuple[dict[str, Any], list[Term], list[Term]]:
        """Return the result's estimates by field, and the terms of its log-likelihood and mean."""
        layout, first = self.layout, self.runs[0].rung
        levels, terms = [], []
        weights = [self.weights(run, first.lag) for run in self.runs]
        for run, shares, factor in zip(self.runs, weights, self.factors, strict=True):
            total = log_likelihood(run)
            mean, variance = pooled_moments(run.mean, run.variance, shares)
            terms.append([part.term(run.rung.level, factor) for part in (total, mean, variance)])
            running = normalise(run.side_increments.cumsum(-1), 1)[2] - math.log(first.replicates)
            increments = increments_of(running)
            if run.totals is not None:
                increments = reconciled(increments, run.side_increments, total.value)
            sides = Side(total.value, mean.value, variance.value, increments, run.ess.mean(1))
            stderr = layout.errors(*(term.stderr for term in terms[-1][:2]))
            levels.append(layout.level(run.rung, sides, stderr, factor))
        logs, means, variances = (Telescope(t, (), Order(), None) for t in zip(*terms, strict=True))
        found = None
        if first.quantiles:
            sketches = [run.sketch for run in self.runs if run.sketch is not None]
            weights = [factor * own for factor, own in zip(self.factors, weights, strict=True)]
            found = layout.shaped(quantiles.telescoped(sketches, weights, first.quantiles))
        fields = {
            "log_likelihood": layout.shaped(total_log_likelihood(logs)),
            "mean": layout.moment(means.value),
            "variance": layout.moment(variances.value.clamp(min=0)),
            "quantiles": found,
            "levels": tuple(levels),
            "_telescope": logs,
        }
        return fields, list(logs.terms), list(means.terms)

    def unbiased_likelihood(self) -> Signed:
        return self._signed_sum([signed.scaled(1.0, r.side_totals) for r in self.runs])

    def unnormalized(self) -> Signed:
        return self._signed_sum(
            [
                signed.scaled(r.filter_mean, r.side_increments.cumsum(-1)[..., None])
                for r in self.runs
            ]
        )

    def _signed_sum(self, terms: list[Signed]) -> Signed:
        """Average each run's `(B, R, sides, ...)` over its replicates, and add fine less coarse."""
        parts = []
        for term, factor in zip(terms, self.factors, strict=True):
            share = math.log(factor / term.sign.shape[1])
            pooled = signed.total(Signed(term.sign, term.log_abs + share), 1)
            for side in range(pooled.sign.shape[1]):
                parts.append(Signed(pooled.sign[:, side] * (1 - 2 * side), pooled.log_abs[:, side]))
        total = signed.total(signed.stack(parts))
        return Signed(self.layout.shaped(total.sign), self.layout.shaped(total.log_abs))

    def cloud(self) -> Cloud:
        for run in self.runs:
            if len(run.states) < len(self.lengths):
                raise ValueError(
                    "This run was too large to keep every replicate's particles. The pooled "
                    "result's cloud holds those of the first few."
                )
            if run.states.shape[-2] < run.rung.particles:
                raise ValueError(
                    "With group=, particles stay on their own rank, so the result has no cloud. "
                    "Ask for a functional or for quantiles instead."
                )
        return self.layout.cloud(
            [(run.states, run.log_weights, self.weights(run, 0)[..., -1:]) for run in self.runs]
        )

    def replicates(self) -> FilterResult | None:
        if self.pooled is None:
            return None
        copies = self.runs[0].rung.replicates
        apart = _Details(
            tuple(run.replicates_as_batch() for run in self.runs),
            self.factors,
            Layout((copies, *self.layout.batch), self.layout.dtype),
            self.lengths.repeat(copies),
        )
        estimates = apart.estimates()[0]
        estimates.update(stderr=None, bias=None, _total=None)
        return dataclasses.replace(self.pooled, **estimates, _details=apart)
