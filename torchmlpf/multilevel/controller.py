"""Runs a multilevel method to a requested error. Every `rmse=` comes through here.

This is the loop of Giles, "Multilevel Monte Carlo path simulation": measure the levels, choose how
many of them and how many samples, run, and add samples or levels until the error is met.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from ..errors import BudgetError, DivergenceError, warn
from .allocation import Planner, as_sizes, round_up
from .sampler import FEWEST_FOR_A_VARIANCE, LevelStatistics, Outcome, Plan, Sampler

S = TypeVar("S", bound=Sampler)

_HIGHEST = 12  # the level up to which a pilot adds levels
_HIGHEST_DIVERGING = 9  # the level beyond which no finer step is expected to cure a divergence
_PILOT_GROWTH = 64  # the factor by which a pilot grows while its replicates are too small
_PILOT_SHARE = 0.12  # the share of the planned work that may go into a better pilot
_ROUNDS = 20


def run_to_tolerance(candidates: Sequence[S]) -> tuple[S, list[Any]]:
    """Bring an estimate within the requested error, or warn that it is not.

    Args:
        candidates: the same method under settings that are worth a trial, the likeliest first.

    Returns:
        The sampler that holds the estimate, and the runs of the pairs, on consecutive levels, that
        its bias can be judged by.
    """
    pilot = Pilot(candidates[0])
    pilot.add_levels()
    sampler, table = candidates[0], candidates[0].table
    if not _can_plan(pilot):  # One more run shows the caller where it fails.
        request = sampler.request
        levels = request.levels or range(table.top, table.top + 1)
        sizes = [sampler.pilot_size] * len(levels)
        if request.sizes is not None:
            sizes = as_sizes("particles", request.sizes, len(levels), request.decay)
        sampler.run(Plan(levels, tuple(sizes), request.replicates or sampler.pilot_replicates))
        sampler.diagnose()
        warn(f"The pilot found no usable estimates up to level {table.top}, so rmse is not met.")
        return sampler, []
    pilot = _improve(pilot, candidates[1:])
    plan = pilot.planner().cheapest()
    _require_budget(pilot, plan)
    outcome, variance = _carry_out(pilot, plan)
    chosen: Any = pilot.sampler
    chosen.diagnose()
    if message := _verdict(pilot, outcome, variance):
        warn(message)
    trusted = chosen.table.usable if pilot.knows_bias else ()
    return chosen, [chosen.table.pairs[level].source for level in trusted]


class Pilot:
    """Measures a sampler's levels with small samples, until their corrections can be extrapolated.

    Attributes:
        knows_bias: whether the bias can be told from the corrections.
        work: the running time that has gone into measuring, in the sampler's units.
    """

    def __init__(self, sampler: Sampler) -> None:
        self.sampler, self.table, self.request = sampler, sampler.table, sampler.request
        self.account, self.knows_bias, self.work = sampler.account, False, 0.0
        self._first_size = sampler.pilot_size
        self._fail_when_fine: np.ndarray | None = None

    def planner(self, rmse: float | None = None) -> Planner:
        return Planner(self.sampler, self.knows_bias, rmse)

    def add_levels(self, lowest: int = 1) -> None:
        """Go up the levels from `lowest`, with larger replicates wherever they are starved."""
        sampler, table, request = self.sampler, self.table, self.request
        levels = sampler.pilot_levels(_HIGHEST)
        if not levels:  # Only one level is available.
            self.measure(levels.start - 1, coupled=False)
        first, failures = max(levels.start, lowest), 0
        for level in range(first, levels.stop):
            found = self.measure(level)
            if self._set_aside_hopeless(found):
                return self.add_levels()
            while found.starved and not (failures and found.lifeless) and self._may_grow(level):
                sampler.pilot_size *= 4
                found = self.measure(level)
            failures = failures + 1 if found.lifeless else 0
            if table.is_conclusive(request.rmse) and self._is_within_reach():
                break
            covers_given = request.levels is not None and level >= request.levels[-1]
            if covers_given and table.is_decaying(request.rmse):  # Finer ones would only add noise.
                break
            if failures >= 3 and (level >= _HIGHEST_DIVERGING or not found.diverged):
                break
            if (covers_given or level >= first + 2) and not self._is_affordable(level + 1):
                break
        # Two pairs are too few to show a decay. They still give a size, if no more can be had.
        only_two = request.levels is not None and len(table.usable) == 2
        complete = table.top == table.order.finest
        self.knows_bias = table.is_decaying(request.rmse) or complete or only_two

    def enlarge(self, plan: Plan, spare_work: float) -> bool:
        """Measure the plan's levels again with four times the samples, within `spare_work`."""
        sampler, top = self.sampler, self.table.top
        levels = [level for level in self.table.usable if level >= min(plan.levels[0], top - 2)]
        if not levels or sampler.pilot_size >= sampler.largest_pilot:
            return False
        samples = 4 * sampler.pilot_size * sampler.pilot_replicates
        if samples * sum(sampler.work(level, True) for level in levels) > spare_work:
            return False
        if (
            samples * sum(sampler.steps(level, True) for level in levels)
            > self.account.budget_left / 10
        ):
            return False
        sampler.pilot_size *= 4
        for level in levels:
            self.measure(level)
        # What looked like noise may have been a correction that had not yet begun to fall.
        doubtful = self.knows_bias and not self.table.is_conclusive(self.request.rmse)
        may_rise = self.request.levels is None or top < self.request.levels[-1]
        if doubtful and may_rise and self._is_affordable(top + 1):
            self.add_levels(top + 1)
        return True

    def measure(self, level: int, coupled: bool = True) -> LevelStatistics:
        found = self.sampler.measure(level, coupled)
        self.work += found.samples * self.sampler.work(level, coupled)
        return found

    def _is_affordable(self, level: int, growth: int = 1) -> bool:
        sampler = self.sampler
        cost = growth * sampler.pilot_size * sampler.pilot_replicates * sampler.steps(level, True)
        return cost <= min(self.account.budget_left / 4, sampler.dearest_pilot)

    def _may_grow(self, level: int) -> bool:
        small = self.sampler.pilot_size < _PILOT_GROWTH * self._first_size
        return small and self._is_affordable(level, growth=4)

    def _is_within_reach(self) -> bool:
        """Tell whether the plan stays near enough to the measured levels, or is refused anyway."""
        if self.sampler.reach == math.inf:
            return True
        plan = Planner(self.sampler, extrapolate=True).cheapest()
        near = plan.levels[-1] <= self.table.top + self.sampler.reach
        return near or self.sampler.cost(plan) > self.account.budget_left

    def _set_aside_hopeless(self, found: LevelStatistics) -> bool:
        """Stop serving the batch entries that no level will cure, and tell whether there were any.

        They would otherwise drive the whole batch to the finest levels and the largest sizes. An
        entry that fails may only be stiff, which one small filter on a fine level shows. What
        was measured with the hopeless entries is dropped.
        """
        sampler = self.sampler
        if not found.failed.any() or (found.failed == sampler.served).all():
            return False
        if self._fail_when_fine is None:
            level = (self.request.levels or sampler.pilot_levels(_HIGHEST_DIVERGING))[-1]
            while (
                level
                and sampler.pilot_size * sampler.steps(level, False) > self.account.budget_left / 4
            ):
                level -= 1
            self._fail_when_fine = sampler.fails_on(level)
        hopeless = found.failed & self._fail_when_fine
        if hopeless.any():
            sampler.served, sampler.pilot_size = sampler.served & ~hopeless, self._first_size
            self.table.pairs.clear()
        return bool(hopeless.any())


