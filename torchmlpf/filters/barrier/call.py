"""Knock-out options, priced as the normalising constant of a Feynman–Kac model."""

from __future__ import annotations

import copy
import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ...calls.call import open_call
from ...calls.runner import Runner
from ...checks import uncompiled
from ...data.observations import Observations
from ...engines.run import Run
from ...errors import warn
from ...model import Diffusion
from ...multilevel.allocation import as_rmse, requested_levels
from ...multilevel.telescope import Pooled, averaged
from ...problem.validation import no_potential
from ...results.filtering import Estimate
from ..diagnostics import diagnose_states
from ..sampling import given_rungs, run_ladder
from .guides import choose
from .terms import Contract, calendar

_NOTHING = 1e-150  # a value whose square is lost


@uncompiled
def barrier_option(
    model: Diffusion,
    strike: float,
    upper: float,
    lower: float = 0.0,
    *,
    dates: int | Sequence[float],
    levels: int | Sequence[int] | None = None,
    particles: int | Sequence[int] | None = None,
    replicates: int | None = None,
    rmse: float | None = None,
    guide: str | Callable[[Tensor, Tensor], Tensor] | None = "auto",
    price: Callable[[Tensor], Tensor] | None = None,
    step: float | None = None,
    params: Mapping[str, Tensor] | None = None,
    coupling: str | None = None,
    resampling: str = "systematic",
    ess_threshold: float = 0.5,
    scheme: str | None = None,
    engine: str = "auto",
    seed: int | None = None,
    dtype: torch.dtype | None = None,
    progress: bool = True,
    budget: float | None = None,
    memory: float | None = None,
) -> Estimate:
    """Price a knock-out call as the mean of `(price − strike)⁺` at the last date.

    A path pays nothing unless its price lies from `lower` to `upper` at every date. The value is
    not discounted, and has no gradient. It returns an `Estimate`.

    Section 4.2 of Jasra, Law and Osei, "Multilevel particle filters for Lévy-driven stochastic
    differential equations". The model starts at time 0, and the device is its own. The options
    that are not listed here are those of `multilevel_filter`.

    Args:
        strike: the price above which the option pays.
        upper, lower: the barriers, either of which may be infinite.
        dates: the times at which the barriers apply, or `n` for the times 1, 2, ..., `n`.
        guide: what steers particles toward a payoff, and is divided out again. `"auto"` learns it
            from a short run; `"paper"` is `|price − strike|^(k/n)` at date `k` of `n`; `None` is no
            guide; your own is `(t, x) -> (...)`, positive between the barriers.
        price: the price as a function `x -> (...)`. By default, the state's first component;
            `torch.exp` suits a log-price.
        rmse: the absolute error wanted in the value.
        step: the longest time step of level 0. By default, the median gap between dates.
    """
    # A path's payoff jumps as it crosses a barrier, which autograd would not see.
    with open_call(locals()) as call, torch.no_grad():
        ladder = requested_levels(rmse, levels, particles)
        rmse = None if rmse is None else as_rmse(rmse)
        contract = Contract.of(strike, lower, upper, price)
        blank = calendar(model, dates, step, dtype)
        plain = call.problem(model, blank, no_potential)
        template = call.options.rung(plain)
        contract.require_start(plain)
        if rmse is None:  # sizes that are out of reach are refused before a guide is learned
            call.budget.require_rungs(
                plain, given_rungs(plain, template, levels, particles, replicates)
            )
        chosen = choose(guide, Runner.of(call, plain), contract, _guide_level(ladder))

        data = [_with_rows(blank, rows) for rows in chosen.rows]
        paired, potential = len(data) > 1, partial(_log_potential, contract, chosen.log)
        problem = call.problem(
            model, data if paired else data[0], potential, paired=paired, functional=_nothing
        )
        # A row describes the guide to all particles at once, so its width says nothing of memory.
        weighing = problem.dynamics.dtype.itemsize * (16 + chosen.rows.shape[-1])
        runner = Runner.of(call, dataclasses.replace(problem, weighing_bytes=weighing))
        done = run_ladder(runner, _value, levels, particles, replicates, rmse, diagnose_states)
        return _diagnosed(done.estimate(_value), done.runs)


