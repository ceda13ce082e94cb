"""The chains and corrections that make up an estimate on given levels, and their seeds."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ... import seeds
from ...engines.rung import Rung
from ...problem.problem import Problem
from . import tuning, warmup
from .chains import Task
from .runner import ChainRunner, Trace, Workload, admit

DRAWS_FLOOR = 200  # With fewer draws of each chain, the error of a rung cannot be estimated.
_FEWER_DRAWS = 64  # These are enough where the draws are nearly independent.
_SETTLING = 16  # the warm-up of chains that start tuned, and from nearly their own posterior
# A run is expected to take this many times its warm-up, and one with pairs this much more again.
_OUTLOOK, _MULTILEVEL_OUTLOOK = 3.0, 5.0
# The particle count is tuned to this variance of the log-likelihood estimate. A correction's weight
# is a ratio of two estimates, so each of them needs a smaller variance.
_VARIANCE = {"coupled": 0.8, "corrected": 0.4}


@dataclass(frozen=True)
class Design:
    """The caller's settings. `particles` has one entry for all rungs, one for each, or none."""

    template: Rung
    method: str
    coupling: str
    particles: tuple[int, ...]
    chains: int
    warmup: int
    is_multilevel: bool = False

    def tasks(
        self, problem: Problem, levels: range, samples: Sequence[int], seed: int
    ) -> list[Task]:
        """Return a task for each rung. With `"corrected"`, only the lowest one runs chains."""
        tasks = []
        for i, (level, count) in enumerate(zip(levels, samples, strict=True)):
            given = self.particles[min(i, len(self.particles) - 1)] if self.particles else None
            particles = given or tuning.first_particles(problem, self.template)
            rung = self.template.replace(level=level, particles=particles, coupled=i > 0)
            name = f"level {level}" + f" above {levels[0]}" * (i > 0)
            # Chains that start from those of the rung below need a shorter warm-up.
            later = max(self.warmup // 4, min(self.warmup, 100)) * (self.method == "coupled")
            tasks.append(
                Task(
                    name,
                    rung,
                    self.chains,
                    later if i else self.warmup,
                    count,
                    seeds.derive(seed, name),
                    variance=None if given else _VARIANCE[self.method],
                    defensive=self.method == "corrected" and len(levels) > 1,
                    outlook=_OUTLOOK * (_MULTILEVEL_OUTLOOK if self.is_multilevel else 1),
                    antithetic=self.is_multilevel and not i,
                )
            )
        return tasks


class GrowingLadder:
    """The rungs of a run, which can be extended. After Ctrl-C, `traces` has the draws so far."""

    def __init__(self, design: Design, runner: ChainRunner) -> None:
        self.design, self.runner, self.target = design, runner, runner.target
        self.tasks: list[Task] = []
        self.weights: list[float] = []  # those of the terms, if the latest run was given any
        self._asked: dict[str, int] = {}  # The number of draws in use, by task name.
        self._indices: dict[str, dict[str, np.ndarray]] = {}

    def _corrects(self, task: Task) -> bool:
        return task.rung.coupled and self.design.method == "corrected"

    def _rung(self, task: Task, lowest: Task) -> Rung:
        if not self._corrects(task):
            return self.runner.rung(task)
        tuned = self.runner.rung(lowest)
        particles = (tuned if task.variance else task.rung).particles
        return tuned.replace(level=task.rung.level, coupled=True, particles=particles)

    def drawn(self, levels: range) -> list[int]:
        """Count the draws that each chain has so far, on each rung of a ladder on these levels."""
        return [self._drawn(task) for task in self._tasks(levels, [0] * len(levels))]

    def _drawn(self, task: Task) -> int:
        if self._corrects(task):
            return sum(map(len, self._indices.get(task.name, {}).values()))
        return self._asked.get(task.name, 0)

    def _tasks(self, levels: range, samples: Sequence[int]) -> list[Task]:
        """Make the tasks. Once a pair's two levels are close, the pairs above it need no tuning."""
        tasks = self.design.tasks(self.target.problem, levels, samples, self.runner.seed)
        for i in range(2, len(tasks)):
            if tasks[i - 1].inherits or self.runner.is_close_pair(tasks[i - 1]):
                settling = min(tasks[i].warmup, _SETTLING)
                tasks[i] = dataclasses.replace(tasks[i], warmup=settling, inherits=True)
        return tasks

    def floors(self, levels: range) -> list[int]:
        """Return the fewest draws of each chain from which each rung's error can be estimated."""
        is_swift = bool(self.tasks) and self.runner.is_nearly_exact(self.tasks[0])
        return [2 * DRAWS_FLOOR] + [_FEWER_DRAWS if is_swift else DRAWS_FLOOR] * (len(levels) - 1)

    def loads(self, levels: range, samples: Sequence[int], stored: bool = False) -> list[Workload]:
        """Count the filters that these samples take on each rung.

        Args:
            stored: whether to leave out the filters that a checkpoint holds. It must be false for
                planning, or a resumed run would differ from one that was never stopped.
        """
        tasks, loads = self._tasks(levels, samples), []
        for task in tasks:
            total, drawn = task.warmup + task.samples, self._drawn(task)
            done = task.warmup + drawn if drawn else 0
            done = max(done, self.runner.iterations(task)) if stored else done
            lacking = float(task.chains) * max(total - done, 0)
            if not done and not self._corrects(task):
                lacking += warmup.extra_filters(task, self.target.prior.dim)
            rung = (
                self._rung(task, tasks[0])
                if drawn or stored or not self.tasks
                else self.foreseen_rung(task.rung.level, task.rung.coupled)
            )
            loads.append(Workload(rung, float(task.chains) * total, lacking))
        return loads

    def foreseen_rung(self, level: int, coupled: bool) -> Rung:
        """Return a rung with the caller's particle count, or the one warm-up will likely choose."""
        lowest, given = self.tasks[0], self.design.particles
        particles = self.runner.rung(lowest).particles
        if len(given) > 1:
            particles = given[min(level - lowest.rung.level, len(given) - 1)]
        return self.runner.rung(lowest).replace(level=level, coupled=coupled, particles=particles)

    def run(self, levels: range, samples: Sequence[int], weights: Sequence[float] = ()) -> None:
        """Bring each rung up to its number of samples. The `weights` count once all have them."""
        self.weights = []
        admit(self.target, self.loads(levels, samples, stored=True))
        self.tasks = tasks = self._tasks(levels, samples)
        self.runner.sample(tasks[0])
        self._asked[tasks[0].name] = tasks[0].samples
        # Warm-up may have chosen more particles.
        admit(self.target, self.loads(levels, samples, stored=True))
        for i in range(1, len(tasks)):
            self.tasks = tasks = self._tasks(levels, samples)
            below, task = tasks[i - 1 : i + 1]
            if self._corrects(task):
                self._correct(task, tasks[0])
            else:
                self.runner.sample(task, below)
                self._asked[task.name] = task.samples
        self.weights = list(weights)

    def _correct(self, task: Task, lowest: Task) -> None:
        """Run the corrections that a rung still lacks, at evenly spaced draws of the lowest."""
        parts = self._indices.setdefault(task.name, {})
        have = self._drawn(task)
        if (more := task.samples - have) > 0:
            name = f"{task.name}, {more} after {have} of {lowest.samples}"
            parts[name] = (2 * np.arange(more) + 1) * lowest.samples // (2 * more)
            self.runner.correct(name, self._rung(task, lowest), lowest, parts[name])

    def traces(self) -> list[Trace]:
        """Return the traces from the lowest rung up to the last one that has draws."""
        traces = []
        for task, weight in zip(self.tasks, self.weights or [1.0] * len(self.tasks), strict=True):
            if self._corrects(task):
                rung = self._rung(task, self.tasks[0])
                trace = self.runner.corrections(rung, self._indices.get(task.name, {}))
            else:
                trace = self.runner.trace(task)
            if trace is None:
                break
            traces.append(dataclasses.replace(trace, weight=weight))
        return traces
