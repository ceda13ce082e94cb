"""Fixed-lag smoothing and quantiles, from the weighted clouds that either engine shows."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..checks import unchecked
from ..errors import BudgetError, warn
from ..resampling.weights import effective_size, moments, normalise
from . import limits, quantiles
from .context import Engine
from .rung import Problem, Run, Rung, Trail


class Genealogy:
    """A queue of clouds that knows, for each newest particle, its ancestor in the oldest cloud.

    It is a queue made of two stacks, so a cloud costs three gathers however long the queue is.
    """

    def __init__(self) -> None:
        self._newer: list[tuple[Tensor, Tensor]] = []  # values, and each particle's parent
        self._older: list[tuple[Tensor, Tensor]] = []  # values, and the ancestors of the pivot
        self._to_pivot = torch.empty(0)  # from the newest cloud to the newest of `_older`

    def __len__(self) -> int:
        return len(self._newer) + len(self._older)

    def push(self, values: Tensor, parents: Tensor) -> None:
        self._newer.append((values, parents))
        if self._older:
            self._to_pivot = self._to_pivot.gather(-1, parents)

    def pop(self) -> tuple[Tensor, Tensor]:
        """The oldest values, `(..., N, k)`, and the newest particles' places in them."""
        if not self._older:
            like = self._newer[-1][1]
            line = self._to_pivot = torch.arange(like.shape[-1], device=like.device).expand_as(like)
            while self._newer:
                values, parents = self._newer.pop()
                self._older.append((values, line))
                line = parents.gather(-1, line)
        values, line = self._older.pop()
        return values, line.gather(-1, self._to_pivot)


def weighed(
    problem: Problem, rung: Rung, states: Tensor, log_weights: Tensor
) -> tuple[Tensor, Tensor]:
    """A cloud's normalised weights `(C, R, sides, N)`, and its functional `(C, R, sides, N, k)`."""
    if problem.dynamics.functional is not None:
        with unchecked():
            states = torch.stack([problem.dynamics.values(x) for x in states.unbind(2)], 2)
    return normalise(log_weights[:, :, : rung.sides].double())[1], states


def living_moments(weights: Tensor, values: Tensor) -> dict[str, Tensor]:
    """A `Run`'s `mean` and `variance` at one row."""
    dead = weights.sum(-1, keepdim=True) == 0
    mean, variance = (part.masked_fill(dead, torch.nan) for part in moments(weights, values))
    return {"mean": mean, "variance": variance}


class _Watcher:
    """Weighs each particle's ancestor `lag` rows back by that particle's own weight.

    The smoother of Kitagawa, "Monte Carlo filter and smoother for non-Gaussian nonlinear state
    space models". Each side of a pair follows its own ancestry, and so is a smoother by itself.
    """

    def __init__(self, problem: Problem, rung: Rung) -> None:
        self.problem, self.rung, self.done = problem, rung, 0
        self.genealogy = Genealogy()
        self.columns: dict[str, Any] = {}
        device = problem.dynamics.device
        self.points = quantiles.grid(rung.quantiles, device) if rung.quantiles else None

    def __call__(self, trail: Trail) -> None:
        lag, last = self.rung.lag, self.problem.series.intervals - 1
        for i, parents in enumerate(trail.ancestors):
            weights, values = weighed(
                self.problem, self.rung, trail.states[i], trail.log_weights[i]
            )
            if not lag:
                self._record(weights, values, {})
                continue
            self.genealogy.push(values, parents)
            while len(self.genealogy) > (0 if trail.first + i == last else lag):
                values, places = self.genealogy.pop()
                values = values.gather(-2, places[..., None].expand_as(values))
                shares = torch.zeros_like(weights).scatter_add_(-1, places, weights.detach())
                entries = {**living_moments(weights, values), "lineages": effective_size(shares)}
                self._record(weights, values, entries)

    def _record(self, weights: Tensor, values: Tensor, entries: dict[str, Tensor]) -> None:
        if self.points is not None:
            entries["sketch"] = quantiles.sketch(weights, values, self.points)
        for name, entry in entries.items():
            if name not in self.columns:
                rows = self.problem.series.intervals
                self.columns[name] = entry.new_empty(*entry.shape[:3], rows, *entry.shape[3:])
            self.columns[name][:, :, :, self.done] = entry
        self.done += 1


def run(engine: Engine, rung: Rung, seed: int) -> Run:
    """`engine.run`, with what the rung's `lag` and `quantiles` ask for."""
    if not rung.lag and not rung.quantiles:
        return engine.run(rung, seed)
    watcher = _Watcher(engine.problem, rung)
    plain = engine.run(rung, seed, watch=watcher)
    return dataclasses.replace(plain, filtered=plain.mean if rung.lag else None, **watcher.columns)


def require_room(engine: Engine, rungs: Sequence[Rung], pieces: Sequence[Rung]) -> None:
    """Refuse `rungs`, which run in such `pieces`, if their watching would not fit in memory."""
    problem = engine.problem
    if not any(rung.lag or rung.quantiles for rung in rungs):
        return
    value = problem.outputs * problem.dynamics.dtype.itemsize

    def clouds(rung: Rung) -> float:
        return float(problem.cases) * rung.replicates * rung.sides

    need = max(
        clouds(rung) * rung.particles * ((rung.lag + 1) * (value + 8) + 32 * (1 + problem.outputs))
        + limits.working_bytes(problem, rung, engine.name == "fused")
        for rung in pieces
    )
    for rung in rungs:
        if rung.quantiles:  # twice, as the sketches are joined at the end
            knots = problem.series.intervals * len(quantiles.grid(rung.quantiles))
            need += 2 * clouds(rung) * knots * value
    if need > engine.limits.memory:
        raise BudgetError(
            f"With this lag and these quantiles the run would need about {need / 1e9:.3g} GB of "
            f"memory, but the limit is {engine.limits.memory / 1e9:.3g} GB. Use a shorter lag or "
            "fewer particles or replicates, or raise memory=."
        )


def check_lineages(problem: Problem, runs: Sequence[Run]) -> None:
    """Warn if resampling has left a smoother so few ancestors that its spread is lost."""
    for rung, counts in ((run.rung, run.lineages) for run in runs):
        if counts is None or counts.is_meta:
            continue
        total = counts.sum(1)
        few = (total > 0) & (total < min(1 + 0.01 * rung.particles * rung.replicates, 10))
        if rung.particles >= 10 and few.any():
            case, side, row = few.nonzero()[0].tolist()
            warn(
                f"With lag={rung.lag}, the smoother rests on as few as {total[few].min():.1f} "
                f"ancestors, first at {problem.when(case, row)} "
                f"on level {rung.level - side}. Its mean is noisy there, and its variance and "
                "quantiles are too narrow. Use a shorter lag or more particles."
            )
            return
