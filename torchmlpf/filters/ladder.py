"""Combines the rungs that have run into the estimates of a result."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..checks import one_of
from ..engines import quantiles
from ..engines.context import Context
from ..engines.problem import Problem
from ..engines.rung import Run, Rung
from ..model import state_names_of
from ..multilevel.rates import Order
from ..multilevel.telescope import (
    Pooled,
    Summed,
    Telescope,
    Term,
    log_mean_exp,
    over_series,
    reconciled,
    replicate_weights,
    weighted,
)
from ..resampling.weights import normalise
from ..results import signed
from ..results.entries import Total
from ..results.filtering import Cloud, Errors, Estimate, FilterResult, Level, Side
from ..results.signed import Signed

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


def presentation(problem: Problem, data: Any) -> dict[str, Any]:
    """Return the fields by which a result labels its plots and tables."""
    names = state_names_of(problem.dynamics.model) if problem.dynamics.functional is None else None
    kept = tuple(data) if isinstance(data, (list, tuple)) else data  # The caller's list may change.
    return {"_data": kept, "_names": tuple(names) if names else None}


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


@dataclass(frozen=True)
class Layout:
    """Gives the engines' tensors the caller's batch axes and dtype."""

    batch: tuple[int, ...]
    dtype: torch.dtype

    @staticmethod
    def of(problem: Problem) -> Layout:
        return Layout(problem.batch, problem.dynamics.dtype)

    def shaped(self, values: Tensor) -> Tensor:
        return values.reshape(self.batch + values.shape[1:])

    def moment(self, values: Tensor) -> Tensor:
        return self.shaped(values).to(self.dtype)

    def errors(self, log_likelihood: Tensor | None, mean: Tensor | None) -> Errors | None:
        if log_likelihood is None or mean is None:
            return None
        return Errors(self.shaped(log_likelihood), self.moment(mean))

    def level(
        self,
        rung: Rung,
        stderr: Errors | None,
        weight: float = 1.0,
        *,
        log_likelihood: Tensor,
        mean: Tensor,
        variance: Tensor,
        increments: Tensor,
        ess: Tensor,
    ) -> Level:
        """Describe a rung by the pooled estimates `(B, sides, ...)` that each `Side` holds."""
        parts = log_likelihood, mean.to(self.dtype), variance.to(self.dtype), increments, ess
        fine, *coarse = (Side(*(self.shaped(p[:, i]) for p in parts)) for i in range(rung.sides))
        return Level(
            rung.level, rung.particles, fine, coarse[0] if coarse else None, stderr, weight
        )

    def cloud(self, rungs: Sequence[tuple[Tensor, Tensor, Tensor]]) -> Cloud:
        """Lay the last particles of all replicates side by side.

        Args:
            rungs: for each rung, its states `(B, R, sides, N, dim)`, their log-weights, and the
                weights `(B, R, sides, 1)` of the replicates.
        """
        first = rungs[0][0]
        longest = max(states.shape[1] * states.shape[3] for states, _, _ in rungs)
        points = first.new_zeros(2, len(first), len(rungs), longest, first.shape[-1])
        logs = first.new_full(points.shape[:-1], -torch.inf, dtype=torch.float64)
        for i, (states, log_weights, shares) in enumerate(rungs):
            _, replicates, sides = states.shape[:3]
            own = normalise(log_weights[:, :, :sides].double())[0] + shares[:, :replicates].log()
            own = normalise(own.movedim(2, 0).flatten(2))[0]
            logs[:sides, :, i, : own.shape[-1]] = own
            points[:sides, :, i, : own.shape[-1]] = states.movedim(2, 0).flatten(2, 3)
        return Cloud(*map(self.shaped, (*points, *logs)))


@dataclass(frozen=True)
class Ladder:
    """The rungs of one call after they have run, from which its result is made.

    Attributes:
        runs: the runs that make the estimate, lowest level first.
        pairs: the coupled runs on consecutive levels from which the bias is estimated. Some may
            come from the pilot.
        weights: what the term of each of the `runs` is multiplied by.
    """

    context: Context
    runs: list[Run]
    pairs: list[Run]
    weights: list[float]
    pilot_cost: float = 0.0

    def telescope(self, quantity: Quantity, terms: Sequence[Term] | None = None) -> Telescope:
        """Sum one quantity over the rungs. `terms` are the runs' own, if they are at hand."""
        terms = terms or terms_of(quantity, self.runs, self.weights)
        known = {id(run): term for run, term in zip(self.runs, terms, strict=True)}
        corrections = [known.get(id(r)) or quantity(r).term(r.rung.level) for r in self.pairs]
        return sum_of_rungs(self.context.problem, self.runs[0].rung, terms, corrections)

    def estimate(self, quantity: Quantity) -> Estimate:
        """Make the result of a call that estimates one expectation."""
        context, total = self.context, self.telescope(quantity)
        shaped, stderr, bias = Layout.of(context.problem).shaped, total.stderr, total.bias
        return Estimate(
            value=shaped(total.value),
            stderr=None if stderr is None else shaped(stderr),
            bias=None if bias is None else shaped(bias),
            levels=tuple(run.rung.level for run in self.runs),
            particles=tuple(run.rung.particles for run in self.runs),
            contributions=torch.stack([shaped(part) for part in total.contributions]),
            copies=self.runs[0].rung.replicates,
            cost=context.cost,
            engine=context.engine,
            engine_reason=context.engine_reason,
            _telescope=total,
        )

    def filter_result(self, data: Any, has_means: bool = True) -> FilterResult:
        """Make the result of a particle filter.

        Args:
            has_means: whether the runs' means are the filter's. If not, the caller is to replace
                them, and their bias is not worked out.
        """
        context, problem, rung = self.context, self.context.problem, self.runs[0].rung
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
            **result_settings(context, rung, len(self.runs) > 1, data),
            pilot_cost=self.pilot_cost,
            copies=rung.replicates,
            _total=total_errors(totals[0], problem.batch, data),
            _details=details,
        )
        return dataclasses.replace(result, _details=dataclasses.replace(details, pooled=result))


