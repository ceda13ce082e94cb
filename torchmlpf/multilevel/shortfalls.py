"""Tells the caller why a requested error is refused or not met, and what to do about it."""

from __future__ import annotations

import math

import numpy as np

from ..errors import BudgetError
from .allocation import Planner
from .plans import Plan
from .sampler import Sampler

_ROOM = 0.5  # An offer plans for this share of the budget, as the next pilot may judge otherwise.


def refusal(planner: Planner, plan: Plan, least_cost: float) -> BudgetError:
    """Refuse a plan that is beyond the budget, and name an error that is within it.

    Args:
        least_cost: the cost of the first pilot, which a looser request would have too.
    """
    sampler, account, rmse = planner.sampler, planner.sampler.account, planner.rmse
    cost, reach = sampler.cost(plan), _ROOM * (account.limit - least_cost)
    advice, looser, wanted = "Raise", rmse, cost
    for _ in range(60 if reach > 0 else 0):
        # No method's cost falls faster than this as the error grows, so no answer is skipped.
        looser *= max((wanted / reach) ** 0.25, 1.15)
        unit = 10.0 ** math.floor(math.log10(looser)) / 2
        looser = float(f"{unit * math.ceil(looser / unit):.2g}")
        wanted = sampler.cost(Planner(sampler, planner.extrapolate, looser).cheapest())
        if wanted <= reach:
            advice = f"rmse={looser:g} is within reach; ask for that, or raise"
            if looser > 1e6 * rmse and sampler.request.levels is not None:
                advice = "The variance is vast, as on an unstable level: start higher, or raise"
            break
    return BudgetError(
        f"rmse={rmse:g} would cost about {cost + account.cost:.2g} particle-steps, but the budget "
        f"is {account.limit:.2g}. {advice} budget=." + sampler.request.default.remark
    )


def warning(sampler: Sampler, level: int, knows_bias: bool, *errors: np.ndarray | float) -> str:
    """Say how an estimate that ends on a `level` falls short of the request.

    Args:
        errors: the bias of the time step, the bias of finite replicates, and the standard error.
    """
    rmse, table = sampler.request.rmse, sampler.table
    step, size, noise = np.broadcast_arrays(*errors)
    if not np.isfinite(noise).all():
        return (
            "The error cannot be estimated, as some estimates are not finite, so rmse is not met."
        )
    if not knows_bias and len(table.usable) < 3 and sampler.request.levels is not None:
        return (
            f"The bias of level {level} is unknown, as the levels are too few to tell it, so "
            f"rmse={rmse:g} may not be met. Add levels, or leave them open."
        )
    if not knows_bias:
        return (
            f"The corrections had not begun to decay by level {table.top}, so the bias is unknown "
            "and the error bars cannot be trusted. The model may be stiff, chaotic or "
            "discontinuous: give the data a smaller step, or raise budget=."
        )
    error = np.hypot(step + size, noise)
    causes = {
        f"the bias of level {level}, where the time step is too coarse: use a higher level": step,
        "the ensemble's size, whose bias replicates cannot offset: use more particles": size,
        f"noise: use {sampler.against_noise}": noise,
    }
    cause = max(causes, key=lambda name: causes[name][error.argmax()])
    found = f"about {error.max():.2g}" if error.max() < math.inf else "unknown"
    return (
        f"The error is {found}, where rmse={rmse:g} was asked for. Most of it arises because of "
        f"{cause}, or leave that choice open and raise budget= if need be."
        + sampler.request.default.remark
    )
