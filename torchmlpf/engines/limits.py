"""Refuses, before it starts, a run that would take too long or not fit in memory."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch.distributions import Distribution

from ..errors import BudgetError
from .memory import default_memory as default_memory
from .motion import SPAN
from .rung import Problem, Rung, Schedule

DEFAULT_BUDGET = 1e12
# A step costs about as much for fewer particles than this, so they are charged as this many.
_LEAST_CHARGED = 256
_PADDING = 16  # the fused engine rounds a cloud up to whole vectors


def cost(problem: Problem, rung: Rung) -> float:
    """Particle-steps, of both sides; a jump counts as a step."""
    if rung.level >= 40:  # too many steps to lay out
        steps = problem.series.steps.sum(dtype=float) * 2.0 ** min(rung.level, 1000)
    else:
        steps = Schedule.of(problem, rung).steps
    return float(steps * rung.particles * rung.replicates)


def charge(problem: Problem, rung: Rung) -> float:
    """What counts against the budget: the cost, or more for very few particles."""
    together = problem.cases * rung.replicates * rung.particles
    return cost(problem, rung) * max(1, _LEAST_CHARGED / together)


def kept_bytes(problem: Problem, rung: Rung) -> float:
    """What a rung's `Run` holds, with the pooling of its replicates and any graph for autograd."""
    dynamics, intervals = problem.dynamics, problem.series.intervals
    per_filter = (rung.particles + _PADDING) * (dynamics.dtype.itemsize * dynamics.dim + 8)
    per_filter += intervals * 8 * (6 + 11 * problem.outputs)
    kept = float(problem.cases) * rung.replicates * rung.channels * per_filter
    if problem.gradient:
        kept += 0.75 * intervals * working_bytes(problem, rung, fused=False)
        # Steps that are repeated in the backward pass are held a span or two at a time.
        steps = cost(problem, rung)
        if problem.recompute:
            steps = min(steps, 2.0 * SPAN * problem.cases * rung.replicates * rung.particles)
        kept += steps * dynamics.dtype.itemsize * dynamics.dim * (12 + _matrix(problem))
    return kept


def working_bytes(problem: Problem, rung: Rung, fused: bool) -> float:
    """What a rung needs besides, while it runs.

    The factors bound the measured peaks of models of a few operations. The tensor engine needs
    more for a model that makes large tensors of its own, such as a wide neural network.
    """
    dynamics, filters = problem.dynamics, float(problem.cases * rung.replicates)
    state = dynamics.dtype.itemsize * dynamics.dim
    if fused:
        teams = min(filters, torch.get_num_threads())
        drawn = isinstance(dynamics.case(0).initial(), Distribution)
        return rung.particles * (teams * rung.channels * (state + 56) + drawn * filters * 4 * state)
    per_particle = state * (14 + 2 * _matrix(problem) + 16 * bool(dynamics.jump_dim))
    per_particle += 24 * problem.outputs + 112 * problem.series.width + 64
    return filters * rung.particles * rung.channels * per_particle


def needed_bytes(problem: Problem, rungs: Sequence[Rung], fused: bool) -> float:
    """The peak, for rungs that run one after another and whose results are held together."""
    kept = sum(kept_bytes(problem, rung) for rung in rungs)
    return kept + max(working_bytes(problem, rung, fused) for rung in rungs)


def _matrix(problem: Problem) -> int:
    return problem.dynamics.noise_dim if problem.dynamics.general else 0


@dataclass(frozen=True)
class Limits:
    """`budget` in particle-steps, and `memory` in bytes."""

    budget: float
    memory: float

    def check(self, problem: Problem, rungs: Sequence[Rung], fused: bool) -> None:
        """For rungs whose results are held together."""
        finest = max(rung.level for rung in rungs)
        problem.series.require_level(finest)
        self.require_budget(sum(charge(problem, rung) for rung in rungs))
        self.require_memory(needed_bytes(problem, rungs, fused))
        if finest >= 40 or problem.series.steps.max() >= 2 ** (62 - finest):
            raise BudgetError(f"Level {finest} has too many steps to count. Use a lower level.")
        if max(rung.particles for rung in rungs) >= 2**30:
            raise BudgetError("One cloud holds fewer than 2**30 particles. Use more replicates.")

    def require_budget(self, work: float, remedy: str = "a lower level or fewer particles") -> None:
        if not work <= self.budget:
            raise BudgetError(
                f"This run would cost {work:.3g} particle-steps, but the budget is "
                f"{self.budget:.3g}. Use {remedy}, or raise budget=."
            )

    def require_memory(self, need: float, remedy: str = "fewer particles or replicates") -> None:
        if need > self.memory:
            raise BudgetError(
                f"This run would need about {need / 1e9:.3g} GB of memory, but the limit is "
                f"{self.memory / 1e9:.3g} GB. Use {remedy}, or raise memory=."
            )
