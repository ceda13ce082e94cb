"""Meets a requested error: a pilot run, a plan, and more replicates or levels until it holds."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from ..engines import limits
from ..engines.rung import Problem, Run, Rung
from ..errors import BudgetError, warn
from .evidence import Evidence, Reading
from .planning import BIAS_SHARE, REPLICATES, Plan, Planner, Request
from .pooling import Quantity, side_increments
from .rates import Order
from .runner import Runner

_PILOT_REPLICATES = 16
_HIGHEST = 12  # level that a pilot climbs to
_MOST_GROWTH = 64  # of the pilot's clouds, in search of a smooth likelihood
_PILOT_SHARE = 0.1  # of the planned work, that may go into a better pilot
_ROUNDS = 12


@dataclass(frozen=True)
class Outcome:
    """The rungs that make the estimate, and the largest pairs run on each usable level."""

    runs: list[Run]
    pairs: list[Run]
    settled: bool


class Pilot:
    """One request, from the first small rungs to the final ones.

    Args:
        template: the settings that all rungs share, with the likeliest best coupling and scheme.
        others: changes to it that are worth a trial.
    """

    def __init__(
        self, problem: Problem, runner: Runner, quantity: Quantity, order: Order,
        template: Rung, others: Sequence[Mapping[str, Any]], request: Request,
    ) -> None:  # fmt: skip
        self.problem, self.runner, self.quantity, self.request = problem, runner, quantity, request
        self.template = template
        self._others = list(others)
        self._settled = False
        self.evidence = Evidence(order)
        self._pairs: dict[int, Run] = {}
        self._cases: Tensor | None = None
        self._work = 0.0
        intervals = problem.series.intervals
        # A short series is cheap, and a long one needs more particles to be smooth.
        self._first_size = self._size = 16 * int(min(max(800 / intervals, 8, intervals / 16), 128))

    def meet(self) -> Outcome:
        self._climb()
        if self.evidence.pairs and not self.evidence.usable:
            # Nothing lives at any level. The last run shows the caller where it died.
            return Outcome(self.runner.run([self._rung(self.evidence.top, False)]), [], True)
        plan = self._plan()
        while self._improve(plan):
            plan = self._plan()
        runs = self._finish(plan)
        return Outcome(runs, [self._pairs[level] for level in self.evidence.usable], self._settled)

    def _rung(self, level: int, coupled: bool = True, template: Rung | None = None) -> Rung:
        return dataclasses.replace(
            template or self.template,
            level=level,
            coupled=coupled,
            particles=self._size,
            replicates=_PILOT_REPLICATES,
        )

    def _read(self, run: Run) -> Reading:
        if self._cases is None and self.problem.cases > 1:
            # Cases whose data are impossible must not hold up the rest of a batch.
            alive = (side_increments(run).sum(-1) > -math.inf).any(2).any(1)
            alive |= (run.lost > 0).flatten(1).any(1)
            self._cases = alive if alive.any() else ~alive
        return Reading.of(run, self.quantity, self._cases)

    def _note(self, run: Run) -> Reading:
        reading, level = self._read(run), run.rung.level
        self.evidence.add(level, reading)
        if self.evidence.pairs.get(level) is reading:
            self._pairs[level] = run
        return reading

    def _measure(self, rungs: Sequence[Rung]) -> list[Reading]:
        readings = [self._note(run) for run in self.runner.run(rungs, trial=True)]
        planner = Planner(self.problem, self.evidence, self.template)
        self._work += sum(
            planner.work(r.level, r.coupled) * r.particles * r.replicates for r in rungs
        )
        return readings

    def _climb(self, lowest: int = 1) -> None:
        """Go up the levels until the corrections fall, growing the clouds if they are too small."""
        levels, finest = self.request.levels, self.evidence.order.finest
        last = (
            levels[-1]
            if levels is not None
            else min(_HIGHEST, _HIGHEST if finest is None else finest)
        )
        if levels is not None:
            lowest = max(min(levels[0] + 1, last - 2), 1)
        if last == 0:
            self._measure([self._rung(0, coupled=False)])
        for level in range(lowest, last + 1):
            (reading,) = self._measure([self._rung(level)])
            while self._is_starved(reading) and self._may_grow(level):
                self._size *= 4
                (reading,) = self._measure([self._rung(level)])
            if self.evidence.is_settled and (levels is None or level > levels[0]):
                break
            if (
                level >= lowest + 2
                and levels is None
                and not self._affordable(self._rung(level + 1))
            ):
                break
        finite = self.evidence.usable
        self._settled = (
            self.evidence.is_settled
            or self.evidence.top == finest
            or (levels is not None and len(finite) < 3)
        )

    @staticmethod
    def _is_starved(reading: Reading) -> bool:
        """Rough on both sides alike, so that the cloud is at fault and not the step."""
        if reading.survival.min() < 1:
            return bool(
                reading.survival.min() > 0
                or (reading.survival.max() == 0
                and reading.particles < 2048)
            )
        fine, coarse = reading.roughness
        return bool(min(fine, coarse) > 2 and coarse < 4 * fine and fine < 4 * coarse)

    def _may_grow(self, level: int) -> bool:
        larger = dataclasses.replace(self._rung(level), particles=4 * self._size)
        return self._size < _MOST_GROWTH * self._first_size and self._affordable(larger)

    def _affordable(self, rung: Rung) -> bool:
        return limits.cost(self.problem, rung) <= min(
            self.runner.left / 4, 1e10 * self.problem.cases
        )

    def _plan(self, rmse: float | None = None) -> Plan:
        request = dataclasses.replace(self.request, rmse=rmse or self.request.rmse)
        return Planner(self.problem, self.evidence, self.template).cheapest(request, self._settled)

    def _cost(self, rungs: Sequence[Rung]) -> float:
        return sum(limits.cost(self.problem, rung) for rung in rungs)

    def _improve(self, plan: Plan) -> bool:
        """Learn more, if that costs little beside the plan."""
        if not self.evidence.pairs or self._cost(plan.rungs) > 16 * self.runner.left:
            return False
        top, spare = self.evidence.top, _PILOT_SHARE * plan.work - self._work
        planner = Planner(self.problem, self.evidence, self.template)
        each = self._size * _PILOT_REPLICATES
        if self._others and planner.work(top, True) * each < spare:
            return self._try(self._others.pop(0), planner)
        levels = [
            level for level in self.evidence.usable if level >= min(plan.rungs[0].level, top - 2)
        ]
        limit = min(_PILOT_SHARE * self.runner.left, self.runner.left - self._cost(plan.rungs))
        larger = [
            dataclasses.replace(self._rung(level), particles=4 * self._size) for level in levels
        ]
        if (
            self._size >= 4096
            or 4 * each * sum(planner.work(level, True) for level in levels) > spare
        ):
            return False
        if limit > 0 and self._cost(larger) > limit:
            return False
        self._size *= 4
        self._measure(larger)
        if self._settled and self.request.levels is None and not self.evidence.is_settled:
            self._climb(top + 1)  # what looked like noise was a correction that had not yet fallen
        return True

    def _try(self, change: Mapping[str, Any], planner: Planner) -> bool:
        """Switch to another coupling or scheme if, on the top level, it is clearly cheaper."""
        top, current = self.evidence.top, self.evidence.pairs[self.evidence.top]
        other = dataclasses.replace(self.template, **change)
        reading = self._read(self.runner.run([self._rung(top, template=other)], trial=True)[0])
        work = Planner(self.problem, self.evidence, other).work(top, True)
        self._work += work * self._size * _PILOT_REPLICATES
        if reading.unit.mean() * work < 0.6 * current.unit.mean() * planner.work(top, True):
            lowest = self.evidence.usable.start
            self.template, self.evidence = other, Evidence(self.evidence.order)
            self._climb(lowest)
        return True

    def _require_budget(self, rungs: Sequence[Rung]) -> None:
        cost, budget = self._cost(rungs), self.runner.budget
        if cost <= self.runner.left:
            return
        looser = (float(f"{self.request.rmse * 2 ** (k / 3):.1g}") for k in itertools.count(1))
        reach = 0.6 * (2 * self.runner.left - budget)  # with room for a pilot that misjudges
        within = next(
            (r for r in itertools.islice(looser, 400) if self._cost(self._plan(r).rungs) <= reach),
            None,
        )
        advice = (
            "Raise"
            if within is None
            else f"rmse={within:g} is within reach; ask for that, or raise"
        )
        raise BudgetError(
            f"rmse={self.request.rmse:g} would cost about {cost + budget - self.runner.left:.2g} "
            f"particle-steps, but the budget is {budget:.2g}. {advice} budget=."
        )

    def _finish(self, plan: Plan) -> list[Run]:
        """Run most of the plan, then add what its own errors call for."""
        request = self.request
        kept: list[Run] = []
        before: list[np.ndarray] = []
        self._require_budget(plan.rungs)
        replicates = request.replicates or max(
            plan.rungs[0].replicates * 2 // 3, REPLICATES * 2 // 3
        )
        for _ in range(_ROUNDS):
            before = [*before[: len(kept)], *map(self._expected, plan.rungs[len(kept) :])]
            runs = self.runner.extend(kept, plan.rungs, replicates)
            readings = [self._note(run) for run in runs]
            if replicates == 1 or not all(np.isfinite(r.variance).all() for r in readings):
                break
            planner, levels = (
                Planner(self.problem, self.evidence, self.template),
                [r.level for r in plan.rungs],
            )
            finest = levels[-1]
            if request.levels is None and self._settled:
                finest = planner.finest_levels(request.rmse, finest)[0]
            # Stopping when a noisy variance happens to be low would overstate the accuracy, so
            # while the replicates are few it is averaged with what was expected.
            found = sum(reading.variance for reading in readings)
            doubt = _PILOT_REPLICATES / (_PILOT_REPLICATES + replicates)
            expected = sum(before) / replicates
            variance = np.maximum(
                found, (1 - doubt) * found + doubt * np.minimum(expected, 3 * found)
            )
            excess = float((variance / planner.allowed_variance(request.rmse, finest)).max())
            if excess <= 1 and finest == levels[-1]:
                break
            added = planner.sized(request, range(levels[0], finest + 1)).rungs[len(levels) :]
            more = (
                max(replicates, math.ceil(replicates * excess * 1.03)) if excess > 1 else replicates
            )
            extra = [
                dataclasses.replace(r, replicates=more - replicates)
                for r in plan.rungs
                if more > replicates
            ]
            extra += [dataclasses.replace(rung, replicates=more) for rung in added]
            fresh = self._plan(request.rmse * (0.9 if request.replicates else 1))
            topping = sum(
                planner.work(r.level, r.coupled) * r.particles * r.replicates for r in extra
            )
            if (
                request.replicates is not None
                and more > replicates
                and request.particles is not None
            ):
                break
            if (request.replicates is not None and more > replicates) or 1.2 * fresh.work < topping:
                if self._cost(fresh.rungs) > self.runner.left:
                    break
                plan, kept, replicates = fresh, [], fresh.rungs[0].replicates
            else:
                if self._cost(extra) > self.runner.left:
                    break
                plan, kept, replicates = Plan(plan.rungs + added, plan.work), runs, more
        self._report(runs)
        return runs

    def _expected(self, rung: Rung) -> np.ndarray:
        """The variance of one replicate, by the evidence so far."""
        if rung.coupled:
            return self.evidence.pair_variance(rung.level) / rung.particles
        reading, side = self.evidence.single(rung.level)
        return reading.alone[side] / rung.particles

    def _report(self, runs: list[Run]) -> None:
        rmse, finest = self.request.rmse, runs[-1].rung.level
        if not self._settled:
            warn(
                f"The corrections had not begun to decay by level {self.evidence.top}, so the bias "
                "is unknown and the error bars cannot be trusted. The model may be stiff, chaotic "
                "or discontinuous: give the data a smaller step, or raise budget=."
            )
            return
        bias = Planner(self.problem, self.evidence, self.template).bias_squared(finest)
        variance = np.nan_to_num(sum(self._read(run).variance for run in runs))
        error = math.sqrt((variance + bias).max())
        if error > 1.1 * rmse:
            cause = "the bias of the finest level" if bias.max() > BIAS_SHARE * rmse**2 else "noise"
            warn(
                f"The error is about {error:.2g}, not the rmse={rmse:g} that was asked for, because "
                f"of {cause}. Leave levels, particles and replicates open, or raise budget=."
            )
