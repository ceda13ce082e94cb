"""Unbiased estimates of the unnormalised posterior density, from one filter for each point.

A point and all that its filter says of it make one *row* of float64 numbers, so that accepting a
proposal is one copy, and the history of a chain is one table.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ... import seeds
from ...engines.context import Context
from ...engines.problem import Problem
from ...engines.rung import History, Rung
from ...model import Diffusion
from .paths import Functional, PathFunction
from .prior import Prior

# The columns of a row. DENSITY is the log of the estimate that the chain moves by, and FINE and
# COARSE are those of each side. ACCEPTED, LEAPT and LOST describe the iteration that wrote the
# row: LOST is 1 if its proposal's filter had particles that turned NaN or infinite. The
# unconstrained point starts at POINT, and the functional's `(sides, 2, k)` values follow it.
DENSITY, FINE, COARSE, ACCEPTED, LEAPT, LOST, POINT = range(7)

_PIECE = 2**21  # numbers that the filters of one call hold


class Target:
    """A model, its data and its prior. Several series share the parameters.

    Attributes:
        problem: with one row of parameters.
        context: runs the filters. Its ranks share them, and all get every row.
        point: the columns of a row that hold the point.
        shapes: of each parameter, and then of each result of the functional.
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
            context.prepare(model, data)  # says what is wrong with it
        self.prior = Prior(model, prior)
        self.point = slice(POINT, POINT + self.prior.dim)
        example = self.prior.constrain(self.prior.guess()[None])[0]
        example = self.prior.rounded(example, torch.float32)
        self.problem = context.prepare(model, data, params=example)
        self._batches: dict[int, Problem] = {}
        self.function = None if functional is None else self._examine(functional)
        self.shapes = self.prior.shapes | (self.function.shapes if self.function else {})
        self.outputs = len(self.function.example) if self.function else 0

    def _examine(self, functional: Functional) -> PathFunction:
        dynamics, intervals = self.problem.dynamics, self.problem.series.rows
        path = torch.linspace(0.5, 1.5, intervals * dynamics.dim, dtype=dynamics.dtype)
        function = PathFunction(
            functional,
            {name: rows[0] for name, rows in dynamics.params.items()},
            path.reshape(intervals, -1).to(dynamics.device),
        )
        if function.reads_path and self.problem.batch_size > 1:
            raise ValueError(
                f"A functional of the hidden path needs one series, but data has "
                f"{self.problem.batch_size}. Give one series, or a function of the parameters alone."
            )
        return function

    def width(self, rung: Rung) -> int:
        """Of a row."""
        return self.point.stop + rung.sides * 2 * self.outputs

    def held(self, rung: Rung) -> int:
        """About how many numbers the filters of one point hold while they run."""
        intervals, each = self.problem.series.rows, self.problem.dynamics.dim
        if self.function and self.function.reads_path:
            each = intervals * (each + 1) + self.outputs
        return self.problem.batch_size * rung.sides * (rung.particles * each + intervals)

    def placed(self, params: dict[str, Tensor]) -> Problem:
        """The problem of every series under each row of parameters."""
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
        """As the model gets them, and the log-density of the prior at `z`."""
        dynamics = self.problem.dynamics
        exact, log_prior = self.prior.constrain(z)
        params = self.prior.rounded(exact, dynamics.dtype)
        for value in params.values():
            log_prior[~np.isfinite(value.numpy().reshape(len(z), -1)).all(1)] = -math.inf
        return {name: value.to(dynamics.device) for name, value in params.items()}, log_prior

    def __call__(self, z: np.ndarray, rung: Rung, seed: int) -> np.ndarray:
        """The rows of points `(..., dim)`. One outside the prior's support runs no filter."""
        shape, z = z.shape[:-1], np.ascontiguousarray(z).reshape(-1, self.prior.dim)
        params, log_prior = self.parameters(z)
        rows = np.zeros((len(z), self.width(rung)))
        rows[:, :ACCEPTED], rows[:, self.point] = log_prior[:, None], z
        inside, size = np.flatnonzero(log_prior > -math.inf), max(1, _PIECE // self.held(rung))
        if self.context.ranks and len(inside):
            size = math.ceil(len(inside) / self.context.count_jobs(math.ceil(len(inside) / size)))

        def fill(job: tuple[int, Rung, int]) -> np.ndarray:
            first = job[0]
            index = inside[first : first + size]
            some = params if len(index) == len(z) else {n: v[index] for n, v in params.items()}
            log_likelihoods, lost, values = self._filter(some, rung, seeds.derive(seed, first))
            fine, coarse = log_likelihoods[:, 0], log_likelihoods[:, rung.sides - 1]
            # The paper's chain moves by the joint potential's own likelihood. The larger of two
            # densities is no density, so that grows wherever the sides part, and can outweigh both
            # posteriors by e^18 on the paper's own example. Times (H₁ + H₂) / 2 it is the mean of
            # the sides' likelihoods, under which equation 9 still holds, with weights below 2.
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
        self, params: dict[str, Tensor], rung: Rung, seed: int
    ) -> tuple[np.ndarray, np.ndarray, Tensor | None]:
        function, values = self.function, None
        histories: list[History] = []
        callback = histories.append if function and function.reads_path else None
        run = self.context.run(rung, seed, self.placed(params), callback)
        totals = run.increments.cpu().numpy().sum(-1)
        totals = totals.reshape(-1, self.problem.batch_size, rung.channels).sum(1)
        if function and function.reads_path:
            u = 1 - np.random.default_rng(seeds.derive(seed, "path")).random(len(totals))
            values = function.of_paths(params, run, histories, torch.from_numpy(u))
        elif function:
            values = function.of_parameters(params)[:, None, None].expand(-1, rung.sides, 2, -1)
        lost = run.lost.cpu().numpy().reshape(len(totals), -1).sum(1)
        return totals, lost > 0, values
