"""Estimates the log-likelihood at points in the space of the parameters, and counts the work."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch.distributions import Distribution

from ... import seeds
from ...calls.call import Call
from ...checks import unchecked
from ...dynamics.batched import start_of
from ...engines.run import Run
from ...engines.rung import Rung
from ...errors import BudgetError
from ...model import Diffusion
from ...multilevel.allocation import round_up
from ...multilevel.telescope import log_mean_exp
from ...problem.problem import Problem
from ...steps.proposals.guided import Guided
from ..anchors import Anchors
from ..batches import PIECE, Batches
from .space import Space

# These are in the units of `Rung.work`, of which one core does about 1e9 in a second.
_PATIENCE = 1.5e11  # what a fit may take, unless it is given a budget
_RANDOM_START = 5e5  # drawing one entry's start
_RESERVE = 0.1  # the share that is kept for the log-likelihood at the estimate
_GROWTH, _BRIEF = 8, 5e8  # A value may take this many times its first sample, or this much work.
_MOST_PARTICLES = 2**20


class Exhausted(BudgetError):
    """The next batch of filters is beyond what the fit may spend."""


@dataclass(frozen=True)
class Estimator:
    """A weighted sum of rungs, all with the same number of replicates.

    Attributes:
        limits: the largest size of each rung's term. Where a coarse level turns unstable, a pair's
            term grows without bound, and an ascent would take that for a gain.
        effort: the factor on the rungs' particles.
        may_refine: whether it stands for continuous time, and there are finer levels than its own.
    """

    rungs: tuple[Rung, ...]
    weights: tuple[float, ...] = (1.0,)
    limits: tuple[float, ...] = (math.inf,)
    effort: float = 1.0
    may_refine: bool = False

    @property
    def sized(self) -> list[Rung]:
        wanted = (min(rung.particles * self.effort, _MOST_PARTICLES) for rung in self.rungs)
        return [
            r.replace(particles=round_up(n, 16)) for r, n in zip(self.rungs, wanted, strict=True)
        ]

    def scaled(self, factor: float) -> Estimator:
        return dataclasses.replace(self, effort=self.effort * factor)

    def refined(self) -> Estimator:
        """Return the same sum with half the time step, if that estimates the same function."""
        rungs = tuple(rung.replace(level=rung.level + self.may_refine) for rung in self.rungs)
        return dataclasses.replace(self, rungs=rungs, may_refine=False)


@dataclass(frozen=True)
class Sample:
    """Estimates of the log-likelihood at the points `z`. A failed one is `-inf`.

    Attributes:
        deviations: `(n, R)`, by replicate. Times their transpose, they estimate the covariance.
        is_common: whether all points had the same random numbers.
    """

    z: ndarray
    values: ndarray
    deviations: ndarray
    is_common: bool

    def select(self, index: ndarray) -> Sample:
        return Sample(self.z[index], self.values[index], self.deviations[index], self.is_common)

    @property
    def variances(self) -> ndarray:
        """The variance of each value, less any part that all share, steadied by the others'."""
        own, freedom = self.deviations, self.deviations.shape[1] - 1
        if self.is_common and len(own) > 2:
            own = (own - np.median(own, 0)) * math.sqrt(len(own) / (len(own) - 1))
        each = np.square(own).sum(1)
        pooled = np.minimum(each, 10 * np.median(each)).mean()
        rounding = 1e-6 + (1e-6 * np.nan_to_num(self.values, neginf=0.0)) ** 2
        return (freedom * each + 6 * pooled) / (freedom + 6) + rounding

    @property
    def covariance(self) -> ndarray:
        return np.diag(self.variances) + self.is_common * self.deviations @ self.deviations.T

    @property
    def gains(self) -> tuple[ndarray, ndarray]:
        """Each value less the first, and the standard error of that."""
        covariance = self.covariance
        errors = np.sqrt((covariance.diagonal() + covariance[0, 0] - 2 * covariance[0]).clip(min=0))
        return self.values - max(self.values[0], -1e300), errors


