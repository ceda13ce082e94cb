"""Gives what the engines return the caller's batch axes, dtype and names."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..engines.rung import Rung
from ..model import state_names_of
from ..problem.problem import Problem
from ..resampling.weights import normalise
from .filtering import Cloud, Errors, Level, Side


def presentation(problem: Problem, data: Any) -> dict[str, Any]:
    """Return the fields by which a result labels its plots and tables."""
    names = state_names_of(problem.dynamics.model) if problem.dynamics.functional is None else None
    kept = tuple(data) if isinstance(data, (list, tuple)) else data  # The caller's list may change.
    return {"_data": kept, "_names": tuple(names) if names else None}


@dataclass(frozen=True)
class Layout:
    """Gives the engines' tensors the caller's batch axes and dtype."""

    batch: tuple[int, ...]
    dtype: torch.dtype

    @staticmethod
    def of(problem: Problem) -> Layout:
        return Layout(problem.batch, problem.dynamics.dtype)

    def shaped(self, values: Tensor) -> Tensor:
        return values.reshape(self.batch + values.shape[1:])

    def moment(self, values: Tensor) -> Tensor:
        return self.shaped(values).to(self.dtype)

    def errors(self, log_likelihood: Tensor | None, mean: Tensor | None) -> Errors | None:
        if log_likelihood is None or mean is None:
            return None
        return Errors(self.shaped(log_likelihood), self.moment(mean))

    def level(self, rung: Rung, both: Side, stderr: Errors | None, weight: float = 1.0) -> Level:
        """Describe a rung by the pooled estimates of `both` its sides, each `(B, sides, ...)`."""
        moments = both.mean.to(self.dtype), both.variance.to(self.dtype)
        parts = both.log_likelihood, *moments, both.increments, both.ess
        sides = (Side(*(self.shaped(part[:, i]) for part in parts)) for i in range(rung.sides))
        return Level(rung.level, rung.particles, next(sides), next(sides, None), stderr, weight)

    def cloud(self, rungs: Sequence[tuple[Tensor, Tensor, Tensor]]) -> Cloud:
        """Lay the last particles of all replicates side by side.

        Args:
            rungs: for each rung, its states `(B, R, sides, N, dim)`, their log-weights, and the
                weights `(B, R, sides, 1)` of the replicates.
        """
        first = rungs[0][0]
        longest = max(states.shape[1] * states.shape[3] for states, _, _ in rungs)
        points = first.new_zeros(2, len(first), len(rungs), longest, first.shape[-1])
        logs = first.new_full(points.shape[:-1], -torch.inf, dtype=torch.float64)
        for i, (states, log_weights, shares) in enumerate(rungs):
            _, replicates, sides = states.shape[:3]
            own = normalise(log_weights[:, :, :sides].double())[0] + shares[:, :replicates].log()
            own = normalise(own.movedim(2, 0).flatten(2))[0]
            logs[:sides, :, i, : own.shape[-1]] = own
            points[:sides, :, i, : own.shape[-1]] = states.movedim(2, 0).flatten(2, 3)
        return Cloud(*map(self.shaped, (*points, *logs)))
