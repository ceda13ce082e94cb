"""Says when an unbiased estimate, however right on average, should not be trusted this time."""

from __future__ import annotations

import dataclasses
import math

import numpy as np
import torch
from torch import Tensor

from ...engines.rung import Problem, Run
from ...errors import DivergenceError, warn
from ..diagnostics import diagnose
from .sums import Scatter, Sums, standard_error

_FEW = 30  # effective samples, below which the error bar of a skewed average is too short
_TELLING = 16  # filters on a level, for their average ESS or their death to be more than chance


def check(problem: Problem, sums: Sums) -> None:
    """Report the filters' own troubles, and the worst one of the estimate."""
    enough = min(_TELLING, max(tally.rung.replicates for tally in sums.tallies))
    runs = [
        t.as_run() if t.rung.replicates >= enough else _excused(t.as_run()) for t in sums.tallies
    ]
    try:
        diagnose(problem, runs)
    except DivergenceError as error:
        raise DivergenceError(f"{error} Here min_level sets the level to start from.") from None
    draw, scatters = sums.draw, [sums.likelihood_scatter(tally) for tally in sums.tallies]
    # Where every filter died, `diagnose` has said so.
    alive = torch.stack([(t.groups.log_mass > -math.inf).any(2).any(1) for t in sums.tallies]).any(
        0
    )
    message = _not_positive(problem, sums, alive)
    if message is None and draw.samples > 1:
        stderr = standard_error(draw, scatters).where(alive[:, -1], 0.0)
        message = _few(problem, sums, stderr) or _unseen(problem, sums, scatters, stderr)
    if message is not None:
        warn(message)


def _excused(run: Run) -> Run:
    """Without deaths and collapses: a small filter that dies is a sound sample, worth zero."""
    dead = (run.increments == -math.inf)[..., None]
    return dataclasses.replace(
        run,
        increments=torch.zeros_like(run.increments),
        ess=torch.full_like(run.ess, run.rung.particles),
        mean=run.mean.masked_fill(dead, 0.0),
    )


def _remedy(sums: Sums, case: int) -> str:
    """A lowest level that is far off leaves the corrections to cancel it, or to replace it."""
    logs = [t.groups.log_mass.detach()[case, :, :, -1].logsumexp(0) for t in sums.tallies]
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
    row, case = found[0].tolist()
    return (
        f"The estimate of the likelihood is negative or zero{problem.entry(case)}, first at "
        f"{problem.when(case, row)}: a few samples carry it, and "
        "cancel the rest. Wherever it is so, the mean cannot be trusted; if it ends so, "
        f"log_likelihood is -inf and unbiased_likelihood holds the value. {_remedy(sums, case)}"
    )


def _few(problem: Problem, sums: Sums, stderr: Tensor) -> str | None:
    samples, case = sums.draw.samples, int(stderr.argmax())
    # This is (Σ x)² / Σ x², so samples that cancel each other count for nothing.
    effective = samples / (1 + (samples - 1) * float(stderr[case]) ** 2)
    if effective >= min(_FEW, samples / 3):
        return None
    return (
        f"A few samples carry the estimate{problem.entry(case)}: in effect {effective:.1f} of "
        f"{samples:,}, so it and its error bars cannot be trusted. {_remedy(sums, case)}"
    )


def _unseen(problem: Problem, sums: Sums, scatters: list[Scatter], stderr: Tensor) -> str | None:
    """The samples' scatter knows nothing of a level that none of them ran."""
    missed = np.flatnonzero(sums.draw.runs == 0)
    if not len(missed):
        return None
    below = scatters[max(missed[0] - 1, 0)].average.abs().nan_to_num(0.0)
    excess = below - 3 * stderr - 1e-6
    if missed[0] and excess.max() <= 0:
        return None
    return (
        f"No sample ran level {sums.draw.law.lowest + missed[0]}, whose share of the likelihood"
        f"{problem.entry(int(excess.argmax()))} may well exceed the standard error. Use more "
        "samples, or give that level and the higher ones more probability."
    )
