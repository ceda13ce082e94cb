"""What the oracle filters return, and how they cut time into steps."""

import math
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Filtered:
    increments: np.ndarray  # (T,): the log-density of each row, given the earlier ones
    mean: np.ndarray  # (T, k)
    covariance: np.ndarray  # (T, k, k)

    @property
    def log_likelihood(self):
        return float(self.increments.sum())

    @property
    def variance(self):
        """(T, k)"""
        return np.einsum("tii->ti", self.covariance)


def schedule(rows, times, dt, t0, step):
    """For each row: when the gap before it starts, its length, and its steps at level 0.

    Give `dt` (then `t0` defaults to 0) or `times` (then to the first less the median gap).
    `step` defaults to the median gap. Repeated times do not count towards that median.
    """
    if times is None:
        gaps, typical, t0 = np.full(rows, float(dt)), dt, t0 or 0.0
    else:
        times = np.asarray(times, dtype=float)
        between = np.diff(times)
        typical = np.median(between[between > 0]) if (between > 0).any() else None
        if typical is None:
            if t0 is None:
                raise ValueError("A single time has no median gap. Give t0.")
            typical = times[0] - t0 or 1.0
        t0 = times[0] - typical if t0 is None else t0
        gaps = np.diff(times, prepend=t0)
    step = step or typical
    counts = [max(1, math.ceil(gap / step - 1e-6)) if gap > 0 else 0 for gap in gaps]
    return list(zip(t0 + np.cumsum(gaps) - gaps, gaps, counts, strict=True))


def scatter(positions, masses, size, points):
    """Spread masses at fractional `positions` over the nearest `points` of `size` nodes.

    Lagrange weights keep the first `points - 1` moments, so that no diffusion is added.
    Returns nodes and weights, each `(points, *positions.shape)`; off the grid, weights are 0.
    """
    first = np.floor(positions + 1 - points / 2)
    offset = positions - first
    nodes = np.stack([first + j for j in range(points)])
    weights = np.stack(
        [
            masses * math.prod((offset - m) / (j - m) for m in range(points) if m != j)
            for j in range(points)
        ]
    )
    inside = (nodes >= 0) & (nodes < size)
    return np.where(inside, nodes, 0).astype(int), np.where(inside, weights, 0.0)


def weigh(masses, log_weights):
    """Bayes' rule on a grid: the normalised masses, and the log of their total before that."""
    top = log_weights.max()
    masses = masses * np.exp(log_weights - top)
    return masses / masses.sum(), top + math.log(masses.sum())


def moments(masses, values):
    """Mean `(k,)` and covariance `(k, k)` of `values`, which is `(n,)` or `(n, k)`."""
    values = np.reshape(values, (len(masses), -1))
    mean = masses @ values
    return mean, (values - mean).T * masses @ (values - mean)


def collect(rows):
    """A `Filtered` from one (increment, mean, covariance) for each time."""
    return Filtered(*(np.array(column) for column in zip(*rows, strict=True)))
