"""Particle marginal Metropolis–Hastings on a batch of chains, as a state and a step."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from ... import seeds
from ...engines.rung import Rung
from .proposal import Proposal, Student
from .target import ACCEPTED, DENSITY, FINE, LEAPT, LOST, Target


@dataclass(frozen=True)
class Task:
    """Which chains to run. Nothing else decides their draws, so tasks can run anywhere.

    Attributes:
        name: what a checkpoint keeps them under.
        warmup, samples: iterations of each chain.
        variance: of the log-likelihood, to choose the particles by; `None` keeps the rung's.
        defensive: whether to mix a wide law into the target, so that the draws can be reweighted
            to a finer posterior that reaches farther.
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
class Cushion:
    """`exp(log_height)` times the kernel of `law`, which is added to the chains' density."""

    law: Student
    log_height: float


@dataclass(frozen=True)
class Chains:
    """All that chains need to go on. A step makes a new state, so Ctrl-C leaves none half made.

    Attributes:
        current: `(chains, width)`, each chain's row.
        table: `(chains, room, width)`, whose first `count` rows are the history, warm-up included.
        search: the iterations spent looking for the bulk of the posterior.
        reviews: how many of warm-up's reviews of the particles are done.
        noise: the standard deviation of the log-likelihood's estimate at the latest of those.
    """

    current: np.ndarray
    table: np.ndarray
    count: int
    proposal: Proposal
    particles: int
    search: int
    reviews: int = 0
    noise: float = 0.0
    cushion: Cushion | None = None


def evaluate(target: Target, task: Task, chains: Chains, z: np.ndarray, *name: str) -> np.ndarray:
    """Rows with the density that these chains move by, from new filters."""
    rung = dataclasses.replace(task.rung, particles=chains.particles)
    rows = target(z, rung, seeds.derive(task.seed, chains.count, "filter", *name))
    return cushioned(target, rows, chains.cushion)


def cushioned(target: Target, rows: np.ndarray, cushion: Cushion | None) -> np.ndarray:
    if cushion is None:
        return rows
    rows = rows.copy()
    added = cushion.log_height + cushion.law.log_kernel(rows[..., target.point])
    rows[..., DENSITY] = np.logaddexp(rows[..., FINE], added)
    return rows


def sweep(
    target: Target,
    task: Task,
    chains: Chains,
    leaps: int,
    *,
    refresh: bool = False,
    scout: bool = False,
) -> Chains:
    """One iteration by the walk and then `leaps` by leaps, with all their filters in one batch.

    Each is step 2 of section 3.1.1 of Jasra, Kamatani, Law and Zhou, "Bayesian static parameter
    estimation for partially observed diffusions via multilevel Monte Carlo".

    Args:
        refresh: estimate the current density anew. A lucky estimate then holds no chain back, but
            the posterior is no longer invariant, so this is for warm-up alone.
        scout: step along one axis in place of the walk.
    """
    rng = np.random.default_rng(seeds.derive(task.seed, chains.count, "sweep"))
    proposal, current, point = chains.proposal, chains.current, target.point
    z = current[:, point]
    step = proposal.scout(z, target.prior.widths, rng) if scout else proposal.walk(z, rng)
    points = [step[:, None], proposal.leap.sample((len(z), leaps), rng)]
    rows = evaluate(target, task, chains, np.concatenate(points + [z[:, None]] * refresh, 1))
    if refresh:
        current = np.where(rows[:, -1, DENSITY, None] > -np.inf, rows[:, -1], current)

    table, first, last = chains.table, chains.count, chains.count + 1 + leaps
    if last > table.shape[1]:
        table = np.zeros((len(z), max(last, task.warmup + task.samples) + leaps, table.shape[2]))
        table[:, :first] = chains.table[:, :first]
    # A leap's ratio has the proposal's density in it; the walk is symmetric.
    with np.errstate(invalid="ignore"):  # a step to where both are 0 is rejected anyway
        excess = rows[..., DENSITY] - proposal.leap.log_kernel(rows[..., point])
    held = current[:, DENSITY] - proposal.leap.log_kernel(z)
    slack = rng.standard_exponential((1 + leaps, len(z)))
    for i in range(1 + leaps):
        gain = excess[:, i] - held if i else rows[:, 0, DENSITY] - current[:, DENSITY]
        accepted = gain > -slack[i]
        current = np.where(accepted[:, None], rows[:, i], current)
        held = np.where(accepted, excess[:, i], held)
        table[:, first + i] = current
        table[:, first + i, ACCEPTED] = accepted
    table[:, first:last, LEAPT] = np.arange(1 + leaps) > 0
    table[:, first:last, LOST] = rows[:, : 1 + leaps, LOST]
    return dataclasses.replace(chains, current=current, table=table, count=last)
