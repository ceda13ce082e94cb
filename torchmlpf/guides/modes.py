"""Searches the posterior of one series with blind filters, for modes that a guide misses."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from .. import seeds
from ..engines.run import History
from ..engines.rung import Rung
from ..gaussian.linear import inverse
from ..gaussian.sweeps import square_roots
from ..problem.problem import Problem
from .fits import Guides, blind_rung

# A row whose ESS is below the first share of the particles is tempered to the second.
_LOW_ESS, _WANTED_ESS = 0.03, 0.25
_LEAST_LOG = -75.0  # A smaller weight counts as 0, as it would be subnormal, and so very slow.
_AT_ONCE = 2**16
_LAG = 3  # A particle counts by the weight of its descendants this many rows later.
_FAR = 5.0  # A particle this many standard deviations from the fit may belong to another mode.


@dataclass(frozen=True)
class Clouds:
    """The whole history of some replicates of one filter, whose particles are laid side by side.

    Attributes:
        states: `(T, R N, dim)`, with each component's numbers next to each other in memory.
        log_weights: `(T, R, N)`, not normalised.
        weights: `(T, R N)`. Each cloud's sum to `1 / R`, or are all 0.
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
            np.concatenate([getattr(part, name)[:, :, :, 0].cpu().numpy() for part in kept])
            if len(kept) > 1
            else getattr(kept[0], name)[:, :, :, 0].cpu().numpy()
            for name in ("states", "log_weights", "ancestors")
        )
        first, rows = rung.particles * np.arange(rung.replicates)[:, None], len(states)
        found = []
        for entry, running in enumerate(run.increments[:, :, 0].cumsum(-1).mT.cpu().numpy()):
            by_component = np.moveaxis(states[:, entry], -1, 1).reshape(rows, states.shape[-1], -1)
            weights = _weights(logs[:, entry])
            parents = (ancestors[:, entry] + first).reshape(rows, -1)
            own = by_component.swapaxes(1, 2), logs[:, entry], weights, parents, running
            found.append(Clouds(*own))
        return found

    @property
    def log_likelihoods(self) -> ndarray:
        """The pooled log-likelihood up to each row, `(T,)`."""
        return np.logaddexp.reduce(self.running, 1) - math.log(self.running.shape[1])

    @property
    def particles(self) -> int:
        return self.log_weights.shape[-1]

    @functools.cached_property
    def ess(self) -> ndarray:
        """The replicates' average effective sample size at each row."""
        each = self.weights.reshape(self.log_weights.shape)
        squares = np.einsum("trn,trn->tr", each, each) * self.running.shape[1] ** 2
        return np.nan_to_num(1 / squares, posinf=0.0).mean(1)


@np.errstate(all="ignore")
def _weights(log_weights: ndarray) -> ndarray:
    """Normalise the log-weights `(T, R, N)` of each cloud to `1 / R`, and lay them side by side."""
    weights = log_weights - log_weights.max(-1, keepdims=True)
    counts = weights > _LEAST_LOG
    np.exp(np.maximum(weights, _LEAST_LOG, out=weights), out=weights)
    weights *= counts
    totals = weights.sum(-1, keepdims=True) * weights.shape[1]
    weights /= totals
    weights[~np.isfinite(totals[..., 0])] = 0.0
    return weights.reshape(len(weights), -1)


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
        return Ellipsoids(centres, inverse(square_roots(covs, 0 * least)))

    def distances(self, states: ndarray, coordinates: Callable[[ndarray], ndarray]) -> ndarray:
        """Return the Mahalanobis distances of states `(T, n, d)`; 0 for one that is not finite.

        It takes a few rows at a time, which then stay in the processor's cache.
        """
        found, width = np.empty(states.shape[:2], states.dtype), 1 + _AT_ONCE // states[0].size
        centres, whitening = (part.astype(states.dtype) for part in (self.centres, self.whitening))
        for first in range(0, len(states), width):
            rows = slice(first, first + width)
            offsets = coordinates(states[rows]).swapaxes(1, 2) - centres[rows, :, None]
            whitened = (
                whitening[rows] @ offsets if len(offsets[0]) > 1 else whitening[rows] * offsets
            )
            own = np.sqrt(np.einsum("tin,tin->tn", whitened, whitened), out=found[rows])
            own[~np.isfinite(own)] = 0.0
        return found


def tempered(
    guides: Guides, problem: Problem, rung: Rung, blind: Clouds, seed: int
) -> tuple[Clouds, ndarray]:
    """Flatten the rows at which a `blind` filter collapses, until one keeps its particles' variety.

    Such a filter follows a wider posterior, which has all the modes of the true one. Its history
    is returned with the power `(T,)` to which it raised each row's density.
    """
    powers, clouds = np.ones(problem.series.rows), blind
    for turn, particles in enumerate((256, 256, rung.particles)):
        low = clouds.ess < _LOW_ESS * clouds.particles
        if not low.any() and clouds.particles == rung.particles:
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
    rows, excess = len(distances), np.zeros_like(distances[0])
    (masses, reaches), (heaviest, farthest) = np.zeros((2, rows)), np.zeros((2, rows), int)
    for row, own in enumerate(distances):
        far, excess = np.flatnonzero(own > _FAR), excess.take(clouds.parents[row], mode="clip")
        if len(far):
            excess[far] += np.minimum(own[far] - _FAR, _FAR)
            mass = _masses(clouds, row, far)
            reach = own[far] * (mass > 0)
            masses[row], heaviest[row] = mass.max() * mass.sum(), far[mass.argmax()]
            reaches[row], farthest[row] = reach.max(), far[reach.argmax()]
    if not reaches.any():
        return np.empty((0, *usual.shape))
    picks = {(rows - 1, int((excess * (clouds.weights[-1] > 0)).argmax()))}
    for part in np.array_split(np.arange(rows), min(3, rows)):
        for scores, best in (masses, heaviest), (reaches, farthest):
            if scores[row := int(part[scores[part].argmax()])] > 0:
                picks.add(_last_descendant(clouds, distances, row, int(best[row])))
    paths = np.repeat(usual[None], len(picks), 0)
    for path, (last, index) in zip(paths, sorted(picks), strict=True):
        for row in range(last, -1, -1):
            path[row], index = clouds.states[row, index], clouds.parents[row, index]
    return paths


def _masses(clouds: Clouds, row: int, index: ndarray) -> ndarray:
    """Return what some particles of a row count for: the weight of their descendants, or their own.

    A mode of the filter counts too, even if the next row refutes it.
    """
    own, last = clouds.weights[row, index], min(row + _LAG, len(clouds.weights) - 1)
    later = own
    if last > row:  # No index needs clipping, but that mode is the quickest.
        ancestors = functools.reduce(
            lambda a, b: b.take(a, mode="clip"), clouds.parents[last:row:-1]
        )
        later = np.bincount(ancestors, clouds.weights[last], len(ancestors))[index]
    return np.maximum(later, own * (own * clouds.weights.shape[1] > 0.5))


def _last_descendant(clouds: Clouds, distances: ndarray, row: int, index: int) -> tuple[int, int]:
    """Follow a particle, and those about as far out, as long as they have descendants."""
    weights, marked = clouds.weights, distances[row] >= max(0.7 * distances[row, index], _FAR)
    while row + 1 < len(weights):
        following = marked[clouds.parents[row + 1]] & (weights[row + 1] > 0)
        if not following.any():
            break
        row, marked = row + 1, following
    return row, int((weights[row] * marked).argmax())
