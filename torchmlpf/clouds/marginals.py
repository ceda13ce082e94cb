"""Finds the state's law at each row, given the whole series, from a run's ancestral paths.

Weighing every row's ancestors by the last row's weights is exact, but on a long series resampling
leaves the early rows with one ancestor. Later rows tell of an earlier state only through the
present one. So a row is settled as soon as the filter has forgotten it, which is the idea of
Alenlöv and Olsson, "Particle-based adaptive-lag online marginal smoothing in general state-space
models". Here that is judged by correlations, so no transition density is needed.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..engines.rung import SEGMENT_ROWS, Rung
from ..problem.problem import Problem
from ..resampling.weights import effective_size
from .ancestry import Ancestry, Segment
from .history import RowRecorder, values_of

# A row waits this many times as long as it takes a correlation to sink into the noise.
_PATIENCE = 3
SHORTEST_LAG = _PATIENCE * SEGMENT_ROWS
_MOST_FORGOTTEN = 0.1  # However noisy, no larger squared correlation counts as forgotten.


class SmoothedRows(Ancestry, RowRecorder):
    """A callback that records the smoother's moments and quantiles, for each side of a rung."""

    def __init__(self, problem: Problem, rung: Rung) -> None:
        Ancestry.__init__(self, problem.series.rows)
        RowRecorder.__init__(self, problem, rung)

    def review(self) -> None:
        """Settle the segments that the filter has long forgotten, or at the last row all."""
        newest, amounts = self.segments[-1], self.weights[..., None]
        lag = 0 if newest.end == self.rows else None
        if lag is None:
            present = _whitened(self.weights, newest.states[-1])
            amounts = torch.cat([amounts, amounts * present], -1)
        settled = 0
        for segment, sums in self.backwards(amounts):
            distance = newest.end - segment.end
            if lag is None and distance and _is_forgotten(segment.states[-1], sums):
                lag = _PATIENCE * distance
            if lag is not None and distance >= lag:
                self._settle(segment, sums[..., 0])
                settled += 1
        del self.segments[:settled]

    def _settle(self, segment: Segment, weights: Tensor) -> None:
        values = values_of(self.problem, segment.states.movedim(0, 2).flatten(1, 2))
        values = values.unflatten(1, (weights.shape[1], -1)).transpose(2, 3)
        lineages = effective_size(segment.passed_back(weights[..., None])[..., 0])
        rows = slice(segment.first, segment.end)
        self.record(rows, weights[..., None, :], values, lineages[..., None])


def _pooled_products(left: Tensor, right: Tensor) -> Tensor:
    """Sum outer products over the particles, and average over the replicates: `(B, 1, sides)`."""
    return (left.mT @ right).mean(1, keepdim=True)


def _whitened(weights: Tensor, states: Tensor) -> Tensor:
    """Map the states linearly to mean 0 and covariance 1, over all replicates together.

    A component that differs between particles only by rounding becomes 0.
    """
    weights = weights[..., None]
    x = torch.where(weights > 0, states, 0.0).double()
    total = weights.sum(-2, keepdim=True).mean(1, keepdim=True).clamp(min=1e-300)
    mean = _pooled_products(weights, x) / total
    x = x - mean
    spread = _pooled_products(weights, x.square()).sqrt()
    x = torch.where(spread > 8 * torch.finfo(states.dtype).eps * mean.abs(), x / spread, 0.0)
    if x.shape[-1] == 1:
        return x
    ridge = 1e-6 * torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
    root = torch.linalg.cholesky_ex(_pooled_products(weights * x, x) + ridge).L
    return torch.linalg.solve_triangular(root.mT, x, upper=True, left=False)


def _is_forgotten(states: Tensor, sums: Tensor) -> bool:
    """Tell whether ancestors' canonical correlations with the present state are within the noise.

    Args:
        sums: `(B, R, sides, K, 1 + dim)`: the weight of each ancestor's descendants, and the sum of
            their whitened states under those weights.
    """
    weights, dim = sums[..., 0], states.shape[-1]
    squares = _pooled_products(_whitened(weights, states), sums[..., 1:]).square().sum((-1, -2))
    noise = weights.square().sum(-1).mean(1, keepdim=True) / weights.shape[1]
    # Without any correlation, the ratio of the two is chi-squared with dim² degrees of freedom.
    return not bool((squares > ((dim + 2) ** 2 * noise).clamp(max=_MOST_FORGOTTEN)).any())
