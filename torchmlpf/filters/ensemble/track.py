"""What a pass through the data leaves."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from enum import IntEnum

import torch
from torch import Tensor

from ...engines.rung import Run, Rung
from ...multilevel import telescope as pooling
from ...multilevel.telescope import Pooled


class Failure(IntEnum):
    """Why a filter stopped."""

    STATES = 1
    LAW = 2
    GAIN = 3


@dataclass(frozen=True)
class Track:
    """The estimates of `R` replicates. There is one side, or two for a pair that was kept apart.

    Attributes:
        rungs: with the number of replicates that the track holds.
        increments, misfit: `(C, R, sides, T)`; see `analyse`.
        mean, variance: `(C, R, sides, T, k)`, of the functional, in float64.
        covariance: `(C, R, sides, T, k, k)`, if it was asked for.
        failure: `(C, R, sides, T)`: 0, or a `Failure` from the row at which it happened.
        lost: `(C, R, sides, T, rungs)`, the members that turned NaN or infinite.
        states: `(C, R, sides, n, dim)`, a few of the last members of the lowest rung.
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
        """`(C,)`: whether any replicate of a case did."""
        return (self.failure > 0).flatten(1).any(1)

    def joined(self, *others: Track) -> Track:
        """With the replicates of other passes of the same rungs after its own."""
        if not others:
            return self
        tracks = (self, *others)
        parts = {
            name: torch.cat([getattr(track, name) for track in tracks], 1)
            for name, value in vars(self).items()
            if isinstance(value, Tensor)
        }
        rungs = with_replicates(self.rungs, sum(track.replicates for track in tracks))
        pieces = tuple(piece for track in tracks for piece in track.pieces)
        return dataclasses.replace(self, rungs=rungs, pieces=pieces, **parts)  # type: ignore[arg-type]

    def as_run(self) -> Run:
        """The same as a particle filter's record: equal weights, on the finest level."""
        rung = dataclasses.replace(self.rungs[-1], coupled=self.mean.shape[2] == 2)
        ess = torch.full_like(self.misfit, rung.particles)
        equal = self.misfit.new_zeros(self.states.shape[:-1])
        lost = self.lost.sum(-1)
        return Run(rung, self.increments, ess, self.mean, self.variance, lost, self.states, equal)

    def pooled_mean(self) -> Pooled:
        return pooling.averaged(self.mean)

    def pooled_log_likelihood(self) -> Pooled:
        """The log of the mean likelihood, as for a particle filter.

        An ensemble's likelihood is not unbiased, but the noise in its forecast lowers its log by
        half the log's variance all the same, and this takes that out.
        """
        return pooling.log_likelihood(self.as_run())


def with_replicates(rungs: tuple[Rung, ...], replicates: int) -> tuple[Rung, ...]:
    return tuple(dataclasses.replace(rung, replicates=replicates) for rung in rungs)
