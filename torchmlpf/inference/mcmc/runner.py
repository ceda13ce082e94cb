"""Execution of chains and corrections within the budget and memory limits, with checkpoints.

Every random number comes from a seed that is named after its task and its iteration. So a resumed
run just asks for the same work again, and whatever was done already is looked up.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from ... import seeds
from ...engines.rung import Rung
from ...problem.problem import Problem
from . import warmup
from .chains import Chains, Task
from .checkpoint import Checkpoint
from .target import ACCEPTED, COARSE, DENSITY, FILTER_OVERHEAD, FINE, INDEPENDENT, LOST, Target

FEWEST_DRAWS = 4  # Each half of a split chain needs two draws to have a variance.
_JUDGED = 80  # A shorter warm-up says too little of how its chains mix.
_CLOSE = 1.0  # the standard deviation of the log-ratio of two likelihoods that are much alike
_BATCH = 256  # The number of corrections that run together.


@dataclass(frozen=True)
class Trace:
    """The weighted draws of one rung. Traces of the same rung join along their axis of chains.

    The `K` quantities are the entries of each parameter, and then of the functional.

    Attributes:
        draws: the quantities at each draw, `(chains, n, sides, K)`.
        means: the same as `draws`, but with the functional averaged over the filter's paths.
        log_weights: `(chains, n, sides)`, which turn the draws into each side's posterior.
        points: the unconstrained parameters of the draws, `(chains, n, dim)`.
        accepted: whether each proposal was accepted, `(chains, n)`; `None` for corrections.
        lost: whether particles turned NaN or infinite in each filter, `(chains, n)`.
        indices: the positions `(n,)` of the lowest rung's draws at which corrections were made.
        noise: the standard deviation of the log-likelihood estimate in the chains' target.
        weight: what the rung's term is multiplied by in the sum.
    """

    rung: Rung
    draws: np.ndarray
    means: np.ndarray
    log_weights: np.ndarray
    points: np.ndarray
    lost: np.ndarray
    accepted: np.ndarray | None = None
    indices: np.ndarray | None = None
    noise: float = 0.0
    weight: float = 1.0


class ChainRunner:
    """A runner of chains and corrections. As a context manager, it saves them on any exit."""

    def __init__(self, target: Target, checkpoint: Checkpoint | None) -> None:
        self.target, self._checkpoint, runner = target, checkpoint, target.runner

        def beginning() -> dict[str, Any]:
            saved = checkpoint.load(runner.options.seed) if checkpoint else None
            seed = saved["seed"] if saved else seeds.resolve(runner.options.seed)
            return saved or {"seed": seed, "cost": 0.0, "chains": {}, "corrections": {}}

        saved = runner.ranks.from_first(beginning)
        self.seed: int = saved["seed"]
        self._chains: dict[str, Chains] = saved["chains"]
        self._corrections: dict[str, np.ndarray] = saved["corrections"]
        runner.budget.cost = saved["cost"]
        self._unsaved = False

    def __enter__(self) -> ChainRunner:
        return self

    def __exit__(self, *_: object) -> None:
        if self._unsaved:
            self._save()

    def _save(self) -> None:
        if self._checkpoint is not None:
            cost = self.target.runner.budget.cost
            self._checkpoint.save(self.seed, cost, self._chains, self._corrections)
        self._unsaved = False

    def _note_progress(self, stage: str) -> None:
        self._unsaved = True
        if self._checkpoint is not None and self._checkpoint.due:
            self._save()
        self.target.runner.budget.bar.describe(stage)

    def sample(self, task: Task, below: Task | None = None) -> None:
        """Run a task's chains as far as it asks. They start from those of `below`, if given."""
        if task.name not in self._chains:
            source = None
            if below is not None:
                # Start from its first kept draws, which do not depend on how long it ran.
                source = self._chains[below.name]
                source = dataclasses.replace(source, current=source.table[:, below.warmup])
            self._chains[task.name] = warmup.start(self.target, task, source)
        total, admitted = task.warmup + task.samples, task.rung.particles
        while (chains := self._chains[task.name]).count < total:
            if chains.particles > admitted and chains.count >= chains.search:
                admitted = chains.particles
                filters, lacking = task.chains * total, task.chains * (total - chains.count)
                admit(self.target, [Workload(self.rung(task), filters, lacking)])
            self._chains[task.name] = chains = warmup.advance(self.target, task, chains)
            stage = ", warm-up" if chains.count < task.warmup else ""
            self._note_progress(f"level {task.rung.level}{stage}")

    def iterations(self, task: Task) -> int:
        """Count the iterations, with warm-up, or the corrections that are stored for a task."""
        if task.name in self._chains:
            return self._chains[task.name].count
        batches = self._corrections.items()
        return sum(rows.shape[1] for key, rows in batches if key.startswith(f"{task.name}, "))

    def has_chains_from(self, level: int) -> bool:
        """Tell whether a ladder that starts on this level has been begun."""
        return f"level {level}" in self._chains

    def rung(self, task: Task) -> Rung:
        """Return the task's rung with the particle count and the proposal that warm-up chose."""
        chains = self._chains.get(task.name)
        return task.rung if chains is None else chains.rung(task)

    def _warm_rows(self, task: Task) -> np.ndarray | None:
        """Return the last rows of a guided warm-up that is over, which later draws never change."""
        chains = self._chains.get(task.name)
        if chains is None or chains.anchors is None or not _JUDGED <= task.warmup <= chains.count:
            return None
        return chains.table[:, task.warmup - _JUDGED // 2 : task.warmup]

    def is_nearly_exact(self, task: Task) -> bool:
        """Tell whether a task's guided chains accept most of their independence proposals."""
        rows = self._warm_rows(task)
        return rows is not None and (rows[..., ACCEPTED] * rows[..., INDEPENDENT]).mean() > 0.5

    def is_close_pair(self, task: Task) -> bool:
        """Tell whether such chains also find their two levels' posteriors much alike."""
        rows = self._warm_rows(task)
        if rows is None or not self.is_nearly_exact(task):
            return False
        with np.errstate(invalid="ignore"):  # A side of no weight makes this NaN, and so false.
            return bool((rows[..., FINE] - rows[..., COARSE]).std() < _CLOSE)

    def _kept(self, task: Task) -> np.ndarray:
        chains = self._chains[task.name]
        return chains.table[:, task.warmup : min(chains.count, task.warmup + task.samples)]

    def trace(self, task: Task) -> Trace | None:
        """Return the draws of a task so far, or `None` if they are too few for an estimate."""
        if task.name not in self._chains or (rows := self._kept(task)).shape[1] < FEWEST_DRAWS:
            return None
        accepted, noise = rows[..., ACCEPTED] > 0, self._chains[task.name].noise
        return _decoded(self.target, self.rung(task), rows, accepted=accepted, noise=noise)

    def correct(self, name: str, rung: Rung, lowest: Task, indices: np.ndarray) -> None:
        """Run an independent coupled filter at each of the draws of `lowest` at `indices`."""
        size = max(1, _BATCH // lowest.chains)
        for first in range(0, len(indices), size):
            key = f"{name} from {first}"
            if key not in self._corrections:
                states = self._kept(lowest)[:, indices[first : first + size]]
                seed = seeds.derive(lowest.seed, key)
                rows = self.target(states[..., self.target.point], rung, seed)
                rows[..., DENSITY] = states[..., DENSITY]
                self._corrections[key] = rows
                self._note_progress(f"level {rung.level}")

    def corrections(self, rung: Rung, parts: dict[str, np.ndarray]) -> Trace | None:
        """Return the finished corrections, or `None` if they are too few for an estimate.

        `parts` maps the `name` of each call of `correct` to its `indices`.
        """
        rows, indices = [], []
        for name, wanted in parts.items():
            first = 0
            while (batch := self._corrections.get(f"{name} from {first}")) is not None:
                rows.append(batch)
                first += batch.shape[1]
            indices.append(wanted[:first])
        if sum(map(len, indices)) < FEWEST_DRAWS:
            return None
        where = np.concatenate(indices)
        order = np.argsort(where, kind="stable")
        return _decoded(self.target, rung, np.concatenate(rows, 1)[:, order], indices=where[order])


def _decoded(target: Target, rung: Rung, rows: np.ndarray, **more: Any) -> Trace:
    """Convert rows `(chains, n, width)` into a trace of constrained, weighted draws."""
    shape, points = (*rows.shape[:2], rung.sides), rows[..., target.point]
    z = np.ascontiguousarray(points).reshape(-1, target.prior.dim)
    params = target.prior.rounded(target.prior.constrain(z)[0], torch.float64)
    flat = np.concatenate([p.numpy().reshape(*shape[:2], 1, -1) for p in params.values()], -1)
    values = rows[..., target.point.stop :].reshape(*shape, 2, target.outputs)
    means, draws = (
        np.concatenate([flat.repeat(rung.sides, 2), values[..., i, :]], -1) for i in range(2)
    )
    log_weights = rows[..., FINE : FINE + rung.sides] - rows[..., DENSITY, None]
    return Trace(rung, draws, means, log_weights, points, rows[..., LOST] > 0, **more)


class Workload(NamedTuple):
    """The number of `filters` that a rung takes in all, of which `lacking` are yet to be run."""

    rung: Rung
    filters: float
    lacking: float

    def charge(self, problem: Problem) -> float:
        """Return the cost of the remaining filters in particle-steps, overhead included."""
        return self.lacking * (self.rung.cost(problem) + FILTER_OVERHEAD)


def admit(target: Target, loads: Sequence[Workload]) -> None:
    """Refuse a run that is beyond the budget or the memory, or else put it on the progress bar."""
    runner = target.runner
    if any(load.lacking for load in loads):
        remedy = "a lower level, fewer particles or samples, or a larger rmse"
        runner.budget.require(sum(load.charge(target.problem) for load in loads), remedy)
    for load in loads:
        runner.require_room([load.rung])
    # This counts the tables, and the copies of them that the estimates are worked out from.
    need = sum(6 * 8 * load.filters * target.width(load.rung) for load in loads)
    need += max(3 * 8 * target.numbers_held(load.rung) for load in loads) * bool(target.function)
    runner.memory.require(need, "fewer samples or particles, or a smaller functional")
    runner.budget.expect(sum(load.lacking * load.rung.cost(target.problem) for load in loads))
