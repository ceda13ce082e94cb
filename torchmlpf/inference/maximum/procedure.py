"""The stages of a fit, from the search to the log-likelihood at the estimate."""

from __future__ import annotations

import contextlib
import dataclasses
import math

import numpy as np
from numpy import ndarray

from ...engines.rung import Rung
from ...errors import BudgetError
from ...filters.diagnostics import diagnose
from ...guides.diagnostics import guide_warning
from .flats import converge, involved
from .levels import choose_levels, slopes_and_bends
from .modes import find_modes
from .newton import WEAK, Ascent, Peak
from .progress import Progress
from .proposal import Filters, doubt, keep_up, passes_check
from .ridges import find_ridge
from .rivals import have_met, highest_mode
from .search import Climber
from .space import FARTHEST, capped
from .surface import Estimator, Surface
from .walk import Summit

_BLUR, _MOST_BLUR = 0.12, 0.5  # the relative error of a curvature: wanted, and the most allowed
_LEASH = 2.0  # Levels are chosen anew after a move of so many standard errors.
_MOST_TURNS, _MOST_FAILURES = 18, 5


class Procedure:
    """Takes a fit through its stages, and keeps its `progress` up to date all the way.

    Attributes:
        rung: the single filter in use, from whose parts any multilevel sum is made.
    """

    def __init__(self, surface: Surface, level: int | None, tolerance: float) -> None:
        self.surface, self.level, self.tolerance = surface, level, tolerance
        self.progress, self._filters = Progress(), Filters(surface, level)
        self.rung = self._filters.template()

    def maximise(self, starts: ndarray | int | None) -> None:
        """Search with blind filters, choose the proposal and the mode, and converge on that."""
        surface, filters, level = self.surface, self._filters, self.level
        if level is not None:
            surface.runner.budget.require_rungs(surface.problem, [self.rung.replace(level=level)])

        def report(rung: Rung, climber: Climber) -> None:
            self.rung = rung
            self._note("searching", climber.z, climber.height)

        blind = filters.template("bootstrap")
        blind, climbers = find_modes(surface, blind, level, starts, filters.must_guide, report)
        best = climbers[0]
        if filters.must_guide:
            self.rung = filters.guided(best.z, blind.level)
            if reason := doubt(surface, self._highest(climbers).centre):
                self.progress.doubt = guide_warning(surface.problem, reason)
            return self._finish()
        if guided := filters.guided_instead(best.z, filters.compete(blind, best.variance)):
            self.rung = guided
            if passes_check(surface, self._highest(climbers).centre):
                return self._finish()
        self.rung = filters.blind(blind, best.variance)
        self._highest(climbers)
        self._finish()

    def _note(self, stage: str, z: ndarray, height: float) -> None:
        self.progress.trace.append((z, height))
        self.surface.show(stage, z, height)

    def _prepare(self, ascent: Ascent) -> None:
        if ascent.peak is not None and ascent is self.progress.ascent:
            self._note("refining", ascent.peak.centre, ascent.peak.height)
        keep_up(ascent)

    def _highest(self, climbers: list[Climber]) -> Ascent:
        """Bring each climber near its mode, and go on with the ascent of the highest."""
        surface, space, progress = self.surface, self.surface.space, self.progress
        found: list[Ascent] = []
        for climber in climbers:
            axes = climber.axes / climber.reach
            if climber.variance > 10:  # Such noise says nothing of the standard errors.
                axes = Climber.at(space, climber.z).axes / 3
            ascent = Ascent(surface, Estimator((self.rung,)), climber.z, axes, self._prepare)
            progress.ascent = found[0] if found else ascent
            _approach(ascent, 30)
            if len(climbers) > 1:
                ascent.run(lambda peak: peak.shortfall / self.tolerance, self.tolerance / 5, 5)
            if not any(have_met(other, ascent) for other in found):
                found.append(ascent)
        progress.ascent = found[0]
        if len(found) > 1:
            progress.ascent, progress.rivals = highest_mode(found, self.tolerance)
        return progress.ascent

    def _finish(self) -> None:
        """Converge with levels that are chosen near the maximum, and rule out a ridge."""
        progress, failures, origin, bias = self.progress, 0, None, 0.0
        leash = _LEASH if self.level is None else math.inf
        for _ in range(_MOST_TURNS):
            ascent = progress.ascent
            assert ascent is not None
            if not ascent.axes.size:  # Every coordinate is held, so there is no more to find.
                progress.is_settled, progress.bias = True, bias
                return
            if origin is None or ascent.distance(origin) > leash:
                origin, bias = ascent.centre, self._choose_levels(ascent)
            ends = converge(ascent, self._goal, self.tolerance / 20, self.tolerance, leash)
            if ascent.distance(origin) > leash:
                if ends is None:
                    _approach(ascent, 4)
            elif not (self._finds_ridge(ascent, ends) or self._goes_to_bounds(ascent, ends)):
                progress.bias, failures = bias, failures + 1
                if (ends is not None and self._sharpened(ascent)) or failures == _MOST_FAILURES:
                    return
                origin = origin if failures % 2 else None  # Its levels may be what stops it.

    def _choose_levels(self, ascent: Ascent) -> float:
        """Give the ascent a multilevel sum, and bound the estimate's bias in standard errors."""
        surface, dim = self.surface, ascent.axes.shape[1]
        if self.level is not None:
            return 0.0
        keep_up(ascent)
        surface.show("choosing levels", *self.progress.trace[-1])
        rmse, z = math.sqrt(self.tolerance * min(0.1, 0.6 / dim)), ascent.centre
        choice = choose_levels(surface, self.rung, *slopes_and_bends(z, ascent.axes), rmse)
        rungs = choice.estimator.rungs
        # Blind pairs may part so soon that only a very fine single filter has little bias.
        work = sum(surface.price(rung, 8 * dim) for rung in rungs)
        if (guided := self._filters.guided_instead(z, work)) and passes_check(surface, z):
            self.rung = guided
            ascent.use(Estimator((guided,)))
            return self._choose_levels(ascent)
        if not surface.shares_noise(self.rung):  # A round has more points, over which to average.
            least, share = self.rung.particles, min(5 / (dim + 1) ** 2, 0.5)
            rungs = tuple(r.replace(particles=max(int(r.particles * share), least)) for r in rungs)
        if surface.room(rungs, 8 * dim) < 0.1:  # It could not take one round, so it keeps its own.
            return math.inf
        ascent.use(dataclasses.replace(choice.estimator, rungs=rungs))
        return float(np.linalg.norm(choice.bias[:dim]))

    def _goal(self, peak: Peak, blur: float = _MOST_BLUR) -> float:
        """Ask for the maximum within the tolerance, and each estimate within a part of its sd."""
        place = np.linalg.eigvalsh(peak.errors)[-1] / (self.tolerance / 12)
        shortfall = peak.shortfall / ((0.75 if self.level is None else 1.0) * self.tolerance)
        # Whether an axis is weak must be known, as far costlier scans hang on it.
        weak = peak.blurs[peak.is_weak].max(initial=0.0) / (0.8 * WEAK)
        return max(
            place, shortfall, max(peak.blur() / _MOST_BLUR, peak.blur(1.0) / blur, weak) ** 2
        )

    def summit(self, ascent: Ascent, tolerance: float) -> Summit:
        """Describe where an ascent stands, for profiles to start from."""
        units, peak = ascent.widths * self.surface.space.units(ascent.centre), ascent.peak
        axes = ascent.axes if peak is None else capped(peak.axes / np.sqrt(peak.stiffness), units)
        return Summit(ascent.centre, axes, units, ascent.estimator, tolerance)

    def _finds_ridge(self, ascent: Ascent, ends: ndarray | None) -> bool:
        """Look for a ridge. Go to its top if it rises, and hold its coordinate fixed if not."""
        if (peak := ascent.peak) is None:
            return False
        summit = self.summit(ascent, min(max(self.tolerance, 0.1), 0.3))
        lighter = summit.estimator.scaled(max(1 / 3, min(1 / summit.estimator.effort, 1)))
        summit = dataclasses.replace(summit, estimator=lighter)
        is_weak = involved(peak.axes, peak) & (ends is not None)
        ends = np.zeros(len(summit.centre)) if ends is None else ends
        ridge = find_ridge(self.surface, summit, ends, is_weak)
        self.progress.shelf = ridge if ridge is not None and ridge.is_short else None
        if ridge is None or ridge.is_short:
            return False
        ascent.move(ridge.points[0], summit.axes if ridge.rises else summit.without(ridge.index))
        self.progress.ridges += [ridge] * (not ridge.rises)
        return True

    def _goes_to_bounds(self, ascent: Ascent, ends: ndarray | None) -> bool:
        """Hold coordinates at the bounds that they lead to, and tell whether there are any."""
        if ends is None or not ends.any():
            return False
        summit = self.summit(ascent, self.tolerance)
        for index in np.flatnonzero(ends).tolist():
            self.progress.ends[index] = int(ends[index])
            summit = dataclasses.replace(summit, axes=summit.without(index))
        edge = self.surface.space.clipped(ascent.centre + 3 * FARTHEST * ends)
        ascent.move(edge, summit.axes)
        return True

    def _sharpened(self, ascent: Ascent) -> bool:
        """Measure a settled peak's curvature better, and tell whether the peak still stands."""
        settled, gain = ascent.peak, self.tolerance / 20
        assert settled is not None
        blur = min(_BLUR * max(math.sqrt(self.tolerance / 0.1), 1), _MOST_BLUR)
        try:
            ascent.run(lambda peak: self._goal(peak, blur), gain, 4, _LEASH)
        finally:
            peak = ascent.peak or settled
            self.progress.is_settled = (
                peak.is_weak.sum() == settled.is_weak.sum()
                and peak.shortfall < self.tolerance
                and peak.blur() < _MOST_BLUR
            )
        return self.progress.is_settled

    def evaluate(self) -> None:
        """Measure the log-likelihood at the estimate, and warn of what fails in its filters."""
        surface, progress = self.surface, self.progress
        surface.share, ascent = 1.0, progress.ascent
        if ascent is None:  # The search's own heights are noisy, and so too low.
            if not surface.problem.dynamics.exact:
                progress.value = surface.value(progress.point, Estimator((self.rung,)), 0.5)
            return
        keep_up(ascent)
        estimator, z, error = ascent.estimator, ascent.centre[None], self.tolerance / 2
        if self.level is None:
            progress.value_is_biased = True
            with contextlib.suppress(BudgetError):
                choice = choose_levels(surface, self.rung, z, np.ones((1, 1)), error)
                if surface.room(choice.estimator.sized, 1) > 1:
                    estimator = choice.estimator
                    progress.value_is_biased = not choice.bias[0] <= self.tolerance
        progress.value = surface.value(z[0], estimator, 0.7 * error)
        rungs = [
            rung.replace(particles=4 * rung.particles, replicates=2) for rung in estimator.sized
        ]
        if surface.room(rungs, 1) > 1:
            problem = surface.batches.problem_for(surface.batches.parameters(z)[0])
            runs = [surface.run(z, problem, rung, surface.fresh_seed()) for rung in rungs]
            diagnose(dataclasses.replace(problem, batch=surface.problem.batch[1:]), runs)


def _approach(ascent: Ascent, rounds: int) -> None:
    """Come within a standard error or so of a maximum, and get a rough idea of its curvature."""
    ascent.run(lambda peak: peak.blur() / 2, 1.0, rounds)
