"""Runs ensembles through the data in pieces that fit in memory, and measures their two biases.

The rungs of a multilevel filter cannot show the bias of the time step: they share one gain, so
their differences leave out what the step does to that gain. It takes pairs whose sides each have a
gain of their own. The other bias is that of a finite ensemble.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ...calls.call import Call
from ...calls.memory import MemoryLimit
from ...engines.rung import Rung
from ...multilevel.allocation import FEWEST_PARTICLES
from .run import EnsembleRun, with_replicates
from .sweep import Setup, sweep

PARTS = 4  # the number of smaller ensembles that one is cut into, to show its bias
_PIECE_BYTES = 2**28
_PROBE_REPLICATES = 8


class Passes:
    """Makes one call's passes through the data, and keeps their `covariance` if asked to."""

    def __init__(self, call: Call, setup: Setup, covariance: bool = False) -> None:
        self.options, self.budget, self.streams = call.options, call.budget, call.streams
        self.memory = MemoryLimit.of(call.options.memory, setup.problem.dynamics.device)
        self.setup, self.covariance = setup, covariance

    def run(self, rungs: tuple[Rung, ...], trial: bool = False) -> EnsembleRun:
        """Check the limits, and run rungs with new random numbers. A trial keeps no covariance."""
        covariance, total = self.covariance and not trial, rungs[0].replicates
        size = self.admit(rungs, covariance)
        sizes = [min(size, total - first) for first in range(0, total, size)]
        return self.repeat(rungs, [(n, self.streams.fresh(rungs[0])) for n in sizes], covariance)

    @torch.no_grad()
    def run_apart(self, rung: Rung) -> EnsembleRun:
        """Run a pair whose sides share their random numbers, but each have their own gain."""
        return self.run((rung,), trial=True)

    def admit(self, rungs: tuple[Rung, ...], covariance: bool) -> int:
        """Refuse rungs that are beyond the limits, or return how many replicates one pass takes."""
        problem, replicates = self.setup.problem, rungs[0].replicates
        self.budget.require_rungs(problem, rungs)
        each = _working_bytes(self.setup, rungs)
        piece = int(min(max(min(_PIECE_BYTES, self.memory.limit / 2) // each, 1), replicates))
        row = 8 * (3 + len(rungs) + 4 * problem.outputs)
        row += covariance * 2 * problem.dynamics.dtype.itemsize * problem.outputs**2
        need = piece * each + float(problem.batch_size * replicates) * problem.series.rows * row
        if covariance:
            self.memory.require(need, "variance, or a functional of fewer components")
        self.memory.require(need)
        self.budget.expect(sum(rung.cost(problem) for rung in rungs))
        return piece

    def repeat(
        self, rungs: tuple[Rung, ...], pieces: Sequence[tuple[int, int]], covariance: bool
    ) -> EnsembleRun:
        """Make one pass for each of `pieces`, which are a number of replicates and a seed."""
        runs = []
        for replicates, seed in pieces:
            piece = with_replicates(rungs, replicates)
            with self.budget.spending(sum(r.cost(self.setup.problem) for r in piece)) as report:
                runs.append(sweep(self.setup, piece, seed, covariance=covariance, report=report))
        return runs[0].joined(*runs[1:])

    @torch.no_grad()
    def size_bias(self, run: EnsembleRun) -> Tensor:
        """Measure the size of a finite ensemble's bias in the mean, `(B, T, k)`; `inf` if unknown.

        Cut into four, the same ensembles have four times the bias and nearly the same noise. Draws
        are laid out by replicate and then by member, so each member meets its own again.
        """
        parts = min(PARTS, *(rung.particles // 2 for rung in run.rungs))
        if parts == 1:
            return torch.full_like(run.mean[:, 0, 0], torch.inf)
        even = tuple(rung.replace(particles=rung.particles // parts * parts) for rung in run.rungs)
        whole = run if even == run.rungs else self.run(even, trial=True)
        smaller = tuple(rung.replace(particles=rung.particles // parts) for rung in even)
        self.admit(with_replicates(smaller, whole.replicates * parts), False)
        cut = self.repeat(smaller, [(n * parts, seed) for n, seed in whole.pieces], False)
        bias = (cut.mean.mean((1, 2)) - whole.mean.mean((1, 2))).abs() / (parts - 1)
        return bias.where((whole.is_finite & cut.is_finite)[:, None, None], torch.inf)


def bias_probes(rungs: Sequence[Rung]) -> tuple[Rung, ...]:
    """Return the pairs that the bias of given rungs is judged by: their finest two, if any."""
    if len(rungs) < 3:
        return ()
    size = max(rungs[-1].particles, min(rungs[0].particles, FEWEST_PARTICLES))
    replicates = min(rungs[0].replicates, _PROBE_REPLICATES)
    return tuple(rung.replace(particles=size, replicates=replicates) for rung in rungs[-2:])


def _working_bytes(setup: Setup, rungs: tuple[Rung, ...]) -> float:
    """Estimate the memory that one replicate needs while it runs."""
    problem, dynamics = setup.problem, setup.problem.dynamics
    dim, k = dynamics.dim, problem.series.width
    members = float(sum(rung.sides * rung.particles for rung in rungs))
    motion = dim * (dynamics.noise_dim * dynamics.general + 16 * bool(dynamics.jump_dim))
    numbers = members * (6 * (dim + k) + 3 * problem.outputs + motion)
    numbers += 6 * min(members, dim + k if len(rungs) > 1 else k) ** 2
    if setup.localisation is not None:
        numbers += 6 * (dim + k) ** 2
    return 8.0 * problem.batch_size * numbers
