"""Follows the directions in which a quadratic finds next to no curvature.

Such a direction may lead to a bound, or across a plateau to higher ground. It may be flat, or only
wider than its axis. Values far along it tell these cases apart.
"""

from __future__ import annotations

import math

import numpy as np
from numpy import ndarray

from .newton import WEAK, Ascent, Goal, Peak
from .space import FARTHEST
from .surface import Estimator

_DISTANCES = np.array([0.7, 1.5, 2.5, 4.0, 6.0, 8.5, 11.0, 13.5, 16.0, 50.0, 400.0])
_NEARBY = np.array([0.3, 0.6, 1.0, 1.5, 2.1, 2.8, 3.6])
_ROUNDS, _MOST_SCANS, _MOST_TRIED = 6, 12, 3
_FALL = 2.0  # A direction along which the log-likelihood falls by this much is not flat that way.


def converge(
    ascent: Ascent, goal: Goal, gain: float, tolerance: float, leash: float = math.inf
) -> ndarray | None:
    """Climb to a goal, as `Ascent.run` does, and on along any weak axes.

    Returns:
        `None` if it failed. Otherwise `(dim,)`, which is -1 or 1 where the maximum is at that end
        of a coordinate's range, and 0 elsewhere.
    """
    for _ in range(_MOST_SCANS):
        if not ascent.run(goal, gain, _ROUNDS, leash):
            return None
        assert ascent.peak is not None
        if (ends := _scan(ascent, ascent.peak, tolerance)) is not None:
            return ends
    return None


def involved(changes: ndarray, peak: Peak) -> ndarray:
    """Flag the quantities that the weak axes move most, from their `changes` along all axes."""
    variances = changes**2 / peak.curvatures.clip(min=WEAK)
    return variances @ peak.is_weak > variances @ ~peak.is_weak


def _scan(ascent: Ascent, peak: Peak, tolerance: float) -> ndarray | None:
    """Scan a peak's weak axes. Return `None` if that has given the ascent something more to do."""
    surface, space, centre = ascent.surface, ascent.surface.space, ascent.centre
    ends, weak = np.zeros(space.dim), peak.axes[:, peak.is_weak].T
    if peak.roughness > tolerance / 3:  # The quadratic may have settled on one of several bumps.
        steps = np.concatenate([_NEARBY, -_NEARBY])[:, None, None] * peak.axes.T[~peak.is_weak]
        points = space.clipped(np.concatenate([centre[None], *(centre + steps)]))
        gains, errors = _measured(ascent, points, tolerance / 2)
        if _moves_up(ascent, ascent.estimator, points, gains, errors, tolerance / 2):
            return None
    if not len(weak):
        return ends
    units, own = ascent.widths * space.units(centre), np.flatnonzero(involved(peak.axes, peak))
    lines = np.concatenate([np.diag(units)[own], weak / np.abs(weak / units).max(1, keepdims=True)])
    reach = np.concatenate([-_DISTANCES, _DISTANCES])
    moves = lines[:, None] * reach[:, None]
    moves /= (np.abs(moves) * space.is_bounded / (2 * FARTHEST)).max(2, keepdims=True).clip(min=1)
    points = np.concatenate([centre[None], space.clipped(centre + np.concatenate(moves))])
    if surface.problem.dynamics.jump_dim:  # A far larger rate of jumps would take far longer.
        points = np.where(
            space.is_bounded & ~space.is_interval,
            np.minimum(points, np.maximum(centre, space.start) + 4),
            points,
        )

    gains, errors = _measured(ascent, points, tolerance / 2)
    # Far from where they were chosen, levels near their limit of stability make peaks of their own.
    if _moves_up(ascent, ascent.estimator.refined(), points, gains, errors, tolerance / 50):
        return None

    gains, errors = (part[1:].reshape(len(lines), 2, -1) for part in (gains, errors))
    falls, is_level = gains.min(2) < -_FALL, (gains + 3 * errors).min(2) > -tolerance / 2
    unbounded = np.zeros(space.dim, bool)
    unbounded[own] = ~space.is_bounded[own]
    if falls.all(1)[len(own) :].any() and (unbounded & (ascent.widths < 100)).any():
        ascent.widths = np.where(unbounded, 8 * ascent.widths, ascent.widths)
        ascent.move(centre)
        return None
    for line, i in enumerate(own):
        for side, sign in enumerate((-1, 1)):
            is_finite = space.is_interval[i] or (space.is_bounded[i] and sign < 0)
            if is_finite and is_level[line, side] and falls[line, 1 - side]:
                ends[i] = sign
    if ends.any():  # The scan's values are too rough to show that nothing is lost by going there.
        pair = np.stack([space.clipped(centre + 3 * FARTHEST * ends), centre])
        gain, error = surface.contrast(pair, np.array([1.0, -1.0]), ascent.estimator, tolerance / 8)
        ends *= gain - error > -0.3 * tolerance
    return ends


def _measured(ascent: Ascent, points: ndarray, error: float) -> tuple[ndarray, ndarray]:
    """Estimate each point's gain over the first, and its error, which is small unless it is low."""
    estimator, index = ascent.estimator, np.arange(len(points))
    gains, errors = np.zeros((2, len(points)))
    for turn in range(4):
        gains[index], errors[index] = ascent.surface.sample(points[index], estimator).gains
        index = index[gains[index] > -_FALL]
        noise = float(np.median(errors[index[1:]])) if len(index) > 1 else 0.0
        if noise < error:
            break
        # At first the noise of the low points has a share in that of all.
        estimator = estimator.scaled(min((1.2 * noise / error) ** 2, 6) if turn else 1)
    return gains, errors


def _moves_up(
    ascent: Ascent, judge: Estimator, points: ndarray, gains: ndarray, errors: ndarray, least: float
) -> bool:
    """Move to the nearest of the best points if it gains at `least` so much, and tell if so.

    The highest of many values may only have been lucky, so the `judge` measures its gain again.
    """
    merits, surface = gains - 2 * errors, ascent.surface
    distances = np.abs((points - points[0]) / surface.space.units(points[0])).max(1)
    for _ in range(_MOST_TRIED):
        if not merits.max() > least:
            break
        best = int(np.where(merits >= 0.9 * merits.max() - least / 2, distances, np.inf).argmin())
        error = max(gains[best] / 4, errors[best] / 2)
        gain, error = surface.contrast(points[[best, 0]], np.array([1.0, -1.0]), judge, error)
        # What half the time step has taken from the gain, shorter ones may take again.
        if gain - max(merits[best] - gain, 0) > least + 2 * error:
            ascent.move(points[best])
            return True
        merits[best] = -math.inf
    return False
