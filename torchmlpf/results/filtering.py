"""What the filters return. Shapes are given for one filter; batch axes come before them."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol, TypeVar

from torch import Tensor

from ..multilevel.telescope import Telescope
from . import display
from .deferred import Deferrable
from .entries import Entry, Total
from .signed import Signed

Result = TypeVar("Result", bound="FilterResult")


@dataclass(frozen=True)
class Side(Deferrable):
    """The estimates of one filter: the fine or the coarse side of a rung.

    Attributes:
        log_likelihood: the log-likelihood of all the data, in float64.
        mean, variance: the moments of the functional, `(T, k)`.
        increments: each row's part of the log-likelihood, `(T,)`.
        ess: the effective sample size of one replicate, averaged over the replicates, `(T,)`.
    """

    log_likelihood: Tensor
    mean: Tensor = field(repr=False)
    variance: Tensor = field(repr=False)
    increments: Tensor = field(repr=False)
    ess: Tensor = field(repr=False)

    def _at(self, entry: Entry) -> Side:
        moments = entry.rows(self.mean), entry.rows(self.variance)
        by_row = entry.rows(self.increments, -1), entry.rows(self.ess, -1)
        return Side(entry.pick(self.log_likelihood), *moments, *by_row)


@dataclass(frozen=True)
class Errors(Deferrable):
    """A standard error or a bias, for each of the estimates."""

    log_likelihood: Tensor
    mean: Tensor = field(repr=False)

    def _at(self, entry: Entry) -> Errors:
        return Errors(entry.pick(self.log_likelihood), entry.rows(self.mean))


def estimates_at(result: Any, entry: Entry) -> dict[str, Any]:
    """Return the fields that every filter's result has, for one entry of its batch."""
    return {
        "log_likelihood": entry.pick(result.log_likelihood),
        "mean": entry.rows(result.mean),
        "variance": entry.rows(result.variance),
        "stderr": result.stderr and result.stderr._at(entry),
        "bias": result.bias and result.bias._at(entry),
        "_data": entry.data,
        "_total": result._total and result._total.at(entry),
    }


@dataclass(frozen=True)
class Level:
    """A rung: one filter, or a coupled pair at `level` and the level below.

    Attributes:
        particles: the number of particles in each replicate.
        stderr: the standard errors of what this rung adds, or `None` with one replicate.
        weight: what fine less coarse is multiplied by. It differs from 1 on the finest rungs of a
            request that extrapolates.
    """

    level: int
    particles: int
    fine: Side
    coarse: Side | None
    stderr: Errors | None = None
    weight: float = 1.0

    def _at(self, entry: Entry) -> Level:
        coarse = None if self.coarse is None else self.coarse._at(entry)
        stderr = None if self.stderr is None else self.stderr._at(entry)
        return replace(self, fine=self.fine._at(entry), coarse=coarse, stderr=stderr)


