"""What `unbiased_filter` returns, and how it is put together."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...calls.runner import Runner
from ...errors import BudgetError
from ...multilevel.rates import Order
from ...multilevel.telescope import Telescope, Term, over_series
from ...results.display import count, likelihood_lines, with_provenance
from ...results.entries import Total
from ...results.filtering import Cloud, Errors, FilterResult, Side
from ...results.layout import Layout
from ...results.signed import Signed, scaled
from ..ladder import result_settings
from ..pooling import increments_of
from .batches import Draw
from .sums import Scatter, Sums, standard_error, terms

_FEWEST_PAIRS = 16  # the pairs that a level needs for its correction to say something of the bias


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class UnbiasedResult(FilterResult):
    """A filter result whose `unbiased_likelihood` and `unnormalized` have no time-step bias.

    `log_likelihood` is the log of the first, or `-inf` if that is not positive, and `mean` is the
    ratio of the two: both are consistent, not unbiased. `stderr.log_likelihood` is also the
    relative error of `unbiased_likelihood`. Each of `levels` averages the filters of one level,
    and `cloud` holds the first of them.

    `replicates` are the independent samples, in random order. Their `unbiased_likelihood` and
    `unnormalized` are signed, and average to the pooled ones. A ratio means nothing for one sample,
    so their `mean` and `variance` are linearised about the pooled ones, to which they also average.
    It has the attributes of a `FilterResult`, and these.

    Attributes:
        estimator: `"coupled_sum"` or `"single_term"`, whichever ran.
        max_level: the level that the estimate is unbiased for; `None` for the limit.
        bias: the time-step bias at `max_level`. It is zero for the limit and for the finest level
            of a path's grid, and `None` when too few samples ran pairs to tell.
        probabilities: the probability of each level from the lowest; the first 64 if they have no
            end.
        counts: how many samples drew each of those levels.
    """

    estimator: str
    max_level: int | None
    probabilities: Tensor
    counts: Tensor
    _columns: Mapping[str, Sequence[str]]

    def __repr__(self) -> str:
        target = (
            "the continuous-time limit" if self.max_level is None else f"level {self.max_level}"
        )
        if self.max_level is not None and self.max_level == self._telescope.order.finest:
            target += ", the finest of the path's grid"
        lines = likelihood_lines(self, bool(self.bias and self.bias.log_likelihood.any()))
        if (self.unbiased_likelihood.sign < 0).any():
            lines.append("(-inf stands for a negative likelihood, which unbiased_likelihood holds)")
        lines.append(f"the likelihood is unbiased for {target}")
        if self.copies == 1:
            lines.append("(no standard error from one sample)")
        lines.append(self._telescope.table(self._columns, name="share of the likelihood"))
        settings = [
            f"{self.estimator}, {count(self.copies, 'sample')} of "
            f"{self.levels[0].particles:,} particles",
            self.scheme,
            *([f"{self.coupling} coupling"] if self.coupling else []),
        ]
        return with_provenance(self, lines, settings)


def unbiased_result(runner: Runner, sums: Sums, estimator: str, data: Any) -> UnbiasedResult:
    draw, tallies, layout = sums.draw, sums.tallies, Layout.of(runner.problem)
    order, positive = tallies[0].rung.bias_order(runner.problem), sums.mass.detach() > 0
    scatters = [sums.likelihood_scatter(tally) for tally in tallies]
    likelihood = level_sum(draw, scatters, order)
    mean = level_sum(draw, [sums.mean_scatter(t) for t in tallies], order)

    def errors(of_likelihood: Tensor | None, of_mean: Tensor | None) -> Errors | None:
        """Lay out standard errors, which are infinite where the likelihood is not positive."""
        if of_likelihood is None or of_mean is None:
            return None
        return layout.errors(
            of_likelihood.where(positive[:, -1, 0], math.inf), of_mean.where(positive, math.inf)
        )

    levels = []
    for tally, *own in zip(tallies, likelihood.terms, mean.terms, strict=True):
        log_mass, average = tally.average.log_mass[:, 0], tally.average
        dead = (log_mass == -math.inf)[..., None]
        moments = [v[:, 0].masked_fill(dead, math.nan) for v in (average.mean, average.variance)]
        ess = tally.ess[:, 0] / tally.rung.replicates
        sides = Side(log_mass[..., -1], moments[0], moments[1], increments_of(log_mass), ess)
        levels.append(layout.level(tally.rung, sides, errors(*(term.stderr for term in own))))
    is_list = isinstance(data, (list, tuple))
    details = _Samples(sums, sums.mass, sums.moment, layout)
    result = UnbiasedResult(
        log_likelihood=details.log_likelihood(),
        mean=layout.moment(sums.mean),
        variance=layout.moment(sums.variance),
        quantiles=None,
        stderr=errors(likelihood.stderr, mean.stderr),
        bias=layout.errors(likelihood.bias, mean.bias),
        levels=tuple(levels),
        **result_settings(runner, tallies[0].rung, len(tallies) > 1, data),
        pilot_cost=0.0,
        copies=draw.samples,
        estimator=estimator,
        max_level=draw.law.highest,
        probabilities=torch.from_numpy(draw.law.probabilities.copy()),
        counts=torch.from_numpy(draw.counts.copy()),
        _telescope=likelihood,
        _total=_total(draw, scatters, order, positive, layout.batch) if is_list else None,
        _columns=level_columns(sums),
        _details=details,
    )
    return dataclasses.replace(result, _details=dataclasses.replace(details, pooled=result))


def level_columns(sums: Sums) -> dict[str, list[str]]:
    """Return the columns that say how likely each level was, and how often it ran."""
    law, rungs = sums.draw.law, [tally.rung for tally in sums.tallies]
    return {
        "probability": [f"{law.probabilities[rung.level - law.lowest]:.2g}" for rung in rungs],
        "runs": [f"{rung.replicates:,}" for rung in rungs],
    }


def level_sum(draw: Draw, scatters: Sequence[Scatter], order: Order) -> Telescope:
    """Sum the levels' averages, each weighted by its actual over its expected number of runs."""
    known, parts = draw.samples > 1, []
    for scatter in scatters:
        weight = scatter.count / (draw.samples * draw.chance(scatter.level))
        variance = (standard_error(draw, [scatter]) / weight).square() if known else None
        parts.append(Term(scatter.level, scatter.average, variance, weight))
    pairs = [scatter for scatter in scatters if scatter.level > draw.law.lowest]
    pairs = list(itertools.takewhile(lambda pair: pair.count >= _FEWEST_PAIRS, pairs))
    if pairs and pairs[-1].level - pairs[0].level >= len(pairs):  # a level between them did not run
        pairs = []
    corrections = [Term(p.level, p.average, p.squares / (p.count * (p.count - 1.0))) for p in pairs]
    variance = standard_error(draw, scatters).square() if known else None
    return Telescope(parts, corrections, order, draw.law.highest, variance, is_randomised=True)


