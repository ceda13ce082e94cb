"""From the evidence to the cheapest rungs that meet a request."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..engines.rung import Problem, Rung
from ..multilevel.allocation import as_sizes, optimal
from .evidence import Evidence, Reading
from .work import work

REPLICATES = 30  # planned for a run
FEWEST_REPLICATES = 16  # for a standard error that can be trusted
BIAS_SHARE = 0.5  # of the mean square error, at most
MARGIN = 0.85  # a run stops when its estimated variance is low, which flatters that estimate
_LARGEST_CLOUD = 2**19
_FINEST = 60


@dataclass(frozen=True)
class Request:
    """An error, and whatever the caller fixed besides.

    Attributes:
        particles: as the caller gave them; one number falls by `2^-decay` per level.
        varying: whether the diffusion varies with the state, which halves Euler's strong rate.
    """

    rmse: float
    levels: range | None = None
    particles: Any = None
    replicates: int | None = None
    decay: float = 1.0
    varying: bool = False


@dataclass(frozen=True)
class Plan:
    """Rungs with one number of replicates, and their `work` in all."""

    rungs: tuple[Rung, ...]
    work: float


class Planner:
    """Plans from the evidence as it stands. `template` holds the settings that rungs share."""

    def __init__(self, problem: Problem, evidence: Evidence, template: Rung, ranks: int) -> None:
        self.ranks = ranks
        self.problem, self.evidence, self.template = problem, evidence, template
        self.tail = evidence.tail()
        self.bias_squared = functools.cache(self._bias_squared)
        self.work = functools.cache(self._work)

    def _bias_squared(self, level: int) -> np.ndarray:
        """With one standard error of its own added, for each quantity."""
        if self.tail is None or level < self.evidence.usable.start - 1:
            return np.zeros(1)
        return self.tail.bound(level).square().numpy()

    def _work(self, level: int, coupled: bool) -> float:
        if level > self.evidence.top + 3:  # far enough up for the steps to be all that counts
            return 2 * self.work(level - 1, coupled)
        rung = dataclasses.replace(self.template, level=level, coupled=coupled)
        return work(self.problem, rung, self.evidence.single(level)[0].resampled)

    def evenly(self, replicates: int) -> int:
        """Rounded up, so that no rank, and neither of two threads, has one more than another."""
        return replicates + -replicates % max(self.ranks, 2)

    def total_work(self, rungs: Sequence[Rung]) -> float:
        return sum(self.work(r.level, r.coupled) * r.particles * r.replicates for r in rungs)

    def allowed_variance(self, rmse: float, level: int) -> np.ndarray:
        """What the bias leaves. If it takes more than its share, the variance keeps the rest."""
        return MARGIN * (rmse**2 - np.minimum(self.bias_squared(level), BIAS_SHARE * rmse**2))

    def finest_levels(self, rmse: float, lowest: int) -> range:
        """The first few levels from `lowest` whose bias is within its share."""
        last = _FINEST if self.evidence.order.finest is None else self.evidence.order.finest
        for level in range(lowest, last):
            if self.bias_squared(level).max() <= BIAS_SHARE * rmse**2:
                return range(level, min(max(level + 2, self.evidence.top), last) + 1)
        return range(last, last + 1)

    def cheapest(self, request: Request, extrapolate: bool = True) -> Plan:
        """Over all coarsest levels, and the finest that will do. One filter is among them."""
        if request.levels is not None:
            return self.sized(request, request.levels)
        evidence = self.evidence
        lowest = evidence.usable.start - 1 if evidence.pairs else evidence.top
        finest = self.finest_levels(request.rmse, lowest) if extrapolate else [evidence.top]
        allowed = [f for f in finest if self.bias_squared(f).max() <= BIAS_SHARE * request.rmse**2]
        plans = [
            self.sized(request, range(base, level + 1))
            for level in allowed or finest[-1:]
            for base in range(lowest, level + 1)
            if base <= evidence.top or base == level
        ]
        return min(plans, key=lambda plan: plan.work)

    def sized(self, request: Request, levels: range) -> Plan:
        evidence = self.evidence
        reading, side = evidence.single(levels[0])
        variances = np.stack([reading.alone[side], *map(evidence.pair_variance, levels[1:])])
        variances = np.nan_to_num(variances, nan=1e100, posinf=1e100)
        works = np.array([self.work(level, level > levels[0]) for level in levels])
        allowed = self.allowed_variance(request.rmse, levels[-1])
        if request.particles is not None:
            sizes = np.array(
                as_sizes("particles", request.particles, len(levels), request.decay), float
            )
            wanted = ((variances / sizes[:, None]).sum(0) / allowed).max()
            replicates = request.replicates or max(math.ceil(wanted), FEWEST_REPLICATES)
        else:
            totals = optimal(variances, works, allowed)
            floors = np.array([self._floor(level, level > levels[0]) for level in levels])
            replicates = request.replicates or max(
                REPLICATES, math.ceil(totals.max() / _LARGEST_CLOUD)
            )
            replicates = request.replicates or self.evenly(replicates)
            if self.template.lattice:  # in a cloud smaller than the measured one, it gains less
                floors[0] = max(
                    floors[0],
                    min(math.sqrt(totals[0] / replicates * reading.particles), reading.particles),
                )
                # One differing ancestor parts a pair by O(1/N) for good, on any level. With a
                # lattice that is most of a small pair's variance: about a tenth of one filter's,
                # over N. This keeps it to a few per cent of the whole.
                floors[1:] = np.maximum(floors[1:], 1.5 * math.sqrt(totals[0] / replicates))
            sizes = np.maximum(totals / replicates, floors)
            if request.replicates is None and (totals / replicates < floors).all():
                replicates = max(FEWEST_REPLICATES, math.ceil((totals / floors).max()))
            sizes = 16 * np.ceil(sizes / 16)
        rungs = [
            dataclasses.replace(
                self.template,
                level=level,
                coupled=level > levels[0],
                particles=int(size),
                replicates=replicates,
            )
            for level, size in zip(levels, sizes, strict=True)
        ]
        return Plan(tuple(rungs), float(replicates * (sizes @ works)))

    def _floor(self, level: int, coupled: bool) -> float:
        """A pair's O(1/N) errors mostly cancel, so it may be rougher than the lowest rung."""
        sides: list[tuple[Reading, int]] = [
            self.evidence.single(level - i) for i in range(1 + coupled)
        ]
        wanted = max(r.fewest_particles(side, 1.2 if coupled else 0.3) for r, side in sides)
        # An outlier can make a filter rough whatever its size; the result then says so.
        return min(wanted, 64 * max(r.particles for r, _ in sides), 2**17)
