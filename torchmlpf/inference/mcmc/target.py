"""Unbiased estimates of the unnormalised posterior density, from one filter for each point.

A point and the output of its filter make up one *row* of float64 numbers, so that accepting a
proposal is one copy, and the history of a chain is one table.
"""

from __future__ import annotations

import copy
import dataclasses
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...engines.context import Context
from ...engines.guide.scouting import Guides, blind_rung
from ...engines.problem import Problem
from ...engines.rung import Callback, History, Run, Rung
from ...model import Diffusion
from ...sde import seeds
from ...sde.step import BOOTSTRAP
from .anchors import Anchors
from .paths import Functional, PathFunction
from .prior import Prior

# These are the columns of a row. DENSITY is the log of the chain's estimated target density, and
# FINE and COARSE are the log-posteriors of the two sides. The next three describe the iteration
# that wrote the row: whether its proposal was ACCEPTED, whether it was INDEPENDENT of the state,
# and whether its filter LOST particles that turned NaN or infinite. The unconstrained point starts
# at POINT, and the functional's `(sides, 2, k)` values follow it.
DENSITY, FINE, COARSE, ACCEPTED, INDEPENDENT, LOST, POINT = range(7)

FILTER_OVERHEAD = 2e4  # The cost of starting a filter, in particle-steps.
_PIECE = 2**21  # The filters of one batch hold about this many numbers at most.


