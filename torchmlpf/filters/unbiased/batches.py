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

from ...engines.context import Context
from ...engines.memory import needed_bytes
from ...engines.problem import Problem
from ...engines.rung import Rung
from ...errors import BudgetError
from ...multilevel.telescope import difference
from ...resampling.weights import normalise
from ...sde import seeds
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


def plan(context: Context, template: Rung, draw: Draw) -> list[Batch]:
    """Return the batches, lowest level first, or refuse them all if they exceed the limits."""
    problem, memory = context.problem, context.memory
    rungs = [
        template.replace(level=draw.law.lowest + i, coupled=i > 0, replicates=count)
        for i, count in enumerate(draw.runs.tolist())
        if count
    ]
    _require_budget(context, rungs)
    room = min(_BATCH_BYTES * (1 if problem.dynamics.device.type == "cpu" else 16), memory / 2)
    keep_each = sum(_tally_bytes(problem, r) * r.replicates for r in rungs) <= _KEPT_SHARE * memory
    batches, summed = [], 0.0
    for rung in rungs:
        each = needed_bytes(problem, [rung.replace(replicates=1)], fused=False)
        groups = min(max(room / 32 / _tally_bytes(problem, rung), _FEWEST_GROUPS), _MOST_GROUPS)
        count = math.ceil(rung.replicates / max(1, int(room / each)))
        size = math.ceil(rung.replicates / context.count_jobs(count, rung.cost(problem)))
        group = math.ceil(rung.replicates / groups)
        # Each batch leaves one sum at least, and combining them takes a few copies.
        summed += 4 * _tally_bytes(problem, rung) * math.ceil(rung.replicates / min(size, group))
        context.require_memory(summed)
        for first in range(0, rung.replicates, size):
            piece = rung.replace(replicates=min(size, rung.replicates - first))
            seed = context.rung_seed(rung, "unbiased", first)
            batches.append(Batch(piece, seed, min(group, piece.replicates), keep_each, first == 0))
    # A gradient holds on to every batch; otherwise one at a time is in memory.
    for held in [rungs] if problem.gradient else {(b.rung,) for b in batches}:
        context.require_room(held)
    context.expect(sum(rung.cost(problem) for rung in rungs))
    return batches


def _tally_bytes(problem: Problem, rung: Rung) -> float:
    """Return the size in bytes of one filter's `Masses`."""
    return 8.0 * problem.batch_size * rung.sides * problem.series.rows * (1 + 2 * problem.outputs)


def _require_budget(context: Context, rungs: list[Rung]) -> None:
    """Refuse a draw that exceeds the budget, as leaving out its finest levels would bias it."""
    problem, budget = context.problem, context.budget
    charges = itertools.accumulate(context.charge([rung]) for rung in rungs)
    over = next((i for i, charge in enumerate(charges) if charge > budget), None)
    if over is None:
        context.require_affordable(rungs)
        return
    cost = sum(rung.cost(problem) for rung in rungs)
    if over == 0 or rungs[over].replicates > 10:
        raise BudgetError(
            f"These samples would cost {cost:.3g} particle-steps or more, and the budget is "
            f"{budget:.3g}. Use fewer samples or particles, lower levels, or raise budget=."
        )
    raise BudgetError(
        f"A sample drew level {rungs[-1].level}, which takes the cost to {cost:.3g} particle-steps "
        f"or more, and the budget is {budget:.3g}. Raise budget=, or pass a max_level, such as "
        f"{rungs[over - 1].level}, for an estimate that is unbiased for that level. Trying seeds "
        "until one fits would bias the estimate."
    )


def run_batch(context: Context, batch: Batch) -> Tally:
    """Run the filters, and drop all that the estimate does not need."""
    rung, run = batch.rung, context.run(batch.rung, batch.seed)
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
