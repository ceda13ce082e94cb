"""What the ensemble filters return. Shapes are for one filter; batch axes come before them."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ...calls.call import Call
from ...calls.options import Options
from ...checks import ordinary_mode
from ...results import display
from ...results.entries import Entry, Total
from ...results.filtering import Errors, estimates_at
from ...results.layout import Layout, presentation
from ...tables import table
from ..pooling import sum_of_rungs, total_errors
from .passes import Passes
from .run import EnsembleRun
from .sweep import Setup


@dataclass(frozen=True, repr=False, eq=False)
class EnsembleResult:
    """The estimates of an ensemble Kalman filter.

    With batch axes, `result[i]` or `result[p, s]` is the result of one entry, at its series' own
    length. Its `cost` stays that of the whole call.

    Attributes:
        log_likelihood: the log-density of the data under the Gaussian forecasts, in float64.
            Replicates are pooled as the log of their mean likelihood.
        mean, variance: the moments of the functional after each analysis, `(T, k)`.
        stderr: the standard errors, or `None` with one replicate.
        bias: the time-step bias, or `None` with fewer than three levels and no `rmse`. On given
            levels, two more small pairs are run for it. Neither it nor `stderr` holds the bias of
            a finite ensemble, which falls as `1 / particles`.
        levels, particles: each rung's level, and its number of members per replicate.
        cost: member-steps spent; `pilot_cost` is the part that went into sizing and `bias`.
        copies: the number of replicates.
    """

    log_likelihood: Tensor
    mean: Tensor
    variance: Tensor
    stderr: Errors | None
    bias: Errors | None
    levels: tuple[int, ...]
    particles: tuple[int, ...]
    cost: float
    pilot_cost: float
    scheme: str
    copies: int
    _data: Any
    _names: tuple[str, ...] | None
    _total: Total | None
    _source: _Source
    _part_of: tuple[EnsembleResult, Entry] | None = None

    @cached_property
    def covariance(self) -> Tensor:
        """The functional's covariance `(T, k, k)`, whose diagonal is `variance`.

        On several levels it may be indefinite.

        Unless the call had `covariance=True`, the first access repeats the run from its seed and a
        copy of the model, and raises if that gives another mean.
        """
        if self.variance.shape[-1] == 1:
            return self.variance[..., None]
        if self._part_of is not None:
            whole, entry = self._part_of
            return entry.rows(whole.covariance, -3)
        matrix = self._source.covariance()
        return matrix.diagonal_scatter(self.variance, dim1=-2, dim2=-1)

    @cached_property
    def replicates(self) -> EnsembleResult | None:
        """The same result before pooling, with a leading axis of copies."""
        if self._part_of is not None:
            whole, entry = self._part_of
            return None if whole.replicates is None else whole.replicates._at(entry.of_replicates())
        if self._source.apart:
            return None
        source = dataclasses.replace(self._source, apart=True)
        return dataclasses.replace(
            self, **source.estimates(), stderr=None, bias=None, _total=None, _source=source
        )

    def __getitem__(self, index: int | tuple[int, ...]) -> EnsembleResult:
        return self._at(Entry.of(index, self.log_likelihood.shape, self._data))

    def _at(self, entry: Entry) -> EnsembleResult:
        return dataclasses.replace(self, **estimates_at(self, entry), _part_of=(self, entry))

    def to_pandas(self) -> Any:
        """Return a `DataFrame` of the mean, its errors and the variance, on the data's index."""
        return display.moment_frame(self)

    def plot(self) -> Any:
        """Return a matplotlib figure of the data, and of the first few components with bands."""
        is_state = self._source.setup.problem.dynamics.functional is None
        return display.state_plot(self, "filter mean", is_state=is_state)

    def __repr__(self) -> str:
        setup, lines = self._source.setup, display.likelihood_lines(self)
        largest = [
            f"{name} at most {part.mean.detach().abs().nan_to_num(0.0).max():.2g}"
            for name, part in (("standard error", self.stderr), ("time-step bias", self.bias))
            if part is not None
        ]
        lines += [f"mean            {', '.join(largest)}"] * bool(largest)
        if self.copies == 1:
            lines.append(display.NO_STDERR)
        elif self.stderr is not None:
            lines.append("(these leave out the ensemble's own bias, which falls as 1 / particles)")
        rows = [[level, f"{n:,}"] for level, n in zip(self.levels, self.particles, strict=True)]
        settings = [display.count(self.copies, "replicate"), self.scheme]
        settings += [f"inflation {setup.inflation:g}"] * (setup.inflation != 1)
        settings += [f"localisation {setup.localisation:g}"] if setup.localisation else []
        return display.with_provenance(
            self, [*lines, table(["level", "particles"], rows)], settings
        )


