"""Runs tasks within the limits, and keeps them in the checkpoint.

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
from . import warmup
from .chains import Chains, Task
from .checkpoint import Checkpoint
from .target import ACCEPTED, DENSITY, FINE, LOST, Target

FEWEST_DRAWS = 4  # that half chains have a variance with
FILTER_OVERHEAD = 2e4  # what starting a filter takes, in particle-steps
_BATCH = 256  # corrections that run together


@dataclass(frozen=True)
class Trace:
    """The weighted draws of one rung. Traces of the same rung join along their axis of chains.

    The `K` quantities are the entries of each parameter, and then of the functional.

    Attributes:
        draws: `(chains, n, sides, K)`.
        means: the same, but with the functional averaged over the filter's paths.
        log_weights: `(chains, n, sides)`, which turn the draws into each side's posterior.
        accepted, lost: `(chains, n)`. Corrections propose nothing, so their `accepted` is `None`.
        places: `(n,)`, the draws of the lowest rung that corrections were made at.
        noise: the standard deviation of the log-likelihood that the chains moved by.
    """

    rung: Rung
    draws: np.ndarray
    means: np.ndarray
    log_weights: np.ndarray
    accepted: np.ndarray | None
    lost: np.ndarray
    places: np.ndarray | None = None
    noise: float = 0.0


class ChainRunner:
    """Runs chains and corrections. As a context manager it saves them however the run ends."""

    def __init__(self, target: Target, checkpoint: Checkpoint | None) -> None:
        self.target, self._checkpoint, context = target, checkpoint, target.context

        def beginning() -> dict[str, Any]:
            saved = checkpoint.load(context.options.seed) if checkpoint else None
            seed = saved["seed"] if saved else seeds.resolve(context.options.seed)
            return saved or {"seed": seed, "cost": 0.0, "chains": {}, "corrections": {}}

        saved = context.from_first_rank(beginning)
        self.seed: int = saved["seed"]
        self._chains: dict[str, Chains] = saved["chains"]
        self._corrections: dict[str, np.ndarray] = saved["corrections"]
        context.cost = saved["cost"]
        self._unsaved = False

    def __enter__(self) -> ChainRunner:
        return self

    def __exit__(self, *_: object) -> None:
        if self._unsaved:
            self._save()

    def _save(self) -> None:
        if self._checkpoint is not None:
            cost = self.target.context.cost
            self._checkpoint.save(self.seed, cost, self._chains, self._corrections)
        self._unsaved = False

    def _note_progress(self, stage: str) -> None:
        self._unsaved = True
        if self._checkpoint is not None and self._checkpoint.due:
            self._save()
        if self.target.context.bar is not None:
            self.target.context.bar.set_description_str(stage, refresh=False)

    def sample(self, task: Task, below: Task | None = None) -> None:
        """Run a task's chains as far as it asks. They start from those of `below`, if given."""
        if task.name not in self._chains:
            source = None
            if below is not None:  # from its first draws, which are the same however long it ran
                source = self._chains[below.name]
                source = dataclasses.replace(source, current=source.table[:, below.warmup])
            self._chains[task.name] = warmup.start(self.target, task, source)
        total, admitted = task.warmup + task.samples, task.rung.particles
        while (chains := self._chains[task.name]).count < total:
            if chains.particles > admitted:
                admitted = chains.particles
                admit(
                    self.target,
                    [
                        Workload(
                            self.rung(task),
                            task.chains * total,
                            task.chains * (total - chains.count),
                        )
                    ],
                )
            self._chains[task.name] = chains = warmup.advance(self.target, task, chains)
            stage = ", warm-up" if chains.count < task.warmup else ""
            self._note_progress(f"level {task.rung.level}{stage}")

    def iterations(self, task: Task) -> int:
        """Count the iterations, with warm-up, or the corrections that are stored for a task."""
        if task.name in self._chains:
            return self._chains[task.name].count
        batches = self._corrections.items()
        return sum(rows.shape[1] for key, rows in batches if key.startswith(f"{task.name}, "))

    def rung(self, task: Task) -> Rung:
        """With the particles that warm-up chose."""
        chains = self._chains.get(task.name)
        return dataclasses.replace(task.rung, particles=(chains or task.rung).particles)

    def _kept(self, task: Task) -> np.ndarray:
        chains = self._chains[task.name]
        return chains.table[:, task.warmup : min(chains.count, task.warmup + task.samples)]

    def trace(self, task: Task) -> Trace | None:
        """The draws of a task so far, or `None` if they are too few to say anything."""
        if task.name not in self._chains or (rows := self._kept(task)).shape[1] < FEWEST_DRAWS:
            return None
        trace = _decoded(self.target, self.rung(task), rows)
        noise = self._chains[task.name].noise
        return dataclasses.replace(trace, accepted=rows[..., ACCEPTED] > 0, noise=noise)

    def correct(self, name: str, rung: Rung, lowest: Task, places: np.ndarray) -> None:
        """Run a coupled filter at each of some draws of `lowest`. They are all independent."""
        size = max(1, _BATCH // lowest.chains)
        for first in range(0, len(places), size):
            key = f"{name} from {first}"
            if key not in self._corrections:
                states = self._kept(lowest)[:, places[first : first + size]]
                seed = seeds.derive(lowest.seed, key)
                rows = self.target(states[..., self.target.point], rung, seed)
                rows[..., DENSITY] = states[..., DENSITY]
                self._corrections[key] = rows
                self._note_progress(f"level {rung.level}")

    def corrections(self, rung: Rung, parts: dict[str, np.ndarray]) -> Trace | None:
        """Those that are done, of the named calls of `correct` with their places."""
        rows, places = [], []
        for name, wanted in parts.items():
            first = 0
            while (batch := self._corrections.get(f"{name} from {first}")) is not None:
                rows.append(batch)
                first += batch.shape[1]
            places.append(wanted[:first])
        if sum(map(len, places)) < FEWEST_DRAWS:
            return None
        where = np.concatenate(places)
        order = np.argsort(where, kind="stable")
        trace = _decoded(self.target, rung, np.concatenate(rows, 1)[:, order])
        return dataclasses.replace(trace, places=where[order])


def _decoded(target: Target, rung: Rung, rows: np.ndarray) -> Trace:
    shape = (*rows.shape[:2], rung.sides)
    z = np.ascontiguousarray(rows[..., target.point]).reshape(-1, target.prior.dim)
    params = target.prior.rounded(target.prior.constrain(z)[0], torch.float64)
    flat = np.concatenate([p.numpy().reshape(*shape[:2], 1, -1) for p in params.values()], -1)
    values = rows[..., target.point.stop :].reshape(*shape, 2, target.outputs)
    means, draws = (
        np.concatenate([flat.repeat(rung.sides, 2), values[..., i, :]], -1) for i in range(2)
    )
    log_weights = rows[..., FINE : FINE + rung.sides] - rows[..., DENSITY, None]
    return Trace(rung, draws, means, log_weights, None, rows[..., LOST] > 0)


class Workload(NamedTuple):
    """How many filters of a rung a run has in all, and how many of them are yet to be run."""

    rung: Rung
    filters: float
    lacking: float

    def charge(self, target: Target) -> float:
        return self.lacking * (self.rung.cost(target.problem) + FILTER_OVERHEAD)


def admit(target: Target, loads: Sequence[Workload]) -> None:
    """Refuse a run that is beyond the budget or the memory, or else put it on the progress bar."""
    context = target.context
    if any(load.lacking for load in loads):
        remedy = "a lower level, fewer particles or samples, or a larger rmse"
        context.require_budget(sum(load.charge(target) for load in loads), remedy)
    for load in loads:
        context.require_room([load.rung])
    # This counts the tables, and the copies of them that the estimates are worked out from.
    need = sum(6 * 8 * load.filters * target.width(load.rung) for load in loads)
    need += max(3 * 8 * target.held(load.rung) for load in loads) * bool(target.function)
    context.require_memory(need, "fewer samples or particles, or a smaller functional")
    context.expect(sum(load.lacking * load.rung.cost(target.problem) for load in loads))
