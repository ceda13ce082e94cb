"""This module holds the four test diffusions of one paper, and two models from finance.

The paper is Jasra, Kamatani, Osei and Zhou, "Multilevel particle filters: normalizing constant
estimation", and its settings are the defaults of those four.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Laplace, Normal

from ..model import Diffusion


class OrnsteinUhlenbeck(Diffusion):
    """The state follows `dX = theta (mu − X) dt + sigma dW` and is observed as `N(X, noise²)`.

    The paper's `dt` is 0.5.
    """

    theta: Any = 1.0
    mu: Any = 0.0
    sigma: Any = 0.5
    noise: Any = 0.2**0.5
    x0: Any = 0.0

    def initial(self) -> Tensor:
        return self.x0.reshape(-1)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return self.theta * (self.mu - x)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return self.sigma

    def observation(self, t: Tensor, x: Tensor) -> Distribution:
        return Normal(x, self.noise)


class GeometricBrownianMotion(Diffusion):
    """The state follows `dX = mu X dt + sigma X dW` and is observed as `N(log X, noise²)`.

    The paper's `dt` is 0.001.
    """

    mu: Any = 0.02
    sigma: Any = 0.2
    noise: Any = 0.1
    x0: Any = 1.0

    def initial(self) -> Tensor:
        return self.x0.reshape(-1)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return self.mu * x

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return self.sigma * x

    def observation(self, t: Tensor, x: Tensor) -> Distribution:
        return Normal(x.log(), self.noise)


class Langevin(Diffusion):
    """The state follows `dX = ∇log π(X) dt / 2 + sigma dW`, where `π` is Student's t density.

    `π` has `df` degrees of freedom. The data are `N(0, noise² exp(X))`. The paper's `dt` is 1.
    """

    df: Any = 10.0
    sigma: Any = 1.0
    noise: Any = 1.0
    x0: Any = 0.0

    def initial(self) -> Tensor:
        return self.x0.reshape(-1)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return -0.5 * (self.df + 1) * x / (self.df + x * x)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return self.sigma

    def observation(self, t: Tensor, x: Tensor) -> Distribution:
        return Normal(0.0, self.noise * torch.exp(x / 2))


class NLM(Diffusion):
    """The state follows the nonlinear SDE `dX = theta (mu − X) dt + sigma dW / sqrt(1 + X²)`.

    It is observed with Laplace noise of scale `noise`. The paper's `dt` is 0.5.
    """

    theta: Any = 1.0
    mu: Any = 0.0
    sigma: Any = 1.0
    noise: Any = 0.1**0.5
    x0: Any = 0.0

    def initial(self) -> Tensor:
        return self.x0.reshape(-1)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return self.theta * (self.mu - x)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return self.sigma / torch.sqrt(1 + x * x)

    def observation(self, t: Tensor, x: Tensor) -> Distribution:
        return Laplace(x, self.noise)


class CIR(Diffusion):
    """The state follows `dX = kappa (mean − X) dt + sigma sqrt(X⁺) dW`.

    It is observed as `N(X, noise²)`. The defaults suit the Treasury bill rate in per cent, with
    time in years.
    """

    kappa: Any = 0.2
    mean: Any = 5.0
    sigma: Any = 0.7
    noise: Any = 1.0
    x0: Any = 2.8

    def initial(self) -> Tensor:
        return self.x0.reshape(-1)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return self.kappa * (self.mean - x)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return self.sigma * x.clamp(min=0).sqrt()

    def observation(self, t: Tensor, x: Tensor) -> Distribution:
        return Normal(x, self.noise)


class Heston(Diffusion):
    """The log price `X` has the random variance `V`, and is observed as `N(X, noise²)`.

    `dX = (mu − V⁺ / 2) dt + sqrt(V⁺) dW₁`, and `dV = kappa (theta − V⁺) dt + xi sqrt(V⁺) dW₂`,
    where `W₁` and `W₂` have the correlation `rho`. Time is in years.
    """

    state_names = ("log_price", "variance")
    noise_type = "general"

    mu: Any = 0.05
    kappa: Any = 2.0
    theta: Any = 0.04
    xi: Any = 0.3
    rho: Any = -0.7
    noise: Any = 0.002
    x0: Any = 0.0
    v0: Any = 0.04

    def initial(self) -> tuple[Any, ...]:
        return self.x0, self.v0

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        variance = x[..., 1].relu()
        return torch.stack([self.mu - variance / 2, self.kappa * (self.theta - variance)], -1)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        own = self.xi * torch.stack([self.rho, (1 - self.rho**2).sqrt()])
        return x[..., 1, None, None].relu().sqrt() * torch.stack([x.new_tensor([1, 0]), own])

    def observation(self, t: Tensor, x: Tensor) -> Distribution:
        return Normal(x[..., 0], self.noise)
