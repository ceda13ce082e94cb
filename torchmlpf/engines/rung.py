"""What a rung is: the problem and the sizes that go in, and the estimates that come out.

Axes are named throughout: `C` cases, `R` replicates, `N` particles, `T` observations. A rung has
one or two *sides*, fine first, and a *channel* of weights for each; a pair with one ancestry has
a third channel, the joint weight.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.series import Series
from ..sde.dynamics import Dynamics
from ..sde.levy import jumps as levy

KEPT_PARTICLES = 2**23


@dataclass(frozen=True)
class Problem:
    """A model and its data, checked by `prepare`. `series` has one entry per case.

    Attributes:
        batch: the caller's shape for the cases: `()`, `(P,)`, `(S,)` or `(P, S)`.
        outputs: the number of components of the functional.
        gradient: whether results must be differentiable.
        recompute: whether all that is learned belongs to the model, so steps can be repeated.
        first_row: how many rows came before `series`, when that is a piece of a stream.
    """

    dynamics: Dynamics
    series: Series
    batch: tuple[int, ...]
    outputs: int
    gradient: bool = False
    recompute: bool = False
    first_row: int = 0

    @property
    def cases(self) -> int:
        return len(self.series.lengths)

    def when(self, case: int, row: int) -> str:
        """A row of the data, as a message names it."""
        return f"time {self.series.times[case, row + 1]:.12g} (row {self.first_row + row})"

    def entry(self, case: int, lead: str = "") -> str:
        """`lead` and the case's place in the caller's batch, for a message; empty without one."""
        if not self.batch:
            return ""
        return f"{lead} in batch entry {list(map(int, np.unravel_index(case, self.batch)))}"

    def with_params(self, params: Mapping[str, Tensor]) -> Problem:
        """The first series under other rows of parameters, in the run's dtype, unchecked."""
        rows = len(next(iter(params.values())))
        series = (
            self.series if rows == self.cases else self.series.select(np.zeros(rows, dtype=int))
        )
        dynamics = dataclasses.replace(self.dynamics, params=params)
        return dataclasses.replace(self, dynamics=dynamics, series=series, batch=(rows,))


@dataclass(frozen=True)
class Rung:
    """One filter at `level`, or if `coupled` a pair at `level` and the one below.

    Attributes:
        joint: `"max"` or `"mean"` gives a pair one ancestry, drawn by that function of its two
            potentials. Each side then carries importance weights, and is still a correct filter.
        discount: what is left, after each observation, of the gradient that resampling carries.
        lattice: for a scalar diffusion that resamples at every observation: sort the cloud, and
            spread its Brownian increments evenly. That lowers the variance and changes no mean, so
            the tensor engine may leave the increments independent.
        lag, quantiles: a smoother's lag, and the probabilities of quantiles. The engines ignore
            both: `watching.run` works them out from the clouds.
    """

    level: int
    particles: int
    replicates: int = 1
    coupled: bool = False
    coupling: str = "maximal"
    resampling: str = "systematic"
    scheme: str = "euler"
    ess_threshold: float = 0.5
    joint: str | None = None
    discount: float = 1.0
    lattice: bool = False
    lag: int = 0
    quantiles: tuple[float, ...] = ()

    @property
    def sides(self) -> int:
        return 1 + self.coupled

    @property
    def channels(self) -> int:
        return self.sides + (self.joint is not None)

    @property
    def method(self) -> str:
        """How ancestors are drawn."""
        if self.lattice:
            return "sorted"
        return self.coupling if self.coupled and self.joint is None else self.resampling


@dataclass(frozen=True)
class Schedule:
    """A rung's time steps.

    Attributes:
        counts: `(C, T)`, the fine steps in each interval.
        steps: what one particle of each case takes in all, with both sides' steps and jumps.
    """

    counts: np.ndarray
    jumps: levy.Jumps | None
    steps: float

    @staticmethod
    def of(problem: Problem, rung: Rung) -> Schedule:
        series, dynamics = problem.series, problem.dynamics
        counts, jumps, events = series.steps << rung.level, None, 0.0
        if dynamics.jump_dim:
            jumps, gaps = (
                levy.truncate(dynamics, series.step, rung.level, rung.sides),
                np.diff(series.times),
            )
            counts = levy.grid_counts(dynamics, jumps, counts, gaps, series.is_path)
            events = float(jumps.rate.numpy() @ gaps.sum(1))
        return Schedule(
            counts, jumps, (counts.sum(dtype=float) + events) * (1.5 if rung.coupled else 1)
        )


@dataclass(frozen=True)
class Run:
    """What a rung gave. A channel that lost all its weight has increments of `-inf` from then on.

    Attributes:
        increments, ess: `(C, R, channels, T)` in float64; the increments sum to the log-likelihood.
        mean, variance: `(C, R, sides, T, k)` in float64, of the functional, given the rows up to
            the rung's `lag` later; NaN where a side is dead by then.
        lost: `(C, R, sides, T)`, how many living particles turned NaN or infinite.
        states: `(C, R, sides, N, dim)`, the last cloud.
        log_weights: `(C, R, channels, N)`, not normalised.
        filtered: with a lag, what `mean` would be without it.
        lineages: with a lag, `(C, R, sides, T)`: the effective number of ancestors behind `mean`.
        sketch: with quantiles, `(C, R, sides, T, k, K)`, from `quantiles.sketch`.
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

    def tensors(self) -> dict[str, Tensor]:
        """Those that it holds, by name. All begin with the axes `(C, R)`."""
        return {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}

    def unsmoothed(self) -> Run:
        """With the filter's own mean."""
        if self.filtered is None:
            return self
        rung = dataclasses.replace(self.rung, lag=0)
        return dataclasses.replace(self, rung=rung, mean=self.filtered, filtered=None)

    def joined(self, other: Run) -> Run:
        """With the replicates of another run of the same rung after its own.

        Past `KEPT_PARTICLES`, only the clouds of the first replicates are kept.
        """
        names = [name for name in self.tensors() if name not in ("states", "log_weights")]
        whole = self.states.shape[1] == self.rung.replicates
        if whole and self.log_weights.numel() + other.log_weights.numel() <= KEPT_PARTICLES:
            names += ["states", "log_weights"]
        parts: dict[str, Any] = {
            n: torch.cat([getattr(self, n), getattr(other, n)], 1) for n in names
        }
        replicates = self.rung.replicates + other.rung.replicates
        return dataclasses.replace(
            self, rung=dataclasses.replace(self.rung, replicates=replicates), **parts
        )


@dataclass(frozen=True)
class Trail:
    """The weighted clouds at `W` observations in a row, from number `first`.

    Attributes:
        states: `(W, C, R, sides, N, dim)`.
        log_weights: `(W, C, R, channels, N)`, not normalised.
        ancestors: `(W, C, R, sides, N)`, each particle's parent in the cloud before.
    """

    first: int
    states: Tensor
    log_weights: Tensor
    ancestors: Tensor


Watch = Callable[[Trail], None]
Report = Callable[[float], None]  # told the share of a rung that is done
