"""Observations are rows of data at given times."""

from __future__ import annotations

import copy
import functools
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..checks import finite_number, positive_number, refuse_gradient, uncompiled
from ..errors import warn
from ..model import as_parameter
from . import dates, frames, reading
from .covariate import Covariate
from .events import Events, event_times


def count_steps(grid: np.ndarray, step: float, precision: float = 2.0**-52) -> np.ndarray:
    """Count the level-0 steps in each gap of `grid`: `ceil(gap / step)`, forgiving rounding."""
    ratio = np.diff(grid) / step
    if ratio.max() > 2.0**53:
        raise ValueError(
            f"step={step:g} cuts a gap of {np.diff(grid).max():g} into {ratio.max():.3g} steps, "
            "too many to count. Give a larger step."
        )
    # The step may be a gap between the largest times, so their rounding is in every ratio.
    rounding = 2 * precision * np.abs(grid).max() / step
    slack = np.minimum(1e-6 * ratio + rounding * (1 + ratio), 0.25)
    return np.where(ratio > 0, np.maximum(np.ceil(ratio - slack), 1), 0).astype(np.int64)


class Observations:
    """This class holds rows of data, and the times at which they were observed.

    Its length is the number of rows. It keeps `t0`, `step`, `events` and `params` as attributes.

    Args:
        values: the data, `(T,)` or `(T, k)`, as a tensor, an array, a list or a pandas object.
            NaN marks a missing value.
        times: one time per row, never falling. The default is the index of a pandas object.
        dt: in place of `times`, an even spacing: the times are `t0 + dt, t0 + 2 dt, ...`.
        t0: when the model starts. By default 0 with `dt`, else the first time less the median gap.
            Rows without any value count for neither.
        step: the longest time step of level 0. By default, that median gap.
        unit: the length of one unit of the model's time, such as `"1D"`, when the times are
            dates.
        origin: the date of time 0; by default, the first date. Series and covariates that are
            given the same `origin` and `unit` share one clock.
        events: known changes of the state, such as doses, from `t0` on.
        params: this series' own values of the model's parameters, by name: numbers, tensors or
            `Covariate`s.

    Attributes:
        values: the data, of shape `(T, k)`.
        times: the time of each row, of shape `(T,)`, in float64 on the CPU.
        index: the pandas index or the dates that came with the data, or `None`.
    """

    events: Events | None = None
    params: Mapping[str, Tensor | Covariate] = MappingProxyType({})
    _clock: dates.Clock | None = None
    _columns: tuple[str, ...] | None = None
    _precision = 2.0**-52
    _digits: Tensor | None = None  # the values with all their digits, which a list may have lost
    _periods: Any = None  # the period of each row, if the times are periods
    _has_own_start = _has_own_step = True
    _fits_tables = True  # whether times that came in float32 may be moved onto a covariate's

    @uncompiled
    def __init__(
        self,
        values: Any,
        times: Any = None,
        *,
        dt: float | None = None,
        t0: Any = None,
        step: float | None = None,
        unit: Any = None,
        origin: Any = None,
        events: Events | None = None,
        params: Mapping[str, Any] | None = None,
    ) -> None:
        self.values, self._digits = reading.read_values(values)
        self.index = getattr(values, "index", None) if reading.is_pandas(values) else None
        if self.index is not None:
            frames.check_columns(values, self.values.numpy())
            self._columns = frames.column_names(values)
        if self.index is not None and times is None:
            kept = frames.rows_to_keep(self.index, self.values.numpy())
            if kept.any() and not kept.all():
                self.values, self._digits = self.values[kept], self._digits[kept]
                self.index = self.index[kept]
        refuse_gradient("dt", dt)
        refuse_gradient("t0", t0)
        step = None if step is None else positive_number("step", step)
        if dt is None:
            clock, t0, precision = self._given_times(times, t0, unit, origin)
            seen = clock if self.values.is_meta else clock[self._is_seen()]
            gap = _median_gap(seen) or _median_gap(clock) or step
            self._has_own_start, self._has_own_step = t0 is not None, step is not None
            t0 = _default_start(clock, seen, gap, precision) if t0 is None else t0
        else:
            if times is not None or unit is not None:
                raise ValueError("Expected either dt or times (with unit for dates), but got both.")
            dates.refuse_for_numbers(positive_number("dt", dt), origin=origin)
            if self.index is not None:
                frames.check_even(self.index)
            gap, precision = positive_number("dt", dt), 2.0**-52
            t0 = 0.0 if t0 is None else finite_number("t0", t0)
            finite_number("the last time", t0 + gap * len(self.values))
            clock = t0 + gap * np.arange(1, len(self.values) + 1)

        self.t0 = finite_number("t0", t0)
        if self.t0 > clock[0]:
            if self.t0 - clock[0] > precision * abs(self.t0):
                raise ValueError(
                    f"t0 must not be after the first time, but t0 is {self.t0!r} and row 0 is at "
                    f"{float(clock[0])!r}. Lower t0, or drop the earlier rows."
                )
            self.t0 = float(clock[0])
        gap = gap or float(clock[0] - self.t0) or 1.0
        if precision * np.abs(clock).max() > 0.25 * gap:
            raise ValueError(
                f"Times near {np.abs(clock).max():g} came in a precision that cannot resolve gaps "
                f"of {gap:g}. Pass them in float64, or count them from a nearer origin."
            )
        self.step = step or gap
        self.times = torch.from_numpy(clock)
        self._steps = count_steps(np.concatenate([[self.t0], clock]), self.step, precision)
        if step is None and dt is None:
            _warn_of_bursts(seen, gap)
        self.events = events
        self._precision = precision if dt is None else reading.precision_of(dt)
        self.params = {} if params is None else _own_params(params)
        self._event_times()

    def _is_seen(self) -> np.ndarray:
        """Tell which rows have any value. The others only ask for a forecast or a curve."""
        return ~self.values.isnan().all(-1).cpu().numpy()

    def _as_totals(self) -> tuple[Observations, np.ndarray]:
        """Return the rows at the ends of their periods, and the times at which those begin."""
        assert self._clock is not None
        ends = self._clock.read((self._periods + 1).to_timestamp())
        twin, starts = copy.copy(self), self.times.numpy()
        if not self._has_own_start:
            first = starts[0 if self.values.is_meta else self._is_seen().argmax()]
            twin.t0 = float(first if first <= ends[0] else starts[0])
        twin.times, twin._periods = torch.from_numpy(ends), None
        twin._steps = count_steps(np.append(twin.t0, ends), self.step)
        return twin, starts

    def _in_first_layout(self) -> Observations:
        """Return the data as older checkpoints had them, with defaults that count empty rows."""
        twin, clock = copy.copy(self), self.times.numpy()
        if gap := _median_gap(clock):
            twin.t0 = self.t0 if self._has_own_start else float(clock[0] - gap)
            twin.step = self.step if self._has_own_step else gap
        twin._steps = count_steps(np.append(twin.t0, clock), twin.step, self._precision)
        twin._periods = twin._digits = None
        twin._fits_tables, twin._has_own_start = False, True
        return twin

    @functools.cached_property
    def _dates(self) -> Any:
        """The date of each row, as a pandas index, or `None` if the rows have none."""
        if self.index is None or self.index.nlevels > 1 or not dates.is_dated(self.index):
            return None
        try:
            stamps = dates.as_stamps(self.index)
        except ValueError:  # The times were given apart, and the index only looks like dates.
            return None
        return stamps if stamps.dtype.kind == "M" else None

    def _event_times(self) -> np.ndarray:
        """Return the times of the events on this series' clock, once they are checked."""
        if self.events is None:
            return np.empty(0)
        knots = np.append(self.t0, self.times.numpy())
        return event_times(self.events, knots, self._clock, self._precision, self.step)

    def _given_times(
        self, times: Any, t0: Any, unit: Any, origin: Any
    ) -> tuple[np.ndarray, Any, float]:
        rows = len(self.values)
        if times is None:
            if self.index is None or (
                self.index.name is None and list(self.index) == list(range(rows))
            ):
                raise ValueError(
                    "Expected the times of the observations, but got none. Give dt for evenly "
                    "spaced rows, or times, or a pandas object whose index holds the times."
                )
            times = self.index
        refuse_gradient("times", times)
        if np.ndim(times) == 0:
            raise ValueError(
                f"times must hold one time per row, but is {times!r}. Did you mean dt?"
            )
        if len(times) != rows:
            raise ValueError(
                f"Expected one time per row, but got {len(times)} times for {rows} rows of values: "
                f"row {min(len(times), rows)} has no partner."
            )
        if np.shape(times)[1:] == (1,) and hasattr(times, "squeeze"):
            times = times.squeeze(1)
        if dates.is_dated(times):
            stamps = dates.as_stamps(times)
            clock, t0, self._clock = dates.read_dates(stamps, unit, t0, origin)
            reading.require_ordered(clock, stamps)
            dates.warn_if_swapped(stamps)
            self._periods = dates.as_periods(times)
            self.index = self.index if times is self.index else stamps
            return clock, t0, 2.0**-52
        clock, precision = reading.read_times(times)
        dates.refuse_for_numbers(clock[0], unit=unit, origin=origin)
        reading.require_ordered(clock)
        if reading.is_pandas(times):
            frames.warn_if_dates(clock)
        return clock, t0, precision

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        more = f", events={len(self.events)}" if self.events else ""
        more += f", own {', '.join(self.params)}" if self.params else ""
        if self._dates is not None:
            more += f", dated {dates.as_text(self._dates[0])} to {dates.as_text(self._dates[-1])}"
        return (
            f"Observations({len(self)} rows of {self.values.shape[1]}, from t0={self.t0:g} "
            f"to {float(self.times[-1]):g}, step={self.step:g}{more})"
        )


