"""Profile likelihoods, and their intervals, which allow for Monte Carlo error.

The intervals are those of Ionides, Bretó, Park, Smith and King, "Monte Carlo profile confidence
intervals for dynamic systems".
"""

from __future__ import annotations

import contextlib
import math
from statistics import NormalDist

import numpy as np
from numpy import ndarray

from ...errors import BudgetError
from .surface import Surface
from .walk import Station, Summit, walk

_FAR = 7.0  # A side that has not fallen after so many of the space's units is taken to be level.
_NEIGHBOURS = 7, 5, 4, 3  # how many points a local parabola may be fitted to


def _chi_square(confidence: float) -> float:
    return NormalDist().inv_cdf((1 + confidence) / 2) ** 2


def trace_side(
    surface: Surface, summit: Summit, index: int, sign: int, confidence: float
) -> tuple[list[Station], bool]:
    """Follow one side of a profile. Also tell whether it fell far enough, or levelled out."""
    space, stations = surface.space, list[Station]()
    top, last, fall, slow_steps = 0.0, 0.0, 0.0, 0
    with contextlib.suppress(BudgetError):
        for station in walk(surface, summit, index, sign, 0.7 * summit.tolerance):
            stations.append(station)
            surface.show(surface.name, station.z, station.gain, "gain")
            top = max(top, station.gain)
            left = _chi_square(confidence) / 2 - (top - station.gain)
            if left < -0.05 - 2 * station.error and len(stations) > 2:
                return stations, True
            # A profile that falls ever less in long steps is nearing a limit above its cutoff.
            fall, before, last = last - station.gain, fall, station.gain
            is_slow = abs(fall) < max(min(left / 4, 1.5 * before), 2 * station.error)
            beyond = sign * (station.z[index] - space.start[index]) / summit.units[index]
            has_fallen = top - station.gain > 0.12 + 3 * station.error
            # Near a bound any profile is level, so that says nothing on the way from one.
            is_outward = summit.ends.get(index) != -sign and min(station.moved, beyond) > 1.5
            is_slow = (
                is_slow and station.length > 0.4 and (is_outward or (has_fallen and beyond > 0))
            )
            slow_steps = slow_steps + 1 if is_slow else 0
            if slow_steps > 1 or (is_outward and station.moved > _FAR and beyond > 3):
                return stations, True
    further = (stations[-1].z if stations else summit.centre) + sign * 1e-9
    return stations, slow_steps > 0 or space.clipped(further)[index] != further[index]


def _local(
    x: ndarray, y: ndarray, errors: ndarray, at: float, count: int
) -> tuple[ndarray, ndarray]:
    """Fit a parabola about a point to its neighbours. Return its terms and their covariance."""
    gaps = x - at
    reach = 1.05 * np.sort(np.abs(gaps))[min(count, len(x)) - 1]
    weights = (1 - (np.abs(gaps) / reach).clip(max=1) ** 3) ** 3
    design = np.vander(gaps / reach, 3, increasing=True) * np.sqrt(weights)[:, None]
    gains = np.linalg.pinv(design) * np.sqrt(weights) / reach ** np.arange(3)[:, None]
    return gains @ y, (gains * errors**2) @ gains.T


def smoothed(
    x: ndarray, y: ndarray, errors: ndarray, confidence: float
) -> tuple[ndarray, ndarray, float]:
    """Smooth a profile by local parabolas. Return a grid, the curve on it, and the cutoff.

    The cutoff is how far below its top the curve may be within the interval. It is that of the
    chi-squared law, times the ratio of the estimate's whole variance to its statistical one.
    """
    if len(x) < 3:  # The profile could not be followed, and no parabola has so few points.
        return x, y, _chi_square(confidence) / 2
    for count in _NEIGHBOURS:  # It smooths as much as the points' errors allow.
        misses = np.array([_local(x, y, errors, at, count)[0][0] for at in x]) - y
        if np.square(misses / (errors + 0.01)).mean() < 1.5:
            break
    grid = np.interp(np.linspace(0, len(x) - 1, 5 * len(x) - 4), np.arange(len(x)), x)
    fits = [_local(x, y, errors, at, count) for at in grid]
    curve = np.array([terms[0] for terms, _ in fits])
    terms, covariance = fits[int(curve.argmax())]
    square, bend = _chi_square(confidence), -terms[2]
    # Without a clear peak that ratio has no bound, and the heights' noise takes its place.
    most = math.sqrt(square * 2) * float(np.median(errors))
    added = square * covariance[1, 1] / (4 * bend) if bend > 0 else most
    return grid, curve, square / 2 + min(added, most)


def crossings(grid: ndarray, curve: ndarray, cutoff: float) -> tuple[float, float]:
    """Return the outermost points where the curve crosses its cutoff, infinite if it does not."""
    excess = curve - (curve.max() - cutoff)
    first, last = np.flatnonzero(excess >= 0)[[0, -1]]

    def between(outside: int, inside: int) -> float:
        return float(np.interp(0, excess[[outside, inside]], grid[[outside, inside]]))

    low = between(first - 1, first) if first else -math.inf
    return low, between(last + 1, last) if last + 1 < len(grid) else math.inf
