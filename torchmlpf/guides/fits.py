"""Gives each guided rung of a call its guide, which is fitted from a small blind filter."""

from __future__ import annotations

import functools
import math
from typing import Any, Protocol

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .. import seeds
from ..clouds.history import living_moments
from ..engines.run import Callback, History, Run
from ..engines.rung import Rung
from ..gaussian.fitting import GaussianFit, fit
from ..gaussian.view import Form, View
from ..problem.problem import Problem
from ..resampling.resampler import Resampler
from ..resampling.weights import normalise
from ..steps.proposals.guided import Softened, Steering
from ..steps.schemes import SCHEMES
from ..steps.step import Step
from .costs import GUIDE_RISE, fitting_bytes, guide_level
from .tables import Guide, Tabulator

INITIAL_PARTICLES = 256  # the particles of the filter that a fit starts from
_STIFFNESS = 0.5  # the most that a step may be, times the fastest rate of the drift
_SHIFT = 0.5  # the most that halving the step may move the marginals, in standard deviations


class Pilots(Protocol):
    """What a guide needs of a `Runner`, to run its pilots within the call's limits."""

    @property
    def problem(self) -> Problem: ...
    @property
    def budget(self) -> Any: ...
    @property
    def memory(self) -> Any: ...
    def run(
        self,
        rung: Rung,
        seed: int,
        problem: Problem | None = None,
        callback: Callback | None = None,
    ) -> Run: ...


class Guides:
    """The guides of one call. That of its own problem is fitted once, for all levels.

    Attributes:
        declined: what was wrong with a guide that an open choice tried, if anything was.
    """

    def __init__(self, runner: Pilots) -> None:
        self.runner = runner
        self.declined: str | None = None
        self.diagnoses: dict[bool, Any] = {}  # of the call's own guide, by `of_moments`

    @functools.cached_property
    def _initial(self) -> tuple[int, list[ndarray]]:
        """The first level on which a blind filter does not diverge, and the moments that it found.

        It does not take the call's seed, so that a resumed chain finds the same level.
        """
        problem, lowest = self.runner.problem, guide_level(self.runner.problem)
        self._require_room(problem, lowest)
        for level in range(lowest, self._finest + 1):
            run, moments = self._initial_path(problem, level, 0)
            if (run.lost.sum((1, 2, 3)) > INITIAL_PARTICLES // 2).double().mean() <= 0.5:
                return level, moments
        return lowest, self._initial_path(problem, lowest, 0)[1]

    @functools.cached_property
    def form(self) -> Form:
        return Form.of(self.runner.problem, *self._initial[1])

    @functools.cached_property
    def _finest(self) -> int:
        problem, lowest = self.runner.problem, guide_level(self.runner.problem)
        levels = range(lowest, lowest + GUIDE_RISE + 1)
        return max(
            [lowest, *(n for n in levels if fitting_bytes(problem, n) < self.runner.memory.limit)]
        )

    @functools.cached_property
    def own(self) -> Tabulator:
        """The fit to the call's own problem, on a level whose steps are short enough for it."""
        problem, (first, moments) = self.runner.problem, self._initial
        level = first
        while True:
            found = Tabulator(fit(problem, self.form, (first, level), *moments))
            if level == self._finest or not found.fit.settled.any():
                return found
            excess = max(found.fit.stiffness / _STIFFNESS, found.shift() / _SHIFT)
            if excess <= 1:
                return found
            level = min(level + math.ceil(math.log2(min(excess, 1e3))), self._finest)

    @property
    def level(self) -> int:
        return self.own.level

    @property
    def levels(self) -> tuple[int, int]:
        """The level of the initial path, and that of the fit."""
        return self._initial[0], self.level

    def move_to(self, runner: Pilots) -> None:
        """Go on with the runner of a copy of the problem, and keep the fit."""
        view, self.runner = self.own.fit.view, runner
        view.problem, view.dynamics = runner.problem, View(runner.problem, self.form).dynamics

    def fitted(self, problem: Problem, seed: int) -> GaussianFit:
        """Fit the guide of the model under other parameters, from those and the `seed` alone."""
        self._require_room(problem, self.level)
        moments = self._initial_path(problem, self.levels[0], seeds.derive(seed, "scouts"))[1]
        return fit(problem, self.form, self.levels, *moments)

    def _require_room(self, problem: Problem, level: int) -> None:
        remedy = "fewer series at a time, or proposal='bootstrap'"
        self.runner.memory.require(fitting_bytes(problem, level), remedy)

    def steered(self, rung: Rung, tabulator: Tabulator | None) -> Rung:
        """Put a fit in the place of a rung's request for a guide. Compiling needs no fit."""
        if tabulator is not None:
            return Guide.on(rung, tabulator)
        form, looks_ahead = self.form, rung.step.proposal.looks_ahead
        return rung.with_proposal(Steering(form.coordinates, form.remembered, looks_ahead))

    def bind(self, rung: Rung, other: Problem | None, seed: int) -> Rung:
        """Give a rung the guide of the call's own problem, or a new one for an `other`."""
        return Guide.on(rung, Tabulator(self.fitted(other, seed)) if other else self.own)

    @torch.no_grad()
    def pilot_run(
        self, rung: Rung, seed: int, problem: Problem, callback: Callback | None = None
    ) -> Run:
        """Run a rung that is no part of any estimate, within the call's budget."""
        self.runner.budget.require(
            rung.cost(problem), "proposal='bootstrap', as a guide has a pilot"
        )
        return self.runner.run(rung, seed, problem, callback)

    def _initial_path(self, problem: Problem, level: int, seed: int) -> tuple[Run, list[ndarray]]:
        """Run a blind filter, and return it with the state's means and variances `(B, T, dim)`."""
        found: list[tuple[Tensor, Tensor]] = []

        def keep(history: History) -> None:
            weights = normalise(history.log_weights[:, :, 0, 0].double())[1]
            found.append(living_moments(weights, history.states[:, :, 0, 0]))

        run = self.pilot_run(blind_rung(problem, level, INITIAL_PARTICLES), seed, problem, keep)
        return run, [
            torch.cat(part).transpose(0, 1).cpu().numpy() for part in zip(*found, strict=True)
        ]


def blind_rung(
    problem: Problem, level: int, particles: int, replicates: int = 1, powers: ndarray | None = None
) -> Rung:
    """Make a bootstrap filter, to which an exact column has a little noise.

    Args:
        powers: `(T,)`, the powers to which to raise the rows' densities. The filter then resamples
            at every row, so that its log-weights are those of the row alone.
    """
    sizes = {"level": level, "particles": particles, "replicates": replicates}
    if powers is None and not problem.dynamics.exact:
        return Rung(Step(SCHEMES["euler"])).replace(**sizes)
    scales = soft_scales(problem)
    column = np.broadcast_to(1.0 if powers is None else powers[:, None], (*scales.shape[:2], 1))
    step = Step(SCHEMES["euler"], Softened(torch.from_numpy(np.concatenate([column, scales], -1))))
    return Rung(step, Resampler(threshold=1.0)).replace(**sizes)


def soft_scales(problem: Problem) -> ndarray:
    """Return `(B, T, k)`: for each exact column, a third of its typical change between rows."""
    columns = [column for column, _ in problem.dynamics.exact]
    values = problem.series.values.detach().cpu().double().numpy()[..., columns]
    scales = np.ones_like(values)
    for entry, column in np.ndindex(len(values), len(columns)):
        known = values[entry, :, column][np.isfinite(values[entry, :, column])]
        scales[entry, :, column] = (np.diff(known).std() / 3 if len(known) > 2 else 0) or 1.0
    return scales
