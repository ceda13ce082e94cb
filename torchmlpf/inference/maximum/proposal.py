"""Chooses between the blind filter and a guided one, and keeps the guide near the present point."""

from __future__ import annotations

import dataclasses
import math

import numpy as np
from numpy import ndarray

from ...engines.rung import Rung
from ...filters.guiding import on_trial
from ...guides.costs import fitting_bytes, fitting_work, guide_level, setup_work
from ...multilevel.allocation import round_up
from ...steps.proposals.guided import Guided
from ..anchors import Anchors
from .newton import Ascent
from .surface import Estimator, Surface

# A guide must gain this much if a law has heavy tails, or its fit does not settle.
_HANDICAP = 10.0
_NEAR = 2.0  # A guide is kept within this many standard errors of where it was fitted.


def is_guided(rung: Rung) -> bool:
    return isinstance(rung.step.proposal, Guided)


def anchor(surface: Surface, z: ndarray, axes: ndarray | None = None) -> Anchors:
    """Give the surface a guide for a point, or one that follows the parameters along some `axes`.

    Under sharp rows, a move of one standard error can shift the hidden path by many times its own
    spread. A guide that stayed behind would give values that are too low, and so a false curvature.
    So it is fitted at both ends of each axis too, as memory allows, and interpolated.

    Args:
        axes: `(dim, q)`, directions from the point `z`.
    """
    points, root, problem = z[None], np.eye(len(z)), surface.problem
    if axes is not None and axes.any():
        room = surface.runner.memory.limit / 2 / fitting_bytes(problem, guide_level(problem))
        ends = np.concatenate([axes.T, -axes.T])[: max(int(room) - 1, 0)]
        points = np.concatenate([points, surface.space.clipped(z + ends)])
        across = np.linalg.svd(axes)[0][:, axes.shape[1] :]
        root = np.concatenate([axes, across * np.linalg.norm(axes)], 1)
    if surface.anchors is None or not np.array_equal(surface.anchors.points[: len(points)], points):
        anchors = Anchors(points=points, root=root, seed=surface.fresh_seed())
        guides = surface.batches.guides(anchors)
        surface.work += fitting_work(guides.runner.problem, guides.level)
        surface.anchors = anchors
    return surface.anchors


def anchored(
    surface: Surface, estimator: Estimator, z: ndarray, other: ndarray | None = None
) -> None:
    """Fit the guide at a point, and on the line to any `other` point, if the estimator has one."""
    if is_guided(estimator.rungs[0]):
        anchor(surface, z, None if other is None else (other - z)[:, None])


def keep_up(ascent: Ascent) -> None:
    """Fit a guided ascent's guide anew, if it has left that behind or its axes have outgrown it."""
    anchors, axes = ascent.surface.anchors, ascent.axes
    if not is_guided(ascent.estimator.rungs[0]):
        return
    if anchors is not None and ascent.distance(anchors.points[0]) <= _NEAR:
        spanned = anchors.root[:, : len(anchors.points) // 2]
        along = np.linalg.lstsq(spanned, axes, rcond=None)[0]
        if np.allclose(spanned @ along, axes) and np.linalg.norm(along, axis=0).max(initial=0) < 3:
            return
    anchor(ascent.surface, ascent.centre, axes)


def doubt(surface: Surface, z: ndarray) -> str | None:
    """Say why a guide cannot be trusted at a point, if it cannot."""
    return surface.batches.doubt(anchor(surface, z))


def passes_check(surface: Surface, z: ndarray) -> bool:
    """Check a guide that nobody asked for, and note why it fails."""
    runner = surface.runner

    def check() -> bool:
        runner.guides.declined = doubt(surface, z)
        return runner.guides.declined is None

    return bool(on_trial(runner, runner.budget.left, check))


class Filters:
    """Makes the single filters that may take over from the search.

    Args:
        level: the level that the caller gave, if any.
    """

    def __init__(self, surface: Surface, level: int | None) -> None:
        self.surface, self.level = surface, level
        self.must_guide = is_guided(self.template())
        self._to_beat: tuple[Rung, float] | None = None

    def template(self, proposal: str | None = None) -> Rung:
        """Choose a filter's parts. A given level is one of Euler's, unless a scheme is given."""
        runner, problem = self.surface.runner, self.surface.problem
        options = runner.options
        if proposal is not None and not problem.dynamics.exact:
            options = dataclasses.replace(options, proposal=proposal)
        if self.level is not None:
            options = dataclasses.replace(options, scheme=options.scheme or "euler")
        return options.candidates(problem, runner.supports, self.level is None)[0]

    def _sized(self, rung: Rung, level: int, particles: float) -> Rung:
        """Give a rung its level, unless the caller did, and enough replicates to show its noise."""
        return rung.replace(
            level=level if self.level is None else self.level,
            particles=round_up(particles, 16),
            replicates=8 if self.surface.shares_noise(rung) else 2,
        )

    def blind(self, rung: Rung, variance: float) -> Rung:
        """Size the search's own filter, whose log-likelihood has this variance."""
        return self._sized(rung, rung.level, min(max(variance * rung.particles / 0.8, 64), 8192))

    def guided(self, z: ndarray, lowest: int) -> Rung:
        """Return a guided filter for a point, on a level that is not far below its fit's."""
        level = self.surface.batches.guides(anchor(self.surface, z)).level
        return self._sized(self.template("guided"), max(level - 1, lowest), 16)

    def compete(self, blind: Rung, variance: float) -> float:
        """Name the filter that a guide would have to beat, and guess the work of a fit by it."""
        self._to_beat, dim = (blind, variance), self.surface.space.dim
        filters = 400 * dim * (1 + dim / 8) * variance
        filters /= 8 if self.surface.shares_noise(blind) else 1
        return filters * blind.total_work(self.surface.problem)

    def guided_instead(self, z: ndarray, work: float) -> Rung | None:
        """Try a guide, once, if blind filters would take much `work`. Return it if it is faster."""
        runner, problem = self.surface.runner, self.surface.problem
        if self._to_beat is None or not runner.options.may_guide(problem):
            return None
        setup = setup_work(problem, runner.engine)
        if work < 3 * setup:
            return None
        to_beat, self._to_beat = self._to_beat, None
        return on_trial(runner, runner.budget.left, lambda: self._trial(z, *to_beat))

    def _trial(self, z: ndarray, blind: Rung, variance: float) -> Rung | None:
        surface, problem = self.surface, self.surface.problem
        fit = surface.batches.guides(anchor(surface, z)).own.fit
        if fit.settled.mean() < 0.5:
            surface.runner.guides.declined = "its fit found no fixed point"
            return None
        rung = self.guided(z, blind.level)
        sample = surface.sample(z[None], Estimator((rung.replace(replicates=16),)))
        # Away from its anchor a guide is noisier, by about as much as is added here.
        own = np.square(sample.deviations).sum() * 16 * rung.particles + 1
        own *= _HANDICAP if fit.has_heavy_tails or not fit.settled.all() else 1.0
        work = own * rung.replace(level=blind.level).work(problem)
        is_faster = work < variance * blind.total_work(problem)
        return rung if is_faster and math.isfinite(sample.values[0]) else None
