"""Warm-up, which finds starting points, fits the proposal and tunes the particle count.

Nothing adapts after warm-up.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from ...engines.problem import Problem
from ...engines.rung import Rung
from ...errors import DivergenceError
from ...sde import seeds
from ...sde.proposals.guided import Guided
from . import guiding
from .chains import Chains, DefensiveComponent, Task, evaluate, sweep, with_defensive_mixture
from .proposal import Proposal, Student, choose_independence_steps
from .target import ACCEPTED, DENSITY, INDEPENDENT, LOST, Target

_SEARCH = 0.4  # This fraction of warm-up looks for the bulk of the posterior.
_REFIT = 20  # The number of iterations between fits of the proposal.
_FEWEST_PARTICLES = 32
_HOPELESS = 100.0  # a variance of the log-likelihood under which no chain could find its way
_DEFENSIVE_WIDTH, _DEFENSIVE_MASS = 1.6, 0.8  # Both are relative to the posterior's.


def first_particles(problem: Problem, rung: Rung) -> int:
    """Start with a particle per observation, which gives a log-likelihood variance of about 1."""
    if isinstance(rung.step.proposal, Guided):
        return _FEWEST_PARTICLES
    return _round_up(min(max(problem.series.lengths.sum(), 64), 1024))


def extra_filters(task: Task) -> float:
    """Estimate the filters that finding a start and tuning take, beyond one for each iteration."""
    return _SEARCH * task.warmup * task.chains + 220 + 192 * bool(task.variance)


def _round_up(particles: float) -> int:
    """Round a particle count up to a multiple of 16."""
    return 16 * math.ceil(particles / 16)


def start(target: Target, task: Task, below: Chains | None) -> Chains:
    """Start chains at the best of many points, from the prior and around the model's values.

    Args:
        below: the warmed-up chains of the rung below, whose draws and proposal replace the search.
    """
    rung, prior, count = task.rung, target.prior, task.chains
    if below is not None:
        rung = below.rung(task) if task.variance else rung
        z = below.current[:, target.point]
        rows = target(z, rung, seeds.derive(task.seed, "inherit"))
        finite = np.flatnonzero(rows[:, DENSITY] > -math.inf)
        if len(finite):
            rows = rows[np.resize(finite, count)]
            return Chains(
                rows,
                rows[:, None][:, :0],
                0,
                below.proposal,
                rung.particles,
                0,
                guided=below.guided,
            )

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
    spread = 0.2 * np.eye(prior.dim)
    proposal = Proposal(spread, Student(rows[:, target.point].mean(0), spread))
    search = int(_SEARCH * task.warmup)
    chains = Chains(rows, rows[:, None][:, :0], 0, proposal, rung.particles, search)
    if not guiding.is_open(target, task):
        return chains
    # A search by a filter that has collapsed would follow its noise.
    z = rows[:2, target.point]
    if _variance(target, task, chains, z, "start") < _HOPELESS:
        return chains
    guided = _chosen_proposal(target, task, chains, z, "start")
    if not guided.guided:
        return chains
    fresh = evaluate(target, task, guided, rows[:, target.point], "guided start")
    return dataclasses.replace(
        guided, current=np.where(fresh[:, DENSITY, None] > -math.inf, fresh, rows)
    )


def advance(target: Target, task: Task, chains: Chains) -> Chains:
    """Do the next piece of work: a tuning or an adaptive sweep in warm-up, and then a plain one."""
    # The last tuning comes early enough for the chains to settle under what it changes.
    schedule = [chains.search, (chains.search + task.warmup) // 2] if chains.search else [0]
    pending = schedule[chains.tunings :]
    if pending and chains.count >= pending[0]:
        return _tune_particles(target, task, chains, last=len(pending) == 1)
    if chains.count >= task.warmup:
        return sweep(target, task, chains, chains.proposal.independence_steps)

    searching, stop = chains.count < chains.search, min([*pending, task.warmup])
    steps = (
        0 if searching else min(max(chains.proposal.independence_steps, 1), stop - chains.count - 1)
    )
    by_coordinate = searching and chains.count % 3 == 2
    moved = sweep(target, task, chains, steps, refresh=searching, by_coordinate=by_coordinate)
    proposal = moved.proposal
    if searching and not by_coordinate:
        # With refreshed estimates half of all small steps pass, so noise cannot shrink this to 0.
        factor = math.exp(0.4 * (moved.table[:, chains.count, ACCEPTED].mean() - 0.3))
        proposal = dataclasses.replace(proposal, spread=factor * proposal.spread)
    if moved.count // _REFIT > chains.count // _REFIT or _REFIT < moved.count == stop:
        if moved.count > chains.search // 2 > 0 and moved.count <= schedule[-1]:
            moved = _without_stragglers(moved, target.prior.dim)
        latest = moved.table[:, max(moved.count - _REFIT, 0) : moved.count, ACCEPTED]
        if not searching and latest.mean() < 0.05 and chains.noise < 2:
            # So few steps are accepted that the fit could not narrow them, so shrink them here.
            proposal = dataclasses.replace(proposal, spread=0.4 * proposal.spread)
        recent = _recent(moved)
        accepted, independent = recent[..., ACCEPTED], recent[..., INDEPENDENT] > 0
        if independent.any() and not independent.all():
            steps = choose_independence_steps(
                accepted[independent].mean(), accepted[~independent].mean()
            )
        proposal = proposal.fitted(recent[..., target.point], accepted.sum(), steps)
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


def _tune_particles(target: Target, task: Task, chains: Chains, last: bool) -> Chains:
    """Tune the particle count until the log-likelihood's variance is near the task's."""
    recent, before = _recent(chains), chains.rung(task)
    rows = recent.reshape(-1, recent.shape[-1])
    z = rows[np.linspace(0, len(rows) - 1, 7).astype(int), target.point]
    most = _round_up(max(8192, 16 * target.problem.series.lengths.sum()))
    if guiding.is_open(target, task) and chains.search:
        chains = _chosen_proposal(target, task, chains, z, f"review {chains.tunings} 0")
    for attempt in range(5 if task.variance else 1):
        variance = _variance(target, task, chains, z, f"review {chains.tunings} {attempt}")
        factor = min(variance / task.variance, 6.0) if task.variance else 1.0
        wanted = chains.particles
        if task.variance:
            wanted = min(_round_up(max(factor * wanted, _FEWEST_PARTICLES)), most)
        # The variance falls as 1 / particles only near the wanted value, so elsewhere repeat.
        settled = wanted == chains.particles or 0.1 < factor < 3
        noise = math.sqrt(variance * chains.particles / wanted)
        chains = dataclasses.replace(chains, particles=wanted, noise=noise)
        if settled:
            break
    if last and task.defensive:
        defensive = _defensive_component(target, chains.proposal.independence, rows)
        chains = dataclasses.replace(chains, defensive=defensive)
    current = with_defensive_mixture(target, chains.current, chains.defensive)
    if chains.rung(task) != before:
        fresh = evaluate(target, task, chains, current[:, target.point], f"new {chains.tunings}")
        current = np.where(fresh[:, DENSITY, None] > -math.inf, fresh, current)
    return dataclasses.replace(chains, current=current, tunings=chains.tunings + 1)


def _chosen_proposal(
    target: Target, task: Task, chains: Chains, z: np.ndarray, name: str
) -> Chains:
    """Return the chains with the proposal that reaches the task's variance sooner at `z`."""
    wanted, particles = task.variance or 1.0, first_particles(target.problem, task.rung)
    blind = (
        dataclasses.replace(chains, guided=False, particles=particles) if chains.guided else chains
    )
    guided = dataclasses.replace(chains, guided=True, particles=_FEWEST_PARTICLES)

    def work(trial: Chains) -> float:
        needed = trial.particles * _variance(target, task, trial, z, name) / wanted
        return max(needed, _FEWEST_PARTICLES) * trial.rung(task).work(target.problem)

    usual = work(blind)
    # Each test is dearer than the one before: the second fits one guide, and the third many.
    if usual < 2 * guiding.fitting_work(target, target.problem.guide_level):
        return blind
    fitting = guiding.fitting_work(target, target.context.guides.level)
    if usual < 2 * fitting or usual < 2 * (fitting + work(guided)):
        return blind
    if guiding.doubt(target, z[:: max(len(z) - 1, 1)], seeds.derive(task.seed, name)):
        return blind
    return chains if chains.guided else guided


def _variance(target: Target, task: Task, chains: Chains, z: np.ndarray, name: str) -> float:
    """Estimate the variance of the log-likelihood at each point `z`, and return the median."""
    logs = evaluate(target, task, chains, z[:, None].repeat(12, 1), name)[..., DENSITY]
    # Where some estimates are zero, the likelihood's relative variance stands in for its log's.
    alive = logs > -math.inf
    variances = [
        (row[kept].var(ddof=1) if kept.sum() > 1 else math.inf) + len(row) / max(kept.sum(), 1) - 1
        for row, kept in zip(logs, alive, strict=True)
    ]
    return float(np.median(variances))


def _defensive_component(target: Target, fit: Student, rows: np.ndarray) -> DefensiveComponent:
    """Return a wider copy of the law fitted to the posterior, with a fraction of its mass."""
    heights = rows[:, DENSITY] - fit.log_kernel(rows[:, target.point])
    height = float(min(np.median(heights), rows[:, DENSITY].max()))
    height += math.log(_DEFENSIVE_MASS) - len(fit.centre) * math.log(_DEFENSIVE_WIDTH)
    return DefensiveComponent(Student(fit.centre, _DEFENSIVE_WIDTH * fit.root), height)
