"""Tunes a chain's filters during warm-up: their proposal, their guide and their particle count."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from ...engines.rung import Rung
from ...filters.guiding import on_trial
from ...multilevel.allocation import round_up
from ...problem.problem import Problem
from ...steps.proposals.guided import GUIDED, Guided
from ..anchors import Anchors, farthest
from . import guiding
from .chains import Chains, Task, evaluate
from .target import DENSITY, FILTER_OVERHEAD, Target

_FEWEST_BLIND, _FEWEST_GUIDED = 32, 16
_TYPICAL, _OUTLYING, _REPEATS = 7, 6, 10  # the points at which the noise is measured, and how often
FILTERS = (_TYPICAL + _OUTLYING) * _REPEATS
_IN_THE_TAILS = 3.0  # The variance at an outlying point may be this many times the wanted one.
_NEARLY_EXACT = 3.0  # A guide with less variance times particles is not worth fitting again.
_HANDICAP = 10.0  # A guide must gain this much if a law has heavy tails, or its fits do not settle.
_HOPELESS = 100.0  # a variance of the log-likelihood under which no chain could find its way


def first_particles(problem: Problem, rung: Rung) -> int:
    """Start with a particle per observation, which gives a log-likelihood variance of about 1."""
    if isinstance(rung.step.proposal, Guided):
        return _FEWEST_GUIDED
    return round_up(min(max(problem.series.lengths.sum(), 64), 1024), 16)


def _fewest(rung: Rung) -> int:
    return _FEWEST_GUIDED if isinstance(rung.step.proposal, Guided) else _FEWEST_BLIND


class _Trial(NamedTuple):
    """Chains with some filter, and the variance of the log-likelihood under it."""

    chains: Chains
    variance: float


class Tuner:
    """Tries filters for a task's chains, across the points `z` that they have lately visited."""

    def __init__(self, target: Target, task: Task, z: np.ndarray, name: str) -> None:
        self.target, self.task, self.z, self.name = target, task, z, name

    def tuned(self, chains: Chains, last: bool) -> Chains:
        """Return the chains with the filter that gives about the task's variance soonest."""
        guided = self.task.must_guide or chains.anchors is not None
        trial = self._refitted(chains) if guided else self._tried(chains)
        if chains.search and guiding.is_open(self.target, self.task):
            trial = self._chosen(trial, last)
        most = max(8192, 16 * int(self.target.problem.series.lengths.sum()))
        for attempt in range(5):
            chains, variance = self._tried(chains, attempt) if attempt else trial
            factor, wanted = 1.0, chains.particles
            if self.task.variance:
                factor = min(variance / self.task.variance, 6.0)
                fewest = _fewest(chains.rung(self.task))
                wanted = min(round_up(max(factor * wanted, fewest), 16), most)
            # The variance falls as 1 / particles only near the wanted value, so elsewhere repeat.
            settled = wanted == chains.particles or 0.1 < factor < 3
            noise = math.sqrt(variance * chains.particles / wanted)
            chains = dataclasses.replace(chains, particles=wanted, noise=noise)
            if settled:
                break
        return chains

    def for_the_search(self, chains: Chains) -> Chains:
        """Take a guide if the blind filter has collapsed, as a search would follow its noise."""
        if chains.anchors is not None or self.target.problem.dynamics.exact:
            return self._refitted(chains).chains
        if not (self.task.must_guide or guiding.is_open(self.target, self.task)):
            return chains
        if (blind := np.median(self._variances(chains, self.z[-3:], "blind"))) < _HOPELESS:
            return chains
        guided = self._guided(chains) if self.task.must_guide else self._on_trial(chains)
        return guided.chains if guided and guided.variance < blind / 10 else chains

    def _on_trial(self, chains: Chains) -> _Trial | None:
        """Try a guide that nobody asked for. It must fit, and run on the engine that is in use."""
        runner = self.target.runner
        return on_trial(runner, runner.budget.left, lambda: self._guided(chains))

    def _guided(self, chains: Chains) -> _Trial:
        """Try a new guide. Only blind chains change their particle count for it."""
        if chains.anchors is None:
            particles = _FEWEST_GUIDED if self.task.variance else self.task.rung.particles
            chains = dataclasses.replace(chains, particles=particles)
        return self._tried(guiding.anchored(self.target, self.task, chains, self.z, self.name))

    def _blind(self, chains: Chains) -> _Trial:
        particles = first_particles(self.target.problem, self.task.rung)
        return self._tried(dataclasses.replace(chains, anchors=None, particles=particles))

    def _refitted(self, chains: Chains) -> _Trial:
        """Move the guide's anchors to where the chains are now, unless it does well there."""
        if chains.anchors is not None and chains.anchors.covers(self.z).all():
            old = self._tried(chains)
            if old.variance * chains.particles < _NEARLY_EXACT:
                return old
            own = self._variances(chains, chains.anchors.points[:_TYPICAL], "anchors")
            if old.variance < min(3 * np.median(own), _HOPELESS):  # New fits would be no better.
                return old
        return self._guided(chains)

    def _chosen(self, trial: _Trial, last: bool) -> _Trial:
        """Choose between the proposals. A guide that is to stay must pass its check."""
        blind: _Trial | None = None
        if trial.chains.anchors is None:
            blind, ideal = trial, self._work(self.task.rung.with_proposal(GUIDED), 0.0)
            # The run's length is judged by its warm-up, so that more samples change no draw.
            filters = self.task.outlook * self.task.warmup * self.task.chains
            if filters * (self._price(blind) - ideal) < guiding.setup_work(self.target):
                return blind
            trial = self._on_trial(trial.chains) or blind
        if (anchors := trial.chains.anchors) is None:
            return trial
        fit = self.target.guides(anchors).own.fit
        handicap = _HANDICAP if fit.has_heavy_tails or fit.settled.mean() < 0.5 else 1.0
        if handicap > 1 or trial.variance * trial.chains.particles > _NEARLY_EXACT:
            blind = blind or self._blind(trial.chains)
        if blind is not None and self._price(blind) <= handicap * self._price(trial):
            return blind
        if not last:
            return trial
        if not self._passes_check(anchors):
            return blind or self._blind(trial.chains)
        checked = dataclasses.replace(anchors, is_checked=True)
        return _Trial(dataclasses.replace(trial.chains, anchors=checked), trial.variance)

    def _passes_check(self, anchors: Anchors) -> bool:
        """Check a guide, which takes further fits, and note why it is declined, if it is."""
        runner = self.target.runner

        def check() -> bool:
            runner.guides.declined = guiding.doubt(self.target, anchors)
            return runner.guides.declined is None

        return bool(on_trial(runner, runner.budget.left, check))

    def _price(self, trial: _Trial) -> float:
        return self._work(trial.chains.rung(self.task), trial.variance * trial.chains.particles)

    def _work(self, rung: Rung, unit_variance: float) -> float:
        """Estimate a tuned filter's time, times the factor by which its noise slows a chain."""
        wanted = self.task.variance or 1.0
        particles = max(unit_variance / wanted, _fewest(rung))
        slowing = 1 + 1.5 * min(unit_variance / _fewest(rung), wanted)
        return slowing * (particles * rung.work(self.target.problem) + FILTER_OVERHEAD)

    def _tried(self, chains: Chains, attempt: int = 0) -> _Trial:
        """Measure the variance at typical points, and raise it if outlying ones have far more.

        A chain sticks wherever the variance is large, even if that is only in a tail. For a guide,
        the outlying points are those farthest from its anchors.
        """
        z, anchors = self.z, chains.anchors
        typical = z[np.linspace(0, len(z) - 1, _TYPICAL).astype(int)]
        taken = typical if anchors is None else anchors.points
        outlying = farthest(z, taken, chains.proposal.spread, _OUTLYING)
        found = self._variances(chains, np.concatenate([typical, outlying]), str(attempt))
        # The very largest is left out, as one point may lie where the likelihood is nearly zero.
        worst = np.sort(found)[-2] / _IN_THE_TAILS
        return _Trial(chains, float(max(np.median(found[:_TYPICAL]), worst)))

    def _variances(self, chains: Chains, z: np.ndarray, name: str) -> np.ndarray:
        """Estimate the variance of the log-likelihood at each of the points `z`."""
        repeated = z[:, None].repeat(_REPEATS, 1)
        logs = evaluate(self.target, self.task, chains, repeated, self.name, name)[..., DENSITY]
        # Where some estimates are zero, the likelihood's relative variance stands in for its log's.
        alive = [row[row > -math.inf] for row in logs]
        return np.array(
            [
                row.var(ddof=1) + _REPEATS / len(row) - 1 if row[1:].size else math.inf
                for row in alive
            ]
        )
