"""Decides which levels to run, and how many samples each of them should get."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..checks import positive_number, whole_number
from .sampler import Plan, Request, Sampler, rungs_of

FEWEST_PARTICLES = 100  # With fewer particles on a fine rung, the O(1/N) bias outweighs the step's.
BIAS_SHARE = 0.5  # the most of the mean square error that all biases together may take
MARGIN = 0.85  # A run stops when its estimated variance is low, which biases that estimate.
_FINEST = 60


def as_levels(levels: Any) -> range:
    """Read the option `levels`, which lists consecutive levels; `5` means levels 0 to 5."""
    if np.ndim(levels) == 0:
        return range(whole_number("levels", levels, 0) + 1)
    listed = [whole_number("each level", level, 0) for level in levels]
    if not listed or listed != list(range(listed[0], listed[0] + len(listed))):
        raise ValueError(
            f"levels must be the finest level, or consecutive levels such as range(2, 6), but is "
            f"{levels!r}."
        )
    return range(listed[0], listed[-1] + 1)


def as_sizes(
    name: str, sizes: Any, rungs: int, decay: float, floor: int = FEWEST_PARTICLES
) -> list[int]:
    """Read one size for each rung: a list, or the lowest rung's, falling by `2^decay` per level."""
    if np.ndim(sizes) == 0:
        lowest = whole_number(name, sizes, 1)
        return [
            max(math.ceil(lowest * 2.0 ** (-decay * i)), min(lowest, floor)) for i in range(rungs)
        ]
    if len(sizes) != rungs:
        raise ValueError(
            f"{name} must be one number, or one for each of the {rungs} levels, but has "
            f"{len(sizes)} entries."
        )
    return [whole_number(name, size, 1) for size in sizes]


def as_rmse(rmse: Any) -> float:
    """Read an error, within a range where its square and the costs that follow fit in a float."""
    return min(max(positive_number("rmse", rmse), 1e-50), 1e50)


def requested_levels(rmse: Any, levels: Any, particles: Any) -> range | None:
    """Return the levels unless they are left open, and refuse sizes that do not go with them."""
    if rmse is None and levels is None:
        raise ValueError("Expected rmse, or levels, but got neither. Try rmse=0.05, or levels=4.")
    if levels is None and np.ndim(particles):
        raise ValueError(
            "A list of particles needs levels to go with it. Give one number, or levels."
        )
    given = None if levels is None else as_levels(levels)
    if particles is not None:
        as_sizes("particles", particles, len(given or []) if np.ndim(particles) else 1, 0.0)
    return given


def as_request(rmse: Any, levels: Any, particles: Any, replicates: Any, decay: float) -> Request:
    """Check the arguments of a call that asks for an error."""
    replicates = None if replicates is None else whole_number("replicates", replicates, 1)
    return Request(
        as_rmse(rmse), requested_levels(rmse, levels, particles), particles, replicates, decay
    )


def optimal(
    variances: np.ndarray, costs: Sequence[float] | np.ndarray, allowed: np.ndarray | float
) -> np.ndarray:
    """Return the cheapest numbers of samples `n` with `Σ variances / n ≤ allowed`, as real numbers.

    They are `n_l ∝ sqrt(V_l / C_l)`, from Giles, "Multilevel Monte Carlo path simulation".

    Args:
        variances: `(rungs, Q)`, the variance with one sample, for each of `Q` quantities.
        costs: `(rungs,)`, the cost of one sample.
        allowed: `(Q,)`, the variance that the sum may have.
    """
    relative = variances / allowed
    shape = np.sqrt(np.maximum(relative.max(1), 1e-300) / np.asarray(costs))
    return shape * (relative / shape[:, None]).sum(0).max()


