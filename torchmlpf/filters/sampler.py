"""The particle filter as the multilevel controller sees it."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from ..calls.budget import charge
from ..calls.runner import Runner
from ..engines.run import Run
from ..engines.rung import Rung
from ..guides.costs import guide_level, setup_work
from ..multilevel.allocation import round_up
from ..multilevel.plans import Plan, Request
from ..multilevel.sampler import DEEPEST, FEWEST_FOR_A_VARIANCE, PILOT_REMEDY, Outcome, Sampler
from ..multilevel.statistics import LevelStatistics, sample_variance
from ..multilevel.telescope import WINDOW
from ..problem.problem import Problem
from .pooling import Quantity, filter_mean, terms_of

Check = Callable[[Problem, Sequence[Run]], None]

_SMALLEST_CLOUD, _SMALLEST_FORESEEN = 32, 128
_LATTICE_GAIN = 0.4  # Under a lattice, the unit variance falls as this power of the cloud's size.


@dataclass(frozen=True, kw_only=True)
class FilterStatistics(LevelStatistics):
    """The statistics of a level, with those that show how many particles it needs.

    Attributes:
        log_weight_variance: `(sides,)`, the variance of the log-likelihood that pools replicates.
        least_ess: `(sides,)`, the effective sample size at the worst row.
        resampled: the share of rows at which the filters resampled.
    """

    log_weight_variance: np.ndarray
    least_ess: np.ndarray
    resampled: float


class FilterSampler(Sampler):
    """Runs the particle filter for the multilevel controller. One sample is one particle.

    Attributes:
        runs, weights: the rungs of the estimate so far, and the weights of their terms.
    """

    largest_pilot, largest_size, size_multiple, replicates = 4096, 2**19, 16, 30
    start_up = 2e6

    def __init__(
        self, runner: Runner, template: Rung, request: Request, quantity: Quantity, check: Check
    ) -> None:
        problem = self.problem = runner.problem
        table = template.level_table(problem, runner.budget.limit)
        super().__init__(request, runner.budget, table, problem.batch_size)
        self.runner, self.template, self.quantity, self.check = runner, template, quantity, check
        self.runs: list[Run] = []
        self.weights: list[float] = []
        self._foreseen: dict[Rung, LevelStatistics] = {}
        self._steps: dict[tuple[int, bool], float] = {}
        self._works: dict[tuple[int, bool, float], float] = {}
        self._floors: dict[tuple[int, bool], float] = {}
        is_guided = template.step.proposal.name == "guided"
        self.deepest = DEEPEST if is_guided or not runner.options.is_repeatable else 0
        is_open = request.levels is None and request.replicates is None
        self.may_hope = is_open and bool(self.deepest) and self.table.order.smooth
        self.table.is_smoothed = request.levels is None
        if template.step.noise.quasi_random and request.sizes is request.replicates is None:
            self.table.size_gain, self.replicates = _LATTICE_GAIN, 24
        if is_guided and request.levels is None:
            # The finest levels take nearly all the work, and a guide may fail far below its own.
            self.lowest = self.table.lowest = max(self.lowest, runner.guides.level - 1)
        self.dearest_pilot = min(1e10 * problem.batch_size, request.default.work / 10)
        self.replicate_multiple = max(runner.ranks.size, 2)  # so that ranks or threads share evenly
        # A short series is cheap, and a long one needs more particles for a smooth likelihood.
        rows = problem.series.rows
        size = min(max(800 / rows, 8, rows / 16), 128)
        self.smallest = 16 if template.step.proposal.looks_ahead else _SMALLEST_CLOUD
        if request.sizes is None:
            self.fewest_samples = self.smallest * (request.replicates or self.fewest_replicates)
        size = 1 if template.step.proposal.looks_ahead else size
        size = max(size, template.particles // 16)
        # The first three levels must leave most of a small budget for the estimate.
        first_three = sum(self.steps(level, True) for level in self.pilot_levels(3)[:3])
        affordable = runner.budget.left / 3 / max(16 * self.pilot_replicates * first_three, 1)
        self.pilot_size = max(16 * int(min(size, affordable)), self.smallest)

    def measure(self, level: int, coupled: bool = True) -> LevelStatistics:
        rung = self._rung(level, coupled, self.pilot_size, self.pilot_replicates)
        if rung in self._foreseen:
            return self._record(self._foreseen.pop(rung))
        return self._record(self._statistics(self._trial(rung)))

    def foresee(self, level: int) -> LevelStatistics:
        """Measure a pair ahead of the pilot, which will take the same run when it gets there.

        Blind pairs above the pilot's first are wanted only where a guide is likely to replace them,
        so they get smaller clouds. A lattice would gain less in those.
        """
        step, size = self.template.step, self.pilot_size
        is_blind = step.proposal.name != "guided" and not step.noise.quasi_random
        if is_blind and level > self.level_to_compare(0):
            size = max(round_up(size / 4, self.size_multiple), min(size, _SMALLEST_FORESEEN))
        rung = self._rung(level, True, size, self.pilot_replicates)
        if rung not in self._foreseen:
            self._foreseen[rung] = self._statistics(self._trial(rung))
        return self._foreseen[rung]

    def level_to_compare(self, wanted: int) -> int:
        """Return the level nearest to `wanted` that the pilot may measure."""
        levels = self.pilot_levels(12)
        return min(max(wanted, levels.start), levels[-1])

    @np.errstate(over="ignore")
    def finer_levels(self, level: int) -> int:
        """Guess from one pair's correction how many levels above it the request will need."""
        found, request = self.foresee(level), self.request
        if request.levels is not None:
            return max(request.levels[-1] - level, 0)
        ratio = np.nan_to_num(
            np.sqrt(found.value**2 + found.variance).max() / request.rmse, nan=1e3
        )
        # Weights raise the order only where the pairs stay close enough to show the bias' series.
        step = self.template.step
        may_weigh = self.deepest and (step.proposal.looks_ahead or step.noise.quasi_random)
        order = self.table.order.alpha + bool(may_weigh and self.table.order.expands)
        return math.ceil(math.log2(np.clip(ratio, 1, 1e12)) / order)

    def expected_work(self, level: int, finer: int) -> float:
        """Guess the request's work from one pair: by a ladder from there, or one filter on top."""
        found = self.foresee(level)
        if not found.is_finite:
            return math.inf
        size = found.side_variances[0].max() / self.request.rmse**2 / self.replicates
        single = self.table.scaled_variance(found, 0, size / 4).max() * self.work(level, False)
        pair = found.unit_variance.max() * self.work(level, True)
        growth = 2.0 ** ((1 - self.table.variance_rate) / 2)
        ladder = math.sqrt(single) + math.sqrt(pair) * sum(growth**k for k in range(1, finer + 1))
        return 2 * min(ladder**2, single * 2**finer) / self.request.rmse**2

    def is_worth_a_guide(self) -> bool:
        """Tell whether the request will take longer than it takes to fit and check a guide."""
        level = guide_level(self.problem)
        least = setup_work(self.problem, self.runner.engine)
        # Under a lattice a guide wins less often, so more of its trials would be in vain.
        least *= 3 if self.template.step.noise.quasi_random else 1
        # The first pair may be unstable, so only the one on the guide's level can make the case.
        levels = map(self.level_to_compare, (0, level))
        return all(self.expected_work(n, self.finer_levels(n)) >= least for n in levels)

    def fails_on(self, level: int) -> np.ndarray:
        run = self._trial(self._rung(level, False, _SMALLEST_CLOUD))
        return LevelStatistics.of(self.quantity(run), level, _SMALLEST_CLOUD, self.served).failed

    def run(self, plan: Plan) -> Outcome:
        """Run only what a plan lacks, or a first part of that if it may prove to be enough."""
        runner, request, top = self.runner, self.request, self.table.top
        if not self.runs and request.replicates is None:
            part = max(plan.replicates * 2 // 3, self.fewest_replicates)
            plan = dataclasses.replace(plan, replicates=round_up(part, self.replicate_multiple))
        # Finer levels come one at a time, as each correction may show the next to be needless.
        count = top + 2 - plan.levels[0]
        if self.may_hope and max(plan.depth, 1) < count < len(plan.levels):
            kept = [run.rung.replicates for run in self._kept(plan)] if self.runs else []
            replicates = max(kept, default=plan.replicates)
            plan = Plan(plan.levels[:count], plan.sizes[:count], replicates, plan.depth)
        whole = self.template.ladder(plan.levels, plan.sizes, plan.replicates)
        runner.require_room(whole, [runner.largest_piece(rung) for rung in whole])
        runs, lacking = {run.rung.level: run for run in self._kept(plan)}, self._lacking_rungs(plan)
        for run in runner.run_in_pieces(lacking) if lacking else []:
            level = run.rung.level
            runs[level] = runs[level].joined(run) if level in runs else run
            if plan.replicates >= FEWEST_FOR_A_VARIANCE:
                self._record(self._statistics(runs[level]))
        self.runs = [runs[level] for level in plan.levels]
        self.weights = self.table.weights(len(runs), plan.depth).tolist()
        return self.outcome(plan, terms_of(self.quantity, self.runs, self.weights))

    def diagnose(self) -> None:
        self.check(self.problem, self.runs)

    def steps(self, level: int, coupled: bool) -> float:
        if (level, coupled) not in self._steps:
            self._steps[level, coupled] = self._rung(level, coupled).steps(self.problem)
        return self._steps[level, coupled]

    def work(self, level: int, coupled: bool) -> float:
        if not (self.table.pairs or self.table.singles):
            return self._rung(level, coupled).work(self.problem)
        highest = self.table.top + 3  # far enough up for the steps to be all that counts
        key = min(level, highest), coupled, self.table.single(level)[0].resampled
        if key not in self._works:
            self._works[key] = self._rung(*key[:2]).work(self.problem, key[2])
        return self._works[key] * 2.0 ** max(level - highest, 0)

    def at_hand(self, level: int, coupled: bool) -> tuple[int, int] | None:
        run = self._run_of(level, coupled)
        return None if run is None else (run.rung.particles, run.rung.replicates)

    def lacking(self, plan: Plan) -> np.ndarray:
        samples = plan.samples
        for run in self._kept(plan):
            samples[run.rung.level - plan.levels[0]] -= run.rung.particles * run.rung.replicates
        return samples

    def cost(self, plan: Plan) -> float:
        return charge(self.problem, self._lacking_rungs(plan))

    def floors(self, levels: range, wanted: np.ndarray) -> np.ndarray:
        floors = np.array([self.floor(level, level > levels[0]) for level in levels])
        if self.template.step.noise.quasi_random:
            # A lattice gains less in a cloud that is smaller than the measured one.
            measured = self.table.single(levels[0])[0].size
            floors[0] = max(floors[0], min(math.sqrt(wanted[0] * measured), measured))
            # One differing ancestor parts a pair by O(1/N) for good, on any level. With a lattice
            # that is most of a small pair's variance: about a tenth of one filter's, over N. This
            # keeps it to a few per cent of the whole.
            floors[1:] = np.maximum(floors[1:], 1.5 * math.sqrt(wanted[0]))
        return floors

    def floor(self, level: int, coupled: bool) -> float:
        """Return the fewest particles for which the O(1/N) errors stay small.

        Those of a pair mostly cancel, so its log-likelihoods may vary more than the lowest rung's.
        """
        if (level, coupled) in self._floors:
            return self._floors[level, coupled]
        sides = [self.table.single(level - i) for i in range(1 + coupled)]
        needs = [self.smallest]
        for found, side in sides:
            needs.append(found.size * found.log_weight_variance[side] / (1.2 if coupled else 0.3))
            needs.append(5 * found.size / max(found.least_ess[side], 1))
        # An outlier can make the likelihood noisy whatever the size; the result then says so.
        most = min(64 * max(found.size for found, _ in sides), 2**17)
        return self._floors.setdefault((level, coupled), float(min(max(needs), most)))

    def _rung(self, level: int, coupled: bool, particles: int = 1, replicates: int = 1) -> Rung:
        return self.template.replace(
            level=level, coupled=coupled, particles=particles, replicates=replicates
        )

    @torch.no_grad()
    def _trial(self, rung: Rung) -> Run:
        """Run a rung that is no part of the estimate, and so needs no gradient or quantiles."""
        self.runner.budget.require(charge(self.problem, [rung]), PILOT_REMEDY)
        return self.runner.run_in_pieces([rung.replace(quantiles=())])[0]

    def _run_of(self, level: int, coupled: bool) -> Run | None:
        """Return a rung's run in the estimate, or else the pilot's if that lacks nothing."""
        for run in self.runs:
            if (run.rung.level, run.rung.coupled) == (level, coupled):
                return run
        found = (self.table.pairs if coupled else self.table.singles).get(level)
        is_whole = not (self.problem.gradient or self.template.quantiles)
        return found.source if found and is_whole else None

    def _kept(self, plan: Plan) -> list[Run]:
        """Return the runs that are at hand, and that the plan has or extends."""
        runs = zip((self._run_of(*rung) for rung in plan.rungs), plan.sizes, strict=True)
        return [
            run
            for run, size in runs
            if run and run.rung.particles == size and run.rung.replicates <= plan.replicates
        ]

    def _lacking_rungs(self, plan: Plan) -> list[Rung]:
        have = {run.rung.level: run.rung.replicates for run in self._kept(plan)}
        return [
            rung.replace(replicates=plan.replicates - have.get(rung.level, 0))
            for rung in self.template.ladder(plan.levels, plan.sizes, plan.replicates)
            if have.get(rung.level, 0) < plan.replicates
        ]

    def _record(self, found: LevelStatistics) -> LevelStatistics:
        """Add a level's statistics to the table, and return them."""
        self.table.add(found)
        self._floors.clear()
        return found

    def _statistics(self, run: Run) -> LevelStatistics:
        rung, parts = run.rung, (run.side_increments.detach().sum(-1), run.ess, run.lost)
        logs, ess, lost = (part.detach().cpu().numpy()[self.served] for part in parts)
        variance = np.nan_to_num(sample_variance(logs), nan=math.inf, posinf=math.inf).max(0)
        if self.quantity is filter_mean or rung.smooths:  # Only nearby rows weigh the replicates.
            variance = variance * min(1, (WINDOW + rung.lag) / self.problem.series.rows)
        survival, diverged = (logs > -math.inf).mean((0, 1)), bool(lost.any())
        if not survival.any():
            has_too_few = not diverged and rung.particles < self.largest_pilot
        elif survival.min() < 1:  # a side that always dies is unstable
            has_too_few = not (logs == -math.inf).all(1).any()
        else:  # where both sides are noisy alike, the cloud is at fault and not the step
            has_too_few = variance.min() > max(2, variance.max() / 4)
        due = ess.min(2) <= rung.resampler.threshold * rung.particles
        return FilterStatistics.of(
            self.quantity(run),
            rung.level,
            rung.particles,
            self.served,
            diverged=diverged,
            has_too_few=bool(has_too_few),
            source=run,
            log_weight_variance=variance,
            least_ess=ess.mean(1).min((0, 2)),
            resampled=float(due[..., :-1].sum() / due.size),
        )
