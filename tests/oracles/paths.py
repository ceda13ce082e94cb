"""Filters for `dY = h(X) dt + dB` in one dimension, with potentials at each step's left end."""

import math

import numpy as np
from scipy import sparse

from tests.oracles.grid import _step_matrix
from tests.oracles.jumps import levy_threshold


def grid_path_filter(drift, diffusion, paths, level, *, dt, start, grid, sensor=lambda x: x):
    """`log γ(1)` and the filter mean of `sensor` at the end of each of `paths`, `(S, n + 1)`.

    The Euler step is `2**-level`, and `start` must be a node of the evenly spaced `grid`.
    """
    h = 2.0**-level
    changes = np.diff(np.asarray(paths, dtype=float)[:, :: round(h / dt)])
    step = _step_matrix(grid, h, drift, diffusion, "euler")
    step = sparse.csr_array(np.where(np.abs(step) > 1e-14, step, 0.0).T)
    signal = sensor(grid)[:, None]
    masses = np.isclose(grid, start)[:, None] * np.ones(len(changes))
    log_mass = np.zeros(len(changes))
    for change in changes.T:
        masses = step @ (masses * np.exp(signal * change - h * signal**2 / 2))
        total = masses.sum(0)
        masses, log_mass = masses / total, log_mass + np.log(total)
    if np.abs(masses[[0, 1, -2, -1]]).max() > 1e-5:
        raise ValueError("The filter reaches the grid's edge. Widen the grid.")
    return log_mass, (signal * masses).sum(0)


def levy_path_likelihood(path, level, *, dt, draws=200_000):
    """`log γ(1)` and its standard error for `dX = X dL`, `X_0 = 1`, `h(x) = x`, by plain sampling.

    `L` is the truncated stable process of `jumps.py` with its default settings.
    """
    rng, h = np.random.default_rng(level), 2.0**-level
    x, log_weights = np.ones(draws), np.zeros(draws)
    for change in np.diff(np.asarray(path, dtype=float)[:: round(h / dt)]):
        log_weights += x * change - h * x**2 / 2
        owners = np.repeat(np.arange(draws), rng.poisson(1.0, draws))
        sizes = rng.uniform(1, levy_threshold(level) ** -0.5, len(owners)) ** -2
        np.multiply.at(x, owners, 1 + sizes * rng.choice([-1, 1], len(owners)))
    weights = np.exp(log_weights)
    return math.log(weights.mean()), weights.std() / weights.mean() / math.sqrt(draws)
