"""What a rung is: its sizes and its parts, with the cost and the orders that follow from them.

Axes are named throughout: `B` batch entries, `R` replicates, `N` particles, `T` rows of data. A
rung has one or two *sides*, fine first, and a *channel* of weights for each. A pair with one
ancestry has a third channel, the joint weight.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from .. import seeds
from ..dynamics.batched import Dynamics
from ..dynamics.regularity import Regularity
from ..multilevel.plans import rungs_of
from ..multilevel.rates import Order
from ..multilevel.statistics import LevelTable
from ..problem.forcing import Resolution
from ..problem.problem import Problem
from ..resampling.resampler import Method, Resampler
from ..steps.levy import jumps
from ..steps.step import Proposal, Step

_WEIGHING = 3.5  # the work of weighing one component of a particle, in Euler steps
_TRACING = 15.0  # the same of keeping it in an ancestral path
_SUMMARISING = 150.0  # the same of sorting it into a smoother's quantiles
SEGMENT_ROWS = 16  # A smoother prunes its paths so many rows at a time, and never the last of them.

_MOST_STABLE = 12  # An entry that is stable only above this level is not worth the others' time.
_LEAST_PILOT = 1e4  # The pairs on three levels cost at least this many particles of the one below.


@dataclass(frozen=True)
class Rung:
    """One filter at `level`, or if `coupled` a pair of filters at `level` and the level below.

    Its time grid is that of the problem's series, with each step halved `level` times.

    Attributes:
        step: the scheme, the proposal and the noise source.
        particles: the size of each cloud.
        replicates: the number of independent copies.
        discount: what is left, after each row, of the gradient that resampling carries.
        lag: how many later rows the mean and the variance at a row are given.
        quantiles: the probabilities at which quantiles are wanted.
        smooths: whether the moments are given the whole series. `lag` is then only the fewest later
            rows that are used.
    """

    step: Step
    resampler: Resampler = Resampler()  # noqa: RUF009 (it is frozen)
    level: int = 0
    particles: int = 1
    replicates: int = 1
    coupled: bool = False
    discount: float = 1.0
    lag: int = 0
    quantiles: tuple[float, ...] = ()
    smooths: bool = False

    def replace(self, **changes: Any) -> Rung:
        return dataclasses.replace(self, **changes)

    def with_proposal(self, proposal: Proposal) -> Rung:
        return self.replace(step=dataclasses.replace(self.step, proposal=proposal))

    def start(self, dynamics: Dynamics, batch_size: int, seed: int) -> tuple[Tensor, Tensor | None]:
        """Draw the first states `(B, R, N, dim)`, which both sides share, and any log-weights."""
        x = dynamics.initial(
            batch_size, self.replicates, self.particles, seeds.derive(seed, "start")
        )
        return self.step.proposal.start(dynamics, x, self.level, seed)

    def level_table(self, problem: Problem, budget: float, for_all: bool = False) -> LevelTable:
        """Return an empty table for the statistics of rungs with these parts.

        It starts from a level that is stable, and resolves the model's variation in time. If the
        `budget` has no room for a pilot there, it starts lower, and the diagnostics will warn.

        Args:
            for_all: whether that level must be stable in all batch entries, and not only in one,
                because the method's pilot would not notice the others.
        """
        forcing, lowest = problem.resolution(2**17, is_thorough=True), 0
        order = _allowing_for(forcing, self.bias_order(problem))
        stable = problem.stable_levels
        wanted = {forcing.level * forcing.reached, forcing.switch.level if forcing.switch else 0}
        wanted |= {
            int(stable.min()),
            int(stable.max(where=stable <= _MOST_STABLE, initial=0)) * for_all,
        }
        for level in sorted(wanted):
            pilot = _LEAST_PILOT * self.replace(level=level, coupled=False).steps(problem)
            lowest = level if 3 * pilot <= budget else lowest
        return LevelTable(order, self.variance_rate(problem), lowest)

    def ladder(self, levels: range, sizes: Sequence[int], replicates: int) -> list[Rung]:
        """Return one filter like this on the lowest level, and a pair on each of the others."""
        return [
            self.replace(level=level, coupled=coupled, particles=n, replicates=replicates)
            for (level, coupled), n in zip(rungs_of(levels), sizes, strict=True)
        ]

    @property
    def sides(self) -> int:
        return 1 + self.coupled

    @property
    def joint(self) -> str | None:
        """Name the function that gives this pair one ancestry, if it has only one."""
        return self.resampler.joint if self.coupled else None

    @property
    def channels(self) -> int:
        return self.sides + (self.joint is not None)

    @property
    def method(self) -> Method:
        """Return the way in which this rung draws its ancestors."""
        return self.resampler.coupling if self.coupled and not self.joint else self.resampler.single

    def bias_order(self, problem: Problem) -> Order:
        """Return what theory says of the bias: the slowest of the parts' weak orders.

        A path's potential is taken at the left end of each step, which has order 1. A state that
        moves only by jumps has no error from the scheme, and its order is then capped at 2.
        """
        dynamics, series = problem.dynamics, problem.series
        order = 2.0 if dynamics.pure_jump else self.step.scheme.weak_order
        order = min(
            order, self.step.noise.order(dynamics, series), 1.0 if series.is_path else order
        )
        padded, expands = self.step.proposal.looks_ahead, not (series.is_path or dynamics.jump_dim)
        if expands and problem.regularity is Regularity.BROKEN:
            return Order(0.5, erratic=True, padded=padded, broken=True, alike=self.smooths)
        smooth = expands and problem.is_smooth
        found = Order(
            order, series.is_path, series.max_level, padded, expands, smooth, alike=self.smooths
        )
        return _allowing_for(problem.resolution(2**15), found)

    def strong_rate(self, problem: Problem) -> float:
        """Return the power of the step at which the scheme's mean square error falls."""
        scheme = self.step.scheme
        return 2 * (
            scheme.strong_order if problem.diffusion_varies else scheme.additive_strong_order
        )

    def variance_rate(self, problem: Problem) -> float:
        """Return the power of the step at which theory lets the variance of a pair fall."""
        dynamics, series = problem.dynamics, problem.series
        # A path's potential is itself a stochastic integral, taken at the left ends of the steps.
        rate = 1.0 if series.is_path else self.strong_rate(problem)
        rate = min(rate, self.step.noise.order(dynamics, series))
        in_order = self.resampler.coupling.sorts and dynamics.dim == 1
        seldom = self.resampler.threshold == 0 or self.step.proposal.looks_ahead
        return rate if in_order or seldom else rate / 2

    def steps(self, problem: Problem) -> float:
        """Count the steps and jumps of one particle in every batch entry, on both sides."""
        if self.level >= 40:  # The steps are too many to lay out.
            return problem.series.grid.steps.sum(dtype=float) * 2.0 ** min(self.level, 1000)
        return Schedule.of(problem, self).steps

    def cost(self, problem: Problem) -> float:
        """Count the particle-steps of the whole rung, which is what a budget bounds."""
        return float(self.steps(problem) * self.particles * self.replicates)

    def work(self, problem: Problem, resampled: float = 0.5) -> float:
        """Estimate the running time for one particle, in Euler steps of a scalar model.

        A clock would be more exact, but then a seed would not fix the result.

        Args:
            resampled: the share of rows at which the rung resamples.
        """
        dim, series = problem.dynamics.dim, problem.series
        steps = self.steps(problem) * self.step.cost * (1.5 if series.is_path else 1)
        steps *= 0.8 if self.coupled else 1  # The coarse side draws no noise.
        resampling = self.method.cost * (2 if self.method.sorts and dim > 1 else 1)
        rows = self.sides * problem.batch_size * series.rows
        each_row = _WEIGHING + _TRACING * self.smooths
        unpruned = self.sides * problem.batch_size * min(series.rows, SEGMENT_ROWS) * self.smooths
        steps += _SUMMARISING * unpruned
        return dim * steps + rows * (dim * each_row + resampled * resampling)

    def total_work(self, problem: Problem) -> float:
        return self.work(problem) * self.particles * self.replicates


