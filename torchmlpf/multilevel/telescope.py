"""Pools the replicates of a rung. Sides are pooled first, and rungs are combined after that."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..engines.rung import Run
from ..resampling.weights import normalise

# Replicates' means are weighted by their likelihood over this many observations. Equal weights
# would keep each filter's O(1/N) bias however many replicates there are, and the likelihood of a
# whole long series would put all the weight on one of them. The bias arises in the recent steps.
WINDOW = 20


@dataclass(frozen=True)
class Pooled:
    """One quantity, on each side of a rung.

    Attributes:
        value: `(C, sides, ...)`.
        each: `(C, R, sides, ...)`, from each replicate alone.
        shifts: `(C, R, sides, ...)`, how `value` moves when each replicate is left out.
    """

    value: Tensor
    each: Tensor
    shifts: Tensor

    @property
    def contribution(self) -> Tensor:
        """What the rung adds to a telescoping sum, `(C, ...)`."""
        return difference(self.value, 1)

    @cached_property
    def variance(self) -> Tensor | None:
        """Of `contribution`, by the jackknife; `None` with one replicate."""
        replicates = self.each.shape[1]
        if replicates == 1:
            return None
        shifts = difference(self.shifts, 2)
        return (shifts - shifts.mean(1, keepdim=True)).square().mean(1) * (replicates - 1)


Quantity = Callable[[Run], Pooled]


def difference(sides: Tensor, dim: int) -> Tensor:
    """Fine less coarse, or the one side of a single filter."""
    fine = sides.select(dim, 0)
    return fine if sides.shape[dim] == 1 else fine - sides.select(dim, 1)


def side_increments(run: Run) -> Tensor:
    """`(C, R, sides, T)`, without any joint channel."""
    return run.increments[:, :, : run.rung.sides]


def log_likelihood(run: Run) -> Pooled:
    """The log of the mean likelihood. The mean of the logs would be low by half their variance."""
    each = side_increments(run).sum(-1)
    _, weights, total = normalise(each, 1)
    shifts = torch.log1p(-weights.detach().clamp(max=1 - 1e-15))
    return Pooled(total - math.log(each.shape[1]), each, shifts)


def replicate_weights(run: Run) -> Tensor:
    """`(C, R, sides, T)`, which sum to 1 over the replicates that are alive.

    A smoothed mean is weighted by the observations within its lag as well.
    """
    increments = side_increments(run)
    dead, rows = increments == -torch.inf, increments.shape[-1]
    recent = running = increments.masked_fill(dead, 0.0).cumsum(-1)
    if run.rung.lag:
        last = torch.arange(rows, device=running.device) + min(run.rung.lag, rows)
        recent, dead = (values[..., last.clamp(max=rows - 1)] for values in (running, dead))
    recent = recent - torch.nn.functional.pad(running, (WINDOW, 0))[..., :rows]
    return normalise(recent.masked_fill(dead, -torch.inf), 1)[1]


def weighted(each: Tensor, weights: Tensor) -> Pooled:
    """The average of `each`, `(C, R, sides, T, k)`, under `replicate_weights`."""
    weights = weights[..., None]
    alive = weights > 0
    known = torch.where(alive, each, 0.0)
    value = (weights * known).sum(1).masked_fill(~alive.any(1), torch.nan)
    shifts = (value[:, None] - known).detach() * (weights / (1 - weights).clamp(min=1e-15)).detach()
    return Pooled(value, each, shifts)


def mean(run: Run) -> Pooled:
    """The filter mean of the functional, `(T, k)`."""
    return weighted(run.mean, replicate_weights(run))


def averaged(each: Tensor) -> Pooled:
    """The plain average of `each`, `(C, R, sides, ...)`, for estimates that are unbiased."""
    value = each.mean(1)
    return Pooled(value, each, (value[:, None] - each).detach() / max(each.shape[1] - 1, 1))
