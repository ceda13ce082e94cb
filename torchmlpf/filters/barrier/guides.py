"""The guides of a barrier option: a row of numbers per date, and a function that reads it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from ... import seeds
from ...calls.options import Options
from ...calls.runner import Runner
from ...checks import one_of, unchecked
from ...engines.run import History
from ...engines.rung import Rung
from ...errors import BudgetError
from . import pilot
from .terms import Contract, floored_log, one_each


@dataclass(frozen=True)
class PayoffGuide:
    """A function of the date and the state that steers particles toward a payoff.

    Attributes:
        rows: the guide's coefficients `(G, T - 1, w)` at each date but the last. `G` is the batch
            size, or 1 if the whole batch shares one guide.
        log: the function `(row, x) -> (...)` that gives the guide's logarithm at a row's date.
    """

    rows: np.ndarray
    log: Callable[[Tensor, Tensor], Tensor]


def choose(guide: Any, runner: Runner, contract: Contract, level: int) -> PayoffGuide:
    """Make the guide that `barrier_option` was asked for.

    Args:
        runner: one whose problem has no potential. It pays for any pilot run at `level`.
    """
    problem, seed = runner.problem, runner.streams.named("guide")
    unweighted = Options(ess_threshold=0).rung(problem).replace(level=level)
    times = problem.series.times[:1, 1:-1, None]
    if callable(guide):
        _require_positive(guide, runner, contract, unweighted.replace(particles=256), seed)
        return PayoffGuide(
            times, lambda row, x: floored_log(one_each("guide", guide(row[0], x), x))
        )
    if guide is None or (one_of("guide", guide, ("auto", "paper")) and times.size == 0):
        return PayoffGuide(times, lambda row, x: x.new_zeros(()))
    if guide == "paper":
        powers = np.arange(1, times.size + 1).reshape(times.shape) / (times.size + 1)
        return PayoffGuide(
            powers, lambda row, x: row[0] * floored_log((contract.price(x) - contract.strike).abs())
        )

    rung = unweighted.replace(particles=pilot.PARTICLES)
    cost, need = rung.cost(problem), 40.0 * pilot.PARTICLES * times.size
    budget, memory = runner.budget, runner.memory
    if cost > budget.left or need > memory.limit:
        raise BudgetError(
            f"Learning a guide would take {cost:.3g} particle-steps and {need / 1e9:.3g} GB, but "
            f"the limits are {budget.limit:.3g} and {memory.limit / 1e9:.3g} GB. Give a guide, "
            "or raise budget= or memory=."
        )
    with budget.spending(cost):
        rows = [
            pilot.learn(
                problem.select(np.array([entry])), contract, rung, seeds.derive(seed, entry)
            )
            for entry in range(problem.batch_size)
        ]
    return PayoffGuide(
        np.stack(rows),
        lambda row, x: pilot.piecewise_linear(row, contract.coordinate(contract.price(x))),
    )


def _require_positive(
    guide: Callable[[Tensor, Tensor], Tensor],
    runner: Runner,
    contract: Contract,
    rung: Rung,
    seed: int,
) -> None:
    """Refuse a guide that is not positive and finite between the barriers.

    A guide of 0 would drop paths that may yet pay, and nothing in the result would show it.
    """
    times = runner.problem.series.times[0, 1:-1]

    def check(history: History) -> None:
        for time, cloud in zip(times[history.first :], history.states, strict=False):
            x = cloud.flatten(0, 2)
            price = contract.price(x)
            with unchecked():
                value = one_each("guide", guide(x.new_tensor(time), x), x)
            # Far below the strike a power of the price is rounded to 0, where it does no harm.
            inside = ~contract.is_out(price) & (price.abs() > 1e-3 * abs(contract.strike))
            bad = inside & ~((value > 0) & value.isfinite())
            if bad.any():
                raise ValueError(
                    "guide must be positive and finite between the barriers, but is "
                    f"{float(value[bad][0]):g} at time {time:g} and price "
                    f"{float(price[bad][0]):g}. Return the guide itself, not its logarithm, and "
                    "add a small constant where it vanishes."
                )

    runner.admit([rung])
    runner.run(rung, seed, callback=check)
