"""What a rung is: the sizes and parts that go in, and the estimates that come out.

Axes are named throughout: `B` batch entries, `R` replicates, `N` particles, `T` rows of data. A
rung has one or two *sides*, fine first, and a *channel* of weights for each. A pair with one
ancestry has a third channel, the joint weight.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..multilevel.rates import Order
from ..multilevel.sampler import LevelTable, rungs_of
from ..resampling.resampler import Method, Resampler
from ..sde import seeds
from ..sde.dynamics import Dynamics
from ..sde.levy import jumps
from ..sde.probing import Regularity
from ..sde.step import Proposal, Step
from .problem import Problem

KEPT_PARTICLES = 2**23
_WEIGHING = 3.5  # the work of weighing one component of a particle, in Euler steps
_TRACING = 15.0  # the same of keeping it in an ancestral path
_SUMMARISING = 150.0  # the same of sorting it into a smoother's quantiles
SEGMENT_ROWS = 16  # A smoother prunes its paths so many rows at a time, and never the last of them.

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

    def level_table(self, problem: Problem, budget: float) -> LevelTable:
        """Return an empty table for the statistics of rungs with these parts.

        It starts from the level that resolves the model's variation in time. If the `budget` has no
        room for a pilot there, it starts from 0, and the result's diagnostics will warn.
        """
        order, forcing = self.bias_order(problem), problem.resolution(2**17)
        if forcing.jumps:
            order = dataclasses.replace(order, erratic=True, expands=False)
        pilot = _LEAST_PILOT * self.replace(level=forcing.level, coupled=False).steps(problem)
        lowest = forcing.level if forcing.reached and 3 * pilot <= budget else 0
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
        return Order(
            order, series.is_path, series.max_level, padded, expands, smooth, alike=self.smooths
        )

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


@dataclass(frozen=True)
class Run:
    """What a rung gave. A channel that lost all its weight has increments of `-inf` from then on.

    Attributes:
        increments: `(B, R, channels, T)` in float64, the terms that sum to the log-likelihood.
        ess: `(B, R, channels, T)`, the effective sample size after each row.
        mean, variance: `(B, R, sides, T, k)` in float64, the moments of the functional given the
            rows up to the rung's `lag` later. They are NaN where a side has no weight by then.
        lost: `(B, R, sides, T)`, how many living particles turned NaN or infinite.
        states: `(B, R, sides, N, dim)`, the last cloud.
        log_weights: `(B, R, channels, N)`, the last cloud's, not normalised.
        filtered: with a lag, what `mean` would be without it.
        lineages: with a lag, `(B, R, sides, T)`: the effective number of ancestors behind `mean`.
        sketch: with quantiles, `(B, R, sides, T, k, K)`, from `quantiles.sketch`.
        totals: `(B, R, sides)`, if a guided run knows the log-likelihoods better than their terms.
    """

    rung: Rung
    increments: Tensor
    ess: Tensor
    mean: Tensor
    variance: Tensor
    lost: Tensor
    states: Tensor
    log_weights: Tensor
    filtered: Tensor | None = None
    lineages: Tensor | None = None
    sketch: Tensor | None = None
    totals: Tensor | None = None

    @property
    def side_increments(self) -> Tensor:
        """Return `increments` without any joint channel, `(B, R, sides, T)`."""
        return self.increments[:, :, : self.rung.sides]

    @property
    def side_totals(self) -> Tensor:
        """Return each side's log-likelihood, `(B, R, sides)`."""
        return self.side_increments.sum(-1) if self.totals is None else self.totals

    @property
    def filter_mean(self) -> Tensor:
        """Return the mean given the rows so far, whatever the lag."""
        return self.mean if self.filtered is None else self.filtered

    def _tensors(self) -> dict[str, Tensor]:
        return {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}

    def replicates_as_batch(self) -> Run:
        """Make each replicate a batch entry of its own, so that the axes become `(R B, 1)`."""
        parts = {k: v.transpose(0, 1).flatten(0, 1)[:, None] for k, v in self._tensors().items()}
        return dataclasses.replace(self, rung=self.rung.replace(replicates=1), **parts)

    def joined(self, other: Run) -> Run:
        """Append the replicates of another run of the same rung.

        Past `KEPT_PARTICLES`, only the clouds of the first replicates are kept.
        """
        names = [name for name in self._tensors() if name not in ("states", "log_weights")]
        whole = self.states.shape[1] == self.rung.replicates
        if whole and self.log_weights.numel() + other.log_weights.numel() <= KEPT_PARTICLES:
            names += ["states", "log_weights"]
        parts: dict[str, Any] = {
            name: torch.cat([getattr(self, name), getattr(other, name)], 1) for name in names
        }
        rung = self.rung.replace(replicates=self.rung.replicates + other.rung.replicates)
        return dataclasses.replace(self, rung=rung, **parts)


@dataclass(frozen=True)
class History:
    """The weighted clouds at `W` consecutive rows, of which the first is row `first`.

    Attributes:
        states: `(W, B, R, sides, N, dim)`.
        log_weights: `(W, B, R, channels, N)`, not normalised.
        ancestors: `(W, B, R, sides, N)`, each particle's parent in the cloud before.
    """

    first: int
    states: Tensor
    log_weights: Tensor
    ancestors: Tensor


Callback = Callable[[History], None]
Report = Callable[[float], None]  # It is told what share of some work is done.
