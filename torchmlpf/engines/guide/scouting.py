"""Gives each guided rung of a call its guide, which is fitted from a small blind filter."""

from __future__ import annotations

import functools
import math
from typing import Any, Protocol

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...resampling.resampler import Resampler
from ...resampling.weights import normalise
from ...sde import seeds
from ...sde.proposals.guided import Softened, Steering
from ...sde.schemes import SCHEMES
from ...sde.step import Step
from ..history import living_moments
from ..memory import fitting_bytes
from ..problem import GUIDE_RISE, Problem
from ..rung import Callback, History, Run, Rung
from .fitting import Fit, fit
from .tables import Guide, Tabulator
from .view import Form

SCOUTS = 256  # the particles of the filter that a fit starts from
_STIFFNESS = 0.5  # the most that a step may be, times the fastest rate of the drift
_SHIFT = 0.5  # the most that halving the step may move the marginals, in standard deviations


class Runner(Protocol):
    """What a guide needs of a call's context."""

    problem: Problem
    memory: float

    def require_memory(self, need: float, remedy: str = ...) -> None: ...
    def require_budget(self, cost: float, remedy: str = ...) -> None: ...
    def run(
        self,
        rung: Rung,
        seed: int,
        problem: Problem | None = None,
        callback: Callback | None = None,
    ) -> Run: ...


class Guides:
    """The guides of one call. That of its own problem is fitted once, for all levels."""

    def __init__(self, runner: Runner) -> None:
        self.runner = runner
        self.verdicts: dict[bool, Any] = {}  # of the call's own guide, by `check`'s `of_moments`

    @functools.cached_property
    def _scouted(self) -> tuple[int, list[ndarray]]:
        """The first level on which most scouts do not diverge, and the moments that they found.

        They do not take the call's seed, so that a resumed chain finds the same level.
        """
        problem, lowest = self.runner.problem, self.runner.problem.guide_level
        self._require_room(problem, lowest)
        for level in range(lowest, self._finest + 1):
            run, moments = self._scout(problem, level, 0)
            if (run.lost.sum((1, 2, 3)) > SCOUTS // 2).double().mean() <= 0.5:
                return level, moments
        return lowest, self._scout(problem, lowest, 0)[1]

    @functools.cached_property
    def form(self) -> Form:
        return Form.of(self.runner.problem, *self._scouted[1])

    @functools.cached_property
    def _finest(self) -> int:
        problem, lowest = self.runner.problem, self.runner.problem.guide_level
        levels = range(lowest, lowest + GUIDE_RISE + 1)
        return max([lowest, *(n for n in levels if fitting_bytes(problem, n) < self.runner.memory)])

    @functools.cached_property
    def own(self) -> Tabulator:
        """The fit to the call's own problem, on a level whose steps are short enough for it."""
        problem, (first, moments) = self.runner.problem, self._scouted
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
        """The level of the scouts, and that of the fit."""
        return self._scouted[0], self.level

    def snapshot(self) -> None:
        """Move the call and its fit to a copy of their problem that no later change can affect."""
        self.runner.problem = self.own.fit.view.problem = self.runner.problem.snapshot()

    def fitted(self, problem: Problem, seed: int) -> Fit:
        """Fit the guide of the model under other parameters, from those and the `seed` alone."""
        self._require_room(problem, self.level)
        moments = self._scout(problem, self.levels[0], seeds.derive(seed, "scouts"))[1]
        return fit(problem, self.form, self.levels, *moments)

    def _require_room(self, problem: Problem, level: int) -> None:
        remedy = "fewer series at a time, or proposal='bootstrap'"
        self.runner.require_memory(fitting_bytes(problem, level), remedy)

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
        self.runner.require_budget(
            rung.cost(problem), "proposal='bootstrap', as a guide has a pilot"
        )
        return self.runner.run(rung, seed, problem, callback)

    def _scout(self, problem: Problem, level: int, seed: int) -> tuple[Run, list[ndarray]]:
        """Run a blind filter, and return it with the state's means and variances `(B, T, dim)`."""
        found: list[tuple[Tensor, Tensor]] = []

        def keep(history: History) -> None:
            weights = normalise(history.log_weights[:, :, 0, 0].double())[1]
            found.append(living_moments(weights, history.states[:, :, 0, 0]))

        run = self.pilot_run(blind_rung(problem, level, SCOUTS), seed, problem, keep)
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
