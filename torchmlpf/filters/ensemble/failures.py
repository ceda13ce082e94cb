"""Turns what went wrong in a pass into warnings and errors, once it is over."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ...checks import unchecked
from ...errors import DivergenceError
from ...problem.problem import Problem
from ..diagnostics import (
    REMEDY,
    broken_functional,
    check_steps,
    excessive_spread,
    first_set,
    place,
    warn_once,
)
from .observing import observe
from .run import EnsembleRun, Failure

_WINDOW = 10  # the number of rows over which the misfit is summed
_CAUSES = {
    Failure.STATES: f"its members turned NaN or infinite. {REMEDY}",
    Failure.LAW: (
        "the observation law has no finite mean and variance at its members. Keep the law's "
        "arguments within their range; if the members have grown huge, start from a higher level."
    ),
    Failure.GAIN: (
        "the covariance of the predicted observation is singular or has overflowed. Give every "
        "observed component some noise; if the members have grown huge, start from a higher level "
        "or use less inflation."
    ),
}


def diagnose(problem: Problem, run: EnsembleRun) -> None:
    """Raise if every batch entry diverged, and otherwise warn of each kind of trouble once."""
    if run.failed.all():
        raise DivergenceError(_divergence(problem, run))
    alive = ~run.failure.any(1, keepdim=True).bool()
    checks = _failed, _lost, _unstable, _far_from_data, _uninformative, _negative_variance, _uneven
    for check in checks:
        warn_once([check(problem, run, alive)])
    warn_once([broken_functional(problem, None, run.mean, ~alive)])
    check_steps(problem, run.rungs[-1].level, run.states)


def _divergence(problem: Problem, run: EnsembleRun) -> str:
    where, index = place(problem, None, run.failure > 0), first_set(run.failure > 0)
    failure = Failure(int(run.failure[index]))
    if failure != Failure.GAIN or len(run.rungs) == 1:
        where += f", on {_level(run, index)}"
    return f"The ensemble diverged at {where}: {_CAUSES[failure]}"


def _level(run: EnsembleRun, index: tuple[int, ...]) -> str:
    rung = run.rungs[int(run.lost[index].argmax())]
    return f"levels {rung.level - 1} and {rung.level}" if rung.coupled else f"level {rung.level}"


def _failed(problem: Problem, run: EnsembleRun, alive: Tensor) -> str | None:
    if alive.all():
        return None
    return (
        f"{_divergence(problem, run)} In {int((~alive[..., -1]).sum())} of {problem.batch_size} "
        "batch entries the log-likelihood is -inf and later means are NaN."
    )


def _lost(problem: Problem, run: EnsembleRun, alive: Tensor) -> str | None:
    lost = run.lost.sum(-1) * alive[..., -1:]
    if not lost.any():
        return None
    where, index = place(problem, None, lost > 0), first_set(lost > 0)
    return (
        f"{int(lost.sum())} members, or their observation's mean or variance, turned NaN or "
        f"infinite and were replaced by others, first at {where}, on {_level(run, index)}. "
        f"{REMEDY}"
    )


def _unstable(problem: Problem, run: EnsembleRun, alive: Tensor) -> str | None:
    """Report steps that blow up. The analysis hides them, as it pulls the members to the data."""
    level, wanted = run.rungs[0].level, problem.stable_levels * ~run.failed.cpu().numpy()
    if level >= wanted.max() - 1:
        return None
    return (
        f"The steps of level {level} are unstable for the drift"
        f"{problem.name_entry(int(wanted.argmax()))}, so the ensemble only follows the data, and "
        f"cannot be trusted. Start from level {wanted.max()} or above."
    )


def _far_from_data(problem: Problem, run: EnsembleRun, alive: Tensor) -> str | None:
    """Report forecasts that lie too far from the data.

    In a well-calibrated filter, the misfit summed over rows is about χ², with one degree of freedom
    for each value observed in them.
    """

    def recent(values: Tensor) -> Tensor:
        padded = torch.nn.functional.pad(values, (_WINDOW - 1, 0))
        return padded.unfold(-1, _WINDOW, 1).sum(-1)

    seen = (~problem.series.values.isnan()).sum(-1).double()[:, None, None]
    misfit, count = recent(run.misfit), recent(seen).expand_as(run.misfit)
    far = (misfit > 3 * count + 60) & alive[..., -1:]
    if not far.any():
        return None
    worst = float((misfit / count)[far].max())
    return (
        f"The ensemble diverged from the data at {place(problem, None, far)}: they lie up to "
        f"{math.sqrt(worst):.2g} standard deviations from its forecasts, over {_WINDOW} rows, so "
        "its variance and error bars cannot be trusted. Look for an outlier or a wrong model "
        "there; for a small ensemble, use inflation, localisation or more particles."
    )


def _uninformative(problem: Problem, run: EnsembleRun, alive: Tensor) -> str | None:
    t = problem.series.sample_times(problem.dynamics.dtype)[-1]
    with torch.no_grad(), unchecked():
        mean, noise = observe(problem.dynamics, t, run.states[:, :1, 0])
    variance = noise if noise.ndim == mean.ndim else noise.diagonal(dim1=-2, dim2=-1)
    moves = [(part - part[:, :, :1]).abs().amax(2) > 0 for part in (mean, variance)]
    columns = (moves[1] & ~moves[0] & mean.isfinite().all(2)).flatten(0, 1).any(0).nonzero()
    if not len(columns):
        return None
    return (
        f"Column {int(columns[0])} of the data depends on the state through its variance alone, "
        "and an ensemble Kalman filter learns only from the mean, so it learns nothing from that "
        "column. Use a particle filter."
    )


def _negative_variance(problem: Problem, run: EnsembleRun, alive: Tensor) -> str | None:
    variance = run.variance.detach().mean(1, keepdim=True)
    # Rounding leaves a trace of either sign in a component that has no spread.
    trace = (1e-6 * run.mean.detach().mean(1, keepdim=True)).square()
    negative = (variance < -trace).any(-1) & alive
    if not negative.any():
        return None
    return (
        f"The levels' variances sum to less than zero at {place(problem, None, negative)}, and 0 "
        "is shown. Use more particles on the finer levels, or start from a higher level."
    )


def _uneven(problem: Problem, run: EnsembleRun, alive: Tensor) -> str | None:
    spread = excessive_spread(run.blanked(run.increments).sum(-1))
    if spread is None:
        return None
    return (
        f"The replicates' log-likelihoods have a standard deviation of {spread:.3g}, so the pooled "
        "log-likelihood is likely too low, by more than its error bar. This does not affect the "
        "mean. For the log-likelihood, use more particles."
    )
