"""Runs a multilevel method to a requested error. Every `rmse=` comes through here.

This is the loop of Giles, "Multilevel Monte Carlo path simulation": measure the levels, choose how
many of them and how many samples, run, and add samples or levels until the error is met.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from ..errors import DivergenceError, warn
from . import shortfalls
from .allocation import Planner, as_sizes, round_up
from .plans import Plan
from .sampler import FEWEST_FOR_A_VARIANCE, Outcome, Sampler
from .statistics import LevelStatistics

S = TypeVar("S", bound=Sampler)

_HIGHEST = 12  # the level up to which a pilot adds levels
_HIGHEST_DIVERGING = 9  # the level beyond which no finer step is expected to cure a divergence
_PILOT_GROWTH = 64  # the factor by which a pilot grows while its replicates are too small
_QUICK = 3e7  # So many particle-steps take a fraction of a second.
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
    pilot.account.announce(None)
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
    least_cost, pilot = pilot.account.cost, _improve(pilot, candidates[1:])
    pilot.ease()
    plan = pilot.planner().cheapest()
    if not pilot.sampler.cost(plan) <= pilot.account.left:
        raise shortfalls.refusal(pilot.planner(), plan, least_cost)
    outcome, variance = _carry_out(pilot, plan)
    chosen: Any = pilot.sampler
    chosen.diagnose()
    plan, table = outcome.plan, chosen.table
    knows_bias = pilot.knows_bias or plan.depth > 0
    errors = table.step_bias(plan.levels[-1], plan.depth), outcome.size_bias, np.sqrt(variance)
    error = np.hypot(errors[0] + errors[1], errors[2]).max()
    if not (knows_bias and error <= 1.05 * chosen.request.rmse):
        warn(shortfalls.warning(chosen, plan.levels[-1], knows_bias, *errors))
    trusted = table.usable if knows_bias else ()
    return chosen, [table.pairs[level].source for level in trusted]


class Pilot:
    """Measures a sampler's levels with small samples, until their corrections can be extrapolated.

    Attributes:
        knows_bias: whether the bias can be told from the corrections.
        is_hopeful: whether plans still count on their own runs to tell the measured levels' bias.
        work: the running time that has gone into measuring, in the sampler's units.
    """

    def __init__(self, sampler: Sampler) -> None:
        self.sampler, self.table, self.request = sampler, sampler.table, sampler.request
        self.account, self.knows_bias, self.work = sampler.account, False, 0.0
        self._first_size = sampler.pilot_size
        self._fail_when_fine: np.ndarray | None = None
        self._planner: Planner | None = None
        self.is_hopeful = sampler.may_hope

    def planner(self) -> Planner:
        """Return a planner for the statistics as they stand, which keeps the plans it has made."""
        planner, stance = self._planner, (self.knows_bias, self._hopeful_from(self.knows_bias))
        if planner is None or (planner.extrapolate, planner.hopeful_from) != stance:
            planner = self._planner = Planner(self.sampler, stance[0], hopeful_from=stance[1])
        return planner

    def _hopeful_from(self, knows_bias: bool) -> float:
        if not (self.sampler.may_hope and knows_bias):
            return math.inf
        return 0 if self.is_hopeful else self.table.top + 1

    def ease(self) -> None:
        """Loosen an error that is only a default, for as long as meeting it is too much work."""
        default = self.request.default
        while self.request.rmse < default.loosest and _appraise(self)[1] > default.work:
            looser = min(float(f"{1.2 * self.request.rmse:.2g}"), default.loosest)
            self.request = self.sampler.request = dataclasses.replace(self.request, rmse=looser)
            self._planner = None

    def run(self, plan: Plan) -> Outcome:
        self._planner = None
        self.account.announce(self.sampler.cost(plan))
        return self.sampler.run(plan)

    def add_levels(self, lowest: int = 1) -> None:
        """Go up the levels from `lowest`, with larger replicates where they are too small."""
        sampler, table, request = self.sampler, self.table, self.request
        levels = sampler.pilot_levels(_HIGHEST)
        if not levels:  # Only one level is available.
            self.measure(levels.start - 1, coupled=False)
        first, failures = max(levels.start, lowest), 0
        for level in range(first, levels.stop):
            found = self.measure(level)
            if self._set_aside_hopeless(found):
                return self.add_levels()
            while (
                found.has_too_few
                and not (failures and found.has_no_weight)
                and self._may_grow(level)
            ):
                sampler.pilot_size *= 4
                found = self.measure(level)
            failures = failures + 1 if found.has_no_weight else 0
            if self._is_high_enough():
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
        if samples * sum(sampler.steps(level, True) for level in levels) > self.account.left / 10:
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
        found, self._planner = self.sampler.measure(level, coupled), None
        self.work += found.samples * self.sampler.work(level, coupled)
        return found

    def _is_affordable(self, level: int, growth: int = 1) -> bool:
        sampler = self.sampler
        cost = growth * sampler.pilot_size * sampler.pilot_replicates * sampler.steps(level, True)
        return cost <= min(self.account.left / 4, sampler.dearest_pilot)

    def _may_grow(self, level: int) -> bool:
        small = self.sampler.pilot_size < _PILOT_GROWTH * self._first_size
        return small and self._is_affordable(level, growth=4)

    def _is_high_enough(self) -> bool:
        """Tell whether the bias is known, and a finer pair is not worth measuring before a plan."""
        sampler, table = self.sampler, self.table
        is_conclusive = table.is_conclusive(self.request.rmse)
        planner = Planner(sampler, is_conclusive, None, self._hopeful_from(is_conclusive))
        if any(planner.will_do(table.top, depth) for depth in planner.depths):
            return True
        if not is_conclusive:
            return False
        if not planner.depths and sampler.reach == math.inf:
            return True
        # One more correction may show that weights will do in place of several finer levels. If no
        # plan could have fewer samples there, and they are quick to draw, nothing is lost by it.
        samples = sampler.pilot_size * sampler.pilot_replicates
        is_free = samples <= sampler.fewest_samples
        is_quick = samples * sampler.steps(table.top + 1, True) < _QUICK
        if planner.depths and is_free and is_quick:
            return planner.will_do(table.top)
        plan, left = planner.cheapest(), self.account.left
        if plan.levels[-1] > table.top + sampler.reach:
            return sampler.cost(plan) > left
        if plan.levels[-1] <= table.top or not planner.depths:
            return True
        if sampler.cost(plan) > left * (100 if is_quick else 1):  # A refusal is to come soon.
            return True
        spare = planner.work(plan) * (1.0 if is_free else _PILOT_SHARE)
        return samples * sampler.work(table.top + 1, True) > spare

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
                level and sampler.pilot_size * sampler.steps(level, False) > self.account.left / 4
            ):
                level -= 1
            self._fail_when_fine = sampler.fails_on(level)
        hopeless = found.failed & self._fail_when_fine
        if hopeless.any():
            sampler.served, sampler.pilot_size = sampler.served & ~hopeless, self._first_size
            self.table.drop_pairs()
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
        if not pilot.table.usable or pilot.work >= 2 * spare or 10 * account.cost >= account.limit:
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
    most = 3 * pilot.request.default.work  # beyond which the error will be eased
    hopeful = work > most or pilot.sampler.cost(plan) <= 16 * pilot.account.left
    spare = _PILOT_SHARE * min(work, most) - pilot.work - wasted
    return spare if pilot.table.pairs and hopeful else 0.0


def _enlarged(pilot: Pilot, wasted: float, share: float) -> tuple[Plan, float]:
    """Enlarge the pilot while this share of the spare work allows it, and then appraise it."""
    plan, work = _appraise(pilot)
    while pilot.enlarge(plan, share * _spare_work(pilot, plan, work, wasted)):
        plan, work = _appraise(pilot)
    return plan, work


def _carry_out(pilot: Pilot, plan: Plan) -> tuple[Outcome, np.ndarray]:
    """Run the plan, and then whatever more its own errors call for. Also return its variance."""
    sampler, table = pilot.sampler, pilot.table
    foreseen: dict[tuple[int, bool], np.ndarray] = {}  # the unit variances from before the run
    for _ in range(_ROUNDS):
        unit_variances = zip(plan.rungs, table.unit_variances(plan), strict=True)
        foreseen = {rung: foreseen.get(rung, now) for rung, now in unit_variances}
        outcome = pilot.run(plan)
        pilot.ease()
        done, planner = outcome.plan, pilot.planner()
        expected = table.variance(done, [foreseen[rung] for rung in done.rungs])
        variance = _believed_variance(outcome, expected)
        if done.levels[0] < sampler.lowest:  # The run has shown that level to be unstable.
            plan = planner.cheapest()
        elif not np.isfinite(variance).all():
            break
        else:
            following = _next_plan(planner, done, variance)
            if following is None and pilot.is_hopeful:
                pilot.is_hopeful = False
                following = _next_plan(pilot.planner(), done, variance)
            if following is None:
                break
            plan, is_fresh = following
            foreseen = {} if is_fresh else foreseen
        if sampler.cost(plan) > pilot.account.left:
            break
    return outcome, variance


def _believed_variance(outcome: Outcome, foreseen: np.ndarray) -> np.ndarray:
    """Blend the measured variance with the foreseen one, for as long as the draws are few.

    Stopping when a noisy variance happens to be low would overstate the accuracy.
    """
    measured = outcome.variance
    if not np.isfinite(measured).all():
        return measured
    if outcome.draws < FEWEST_FOR_A_VARIANCE:
        return foreseen
    shrinkage = 16 / (16 + outcome.draws)
    return (1 - shrinkage) * measured + shrinkage * np.clip(foreseen, measured, 3 * measured)


def _next_plan(planner: Planner, done: Plan, variance: np.ndarray) -> tuple[Plan, bool] | None:
    """Choose the cheaper of extending what is done and a fresh plan, and tell if it is the latter.

    Returns `None` if the error is met, or if the caller's sizes leave nothing to add.
    """
    sampler, request = planner.sampler, planner.request
    finest, depth = done.levels[-1], done.depth
    if depth and not planner.will_do(finest, depth):  # The run has put the weights in doubt.
        fresh = planner.cheapest()
        return None if fresh == done else (fresh, True)
    if planner.extrapolate and not depth:
        finest = planner.finest_levels(finest)[0]
    levels = request.levels or range(done.levels[0], finest + 1)
    if sampler.single_level and len(levels) > 1:
        return planner.cheapest(), True
    allowed = planner.allowed_variance(levels, depth)
    excess = float((variance / allowed).max())
    if excess <= 1 and levels == done.levels:
        return None
    # Replicates are added a part at a time, since each part makes the variance better known.
    part = 0.7 * done.replicates * (excess - 1)
    more = round_up(part + sampler.spare_replicates(done), sampler.replicate_multiple) * (part > 0)
    sizes = done.sizes + planner.sized(levels, depth=depth).sizes[len(done.sizes) :]
    extended = Plan(levels, sizes, done.replicates + more, depth)
    pinned = request.replicates is not None and more > 0
    if pinned and request.sizes is not None:
        return None
    if not pinned and planner.work(extended) < planner.work(done, is_whole=True) / 2:
        return extended, False
    # The table may promise less variance than the run had, and a fresh plan must allow for that.
    promised = planner.table.variance(done)
    caution = min(max(float((promised / allowed).max()) / max(excess, 1e-300), 0.01), 1.0)
    if pinned:
        return planner.cheapest(0.85 * caution), True
    fresh = planner.cheapest(caution)
    is_new = planner.work(fresh) > 0 or (fresh.levels, fresh.depth) != (done.levels, depth)
    is_better = is_new and planner.work(fresh) < planner.work(extended)
    return (fresh, True) if is_better else (extended, False)
