"""Estimates the memory that rungs need on any engine. Each engine adds what it needs itself."""

from __future__ import annotations

from collections.abc import Sequence

from ..problem.problem import Problem
from ..resampling import quantiles
from ..steps.proposals.guided import LARGEST_TABLE, Guided
from .rung import SEGMENT_ROWS, Rung

_PADDING = 16  # The fused engine rounds a cloud up to whole vectors.


def kept_bytes(problem: Problem, rungs: Sequence[Rung], pieces: Sequence[Rung]) -> float:
    """Count the results of rungs that run in such `pieces`, their last clouds, and any tables."""
    kept = sum(_result_bytes(problem, rung) for rung in rungs)
    kept += sum(cloud_bytes(problem, piece) for piece in pieces)
    return kept + max(_table_bytes(problem, rung) for rung in rungs)


def path_bytes(problem: Problem, paths: int) -> float:
    """Count a smoother's sample paths, with the copy that shuffles them."""
    state = problem.dynamics.dtype.itemsize * problem.dynamics.dim
    return 2.0 * problem.batch_size * paths * problem.series.rows * state


def count_clouds(problem: Problem, rung: Rung) -> float:
    return float(problem.batch_size) * rung.replicates * rung.channels


def _result_bytes(problem: Problem, rung: Rung) -> float:
    """Count a run's entries for each row, with the copies that pooling its replicates makes."""
    row = 8 * (6 + 11 * problem.outputs)
    if rung.quantiles:  # twice, as the sketches are joined at the end
        points = len(quantiles.grid(rung.quantiles))
        row += 2 * points * problem.outputs * problem.dynamics.dtype.itemsize
    return count_clouds(problem, rung) * problem.series.rows * row


def cloud_bytes(problem: Problem, rung: Rung) -> float:
    particle = problem.dynamics.dtype.itemsize * problem.dynamics.dim + 8
    return count_clouds(problem, rung) * (rung.particles + _PADDING) * particle


def _table_bytes(problem: Problem, rung: Rung) -> float:
    """Count a guide's tables: those of both sides, with the copies that are made of them."""
    if not isinstance(rung.step.proposal, Guided):
        return 0.0
    dynamics, steps = problem.dynamics, int(problem.series.grid.first_step(0)[-1])
    size = dynamics.dim * (1 + (dynamics.potential is not None))
    numbers = problem.batch_size * steps * 2.0 ** min(rung.level, 60) * size * (size + 4)
    return 32 * min(numbers, LARGEST_TABLE * (4 if dynamics.exact else 1))


def history_bytes(problem: Problem, rung: Rung) -> float:
    """Count what a lag, quantiles or a smoother keep of one particle while a rung runs."""
    itemsize, rows = problem.dynamics.dtype.itemsize, problem.series.rows
    if rung.smooths:  # At worst no row is settled before the last, and no path dies out.
        state = itemsize * problem.dynamics.dim
        return rows * (state + 1) + min(rows, SEGMENT_ROWS) * (2 * state + 48 * problem.outputs)
    if rung.lag or rung.quantiles:
        return (rung.lag + 1) * (problem.outputs * itemsize + 8) + 32 * (1 + problem.outputs)
    return 0.0
