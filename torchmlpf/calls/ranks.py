"""This module shares work among the ranks of a `torch.distributed` group.

Every rank makes the same call and takes the same decisions; only the jobs are divided. All that
travels goes through one kind of collective, an all-gather of bytes. So a rank that fails can say
so in whichever exchange the others have reached, and they raise with it.
"""

from __future__ import annotations

import contextlib
import dataclasses
import hashlib
import io
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from .. import seeds
from ..engines.run import Run
from ..errors import RankError
from ..problem.identity import PARTS
from ..problem.problem import Problem
from .budget import Budget

T = TypeVar("T")

# Where the jobs allow it, a rank takes at most this many particle-steps between two exchanges.
ROUND = 4e9
SETTINGS = "the model, the data or the seed"  # what ranks first compare
_SAMPLE = 16  # This many particles are sent with a run, for the check on rounding.


def assign(costs: Sequence[float], ranks: int) -> list[list[list[int]]]:
    """List the jobs by round and by rank. The dearest go first, each to the least loaded rank.

    A round ends once it is long and even, so that ending it leaves no rank waiting.
    """
    rounds: list[list[list[int]]] = []
    loads: list[float] = []
    for job in sorted(range(len(costs)), key=lambda job: -costs[job]):
        if not loads or min(loads) >= max(ROUND / 2, 0.95 * max(loads)):
            rounds.append([[] for _ in range(ranks)])
            loads = [0.0] * ranks
        rank = loads.index(min(loads))
        rounds[-1][rank].append(job)
        loads[rank] += costs[job]
    return rounds


def without_clouds(run: Run) -> Run:
    """Drop all but a few of a run's last particles, so that it is small enough to send."""
    few = {
        name: getattr(run, name)[:, :1, :, :_SAMPLE].clone() for name in ("states", "log_weights")
    }
    return dataclasses.replace(run, **few)


class Ranks:
    """The processes of a `group`, which make one call together. Without one, this is alone.

    Use it as a context manager around the whole call, so that any error reaches the other ranks.
    """

    def __init__(self, group: Any = None) -> None:
        self._group, self._device, self.rank, self.size = group, torch.device("cpu"), 0, 1
        if group is None:
            return
        if not dist.is_available() or not isinstance(group, dist.ProcessGroup):
            raise TypeError(
                f"group must be a process group that this rank belongs to, but is {group!r}. Call "
                "torch.distributed.init_process_group, and pass torch.distributed.group.WORLD."
            )
        self.rank, self.size = dist.get_rank(group), dist.get_world_size(group)

    def __enter__(self) -> Ranks:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, _: object) -> None:
        if error is None:
            self.exchange("the end of the call", None)
        elif self.size > 1 and not isinstance(error, RankError):
            with contextlib.suppress(RankError):  # This rank's own error says more.
                self._gather(f"{type(error).__name__}: {error}")

    def _gather(self, message: Any) -> list[Any]:
        buffer, parts = io.BytesIO(), [b""] * self.size
        torch.save(message, buffer)
        try:
            dist.all_gather_object(parts, buffer.getvalue(), group=self._group)
        except RuntimeError as error:
            raise RankError(
                f"Rank {self.rank} lost contact with the others: one of them died, never made this "
                f"call, or took longer than the group's timeout. Start the run again. ({error})"
            ) from error
        return [torch.load(io.BytesIO(p), self._device, weights_only=False) for p in parts]

    def exchange(self, subject: str, value: T, terms: Any = None) -> list[T]:
        """Return each rank's `value`, provided that all are at `subject` with equal `terms`."""
        if self.size == 1:
            return [value]
        label = subject, hashlib.sha256(repr(terms).encode()).digest()
        messages = self._gather((label, value))
        for rank, message in enumerate(messages):
            if isinstance(message, str):
                raise RankError(f"Rank {rank} failed with {message}")
        for rank, (theirs, _) in enumerate(messages):
            if theirs != messages[0][0]:
                raise RankError(
                    f"Ranks 0 and {rank} disagree about {messages[0][0][0]}. Every rank of a group "
                    "must make the same call, with the same model, data and options. If each rank "
                    "has data of its own, leave group out."
                )
        return [value for _, value in messages]

    def agree(self, problem: Problem, seed: int | None) -> int:
        """Check that all ranks have the same problem, and return the seed that they share."""
        if problem.gradient:
            raise ValueError(
                "group= sends only numbers between ranks, so it gives no gradient, but one is "
                "needed here. Use torch.no_grad(), or leave group out and average the gradients."
            )
        self._device, identity = problem.dynamics.device, problem.identity
        # Of a method that leaves torch, only numbers are known, and machines may round them apart.
        known = [record for record in map(identity.operations, PARTS) if record.is_whole]
        terms = problem.series.digest(), type(problem.dynamics.model).__name__, seed
        same = *terms, known, identity.parameters()
        return self.exchange(SETTINGS, seeds.resolve(seed), same)[0]

    def from_first(self, make: Callable[[], T]) -> T:
        """Call `make` on rank 0 alone, and return its result on every rank."""
        made: Any = None if self.rank else make()
        return self.exchange("what rank 0 is to make", made)[0]

    def count_jobs(self, least: int, cost: float = 0.0) -> int:
        """Return how many equal jobs to make of some work, so that the ranks share it evenly."""
        count = least if self.size == 1 else max(least, math.ceil(cost / ROUND))
        return count + -count % self.size

    def share(
        self,
        jobs: Sequence[Any],
        run: Callable[[Any], T],
        budget: Budget,
        work: Callable[[Any], float] = lambda _: 1.0,
    ) -> Iterator[T]:
        """Run each job on one rank, and give every rank all the results, in order, and their cost.

        In one process, a job runs only when its result is asked for, so that few are held at once.
        """
        if self.size == 1:
            return map(run, jobs)
        done: dict[int, T] = {}
        for by_rank in assign([work(job) for job in jobs], self.size):
            before = budget.cost
            mine = {i: run(jobs[i]) for i in by_rank[self.rank]}
            parts = self.exchange("the work to share", (mine, budget.cost - before), jobs)
            budget.cost = before + sum(spent for _, spent in parts)
            done.update(item for results, _ in parts for item in results.items())
        return map(done.pop, range(len(jobs)))
