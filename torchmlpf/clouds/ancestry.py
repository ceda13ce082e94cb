"""Keeps the ancestral paths of a filter's particles, and drops those that resampling has ended.

The pruning is that of Jacob, Murray and Rubenthaler, "Path storage in the particle filter", done a
block of rows at a time.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..engines.run import History
from ..engines.rung import SEGMENT_ROWS
from ..resampling.weights import normalise


def take(values: Tensor, index: Tensor) -> Tensor:
    """Pick the particles at `index`, `(..., K)`, from `values`, `(..., N, k)`."""
    return values.gather(-2, index[..., None].expand(*values.shape[:-2], -1, values.shape[-1]))


def trace_back(clouds: Sequence[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    """Follow each particle of the last cloud back through the others.

    Args:
        clouds: for `W` consecutive rows, the states `(..., N, dim)` and their parents `(..., N)`.

    Returns:
        The paths `(W, ..., N, dim)`, and the parents `(..., N)` of their first states.
    """
    states, index = clouds[-1]
    paths = [states]
    for states, parents in reversed(clouds[:-1]):
        paths.append(take(states, index))
        index = parents.gather(-1, index)
    return torch.stack(paths[::-1]), index


@dataclass
class Segment:
    """The `K` stretches of path, through `W` rows, that may still have descendants.

    Attributes:
        first: the number of the first of those rows.
        states: `(W, B, R, sides, K, dim)`.
        parents: `(B, R, sides, K)`, the stretch that each one continues in the segment before.
        earlier: the number of stretches in the segment before.
    """

    first: int
    states: Tensor
    parents: Tensor
    earlier: int

    @property
    def end(self) -> int:
        return self.first + len(self.states)

    def passed_back(self, amounts: Tensor) -> Tensor:
        """Sum the stretches' `amounts`, `(..., K, n)`, by their parents."""
        sums = amounts.new_zeros(*amounts.shape[:-2], self.earlier, amounts.shape[-1])
        return sums.scatter_add_(-2, self.parents[..., None].expand_as(amounts), amounts)


class Ancestry:
    """A callback that turns a run's clouds into `segments`, oldest first.

    Every so often, and at the last row, it calls `review`, which a subclass may extend.

    Attributes:
        weights: `(B, R, sides, N)`, the normalised weights at the latest review.
    """

    weights: Tensor

    def __init__(self, rows: int) -> None:
        self.rows, self._unreviewed = rows, 0
        self.segments: list[Segment] = []
        self._clouds: list[tuple[Tensor, Tensor]] = []

    def __call__(self, history: History) -> None:
        for i, cloud in enumerate(zip(history.states, history.ancestors, strict=True)):
            self._clouds.append(cloud)
            end = history.first + i + 1
            if len(self._clouds) < SEGMENT_ROWS and end < self.rows:
                continue
            states, parents = trace_back(self._clouds)
            self.segments.append(Segment(end - len(states), states, parents, parents.shape[-1]))
            self._clouds, self._unreviewed = [], self._unreviewed + 1
            # A review passes over all the segments, so it comes less often as they pile up.
            if end == self.rows or self._unreviewed >= max(len(self.segments) // 4, 2):
                logs = history.log_weights[i, :, :, : parents.shape[2]].double()
                # A weight that has underflowed may yet recover, so its path must be kept.
                self.weights = normalise(logs)[1] + 1e-300 * (logs > -torch.inf)
                self._unreviewed = 0
                self.review()

    def review(self) -> None:
        """Drop the stretches that have no descendant."""
        for _ in self.backwards(self.weights[..., None]):
            pass

    def backwards(self, amounts: Tensor) -> Iterator[tuple[Segment, Tensor]]:
        """Give each segment, newest first, the sums over its stretches' descendants, and prune it.

        Args:
            amounts: `(B, R, sides, N, n)` for the latest particles. The first are their weights.
        """
        later = None
        for segment in self.segments[::-1]:
            if later is not None:
                amounts = _pruned(segment, later, later.passed_back(amounts))
            yield segment, amounts
            later = segment

    def paths(self, index: Tensor) -> Tensor:
        """Return the paths `(T, B, R, sides, P, dim)` of the latest particles at `index`."""
        parts = []
        for segment in self.segments[::-1]:
            parts.append(take(segment.states, index))
            index = segment.parents.gather(-1, index)
        return torch.cat(parts[::-1])


def _pruned(segment: Segment, later: Segment, amounts: Tensor) -> Tensor:
    """Drop a segment's stretches of no weight, if they are most, and return the others' amounts."""
    weights = amounts[..., 0]
    count = max(int((weights > 0).sum(-1).max()), 1)
    if 2 * count > weights.shape[-1]:
        return amounts
    kept = weights.topk(count, sorted=False).indices
    places = torch.arange(count, device=kept.device).expand_as(kept)
    renumbered = torch.zeros_like(segment.parents).scatter_(-1, kept, places)
    later.parents, later.earlier = renumbered.gather(-1, later.parents), count
    segment.states, segment.parents = take(segment.states, kept), segment.parents.gather(-1, kept)
    return take(amounts, kept)
