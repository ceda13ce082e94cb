"""Explores the posterior of one series with blind filters, for paths that a guide misses."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy import ndarray

from ...sde import seeds
from ..problem import Problem
from ..rung import History, Rung
from .linear import inverse, square_roots
from .scouting import Guides, blind_rung

# A row whose ESS is below the first share of the particles is tempered to the second.
_LOW_ESS, _WANTED_ESS = 0.03, 0.25
_LAG = 3  # A particle counts by the weight of its descendants this many rows later.
_FAR = 5.0  # A particle this many standard deviations from the fit may belong to another mode.


@dataclass(frozen=True)
class Clouds:
    """The whole history of some replicates of one filter, whose particles are laid side by side.

    Attributes:
        states: `(T, R N, dim)`.
        log_weights, weights: `(T, R, N)`. Each cloud's weights sum to 1, or are all 0.
        parents: `(T, R N)`, each particle's index in the row before.
        running: `(T, R)`, the log-likelihood up to each row.
    """

    states: ndarray
    log_weights: ndarray
    weights: ndarray
    parents: ndarray
    running: ndarray

    @staticmethod
    def of(guides: Guides, rung: Rung, problem: Problem, seed: int) -> list[Clouds]:
        """Run a rung, and return the history of each batch entry."""
        kept: list[History] = []
        run = guides.pilot_run(rung, seed, problem, kept.append)
        states, logs, ancestors = (
            torch.cat([getattr(part, name)[:, :, :, 0] for part in kept]).cpu().transpose(0, 1)
            for name in ("states", "log_weights", "ancestors")
        )
        first = rung.particles * torch.arange(rung.replicates, device="cpu")[:, None]
        running = run.increments[:, :, 0].cumsum(-1).mT.cpu()
        weights, parents = logs.softmax(-1).nan_to_num_(0.0), (ancestors + first).flatten(2)
        entries = zip(states.flatten(2, 3), logs, weights, parents, running, strict=True)
        return [Clouds(*(part.numpy() for part in entry)) for entry in entries]

    @property
    def log_likelihoods(self) -> ndarray:
        """The pooled log-likelihood up to each row, `(T,)`."""
        return np.logaddexp.reduce(self.running, 1) - math.log(self.running.shape[1])

    @functools.cached_property
    def flat_weights(self) -> ndarray:
        return self.weights.reshape(len(self.weights), -1) / self.weights.shape[1]

    @property
    def ess(self) -> ndarray:
        """The replicates' average effective sample size at each row."""
        return np.nan_to_num(1 / (self.weights**2).sum(-1), posinf=0.0).mean(1)


@dataclass(frozen=True)
class Ellipsoids:
    """A centre `(T, d)` for each row, and a matrix `(T, d, d)` that measures distances from it."""

    centres: ndarray
    whitening: ndarray

    @staticmethod
    def of(centres: ndarray, covs: ndarray, least: ndarray) -> Ellipsoids:
        """Make those of some covariances, no thinner than `least` or a 300th of their width."""
        least = least + np.sqrt(np.einsum("tii->ti", covs).clip(min=0)) / 300
        covs = np.nan_to_num(covs) + least[..., None] ** 2 * np.eye(covs.shape[-1])
        return Ellipsoids(centres, inverse(square_roots(covs, 0 * least)).swapaxes(1, 2))

    def distances(self, points: ndarray) -> ndarray:
        """Return the Mahalanobis distances of points `(T, n, d)`; 0 for one that is not finite."""
        whitened = (points - self.centres[:, None]) @ self.whitening
        return np.nan_to_num(np.sqrt(np.einsum("tni,tni->tn", whitened, whitened)), posinf=0.0)


def tempered(
    guides: Guides, problem: Problem, rung: Rung, blind: Clouds, seed: int
) -> tuple[Clouds, ndarray]:
    """Flatten the rows at which a `blind` filter collapses, until one keeps its particles' variety.

    Such a filter follows a wider posterior, which has all the modes of the true one. Its history
    is returned with the power `(T,)` to which it raised each row's density.
    """
    powers, clouds = np.ones(problem.series.rows), blind
    for turn, particles in enumerate((256, 256, rung.particles)):
        low = clouds.ess < _LOW_ESS * clouds.weights.shape[2]
        if not low.any() and clouds.weights.shape[2] == rung.particles:
            break
        if low.any() or particles == rung.particles:
            powers[low] *= _flattening(clouds.log_weights[low, 0, :512].astype(float))
            again = blind_rung(problem, rung.level, particles, rung.replicates, powers)
            (clouds,) = Clouds.of(guides, again, problem, seeds.derive(seed, "tempered", turn))
    return clouds, powers


def _flattening(log_weights: ndarray) -> ndarray:
    """Find by bisection the power that gives each row of `log_weights` the wanted ESS."""
    gaps = log_weights - log_weights.max(1, keepdims=True, initial=-np.inf)
    wanted = _WANTED_ESS * np.isfinite(gaps).sum(1)
    exponents = np.full(len(gaps), -32.0)
    for step in 2.0 ** np.arange(4, -3, -1):
        weights = np.exp(gaps * 2.0 ** exponents[:, None])
        exponents += np.where(weights.sum(1) ** 2 < wanted * (weights**2).sum(1), -step, step)
    return 2.0**exponents


def outlying_paths(clouds: Clouds, distances: ndarray, usual: ndarray) -> ndarray:
    """Choose a few lines of descent that go far from the fit, as paths `(K, T, dim)`.

    In each third of the series, they pass through the farthest particle that has descendants, and
    through the row with most weight far out. One more is the line that is far out most often. A
    line that dies out goes on as the `usual` path.
    """
    weights, rows = clouds.flat_weights, len(distances)
    later = weights
    for _ in range(_LAG):
        moved = [
            np.bincount(p, w, len(w)) for p, w in zip(clouds.parents[1:], later[1:], strict=True)
        ]
        later = np.stack([*moved, weights[-1]])
    # A mode of the filter counts too, even if the next row refutes it.
    mass = np.where(
        distances > _FAR, np.maximum(later, weights * (weights * weights.shape[1] > 0.5)), 0.0
    )
    if not mass.any():
        return np.empty((0, *usual.shape))
    picks = set()
    for part in np.array_split(np.arange(rows), min(3, rows)):
        for scores in (
            mass[part] * mass[part].sum(1, keepdims=True),
            (mass[part] > 0) * distances[part],
        ):
            if scores.any():
                row, index = divmod(int(scores.argmax()), scores.shape[1])
                picks.add(_last_descendant(clouds, distances, int(part[row]), index))
    excess = np.zeros(weights.shape[1])
    for parents, own in zip(clouds.parents, distances, strict=True):
        excess = excess[parents] + (own - _FAR).clip(0, _FAR)
    picks.add((rows - 1, int((excess * (weights[-1] > 0)).argmax())))
    paths = np.repeat(usual[None], len(picks), 0)
    for path, (last, index) in zip(paths, sorted(picks), strict=True):
        for row in range(last, -1, -1):
            path[row], index = clouds.states[row, index], clouds.parents[row, index]
    return paths


def _last_descendant(clouds: Clouds, distances: ndarray, row: int, index: int) -> tuple[int, int]:
    """Follow a particle, and those about as far out, as long as they have descendants."""
    weights, marked = clouds.flat_weights, distances[row] >= max(0.7 * distances[row, index], _FAR)
    while row + 1 < len(weights):
        following = marked[clouds.parents[row + 1]] & (weights[row + 1] > 0)
        if not following.any():
            break
        row, marked = row + 1, following
    return row, int((weights[row] * marked).argmax())
