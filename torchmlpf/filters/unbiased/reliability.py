"""Says when an unbiased estimate, however right on average, should not be trusted this time."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...errors import DivergenceError, warn
from ...problem.problem import Problem
from .. import diagnostics
from .sums import Scatter, Sums, standard_error
from .tallies import Tally

# Below this many effective samples, the error bar of a skewed average is too short.
_FEW = 30
# A level needs this many filters for their average ESS or their death to be more than chance.
_FEWEST_FILTERS = 16


def check(problem: Problem, sums: Sums) -> None:
    """Warn of what went wrong inside the filters, and of the estimate's worst defect."""
    try:
        _check_filters(problem, sums.tallies)
    except DivergenceError as error:
        raise DivergenceError(f"{error} Here min_level sets the level to start from.") from None
    draw, scatters = sums.draw, [sums.likelihood_scatter(tally) for tally in sums.tallies]
    # Where every filter died, that has been said already.
    by_level = [(t.groups.log_mass > -math.inf).any(2).any(1) for t in sums.tallies]
    alive = torch.stack(by_level).any(0)
    message = _not_positive(problem, sums, alive)
    if message is None and draw.samples > 1:
        stderr = standard_error(draw, scatters).where(alive[:, -1], 0.0)
        message = _few_samples(problem, sums, stderr) or _missed_level(
            problem, sums, scatters, stderr
        )
    if message is not None:
        warn(message)


def _check_filters(problem: Problem, tallies: Sequence[Tally]) -> None:
    """Apply a particle filter's checks to the average of each level's filters."""
    enough, found = min(_FEWEST_FILTERS, max(tally.rung.replicates for tally in tallies)), []
    for tally in tallies:
        rung, dead = tally.rung, tally.average.log_mass == -math.inf
        # On a level with few filters, one that dies or collapses is a fair sample, worth little.
        significant = rung.replicates >= enough
        deaths, ess = diagnostics.first_rows(dead) & significant, tally.ess / rung.replicates
        diagnostics.require_survivors(problem, rung.level, deaths & (tally.lost > 0))
        collapse = diagnostics.collapsed_ess(problem, rung.level, ess, rung.particles)
        found.append(
            [
                diagnostics.lost_particles(problem, rung.level, tally.lost),
                diagnostics.no_weight_left(problem, rung.level, deaths),
                diagnostics.broken_functional(problem, rung.level, tally.average.mean, dead),
                collapse if significant else None,
            ]
        )
    for messages in zip(*found, strict=True):
        diagnostics.warn_once(messages)
    diagnostics.check_steps(problem, tallies[-1].rung.level, tallies[-1].states)


def _remedy(sums: Sums, entry: int) -> str:
    """Advise a higher lowest level if two levels are far apart, and otherwise a larger run.

    A lowest level that is far off leaves the corrections to cancel it, or to replace it.
    """
    logs = [t.groups.log_mass.detach()[entry, :, :, -1].logsumexp(0) for t in sums.tallies]
    far = [
        tally.rung.level
        for tally, sides in zip(sums.tallies, logs, strict=True)
        if tally.rung.coupled and tally.rung.replicates > 1 and abs(sides[0] - sides[1]) > 1
    ]
    if far:
        return (
            f"The likelihoods of levels {far[-1] - 1} and {far[-1]} are far apart: raise min_level "
            f"to {far[-1]} or more, and use more particles or samples."
        )
    return "Use more particles, above all on a long series, or more samples."


def _not_positive(problem: Problem, sums: Sums, alive: Tensor) -> str | None:
    found = ((sums.mass[..., 0] <= 0) & alive).T.nonzero()
    if not len(found):
        return None
    row, entry = found[0].tolist()
    return (
        f"The estimate of the likelihood is negative or zero{problem.name_entry(entry)}, first at "
        f"{problem.when(entry, row)}: a few samples carry it, and "
        "cancel the rest. Wherever it is so, the mean cannot be trusted; if it ends so, "
        f"log_likelihood is -inf and unbiased_likelihood holds the value. {_remedy(sums, entry)}"
    )


def _few_samples(problem: Problem, sums: Sums, stderr: Tensor) -> str | None:
    samples, entry = sums.draw.samples, int(stderr.argmax())
    # This is (Σ x)² / Σ x², so samples that cancel each other count for nothing.
    effective = samples / (1 + (samples - 1) * float(stderr[entry]) ** 2)
    if effective >= min(_FEW, samples / 3):
        return None
    return (
        f"A few samples carry the estimate{problem.name_entry(entry)}: in effect {effective:.1f} "
        f"of {samples:,}, so it and its error bars cannot be trusted. {_remedy(sums, entry)}"
    )


def _missed_level(
    problem: Problem, sums: Sums, scatters: list[Scatter], stderr: Tensor
) -> str | None:
    """Report a level that no sample ran, whose share the standard error therefore leaves out."""
    missed = np.flatnonzero(sums.draw.runs == 0)
    if not len(missed):
        return None
    below = scatters[max(missed[0] - 1, 0)].average.abs().nan_to_num(0.0)
    excess = below - 3 * stderr - 1e-6
    if missed[0] and excess.max() <= 0:
        return None
    return (
        f"No sample ran level {sums.draw.law.lowest + missed[0]}, whose share of the likelihood"
        f"{problem.name_entry(int(excess.argmax()))} may well exceed the standard error. Use more "
        "samples, or give that level and the higher ones more probability."
    )
