"""What the filters return. Shapes are given for one filter; batch axes come before them."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

from torch import Tensor

from ..data.observations import ObservedPath
from ..multilevel.telescope import Telescope
from . import plots
from .display import NO_STDERR, axis_and_values, count, engine_line, frame, headline, single_series
from .signed import Signed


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


def moment_columns(
    mean: Tensor, variance: Tensor, stderr: Errors | None, bias: Errors | None
) -> dict[str, Tensor]:
    """Name the columns that every filter's `to_pandas` begins with."""
    errors = {name: part.mean for name, part in {"stderr": stderr, "bias": bias}.items() if part}
    return {"mean": mean, "variance": variance, **errors}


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
            time step; `None` when there are too few levels to tell. On a path it is against the
            grid's finest level, and gives a likely size with no dependable sign.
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
    _telescope: Telescope
    lag: int
    quantiles: Tensor | None
    _probabilities: tuple[float, ...]
    _remarks: tuple[str, ...]

    @cached_property
    def unbiased_likelihood(self) -> Signed:
        """The telescoping sum of the likelihoods: unbiased for the finest level, but signed."""
        return self._details.unbiased_likelihood()

    @cached_property
    def unnormalized(self) -> Signed:
        """`(T, k)`: the functional under the unnormalised filter, telescoped; never smoothed."""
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
        """A `DataFrame` of the estimates at each time and the ESS, on the data's own index."""
        data = single_series(self._data, self.mean, "to_pandas")
        columns = moment_columns(self.mean, self.variance, self.stderr, self.bias)
        columns |= {f"{100 * p:.12g}%": values for p, values in self._quantiles().items()}
        if self.levels:
            columns["ess"] = self.levels[0].fine.ess[:, None]
        return frame(data, columns)

    def plot(self) -> Any:
        """A matplotlib figure of the data, the mean with its band, and the ESS.

        The band spans the outermost quantiles if there are two, and else two standard deviations.
        """
        data = single_series(self._data, self.mean, "plot")
        is_path = isinstance(data, ObservedPath)
        return plots.filter_figure(
            *axis_and_values(data),
            self.mean,
            self.variance,
            {f"level {rung.level}": rung.fine.ess / rung.particles for rung in self.levels},
            overlay=not self._functional and not is_path,
            quantiles=self._quantiles(),
            name=f"smoothed mean, lag {self.lag}" if self.lag else "filter mean",
            data_name="slope of the path" if is_path else "data",
        )

    def _quantiles(self) -> dict[float, Tensor]:
        if self.quantiles is None:
            return {}
        return dict(zip(self._probabilities, self.quantiles, strict=True))

    def __repr__(self) -> str:
        errors = [part.log_likelihood if part else None for part in (self.stderr, self.bias)]
        lines = [headline("log-likelihood", self.log_likelihood, *errors)]
        if self.copies == 1:
            lines.append(NO_STDERR)
        sizes = {"particles": [f"{rung.particles:,}" for rung in self.levels]}
        least = {"least ESS": [f"{rung.fine.ess.min():,.0f}" for rung in self.levels]}
        lines.append(self._telescope.table(sizes, least))
        settings = [count(self.copies, "replicate"), self.scheme]
        settings += [f"{self.coupling} coupling"] if self.coupling else []
        settings += self._remarks
        settings += [f"lag {self.lag}"] if self.lag else []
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
    _telescope: Telescope

    def __repr__(self) -> str:
        lines = [headline("value", self.value, self.stderr, self.bias)]
        if self.stderr is None:
            lines.append(NO_STDERR)
        lines.append(self._telescope.table({"particles": [f"{n:,}" for n in self.particles]}))
        lines.append(f"{count(self.copies, 'replicate')}, {self.cost:.2g} particle-steps")
        return "\n".join([*lines, engine_line(self.engine, self.engine_reason)])
