"""Models of the kind that users bring, their simulated series, and their log-likelihoods by level.

None has an exact filter. The reference values come from guided rungs of Euler's scheme in float64,
on levels and sizes that are given here, so they rest on nothing that `rmse=` decides.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch.distributions import Poisson

import torchmlpf as ml


class Flu(ml.Diffusion):
    """Influenza runs through a school of 763, and a row counts the sick."""

    state_names = ("S", "I")
    noise_type = "general"
    beta, gamma = 1.85, 0.48

    def initial(self):
        return 762.0, 1.0

    def rates(self, x):
        susceptible, infected = x.relu().unbind(-1)
        return torch.stack([self.beta * susceptible * infected / 763, self.gamma * infected], -1)

    def drift(self, t, x):
        infections, recoveries = self.rates(x).unbind(-1)
        return torch.stack([-infections, infections - recoveries], -1)

    def diffusion(self, t, x):
        return x.new_tensor([[-1, 0], [1, -1]]) * self.rates(x).relu().sqrt()[..., None, :]

    def observation(self, t, x):
        return Poisson(x[..., 1].relu() + 0.1)


class Lorenz(ml.models.Lorenz63):
    """The start is known."""

    def initial(self):
        return self.x0


@dataclass(frozen=True)
class Study:
    """A model is seen at `rows` times that are `gap` apart. Level 0 takes `steps` between them."""

    title: str
    model: ml.Diffusion
    rows: int
    gap: float
    steps: int = 1

    def simulated(self, seed: int = 0, rows: int | None = None) -> ml.Observations:
        """Simulate a series. An epidemic that dies out at once is drawn again."""
        times = self.gap * np.arange(1, (rows or self.rows) + 1)
        drawn = ml.simulate(self.model, times, 9, replicates=16, seed=seed, progress=False)
        is_epidemic = isinstance(self.model, (Flu, ml.models.SIR))
        kept = (y for y in drawn.observations if not is_epidemic or y.sum() > 100)
        return ml.Observations(next(kept), dt=self.gap, step=self.gap / self.steps)


STUDIES = {
    "lynx_hare": Study("lynx and hare", ml.models.LotkaVolterra(), 20, 1.0),
    "flu": Study("flu", Flu(), 14, 1.0),
    "outbreak": Study("outbreak", ml.models.SIR(), 20, 1.0),
    "neuron": Study("neuron", ml.models.FitzHughNagumo(), 100, 0.1),
    "lorenz": Study("Lorenz-63", Lorenz(sigma=2.0, noise=1.0), 50, 0.1, steps=2),
}
LEVELS = np.arange(3, 11)
_FITTED, _REPLICATES = 4, 64


@dataclass(frozen=True)
class Reference:
    """The log-likelihood on each of `LEVELS`, and in continuous time with its standard error.

    Beyond those levels the bias is `a h + b h²`, whose `coefficients` are fitted to the finest
    four corrections.
    """

    values: np.ndarray
    coefficients: np.ndarray
    limit: float
    stderr: float

    def bias(self, level: int) -> float:
        if level > LEVELS[-1]:
            return float(_powers(level) @ self.coefficients)
        return float(self.values[level - LEVELS[0]] - self.limit)


def _powers(level: int | np.ndarray) -> np.ndarray:
    return np.stack([2.0**-level, 4.0**-level], -1)


def reference(model: ml.Diffusion, data: ml.Observations, stderr: float) -> Reference:
    """Run every level twice: for the variances, and then at sizes that should give `stderr`."""

    def terms(particles: np.ndarray, seed: int) -> np.ndarray:
        rungs = ml.multilevel_filter(
            model, data, LEVELS.tolist(), particles.tolist(), replicates=_REPLICATES,
            scheme="euler", proposal="guided", dtype=torch.float64, seed=seed, progress=False,
        ).levels  # fmt: skip
        return np.array([
            [r.fine.log_likelihood - (r.coarse.log_likelihood if r.coarse else 0) for r in rungs],
            [r.stderr.log_likelihood for r in rungs],
        ])  # fmt: skip

    def weights(errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the maps from the terms to the coefficients, and to the limit."""
        design = (_powers(LEVELS) - _powers(LEVELS - 1))[-_FITTED:] / errors[-_FITTED:, None]
        fit = np.pad(
            np.linalg.pinv(design) / errors[-_FITTED:], ((0, 0), (len(LEVELS) - _FITTED, 0))
        )
        return fit, 1 - _powers(LEVELS[-1]) @ fit

    least = 16
    errors = terms(np.full(len(LEVELS), least), 10**6)[1]
    spreads, costs = errors * np.abs(weights(errors)[1]), 2.0 ** (LEVELS / 2)
    growth = spreads / costs * (spreads @ costs) / stderr**2
    found, errors = terms(least * np.ceil(growth).astype(int), 10**6 + 1)
    fit, to_limit = weights(errors)
    return Reference(
        found.cumsum(),
        fit @ found,
        float(to_limit @ found),
        float(np.linalg.norm(to_limit * errors)),
    )
