"""Keeps many small filters as sums, whose size does not grow with the number of filters."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ...engines.rung import Rung
from ...resampling.weights import normalise


@dataclass(frozen=True)
class Masses:
    """`G` unnormalised filters, or sums of them, in float64.

    Attributes:
        log_mass: `(B, G, sides, T)`, the log-likelihood up to each time.
        mean, variance: the functional's moments `(B, G, sides, T, k)`, or 0 where there is no mass.
    """

    log_mass: Tensor
    mean: Tensor
    variance: Tensor

    def joined(self, other: Masses) -> Masses:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Masses(*(torch.cat(pair, 1) for pair in pairs))

    def summed(self, group: int) -> Masses:
        """Sum the filters in consecutive groups of `group`. The last group may have fewer."""

        def grouped(values: Tensor, fill: float) -> Tensor:
            padding = (0, 0) * (values.ndim - 2) + (0, -values.shape[1] % group)
            return torch.nn.functional.pad(values, padding, value=fill).unflatten(1, (-1, group))

        _, shares, log_mass = normalise(grouped(self.log_mass, -math.inf), 2)
        shares, means = shares[..., None], grouped(self.mean, 0.0)
        mean = (shares * means).sum(2)
        spread = grouped(self.variance, 0.0) + (means - mean[:, :, None]).square()
        return Masses(log_mass, mean, (shares * spread).sum(2))


@dataclass(frozen=True)
class Tally:
    """What is kept of some filters of one level.

    Attributes:
        groups: the sums of `G` groups of filters. `sizes`, `(G,)`, counts the filters in each.
        each: the filters one by one, if there is room for them.
        log_squares: `(B,)`, the log of the sum of the squares of their terms for the likelihood.
        ess, lost: the effective sample sizes and the counts of non-finite particles, each summed
            over the filters, `(B, 1, sides, T)`.
        states, log_weights: the first filter's last cloud, with the axes of a `Run`.
    """

    rung: Rung
    groups: Masses
    sizes: Tensor
    each: list[Masses] | None
    log_squares: Tensor
    ess: Tensor
    lost: Tensor
    states: Tensor
    log_weights: Tensor

    def joined(self, other: Tally) -> Tally:
        """Return this tally joined with that of a later batch of the same level."""
        replicates = self.rung.replicates + other.rung.replicates
        return dataclasses.replace(
            self,
            rung=dataclasses.replace(self.rung, replicates=replicates),
            groups=self.groups.joined(other.groups),
            sizes=torch.cat([self.sizes, other.sizes]),
            each=self.each + other.each if self.each and other.each else None,
            log_squares=torch.logaddexp(self.log_squares, other.log_squares),
            ess=self.ess + other.ess,
            lost=self.lost + other.lost,
        )

    @cached_property
    def average(self) -> Masses:
        """The average of the filters, which is itself an unbiased filter. `G` is 1."""
        total = self.groups.summed(len(self.sizes))
        return dataclasses.replace(total, log_mass=total.log_mass - math.log(self.rung.replicates))
