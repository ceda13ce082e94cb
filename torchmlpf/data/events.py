"""Events are known changes of the state at known times, such as doses."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..checks import tensors_in, uncompiled
from . import dates, reading


class Events:
    """At each of these times, the state `x` becomes the model's `event(t, x, value)`.

    A row of data at the same time as an event is observed first. Events that share a time take
    place in the order given.

    Args:
        times: numbers on the data's clock, never falling; or dates, if the data have dates.
        values: one row per time, of shape `(n,)` or `(n, k)`. The model gets one row, `(k,)`.
            They are copied, except that tensors which need a gradient are read anew by each call.
    """

    @uncompiled
    def __init__(self, times: Any, values: Any) -> None:
        if any(time.requires_grad for time in tensors_in(times)):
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
        self._precision, self._learned = 2.0**-52, None
        if len(times) == 0:  # as for a subject who was given no dose
            self.times, self._values = np.empty(0), torch.empty(0, 0, dtype=torch.float64)
            return
        if dates.is_dated(times):
            self.times = dates.as_stamps(times)
            reading.require_ordered(dates.in_days(self.times), self.times)
        else:
            self.times, self._precision = reading.read_times(times)
            reading.require_ordered(self.times)
        self._values = _read(values)  # A forward-mode tangent stays, so that a call refuses it.
        if any(part.requires_grad for part in tensors_in(values)):
            # A copy would miss the steps of an optimiser.
            self._learned, self._values = values, self._values.detach()

    @property
    def values(self) -> Tensor:
        """The values `(n, k)`, in float64."""
        return self._values if self._learned is None else _read(self._learned)

    def __len__(self) -> int:
        return len(self.times)

    def __repr__(self) -> str:
        span = f", from {self.times[0]} to {self.times[-1]}" if len(self) else ""
        return f"Events({len(self)} of width {self.values.shape[1]}{span})"


def _read(values: Any) -> Tensor:
    like = next(iter(tensors_in(values)), None)

    def stacked(part: Any) -> Tensor:
        if isinstance(part, (list, tuple)):
            return torch.stack([stacked(item) for item in part])
        return torch.as_tensor(part, dtype=torch.float64, device=getattr(like, "device", None))

    table = reading.read_exactly(values if like is None else stacked(values), "Events' values")
    if not table.is_meta and table.isnan().any():
        raise ValueError(
            f"Every event needs its values, but row {int(table.isnan().nonzero()[0, 0])} holds "
            "NaN. Drop that row."
        )
    return table


def require_events(events: Any) -> None:
    if not isinstance(events, Events):
        raise TypeError(f"events must be Events(times, values), but is a {type(events).__name__}.")


def event_times(
    events: Any, knots: np.ndarray, clock: dates.Clock | None, precision: float, step: float
) -> np.ndarray:
    """Return the times of `events` on a series' clock, and refuse one before its start.

    Args:
        knots: the series' starting time, and then the times of its rows.
        precision: the relative precision in which those times came.
        step: the series' step on level 0.
    """
    require_events(events)
    times = events.times
    if not isinstance(times, np.ndarray):
        if clock is None:
            raise ValueError(
                "The events have dates, but the data's times are numbers. Give the events as "
                "numbers too, or give the data their dates."
            )
        try:
            times = clock.read(times)
        except TypeError:
            raise ValueError(
                f"The first event is at {times[0]}, but the data count their time in {clock}. Give "
                "both the same kind of dates, each with a time zone or each without."
            ) from None
    require_resolved(times, events._precision, max(step, float(np.median(np.diff(knots)))))
    times = snapped(times, knots, max(precision, events._precision))
    if len(times) and times[0] < knots[0]:
        raise ValueError(
            f"Event 0 is at time {times[0]:.12g}, but the series runs from t0={knots[0]:.12g} to "
            f"{knots[-1]:.12g}. Drop it, or give an earlier t0."
        )
    return times


def require_resolved(times: np.ndarray, precision: float, gap: float) -> None:
    """Refuse times whose relative `precision` is too coarse to place them between two rows."""
    if precision * (largest := np.abs(times).max(initial=0)) > 0.25 * gap:
        raise ValueError(
            f"Event times near {largest:g} came in a precision that cannot resolve gaps of "
            f"{gap:g}. Pass them in float64, or count all times from a nearer origin."
        )


def snapped(times: np.ndarray, knots: np.ndarray, precision: float) -> np.ndarray:
    """Move each of `times` that misses a knot only by rounding error onto that knot.

    Whether a dose comes before or after a row must not depend on the last digit of either time.
    """
    after = np.searchsorted(knots, times).clip(1, len(knots) - 1)
    low, high = knots[after - 1], knots[after]
    nearest = np.where(times - low < high - times, low, high)
    # Half of the last digit is always forgiven, and a few digits where that is little of the gap.
    rounding, gap = precision * np.abs(nearest), high - low
    slack = 1e-9 * gap + np.maximum(rounding / 2, np.minimum(2 * rounding, 0.01 * gap))
    return np.where(np.abs(times - nearest) <= slack, nearest, times)
