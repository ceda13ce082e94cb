"""Plans the rungs and the seeds of an unbiased estimate, and runs them in batches.

A `Batch` is all that it takes to run it, and its `Tally` does not depend on any other batch, so
batches can run in any order and in any process.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np
import torch

from ... import seeds
from ...calls.budget import Budget, charge
from ...calls.runner import Runner
from ...engines.rung import Rung
from ...engines.tensor.engine import TensorEngine
from ...errors import BudgetError
from ...multilevel.telescope import difference
from ...problem.problem import Problem
from ...resampling.weights import normalise
from .levels import LevelLaw
from .tallies import Masses, Tally

_BATCH_BYTES = 2**27  # on the CPU; an accelerator takes 16 times as much
# A level's filters are summed into groups, whose scatter gives the error of the mean.
_FEWEST_GROUPS, _MOST_GROUPS = 32, 512
_KEPT_SHARE = 1 / 16  # the share of the memory that may hold individual samples


@dataclass(frozen=True)
class Batch:
    """Filters of one level that run together, and are summed in consecutive groups of `group`."""

    rung: Rung
    seed: int
    group: int
    keep_each: bool
    keep_cloud: bool


@dataclass(frozen=True)
class Draw:
    """The levels that the samples drew.

    Attributes:
        counts: how many samples drew each level of the law.
        nested: whether a sample also runs the levels below its own, as in the coupled sum.
    """

    law: LevelLaw
    counts: np.ndarray
    nested: bool
    seed: int

    @staticmethod
    def of(law: LevelLaw, samples: int, nested: bool, seed: int) -> Draw:
        generator = np.random.default_rng(seeds.derive(seed, "levels"))
        return Draw(law, law.draw(samples, generator), nested, seed)

    @property
    def samples(self) -> int:
        return int(self.counts.sum())

    @property
    def runs(self) -> np.ndarray:
        """The number of samples that run each level."""
        return np.cumsum(self.counts[::-1])[::-1] if self.nested else self.counts

    def chance(self, level: int) -> float:
        """Return the probability `Q(l)` or `P(l)` of running `level`, which divides its term."""
        law = self.law
        return float((law.tails if self.nested else law.probabilities)[level - law.lowest])

    def levels(self) -> np.ndarray:
        """Return each sample's level. Shuffled, the counts are a sequence of independent draws."""
        drawn = np.repeat(self.law.lowest + np.arange(len(self.counts)), self.counts)
        return np.random.default_rng(seeds.derive(self.seed, "order")).permutation(drawn)


def plan(runner: Runner, template: Rung, draw: Draw) -> list[Batch]:
    """Return the batches, lowest level first, or refuse them all if they exceed the limits."""
    problem, memory = runner.problem, runner.memory.limit
    rungs = [
        template.replace(level=draw.law.lowest + i, coupled=i > 0, replicates=count)
        for i, count in enumerate(draw.runs.tolist())
        if count
    ]
    _require_budget(runner.budget, problem, rungs)
    room = min(_BATCH_BYTES * (1 if problem.dynamics.device.type == "cpu" else 16), memory / 2)
    keep_each = sum(_tally_bytes(problem, r) * r.replicates for r in rungs) <= _KEPT_SHARE * memory
    batches, summed = [], 0.0
    for rung in rungs:
        one = [rung.replace(replicates=1)]
        each = TensorEngine.needed_bytes(problem, one, one)  # No engine needs more.
        groups = min(max(room / 32 / _tally_bytes(problem, rung), _FEWEST_GROUPS), _MOST_GROUPS)
        count = math.ceil(rung.replicates / max(1, int(room / each)))
        size = math.ceil(rung.replicates / runner.ranks.count_jobs(count, rung.cost(problem)))
        group = math.ceil(rung.replicates / groups)
        # Each batch leaves one sum at least, and combining them takes a few copies.
        summed += 4 * _tally_bytes(problem, rung) * math.ceil(rung.replicates / min(size, group))
        runner.memory.require(summed)
        for first in range(0, rung.replicates, size):
            piece = rung.replace(replicates=min(size, rung.replicates - first))
            seed = runner.streams.of_rung(rung, "unbiased", first)
            batches.append(Batch(piece, seed, min(group, piece.replicates), keep_each, first == 0))
    # A gradient holds on to every batch; otherwise one at a time is in memory.
    for held in [rungs] if problem.gradient else {(b.rung,) for b in batches}:
        runner.require_room(held)
    runner.budget.expect(sum(rung.cost(problem) for rung in rungs))
    return batches


def _tally_bytes(problem: Problem, rung: Rung) -> float:
    """Return the size in bytes of one filter's `Masses`."""
    return 8.0 * problem.batch_size * rung.sides * problem.series.rows * (1 + 2 * problem.outputs)


def _require_budget(budget: Budget, problem: Problem, rungs: list[Rung]) -> None:
    """Refuse a draw that exceeds the budget, as leaving out its finest levels would bias it."""
    totals = itertools.accumulate(charge(problem, [rung]) for rung in rungs)
    over = next((i for i, total in enumerate(totals) if total > budget.limit), None)
    if over is None:
        budget.require_rungs(problem, rungs)
        return
    cost = sum(rung.cost(problem) for rung in rungs)
    if over == 0 or rungs[over].replicates > 10:
        raise BudgetError(
            f"These samples would cost {cost:.3g} particle-steps or more, and the budget is "
            f"{budget.limit:.3g}. Use fewer samples or particles, lower levels, or raise budget=."
        )
    raise BudgetError(
        f"A sample drew level {rungs[-1].level}, which takes the cost to {cost:.3g} particle-steps "
        f"or more, and the budget is {budget.limit:.3g}. Raise budget=, or pass a max_level, such "
        f"as {rungs[over - 1].level}, for an estimate that is unbiased for that level. Trying "
        "seeds until one fits would bias the estimate."
    )


def run_batch(runner: Runner, batch: Batch) -> Tally:
    """Run the filters, and drop all that the estimate does not need."""
    rung, run = batch.rung, runner.run(batch.rung, batch.seed)
    log_mass = run.side_increments.cumsum(-1)
    dead = (log_mass == -math.inf)[..., None]
    each = Masses(log_mass, run.mean.masked_fill(dead, 0.0), run.variance.masked_fill(dead, 0.0))
    _, shares, log_total = normalise(log_mass.detach()[..., -1])
    log_terms = log_total + difference(shares, 2).abs().log()
    starts = torch.arange(0, rung.replicates, batch.group, device=log_mass.device)
    kept = int(batch.keep_cloud)
    return Tally(
        rung,
        each.summed(batch.group),
        (rung.replicates - starts).clamp(max=batch.group),
        [each] if batch.keep_each else None,
        (2 * log_terms).logsumexp(1),
        run.ess.sum(1, keepdim=True),
        run.lost.sum(1, keepdim=True),
        run.states[:, :kept].clone(),
        run.log_weights[:, :kept].clone(),
    )
