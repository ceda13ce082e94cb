"""Unbiased estimates of the unnormalised posterior density, from one filter for each point.

A point and the output of its filter make up one *row* of float64 numbers, so that accepting a
proposal is one copy, and the history of a chain is one table.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ... import seeds
from ...calls.call import Call
from ...engines.run import History
from ...engines.rung import Rung
from ...model import Diffusion
from ..batches import PIECE, Batches
from .paths import Functional, PathFunction

# These are the columns of a row. DENSITY is the log of the chain's estimated target density, and
# FINE and COARSE are the log-posteriors of the two sides. The next three describe the iteration
# that wrote the row: whether its proposal was ACCEPTED, whether it was INDEPENDENT of the state,
# and whether its filter LOST particles that turned NaN or infinite. The unconstrained point starts
# at POINT, and the functional's `(sides, 2, k)` values follow it.
DENSITY, FINE, COARSE, ACCEPTED, INDEPENDENT, LOST, POINT = range(7)

FILTER_OVERHEAD = 2e4  # The cost of starting a filter, in particle-steps.


class Target(Batches):
    """The posterior given by a model, its data and its prior. Several series share parameters.

    Attributes:
        point: the columns of a row that hold the point.
        shapes: the shape of each parameter, and then of each result of the functional.
        outputs: the number `k` of scalars that the functional returns.
    """

    def __init__(
        self,
        call: Call,
        model: Diffusion,
        data: Any,
        prior: Any,
        functional: Functional | None,
    ) -> None:
        super().__init__(call, model, data, prior)
        self.point = slice(POINT, POINT + self.prior.dim)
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
        """Count the paths too, if the functional reads them."""
        held, problem = super().numbers_held(rung), self.problem
        if self.function and self.function.reads_path:
            dim = problem.dynamics.dim
            more = problem.series.rows * (dim + 1) + self.outputs - dim
            held += problem.batch_size * rung.sides * rung.particles * more
        return held

    def __call__(self, z: np.ndarray, rung: Rung, seed: int) -> np.ndarray:
        """Return the rows of points `(..., dim)`. No filter runs outside the prior's support."""
        shape, z = z.shape[:-1], np.ascontiguousarray(z).reshape(-1, self.prior.dim)
        params, log_prior = self.parameters(z)
        rows = np.zeros((len(z), self.width(rung)))
        rows[:, :ACCEPTED], rows[:, self.point] = log_prior[:, None], z
        inside = np.flatnonzero(log_prior > -math.inf)
        ranks, size = self.runner.ranks, max(1, PIECE // self.numbers_held(rung))
        if ranks.size > 1 and len(inside):
            size = math.ceil(len(inside) / ranks.count_jobs(math.ceil(len(inside) / size)))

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
            rows[inside] = np.concatenate([*ranks.share(jobs, fill, self.runner.budget)])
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
