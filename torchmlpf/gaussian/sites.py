"""Fits a concave quadratic, a *site*, to the log-density of each row of data.

A site is held as `[H | F]`, of shape `(D, D + 1)`, and stands for `F·u − u·H u / 2`. The work is
done in *whitened* coordinates `z`, in which a row's marginal is a standard normal.
"""

from __future__ import annotations

import functools

import numpy as np
import torch
from numpy import ndarray

from .linear import Marginals, inverse
from .sweeps import square_roots
from .view import View

_OUTSIDE = 10.0  # A point of weight zero counts as this far below the best one.
_WIDTHS = np.array([1.0, 2.0, 4.0, 8.0])
_TEMPERS = np.array([1.0, 0.9, 0.8, 0.65, 0.5, 0.35, 0.2, 0.1, 0.03])
_LARGEST_WEIGHT = 1e3


@functools.cache
def _design(size: int) -> tuple[ndarray, ndarray]:
    """Return fixed points `(P, size)` of mean 0 and unit covariance, and their monomials."""
    first, second = np.triu_indices(size)
    count = max(16, 1 << (len(first) + size).bit_length())
    with torch.device("cpu"):
        cube = torch.quasirandom.SobolEngine(size).draw(count, dtype=torch.float64)
    z = torch.special.ndtri(cube + 0.5 / count).numpy()
    # Without a fixed shuffle, the first points of each axis would lie on one line.
    z = np.random.default_rng(0).permuted(z, axis=0) if size > 3 else z
    z = np.concatenate([z, -z] if size > 1 else [z])
    z = z @ np.linalg.inv(np.linalg.cholesky(z.T @ z / len(z))).T
    return z, np.column_stack([np.ones(len(z)), z, z[:, first] * z[:, second]])


class WhitenedRows:
    """The rows of a problem, whitened by their `marginals` on the components that they read."""

    def __init__(self, view: View, marginals: Marginals) -> None:
        nodes, self.view, self.read = marginals.moves.row_nodes, view, np.array(view.form.read, int)
        self.means, self.before = (
            marginals.means[:, nodes],
            marginals.means[:, marginals.moves.openings],
        )
        covs = marginals.covs[:, nodes][..., self.read[:, None], self.read]
        least = marginals.least_spreads(1e3 * view.resolution)[:, nodes][..., self.read]
        self.roots = square_roots(covs, least)

    def log_weights(self, z: ndarray) -> ndarray:
        points = np.repeat(self.means[:, :, None], len(z), 2)
        points[..., self.read] += z @ self.roots.swapaxes(2, 3)
        return self.view.log_weight(points, self.before)

    def whitened(self, sites: ndarray) -> tuple[ndarray, ndarray]:
        """Return the sites' slopes and curvatures in `z`."""
        curvature = sites[..., self.read[:, None], self.read]
        slope = sites[..., self.read, -1:] - curvature @ self.means[..., self.read, None]
        back = self.roots.swapaxes(2, 3)
        return (back @ slope)[..., 0], back @ curvature @ self.roots

    def sites(self, slope: ndarray, curvature: ndarray) -> ndarray:
        """Undo `whitened`. A row that could not be fitted gets no site."""
        size, forth = self.view.size, inverse(self.roots)
        sites, back = np.zeros((*slope.shape[:2], size, size + 1)), forth.swapaxes(2, 3)
        own = sites[..., self.read[:, None], self.read] = back @ curvature @ forth
        sites[..., self.read, -1:] = (
            back @ slope[..., None] + own @ self.means[..., self.read, None]
        )
        return np.where(np.isfinite(sites.sum((2, 3), keepdims=True)), sites, 0.0)


def _quadratic(z: ndarray, slope: ndarray, curvature: ndarray) -> ndarray:
    return slope @ z.T - 0.5 * ((z @ curvature) * z).sum(-1)


def refitted(view: View, marginals: Marginals, old: ndarray) -> ndarray:
    """Fit each site by least squares, with most weight where the `old` one was too low."""
    if not view.form.read:
        return old
    rows, size = WhitenedRows(view, marginals), len(view.form.read)
    z, monomials = _design(size)
    values = rows.log_weights(z)
    finite = np.isfinite(values)
    values = values - np.where(finite, values, -np.inf).max(-1, keepdims=True)
    floor = np.minimum(np.where(finite, values, 0.0).min(-1, keepdims=True), -_OUTSIDE)
    values = np.where(finite, values, floor)
    excess = values - _quadratic(z, *rows.whitened(old))
    excess /= np.maximum(1.5 * excess.std(-1, keepdims=True), 1.0)
    weights = np.exp(excess - excess.max(-1, keepdims=True)) + 1e-3
    normal = monomials.T @ (weights[..., None] * monomials)
    found = (inverse(normal) @ ((weights * values) @ monomials)[..., None])[..., 0]
    misfit = (values - found @ monomials.T).std(-1, keepdims=True)

    half = np.zeros((*found.shape[:2], size, size))
    half[(..., *np.triu_indices(size))] = -found[..., 1 + size :]
    bends, axes = np.linalg.eigh(np.nan_to_num(half + half.swapaxes(2, 3), posinf=0, neginf=0))
    bends = bends.clip(min=0)
    # A quadratic is followed only as far as its misfit allows. A Gaussian row has none, so however
    # sharp and far away it is, its quadratic is taken whole.
    steepest = (1 + bends) * np.maximum(3, 0.3 * bends / (misfit + 1e-300))
    slopes = (found[..., None, 1 : 1 + size] @ axes)[..., 0, :].clip(-steepest, steepest)
    curvature = (axes * bends[..., None, :]) @ axes.swapaxes(2, 3)
    return rows.sites((axes @ slopes[..., None])[..., 0], curvature)


def tempered(view: View, marginals: Marginals, sites: ndarray) -> tuple[ndarray, ndarray]:
    """Flatten each site by the factor that gives its row's weights their least second moment.

    Where a law's tails are heavier than a Gaussian's, its fitted site would keep the particles
    from states that are quite likely, and the few that got there would have enormous weights.
    The factors are returned too.
    """
    if not view.form.read:
        return sites, np.ones(1)
    rows, size = WhitenedRows(view, marginals), len(view.form.read)
    z = (_WIDTHS[:, None, None] * _design(size)[0]).reshape(-1, size)
    squares = (z * z).sum(-1)
    drawn = np.log((np.exp(-squares[:, None] / (2 * _WIDTHS**2)) / _WIDTHS**size).sum(-1))
    slope, curvature = rows.whitened(sites)
    values = np.nan_to_num(rows.log_weights(z), nan=-np.inf, posinf=-np.inf, neginf=-np.inf)
    log_target = values - _quadratic(z, slope, curvature) - squares / 2
    bend = 0.5 * ((z @ curvature) * z).sum(-1)

    def shares(log_density: ndarray) -> ndarray:
        masses = np.exp(log_density - drawn - (log_density - drawn).max(-1, keepdims=True))
        return masses / masses.sum(-1, keepdims=True)

    target, moments = shares(log_target), []
    for temper in _TEMPERS:
        weights = target / (shares((1 - temper) * bend - squares / 2) + 1e-300)
        moments.append((target * weights.clip(max=_LARGEST_WEIGHT)).sum(-1))
    best = _TEMPERS[np.nan_to_num(np.stack(moments), nan=np.inf).argmin(0)]
    return rows.sites(slope, curvature * best[..., None, None]), best
