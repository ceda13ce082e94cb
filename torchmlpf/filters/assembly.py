"""Combines rungs into a result."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..engines import quantiles
from ..engines.rung import Run
from ..multilevel import telescope as pooling
from ..multilevel.telescope import Pooled, side_increments
from ..resampling.weights import normalise
from ..results import signed
from ..results.filtering import Cloud, Errors, FilterResult, Level, Side
from ..results.signed import Signed
from .ladder import Ladder


def filter_result(ladder: Ladder, data: Any) -> FilterResult:
    problem, engine, first = ladder.engine.problem, ladder.engine, ladder.runs[0].rung
    lengths = torch.as_tensor(problem.series.lengths, device=problem.dynamics.device)
    source = _Source(tuple(ladder.runs), problem.batch, problem.dynamics.dtype, lengths)
    levels, likelihoods, means = zip(*map(source.level, ladder.runs), strict=True)
    stderr = bias = None
    if first.replicates > 1:
        variances = [torch.stack([p.variance for p in parts]) for parts in (likelihoods, means)]
        stderr = source.errors(*(variance.sum(0).sqrt() for variance in variances))
    biases = ladder.bias(pooling.log_likelihood, likelihoods), ladder.bias(pooling.mean, means)
    if biases[0] is not None and biases[1] is not None:
        bias = source.errors(biases[0], biases[1])
    result = FilterResult(
        *_telescoped(levels),
        stderr=stderr,
        bias=bias,
        levels=levels,
        cost=engine.cost,
        pilot_cost=ladder.pilot_cost,
        engine=engine.name,
        engine_reason=engine.reason,
        scheme=first.scheme,
        coupling=first.coupling if len(levels) > 1 else None,
        copies=first.replicates,
        _data=data,
        _lattice=first.lattice,
        _functional=problem.dynamics.functional is not None,
        _details=source,
        lag=first.lag,
        quantiles=source.quantiles(),
        _probabilities=first.quantiles,
    )
    return dataclasses.replace(result, _details=dataclasses.replace(source, pooled=result))


def _telescoped(levels: Sequence[Level]) -> tuple[Tensor, Tensor, Tensor]:
    """The log of the product estimator, the mean and the variance."""

    def total(name: str) -> Tensor:
        value = getattr(levels[0].fine, name)
        for rung in levels[1:]:
            value = value + (getattr(rung.fine, name) - getattr(rung.coarse, name))
        return value

    # If any side died the product has no meaning, and 0 is the only safe likelihood.
    log_likelihood = total("log_likelihood")
    log_likelihood = torch.where(log_likelihood.isfinite(), log_likelihood, -torch.inf)
    return log_likelihood, total("mean"), total("variance").clamp(min=0)


@dataclass(frozen=True)
class _Source:
    """The runs behind a result.

    Attributes:
        lengths: `(C,)`, the rows of each case before its padding.
        pooled: that result, unless its replicates are already apart.
    """

    runs: tuple[Run, ...]
    batch: tuple[int, ...]
    dtype: torch.dtype
    lengths: Tensor
    pooled: FilterResult | None = None

    def shaped(self, values: Tensor) -> Tensor:
        return values.reshape(self.batch + values.shape[1:])

    def errors(self, log_likelihood: Tensor, mean: Tensor) -> Errors:
        return Errors(self.shaped(log_likelihood), self.shaped(mean).to(self.dtype))

    def weights(self, run: Run) -> Tensor:
        """Of the replicates, `(C, R, sides, T)`. A series that has ended keeps its last ones."""
        weights = pooling.replicate_weights(run)
        rows = torch.arange(weights.shape[-1], device=weights.device)
        return weights.take_along_dim(rows.minimum(self.lengths[:, None] - 1)[:, None, None], -1)

    def quantiles(self) -> Tensor | None:
        if not self.runs[0].rung.quantiles:
            return None
        return self.shaped(quantiles.telescoped(self.runs, list(map(self.weights, self.runs))))

    def level(self, run: Run) -> tuple[Level, Pooled, Pooled]:
        weights = self.weights(run)
        likelihood, mean = pooling.log_likelihood(run), pooling.weighted(run.mean, weights)
        spread = run.variance + (run.mean - mean.value[:, None]).square()
        variance = pooling.weighted(spread, weights).value
        running = normalise(side_increments(run).cumsum(-1), 1)[2] - math.log(run.rung.replicates)
        increments = running.diff(dim=-1, prepend=torch.zeros_like(running[..., :1]))
        increments = torch.where(running > -torch.inf, increments, -torch.inf)
        parts = (
            likelihood.value,
            mean.value.to(self.dtype),
            variance.to(self.dtype),
            increments,
            run.ess.mean(1),
        )
        sides = [
            Side(*(self.shaped(part[:, side]) for part in parts)) for side in range(run.rung.sides)
        ]
        stderr = None
        if likelihood.variance is not None and mean.variance is not None:
            stderr = self.errors(likelihood.variance.sqrt(), mean.variance.sqrt())
        coarse = sides[1] if run.rung.coupled else None
        return Level(run.rung.level, run.rung.particles, sides[0], coarse, stderr), likelihood, mean

    def _signed_sum(self, terms: list[Signed]) -> Signed:
        """Of each run's `(C, R, sides, ...)`: the mean over replicates, of fine less coarse."""
        parts = []
        for term in terms:
            pooled = signed.total(Signed(term.sign, term.log_abs - math.log(term.sign.shape[1])), 1)
            for side in range(pooled.sign.shape[1]):
                parts.append(Signed(pooled.sign[:, side] * (1 - 2 * side), pooled.log_abs[:, side]))
        total = signed.total(signed.stack(parts))
        return Signed(self.shaped(total.sign), self.shaped(total.log_abs))

    def unbiased_likelihood(self) -> Signed:
        return self._signed_sum(
            [signed.scaled(1.0, side_increments(run).sum(-1)) for run in self.runs]
        )

    def unnormalized(self) -> Signed:
        return self._signed_sum(
            [
                signed.scaled(run.unsmoothed().mean, side_increments(run).cumsum(-1)[..., None])
                for run in self.runs
            ]
        )

    def cloud(self) -> Cloud:
        first = self.runs[0].states
        if any(run.states.shape[-2] < run.rung.particles for run in self.runs):
            raise ValueError(
                "With group=, particles stay on their own rank, so the result has no cloud. Ask "
                "for a functional or for quantiles instead."
            )
        longest = max(run.states.shape[1] * run.rung.particles for run in self.runs)
        states = first.new_zeros(2, len(first), len(self.runs), longest, first.shape[-1])
        log_weights = first.new_full(states.shape[:-1], -torch.inf, dtype=torch.float64)
        for i, run in enumerate(self.runs):
            shares = self.weights(run.unsmoothed())[:, : run.states.shape[1], :, -1:].log()
            own = normalise(run.log_weights[:, :, : run.rung.sides].double())[0] + shares
            own = normalise(own.movedim(2, 0).flatten(2))[0]
            log_weights[: len(own), :, i, : own.shape[-1]] = own
            states[: len(own), :, i, : own.shape[-1]] = run.states.movedim(2, 0).flatten(2, 3)
        return Cloud(*map(self.shaped, (*states, *log_weights)))

    def replicates(self) -> FilterResult | None:
        """Each replicate becomes a case of its own, with one replicate."""
        if self.pooled is None:
            return None
        copies = self.runs[0].rung.replicates
        whole = all(run.states.shape[1] == copies for run in self.runs)
        runs = []
        for run in self.runs:
            parts = {k: v.transpose(0, 1).flatten(0, 1)[:, None] for k, v in run.tensors().items()}
            runs.append(Run(dataclasses.replace(run.rung, replicates=1), **parts))
        source = (_Source if whole else _Cloudless)(
            tuple(runs), (copies, *self.batch), self.dtype, self.lengths.repeat(copies)
        )
        levels = tuple(source.level(run)[0] for run in runs)
        log_likelihood, mean, variance = _telescoped(levels)
        return dataclasses.replace(
            self.pooled, log_likelihood=log_likelihood, mean=mean, variance=variance,
            stderr=None, bias=None, levels=levels, quantiles=source.quantiles(), _details=source,
        )  # fmt: skip


class _Cloudless(_Source):
    def cloud(self) -> Cloud:
        raise ValueError(
            "This run was too large to keep every replicate's particles. The pooled result's cloud "
            "holds those of the first few."
        )
