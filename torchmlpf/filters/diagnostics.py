"""Turns what went wrong inside filters into warnings and errors, once they have all run.

Each check takes plain arrays `(B, R, sides, T)` from one rung, whose fine side is on `level`, and
returns a message or `None`. So any kind of filter can apply those checks that suit it.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from ..checks import unchecked
from ..engines.run import Run
from ..errors import DivergenceError, warn
from ..multilevel.telescope import WINDOW, Telescope, replicate_weights
from ..problem.crossings import Switch
from ..problem.problem import Problem
from .impoverishment import impoverished

REMEDY = (
    "If the step is too coarse for the drift, start from a higher level or give the data a smaller "
    "step; if the model takes a root or a logarithm, clamp its argument; and keep the "
    "observation law's arguments, such as its scale, within their range."
)


def diagnose(problem: Problem, runs: Sequence[Run]) -> None:
    """Apply all the checks to the rungs of a particle filter, or of a smoother."""
    diagnose_states(problem, runs)
    rungs = [(run.rung.level, run, run.side_increments == -math.inf) for run in runs]
    warn_once(no_weight_left(problem, level, first_rows(dead)) for level, _, dead in rungs)
    warn_once(
        broken_functional(problem, level, run.filter_mean, dead) for level, run, dead in rungs
    )
    warn_once(collapsed_ess(problem, level, run.ess, run.rung.particles) for level, run, _ in rungs)
    if runs[0].rung.smooths:
        warn_once([_uneven_nearby(runs[0])])
    else:
        warn_once(uneven_replicates(level, run.side_increments.sum(-1)) for level, run, _ in rungs)
    warn_once(_few_ancestors(problem, run) for run in (runs[:1] if runs[0].rung.smooths else runs))
    warn_once([few_values(problem, runs[0].states, runs[0].log_weights)])


def diagnose_moments(problem: Problem, runs: Sequence[Run], known: Tensor) -> None:
    """Apply the checks on moments, to the runs that a guided call makes for those alone.

    Args:
        known: `(B, R, 1)`, the log-likelihoods that the first run found on the lowest rung.
    """

    def about_moments(messages: Iterable[str | None]) -> None:
        warn_once(
            m and f"{m} This concerns the filter's moments, not the likelihood." for m in messages
        )

    rungs = [(run.rung.level, run, run.side_increments == -math.inf) for run in runs]
    about_moments(no_weight_left(problem, level, first_rows(dead)) for level, _, dead in rungs)
    about_moments(
        collapsed_ess(problem, level, run.ess, run.rung.particles) for level, run, _ in rungs
    )
    about_moments([_lost_track(runs[0], known)])
    about_moments(_few_ancestors(problem, run) for run in runs)
    about_moments([few_values(problem, runs[0].states, runs[0].log_weights)])


def _is_carried(run: Run) -> bool:
    """Tell whether one of many replicates has nearly all the weight in the mean of some row."""
    weights = replicate_weights(run.side_increments.detach(), run.rung.lag)
    return run.rung.replicates >= 8 and bool((weights.amax(1) > 0.8).any())


def _uneven_nearby(run: Run) -> str | None:
    if not _is_carried(run):
        return None
    return (
        f"Clouds of {run.rung.particles} particles are too small for this smoother: at some rows "
        "one replicate carries the estimate, so its error bars cannot be trusted and its variance "
        "is too low. Use more particles, or ask for an rmse."
    )


def _lost_track(run: Run, known: Tensor) -> str | None:
    """Report clouds that are too small, by their recent likelihoods or a shortfall in the whole."""
    rows, carried = run.increments.shape[-1], _is_carried(run)
    shortfall = (known.detach() - run.side_totals.detach()).mean(1).nan_to_num(0.0, 0.0).max()
    if not carried and shortfall * min(WINDOW / rows, 1) < 2 + 4 / run.rung.replicates:
        return None
    return (
        f"Clouds of {run.rung.particles} particles are too small to follow the filter, so its "
        "means and their error bars cannot be trusted, and its variances are too low. Use more "
        "particles, or target='mean' with an rmse."
    )


def diagnose_states(problem: Problem, runs: Sequence[Run]) -> None:
    """Apply the checks that concern the states, for a call that judges its own weights."""
    for run in runs:
        deaths = first_rows(run.side_increments == -math.inf)
        require_survivors(problem, run.rung.level, deaths & (run.lost > 0))
    warn_once(lost_particles(problem, run.rung.level, run.lost) for run in runs)
    check_steps(problem, runs[-1].rung.level, runs[-1].states)


def warn_once(messages: Iterable[str | None]) -> None:
    """Warn of one kind of trouble, for the first rung that has it."""
    if message := next(filter(None, messages), None):
        warn(message)


def first_rows(flags: Tensor) -> Tensor:
    """Keep only the first set flag of each filter, along the last axis of times."""
    return flags & (flags.cumsum(-1) == 1)


def first_set(flags: Tensor) -> tuple[int, int, int, int]:
    """Return the index of a set flag in the earliest row that has one."""
    row = int(flags.flatten(0, 2).any(0).to(torch.uint8).argmax())
    entry, replicate, side = flags[..., row].nonzero()[0].tolist()
    return entry, replicate, side, row


def place(problem: Problem, level: int | None, flags: Tensor) -> str:
    """Say where `flags` is first set: at which time, on which level and in which batch entry."""
    entry, _, side, row = first_set(flags)
    on_level = "" if level is None else f", on level {level - side}"
    return problem.when(entry, row) + on_level + problem.name_entry(entry, ",")


def _remedy(problem: Problem, flags: Tensor) -> str:
    """Say what to do about the particles that turned NaN where `flags` is first set."""
    entry, _, _, row = first_set(flags)
    dynamics, series = problem.dynamics, problem.series
    if dynamics.potential is not None and dynamics.reads_data and not series.is_path:
        missing = series.values[entry, row].isnan()
        if missing.any() and not missing.all():
            return (
                "That row is partly missing, and log_potential gets it with its NaN. Leave the "
                "missing components out of the sum, as in torch.where(y.isnan(), 0.0, terms) with "
                "terms computed from y.nan_to_num(), or make the whole row NaN."
            )
    return REMEDY


def require_survivors(problem: Problem, level: int, fatal: Tensor) -> None:
    """Raise if one side of every filter lost its last particles to NaN or infinity at some row."""
    if fatal.any(-1).flatten(0, 1).all(0).any():
        raise DivergenceError(
            f"No particle was left at {place(problem, level, fatal)}: their states or weights "
            f"turned NaN or infinite. {_remedy(problem, fatal)}"
        )


def lost_particles(problem: Problem, level: int, lost: Tensor) -> str | None:
    if not lost.any():
        return None
    return (
        f"{int(lost.sum())} particles turned NaN or infinite and got weight zero, first at "
        f"{place(problem, level, lost > 0)}. {_remedy(problem, lost > 0)}"
    )


def no_weight_left(problem: Problem, level: int, deaths: Tensor) -> str | None:
    """Report the filters in which every weight became zero, at the rows that `deaths` marks."""
    if not deaths.any():
        return None
    share = f"{int(deaths.any(-1).any(-1).sum())} of {deaths.shape[0] * deaths.shape[1]} filters"
    return (
        f"Every particle had weight zero at {place(problem, level, deaths)}. In {share} the "
        "log-likelihood is -inf and later means are NaN. Check that the model can produce that "
        "row of data, or use more particles or a higher level."
    )


def broken_functional(
    problem: Problem, level: int | None, mean: Tensor, dead: Tensor
) -> str | None:
    """Report a mean `(B, R, sides, T, k)` that is not finite although its filter is not `dead`."""
    if mean.detach().sum().isfinite():
        return None
    broken = ~mean.isfinite().all(-1) & ~dead
    if not broken.any():
        return None
    return (
        f"The functional is NaN or infinite for some particles at {place(problem, level, broken)}, "
        "and so is its mean. Keep its argument within its domain."
    )


def collapsed_ess(problem: Problem, level: int, ess: Tensor, particles: int) -> str | None:
    ess = ess[:, :, :2].mean(1, keepdim=True)
    collapsed = (ess >= 1) & (ess < min(1 + 0.01 * particles, 4))
    if particles < 10 or not collapsed.any():
        return None
    return (
        f"The ESS collapsed to {float(ess[collapsed].min()):.1f} of {particles} particles, first "
        f"at {place(problem, level, collapsed)}, so the estimates and their error bars cannot be "
        "trusted. Look for an outlier there. If the rows are sharp, use proposal='guided', or enkf "
        "for a large state; otherwise use more particles or an observation law with heavier tails."
    )


def excessive_spread(log_likelihoods: Tensor) -> float | None:
    """Return the standard deviation of the log-likelihoods `(B, R, sides)` if it is excessive.

    It is so when the mean of log-normal likelihoods would be about the largest of them.
    """
    replicates = log_likelihoods.shape[1]
    if replicates == 1:
        return None
    spread = float(log_likelihoods.detach().std(1).nan_to_num(0.0).max())
    return spread if spread > max(math.sqrt(2 * math.log(replicates)), 2.0) else None


def uneven_replicates(level: int, log_likelihoods: Tensor) -> str | None:
    spread = excessive_spread(log_likelihoods)
    if spread is None:
        return None
    return (
        f"On level {level} the replicates' log-likelihoods have a standard deviation of "
        f"{spread:.3g}, so one of them carries the estimate, which is likely too low, and its "
        f"error bar cannot be trusted. Use about {spread**2:.0f} times the particles, or a higher "
        "level."
    )


def _few_ancestors(problem: Problem, run: Run) -> str | None:
    """Report a smoother that resampling has left so few ancestors that its spread is lost."""
    rung = run.rung
    if run.lineages is None or rung.particles < 10:
        return None
    total = run.lineages.sum(1, keepdim=True)
    least = min(1 + 0.01 * rung.particles * rung.replicates, 10)
    if rung.smooths:  # Each replicate must have several, or later rows have no choice to make.
        least = min(3, rung.particles / 10) * rung.replicates + least
    few = (total > 0) & (total < least)
    if not few.any():
        return None
    which, remedy = f"With lag={rung.lag}, the", "a shorter lag or more particles"
    if rung.smooths:
        which, remedy = "The", "more particles or replicates"
    return (
        f"{which} smoother rests on as few as {total[few].min():.1f} ancestors, first at "
        f"{place(problem, rung.level, few)}. Its mean is noisy there, and its variance and "
        f"quantiles are too narrow. Use {remedy}."
    )


def few_values(problem: Problem, states: Tensor, log_weights: Tensor) -> str | None:
    """Report a component without noise that resampling has left with a few of its first values.

    Args:
        states, log_weights: the last clouds, `(B, R, sides, N, dim)` and `(B, R, channels, N)`.
    """
    particles = states.shape[3]
    if particles < 50:
        return None
    some = np.sort(states[:, 0, 0, :: 1 + particles // 128].detach().cpu().numpy(), 1)
    repeating = (np.diff(some, axis=1) == 0).mean(1) > 0.5
    return impoverished(problem, states, log_weights, repeating) if repeating.any() else None


def check_decay(total: Telescope, replicates: int) -> None:
    """Warn if the finest corrections grow, on levels that the caller chose."""
    if replicates >= 8 and total.is_growing:
        warn(
            f"The corrections do not decay up to level {total.level}, so the bias and the error "
            "bars cannot be trusted. Add levels, or ask for an rmse."
        )


def check_agreement(problem: Problem, levels: Sequence[int]) -> None:
    """Warn if given levels lack the two whose correction is known to show a switch."""
    switch = (found := problem.resolution(2**15)).switch
    if not switch or any(map(switch.shows_above, range(max(levels[0], switch.level), levels[-1]))):
        return
    # `check_steps` warns of levels that are too low.
    if levels[-1] >= max(found.level, switch.level * switch.by_state):
        warn(
            "The drift or the diffusion switches between two steps, so these levels may agree by "
            f"chance, and the bias cannot be trusted. Include levels {switch.level} and "
            f"{switch.level + 1}, ask for an rmse, or make the switch an event or a held covariate."
        )


def check_steps(problem: Problem, level: int, states: Tensor) -> None:
    """Warn if the finest level's steps are too long to see the model, or too short for float32."""
    check_forcing(problem, level)
    _check_rounding(problem, level, states)


