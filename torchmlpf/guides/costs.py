"""The level on which a guide is fitted, and the time and the memory that this takes."""

from __future__ import annotations

import math

from ..engines.engine import Engine
from ..problem.problem import Problem

GUIDE_RISE = 4  # the most levels by which a guide's fit goes up, while its steps are too long
CHECKED_ENTRIES = 64  # A guide is checked at so many entries of a batch, and for each series.


def guide_level(problem: Problem) -> int:
    """Return the lowest level for a guide's fit, which has about 8 steps a row and sees forcing."""
    steps = max(problem.series.grid.steps.sum() / problem.series.lengths.sum(), 1)
    level, forcing = max(math.ceil(math.log2(8 / steps) - 0.25), 0), problem.resolution(2**17)
    return max(level, min(forcing.level, level + GUIDE_RISE)) if forcing.reached else level


def fitting_work(problem: Problem, level: int) -> float:
    """Estimate the time of fitting a guide on a level, in the units of `Rung.work`, as measured."""
    dim = problem.dynamics.dim
    return 4e7 + problem.batch_size * _nodes(problem, level) * dim * (1.2e4 + 3e3 * dim)


def guide_work(problem: Problem, level: int, engine: Engine) -> tuple[float, float]:
    """Estimate the times of fitting and of checking a guide. They count less on a slow engine."""
    each = 2e4 * _nodes(problem, level) + 2e5 * problem.series.rows
    checking = min(problem.batch_size, CHECKED_ENTRIES) * (5e7 + problem.dynamics.dim * each)
    pace = engine.pace
    return fitting_work(problem, level) / pace.slowdown, checking / pace.check_slowdown


def _nodes(problem: Problem, level: int) -> int:
    return (int(problem.series.grid.steps.max(0).sum()) << level) + problem.series.rows


def setup_work(problem: Problem, engine: Engine) -> float:
    """Estimate the time of fitting and checking a guide on its lowest level."""
    return sum(guide_work(problem, guide_level(problem), engine))


def fitting_bytes(problem: Problem, level: int) -> float:
    """Estimate the memory of a fit, whose largest arrays are those two levels above its own."""
    dynamics, grid = problem.dynamics, problem.series.grid
    nodes = 4.0 * int(grid.first_step(level)[-1]) + problem.series.rows
    size = dynamics.dim * (1 + (dynamics.potential is not None))
    each = 24 * size * (size + 1) + 4 * size * dynamics.dim * dynamics.noise_dim * dynamics.general
    return 8 * problem.batch_size * (nodes * each + problem.series.rows * (size + 4) ** 4)
