"""Looks for every mode that matters: from scattered starts, and along each coordinate."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from numpy import ndarray

from ...engines.rung import Rung
from ...errors import DivergenceError
from ...guides.costs import guide_level
from ...steps.step import BOOTSTRAP
from .search import Climber, climb
from .space import Space
from .surface import Surface

_FIRST_PARTICLES, _MOST_PARTICLES = 256, 4096
_MOST_STARTS, _STEP_WORK = 8, 4e8  # There are fewer starts if one step would take longer than this.
_QUIET, _HOPELESS = 1.5, 25.0  # variances of the log-likelihood, with the most particles
_RISE = 8  # the most levels by which the search goes up, while its filters diverge
_MOST_RIVALS = 3


def find_modes(
    surface: Surface,
    template: Rung,
    level: int | None,
    starts: ndarray | int | None,
    must_guide: bool,
    report: Callable[[Rung, Climber], None],
) -> tuple[Rung, list[Climber]]:
    """Return the search's last filter, and a climber near each mode that may be the highest."""
    problem, space = surface.problem, surface.space
    rung, points = _started(surface, template.with_proposal(BOOTSTRAP), level, starts)
    climbers = climb(surface, rung, [Climber.at(space, z) for z in points], report)
    for _ in range(3):
        best = climbers[0]
        further = [Climber.at(space, z) for z in _other_peaks(surface, rung, best)]
        climbers = climb(surface, rung, climbers + further, report)
        if climbers[0].height < best.height + best.margin:
            break
    may_guide = must_guide or surface.runner.options.may_guide(problem)
    while climbers[0].variance > _QUIET and rung.particles < _MOST_PARTICLES:
        is_hopeless = climbers[0].variance * rung.particles / _MOST_PARTICLES > _HOPELESS
        if problem.dynamics.exact or (may_guide and is_hopeless):
            break
        rung = rung.replace(particles=4 * rung.particles)
        for climber in climbers:
            climber.past, climber.axes = [], climber.axes / 2
        climbers = climb(surface, rung, climbers[:_MOST_RIVALS], report)
    # A step that is too long for the drift makes modes of its own, which a finer level lacks.
    finest = problem.series.max_level if level is None else level
    finer = rung.replace(level=rung.level + 2 if finest is None else min(rung.level + 2, finest))
    return rung, _separate(surface, finer, climbers)[:_MOST_RIVALS]


def _started(
    surface: Surface, rung: Rung, level: int | None, starts: ndarray | int | None
) -> tuple[Rung, ndarray]:
    """Choose the starts, and a coarse level on which the filter does not diverge at them."""
    problem, space, rng = surface.problem, surface.space, surface.generator()
    finest = problem.series.max_level if level is None else level
    lowest = max(guide_level(problem) - 1, rung.level_table(problem, surface.limit).lowest)
    levels = [n if finest is None else min(n, finest) for n in range(lowest, lowest + _RISE + 1)]
    rung = rung.replace(level=levels[0], particles=_FIRST_PARTICLES)
    points, count = space.start[None], starts
    if isinstance(starts, np.ndarray):
        points, count = np.concatenate([points, starts]), 1 + len(starts)
    elif starts is None:
        count = int(np.clip(_STEP_WORK / surface.price(rung, 2 * space.dim + 12), 1, _MOST_STARTS))
    given, wanted = len(points), int(count or 1)
    points = np.concatenate([points, _scattered(space, rng, 3 * (wanted - given))])

    heights = surface.increments(points, rung).sum(1)
    for finer in dict.fromkeys(levels[1:]):
        # A step that is too long for the drift gives no value, or one that is far too low.
        if finer == rung.level:
            break
        others = surface.increments(points, rung.replace(level=finer)).sum(1)
        with np.errstate(invalid="ignore"):
            is_far_lower = others[0] - heights[0] > 50 + abs(others[0])
        if np.isfinite(heights[0]) and not is_far_lower:
            break
        if np.isfinite(heights).any() and not np.isfinite(others[0]) and finer > lowest + 3:
            break
        rung, heights = rung.replace(level=finer), others
    for spread in (1, 2, 3):
        if not np.isfinite(heights).any():
            points = np.concatenate([points[:given], _scattered(space, rng, 24, spread)])
            particles = min(4 * rung.particles, _MOST_PARTICLES)
            rung = rung.replace(level=min(rung.level, lowest + 4), particles=particles)
            heights = surface.increments(points, rung).sum(1)
    if not np.isfinite(heights).any():
        raise DivergenceError(
            f"No starting point was found: up to level {levels[-1]}, the likelihood was zero at "
            "the model's own values and at all points tried around them. Give the model values "
            "under which particle_filter works; its message will tell what goes wrong."
        )
    order = np.concatenate([np.arange(given), given + np.argsort(-heights[given:], kind="stable")])
    return rung, points[order[np.isfinite(heights[order])][:wanted]]


