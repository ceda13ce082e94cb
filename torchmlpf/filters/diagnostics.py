"""Turns what went wrong inside the rungs into warnings and errors, once they have all run."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from ..checks import unchecked
from ..engines.motion import time_dtype
from ..engines.rung import Problem, Run
from ..errors import DivergenceError, warn
from ..multilevel.telescope import side_increments

REMEDY = (
    "If the step is too coarse for the drift, start from a higher level or give the data a smaller "
    "step; if the model takes a root or a logarithm, clamp its argument; and keep the "
    "observation law's arguments, such as its scale, within their range."
)


def diagnose(
    problem: Problem, runs: Sequence[Run], pooled: bool = True, lasting: bool = True
) -> None:
    """Warn of each kind of trouble once, for the first rung that has it.

    Args:
        pooled: whether the replicates are few and large, so that each should be sound by itself.
        lasting: whether to report conditions that last, which a stream would repeat at each row.
    """
    checks = [_lost, _dead, _functional] + [_collapsed] * pooled + [_uneven] * (pooled and lasting)
    _report(problem, runs, checks)
    if lasting:
        check_rounding(problem, runs[-1])


def diagnose_states(problem: Problem, runs: Sequence[Run]) -> None:
    """The part of `diagnose` that concerns the states, for a call that judges its own weights."""
    _report(problem, runs, [_lost])
    check_rounding(problem, runs[-1])


def _report(
    problem: Problem, runs: Sequence[Run], checks: Sequence[Callable[[Problem, Run], str | None]]
) -> None:
    for run in runs:
        _require_survivors(problem, run)
    for check in checks:
        message = next(filter(None, (check(problem, run) for run in runs)), None)
        if message:
            warn(message)


def first_set(flags: Tensor) -> tuple[int, int, int, int]:
    """The index of a set entry of `flags`, `(C, R, sides, T)`, in the earliest row that has one."""
    row = int(flags.flatten(0, 2).any(0).to(torch.uint8).argmax())
    case, replicate, side = flags[..., row].nonzero()[0].tolist()
    return case, replicate, side, row


def is_uneven(spread: float, replicates: int) -> bool:
    """Past this spread of their logs, the mean of log-normal likelihoods is about their largest."""
    return spread > max(math.sqrt(2 * math.log(replicates)), 2.0)


def _place(problem: Problem, run: Run, flags: Tensor) -> str:
    case, _, side, row = first_set(flags)
    return f"{problem.when(case, row)}, on level {run.rung.level - side}{problem.entry(case, ',')}"


def _deaths(run: Run) -> Tensor:
    dead = side_increments(run) == -math.inf
    return dead & (dead.cumsum(-1) == 1)


def _require_survivors(problem: Problem, run: Run) -> None:
    if run.lost.any():
        fatal = _deaths(run) & (run.lost > 0)
        if fatal.any(-1).flatten(0, 1).all(0).any():
            raise DivergenceError(
                f"No particle was left at {_place(problem, run, fatal)}: their states or weights "
                f"turned NaN or infinite. {REMEDY}"
            )


def _lost(problem: Problem, run: Run) -> str | None:
    if not run.lost.any():
        return None
    return (
        f"{int(run.lost.sum())} particles turned NaN or infinite and got weight zero, first at "
        f"{_place(problem, run, run.lost > 0)}. {REMEDY}"
    )


def _dead(problem: Problem, run: Run) -> str | None:
    if not (side_increments(run)[..., -1] == -math.inf).any():
        return None
    deaths = _deaths(run)
    share = f"{int(deaths.any(-1).any(-1).sum())} of {deaths.shape[0] * deaths.shape[1]} filters"
    return (
        f"Every particle had weight zero at {_place(problem, run, deaths)}. In {share} the "
        "log-likelihood is -inf and later means are NaN. Check that the model can produce that "
        "row of data, or use more particles or a higher level."
    )


def _functional(problem: Problem, run: Run) -> str | None:
    if run.mean.detach().sum().isfinite():
        return None
    broken = ~run.mean.isfinite().all(-1) & (side_increments(run) > -math.inf)
    if not broken.any():
        return None
    return (
        f"The functional is NaN or infinite for some particles at {_place(problem, run, broken)}, "
        "and so is its mean. Keep its argument within its domain."
    )


def _collapsed(problem: Problem, run: Run) -> str | None:
    particles = run.rung.particles
    ess = run.ess[:, :, : run.rung.sides].mean(1, keepdim=True)
    collapsed = (ess >= 1) & (ess < min(1 + 0.01 * particles, 4))
    if particles < 10 or not collapsed.any():
        return None
    return (
        f"The ESS collapsed to {float(ess[collapsed].min()):.1f} of {particles} particles, first "
        f"at {_place(problem, run, collapsed)}, so the estimates and their error bars cannot be "
        "trusted. Look for an outlier there; use more particles or an observation law with "
        "heavier tails."
    )


def _uneven(problem: Problem, run: Run) -> str | None:
    replicates = run.rung.replicates
    if replicates == 1:
        return None
    spread = float(side_increments(run).detach().sum(-1).std(1).nan_to_num(0.0).max())
    if not is_uneven(spread, replicates):
        return None
    return (
        f"On level {run.rung.level} the replicates' log-likelihoods have a standard deviation of "
        f"{spread:.3g}, so one of them carries the estimate, which is likely too low, and its "
        f"error bar cannot be trusted. Use about {spread**2:.0f} times the particles, or a higher "
        "level."
    )


def check_rounding(problem: Problem, run: Run) -> None:
    """Compares the finest step with the spacing of float32 numbers, on a few last particles."""
    series, dynamics = problem.series, problem.dynamics
    if dynamics.dtype != torch.float32 or not series.steps.any():
        return
    gaps = np.diff(series.times)
    h = float(gaps.sum() / series.steps.sum()) / 2**run.rung.level
    x = run.states[:, :1, 0, :16].detach()
    t = torch.as_tensor(
        series.times[:, -1], dtype=time_dtype(x.dtype, series.times, series.step), device=x.device
    )
    with torch.no_grad(), unchecked():
        drift, noise, visible = dynamics.drift(t, x), torch.zeros_like(x), 1e-5 * x.abs()
        onward = dynamics.drift(t, x + visible * drift.sign()) * drift > 0
        if dynamics.noise_dim:
            noise = dynamics.diffusion(t, x)
            noise = noise.square().sum(-1).sqrt() if dynamics.general else noise.abs()
    step, spacing = drift.abs() * h + noise * math.sqrt(h), x.abs() * 2.0**-23
    # A component that hardly moves over the whole series, or has come to rest, has nothing to lose.
    span = float(gaps.sum(1).max())
    matters = ((drift.abs() * span > visible) & onward) | (noise > 0)
    blurred = ((step < 16 * spacing) & matters).float().mean(2) > 0.5
    if not blurred.any():
        return
    size = float(x.abs().mean(2)[blurred].max())
    warn(
        f"A step on level {run.rung.level} is so small beside a state near {size:.3g} that float32 "
        "rounds much of it away. Pass dtype=torch.float64, or centre the state."
    )
