"""Warnings about chains and weights that cannot be trusted, one for each kind of problem."""

from __future__ import annotations

import itertools

import numpy as np

from ...engines.run import Run
from ...errors import warn
from ...filters.diagnostics import REMEDY, check_steps, warn_once
from ...problem.problem import Problem
from ..names import labels
from .estimates import MOST_DECOUPLED, RungEstimate, Sum
from .mixing import effective_size
from .target import Target


def diagnose(target: Target, total: Sum, sd: np.ndarray) -> None:
    """Warn of each problem in a run whose posterior standard deviations are `sd`."""
    names = labels(target.shapes)
    free = len(names) - target.outputs
    found = [
        (_stuck(term) or _unmixed(term, names[:free]) for term in total.chains),
        (_noisy(target, term) for term in total.chains),
        map(_degenerate, total.terms),
        map(_lost, total.terms),
        (_disagree(below, term, names) for below, term in itertools.pairwise(total.terms)),
    ]
    for messages in found:
        warn_once(messages)
    broken = ~np.isfinite(total.mean + sd)
    if broken.any():
        warn(
            f"The mean or the standard deviation of {names[broken.argmax()]} is not finite. Either "
            "the functional is not finite at some draws, or a rung has no weight on one of its "
            "levels."
        )
    problem, run = _one_filter(target, total.terms[-1])
    check_steps(problem, run.rung.level, run.states)


def _one_filter(target: Target, term: RungEstimate) -> tuple[Problem, Run]:
    """Run one filter on the rung's fine level, at the draw with the largest weight."""
    trace = term.trace
    z = trace.points.reshape(term.count, -1)[trace.log_weights[..., 0].argmax(), None]
    problem = target.problem_for(target.parameters(z)[0])
    return problem, target.run(z, problem, trace.rung.replace(coupled=False), 0)


def _stuck(term: RungEstimate) -> str | None:
    accepted = term.trace.accepted
    assert accepted is not None
    n = accepted.shape[1]
    stays = [int(np.diff([0, *np.flatnonzero(row), n]).max()) for row in accepted]
    if max(stays) < max(n / 4, min(n, 100)) and accepted.mean() >= 0.02:
        return None
    return (
        f"On level {term.trace.rung.level} the chains are stuck: {accepted.mean():.1%} of "
        f"proposals were accepted, and chain {np.argmax(stays)} stayed put for {max(stays)} of "
        f"{n} iterations. The estimates cannot be trusted. Use more particles or a longer warmup."
    )


def _unmixed(term: RungEstimate, names: list[str]) -> str | None:
    sizes = effective_size(term.trace.draws[:, :, 0, : len(names)])
    r_hat = term.r_hat[: len(names)]
    if r_hat.max() <= 1.1 and sizes.min() >= 30:
        return None
    k = r_hat.argmax() if r_hat.max() > 1.1 else sizes.argmin()
    return (
        f"On level {term.trace.rung.level} the chains have not mixed: {names[k]} has an R-hat of "
        f"{r_hat[k]:.2f} and an ESS of {sizes[k]:.0f}, so the estimates and their errors cannot be "
        "trusted. Use more samples and a longer warmup."
    )


def _noisy(target: Target, term: RungEstimate) -> str | None:
    trace = term.trace
    if trace.noise <= 2:
        return None
    problem, run = _one_filter(target, term)
    ess = run.ess[:, 0, 0]
    entry, row = divmod(int(ess.argmin()), ess.shape[1])
    return (
        f"On level {trace.rung.level} the log-likelihood has a standard deviation of "
        f"{trace.noise:.2g} with {trace.rung.particles} particles, where about 1 is best, so "
        "chains stick and their errors may be too small. Use more particles, or look for an "
        f"outlier: the filter's ESS is lowest, {float(ess.min()):.1f}, at "
        f"{problem.when(entry, row)}."
    )


def _degenerate(term: RungEstimate) -> str | None:
    share = term.relative_ess.min()
    if share >= 0.05 and share * term.count >= min(30, term.count / 2):
        return _decoupled(term)
    level = term.trace.rung.level
    return (
        f"On level {level} the weights degenerate: their ESS is {share * term.count:.1f} of "
        f"{term.count} draws, so the correction and its error cannot be trusted. Start from level "
        f"{level} or above, or use more particles and samples."
    )


def _decoupled(term: RungEstimate) -> str | None:
    if term.decoupled_mass <= MOST_DECOUPLED:
        return None
    level = term.trace.rung.level
    return (
        f"On level {level} the weights degenerate: over {term.decoupled_mass:.0%} of the posterior "
        "the two sides are too far apart to share an ancestry, so the correction may be off by "
        f"more than its error. Start from level {level} or above, or use another coupling."
    )


def _lost(term: RungEstimate) -> str | None:
    lost = term.trace.lost
    if lost.mean() <= 0.02:  # A few are expected, as proposals reach beyond the posterior.
        return None
    return (
        f"On level {term.trace.rung.level} particles turned NaN or infinite and got weight zero in "
        f"{lost.sum()} of {lost.size} filters, which may cut off part of the posterior. Check that "
        f"the model is defined wherever the prior is. {REMEDY}"
    )


def _disagree(below: RungEstimate, term: RungEstimate, names: list[str]) -> str | None:
    """Compare two rungs' estimates of their common level, which must agree to telescope."""
    ours, theirs = term.means[1], below.means[0]
    error = np.sqrt(term.side_variance(1) + below.side_variance(0))
    off = np.abs(ours - theirs) > 6 * error + 1e-6 * np.abs(ours)
    # A rare event that one rung never drew has an estimated error of zero there, so skip it.
    off &= (term.side_variance(1) > 0) & (below.side_variance(0) > 0)
    if not off.any():
        return None
    k, level = off.argmax(), below.trace.rung.level
    return (
        f"Two rungs disagree on the mean of {names[k]} at level {level}: {theirs[k]:.4g} and "
        f"{ours[k]:.4g}, with an error of {error[k]:.2g}. One of them has missed part of the "
        f"posterior. Start from level {level + 1} or above, or use more samples."
    )