class Planner:
    """Makes plans from a sampler's statistics, as they stand when the planner is made.

    Args:
        extrapolate: whether the corrections can be trusted beyond the finest measured level.
        rmse: an error to plan for in place of the one that was asked for.
    """

    def __init__(self, sampler: Sampler, extrapolate: bool, rmse: float | None = None) -> None:
        self.sampler, self.table, self.request = sampler, sampler.table, sampler.request
        self.extrapolate, self.rmse = extrapolate, rmse or sampler.request.rmse
        self._tail = self.table.tail()
        self._most_size_bias = sampler.size_bias_share * self.rmse
        self._most_step_bias = math.sqrt(BIAS_SHARE) * self.rmse - self._most_size_bias
        self.step_bias = functools.cache(self._step_bias)
        self._work = functools.cache(sampler.work)

    def _step_bias(self, level: int) -> np.ndarray:
        """Bound the size of each quantity's bias on a level, by adding one standard error."""
        if self._tail is None or level < self.table.usable.start - 1:
            return np.zeros(1)
        return self._tail.bound(level).numpy()

    def allowed_variance(self, level: int) -> np.ndarray:
        """Return the variance that the biases leave room for. Each counts up to its share."""
        bias = np.minimum(self.step_bias(level), self._most_step_bias) + self._most_size_bias
        return MARGIN * (self.rmse**2 - bias**2)

    def finest_levels(self, lowest: int) -> list[int]:
        """List the first few levels from `lowest` on whose bias is within its share."""
        if self.request.levels is not None:
            return [self.request.levels[-1]]
        if not self.extrapolate:
            return [max(lowest, self.table.top)]
        last = _FINEST if self.table.order.finest is None else self.table.order.finest

        def will_do(level: int) -> bool:
            return bool(self.step_bias(level).max() <= self._most_step_bias)

        first = next(filter(will_do, range(lowest, last)), last)
        later = range(first + 1, min(max(first + 2, self.table.top), last) + 1)
        return [first, *filter(will_do, later)]

    def work(self, plan: Plan) -> float:
        """Return the running time that the plan would still take."""
        return float(self.sampler.lacking(plan) @ [self._work(*rung) for rung in plan.rungs])

    def cheapest(self, caution: float = 1.0) -> Plan:
        """Return the plan of least work, over all coarsest and finest levels. It may be one filter.

        Args:
            caution: the share of the allowed variance to plan for.
        """
        if self.request.levels is not None:
            return self.sized(self.request.levels, caution)
        table, sampler = self.table, self.sampler
        lowest = max(table.usable.start - 1 if table.pairs else table.top, sampler.lowest)
        plans = [
            self.sized(range(coarsest, finest + 1), caution)
            for finest in self.finest_levels(lowest)
            for coarsest in range(lowest, finest + 1)
            if coarsest == finest or (coarsest <= table.top and not sampler.single_level)
        ]
        # Of the plans whose samples have all been drawn already, the most accurate is taken.
        drawn = [plan for plan in plans if self.work(plan) == 0]
        return min(drawn, key=self._square_error) if drawn else min(plans, key=self.work)

    def _square_error(self, plan: Plan) -> float:
        return float((self.step_bias(plan.levels[-1]) ** 2 + self.table.variance(plan)).max())

    def sized(self, levels: range, caution: float = 1.0) -> Plan:
        """Choose the sizes and the replicates that the caller left open, for these levels."""
        sampler, request = self.sampler, self.request
        rungs = rungs_of(levels)
        variances = np.stack([self.table.unit_variance(*rung) for rung in rungs])
        variances = np.nan_to_num(variances, nan=1e100, posinf=1e100)
        allowed = caution * self.allowed_variance(levels[-1])
        if request.sizes is not None:
            given = as_sizes("particles", request.sizes, len(levels), request.decay)
            wanted = ((variances / np.array(given, float)[:, None]).sum(0) / allowed).max()
            replicates = request.replicates or max(math.ceil(wanted), sampler.fewest_replicates)
            return Plan(levels, tuple(given), replicates)

        totals = optimal(variances, [self._work(*rung) for rung in rungs], allowed)
        replicates = max(sampler.replicates, math.ceil(totals.max() / sampler.largest_size))
        replicates = request.replicates or round_up(replicates, sampler.replicate_multiple)
        floors = sampler.floors(levels, totals / replicates)
        sizes = np.maximum(totals / replicates, floors)
        if request.replicates is None and (totals / replicates < floors).all():
            replicates = max(sampler.fewest_replicates, math.ceil((totals / floors).max()))
        return Plan(levels, tuple(round_up(n, sampler.size_multiple) for n in sizes), replicates)


def round_up(number: float, multiple: int) -> int:
    return multiple * math.ceil(number / multiple)
