"""Decides where in the time grid each of a model's accumulators goes back to 0."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..checks import unchecked
from ..data.covariate import covariate_reads
from ..data.grid import padded_times
from ..data.series import Series
from ..dynamics.batched import Dynamics
from ..errors import Attempt, warn


def as_totals(model: Any, parts: Sequence[Any]) -> tuple[list[Any], list[np.ndarray]]:
    """Move rows that are periods to their ends, if the model has accumulators to fill in them.

    Also returns, for each series, the times at which such periods begin.
    """
    listed = getattr(model, "accumulators", None)
    counts = isinstance(listed, (str, tuple, list, range, Mapping)) and len(listed)
    found = [
        part._as_totals()
        if counts and getattr(part, "_periods", None) is not None
        else (part, np.empty(0))
        for part in parts
    ]
    return [part for part, _ in found], [starts for _, starts in found]


def with_restarts(
    dynamics: Dynamics, series: Series, starts: list[np.ndarray], before: Sequence[bool] | None
) -> Series:
    """Give the grid its `restarts`: after rows, and at the start of a period that follows none.

    Args:
        starts: for each series of the call, the times at which its periods begin.
        before: which accumulators restart at `t0`, if the series goes on from an earlier row.
    """
    begins = np.tile(padded_times(starts), (len(series.lengths) // len(starts), 1))
    grid = series.grid.split_at(begins) if any(map(len, starts)) else series.grid
    goes_on = np.arange(1, series.rows) < series.lengths[:, None]
    restarts = np.zeros((*grid.steps.shape, len(dynamics.accumulators)), bool)
    restarts[:, grid.first_segment[1:-1]] = due_after(dynamics, series)[:, :-1] & goes_on[..., None]
    restarts[:, 0] = False if before is None else before
    for entry in np.flatnonzero(np.isfinite(begins[:, 0])):
        # An accumulator that is tied to a column goes on through the periods that lack a value.
        knots, rows = grid.knots[entry, :-1], np.arange(series.lengths[entry])
        opened = restarts[entry, grid.first_segment[rows]] | (rows == 0)[:, None]
        is_late = begins[entry, rows] > series.times[entry, rows]
        # A knot that is a period's start but for rounding has taken its place in the grid.
        slack = 1e-9 * np.diff(series.times[entry])[rows] + 8 * np.spacing(abs(knots).max())
        segments = np.searchsorted(knots, (begins[entry, rows] - slack)[is_late])
        restarts[entry, segments] |= opened[is_late]
    return dataclasses.replace(series, grid=dataclasses.replace(grid, restarts=restarts))


def due_after(dynamics: Dynamics, series: Series) -> np.ndarray:
    """Return `(B, T, A)`: whether each accumulator restarts after each row."""
    due = np.ones((len(series.lengths), series.rows, len(dynamics.accumulators)), bool)
    for i, column in enumerate(dynamics.columns):
        if column is not None and not series.values.is_meta:
            due[..., i] = ~series.values[..., column].isnan().cpu().numpy()
    return due


def require_columns(dynamics: Dynamics, series: Series) -> None:
    """Refuse an accumulator that is tied to a column which the data lack."""
    for component, column in zip(dynamics.accumulators, dynamics.columns, strict=True):
        if column is not None and not -series.width <= column < series.width:
            raise ValueError(
                f"{type(dynamics.model).__name__}.accumulators ties {dynamics.name_of(component)} "
                f"to column {column}, but the data have {series.width}. Count them from 0."
            )


def warn_of_next_period(dynamics: Dynamics, series: Series, x: Tensor) -> None:
    """Warn if a total is weighed by a covariate that, at the period's end, has the next value."""
    t = x.new_full((1,), series.times[0, 1], dtype=series.time_dtype(x.dtype))
    with covariate_reads() as reads, Attempt(), torch.no_grad(), unchecked():
        dynamics.log_weight(t, x, x, series.values[:1, 0].to(x.dtype))
    if any(
        (table._has_periods or table.interpolation == "previous") and at.flatten()[0] == t
        for table, at in reads
    ):
        warn(
            "The rows are totals, which are observed at the ends of their periods, where the "
            "covariate that weighs them already has the next period's value. Stamp each value "
            "with its period's end, (periods + 1).to_timestamp(), and give interpolation='next'."
        )


def warn_of_schedules(dynamics: Dynamics, series: Series, x: Tensor, count: int) -> None:
    """Warn if rows that lie between a column's own restart an accumulator which it reads.

    A row in the place of a missing report is no such row. The first `count` series are looked at.
    """
    if series.values.is_meta:
        return
    seen, looked_at = ~series.values[:count].isnan().cpu().numpy(), set()
    for entry, column in zip(*np.nonzero(~seen.all(1)), strict=True):
        rows = np.flatnonzero(seen[entry, :, column])
        # One value shows no spacing, unless another column has rows of its own.
        if column in looked_at or len(rows) < 1 + (seen[entry].any(1).sum() == len(rows)):
            continue
        times, last = series.times[entry], np.append(0, rows[:-1] + 1)
        spans, counted = times[rows + 1] - times[last], times[rows + 1] - times[rows]
        usual = np.sort(spans)[(len(spans) - 1) // 2]
        is_astray = seen[entry, rows - 1].any(1) & (abs(counted - usual) > 0.25 * usual)
        is_cut = (times[rows] > times[last]) & ((spans < 1.5 * usual) | is_astray)
        if is_cut.any():
            looked_at.add(column)
            own = series.select(np.array([entry]))
            if warn_of_cut(dynamics.of_entry(entry), own, x, int(rows[is_cut.argmax()]), column):
                return


def warn_of_cut(dynamics: Dynamics, series: Series, x: Tensor, row: int, column: int) -> bool:
    """Warn if a value reads an accumulator that the row before has restarted, and tell if it does.

    A model that lists its accumulators in a dictionary has said what it means.
    """
    listed = () if isinstance(dynamics.model.accumulators, Mapping) else dynamics.accumulators
    component = next((i for i in listed if _reads(dynamics, series, x, row, column, i)), None)
    if component is not None:
        names, times = dynamics.model.state_names, series.times[0]
        key = names[component] if isinstance(names, (tuple, list)) else component
        warn(
            f"Column {column} reads the accumulator {key!r} at time {times[row + 1]:.12g}, but "
            f"that restarted at {times[row]:.12g}, after a row without this column. To count "
            f"since the column's own last value, set accumulators = {{{key!r}: {column}}}. To "
            "restart after every row, give None in place of the column."
        )
    return component is not None


def _reads(
    dynamics: Dynamics, series: Series, x: Tensor, row: int, column: int, component: int
) -> bool:
    """Tell whether the weight of one value in the data depends on a component of the state."""
    y = torch.full_like(series.values[:, row], torch.nan, dtype=x.dtype)
    y[:, column] = series.values[:, row, column].detach()
    t, weights = x.new_full((1,), series.times[0, row + 1], dtype=series.time_dtype(x.dtype)), []
    with Attempt(), torch.no_grad(), unchecked():
        for factor in (1.0, 2.0, 1000.0):
            changed = x.detach().clone()
            changed[..., component] = factor * (1 + y[0, column].abs()).round()
            weights.append(dynamics.log_weight(t, x, changed, y).nan_to_num())
    return (column, component) in dynamics.exact or any((w != weights[0]).any() for w in weights)