@dataclass(frozen=True)
class _Source:
    """The run behind a result, and all that it takes to repeat that run.

    Attributes:
        memory: the limit in bytes on a repeat.
        apart: whether the result keeps the replicates apart.
    """

    setup: Setup
    run: EnsembleRun
    memory: float
    apart: bool = False

    def gathered(self, values: Tensor, pooled: Tensor | None = None) -> Tensor:
        """Lay out values `(B, R, 1, ...)` by replicate, or as `pooled`, or else as their mean."""
        shaped = Layout.of(self.setup.problem).shaped
        if self.apart:
            return torch.stack([shaped(each) for each in values[:, :, 0].unbind(1)])
        if pooled is None:
            pooled = values[:, 0] if values.shape[1] == 1 else values.mean(1)
        return shaped(pooled[:, 0])

    def estimates(self) -> dict[str, Any]:
        run, dtype = self.run, self.setup.problem.dynamics.dtype
        likelihood = run.pooled_log_likelihood()
        return {
            "log_likelihood": self.gathered(
                likelihood.each.masked_fill(run.failed[:, None, None], -torch.inf),
                likelihood.value.masked_fill(run.failed[:, None], -torch.inf),
            ),
            "mean": self.gathered(run.blanked(run.mean)).to(dtype),
            "variance": self.gathered(run.blanked(run.variance)).clamp(min=0).to(dtype),
        }

    def covariance(self) -> Tensor:
        run = self.run
        if run.covariance is None:
            with ordinary_mode(), torch.no_grad():
                passes = Passes(Call(Options(budget=math.inf, memory=self.memory)), self.setup)
                passes.admit(run.rungs, covariance=True)
                run = passes.repeat(run.rungs, run.pieces, covariance=True)
            first, again = (self.run.blanked(part.mean.detach()) for part in (self.run, run))
            spread = self.run.blanked(run.variance).abs().sqrt()
            close = (first - again).abs() <= 1e-3 * spread + 1e-6 * first.abs()
            if not (close | (first.isnan() & again.isnan())).all():
                raise RuntimeError(
                    "covariance comes from repeating the run, but that gave another mean: the "
                    "model or the functional is random, or reads something that has changed. Pass "
                    "covariance=True to keep it from the first run."
                )
        assert run.covariance is not None
        return self.gathered(self.run.blanked(run.covariance))


def ensemble_result(
    passes: Passes, run: EnsembleRun, pairs: Sequence[EnsembleRun], data: Any
) -> EnsembleResult:
    """Make the result of `run`, whose bias is judged by `pairs` with gains of their own."""
    problem, rungs, cost = passes.setup.problem, run.rungs, passes.budget.cost
    setup = dataclasses.replace(passes.setup, problem=problem.snapshot())
    source, layout = _Source(setup, run, passes.memory.limit), Layout.of(problem)
    # The rungs share a gain and are not independent, so their sum is a single term.
    totals = [
        sum_of_rungs(
            problem,
            rungs[0],
            [pool(run).term(rungs[-1].level)],
            [pool(pair).term(pair.rungs[0].level) for pair in pairs],
        )
        for pool in (EnsembleRun.pooled_log_likelihood, EnsembleRun.pooled_mean)
    ]
    return EnsembleResult(
        **source.estimates(),
        stderr=layout.errors(*(total.stderr for total in totals)),
        bias=layout.errors(*(total.bias for total in totals)),
        levels=tuple(rung.level for rung in rungs),
        particles=tuple(rung.particles for rung in rungs),
        cost=cost,
        pilot_cost=max(cost - sum(rung.cost(problem) for rung in rungs), 0.0),
        scheme=rungs[0].step.scheme.name,
        copies=run.replicates,
        **presentation(problem, data),
        _total=total_errors(totals[0], problem.batch, data),
        _source=source,
    )
