"""Lists all that happens to the state on one level, in order, for a guide to linearise."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..data.series import Series

OPENING, RESTART, EVENT, STEP = range(4)


@dataclass(frozen=True)
class Moves:
    """The `n` moves of a batch. *Node* `j` is the state before move `j`, and node `n` the last.

    Each interval begins with an opening, in which the state is remembered and accumulators may
    restart. Each of its segments then has any restart and event, and its steps. All series share
    one list, and a move that a series does not have leaves its state alone.

    Attributes:
        kind, row, segment: `(n,)`, what each move is, and its interval and segment.
        t, h: `(B, n)`, the time of each move, and its length if it is a step.
        active: `(B, n)`, whether a series has that move.
        row_nodes: `(T,)`, the node at each row of data.
        first_step: `(K,)`, the move that is each segment's first step.
        counts: `(B, K)`, the steps in each segment.
    """

    level: int
    kind: np.ndarray
    row: np.ndarray
    segment: np.ndarray
    t: np.ndarray
    h: np.ndarray
    active: np.ndarray
    row_nodes: np.ndarray
    first_step: np.ndarray
    counts: np.ndarray

    @staticmethod
    def of(series: Series, level: int) -> Moves:
        grid, counts = series.grid, series.grid.steps << level
        events = np.zeros(counts.shape, bool) if grid.events is None else grid.events >= 0
        sizes = np.zeros((counts.shape[1], 4), np.int64)
        if grid.restarts is not None:
            sizes[:, RESTART] = grid.restarts.any((0, 2))
        sizes[grid.first_segment[:-1], :EVENT] = 1, 0  # An opening does its own restart.
        sizes[:, EVENT], sizes[:, STEP] = events.any(0), counts.max(0)
        segment, kind = np.divmod(np.repeat(np.arange(sizes.size), sizes.ravel()), 4)
        first_step = sizes.sum(1).cumsum() - sizes[:, STEP]
        taken, own = (np.arange(len(kind)) - first_step[segment]).clip(min=0), counts[:, segment]
        row = np.searchsorted(grid.first_segment, segment, side="right") - 1
        active = np.select(
            [kind == STEP, kind == EVENT],
            [taken < own, events[:, segment]],
            row < series.lengths[:, None],
        )
        h = np.diff(grid.knots)[:, segment] / own.clip(min=1)
        t = grid.knots[:, segment] + np.minimum(taken, own) * h
        row_nodes = np.append(np.flatnonzero(kind == OPENING)[1:], len(kind))
        h = np.where(active & (kind == STEP), h, 0.0)
        return Moves(level, kind, row, segment, t, h, active, row_nodes, first_step, counts)

    def select(self, index: np.ndarray) -> Moves:
        """Return the moves of the series at `index`, as one list of the same length."""
        own = {name: getattr(self, name)[index] for name in ("t", "h", "active", "counts")}
        return replace(self, **own)

    def __len__(self) -> int:
        return len(self.kind)

    @property
    def openings(self) -> np.ndarray:
        return np.append(0, self.row_nodes[:-1])

    def last_steps(self) -> np.ndarray:
        """Return `(B, T)`: the move that is the last step before each row, or -1 if none is."""
        numbers = np.where(self.h > 0, np.arange(len(self)), -1)
        return np.maximum.reduceat(numbers, self.openings, axis=1)

    def interpolated(self, source: Moves, *arrays: np.ndarray) -> list[np.ndarray]:
        """Carry arrays `(B, nodes, ...)` from the nodes of `source` to these.

        The source has the same series, on any level and perhaps padded for a larger batch. Only
        the nodes of one segment are mixed, so nothing leaks across an event or a restart.
        """
        taken = np.arange(len(self)) - self.first_step[self.segment]
        within = np.minimum(taken, self.counts[:, self.segment]) * 2.0 ** (
            source.level - self.level
        )
        place = source.first_step[self.segment] + np.where(taken < 0, taken, within)
        place[:, self.openings] = source.openings
        place = np.pad(place, ((0, 0), (0, 1)), constant_values=len(source))
        low = np.minimum(place.astype(np.int64), len(source) - 1)
        entries, found = np.arange(len(place))[:, None], []
        for array in arrays:
            share = (place - low).reshape(place.shape + (1,) * (array.ndim - 2))
            found.append((1 - share) * array[entries, low] + share * array[entries, low + 1])
        return found
