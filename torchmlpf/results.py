"""What the filters return. Shapes are given for one filter; batch axes come before them."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import torch
from torch import Tensor

from . import plots
from .data import Observations, ObservedPath
from .signed import Signed
from .tables import number, table, with_error


@dataclass(frozen=True)
class Side:
    """One filter of a rung.

    Attributes:
        log_likelihood: in float64.
        mean, variance: `(T, k)`, of the functional.
        increments: `(T,)`, which sum to the log-likelihood.
        ess: `(T,)`, the effective sample size of one replicate, averaged over them.
    """

    log_likelihood: Tensor
    mean: Tensor = field(repr=False)
    variance: Tensor = field(repr=False)
    increments: Tensor = field(repr=False)
    ess: Tensor = field(repr=False)


@dataclass(frozen=True)
class Errors:
    """A standard error or a bias, for each of the estimates."""

    log_likelihood: Tensor
    mean: Tensor = field(repr=False)


@dataclass(frozen=True)
class Level:
    """A rung: one filter, or a coupled pair at `level` and the level below.

    Attributes:
        particles: in each replicate.
        stderr: of what this rung adds to the estimates; `None` with one replicate.
    """

    level: int
    particles: int
    fine: Side
    coarse: Side | None
    stderr: Errors | None = None


@dataclass(frozen=True)
class Cloud:
    """The last particles of each rung.

    Attributes:
        fine, coarse: `(levels, particles, dim)`.
        fine_log_weights, coarse_log_weights: `(levels, particles)`, normalised. They are `-inf`
            where a rung is shorter than the longest, and on the lowest rung's coarse side.
    """

    fine: Tensor
    coarse: Tensor
    fine_log_weights: Tensor
    coarse_log_weights: Tensor

    def __repr__(self) -> str:
        return f"Cloud(shape={tuple(self.fine.shape)})"


class Details(Protocol):
    """The parts of a result that are worked out only when someone asks for them."""

    def unbiased_likelihood(self) -> Signed: ...
    def unnormalized(self) -> Signed: ...
    def cloud(self) -> Cloud: ...
    def replicates(self) -> FilterResult | None: ...


@dataclass(frozen=True, repr=False, eq=False)
class FilterResult:
    """The estimates of a particle filter or a multilevel filter.

    Attributes:
        log_likelihood: the log of the non-negative product estimator, in float64.
        mean, variance: `(T, k)`, of the functional under the filter.
        stderr: `None` with one replicate.
        bias: the estimate's expectation less the continuous-time value, as far as it is due to the
            time step; `None` when there are too few levels to tell.
        levels: the rungs, coarsest first.
        cost: particle-steps spent, with any pilot's, which `pilot_cost` gives alone.
        engine: `"fused"` or `"torch"`; `engine_reason` says why `"auto"` did not fuse.
        copies: the number of replicates.
        lag: how many later rows `mean`, `variance` and `quantiles` are given; 0 for the filter.
        quantiles: `(Q, T, k)`, for the `Q` probabilities that were asked for, or `None`.
    """

    log_likelihood: Tensor
    mean: Tensor
    variance: Tensor
    stderr: Errors | None
    bias: Errors | None
    levels: tuple[Level, ...]
    cost: float
    pilot_cost: float
    engine: str
    engine_reason: str | None
    scheme: str
    coupling: str | None
    copies: int
    _data: Any
    _functional: bool
    _details: Details
    lag: int = field(default=0, kw_only=True)
    quantiles: Tensor | None = field(default=None, kw_only=True)
    _probabilities: tuple[float, ...] = field(default=(), kw_only=True)

    @cached_property
    def unbiased_likelihood(self) -> Signed:
        """The telescoping sum of the rungs' likelihoods: unbiased for the finest level, but signed."""
        return self._details.unbiased_likelihood()

    @cached_property
    def unnormalized(self) -> Signed:
        """`(T, k)`: the functional under the unnormalised filter, as a telescoping sum."""
        return self._details.unnormalized()

    @cached_property
    def cloud(self) -> Cloud:
        """The last particles, those of all replicates side by side."""
        return self._details.cloud()

    @cached_property
    def replicates(self) -> FilterResult | None:
        """The same result before pooling, with a leading axis of copies."""
        return self._details.replicates()

    def to_pandas(self) -> Any:
        """A `DataFrame` of the mean, its errors, the variance and the ESS, on the data's index."""
        data = single_series(self._data, self.mean, "to_pandas")
        columns = {"mean": self.mean, "variance": self.variance}
        for name, errors in (("stderr", self.stderr), ("bias", self.bias)):
            if errors is not None:
                columns[name] = errors.mean
        return frame(data, {**columns, "ess": self.levels[0].fine.ess[:, None]})

    def plot(self) -> Any:
        """A matplotlib figure of the data, the filter mean with its band, and the ESS."""
        data = single_series(self._data, self.mean, "plot")
        ess = {f"level {rung.level}": rung.fine.ess / rung.particles for rung in self.levels}
        return plots.filter_figure(
            *axis_and_values(data), self.mean, self.variance, ess, overlay=not self._functional
        )

    def __repr__(self) -> str:
        stderr = self.stderr and self.stderr.log_likelihood
        head = f"log-likelihood  {with_error(self.log_likelihood, stderr)}"
        if self.bias is not None:
            head += f"   time-step bias {number(self.bias.log_likelihood, stderr, signed=True)}"
        lines = [head]
        if self.copies == 1:
            lines.append("(no standard error from one replicate: pass replicates=16)")
        rows = []
        for rung in self.levels:
            part = rung.fine.log_likelihood - (rung.coarse.log_likelihood if rung.coarse else 0)
            text = with_error(
                part, rung.stderr and rung.stderr.log_likelihood, signed=bool(rung.coarse)
            )
            rows.append([rung.level, f"{rung.particles:,}", text, f"{rung.fine.ess.min():,.0f}"])
        lines.append(table(["level", "particles", "contribution", "least ESS"], rows))
        settings = [f"{self.copies} replicate{'s' * (self.copies > 1)}", self.scheme]
        settings += [f"{self.coupling} coupling"] if self.coupling else []
        lines.append(", ".join([*settings, f"{self.cost:.2g} particle-steps"]))
        lines.append(engine_line(self.engine, self.engine_reason))
        return "\n".join(lines)


