"""Runs tasks within the limits, behind a progress bar, and keeps them in the checkpoint.

Every random number comes from a seed that is named after its task and its iteration. So a resumed
run just asks for the same work again, and whatever was done already is looked up.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from tqdm.auto import tqdm

from ... import seeds
from ...engines import limits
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


class Sampler:
    """As a context it shows the bar, and writes the checkpoint however the run ends."""

    def __init__(
        self, target: Target, seed: int | None, checkpoint: Checkpoint | None, progress: bool
    ) -> None:
        self.target, self._checkpoint, self._progress = target, checkpoint, progress

        def beginning() -> dict[str, Any]:
            given = None if seed is None else seeds.resolve(seed)
            saved = checkpoint.load(given) if checkpoint else None
            return saved or {
                "seed": seeds.resolve(seed),
                "cost": 0.0,
                "chains": {},
                "corrections": {},
            }

        saved = target.ranks.from_first(beginning)
        self.seed: int = saved["seed"]
        self._chains: dict[str, Chains] = saved["chains"]
        self._corrections: dict[str, np.ndarray] = saved["corrections"]
        target.engine.cost = saved["cost"]
        self._bar: Any = None
        self._unsaved = False

    def __enter__(self) -> Sampler:
        if self._progress:
            self._bar = tqdm(total=1, delay=2, leave=False, unit=" iterations", smoothing=0.05)
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
        if self._unsaved:
            self._save()

    def _save(self) -> None:
        if self._checkpoint is not None:
            cost = self.target.engine.cost
            self._checkpoint.save(self.seed, cost, self._chains, self._corrections)
        self._unsaved = False

    def _report(self, name: str, done: int, total: int) -> None:
        self._unsaved = True
        if self._checkpoint is not None and self._checkpoint.due:
            self._save()
        bar = self._bar
        if bar is not None:
            if (bar.desc, bar.total) != (name, total):
                # `reset` would draw the bar at once, however short the run.
                bar.desc, bar.total, bar.initial, bar.last_print_n, bar.n = name, total, 0, 0, 0
            bar.update(min(done, total) - bar.n)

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
                admit(self.target, [(self.rung(task), task.chains * total)])
            self._chains[task.name] = chains = warmup.advance(self.target, task, chains)
            stage = ", warm-up" if chains.count < task.warmup else ""
            self._report(f"level {task.rung.level}{stage}", chains.count, total)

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
                self._report(f"level {rung.level}", first + size, len(places))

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


def admit(target: Target, plan: Sequence[tuple[Rung, float]]) -> None:
    """Refuse a run of so many filters of each rung, if it is beyond the budget or the memory."""
    engine, problem = target.engine, target.problem
    for rung, _ in reversed(plan):
        engine.admit([rung])
    work = sum(count * (limits.cost(problem, rung) + FILTER_OVERHEAD) for rung, count in plan)
    engine.limits.require_budget(
        work, "a lower level, fewer particles or samples, or a larger rmse"
    )
    # The tables, and the copies of them that the estimates are worked out from.
    need = sum(6 * 8 * count * target.width(rung) for rung, count in plan)
    need += max(3 * 8 * target.held(rung) for rung, _ in plan) * bool(target.function)
    engine.limits.require_memory(need, "fewer samples or particles, or a smaller functional")
