"""Chooses the levels of a multilevel sum whose bias is small in some contrasts between points.

The bias of the log-likelihood's value says little of that of its slope, which is what moves an
estimate. So the multilevel controller's pilot is shown the contrasts that matter.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy import ndarray

from ...engines.rung import Rung
from ...multilevel.allocation import Planner
from ...multilevel.controller import Pilot
from ...multilevel.plans import Plan, Request
from ...multilevel.sampler import DEEPEST, Outcome, Sampler
from ...multilevel.statistics import LevelStatistics
from ...multilevel.telescope import averaged
from .surface import Estimator, Surface

_REPLICATES = 8
_USES = 4  # A plan is expected to be run about this many times over.


@dataclass(frozen=True)
class Choice:
    """An estimator, and a bound on its bias in each contrast, which is infinite if unknown."""

    estimator: Estimator
    bias: ndarray


def choose_levels(
    surface: Surface, rung: Rung, points: ndarray, contrasts: ndarray, rmse: float
) -> Choice:
    """Plan the cheapest sum that gives `contrasts @ log_likelihood(points)` within `rmse`.

    Args:
        rung: a single filter, with the parts, the replicates and the fewest particles to use, on a
            level that is known to work.
    """
    sampler = _Contrasts(surface, rung, points, contrasts, rmse)
    pilot, table = Pilot(sampler), sampler.table
    pilot.add_levels()
    if not table.usable:
        level = min(max(rung.level, table.top), rung.level + 3)
        bias = 0.0 if level == table.order.finest else math.inf
        return Choice(Estimator((rung.replace(level=level),)), np.full(len(contrasts), bias))
    # A level that is far off may be quiet here, but need not be wherever the sum has its maximum.
    while sampler.lowest < table.top - 1 and sampler.is_far_off(sampler.lowest):
        sampler.lowest += 1
    plan = Planner(sampler, pilot.knows_bias).cheapest()
    while pilot.enlarge(plan, _USES * pilot.planner().work(plan) / 3 - pilot.work):
        plan = Planner(sampler, pilot.knows_bias).cheapest()
    bias = table.step_bias(plan.levels[-1], plan.depth) + np.zeros(len(contrasts))
    is_known = pilot.knows_bias or plan.depth > 0
    return Choice(sampler.estimator(plan), bias if is_known else bias + math.inf)


def slopes_and_bends(centre: ndarray, axes: ndarray) -> tuple[ndarray, ndarray]:
    """Return points, and the contrasts that give the slope along each axis and part of its bend."""
    count = axes.shape[1]
    one, none = np.eye(count), np.zeros((count, 1))
    contrasts = np.block([[none, one / 2, -one / 2], [none - 2 / 3, one / 3, one / 3]])
    return np.concatenate([centre[None], centre + axes.T, centre - axes.T]), contrasts


class _Contrasts(Sampler):
    """The contrasts, as the controller sees them. One sample is one particle at every point."""

    pilot_replicates, largest_pilot, size_multiple, deepest = _REPLICATES, 4096, 16, DEEPEST

    def __init__(
        self, surface: Surface, rung: Rung, points: ndarray, contrasts: ndarray, rmse: float
    ) -> None:
        table = rung.level_table(surface.problem, surface.limit)
        table.lowest = max(table.lowest, min(rung.level, table.order.finest or rung.level))
        table.is_smoothed = True
        super().__init__(Request(rmse, replicates=rung.replicates), surface, table, 1)
        self.surface, self.rung, self.points, self.contrasts = surface, rung, points, contrasts
        self.pilot_size = rung.particles
        self._sizes: dict[int, float] = {}  # of each pair's term, at the point where it is largest
        self.fewest_samples = rung.particles * rung.replicates

    def _rung(self, level: int, coupled: bool, particles: int = 1, replicates: int = 1) -> Rung:
        return self.rung.replace(
            level=level, coupled=coupled, particles=particles, replicates=replicates
        )

    @np.errstate(invalid="ignore")
    def measure(self, level: int, coupled: bool = True) -> LevelStatistics:
        rung = self._rung(level, coupled, self.pilot_size, self.pilot_replicates)
        totals = self.surface.totals(self.points, rung)
        terms = totals[..., 0].sum(1) - totals[..., -1].sum(1)
        self._sizes[level] = float((np.abs(terms.mean(1)) + 2 * terms.std(1)).max())
        each = np.einsum("qn,nsrc->rcq", self.contrasts, totals)
        variances = np.nan_to_num(np.median(totals.var(2, ddof=1).max(1), 0), nan=math.inf)
        found = LevelStatistics.of(
            averaged(torch.from_numpy(each)[None]),
            level,
            rung.particles,
            self.served,
            diverged=not np.isfinite(totals).all(),
            # Where both sides are noisy alike, the cloud is at fault and not the step.
            has_too_few=bool(max(2, variances.max() / 4) < variances.min() < math.inf),
        )
        self.table.add(found)
        return found

    def is_far_off(self, level: int) -> bool:
        """Tell whether the next level's correction is many times the error that is asked for."""
        pair = self.table.pairs.get(level + 1)
        return pair is None or not np.abs(pair.value).max() < 15 * self.request.rmse

    def estimator(self, plan: Plan) -> Estimator:
        weights = self.table.weights(len(plan.levels), plan.depth)
        rungs = self.rung.ladder(plan.levels, plan.sizes, plan.replicates)
        # A pair beyond the pilot's finest is smaller than that one.
        sizes = [self._sizes[min(level, self.table.top)] for level in plan.levels[1:]]
        limits = math.inf, *(2 * size + 2 for size in sizes)
        may_refine = plan.levels[-1] != self.table.order.finest
        return Estimator(tuple(rungs), tuple(weights.tolist()), limits, may_refine=may_refine)

    def run(self, plan: Plan) -> Outcome:
        sample = self.surface.sample(self.points, self.estimator(plan))
        return Outcome(plan, np.square(self.contrasts @ sample.deviations).sum(1), plan.replicates)

    def steps(self, level: int, coupled: bool) -> float:
        return len(self.points) * self._rung(level, coupled).steps(self.surface.problem)

    def work(self, level: int, coupled: bool) -> float:
        return self._rung(level, coupled).work(self.surface.problem)

    def lacking(self, plan: Plan) -> ndarray:
        """Count the samples, with as many more as could run while each rung is being started."""
        rungs = (self._rung(*rung) for rung in plan.rungs)
        return plan.samples + [self.surface.overhead(rung) for rung in rungs]

    def floors(self, levels: range, wanted: ndarray) -> ndarray:
        return np.full(len(levels), float(self.rung.particles))
