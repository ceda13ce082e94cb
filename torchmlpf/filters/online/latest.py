"""Computes an online filter's estimates at its latest row, and diagnoses that row."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

from torch import Tensor

from ...clouds.history import living_moments, weights_and_values
from ...engines.rung import Rung
from ...engines.tensor.filter import RowSummary
from ...multilevel.telescope import Pooled, Telescope, log_mean_exp, replicate_weights
from ...problem.problem import Problem
from ...resampling import quantiles
from ...results.filtering import Cloud
from ...results.layout import Layout
from .. import diagnostics
from ..pooling import pooled_moments, sum_of_rungs, total_log_likelihood
from .position import Memory


class Latest:
    """The estimates at the latest time, pooled and summed just as a batch filter's are."""

    def __init__(self, problem: Problem, rungs: Sequence[Rung], memories: Sequence[Memory]) -> None:
        layout, probabilities = Layout.of(problem), rungs[0].quantiles
        self._layout, self._memories = layout, memories
        self._shares = [replicate_weights(memory.increments)[..., -1:] for memory in memories]
        moments, sketches = [], []
        for memory, shares in zip(memories, self._shares, strict=True):
            weights, values = weights_and_values(problem, memory.states, memory.log_weights)
            mean, variance = (part[:, :, :, None] for part in living_moments(weights, values))
            moments.append(pooled_moments(mean, variance, shares))
            if probabilities:
                points = quantiles.grid(probabilities, weights.device)
                sketches.append(quantiles.sketch(weights, values, points)[:, :, :, None])
        likelihood = _likelihood(problem, rungs, memories)
        means, variances = (_sum(problem, rungs, parts) for parts in zip(*moments, strict=True))

        def only_row(values: Tensor | None) -> Tensor | None:
            return None if values is None else values[:, 0]

        self.log_likelihood = layout.shaped(total_log_likelihood(likelihood))
        self.mean = layout.moment(means.value[:, 0])
        self.variance = layout.moment(variances.value[:, 0].clamp(min=0))
        self.stderr = layout.errors(likelihood.stderr, only_row(means.stderr))
        self.bias = layout.errors(likelihood.bias, only_row(means.bias))
        self.quantiles = None
        if probabilities:
            found = quantiles.telescoped(sketches, self._shares, probabilities)
            self.quantiles = layout.shaped(found[:, :, 0])

    @cached_property
    def cloud(self) -> Cloud:
        rungs = zip(self._memories, self._shares, strict=True)
        return self._layout.cloud([(m.states, m.log_weights, shares) for m, shares in rungs])


def _sum(problem: Problem, rungs: Sequence[Rung], parts: Sequence[Pooled]) -> Telescope:
    terms = [part.term(rung.level) for rung, part in zip(rungs, parts, strict=True)]
    return sum_of_rungs(problem, rungs[0], terms, terms[1:])


def _likelihood(problem: Problem, rungs: Sequence[Rung], memories: Sequence[Memory]) -> Telescope:
    return _sum(problem, rungs, [log_mean_exp(memory.increments.sum(-1)) for memory in memories])


def diagnose_row(
    problem: Problem,
    rungs: Sequence[Rung],
    before: Sequence[Memory],
    after: Sequence[Memory],
    summaries: Sequence[RowSummary],
) -> None:
    """Apply a batch filter's checks to one row, without reporting filters that died earlier."""
    found = []
    for rung, old, new in zip(rungs, before, summaries, strict=True):
        ess, lost, gone = new.ess[..., None], new.lost[..., None], old.ess[..., None] == 0
        dead = ess == 0
        # If it is the last filters that diverge, then all of them count as diverged.
        fatal = (dead & (lost > 0)) | (gone & (lost > 0).flatten(0, 1).any(0))
        diagnostics.require_survivors(problem, rung.level, fatal)
        found.append(
            [
                diagnostics.lost_particles(problem, rung.level, lost),
                diagnostics.no_weight_left(problem, rung.level, dead & ~gone),
                diagnostics.broken_functional(problem, rung.level, new.mean[:, :, :, None], dead),
                diagnostics.collapsed_ess(problem, rung.level, ess, rung.particles),
            ]
        )
    for messages in zip(*found, strict=True):
        diagnostics.warn_once(messages)
    # A condition that lasts is reported at rows 1, 2, 4, 8, ..., and not at every one.
    is_due = problem.first_row & (problem.first_row + 1) == 0
    few = diagnostics.few_values(problem, after[0].states, after[0].log_weights)
    if few and (
        is_due or not diagnostics.few_values(problem, before[0].states, before[0].log_weights)
    ):
        diagnostics.warn_once([few])
    if is_due:
        totals = [memory.increments.sum(-1) for memory in after]
        living = [total.where(total.isfinite(), total.amax(1, keepdim=True)) for total in totals]
        diagnostics.warn_once(map(diagnostics.uneven_replicates, (r.level for r in rungs), living))
        diagnostics.check_steps(problem, rungs[-1].level, after[-1].states)
        diagnostics.check_decay(_likelihood(problem, rungs, after), rungs[0].replicates)