def _can_plan(pilot: Pilot) -> bool:
    """Tell whether the pilot gave finite statistics for the levels that a plan may have."""
    table, levels = pilot.table, pilot.request.levels
    stable = table.usable.start - 1
    if levels is not None and stable > levels[0]:
        if table.usable and table.pairs[stable].diverged:
            raise DivergenceError(
                f"Some filters on level {stable - 1} had no particle left, so no error can be met "
                f"from level {levels[0]}. Start from level {stable} or above, or leave levels open."
            )
        return False
    if table.usable:
        return True
    if table.pairs and table.top == table.order.finest:  # Having no bias, it needs no pair.
        pilot.measure(table.top, coupled=False)
    return table.top in table.singles and table.singles[table.top].is_finite


def _improve(pilot: Pilot, rivals: Sequence[Sampler]) -> Pilot:
    """Spend a share of the planned work on a larger pilot and on the rivals, and keep the best."""
    account, wasted = pilot.account, 0.0
    # Rivals get replicates as large as the share for pilots lets them have, to be judged fairly.
    plan, work = _enlarged(pilot, wasted, 1 / (1 + len(rivals)))
    for sampler in rivals:
        spare = _spare_work(pilot, plan, work, wasted)
        if not pilot.table.usable or pilot.work >= 2 * spare or 10 * account.cost >= account.budget:
            continue
        rival = Pilot(sampler)
        sampler.pilot_size, sampler.served = pilot.sampler.pilot_size, pilot.sampler.served
        rival.add_levels(pilot.table.usable.start)
        stable = rival.table.usable and rival.table.usable.start <= plan.levels[0] + 1
        usable = rival.table.usable if sampler.request.levels is None else stable
        # The pilots are noisy, so the likelier setting stands unless it is clearly beaten.
        if rival.knows_bias and usable and _appraise(rival)[1] < 0.7 * work:
            wasted += pilot.work
            pilot = rival
            plan, work = _appraise(pilot)
        else:
            wasted += rival.work
    _enlarged(pilot, wasted, 1.0)
    return pilot


