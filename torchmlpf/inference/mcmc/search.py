"""The first part of warm-up, in which a population of *walkers* looks for the posterior's bulk.

A batch of small filters takes little longer than one, so there are many more walkers than chains.
They raise the likelihood to a power that grows from 0 to 1, as in Del Moral, Doucet and Jasra,
"Sequential Monte Carlo samplers", which keeps them from settling on the first slope that they meet.
A walker's *height* is the log of its estimated posterior density.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np
import torch

from ... import seeds
from ...errors import DivergenceError
from ...resampling.single import systematic
from ...steps.step import BOOTSTRAP
from .chains import Chains, Task, evaluate, refreshed
from .proposal import ChainProposal, Student, cholesky
from .target import ACCEPTED, DENSITY, LOST, Target
from .tuning import Tuner, first_particles

_SHARE = 0.4  # The search takes at most this fraction of warm-up.
_USUAL_LENGTH = 50  # the iterations that a search is expected to take
_KEPT = 0.92  # Each rise of the power leaves the walkers this relative effective sample size.
_KINDS = 0.45, 0.15, 0.4  # the shares of steps of the walk, along an axis, and along a difference


def _size(task: Task, dim: int) -> tuple[int, int]:
    """Return the number of walkers, and the most iterations that they take."""
    length = int(_SHARE * task.warmup)
    return max(task.chains, min(max(length // 4, 8), 24 + 2 * dim) * (length > 0)), length


def filters(task: Task, dim: int) -> float:
    """Estimate how many filters the start and the search take."""
    walkers, length = _size(task, dim)
    return 2 * max(24, 3 * walkers) + 2 * walkers * min(length, _USUAL_LENGTH)


def start(target: Target, task: Task) -> Chains:
    """Start walkers at the best of many points, from the prior and around the model's values.

    Their filter is blind, as a guide is fitted only once it is known where to fit it.
    """
    prior, (count, length) = target.prior, _size(task, target.prior.dim)
    rung = task.rung.with_proposal(BOOTSTRAP)
    if task.must_guide:
        rung = rung.replace(particles=first_particles(target.problem, rung))
    rng, guess, tried = np.random.default_rng(task.seed), prior.guess(), []
    size = max(24, 3 * count)
    for attempt in range(12):
        reach = np.geomspace(0.05, 2.0, size)[:, None]
        near = guess + reach * rng.standard_normal((size, prior.dim))
        z = np.concatenate([prior.sample(size, seeds.derive(task.seed, "prior", attempt)), near])
        z = z[np.isfinite(z).all(1)]
        tried.append(target(z, rung, seeds.derive(task.seed, "start", attempt)))
        rows = np.concatenate(tried)
        alive = int((rows[:, DENSITY] > -math.inf).sum())
        if alive >= task.chains:
            break
        if (task.variance or task.must_guide) and attempt in (3, 7):
            rung = dataclasses.replace(rung, particles=4 * rung.particles)
    if not alive:
        raise DivergenceError(
            f"No starting point was found on level {rung.level}: the likelihood was zero at all "
            f"{len(rows)} points tried, from the prior and near the model's own values, and at "
            f"{int(rows[:, LOST].sum())} of them particles turned NaN or infinite. Give the model "
            "values under which particle_filter works, or use more particles or a higher level."
        )
    rows = rows[np.resize(np.argsort(-rows[:, DENSITY], kind="stable")[:alive], count)]
    spread = 0.2 * np.eye(prior.dim)
    proposal = ChainProposal(spread, Student(rows[:, target.point].mean(0), spread))
    walkers = Chains(rows, rows[:, None][:, :0], 0, proposal, rung.particles, length)
    return _tempered_anew(target, task, walkers) if length else walkers


def _tempered_anew(target: Target, task: Task, walkers: Chains) -> Chains:
    """Raise the power of the likelihood from 0, as far as the walkers' present heights allow."""
    log_priors = target.prior.constrain(walkers.current[:, target.point].copy())[1]
    return _selected(target, task, dataclasses.replace(walkers, power=0.0), log_priors)


def step(target: Target, task: Task, walkers: Chains) -> Chains:
    """Move the walkers once. When the search is over, return the chains that follow them."""
    moved = _selected(target, task, *_moved(target, task, walkers))
    window = max(10, 2 * target.prior.dim)
    if moved.count < moved.search and moved.count % window:
        return moved
    has_arrived = moved.power == 1 and _has_arrived(target, moved.table, window)
    is_halfway = moved.count // window == moved.search // (2 * window)
    # Blind walkers may need a guide to go on, and guided ones may have left theirs behind.
    is_due = (has_arrived or is_halfway) if moved.anchors is None else not has_arrived
    if is_due and moved.count + window <= moved.search:
        z = _latest(moved, 3)[:, target.point]
        better = Tuner(target, task, z, "search").for_the_search(moved)
        if better.anchors != moved.anchors:
            better = refreshed(target, task, better, "guided")
            return better if moved.anchors else _tempered_anew(target, task, better)
    return _as_chains(task, moved) if has_arrived or moved.count >= moved.search else moved


