"""Figures, drawn from plain arrays. matplotlib is imported only when one is asked for."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

MOST_PANELS = 4


def subplots(rows: int, columns: int, size: tuple[float, float], **options: Any) -> tuple[Any, Any]:
    """A figure and its axes, always as a `(rows, columns)` array."""
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need matplotlib, which comes with the extra `plot`.") from None
    return pyplot.subplots(
        rows, columns, figsize=size, squeeze=False, layout="constrained", **options
    )


def as_array(values: Any) -> Any:
    return values.detach().cpu().numpy() if isinstance(values, Tensor) else values


def filter_figure(
    times: Any,
    data: Tensor,
    mean: Tensor,
    variance: Tensor,
    ess: Mapping[str, Tensor],
    overlay: bool = True,
) -> Any:
    """The first few components of the filter, the data, and each labelled ESS as a share.

    The data lie over the mean where the two match in number and roughly in size.
    """
    times, points, centre, spread = map(as_array, (times, data, mean, variance.sqrt()))
    shown = min(centre.shape[1], MOST_PANELS)
    seen = np.isfinite(points)
    overlay = overlay and points.shape == centre.shape
    if overlay and seen.any():
        misfit = np.abs(points - centre)[seen].mean()
        overlay = misfit <= 5 * (np.nanstd(centre, axis=0).mean() + np.nanmean(spread))
    heights = [2.0] * (shown + (not overlay)) + [1.2] * bool(ess)
    figure, grid = subplots(
        len(heights), 1, (8, 1 + sum(heights)), sharex=True, height_ratios=heights
    )
    panels = list(grid[:, 0])
    if not overlay:
        panels[0].plot(times, points[:, :MOST_PANELS], ".", markersize=3)
        panels.pop(0).set_ylabel("data")
    for j, panel in enumerate(panels[:shown]):
        low, high = centre[:, j] - 2 * spread[:, j], centre[:, j] + 2 * spread[:, j]
        panel.fill_between(times, low, high, alpha=0.25, linewidth=0, label="± 2 sd")
        panel.plot(times, centre[:, j], linewidth=1.2, label="filter mean")
        if overlay:
            panel.plot(times, points[:, j], "k.", markersize=3, label="data")
        panel.set_ylabel("filter" if centre.shape[1] == 1 else f"component {j}")
    panels[0].legend(
        frameon=False, fontsize="small", ncols=3, loc="lower left", bbox_to_anchor=(0, 1)
    )
    for i, (label, share) in enumerate(ess.items()):
        panels[-1].plot(times, as_array(share), linewidth=0.8, label=label, zorder=-i)
    if ess:
        panels[-1].set(ylabel="ESS / N", ylim=(0, 1.05))
        panels[-1].legend(
            frameon=False, fontsize="x-small", ncols=8, loc="lower left", bbox_to_anchor=(0, 1)
        )
    panels[-1].set_xlabel("time")
    return figure


def convergence_figure(levels: np.ndarray, panels: Mapping[str, Mapping[str, Any]]) -> Any:
    """Four panels against the level, in powers of two. Each curve is `(values, errors or None)`."""
    figure, grid = subplots(2, 2, (8, 6), sharex=True)
    for panel, (title, curves) in zip(grid.flat, panels.items(), strict=True):
        for label, (values, errors) in curves.items():
            panel.errorbar(levels, values, errors, marker="o", markersize=4, capsize=2, label=label)
        if any((np.asarray(values) > 0).any() for values, _ in curves.values()):
            panel.set_yscale("log", base=2)
        panel.set(title=title, xticks=levels)
        panel.grid(alpha=0.25)
        if len(curves) > 1:
            panel.legend(frameon=False, fontsize="small")
    for panel in grid[1]:
        panel.set_xlabel("level")
    return figure
