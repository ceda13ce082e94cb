"""These functions draw figures from plain arrays. They import matplotlib only when called."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

MOST_PANELS = 4


def subplots(rows: int, columns: int, size: tuple[float, float], **options: Any) -> tuple[Any, Any]:
    """Return a figure and its axes, which are always an array of shape `(rows, columns)`."""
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
    *,
    quantiles: Mapping[float, Tensor] | None = None,
    name: str = "filter mean",
    data_name: str = "data",
    components: Sequence[str] | None = None,
) -> Any:
    """Plot the first few components of the filter, the data, and each labelled ESS over `N`.

    Args:
        overlay: whether to draw the data in the panels of the mean, provided that they follow it.
        quantiles: the filter's quantiles, keyed by probability. The outermost two make the band.
        components: the names of the components, if they have any.
    """
    times, points, centre, spread = map(as_array, (times, data, mean, variance.sqrt()))
    band, low, high = "± 2 sd", centre - 2 * spread, centre + 2 * spread
    if quantiles and len(quantiles) > 1:
        least, most = min(quantiles), max(quantiles)
        band = f"{100 * least:g}% to {100 * most:g}%"
        low, high = as_array(quantiles[least]), as_array(quantiles[most])
    shown, columns = min(centre.shape[1], MOST_PANELS), points.shape[1]
    overlay = (
        overlay
        and columns <= centre.shape[1]
        and all(_follows(points[:, j], centre[:, j], spread[:, j]) for j in range(columns))
    )
    heights = [1.4] * (not overlay) + [2.8 if shown == 1 else 1.8] * shown + [1.0] * bool(ess)
    size = (8, 1 + sum(heights))
    figure, grid = subplots(len(heights), 1, size, sharex=True, height_ratios=heights)
    panels = list(grid[:, 0])
    dots = {"linestyle": "", "marker": ".", "markersize": 3 if len(centre) < 1000 else 1}
    if not overlay:
        panels[0].set_prop_cycle(color=["black", "tab:orange", "tab:green", "tab:red"])
        panels[0].plot(times, points[:, :MOST_PANELS], **dots)
        panels.pop(0).set_ylabel(data_name)
    seen = np.flatnonzero(np.isfinite(points).any(1))
    for j, panel in enumerate(panels[:shown]):
        if len(centre) == 1:
            panel.vlines(times, low[:, j], high[:, j], alpha=0.25, linewidth=8, label=band)
        else:
            panel.fill_between(times, low[:, j], high[:, j], alpha=0.25, linewidth=0, label=band)
        panel.plot(times, centre[:, j], "o" * (len(centre) == 1), linewidth=1.2, label=name)
        if overlay and j < columns:
            panel.plot(times, points[:, j], color="black", label=data_name, **dots)
        if len(seen) and seen[-1] < len(centre) - 1:
            panel.axvspan(times[seen[-1]], times[-1], color="0.93", zorder=0, label="forecast")
        unnamed = "estimate" if centre.shape[1] == 1 else f"component {j}"
        panel.set_ylabel(components[j] if components else unnamed)
    if shown < centre.shape[1]:
        panels[0].set_title(f"{shown} of {centre.shape[1]}", loc="right", fontsize="small")
    legend_above(panels[0])
    for i, (label, share) in enumerate(ess.items()):
        colour = str(0.15 + 0.55 * i / max(len(ess) - 1, 1))
        panels[-1].plot(times, as_array(share), c=colour, linewidth=0.8, label=label, zorder=-i)
    if ess:
        panels[-1].set(ylabel="ESS / N", ylim=(0, 1.05))
        legend_above(panels[-1])
    time_axis(panels[-1], times)
    figure.align_ylabels()
    return figure


def _follows(points: np.ndarray, centre: np.ndarray, spread: np.ndarray) -> bool:
    """Return whether a column of data looks like a noisy observation of a component."""
    both = np.isfinite(points) & np.isfinite(centre)
    if not both.any():
        return True
    points, centre = points[both], centre[both]
    misfit = np.abs(points - centre).mean()
    if misfit > 5 * (centre.std() + spread[both].mean()):
        return False
    return len(points) < 10 or bool(misfit <= 0.9 * np.abs(points - points.mean()).mean())


def legend_above(panel: Any) -> None:
    """Put a panel's legend in one line above it, where it hides no data."""
    panel.legend(
        frameon=False, fontsize="small", ncols=7, columnspacing=1.2, borderaxespad=0,
        loc="lower left", bbox_to_anchor=(0, 1),
    )  # fmt: skip


def time_axis(panel: Any, times: Any) -> None:
    """Label the time axis, showing dates in their own time zone."""
    if times.dtype.kind != "M":
        panel.set_xlabel("time")
        return
    from matplotlib import dates

    zone = getattr(times, "tz", None)
    locator = dates.AutoDateLocator(tz=zone)
    panel.xaxis.set(
        major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator, zone)
    )


def convergence_figure(levels: np.ndarray, panels: Mapping[str, Mapping[str, Any]]) -> Any:
    """Plot four panels against the level. Each curve is a pair `(values, errors or None)`."""
    figure, grid = subplots(2, 2, (8, 6), sharex=True)
    for panel, (title, curves) in zip(grid.flat, panels.items(), strict=True):
        # The last curve of each panel is the coupled filter's, and keeps one colour throughout.
        panel.set_prop_cycle(color=["0.55", "tab:blue"][-len(curves) :])
        for label, (values, errors) in curves.items():
            panel.errorbar(levels, values, errors, marker="o", markersize=4, capsize=2, label=label)
        drawn = np.concatenate([values for values, _ in curves.values()])
        drawn = drawn[drawn > 0]
        if len(drawn) and drawn.max() >= 3.9 * drawn.min():
            panel.set_yscale("log", base=2)
        else:  # The curves are too flat to span two powers of two.
            panel.set_ylim(0, 1.15 * drawn[np.isfinite(drawn)].max(initial=0) or None)
        panel.set(title=title, xticks=levels)
        panel.grid(alpha=0.25)
        if len(curves) > 1:
            panel.legend(frameon=False, fontsize="small")
    for panel in grid[1]:
        panel.set_xlabel("level")
    return figure
