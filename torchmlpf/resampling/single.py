"""These resampling schemes draw the ancestors of a single filter's particles.

`weights` have shape `(..., N)`, are in float64, and need not sum to 1.
"""

from __future__ import annotations

import torch
from torch import Tensor


def uniform(like: Tensor, shape: tuple[int, ...], generator: torch.Generator | None) -> Tensor:
    return torch.rand(shape, generator=generator, dtype=torch.float64, device=like.device)


def running_sums(weights: Tensor) -> Tensor:
    """Return the running sums of `weights`, up to a factor. They stay level at a weight of zero.

    An accelerator adds floats in an order that varies, so their running sums may fall, or rise
    where there is no weight. There the weights are added as integers, which is exact in any order.
    """
    if weights.is_cpu:
        return weights.cumsum(-1)
    shares = (weights / weights.sum(-1, keepdim=True)).nan_to_num_(0.0)
    return shares.mul_(2.0**62).long().cumsum(-1).double()


def invert(weights: Tensor, points: Tensor) -> Tensor:
    """Return the particles at which the CDF of `weights` passes each of `points`, from [0, 1]."""
    cumulative = running_sums(weights)
    # Staying below the total keeps clear of index N and of trailing weights of zero.
    targets = points * (cumulative[..., -1:] * (1 - 2.0**-52))
    return torch.searchsorted(cumulative, targets, right=True).clamp_(max=weights.shape[-1] - 1)


def evenly_spaced(weights: Tensor, offsets: Tensor) -> Tensor:
    """Return the `N` points `(i + offsets) / N`, one for each particle `i`."""
    count = weights.shape[-1]
    return (torch.arange(count, device=weights.device) + offsets) / count


def systematic_at(weights: Tensor, offset: Tensor) -> Tensor:
    """Invert the CDF at `(i + offset) / N` in O(N), for `offset` of shape `(..., 1)` in [0, 1)."""
    count = weights.shape[-1]
    share = running_sums(weights)
    share.div_(share[..., -1:].clone()).nan_to_num_(1.0).clamp_(0, 1)
    # Nearer to 1, `count - offset` would round down and leave the last point without an ancestor.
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
    """Draw independent ancestors. A row of zeros, which torch refuses, counts as equal weights."""
    count = weights.shape[-1]
    weights = weights + (weights.sum(-1, keepdim=True) == 0)
    if count > 2**24:  # torch.multinomial takes no more categories than this.
        return invert(weights, uniform(weights, weights.shape, generator))
    draws = torch.multinomial(weights.reshape(-1, count), count, True, generator=generator)
    return draws.reshape(weights.shape)
