"""One or many data sets, laid out as the padded arrays that the engines walk through."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .covariate import Covariate
from .grid import TimeGrid, padded_times
from .observations import Observations
from .paths import ObservedPath

Data = Observations | ObservedPath | Sequence[Observations] | Sequence[ObservedPath]


def parts_of(data: Any) -> list[Any]:
    """List the series in the `data` of a call, without validating them."""
    return list(data) if isinstance(data, (list, tuple)) else [data]


@dataclass(frozen=True)
class Series:
    """A batch of `B` series of `T` rows. A shorter series is padded with rows that have no data.

    Attributes:
        times: `(B, T + 1)` in float64: the starting time, and then the time of each row.
        grid: the time steps between those times.
        lengths: `(B,)`, the number of rows before the padding.
        step: `(B,)`, the nominal time step of level 0.
        values: `(B, T, k)`. For paths it is `Y / scale` on the finest usable grid, `(B, n + 1, k)`.
        scale: `(B, k)`, the size of the paths' noise; `None` for observations.
        max_level: the finest level that the paths resolve; `None` for observations.
        events: `(B, E, k)`, the values of the events that `grid.events` numbers, if there are any.
        params: rows `(B, ...)` of the parameters that the series bring; see `with_own_params`.
        covariates: the covariates that they bring.
        dates: for each series, the dates of its rows or `None`. It may be empty if none has any.
    """

    times: np.ndarray
    grid: TimeGrid
    lengths: np.ndarray
    step: np.ndarray
    values: Tensor
    scale: Tensor | None = None
    max_level: int | None = None
    events: Tensor | None = None
    params: Mapping[str, Tensor] = field(default_factory=dict)
    covariates: tuple[Covariate, ...] = ()
    dates: tuple[Any, ...] = ()

    @staticmethod
    def of(data: Any, dtype: torch.dtype | None = None) -> Series:
        """Lay out one series, or a list of series of one kind, for a run in `dtype`."""
        parts = parts_of(data)
        kind = ObservedPath if parts and isinstance(parts[0], ObservedPath) else Observations
        if not parts or not all(isinstance(part, kind) for part in parts):
            found = next((type(p).__name__ for p in parts if not isinstance(p, kind)), "nothing")
            raise TypeError(
                "data must be Observations, an ObservedPath, or a list of one kind of them, but "
                f"holds {found}. Wrap the values, as in Observations(values, dt=1.0)."
            )
        for i, part in enumerate(parts):
            mine, first = part.values, parts[0].values
            if mine.shape[1] != first.shape[1] or mine.device != first.device:
                raise ValueError(
                    f"All series need the same columns and device, but series {i} has "
                    f"{mine.shape[1]} on {mine.device} and series 0 has {first.shape[1]} on "
                    f"{first.device}."
                )
        tables = [part.values for part in parts]
        if dtype == torch.float64 or (not dtype and any(t.dtype == torch.float64 for t in tables)):
            tables = list(map(_with_all_digits, parts))
        lengths = np.array([len(part.times) for part in parts])
        times = np.empty((len(parts), lengths.max() + 1))
        steps = np.zeros((len(parts), lengths.max()), dtype=np.int64)
        for i, (part, length) in enumerate(zip(parts, lengths, strict=True)):
            clock = part.times.numpy()
            times[i] = clock[-1]
            times[i, 0], times[i, 1 : length + 1] = part.t0, clock
            steps[i, :length] = part._steps
        grid = TimeGrid(times, steps, np.arange(times.shape[1]))  # one segment up to each row
        layout = times, grid, lengths, np.array([p.step for p in parts])
        if kind is Observations:
            values = _padded(tables, torch.nan)
            dates = tuple(part._dates for part in parts)
            series = Series(*layout, values, dates=dates * any(d is not None for d in dates))
            return series._with_events(parts) if any(p.events for p in parts) else series
        finest = min(part.max_level for part in parts)
        scale = torch.stack([part.scale for part in parts]).to(parts[0].values.device)
        grids = [
            table[: len(p) * p._points + 1 : p._points >> finest]
            for p, table in zip(parts, tables, strict=True)
        ]
        return Series(*layout, _padded(grids, 0.0).double() / scale[:, None], scale, finest)

    def _with_events(self, parts: list[Observations]) -> Series:
        tables = {i: part.events.values for i, part in enumerate(parts) if part.events}
        first, example = next(iter(tables.items()))
        for i, table in tables.items():
            if table.shape[1] != example.shape[1]:
                raise ValueError(
                    f"All events need the same number of values, but those of series {i} have "
                    f"{table.shape[1]} and those of series {first} have {example.shape[1]}."
                )
        # Padding repeats a real event, since the model is evaluated there before it is masked.
        times, device = padded_times([part._event_times() for part in parts]), self.values.device
        rows = [tables.get(i, example).to(device) for i in range(len(parts))]
        values = torch.stack(
            [torch.cat([r, r[-1:].expand(times.shape[1] - len(r), -1)]) for r in rows]
        )
        return dataclasses.replace(self, grid=self.grid.with_events(times), events=values)

    @property
    def is_path(self) -> bool:
        return self.max_level is not None

    @property
    def rows(self) -> int:
        return self.times.shape[1] - 1

    @property
    def width(self) -> int:
        return self.values.shape[-1]

    def require_level(self, level: int) -> None:
        """Refuse a level that a path's grid does not reach."""
        if self.max_level is not None and level > self.max_level:
            raise ValueError(
                f"Level {level} is finer than the path's grid, which divides its step into "
                f"2**{self.max_level} at most. Use levels up to {self.max_level}."
            )

    def time_dtype(self, dtype: torch.dtype, row: int | None = None) -> torch.dtype:
        """Return the dtype in which a model gets `t`, on the way to `row` or else throughout.

        It is the states' `dtype`, unless float32 would blur these times.
        """
        times = self.times if row is None else self.times[:, row : row + 2]
        return torch.float64 if (np.abs(times).max(-1) > 2048 * self._shortest).any() else dtype

    @functools.cached_property
    def _shortest(self) -> np.ndarray:
        """The time `(B,)` that `t` has to resolve: the step, or a short dose within it."""
        if self.grid.unsplit is None:
            return self.step
        lengths, is_stop = np.diff(self.grid.knots), np.ones(self.grid.knots.shape[1], bool)
        is_stop[self.grid.first_segment] = False
        by_a_stop = (is_stop[:-1] | is_stop[1:]) & (lengths > 0)
        return np.minimum(self.step, np.where(by_a_stop, lengths, np.inf).min(1))

    def sample_times(self, dtype: torch.dtype) -> Tensor:
        """Return `(n, B)`: a few times spread over each series, at which to look at a model."""
        columns = np.unique(np.linspace(0, self.rows, 3).round().astype(int))
        times = self.times[:, columns].T
        return torch.as_tensor(times, dtype=self.time_dtype(dtype), device=self.values.device)

    def digest(self) -> str:
        """Return a hash that is equal for equal data, in any process. Checkpoints store it."""
        digest = hashlib.sha256()
        tensors = [t.detach().cpu().numpy() for t in (self.values, self.scale) if t is not None]
        grid = self.grid.unsplit or self.grid  # Where the steps stop depends on the model.
        layout = grid.knots, grid.steps, self.lengths, self.step
        for array in (*layout, *tensors, *self._own_inputs()):
            # A NaN has many bit patterns, and the data hold no infinity.
            array = np.where(np.isnan(array), np.inf, array).astype("<f8")
            digest.update(repr(array.shape).encode() + array.tobytes())
        return digest.hexdigest()

    def _own_inputs(self) -> list[np.ndarray]:
        """List the events, parameters and covariates that the series bring, as arrays."""
        arrays, tensors = [], [self.params[name] for name in sorted(self.params)]
        names = [*sorted(self.params), *(table.interpolation for table in self.covariates)]
        if names:
            arrays.append(np.frombuffer(repr(names).encode(), np.uint8))
        tensors += [table._table[i] for table in self.covariates for i in (0, 2)]
        if self.events is not None and self.grid.events is not None:
            arrays.append(self.grid.knots[:, :-1][self.grid.events >= 0])
            arrays.append((self.grid.events >= 0).sum(1))
            tensors.append(self.events)
        return arrays + [tensor.detach().cpu().numpy() for tensor in tensors]

    def select(self, index: np.ndarray) -> Series:
        """Return the series at `index`, which may repeat."""
        on_device = torch.as_tensor(index, device=self.values.device)
        return dataclasses.replace(
            self,
            times=self.times[index],
            grid=self.grid.select(index),
            lengths=self.lengths[index],
            step=self.step[index],
            values=self.values[on_device],
            scale=None if self.scale is None else self.scale[on_device],
            events=None if self.events is None else self.events[on_device],
            params={name: rows[on_device] for name, rows in self.params.items()},
            dates=self.dates and tuple(self.dates[i] for i in index),
        )

    def events_of(self, entry: int, row: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the times and the numbers of the events that take place in one series.

        Args:
            row: keeps only those on the way to this row.
        """
        assert self.grid.events is not None
        segments = np.flatnonzero(self.grid.events[entry] >= 0)
        if row is not None:
            segments = np.intersect1d(segments, self.grid.segments(row))
        return self.grid.knots[entry, segments], self.grid.events[entry, segments]

    def snapshot(self) -> Series:
        """Return a copy without gradients, which no later change to the data can reach."""
        return dataclasses.replace(
            self,
            values=self.values.detach().clone(),
            events=None if self.events is None else self.events.detach().clone(),
            params={name: rows.detach().clone() for name, rows in self.params.items()},
        )

    def path_increments(self, level: int) -> Tensor:
        """Return `(B, n, k)`: the paths' `ΔY / scale` over each step of `level`."""
        assert self.max_level is not None
        return self.values[:, :: 1 << (self.max_level - level)].diff(dim=1)


def _with_all_digits(part: Observations | ObservedPath) -> Tensor:
    """Return the values of a series with the digits that came, unless they have changed since."""
    values, digits = part.values, part._digits
    if digits is None or digits.dtype == values.dtype or digits.shape != values.shape:
        return values
    if values.requires_grad:
        return values
    digits = digits.to(values.device)
    return digits.where(digits.to(values.dtype) == values, values)


def _padded(tables: list[Tensor], fill: float) -> Tensor:
    if len(tables) == 1:
        return tables[0][None]
    dtype = torch.float64 if any(t.dtype == torch.float64 for t in tables) else torch.float32
    rows = [table.to(dtype) for table in tables]
    return torch.nn.utils.rnn.pad_sequence(rows, batch_first=True, padding_value=fill)
