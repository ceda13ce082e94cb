"""A known input that varies in time."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from . import reading
from .context import checking, latest_span
from .errors import one_of


class Covariate:
    """A table of values that a model reads at any time, as in `self.rain(t) - x`.

    Args:
        times: rising numbers, on the model's clock. They must span the data's times, `t0` included.
        values: `(n,)` or `(n, k)`. One column broadcasts against the state; `k` columns come out
            along the last axis.
        interpolation: `"linear"`, or `"previous"` for a value that holds until the next time.
    """

    def __init__(self, times: Any, values: Any, *, interpolation: str = "linear") -> None:
        self.interpolation = one_of("interpolation", interpolation, ("linear", "previous"))
        if reading.is_dated(times):
            raise ValueError(
                "A covariate's times must be numbers on the model's clock, but are dates. "
                "Convert them as Observations does: (dates - first date of the data) / unit."
            )
        clock, _ = reading.read_times(times)
        reading.require_ordered(clock)
        table = reading.read_values(values).double()
        if len(clock) != len(table) or len(clock) < 2:
            raise ValueError(
                "A covariate needs at least two times and one row of values for each, but has "
                f"{len(clock)} times and {len(table)} rows."
            )
        self.times, self.values = torch.from_numpy(clock), table.cpu()
        bad = self.values.isnan().any(-1)
        bad[1:] |= self.times.diff() == 0
        if bad.any():
            raise ValueError(
                f"A covariate needs complete rows at distinct times, but row {int(bad.nonzero()[0])}"
                " holds NaN or repeats a time. Drop that row."
            )
        # Clocks built by adding steps may overshoot the table by a rounding error.
        slack = 1e-6 * float(clock[-1] - clock[0])
        self._lowest, self._highest = float(clock[0]) - slack, float(clock[-1]) + slack
        self._copies: dict[torch.device, tuple[Tensor, Tensor]] = {}

    def __call__(self, t: Tensor | float) -> Tensor:
        """The value at `t`, in `t`'s dtype: `(k,)` for one time, `(..., k)` for `(..., 1)`."""
        t = t if isinstance(t, Tensor) else torch.tensor(t, dtype=torch.float64)
        if t.device not in self._copies:
            self._copies[t.device] = self.times.to(t.device), self.values.to(t.device)
        times, values = self._copies[t.device]
        at = (t if t.ndim and t.shape[-1] == 1 else t.unsqueeze(-1)).double()
        inside = (at >= self._lowest) & (at <= self._highest)
        if checking() and not t.is_meta and not inside.all():
            first, last = latest_span() or (float(at.min()), float(at.max()))
            raise ValueError(
                f"A covariate covers the times {float(times[0]):g} to {float(times[-1]):g}, but "
                f"is needed from {first:g} to {last:g} (it was asked for {float(at[~inside][0]):g})."
                " Extend its table, or shorten the data."
            )
        # Nudged, so that a time which was rounded to just below a knot counts as that knot.
        nudged = at + torch.finfo(t.dtype if t.is_floating_point() else at.dtype).eps * at.abs()
        row = (torch.searchsorted(times, nudged, right=True) - 1).clamp(0, len(times) - 1)
        columns = torch.arange(values.shape[1], device=t.device)
        value = values[row, columns]
        if self.interpolation == "linear":
            after = (row + 1).clamp(max=len(times) - 1)
            share = torch.where(after > row, (at - times[row]) / (times[after] - times[row]), 0.0)
            value = value + share * (values[after, columns] - value)
        return torch.where(inside, value, torch.nan).to(
            t.dtype if t.is_floating_point() else at.dtype
        )

    def __repr__(self) -> str:
        first, last = float(self.times[0]), float(self.times[-1])
        return f"Covariate({len(self.times)} rows from {first:g} to {last:g})"