def _appraise(pilot: Pilot) -> tuple[Plan, float]:
    """Return the cheapest plan by this pilot's statistics, and the work that it would take."""
    planner = pilot.planner()
    plan = planner.cheapest()
    return plan, planner.work(plan)


def _spare_work(pilot: Pilot, plan: Plan, work: float, wasted: float) -> float:
    """Return the work that may still go into pilots; none if the plan is far beyond the budget."""
    hopeful = pilot.table.pairs and pilot.sampler.cost(plan) <= 16 * pilot.account.budget_left
    return _PILOT_SHARE * work - pilot.work - wasted if hopeful else 0.0


def _enlarged(pilot: Pilot, wasted: float, share: float) -> tuple[Plan, float]:
    """Enlarge the pilot while this share of the spare work allows it, and then appraise it."""
    plan, work = _appraise(pilot)
    while pilot.enlarge(plan, share * _spare_work(pilot, plan, work, wasted)):
        plan, work = _appraise(pilot)
    return plan, work


def _require_budget(pilot: Pilot, plan: Plan) -> None:
    """Refuse a plan that is beyond the budget, and name an error that is within it."""
    sampler, account, rmse = pilot.sampler, pilot.account, pilot.request.rmse
    cost = sampler.cost(plan)
    if cost <= pilot.account.budget_left:
        return
    reach = 0.6 * (account.budget_left - account.cost)  # with room for a pilot that misjudges
    advice, looser, wanted = "Raise", rmse, cost
    for _ in range(40 if reach > 0 else 0):
        # No method's cost falls faster than this as the error grows, so no answer is skipped.
        looser = float(f"{looser * max((wanted / reach) ** 0.25, 1.5):.1g}")
        wanted = sampler.cost(pilot.planner(looser).cheapest())
        if wanted <= reach:
            advice = f"rmse={looser:g} is within reach; ask for that, or raise"
            if looser > 1e6 * rmse and pilot.request.levels is not None:
                advice = "The variance is vast, as on an unstable level: start higher, or raise"
            break
    raise BudgetError(
        f"rmse={rmse:g} would cost about {cost + account.cost:.2g} particle-steps, but the budget "
        f"is {account.budget:.2g}. {advice} budget=."
    )


def _carry_out(pilot: Pilot, plan: Plan) -> tuple[Outcome, np.ndarray]:
    """Run the plan, and then whatever more its own errors call for. Also return its variance."""
    sampler, table = pilot.sampler, pilot.table
    foreseen: dict[tuple[int, bool], np.ndarray] = {}  # the unit variances from before the run
    for _ in range(_ROUNDS):
        foreseen = {rung: foreseen.get(rung, table.unit_variance(*rung)) for rung in plan.rungs}
        outcome = sampler.run(plan)
        done, planner = outcome.plan, pilot.planner()
        variance = _believed_variance(outcome, [foreseen[rung] for rung in done.rungs])
        if done.levels[0] < sampler.lowest:  # The run has shown that level to be unstable.
            plan = planner.cheapest()
        elif not np.isfinite(variance).all():
            break
        else:
            following = _next_plan(planner, done, variance)
            if following is None:
                break
            plan, is_fresh = following
            foreseen = {} if is_fresh else foreseen
        if sampler.cost(plan) > pilot.account.budget_left:
            break
    return outcome, variance


