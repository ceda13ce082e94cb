"""The random-walk and independence proposals, both in unconstrained space.

The independence proposal is a Student's t law fitted to the posterior. Where it fits well, each
accepted point is a nearly independent draw. Its points do not depend on the state, so their filters
share one batch.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

MOST_STEPS = 63  # The most independence steps that follow one random-walk step.
_LIGHT_TAILS = 12.0  # the degrees of freedom of the t law, where the posterior is nearly normal
_LARGEST_WEIGHT = 8.0  # A chain stays about as long at a point as its relative weight is large.


@dataclass(frozen=True)
class Student:
    """The multivariate t law about `centre`, whose scale matrix is `root @ root.T`.

    It is cut off far out, where a parameter such as a jump rate could make one filter take hours.
    """

    centre: np.ndarray
    root: np.ndarray
    df: float = 4.0

    @property
    def _cutoff(self) -> float:
        """The squared Mahalanobis distance from the centre at which the law is cut off."""
        return 100.0 + 30 * len(self.centre)

    def sample(self, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        z = np.full((*shape, len(self.centre)), np.inf)
        while (far := np.square(z).sum(-1) > self._cutoff).any():
            scale = np.sqrt(self.df / rng.chisquare(self.df, (far.sum(), 1)))
            z[far] = scale * rng.standard_normal((len(scale), len(self.centre)))
        return self.centre + z @ self.root.T

    @cached_property
    def _whitening(self) -> np.ndarray:
        return np.linalg.inv(self.root).T

    def log_kernel(self, z: np.ndarray) -> np.ndarray:
        """Return the log-density at `z`, less its value at the centre."""
        distance = np.square((z - self.centre) @ self._whitening).sum(-1)
        kernel = -0.5 * (self.df + len(self.centre)) * np.log1p(distance / self.df)
        return np.where(distance <= self._cutoff * (1 + 1e-6), kernel, -np.inf)


@dataclass(frozen=True)
class ChainProposal:
    """A random walk, each step of which is followed by `independence_steps` from `independence`.

    Attributes:
        spread: the Cholesky factor of the covariance that the walk is scaled to.
    """

    spread: np.ndarray
    independence: Student
    independence_steps: int = 0

    def walk(self, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Propose steps near the best size for a normal target, or smaller for narrow regions."""
        size = 2.38 / math.sqrt(z.shape[1]) * np.exp(rng.uniform(-0.9, 0.3, (len(z), 1)))
        return z + size * (rng.standard_normal(z.shape) @ self.spread.T)

    def coordinate_step(
        self, z: np.ndarray, widths: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Propose steps along one axis, of any size from below the walk's up to its `widths`.

        A walk would take hundreds of steps to learn that one axis is far wider than the others.
        """
        axes = rng.integers(z.shape[1], size=len(z))
        small = 0.3 * np.linalg.norm(self.spread, axis=1)[axes]
        size = small * np.maximum(widths[axes] / small, 1) ** rng.random(len(z))
        return z + np.eye(z.shape[1])[axes] * (size * rng.standard_normal(len(z)))[:, None]

    def fitted(self, z: np.ndarray, moves: float, independence_steps: int) -> ChainProposal:
        """Return the proposal fitted to a history `(chains, n, dim)` with `moves` accepted steps.

        With few moves, the old covariance counts for more. The walk follows the covariance within
        chains. The independence proposal adds that between chains, to reach from one to another.
        """
        dim, means = z.shape[-1], z.mean(1)
        within, between = (
            gaps.T @ gaps / len(gaps)
            for gaps in ((z - means[:, None]).reshape(-1, dim), means - means.mean(0))
        )
        trust = moves / (moves + 5 + 3 * dim)
        within = trust * within + (1 - trust) * self.spread @ self.spread.T
        independence = Student(means.mean(0), cholesky(within + between))
        return ChainProposal(cholesky(within), independence, independence_steps)

    def sharpened(self, z: np.ndarray, log_densities: np.ndarray, lighter: bool) -> ChainProposal:
        """Take few steps of the walk, and `lighter` tails, if no draw `z` would then stick.

        That takes a nearly exact likelihood, and a posterior that is not far from normal.
        """
        law = replace(self.independence, df=_LIGHT_TAILS) if lighter else self.independence
        log_weights = log_densities - law.log_kernel(z)
        is_close = log_weights.max() < np.median(log_weights) + math.log(_LARGEST_WEIGHT)
        return ChainProposal(self.spread, law, MOST_STEPS) if is_close else self


def cholesky(covariance: np.ndarray) -> np.ndarray:
    return np.linalg.cholesky(covariance + np.diag(1e-10 * covariance.diagonal() + 1e-200))


def choose_independence_steps(independence_acceptance: float, walk_acceptance: float) -> int:
    """Choose how many independence steps follow each random-walk step.

    An accepted one goes farther than the walk, but a poor fit has regions where chains stick.
    """
    ratio = independence_acceptance / max(walk_acceptance, 1e-9)
    if ratio >= 0.8 and independence_acceptance >= 0.55:
        return 15
    return 7 if ratio >= 0.8 else 3 if ratio >= 0.4 else int(ratio >= 0.1)