def _scattered(space: Space, rng: np.random.Generator, count: int, spread: float = 1) -> ndarray:
    """Draw points around the start. Some cross an interval, or have other signs."""
    shape, size = (count, space.dim), np.abs(space.start) + (space.start == 0)
    reach = np.linspace(0.4, 1.6, count)[:, None] * np.where(space.is_bounded, 1.0, size)
    near = space.start + spread * reach * rng.standard_normal(shape)
    return np.where(space.is_interval & (rng.random(shape) < 0.3), rng.logistic(size=shape), near)


def _other_peaks(surface: Surface, rung: Rung, best: Climber) -> list[ndarray]:
    """Scan far along each coordinate, and return the points that may lead to another mode.

    They are well above the climber, or else well up the far side of a valley. A plateau shows
    only this way, and so does the mirror image of a mode.
    """
    space, z = surface.space, best.z
    far = np.array([-4.0, -2.0, -1.0, 1.0, 2.0, 4.0])
    wide = np.array([-32, -6, -2, -0.6, 0.6, 2, 6, 32])
    shares = (np.arange(12) + 0.5) / 12
    lines = []
    for i, here in enumerate(z):
        along = here + far if space.is_bounded[i] else here + wide * space.units(z)[i]
        extra = [space.start[i], (space.start[i] + here) / 2]
        if space.is_interval[i]:
            extra += [-here, *np.log(shares / (1 - shares))]
        elif not space.is_bounded[i]:
            extra += [-2 * here, -here, 0.0]
        line = np.tile(z, (len(along) + len(extra), 1))
        line[:, i] = [*along, *extra]
        lines.append(line[np.argsort(np.abs(line[:, i] - here))])
    if (~space.is_bounded).sum() > 1:
        lines.append(np.where(space.is_bounded, z, np.array([[0.0], [-1.0]]) * z))
    lines = [space.clipped(line) for line in lines]
    heights = surface.increments(np.concatenate(lines), rung).sum(1) - best.height

    found = []
    for line, own in zip(
        lines, np.split(heights, np.cumsum([len(v) for v in lines])), strict=False
    ):
        on_the_way = np.tril((line - z) @ (line - z).T > 0)
        valleys = np.where(on_the_way, own, 0.0).min(1)
        is_beyond = (valleys < own - best.margin) & (
            own > np.minimum(-best.margin - 5, valleys.clip(-100) / 2)
        )
        merits = np.where((own > best.margin) | is_beyond, own, -math.inf)
        if merits.max() > -math.inf:
            found.append((merits.max(), line[merits.argmax()]))
    return [point for _, point in sorted(found, key=lambda pair: -pair[0])[:_MOST_RIVALS]]


def _separate(surface: Surface, rung: Rung, climbers: list[Climber]) -> list[Climber]:
    """Keep the climbers that are high under this filter, with a valley before each higher one."""
    if len(climbers) == 1:
        return climbers
    twice = np.repeat([climber.z for climber in climbers], 2, 0)
    heights = surface.increments(twice, rung).sum(1).reshape(-1, 2).max(1)
    best, *others = np.argsort(-heights, kind="stable")
    kept, shares = [climbers[best]], np.linspace(0, 1, 7)[1:-1, None]
    for climber, height in ((climbers[i], heights[i]) for i in others):
        if height > heights[best] - climber.margin - 3:
            between = np.concatenate([climber.z + shares * (other.z - climber.z) for other in kept])
            lows = surface.increments(between, rung).sum(1).reshape(len(kept), -1).min(1)
            kept += [climber] * bool((lows < height - climber.margin).all())
    return kept
