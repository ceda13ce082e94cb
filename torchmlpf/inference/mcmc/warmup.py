"""Warm-up, which finds starting points, fits the proposal and has the filter tuned.

Nothing adapts after warm-up.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from ... import seeds
from . import search, tuning
from .chains import (
    Chains,
    DefensiveComponent,
    Task,
    antithetic_sweep,
    refreshed,
    sweep,
    with_defensive_mixture,
)
from .proposal import MOST_STEPS, Student, choose_independence_steps
from .target import ACCEPTED, DENSITY, INDEPENDENT, Target

_REFIT = 20  # The number of iterations between fits of the proposal.
_DEFENSIVE_WIDTH, _DEFENSIVE_MASS = 1.6, 0.8  # Both are relative to the posterior's.


def extra_filters(task: Task, dim: int) -> float:
    """Estimate the filters that finding a start and tuning take, beyond one for each iteration."""
    if task.rung.coupled:
        return task.chains + tuning.FILTERS * (not task.inherits)
    return search.filters(task, dim) + 2 * tuning.FILTERS * (1 + bool(task.variance))


def start(target: Target, task: Task, below: Chains | None) -> Chains:
    """Start chains from the warmed-up ones of the rung `below`, or else start a search."""
    if below is not None:
        particles = below.particles if task.variance else task.rung.particles
        heirs = dataclasses.replace(below, particles=particles, defensive=None)
        z = below.current[:, target.point]
        rows = target(z, heirs.rung(task), seeds.derive(task.seed, "inherit"))
        finite = np.flatnonzero(rows[:, DENSITY] > -math.inf)
        if len(finite):
            rows = rows[np.resize(finite, task.chains)]
            return dataclasses.replace(
                heirs, current=rows, table=rows[:, None][:, :0], count=0, search=0, tunings=0
            )
    return search.start(target, task)


def _schedule(task: Task, chains: Chains) -> list[int]:
    """List the iterations at which the filter is tuned.

    The last comes early enough for the chains to settle under what it changes.
    """
    if chains.search:
        return [chains.search, (chains.search + task.warmup) // 2]
    return [] if task.inherits else [task.warmup // 2]


def advance(target: Target, task: Task, chains: Chains) -> Chains:
    """Do the next piece of work: a tuning or an adaptive sweep in warm-up, and then a plain one."""
    if chains.count < chains.search:
        return search.step(target, task, chains)
    pending = _schedule(task, chains)[chains.tunings :]
    if pending and chains.count >= pending[0]:
        return _tuned(target, task, chains, last=len(pending) == 1)
    if chains.count >= task.warmup:
        steps = chains.proposal.independence_steps
        if task.antithetic and steps == MOST_STEPS:
            return antithetic_sweep(target, task, chains, 1 + steps)
        return sweep(target, task, chains, steps)

    stop = min([*pending, task.warmup])
    steps = min(max(chains.proposal.independence_steps, 3), stop - chains.count - 1)
    moved = sweep(target, task, chains, steps)
    refits = moved.count // _REFIT > chains.count // _REFIT or _REFIT < moved.count == stop
    if not refits or task.inherits:
        return moved
    if pending and chains.search:
        moved = _without_stragglers(moved, target.prior.dim)
    proposal = moved.proposal
    latest = moved.table[:, max(moved.count - _REFIT, 0) : moved.count, ACCEPTED]
    if latest.mean() < 0.05 and chains.noise < 2:
        # So few steps are accepted that the fit could not narrow them, so shrink them here.
        proposal = dataclasses.replace(proposal, spread=0.4 * proposal.spread)
    recent = _recent(moved)
    accepted, independent = recent[..., ACCEPTED], recent[..., INDEPENDENT] > 0
    if independent.any() and not independent.all():
        steps = choose_independence_steps(
            accepted[independent].mean(), accepted[~independent].mean()
        )
    proposal = proposal.fitted(recent[..., target.point], accepted.sum(), steps)
    if steps > 7:
        # The search's rows have another filter's noise.
        own = moved.table[:, max(moved.search, moved.count // 2) : moved.count]
        lighter = not task.defensive  # A defensive mixture has the heavy tails itself.
        proposal = proposal.sharpened(own[..., target.point], own[..., DENSITY], lighter)
    return dataclasses.replace(moved, proposal=proposal)


def _without_stragglers(chains: Chains, dim: int) -> Chains:
    """Replace chains of far lower density by better ones, lest they ruin the shared proposal."""
    latest = chains.table[:, max(chains.count - _REFIT // 2, 0) : chains.count, DENSITY]
    heights = np.median(latest, 1)
    behind = heights < heights.max() - 15 - dim
    if not behind.any():
        return chains
    source = np.arange(len(heights))
    source[behind] = np.resize(source[~behind], behind.sum())
    return dataclasses.replace(chains, current=chains.current[source], table=chains.table[source])


def _recent(chains: Chains) -> np.ndarray:
    """Return the later half of the chains' history, or their present rows if there is none."""
    if not chains.count:
        return chains.current[:, None]
    return chains.table[:, chains.count // 2 : chains.count]


def _tuned(target: Target, task: Task, chains: Chains, last: bool) -> Chains:
    """Tune the filter on the recent history, and estimate the present densities anew under it."""
    recent, before = _recent(chains), chains.rung(task)
    rows = recent.reshape(-1, recent.shape[-1])
    tuner = tuning.Tuner(target, task, rows[:, target.point], f"review {chains.tunings}")
    chains = tuner.tuned(chains, last)
    if last and task.defensive:
        defensive = _defensive_component(target, chains.proposal.independence, rows)
        chains = dataclasses.replace(chains, defensive=defensive)
    current = with_defensive_mixture(target, chains.current, chains.defensive)
    chains = dataclasses.replace(chains, current=current, tunings=chains.tunings + 1)
    return chains if chains.rung(task) == before else refreshed(target, task, chains, "tuned")


def _defensive_component(target: Target, fit: Student, rows: np.ndarray) -> DefensiveComponent:
    """Return a wider copy of the law fitted to the posterior, with a fraction of its mass."""
    heights = rows[:, DENSITY] - fit.log_kernel(rows[:, target.point])
    height = float(min(np.median(heights), rows[:, DENSITY].max()))
    height += math.log(_DEFENSIVE_MASS) - len(fit.centre) * math.log(_DEFENSIVE_WIDTH)
    return DefensiveComponent(Student(fit.centre, _DEFENSIVE_WIDTH * fit.root), height)
