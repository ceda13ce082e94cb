"""These functions locate the discontinuities of a function of the state."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

Function = Callable[[Tensor], Tensor]  # It maps points (K, G, D) to values (K, G, k).

_CELLS, _ZOOMS = 48, 3
_SLIGHT = 1e-3  # A discontinuity below this share of the function's size is ignored.
_FLOOR = -1e4  # This stands in for the logarithm of zero.


def floored(log_weights: Tensor) -> Tensor:
    return log_weights.masked_fill(log_weights == -torch.inf, _FLOOR)


def find_discontinuities(
    function: Function, start: Tensor, end: Tensor, log: bool = False
) -> Tensor:
    """Search the `K` line segments from `start` to `end`, `(K, D)` each, for discontinuities.

    The result is `(n, 2, D)`, a point on either side of each one found. A search zooms in on the
    grid cell whose change is least like its neighbours'. A discontinuity then outweighs all the
    change around it, whereas a kink, or a root that falls to zero, does not.

    Args:
        log: whether the function gives `floored` log-weights, of which a typical one is 0.
    """
    offsets = torch.linspace(-0.5, 0.5, _CELLS + 1, dtype=start.dtype, device=start.device)
    centre, width = start.new_full((len(start), 1), 0.5), 1.0
    finite = torch.ones_like(start[:, 0], dtype=torch.bool)
    for zoom in range(_ZOOMS):
        places = (centre + width * offsets).clamp(0, 1)
        points = start[:, None] + places[..., None] * (end - start)[:, None]
        values = function(points).double()
        finite &= values.isfinite().flatten(1).all(1)
        if not zoom:
            size = 1.0 if log else values.abs().amax(1, keepdim=True).clamp(min=1e-300)
        values = (values / size).nan_to_num(0.0, 0.0, 0.0)
        changes = values.diff(dim=1)
        around = torch.cat([changes[:, 1:2], changes, changes[:, -2:-1]], 1)
        # Only the cell with the discontinuity changes unlike both of its neighbours.
        oddness = torch.minimum((changes - around[:, :-2]).abs(), (changes - around[:, 2:]).abs())
        odd, cell = oddness.amax(-1).max(1, keepdim=True)
        if not (odd > _SLIGHT).any():
            return points[:0, :2]
        centre, width = (places.gather(1, cell) + places.gather(1, cell + 1)) / 2, width / 16

    changes = (values.clamp(max=100).exp() if log else values).diff(dim=1).abs()
    gap = changes.take_along_dim(cell[..., None], 1)[:, 0]
    abrupt = ((gap > _SLIGHT) & (gap > 4 * (changes.sum(1) - gap))).any(-1)
    sides = points.take_along_dim(torch.cat([cell, cell + 1], 1)[..., None], 1)
    return sides[abrupt & finite]
