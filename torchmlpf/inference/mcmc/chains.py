"""Particle marginal Metropolis–Hastings on a batch of chains, as a state and a step."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from ... import seeds
from ...engines.rung import Rung
from ...steps.proposals.guided import Guided
from ...steps.step import BOOTSTRAP
from ..anchors import Anchors
from .proposal import ChainProposal, Student
from .target import ACCEPTED, DENSITY, FINE, INDEPENDENT, LOST, Target


@dataclass(frozen=True)
class Task:
    """A specification of chains to run. Nothing else decides their draws, so it can run anywhere.

    Attributes:
        name: the key of the chains in a checkpoint.
        warmup, samples: the numbers of dropped and of kept iterations of each chain.
        variance: the variance of the log-likelihood estimate that the particle count is tuned to.
            `None` keeps the rung's particle count.
        defensive: whether the chains target a defensive mixture of the posterior and a wide law,
            so that their draws can be reweighted to a finer posterior with wider tails.
        outlook: how many iterations the whole run is expected to take for each one of warm-up.
        inherits: whether the chains keep the filter and the proposal of the rung below untuned.
        antithetic: whether to take mirrored pairs of draws, where the posterior is nearly normal.
    """

    name: str
    rung: Rung
    chains: int
    warmup: int
    samples: int
    seed: int
    variance: float | None = None
    defensive: bool = False
    outlook: float = 1.0
    inherits: bool = False
    antithetic: bool = False

    @property
    def must_guide(self) -> bool:
        return isinstance(self.rung.step.proposal, Guided)


@dataclass(frozen=True)
class DefensiveComponent:
    """The wide part of a defensive mixture: `exp(log_height)` times the kernel of `law`."""

    law: Student
    log_height: float


@dataclass(frozen=True)
class Chains:
    """The state of a batch of chains. Each step makes a new one, so Ctrl-C leaves none half made.

    Attributes:
        current: each chain's present row, `(chains, width)`. `target.py` lists a row's columns.
        table: `(chains, room, width)`, whose first `count` rows are the history, warm-up included.
        search: the number of iterations spent looking for the bulk of the posterior.
        tunings: how many times warm-up has tuned the particle count.
        noise: the standard deviation of the log-likelihood estimate at the latest tuning.
        defensive: the component that is added to the posterior density, if any.
        anchors: the guide of the filters. Without one they are blind.
        power: the power to which the search raises the likelihood at present.
    """

    current: np.ndarray
    table: np.ndarray
    count: int
    proposal: ChainProposal
    particles: int
    search: int
    tunings: int = 0
    noise: float = 0.0
    defensive: DefensiveComponent | None = None
    anchors: Anchors | None = None
    power: float = 1.0

    def rung(self, task: Task) -> Rung:
        """Return a task's rung with the particle count and the proposal of these chains."""
        return task.rung.replace(particles=self.particles).with_proposal(self.anchors or BOOTSTRAP)


def evaluate(target: Target, task: Task, chains: Chains, z: np.ndarray, *name: str) -> np.ndarray:
    """Run new filters at the points `z`, and return rows with these chains' target density."""
    rows = target(z, chains.rung(task), seeds.derive(task.seed, chains.count, "filter", *name))
    return with_defensive_mixture(target, rows, chains.defensive)


def refreshed(target: Target, task: Task, chains: Chains, name: str) -> Chains:
    """Estimate the present densities anew, as a change of filter calls for, unless that gives 0."""
    fresh = evaluate(target, task, chains, chains.current[:, target.point], name)
    current = np.where(fresh[:, DENSITY, None] > -np.inf, fresh, chains.current)
    return dataclasses.replace(chains, current=current)


def with_defensive_mixture(
    target: Target, rows: np.ndarray, defensive: DefensiveComponent | None
) -> np.ndarray:
    """Return the rows with the defensive component, if any, added to their target density."""
    if defensive is None:
        return rows
    rows = rows.copy()
    added = defensive.log_height + defensive.law.log_kernel(rows[..., target.point])
    rows[..., DENSITY] = np.logaddexp(rows[..., FINE], added)
    return rows


