"""Decides which levels to run, and how many samples each of them should get."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..checks import positive_number, whole_number
from .plans import Plan, Request, rungs_of
from .sampler import Sampler

FEWEST_PARTICLES = 100  # With fewer particles on a fine rung, the O(1/N) bias outweighs the step's.
BIAS_SHARE = 0.5  # the most of the mean square error that all biases together may take
MARGIN = 0.85  # A run stops when its estimated variance is low, which biases that estimate.
_HOPED_NOISE = 0.3  # the standard error of a plan's finest correction, as a share of the error
_KEPT_CAUTION = 1.3  # A rung is kept when its variance looks low, which is partly luck.
_FINEST = 60
_VAST = 1e100  # A variance that is larger, or not known, counts as this.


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
        extrapolate: whether the corrections fall, so that they tell the bias of any plain sum.
        rmse: an error to plan for in place of the one that was asked for.
        hopeful_from: the level from which a plan counts on its own pairs to narrow the bias down.
            If they do not, a level is added later, which is cheaper than allowing for all doubt.
    """

    def __init__(
        self,
        sampler: Sampler,
        extrapolate: bool,
        rmse: float | None = None,
        hopeful_from: float = math.inf,
    ) -> None:
        self.sampler, self.table, self.request = sampler, sampler.table, sampler.request
        self.extrapolate, self.rmse = extrapolate, rmse or sampler.request.rmse
        self.hopeful_from = hopeful_from
        self._most_size_bias = sampler.size_bias_share * self.rmse
        self._most_step_bias = math.sqrt(BIAS_SHARE) * self.rmse - self._most_size_bias
        self._work, self._at_hand = functools.cache(sampler.work), functools.cache(sampler.at_hand)
        self._variance = functools.cache(self.table.unit_variance)
        self._cheapest: dict[float, Plan] = {}

    def _step_bias(self, level: int, depth: int, has_pairs: bool) -> np.ndarray:
        is_hopeful = has_pairs and level >= self.hopeful_from
        return self.table.step_bias(
            level, depth, _HOPED_NOISE * self.rmse if is_hopeful else math.inf
        )

    def will_do(self, level: int, depth: int = 0, has_pairs: bool = True) -> bool:
        """Tell whether the bias of a sum that ends on this level is within its share."""
        return bool(self._step_bias(level, depth, has_pairs).max() <= self._most_step_bias)

    def allowed_variance(self, levels: range, depth: int = 0) -> np.ndarray:
        """Return the variance that the biases leave room for. Each counts up to its share."""
        bias = np.minimum(self._step_bias(levels[-1], depth, len(levels) > 1), self._most_step_bias)
        return MARGIN * (self.rmse**2 - (bias + self._most_size_bias) ** 2)

    def finest_levels(self, lowest: int, has_pairs: bool = True) -> list[int]:
        """List the first few levels from `lowest` on whose plain sums have a small enough bias."""
        if self.request.levels is not None:
            return [self.request.levels[-1]]
        if not self.extrapolate:
            return [max(lowest, self.table.top)]
        last = _FINEST if self.table.order.finest is None else self.table.order.finest
        will_do = functools.partial(self.will_do, has_pairs=has_pairs)
        first = next(filter(will_do, range(lowest, last)), last)
        later = range(first + 1, min(max(first + 2, self.table.top), last) + 1)
        return [first, *filter(will_do, later)]

    @property
    def _lowest(self) -> int:
        table = self.table
        return max(table.usable.start - 1 if table.pairs else table.top, self.sampler.lowest)

    @property
    def depths(self) -> range:
        """The depths that a sum may have. Each needs two further corrections, to be judged by."""
        may_weigh = self.request.levels is None and self.table.order.expands
        return range(1, may_weigh * min(self.sampler.deepest, len(self.table.usable) - 2) + 1)

    def _weighted_ends(self) -> list[tuple[int, int]]:
        """List the finest levels and the depths of those weighted sums that are worth sizing.

        Unless the corrections are seen to fall, they stay near the levels that have been measured.
        """
        table, ends = self.table, list[tuple[int, int]]()
        for depth in self.depths:
            last = self.finest_levels(self._lowest)[0] if self.extrapolate else table.top + 2
            levels = range(max(self._lowest + depth, table.top - 3), min(last, table.top + 8) + 1)
            found = (level for level in levels if self.will_do(level, depth))
            ends += [(level, depth) for level in itertools.islice(found, 2)]
        return ends

    def work(self, plan: Plan, is_whole: bool = False) -> float:
        """Return the running time that the plan would still take, or that of the whole plan."""
        samples = plan.samples if is_whole else self.sampler.lacking(plan)
        return float(samples @ [self._work(*rung) for rung in plan.rungs])

    def cheapest(self, caution: float = 1.0) -> Plan:
        """Return the plan of least work, over all levels and weights. It may be one filter.

        Args:
            caution: the share of the allowed variance to plan for.
        """
        if self.request.levels is not None:
            return self.sized(self.request.levels, caution)
        if caution in self._cheapest:
            return self._cheapest[caution]
        lowest, ends = self._lowest, self._weighted_ends()
        sampler, top, choices = self.sampler, self.table.top, list[tuple[range, int]]()
        if self.extrapolate or not ends:
            ends = [(level, 0) for level in self.finest_levels(lowest)] + ends
            choices = [(range(n, n + 1), 0) for n in self.finest_levels(lowest, has_pairs=False)]
        for finest, depth in [] if sampler.single_level else ends:
            starts = range(lowest, min(finest - max(depth, 1), top) + 1)
            choices += [(range(coarsest, finest + 1), depth) for coarsest in starts]
        works: dict[Plan, float] = {}
        for levels, depth in sorted(choices, key=lambda choice: choice[0][-1]):
            # The fewest samples of the finest rung may alone take longer than a whole other plan.
            least = sampler.fewest_samples * self._work(levels[-1], False)
            if levels[-1] <= top or least < min(works.values(), default=math.inf) or not works:
                plan = self.sized(levels, caution, depth)
                works[plan] = self.work(plan)
        # Of the plans whose samples have all been drawn already, the most accurate is taken.
        drawn = [plan for plan, work in works.items() if work == 0]
        best = min(drawn, key=self._square_error) if drawn else min(works, key=works.__getitem__)
        return self._cheapest.setdefault(caution, best)

    def _square_error(self, plan: Plan) -> float:
        bias = self.table.step_bias(plan.levels[-1], plan.depth)
        return float((bias**2 + self.table.variance(plan)).max())

    def sized(self, levels: range, caution: float = 1.0, depth: int = 0) -> Plan:
        """Choose the sizes and the replicates that the caller left open, for these levels."""
        sampler, request, rungs = self.sampler, self.request, rungs_of(levels)
        variances = np.fmin([self._variance(*rung) for rung in rungs], _VAST)
        variances *= self.table.weights(len(rungs), depth)[:, None] ** 2
        allowed = caution * self.allowed_variance(levels, depth)
        if request.sizes is not None:
            given = as_sizes("particles", request.sizes, len(levels), request.decay)
            wanted = ((variances / np.array(given, float)[:, None]).sum(0) / allowed).max()
            replicates = request.replicates or max(math.ceil(wanted), sampler.fewest_replicates)
            return Plan(levels, tuple(given), replicates, depth)

        costs = np.array([self._work(*rung) for rung in rungs])
        totals = optimal(variances, costs, allowed)
        for _ in range(2 if self.table.size_gain else 0):
            size = min(totals[0] / sampler.replicates, sampler.largest_size)
            variances[0] = np.fmin(self._variance(*rungs[0], size), _VAST)
            totals = optimal(variances, costs, allowed)
            if totals[0] / sampler.replicates > size == sampler.largest_size:
                break
        replicates = max(sampler.replicates, math.ceil(totals.max() / sampler.largest_size))
        replicates = request.replicates or round_up(replicates, sampler.replicate_multiple)
        floors = sampler.floors(levels, totals / replicates)
        sizes = np.maximum(totals / replicates, floors)
        if request.replicates is None and (totals / replicates < floors).all():
            replicates = max(sampler.fewest_replicates, math.ceil((totals / floors).max()))
        options = [(sizes, replicates)]

        # Rungs that have run may be kept as they are, if the others can make up for them.
        have, counts = np.array([self._at_hand(*rung) or (0, 0) for rung in rungs]).T
        for count in [request.replicates] if request.replicates else set(counts.tolist()) - {0}:
            if totals.max() > count * sampler.largest_size:
                continue
            kept = (counts <= count) & (have >= floors) & (2 * have * count >= totals)
            if not kept.any():
                continue
            left = allowed - _KEPT_CAUTION * (variances[kept] / have[kept, None]).sum(0) / count
            if (left > 0).all():
                sizes = have.astype(float)
                if not kept.all():
                    rest = optimal(variances[~kept], costs[~kept], left) / count
                    sizes[~kept] = np.maximum(rest, floors[~kept])
                options.append((sizes, int(count)))
        plans = [
            Plan(
                levels,
                tuple(round_up(n, sampler.size_multiple) for n in sizes.tolist()),
                count,
                depth,
            )
            for sizes, count in options
        ]
        return min(plans, key=self.work) if len(plans) > 1 else plans[0]


def round_up(number: float, multiple: int) -> int:
    return multiple * math.ceil(number / multiple)
