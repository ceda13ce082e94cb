"""Replaces each move by a linear Gaussian one, fitted where the hidden path is thought to lie."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy import ndarray

from . import sweeps
from .moves import EVENT, OPENING, STEP, Moves
from .view import View

_REACH = math.sqrt(3)  # Sigma points this many standard deviations out match a normal's kurtosis.


@dataclass(frozen=True)
class Marginals:
    """A Gaussian at every node of `moves`: `means`, `(B, n + 1, D)`, and their covariances."""

    moves: Moves
    means: ndarray
    covs: ndarray

    @property
    def spreads(self) -> ndarray:
        return np.sqrt(np.einsum("...ii->...i", self.covs).clip(min=0))

    def on(self, moves: Moves) -> Marginals:
        return Marginals(moves, *moves.interpolated(self.moves, self.means, self.covs))

    def least_spreads(self, resolution: float) -> ndarray:
        """Return `(B, n + 1, D)`: how far apart points must lie to show a slope."""
        typical, size = self.spreads.mean(1, keepdims=True), np.abs(self.means)
        otherwise = 1e-6 * size.max(1, keepdims=True) + 1e-9
        return np.where(typical > 0, 1e-4 * typical, otherwise) + resolution * size


def square_roots(covs: ndarray, least: ndarray) -> ndarray:
    """Return Cholesky factors of covariances, widened a little so that they can be inverted."""
    spreads = np.sqrt(np.einsum("...ii->...i", covs).clip(min=0) + least**2)
    identity = np.eye(covs.shape[-1])
    correlations = covs / (spreads[..., None] * spreads[..., None, :]) * (1 - 1e-6)
    roots, failed = torch.linalg.cholesky_ex(
        torch.from_numpy(np.where(identity, 1.0, correlations))
    )
    return spreads[..., None] * np.where(failed.numpy()[..., None, None], identity, roots.numpy())


def inverse(matrices: ndarray) -> ndarray:
    """Invert each matrix. A singular one gives NaN or infinity, and no error."""
    return torch.linalg.inv_ex(torch.from_numpy(matrices))[0].numpy()


def opening(view: View) -> ndarray:
    """Return the matrix that restarts the accumulators and remembers the state."""
    matrix = view.with_remembered(np.eye(view.size)).T.copy()
    matrix[list(view.dynamics.accumulators)] = 0
    return matrix


def images(
    view: View, moves: Moves, index: ndarray, points: ndarray, has_noise: bool = True
) -> tuple[ndarray, ndarray]:
    """Take the points `(B, n, P, D)` through the moves at `index`, to their means.

    Also returns the covariance `(B, n, D, D)` of the noise that each move adds. Without
    `has_noise` that is 0, and the diffusion is not evaluated.
    """
    kind, moved = moves.kind[index], points.copy()
    noises = np.zeros((*points.shape[:2], view.size, view.size))
    if (steps := kind == STEP).any():
        given = points[:, steps], moves.t[:, index[steps]], moves.h[:, index[steps]]
        moved[:, steps], noises[:, steps] = (
            view.step(*given) if has_noise else (view.drifted(*given), 0.0)
        )
    if (events := kind == EVENT).any():
        numbers, at = view.problem.series.grid.events, index[events]
        assert numbers is not None
        moved[:, events] = view.event(
            points[:, events], moves.t[:, at], numbers[:, moves.segment[at]]
        )
    moved[:, kind == OPENING] = points[:, kind == OPENING] @ opening(view).T
    first = index == 0  # The accumulators keep the values that they start with.
    moved[:, first, :, : view.dim] = points[:, first, :, : view.dim]
    # A move that leaves the model's domain is taken as no move, which later rounds may mend.
    sound = np.isfinite(moved.sum((2, 3)) + noises.sum((2, 3))) & moves.active[:, index]
    moved[~sound], noises[~sound] = points[~sound], 0.0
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
        """Fit each move by central differences, whose mean is exact to the second order.

        This is the rule of Nørgaard, Poulsen and Ravn, "New developments in state estimation for
        nonlinear systems".
        """
        means, size = about.means[:, :-1], view.size
        roots = _REACH * square_roots(about.covs, about.least_spreads(view.resolution))[:, :-1]
        offsets = roots.swapaxes(2, 3)
        points = means[:, :, None] + np.concatenate([0 * offsets[:, :, :1], offsets, -offsets], 2)
        moved, noises = images(view, about.moves, np.arange(len(about.moves)), points)
        centre, ahead, behind = moved[:, :, 0], moved[:, :, 1 : 1 + size], moved[:, :, 1 + size :]
        slopes = (ahead - behind).swapaxes(2, 3) @ inverse(2 * roots)
        bend = (ahead + behind - 2 * centre[:, :, None]).sum(2) / (2 * _REACH**2)
        shifts = (centre + bend)[..., None] - slopes @ means[..., None]
        return Linearisation(about, np.concatenate([slopes, shifts], -1), noises)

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

    def stiffness(self, entries: ndarray) -> float:
        """Return the largest eigenvalue of `A − I`, among some steps of the chosen entries."""
        steps = self.maps[..., :-1][entries[:, None] & (self.about.moves.h > 0)]
        changes = np.nan_to_num(steps[:: 1 + len(steps) // 512] - np.eye(self.maps.shape[2]))
        return (
            float(np.quantile(np.abs(np.linalg.eigvals(changes)).max(1), 0.99))
            if len(steps)
            else 0.0
        )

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
        slopes, curvatures = table[..., size : 2 * size, None], table[..., 2 * size :]
        shrink = inverse(np.eye(size) + self.noises @ curvatures.reshape(self.noises.shape))
        maps, noises = shrink @ self.maps, shrink @ self.noises
        maps[..., size:] += noises @ slopes
        return Marginals(moves, *sweeps.forward(maps, noises, *twisted(mean, cov, start)))


def twisted(mean: ndarray, cov: ndarray, twist: ndarray) -> tuple[ndarray, ndarray]:
    """Return the moments of a Gaussian times a twist `[H | F]`."""
    curvature, slope = twist[..., :-1], twist[..., -1:]
    cov = inverse(np.eye(cov.shape[-1]) + cov @ curvature) @ cov
    cov = (cov + cov.swapaxes(-1, -2)) / 2
    return mean + (cov @ (slope - curvature @ mean[..., None]))[..., 0], cov
