"""The coordinates in which a guide is fitted and applied: those where the noise is most even.

A component whose diffusion grows as its own square root, or in proportion to itself, is taken
through Lamperti's transform. Particles still move in the model's own coordinates.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...checks import unchecked
from ...dynamics.batched import Dynamics

PLAIN, ROOT, LOG = range(3)


@dataclass(frozen=True)
class Coordinates:
    """For each component of the state, `x` itself, `2 √x` or `log x`.

    Outside the bounds `low` and `high`, which are `(..., c)` for the `c` curved components, each
    map goes on along its tangent. So it is defined, and can be inverted, for every state.
    """

    kinds: tuple[int, ...]

    @property
    def curved(self) -> list[int]:
        return [i for i, kind in enumerate(self.kinds) if kind != PLAIN]

    def __call__(self, x: Tensor, low: Tensor) -> Tensor:
        return self.with_slope(x, low)[0]

    def with_slope(
        self, x: Tensor, low: Tensor, high: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        """Return the coordinates of `x`, and their derivatives unless all of those are 1."""
        if not self.curved:
            return x, None
        values, slopes = list(x.unbind(-1)), [torch.ones_like(x[..., 0])] * len(self.kinds)
        for place, i in enumerate(self.curved):
            top = None if high is None else high[..., place]
            values[i], slopes[i] = self.of_component(i, values[i], low[..., place], top)
        return torch.stack(values, -1), torch.stack(slopes, -1)

    def of_component(
        self, i: int, x: Tensor, low: Tensor, high: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return the coordinate of one curved component, and its derivative."""
        at = x.maximum(low) if high is None else x.maximum(low).minimum(high)
        curve = at.sqrt() if self.kinds[i] == ROOT else at
        slope, height = curve.reciprocal(), 2 * curve if self.kinds[i] == ROOT else at.log()
        return height + slope * (x - at), slope

    def inverse(self, u: Tensor, low: Tensor) -> Tensor:
        """Return the states whose coordinates are `u`."""
        values = list(u.unbind(-1))
        for place, i in enumerate(self.curved):
            floor, root = low[..., place], self.kinds[i] == ROOT
            edge, run = (2 * floor.sqrt(), floor.sqrt()) if root else (floor.log(), floor)
            above = (values[i] / 2).square() if root else values[i].exp()
            values[i] = torch.where(values[i] > edge, above, floor + run * (values[i] - edge))
        return torch.stack(values, -1) if self.curved else u


def noise_variances(dynamics: Dynamics, diffusion: Tensor) -> Tensor:
    """Return the variance that a diffusion coefficient gives each component in unit time."""
    return diffusion.square().sum(-1) if dynamics.general else diffusion.square()


@torch.no_grad()
def find_coordinates(dynamics: Dynamics, t: Tensor) -> Coordinates:
    """Read from the diffusion at time `t` the power at which each component's noise grows.

    An accumulator stays as it is, since its logarithm would leap at every restart.
    """
    dim, single = dynamics.dim, dynamics.of_entry(0)
    with unchecked():
        start = single.initial(1, 1, 16, seed=0)[0, 0].abs().mean(0)
        scales = 1 + torch.eye(dim).to(start)[:, None] * start.new_tensor([-0.5, 0, 1, 3])[:, None]
        x = (start.where(start > 0, 1.0) * scales)[None]
        variances = noise_variances(single, single.diffusion(t, x)).expand_as(x)
    powers = variances[0].diagonal(dim1=0, dim2=2).log().diff(dim=0).T / math.log(4)

    def kind(i: int, found: list[float]) -> int:
        steady = all(0.3 < power < 1.6 for power in found) and max(found) - min(found) < 0.3
        if not steady or i in dynamics.accumulators:
            return PLAIN
        return ROOT if sum(found) / len(found) < 0.75 else LOG

    return Coordinates(tuple(kind(i, found) for i, found in enumerate(powers.tolist())))