@dataclass(frozen=True, repr=False, eq=False)
class Estimate:
    """An expectation or a price.

    Attributes:
        stderr: `None` with one replicate.
        bias: the estimate's expectation less the continuous-time value; `None` with few levels.
        levels, particles: of each rung; `particles` is per replicate.
        contributions: what each rung adds to `value`, along the first axis.
    """

    value: Tensor
    stderr: Tensor | None
    bias: Tensor | None
    levels: tuple[int, ...]
    particles: tuple[int, ...]
    contributions: Tensor
    copies: int
    cost: float
    engine: str
    engine_reason: str | None

    def __repr__(self) -> str:
        head = f"value  {with_error(self.value, self.stderr)}"
        if self.bias is not None:
            head += f"   time-step bias {number(self.bias, self.stderr, signed=True)}"
        if self.stderr is None:
            head += "\n(no standard error from one replicate: pass replicates=16)"
        rows = [
            [level, f"{particles:,}", number(part, signed=True)]
            for level, particles, part in zip(
                self.levels, self.particles, self.contributions, strict=True
            )
        ]
        return "\n".join([
            head,
            table(["level", "particles", "contribution"], rows),
            f"{self.copies} replicate{'s' * (self.copies > 1)}, {self.cost:.2g} particle-steps",
            engine_line(self.engine, self.engine_reason),
        ])  # fmt: skip


def engine_line(engine: str, reason: str | None) -> str:
    return f"engine: {engine}" + (f" (not fused, as {reason})" if reason else "")


def single_series(data: Any, mean: Tensor, call: str) -> Observations | ObservedPath:
    """The data of a result without batch axes."""
    if mean.ndim != 2:
        raise ValueError(
            f"{call} shows one filter, but this result has the batch axes {tuple(mean.shape[:-2])}. "
            "Run the case that you want to see by itself."
        )
    return data


def axis_and_values(data: Observations | ObservedPath) -> tuple[Any, Tensor]:
    """What a plot shows of the data. For a path, that is its mean slope over each step."""
    if isinstance(data, ObservedPath):
        ends = data.values[: len(data) * data._points + 1 : data._points]
        return data.times, ends.diff(dim=0) / data.step
    index = data.index.to_timestamp() if hasattr(data.index, "asfreq") else data.index
    return index if index is not None and index.dtype.kind == "M" else data.times, data.values


def frame(data: Observations | ObservedPath, columns: dict[str, Tensor]) -> Any:
    """Columns `(T, k)` as a `DataFrame`; several components are numbered `mean_0`, `mean_1`, ..."""
    try:
        import pandas
    except ImportError:
        raise ImportError("to_pandas needs pandas. Install it with `pip install pandas`.") from None
    flat = {
        name if values.shape[1] == 1 else f"{name}_{j}": values[:, j]
        .detach()
        .to("cpu", torch.float64)
        .numpy()
        for name, values in columns.items()
        for j in range(values.shape[1])
    }
    index = pandas.Index(data.times.numpy(), name="time") if data.index is None else data.index
    return pandas.DataFrame(flat, index=index)
