"""The telescoping sum behind every multilevel result, and the pooling that gives its terms.

The replicates of each side of a rung are pooled first, and the rungs are combined after that.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..resampling.weights import normalise
from ..tables import table, with_error
from .rates import Bias, Order, is_growing

# Replicates' means are weighted by their likelihood over this many rows. Equal weights would keep
# each filter's O(1/N) bias however many replicates there are, and the likelihood of a whole long
# series would put all the weight on one of them. The bias arises in the recent steps.
WINDOW = 20


@functools.cache
def richardson_weights(rungs: int, depth: int, alpha: float) -> tuple[float, ...]:
    """Return the weight of each rung's term. Only the finest `depth` differ from 1.

    For a smooth diffusion, a level's error is a series in its step, with the powers `alpha`,
    `alpha + 1` and so on. These weights cancel its first `depth` terms. They are those of Lemaire
    and Pagès, "Multilevel Richardson–Romberg extrapolation".
    """
    by_level = np.ones(1)
    for power in alpha + np.arange(depth):
        by_level = np.convolve(by_level, [-1, 2.0**power]) / (2.0**power - 1)
    return (1.0,) * (rungs - depth) + tuple(by_level[::-1].cumsum()[::-1][1:].tolist())


@dataclass(frozen=True)
class Term:
    """One level's estimate: a single filter's on the lowest level, and fine less coarse above it.

    Attributes:
        variance: the variance of `value`; `None` if it is not known, as with one replicate.
        weight: what the value is multiplied by in the sum.
    """

    level: int
    value: Tensor
    variance: Tensor | None
    weight: float = 1.0

    @property
    def stderr(self) -> Tensor | None:
        """The standard error of what the term adds to the sum."""
        return None if self.variance is None else abs(self.weight) * self.variance.sqrt()

    def mapped(self, change: Callable[[Tensor], Tensor]) -> Term:
        """Pick batch entries, or add independent ones, which changes value and variance alike."""
        variance = None if self.variance is None else change(self.variance)
        return replace(self, value=change(self.value), variance=variance)


@dataclass(frozen=True)
class Telescope:
    """A weighted sum of terms, with its standard error and the bias of its time step.

    Attributes:
        terms: what the sum is made of, lowest level first.
        corrections: the differences on consecutive levels that the bias is judged by. They may be
            the terms above the lowest, or come from a pilot run.
        level: the level whose value the sum estimates; `None` for the continuous-time limit.
        joint_variance: the variance of the sum, if its terms are not independent.
        is_randomised: whether the weights only make up for the chances of levels drawn at random.
    """

    terms: Sequence[Term]
    corrections: Sequence[Term]
    order: Order
    level: int | None
    joint_variance: Tensor | None = None
    is_randomised: bool = False

    @functools.cached_property
    def contributions(self) -> Tensor:
        """What each level adds to the sum, along a new first axis."""
        return torch.stack([term.weight * term.value for term in self.terms])

    @property
    def value(self) -> Tensor:
        return self.contributions.sum(0)

    @property
    def stderr(self) -> Tensor | None:
        if self.joint_variance is not None:
            return self.joint_variance.sqrt()
        known = [t.weight**2 * t.variance for t in self.terms if t.variance is not None]
        return torch.stack(known).sum(0).sqrt() if len(known) == len(self.terms) else None

    @property
    def bias(self) -> Tensor | None:
        """The sum's expectation less the limit, or `None` if the corrections are too few to tell.

        It is NaN wherever the sum or the finest correction is not finite.
        """
        if self.level is None or self.level == self.order.finest:
            return torch.zeros_like(self.terms[0].value.detach())
        if len(self.corrections) < 2 or self.corrections[0].level > self.level + 1:
            return None
        bias = Bias(*_stacked(self.corrections), self.corrections[-1].level, self.order)
        weights = [term.weight for term in self.terms] if self.is_weighted else [1.0]
        found = bias.reported(self.level, weights, self.stderr)
        return found.where(self.value.isfinite(), torch.nan)

    @property
    def is_weighted(self) -> bool:
        """Whether weights on the finest terms cancel a part of the bias."""
        return not self.is_randomised and any(term.weight != 1 for term in self.terms)

    @property
    def is_growing(self) -> bool:
        """Whether the finest correction is, beyond doubt, no smaller than the two before it."""
        enough = len(self.corrections) >= 3 and (self.order.broken or not self.order.erratic)
        return enough and is_growing(*_stacked(self.corrections[-3:]))

    def mapped(self, change: Callable[[Tensor], Tensor]) -> Telescope:
        """Pick batch entries, or add independent ones, in every term and correction."""
        return replace(
            self,
            terms=[term.mapped(change) for term in self.terms],
            corrections=[term.mapped(change) for term in self.corrections],
            joint_variance=None if self.joint_variance is None else change(self.joint_variance),
        )

    def table(
        self,
        before: Mapping[str, Sequence[Any]],
        after: Mapping[str, Sequence[Any]] | None = None,
        name: str = "contribution",
    ) -> str:
        """Tabulate what each level adds, between further columns that have an entry for each."""
        added = []
        for i, (term, value) in enumerate(
            zip(self.terms, self.contributions.detach(), strict=True)
        ):
            sign = "+" * (i > 0)
            if value.numel() == 1:
                added.append(with_error(value, term.stderr, signed=i > 0))
            else:
                added.append(f"{float(value.min()):{sign}.4g} to {float(value.max()):{sign}.4g}")
        weights = (
            {"weight": [f"{term.weight:.3g}" for term in self.terms]} if self.is_weighted else {}
        )
        columns = {
            "level": [term.level for term in self.terms],
            **before,
            **weights,
            name: added,
            **(after or {}),
        }
        return table(list(columns), list(zip(*columns.values(), strict=True)))


def _stacked(terms: Sequence[Term]) -> tuple[Tensor, Tensor]:
    """Stack the terms' values and their variances, with 0 for a variance that is not known."""
    variances = [torch.zeros_like(t.value) if t.variance is None else t.variance for t in terms]
    return torch.stack([term.value for term in terms]).detach(), torch.stack(variances).detach()


