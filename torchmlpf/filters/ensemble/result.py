"""What the ensemble filters return. Shapes are for one filter; batch axes come before them."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ...engines.limits import Limits
from ...engines.validation import entry_point
from ...model import rebuilt
from ...results import plots
from ...results.display import NO_STDERR, axis_and_values, frame, headline, single_series
from ...results.filtering import Errors
from ...tables import table
from . import biases
from .runner import Runner, require_memory
from .sweep import Setup
from .track import Track


@dataclass(frozen=True, repr=False, eq=False)
class EnsembleResult:
    """The estimates of an ensemble Kalman filter.

    Attributes:
        log_likelihood: of the data under the filter's Gaussian forecasts, in float64.
        mean, variance: `(T, k)`, of the functional after each analysis.
        stderr: `None` with one replicate.
        bias: what the time step leaves; `None` with fewer than three levels and no `rmse`. Neither
            it nor `stderr` holds the bias of a finite ensemble, which falls as `1 / particles`.
        levels, particles: of each rung; `particles` is per replicate.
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
    _source: _Source

    @cached_property
    def covariance(self) -> Tensor:
        """`(T, k, k)`, whose diagonal is `variance`. On several levels it may be indefinite.

        Unless the call had `covariance=True`, the first access repeats the run to get it.
        """
        if self.variance.shape[-1] == 1:
            return self.variance[..., None]
        matrix = self._source.covariance()
        return matrix.diagonal_scatter(self.variance, dim1=-2, dim2=-1)

    @cached_property
    def replicates(self) -> EnsembleResult | None:
        """The same result before pooling, with a leading axis of copies."""
        if self._source.apart:
            return None
        source = dataclasses.replace(self._source, apart=True)
        return dataclasses.replace(
            self, **source.estimates(), stderr=None, bias=None, _source=source
        )

    def to_pandas(self) -> Any:
        """A `DataFrame` of the mean, the variance and the mean's errors, on the data's index."""
        columns = {"mean": self.mean, "variance": self.variance}
        for name, errors in (("stderr", self.stderr), ("bias", self.bias)):
            if errors is not None:
                columns[name] = errors.mean
        return frame(single_series(self._data, self.mean, "to_pandas"), columns)

    def plot(self) -> Any:
        """A matplotlib figure of the data, and the first few components with their bands."""
        times, values = axis_and_values(single_series(self._data, self.mean, "plot"))
        plain = self._source.setup.problem.dynamics.functional is None
        return plots.filter_figure(times, values, self.mean, self.variance, {}, overlay=plain)

    def __repr__(self) -> str:
        setup, errors = self._source.setup, (self.stderr, self.bias)
        stderr, bias = (None if part is None else part.log_likelihood for part in errors)
        lines = [headline("log-likelihood", self.log_likelihood, stderr, bias)]
        largest = [
            f"{name} at most {part.mean.detach().abs().nan_to_num(0.0).max():.2g}"
            for name, part in (("standard error", self.stderr), ("time-step bias", self.bias))
            if part is not None
        ]
        lines += [f"mean            {', '.join(largest)}"] * bool(largest)
        if self.copies == 1:
            lines.append(NO_STDERR)
        elif self.stderr is not None:
            lines.append("(these leave out the ensemble's own bias, which falls as 1 / particles)")
        rows = [[level, f"{n:,}"] for level, n in zip(self.levels, self.particles, strict=True)]
        settings = [f"{self.copies} replicate{'s' * (self.copies > 1)}", self.scheme]
        settings += [f"inflation {setup.inflation:g}"] * (setup.inflation != 1)
        settings += [f"localisation {setup.localisation:g}"] if setup.localisation else []
        settings.append(f"{self.cost:.2g} particle-steps")
        return "\n".join([*lines, table(["level", "particles"], rows), ", ".join(settings)])


