"""Fits a quadratic to noisy values of a smooth function, and finds its steps uphill.

The terms of higher order are not left out, as they would bias the slope by more than its error bar
shows. They are random, with a size that the residuals decide. So the covariance of the quadratic
allows for them, and distant points count for less.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

_ORDERS = range(3, 9)
_SIZES = np.geomspace(1e-3, 300, 19)  # the sizes that the higher derivatives may have
_ROUGHNESS = np.array([1, 2.5, 8, 40, 300, 1e4])  # the scatter's variance, over that of the noise
_CAUTION = 0.75  # the quantile of their posterior at which the higher derivatives are taken
_BROAD = 1e4


@dataclass(frozen=True)
class Quadratic:
    """The function `height + slope · u − u · curvature u / 2`, with the errors of its terms.

    Attributes:
        covariance: that of the height, the slope and the curvature's upper triangle, in this order.
        misfit: the share of that covariance which is due to higher terms, and not to noise.
        roughness: the standard deviation of the values about a smooth function, less their noise.
    """

    height: float
    slope: ndarray
    curvature: ndarray
    covariance: ndarray
    misfit: float
    roughness: float

    @property
    def slope_covariance(self) -> ndarray:
        return self.covariance[1 : 1 + len(self.slope), 1 : 1 + len(self.slope)]

    def curvature_variances(self, axes: ndarray) -> ndarray:
        """Return the variance of each entry of `axes.T @ curvature @ axes`."""
        rows, columns = np.triu_indices(len(self.slope))
        weights = axes[rows, :, None] * axes[columns, None, :]
        weights = weights + (rows != columns)[:, None, None] * weights.swapaxes(1, 2)
        own = self.covariance[-len(rows) :, -len(rows) :]
        return (weights * np.tensordot(own, weights, 1)).sum(0)


def regress(u: ndarray, values: ndarray, noise: ndarray, doubt: float = _BROAD) -> Quadratic:
    """Fit the quadratic about 0 by generalised least squares.

    Args:
        u: `(n, q)`, the points, in units in which the curvature is near the identity.
        noise: `(n, n)`, the covariance of the values.
        doubt: how far from the identity's the curvature's entries are thought to be.
    """
    dim, top = u.shape[1], values.max()
    rows, columns = np.triu_indices(dim)
    products = u[:, rows] * u[:, columns] * np.where(rows == columns, -0.5, -1.0)
    design = np.column_stack([np.ones(len(u)), u, products])
    prior = np.concatenate([np.full(1 + dim, 1e3 * _BROAD), np.full(len(rows), doubt)]) ** -2.0
    inner = u @ u.T
    higher = sum(inner**order / math.factorial(order) ** 2 for order in _ORDERS)

    # In this basis the noise and the higher terms are both independent, whatever their sizes.
    whiten = np.linalg.inv(np.linalg.cholesky(noise))
    spectrum, basis = np.linalg.eigh(whiten @ higher @ whiten.T)
    spectrum, whiten = spectrum.clip(min=0), basis.T @ whiten
    x, y = whiten @ design, whiten @ (values - top + inner.diagonal() / 2)

    def solved(variances: ndarray) -> tuple[ndarray, ndarray, float]:
        precision = x.T @ (x / variances[:, None]) + np.diag(prior)
        precision += 1e-13 * np.diag(precision.diagonal())
        terms = np.linalg.solve(precision, x.T @ (y / variances))
        squares = np.square(y - x @ terms) @ (1 / variances) + prior @ terms**2
        spread = np.log(variances).sum() + np.linalg.slogdet(precision)[1]
        return terms, precision, -(squares + spread) / 2

    # The prior's usual size is that of a likelihood which is clearly skewed.
    belief = -2.5 * np.log1p((np.log(_SIZES * math.sqrt(dim) / 0.5) / 1.3) ** 2 / 4)
    best = -math.inf, 1.0, belief
    for roughness in _ROUGHNESS:
        logs = belief + [solved(roughness + size**2 * spectrum)[2] for size in _SIZES]
        if (evidence := np.logaddexp.reduce(logs) - math.log(roughness)) < best[0]:
            break
        best = evidence, roughness, logs
    _, roughness, logs = best
    mass = np.exp(logs - logs.max()).cumsum()
    size = _SIZES[np.searchsorted(mass, _CAUTION * mass[-1])]
    variances = roughness + size**2 * spectrum
    terms, precision, _ = solved(variances)

    covariance = np.linalg.inv(precision)
    gains = np.square(covariance @ (x.T / variances))
    ideal = np.linalg.inv(solved(np.full(len(y), roughness))[1]).diagonal()
    parts = slice(1, 1 + dim), slice(1 + dim, None)
    direct = [1 - roughness * gains[part].sum() / (gains[part] @ variances).sum() for part in parts]
    # Higher terms also cost precision by being cancelled, which magnifies the noise.
    indirect = [1 - 10 * ideal[part].sum() / covariance.diagonal()[part].sum() for part in parts]
    misfit = max(np.mean(direct), np.mean(indirect))
    curvature = np.zeros((dim, dim))
    curvature[rows, columns] = curvature[columns, rows] = terms[1 + dim :]
    height, slope = float(top + terms[0]), terms[1 : 1 + dim]
    # Twice the noise may only mean that the noise was measured too low.
    rough = math.sqrt(roughness / np.median(np.square(whiten).sum(0))) if roughness > 3 else 0.0
    return Quadratic(height, slope, curvature + np.eye(dim), covariance, float(misfit), rough)


def damped_step(slope: ndarray, curvatures: ndarray, length: float) -> ndarray:
    """Return the best step up to a length, as in Levenberg and Marquardt's method.

    Args:
        slope, curvatures: the derivatives along the principal axes. The curvatures are positive.
    """
    most = np.linalg.norm(slope) / length
    steps = slope / (curvatures + most * np.append(0, np.geomspace(1e-6, 1, 100))[:, None])
    return steps[np.argmax(np.linalg.norm(steps, axis=1) <= length)]


def frames(rng: np.random.Generator, dim: int, count: int) -> ndarray:
    """Return a design within the unit ball: its centre, and opposite points along random axes."""
    axes = np.linalg.qr(rng.standard_normal((count, dim, dim)))[0]
    if dim == 2:  # Random axes would often nearly coincide.
        angles = (rng.random() + rng.permutation(count)) * math.pi / (2 * count)
        cos, sin = np.cos(angles), np.sin(angles)
        axes = np.array([[cos, sin], [-sin, cos]]).transpose(2, 0, 1)
    radii = np.sqrt(np.linspace(1, 0.25, count))
    points = (axes * radii[:, None, None]).reshape(-1, dim)
    return np.concatenate([np.zeros((1, dim)), points, -points])
