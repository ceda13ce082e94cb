"""The `Problem`: a model with its data, in the form that the engines take."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.dates import as_text
from ..data.series import Series
from ..dynamics import probing
from ..dynamics.batched import Dynamics
from ..dynamics.regularity import Regularity, regularity
from ..model import rebuilt
from .forcing import Resolution, resolution
from .identity import Identity

_STEADY = Resolution()
_STIFF = 16  # times the step: the rate of a drift from which on the first levels are skipped


@dataclass(frozen=True)
class Problem:
    """A model and its data, which `validate` has checked.

    Attributes:
        series: the data, with one series for each batch entry.
        batch: the caller's shape for the batch, with `P` rows of parameters and `S` series: `()`,
            `(P,)`, `(S,)` or `(P, S)`. Everywhere else it is one flat axis.
        outputs: the number of components of the functional.
        gradient: whether the results must be differentiable.
        recompute: whether the backward pass repeats the time steps, in place of storing them.
        reads_time: whether the coefficients of the SDE depend on `t`.
        first_row: how many rows came before `series`, when that is a piece of a stream.
        weighing_bytes: the memory that weighing one particle takes, if the call knows it.
    """

    dynamics: Dynamics
    series: Series
    batch: tuple[int, ...]
    outputs: int
    gradient: bool = False
    recompute: bool = False
    reads_time: bool = False
    first_row: int = 0
    weighing_bytes: float | None = None

    @property
    def batch_size(self) -> int:
        return len(self.series.lengths)

    @functools.cached_property
    def diffusion_varies(self) -> bool:
        """Tell whether the diffusion depends on the state, which lowers some strong orders."""
        times = self.series.sample_times(self.dynamics.dtype)
        return probing.diffusion_varies(self.dynamics, times)

    @functools.cached_property
    def regularity(self) -> Regularity:
        """Tell whether the coefficients have a kink or a jump, which lowers some weak orders."""
        return regularity(self.dynamics, self.series, self.reads_time)

    @property
    def is_smooth(self) -> bool:
        return self.regularity is Regularity.SMOOTH

    @functools.cached_property
    def schedules(self) -> dict[tuple[int, bool], Any]:
        """The time grids that `Schedule.of` has laid out, as finding a level's jumps takes time."""
        return {}

    def resolution(self, points: int, is_thorough: bool = False) -> Resolution:
        """Find the level that follows the model's forcing, by trying so many times, and switches.

        A search that `is_thorough` also tries models that compare and round nothing, and more batch
        entries. Its answer then stands for all the others.
        """
        known, key = self._resolutions, None if is_thorough else points
        if None not in known and key not in known:
            if self.series.values.is_meta:
                return _STEADY
            is_needed = is_thorough or self.reads_time or self.identity.may_switch
            given = self.dynamics, self.series, self.identity, points * self.reads_time, is_thorough
            known[key] = resolution(*given) if is_needed else _STEADY
        return known.get(None) or known[key]

    @functools.cached_property
    def _resolutions(self) -> dict[int | None, Resolution]:
        return {}

    @functools.cached_property
    def identity(self) -> Identity:
        """What the model's methods do, by which caches and stored work recognise it."""
        return Identity(self.dynamics, self.series)

    @functools.cached_property
    def stable_levels(self) -> np.ndarray:
        """`(B,)`: the lowest level on which a stiff drift's steps do not overshoot.

        Levels far below it give nonsense that may be finite, and may even agree. It is 0 where the
        first levels of any pilot come close enough to tell.
        """
        series, grid = self.series, self.series.grid
        if series.values.is_meta or series.max_level is not None:
            return np.zeros(self.batch_size, int)
        longest = (np.diff(grid.knots) / grid.steps.clip(min=1)).max(1)
        times = series.sample_times(self.dynamics.dtype)[: None if self.reads_time else 1]
        found = np.max([probing.stiffness(self.dynamics, t, longest) for t in times], 0)
        return np.ceil(np.log2(found.clip(1, 2.0**60))).astype(int) * (found > _STIFF)

    def when(self, entry: int, row: int) -> str:
        """Name a row of the data, for a message."""
        time, number = self.series.times[entry, row + 1], self.first_row + row
        stamps = self.series.dates[entry] if self.series.dates else None
        if stamps is None or row >= len(stamps):
            return f"time {time:.12g} (row {number})"
        return f"{as_text(stamps[row])} (time {time:.6g}, row {number})"

    def name_entry(self, entry: int, lead: str = "") -> str:
        """Name an entry's place in the caller's batch after `lead`, or nothing if there is none."""
        if not self.batch:
            return ""
        return f"{lead} in batch entry {list(map(int, np.unravel_index(entry, self.batch)))}"

    def snapshot(self, learns: bool = False) -> Problem:
        """Return a copy that training, or any other change in place, cannot affect.

        Args:
            learns: whether gradients are to pass from the copy to the model's own tensors.
        """

        def copied(_: str, tensor: Tensor) -> Tensor:
            return (tensor if learns else tensor.detach()).clone()

        dynamics = dataclasses.replace(
            self.dynamics,
            model=rebuilt(self.dynamics.model, copied),
            params={name: copied(name, rows) for name, rows in self.dynamics.params.items()},
        )
        return dataclasses.replace(self, dynamics=dynamics, series=self.series.snapshot())

    def select(self, index: np.ndarray) -> Problem:
        """Return the batch entries at `index`, which may repeat, along one axis."""
        at = torch.as_tensor(index, device=self.dynamics.device)
        params = {name: rows[at] for name, rows in self.dynamics.params.items()}
        dynamics, series = (
            dataclasses.replace(self.dynamics, params=params),
            self.series.select(index),
        )
        return dataclasses.replace(self, dynamics=dynamics, series=series, batch=(len(index),))

    def with_params(self, params: Mapping[str, Tensor]) -> Problem:
        """Return the problem under other rows of parameters, which are not checked again.

        With one row for each batch entry, each keeps its series. Otherwise all get the first.
        """
        rows, series = len(next(iter(params.values()))), self.series
        if rows != self.batch_size:
            series = series.select(np.zeros(rows, dtype=int))
        dynamics = dataclasses.replace(self.dynamics, params={**params, **series.params})
        return dataclasses.replace(self, dynamics=dynamics, series=series, batch=(rows,))
