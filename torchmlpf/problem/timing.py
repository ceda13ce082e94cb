"""Checks the series' clocks, and fits their time grid to the covariates that a model reads."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..checks import unchecked
from ..data.covariate import Covariate, covariate_reads
from ..data.events import snapped
from ..data.grid import padded_times
from ..data.series import Series
from ..dynamics import probing
from ..dynamics.batched import Dynamics
from ..errors import Attempt, warn
from ..model import defines

# These shares of the data's span are irregular, so that no cycle makes a map look straight.
_SHARES = (0.618034, 0.087193, 0.943651)


def table_times(
    dynamics: Dynamics, series: Series, x: Tensor, held: bool, at_rows: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Return the times of the covariates that the coefficients read, and their rounding errors.

    A covariate that is read at a shifted or scaled time, as in `self.dose(t - 2)`, has its times
    mapped back to `t`. One that is read in any other way is left out.

    Args:
        held: whether to return only the times at which a held covariate jumps.
        at_rows: whether to take the covariates that all the methods read.
    """
    first, last = series.times.min(), series.times.max()
    dtype = series.time_dtype(x.dtype)

    def reads_at(share: float) -> tuple[float, list[tuple[Covariate, float]]]:
        t, found = torch.tensor([first + share * (last - first)], dtype=dtype), []
        # Other checks name the faults of the model.
        with covariate_reads() as reads, Attempt(), torch.no_grad(), unchecked():
            dynamics.coefficients(t.to(x.device), x[:, :1, :1])
            if at_rows:
                dynamics.log_weight(t.to(x.device), x, x, series.values[:1, 0].to(x.dtype))
            if at_rows and dynamics.potential and defines(dynamics.model, "observation"):
                dynamics.model.observation(t[0].to(x.device), x[0])  # `simulate` draws from it.
            if at_rows and series.events is not None:
                dynamics.event(t.to(x.device), x, series.events[:1, 0].to(x.dtype))
            found = [(covariate, float(at.flatten()[0])) for covariate, at in reads]
        return float(t), [read for read in found if not held or read[0].interpolation != "linear"]

    t, reads = reads_at(_SHARES[0])
    others = [reads_at(share) for share in _SHARES[1:]] if any(at != t for _, at in reads) else []
    times, slacks = [np.empty(0)], [np.empty(0)]
    for i, (covariate, at) in enumerate(reads):
        own, slack = covariate._jumps if held else covariate._rows
        if at != t:
            if any(len(more) != len(reads) or more[i][0] is not covariate for _, more in others):
                continue
            (early, low), (late, high) = ((when, more[i][1]) for when, more in others)
            slope = (high - low) / (late - early) if late > early else 0.0
            rounding = 4 * torch.finfo(dtype).eps * max(abs(first), abs(last))
            if not slope or not abs(early + (at - low) / slope - t) <= 4 * rounding:
                continue
            # The steps stop just after each jump, so that rounding cannot hide the new value.
            own, slack = t + (own - at) / slope + rounding, slack / abs(slope) + 2 * rounding
        times.append(own)
        slacks.append(slack)
    found, index = np.unique(np.concatenate(times), return_index=True)
    return found, np.concatenate(slacks)[index]


