"""A covariate is a known input to a model that varies in time."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..checks import checking, latest_span, one_of, refuse_gradient, uncompiled
from . import dates, reading

_reads: ContextVar[list[tuple[Covariate, Tensor]] | None] = ContextVar("reads", default=None)
_in_step = ContextVar("in_step", default=False)


@contextmanager
def covariate_reads() -> Iterator[list[tuple[Covariate, Tensor]]]:
    """List each covariate that is read inside, wherever it is kept, with the time of the read."""
    reads: list[tuple[Covariate, Tensor]] = []
    token = _reads.set(reads)
    try:
        yield reads
    finally:
        _reads.reset(token)


@contextmanager
def within_a_step() -> Iterator[None]:
    """Read covariates just after the given time, as a step that begins there has to."""
    token = _in_step.set(True)
    try:
        yield
    finally:
        _in_step.reset(token)


def is_watched() -> bool:
    """Tell whether `covariate_reads` is listing the reads."""
    return _reads.get() is not None


class Covariate(nn.Module):
    """A covariate is a table of values that a model reads at any time, as in `self.rain(t) - x`.

    Like any submodule, one in a model's class body can be replaced through the constructor. The
    table is data: it stays in float64, and out of `state_dict()`.

    Args:
        times: rising numbers on the model's clock, or dates. They must span the data's times, and
            `t0`.
        values: one row per time, of shape `(n,)` or `(n, k)`. One column broadcasts against the
            state; `k` columns come out along the last axis.
        interpolation: `"linear"`; `"previous"` for a value that holds until the next time; or
            `"next"` for one that has held since the time before it. The time steps stop wherever
            a held value changes.
        unit, origin: for dates, the length of one unit of time and the date of time 0, as in
            `Observations`. They must be those of the data.
    """

    _clock: dates.Clock | None = None
    _has_periods = False

    @uncompiled
    def __init__(
        self,
        times: Any,
        values: Any,
        *,
        interpolation: str = "linear",
        unit: Any = None,
        origin: Any = None,
    ) -> None:
        super().__init__()
        self.interpolation = one_of("interpolation", interpolation, ("linear", "previous", "next"))
        refuse_gradient("times", times)
        periods = None
        if dates.is_dated(times):
            stamps, periods = dates.as_stamps(times), dates.as_periods(times)
            times, _, self._clock = dates.read_dates(stamps, unit, None, origin)
        if getattr(values, "requires_grad", False):
            raise ValueError(
                "A covariate is a fixed copy of its values, but these require a gradient. Detach "
                "them, and learn a coefficient of the covariate as a parameter of the model."
            )
        clock, precision = reading.read_times(times)
        if self._clock is None:
            dates.refuse_for_numbers(clock[0], unit=unit, origin=origin)
        reading.require_ordered(clock)
        table = reading.read_exactly(values).cpu()
        if len(clock) != len(table) or len(clock) < 2:
            raise ValueError(
                "A covariate needs at least two times and one row of values for each, but has "
                f"{len(clock)} times and {len(table)} rows."
            )
        gaps = np.diff(clock)
        bad = table.isnan().any(-1).numpy() | np.append(False, gaps == 0)
        if bad.any():
            raise ValueError(
                f"A covariate needs complete rows at distinct times, but row {bad.argmax()} holds "
                "NaN or repeats a time. Drop that row."
            )
        last = float(clock[-1])
        if periods is not None and self._clock is not None:  # The last value lasts its period.
            (last,), self._has_periods = self._clock.read((periods[-1:] + 1).to_timestamp()), True
        # A time that misses a row's by rounding error, in the table or in a clock that was built
        # by adding steps, counts as that row's.
        slack = np.minimum(precision * np.abs(clock) + 1e-7 * gaps.min(), 0.25 * gaps.min())
        self._span = float(clock[0]), float(last)
        ends = np.minimum(1e-6 * (clock[-1] - clock[0]), 1e-3 * gaps.min()) + slack
        self._lowest, self._highest = float(clock[0] - ends[0]), float(last + ends[-1])
        # A run casts tensor attributes to its own dtype, so a tuple keeps these in float64.
        self._table: tuple[Tensor, ...] = (*map(torch.from_numpy, (clock, clock - slack)), table)
        self._copies: dict[torch.device, tuple[Tensor, ...]] = {}

    def forward(self, t: Tensor | float) -> Tensor:
        """Return the value at `t` in its dtype: `(k,)` for one time, `(..., k)` for `(..., 1)`."""
        t = self._as_time(t)
        if (reads := _reads.get()) is not None:
            reads.append((self, t))
        value, inside = self._interpolate(t)
        if checking() and not t.is_meta and not inside.all():
            at = t.reshape(inside.shape)
            first, last = latest_span() or (float(at.min()), float(at.max()))
            digits = 6 if t.dtype == torch.float32 else 12
            raise ValueError(
                f"A covariate covers the times {self._span[0]:.12g} to {self._span[1]:.12g}, but "
                f"the model runs from {first:.12g} to {last:.12g} and asked it for "
                f"{float(at[~inside][0]):.{digits}g}. Extend its table, or shorten the data. "
                "The model starts one gap before the first row, unless the data have a t0."
            )
        return value

    @staticmethod
    def _as_time(t: Tensor | float) -> Tensor:
        if isinstance(t, Tensor) and t.is_floating_point():
            return t
        return torch.as_tensor(t, dtype=torch.float64)

    def _interpolate(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """Return the value at `t`, which is NaN outside the table, and whether `t` is inside."""
        if t.device not in self._copies:
            self._copies[t.device] = tuple(part.to(t.device) for part in self._table)
        times, starts, values = self._copies[t.device][:3]
        at = (t if t.ndim and t.shape[-1] == 1 else t.unsqueeze(-1)).double()
        rounding = 2 * torch.finfo(t.dtype).eps * at.abs()
        row, after, inside = self._locate(self._copies[t.device], at + rounding, at - rounding)
        columns = torch.arange(values.shape[1], device=t.device)
        value = values[row, columns]
        if self.interpolation == "next" and _in_step.get():
            value = values[after, columns]
        elif self.interpolation != "previous":
            # A time that is a row's but for rounding gets exactly that row, which may be a count.
            since = at - times[row]
            between = (after > row) & (since > rounding + times[row] - starts[row])
            if self.interpolation == "next":
                value = torch.where(between, values[after, columns], value)
            else:
                share = torch.where(between, since / (times[after] - times[row]), 0.0)
                value = value + share * (values[after, columns] - value)
        return torch.where(inside, value, torch.nan).to(t.dtype), inside

    def _locate(
        self, tables: tuple[Tensor, ...], late: Tensor, early: Tensor
    ) -> tuple[Tensor, ...]:
        """Find the row in force at a time between `early` and `late`, and the row after it.

        The third result says whether the table covers that time.
        """
        starts, last = tables[1], len(tables[1]) - 1
        row = (torch.searchsorted(starts, late, right=True) - 1).clamp(0, last)
        return row, (row + 1).clamp(max=last), (late >= self._lowest) & (early <= self._highest)

    @property
    def _rows(self) -> tuple[np.ndarray, np.ndarray]:
        """The times of the rows, and how far a time may miss each of them by rounding."""
        times, starts = self._table[0].numpy(), self._table[1].numpy()
        return times, times - starts

    @property
    def _jumps(self) -> tuple[np.ndarray, np.ndarray]:
        """Those of `_rows` at which a held value changes."""
        changes: Any = np.diff(self._table[2].numpy(), axis=0).any(1)
        changes = np.insert(changes, len(changes) if self.interpolation == "next" else 0, False)
        times, slack = self._rows
        return times[changes], slack[changes]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_copies": {}}

    def extra_repr(self) -> str:
        return f"{len(self._table[0])} rows from {self._span[0]:.12g} to {self._span[1]:.12g}"
