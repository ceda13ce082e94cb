"""Finds the events that a stream meets on its way to the next row."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...data.events import Events, require_events, require_resolved, snapped
from ...data.observations import Observations


@dataclass(frozen=True)
class Timetable:
    """Events on a stream's clock, as a copy that nothing else can change.

    Attributes:
        times: `(n,)`, in float64.
        values: `(n, k)`, on the CPU.
        precision: the relative precision in which the times came.
    """

    times: np.ndarray
    values: Tensor
    precision: float

    @staticmethod
    def of(events: Any) -> Timetable:
        """Read the argument `events`, which may be `None`."""
        events = Events([], []) if events is None else events
        require_events(events)
        if not isinstance(events.times, np.ndarray):
            raise ValueError(
                f"An online filter takes times as numbers, but the first event has the date "
                f"{events.times[0]}. Pass the time since a fixed date in the model's unit."
            )
        values = events.values.detach().cpu().clone()
        return Timetable(events.times.copy(), values, events._precision)

    def digest(self) -> str | None:
        """Return a hash of the events for a saved state, or `None` if there are none."""
        if not len(self.times):
            return None
        table = np.column_stack([self.times, self.values.numpy()]).astype("<f8")
        return hashlib.sha256(repr(table.shape).encode() + table.tobytes()).hexdigest()

    def times_for(self, row: Observations, first: int = 0, last: int | None = None) -> np.ndarray:
        """Return some of the times, moved onto the ends of a row's gap if they round to those."""
        knots = np.array([row.t0, float(row.times[0])])
        return snapped(self.times[first:last], knots, max(self.precision, row._precision))


def events_before(
    row: Observations, schedule: Timetable, done: int, given: Timetable
) -> tuple[Events | None, int]:
    """Return the events on the way to `row`, and how many of the schedule's are then done.

    Args:
        row: the next row, as data that start at the time of the last one.
        done: the number of the schedule's events that have taken place.
        given: the events that came with the row. They follow the schedule's at the same time.
    """
    if done == len(schedule.times) and not len(given.times):
        return None, done
    start, end = row.t0, float(row.times[0])
    own = given.times_for(row)
    if (outside := (own < start) | (own >= end)).any():
        time = own[outside.argmax()]
        raise ValueError(
            f"An update takes the events from the filter's time {start:.12g} until just before its "
            f"own, {end:.12g}, but event {outside.argmax()} is at {time:.12g}. "
            + (
                "The filter has passed that time: load an earlier state to include it."
                if time < start
                else "A row is observed before an event at the same time, so pass it to the next "
                "update that moves past it."
            )
        )
    # An event that rounded up to the last row was left for this one.
    known = schedule.times_for(row, done, int(np.searchsorted(schedule.times, end))).clip(min=start)
    known = known[known < end]
    parts = [
        (schedule, known, schedule.values[done : done + len(known)]),
        (given, own, given.values),
    ]
    widths = [table.values.shape[1] for table, _, _ in parts if len(table.times)]
    if len(set(widths)) > 1:
        raise ValueError(
            f"All events need the same number of values, but the filter's own have {widths[0]} "
            f"and this update's have {widths[1]}."
        )
    for table, times, _ in parts:
        require_resolved(times, table.precision, max(row.step, end - start))
    times = np.concatenate([known, own])
    if not len(times):
        return None, done
    order = np.argsort(times, kind="stable")
    values = torch.cat([rows for _, _, rows in parts if len(rows)])
    return Events(times[order], values[order.tolist()]), done + len(known)
