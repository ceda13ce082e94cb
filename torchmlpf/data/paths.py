"""A continuously observed path, as in the filtering problem of Zakai's equation."""

from __future__ import annotations

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..checks import as_tensor, positive_number, refuse_gradient, uncompiled
from ..errors import warn
from . import frames, reading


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
    index = events = _clock = _periods = None
    _digits: Tensor | None = None
    _has_own_start = _fits_tables = True
    _precision = 2.0**-52
    _columns: tuple[str, ...] | None = None
    params: Mapping[str, Any] = MappingProxyType({})

    @uncompiled
    def __init__(self, values: Any, dt: float, step: float = 1.0, *, scale: Any = 1.0) -> None:
        self.values, self._digits = reading.read_values(values)
        if reading.is_pandas(values) and hasattr(values, "index"):
            frames.check_columns(values, self.values.numpy())
            frames.check_even(values.index)
            self._columns = frames.column_names(values)
        refuse_gradient("dt", dt)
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
    scales = as_tensor(scale, torch.float64, "cpu")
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