@dataclass(frozen=True)
class Cloud:
    """The last particles of each rung.

    Attributes:
        fine, coarse: the states of each side, `(levels, particles, dim)`.
        fine_log_weights, coarse_log_weights: their normalised log-weights, `(levels, particles)`.
            They are `-inf` where a rung is shorter than the longest, and on the lowest rung's
            coarse side.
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


@dataclass(frozen=True)
class _EntryDetails:
    """The `Details` of one entry, which are taken from those of the `whole` batch."""

    whole: FilterResult
    entry: Entry

    def unbiased_likelihood(self) -> Signed:
        return self.whole.unbiased_likelihood[self.entry.index]

    def unnormalized(self) -> Signed:
        return Signed(*map(self.entry.rows, vars(self.whole.unnormalized).values()))

    def cloud(self) -> Cloud:
        return Cloud(*map(self.entry.pick, vars(self.whole.cloud).values()))

    def replicates(self) -> FilterResult | None:
        apart = self.whole.replicates
        return None if apart is None else apart._at(self.entry.of_replicates())


@dataclass(frozen=True, repr=False, eq=False)
class FilterResult(Deferrable):
    """The estimates of a particle filter or a multilevel filter.

    With batch axes, `result[i]` or `result[p, s]` is the result of one entry, at its series' own
    length. Its `cost` stays that of the whole call.

    Attributes:
        log_likelihood: the log of the non-negative product estimator, in float64.
        mean, variance: the moments of the functional under the filter, `(T, k)`.
        stderr: the standard errors, or `None` with one replicate.
        bias: the estimate's expectation less the continuous-time value, as far as it is due to the
            time step; `None` when there are too few levels to tell. On a path it is against the
            grid's finest level, and gives a likely size with no dependable sign.
        levels: the rungs, coarsest first.
        cost: the particle-steps spent in all, of which `pilot_cost` went into a pilot.
        engine: `"fused"` or `"torch"`; `engine_reason` says why `"auto"` did not fuse.
        proposal: `"bootstrap"` or `"guided"`, whichever ran.
        copies: the number of replicates.
        lag: the number of later rows that `mean`, `variance` and `quantiles` are conditioned on. It
            is 0 for the filter.
        quantiles: the functional's quantiles `(Q, T, k)` at the `Q` probabilities that were asked
            for, or `None`.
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
    proposal: str
    coupling: str | None
    copies: int
    _data: Any
    _functional: bool
    _names: tuple[str, ...] | None
    _total: Total | None
    _details: Details
    _telescope: Telescope
    lag: int
    quantiles: Tensor | None
    _probabilities: tuple[float, ...]
    _remarks: tuple[str, ...]
    _declined: str | None

    @cached_property
    def unbiased_likelihood(self) -> Signed:
        """The telescoping sum of the likelihoods, under the rungs' weights: unbiased but signed."""
        return self._details.unbiased_likelihood()

    @cached_property
    def unnormalized(self) -> Signed:
        """The telescoped, never smoothed, functional under the unnormalised filter, `(T, k)`."""
        return self._details.unnormalized()

    @cached_property
    def cloud(self) -> Cloud:
        """The last particles of all replicates, laid side by side."""
        return self._details.cloud()

    @cached_property
    def replicates(self) -> FilterResult | None:
        """The same result before pooling, with a leading axis of copies."""
        return self._details.replicates()

    def __getitem__(self: Result, index: int | tuple[int, ...]) -> Result:
        return self._at(Entry.of(index, self.log_likelihood.shape, self._data))

    def _at(self: Result, entry: Entry) -> Result:
        # The samples of an unbiased filter share their levels, which so lack the axis of copies.
        batch = self.levels[0].fine.log_likelihood.shape
        own = entry.within(len(batch))
        return replace(
            self,
            **estimates_at(self, entry),
            levels=tuple(level._at(own) for level in self.levels),
            quantiles=None if self.quantiles is None else entry.rows(self.quantiles),
            _telescope=self._telescope.mapped(lambda v: own.pick(v.reshape(batch)).reshape(-1)),
            _details=_EntryDetails(self, entry),
        )

    def to_pandas(self) -> Any:
        """Return a `DataFrame` of the estimates and the ESS at each time, on the data's index."""
        return display.moment_frame(self, ess=self.levels[0].fine.ess)

    def plot(self) -> Any:
        """Return a matplotlib figure of the data, the mean with its band, and the ESS.

        The band spans the outermost quantiles if there are two, and else two standard deviations.
        """
        name = f"smoothed mean, lag {self.lag}" if self.lag else "filter mean"
        ess = {f"level {rung.level}": rung.fine.ess / rung.particles for rung in self.levels}
        return display.state_plot(self, name, is_state=not self._functional, ess=ess)

    def __repr__(self) -> str:
        lines = display.likelihood_lines(self)
        if self.copies == 1:
            lines.append(display.NO_STDERR)
        sizes = {"particles": [f"{rung.particles:,}" for rung in self.levels]}
        least = {"least ESS": [f"{rung.fine.ess.min():,.0f}" for rung in self.levels]}
        lines.append(self._telescope.table(sizes, least))
        settings = [display.count(self.copies, "replicate"), self.scheme]
        settings += [f"{self.coupling} coupling"] if self.coupling else []
        settings += self._remarks
        settings += [f"lag {self.lag}"] if self.lag else []
        return display.with_provenance(self, lines, settings)


@dataclass(frozen=True, repr=False, eq=False)
class Estimate:
    """A multilevel estimate of an expectation or a price.

    Attributes:
        stderr: the standard errors, or `None` with one replicate.
        bias: the estimate's expectation less the continuous-time value; `None` with few levels.
        levels, particles: each rung's level, and its number of particles per replicate.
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
        lines = [display.headline("value", self.value, self.stderr, self.bias)]
        if self.stderr is None:
            lines.append(display.NO_STDERR)
        lines.append(self._telescope.table({"particles": [f"{n:,}" for n in self.particles]}))
        return display.with_provenance(self, lines, [display.count(self.copies, "replicate")])
