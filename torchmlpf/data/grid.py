"""The time steps that carry the particles from one row of data to the next."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np


@dataclass(frozen=True)
class TimeGrid:
    """The steps of level 0, for each of `B` series. Level `l` halves each of them `l` times.

    The *interval* up to a row of data consists of one or more *segments*, and each segment is cut
    into equal steps. So steps may be uneven, and can be made to end at any time that matters,
    while every coarse step still spans exactly two fine ones. All series have the same number of
    segments in an interval; a series that needs fewer has some of no length and no steps.

    Attributes:
        knots: `(B, K + 1)` in float64, the times at which the `K` segments begin and end.
        steps: `(B, K)`, the number of level-0 steps in each segment.
        first_segment: `(T + 1,)`, the segment with which each interval begins, and lastly `K`.
        unsplit: the grid with one segment to each interval, if this one was made from it.
        events: `(B, K)`, the number of the event with which each segment begins, or -1.
        restarts: `(B, K, A)`, which of a model's `A` accumulators go back to 0 as each segment
            begins, before any event. They are laid out last, once all the stops are known.
    """

    knots: np.ndarray
    steps: np.ndarray
    first_segment: np.ndarray
    unsplit: TimeGrid | None = None
    events: np.ndarray | None = None
    restarts: np.ndarray | None = None

    def segments(self, row: int) -> range:
        """Return the segments of the interval that ends at this row."""
        return range(self.first_segment[row], self.first_segment[row + 1])

    def select(self, index: np.ndarray) -> TimeGrid:
        """Return the grid of the series at `index`, which may repeat."""
        unsplit = self.unsplit and self.unsplit.select(index)
        own = (None if part is None else part[index] for part in (self.events, self.restarts))
        return TimeGrid(self.knots[index], self.steps[index], self.first_segment, unsplit, *own)

    def with_events(self, times: np.ndarray) -> TimeGrid:
        """Split a grid of one segment to each interval, so that a segment begins at each event.

        `times` is `(B, E)`, padded with infinity. An event at a row's time comes after that row,
        and so one at the last row, or later, has no segment.
        """
        first, end = _below(times, self.knots[:, :-1]), _below(times, self.knots[:, 1:])
        leading = np.take_along_axis(times, first.clip(max=times.shape[1] - 1), 1)
        at_start = (end > first) & (leading == self.knots[:, :-1])
        grid, parent, part = self._cut(times, first + at_start, end - first - at_start)
        number = (first + at_start - 1)[:, parent] + part
        events = np.where((number >= first[:, parent]) & (number < end[:, parent]), number, -1)
        return replace(grid, events=events)

    def split_at(self, times: np.ndarray, errors: np.ndarray | float = 0.0) -> TimeGrid:
        """Return a grid whose steps also end at the rising `times`, and are no longer than before.

        `times` is `(E,)` for all series, or `(B, E)` and padded with infinity. A time that differs
        from a knot only by rounding, or by its own `errors`, adds nothing.
        """
        start, end = self.knots[:, :-1], self.knots[:, 1:]
        slack = 1e-9 * (end - start) + 4 * np.spacing(np.maximum(abs(start), abs(end)))
        first = _below(np.maximum.accumulate(times - errors, -1), start + slack, "right")
        inside = _below(np.maximum.accumulate(times + errors, -1), end - slack) - first
        if not (inside > 0).any():
            return self
        grid, parent, part = self._cut(times, first, inside.clip(min=0))
        if self.events is None:
            return grid
        return replace(grid, events=np.where(part == 0, self.events[:, parent], -1))

    def _cut(
        self, times: np.ndarray, first: np.ndarray, inside: np.ndarray
    ) -> tuple[TimeGrid, np.ndarray, np.ndarray]:
        """Cut each segment `(B, K)` at as many `times` as are `inside` it, from the `first` on.

        Also returns, for each new segment, the old one that it is part of and its place in that.
        """
        start, end = self.knots[:, :-1], self.knots[:, 1:]
        parts = inside.max(0) + 1
        first_part = np.append(0, parts.cumsum())
        parent = np.repeat(np.arange(len(parts)), parts)
        part = np.arange(len(parent)) - first_part[parent]
        index = (first[:, parent] + part).clip(max=times.shape[-1] - 1)
        cuts = np.take_along_axis(np.atleast_2d(times), index, 1)
        ends = np.where(part < inside[:, parent], cuts, end[:, parent])
        knots = np.concatenate([start[:, :1], ends], 1)
        # Rounding error in the times adds no step, and takes none from a part that is that short.
        lengths, blur = np.diff(knots), 2 * np.spacing(abs(ends))
        lengths = np.maximum(lengths - blur, lengths / 2)
        share = lengths / np.where(end > start, end - start, 1.0)[:, parent]
        steps = np.ceil(share * self.steps[:, parent] * (1 - 1e-9)).astype(np.int64)
        grid = TimeGrid(knots, steps, first_part[self.first_segment], self.unsplit or self)
        return grid, parent, part

    def first_step(self, level: int) -> np.ndarray:
        """Number the steps of a level through the whole series, as a table by step does.

        Returns `(K + 1,)`: the number of each segment's first step, and lastly the total. A
        segment takes up as many numbers as the series with the most steps in it needs.
        """
        return np.append(0, self.steps.max(0).cumsum()) << level

    def step_times(self, level: int) -> np.ndarray:
        """Return `(B, n)`, the time at which each of the steps numbered by `first_step` begins."""
        first = self.first_step(level)
        segment = np.repeat(np.arange(len(first) - 1), np.diff(first))
        taken, counts = np.arange(first[-1]) - first[segment], self.steps[:, segment] << level
        share = (taken / counts.clip(min=1)).clip(max=1)
        return self.knots[:, segment] + share * np.diff(self.knots)[:, segment]


def padded_times(times: list[np.ndarray], fill: float = np.inf) -> np.ndarray:
    """Stack each series' times as `(B, E)`, with at least one column."""
    table = np.full((len(times), max(1, *map(len, times))), fill)
    for row, own in zip(table, times, strict=True):
        row[: len(own)] = own
    return table


def _below(
    times: np.ndarray, bounds: np.ndarray, side: Literal["left", "right"] = "left"
) -> np.ndarray:
    """Count the rising `times`, shared or each series' own, below each of `bounds`, `(B, K)`."""
    if times.ndim == 1:
        return np.searchsorted(times, bounds, side)
    return np.stack([np.searchsorted(*pair, side) for pair in zip(times, bounds, strict=True)])
