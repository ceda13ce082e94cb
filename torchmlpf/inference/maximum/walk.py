"""Walks along a profile: one coordinate moves in steps, and the others follow at their best."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from ...engines.rung import Rung
from .flats import converge
from .levels import choose_levels
from .newton import Ascent, Peak
from .proposal import anchored, keep_up
from .surface import Estimator, Surface

_SPACING = 0.65  # the wanted gap between points, in the root of twice the log-likelihood's fall
_LONGEST = 1.6  # the longest step, in the space's units
_MOST_STEPS = 24
_MOST_RISE = 5  # the most levels by which a walk's filters go above those of its fit


@dataclass(frozen=True)
class Summit:
    """The end of an ascent, from which profiles start.

    Attributes:
        axes: `(dim, q)`, directions that are each one standard error long, unless they are weak.
        units: `(dim,)`, what counts as a large change of each coordinate there.
        rung: the single filter from which levels are chosen on the way, if they are to be.
    """

    centre: ndarray
    axes: ndarray
    units: ndarray
    estimator: Estimator
    tolerance: float
    rung: Rung | None = None

    def without(self, index: int) -> ndarray:
        """Return such axes `(dim, q - 1)` for the other coordinates, with this one held fixed."""
        others = self.axes @ np.linalg.svd(self.axes[index][None])[2][1:].T
        others[index] = 0.0
        return others


@dataclass(frozen=True)
class Station:
    """A point of a profile.

    Attributes:
        gain, error: its log-likelihood less the summit's, and the standard error of the former.
        length, moved: the coordinate's last step, and its whole way, in the summit's units.
    """

    z: ndarray
    gain: float
    error: float
    length: float
    moved: float


def walk(
    surface: Surface, summit: Summit, index: int, sign: int, error: float, first: float = _SPACING
) -> Iterator[Station]:
    """Yield the points of one side of a profile, until it cannot be followed further.

    Args:
        error: the standard error to which the heights are measured.
        first: the length of the first step, in standard errors.
    """
    space, tolerance, estimator = surface.space, summit.tolerance, summit.estimator
    row, others, unit = summit.axes[index], summit.without(index), summit.units[index]
    heading, length = sign * summit.axes @ row / (row @ row), first * float(np.linalg.norm(row))
    here = planned = summit.centre
    root, top, base = 0.0, 0.0, None

    def goal(peak: Peak) -> float:
        return peak.shortfall / tolerance

    for _ in range(_MOST_STEPS):
        is_leaving_bound = root < 0.2 and sign * (space.start[index] - here[index]) > 4 * unit
        length = min(length, _LONGEST * unit * (1 + is_leaving_bound))
        z = space.clipped(here + length * heading)
        if z[index] == here[index]:
            return
        if summit.rung is not None and (np.abs(z - planned) / summit.units).max() > 0.8:
            # The time step may be too long here, although it was short enough at the summit.
            anchored(surface, estimator, z)
            pair, planned = np.stack([z, here]), z
            choice = choose_levels(surface, summit.rung, pair, np.array([[1, -1]]), 2 * tolerance)
            finest = choice.estimator.rungs[-1].level
            if finest > summit.estimator.rungs[-1].level + _MOST_RISE or math.isinf(choice.bias[0]):
                return
            if finest > estimator.rungs[-1].level:
                estimator, base = choice.estimator, None
        if base is None:
            anchored(surface, estimator, summit.centre)
            base = surface.value(summit.centre, estimator, 0.7 * error)[0]

        anchored(surface, estimator, z)
        if others.size and length > 0.5 * unit:  # So long a step may overshoot a bend in the way.
            tried = here + np.array([[1.0], [0.5], [0.0]]) * (z - here)
            tried[:, index] = z[index]
            gains, errors = surface.sample(tried, estimator).gains
            z = tried[(gains - errors).argmax()]
        if others.size:
            ascent = Ascent(surface, estimator, z, others, keep_up, is_familiar=True)
            ascent.widths = np.maximum(summit.units / space.units(z), 1)
            # Its scans let a coordinate leave a bound on which the summit has it.
            if converge(ascent, goal, tolerance / 5, 3 * tolerance) is None:
                ascent.run(goal, tolerance / 5, 4)
            if ascent.peak is None or ascent.peak.shortfall > 0.3 + tolerance:
                if length < 0.3 * np.linalg.norm(row):
                    return
                length /= 3
                continue
            z, others = ascent.centre, ascent.axes
        height, noise = surface.value(z, estimator, error)
        gain = height - base
        if not gain < math.inf or (gain == -math.inf and length <= 1e-4 * unit):
            return
        top = max(top, gain)
        rise = math.sqrt(2 * (top - gain)) - root
        if rise > 1.8 * first and length > 1e-4 * unit:  # The gap would be too wide to bridge.
            length *= max(first / rise, 0.3)
            continue
        yield Station(z, gain, noise, length / unit, abs(z[index] - summit.centre[index]) / unit)
        heading, here, root = (z - here) / abs(z[index] - here[index]), z, root + rise
        length *= min(max(_SPACING / max(rise, 1e-9), 0.5), 1.7)