def _selected(target: Target, task: Task, walkers: Chains, log_priors: np.ndarray) -> Chains:
    """Raise the power of the likelihood, resample for that, and fit the walk's covariance."""
    current, old = walkers.current, walkers.proposal
    logs = current[:, DENSITY] - log_priors
    # However slowly the weights would let it rise, the power is 1 well before the search must end.
    least = max(1e-8 ** max(1 - (walkers.count + 1) / (0.6 * walkers.search), 0), walkers.power)
    powers = np.append(least + (1 - least) * np.geomspace(1, 1e-9, 200), least)
    weights = np.exp((powers[:, None] - walkers.power) * (logs - logs.max()))
    is_gentle = weights.sum(1) ** 2 >= _KEPT * len(logs) * np.square(weights).sum(1)
    chosen = int(is_gentle.argmax()) if is_gentle.any() else -1
    shares = torch.from_numpy(weights[chosen] / weights[chosen].sum())
    generator = seeds.generator(seeds.derive(task.seed, walkers.count, "selection"), shares.device)
    current = current[systematic(shares, generator).numpy()]

    z, root = current[:, target.point], old.independence.root
    gaps, trust = z - z.mean(0), min(len(z) / (len(z) + 40 + 2 * z.shape[1] ** 2), 0.3)
    law = Student(z.mean(0), cholesky(trust * gaps.T @ gaps / len(z) + (1 - trust) * root @ root.T))
    proposal = ChainProposal(old.spread[0, 0] / root[0, 0] * law.root, law)
    power = float(powers[chosen]) if chosen else 1.0
    return dataclasses.replace(walkers, current=current, proposal=proposal, power=power)


def _moved(target: Target, task: Task, walkers: Chains) -> tuple[Chains, np.ndarray]:
    """Take a Metropolis step, and estimate the present heights anew, lest noise trap a walker.

    A step along the difference of two walkers follows a ridge, as in ter Braak's differential
    evolution. The walkers' log-priors are returned too, or zeros once they no longer matter.
    """
    rng = np.random.default_rng(seeds.derive(task.seed, walkers.count, "search"))
    proposal, z = walkers.proposal, walkers.current[:, target.point]
    gaps = z[rng.permutation(len(z))] - z[rng.permutation(len(z))]
    steps = [
        proposal.walk(z, rng),
        proposal.coordinate_step(z, target.prior.widths, rng),
        z + gaps * np.exp(rng.uniform(-2, 0.3, (len(z), 1))),
    ]
    kinds = rng.choice(len(steps), len(z), p=_KINDS) * gaps.any(1)
    points = np.stack([z, np.choose(kinds[:, None], steps)])
    old, new = evaluate(target, task, walkers, points)
    old = np.where(old[:, DENSITY, None] > -math.inf, old, walkers.current)
    priors = np.zeros((2, len(z)))
    if walkers.power < 1:
        priors = target.prior.constrain(points.reshape(2 * len(z), -1))[1].reshape(2, -1)
    with np.errstate(invalid="ignore"):  # A point outside the prior's support is rejected anyway.
        gain = walkers.power * (new[:, DENSITY] - old[:, DENSITY])
        gain += (1 - walkers.power) * (priors[1] - priors[0])
    accepted = gain > -rng.standard_exponential(len(z))
    current = np.where(accepted[:, None], new, old)
    current[:, ACCEPTED] = accepted
    # With fresh estimates half of all small steps pass, so noise cannot shrink the walk to 0.
    surplus = (accepted - 0.3) @ (kinds == 0) / math.sqrt(len(z))
    moved = dataclasses.replace(
        walkers,
        current=current,
        table=np.concatenate([walkers.table[:, : walkers.count], current[:, None]], 1),
        count=walkers.count + 1,
        proposal=dataclasses.replace(proposal, spread=math.exp(0.4 * surplus) * proposal.spread),
    )
    return moved, np.where(accepted, priors[1], priors[0])


def _has_arrived(target: Target, history: np.ndarray, window: int) -> bool:
    """Tell whether the walkers have stopped climbing, and their cloud has stopped changing."""
    if history.shape[1] < 3 * window:
        return False
    before, now = (
        part.reshape(-1, part.shape[2]) for part in np.split(history[:, -2 * window :], 2, 1)
    )
    heights = [np.quantile(rows[:, DENSITY], [0.5, 0.9]) for rows in (before, now)]
    spreads = [rows[:, target.point].std(0) + 1e-300 for rows in (before, now)]
    drift = np.abs(now[:, target.point].mean(0) - before[:, target.point].mean(0)) / spreads[1]
    is_level = np.abs(heights[1] - heights[0]).max() < 0.5 + 0.2 * np.ptp(heights[1])
    return bool(is_level and drift.max() < 0.7 and np.abs(np.log(np.divide(*spreads))).max() < 0.35)


def _latest(walkers: Chains, iterations: int) -> np.ndarray:
    """Return the rows of the last iterations, oldest first, without those that lag."""
    rows = walkers.table[:, max(walkers.count - iterations, 0) : walkers.count].swapaxes(0, 1)
    rows = rows.reshape(-1, rows.shape[2])
    heights, dim = rows[:, DENSITY], len(walkers.proposal.spread)
    return rows[heights >= min(heights.max() - 10 - dim, np.median(heights))]


def _as_chains(task: Task, walkers: Chains) -> Chains:
    """Deal out the walkers' latest rows as the history of the chains."""
    needed = task.chains * walkers.count
    rows = _latest(walkers, math.ceil(needed / len(walkers.current)))
    table = rows[np.arange(-needed, 0) % len(rows)].reshape(walkers.count, task.chains, -1)
    table = table.swapaxes(0, 1).copy()
    return dataclasses.replace(
        walkers, current=table[:, -1].copy(), table=table, search=walkers.count
    )
