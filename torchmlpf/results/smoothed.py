"""What `smooth` returns. Shapes are given for one series; batch axes come before them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..tables import table
from . import plots
from .display import NO_STDERR, count, moment_frame, stacked_frames, state_plot, with_provenance
from .entries import Entry
from .filtering import FilterResult

_SHOWN = 8


@dataclass(frozen=True, repr=False, eq=False)
class Smoothed:
    """The hidden state at every row, given the whole series.

    With batch axes, `result[i]` or `result[p, s]` is the result of one entry, at its series' own
    length. Its `cost` stays that of the whole call.

    Attributes:
        mean: the mean of the state, or of the functional, `(T, k)`.
        variance: its variance, `(T, k)`, which says how uncertain the data leave it.
        stderr: the Monte Carlo standard error of `mean`, `(T, k)`, or `None` with one replicate.
        bias: the expectation of `mean` less the continuous-time value, `(T, k)`, as far as it is
            due to the time step; `None` if one given level was run without an `rmse`.
        quantiles: `(Q, T, k)`, at the `Q` probabilities that were asked for, or `None`.
        paths: equally weighted draws of the state's whole path, `(paths, T, dim)`.
        levels: the levels of the rungs behind the moments and the quantiles, coarsest first.
        particles: the size of one replicate's cloud on each of those rungs.
        path_level: the one level that the paths are drawn on.
        copies: the number of replicates.
        cost: the particle-steps spent in all.
        scheme: the name of the scheme that ran.
        proposal: `"bootstrap"` or `"guided"`, whichever ran.
        engine: `"fused"` or `"torch"`.
        engine_reason: why `engine="auto"` did not fuse, if it did not.
    """

    mean: Tensor
    variance: Tensor
    stderr: Tensor | None
    bias: Tensor | None
    quantiles: Tensor | None
    paths: Tensor
    levels: tuple[int, ...]
    particles: tuple[int, ...]
    path_level: int
    copies: int
    cost: float
    scheme: str
    proposal: str
    engine: str
    engine_reason: str | None
    _fitted: Tensor | None
    _data: Any
    _functional: bool
    _names: tuple[str, ...] | None
    _probabilities: tuple[float, ...]
    _declined: str | None

    @staticmethod
    def _of(moments: FilterResult, **more: Any) -> Smoothed:
        """Take the estimates from the result of rungs that smooth, and the rest from `more`."""
        own = {
            "stderr": moments.stderr and moments.stderr.mean,
            "bias": moments.bias and moments.bias.mean,
            "levels": tuple(rung.level for rung in moments.levels),
            "particles": tuple(rung.particles for rung in moments.levels),
            **more,
        }
        shared = Smoothed.__dataclass_fields__.keys() - own.keys()
        return Smoothed(**own, **{name: getattr(moments, name) for name in shared})

    def __getitem__(self, index: int | tuple[int, ...]) -> Smoothed:
        entry = Entry.of(index, self.mean.shape[:-2], self._data)
        by_row = {name: part for name, part in vars(self).items() if isinstance(part, Tensor)}
        picked: dict[str, Any] = {name: entry.rows(part) for name, part in by_row.items()}
        return replace(self, **picked, _data=entry.data)

    def to_pandas(self) -> Any:
        """Return a `DataFrame` of the moments, errors and quantiles, on the data's index.

        For a list of series, the number of the series comes before that index.
        """
        if isinstance(self._data, tuple) and self.mean.ndim == 3:
            return stacked_frames([self[i].to_pandas() for i in range(len(self._data))])
        return moment_frame(self)

    def plot(self) -> Any:
        """Return a matplotlib figure of each component with its band and a few paths.

        A column of the data is laid over the component that it observes. If it observes something
        else, it gets a panel of its own, over the mean of its law along the paths.
        """
        is_state = not self._functional
        paths = self.paths if is_state else None
        return state_plot(self, "smoothed mean", self._fitted, is_state=is_state, paths=paths)

    def __repr__(self) -> str:
        *batch, rows, width = self.mean.shape
        head = f"smoother of {count(rows, 'row')}" + f", in a batch {tuple(batch)}" * bool(batch)
        sizes = {"typical sd": self.variance.sqrt().reshape(-1, width).nanmean(0)}
        for name in ("stderr", "bias"):
            if (errors := getattr(self, name)) is not None:
                sizes[f"largest {name}"] = errors.abs().nan_to_num(0.0).reshape(-1, width).amax(0)
        labels = plots.state_labels(self._names, width, not self._functional)[:_SHOWN]
        cells = torch.stack(list(sizes.values()), 1).tolist()
        body = [
            [a, *(f"{float(f'{v:.2g}'):g}" for v in b)] for a, b in zip(labels, cells, strict=False)
        ]
        lines = [head, table(["", *sizes], body)]
        lines += [f"({width - _SHOWN} more components)"] * (width > _SHOWN)
        lines += [NO_STDERR] * (self.copies == 1)
        first, last, drawn = self.levels[0], self.levels[-1], self.paths.shape[-3]
        settings = [
            f"level {last}" if first == last else f"levels {first} to {last}",
            f"{count(self.copies, 'replicate')} of {count(self.particles[0], 'particle')}",
            self.scheme,
            *[f"{count(drawn, 'path')} on level {self.path_level}"] * bool(drawn),
        ]
        return with_provenance(self, lines, settings)
