"""Climbs from several starts towards the modes of the likelihood, with small blind filters.

The steps are those of Berndt, Hall, Hall and Hausman, "Estimation and inference in nonlinear
structural models": the outer product of the rows' scores stands in for the curvature. The scores
are differences over distances that are long enough to stand clear of the filter's noise. So they
need no gradient, and they see a jump's rate or a switching time like any other parameter.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy import ndarray

from ...engines.rung import Rung
from .space import Space, capped
from .surface import Surface

_MOST_STEPS = 60
_LONGEST = 2.0  # the most that a step changes a coordinate, in the space's units
_DAMPINGS, _STRETCHES = (0.02, 0.7), (0.3, 1.0, 2.5)


@dataclass(eq=False)
class Climber:
    """A point on its way up.

    Attributes:
        axes: `(dim, dim)`, whose columns are the steps of its differences.
        height, variance: the log-likelihood at the point, and the variance of one filter's.
        reach: how many standard errors long the axes are meant to be.
        stretch: the factor on a step that has lately done best.
        past: its earlier points and their heights, with the present filter.
    """

    z: ndarray
    axes: ndarray
    height: float = -math.inf
    variance: float = 0.0
    reach: float = 2.0
    stretch: float = 1.0
    past: list[tuple[ndarray, float]] = field(default_factory=list)

    @staticmethod
    def at(space: Space, z: ndarray) -> Climber:
        return Climber(
            z, np.diag(np.where(space.is_bounded, 0.3, 0.15 * np.abs(z) + 0.03 * (z == 0)))
        )

    @property
    def margin(self) -> float:
        """A difference in height that noise does not explain."""
        return 1 + 3 * math.sqrt(self.variance)

    def gain(self, steps: int) -> float:
        return self.height - self.past[-1 - steps][1] if len(self.past) > steps else math.inf

    def distance(self, z: ndarray) -> float:
        """Measure the distance to a point, in standard errors."""
        return float(np.linalg.norm(np.linalg.solve(self.axes, z - self.z))) * self.reach


def climb(
    surface: Surface, rung: Rung, climbers: list[Climber], report: Callable[[Rung, Climber], None]
) -> list[Climber]:
    """Move climbers until they stall. Return those that are not far behind, the highest first.

    Args:
        report: a function that is shown the filter and the highest climber after every step.
    """
    active = [climber for climber in climbers if not climber.past]
    for _ in range(_MOST_STEPS):
        if not active:
            break
        probes = [np.concatenate([[c.z, c.z], c.z + c.axes.T, c.z - c.axes.T]) for c in active]
        rows = np.split(surface.increments(np.concatenate(probes), rung), len(active))
        moves = {c: _candidates(surface.space, c, own) for c, own in zip(active, rows, strict=True)}
        climbers = _promising(climbers, active)
        report(rung, climbers[0])
        window = 2 + surface.space.dim // 8
        active = [c for c in active if c in climbers and c.gain(window) > c.margin / 3]
        if active:
            points = np.stack([moves[climber] for climber in active])
            heights = surface.increments(np.concatenate(points), rung).sum(1)
            for climber, z, own in zip(active, points, np.split(heights, len(active)), strict=True):
                _move(surface.space, climber, z, own)
    return climbers


def _pull(space: Space, z: ndarray) -> ndarray:
    """Return a mild penalty on leaving the start, lest noise carry a point out onto a plateau."""
    return np.log1p(np.square((z - space.start) / space.units(space.start))).sum(-1) / 4


@np.errstate(invalid="ignore", over="ignore")
def _candidates(space: Space, climber: Climber, rows: ndarray) -> ndarray:
    """Update a climber from the rows' terms at its probes, and return the points that it may go to.

    Args:
        rows: `(2 + 2 dim, rows)`: two filters at the point, then one ahead and behind on each axis.
    """
    z, axes, dim = climber.z, climber.axes, space.dim
    totals = rows.sum(1)
    alive = np.isfinite(totals)
    if not alive[:2].any():  # Its filter was lucky once, so it goes to a probe, if any is alive.
        climber.past.append((z, climber.height))
        return z + np.resize(np.concatenate([axes.T, -axes.T])[np.argsort(-totals[2:])], (10, dim))
    middle = rows[:2][alive[:2]].mean(0)
    climber.height = float(middle.sum())
    climber.variance = float(np.square(rows[0] - rows[1]).sum() / 2) if alive[:2].all() else 4.0
    climber.past.append((z, climber.height))

    ahead, behind = np.split(np.where(alive[2:, None], rows[2:], middle), 2)
    sides = alive[2:].reshape(2, dim).sum(0)
    scores = ((ahead - behind) / sides.clip(min=1)[:, None]).clip(-1e100, 1e100)
    slope = scores.sum(1) - (_pull(space, z + axes.T) - _pull(space, z - axes.T)) / 2
    bends = (2 * climber.height - ahead.sum(1) - behind.sum(1)).clip(0, 1e200)
    wanted = 4 + 3 * climber.variance
    information = scores @ scores.T + np.diag(0.1 * bends + 10 * wanted * (sides < 2))

    # Each axis is scaled by itself first, as one that is far too long would drown the others.
    scales = np.sqrt(information.diagonal() + 0.05 * wanted)
    spectrum, basis = np.linalg.eigh(information / np.outer(scales, scales))
    along = basis.T @ (slope / scales)
    steps = [
        climber.stretch * stretch * basis @ (along / (spectrum.clip(min=0) + damping)) / scales
        for damping in _DAMPINGS
        for stretch in _STRETCHES
    ]
    parabolas = slope / np.maximum(bends, np.abs(slope) / 2 + 0.1 * wanted)
    steps += [parabolas, parabolas / 3, np.zeros(dim)]
    best = int(totals[2:].argmax())
    steps[-1][best % dim] = 1 if best < dim else -1
    moves = np.array(steps) @ axes.T
    moves = np.concatenate([moves, [0.5 * (z - climber.past[-3:][0][0]) + moves[1] / 2]])
    moves /= (np.abs(moves) / (_LONGEST * space.units(z))).max(1, keepdims=True).clip(min=1)

    factors = (math.sqrt(wanted) / scales).clip(0.05, 3)
    turned = (basis / np.sqrt(spectrum.clip(min=0) + 0.15)) @ basis.T
    climber.axes = capped(axes * factors @ turned, space.units(z))
    climber.reach = math.sqrt(wanted)
    return space.clipped(z + moves)


def _move(space: Space, climber: Climber, points: ndarray, heights: ndarray) -> None:
    """Take a climber to the best of its candidates, if that is better than where it is."""
    merits = heights - _pull(space, points)
    scoring = merits[: len(_DAMPINGS) * len(_STRETCHES)]
    stretch = _STRETCHES[int(scoring.argmax()) % len(_STRETCHES)]
    climber.stretch = min(max(climber.stretch * math.sqrt(stretch), 0.3), 100.0)
    if merits.max() > climber.height - _pull(space, climber.z):
        climber.z = points[merits.argmax()]


def _promising(climbers: list[Climber], active: list[Climber]) -> list[Climber]:
    """Drop the climbers that have met a higher one, or will not catch up at their present pace."""
    kept: list[Climber] = []
    for climber in sorted(climbers, key=lambda c: -c.height):
        best = kept[0] if kept else climber
        hope = 3 * max(climber.gain(2), 0) if climber in active else 0.0
        is_behind = not climber.height + hope >= best.height - best.margin - 3
        has_met = any(other.distance(climber.z) < 1.2 * other.reach for other in kept)
        if not kept or not (is_behind or has_met):
            kept.append(climber)
    return kept
