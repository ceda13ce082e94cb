"""Holds the output of an ensemble's pass through the data."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from enum import IntEnum

import torch
from torch import Tensor

from ...engines.rung import Rung
from ...multilevel.telescope import Pooled, averaged, log_mean_exp


class Failure(IntEnum):
    """Why a filter stopped."""

    STATES = 1
    LAW = 2
    GAIN = 3


@dataclass(frozen=True)
class EnsembleRun:
    """The estimates of `R` replicates. There is one side, or two for a pair that was kept apart.

    Attributes:
        rungs: the rungs that ran, each with the number of replicates that the run holds.
        increments, misfit: each row's log-density, and its squared distance from the forecast in
            standard deviations, `(B, R, sides, T)`.
        mean, variance: the moments of the functional in float64, `(B, R, sides, T, k)`.
        covariance: the functional's covariance `(B, R, sides, T, k, k)`, if it was asked for.
        failure: `(B, R, sides, T)`: 0, or a `Failure` from the row at which it happened.
        lost: `(B, R, sides, T, rungs)`, the members that turned NaN or infinite.
        states: `(B, R, sides, n, dim)`, a few of the last members of the lowest rung.
        pieces: the replicates and the seed of each pass, from which it can be repeated.
    """

    rungs: tuple[Rung, ...]
    increments: Tensor
    misfit: Tensor
    mean: Tensor
    variance: Tensor
    failure: Tensor
    lost: Tensor
    states: Tensor
    covariance: Tensor | None
    pieces: tuple[tuple[int, int], ...]

    @property
    def replicates(self) -> int:
        return self.mean.shape[1]

    @property
    def failed(self) -> Tensor:
        """Tell which batch entries `(B,)` have a replicate that failed."""
        return (self.failure > 0).flatten(1).any(1)

    def joined(self, *others: EnsembleRun) -> EnsembleRun:
        """Return this run with the replicates of other passes of the same rungs appended."""
        if not others:
            return self
        runs = (self, *others)
        parts = {
            name: torch.cat([getattr(run, name) for run in runs], 1)
            for name, value in vars(self).items()
            if isinstance(value, Tensor)
        }
        rungs = with_replicates(self.rungs, sum(run.replicates for run in runs))
        pieces = tuple(piece for run in runs for piece in run.pieces)
        return dataclasses.replace(self, rungs=rungs, pieces=pieces, **parts)  # type: ignore[arg-type]

    @property
    def is_finite(self) -> Tensor:
        """Tell which batch entries `(B,)` have finite estimates in every replicate."""
        return ~self.failed & self.variance.isfinite().flatten(1).all(1)

    def pooled_mean(self) -> Pooled:
        return averaged(self.blanked(self.mean))

    def pooled_log_likelihood(self) -> Pooled:
        """Pool the log-likelihoods as a particle filter does, by the log of the mean likelihood.

        An ensemble's likelihood is not unbiased, but the noise in its forecast lowers its log by
        half the log's variance all the same, and this takes that out.
        """
        return log_mean_exp(self.blanked(self.increments).sum(-1))

    def blanked(self, values: Tensor) -> Tensor:
        """Put NaN in `(B, R, sides, T, ...)` from the row where a batch entry first failed."""
        failed = (self.failure > 0).flatten(1, 2).any(1)[:, None, None]
        if not failed.any():
            return values
        return values.masked_fill(failed[(..., *[None] * (values.ndim - 4))], torch.nan)


def with_replicates(rungs: tuple[Rung, ...], replicates: int) -> tuple[Rung, ...]:
    return tuple(rung.replace(replicates=replicates) for rung in rungs)