class Surface:
    """Runs the filters of a fit. It is also the `Account` of the pilots that choose its levels.

    Attributes:
        anchors: the guide that every guided rung takes.
        work: the running time so far, in the units of `Rung.work`.
        share: the part of its limits that the fit may use for the present.
    """

    def __init__(self, call: Call, model: Diffusion, data: Any, space: Space) -> None:
        self.batches, self.space = Batches(call, model, data, space.laws), space
        self.runner, self.problem = self.batches.runner, self.batches.problem
        self.anchors: Anchors | None = None
        self.work, self.share = 0.0, 1 - _RESERVE
        self.name = "fit"
        self._streams = itertools.count()

    def fresh_seed(self) -> int:
        return self.runner.streams.named(self.name, next(self._streams))

    def generator(self) -> np.random.Generator:
        return np.random.default_rng(self.fresh_seed())

    def show(self, stage: str, z: ndarray, height: float, what: str = "log-likelihood") -> None:
        """Put the present point on the progress bar."""
        numbers = zip(self.space.labels, self.space.values(z[None])[0], strict=True)
        where = ", ".join(f"{label}={value:.3g}" for label, value in numbers)
        self.runner.budget.bar.describe(stage, f"{what} {height:.2f} at {where}")

    # What the fit may spend

    @property
    def cost(self) -> float:
        return self.runner.budget.cost

    @property
    def limit(self) -> float:
        return self.cost + self.left

    @property
    def left(self) -> float:
        rung = self.runner.options.rung(self.problem).replace(level=2, particles=1024)
        return self.room([rung], 1) * rung.cost(self.problem)

    def announce(self, cost: float | None) -> None:
        """Take no notice of a pilot's plan, as it is only a part of the fit."""

    def price(self, rung: Rung, points: int, calls: int = 1) -> float:
        """Estimate the time of a rung at so many points, in the units of `Rung.work`."""
        problem = self.problem
        each = (
            rung.total_work(problem) + problem.batch_size * self._has_random_start * _RANDOM_START
        )
        if isinstance(rung.step.proposal, Guided):  # Its tables take as long as some particles.
            each += 64 * rung.work(problem)
        pace, steps = self.runner.engine.pace, rung.steps(problem) / problem.batch_size
        steps += 3 * problem.series.rows
        overhead = calls * pace.run_overhead + calls * steps * pace.step_overhead
        return points * each * pace.slowdown + overhead

    def overhead(self, rung: Rung) -> float:
        """Return the number of particles that take as long as all else at one point."""
        none, one = (self.price(rung.replace(particles=n, replicates=1), 1) for n in (0, 1))
        return none / (one - none) if self.shares_noise(rung) else 0.0

    @functools.cached_property
    def _has_random_start(self) -> bool:
        with unchecked():
            return isinstance(start_of(self.problem.dynamics.model), Distribution)

    def room(self, rungs: Sequence[Rung], points: int) -> float:
        """Tell how many times the fit could still afford these rungs at so many points."""
        runner = self.runner
        cost = points * sum(rung.cost(self.problem) for rung in rungs)
        by_budget = (self.share * runner.budget.limit - runner.budget.cost) / max(cost, 1.0)
        if runner.options.budget is not None:
            return by_budget
        price = sum(self.price(rung, points) for rung in rungs)
        return min(by_budget, (self.share * _PATIENCE - self.work) / price)

    def require(self, rungs: Sequence[Rung], points: int) -> None:
        if self.room(rungs, points) < 1:
            cost = self.cost + points * sum(rung.cost(self.problem) for rung in rungs)
            raise Exhausted(
                f"The fit's next step would bring it to {cost:.3g} particle-steps, which is beyond "
                "its limit. Give it a budget= above that, or a lower level."
            )

    # Running filters

    def shares_noise(self, rung: Rung) -> bool:
        """Tell whether points are to get the same random numbers, which takes a call for each.

        That cancels most of the noise in their differences if the filter is nearly continuous in
        the parameters: if it seldom resamples, or sorts its particles first.
        """
        is_continuous = isinstance(rung.step.proposal, Guided) or rung.step.noise.quasi_random
        return is_continuous and not self.runner.engine.pace.step_overhead

    def _with_anchors(self, rung: Rung) -> Rung:
        is_guided = isinstance(rung.step.proposal, Guided)
        return rung.with_proposal(self.anchors) if is_guided and self.anchors else rung

    def run(self, z: ndarray, problem: Problem, rung: Rung, seed: int) -> Run:
        """Run a rung on this rank, for the `problem` of the points `z`."""
        rung = self._with_anchors(rung)
        anchors = rung.step.proposal
        if isinstance(anchors, Anchors) and len(z) == len(anchors.points) == 1:
            # One point can read the anchor's own tables, while a batch needs a copy for each.
            guides = self.batches.guides(anchors)
            rung = guides.steered(rung, guides.own)
        return self.batches.run(z, problem, rung, seed)

    def _read(
        self, z: ndarray, rung: Rung, part: Callable[[Run], torch.Tensor], is_common: bool
    ) -> ndarray:
        """Run a rung in pieces over all ranks, and return a `part` of the runs, `(n, S, ...)`."""
        runner = self.runner
        self.require([rung], len(z))
        runner.require_room([rung])
        steered = self._with_anchors(rung)
        most = int(min(PIECE, (runner.options.memory or math.inf) / 200))
        size = max(1, most // (self.batches.numbers_held(steered) * rung.replicates))
        size = (
            1
            if is_common
            else math.ceil(len(z) / runner.ranks.count_jobs(math.ceil(len(z) / size)))
        )
        seed, firsts = self.fresh_seed(), range(0, len(z), size)
        params = self.batches.parameters(z)[0]

        def job(first: int) -> ndarray:
            some, stream = slice(first, first + size), seeds.derive(seed, 0 if is_common else first)
            problem = self.batches.problem_for({name: v[some] for name, v in params.items()})
            found = part(self.run(z[some], problem, rung, stream))
            return found.unflatten(0, (len(z[some]), -1)).cpu().numpy()

        self.work += self.price(rung, len(z), len(firsts))
        found = np.concatenate([*runner.ranks.share(firsts, job, runner.budget)])
        return np.where(np.abs(found) < 1e60, found, -np.inf)

    def increments(self, z: ndarray, rung: Rung) -> ndarray:
        """Return `(n, rows)`: one filter's terms of the log-likelihood, over all series."""
        return self._read(z, rung, lambda run: run.increments[:, 0, 0], False).reshape(len(z), -1)

    def totals(self, z: ndarray, rung: Rung) -> ndarray:
        """Return `(n, S, R, sides)`: the log-likelihood of each series, from each replicate."""
        return self._read(z, rung, lambda run: run.side_totals, self.shares_noise(rung))

    def sample(self, z: ndarray, estimator: Estimator) -> Sample:
        """Estimate the log-likelihood at the points `z`, summed over the series."""
        rungs = estimator.sized
        self.require(rungs, len(z))
        values, deviations = np.zeros(len(z)), np.zeros((len(z), rungs[0].replicates))
        for rung, weight, limit in zip(rungs, estimator.weights, estimator.limits, strict=True):
            signs = weight * np.array([1.0, -1.0])[: rung.sides]
            pooled, apart = _pooled(self.totals(z, rung))
            with np.errstate(invalid="ignore"):
                term = pooled.sum(1) @ signs
                values += np.where(np.abs(term) <= abs(weight) * limit, term, -np.inf)
            deviations += apart.sum(1) @ signs
        values = np.where(np.isfinite(values), values, -np.inf)
        return Sample(z, values, deviations, self.shares_noise(rungs[0]))

    def contrast(
        self, z: ndarray, weights: ndarray, estimator: Estimator, error: float
    ) -> tuple[float, float]:
        """Estimate a weighted sum of values to about a standard `error`, or as well as it may.

        It is returned with the standard error that it has.
        """
        rungs = tuple(rung.replace(replicates=max(rung.replicates, 8)) for rung in estimator.rungs)
        estimator = dataclasses.replace(estimator, rungs=rungs)
        estimator = estimator.scaled(min(max(self.room(estimator.sized, len(z)) / 2, 1e-3), 1))
        # Weights with a heavy tail would ask for ever more particles.
        price = sum(self.price(rung, len(z)) for rung in estimator.sized)
        most = estimator.effort * max(_GROWTH, _BRIEF / price)
        for _ in range(4):
            sample = self.sample(z, estimator)
            found = float(np.linalg.norm(weights @ sample.deviations))
            room = min(most / estimator.effort, 0.8 * self.room(estimator.sized, len(z)))
            growth = min(1.5 * (found / error) ** 2, 16, room)
            if found <= 1.2 * error or growth < 1.5:
                break
            estimator = estimator.scaled(growth)
        is_alive = np.isfinite(sample.values).all()
        return (float(weights @ sample.values), found) if is_alive else (-math.inf, math.inf)

    def value(self, z: ndarray, estimator: Estimator, error: float) -> tuple[float, float]:
        """Estimate the log-likelihood at one point, as `contrast` does."""
        return self.contrast(z[None], np.ones(1), estimator, error)


def _pooled(totals: ndarray) -> tuple[ndarray, ndarray]:
    """Pool replicates `(n, S, R, sides)`, and return their scaled deviations too.

    The log of a mean likelihood is low by half its variance, which varies with the parameters and
    so would tilt the surface. That is added back.
    """
    count = totals.shape[2]
    each = torch.from_numpy(totals).flatten(0, 1)
    pooled = log_mean_exp(each).value.numpy().reshape(*totals.shape[:2], 1, -1)
    with np.errstate(invalid="ignore"):
        gaps = np.nan_to_num(totals - pooled, nan=0.0, neginf=-5.0)
    scale = math.sqrt(count * (count - 1))
    pooled = pooled[:, :, 0] + np.square(np.expm1(gaps) / scale).sum(2) / 2
    return pooled, (gaps - gaps.mean(2, keepdims=True)) / scale
