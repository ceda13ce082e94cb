"""These ready-made models have jumps."""

from __future__ import annotations

from typing import Any

from torch import Tensor
from torch.distributions import (
    AffineTransform,
    Distribution,
    LogNormal,
    Normal,
    TransformedDistribution,
)

from ..laws.measures import CompoundPoisson, TruncatedStable
from ..model import LevySDE


class StableExponential(LevySDE):
    """The state follows `dY = Y dL` for a symmetric truncated stable process `L`.

    It is observed as `N(Y, noise²)`. This is the model in Section 4 of Jasra, Law and Osei,
    "Multilevel particle filters for Lévy-driven stochastic differential equations", where `dt` is
    1. Pass `measure=` for other jumps.
    """

    measure = TruncatedStable(index=0.5, scale=1.0, cutoff=1.0)
    noise: Any = 1.0
    x0: Any = 1.0

    def initial(self) -> Tensor:
        return self.x0.reshape(-1)

    def jump(self, t: Tensor, x: Tensor) -> Tensor:
        return x

    def observation(self, t: Tensor, x: Tensor) -> Distribution:
        return Normal(x, self.noise)


class Merton(LevySDE):
    """The price follows Merton's `dS = S (mu dt + sigma dW + dL)`; data are `N(log S, noise²)`.

    At the rate `intensity`, a jump multiplies the price by `exp(N(jump_mean, jump_sd²))`. The
    jumps are compensated, so the mean price grows at the rate `mu`.
    """

    mu: Any = 0.05
    sigma: Any = 0.2
    intensity: Any = 1.0
    jump_mean: Any = -0.1
    jump_sd: Any = 0.15
    noise: Any = 0.05
    x0: Any = 1.0

    @property
    def measure(self) -> CompoundPoisson:
        factor = LogNormal(self.jump_mean, self.jump_sd)
        change = TransformedDistribution(factor, AffineTransform(-1.0, 1.0))
        return CompoundPoisson(self.intensity, change)

    def initial(self) -> Tensor:
        return self.x0.reshape(-1)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return self.mu * x

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return self.sigma * x

    def jump(self, t: Tensor, x: Tensor) -> Tensor:
        return x

    def observation(self, t: Tensor, x: Tensor) -> Distribution:
        return Normal(x.clamp(min=0).log(), self.noise)