@dataclass(frozen=True)
class _Source:
    """The run behind a result, and what repeats it. `apart` keeps the replicates apart."""

    setup: Setup
    track: Track
    limits: Limits
    apart: bool = False

    def shaped(self, values: Tensor) -> Tensor:
        """From `(C, ...)`."""
        return values.reshape(self.setup.problem.batch + values.shape[1:])

    def blanked(self, values: Tensor) -> Tensor:
        """`(C, R, 1, T, ...)` with NaN from the row at which any replicate of a case failed."""
        failed = self.track.failure.any(1, keepdim=True).bool()
        if not failed.any():
            return values
        return values.masked_fill(failed[(..., *[None] * (values.ndim - 4))], torch.nan)

    def gathered(self, values: Tensor, pooled: Tensor | None = None) -> Tensor:
        """From `(C, R, 1, ...)`: each replicate's, or else `pooled`, by default their average."""
        if self.apart:
            return torch.stack([self.shaped(each) for each in values[:, :, 0].unbind(1)])
        if pooled is None:
            pooled = values[:, 0] if values.shape[1] == 1 else values.mean(1)
        return self.shaped(pooled[:, 0])

    def estimates(self) -> dict[str, Any]:
        track, dtype = self.track, self.setup.problem.dynamics.dtype
        likelihood, failed = track.pooled_log_likelihood(), track.failed
        return {
            "log_likelihood": self.gathered(
                likelihood.each.masked_fill(failed[:, None, None], -torch.inf),
                likelihood.value.masked_fill(failed[:, None], -torch.inf),
            ),
            "mean": self.gathered(self.blanked(track.mean)).to(dtype),
            "variance": self.gathered(self.blanked(track.variance)).clamp(min=0).to(dtype),
        }

    def errors(self, log_likelihood: Tensor, mean: Tensor) -> Errors:
        failed = self.track.failed
        mean = self.blanked(mean[:, None, None])[:, 0, 0].to(self.setup.problem.dynamics.dtype)
        return Errors(self.shaped(log_likelihood.masked_fill(failed, torch.nan)), self.shaped(mean))

    @entry_point
    def covariance(self) -> Tensor:
        track = self.track
        if track.covariance is None:
            require_memory(self.setup, track.rungs, True, self.limits)
            with torch.no_grad(), Runner(self.setup, self.limits, 0, True, False) as runner:
                track = runner.repeat(track.rungs, track.pieces, covariance=True)
            first, again = (self.blanked(t.mean.detach()) for t in (self.track, track))
            spread = self.blanked(track.variance).abs().sqrt()
            close = (first - again).abs() <= 1e-3 * spread + 1e-6 * first.abs()
            if not (close | (first.isnan() & again.isnan())).all():
                raise RuntimeError(
                    "covariance comes from repeating the run, but that gave another mean: the "
                    "model or the functional is random, or reads something that has changed. Pass "
                    "covariance=True to keep it from the first run."
                )
        assert track.covariance is not None
        return self.gathered(self.blanked(track.covariance))


def _snapshot(setup: Setup) -> Setup:
    """A copy that training, or any other change in place, leaves as it is."""
    problem, dynamics = setup.problem, setup.problem.dynamics
    dynamics = dataclasses.replace(
        dynamics,
        model=rebuilt(dynamics.model, lambda _, tensor: tensor.detach().clone()),
        params={name: rows.detach().clone() for name, rows in dynamics.params.items()},
    )
    series = dataclasses.replace(problem.series, values=problem.series.values.detach().clone())
    problem = dataclasses.replace(problem, dynamics=dynamics, series=series)
    return dataclasses.replace(setup, problem=problem)


def ensemble_result(
    runner: Runner, track: Track, pairs: Sequence[Track], data: Any
) -> EnsembleResult:
    """`pairs` are what the bias is judged by."""
    source, rungs = _Source(_snapshot(runner.setup), track, runner.limits), track.rungs
    quantities = Track.pooled_log_likelihood, Track.pooled_mean
    stderr = bias = None
    variances = [v for quantity in quantities if (v := quantity(track).variance) is not None]
    if variances:
        stderr = source.errors(*(variance.sqrt() for variance in variances))
    if len(pairs) > 1:
        tails = [biases.tail(runner.problem, pairs, quantity) for quantity in quantities]
        found = [tail.reported(rungs[-1].level) for tail in tails]
        failed = torch.stack([pair.failed for pair in pairs]).any(0)
        bias = source.errors(
            found[0].masked_fill(failed, torch.nan),
            found[1].masked_fill(failed[:, None, None], torch.nan),
        )
    return EnsembleResult(
        **source.estimates(),
        stderr=stderr,
        bias=bias,
        levels=tuple(rung.level for rung in rungs),
        particles=tuple(rung.particles for rung in rungs),
        cost=runner.cost,
        pilot_cost=max(runner.cost - runner.price(rungs), 0.0),
        scheme=rungs[0].scheme,
        copies=track.replicates,
        _data=data,
        _source=source,
    )
