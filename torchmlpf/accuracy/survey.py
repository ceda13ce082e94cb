"""The pilot run: small rungs, up the levels, until the corrections can be extrapolated."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from ..engines import limits
from ..engines.rung import Run, Rung
from ..multilevel.rates import Order
from ..multilevel.telescope import Quantity, side_increments
from .evidence import Evidence, Reading
from .planning import Plan, Planner, Request
from .runner import Runner

REPLICATES = 16
_HIGHEST = 12  # level that a pilot climbs to
_HIGHEST_DIVERGING = 9  # and while every particle still turns NaN or infinite
_MOST_GROWTH = 64  # of the clouds, in search of a smooth likelihood
_LARGEST = 4096  # cloud, in search of better variances


class Survey:
    """What is known of the levels under one coupling and scheme, which `template` holds.

    Attributes:
        pairs: the run behind each of the evidence's pairs.
        settled: whether the bias can be told from the corrections.
        work: spent on trials, in the planner's units.
    """

    def __init__(
        self, runner: Runner, quantity: Quantity, order: Order, template: Rung, request: Request
    ) -> None:
        self.runner, self.quantity, self.template, self.request = (
            runner,
            quantity,
            template,
            request,
        )
        beta = 1 if request.varying and template.scheme == "euler" else 2
        self.evidence = Evidence(order, request.rmse, beta / (1 + (template.coupling == "maximal")))
        self.problem = runner.engine.problem
        self.pairs: dict[int, Run] = {}
        self.settled, self.work = False, 0.0
        self._cases: Tensor | None = None
        intervals = self.problem.series.intervals
        # A short series is cheap, and a long one needs more particles to be smooth.
        self._first_size = self._size = 16 * int(min(max(800 / intervals, 8, intervals / 16), 128))

    def rival(self, change: Mapping[str, Any]) -> Survey:
        """The same levels, with clouds of the same size, under other settings."""
        template = dataclasses.replace(self.template, **change)
        other = Survey(self.runner, self.quantity, self.evidence.order, template, self.request)
        other._size = self._size
        return other.climb(self.evidence.usable.start)

    def planner(self) -> Planner:
        return Planner(self.problem, self.evidence, self.template, self.runner.ranks.size)

    def plan(self, rmse: float | None = None) -> Plan:
        request = dataclasses.replace(self.request, rmse=rmse or self.request.rmse)
        return self.planner().cheapest(request, self.settled)

    def cost(self, rungs: Sequence[Rung]) -> float:
        return sum(limits.cost(self.problem, rung) for rung in rungs)

    @property
    def is_hopeless(self) -> bool:
        """Whether no level that was tried gave a finite estimate."""
        return bool(self.evidence.pairs) and not self.evidence.usable

    def rung(self, level: int, coupled: bool = True, growth: int = 1) -> Rung:
        return dataclasses.replace(
            self.template,
            level=level,
            coupled=coupled,
            particles=growth * self._size,
            replicates=REPLICATES,
        )

    def read(self, run: Run) -> Reading:
        if self._cases is None and self.problem.cases > 1:
            # Cases whose data are impossible must not hold up the rest of a batch.
            alive = (side_increments(run).sum(-1) > -math.inf).any(2).any(1)
            alive |= (run.lost > 0).flatten(1).any(1)
            self._cases = alive if alive.any() else ~alive
        return Reading.of(run, self.quantity, self._cases)

    def note(self, run: Run) -> Reading:
        """Add a run to the evidence."""
        reading, level = self.read(run), run.rung.level
        self.evidence.add(level, reading)
        if self.evidence.pairs.get(level) is reading:
            self.pairs[level] = run
        return reading

    def _measure(self, rungs: Sequence[Rung]) -> list[Reading]:
        readings = [self.note(run) for run in self.runner.run(rungs, trial=True)]
        self.work += self.planner().total_work(rungs)
        return readings

    def climb(self, lowest: int = 1) -> Survey:
        """Go up the levels until the corrections fall, growing the clouds if they are too small."""
        levels, finest = self.request.levels, self.evidence.order.finest
        last = _HIGHEST if finest is None else min(_HIGHEST, finest)
        if levels is not None:
            lowest, last = max(min(levels[0] + 1, levels[-1] - 2), lowest), levels[-1]
        if last == 0:
            self._measure([self.rung(0, coupled=False)])
        dead = 0
        for level in range(lowest, last + 1):
            (reading,) = self._measure([self.rung(level)])
            while self._is_starved(reading, dead) and self._may_grow(level):
                self._size *= 4
                (reading,) = self._measure([self.rung(level)])
            dead = 0 if reading.survival.any() else dead + 1
            if self.evidence.is_conclusive and (levels is None or level > levels[0]):
                break
            if dead >= 3 and (level >= _HIGHEST_DIVERGING or not reading.diverged):
                break
            if (
                levels is None
                and level >= lowest + 2
                and not self._affordable(self.rung(level + 1))
            ):
                break
        too_few = levels is not None and len(self.evidence.usable) < 3
        self.settled = self.evidence.is_settled or self.evidence.top == finest or too_few
        return self

    @staticmethod
    def _is_starved(reading: Reading, dead_before: int) -> bool:
        """Rough on both sides alike, so that the cloud is at fault and not the step."""
        if not reading.survival.any():
            return not reading.diverged and not dead_before and reading.particles < _LARGEST
        if reading.survival.min() < 1:
            return bool(reading.survival.min() > 0)
        return bool(2 < reading.roughness.min() > reading.roughness.max() / 4)

    def _may_grow(self, level: int) -> bool:
        small = self._size < _MOST_GROWTH * self._first_size
        return small and self._affordable(self.rung(level, growth=4))

    def _affordable(self, rung: Rung) -> bool:
        return self.cost([rung]) <= min(self.runner.left / 4, 1e10 * self.problem.cases)

    def refine(self, plan: Plan, spare_work: float) -> bool:
        """Measure the plan's levels again with larger clouds, if `spare_work` covers that."""
        top = self.evidence.top
        levels = [
            level for level in self.evidence.usable if level >= min(plan.rungs[0].level, top - 2)
        ]
        larger = [self.rung(level, growth=4) for level in levels]
        if not larger or self._size >= _LARGEST:
            return False
        if self.planner().total_work(larger) > spare_work:
            return False
        if self.cost(larger) > self.runner.left / 10:
            return False
        self._size *= 4
        self._measure(larger)
        if self.settled and self.request.levels is None and not self.evidence.is_conclusive:
            self.climb(top + 1)  # what looked like noise was a correction that had not yet fallen
        return True
