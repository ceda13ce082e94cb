"""The results of `fit` and of its profiles. Their tensors are float64, on the CPU."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...checks import one_of
from ...model import Diffusion
from ...tables import number, table, with_error
from ..names import among, labels
from . import figures


@dataclass(frozen=True, repr=False, eq=False)
class Profile:
    """The log-likelihood of one parameter, with the others at their best for each of its values.

    Attributes:
        interval: the confidence interval. An end that the data do not set is that of the range.
        values, log_likelihood, stderr: the points of the profile, and their Monte Carlo errors.
        cutoff: how far the smoothed profile falls at the ends of the interval. Without Monte Carlo
            error it would be 1.92 for a `confidence` of 0.95.
    """

    name: str
    interval: tuple[float, float]
    confidence: float
    values: Tensor
    log_likelihood: Tensor
    stderr: Tensor
    cutoff: float
    _curve: tuple[np.ndarray, np.ndarray]
    _is_cut_short: bool

    @property
    def _title(self) -> str:
        low, high = self.interval
        interval = f"{100 * self.confidence:g}% interval {low:.4g} to {high:.4g}"
        remark = "\nIt was cut short, so the interval may be too wide." * self._is_cut_short
        return f"Profile of {self.name}: {interval}{remark}"

    def __repr__(self) -> str:
        points = zip(self.values.tolist(), self.log_likelihood, self.stderr, strict=True)
        rows = [(f"{x:.4g}", with_error(y, error)) for x, y, error in points]
        return f"{self._title}\n{table([self.name, 'log-likelihood'], rows)}"

    def plot(self) -> Any:
        """Return a matplotlib figure of the points, the smoothed profile and the interval."""
        points = torch.stack([self.values, self.log_likelihood, self.stderr]).numpy()
        return figures.profile_figure(
            self._title, self.name, points, self._curve, self.cutoff, self.interval
        )


@dataclass(frozen=True, repr=False)
class FitSummary:
    """A summary that prints a table, which is held in `rows[label][column]`."""

    title: str
    rows: dict[str, dict[str, float]]
    remarks: tuple[str, ...]

    def __repr__(self) -> str:
        def cells(row: dict[str, float]) -> list[str]:
            digit = max(row["stderr"], row["sd"] / 100)
            return [number(value, digit) for value in row.values()]

        body = [[label, *cells(row)] for label, row in self.rows.items()]
        return "\n".join([self.title, table(["", "estimate", "sd", "stderr"], body), *self.remarks])


@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """A maximum-likelihood estimate.

    Attributes:
        estimate: the value of each free parameter.
        sd: its statistical standard error, from the observed information. It is infinite along a
            flat direction, and NaN on a bound or if the fit ended before it was measured.
        stderr: its Monte Carlo error, which is how much it would vary with the seed.
        covariance: `(K, K)`, that of all free numbers, in the order of `summary().rows`.
        log_likelihood, log_likelihood_stderr: the value at the estimate, from fresh filters, and
            its Monte Carlo error.
        converged: whether the fit has shown that it is within `tolerance` of the maximum.
        model: a copy of the model, with the estimates as its values.
        levels: the levels of the filters with which it ended.
        cost: the particle-steps that it took.
    """

    estimate: dict[str, Tensor]
    sd: dict[str, Tensor]
    stderr: dict[str, Tensor]
    covariance: Tensor
    log_likelihood: Tensor
    log_likelihood_stderr: Tensor
    converged: bool
    model: Diffusion
    levels: tuple[int, ...]
    proposal: str
    engine: str
    engine_reason: str | None
    cost: float
    _is_continuous: bool
    _declined: str | None
    _remarks: tuple[str, ...]
    _trace: tuple[np.ndarray, np.ndarray]
    _profiler: Callable[[str, float], Profile]
    _profiles: dict[tuple[str, float], Profile] = field(default_factory=dict)

    def profile(self, name: str, *, confidence: float = 0.95) -> Profile:
        """Return the profile likelihood of a parameter, or of an entry such as `"mu[0]"`.

        It runs further filters, with the fit's own options and limits, in this process alone.
        """
        one_of("name", name, self._labels)
        if not (isinstance(confidence, float) and 0 < confidence < 1):
            raise ValueError(
                f"confidence must be strictly between 0 and 1, such as 0.95, but is {confidence!r}."
            )
        if (name, confidence) not in self._profiles:
            self._profiles[name, confidence] = self._profiler(name, confidence)
        return self._profiles[name, confidence]

    @property
    def _labels(self) -> list[str]:
        return labels({name: value.shape for name, value in self.estimate.items()})

    def summary(self) -> FitSummary:
        """Return a table with a row for each free number."""
        first, last = self.levels[0], self.levels[-1]
        where = f"level {last}" if first == last else f"levels {first} to {last}"
        where = f"in continuous time, from {where}" if self._is_continuous else f"on {where}"
        value = with_error(self.log_likelihood, self.log_likelihood_stderr.clamp(min=1e-4))
        title = f"Maximum likelihood {where}: {value}, {'not ' * (not self.converged)}converged\n"
        title += f"{self.cost:.3g} particle-steps, {self.proposal} proposal"
        if self._declined and self.proposal != "guided":
            title += f" (no guide, as {self._declined})"
        title += f", {self.engine} engine"
        title += f" ({self.engine_reason})" if self.engine_reason else ""
        columns = {name: _flat(getattr(self, name)) for name in ("estimate", "sd", "stderr")}
        rows = {
            label: {name: float(column[k]) for name, column in columns.items()}
            for k, label in enumerate(self._labels)
        }
        return FitSummary(title, rows, self._remarks)

    def __repr__(self) -> str:
        return repr(self.summary())

    def plot(self, names: str | Sequence[str] | None = None) -> Any:
        """Return a matplotlib figure of the way up: the log-likelihood, and some of the numbers."""
        shapes = {name: value.shape for name, value in self.estimate.items()}
        every, chosen = self._labels, among(shapes, names)[: figures.MOST_PANELS]
        points, heights = self._trace
        ends = (_flat(part)[chosen] for part in (self.estimate, self.sd))
        return figures.trace_figure([every[k] for k in chosen], heights, points[:, chosen], *ends)


def _flat(values: Mapping[str, Tensor]) -> np.ndarray:
    return torch.cat([value.flatten() for value in values.values()]).numpy()
