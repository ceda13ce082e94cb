"""What `check_fit` returns. Shapes are given for one series; batch axes come before them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...data.dates import as_text
from ...data.grid import padded_times
from ...data.observations import Observations
from ...results import display
from ...results.entries import Entry
from ...results.plots import as_array
from ...tables import table, with_error
from . import panels
from .verdict import FALSE_ALARMS, Verdict, judge

BAND = (0.05, 0.5, 0.95)
_WORST, _FAULTS, _SHOWN = 3, 3, 8
_MANY_TIES = 0.03  # Values that are this probable, on average, make the verdict depend on the seed.


@dataclass(frozen=True, repr=False, eq=False)
class FitCheck:
    """Each row of data, held against its prediction from the rows before it.

    With batch axes, `result[i]` or `result[p, s]` is the check of one entry, at its series' own
    length. In the whole result, the rows that pad a short series are NaN, with log scores of 0.

    Attributes:
        pit: the probability integral transform, `(T, k)`: the predicted probability of a lower
            value. A count or a censored value gets a random point between `P(Y < y)` and
            `P(Y ≤ y)`. Under the true model, each column is uniform and independent over the rows.
            It is NaN where a value is missing, and after a row that no particle could produce.
        residuals: the normal scores of `pit`, `(T, k)`, which are standard normal under the true
            model. They stay finite where `pit` rounds to 0 or 1. Beyond about ±3.5 they may be
            extrapolated, and then give the size of an outlier only roughly.
        stderr: the Monte Carlo error of each residual, `(T, k)`, or `None` with one replicate.
        quantiles: the quantiles `(Q, T, k)` of each value's predictive law, at the `Q`
            probabilities that were asked for. At missing rows after the last data they are the
            forecast.
        log_scores: the log predictive density of each row, `(T,)`, which is 0 at a missing row.
        level: the level that the filter ran on.
        bias: if the level was chosen, a cautious estimate of the root mean square bias that the
            time step leaves in the residuals; otherwise `None`.
        particles: the number of particles in each replicate.
        copies: the number of replicates.
        scheme: the scheme that ran.
        proposal: `"bootstrap"` or `"guided"`, whichever ran.
        engine: `"fused"` or `"torch"`.
        engine_reason: why `engine="auto"` did not fuse, or `None`.
        cost: the particle-steps that the whole call spent, with its pilots.
    """

    pit: Tensor
    residuals: Tensor
    stderr: Tensor | None
    quantiles: Tensor
    log_scores: Tensor
    level: int
    bias: float | None
    particles: int
    copies: int
    scheme: str
    proposal: str
    engine: str
    engine_reason: str | None
    cost: float
    _data: Any
    _probabilities: tuple[float, ...]
    _band: Tensor  # the quantiles at `BAND`
    _ties: Tensor  # the predicted probability of each very value
    _variance: Tensor | None  # the Monte Carlo variance of `log_likelihood`
    _declined: str | None

    @property
    def log_likelihood(self) -> Tensor:
        """The sum of the log scores."""
        return self.log_scores.sum(-1)

    @property
    def p_value(self) -> Tensor:
        """The p-value of the hypothesis that the residuals are independent and standard normal.

        It joins tests of each column's level, spread, shape, outliers, autocorrelation and cycles.
        The series of a list are pooled, and each row of `params` has its own. It is 0 if the model
        cannot produce some row, and NaN if all rows are missing.
        """
        values = [verdict.p_value for verdict in self._verdicts]
        return self.log_scores.new_tensor(values).reshape(self._groups)

    @property
    def looks_like_noise(self) -> Tensor:
        """Whether `p_value` is at least 0.01, as it is for a true model 99 times in 100."""
        return self.p_value >= FALSE_ALARMS

    def __getitem__(self, index: int | tuple[int, ...]) -> FitCheck:
        entry = Entry.of(index, self.log_scores.shape[:-1], self._data)
        names = "pit", "residuals", "quantiles", "_band", "_ties", *["stderr"] * (self.copies > 1)
        parts: dict[str, Any] = {name: entry.rows(getattr(self, name)) for name in names}
        if self._variance is not None:
            parts["_variance"] = entry.pick(self._variance)
        return replace(self, **parts, log_scores=entry.rows(self.log_scores, -1), _data=entry.data)

    def to_pandas(self) -> Any:
        """Return a `DataFrame` of the data, the quantiles, the residuals and the log scores.

        It has the data's index. For a list of series, the number of the series comes before that.
        """
        if self._is_list and not self._groups:
            return display.stacked_frames([self[i].to_pandas() for i in range(len(self._data))])
        data = display.single_series(self._data, self.pit, "to_pandas")
        columns = {"data": data.values, **display.quantile_columns(self)}
        columns |= {"pit": self.pit, "residual": self.residuals}
        columns |= {} if self.stderr is None else {"stderr": self.stderr}
        names = data._columns if data.values.shape[1] > 1 else None
        return display.frame(data, {**columns, "log_score": self.log_scores}, names)

    def plot(self) -> Any:
        """Return a matplotlib figure of the data on their predictive band, and of the residuals.

        The residuals are shown over time, in a normal quantile plot, and by their autocorrelation.
        The band spans the outermost quantiles, and a forecast is shaded. For a list of series, the
        data are plotted against their predictions, and the residuals are pooled.
        """
        if self._groups:
            raise ValueError(
                f"plot shows one row of params, but this result has {self._groups[0]}. Pick one, "
                "as in result[0].plot()."
            )
        ends, band, chosen = (BAND[0], BAND[-1]), self._band, self._probabilities
        if len(chosen) > 1:
            ends, band = (min(chosen), max(chosen)), band.clone()
            for side, p in zip((0, -1), ends, strict=True):
                band[..., side, :, :] = self.quantiles[..., chosen.index(p), :, :]
        bands = as_array(band).reshape(-1, *band.shape[-3:])
        label = f"{100 * ends[0]:g}% to {100 * ends[1]:g}%"
        shown = list(map(display.shown_data, self._series))
        if any(data._dates is None for data in self._series):  # Dates and numbers share no axis.
            pairs = zip(shown, self._series, strict=True)
            shown = [replace(own, times=data.times.numpy()) for own, data in pairs]
        return panels.check_figure(shown, bands, self._pooled[0], label)

    @property
    def _is_list(self) -> bool:
        return isinstance(self._data, tuple)

    @property
    def _series(self) -> tuple[Observations, ...]:
        return self._data if self._is_list else (self._data,)

    @property
    def _names(self) -> tuple[str, ...]:
        return display.column_labels(self._series[0])

    @property
    def _groups(self) -> tuple[int, ...]:
        """The batch axes without that of the series."""
        return tuple(self.log_scores.shape[: -1 - self._is_list])

    @property
    def _pooled(self) -> np.ndarray:
        """The residuals as `(rows of params, series, T, k)`."""
        return as_array(self.residuals).reshape(-1, len(self._series), *self.pit.shape[-2:])

    @cached_property
    def _verdicts(self) -> list[Verdict]:
        times = padded_times([data.times.numpy() for data in self._series])
        scores = as_array(self.log_scores).reshape(self._pooled.shape[:-1])
        verdicts = []
        for residuals, own in zip(self._pooled, scores, strict=True):
            verdict = judge(residuals, times, self._names)
            if len(impossible := np.argwhere(own == -math.inf)):
                fault = f"no particle could produce {self._place(*impossible[0])}"
                verdict = Verdict(0.0, (fault, *verdict.faults))
            verdicts.append(verdict)
        return verdicts

    def _when(self, series: int, row: int) -> str:
        data = self._series[series]
        if data._dates is not None:
            return as_text(data._dates[row])
        time = float(data.times[row])
        return f"{time:.{4 + math.ceil(math.log10(max(abs(time) / data.step, 1)))}g}"

    def _place(self, series: int, row: int) -> str:
        return f"row {row} (at {self._when(series, row)})" + f" of series {series}" * self._is_list

    def _worst_rows(self) -> str:
        residuals, band = self._pooled[0], as_array(self._band)
        band = band.reshape(-1, *band.shape[-3:])
        sizes, rows = np.where(np.isnan(residuals), -1, np.abs(residuals)), []
        for place in np.argsort(-sizes, None, kind="stable")[: min(_WORST, (sizes >= 0).sum())]:
            s, row, j = map(int, np.unravel_index(place, sizes.shape))
            low, _, high = band[s, :, row, j]
            value, interval = float(self._series[s].values[row, j]), f"{low:.5g} to {high:.5g}"
            cells = [row, self._when(s, row), self._names[j], f"{value:.5g}", interval]
            rows.append([s] * self._is_list + [*cells, f"{residuals[s, row, j]:+.2f}"])
        header = ["row", "time", "column", "value", "90% predicted", "residual"]
        return table(["series"] * self._is_list + header, rows)

    def __repr__(self) -> str:
        lines = [_sentence(verdict) for verdict in self._verdicts[:_SHOWN]]
        if self._groups:
            lines = [f"[{i}] {line}" for i, line in enumerate(lines)]
            lines += [f"({self._groups[0] - _SHOWN:,} more)"] * (self._groups[0] > _SHOWN)
        elif len(seen := self.residuals[~self.residuals.isnan()]):
            if self._ties.nanmean() > _MANY_TIES:
                lines += ["Counts and censored values get random residuals, so p varies by seed."]
            error = None if self._variance is None else self._variance.sum().sqrt().clamp(min=1e-4)
            finite, total = seen[seen.isfinite()], with_error(self.log_scores.sum(), error)
            moments = ""
            if len(finite) > 1:
                moments = f", mean {finite.mean():+.2f}, sd {finite.std():.2f}"
            lines += [f"{display.count(len(seen), 'residual')}{moments}; log-likelihood {total}"]
            lines += ["The worst rows:", self._worst_rows()]
        errors = []
        if self.stderr is not None and len(own := self.stderr[self.residuals.abs() < 3]):
            errors.append(f"Monte Carlo error {torch.sqrt(own.square().mean()):.2g}")
        if self.bias is not None:
            is_none = self.bias < 0.005
            errors.append(
                "no time-step bias found" if is_none else f"time-step bias {self.bias:.2f}"
            )
        lines += ["in the residuals: " + ", ".join(errors)] * bool(errors)
        sizes = display.count(self.copies, "replicate"), display.count(self.particles, "particle")
        settings = [f"level {self.level}", " of ".join(sizes), self.scheme]
        return display.with_provenance(self, lines, settings)


def _sentence(verdict: Verdict) -> str:
    if math.isnan(verdict.p_value):
        return "There are no residuals to judge, as every row is missing."
    if not verdict.faults:
        return f"The residuals look like noise (p = {verdict.p_value:.2g})."
    p_value = "p < 1e-12" if verdict.p_value < 1e-12 else f"p = {verdict.p_value:.2g}"
    faults = "; ".join(verdict.faults[:_FAULTS]) + "; and more" * (len(verdict.faults) > _FAULTS)
    return f"The residuals do not look like noise ({p_value}): {faults}."
