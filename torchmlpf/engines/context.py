"""The context of one call: its options, seeds, budget, memory, progress bar and ranks.

Every rung of every call runs through it, on whichever engine can take the model.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any, TypeVar

import torch
from tqdm.auto import tqdm

from ..checks import ordinary_mode
from ..errors import BudgetError, NotFusable
from ..model import Diffusion
from ..sde import seeds
from ..sde.dynamics import Potential
from ..sde.proposals.guided import Guided
from . import distributed, memory
from .differentiable import DifferentiableFilter
from .guide.scouting import Guides
from .history import Smoother
from .marginals import Marginals
from .options import Options
from .problem import Problem, validate
from .rung import Callback, Report, Run, Rung, Schedule
from .tensor import TensorFilter

if TYPE_CHECKING:
    from .fused.backward import FusedGradients
    from .fused.engine import FusedEngine

T = TypeVar("T")

DEFAULT_BUDGET = 1e12
# A step costs about as much for fewer particles than this, so they are charged as this many.
_LEAST_CHARGED = 256
_PIECE = {"fused": 2**23, "torch": 2**21}  # the numbers in the states that run at once
# A smoother may hold all its rows. Counting more than these would make its time quadratic in them.
_SMOOTHED_ROWS = 256


@contextmanager
def call_context(arguments: Mapping[str, Any], **overrides: Any) -> Iterator[Context]:
    """Open the context of a public call, whose `arguments` are its `locals()` on entry.

    The whole call belongs inside, so that any error reaches the other ranks of its group.
    """
    with ExitStack() as stack:
        ranks = None
        if arguments.get("group") is not None:
            ranks = distributed.Ranks(arguments["group"])
            ranks = stack.enter_context(ranks) if ranks.size > 1 else None
        stack.enter_context(ordinary_mode())
        context = Context(Options.of({**arguments, **overrides}), ranks)
        with context.showing_progress():
            yield context


class Context:
    """Runs the rungs of one call within its limits. `prepare` comes before all else.

    Attributes:
        ranks: the processes that share the call, or `None` if this one is alone.
        engine: `"fused"` or `"torch"`.
        engine_reason: why `engine="auto"` did not take the fused engine.
        declined: what was wrong with a guide that an open choice tried, if anything was.
        cost: the particle-steps that the call has spent so far, on all ranks.
        budget, memory: the limits on that cost, and on the bytes held at any one time.
    """

    problem: Problem
    memory: float

    def __init__(self, options: Options, ranks: distributed.Ranks | None = None) -> None:
        self.options, self.ranks = options, ranks
        self.budget, self.cost = options.budget or DEFAULT_BUDGET, 0.0
        self.bar: Any = None
        self._is_announced = False
        self.declined: str | None = None
        self._streams = itertools.count(1)

    def prepare(
        self, model: Diffusion, data: Any, potential: Potential | None = None, **overrides: Any
    ) -> Problem:
        """Validate the model and the data, and make them the problem that rungs run on."""
        options = self.options
        given = {name: getattr(options, name) for name in ("params", "paired", "functional")}
        self.use(
            validate(model, data, potential=potential, dtype=options.dtype, **given | overrides)
        )
        return self.problem

    def use(self, problem: Problem) -> None:
        """Make `problem` the one that rungs run on, and choose the engine for it."""
        self.problem, device = problem, problem.dynamics.device
        self.memory = self.options.memory or memory.default_memory(device)
        self.engine = "torch" if self.options.engine == "torch" else "fused"
        self.engine_reason: str | None = None
        self._fused: FusedEngine | None = None
        self._gradients: FusedGradients | None = None
        vars(self).pop("guides", None)
        if self.engine == "fused" and device.type != "cpu":
            self._fall_back(f"the data are on {device}, and it runs on the CPU")
        elif self.options.lag or self.options.quantiles:
            self.require_history()

    def require_history(self) -> None:
        """Prepare for results that are made from the clouds at every row."""
        if self.engine == "fused" and self.problem.gradient:
            self._fall_back(
                "a gradient of the clouds at every row is needed (torch.no_grad() would lift that)"
            )

    # Seeds

    @functools.cached_property
    def seed(self) -> int:
        """The seed that all the call's streams derive from. It is the same on every rank."""
        if self.ranks is None:
            return seeds.resolve(self.options.seed)
        return self.ranks.agree(self.problem, self.options.seed)

    def rung_seed(self, rung: Rung, *names: int | str) -> int:
        """Name a stream after a rung's level, so that adding a level changes no other."""
        return seeds.derive(self.seed, rung.level, rung.coupled, *names)

    def fresh_seed(self, rung: Rung) -> int:
        """Return the seed of a stream that this call has not used."""
        return self.rung_seed(rung, next(self._streams))

    # The budget, the memory and the progress bar

    @property
    def budget_left(self) -> float:
        return self.budget - self.cost

    def charge(self, rungs: Sequence[Rung]) -> float:
        """Return what rungs need of the budget: their cost, or more for very few particles."""
        problem = self.problem
        return sum(
            rung.cost(problem)
            * max(1, _LEAST_CHARGED / (problem.batch_size * rung.replicates * rung.particles))
            for rung in rungs
        )

    def require_budget(self, cost: float, remedy: str = "a lower level or fewer particles") -> None:
        """Refuse further work that would take the whole call over its budget."""
        if not cost <= self.budget_left:
            raise BudgetError(
                f"This run would cost {self.cost + cost:.3g} particle-steps, but the budget is "
                f"{self.budget:.3g}. Use {remedy}, or raise budget=."
            )

    @contextmanager
    def trial(self, budget: float) -> Iterator[None]:
        """Let some work spend only this `budget`, and then take back any change of the engine."""
        before = self.budget, self.engine, self.engine_reason
        self.budget = self.cost + budget
        try:
            yield
        finally:
            self.budget, self.engine, self.engine_reason = before

    def require_memory(self, need: float, remedy: str = "fewer particles or replicates") -> None:
        if need > self.memory:
            raise BudgetError(
                f"This run would need about {need / 1e9:.3g} GB of memory, but the limit is "
                f"{self.memory / 1e9:.3g} GB. Use {remedy}, or raise memory=."
            )

    def require_affordable(self, rungs: Sequence[Rung]) -> None:
        """Refuse rungs on a level that cannot be run, or beyond the budget."""
        series, finest = self.problem.series, max(rung.level for rung in rungs)
        series.require_level(finest)
        self.require_budget(self.charge(rungs))
        if finest >= 40 or series.grid.steps.max() >= 2 ** (62 - finest):
            raise BudgetError(f"Level {finest} has too many steps to count. Use a lower level.")

    def require_room(self, rungs: Sequence[Rung], pieces: Sequence[Rung] | None = None) -> None:
        """Refuse rungs that do not fit in memory together, if they run in such `pieces`."""
        fused = all(self._compiled(rung) for rung in rungs)
        need = memory.needed_bytes(self.problem, rungs, fused, pieces)
        has_lag = bool(rungs[0].lag) and not rungs[0].smooths
        self.require_memory(need, "a shorter lag or " * has_lag + "fewer particles or replicates")
        if max(rung.particles for rung in rungs) >= 2**30:
            raise BudgetError("One cloud holds fewer than 2**30 particles. Use more replicates.")

    def admit(self, rungs: Sequence[Rung], pieces: Sequence[Rung] | None = None) -> None:
        """Refuse rungs that are beyond the limits, or else put them on the progress bar."""
        self.require_affordable(rungs)
        self.require_room(rungs, pieces)
        self.expect(sum(rung.cost(self.problem) for rung in rungs))

    @contextmanager
    def showing_progress(self) -> Iterator[None]:
        if not (self.options.progress and self.is_first_rank):
            yield
            return
        # With `disable=None`, tqdm draws only on a terminal or in a notebook.
        with tqdm(
            total=0, delay=2, unit=" steps", unit_scale=True, leave=False, disable=None
        ) as bar:
            self.bar = None if bar.disable else bar
            yield
            bar.total = self.cost

    def expect(self, cost: float) -> None:
        """Tell the progress bar of the work that comes next, unless a plan has told it of all."""
        if self.bar is not None and not self._is_announced:
            self.bar.total = self.cost + cost

    def announce(self, cost: float | None) -> None:
        """Give the bar a plan's remaining cost. Until then, it counts steps and foretells nothing.

        A plan's later parts leave the total as it is, unless they outgrow it.
        """
        bar, self._is_announced = self.bar, True
        if bar is not None:
            bar.set_description_str("pilot" * (cost is None), refresh=False)
            bar.total = None if cost is None else max(bar.total or 0, self.cost + cost)

    @contextmanager
    def spending(self, cost: float) -> Iterator[Report]:
        """Count the cost of some work, and give it a function that moves the progress bar."""
        before, bar = self.cost, self.bar

        def report(share: float) -> None:
            if bar is not None:
                bar.total = None if bar.total is None else max(bar.total, before + cost)
                bar.update(before + share * cost - bar.n)

        yield report
        self.cost += cost
        report(1.0)

    # Ranks

    @property
    def processes(self) -> int:
        return 1 if self.ranks is None else self.ranks.size

    @property
    def is_first_rank(self) -> bool:
        return self.ranks is None or self.ranks.rank == 0

    def from_first_rank(self, make: Callable[[], T]) -> T:
        """Call `make` on rank 0 alone, and return its result on every rank."""
        if self.ranks is None:
            return make()
        made: Any = make() if self.is_first_rank else None
        return self.ranks.exchange("what rank 0 is to make", made)[0]

    def count_jobs(self, least: int, cost: float = 0.0) -> int:
        """Return how many equal jobs to make of some work, so that ranks share it evenly."""
        if self.ranks is None:
            return least
        count = max(least, math.ceil(cost / distributed.ROUND))
        return count + -count % self.ranks.size

    def share(
        self, jobs: Sequence[Any], run: Callable[[Any], T], work: Callable[[Any], float]
    ) -> Iterator[T]:
        """Run each job on one rank, and give every rank all the results, in order.

        In one process, a job runs only when its result is asked for, so that few are held at once.
        """
        if self.ranks is None:
            return map(run, jobs)
        done: dict[int, T] = {}
        for by_rank in distributed.assign([work(job) for job in jobs], self.ranks.size):
            before = self.cost
            mine = {i: run(jobs[i]) for i in by_rank[self.ranks.rank]}
            parts = self.ranks.exchange("the work to share", (mine, self.cost - before), jobs)
            self.cost = before + sum(spent for _, spent in parts)
            done.update(item for results, _ in parts for item in results.items())
        return map(done.pop, range(len(jobs)))

    # Running rungs

    @functools.cached_property
    def guides(self) -> Guides:
        """The call's guides. Their pilot runs need no gradient, and so may be fused."""
        if not self.problem.gradient:
            return Guides(self)
        plain, frozen = Context(self.options), self.problem.dynamics.frozen()
        plain.use(
            dataclasses.replace(self.problem, dynamics=frozen, gradient=False, recompute=False)
        )
        return Guides(plain)

    def supports(self, rung: Rung) -> bool:
        """Tell whether the engine has this rung's parts. Only a lattice can be lacking."""
        return not rung.step.noise.quasi_random or self._compiled(rung) is not None

    def run(
        self,
        rung: Rung,
        seed: int,
        problem: Problem | None = None,
        callback: Callback | None = None,
    ) -> Run:
        """Run one rung that has been admitted. Its failures are recorded in the result, not raised.

        Args:
            problem: the context's own problem under other values of its parameters.
            callback: a function that is given the weighted cloud at every row.
        """
        problem = problem or self.problem
        if isinstance(rung.step.proposal, Guided):
            steered = self.guides.bind(rung, None if problem is self.problem else problem, seed)
            return dataclasses.replace(self.run(steered, seed, problem, callback), rung=rung)
        if callback is None and (rung.lag or rung.quantiles or rung.smooths):
            smoother = (Marginals if rung.smooths else Smoother)(problem, rung)
            return smoother.complete(self.run(rung, seed, problem, smoother))
        schedule, fused = Schedule.of(problem, rung), self._compiled(rung)
        gradient = problem.gradient and torch.is_grad_enabled()
        cost = float(schedule.steps) * rung.particles * rung.replicates
        with self.spending(cost) as report, torch.set_grad_enabled(gradient):
            if fused is not None and gradient:
                assert callback is None, "Call require_history first."
                return self._differentiating(fused).run(problem, rung, schedule, seed, report)
            if fused is not None:
                return fused.run(problem, rung, schedule, seed, callback, report)
            kind = DifferentiableFilter if gradient else TensorFilter
            return kind(problem, rung, schedule).run(seed, callback, report)

    def _differentiating(self, fused: FusedEngine) -> FusedGradients:
        from .fused.backward import FusedGradients

        self._gradients = self._gradients or FusedGradients(fused, self.problem)
        return self._gradients

    def run_whole(self, rungs: Sequence[Rung], *names: str) -> list[Run]:
        """Admit and run rungs of the caller's own sizes. In one process they keep all clouds."""
        if self.ranks is not None:
            return self.run_in_pieces(rungs)
        self.admit(rungs)
        return [self.run(rung, self.rung_seed(rung, *names)) for rung in rungs]

    def run_in_pieces(self, rungs: Sequence[Rung]) -> list[Run]:
        """Admit rungs, and run them on fresh seeds, a few replicates at a time, over all ranks."""
        self.admit(rungs, [self.largest_piece(rung) for rung in rungs])
        jobs = [job for rung in rungs for job in self.jobs(rung)]

        def run(job: tuple[Rung, int]) -> Run:
            return (
                self.run(*job) if self.ranks is None else distributed.without_clouds(self.run(*job))
            )

        runs = self.share(jobs, run, lambda job: job[0].total_work(self.problem))
        counts = map(self._count_pieces, rungs)
        return [functools.reduce(Run.joined, itertools.islice(runs, count)) for count in counts]

    def jobs(self, rung: Rung) -> list[tuple[Rung, int]]:
        """Split a rung into pieces of a few replicates, each with a fresh seed."""
        count = self._count_pieces(rung)
        ends = itertools.pairwise(rung.replicates * i // count for i in range(count + 1))
        return [(rung.replace(replicates=b - a), self.fresh_seed(rung)) for a, b in ends]

    def largest_piece(self, rung: Rung) -> Rung:
        """Return as much of a rung as `run_in_pieces` runs at once."""
        return rung.replace(replicates=math.ceil(rung.replicates / self._count_pieces(rung)))

    def _count_pieces(self, rung: Rung) -> int:
        problem = self.problem
        each = problem.batch_size * rung.sides * rung.particles * problem.dynamics.dim
        rows = min(problem.series.rows, _SMOOTHED_ROWS) if rung.smooths else 1 + rung.lag
        count = math.ceil(rung.replicates / max(1, _PIECE[self.engine] // (each * rows)))
        return min(self.count_jobs(count, min(rung.cost(problem), 1e100)), rung.replicates)

    def _compiled(self, rung: Rung) -> FusedEngine | None:
        """Return the fused engine, ready for this rung, or `None` if the call has given it up."""
        if self.engine != "fused":
            return None
        if isinstance(rung.step.proposal, Guided):
            return self._compiled(self.guides.steered(rung, None))
        try:
            if self._fused is None:
                from .fused.engine import FusedEngine  # It needs Numba, which is optional.

                self._fused = FusedEngine(self.problem)
            if self.problem.gradient:
                self._differentiating(self._fused).compile(rung)
            self._fused.compile(rung)
            return self._fused
        except NotFusable as error:
            self._fall_back(str(error), error)
        except ImportError as error:
            missing = (error.name or "").split(".")[0] in ("numba", "llvmlite")
            absent = "Numba is not installed (it comes with the extra `fast`)"
            self._fall_back(absent if missing else f"it did not load ({error})", error)
        except Exception as error:  # The tracer relies on internals of torch and LLVM.
            self._fall_back(f"compiling it failed with {type(error).__name__}: {error}", error)
        return None

    def _fall_back(self, reason: str, cause: Exception | None = None) -> None:
        if self.options.engine == "fused":
            raise NotFusable(
                f"The fused engine cannot run this model: {reason}. Use engine='auto' or 'torch'."
            ) from cause
        self.engine, self.engine_reason = "torch", reason
