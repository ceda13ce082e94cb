"""Fixed-lag smoothing and quantiles are computed here, from either engine's particle history."""

from __future__ import annotations

import dataclasses
from typing import Any

import torch
from torch import Tensor

from ..checks import unchecked
from ..engines.run import History, Run
from ..engines.rung import Rung
from ..engines.tensor.constants import Constants
from ..problem.problem import Problem
from ..resampling import quantiles
from ..resampling.weights import effective_size, moments, normalise


class Genealogy:
    """A queue of clouds that knows, for each newest particle, its ancestor in the oldest cloud.

    It is a queue made of two stacks, so a cloud costs three gathers however long the queue is.
    The *pivot* is the newest cloud of the older stack.
    """

    def __init__(self) -> None:
        self._newer: list[tuple[Tensor, Tensor]] = []  # values, and each particle's parent
        self._older: list[tuple[Tensor, Tensor]] = []  # values, and the pivot's ancestors in them
        self._to_pivot = torch.empty(0)  # each newest particle's ancestor in the pivot

    def __len__(self) -> int:
        return len(self._newer) + len(self._older)

    def push(self, values: Tensor, parents: Tensor) -> None:
        self._newer.append((values, parents))
        if self._older:
            self._to_pivot = self._to_pivot.gather(-1, parents)

    def pop(self) -> tuple[Tensor, Tensor]:
        """Remove the oldest values `(..., N, k)`, and return them with the ancestors' indices."""
        if not self._older:
            like = self._newer[-1][1]
            line = self._to_pivot = torch.arange(like.shape[-1], device=like.device).expand_as(like)
            while self._newer:
                values, parents = self._newer.pop()
                self._older.append((values, line))
                line = parents.gather(-1, line)
        values, line = self._older.pop()
        return values, line.gather(-1, self._to_pivot)


def weights_and_values(
    problem: Problem, states: Tensor, log_weights: Tensor
) -> tuple[Tensor, Tensor]:
    """Return a cloud's normalised weights `(B, R, sides, N)`, and its functional `(..., N, k)`."""
    return normalise(log_weights[:, :, : states.shape[2]].double())[1], values_of(problem, states)


def values_of(problem: Problem, states: Tensor) -> Tensor:
    """Evaluate the functional on each side's states, `(B, R, sides, N, dim)`."""
    if problem.dynamics.functional is None:
        return states
    with unchecked():
        return torch.stack([problem.dynamics.values(x) for x in states.unbind(2)], 2)


def living_moments(weights: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean and the variance of a cloud, which are NaN if it has no weight."""
    dead = weights.sum(-1, keepdim=True) == 0
    mean, variance = moments(weights, values)
    return mean.masked_fill(dead, torch.nan), variance.masked_fill(dead, torch.nan)


class RowRecorder:
    """The base of callbacks that work out further `columns` of a run, a few rows at a time."""

    def __init__(self, problem: Problem, rung: Rung) -> None:
        self.problem, self.rung, device = problem, rung, problem.dynamics.device
        self.points = quantiles.grid(rung.quantiles, device) if rung.quantiles else None
        self.columns: dict[str, Any] = {}

    def record(self, at: int | slice, weights: Tensor, values: Tensor, size: Tensor | None) -> None:
        """Record a cloud's quantiles, and its moments if it has a `size` in effective lineages."""
        entries = {}
        if size is not None:
            mean, variance = living_moments(weights, values)
            entries = {"mean": mean, "variance": variance, "lineages": size}
        if self.points is not None:
            entries["sketch"] = quantiles.sketch(weights, values, self.points)
        for name, entry in entries.items():
            if name not in self.columns:
                rows, own = self.problem.series.rows, entry.shape[weights.ndim - 1 :]
                self.columns[name] = entry.new_empty(*entry.shape[:3], rows, *own)
            self.columns[name][:, :, :, at] = entry

    def complete(self, run: Run) -> Run:
        """Add what was recorded to the run that it was recorded from."""
        filtered = run.mean if self.rung.lag or self.rung.smooths else None
        return dataclasses.replace(run, filtered=filtered, **self.columns)


class FixedLag(RowRecorder):
    """A callback that records what a rung's `lag` and `quantiles` ask for.

    It weighs each particle's ancestor `lag` rows back by that particle's own weight, as in
    Kitagawa, "Monte Carlo filter and smoother for non-Gaussian nonlinear state space models".
    Each side of a pair follows its own ancestry, and so is a smoother by itself.
    """

    def __init__(self, problem: Problem, rung: Rung) -> None:
        super().__init__(problem, rung)
        self.genealogy = Genealogy()
        self.constants = Constants(problem.dynamics.device)

    def __call__(self, history: History) -> None:
        lag, last = self.rung.lag, self.problem.series.rows - 1
        for i, parents in enumerate(history.ancestors):
            row = history.first + i
            with self.constants.kept():
                weights, values = weights_and_values(
                    self.problem, history.states[i], history.log_weights[i]
                )
            if not lag:
                self.record(row, weights, values, None)
                continue
            self.genealogy.push(values, parents)
            while len(self.genealogy) > (0 if row == last else lag):
                values, places = self.genealogy.pop()
                values = values.gather(-2, places[..., None].expand_as(values))
                shares = torch.zeros_like(weights).scatter_add_(-1, places, weights.detach())
                self.record(row - len(self.genealogy), weights, values, effective_size(shares))
