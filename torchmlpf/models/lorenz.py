"""These are Lorenz's two chaotic systems, with additive noise and every component observed."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

from ..checks import whole_number
from ..model import Diffusion


class Lorenz63(Diffusion):
    """This is the convection model of Lorenz, "Deterministic nonperiodic flow", plus `sigma dW`.

    The drift of `(u, v, w)` is `prandtl (v − u)`, `u (rayleigh − w) − v` and `u v − beta w`. It
    starts at `N(x0, spread²)` and is observed as `N(X, noise²)`. Euler's scheme needs steps of 0.01
    or less.
    """

    prandtl: Any = 10.0
    rayleigh: Any = 28.0
    beta: Any = 8 / 3
    sigma: Any = 1.0
    noise: Any = 2**0.5
    x0: Any = torch.tensor([1.5, -1.5, 25.0])
    spread: Any = 1.0

    def initial(self) -> Distribution:
        return Normal(self.x0, self.spread)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        u, v, w = x.unbind(-1)
        rates = self.prandtl * (v - u), u * (self.rayleigh - w) - v, u * v - self.beta * w
        return torch.stack(rates, -1)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return self.sigma

    def observation(self, t: Tensor, x: Tensor) -> Distribution:
        return Normal(x, self.noise)


class Lorenz96(Diffusion):
    """This is the ring of `dim` variables from Lorenz, "Predictability: a problem partly solved".

    The state follows `dX_i = ((X_{i+1} − X_{i−2}) X_{i−1} − X_i + forcing) dt + sigma dW_i`.
    It starts at `N(x0, spread²)` and is observed as `N(X, noise²)`. The usual `dt` is 0.05.
    """

    forcing: Any = 8.0
    sigma: Any = 0.1
    noise: Any = 1.0
    x0: Any = 0.0
    spread: Any = 1.0

    def __init__(self, dim: int = 40, **parameters: Any) -> None:
        super().__init__(**parameters)
        self.dim = whole_number("dim", dim, 4)
        if self.x0.shape not in ((), (1,), (self.dim,)):
            raise ValueError(
                f"x0 must be one number or have shape ({self.dim},), but has shape "
                f"{tuple(self.x0.shape)}. Pass dim= to change the number of variables."
            )

    def initial(self) -> Distribution:
        return Normal(self.x0.expand(self.dim), self.spread)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return (x.roll(-1, -1) - x.roll(2, -1)) * x.roll(1, -1) - x + self.forcing

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return self.sigma

    def observation(self, t: Tensor, x: Tensor) -> Distribution:
        return Normal(x, self.noise)

    def positions(self) -> Tensor:
        """Return positions `(dim, 2)` for localisation, on a circle with neighbours 1 apart."""
        angle = torch.arange(self.dim, dtype=torch.float64) * (2 * math.pi / self.dim)
        return torch.stack([angle.cos(), angle.sin()], -1) / (2 * math.sin(math.pi / self.dim))
