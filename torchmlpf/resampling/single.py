"""Ancestors for one cloud. `weights` are `(..., N)` in float64, and need not sum to 1."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

Resampler = Callable[[Tensor, torch.Generator | None], Tensor]


def uniform(like: Tensor, shape: tuple[int, ...], generator: torch.Generator | None) -> Tensor:
    return torch.rand(shape, generator=generator, dtype=torch.float64, device=like.device)


def invert(weights: Tensor, points: Tensor) -> Tensor:
    """The particles whose share of the total weight holds each of `points`, from [0, 1]."""
    cumulative = weights.cumsum(-1)
    # Staying below the total keeps clear of index N and of trailing weights of zero.
    targets = points * (cumulative[..., -1:] * (1 - 2.0**-52))
    return torch.searchsorted(cumulative, targets, right=True).clamp_(max=weights.shape[-1] - 1)


def evenly_spaced(weights: Tensor, offsets: Tensor) -> Tensor:
    """The points `(i + offsets) / N`."""
    count = weights.shape[-1]
    return (torch.arange(count, device=weights.device) + offsets) / count


def systematic_at(weights: Tensor, offset: Tensor) -> Tensor:
    """`invert` at the points `(i + offset) / N`, in O(N). `offset` is `(..., 1)`, from [0, 1)."""
    count = weights.shape[-1]
    share = weights.cumsum(-1)
    share.div_(share[..., -1:].clone()).nan_to_num_(1.0)
    # Any nearer to 1, and `count - offset` would round down, which leaves the last point over.
    offset = offset.clamp(max=1 - count * 2.0**-52)
    # A point's ancestor is the number of particles whose offspring all come before it.
    ends = share.mul_(count).sub_(offset).ceil_().long()
    finished = ends.new_zeros(*ends.shape[:-1], count + 1)
    finished.scatter_add_(-1, ends, ends.new_ones(()).expand_as(ends))
    return finished.cumsum_(-1)[..., :count]


def systematic(weights: Tensor, generator: torch.Generator | None) -> Tensor:
    return systematic_at(weights, uniform(weights, (*weights.shape[:-1], 1), generator))


def stratified(weights: Tensor, generator: torch.Generator | None) -> Tensor:
    return invert(weights, evenly_spaced(weights, uniform(weights, weights.shape, generator)))


def multinomial(weights: Tensor, generator: torch.Generator | None) -> Tensor:
    """Independent draws. A row of zeros, which `torch.multinomial` refuses, counts as even."""
    count = weights.shape[-1]
    weights = weights + (weights.sum(-1, keepdim=True) == 0)
    if count > 2**24:  # more categories than torch.multinomial takes
        return invert(weights, uniform(weights, weights.shape, generator))
    draws = torch.multinomial(weights.reshape(-1, count), count, True, generator=generator)
    return draws.reshape(weights.shape)


RESAMPLERS: dict[str, Resampler] = {
    "systematic": systematic,
    "stratified": stratified,
    "multinomial": multinomial,
}
