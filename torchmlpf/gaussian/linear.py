"""Replaces each move by a linear Gaussian one, fitted where the hidden path is thought to lie."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np
import torch
from numpy import ndarray

from . import sweeps
from .moves import EVENT, OPENING, RESTART, STEP, Moves
from .view import View


@dataclass(frozen=True)
class Marginals:
    """A Gaussian at every node of `moves`: `means`, `(B, n + 1, D)`, and their covariances."""

    moves: Moves
    means: ndarray
    covs: ndarray

    @functools.cached_property
    def spreads(self) -> ndarray:
        return np.sqrt(np.einsum("...ii->...i", self.covs).clip(min=0))

    def select(self, index: ndarray) -> Marginals:
        return Marginals(self.moves.select(index), self.means[index], self.covs[index])

    def on(self, moves: Moves) -> Marginals:
        return Marginals(moves, *moves.interpolated(self.moves, self.means, self.covs))

    def least_spreads(self, resolution: float) -> ndarray:
        """Return `(B, n + 1, D)`: how far apart points must lie to show a slope."""
        return self._floors + resolution * np.abs(self.means)

    @functools.cached_property
    def _floors(self) -> ndarray:
        typical = np.einsum("bni->bi", self.spreads)[:, None] / self.means.shape[1]
        if (typical > 0).all():
            return 1e-4 * typical
        otherwise = 1e-6 * np.abs(self.means).max(1, keepdims=True) + 1e-9
        return np.where(typical > 0, 1e-4 * typical, otherwise)


def inverse(matrices: ndarray) -> ndarray:
    """Invert each matrix. A singular one gives NaN or infinity, and no error."""
    return torch.linalg.inv_ex(torch.from_numpy(matrices))[0].numpy()


def images(
    view: View, moves: Moves, index: ndarray, points: ndarray, has_noise: bool = True
) -> tuple[ndarray, ndarray]:
    """Take the points `(B, n, P, D)` through the moves at `index`, to their means.

    Also returns the covariance `(B, n, D, D)` of the noise that each move adds. Without
    `has_noise` that is 0, and the diffusion is not evaluated.
    """
    kind, given = moves.kind[index], (points, moves.t[:, index], moves.h[:, index])
    # To step all the points and put a few back is quicker than to pick out the others.
    if (others := kind != STEP).all():
        moved, noises = points.copy(), np.zeros((*points.shape[:2], view.size, view.size))
    elif has_noise:
        moved, noises = view.step(*given)
        noises[:, others] = 0.0
    else:
        moved, noises = view.drifted(*given), np.zeros((*points.shape[:2], view.size, view.size))
    if (events := kind == EVENT).any():
        numbers, at = view.problem.series.grid.events, index[events]
        assert numbers is not None
        moved[:, events] = view.event(
            points[:, events], moves.t[:, at], numbers[:, moves.segment[at]]
        )
    if (openings := kind == OPENING).any():
        moved[:, openings] = view.with_remembered(points[:, openings])
    if (restarts := view.problem.series.grid.restarts) is not None:
        moved[:, kind == RESTART] = points[:, kind == RESTART]
        due = restarts[:, moves.segment[index]] & (kind <= RESTART)[:, None]
        for i, component in enumerate(view.dynamics.accumulators):
            moved[..., component][due[..., i]] = 0.0
    # A move that leaves the model's domain is taken as no move, which later rounds may mend.
    void = ~moves.active[:, index]
    if not np.isfinite(moved.sum() + noises.sum()):
        void |= ~np.isfinite(moved.sum((2, 3)) + noises.sum((2, 3)))
    if void.any():
        moved[void], noises[void] = points[void], 0.0
    return moved, noises


@dataclass(frozen=True)
class Linearisation:
    """Each move as `u' = a + A u` with Gaussian noise, about the marginals `about`.

    Attributes:
        maps: `[A | a]`, `(B, n, D, D + 1)`.
        noises: the covariances, `(B, n, D, D)`.
    """

    about: Marginals
    maps: ndarray
    noises: ndarray

    @staticmethod
    def of(view: View, about: Marginals) -> Linearisation:
        """Fit each move by central differences between sigma points."""
        means, size = about.means, view.size
        roots = sweeps.square_roots(about.covs, about.least_spreads(view.resolution))
        offsets = sweeps.REACH * roots[:, :-1].swapaxes(2, 3)
        points = np.repeat(means[:, :-1, None], 1 + 2 * size, 2)
        points[:, :, 1 : 1 + size] += offsets
        points[:, :, 1 + size :] -= offsets
        moved, noises = images(view, about.moves, np.arange(len(about.moves)), points)
        return Linearisation(about, sweeps.central_differences(moved, roots, means), noises)

    def at_ends(self) -> tuple[ndarray, ndarray]:
        """Return the maps and noises that each step would have if it began where it ends.

        They are the next step's. For the last of a segment, the map's trend is carried on.
        """
        moves = self.about.moves
        joined = (moves.h[:, :-1] > 0) & (moves.h[:, 1:] > 0) & (np.diff(moves.segment) == 0)
        maps, noises = self.maps.copy(), self.noises.copy()
        maps[:, 1:][joined] += np.diff(self.maps, axis=1)[joined]
        maps[:, :-1][joined], noises[:, :-1][joined] = (
            self.maps[:, 1:][joined],
            self.noises[:, 1:][joined],
        )
        return maps, noises

    def plan(self, repeats: ndarray | int, first: ndarray) -> ndarray:
        """Make the `plan` that `sweeps.backward` takes."""
        moves = self.about.moves
        plan = np.full((len(moves), 3), -1, np.int64)
        plan[:, 0], plan[:, 1] = repeats, first
        plan[moves.row_nodes - 1, 2] = np.arange(len(moves.row_nodes))
        return plan

    def smoothed(self, sites: ndarray, mean: ndarray, cov: ndarray) -> Marginals:
        """Return the marginals given all the `sites`, from a start of this `mean` and `cov`."""
        moves, (batch, count, size) = self.about.moves, self.maps.shape[:3]
        table, origin = np.empty((batch, count, size * (size + 2))), np.zeros((batch, count, size))
        plan = self.plan(1, np.arange(count))
        start = sweeps.backward(self.maps, self.noises, origin, plan, sites, True, table)[:, 0]
        first = twisted(mean, cov, start)
        return Marginals(moves, *sweeps.forward(self.maps, self.noises, table, *first))


def twisted(mean: ndarray, cov: ndarray, twist: ndarray) -> tuple[ndarray, ndarray]:
    """Return the moments of a Gaussian times a twist `[H | F]`."""
    curvature, slope = twist[..., :-1], twist[..., -1:]
    cov = inverse(np.eye(cov.shape[-1]) + cov @ curvature) @ cov
    cov = (cov + cov.swapaxes(-1, -2)) / 2
    return mean + (cov @ (slope - curvature @ mean[..., None]))[..., 0], cov
