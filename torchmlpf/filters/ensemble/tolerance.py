"""Runs the ensemble Kalman filter to a tolerance, for the multilevel controller.

Besides noise and the time step, the error has the bias of a finite ensemble, which falls as
`1 / N` and which no number of replicates removes.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from ...calls.budget import charge
from ...engines.rung import Rung
from ...errors import warn
from ...multilevel.allocation import round_up
from ...multilevel.plans import Plan, Request
from ...multilevel.sampler import FEWEST_FOR_A_VARIANCE, PILOT_REMEDY, Outcome, Sampler
from ...multilevel.statistics import LevelStatistics
from ..diagnostics import REMEDY
from .failures import diagnose
from .passes import PARTS, Passes
from .run import EnsembleRun

_TRIAL_REPLICATES = 4
_ANALYSIS = 4  # the work of one analysis, in time steps
_ATTEMPTS = 6  # the most attempts at finding ensembles that are large enough


class EnsembleSampler(Sampler):
    """Runs ensembles for the controller. One sample is one member.

    All rungs share a gain, so only the pilot gives statistics for each level.

    Attributes:
        estimate: the replicates of the estimate so far.
    """

    pilot_replicates, largest_size, size_multiple = 24, 2**18, PARTS
    reach, size_bias_share = 2, 0.2
    replicate_multiple = 4  # a pass through the data takes about as long for one replicate
    estimate: EnsembleRun

    def __init__(
        self, passes: Passes, template: Rung, request: Request, single_level: bool
    ) -> None:
        problem = self.problem = passes.setup.problem
        table = template.level_table(problem, passes.budget.limit, for_all=True)
        super().__init__(request, passes.budget, table, problem.batch_size)
        self.passes, self.template, self.single_level = passes, template, single_level
        # Without a taper, an ensemble cannot follow more directions than it has members.
        wanted = 4 * problem.dynamics.dim
        self.pilot_size = max(32, wanted if passes.setup.localisation is None else min(wanted, 128))
        self._done: Plan | None = None
        self._size_bias: np.ndarray | float = 0.0
        self._grown: dict[tuple[int, bool], int] = {}

    def measure(self, level: int, coupled: bool = True) -> LevelStatistics:
        run = self._trial(level, coupled, self.pilot_replicates)
        diverged = bool(run.failed.cpu().numpy()[self.served].any())
        found = LevelStatistics.of(
            run.pooled_mean(), level, self.pilot_size, self.served, diverged=diverged, source=run
        )
        self.table.add(found)
        return found

    def fails_on(self, level: int) -> np.ndarray:
        return ~self._trial(level, False, 1).is_finite.cpu().numpy()

    def run(self, plan: Plan) -> Outcome:
        if not self._extends(plan):
            plan = self._start(plan)
        more = plan.replicates - self.estimate.replicates
        if more > 0 and self._is_stable(plan):
            self.estimate = self.estimate.joined(self.passes.run(self._rungs(plan, more)))
        # A level that is stable under its own gain may not be so under the shared one.
        if not self._is_stable(plan) and self._may_start_higher(plan):
            self.lowest = plan.levels[0] + 1
        self._done = dataclasses.replace(plan, replicates=self.estimate.replicates)
        total = self.estimate.pooled_mean().term(plan.levels[-1])
        return self.outcome(self._done, [total], size_bias=self._size_bias)

    def diagnose(self) -> None:
        diagnose(self.problem, self.estimate)
        # An analysis can pull an unstable level back to the data before anything overflows.
        unmet = np.flatnonzero(~self.served & ~self.estimate.failed.cpu().numpy())
        if len(unmet):
            warn(
                f"The pilot's ensembles diverged{self.problem.name_entry(int(unmet[0]), '')}, even "
                f"on a fine level. In {len(unmet)} of {len(self.served)} batch entries the results "
                f"are finite all the same, but rmse is not met and they cannot be trusted. {REMEDY}"
            )

    def steps(self, level: int, coupled: bool) -> float:
        return self.template.replace(level=level, coupled=coupled).steps(self.problem)

    def work(self, level: int, coupled: bool) -> float:
        analyses = (1 + coupled) * self.problem.batch_size * self.problem.series.rows
        return self.steps(level, coupled) + _ANALYSIS * analyses

    def lacking(self, plan: Plan) -> np.ndarray:
        # A new start also runs its trial replicates a second time, to measure their bias.
        replicates = plan.replicates + _TRIAL_REPLICATES
        if self._extends(plan):
            replicates = max(plan.replicates - self.estimate.replicates, 0)
        return dataclasses.replace(plan, replicates=replicates).samples

    def floors(self, levels: range, wanted: np.ndarray) -> np.ndarray:
        return np.array([self._grown.get((i, i > levels[0]), self.pilot_size) for i in levels])

    def _start(self, plan: Plan) -> Plan:
        """Begin the estimate with a few replicates, and enlarge them until their bias is small."""
        budget, request = self.passes.budget, self.request
        for attempt in range(1, _ATTEMPTS + 1):
            budget.require_rungs(self.problem, self._rungs(plan, plan.replicates))
            self.estimate = self.passes.run(self._rungs(plan, _TRIAL_REPLICATES))
            if not self._is_stable(plan):
                return plan
            bias = self.passes.size_bias(self.estimate).cpu().numpy()
            self._size_bias = np.where(self.served[:, None, None], bias, 0.0).ravel()
            excess = float(self._size_bias.max()) / (self.size_bias_share * request.rmse)
            if excess <= 1 or request.sizes is not None or attempt == _ATTEMPTS:
                break
            growth = min(max(1.3 * excess, 1.5), 8)
            sizes = tuple(round_up(growth * size, PARTS) for size in plan.sizes)
            fewer = max(FEWEST_FOR_A_VARIANCE, math.ceil(plan.replicates / growth))
            grown = Plan(plan.levels, sizes, request.replicates or fewer)
            if self.cost(grown) > budget.left:  # The controller will warn of the bias.
                break
            plan = grown
            self._grown |= dict(zip(plan.rungs, sizes, strict=True))
        if plan.replicates < _TRIAL_REPLICATES:
            self.estimate = self.passes.run(self._rungs(plan, plan.replicates))
        return plan

    def _is_stable(self, plan: Plan) -> bool:
        """Tell whether the estimate is finite, and not so noisy as to call for a higher start."""
        run = self.estimate
        if not run.is_finite.cpu().numpy()[self.served].all():
            return False
        if not self._may_start_higher(plan):
            return True
        measured = run.mean.detach().var(1).cpu().numpy()[self.served].sum()
        return bool(measured <= 10 * plan.replicates * self.table.variance(plan).sum())

    def _may_start_higher(self, plan: Plan) -> bool:
        return self.request.levels is None and len(plan.levels) > 1

    def _extends(self, plan: Plan) -> bool:
        done = self._done
        return done is not None and (done.levels, done.sizes) == (plan.levels, plan.sizes)

    def _rungs(self, plan: Plan, replicates: int) -> tuple[Rung, ...]:
        return tuple(self.template.ladder(plan.levels, plan.sizes, replicates))

    def _trial(self, level: int, coupled: bool, replicates: int) -> EnsembleRun:
        rung = self.template.replace(
            level=level, coupled=coupled, particles=self.pilot_size, replicates=replicates
        )
        self.passes.budget.require(charge(self.problem, [rung]), PILOT_REMEDY)
        return self.passes.run_apart(rung)
