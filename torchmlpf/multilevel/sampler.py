"""What the controller asks of a method.

A *sample* is whatever a method has more of when it works harder: a particle, a member of an
ensemble, or an iteration of a Markov chain.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import torch

from .plans import Plan, Request
from .statistics import LevelStatistics, LevelTable, as_floats
from .telescope import Term

FEWEST_FOR_A_VARIANCE = 8  # A variance needs at least this many replicates.
DEEPEST = 2  # Each further term that weights cancel multiplies the finest correction's noise.
PILOT_REMEDY = "less data or a longer step, as the pilot that rmse= needs does not fit"


@dataclass(frozen=True)
class Outcome:
    """What came of running a plan.

    Attributes:
        plan: what has in fact run, which may be only a first part of the plan.
        variance: `(Q,)`, the measured variance of the estimate; 0 if there is one replicate.
        draws: the number of independent values that this variance was measured from.
        size_bias: `(Q,)`, the size of the bias from finite replicates, if it is measured.
    """

    plan: Plan
    variance: np.ndarray
    draws: float
    size_bias: np.ndarray | float = 0.0


class Account(Protocol):
    """The particle-steps that a call may spend, those that it has spent, and the difference."""

    @property
    def limit(self) -> float: ...

    @property
    def cost(self) -> float: ...

    @property
    def left(self) -> float: ...

    def announce(self, cost: float | None) -> None:
        """Say how much of the call is still to come, or with `None` that this is not yet known."""


class Sampler(ABC):
    """A method, as the controller sees it. It adds all that it learns of a level to `table`.

    Attributes:
        served: `(B,)`, the batch entries that the error is to be met for.
        lowest: the coarsest level that a plan may start from.
        pilot_size, pilot_replicates: the sizes that `measure` runs.
        largest_pilot: the size up to which a pilot is repeated with larger replicates.
        dearest_pilot: the most particle-steps that one more level of a pilot may take.
        reach: how many levels beyond the pilot's finest a plan may go.
        replicates, fewest_replicates: how many a plan has if it can, and at the least.
        fewest_samples: a number of samples that every rung of every plan has.
        start_up: the time that it takes to start a rung, however small, in the units of `work`.
        largest_size: the size of a replicate beyond which a plan has more replicates instead.
        size_multiple, replicate_multiple: what a plan's sizes and replicates are rounded up to.
        size_bias_share: the share of the error that is set aside for `Outcome.size_bias`.
        deepest: the most terms of the bias that a plan with open levels may cancel by weights.
        may_hope: whether a plan may count on its own run to tell its bias. With a bias that falls
            slowly, a correction that was small by chance would then end the run too soon.
        single_level: whether a plan must have only one level.
        against_noise: what a warning tells the caller to use when noise is the trouble.
    """

    pilot_size: int
    pilot_replicates = 16
    largest_pilot = 0
    dearest_pilot = math.inf
    reach = math.inf
    replicates, fewest_replicates = 16, 16
    fewest_samples, start_up = 1, 0.0
    largest_size = math.inf
    size_multiple, replicate_multiple = 1, 1
    size_bias_share = 0.0
    deepest = 0
    may_hope = single_level = False
    against_noise = "more particles or replicates"

    def __init__(self, request: Request, account: Account, table: LevelTable, entries: int) -> None:
        self.request, self.account, self.table = request, account, table
        self.served = np.ones(entries, bool)
        if table.order.broken:  # Its bias may first grow, which no coarse correction foretells.
            self.reach = min(self.reach, 2)
        self.lowest = table.lowest if request.levels is None else request.levels[0]

    @abstractmethod
    def measure(self, level: int, coupled: bool = True) -> LevelStatistics:
        """Sample one level at the pilot's sizes."""

    @abstractmethod
    def run(self, plan: Plan) -> Outcome:
        """Make the plan, or a first part of it, the estimate. Keep earlier samples that fit."""

    @abstractmethod
    def steps(self, level: int, coupled: bool) -> float:
        """Return what one sample takes of the budget."""

    @abstractmethod
    def work(self, level: int, coupled: bool) -> float:
        """Return the running time of one sample, in any fixed unit."""

    @abstractmethod
    def lacking(self, plan: Plan) -> np.ndarray:
        """Count the samples that `run` would have to make on each level of the plan."""

    @abstractmethod
    def floors(self, levels: range, wanted: np.ndarray) -> np.ndarray:
        """Return the smallest trustworthy replicate on each level, given the ideal sizes."""

    def cost(self, plan: Plan) -> float:
        """Return what `run` would take of the budget."""
        return float(self.lacking(plan) @ [self.steps(*rung) for rung in plan.rungs])

    def spare_replicates(self, plan: Plan) -> int:
        """Count the replicates that take as long as one more round of the plan takes to start.

        With so many more, the need for that round is often avoided.
        """
        works, steps = (
            np.dot(plan.sizes, [measure(*rung) for rung in plan.rungs])
            for measure in (self.work, self.steps)
        )
        affordable = self.account.left / 10 / max(steps, 1)
        return int(min(self.start_up * len(plan.levels) / works, plan.replicates / 2, affordable))

    def at_hand(self, level: int, coupled: bool) -> tuple[int, int] | None:
        """Return the size and the number of a rung's replicates that a plan would get for free."""
        return None

    def pilot_levels(self, highest: int) -> range:
        """Return the levels whose pairs a pilot may measure, in order.

        Three pairs are needed to tell the bias, so they may lie outside the caller's own levels.
        """
        lowest, finest = self.table.lowest, self.table.order.finest
        levels = self.request.levels or range(lowest, lowest + highest + 1)
        last = max(highest, levels[-1]) if finest is None else min(max(highest, levels[-1]), finest)
        return range(max(min(levels[0] + 1, levels[-1] - 2), 1), last + 1)

    def fails_on(self, level: int) -> np.ndarray:
        """Run one small filter on a level, and tell which batch entries give no finite estimate.

        Only a method that takes a batch is asked, so only such a method overrides this.
        """
        return np.zeros_like(self.served)

    def diagnose(self) -> None:  # noqa: B027 (a method may have nothing to report here)
        """Raise or warn of what went wrong inside the estimate, before its error is judged."""

    def outcome(self, plan: Plan, terms: Sequence[Term], **more: Any) -> Outcome:
        """Describe a run by its independent terms. A hopeless batch entry has a variance of 0."""
        variance = sum(0 * t.value if t.stderr is None else t.stderr**2 for t in terms)
        rows = as_floats(torch.as_tensor(variance)).reshape(len(self.served), -1)
        rows = np.where(self.served[:, None] | np.isfinite(rows), rows, 0.0)
        return Outcome(plan, rows.ravel(), plan.replicates, **more)