def _nothing(x: Tensor) -> Tensor:
    """Stand in for the functional, as a price needs no filter mean."""
    return x.new_zeros(())


def _guide_level(levels: range | None) -> int:
    """Choose a cheap level on which to learn a guide, but not far below a high lowest level."""
    return 3 if levels is None else min(max(levels[0], 3), levels[-1], 6)


def _with_rows(blank: Observations, rows: np.ndarray) -> Observations:
    """Return the dates as observations whose rows are those that `_log_potential` reads."""
    ends = np.zeros((len(blank), 2))
    ends[0, 0] = ends[-1, 1] = 1
    # The spare rows are never used. Repeating the nearest keeps a guide within its own times.
    padded = np.pad(rows, ((1, 1), (0, 0)), "edge" if len(rows) else "constant")
    values = torch.from_numpy(np.hstack([ends, padded[1:], padded[:-1]])).to(blank.values)
    data = copy.copy(blank)
    data.values = values
    return data


def _log_potential(
    contract: Contract, log_guide: Callable[[Tensor, Tensor], Tensor],
    model: Diffusion, t: Tensor, previous: Tensor, x: Tensor, y: Tensor,
) -> Tensor:  # fmt: skip
    """Return the log of the potential in equation 30 of Jasra, Law and Osei.

    The guide is 1 at the start, and the payoff at the end.

    The row `y` says whether this date is the first and the last, and describes the guide at this
    date and at the one before.
    """
    now, before = y[2:].unflatten(0, (2, -1))
    price = contract.price(x)
    gained = torch.where(y[1] > 0, (price - contract.strike).clamp(min=0).log(), log_guide(now, x))
    given_up = torch.where(y[0] > 0, 0.0, log_guide(before, previous))
    return torch.where(contract.is_out(price), -math.inf, gained - given_up + (price - price))


def _value(run: Run) -> Pooled:
    return averaged(run.side_increments.sum(-1).exp())


def _diagnosed(estimate: Estimate, runs: Sequence[Run]) -> Estimate:
    """Warn of an estimate that rests on too few paths, or on levels that cancel.

    Return it, with infinite errors where no particle of some level reached a payoff.
    """
    values = [_value(run) for run in runs]
    unpaid = torch.stack([(part.value < _NOTHING).any(1) for part in values])  # (rungs, B)
    paid = ~unpaid.any(0)
    if not paid.all():
        rung, entry = unpaid.nonzero()[0].tolist()
        entry = f" in batch entry {entry}" if estimate.value.ndim else ""
        warn(
            f"No particle survived to a payoff on level {runs[rung].rung.level}{entry}, so the "
            "estimate says little and its error is unknown. Use more particles, more dates to "
            "steer at, or a better guide."
        )
        unknown = ~paid.reshape(estimate.value.shape)
        stderr, bias = (
            None if error is None else error.masked_fill(unknown, math.inf)
            for error in (estimate.stderr, estimate.bias)
        )
        estimate = dataclasses.replace(estimate, stderr=stderr, bias=bias)

    for run, part in zip(runs, values, strict=True):
        # Pooled over the replicates, the final weights have this effective sample size.
        ess = run.ess[:, :, : run.rung.sides, -1].clamp(min=1)
        share = part.each / part.each.sum(1, keepdim=True)
        paths, copies = (1 / (share.square() / n).sum(1)[paid] for n in (ess, 1))
        if (paths < 10).any() or (copies < min(run.rung.replicates / 4, 4)).any():
            warn(
                f"On level {run.rung.level} a few paths carry the estimate, which is likely too "
                "low, and its error bar cannot be trusted. Use more particles or a better guide."
            )
            break

    excess = (values[0].value[:, 0] / values[-1].value[:, 0])[paid]
    if (excess > 20).any():
        warn(
            f"Level {runs[0].rung.level} gives {float(excess.max()):.3g} times the value of level "
            f"{runs[-1].rung.level}, so its noise swamps the sum. Start from a higher level."
        )
    return estimate
