"""The state given the whole series: by Rauch, Tung and Striebel's recursion, and on a grid."""

from dataclasses import dataclass

import numpy as np

from tests.oracles.common import scatter
from tests.oracles.grid import _STENCIL, _power, _step_matrix
from tests.oracles.linear import _forward


@dataclass(frozen=True)
class Smoothed:
    mean: np.ndarray  # (T, dim)
    variance: np.ndarray  # (T, dim)
    neighbours: np.ndarray  # (T - 1, dim, dim): the covariance of each row's state with the next's
    masses: np.ndarray | None = None  # (T, n), on a grid


def rts_smoother(model, values, level, *, times=None, dt=None, t0=None, step=None):
    """Smooth a `LinearSDE`."""
    filtered, predictions = _forward(model, values, level, times, dt, t0, step)
    means, covariances, neighbours = filtered.mean.copy(), filtered.covariance.copy(), []
    for j in reversed(range(len(means) - 1)):
        F, ahead, spread = predictions[j + 1]
        gain = covariances[j] @ F.T @ np.linalg.pinv(spread)
        means[j] += gain @ (means[j + 1] - ahead)
        covariances[j] += gain @ (covariances[j + 1] - spread) @ gain.T
        neighbours.append(gain @ covariances[j + 1])
    return Smoothed(means, np.einsum("tii->ti", covariances), np.array(neighbours[::-1]))


def grid_smoother(drift, diffusion, log_density, values, level, *, start, grid, dt):
    """Smooth a scalar diffusion from a known start, by the forward and backward recursions."""
    move = _power(_step_matrix(grid, dt / 2**level, drift, diffusion, "euler"), 2**level)
    rows = [np.ones_like(grid) if np.isnan(y) else np.exp(log_density(y, grid)) for y in values]
    position = np.array([(start - grid[0]) / (grid[1] - grid[0])])
    nodes, weights = scatter(position, 1.0, len(grid), _STENCIL)
    filters = [np.bincount(nodes.ravel(), weights.ravel(), len(grid))]
    for row in rows:
        masses = filters[-1] @ move * row
        filters.append(masses / masses.sum())
    later, smoothed, products = np.ones_like(grid), [filters[-1]], []
    for row, masses in zip(rows[:0:-1], filters[-2:0:-1], strict=True):
        later, moment = move @ (row * later), move @ (row * later * grid)
        products.append(masses * grid @ moment / (masses @ later))
        later = later / (masses @ later)
        smoothed.append(masses * later)
    masses = np.array(smoothed[::-1])
    mean = masses @ grid
    neighbours = np.array(products[::-1]) - mean[:-1] * mean[1:]
    variance = masses @ grid**2 - mean**2
    return Smoothed(mean[:, None], variance[:, None], neighbours[:, None, None], masses)