def _median_gap(times: np.ndarray) -> float | None:
    gaps = np.diff(times)
    return float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else None


def _default_start(
    clock: np.ndarray, seen: np.ndarray, gap: float | None, precision: float
) -> float:
    """Place the start one `gap` before the first of the times that were `seen`, if that can be."""
    if gap is None:
        raise ValueError(
            f"All observations are at time {clock[0]:g}, so there is no gap to place the start "
            "by. Give t0, the time at which the model starts."
        )
    start = (seen if len(seen) else clock)[0] - gap
    fits = start <= clock[0] + 1e-9 * gap + 2 * precision * np.abs(clock).max()
    start = min(start, clock[0]) if fits else clock[0] - gap
    if not fits or (len(seen) and _median_gap(seen) is None and _median_gap(clock)):
        warn(
            f"The model starts at {start:.12g}, where it would not without the rows that have no "
            "values, so they change the likelihood. Give t0, the time at which the model starts."
        )
    return start


def _warn_of_bursts(times: np.ndarray, gap: float) -> None:
    """Warn if the median `gap` is so short that it takes ten times the steps of the mean one."""
    if _median_gap(times) is not None:
        mean = float(np.ptp(times)) / (len(times) - 1)
        factor = count_steps(times, gap).sum() / count_steps(times, mean).sum()
        if factor >= 10:
            warn(
                f"The rows come in bursts, so their median gap, {gap:.3g}, makes {factor:,.0f} "
                f"times as many time steps as step={mean:.3g} would. Give the step that suits the "
                "model; each row keeps its own time."
            )


def _own_params(params: Any) -> dict[str, Tensor | Covariate]:
    if not hasattr(params, "items"):
        raise TypeError(f"params must map names to values, but is a {type(params).__name__}.")
    return {
        name: value if isinstance(value, Covariate) else as_parameter(name, value)
        for name, value in params.items()
    }
