"""Particle marginal Metropolis–Hastings on a batch of chains, as a state and a step."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from ...engines.rung import Rung
from ...sde import seeds
from ...sde.proposals.guided import GUIDED
from .proposal import Proposal, Student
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
    """

    name: str
    rung: Rung
    chains: int
    warmup: int
    samples: int
    seed: int
    variance: float | None = None
    defensive: bool = False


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
        guided: whether warm-up has put a guide in the place of the task's bootstrap proposal.
    """

    current: np.ndarray
    table: np.ndarray
    count: int
    proposal: Proposal
    particles: int
    search: int
    tunings: int = 0
    noise: float = 0.0
    defensive: DefensiveComponent | None = None
    guided: bool = False

    def rung(self, task: Task) -> Rung:
        """Return a task's rung with the particle count and the proposal of these chains."""
        rung = task.rung.replace(particles=self.particles)
        return rung.with_proposal(GUIDED) if self.guided else rung


def evaluate(target: Target, task: Task, chains: Chains, z: np.ndarray, *name: str) -> np.ndarray:
    """Run new filters at the points `z`, and return rows with these chains' target density."""
    rows = target(z, chains.rung(task), seeds.derive(task.seed, chains.count, "filter", *name))
    return with_defensive_mixture(target, rows, chains.defensive)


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


def sweep(
    target: Target,
    task: Task,
    chains: Chains,
    independence_steps: int,
    *,
    refresh: bool = False,
    by_coordinate: bool = False,
) -> Chains:
    """Take one random-walk step and then some independence steps, with their filters in one batch.

    Each is step 2 of section 3.1.1 of Jasra, Kamatani, Law and Zhou, "Bayesian static parameter
    estimation for partially observed diffusions via multilevel Monte Carlo".

    Args:
        refresh: estimate the current density anew. An overestimate then traps no chain, but the
            posterior is no longer invariant, so this is for warm-up only.
        by_coordinate: take a coordinate step in place of the random-walk step.
    """
    rng = np.random.default_rng(seeds.derive(task.seed, chains.count, "sweep"))
    proposal, current, point = chains.proposal, chains.current, target.point
    z = current[:, point]
    if by_coordinate:
        step = proposal.coordinate_step(z, target.prior.widths, rng)
    else:
        step = proposal.walk(z, rng)
    points = [step[:, None], proposal.independence.sample((len(z), independence_steps), rng)]
    rows = evaluate(target, task, chains, np.concatenate(points + [z[:, None]] * refresh, 1))
    if refresh:
        current = np.where(rows[:, -1, DENSITY, None] > -np.inf, rows[:, -1], current)

    steps = 1 + independence_steps
    table, first, last = chains.table, chains.count, chains.count + steps
    if last > table.shape[1]:
        room = max(last, task.warmup + task.samples) + independence_steps
        table = np.zeros((len(z), room, table.shape[2]))
        table[:, :first] = chains.table[:, :first]
    # The proposal density enters the acceptance ratio of an independence step, but not the walk's.
    with np.errstate(invalid="ignore"):  # A point where both densities are 0 is rejected anyway.
        log_weights = rows[..., DENSITY] - proposal.independence.log_kernel(rows[..., point])
    current_log_weight = current[:, DENSITY] - proposal.independence.log_kernel(z)
    log_uniform = -rng.standard_exponential((steps, len(z)))
    for i in range(steps):
        if i == 0:
            log_ratio = rows[:, 0, DENSITY] - current[:, DENSITY]
        else:
            log_ratio = log_weights[:, i] - current_log_weight
        accepted = log_ratio > log_uniform[i]
        current = np.where(accepted[:, None], rows[:, i], current)
        current_log_weight = np.where(accepted, log_weights[:, i], current_log_weight)
        table[:, first + i] = current
        table[:, first + i, ACCEPTED] = accepted
    table[:, first:last, INDEPENDENT] = np.arange(steps) > 0
    table[:, first:last, LOST] = rows[:, :steps, LOST]
    return dataclasses.replace(chains, current=current, table=table, count=last)
