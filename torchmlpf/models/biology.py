"""These are models of an epidemic, of predators and prey, of a neuron and of a drug in the body."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal, Poisson

from ..model import Diffusion


class SIR(Diffusion):
    """This is the diffusion approximation of an epidemic among `population` people.

    Infections come at the rate `beta S I / population`, and recoveries at `gamma I`, each with a
    noise whose variance is its rate. It starts with `infected` people in `I`. The accumulator
    `cases` counts the infections since the previous row. A row is Poisson, with the mean
    `reporting * cases + counted * I + background`, so it may count new cases or the sick.
    """

    state_names = ("S", "I", "cases")
    accumulators = ("cases",)
    noise_type = "general"

    beta: Any = 1.4
    gamma: Any = 0.8
    population: Any = 20000.0
    infected: Any = 50.0
    reporting: Any = 0.3
    counted: Any = 0.0
    background: Any = 0.1

    def initial(self) -> tuple[Any, ...]:
        return self.population - self.infected, self.infected, 0.0

    def _rates(self, x: Tensor) -> tuple[Tensor, Tensor]:
        susceptible, infected, _ = x.relu().unbind(-1)
        return self.beta * susceptible * infected / self.population, self.gamma * infected

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        infections, recoveries = self._rates(x)
        return torch.stack([-infections, infections - recoveries, infections], -1)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        # Once a rate is 0, relu keeps the infinite slope of the root out of the gradient.
        roots = torch.stack(self._rates(x), -1).relu().sqrt()
        return x.new_tensor([[-1, 0], [1, -1], [1, 0]]) * roots[..., None, :]

    def observation(self, t: Tensor, x: Tensor) -> Distribution:
        _, infected, cases = x.relu().unbind(-1)
        return Poisson(self.reporting * cases + self.counted * infected + self.background)


class LotkaVolterra(Diffusion):
    """The logarithms `(U, V)` of the numbers of prey and predators are observed with noise.

    `dU = (birth − predation exp V) dt + sigma dW₁`, and
    `dV = (conversion exp U − death) dt + sigma dW₂`. The numbers start at `prey` and `predators`.
    A row is `N((U, V), noise²)`, so pass the data's logarithms. The defaults suit thousands of
    hares and lynxes, with time in years.
    """

    state_names = ("log_prey", "log_predators")

    birth: Any = 0.55
    predation: Any = 0.028
    conversion: Any = 0.024
    death: Any = 0.8
    sigma: Any = 0.15
    noise: Any = 0.1
    prey: Any = 30.0
    predators: Any = 4.0

    def initial(self) -> tuple[Any, ...]:
        return self.prey.log(), self.predators.log()

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        prey, predators = x.exp().unbind(-1)
        rates = self.birth - self.predation * predators, self.conversion * prey - self.death
        return torch.stack(rates, -1)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return self.sigma

    def observation(self, t: Tensor, x: Tensor) -> Distribution:
        return Normal(x, self.noise)


class FitzHughNagumo(Diffusion):
    """A neuron has a voltage `V`, observed as `N(V, noise²)`, and a hidden recovery variable `U`.

    `dV = (V − V³ − U) dt / epsilon`, and `dU = (gamma V − U + beta) dt + sigma dW`. With the
    defaults, Euler's scheme needs steps of 0.02 or less.
    """

    state_names = ("voltage", "recovery")

    epsilon: Any = 0.1
    gamma: Any = 1.5
    beta: Any = 0.8
    sigma: Any = 0.3
    noise: Any = 0.02
    v0: Any = -0.9
    u0: Any = -0.5

    def initial(self) -> tuple[Any, ...]:
        return self.v0, self.u0

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        v, u = x.unbind(-1)
        return torch.stack([(v - v**3 - u) / self.epsilon, self.gamma * v - u + self.beta], -1)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return self.sigma * x.new_tensor([0, 1])

    def observation(self, t: Tensor, x: Tensor) -> Distribution:
        return Normal(x[..., 0], self.noise)


class OralDose(Diffusion):
    """A drug passes from the gut into one compartment. Each of the data's `Events` is a dose.

    The amount in the gut follows `dA = −ka A dt`, and the concentration, which is observed as
    `N(C, noise²)`, follows `dC = ke (ka A / cl − C) dt`. The rate of elimination is
    `ke = exp(log_ke)`. Each subject draws the logarithms of its rate of absorption `ka` and its
    clearance `cl` from `N(log_ka, sd_ka²)` and `N(log_cl, sd_cl²)`. The defaults suit theophylline,
    with doses in mg/kg, concentrations in mg/L and time in hours.
    """

    state_names = ("gut", "concentration", "log_ka", "log_cl")

    log_ke: Any = -2.455
    log_ka: Any = 0.466
    log_cl: Any = -3.227
    sd_ka: Any = 0.644
    sd_cl: Any = 0.167
    noise: Any = 0.709

    def initial(self) -> tuple[Any, ...]:
        return 0.0, 0.0, Normal(self.log_ka, self.sd_ka), Normal(self.log_cl, self.sd_cl)

    def event(self, t: Tensor, x: Tensor, value: Tensor) -> Tensor:
        return x + value * x.new_tensor([1, 0, 0, 0])

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        gut, concentration, log_ka, log_cl = x.unbind(-1)
        absorbed, still = log_ka.exp() * gut, torch.zeros_like(gut)
        change = self.log_ke.exp() * (absorbed / log_cl.exp() - concentration)
        return torch.stack([-absorbed, change, still, still], -1)

    def diffusion(self, t: Tensor, x: Tensor) -> float:
        return 0.0

    def observation(self, t: Tensor, x: Tensor) -> Distribution:
        return Normal(x[..., 1], self.noise)