def with_stops(dynamics: Dynamics, series: Series, x: Tensor, count: int) -> Series:
    """Make the steps of every level end where a held covariate of the coefficients jumps.

    The batch repeats its first `count` series for each row of parameters.
    """
    if series.is_path or x.is_meta:  # A path's steps are those on which it was recorded.
        return series
    if series.params:  # Each series may have its own covariates, or read them at its own delay.
        own = [series.select(np.array([entry])) for entry in range(count)]
        found = [table_times(dynamics.of_entry(i), one, x, held=True) for i, one in enumerate(own)]
        times, slacks = zip(*found * (len(series.lengths) // count), strict=True)
        grid = series.grid.split_at(padded_times([*times]), padded_times([*slacks], 0.0))
    else:
        grid = series.grid.split_at(*table_times(dynamics.of_entry(0), series, x, held=True))
    return series if grid is series.grid else dataclasses.replace(series, grid=grid)


def on_table_times(dynamics: Dynamics, series: Series, x: Tensor, parts: Sequence[Any]) -> Series:
    """Move the times that miss a covariate's only as they came in float32 onto the covariate's.

    A covariate forgives the rounding of the `t` that it is given, but this `t` is in float64.
    """
    precisions = [
        p._fits_tables * max(p._precision, p.events._precision if p.events else 0.0) for p in parts
    ]
    if max(precisions) < 1e-12 or series.time_dtype(x.dtype) != torch.float64 or x.is_meta:
        return series
    grid, knots = series.grid, series.grid.knots.copy()
    for i, precision in enumerate(precisions):
        if i == 0 or series.params:
            own = series.select(np.array([i]))
            times = table_times(dynamics.of_entry(i), own, x, held=False, at_rows=True)[0]
        if len(times) > 1:
            knots[i :: len(parts)] = snapped(knots[i], times, precision)
    if np.array_equal(knots, grid.knots):
        return series
    grid = dataclasses.replace(grid, knots=knots, unsplit=grid.unsplit or grid)
    return dataclasses.replace(series, times=knots[:, grid.first_segment], grid=grid)


def warn_of_starts(parts: Sequence[Any]) -> None:
    """Warn if the series of a list start at different times, and not all by the caller's choice."""
    guessed = next((i for i, part in enumerate(parts) if not part._has_own_start), None)
    if guessed is None:
        return
    starts, own = np.array([part.t0 for part in parts]), parts[guessed]
    apart = abs(starts - own.t0) > 1e-6 * own.step + 4 * own._precision * abs(starts).max()
    if apart.any():
        warn(
            f"Series {guessed} has no t0, so its model starts at {own.t0:.12g}, by the gaps in "
            f"its rows, but series {apart.argmax()} starts at {starts[apart][0]:.12g}. Give every "
            "series its t0, such as t0=0."
        )


def require_one_clock(dynamics: Dynamics, series: Series, x: Tensor, parts: Sequence[Any]) -> None:
    """Check the clocks of the dated series among `parts`, if the model reads the time.

    Where the series bring their own covariates, `require_own_covariates` checks those.
    """
    model: Any = dynamics.model
    potential, events, state = dynamics.potential, series.events, x[0].detach()
    y = series.values[0, 0].to(x.dtype)
    if (
        probing.reads_time(dynamics, x, "drift", "diffusion", "jump", "observation")
        or (potential and not probing.ignores(lambda t: potential(model, t, state, state, y)))
        or (
            events is not None
            and not probing.ignores(lambda t: model.event(t, state, events[0, 0].to(x.dtype)))
        )
    ):
        with covariate_reads() as reads, unchecked():
            probing.call_methods(dynamics, series, x, first=False)
        check_clocks(parts, [] if series.covariates else [covariate for covariate, _ in reads])
        if not any(covariate._clock for covariate, _ in reads) and not x.is_meta:
            _warn_of_empty_origin(parts)


def _warn_of_empty_origin(parts: Sequence[Any]) -> None:
    for part in parts:
        if part._clock and not part._clock.is_given and part._is_seen().argmax() > 0:
            return warn(
                f"The model reads t, which counts from {part._clock.origin}, the date of a row "
                "without values. So such rows change the likelihood. Give origin=, the date of "
                "time 0."
            )


def check_clocks(data: Sequence[Any], covariates: Sequence[Covariate]) -> None:
    """Check that dated series, and the dated covariates that a model reads, mean one `t`."""
    clocks = [part._clock for part in data if part._clock is not None]
    for clock in clocks:
        for table in (covariate._clock for covariate in covariates):
            if table is not None and not table.agrees_with(clock):
                raise ValueError(
                    f"A covariate counts its time in {table}, but the data count theirs in "
                    f"{clock}. Give both the same origin= and unit=."
                )
    other = next((clock for clock in clocks if not clock.agrees_with(clocks[0])), None)
    # Origins that were all given were meant, as when each subject starts at their own first dose.
    if other is not None and not all(clock.is_given for clock in clocks):
        warn(
            f"The model reads t, but one series counts it in {clocks[0]} and another in {other}. "
            "Give every series the same origin=, the date of time 0. If each is meant to have a "
            "clock of its own, give each its own origin=."
        )
