"""Turns what went wrong in a pass into warnings and errors, once it is over."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ...checks import unchecked
from ...engines.rung import Problem
from ...engines.validation import sample_times
from ...errors import DivergenceError, warn
from ..diagnostics import REMEDY, check_rounding, first_set, is_uneven
from .observing import observe
from .track import Failure, Track

_WINDOW = 10  # rows, over which the misfit is summed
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


def diagnose(problem: Problem, track: Track) -> None:
    """Warn of each kind of trouble once."""
    require_survivors(problem, track)
    alive = ~track.failure.any(1, keepdim=True).bool()
    for check in (_failed, _lost, _functional, _astray, _blind, _negative, _uneven):
        message = check(problem, track, alive)
        if message:
            warn(message)
    check_rounding(problem, track.as_run())


def _first(problem: Problem, flags: Tensor) -> tuple[str, tuple[int, ...]]:
    """Where `flags`, `(C, R, sides, T)`, is first set: in words, and as an index."""
    case, _, _, row = index = first_set(flags)
    return problem.when(case, row) + problem.entry(case, ","), index


def _divergence(problem: Problem, track: Track) -> str:
    place, index = _first(problem, track.failure > 0)
    failure = Failure(int(track.failure[index]))
    if failure != Failure.GAIN or len(track.rungs) == 1:
        place += f", on {_level(track, index)}"
    return f"The ensemble diverged at {place}: {_CAUSES[failure]}"


def _level(track: Track, index: tuple[int, ...]) -> str:
    rung = track.rungs[int(track.lost[index].argmax())]
    return f"levels {rung.level - 1} and {rung.level}" if rung.coupled else f"level {rung.level}"


def require_survivors(problem: Problem, track: Track, every: bool = False) -> None:
    """Raise if no case of a batch got through, or with `every`, if any did not."""
    if track.failed.any() if every else track.failed.all():
        raise DivergenceError(_divergence(problem, track))


def _failed(problem: Problem, track: Track, alive: Tensor) -> str | None:
    if alive.all():
        return None
    return (
        f"{_divergence(problem, track)} In {int((~alive[..., -1]).sum())} of {problem.cases} batch "
        "entries the log-likelihood is -inf and later means are NaN."
    )


def _lost(problem: Problem, track: Track, alive: Tensor) -> str | None:
    lost = track.lost.sum(-1) * alive[..., -1:]
    if not lost.any():
        return None
    place, index = _first(problem, lost > 0)
    return (
        f"{int(lost.sum())} members, or their observation's mean or variance, turned NaN or "
        f"infinite and were replaced by others, first at {place}, on {_level(track, index)}. "
        f"{REMEDY}"
    )


def _functional(problem: Problem, track: Track, alive: Tensor) -> str | None:
    broken = ~track.mean.isfinite().all(-1) & alive
    if not broken.any():
        return None
    return (
        f"The functional is NaN or infinite for some members at {_first(problem, broken)[0]}, and "
        "so is its mean. Keep its argument within its domain."
    )


def _astray(problem: Problem, track: Track, alive: Tensor) -> str | None:
    """For a sound filter, the misfit summed over rows is about χ², on the values seen in them."""

    def recent(values: Tensor) -> Tensor:
        padded = torch.nn.functional.pad(values, (_WINDOW - 1, 0))
        return padded.unfold(-1, _WINDOW, 1).sum(-1)

    seen = (~problem.series.values.isnan()).sum(-1).double()[:, None, None]
    misfit, count = recent(track.misfit), recent(seen).expand_as(track.misfit)
    astray = (misfit > 3 * count + 60) & alive[..., -1:]
    if not astray.any():
        return None
    worst = float((misfit / count)[astray].max())
    return (
        f"The ensemble diverged from the data at {_first(problem, astray)[0]}: they lie up to "
        f"{math.sqrt(worst):.2g} standard deviations from its forecasts, over {_WINDOW} rows, so "
        "its variance and error bars cannot be trusted. Look for an outlier or a wrong model "
        "there; for a small ensemble, use inflation, localisation or more particles."
    )


def _blind(problem: Problem, track: Track, alive: Tensor) -> str | None:
    with torch.no_grad(), unchecked():
        mean, noise = observe(problem.dynamics, sample_times(problem)[-1], track.states[:, :1, 0])
    variance = noise if noise.ndim == mean.ndim else noise.diagonal(dim1=-2, dim2=-1)
    moves = [(part - part[:, :, :1]).abs().amax(2) > 0 for part in (mean, variance)]
    blind = (moves[1] & ~moves[0] & mean.isfinite().all(2)).flatten(0, 1).any(0).nonzero()
    if not len(blind):
        return None
    return (
        f"Column {int(blind[0])} of the data depends on the state through its variance alone, and "
        "an ensemble Kalman filter learns only from the mean, so it learns nothing from that "
        "column. Use a particle filter."
    )


def _negative(problem: Problem, track: Track, alive: Tensor) -> str | None:
    variance = track.variance.detach().mean(1, keepdim=True)
    # Rounding leaves a trace of either sign in a component that has no spread.
    trace = (1e-6 * track.mean.detach().mean(1, keepdim=True)).square()
    negative = (variance < -trace).any(-1) & alive
    if not negative.any():
        return None
    return (
        f"The levels' variances sum to less than zero at {_first(problem, negative)[0]}, and 0 is "
        "shown. Use more particles on the finer levels, or start from a higher level."
    )


def _uneven(problem: Problem, track: Track, alive: Tensor) -> str | None:
    if track.replicates == 1:
        return None
    spreads = track.increments.detach().sum(-1).std(1)
    spread = float(torch.where(alive[:, 0, :, -1], spreads, 0.0).max())
    if not is_uneven(spread, track.replicates):
        return None
    return (
        f"The replicates' log-likelihoods have a standard deviation of {spread:.3g}, so the pooled "
        "log-likelihood is likely too low, by more than its error bar. This does not affect the "
        "mean. For the log-likelihood, use more particles."
    )
