"""Runs the rungs of one call, each with a seed of its own, in pieces that fit in memory."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence

import torch

from .. import seeds
from ..engines import history as watching
from ..engines import limits
from ..engines.context import Engine
from ..engines.distributed import Ranks, summary
from ..engines.rung import Run, Rung
from .work import total_work

_PIECE = {"fused": 2**23, "torch": 2**21}  # numbers in the states of one piece


def rung_seed(seed: int, rung: Rung, *more: int | str) -> int:
    """Rungs on other levels have other streams, and adding a level changes none of them."""
    return seeds.derive(seed, rung.level, rung.coupled, *more)


class Runner:
    """What a pilot is handed. It shares the pieces among the ranks.

    No two of its runs share random numbers.
    """

    def __init__(self, engine: Engine, seed: int | None, ranks: Ranks) -> None:
        self.engine, self.ranks = engine, ranks
        self._seed, self._count = ranks.agree(engine.problem, seed), 0
        self.budget = engine.limits.budget

    @property
    def left(self) -> float:
        """Of the budget."""
        return self.budget - self.engine.cost

    def run(self, rungs: Sequence[Rung], trial: bool = False) -> list[Run]:
        """A trial needs no gradient and no quantiles."""
        engine = self.engine
        rungs = [dataclasses.replace(rung, quantiles=()) if trial else rung for rung in rungs]
        split = [self._pieces(rung) for rung in rungs]
        engine.admit([pieces[0] for pieces in split])
        self._require_memory(rungs, trial)
        watching.require_room(engine, rungs, [pieces[0] for pieces in split])
        engine.expect(rungs)
        with torch.set_grad_enabled(torch.is_grad_enabled() and not trial):
            jobs = [(piece, self._next_seed(piece)) for pieces in split for piece in pieces]
            runs = self.ranks.share(
                engine, jobs, lambda job: total_work(engine.problem, job[0]), self._run
            )
            return [
                functools.reduce(Run.joined, itertools.islice(runs, len(pieces)))
                for pieces in split
            ]

    def run_whole(self, rungs: Sequence[Rung]) -> list[Run]:
        """Rungs of the caller's sizes. In one process each is one batch, and keeps its clouds."""
        engine = self.engine
        if self.ranks.size > 1:
            dataclasses.replace(engine.limits, memory=math.inf).check(engine.problem, rungs, True)
            return self.run(rungs)
        engine.admit(rungs)
        watching.require_room(engine, rungs, rungs)
        return [watching.run(engine, rung, rung_seed(self._seed, rung)) for rung in rungs]

    def extend(self, runs: Sequence[Run], rungs: Sequence[Rung], replicates: int) -> list[Run]:
        """Each of `rungs` with `replicates` in all, keeping the `runs` of the first few."""
        self._require_memory([dataclasses.replace(r, replicates=replicates) for r in rungs])
        have = [run.rung.replicates for run in runs] + [0] * (len(rungs) - len(runs))
        short = [i for i in range(len(rungs)) if have[i] < replicates]
        new = self.run(
            [dataclasses.replace(rungs[i], replicates=replicates - have[i]) for i in short]
        )
        done = dict(enumerate(runs))
        for i, run in zip(short, new, strict=True):
            done[i] = done[i].joined(run) if i in done else run
        return list(done.values())

    def _require_memory(self, rungs: Sequence[Rung], trial: bool = False) -> None:
        """Every piece leaves its results, and with a gradient its graph too."""
        problem = self.engine.problem
        if trial or not problem.gradient:
            rungs = [dataclasses.replace(rung, particles=0) for rung in rungs]
        self.engine.limits.require_memory(sum(limits.kept_bytes(problem, rung) for rung in rungs))

    def _run(self, job: tuple[Rung, int]) -> Run:
        run = watching.run(self.engine, *job)
        return run if self.ranks.size == 1 else summary(run)

    def _next_seed(self, rung: Rung) -> int:
        self._count += 1
        return rung_seed(self._seed, rung, self._count)

    def _pieces(self, rung: Rung) -> list[Rung]:
        problem = self.engine.problem
        each = problem.cases * rung.sides * rung.particles * problem.dynamics.dim
        each *= 1 + min(rung.lag, problem.series.intervals)
        count = math.ceil(rung.replicates / max(1, _PIECE[self.engine.name] // each))
        count = min(self.ranks.pieces(count, limits.cost(problem, rung)), rung.replicates)
        ends = [rung.replicates * i // count for i in range(count + 1)]
        return [dataclasses.replace(rung, replicates=b - a) for a, b in itertools.pairwise(ends)]