def _total(
    draw: Draw, scatters: Sequence[Scatter], order: Order, positive: Tensor, batch: tuple[int, ...]
) -> Total:
    """Find the errors of the log-likelihood summed over the series.

    The series share each sample's level, so their variances do not simply add. But they are
    independent given that level, and so their scatters do.
    """
    summed = [
        Scatter(s.level, s.count, *(over_series(v, batch[-1]) for v in (s.average, s.squares)))
        for s in scatters
    ]
    total = Total.of(level_sum(draw, summed, order), batch)
    known = positive[:, -1, 0].reshape(batch).all(-1)
    return Total(None if total.stderr is None else total.stderr.where(known, math.inf), total.bias)


@dataclass(frozen=True)
class _Samples:
    """The `Details` of an unbiased result, which is `pooled` unless its samples form an axis.

    Attributes:
        mass, moment: the estimates of `Sums`, with a leading axis of samples if they are not
            pooled.
    """

    sums: Sums
    mass: Tensor
    moment: Tensor
    layout: Layout
    pooled: UnbiasedResult | None = None

    def shaped(self, values: Tensor) -> Tensor:
        axis = self.mass.ndim - 3
        return values.reshape(values.shape[:axis] + self.layout.batch + values.shape[axis + 1 :])

    def _signed(self, values: Tensor) -> Signed:
        """Multiply values `(..., B, T, k)` by the scale."""
        whole = scaled(values, self.sums.log_scale[..., None])
        return Signed(self.shaped(whole.sign), self.shaped(whole.log_abs))

    def unbiased_likelihood(self) -> Signed:
        return self._signed(self.mass)[..., -1, 0]

    def log_likelihood(self) -> Tensor:
        likelihood = self.unbiased_likelihood()
        return likelihood.log_abs.where(likelihood.sign > 0, -math.inf)

    def unnormalized(self) -> Signed:
        return self._signed(self.moment)

    def cloud(self) -> Cloud:
        if self.pooled is None:
            raise ValueError("The samples' particles are not kept. Use the pooled result's cloud.")
        rungs = [
            (t.states, t.log_weights, torch.ones_like(t.ess[..., :1])) for t in self.sums.tallies
        ]
        return self.layout.cloud(rungs)

    def replicates(self) -> UnbiasedResult | None:
        if self.pooled is None:
            return None
        sums, draw, drawn = self.sums, self.sums.draw, None
        totals: list[Tensor] = []
        for tally in sums.tallies:
            if tally.each is None:
                raise BudgetError(
                    f"The {draw.samples:,} samples were too many to keep one by one, so only their "
                    "sums were. Use fewer samples, or raise memory=."
                )
            drawn, level = draw.levels() if drawn is None else drawn, tally.rung.level
            rows = np.flatnonzero(drawn >= level if draw.nested else drawn == level)
            sizes = [masses.log_mass.shape[1] for masses in tally.each]
            for masses, own in zip(tally.each, torch.from_numpy(rows).split(sizes), strict=True):
                parts = [terms(masses, sums.log_scale, v) for v in (1.0, masses.mean)]
                parts = [part.transpose(0, 1) for part in (*parts, *sums.centred(masses))]
                totals = totals or [p.new_zeros(draw.samples, *p.shape[1:]) for p in parts]
                for total, part in zip(totals, parts, strict=True):
                    total.index_add_(0, own.to(part.device), part, alpha=1 / draw.chance(level))
        mass, moment, distance, square = totals
        apart = dataclasses.replace(self, mass=mass, moment=moment, pooled=None)
        mean, variance = sums.mean + sums.relative(distance), sums.variance
        variance = variance + sums.relative(square - variance * mass)
        return dataclasses.replace(
            self.pooled,
            log_likelihood=apart.log_likelihood(),
            mean=apart.shaped(mean).to(self.pooled.mean.dtype),
            variance=apart.shaped(variance).to(self.pooled.mean.dtype),
            stderr=None,
            bias=None,
            _total=None,
            _details=apart,
        )
