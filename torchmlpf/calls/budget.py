"""Counts the particle-steps of a call, and refuses work that would exceed their limit."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from ..engines.run import Report
from ..engines.rung import Rung
from ..errors import BudgetError
from ..problem.problem import Problem
from .progress import ProgressBar

DEFAULT_BUDGET = 1e12
# A step costs about as much for fewer particles than this, so they are charged as this many.
_LEAST_CHARGED = 256


def charge(problem: Problem, rungs: Sequence[Rung]) -> float:
    """Return what rungs need of a budget: their cost, or more for very few particles."""
    return sum(
        rung.cost(problem)
        * max(1, _LEAST_CHARGED / (problem.batch_size * rung.replicates * rung.particles))
        for rung in rungs
    )


@dataclass
class Budget:
    """The `limit` on a call's particle-steps, and their `cost` so far, on all ranks."""

    limit: float
    bar: ProgressBar = field(default_factory=ProgressBar)
    cost: float = 0.0

    @property
    def left(self) -> float:
        return self.limit - self.cost

    def require(self, cost: float, remedy: str = "a lower level or fewer particles") -> None:
        """Refuse further work that would take the whole call over its limit."""
        if not cost <= self.left:
            raise BudgetError(
                f"This run would cost {self.cost + cost:.3g} particle-steps, but the budget is "
                f"{self.limit:.3g}. Use {remedy}, or raise budget=."
            )

    def require_rungs(self, problem: Problem, rungs: Sequence[Rung]) -> None:
        """Refuse rungs on a level that cannot be run, or beyond the limit."""
        series, finest = problem.series, max(rung.level for rung in rungs)
        series.require_level(finest)
        self.require(charge(problem, rungs))
        if finest >= 40 or series.grid.steps.max() >= 2 ** (62 - finest):
            raise BudgetError(f"Level {finest} has too many steps to count. Use a lower level.")

    def expect(self, cost: float) -> None:
        """Tell the progress bar of the work that comes next."""
        self.bar.expect(self.cost + cost)

    def announce(self, cost: float | None) -> None:
        """Tell the progress bar of a plan's remaining cost, or that this is not yet known."""
        self.bar.announce(None if cost is None else self.cost + cost)

    @contextmanager
    def spending(self, cost: float) -> Iterator[Report]:
        """Count the cost of some work, and give it a function that moves the progress bar."""
        before = self.cost
        yield lambda share: self.bar.move(before + share * cost, before + cost)
        self.cost += cost
        self.bar.move(before + cost, before + cost)
