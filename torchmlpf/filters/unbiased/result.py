"""What `unbiased_filter` returns, and how it is put together."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...engines.context import Engine
from ...errors import BudgetError
from ...multilevel.rates import Order, Tail
from ...results.display import contribution, engine_line, headline
from ...results.filtering import Cloud, Errors, FilterResult
from ...results.signed import Signed
from ...tables import table
from ..assembly import filter_result
from ..ladder import Ladder, bias_order
from .sums import Scatter, Sums, standard_error, terms

_FEWEST_PAIRS = 16  # on a level, for its correction to say something of the bias


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class UnbiasedResult(FilterResult):
    """A filter result whose `unbiased_likelihood` and `unnormalized` have no time-step bias.

    `log_likelihood` is the log of the first, or `-inf` if that is not positive, and `mean` is the
    ratio of the two: both are consistent, not unbiased. `stderr.log_likelihood` is also the
    relative error of `unbiased_likelihood`. Each of `levels` averages the filters of one level,
    and `cloud` holds the first of them.

    `replicates` are the independent samples. Their `unbiased_likelihood` and `unnormalized` are
    signed, and average to the pooled ones. A ratio means nothing for one sample, so their `mean`
    and `variance` are linearised about the pooled ones, to which they also average.

    Attributes:
        max_level: the level that the estimate is unbiased for; `None` for the limit.
        bias: what `max_level` leaves: zero for the limit and for the finest level of a path's grid,
            and `None` when too few samples ran pairs to tell.
        probabilities: of each level from the lowest; the first 64, if they have no end.
        counts: how many samples drew each of those levels.
    """

    estimator: str
    max_level: int | None
    probabilities: Tensor
    counts: Tensor
    _details: _Samples

    def __repr__(self) -> str:
        details, draw = self._details, self._details.sums.draw
        target = (
            "the continuous-time limit" if self.max_level is None else f"level {self.max_level}"
        )
        if details.on_grid:
            target += ", the finest of the path's grid"
        stderr = self.stderr.log_likelihood if self.stderr else None
        bias = self.bias.log_likelihood if self.bias and self.bias.log_likelihood.any() else None
        lines = [headline("log-likelihood", self.log_likelihood, stderr, bias)]
        if (self.unbiased_likelihood.sign < 0).any():
            lines.append("(-inf stands for a negative likelihood, which unbiased_likelihood holds)")
        lines.append(f"the likelihood is unbiased for {target}")
        if self.copies == 1:
            lines.append("(no standard error from one sample)")
        rows = []
        for rung, tally in zip(self.levels, details.sums.tallies, strict=True):
            part = details.sums.likelihood_scatter(tally)
            share = part.average * part.count / (draw.samples * draw.chance(rung.level))
            error = rung.stderr.log_likelihood if rung.stderr else None
            chance = draw.law.probabilities[rung.level - draw.law.lowest]
            text = contribution(share, error, signed=True)
            rows.append([rung.level, f"{chance:.2g}", f"{part.count:,}", text])
        lines.append(table(["level", "probability", "runs", "share of the likelihood"], rows))
        settings = [
            f"{self.estimator}, {self.copies:,} sample{'s' * (self.copies > 1)} of "
            f"{self.levels[0].particles:,} particles",
            self.scheme,
            *([f"{self.coupling} coupling"] if self.coupling else []),
            f"{self.cost:.2g} particle-steps",
        ]
        return "\n".join(
            [*lines, ", ".join(settings), engine_line(self.engine, self.engine_reason)]
        )


def unbiased_result(engine: Engine, sums: Sums, estimator: str, data: Any) -> UnbiasedResult:
    problem, draw, law = engine.problem, sums.draw, sums.draw.law
    rungs = filter_result(Ladder(engine, [tally.as_run() for tally in sums.tallies], []), data)
    order = bias_order(problem)
    on_grid = law.highest is not None and law.highest == order.finest
    details = _Samples(sums, sums.mass, sums.moment, rungs, problem.batch, on_grid)

    def errors(log_likelihood: Tensor, mean: Tensor) -> Errors:
        return Errors(details.shaped(log_likelihood), details.shaped(mean).to(rungs.mean.dtype))

    likelihoods = [sums.likelihood_scatter(tally) for tally in sums.tallies]
    means = [sums.mean_scatter(tally) for tally in sums.tallies]
    positive = sums.mass.detach() > 0

    def stderr(levels: slice) -> Errors | None:
        if draw.samples == 1:
            return None
        return errors(
            standard_error(draw, likelihoods[levels]).where(positive[:, -1, 0], math.inf),
            standard_error(draw, means[levels]).where(positive, math.inf),
        )

    biases = [_bias(parts, law.lowest, law.highest, order) for parts in (likelihoods, means)]
    found = {
        "log_likelihood": details.log_likelihood(),
        "mean": details.shaped(sums.mean).to(rungs.mean.dtype),
        "variance": details.shaped(sums.variance).to(rungs.mean.dtype),
        "stderr": stderr(slice(None)),
        "bias": None if biases[0] is None or biases[1] is None else errors(biases[0], biases[1]),
        "levels": tuple(
            dataclasses.replace(rung, stderr=stderr(slice(i, i + 1)))
            for i, rung in enumerate(rungs.levels)
        ),
        "copies": draw.samples,
        "_details": details,
    }
    inherited = {field.name: getattr(rungs, field.name) for field in dataclasses.fields(rungs)}
    result = UnbiasedResult(
        **{**inherited, **found},
        estimator=estimator,
        max_level=law.highest,
        probabilities=torch.from_numpy(law.probabilities.copy()),
        counts=torch.from_numpy(draw.counts.copy()),
    )
    return dataclasses.replace(result, _details=dataclasses.replace(details, pooled=result))


def _bias(
    parts: Sequence[Scatter], lowest: int, highest: int | None, order: Order
) -> Tensor | None:
    if highest is None or highest == order.finest:
        return torch.zeros_like(parts[0].average)
    pairs = [part for part in parts if part.level > lowest]
    pairs = list(itertools.takewhile(lambda part: part.count >= _FEWEST_PAIRS, pairs))
    if len(pairs) < 2 or pairs[-1].level - pairs[0].level >= len(pairs):
        return None
    corrections = torch.stack([part.average for part in pairs])
    variances = torch.stack([part.squares / (part.count * (part.count - 1.0)) for part in pairs])
    return Tail(corrections, variances, pairs[-1].level, order).reported(highest)


@dataclass(frozen=True)
class _Samples:
    """The `Details` of a result. `pooled` is that result, unless its samples are already apart.

    Attributes:
        mass, moment: as in `Sums`, behind an axis of samples if they are apart.
        rungs: the levels' averages, as a multilevel result.
        on_grid: whether the highest level is that of a path's grid.
    """

    sums: Sums
    mass: Tensor
    moment: Tensor
    rungs: FilterResult
    batch: tuple[int, ...]
    on_grid: bool
    pooled: UnbiasedResult | None = None

    def shaped(self, values: Tensor) -> Tensor:
        cases = self.mass.ndim - 3
        return values.reshape(values.shape[:cases] + self.batch + values.shape[cases + 1 :])

    def _signed(self, values: Tensor) -> Signed:
        whole = self.sums.unscaled(values)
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
        return self.rungs.cloud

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
            _details=apart,
        )
