"""What the rungs that were run say about each level."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..engines.rung import Run, Rung
from ..multilevel import telescope as pooling
from ..multilevel.rates import Order, Tail, is_falling, is_resolved

_FEWEST = 32  # particles in a cloud


@dataclass(frozen=True)
class Reading:
    """One rung, for `Q` quantities: every entry of the target, in every case.

    Attributes:
        contribution, variance: `(Q,)`, the pooled estimate and its variance.
        unit: `(Q,)`, the variance of the contribution, times the particles of all replicates.
        alone: `(sides, Q)`, the same for each side by itself.
        roughness: `(sides,)`, the variance of the log-weight by which replicates are pooled.
        survival: `(sides,)`, the share of replicates that kept some weight.
        diverged: whether any particle turned NaN or infinite.
        least_ess: `(sides,)`, at the worst observation.
        resampled: the share of observations at which it resampled.
    """

    particles: int
    replicates: int
    contribution: np.ndarray
    variance: np.ndarray
    unit: np.ndarray
    alone: np.ndarray
    roughness: np.ndarray
    survival: np.ndarray
    diverged: bool
    least_ess: np.ndarray
    resampled: float

    @staticmethod
    def of(run: Run, quantity: pooling.Quantity, cases: Tensor | None = None) -> Reading:
        """`cases` picks those that count; by default all do."""
        rung, pooled = run.rung, quantity(run)
        keep = slice(None) if cases is None else cases

        def flat(values: Tensor) -> np.ndarray:
            return values.detach()[keep].double().cpu().numpy().ravel()

        def spread(values: Tensor) -> Tensor:
            return (values - values.mean(1, keepdim=True)).square().sum(1) / max(
                rung.replicates - 1, 1
            )

        logs = pooling.side_increments(run).detach().sum(-1)[keep]
        roughness = spread(logs).nan_to_num(math.inf, math.inf).amax(0)
        if quantity is pooling.mean:
            roughness = roughness * min(1, (pooling.WINDOW + rung.lag) / run.increments.shape[-1])
        ess = run.ess[keep]
        alone = spread(pooled.each)
        variance = pooled.variance
        return Reading(
            rung.particles,
            rung.replicates,
            flat(pooled.contribution),
            flat(torch.full_like(pooled.contribution, math.nan) if variance is None else variance),
            flat(spread(pooling.difference(pooled.each, 2))) * rung.particles,
            np.stack([flat(side) for side in alone.unbind(1)]) * rung.particles,
            roughness.cpu().numpy(),
            (logs > -math.inf).double().mean((0, 1)).cpu().numpy(),
            bool(run.lost[keep].any()),
            ess.mean(1).amin((0, 2)).cpu().numpy(),
            float(
                (ess.amin(2) <= rung.ess_threshold * rung.particles)[..., :-1].sum()
                / ess[:, :, 0].numel()
            ),
        )

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.unit).all() and np.isfinite(self.contribution).all())

    def fewest_particles(self, side: int, roughness: float) -> float:
        """The smallest cloud on this side whose O(1/N) errors stay in check."""
        by_variance = self.particles * self.roughness[side] / roughness
        return max(_FEWEST, by_variance, 5 * self.particles / max(self.least_ess[side], 1))


class Evidence:
    """The best reading so far of each coupled rung and each single filter.

    `beta` is the fastest that theory lets the variance of a pair fall.
    """

    def __init__(self, order: Order, rmse: float, beta: float) -> None:
        self.order, self.rmse, self.beta = order, rmse, beta
        self.pairs: dict[int, Reading] = {}
        self.singles: dict[int, Reading] = {}

    def add(self, level: int, reading: Reading) -> None:
        known = self.pairs if len(reading.alone) == 2 else self.singles
        old = known.get(level)
        enough = reading.replicates >= 8 and (old is None or reading.is_finite)
        if enough and (
            old is None or reading.particles * reading.replicates >= old.particles * old.replicates
        ):
            known[level] = reading

    @property
    def top(self) -> int:
        return max(self.pairs or self.singles)

    @property
    def usable(self) -> range:
        """The levels of the unbroken run of finite pairs that ends at the top."""
        lowest = self.top + 1
        while lowest - 1 in self.pairs and self.pairs[lowest - 1].is_finite:
            lowest -= 1
        return range(lowest, self.top + 1)

    def corrections(self) -> tuple[Tensor, Tensor]:
        readings = [self.pairs[level] for level in self.usable]
        stacked = np.array([[r.contribution for r in readings], [r.variance for r in readings]])
        return torch.from_numpy(stacked[0]), torch.from_numpy(stacked[1])

    @property
    def is_settled(self) -> bool:
        """Whether the corrections can be extrapolated, or are far too small to matter."""
        if len(self.usable) < 3:
            return False
        corrections, variances = self.corrections()
        negligible = (corrections.abs() + 2 * variances.sqrt())[-2:].max() < self.rmse / 30
        return bool(negligible) or is_falling(corrections, variances, self.order)

    @property
    def is_conclusive(self) -> bool:
        """Whether they are settled for a better reason than that coarse levels are noisy.

        The first corrections often change sign, and one that is lost in its noise may hide that.
        """
        if not self.is_settled:
            return False
        corrections, variances = self.corrections()
        small = (corrections.abs() + 2 * variances.sqrt())[-2:].max() < self.rmse
        return (
            bool(small) or len(self.usable) >= 5 or is_resolved(corrections, variances, self.order)
        )

    def tail(self) -> Tail | None:
        return Tail(*self.corrections(), self.top, self.order) if self.usable else None

    def single(self, level: int) -> tuple[Reading, int]:
        """A reading of one filter at `level`, or at the nearest level below, and its side."""
        if level in self.singles or not self.pairs:
            return self.singles.get(level, self.singles[max(self.singles)]), 0
        level = min(level, self.top)
        sides = [(self.pairs[level + i], i) for i in (0, 1) if level + i in self.pairs]
        return max(sides, key=lambda pair: pair[0].particles * pair[0].replicates)

    def replicate_variance(self, rung: Rung) -> np.ndarray:
        """What one replicate of this rung should have."""
        if rung.coupled:
            return self.pair_variance(rung.level) / rung.particles
        reading, side = self.single(rung.level)
        return reading.alone[side] / rung.particles

    def pair_variance(self, level: int) -> np.ndarray:
        """`unit` at any level. Above the top it falls at the rate that the last pairs show."""
        if level <= self.top:
            return self.pairs[level].unit
        recent = [max(self.pairs[lower].unit.mean(), 1e-300) for lower in self.usable[-3:]]
        rate = math.log2(recent[0] / recent[-1]) / max(len(recent) - 1, 1)
        return self.pairs[self.top].unit * 2.0 ** (
            -min(max(rate, 0.0), 0.9 * self.beta) * (level - self.top)
        )
