"""These functions pool a filter's quantiles over replicates, and telescope them over rungs.

Quantiles cannot be averaged or subtracted, but distribution functions can. So each cloud is cut
down to a *sketch*, its quantiles on a grid of probabilities, and the sum of the sketches'
distribution functions is inverted at the end.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from statistics import NormalDist

import torch
from torch import Tensor

# The grid has this spacing in normal scores z. Linear interpolation then misses a normal law's
# quantile by about z * _SPACING**2 / 12 standard deviations.
_SPACING = 0.1
_HALVINGS = 56


def grid(probabilities: Sequence[float], device: torch.device | None = None) -> Tensor:
    """Return a rising grid `(K,)` of the wanted probabilities and others well beyond them."""
    normal = NormalDist()
    reach = min(max(3.5, *(abs(normal.inv_cdf(p)) + 1 for p in probabilities)), 6.5)
    half = math.ceil(reach / _SPACING)
    points = {normal.cdf(i * _SPACING) for i in range(-half, half + 1)} | set(probabilities)
    return torch.tensor(sorted(points), dtype=torch.float64, device=device)


def sketch(weights: Tensor, values: Tensor, points: Tensor) -> Tensor:
    """Return a weighted cloud's quantiles `(..., k, K)` at the probabilities `points`.

    Each is the least value with that much weight at or below it. It is NaN for a cloud with no
    weight, or with weight on a value that is not finite.

    Args:
        weights: `(..., N)`, the normalised weights.
        values: `(..., N, k)`, the functional at each particle.
    """
    weights = weights.detach()[..., None, :]
    values = torch.where(weights > 0, values.detach().mT, 0.0).contiguous()
    if values.device.type == "cpu":  # NumPy's sort is several times faster.
        order = torch.from_numpy(values.numpy().argsort(-1))
    else:
        order = values.argsort(-1)
    ordered = weights.expand_as(order).gather(-1, order)
    below = ordered.cumsum(-1)
    if not below.is_cpu:  # Its running sums may fall, or rise at a particle with no weight.
        below = below.masked_fill_(ordered == 0, 0.0).cummax(-1).values
    total = below[..., -1:]
    ranks = torch.searchsorted(below, total * points).clamp(max=order.shape[-1] - 1)
    finite = (total > 0) & values.isfinite().all(-1, keepdim=True)
    return torch.where(finite, values.gather(-1, order.gather(-1, ranks)), torch.nan)


def telescoped(
    sketches: Sequence[Tensor], weights: Sequence[Tensor], probabilities: Sequence[float]
) -> Tensor:
    """Return the quantiles `(B, Q, T, k)` of the telescoping sum of the rungs' filters.

    Args:
        sketches: `(B, R, sides, T, k, K)` for each rung, the results of `sketch`.
        weights: `(B, R, sides, T)` for each rung, the weights of its replicates.
    """
    device = sketches[0].device
    points = grid(probabilities, device)
    wanted = torch.tensor(probabilities, dtype=torch.float64, device=device)
    knots = torch.cat([part.flatten(1, 2) for part in sketches], 1).permute(0, 2, 3, 1, 4)
    if knots.shape[-2] == 1:
        return knots[..., 0, torch.searchsorted(points, wanted)].movedim(-1, 1)

    signs = wanted.new_tensor([[1.0], [-1.0]])
    shares = torch.cat([(w.detach() * signs[: w.shape[2]]).flatten(1, 2) for w in weights], 1)
    shares = shares.mT[:, :, None, :, None].expand(*knots.shape[:-1], 1)
    dead = torch.cat([w.sum(1) == 0 for w in weights], 1).any(1)
    broken = (knots[..., :1].isnan() & (shares != 0)).any(-2) | dead[..., None, None]
    rows = max(1, 2**20 // knots[:, 0].numel())
    found = [
        _inverse(some.double().nan_to_num().contiguous(), own, points, wanted)
        for some, own in zip(knots.split(rows, 1), shares.split(rows, 1), strict=True)
    ]
    return torch.cat(found, 1).masked_fill(broken, torch.nan).to(knots.dtype).movedim(-1, 1)


def _inverse(knots: Tensor, shares: Tensor, points: Tensor, wanted: Tensor) -> Tensor:
    """Find the quantiles `(..., Q)` at `wanted` of a signed mixture of sketches `(..., M, K)`.

    The mixture's distribution function need not rise everywhere. Bisection from one bracket
    still keeps the results in order: two searches part only with the lesser one on the left.
    """
    last = len(points) - 1

    def below(x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mass at or below `x`, and each sketch's nearest knot on that side."""
        x = x[..., None, :].expand(*knots.shape[:-1], -1).contiguous()
        passed = torch.searchsorted(knots, x, right=True)
        left, right = (passed - 1).clamp(min=0), passed.clamp(max=last)
        start, end = knots.gather(-1, left), knots.gather(-1, right)
        mass = torch.lerp(points[left], points[right], (x - start) / (end - start))
        mass = mass.masked_fill(passed == 0, 0.0).masked_fill(passed > last, 1.0)
        return (shares * mass).sum(-2), start.masked_fill(passed == 0, -torch.inf)

    used = shares != 0
    low = knots[..., :1].masked_fill(~used, torch.inf).amin(-2).expand(-1, -1, -1, len(wanted))
    high = knots[..., -1:].masked_fill(~used, -torch.inf).amax(-2).expand_as(low)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        reached = below(middle)[0] >= wanted * (1 - 1e-12)
        low, high = torch.where(reached, low, middle), torch.where(reached, middle, high)
    # A value that has weight of its own, such as 0 for an indicator, comes out exactly.
    nearest = below(high)[1].amax(-2)
    return torch.where(nearest >= low, nearest, high)