class Target:
    """The posterior given by a model, its data and its prior. Several series share parameters.

    Attributes:
        problem: the filtering problem, with one example row of parameters.
        context: the runner of the filters. Its ranks share them, and all get every row.
        point: the columns of a row that hold the point.
        shapes: the shape of each parameter, and then of each result of the functional.
        outputs: the number `k` of scalars that the functional returns.
    """

    def __init__(
        self,
        context: Context,
        model: Diffusion,
        data: Any,
        prior: Any,
        functional: Functional | None,
    ) -> None:
        self.context = context
        if not isinstance(model, Diffusion) or "_parameters" not in vars(model):
            context.prepare(model, data)  # This raises the error that explains the bad model.
        self.prior = Prior(model, prior)
        self.point = slice(POINT, POINT + self.prior.dim)
        example = self.prior.constrain(self.prior.guess()[None])[0]
        example = self.prior.rounded(example, torch.float32)
        self.problem = context.prepare(model, data, params=example)
        self._batches: dict[int, Problem] = {}
        self._guides: dict[Anchors, Guides] = {}
        self.function = None if functional is None else self._wrap_functional(functional)
        self.shapes = self.prior.shapes | (self.function.shapes if self.function else {})
        self.outputs = len(self.function.example) if self.function else 0

    def _wrap_functional(self, functional: Functional) -> PathFunction:
        dynamics, intervals = self.problem.dynamics, self.problem.series.rows
        path = torch.linspace(0.5, 1.5, intervals * dynamics.dim, dtype=dynamics.dtype)
        function = PathFunction(
            functional,
            {name: dynamics.params[name][0] for name in self.prior.shapes},
            path.reshape(intervals, -1).to(dynamics.device),
        )
        if function.reads_path and self.problem.batch_size > 1:
            raise ValueError(
                f"A functional of the hidden path needs one series, but data has "
                f"{self.problem.batch_size}. Give one series, or a function of the parameters "
                "alone."
            )
        return function

    def width(self, rung: Rung) -> int:
        """Return the number of columns in a row of this rung."""
        return self.point.stop + rung.sides * 2 * self.outputs

    def numbers_held(self, rung: Rung) -> int:
        """Estimate how many numbers the filters of one point hold in memory while they run."""
        intervals, each = self.problem.series.rows, self.problem.dynamics.dim
        if self.function and self.function.reads_path:
            each = intervals * (each + 1) + self.outputs
        held = self.problem.batch_size * rung.sides * (rung.particles * each + intervals)
        if isinstance(rung.step.proposal, Anchors):
            dim = self.problem.dynamics.dim
            held += int(rung.steps(self.problem)) * dim * (dim + 2)
        return held

    def problem_for(self, params: dict[str, Tensor]) -> Problem:
        """Return the batched problem that filters every series under each row of parameters."""
        count, rows = self.problem.batch_size, len(next(iter(params.values())))
        if rows not in self._batches:
            if len(self._batches) >= 8:
                self._batches.clear()
            series = self.problem.series.select(np.tile(np.arange(count), rows))
            self._batches[rows] = dataclasses.replace(self.problem, series=series)
        if count > 1:
            params = {name: value.repeat_interleave(count, 0) for name, value in params.items()}
        return self._batches[rows].with_params(params)

    def parameters(self, z: np.ndarray) -> tuple[dict[str, Tensor], np.ndarray]:
        """Return the parameters at `z` in the model's dtype and device, and the log-prior."""
        dynamics = self.problem.dynamics
        exact, log_prior = self.prior.constrain(z)
        params = self.prior.rounded(exact, dynamics.dtype)
        for value in params.values():
            log_prior[~np.isfinite(value.numpy().reshape(len(z), -1)).all(1)] = -math.inf
        return {name: value.to(dynamics.device) for name, value in params.items()}, log_prior

    def guides(self, anchors: Anchors) -> Guides:
        """Return the guides whose own problem is the batch of the anchors.

        Their pilot runs stay out of the call's cost, as a resumed run makes them again.
        """
        if (key := dataclasses.replace(anchors, half=None)) not in self._guides:
            aside = copy.copy(self.context)
            aside.problem = self.problem_for(self.parameters(anchors.points)[0])
            aside.budget, aside.bar = math.inf, None
            self._guides = dict([*self._guides.items()][-1:]) | {key: Guides(aside)}
        return self._guides[key]

    def run(
        self,
        z: np.ndarray,
        problem: Problem,
        rung: Rung,
        seed: int,
        callback: Callback | None = None,
    ) -> Run:
        """Run a rung on the `problem` of the points `z`."""
        if isinstance(anchors := rung.step.proposal, Anchors):
            rung = anchors.bind(rung, self.guides(anchors).own, z)
        elif problem.dynamics.exact and rung.step.proposal is BOOTSTRAP:
            # Only the search is blind to exact rows, and to it they have a little noise.
            rung = rung.replace(step=blind_rung(problem, rung.level, rung.particles).step)
        return self.context.run(rung, seed, problem, callback)

    def __call__(self, z: np.ndarray, rung: Rung, seed: int) -> np.ndarray:
        """Return the rows of points `(..., dim)`. No filter runs outside the prior's support."""
        shape, z = z.shape[:-1], np.ascontiguousarray(z).reshape(-1, self.prior.dim)
        params, log_prior = self.parameters(z)
        rows = np.zeros((len(z), self.width(rung)))
        rows[:, :ACCEPTED], rows[:, self.point] = log_prior[:, None], z
        inside, size = (
            np.flatnonzero(log_prior > -math.inf),
            max(1, _PIECE // self.numbers_held(rung)),
        )
        if self.context.ranks and len(inside):
            size = math.ceil(len(inside) / self.context.count_jobs(math.ceil(len(inside) / size)))

        def fill(job: tuple[int, Rung, int]) -> np.ndarray:
            first = job[0]
            index = inside[first : first + size]
            some = params if len(index) == len(z) else {n: v[index] for n, v in params.items()}
            log_likelihoods, lost, values = self._filter(
                z[index], some, rung, seeds.derive(seed, first)
            )
            fine, coarse = log_likelihoods[:, 0], log_likelihoods[:, rung.sides - 1]
            # The chain of Jasra, Kamatani, Law and Zhou targets the likelihood of the potential
            # max(g, g'). That is no density, so it grows wherever the sides differ, and can
            # outweigh both posteriors by e^18 on their own example. Times (H₁ + H₂) / 2 it is the
            # mean of the sides' likelihoods, under which their equation 9 holds with weights < 2.
            both = np.logaddexp(fine, coarse) - math.log(2) if rung.coupled else fine
            rows[index, :ACCEPTED] += np.stack([both, fine, coarse], 1)
            rows[index, LOST] = lost
            if values is not None:
                rows[index, self.point.stop :] = values.reshape(len(index), -1).cpu().numpy()
            return rows[index]

        jobs = [(first, rung, seed) for first in range(0, len(inside), size)]
        if jobs:
            rows[inside] = np.concatenate([*self.context.share(jobs, fill, lambda _: 1)])
        return rows.reshape(*shape, -1)

    def _filter(
        self, z: np.ndarray, params: dict[str, Tensor], rung: Rung, seed: int
    ) -> tuple[np.ndarray, np.ndarray, Tensor | None]:
        """Return the log-likelihoods, whether particles were lost, and the functional's values."""
        function, values = self.function, None
        histories: list[History] = []
        callback = histories.append if function and function.reads_path else None
        run = self.run(z, self.problem_for(params), rung, seed, callback)
        totals = run.increments.cpu().numpy().sum(-1)
        totals = totals.reshape(-1, self.problem.batch_size, rung.channels).sum(1)
        if function and function.reads_path:
            u = 1 - np.random.default_rng(seeds.derive(seed, "path")).random(len(totals))
            values = function.of_paths(params, run, histories, torch.from_numpy(u))
        elif function:
            values = function.of_parameters(params)[:, None, None].expand(-1, rung.sides, 2, -1)
        lost = run.lost.cpu().numpy().reshape(len(totals), -1).sum(1)
        return totals, lost > 0, values
