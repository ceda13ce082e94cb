"""Decides which chains and corrections make up given levels, and with which seeds."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ... import seeds
from ...engines.rung import Rung
from . import warmup
from .chains import Task
from .sampler import Sampler, Trace, admit
from .target import Target

FLOOR = 200  # draws of each chain on a rung; with fewer, its error cannot be judged
# Of the log-likelihood. A correction's weight is a ratio of two estimates, so each needs less.
_VARIANCE = {"coupled": 0.8, "corrected": 0.4}
_JOINT = {"coupled": "max", "corrected": "mean"}


@dataclass(frozen=True)
class Design:
    """What the caller fixed. `particles` has one entry for all rungs, one for each, or none."""

    template: Rung
    method: str
    coupling: str
    particles: tuple[int, ...]
    chains: int
    warmup: int

    def tasks(self, target: Target, levels: range, samples: Sequence[int], seed: int) -> list[Task]:
        """One for each rung. Above the lowest, those of `"corrected"` run no chain."""
        tasks = []
        for i, (level, count) in enumerate(zip(levels, samples, strict=True)):
            given = self.particles[min(i, len(self.particles) - 1)] if self.particles else None
            rung = dataclasses.replace(
                self.template,
                level=level,
                particles=given or warmup.first_particles(target.problem),
                coupled=i > 0,
                joint=_JOINT[self.method] if i > 0 and self.coupling == "shared" else None,
            )
            name = f"level {level}" + f" above {levels[0]}" * (i > 0)
            # A rung that starts from the one below has only to adjust.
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
                )
            )
        return tasks


class Ladder:
    """The rungs of a run, which can grow. After Ctrl-C, `traces` has what was done by then."""

    def __init__(self, design: Design, sampler: Sampler) -> None:
        self.design, self.sampler, self.target = design, sampler, sampler.target
        self.tasks: list[Task] = []
        self._places: dict[str, dict[str, np.ndarray]] = {}

    def _corrects(self, task: Task) -> bool:
        return task.rung.coupled and self.design.method == "corrected"

    def _rung(self, task: Task, lowest: Task) -> Rung:
        if self._corrects(task) and task.variance:
            return dataclasses.replace(task.rung, particles=self.sampler.rung(lowest).particles)
        return self.sampler.rung(task)

    def admit(self, levels: range, samples: Sequence[int]) -> list[Task]:
        tasks = self.design.tasks(self.target, levels, samples, self.sampler.seed)
        plan = [(self._rung(t, tasks[0]), float(t.chains) * (t.warmup + t.samples)) for t in tasks]
        admit(self.target, plan)
        return tasks

    def run(self, levels: range, samples: Sequence[int]) -> None:
        """Bring each rung up to its number of samples."""
        self.tasks = tasks = self.admit(levels, samples)
        self.sampler.sample(tasks[0])
        self.admit(levels, samples)  # with the particles that warm-up chose
        for below, task in itertools.pairwise(tasks):
            if self._corrects(task):
                self._correct(task, tasks[0])
            else:
                self.sampler.sample(task, below)

    def _correct(self, task: Task, lowest: Task) -> None:
        """The corrections that a rung still lacks, spread evenly over the lowest rung's draws."""
        parts = self._places.setdefault(task.name, {})
        have = sum(map(len, parts.values()))
        if (more := task.samples - have) > 0:
            name = f"{task.name}, {more} after {have} of {lowest.samples}"
            parts[name] = (2 * np.arange(more) + 1) * lowest.samples // (2 * more)
            self.sampler.correct(name, self._rung(task, lowest), lowest, parts[name])

    def traces(self) -> list[Trace]:
        """From the lowest rung up to the last that has draws."""
        traces = []
        for task in self.tasks:
            if self._corrects(task):
                rung = self._rung(task, self.tasks[0])
                trace = self.sampler.corrections(rung, self._places.get(task.name, {}))
            else:
                trace = self.sampler.trace(task)
            if trace is None:
                break
            traces.append(trace)
        return traces
