"""Reads one row of a stream."""

from __future__ import annotations

from typing import Any

import numpy as np
from torch import Tensor

from ...checks import finite_number
from ...data import dates, reading
from ...data.observations import Observations
from .position import Position


def read_time(t: Any) -> Any:
    """Return the time `t`, and refuse a date."""
    if dates.is_dated(t):
        raise ValueError(
            f"An online filter takes times as numbers, but got the date {t!r}. Pass the time since "
            "a fixed date in the model's unit, as in (date - start) / pandas.Timedelta('1D')."
        )
    return t


def read_row(
    t: Any, y: Any, at: Position, like: Tensor, fixed: bool
) -> tuple[Observations, int | None]:
    """Return the row as data that start at `at`, and the width of the stream's rows if known.

    Args:
        like: a tensor with the stream's dtype and device.
        fixed: whether that dtype is settled. Otherwise the row's own is taken.
    """
    time = finite_number(f"The time of row {at.rows}", read_time(t))
    # An array keeps the precision in which the time came, by which rounding error is forgiven.
    clock = t.reshape(1) if isinstance(t, (Tensor, np.ndarray, np.floating)) else [time]
    if at.time - time > reading.read_times(clock)[1] * abs(at.time):
        raise ValueError(
            f"Times must not fall, but row {at.rows} is at {time!r}, and the filter is at "
            f"{at.time!r}. Drop that row, or sort the stream."
        )
    row = _values(y, at.rows)[fixed].detach()
    if not isinstance(y, Tensor) or at.memories:
        row = row.to(like.device)
    row = row.to(like.dtype) if fixed else row
    width: int | None = row.shape[1]
    if width == 1 and row.isnan().all():
        width = at.width
        row = row.expand(1, width or 1)
    elif at.width not in (None, width):
        raise ValueError(
            f"Row {at.rows} has {width} values, but the earlier rows had {at.width}. Give one row "
            "at a time, with NaN for a missing component."
        )
    if time < at.time:
        clock = [at.time]
    return Observations(row, clock, t0=at.time, step=at.step), width


def _values(y: Any, number: int) -> tuple[Tensor, Tensor]:
    """Read `y` as one row `(1, k)`, in the two precisions of `read_values`."""
    name = f"y (row {number} of the stream)"
    if hasattr(y, "to_numpy"):  # It comes from pandas, polars, xarray or Arrow.
        y = np.asarray(y)
    if not isinstance(y, (Tensor, np.ndarray, np.generic)):
        y = y if isinstance(y, (list, tuple)) else [y]
        if any(isinstance(entry, Tensor) for entry in y):
            y = [entry.tolist() if isinstance(entry, Tensor) else entry for entry in y]
    elif y.ndim == 0:
        y = y.reshape(1) if isinstance(y, Tensor) else np.ma.atleast_1d(y)
    shape = tuple(y.shape if isinstance(y, Tensor) else np.array(y, dtype=object).shape)
    if len(shape) > 2 or shape[:-1] not in ((), (1,)):
        raise ValueError(
            f"{name} must be a number or have shape (k,), but has shape {shape}. Give one row at "
            "a time."
        )
    if len(shape) != 2:
        y = [y] if isinstance(y, (list, tuple)) else y[None]
    return reading.read_values(y, name)