def result_settings(context: Context, rung: Rung, has_pairs: bool, data: Any) -> dict[str, Any]:
    """Return the fields of a `FilterResult` that say how it was made."""
    return {
        "cost": context.cost,
        "engine": context.engine,
        "engine_reason": context.engine_reason,
        "scheme": rung.step.scheme.name,
        "proposal": rung.step.proposal.name,
        "coupling": rung.resampler.coupling.name if has_pairs else None,
        "lag": rung.lag,
        **presentation(context.problem, data),
        "_functional": context.problem.dynamics.functional is not None,
        "_probabilities": rung.quantiles,
        "_remarks": (rung.step.noise.name,) * rung.step.noise.quasi_random,
        "_declined": context.declined,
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
            pooled = log_likelihood(run), *pooled_moments(run.mean, run.variance, shares)
            terms.append([part.term(run.rung.level, factor) for part in pooled])
            running = normalise(run.side_increments.cumsum(-1), 1)[2] - math.log(first.replicates)
            increments = increments_of(running)
            if run.totals is not None:
                increments = reconciled(increments, run.side_increments, pooled[0].value)
            level = layout.level(
                run.rung,
                layout.errors(*(term.stderr for term in terms[-1][:2])),
                factor,
                log_likelihood=pooled[0].value,
                mean=pooled[1].value,
                variance=pooled[2].value,
                increments=increments,
                ess=run.ess.mean(1),
            )
            levels.append(level)
        likelihood, mean, variance = (
            Telescope(t, (), Order(), None) for t in zip(*terms, strict=True)
        )
        found = None
        if first.quantiles:
            sketches = [run.sketch for run in self.runs if run.sketch is not None]
            weights = [factor * own for factor, own in zip(self.factors, weights, strict=True)]
            found = layout.shaped(quantiles.telescoped(sketches, weights, first.quantiles))
        fields = {
            "log_likelihood": layout.shaped(total_log_likelihood(likelihood)),
            "mean": layout.moment(mean.value),
            "variance": layout.moment(variance.value.clamp(min=0)),
            "quantiles": found,
            "levels": tuple(levels),
            "_telescope": likelihood,
        }
        return fields, list(likelihood.terms), list(mean.terms)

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
