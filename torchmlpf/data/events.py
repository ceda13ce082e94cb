"""Events are known changes of the state at known times, such as doses."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..checks import uncompiled
from . import dates, reading


class Events:
    """At each of these times, the state `x` becomes the model's `event(t, x, value)`.

    A row of data at the same time as an event is observed first. Events that share a time take
    place in the order given.

    Args:
        times: numbers on the data's clock, never falling; or dates, if the data have dates.
        values: one row per time, of shape `(n,)` or `(n, k)`. The model gets one row, `(k,)`.
    """

    @uncompiled
    def __init__(self, times: Any, values: Any) -> None:
        if getattr(times, "requires_grad", False):
            raise ValueError(
                "The times of events have no gradient, as the time steps stop at them. Detach "
                "them, and learn a delay as a smooth term of the drift."
            )
        if np.ndim(times.detach().cpu() if isinstance(times, Tensor) else times) == 0:
            raise ValueError(
                f"times must hold one time per event, as in [0, 12], but is {times!r}."
            )
        if not hasattr(values, "__len__") or getattr(values, "ndim", 1) == 0:
            raise ValueError(
                f"values must hold one row per event, as in [320, 160], but is {values!r}."
            )
        if len(times) != len(values):
            raise ValueError(
                f"Expected one row of values per event, but got {len(times)} times and "
                f"{len(values)} rows."
            )
        self._precision = 2.0**-52
        if len(times) == 0:  # as for a subject who was given no dose
            self.times, self.values = np.empty(0), torch.empty(0, 0, dtype=torch.float64)
            return
        if dates.is_dated(times):
            self.times = dates.as_stamps(times)
            reading.require_ordered(dates.in_days(self.times), self.times)
        else:
            self.times, self._precision = reading.read_times(times)
            reading.require_ordered(self.times)
        self.values = reading.read_exactly(values, "The values of events")
        if not self.values.is_meta and self.values.isnan().any():
            raise ValueError(
                f"Every event needs its values, but row {int(self.values.isnan().nonzero()[0, 0])} "
                "holds NaN. Drop that row."
            )

    def __len__(self) -> int:
        return len(self.times)

    def __repr__(self) -> str:
        span = f", from {self.times[0]} to {self.times[-1]}" if len(self) else ""
        return f"Events({len(self)} of width {self.values.shape[1]}{span})"


def event_times(
    events: Any, knots: np.ndarray, clock: dates.Clock | None, precision: float
) -> np.ndarray:
    """Return the times of `events` on a series' clock, and refuse one outside its span.

    Args:
        knots: the series' starting time, and then the times of its rows.
        precision: the relative precision in which those times came.
    """
    if not isinstance(events, Events):
        raise TypeError(f"events must be Events(times, values), but is a {type(events).__name__}.")
    times = events.times
    if not isinstance(times, np.ndarray):
        if clock is None:
            raise ValueError(
                "The events have dates, but the data's times are numbers. Give the events as "
                "numbers too, or give the data their dates."
            )
        times = dates.read_dates(times, clock.unit, None, clock.origin)[0]
    times = snapped(times, knots, max(precision, events._precision))
    outside = (times < knots[0]) | (times > knots[-1])
    if outside.any():
        early = times[outside.argmax()] < knots[0]
        raise ValueError(
            f"Event {outside.argmax()} is at time {times[outside.argmax()]:.12g}, but the series "
            f"runs from t0={knots[0]:.12g} to {knots[-1]:.12g}. Drop it, or "
            + ("give an earlier t0." if early else "add a missing row after it.")
        )
    return times


def snapped(times: np.ndarray, knots: np.ndarray, precision: float) -> np.ndarray:
    """Move each of `times` that misses a knot only by rounding error onto that knot.

    Whether a dose comes before or after a row must not depend on the last digit of either time.
    """
    after = np.searchsorted(knots, times).clip(1, len(knots) - 1)
    low, high = knots[after - 1], knots[after]
    nearest = np.where(times - low < high - times, low, high)
    slack = 1e-9 * (high - low) + 2 * precision * np.abs(nearest)
    return np.where(np.abs(times - nearest) <= slack, nearest, times)
