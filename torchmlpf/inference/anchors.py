"""A guide that is fitted at a few points, its *anchors*, and interpolated between.

A chain's warm-up places the anchors, and then they stay. The guide at a point is from then on a
fixed function of that point, whatever the chain has visited, and so the posterior is exact.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from ..engines.rung import Rung
from ..guides.blending import Blend
from ..guides.tables import Tabulator
from ..steps.proposals.guided import Guided


@dataclass(frozen=True, repr=False, kw_only=True)
class Anchors(Guided):
    """The request for a guide that is interpolated between fits at given points.

    Attributes:
        points: `(K, dim)` in unconstrained space, the most central first.
        root: a square root of the covariance by which distances are measured.
        seed: the seed that placed them, which tells one set of anchors from another.
        half: 0 or 1 to use only every second anchor, from that one on.
        is_checked: whether warm-up has looked for a reason to doubt the fits, and found none.
    """

    points: np.ndarray = field(compare=False)
    root: np.ndarray = field(compare=False)
    seed: int
    half: int | None = None
    is_checked: bool = field(default=False, compare=False)

    @property
    def reach(self) -> float:
        """The distance from the nearest anchor within which nearly all draws should lie."""
        return 3 + 2 * math.sqrt(len(self.root))

    def covers(self, z: np.ndarray) -> np.ndarray:
        """Tell which of the points `(n, dim)` are within reach of an anchor."""
        here, there = (whitened(points, self.root) for points in (z, self.points))
        return distances(here, there).min(1) < self.reach

    def bind(self, rung: Rung, tabulator: Tabulator, z: np.ndarray) -> Rung:
        """Give a rung the guides of the points `z`, from the `tabulator` of the anchors' fits."""
        used = self.used(tabulator)
        here, there = (whitened(p - self.points[0], self.root) for p in (z, self.points[used]))
        gaps = distances(here, there)
        nearest, gap = gaps.argmin(1), gaps.min(1, keepdims=True)
        # A trend is followed only so far, lest a twist overflow.
        here = there[nearest] + (here - there[nearest]) / np.maximum(gap / (2 * self.reach), 1)
        weights = np.zeros((len(z), len(self.points)))
        weights[:, used] = spline_weights(here, there)
        return Blend.on(rung, tabulator, weights=weights, nearest=used[nearest])

    def used(self, tabulator: Tabulator) -> np.ndarray:
        """List the anchors in use: those whose fits settled for every series, if most did."""
        settled = tabulator.fit.settled.reshape(len(self.points), -1).all(1)
        used = np.flatnonzero(settled | (settled.mean() < 0.5))
        return used if self.half is None else used[self.half :: 2]


def whitened(z: np.ndarray, root: np.ndarray) -> np.ndarray:
    return np.linalg.solve(root, z.T).T


def distances(here: np.ndarray, there: np.ndarray) -> np.ndarray:
    """Return the distances `(n, m)` between points `(n, dim)` and `(m, dim)`."""
    return np.linalg.norm(here[:, None] - there, axis=-1)


def spline_weights(here: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Return the weights `(n, K)` by which a spline through `K` knots has its values `here`.

    It is the cubic polyharmonic spline, which reproduces a linear function and ends in one.
    """
    centre = knots.mean(0)
    unit = np.linalg.norm(knots - centre, axis=1).max() or 1.0
    here, knots = (here - centre) / unit, (knots - centre) / unit

    def basis(z: np.ndarray) -> np.ndarray:
        return np.column_stack([distances(z, knots) ** 3, np.ones(len(z)), z])

    count, top = len(knots), basis(knots)
    system = np.concatenate([top, np.pad(top[:, count:].T, ((0, 0), (0, top.shape[1] - count)))])
    return basis(here) @ np.linalg.pinv(system, 1e-12, hermitian=True)[:, :count]


def farthest(pool: np.ndarray, taken: np.ndarray, root: np.ndarray, count: int) -> np.ndarray:
    """Pick up to `count` points of a pool, each the farthest from those taken before it."""
    white = whitened(pool, root)
    gaps, picked = distances(white, whitened(taken, root)).min(1), list[int]()
    while len(picked) < count and gaps.max() > 1e-3:
        picked.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(white - white[picked[-1]], axis=1))
    return pool[picked]
