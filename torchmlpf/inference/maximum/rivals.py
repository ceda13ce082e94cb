"""Compares the modes on which several ascents have ended."""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from .newton import Ascent
from .proposal import anchored

_RIVAL = 3.0  # A mode that is lower by more than this is outside any usual confidence region.
_VALLEY = 1.0  # Two points are on different modes if the way between them dips by this much.


def have_met(first: Ascent, second: Ascent) -> bool:
    """Tell whether the second ascent adds nothing, as it has failed or come to the first."""
    return second.peak is None or first.distance(second.centre) < 1


def highest_mode(
    ascents: list[Ascent], tolerance: float
) -> tuple[Ascent, list[tuple[ndarray, float]]]:
    """Return the highest ascent, and the other modes that are nearly as high, with their gains.

    Of modes that are equally high, it takes the one that is nearest the model's own values.
    """
    space = ascents[0].surface.space
    heights = np.array([_height(ascent, ascent.centre, tolerance / 5) for ascent in ascents])
    gaps = (np.array([ascent.centre for ascent in ascents]) - space.start) / space.units(
        space.start
    )
    is_top = heights >= heights.max() - 0.7 * tolerance
    first = int(np.where(is_top, np.linalg.norm(gaps, axis=1), np.inf).argmin())
    best, rivals = ascents[first], []
    for other, height in zip(ascents, heights, strict=True):
        if other is not best and height > heights[first] - _RIVAL:
            between = (other.centre + s * (best.centre - other.centre) for s in (0.5, 0.25, 0.75))
            if any(_height(best, z, _VALLEY / 4) < height - _VALLEY for z in between):
                rivals.append((other.centre, float(height - heights[first])))
    return best, rivals


def _height(ascent: Ascent, z: ndarray, error: float) -> float:
    anchored(ascent.surface, ascent.estimator, z)
    return ascent.surface.value(z, ascent.estimator, error)[0]
