"""These functions draw figures from plain arrays. They import matplotlib only when called."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

MOST_PANELS = 6
_PATHS, _MOST_ROWS_FOR_PATHS = 3, 300  # On a longer series, paths would hide the band.
_DATA_COLOURS = ("black", "tab:red", "tab:green")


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


@dataclass(frozen=True)
class Rows:
    """The data, as a plot shows them.

    Attributes:
        values, labels: the rows `(T, k)`, and a label for each column.
        axis: the label of the `times`, unless they are dates.
        is_path: whether the values are the slopes of a path, which follow no component closely.
        fitted: `(3, T, k)`, the lower end, the centre and the upper end of a 90% band for the mean
            of each column's law, if that is known.
    """

    times: Any
    values: np.ndarray
    labels: Sequence[str]
    axis: str
    is_path: bool
    fitted: np.ndarray | None

    def shade_forecast(self, panel: Any) -> None:
        """Shade the rows after the last that has data."""
        times, seen = self.times, np.flatnonzero(np.isfinite(self.values).any(1))
        if len(seen) and seen[-1] < len(times) - 1:
            panel.axvspan(times[seen[-1]], times[-1], color="0.93", zorder=0, label="forecast")


@dataclass(frozen=True)
class Curves:
    """Estimates `(T, k)` with their bands, and what the legend calls the two."""

    low: np.ndarray
    centre: np.ndarray
    high: np.ndarray
    name: str
    band: str

    @staticmethod
    def of(mean: Tensor, variance: Tensor, quantiles: Mapping[float, Tensor], name: str) -> Curves:
        """Span the outermost quantiles if there are two, and else two standard deviations."""
        if len(quantiles) < 2:
            centre, spread = as_array(mean), 2 * as_array(variance.sqrt())
            return Curves(centre - spread, centre, centre + spread, name, "± 2 sd")
        least, most = min(quantiles), max(quantiles)
        low, centre, high = map(as_array, (quantiles[least], mean, quantiles[most]))
        return Curves(low, centre, high, name, f"{100 * least:g}% to {100 * most:g}%")

    def draw(self, panel: Any, times: Any, j: int, colour: str, width: float = 1.2) -> None:
        band = {"color": colour, "alpha": 0.25, "label": self.band}
        if len(times) == 1:
            panel.vlines(times, self.low[:, j], self.high[:, j], linewidth=8, **band)
        else:
            panel.fill_between(times, self.low[:, j], self.high[:, j], linewidth=0, **band)
        style = "o" * (len(times) == 1)
        panel.plot(times, self.centre[:, j], style, color=colour, linewidth=width, label=self.name)


def state_labels(names: Sequence[str] | None, width: int, is_state: bool = True) -> list[str]:
    """Label the components of the state, or of a functional, by any names that they have."""
    if width == 1 and not names:
        return ["state" if is_state else "functional"]
    return list(names or (f"{'x' if is_state else 'functional'}[{j}]" for j in range(width)))


def state_figure(
    rows: Rows,
    curves: Curves,
    names: Sequence[str] | None,
    *,
    is_state: bool = True,
    paths: Tensor | None = None,
    ess: Mapping[str, Tensor] | None = None,
) -> Any:
    """Plot the first few components of a filter or a smoother, with the data.

    A column of the data lies over the component that it follows, or else has its own panel.

    Args:
        names: the names of the components, if they have any.
        is_state: whether the curves are the state's, and not a functional's.
        paths: `(P, T, k)`, sample paths, of which the first few are drawn.
        ess: each rung's effective sample size over `N`, by its label, for a last panel.
    """
    times, width = rows.times, curves.centre.shape[1]
    shown, columns = min(width, MOST_PANELS), range(min(rows.values.shape[1], MOST_PANELS))
    hosts = {j: _host(rows, curves, j, shown) if is_state else None for j in columns}
    apart = [j for j, host in hosts.items() if host is None]
    count = len(apart) + shown
    heights = [2.8 if count == 1 else 1.8 if count < 5 else 1.3] * count + [1.0] * bool(ess)
    size = (8, 1 + sum(heights))
    figure, grid = subplots(len(heights), 1, size, sharex=True, height_ratios=heights)
    own, panels = grid[: len(apart), 0], grid[len(apart) : count, 0]

    for i, (panel, label) in enumerate(
        zip(panels, state_labels(names, width, is_state), strict=False)
    ):
        curves.draw(panel, times, i, "tab:blue")
        if paths is not None and len(paths) and 1 < len(times) <= _MOST_ROWS_FOR_PATHS:
            some = as_array(paths[:_PATHS, :, i]).T
            lines = panel.plot(times, some, color="tab:blue", alpha=0.35, linewidth=0.5)
            lines[0].set_label("sample paths")
        panel.set_ylabel(label)
    for j, panel in zip(apart, own, strict=True):
        if rows.fitted is not None and np.isfinite(rows.fitted[1, :, j]).any():
            low, centre, high = rows.fitted
            Curves(low, centre, high, "fitted mean", "5% to 95%").draw(
                panel, times, j, "tab:orange"
            )
        panel.set_ylabel(rows.labels[j] + " (data)" * (rows.labels[j] in (names or ())))
    for j, host in hosts.items():
        panel = own[apart.index(j)] if host is None else panels[host]
        colour = _DATA_COLOURS[host is not None and list(hosts.values())[:j].count(host) % 3]
        dots = {"linestyle": "", "marker": ".", "markersize": 4 if len(times) < 300 else 1.5}
        panel.plot(times, rows.values[:, j], color=colour, label=rows.labels[j], **dots)

    labelled: set[str] = set()
    for panel in grid[:count, 0]:
        rows.shade_forecast(panel)
        labels = set(panel.get_legend_handles_labels()[1])
        if labels - labelled - {panel.get_ylabel()}:
            legend_above(panel)
        labelled |= labels
    if shown < width:
        panels[0].set_title(f"{shown} of {width}", loc="right", fontsize="small")
    if ess:
        _draw_ess(grid[-1, 0], times, ess)
    time_axis(grid[-1, 0], times, rows.axis)
    figure.align_ylabels()
    return figure


def _draw_ess(panel: Any, times: Any, ess: Mapping[str, Tensor]) -> None:
    for i, (label, share) in enumerate(ess.items()):
        colour = str(0.15 + 0.55 * i / max(len(ess) - 1, 1))
        panel.plot(times, as_array(share), c=colour, linewidth=0.8, label=label, zorder=-i)
    panel.set(ylabel="ESS / N", ylim=(0, 1.05))
    legend_above(panel)


def _host(rows: Rows, curves: Curves, column: int, shown: int) -> int | None:
    """Return the first few components' one that a column of data observes, if any does."""
    if rows.is_path:
        return None
    is_fitted = rows.fitted is not None and np.isfinite(rows.fitted[1, :, column]).all()
    points = rows.fitted[1, :, column] if rows.fitted is not None and is_fitted else None
    misfits = []
    for i in range(shown):
        centre, spread = curves.centre[:, i], (curves.high - curves.low)[:, i] / 4
        if points is None:
            misfits.append(_misfit(rows.values[:, column], centre, spread))
        else:  # The law's mean is then the component itself, but for the paths' own noise.
            gap = np.abs(points - centre).mean()
            misfits.append(gap if gap <= 0.3 * spread.mean() + 0.02 * centre.std() else np.inf)
    return int(np.argmin(misfits)) if min(misfits) < np.inf else None


def _misfit(points: np.ndarray, centre: np.ndarray, spread: np.ndarray) -> float:
    """Return how far data lie from a component, or infinity if they do not seem to observe it."""
    both = np.isfinite(points) & np.isfinite(centre)
    if not both.any():
        return 0.0
    points, centre = points[both], centre[both]
    misfit = float(np.abs(points - centre).mean())
    is_near = misfit <= 5 * (centre.std() + spread[both].mean())
    follows = len(points) < 10 or misfit <= 0.9 * np.abs(points - points.mean()).mean()
    return misfit if is_near and follows else np.inf


def legend_above(panel: Any) -> None:
    """Put a panel's legend in one line above it, where it hides no data."""
    panel.legend(
        frameon=False, fontsize="small", ncols=7, columnspacing=1.2, borderaxespad=0,
        loc="lower left", bbox_to_anchor=(0, 1),
    )  # fmt: skip


def time_axis(panel: Any, times: Any, label: str = "time") -> None:
    """Label the time axis, showing dates in their own time zone."""
    if times.dtype.kind != "M":
        panel.set_xlabel(label)
        if (times == np.round(times)).all():  # such as years, between which a tick would mislead
            panel.xaxis.get_major_locator().set_params(integer=True)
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