def check_forcing(problem: Problem, level: int) -> None:
    """Warn if the steps of the finest level cannot see how the model varies in time."""
    # A stream's first row is checked like any data, and some of its later ones more quickly.
    found = problem.resolution(2**10 if problem.first_row else 2**15)
    if not problem.first_row:  # Later rows go on from a cloud, which `OnlineFilter` searches from.
        warn_of_switch(level, found.switch)
    if level < found.level:
        advice = f"Use level {found.level} or above" if found.reached else "Use a much smaller step"
        warn(
            f"The model varies in time faster than the steps of level {level} can see, as with a "
            f"narrow pulse or a short cycle, so the error bars and the bias cannot be trusted. "
            f"{advice}, or put a pulse in a Covariate with interpolation='previous', at whose "
            "jumps the steps stop."
        )


def warn_of_switch(level: int, switch: Switch | None) -> None:
    """Warn if a level is too low for a switch whose time the state sets."""
    if switch and switch.by_state and level < switch.level:
        warn(
            "The state switches the drift or the diffusion at nearly the same time on every path, "
            f"as a clock does, and the steps of level {level} notice that too late. Levels may "
            "then agree though all are wrong, so the bias cannot be trusted. Use level "
            f"{switch.level} or above, or make the switch an event."
        )


def _check_rounding(problem: Problem, level: int, states: Tensor) -> None:
    """Warn if float32 rounds a step away, judging by a few last states `(B, R, sides, N, dim)`."""
    series, dynamics = problem.series, problem.dynamics
    if dynamics.dtype != torch.float32 or not series.grid.steps.any():
        return
    gaps = np.diff(series.times)
    h = float(gaps.sum() / series.grid.steps.sum()) / 2**level
    x, t = states[:, :1, 0, :16].detach(), series.sample_times(states.dtype)[-1]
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
        f"A step on level {level} is so small beside a state near {size:.3g} that float32 rounds "
        "much of it away. Pass dtype=torch.float64, or centre the state."
    )
