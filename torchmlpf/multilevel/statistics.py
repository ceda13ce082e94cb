"""What has been measured of each level, and what that predicts for the others.

The statistics are flat arrays over `Q` quantities, which are all the numbers that the requested
error bounds, in every batch entry.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .plans import Plan
from .rates import Bias, Order, is_falling, is_resolved
from .telescope import Pooled, richardson_weights


@dataclass(frozen=True, kw_only=True)
class LevelStatistics:
    """What some samples say about a single filter, or about a coupled pair.

    Attributes:
        samples, size: how many there were over all replicates, and in each of them.
        value, variance: `(Q,)`, the level's term in the telescoping sum, and its variance.
        unit_variance: `(Q,)`, the variance that the term would have with one sample.
        side_variances: `(sides, Q)`, the same for each side by itself.
        failed: `(B,)`, the batch entries that gave no finite estimate.
        has_no_weight: whether no side of any replicate, in any entry, gave a finite estimate.
        diverged: whether any state turned NaN or infinite, which a finer level may cure.
        has_too_few: whether the replicates were too small to show what larger ones would do.
        source: the run that the statistics come from.
    """

    level: int
    samples: int
    size: int = 1
    value: np.ndarray
    variance: np.ndarray
    unit_variance: np.ndarray
    side_variances: np.ndarray
    failed: np.ndarray
    has_no_weight: bool
    diverged: bool = False
    has_too_few: bool = False
    source: Any = None

    @classmethod
    def of(cls, pooled: Pooled, level: int, size: int, served: np.ndarray, **more: Any) -> Any:
        """Summarise replicates of `size` samples. Batch entries not `served` count as 0."""

        def flat(values: np.ndarray) -> np.ndarray:
            return np.where(served[:, None], values.reshape(len(served), -1), 0.0).ravel()

        term, each = pooled.term(level), as_floats(pooled.each)
        value, replicates = flat(as_floats(term.value)), each.shape[1]
        finite = np.isfinite(each).reshape(*each.shape[:3], -1).all(-1)
        with np.errstate(all="ignore"):
            differences = each[:, :, 0] - each[:, :, 1] if each.shape[2] == 2 else each[:, :, 0]
        return cls(
            level=level,
            samples=size * replicates,
            size=size,
            value=value,
            variance=np.full_like(value, math.nan)
            if term.variance is None
            else flat(as_floats(term.variance)),
            unit_variance=size * flat(sample_variance(differences)),
            side_variances=size * np.stack([*map(flat, sample_variance(each).swapaxes(0, 1))]),
            failed=~np.isfinite(value.reshape(len(served), -1)).all(1),
            has_no_weight=not finite[served].any(),
            **more,
        )

    @functools.cached_property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.unit_variance).all() and np.isfinite(self.value).all())


def as_floats(values: Tensor) -> np.ndarray:
    return values.detach().cpu().numpy().astype(float, copy=False)


@np.errstate(all="ignore")
def sample_variance(each: np.ndarray) -> np.ndarray:
    """Return the variance over the replicates in `each`, `(B, R, ...)`, or 0 if there is one."""
    return np.square(each - each.mean(1, keepdims=True)).sum(1) / max(each.shape[1] - 1, 1)


class LevelTable:
    """The best statistics so far of each coupled pair and each single filter, by level.

    Args:
        variance_rate: the fastest that theory lets the variance of a pair fall.
        lowest: the coarsest level whose steps are stable, and see how the model varies in time.

    Attributes:
        usable: the levels of the unbroken run of finite pairs that ends at the top.
        size_gain: the power of its size at which a single filter's unit variance is taken to fall.
        is_smoothed: whether that variance is judged with the help of the levels nearby.
    """

    size_gain = 0.0
    is_smoothed = False

    def __init__(self, order: Order, variance_rate: float, lowest: int = 0) -> None:
        self.lowest = lowest if order.finest is None else min(lowest, order.finest)
        self.order, self.variance_rate = order, variance_rate
        self.pairs: dict[int, Any] = {}
        self.singles: dict[int, Any] = {}
        self.usable = range(0)
        self._bias: Bias | None = None
        self._biases: dict[tuple[int, int], tuple[np.ndarray, np.ndarray, bool]] = {}

    def add(self, new: LevelStatistics) -> None:
        """Keep the statistics, unless those of more samples are known or these are not finite."""
        known = self.pairs if len(new.side_variances) == 2 else self.singles
        old = known.get(new.level)
        if old is None or (new.is_finite and new.samples >= old.samples):
            known[new.level] = new
            lowest = self.top + 1
            while lowest - 1 in self.pairs and self.pairs[lowest - 1].is_finite:
                lowest -= 1
            self.usable = range(lowest, self.top + 1)
            if known is self.pairs:
                self._bias, self._biases = None, {}

    def drop_pairs(self) -> None:
        self.pairs, self.usable = {}, range(0)

    @property
    def top(self) -> int:
        return max(self.pairs or self.singles)

    def weights(self, rungs: int, depth: int) -> np.ndarray:
        """Return the weights of a sum's terms, which cancel `depth` terms of its bias."""
        return np.array(richardson_weights(rungs, depth, self.order.alpha))

    def step_bias(self, level: int, depth: int = 0, noise: float = math.inf) -> np.ndarray:
        """Return the size of the bias that a plan allows for, in a sum that ends on a level.

        That is a posterior's root mean square, or else the estimate plus its standard error.

        Args:
            noise: the standard error to which the level's correction is about to be measured.
        """
        if not self.usable or level < self.usable.start - 1:
            return np.zeros(1)
        if (level, depth) not in self._biases:
            self._bias = self._bias or Bias(*self._corrections(), self.top, self.order)
            weights = richardson_weights(depth + 1, depth, self.order.alpha)
            mean, spread = (part.numpy() for part in self._bias.moments(level, weights))
            self._biases[level, depth] = mean, spread, self._bias.is_expanded(weights)
        bias, variance, is_posterior = self._biases[level, depth]
        if noise < math.inf and level >= self.usable.start:
            so_far = self.pairs[min(level, self.top)].variance
            variance = variance * noise**2 / np.fmax(so_far, noise**2)
        return np.sqrt(bias**2 + variance) if is_posterior else np.abs(bias) + np.sqrt(variance)

    def is_decaying(self, rmse: float) -> bool:
        """Tell whether the corrections can be extrapolated, or are far too small to matter."""
        if len(self.usable) < 3:
            return False
        return self._latest_size() < rmse / 30 or is_falling(*self._corrections(), self.order)

    def is_conclusive(self, rmse: float) -> bool:
        """Tell whether they decay for a better reason than that the coarse levels are noisy.

        The first corrections often change sign, and one that is lost in its noise may hide that.
        """
        return self.is_decaying(rmse) and (
            self._latest_size() < rmse
            or len(self.usable) >= 5
            or is_resolved(*self._corrections(), self.order)
        )

    def single(self, level: int) -> tuple[Any, int]:
        """Find statistics that have one filter at `level`, or the nearest below, and its side."""
        if level in self.singles or not self.pairs:
            return self.singles.get(level, self.singles[max(self.singles)]), 0
        level = min(level, self.top)
        sides = [(self.pairs[level + i], i) for i in (0, 1) if level + i in self.pairs]
        return max(sides, key=lambda pair: pair[0].samples)

    def unit_variance(self, level: int, coupled: bool, size: float = 0) -> np.ndarray:
        """Predict a term's variance times its samples, in replicates of about this `size`.

        Above the top level, it is extrapolated.
        """
        if not coupled:
            own = self.scaled_variance(*self.single(level), size)
            if level in self.singles or not self.is_smoothed:
                return own
            # Among many noisy variances a plan would pick the luckiest, so the neighbours' count.
            near = [self.pairs[n] for n in range(level - 1, level + 3) if n in self.usable]
            others = (np.minimum(self.scaled_variance(pair, 0, size), 3 * own) for pair in near)
            return np.minimum(np.maximum(sum(others, own) / (1 + len(near)), own / 2), 2 * own)
        if level <= self.top:
            return self.pairs[level].unit_variance
        recent = [max(self.pairs[i].unit_variance.mean(), 1e-300) for i in self.usable[-3:]]
        rate = math.log2(recent[0] / recent[-1]) / max(len(recent) - 1, 1)
        rate = min(max(rate, 0.0), 0.9 * self.variance_rate)
        return self.pairs[self.top].unit_variance * 2.0 ** (-rate * (level - self.top))

    def scaled_variance(self, statistics: LevelStatistics, side: int, size: float) -> np.ndarray:
        """Return the unit variance of one side, as it would be in replicates of a larger `size`."""
        growth = min(max(size / statistics.size, 1), 64)
        return statistics.side_variances[side] * growth**-self.size_gain

    def unit_variances(self, plan: Plan) -> list[np.ndarray]:
        return [
            self.unit_variance(*rung, n) for rung, n in zip(plan.rungs, plan.sizes, strict=True)
        ]

    def variance(self, plan: Plan, unit_variances: Sequence[np.ndarray] = ()) -> np.ndarray:
        """Predict the variance of a plan's estimate, `(Q,)`, by default from the table's own."""
        shares = self.weights(len(plan.levels), plan.depth) ** 2 / plan.samples
        return shares @ np.stack(unit_variances or self.unit_variances(plan))

    def _corrections(self) -> tuple[Tensor, Tensor]:
        pairs = [self.pairs[level] for level in self.usable]
        stacked = torch.from_numpy(
            np.array([[p.value for p in pairs], [p.variance for p in pairs]])
        )
        return stacked[0], stacked[1]

    def _latest_size(self) -> float:
        """Bound the last two corrections, allowing for their noise."""
        values, variances = self._corrections()
        return float((values.abs() + 2 * variances.sqrt())[-2:].max())
