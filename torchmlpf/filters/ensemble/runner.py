"""Runs the passes of one call: within its limits, in pieces that fit, each with its own seed."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

from ... import seeds
from ...engines import limits
from ...engines.context import step_bar
from ...engines.rung import Rung
from ...errors import BudgetError
from .sweep import Setup, sweep
from .track import Track, with_replicates

_PIECE_BYTES = 2**28


def working_bytes(setup: Setup, rungs: tuple[Rung, ...]) -> float:
    """What one replicate needs while it runs."""
    problem, dynamics = setup.problem, setup.problem.dynamics
    dim, k = dynamics.dim, problem.series.width
    members = float(sum(rung.sides * rung.particles for rung in rungs))
    motion = dim * (dynamics.noise_dim * dynamics.general + 16 * bool(dynamics.jump_dim))
    numbers = members * (6 * (dim + k) + 3 * problem.outputs + motion)
    numbers += 6 * min(members, dim + k if len(rungs) > 1 else k) ** 2
    if setup.localisation is not None:
        numbers += 6 * (dim + k) ** 2
    return 8.0 * problem.cases * numbers


def require_memory(
    setup: Setup, rungs: tuple[Rung, ...], covariance: bool, allowed: limits.Limits
) -> int:
    """The number of replicates that one pass takes."""
    problem, each = setup.problem, working_bytes(setup, rungs)
    piece = int(min(max(min(_PIECE_BYTES, allowed.memory / 2) // each, 1), rungs[0].replicates))
    row = 8 * (3 + len(rungs) + 4 * problem.outputs)
    row += covariance * 2 * problem.dynamics.dtype.itemsize * problem.outputs**2
    need = (
        piece * each + float(problem.cases * rungs[0].replicates) * problem.series.intervals * row
    )
    if covariance:
        allowed.require_memory(need, "variance, or a functional of fewer components")
    allowed.require_memory(need)
    return piece


class Runner:
    """As a context it shows a progress bar.

    Attributes:
        cost: member-steps so far.
    """

    def __init__(
        self, setup: Setup, allowed: limits.Limits, seed: int, covariance: bool, progress: bool
    ) -> None:
        self.setup, self.problem, self.limits, self.cost = setup, setup.problem, allowed, 0.0
        self._seed, self._count, self._covariance, self._progress = seed, 0, covariance, progress
        self._bar: Any = None

    def __enter__(self) -> Runner:
        self._bar = step_bar(self._progress)
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()

    def price(self, rungs: tuple[Rung, ...]) -> float:
        return sum(limits.cost(self.problem, rung) for rung in rungs)

    def admit(self, rungs: tuple[Rung, ...], covariance: bool = False) -> int:
        """Refuse these rungs, or give the number of replicates that one pass takes."""
        limits.Limits(self.limits.budget, math.inf).check(self.problem, rungs, fused=False)
        if self.cost + self.price(rungs) > self.limits.budget:
            raise BudgetError(
                f"This run would cost {self.cost + self.price(rungs):.3g} particle-steps in all, "
                f"but the budget is {self.limits.budget:.3g}. Ask for less, or raise budget=."
            )
        return require_memory(self.setup, rungs, covariance, self.limits)

    def run(self, rungs: tuple[Rung, ...], trial: bool = False) -> Track:
        """With new random numbers. A trial keeps no covariance."""
        covariance, total = self._covariance and not trial, rungs[0].replicates
        size, pieces = self.admit(rungs, covariance), []
        for first in range(0, total, size):
            self._count += 1
            pieces.append((min(size, total - first), seeds.derive(self._seed, self._count)))
        return self.repeat(rungs, tuple(pieces), covariance)

    def split(self, track: Track, parts: int) -> Track:
        """The same random numbers, with each ensemble cut into `parts` that filter by themselves.

        Draws are laid out by replicate and then by member, so each member meets its own again.
        """
        rungs = tuple(dataclasses.replace(r, particles=r.particles // parts) for r in track.rungs)
        self.admit(with_replicates(rungs, track.replicates * parts))
        return self.repeat(rungs, tuple((n * parts, seed) for n, seed in track.pieces), False)

    def repeat(
        self, rungs: tuple[Rung, ...], pieces: tuple[tuple[int, int], ...], covariance: bool
    ) -> Track:
        """One pass for each number of replicates and seed."""
        self._bar.total = self.cost + self.price(with_replicates(rungs, sum(n for n, _ in pieces)))
        first, *others = (self._pass(with_replicates(rungs, n), s, covariance) for n, s in pieces)
        return first.joined(*others)

    def _pass(self, rungs: tuple[Rung, ...], seed: int, covariance: bool) -> Track:
        before, price = self.cost, self.price(rungs)

        def report(share: float) -> None:
            self.cost = before + share * price
            self._bar.update(self.cost - self._bar.n)

        return sweep(self.setup, rungs, seed, covariance=covariance, report=report)
