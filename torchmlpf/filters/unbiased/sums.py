"""The single-term and the coupled-sum estimator, and their errors, from the levels' tallies.

Algorithms 5 and 6 of Ruzayqat and Jasra, "Unbiased estimation of the solution to Zakai's
equation". A sample is `Σ Ψ_l / q_l` over the levels that it runs, where `Ψ_l` is a filter's
unnormalised estimate on the lowest level and a pair's difference above it, and `q_l` is the chance
of running level `l`. At each time, all terms are held relative to one scale, whose log is kept.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ...multilevel.telescope import difference
from .batches import Draw
from .tallies import Masses, Tally


def terms(masses: Masses, log_scale: Tensor, values: Tensor | float = 1.0) -> Tensor:
    """Return `Ψ` over the scale, `(B, G, T, k)`, for a function whose filter means are `values`."""
    return difference((masses.log_mass - log_scale[:, None, None]).exp()[..., None] * values, 2)


@dataclass(frozen=True)
class Scatter:
    """One level's terms for one quantity, in units of the estimate of the likelihood.

    Attributes:
        average: the average of the terms, `(B, ...)`.
        squares: the sum of their squared distances from that average.
    """

    level: int
    count: int
    average: Tensor
    squares: Tensor


@dataclass(frozen=True)
class Sums:
    """The averages of all the samples, held relative to one scale at each time.

    Attributes:
        tallies: the `Tally` of each level that ran, lowest first.
        log_scale: the logarithm of the scale, `(B, T)`.
        mass: `(B, T, 1)`, the estimate of the likelihood up to each time, over the scale.
        moment: `(B, T, k)`, the functional under the unnormalised filter, over the scale.
    """

    draw: Draw
    tallies: Sequence[Tally]
    log_scale: Tensor
    mass: Tensor
    moment: Tensor

    @staticmethod
    def of(draw: Draw, batches: Iterable[Tally]) -> Sums:
        """Combine the tallies of all batches, which come in the order of the plan."""
        by_level = itertools.groupby(batches, lambda tally: tally.rung.level)
        # Joined as they come: small tensors, kept between large ones, would fragment the heap.
        tallies = [functools.reduce(Tally.joined, parts) for _, parts in by_level]
        top = torch.stack([t.groups.log_mass.detach().amax((1, 2)) for t in tallies]).amax(0)
        log_scale = torch.where(top.isfinite(), top, 0.0)
        mass = _average(draw, tallies, lambda groups: terms(groups, log_scale))
        moment = _average(draw, tallies, lambda groups: terms(groups, log_scale, groups.mean))
        return Sums(draw, tallies, log_scale, mass, moment)

    def relative(self, values: Tensor) -> Tensor:
        """Divide values `(..., B, T, k)` by the likelihood, giving NaN where that is zero."""
        empty = self.mass == 0
        return (values / self.mass.masked_fill(empty, 1.0)).masked_fill(empty, math.nan)

    @property
    def mean(self) -> Tensor:
        """The filter mean `(B, T, k)`, a ratio of unbiased estimates that is only consistent."""
        return self.relative(self.moment)

    def centred(self, masses: Masses) -> tuple[Tensor, Tensor]:
        """Return the terms of the functional's distance from `mean`, and of its square."""
        distance = masses.mean - self.mean.nan_to_num(0.0)[:, None, None]
        square = masses.variance + distance.square()
        return terms(masses, self.log_scale, distance), terms(masses, self.log_scale, square)

    @property
    def variance(self) -> Tensor:
        """The variance of the functional under the filter, `(B, T, k)`."""
        squares = _average(self.draw, self.tallies, lambda groups: self.centred(groups)[1])
        return self.relative(squares).clamp(min=0)

    def likelihood_scatter(self, tally: Tally) -> Scatter:
        mass, count = self.mass.detach()[:, -1, 0], tally.rung.replicates
        average = terms(tally.groups, self.log_scale).detach()[:, :, -1, 0].sum(1) / count
        squares = (tally.log_squares - 2 * self.log_scale[:, -1]).exp() - count * average.square()
        return Scatter(tally.rung.level, count, average / mass, squares.clamp(min=0) / mass**2)

    def mean_scatter(self, tally: Tally) -> Scatter:
        """Return the mean's scatter by the delta method, so noise common to the ratio cancels."""
        count = tally.rung.replicates
        groups = self.relative(self.centred(tally.groups)[0].transpose(0, 1)).detach()
        average = groups.sum(0) / count
        squares = (groups - tally.sizes[:, None, None, None] * average).square().sum(0)
        return Scatter(tally.rung.level, count, average, squares)


def _average(draw: Draw, tallies: Sequence[Tally], term: Callable[[Masses], Tensor]) -> Tensor:
    """Return the average of the samples, given how a level's groups make terms `(B, G, ...)`."""
    weighted = [term(t.groups).sum(1) / draw.chance(t.rung.level) for t in tallies]
    return torch.stack(weighted).sum(0) / draw.samples


def standard_error(draw: Draw, scatters: Sequence[Scatter]) -> Tensor:
    """Return the standard error of what these levels add to the average of the samples.

    The variance of a sample is that of its terms given its level, which are independent, plus that
    of their expectation as the level varies. So no sample's terms need ever be brought together.
    """
    zero = torch.zeros_like(scatters[0].average)
    added = {s.level: s.average / draw.chance(s.level) for s in scatters}
    estimate = sum(added[s.level] * s.count for s in scatters) / draw.samples
    squares = sum((s.squares / draw.chance(s.level) ** 2 for s in scatters), zero)
    expected = zero
    for level, count in enumerate(draw.counts.tolist(), draw.law.lowest):
        expected = (expected if draw.nested else zero) + added.get(level, zero)
        if count:
            squares = squares + count * (expected - estimate).square()
    return (squares / (draw.samples * (draw.samples - 1.0))).sqrt()
