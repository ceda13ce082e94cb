"""Walks along a profile: one coordinate moves in steps, and the others follow at their best."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy import ndarray

from ...engines.rung import Rung
from .flats import converge
from .levels import choose_levels
from .newton import Ascent, Peak
from .proposal import anchored, is_guided, keep_up
from .surface import Estimator, Surface

_SPACING = 0.65  # the wanted gap between points, in the root of twice the log-likelihood's fall
_LONGEST = 1.6  # the longest step, in the space's units
_MOST_STEPS = 24
_MOST_RISE = 4  # the most levels by which a walk's filters go above those of its fit


@dataclass(frozen=True)
class Summit:
    """The end of an ascent, from which profiles start.

    Attributes:
        axes: `(dim, q)`, directions that are each one standard error long, unless they are weak.
        units: `(dim,)`, what counts as a large change of each coordinate there.
        rung: the single filter from which levels are chosen on the way, if they are to be.
        ends: -1 or 1, for each coordinate that lies at that end of its range.
    """

    centre: ndarray
    axes: ndarray
    units: ndarray
    estimator: Estimator
    tolerance: float
    rung: Rung | None = None
    ends: dict[int, int] = field(default_factory=dict)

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
    space, follower = surface.space, _Follower(surface, summit, index)
    row, unit = summit.axes[index], summit.units[index]
    heading, length = sign * summit.axes @ row / (row @ row), first * float(np.linalg.norm(row))
    here, root, top, bases = summit.centre, 0.0, 0.0, dict[Estimator, float]()
    for _ in range(_MOST_STEPS):
        is_leaving_bound = root < 0.2 and sign * (space.start[index] - here[index]) > 4 * unit
        length = min(length, _LONGEST * unit * (1 + is_leaving_bound))
        guess = space.clipped(here + length * heading)
        if guess[index] == here[index]:
            return
        z, gain, noise = follower.best(guess, here), -math.inf, math.inf
        if follower.is_lost:
            return
        if z is not None:
            estimator = follower.estimator
            if not summit.without(index).size:  # No ascent has brought the guide.
                anchored(surface, estimator, z)
            height, noise = surface.value(z, estimator, error)
            if estimator not in bases:
                anchored(surface, estimator, summit.centre)
                bases[estimator] = surface.value(summit.centre, estimator, 0.7 * error)[0]
            gain = height - bases[estimator]
        if not gain < math.inf:
            return
        rise = math.sqrt(2 * max(top - gain, 0)) - root
        if z is None or rise > 1.8 * first:  # The gap would be too wide to bridge.
            length *= max(first / rise, 0.3)
            continue
        yield Station(z, gain, noise, length / unit, abs(z[index] - summit.centre[index]) / unit)
        heading, here = (z - here) / abs(z[index] - here[index]), z
        top, root = max(top, gain), root + rise
        length *= min(max(_SPACING / max(rise, 1e-9), 0.5), 1.7)


class _Follower:
    """Maximises over the other coordinates, on levels that are fine enough where that leads.

    Attributes:
        is_lost: whether it has come to where no level within its reach will do.
    """

    def __init__(self, surface: Surface, summit: Summit, index: int) -> None:
        self.surface, self.summit, self.index = surface, summit, index
        self.estimator, self.is_lost = summit.estimator, False
        self._axes, self._planned = summit.without(index), summit.centre

    def best(self, guess: ndarray, last: ndarray) -> ndarray | None:
        """Return the best point near a `guess` made from the `last` one, or `None` if it fails."""
        surface, tolerance, z = self.surface, self.summit.tolerance, guess
        if self._axes.size and self._is_far(z, last):  # It may have overshot a bend in the way.
            self._has_replanned(z, last)
            tried = last + np.array([[1.0], [0.5], [0.0]]) * (z - last)
            tried[:, self.index] = z[self.index]
            anchored(surface, self.estimator, tried[1], z)
            gains, errors = surface.sample(tried, self.estimator).gains
            z = tried[(gains - errors).argmax()]

        def goal(peak: Peak) -> float:
            return peak.shortfall / tolerance

        self._has_replanned(z, last)
        for _ in range(_MOST_RISE if self._axes.size else 0):
            if self.is_lost:
                break
            ascent = Ascent(surface, self.estimator, z, self._axes, keep_up, is_familiar=True)
            ascent.widths = np.maximum(self.summit.units / surface.space.units(z), 1)
            # Its scans let a coordinate leave a bound on which the summit has it.
            if converge(ascent, goal, tolerance / 5, 3 * tolerance) is None:
                ascent.run(goal, tolerance / 5, 4)
            if not self._has_replanned(z := ascent.centre, last):
                if ascent.peak is None or ascent.peak.shortfall > 0.3 + tolerance:
                    return None
                self._axes = ascent.axes
                break
        return z

    def _is_far(self, z: ndarray, other: ndarray) -> bool:
        return bool((np.abs(z - other) / self.summit.units).max() > 0.6)

    def _has_replanned(self, z: ndarray, last: ndarray) -> bool:
        """Choose levels for a point that is far from the last such, and tell if they are finer."""
        summit, old = self.summit, self.estimator.rungs
        if summit.rung is None or not self._is_far(z, self._planned):
            return False
        anchored(self.surface, self.estimator, z, last)
        # The bias that counts is that of the fall from the summit, which a guide does not reach.
        points = np.stack([z, last if is_guided(summit.rung) else summit.centre])
        contrast, self._planned = np.array([[1.0, -1.0]]), z
        choice = choose_levels(self.surface, summit.rung, points, contrast, 1.5 * summit.tolerance)
        new, most = choice.estimator.rungs, summit.estimator.rungs[-1].level + _MOST_RISE
        self.is_lost = self.is_lost or new[-1].level > most or math.isinf(choice.bias[0])
        is_finer = new[0].level > old[0].level or new[-1].level > old[-1].level
        if not self.is_lost and (is_finer or len(old) > 1):
            self.estimator = choice.estimator
        return is_finer and new[-1].level >= old[-1].level