def _allowing_for(forcing: Resolution, order: Order) -> Order:
    changes: Any = {"erratic": True, "expands": False, "switched": forcing.switch is not None}
    return dataclasses.replace(order, **changes) if forcing.jumps else order


@dataclass(frozen=True)
class Schedule:
    """The time grid on a rung's own level.

    Attributes:
        counts: `(B, K)`, the number of fine steps in each segment of the grid.
        truncation: for a Lévy model, the jumps that the rung keeps.
        steps: the result of `Rung.steps`.
    """

    counts: np.ndarray
    truncation: jumps.Truncation | None
    steps: float

    @staticmethod
    def of(problem: Problem, rung: Rung) -> Schedule:
        key = rung.level, rung.coupled
        if key not in problem.schedules:
            problem.schedules[key] = Schedule._laid_out(problem, rung)
        return problem.schedules[key]

    @staticmethod
    def _laid_out(problem: Problem, rung: Rung) -> Schedule:
        series, dynamics = problem.series, problem.dynamics
        counts, truncation, events = series.grid.steps << rung.level, None, 0.0
        if dynamics.jump_dim:
            truncation = jumps.truncate(dynamics, series.step, rung.level, rung.sides)
            gaps = np.diff(series.grid.knots)
            counts = jumps.grid_counts(dynamics, truncation, counts, gaps, series.is_path)
            events = float(truncation.rate.numpy() @ gaps.sum(1))
        steps = (counts.sum(dtype=float) + events) * (1.5 if rung.coupled else 1)
        return Schedule(counts, truncation, steps)
