"""Makes the guides of many values of the parameters by interpolating those of a few *anchors*.

A fit takes as long as a thousand small guided filters, and a blend far less than one. Any table
gives an unbiased likelihood, so a poor blend only adds variance.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..data.series import Series
from ..dynamics.batched import Dynamics
from .tables import Guide

_MOST_RESCALED = 4.0  # The log of a curvature stays this close to that of the nearest anchor.


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Blend(Guide):
    """The guide of a batch of `P` points, whose `tabulator` holds the fits at `K` anchors.

    Each point and each anchor has `S` consecutive batch entries, one for each series. A twist's
    centre and slope are weighted sums of the anchors'. Its curvature is the nearest anchor's,
    rescaled to a diagonal whose logarithm is such a sum, which keeps it positive semidefinite.

    Attributes:
        weights: `(P, K)`, whose rows sum to 1.
        nearest: `(P,)`, the anchor from which each point takes whatever is not interpolated.
    """

    weights: ndarray
    nearest: ndarray

    def table(self, dynamics: Dynamics, series: Series, level: int) -> Tensor:
        fitted, exact = super().table(dynamics, series, level), len(dynamics.exact)
        table = self._twists(fitted, dynamics.dim + len(self.remembered))
        if exact:  # The variances that the twists assume change along with the curvatures.
            table[..., -exact:] *= self._log_ratios(fitted[..., -exact:]).exp_()
        return table

    def row_table(self, dynamics: Dynamics, series: Series, level: int) -> Tensor:
        table = self._twists(super().row_table(dynamics, series, level), dynamics.dim)
        # The weights telescope only if each row divides out the very twist of the row before.
        size = dynamics.dim * (dynamics.dim + 2)
        table[:, 1:, size : 2 * size] = table[:, :-1, :size]
        return table

    def _start_law(self, level: int) -> tuple[ndarray, ndarray, Tensor]:
        *moments, low = super()._start_law(level)
        mean, cov = (torch.from_numpy(np.nan_to_num(part)) for part in moments)
        return self._summed(mean).numpy(), self._of_nearest(cov).numpy(), self._of_nearest(low)

    def _twists(self, fitted: Tensor, size: int) -> Tensor:
        """Blend a table `(K S, n, width)` whose rows begin with a twist of `size` components."""
        table, bends = self._of_nearest(fitted), slice(2 * size, size * (size + 2))
        table[..., : 2 * size] = self._summed(fitted[..., : 2 * size])
        scales = self._log_ratios(fitted[..., bends][..., :: size + 1]).mul_(0.5).exp_()
        for i, j in np.ndindex(size, size):
            table[..., (2 + i) * size + j] *= scales[..., i] * scales[..., j]
        return table

    def _log_ratios(self, values: Tensor) -> Tensor:
        """Return the interpolated logs less the nearest anchor's, or 0 where any has no log."""
        logs = values.reshape(self.weights.shape[1], -1).log()
        used = torch.from_numpy(self.weights.any(0))
        logs = logs.nan_to_num(0.0, 0.0, 0.0) * logs[used].isfinite().all(0)
        changes = self.weights - np.eye(len(logs))[self.nearest]
        ratios = (torch.from_numpy(changes).to(logs) @ logs).view(-1, *values.shape[1:])
        return ratios.clamp_(-_MOST_RESCALED, _MOST_RESCALED)

    def _summed(self, values: Tensor) -> Tensor:
        weights = torch.from_numpy(self.weights).to(values)
        return (weights @ values.reshape(weights.shape[1], -1)).view(-1, *values.shape[1:])

    def _of_nearest(self, values: Tensor) -> Tensor:
        by_anchor = values.unflatten(0, (self.weights.shape[1], -1))
        return by_anchor.index_select(0, torch.from_numpy(self.nearest)).flatten(0, 1)
