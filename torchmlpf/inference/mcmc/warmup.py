"""Finds a start, fits the proposal and chooses the particles. All of it ends with warm-up."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from ... import seeds
from ...engines.problem import Problem
from ...errors import DivergenceError
from .chains import Chains, Cushion, Task, cushioned, evaluate, sweep
from .proposal import Proposal, Student, leaps_worth_taking
from .target import ACCEPTED, DENSITY, LEAPT, LOST, Target

_SEARCH = 0.4  # the share of warm-up that looks for the bulk of the posterior
_REFIT = 20  # iterations between fits of the proposal
_FEWEST_PARTICLES = 32
_CUSHION_WIDTH, _CUSHION_MASS = 1.6, 0.8  # beside those of the posterior


def first_particles(problem: Problem) -> int:
    """The variance of the log-likelihood is about the number of observations per particle."""
    return _in_lanes(min(max(problem.series.lengths.sum(), 64), 1024))


def extra_filters(task: Task) -> float:
    """Estimate the filters that finding a start and tuning take, beyond one for each iteration."""
    return _SEARCH * task.warmup * task.chains + 220


def _in_lanes(particles: float) -> int:
    return 16 * math.ceil(particles / 16)


def start(target: Target, task: Task, below: Chains | None) -> Chains:
    """Chains at the best of many points: draws from the prior, and the model's values, jittered.

    Args:
        below: warm chains of the rung below. Their draws and proposal spare these the search.
    """
    rung, prior, count = task.rung, target.prior, task.chains
    if below is not None:
        rung = dataclasses.replace(rung, particles=below.particles) if task.variance else rung
        z = below.current[:, target.point]
        rows = target(z, rung, seeds.derive(task.seed, "inherit"))
        sound = np.flatnonzero(rows[:, DENSITY] > -math.inf)
        if len(sound):
            rows = rows[np.resize(sound, count)]
            return Chains(rows, rows[:, None][:, :0], 0, below.proposal, rung.particles, 0)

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
        if alive >= count:
            break
        if task.variance and attempt in (3, 7):
            rung = dataclasses.replace(rung, particles=4 * rung.particles)
    if not alive:
        raise DivergenceError(
            f"No starting point was found on level {rung.level}: the likelihood was zero at all "
            f"{len(rows)} points tried, from the prior and near the model's own values, and at "
            f"{int(rows[:, LOST].sum())} of them particles turned NaN or infinite. Give the model "
            "values under which particle_filter works, or use more particles or a higher level."
        )
    rows = rows[np.resize(np.argsort(-rows[:, DENSITY], kind="stable")[:alive], count)]
    proposal = Proposal.around(rows[:, target.point])
    return Chains(
        rows, rows[:, None][:, :0], 0, proposal, rung.particles, int(_SEARCH * task.warmup)
    )


def advance(target: Target, task: Task, chains: Chains) -> Chains:
    """The next piece of work: a review or an adapting sweep in warm-up, and a plain sweep after."""
    # The last review comes early enough for the chains to settle under what it changes.
    reviews = [chains.search, (chains.search + task.warmup) // 2] if chains.search else [0]
    pending = reviews[chains.reviews :]
    if pending and chains.count >= pending[0]:
        return _review(target, task, chains, last=len(pending) == 1)
    if chains.count >= task.warmup:
        return sweep(target, task, chains, chains.proposal.leaps)

    searching, stop = chains.count < chains.search, min([*pending, task.warmup])
    leaps = 0 if searching else min(max(chains.proposal.leaps, 1), stop - chains.count - 1)
    scout = searching and chains.count % 3 == 2
    moved = sweep(target, task, chains, leaps, refresh=searching, scout=scout)
    proposal = moved.proposal
    if searching and not scout:
        # With refreshed estimates half of all small steps pass, so noise cannot shrink this to 0.
        factor = math.exp(0.4 * (moved.table[:, chains.count, ACCEPTED].mean() - 0.3))
        proposal = dataclasses.replace(proposal, spread=factor * proposal.spread)
    if moved.count // _REFIT > chains.count // _REFIT or _REFIT < moved.count == stop:
        if moved.count > chains.search // 2 > 0 and moved.count <= reviews[-1]:
            moved = _without_stragglers(moved, target.prior.dim)
        latest = moved.table[:, max(moved.count - _REFIT, 0) : moved.count, ACCEPTED]
        if not searching and latest.mean() < 0.05 and chains.noise < 2:
            # Steps this wide leave too few moves for the fit to narrow them.
            proposal = dataclasses.replace(proposal, spread=0.4 * proposal.spread)
        recent = _recent(moved)
        accepted, leapt = recent[..., ACCEPTED], recent[..., LEAPT] > 0
        if leapt.any() and not leapt.all():
            leaps = leaps_worth_taking(accepted[leapt].mean(), accepted[~leapt].mean())
        proposal = proposal.fitted(recent[..., target.point], accepted.sum(), leaps)
    return dataclasses.replace(moved, proposal=proposal)


def _without_stragglers(chains: Chains, dim: int) -> Chains:
    """A chain on a far lower plateau would ruin the shared proposal, so it copies a better one."""
    latest = chains.table[:, max(chains.count - _REFIT // 2, 0) : chains.count, DENSITY]
    heights = np.median(latest, 1)
    behind = heights < heights.max() - 15 - dim
    if not behind.any():
        return chains
    source = np.arange(len(heights))
    source[behind] = np.resize(source[~behind], behind.sum())
    return dataclasses.replace(chains, current=chains.current[source], table=chains.table[source])


def _recent(chains: Chains) -> np.ndarray:
    if not chains.count:
        return chains.current[:, None]
    return chains.table[:, chains.count // 2 : chains.count]


def _review(target: Target, task: Task, chains: Chains, last: bool) -> Chains:
    """Measure the noise of the log-likelihood, and bring it near the task's variance."""
    recent, before = _recent(chains), chains.particles
    rows = recent.reshape(-1, recent.shape[-1])
    z = rows[np.linspace(0, len(rows) - 1, 7).astype(int), target.point]
    most = _in_lanes(max(8192, 16 * target.problem.series.lengths.sum()))
    for attempt in range(5 if task.variance else 1):
        variance = _variance(target, task, chains, z, f"review {chains.reviews} {attempt}")
        factor = min(variance / task.variance, 6.0) if task.variance else 1.0
        wanted = chains.particles
        if task.variance:
            wanted = min(_in_lanes(max(factor * wanted, _FEWEST_PARTICLES)), most)
        # Only from near the target does the variance fall as 1 / particles.
        settled = wanted == chains.particles or 0.1 < factor < 3
        noise = math.sqrt(variance * chains.particles / wanted)
        chains = dataclasses.replace(chains, particles=wanted, noise=noise)
        if settled:
            break
    if last and task.defensive:
        chains = dataclasses.replace(chains, cushion=_cushion(target, chains.proposal.leap, rows))
    current = cushioned(target, chains.current, chains.cushion)
    if chains.particles != before:
        fresh = evaluate(target, task, chains, current[:, target.point], f"new {chains.reviews}")
        current = np.where(fresh[:, DENSITY, None] > -math.inf, fresh, current)
    return dataclasses.replace(chains, current=current, reviews=chains.reviews + 1)


def _variance(target: Target, task: Task, chains: Chains, z: np.ndarray, name: str) -> float:
    """Of the log-likelihood, at the median of the points `z`."""
    logs = evaluate(target, task, chains, z[:, None].repeat(12, 1), name)[..., DENSITY]
    # Where some filters die, the relative variance of the likelihood stands in for its log's.
    alive = logs > -math.inf
    variances = [
        (row[kept].var(ddof=1) if kept.sum() > 1 else math.inf) + len(row) / max(kept.sum(), 1) - 1
        for row, kept in zip(logs, alive, strict=True)
    ]
    return float(np.median(variances))


def _cushion(target: Target, fit: Student, rows: np.ndarray) -> Cushion:
    """A wider copy of the law that was fitted to the posterior, with a share of its mass."""
    heights = rows[:, DENSITY] - fit.log_kernel(rows[:, target.point])
    height = float(min(np.median(heights), rows[:, DENSITY].max()))
    height += math.log(_CUSHION_MASS) - len(fit.centre) * math.log(_CUSHION_WIDTH)
    return Cushion(Student(fit.centre, _CUSHION_WIDTH * fit.root), height)
