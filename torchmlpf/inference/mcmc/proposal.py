"""Two proposals in unconstrained space: a random *walk*, and a *leap* that ignores the state.

A leap is drawn from a Student's t law fitted to the posterior. Where that fits, each accepted leap
is a nearly independent draw. And as leaps are known in advance, their filters share one batch.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

MOST_LEAPS = 7
_FREEDOM = 4.0


@dataclass(frozen=True)
class Student:
    """The multivariate t law about `centre`, whose scale matrix is `root @ root.T`.

    It is cut off far out, where a parameter such as a jump rate could make one filter take hours.
    """

    centre: np.ndarray
    root: np.ndarray

    @property
    def _reach(self) -> float:
        """The largest squared distance from the centre."""
        return 100.0 + 30 * len(self.centre)

    def sample(self, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        z = np.full((*shape, len(self.centre)), np.inf)
        while (far := np.square(z).sum(-1) > self._reach).any():
            scale = np.sqrt(_FREEDOM / rng.chisquare(_FREEDOM, (far.sum(), 1)))
            z[far] = scale * rng.standard_normal((len(scale), len(self.centre)))
        return self.centre + z @ self.root.T

    @cached_property
    def _whitening(self) -> np.ndarray:
        return np.linalg.inv(self.root).T

    def log_kernel(self, z: np.ndarray) -> np.ndarray:
        """The log-density, less its value at the centre."""
        distance = np.square((z - self.centre) @ self._whitening).sum(-1)
        kernel = -0.5 * (_FREEDOM + len(self.centre)) * np.log1p(distance / _FREEDOM)
        return np.where(distance <= self._reach * (1 + 1e-6), kernel, -np.inf)


@dataclass(frozen=True)
class Proposal:
    """Each step of the walk is followed by `leaps` draws from `leap`.

    Attributes:
        spread: the Cholesky factor of the covariance that the walk is scaled to.
    """

    spread: np.ndarray
    leap: Student
    leaps: int = 0

    @staticmethod
    def around(z: np.ndarray) -> Proposal:
        """A first guess, for chains at `(chains, dim)`."""
        spread = 0.2 * np.eye(z.shape[1])
        return Proposal(spread, Student(z.mean(0), spread))

    def walk(self, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Steps about the best size for a normal target, and smaller ones for its narrow parts."""
        size = 2.38 / math.sqrt(z.shape[1]) * np.exp(rng.uniform(-0.9, 0.3, (len(z), 1)))
        return z + size * (rng.standard_normal(z.shape) @ self.spread.T)

    def scout(self, z: np.ndarray, widths: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Steps along one axis, of any size from below the walk's up to that axis's `widths`.

        A walk would take hundreds of steps to learn that one axis is far wider than the others.
        """
        axes = rng.integers(z.shape[1], size=len(z))
        small = 0.3 * np.linalg.norm(self.spread, axis=1)[axes]
        size = small * np.maximum(widths[axes] / small, 1) ** rng.random(len(z))
        return z + np.eye(z.shape[1])[axes] * (size * rng.standard_normal(len(z)))[:, None]

    def fitted(self, z: np.ndarray, moves: float, leaps: int) -> Proposal:
        """To a history `(chains, n, dim)`. With few `moves` in it, the old spread counts for more.

        The walk follows the spread within chains. A leap must also reach from one to another.
        """
        dim, means = z.shape[-1], z.mean(1)
        within, between = (
            gaps.T @ gaps / len(gaps)
            for gaps in ((z - means[:, None]).reshape(-1, dim), means - means.mean(0))
        )
        trust = moves / (moves + 5 + 3 * dim)
        within = trust * within + (1 - trust) * self.spread @ self.spread.T
        return Proposal(_root(within), Student(means.mean(0), _root(within + between)), leaps)


def _root(covariance: np.ndarray) -> np.ndarray:
    return np.linalg.cholesky(covariance + np.diag(1e-10 * covariance.diagonal() + 1e-200))


def leaps_worth_taking(leap_acceptance: float, walk_acceptance: float) -> int:
    """For each step of the walk. An accepted leap goes farther, but a poor fit has sticky spots."""
    ratio = leap_acceptance / max(walk_acceptance, 1e-9)
    return MOST_LEAPS if ratio >= 0.8 else 3 if ratio >= 0.4 else int(ratio >= 0.1)
