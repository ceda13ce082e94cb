"""Refuses, before it starts, a run that would take too long or not fit in memory."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass

import torch

from ..errors import BudgetError
from .rung import Problem, Rung, Schedule

DEFAULT_BUDGET = 1e12
# A step costs about as much for fewer particles than this, so they are charged as this many.
_LEAST_CHARGED = 256


def default_memory(device: torch.device) -> float:
    """Three quarters of the device's memory, or of what this process may use."""
    if device.type == "cuda":
        return 0.75 * torch.cuda.get_device_properties(device).total_memory
    try:
        import resource

        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        caps = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
        return 0.75 * min(limit for limit in (total, *caps) if limit > 0)
    except (ImportError, ValueError, OSError):
        return 8e9


def cost(problem: Problem, rung: Rung) -> float:
    """Particle-steps, of both sides; a jump counts as a step."""
    if rung.level >= 40:  # too many steps to lay out
        steps = problem.series.steps.sum(dtype=float) * 2.0 ** min(rung.level, 1000)
    else:
        steps = Schedule.of(problem, rung).steps
    return float(steps * rung.particles * rung.replicates)


def kept_bytes(problem: Problem, rung: Rung) -> float:
    """What a rung's `Run` holds."""
    real = problem.dynamics.dtype.itemsize
    per_filter = rung.particles * (real * problem.dynamics.dim + 8)
    per_filter += problem.series.intervals * 8 * (3 + 4 * problem.outputs)
    return float(problem.cases) * rung.replicates * rung.channels * per_filter


def working_bytes(problem: Problem, rung: Rung, fused: bool) -> float:
    """What a rung needs besides, while it runs."""
    dynamics, filters = problem.dynamics, problem.cases * rung.replicates
    state = dynamics.dtype.itemsize * dynamics.dim
    if fused:
        return (
            float(min(filters, torch.get_num_threads()))
            * rung.particles
            * rung.channels
            * (state + 52)
        )
    noise = dynamics.noise_dim if dynamics.general else 0
    per_particle = state * (8 + noise + 16 * bool(dynamics.jump_dim)) + 24 * problem.outputs + 96
    return float(filters) * rung.particles * rung.channels * per_particle


@dataclass(frozen=True)
class Limits:
    """`budget` in particle-steps, and `memory` in bytes."""

    budget: float
    memory: float

    def check(self, problem: Problem, rungs: Sequence[Rung], fused: bool) -> None:
        """For rungs whose results are held together."""
        finest = max(rung.level for rung in rungs)
        if problem.series.max_level is not None and finest > problem.series.max_level:
            raise ValueError(
                f"Level {finest} is finer than the path's grid, which divides its step into "
                f"2**{problem.series.max_level} at most. Use levels up to {problem.series.max_level}."
            )
        work = sum(
            cost(problem, rung)
            * max(1, _LEAST_CHARGED / (problem.cases * rung.replicates * rung.particles))
            for rung in rungs
        )
        if work > self.budget:
            raise BudgetError(
                f"This run would cost {work:.3g} particle-steps, but the budget is "
                f"{self.budget:.3g}. Use a lower level or fewer particles, or raise budget=."
            )
        need = sum(kept_bytes(problem, rung) for rung in rungs)
        need += max(working_bytes(problem, rung, fused) for rung in rungs)
        if need > self.memory:
            raise BudgetError(
                f"This run would need about {need / 1e9:.3g} GB of memory, but the limit is "
                f"{self.memory / 1e9:.3g} GB. Use fewer particles or replicates, or raise memory=."
            )
        if finest >= 40 or problem.series.steps.max() >= 2 ** (62 - finest):
            raise BudgetError(f"Level {finest} has too many steps to count. Use a lower level.")
        if max(rung.particles for rung in rungs) >= 2**30:
            raise BudgetError("One cloud holds fewer than 2**30 particles. Use more replicates.")
