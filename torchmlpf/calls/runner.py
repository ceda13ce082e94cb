"""Runs the rungs of one problem within a call's limits, on whichever engine can take them."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import torch

from ..clouds.history import FixedLag
from ..clouds.marginals import SmoothedRows
from ..engines.choice import EngineChoice
from ..engines.engine import Engine
from ..engines.run import Callback, Run
from ..engines.rung import Rung
from ..errors import BudgetError
from ..guides.fits import Guides
from ..problem.problem import Problem
from ..steps.proposals.guided import Guided
from .budget import Budget
from .call import Call
from .memory import MemoryLimit
from .options import Options
from .ranks import Ranks, without_clouds
from .streams import Streams

T = TypeVar("T")

# A smoother may hold all its rows. Counting more than these would make its time quadratic in them.
_SMOOTHED_ROWS = 256


@dataclass(frozen=True)
class Runner:
    """Admits the rungs of a problem, splits them into pieces, and gives those to an engine."""

    problem: Problem
    options: Options
    budget: Budget
    memory: MemoryLimit
    streams: Streams
    ranks: Ranks
    choice: EngineChoice

    @staticmethod
    def of(call: Call, problem: Problem) -> Runner:
        options = call.options
        memory = MemoryLimit.of(options.memory, problem.dynamics.device)
        choice = EngineChoice(problem, options.engine)
        choice.that(lambda engine: engine.require_problem(bool(options.lag or options.quantiles)))
        return Runner(problem, options, call.budget, memory, call.streams, call.ranks, choice)

    @property
    def engine(self) -> Engine:
        """The engine in use. It may yet refuse a rung that has not been prepared."""
        return self.choice.engine

    def require_history(self) -> None:
        """Prepare for results that are made from the clouds at every row."""
        self.choice.that(lambda engine: engine.require_problem(shows_clouds=True))

    def prepared(self, rung: Rung) -> Engine:
        """Return an engine that is ready for this rung."""
        if self.engine.compiles and isinstance(rung.step.proposal, Guided):
            rung = self.guides.steered(rung, None)
        return self.choice.that(lambda engine: engine.prepare(rung))

    def supports(self, rung: Rung) -> bool:
        return self.prepared(rung).supports(rung)

    def provenance(self) -> dict[str, Any]:
        """Return the fields in which a result says what it cost, and on which engine."""
        engine = {"engine": self.engine.name, "engine_reason": self.choice.reason}
        return {"cost": self.budget.cost, **engine}

    @functools.cached_property
    def guides(self) -> Guides:
        return Guides(self._for_pilots())

    def _for_pilots(self) -> Runner:
        """Return a runner for a guide's pilots. They need no gradient, which an engine may lack."""
        if not self.problem.gradient:
            return dataclasses.replace(self)
        frozen = self.problem.dynamics.frozen()
        plain = dataclasses.replace(self.problem, dynamics=frozen, gradient=False, recompute=False)
        return Runner.of(Call(self.options), plain)

    def replace(self, **changes: Any) -> Runner:
        """Return a runner with other options or a copy of the problem. It takes over the guides."""
        twin = dataclasses.replace(self, **changes)
        if twin.problem is not self.problem:
            twin = dataclasses.replace(twin, choice=self.choice.for_copy(twin.problem))
            self.guides.move_to(twin._for_pilots())
        vars(twin)["guides"] = self.guides
        return twin

    @contextmanager
    def trial(self, budget: float) -> Iterator[None]:
        """Let some work spend only this `budget`, and then take back any change of the engine."""
        limit, choice = self.budget.limit, dict(vars(self.choice))
        self.budget.limit = self.budget.cost + budget
        try:
            yield
        finally:
            self.budget.limit = limit
            vars(self.choice).update(choice)

    def require_room(self, rungs: Sequence[Rung], pieces: Sequence[Rung] | None = None) -> None:
        """Refuse rungs that do not fit in memory together, if they run in such `pieces`."""
        *_, engine = map(self.prepared, rungs)
        need = engine.needed_bytes(self.problem, rungs, pieces or rungs)
        has_lag = bool(rungs[0].lag) and not rungs[0].smooths
        self.memory.require(need, "a shorter lag or " * has_lag + "fewer particles or replicates")
        if max(rung.particles for rung in rungs) >= 2**30:
            raise BudgetError("One cloud holds fewer than 2**30 particles. Use more replicates.")

    def admit(self, rungs: Sequence[Rung], pieces: Sequence[Rung] | None = None) -> None:
        """Refuse rungs that are beyond the limits, or else put them on the progress bar."""
        self.budget.require_rungs(self.problem, rungs)
        self.require_room(rungs, pieces)
        self.budget.expect(sum(rung.cost(self.problem) for rung in rungs))

    def run(
        self,
        rung: Rung,
        seed: int,
        problem: Problem | None = None,
        callback: Callback | None = None,
    ) -> Run:
        """Run one rung that has been admitted. Its failures are recorded in the result, not raised.

        Args:
            problem: the runner's own problem under other values of its parameters.
            callback: a function that is given the weighted cloud at every row.
        """
        problem = problem or self.problem
        if isinstance(rung.step.proposal, Guided):
            steered = self.guides.bind(rung, None if problem is self.problem else problem, seed)
            return dataclasses.replace(self.run(steered, seed, problem, callback), rung=rung)
        if callback is None and (rung.lag or rung.quantiles or rung.smooths):
            smoother = (SmoothedRows if rung.smooths else FixedLag)(problem, rung)
            return smoother.complete(self.run(rung, seed, problem, smoother))
        cost, engine = rung.cost(problem), self.prepared(rung)
        gradient = problem.gradient and torch.is_grad_enabled()
        with self.budget.spending(cost) as report, torch.set_grad_enabled(gradient):
            return engine.run(problem, rung, seed, callback, report)

    def run_whole(self, rungs: Sequence[Rung], *names: str) -> list[Run]:
        """Admit and run rungs of the caller's own sizes. In one process they keep all clouds."""
        if self.ranks.size > 1:
            return self.run_in_pieces(rungs)
        self.admit(rungs)
        return [self.run(rung, self.streams.of_rung(rung, *names)) for rung in rungs]

    def run_in_pieces(self, rungs: Sequence[Rung]) -> list[Run]:
        """Admit rungs, and run them on fresh seeds, a few replicates at a time, over all ranks."""

        def run(piece: Rung, seed: int) -> Run:
            found = self.run(piece, seed)
            return found if self.ranks.size == 1 else without_clouds(found)

        runs, counts = self.map_pieces(run, rungs), map(self._count_pieces, rungs)
        return [functools.reduce(Run.joined, itertools.islice(runs, count)) for count in counts]

    def map_pieces(self, run: Callable[[Rung, int], T], rungs: Sequence[Rung]) -> Iterator[T]:
        """Admit rungs, and have the ranks call `run` on each of their pieces, with a fresh seed."""
        self.admit(rungs, [self.largest_piece(rung) for rung in rungs])
        jobs = []
        for rung, count in zip(rungs, map(self._count_pieces, rungs), strict=True):
            ends = itertools.pairwise(rung.replicates * i // count for i in range(count + 1))
            jobs += [(rung.replace(replicates=b - a), self.streams.fresh(rung)) for a, b in ends]
        return self.ranks.share(
            jobs, lambda job: run(*job), self.budget, lambda job: job[0].total_work(self.problem)
        )

    def largest_piece(self, rung: Rung) -> Rung:
        """Return as much of a rung as `run_in_pieces` runs at once."""
        return rung.replace(replicates=math.ceil(rung.replicates / self._count_pieces(rung)))

    def _count_pieces(self, rung: Rung) -> int:
        problem = self.problem
        each = problem.batch_size * rung.sides * rung.particles * problem.dynamics.dim
        rows = min(problem.series.rows, _SMOOTHED_ROWS) if rung.smooths else 1 + rung.lag
        count = math.ceil(rung.replicates / max(1, self.engine.pace.piece // (each * rows)))
        return min(self.ranks.count_jobs(count, min(rung.cost(problem), 1e100)), rung.replicates)
