"""Gives a guided result the filter's own moments, from a second run that waits until they are read.

A guide that looks ahead leaves clouds that follow the smoother. Dividing its twist out would give
the filter only by weights whose variance may be infinite. So every rung runs again, with a guide
that stops at the next row.
"""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any

import torch

from ..calls.budget import charge
from ..calls.runner import Runner
from ..checks import ordinary_mode, uncompiled, use_default_device
from ..engines.rung import Rung
from ..errors import warn
from ..guides.diagnostics import guide_warning
from ..multilevel.allocation import round_up
from ..multilevel.plans import Request
from ..problem.preserving import Preserved
from ..results.filtering import Cloud, Details, FilterResult, Level
from ..results.signed import Signed
from ..steps.proposals.guided import MYOPIC
from ..steps.step import BOOTSTRAP
from . import diagnostics
from .guiding import diagnosis
from .ladder import Ladder
from .pooling import filter_mean
from .sampler import FilterSampler

_MOMENTS = ("mean", "variance")
# The second run may take this many times the particle-steps of the first, or else this many.
_DEARER, _CHEAP = 16, 2e9


def guided_result(ladder: Ladder, data: Any, rmse: float | None) -> FilterResult:
    """Make the result of rungs whose guide looked ahead.

    The second run has a budget of its own. It cannot wait if it needs other ranks, or a gradient
    that may be that of a tensor outside the model.
    """
    runner, first = ladder.runner, ladder.filter_result(data, has_means=False)
    asked, learns = runner.options.rung(runner.problem), runner.problem.gradient
    is_put_off = runner.ranks.size == 1 and (runner.engine.compiles or not learns)
    kept = runner.problem.snapshot(learns) if is_put_off else runner.problem
    preserved = Preserved(kept, runner.problem.identity) if is_put_off else None

    @functools.cache
    @uncompiled
    def later() -> FilterResult:
        runner.budget.cost = 0.0
        with ordinary_mode(), runner.budget.bar.shown(), torch.set_grad_enabled(learns):
            use_default_device(kept.dynamics.device)
            problem = preserved.restored(kept, "the filter's moments") if preserved else kept
            again = dataclasses.replace(ladder, runner=runner.replace(problem=problem))
            return _second_run(again, asked, rmse).filter_result(first._data)

    def level(i: int, own: Level) -> Level:
        def of(side: str, *names: str) -> Any:
            part = getattr(own, side)
            return part and part._deferring(lambda: getattr(later().levels[i], side), *names)

        fine, coarse = (of(side, *_MOMENTS, "increments") for side in ("fine", "coarse"))
        return dataclasses.replace(own, fine=fine, coarse=coarse, stderr=of("stderr", "mean"))

    if not is_put_off:
        later()
    return dataclasses.replace(
        first,
        stderr=first.stderr and first.stderr._deferring(lambda: later().stderr, "mean"),
        bias=first.bias and first.bias._deferring(lambda: later().bias, "mean"),
        levels=tuple(level(i, own) for i, own in enumerate(first.levels)),
        lag=asked.lag,
        _probabilities=asked.quantiles,
        _details=_TwoRuns(first._details, lambda: later()._details),
    )._deferring(later, *_MOMENTS, *["quantiles"] * bool(asked.quantiles))


@dataclass(frozen=True)
class _TwoRuns:
    """The `Details` of a guided result. The last cloud has no twist, so it is the filter's."""

    first: Details
    later: Any

    def unbiased_likelihood(self) -> Signed:
        return self.first.unbiased_likelihood()

    def cloud(self) -> Cloud:
        return self.first.cloud()

    def unnormalized(self) -> Signed:
        return self.later().unnormalized()

    def replicates(self) -> FilterResult | None:
        return self.later().replicates()

    def __reduce__(self) -> tuple[Any, ...]:
        return _TwoRuns, (self.first, functools.partial(_given, self.later()))


def _given(details: Details) -> Details:
    return details


def _second_run(ladder: Ladder, asked: Rung, rmse: float | None) -> Ladder:
    """Run the rungs again, and with them the pairs that the bias of the mean is judged by."""
    runner, problem, runs = ladder.runner, ladder.runner.problem, ladder.runs
    summaries = {"lag": asked.lag, "quantiles": asked.quantiles}
    found = diagnosis(runner, rmse, of_moments=True)
    is_blind = found.doubt and not found.blind_collapsed
    template = runs[0].rung.replace(**summaries).with_proposal(BOOTSTRAP if is_blind else MYOPIC)
    if found.doubt and found.blind_collapsed and not diagnosis(runner, rmse).doubt:
        warn(guide_warning(problem, found.doubt, "filter's moments"))

    lowest = min(ladder.pairs[-1].rung.level - 3, runs[-1].rung.level + 1) if ladder.pairs else 0
    wanted = [run for run in ladder.pairs if run.rung.level >= lowest or rmse is None]
    own = [run.rung.level for run in runs[1:]]
    firsts = runs + [run for run in wanted if run.rung.level not in own]
    rungs = [run.rung.replace(step=template.step, **summaries) for run in firsts]
    if rmse is None:
        seconds = runner.run_whole(rungs, "moments")
    else:
        seconds = runner.run_in_pieces(_enlarged(runner, template, rungs, rmse))
    diagnostics.diagnose_moments(problem, seconds[: len(runs)], runs[0].side_totals)
    merged = [
        dataclasses.replace(
            second,
            rung=first.rung.replace(**summaries),
            totals=first.side_totals,
            **{name: getattr(first, name) for name in ("ess", "states", "log_weights")},
        )
        for first, second in zip(firsts, seconds, strict=True)
    ]
    by_level = {run.rung.level: run for run in merged[1:]}
    pairs = [by_level[run.rung.level] for run in wanted]
    return Ladder(runner, merged[: len(runs)], pairs, ladder.weights, ladder.pilot_cost)


def _enlarged(runner: Runner, template: Rung, rungs: list[Rung], rmse: float) -> list[Rung]:
    """Give the rungs the particles that keep their O(1/N) errors small, if that is not too dear."""
    problem = runner.problem
    sampler = FilterSampler(runner, template, Request(rmse), filter_mean, diagnostics.diagnose)
    level, sampler.pilot_size = min(rungs[0].level, runner.guides.level) + 1, 128
    allowed = min(max(_DEARER * charge(problem, rungs), _CHEAP), runner.budget.left / 2)
    if 4 * 16 * 128 * sampler.steps(level, True) > allowed:
        return rungs
    sampler.measure(level)
    floors = [sampler.floor(level, coupled) for coupled in (False, True)]
    wanted = [
        rung.replace(particles=max(rung.particles, round_up(floors[rung.coupled], 16)))
        for rung in rungs
    ]
    share = min(allowed / max(charge(problem, wanted), 1.0), 1.0)
    return [
        old.replace(particles=max(int(share * new.particles), old.particles))
        for old, new in zip(rungs, wanted, strict=True)
    ]