@dataclass(frozen=True)
class Pooled:
    """One quantity, on each side of a rung, from `R` replicates.

    Attributes:
        value: `(B, sides, ...)`, the pooled estimate.
        each: `(B, R, sides, ...)`, the estimate from each replicate alone.
        shifts: `(B, R, sides, ...)`, how `value` moves when each replicate is left out.
    """

    value: Tensor
    each: Tensor
    shifts: Tensor

    def term(self, level: int, weight: float = 1.0) -> Term:
        """Return the rung's term in a telescoping sum, with its variance by the jackknife."""
        replicates, variance = self.each.shape[1], None
        if replicates > 1:
            shifts = difference(self.shifts, 2)
            variance = (shifts - shifts.mean(1, keepdim=True)).square().mean(1) * (replicates - 1)
        return Term(level, difference(self.value, 1), variance, weight)


def over_series(values: Tensor, series: int) -> Tensor:
    """Sum `(P S, ...)`, with `S` series for each row of parameters, to `(P, ...)`."""
    return values.unflatten(0, (-1, series)).sum(1)


@dataclass(frozen=True)
class Summed(Pooled):
    """A quantity summed over independent series. Each batch entry holds the total of its row.

    Attributes:
        parts: the quantity for each series by itself.
    """

    parts: Pooled
    series: int

    @staticmethod
    def of(parts: Pooled, series: int) -> Summed:
        value, each, shifts = (_spread(v, series) for v in (parts.value, parts.each, parts.shifts))
        return Summed(value, each, shifts, parts, series)

    def term(self, level: int, weight: float = 1.0) -> Term:
        """Add the series' own variances, which is steadier than a jackknife of their sum."""
        return self.parts.term(level, weight).mapped(lambda values: _spread(values, self.series))


def _spread(values: Tensor, series: int) -> Tensor:
    return over_series(values, series).repeat_interleave(series, 0)


def difference(sides: Tensor, dim: int) -> Tensor:
    """Return fine less coarse along `dim`, or the one side of a single filter."""
    fine = sides.select(dim, 0)
    return fine if sides.shape[dim] == 1 else fine - sides.select(dim, 1)


def log_mean_exp(each: Tensor) -> Pooled:
    """Pool log-likelihoods as the log of the mean likelihood.

    The mean of the logs would be low by half their variance.
    """
    _, weights, total = normalise(each, 1)
    shifts = torch.log1p(-weights.detach().clamp(max=1 - 1e-15))
    return Pooled(total - math.log(each.shape[1]), each, shifts)


def averaged(each: Tensor) -> Pooled:
    """Pool estimates that are unbiased, by their plain average."""
    value = each.mean(1)
    return Pooled(value, each, (value[:, None] - each).detach() / max(each.shape[1] - 1, 1))


def weighted(each: Tensor, weights: Tensor) -> Pooled:
    """Pool filter means `(B, R, sides, T, k)`, by their average under `replicate_weights`."""
    weights = weights[..., None]
    alive = weights > 0
    known = torch.where(alive, each, 0.0)
    value = (weights * known).sum(1).masked_fill(~alive.any(1), torch.nan)
    shifts = (value[:, None] - known).detach() * (weights / (1 - weights).clamp(min=1e-15)).detach()
    return Pooled(value, each, shifts)


def replicate_weights(increments: Tensor, lag: int = 0) -> Tensor:
    """Weigh the replicates at each row by their recent log-likelihood `increments`.

    Both are `(B, R, sides, T)`, and the weights sum to 1 over the replicates that are alive. A
    smoothed mean is weighted by the rows within its `lag` as well.
    """
    dead, rows = increments == -torch.inf, increments.shape[-1]
    recent = running = increments.masked_fill(dead, 0.0).cumsum(-1)
    if lag:
        last = torch.arange(rows, device=running.device) + min(lag, rows)
        recent, dead = (values[..., last.clamp(max=rows - 1)] for values in (running, dead))
    recent = recent - torch.nn.functional.pad(running, (WINDOW, 0))[..., :rows]
    return normalise(recent.masked_fill(dead, -torch.inf), 1)[1]


def reconciled(increments: Tensor, each: Tensor, total: Tensor) -> Tensor:
    """Shift pooled `increments` so that they sum to a `total` that is better known.

    Each row moves in proportion to its variance over the replicates in `each`, `(B, R, sides, T)`.
    """
    each = each.detach()
    noise = (each - each.mean(1, keepdim=True)).square().mean(1)
    noise = noise + 1e-12 * (each.abs().amax(1) > 1e-6)  # for a single replicate
    shares = (noise / noise.sum(-1, keepdim=True)).nan_to_num(0.0)
    return increments + ((total - increments.sum(-1))[..., None] * shares).nan_to_num(0.0, 0.0, 0.0)
