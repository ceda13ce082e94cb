"""A model of a rung's running time. A clock would be more exact, but then a seed would not fix
the result."""

from __future__ import annotations

from ..engines import limits
from ..engines.rung import Problem, Rung

# For one particle on one side, in Euler steps of a scalar model on the fused engine.
_WEIGHING = 3.5
_RESAMPLING = {
    "systematic": 2.5,
    "stratified": 12.0,
    "multinomial": 20.0,
    "maximal": 5.0,
    "sorted": 10.0,
}
_MILSTEIN = 1.3


def work(problem: Problem, rung: Rung, resampled: float) -> float:
    """For one particle of the rung, if it resamples at the share `resampled` of observations."""
    dim = problem.dynamics.dim
    steps = limits.cost(problem, rung) / (rung.particles * rung.replicates)
    steps *= 0.8 if rung.coupled else 1  # the coarse side draws no noise
    steps *= (_MILSTEIN if rung.scheme == "milstein" else 1) * (1 + problem.series.is_path / 2)
    steps *= 1.15 if rung.lattice else 1
    resampling = _RESAMPLING[rung.method] * (2 if rung.method == "sorted" and dim > 1 else 1)
    observations = rung.sides * problem.cases * problem.series.intervals
    return dim * steps + observations * (dim * _WEIGHING + resampled * resampling)


def total_work(problem: Problem, rung: Rung) -> float:
    """For the whole rung, before it is known how often it resamples."""
    return work(problem, rung, 0.5) * rung.particles * rung.replicates
