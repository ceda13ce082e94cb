"""The time steps that carry the particles from one row of data to the next."""

from __future__ import annotations

from dataclasses import dataclass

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
        unsplit: the grid from which `split_at` made this one, if it did.
    """

    knots: np.ndarray
    steps: np.ndarray
    first_segment: np.ndarray
    unsplit: TimeGrid | None = None

    def segments(self, row: int) -> range:
        """Return the segments of the interval that ends at this row."""
        return range(self.first_segment[row], self.first_segment[row + 1])

    def select(self, index: np.ndarray) -> TimeGrid:
        """Return the grid of the series at `index`, which may repeat."""
        unsplit = self.unsplit and self.unsplit.select(index)
        return TimeGrid(self.knots[index], self.steps[index], self.first_segment, unsplit)

    def split_at(self, times: np.ndarray, errors: np.ndarray | float = 0.0) -> TimeGrid:
        """Return a grid whose steps also end at the rising `times`, and are no longer than before.

        A time that differs from a knot only by rounding, or by its own `errors`, adds nothing.
        """
        start, end = self.knots[:, :-1], self.knots[:, 1:]
        slack = 1e-9 * (end - start) + 4 * np.spacing(np.maximum(abs(start), abs(end)))
        first = np.searchsorted(np.maximum.accumulate(times - errors), start + slack, side="right")
        inside = (np.searchsorted(np.maximum.accumulate(times + errors), end - slack) - first).clip(
            min=0
        )
        if not inside.any():
            return self
        parts = inside.max(0) + 1
        first_part = np.append(0, parts.cumsum())
        parent = np.repeat(np.arange(len(parts)), parts)
        part = np.arange(len(parent)) - first_part[parent]
        cuts = times[(first[:, parent] + part).clip(max=len(times) - 1)]
        ends = np.where(part < inside[:, parent], cuts, end[:, parent])
        knots = np.concatenate([start[:, :1], ends], 1)
        share = np.diff(knots) / np.where(end > start, end - start, 1.0)[:, parent]
        steps = np.ceil(share * self.steps[:, parent] * (1 - 1e-9)).astype(np.int64)
        return TimeGrid(knots, steps, first_part[self.first_segment], self.unsplit or self)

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