def _believed_variance(outcome: Outcome, unit_variances: Sequence[np.ndarray]) -> np.ndarray:
    """Blend the measured variance with the foreseen one, for as long as the draws are few.

    Stopping when a noisy variance happens to be low would overstate the accuracy.
    """
    foreseen, measured = (1 / outcome.plan.samples) @ np.stack(unit_variances), outcome.variance
    if not np.isfinite(measured).all():
        return measured
    if outcome.draws < FEWEST_FOR_A_VARIANCE:
        return foreseen
    doubt = 16 / (16 + outcome.draws)
    return (1 - doubt) * measured + doubt * np.clip(foreseen, measured, 3 * measured)


def _next_plan(planner: Planner, done: Plan, variance: np.ndarray) -> tuple[Plan, bool] | None:
    """Choose the cheaper of extending what is done and a fresh plan, and tell if it is the latter.

    Returns `None` if the error is met, or if the caller's sizes leave nothing to add.
    """
    sampler, request = planner.sampler, planner.request
    finest = planner.finest_levels(done.levels[-1])[0] if planner.extrapolate else done.levels[-1]
    levels = request.levels or range(done.levels[0], finest + 1)
    if sampler.single_level and len(levels) > 1:
        return planner.cheapest(), True
    allowed = planner.allowed_variance(levels[-1])
    excess = float((variance / allowed).max())
    if excess <= 1 and levels == done.levels:
        return None
    # Replicates are added a part at a time, since each part makes the variance better known.
    more = round_up(max(0.7 * done.replicates * (excess - 1), 0), sampler.replicate_multiple)
    sizes = done.sizes + planner.sized(levels).sizes[len(done.sizes) :]
    extended = Plan(levels, sizes, done.replicates + more)
    pinned = request.replicates is not None and more > 0
    if pinned and request.sizes is not None:
        return None
    # The table may promise less variance than the run had, and a fresh plan must allow for that.
    promised = planner.table.variance(done)
    caution = min(max(float((promised / allowed).max()) / max(excess, 1e-300), 0.01), 1.0)
    if pinned:
        return planner.cheapest(0.85 * caution), True
    fresh = planner.cheapest(caution)
    return (fresh, True) if 0 < planner.work(fresh) < planner.work(extended) else (extended, False)


def _verdict(pilot: Pilot, outcome: Outcome, variance: np.ndarray) -> str | None:
    """Say how the estimate falls short of the request, if it does."""
    rmse, table, level = pilot.request.rmse, pilot.table, outcome.plan.levels[-1]
    if not np.isfinite(variance).all():
        return (
            "The error cannot be estimated, as some estimates are not finite, so rmse is not met."
        )
    if not pilot.knows_bias and len(table.usable) < 3 and pilot.request.levels is not None:
        return (
            f"The bias of level {level} is unknown, as the levels are too few to tell it, so "
            f"rmse={rmse:g} may not be met. Add levels, or leave them open."
        )
    if not pilot.knows_bias:
        return (
            f"The corrections had not begun to decay by level {table.top}, so the bias is unknown "
            "and the error bars cannot be trusted. The model may be stiff, chaotic or "
            "discontinuous: give the data a smaller step, or raise budget=."
        )
    step, size, noise = np.broadcast_arrays(
        pilot.planner().step_bias(level), outcome.size_bias, np.sqrt(variance)
    )
    error = np.hypot(step + size, noise)
    if error.max() <= 1.05 * rmse:
        return None
    causes = {
        f"the bias of level {level}, where the time step is too coarse: use a higher level": step,
        "the ensemble's size, whose bias replicates cannot offset: use more particles": size,
        f"noise: use {pilot.sampler.against_noise}": noise,
    }
    cause = max(causes, key=lambda name: causes[name][error.argmax()])
    found = f"about {error.max():.2g}" if error.max() < math.inf else "unknown"
    return (
        f"The error is {found}, where rmse={rmse:g} was asked for. Most of it arises because of "
        f"{cause}, or leave that choice open and raise budget= if need be."
    )
