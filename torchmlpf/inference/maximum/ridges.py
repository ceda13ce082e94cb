"""Looks for a flat ridge that bends, as when only the sum of two rates matters.

A straight axis leaves such a ridge on both sides, so a quadratic may take it for a peak with finite
standard errors. A profile follows it.
"""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from .surface import Surface
from .walk import Station, Summit, walk

_MOST_TRIED = 2
_ROUGH = 0.45  # the tolerance of a profile's first trial
_FAR = 1.5  # A profile that stays level for so many of the space's units is flat.
_TRADE = 0.7  # Two coordinates with a correlation below minus this make up for each other.


@dataclass(frozen=True)
class Ridge:
    """A profile of the coordinate `index` that does not fall.

    Attributes:
        points: `(n, dim)`, along it. The first is the one to go on from.
        rises: whether it is not flat either, in which case that is its highest point.
        is_short: whether it ends too soon to be flat, though far beyond what `sd` suggests.
    """

    index: int
    points: ndarray
    rises: bool = False
    is_short: bool = False


def find_ridge(surface: Surface, summit: Summit, ends: ndarray, is_weak: ndarray) -> Ridge | None:
    """Follow the coordinates that the longest axes move most, and those that seem to be on a bound.

    The end of a ridge looks like a maximum on a bound, but the others can make up for leaving it.

    Args:
        ends: `(dim,)`, as `converge` gives them.
        is_weak: `(dim,)`, the coordinates that are known to be flat or on a bound.
    """
    if summit.axes.shape[1] < 2:
        return None
    directions, lengths, _ = np.linalg.svd(summit.axes / summit.units[:, None], full_matrices=False)
    # Beside the narrowest axis, a shorter one than this would need a sharp bend to leave a ridge.
    suspects = np.abs(directions.T[:-1][lengths[:-1] ** 2 > lengths[-1] / 8]).argmax(1).tolist()
    suspects = [i for i in dict.fromkeys(suspects) if not is_weak[i]][:_MOST_TRIED]
    queue, short = [*np.flatnonzero(ends).tolist(), *suspects], None
    for index in queue:
        sign, far = (-int(ends[index]), math.inf) if ends[index] else (-1, _FAR)
        if not ends[index] and _falls_at_once(surface, summit, index):
            continue
        level = _level_part(surface, summit, index, sign, far)
        if index in suspects:  # The ridge may lead the other way, on which its partner shrinks.
            queue += [i for i in _partners(summit, index) if i not in queue and not is_weak[i]]
        if not level:
            continue
        best = max(level, key=lambda station: station.gain - station.error)
        if best.gain - best.error > summit.tolerance:
            return Ridge(index, best.z[None], rises=True)
        points = np.array([station.z for station in level])
        if ends[index]:
            shifts = np.linalg.pinv(summit.without(index)) @ (points - summit.centre).T
            if np.linalg.norm(shifts[:, -1]) > 1.5:
                return Ridge(index, np.vstack([summit.centre, points[::-1]]))
        elif level[-1].moved >= _FAR:
            back = [station.z for station in _level_part(surface, summit, index, 1, 3 * _FAR)]
            # The less a positive coordinate adds, the nearer to quadratic is what the others do.
            order = -1 if surface.space.is_bounded[index] else 1
            return Ridge(index, np.array([*[summit.centre, *points][::order], *back]))
        elif far_out := [s.z for s in level if _belies_sd(surface, summit, index, s)]:
            short = Ridge(index, far_out[-1][None], is_short=True)
    return short


def _partners(summit: Summit, index: int) -> list[int]:
    """Return the coordinate that best makes up for a fall in this one by rising, if any does."""
    lengths = np.linalg.norm(summit.axes, axis=1).clip(min=1e-300)
    correlations = summit.axes @ summit.axes[index] / (lengths * lengths[index])
    return [int(correlations.argmin())] * bool(correlations.min() < -_TRADE)


def _belies_sd(surface: Surface, summit: Summit, index: int, station: Station) -> bool:
    """Tell whether a profile has fallen less than half as far as the standard error implies."""
    space, number = surface.space, surface.space.number_of[index]
    if number < 0:
        return False
    here, there = space.values(np.stack([summit.centre, station.z]))[:, number]
    distance = abs(there - here) / np.linalg.norm(space.changes(summit.centre, summit.axes)[number])
    return distance > 0.9 and station.gain - 2 * station.error > -(distance**2) / 4


def _falls_at_once(surface: Surface, summit: Summit, index: int) -> bool:
    """Try one long step with rough values, which for most profiles is enough."""
    rough = dataclasses.replace(summit, estimator=summit.estimator.scaled(0.3), tolerance=_ROUGH)
    first = next(walk(surface, rough, index, -1, _ROUGH / 3, 1.7), None)
    return first is not None and first.gain + 3 * first.error < -0.2 - _ROUGH


def _level_part(
    surface: Surface, summit: Summit, index: int, sign: int, far: float
) -> list[Station]:
    """Return the points of a profile that are seen not to fall, up to one `far` away."""
    stations, top = [], 0.0
    for station in walk(surface, summit, index, sign, summit.tolerance / 4, 1.2):
        top = max(top, station.gain - station.error)
        has_fallen = station.gain + station.error < top - 0.7 * summit.tolerance
        if has_fallen or station.error > summit.tolerance:
            break
        stations.append(station)
        if station.moved >= far:
            break
    return stations
