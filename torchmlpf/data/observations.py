"""A filter takes its data as observations at given times, or as a continuously observed path."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..checks import finite_number, positive_number, uncompiled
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
        step: the longest time step of level 0. By default, the median gap.
        unit: the length of one unit of the model's time, such as `"1D"`, when the times are
            dates.
        origin: the date of time 0; by default, the first date. Series and covariates that are
            given the same `origin` and `unit` share one clock.
        events: known changes of the state, such as doses, between `t0` and the last row.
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
        self.values = reading.read_values(values)
        self.index = getattr(values, "index", None) if reading.is_pandas(values) else None
        if self.index is not None:
            frames.check_columns(values, self.values.numpy())
            self._columns = frames.column_names(values)
        if self.index is not None and times is None:
            kept = frames.rows_to_keep(self.index, self.values.numpy())
            if kept.any() and not kept.all():
                self.values, self.index = self.values[kept], self.index[kept]
        step = None if step is None else positive_number("step", step)
        if dt is None:
            clock, t0, precision = self._given_times(times, t0, unit, origin)
            gaps = np.diff(clock)
            gap = float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else step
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

        if t0 is None:
            if gap is None:
                raise ValueError(
                    f"All observations are at time {clock[0]:g}, so there is no gap to place the "
                    "start by. Give t0, the time at which the model starts."
                )
            t0 = clock[0] - gap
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
        self.events, self._precision = events, precision
        self.params = {} if params is None else _own_params(params)
        self._event_times()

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


def _own_params(params: Any) -> dict[str, Tensor | Covariate]:
    if not hasattr(params, "items"):
        raise TypeError(f"params must map names to values, but is a {type(params).__name__}.")
    return {
        name: value if isinstance(value, Covariate) else as_parameter(name, value)
        for name, value in params.items()
    }


class ObservedPath:
    """This class holds a path of `dY = sensor(t, X) dt + scale dB` on an even grid from time 0.

    Args:
        values: the cumulative `Y`, of shape `(n + 1,)` or `(n + 1, k)`, with `Y_0` first. NaN is
            refused.
        dt: the spacing of the fine grid on which the path was recorded.
        step: the time step of level 0, a whole multiple of `dt`. Results and resampling come once
            per `step`. Rows after the last whole step are dropped, with a warning.
        scale: the size of the observation noise, one number or one per component.

    Attributes:
        times: the ends of the whole steps, of shape `(T,)`, in float64 on the CPU.
        max_level: the finest level whose steps lie on the grid, which is the number of times that 2
            divides `step / dt`. A finer one is refused.
    """

    t0 = 0.0
    index = events = _clock = None
    _columns: tuple[str, ...] | None = None
    params: Mapping[str, Any] = MappingProxyType({})

    @uncompiled
    def __init__(self, values: Any, dt: float, step: float = 1.0, *, scale: Any = 1.0) -> None:
        self.values = reading.read_values(values)
        if reading.is_pandas(values) and hasattr(values, "index"):
            frames.check_columns(values, self.values.numpy())
            frames.check_even(values.index)
            self._columns = frames.column_names(values)
        self.dt, self.step = positive_number("dt", dt), positive_number("step", step)
        if not self.values.is_meta and self.values.isnan().any():
            row = int(self.values.isnan().any(-1).nonzero()[0])
            raise ValueError(
                f"A path must be complete, but row {row} holds NaN. Cut the path there, or use "
                "Observations, which allows missing values."
            )
        self._points = round(self.step / self.dt)
        if self._points < 1 or abs(self._points * self.dt / self.step - 1) > 1e-6:
            raise ValueError(
                f"step must be a whole multiple of dt, but step / dt is {self.step / self.dt:.7g}. "
                f"Choose a step that is dt times a power of two, such as {64 * self.dt:g}."
            )
        self.max_level = (self._points & -self._points).bit_length() - 1
        whole, left = divmod(len(self.values) - 1, self._points)
        if whole == 0:
            raise ValueError(
                f"A path needs at least {self._points + 1} rows to span one step of {self.step:g}, "
                f"but has {len(self.values)}. Give a longer path or a smaller step."
            )
        if left:
            warn(
                f"The last {left} rows of the path do not fill a step of {self.step:g} and are "
                f"dropped: results end at time {whole * self.step:g}. Y_0 must be the first row; "
                "a smaller step uses more of the path."
            )
        self.scale = noise_scale(scale, self.values.shape[1])
        self.times = self.step * torch.arange(1, whole + 1, dtype=torch.float64, device="cpu")
        self._steps = np.ones(whole, dtype=np.int64)

    def __len__(self) -> int:
        return len(self.times)

    def __repr__(self) -> str:
        return (
            f"ObservedPath(width {self.values.shape[1]}, to time {float(self.times[-1]):g}, "
            f"dt={self.dt:g}, step={self.step:g})"
        )


def noise_scale(scale: Any, width: int) -> Tensor:
    """Validate the scale of a path's noise, and return it as a float64 tensor `(width,)`."""
    scales = torch.as_tensor(scale, dtype=torch.float64, device="cpu")
    if scales.requires_grad:
        raise ValueError(
            "The scale of a path's noise has no gradient: paths of different scales have no "
            "common likelihood. Estimate it from the squared increments, and pass a number."
        )
    if scales.shape not in ((), (1,), (width,)) or not ((scales > 0) & scales.isfinite()).all():
        raise ValueError(
            f"scale must be a positive number, or one for each of the {width} components, "
            f"but is {scale!r}."
        )
    return scales.cpu().expand(width).clone()
