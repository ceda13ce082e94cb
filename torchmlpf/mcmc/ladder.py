"""Decides which chains and corrections to run: on given levels, or whatever meets a given error."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..accuracy import allocation
from ..accuracy.work import work
from ..engines.rung import Rung
from ..errors import DivergenceError, warn
from ..filters.ladder import bias_order
from ..sde import seeds
from . import warmup
from .chains import Task
from .estimates import Sum
from .sampler import FILTER_OVERHEAD, Sampler, Trace, admit
from .target import Target

FLOOR = 200  # draws of each chain on a rung; with fewer, its error cannot be judged
# Of the log-likelihood. A correction's weight is a ratio of two estimates, so each needs less.
_VARIANCE = {"coupled": 0.8, "corrected": 0.4}
_JOINT = {"coupled": "max", "corrected": "mean"}
_POOR_WEIGHTS = 0.1  # their effective share, below which the lowest level is raised
_HIGHEST_LOWEST = 8
_NOISE_SHARE = 0.6  # of the mean square error; the rest is left for the bias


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

    def meet(self, rmse: np.ndarray, levels: range | None) -> None:
        """Add samples, and levels if none are given, until each quantity has its error.

        `rmse` is `(K,)`, and infinite for a quantity that does not matter.
        """
        order, bounded = bias_order(self.target.problem), np.isfinite(rmse)
        allowed, finest = np.square(rmse[bounded]), order.finest
        ladder = levels or self._first_levels(finest)
        samples = [2 * FLOOR] + [FLOOR] * (len(ladder) - 1)
        while True:
            self.run(ladder, samples)
            total = Sum(self.traces())
            excess = (total.variance[bounded] / (_NOISE_SHARE * allowed)).max()
            if not math.isfinite(excess):
                return warn("The error cannot be estimated from these chains, so rmse is not met.")
            if excess > 1:
                samples = self._more(total, ladder, samples, bounded, _NOISE_SHARE * allowed)
                continue
            bias = total.bias(order)
            left = allowed - total.variance[bounded]
            if ladder[-1] == finest or (bias is not None and (bias[1][bounded] <= left).all()):
                return None
            if levels is not None:
                size = "unknown" if bias is None else f"up to {bias[1][bounded].max() ** 0.5:.2g}"
                return warn(
                    f"The bias of level {ladder[-1]} is {size}, so rmse may not be met. Add "
                    "levels, or leave them open."
                )
            ladder, samples = range(ladder[0], ladder[-1] + 2), [*samples, FLOOR]

    def _first_levels(self, finest: int | None) -> range:
        """Three levels, from the lowest whose draws can be reweighted to the next."""
        top = math.inf if finest is None else finest
        lowest = 0
        while lowest < min(top, _HIGHEST_LOWEST):
            try:
                self.run(range(lowest, lowest + 2), [2 * FLOOR, FLOOR])
                if Sum(self.traces()).terms[1].shares.min() >= _POOR_WEIGHTS:
                    break
            except DivergenceError:
                if lowest + 1 == min(top, _HIGHEST_LOWEST):
                    raise
            lowest += 1
        return range(lowest, int(min(lowest + 2, top)) + 1)

    def _more(
        self, total: Sum, levels: range, have: list[int], bounded: np.ndarray, allowed: np.ndarray
    ) -> list[int]:
        """The next numbers of samples, on the way to the cheapest that meet `allowed`."""
        each = np.stack([term.variance[bounded] for term in total.terms])
        # Corrections are correlated with the lowest rung, so the parts need not sum to the whole.
        each *= total.variance[bounded] / np.maximum(each.sum(0), 1e-300)
        rungs = [term.trace.rung for term in total.terms]
        costs = [work(self.target.problem, r, 0.5) * r.particles + FILTER_OVERHEAD for r in rungs]
        wanted = 1.1 * allocation.optimal(each * np.array(have)[:, None], costs, allowed)
        self.admit(levels, [max(int(n), h) for n, h in zip(wanted, have, strict=True)])
        # A short run's variances are rough, so no rung grows more than fivefold on their word.
        return [min(max(math.ceil(n), h), 5 * h) for n, h in zip(wanted, have, strict=True)]
