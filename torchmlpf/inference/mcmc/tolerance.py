"""The adapter through which the multilevel controller runs multilevel PMMH to a tolerance."""

from __future__ import annotations

import numpy as np

from ...errors import DivergenceError
from ...guides.costs import guide_level
from ...multilevel.plans import Plan, Request
from ...multilevel.sampler import DEEPEST, Outcome, Sampler
from ...multilevel.statistics import LevelStatistics
from . import guiding
from .estimates import MOST_DECOUPLED, RungEstimate, Sum
from .ladder import DRAWS_FLOOR, GrowingLadder
from .target import FILTER_OVERHEAD

_POOR_WEIGHTS = 0.15  # The lowest level is raised if its pair has a smaller relative ESS.
# A pair's errors have heavy tails, so few draws mostly show too little of their variance.
_PAIR_CAUTION = 1.5
_GROWTH_PER_ROUND = 5  # A rung grows by at most this factor a round, as early variances are rough.


class ChainSampler(Sampler):
    """A sampler whose unit is one iteration of every chain.

    The chains make one replicate, which grows as they run on, so a plan keeps the pilot's draws on
    the levels that it has. Each quantity is scaled so that its tolerance becomes the smallest one
    requested, and a warning gives the error on that scale.

    Args:
        rmse: the tolerance of each quantity, `(K,)`, infinite for one that does not matter.
    """

    pilot_size, pilot_replicates = DRAWS_FLOOR, 1
    against_noise = "more particles or chains"

    def __init__(self, ladder: GrowingLadder, rmse: np.ndarray, levels: range | None) -> None:
        self.ladder, self.target = ladder, ladder.target
        problem, budget = self.target.problem, self.target.runner.budget
        table = ladder.design.template.level_table(problem, budget.limit)
        if levels is None:
            # Weighing a row takes as long as a few steps, so a still coarser level saves little,
            # and its posterior may lie so far off that the chains would have to start again.
            usual = guide_level(problem) - 1
            usual = usual if table.order.finest is None else min(usual, table.order.finest - 3)
            begun = filter(ladder.runner.has_chains_from, range(table.lowest, usual))
            table.lowest = next(begun, max(usual, table.lowest))  # A checkpoint may start lower.
        request = Request(float(rmse.min()), levels, replicates=1)
        super().__init__(request, budget, table, entries=1)
        self._bounded = np.isfinite(rmse)
        self._scale = rmse.min() / rmse[self._bounded]

    def pilot_levels(self, highest: int) -> range:
        """Keep the pilot within the caller's levels, as chains on others would be wasted cost."""
        levels = self.request.levels
        return super().pilot_levels(highest) if levels is None else levels[1:]

    def measure(self, level: int, coupled: bool = True) -> LevelStatistics:
        levels = range(self.lowest if coupled else level, level + 1)
        may_rise = self.request.levels is None and len(levels) == 2
        try:
            self.ladder.run(levels, self.floors(levels).tolist())
        except DivergenceError:
            if not may_rise:
                raise
            return self._rule_out(level, diverged=True)
        total = Sum(self.ladder.traces())
        pair = total.terms[-1]
        if may_rise and (
            pair.relative_ess.min() < _POOR_WEIGHTS or pair.decoupled_mass > MOST_DECOUPLED
        ):
            return self._rule_out(level, diverged=False)
        return self._note(total)[-1]

    def run(self, plan: Plan) -> Outcome:
        """Extend the chains, but only as far as present variances and corrections are reliable."""
        levels, floors = plan.levels, self.floors(plan.levels)
        sizes = np.clip(np.array(plan.sizes, float), floors, _GROWTH_PER_ROUND * floors).astype(int)
        if self.request.levels is None:  # a level is added only once the others have their draws
            finest = self.table.top + bool((sizes >= plan.sizes).all())
            levels = levels[: max(finest + 1 - levels[0], 1)]
        depth = min(plan.depth, len(levels) - 1)
        done = Plan(levels, tuple(sizes[: len(levels)].tolist()), 1, depth)
        self.ladder.run(levels, done.sizes, self.table.weights(len(levels), depth).tolist())
        total = Sum(self.ladder.traces())
        self._note(total)
        unseen = sum((_PAIR_CAUTION - 1) * t.trace.weight**2 * t.variance for t in total.terms[1:])
        variance = (total.variance + unseen)[self._bounded]
        return Outcome(done, variance * self._scale**2, draws=np.inf)

    def steps(self, level: int, coupled: bool) -> float:
        rung = self.ladder.foreseen_rung(level, coupled)
        return self.ladder.design.chains * (rung.cost(self.target.problem) + FILTER_OVERHEAD)

    def work(self, level: int, coupled: bool) -> float:
        rung = self.ladder.foreseen_rung(level, coupled)
        return self.ladder.design.chains * (rung.total_work(self.target.problem) + FILTER_OVERHEAD)

    def lacking(self, plan: Plan) -> np.ndarray:
        loads = self.ladder.loads(plan.levels, plan.sizes)
        lacking = np.array([load.lacking for load in loads]) / self.ladder.design.chains
        if self.deepest and not self.ladder.drawn(plan.levels)[0]:  # It would need another guide.
            lacking[0] += guiding.setup_work(self.target) / self.work(plan.levels[0], False)
        return lacking

    def cost(self, plan: Plan) -> float:
        loads = self.ladder.loads(plan.levels, plan.sizes, stored=True)
        return sum(load.charge(self.target.problem) for load in loads)

    def floors(self, levels: range, wanted: np.ndarray | None = None) -> np.ndarray:
        return np.maximum(self.ladder.drawn(levels), self.ladder.floors(levels))

    def _note(self, total: Sum) -> list[LevelStatistics]:
        """Add each rung's level statistics to the table, and return them."""
        lowest, scale = total.terms[0], self._scale
        self.deepest = DEEPEST * lowest.trace.rung.step.proposal.looks_ahead

        def unit_variance(rung: RungEstimate) -> np.ndarray:
            return rung.trace.draws.shape[1] * rung.variance[self._bounded] * scale**2

        width = lowest.side_deviation(0)[self._bounded].clip(1e-150)
        found = []
        for rung in total.terms:
            # Chains on a finer level would mix like the lowest, in a posterior of another width.
            widths = np.stack([rung.side_deviation(side) for side in range(rung.trace.rung.sides)])
            samples, unit = rung.trace.draws.shape[1], unit_variance(rung)
            has_no_weight = not np.isfinite(unit).all()
            statistics = LevelStatistics(
                level=rung.trace.rung.level,
                samples=samples,
                value=rung.value[self._bounded] * scale,
                variance=unit / samples,
                unit_variance=unit * (_PAIR_CAUTION if rung.trace.rung.coupled else 1),
                side_variances=unit_variance(lowest) * (widths[:, self._bounded] / width) ** 2,
                failed=np.array([has_no_weight]),
                has_no_weight=has_no_weight,
                source=rung,
            )
            self.table.add(statistics)
            found.append(statistics)
        return found

    def _rule_out(self, level: int, diverged: bool) -> LevelStatistics:
        """Record that the level below `level` differs too much from it to be the lowest."""
        unknown = np.full(len(self._scale), np.nan)
        found = LevelStatistics(
            level=level,
            samples=0,
            value=unknown,
            variance=unknown,
            unit_variance=unknown,
            side_variances=np.stack([unknown, unknown]),
            failed=np.array([diverged]),
            has_no_weight=diverged,
            diverged=diverged,
        )
        self.table.add(found)
        self.lowest = level
        return found
