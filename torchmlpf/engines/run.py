"""What an engine returns for a rung, and what it shows to a callback. `rung` names the axes."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .rung import Rung

KEPT_PARTICLES = 2**23


@dataclass(frozen=True)
class Run:
    """What a rung gave. A channel that lost all its weight has increments of `-inf` from then on.

    Attributes:
        increments: `(B, R, channels, T)` in float64, the terms that sum to the log-likelihood.
        ess: `(B, R, channels, T)`, the effective sample size after each row.
        mean, variance: `(B, R, sides, T, k)` in float64, the moments of the functional given the
            rows up to the rung's `lag` later. They are NaN where a side has no weight by then.
        lost: `(B, R, sides, T)`, how many living particles turned NaN or infinite.
        states: `(B, R, sides, N, dim)`, the last cloud.
        log_weights: `(B, R, channels, N)`, the last cloud's, not normalised.
        filtered: with a lag, what `mean` would be without it.
        lineages: with a lag, `(B, R, sides, T)`: the effective number of ancestors behind `mean`.
        sketch: with quantiles, `(B, R, sides, T, k, K)`, from `quantiles.sketch`.
        totals: `(B, R, sides)`, if a guided run knows the log-likelihoods better than their terms.
    """

    rung: Rung
    increments: Tensor
    ess: Tensor
    mean: Tensor
    variance: Tensor
    lost: Tensor
    states: Tensor
    log_weights: Tensor
    filtered: Tensor | None = None
    lineages: Tensor | None = None
    sketch: Tensor | None = None
    totals: Tensor | None = None

    @property
    def side_increments(self) -> Tensor:
        """Return `increments` without any joint channel, `(B, R, sides, T)`."""
        return self.increments[:, :, : self.rung.sides]

    @property
    def side_totals(self) -> Tensor:
        """Return each side's log-likelihood, `(B, R, sides)`."""
        return self.side_increments.sum(-1) if self.totals is None else self.totals

    @property
    def filter_mean(self) -> Tensor:
        """Return the mean given the rows so far, whatever the lag."""
        return self.mean if self.filtered is None else self.filtered

    def _tensors(self) -> dict[str, Tensor]:
        return {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}

    def replicates_as_batch(self) -> Run:
        """Make each replicate a batch entry of its own, so that the axes become `(R B, 1)`."""
        parts = {k: v.transpose(0, 1).flatten(0, 1)[:, None] for k, v in self._tensors().items()}
        return dataclasses.replace(self, rung=self.rung.replace(replicates=1), **parts)

    def joined(self, other: Run) -> Run:
        """Append the replicates of another run of the same rung.

        Past `KEPT_PARTICLES`, only the clouds of the first replicates are kept.
        """
        names = [name for name in self._tensors() if name not in ("states", "log_weights")]
        whole = self.states.shape[1] == self.rung.replicates
        if whole and self.log_weights.numel() + other.log_weights.numel() <= KEPT_PARTICLES:
            names += ["states", "log_weights"]
        parts: dict[str, Any] = {
            name: torch.cat([getattr(self, name), getattr(other, name)], 1) for name in names
        }
        rung = self.rung.replace(replicates=self.rung.replicates + other.rung.replicates)
        return dataclasses.replace(self, rung=rung, **parts)


@dataclass(frozen=True)
class History:
    """The weighted clouds at `W` consecutive rows, of which the first is row `first`.

    Attributes:
        states: `(W, B, R, sides, N, dim)`.
        log_weights: `(W, B, R, channels, N)`, not normalised.
        ancestors: `(W, B, R, sides, N)`, each particle's parent in the cloud before.
    """

    first: int
    states: Tensor
    log_weights: Tensor
    ancestors: Tensor


Callback = Callable[[History], None]
Report = Callable[[float], None]  # It is told what share of some work is done.