def sweep(target: Target, task: Task, chains: Chains, independence_steps: int) -> Chains:
    """Take one random-walk step and then some independence steps, with their filters in one batch.

    Each is step 2 of section 3.1.1 of Jasra, Kamatani, Law and Zhou, "Bayesian static parameter
    estimation for partially observed diffusions via multilevel Monte Carlo".
    """
    rng = np.random.default_rng(seeds.derive(task.seed, chains.count, "sweep"))
    law, z = chains.proposal.independence, chains.current[:, target.point]
    walk = chains.proposal.walk(z, rng)[:, None]
    leaps = law.sample((len(z), independence_steps), rng)
    rows = evaluate(target, task, chains, np.concatenate([walk, leaps], 1))
    rows = np.concatenate([chains.current[:, None], rows], 1)
    held = _held(rows[..., DENSITY], law.log_kernel(rows[..., target.point]), rng)
    new = np.take_along_axis(rows, held[..., None], 1)
    new[..., ACCEPTED], new[..., LOST] = np.diff(held, prepend=0) > 0, rows[:, 1:, LOST]
    new[..., INDEPENDENT] = np.arange(new.shape[1]) > 0
    return _extended(task, chains, new)


def antithetic_sweep(target: Target, task: Task, chains: Chains, pairs: int) -> Chains:
    """Sweep over pairs of points that mirror each other in the independence proposal's centre.

    A pair's density is the sum of its points'. It gives two draws: one of its points, chosen by
    their densities, and where a Metropolis step to the other leads. Both follow the posterior, and
    if that is nearly symmetric, their errors nearly cancel in its mean.
    """
    rng = np.random.default_rng(seeds.derive(task.seed, chains.count, "sweep"))
    law, z = chains.proposal.independence, chains.current[:, target.point]
    walk = chains.proposal.walk(z, rng)[:, None]
    points = np.concatenate([z[:, None], walk, law.sample((len(z), pairs - 1), rng)], 1)
    points = np.stack([points, 2 * law.centre - points], 2).reshape(len(z), 2 * pairs + 2, -1)
    rows = evaluate(target, task, chains, points[:, 1:])
    rows = np.concatenate([chains.current[:, None], rows], 1)
    logs = rows[..., DENSITY].reshape(len(z), -1, 2)
    held = _held(np.logaddexp.reduce(logs, 2), law.log_kernel(points[:, ::2]), rng)
    logs = np.take_along_axis(logs, held[..., None], 1)
    log_odds = logs[..., 1] - logs[..., 0]
    first = log_odds > rng.logistic(size=held.shape)
    flips = np.where(first, -log_odds, log_odds) > -rng.standard_exponential(held.shape)
    index = 2 * held[..., None] + np.stack([first, first ^ flips], 2)
    new = np.take_along_axis(rows, index.reshape(len(z), -1, 1), 1)
    new[:, ::2, ACCEPTED], new[:, 1::2, ACCEPTED] = np.diff(held, prepend=0) > 0, flips
    new[..., INDEPENDENT], new[..., LOST] = np.arange(2 * pairs) > 1, rows[:, 2:, LOST]
    return _extended(task, chains, new)


def _held(
    log_densities: np.ndarray, log_kernels: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Accept or reject proposals in turn, and return the index of the state after each.

    The arguments are `(chains, 1 + n)`: of the present state, a step of the walk, and independence
    proposals. The proposal density enters the acceptance ratio of those, but not of the walk.
    """
    count, steps = len(log_densities), log_densities.shape[1] - 1
    log_uniform = -rng.standard_exponential((steps, count))
    accepted = np.empty((count, steps), bool)
    with np.errstate(invalid="ignore"):  # A point where both densities are 0 is rejected anyway.
        log_weights = log_densities - log_kernels
        accepted[:, 0] = log_densities[:, 1] - log_densities[:, 0] > log_uniform[0]
        present = log_weights[:, 0]
        for i in range(1, steps):
            present = np.where(accepted[:, i - 1], log_weights[:, i], present)
            accepted[:, i] = log_weights[:, i + 1] - present > log_uniform[i]
    return np.maximum.accumulate(accepted * np.arange(1, steps + 1), 1)


def _extended(task: Task, chains: Chains, new: np.ndarray) -> Chains:
    """Return the chains after the iterations whose rows are `new`, `(chains, n, width)`."""
    table, first, last = chains.table, chains.count, chains.count + new.shape[1]
    if last > table.shape[1]:
        room = max(last, task.warmup + task.samples) + new.shape[1]
        table = np.zeros((len(new), room, new.shape[2]))
        table[:, :first] = chains.table[:, :first]
    table[:, first:last] = new
    return dataclasses.replace(chains, current=new[:, -1].copy(), table=table, count=last)
