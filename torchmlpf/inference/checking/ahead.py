"""Moves the filter's clouds at many rows one row ahead, blindly and all at once.

Each pair of a batch entry and a row becomes a series of one row, whose particles start from the
filter at the row before. Either engine then runs these as an ordinary batch.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from ...data.grid import TimeGrid
from ...dynamics.batched import Dynamics
from ...engines.rung import Rung
from ...laws.densities import FILLER
from ...problem.problem import Problem


@dataclass(frozen=True)
class Resumed(Rung):
    """A rung that starts from given `states`, `(B, R, N, dim)`, in place of the model's start."""

    states: Tensor = field(kw_only=True, compare=False, repr=False)

    def start(self, dynamics: Dynamics, batch_size: int, seed: int) -> tuple[Tensor, Tensor | None]:
        return self.states, None


def single_rows(problem: Problem, entries: np.ndarray, rows: np.ndarray) -> Problem:
    """Make a batch in which each series is the way to one of `rows`, in one of `entries`.

    Missing values are filled in, so that a run counts the particles at which a law is invalid.
    """
    series, grid, device = problem.series, problem.series.grid, problem.dynamics.device
    first, end = grid.first_segment[rows, None], grid.first_segment[rows + 1, None]
    count, own = int((end - first).max()), entries[:, None]
    # A row with fewer segments than the others ends with some of no length.
    places = np.minimum(first + np.arange(count + 1), end)
    is_real, segments = places[:, :-1] < end, np.minimum(places[:, :-1], end - 1)
    knots, steps = grid.knots[own, places], grid.steps[own, segments] * is_real
    times, at = knots[:, [0, -1]], torch.as_tensor(entries, device=device)
    unsplit = grid.unsplit and TimeGrid(times, steps.sum(1, keepdims=True), np.arange(2))
    events = numbers = None
    restarts = None if grid.restarts is None else grid.restarts[own, segments] & is_real[..., None]
    if series.events is not None and grid.events is not None:
        old = np.where(is_real, grid.events[own, segments], -1)
        events = series.events[at[:, None], torch.as_tensor(old.clip(min=0), device=device)]
        numbers = np.where(old >= 0, np.arange(count), -1)
    series = dataclasses.replace(
        series,
        times=times,
        grid=TimeGrid(knots, steps, np.array([0, count]), unsplit, numbers, restarts),
        lengths=np.ones_like(entries),
        step=series.step[entries],
        values=series.values[at, torch.as_tensor(rows, device=device), None].nan_to_num(FILLER),
        events=events,
        dates=(),
        params={name: values[at] for name, values in series.params.items()},
    )
    params = {name: values[at] for name, values in problem.dynamics.params.items()}
    dynamics = dataclasses.replace(problem.dynamics, params=params)
    return dataclasses.replace(problem, dynamics=dynamics, series=series, batch=(len(entries),))
