"""Draws the figure of a check of fit, from plain arrays."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy import ndarray

from ...results.plots import Curves, Rows, legend_above, subplots, time_axis
from .verdict import autocorrelation

_COLOURS = ("tab:blue", "tab:orange", "tab:green", "tab:purple")
_GUIDE = {"color": "0.55", "linewidth": 0.8, "zorder": 1}
_MOST_LAGS = 60


def check_figure(
    series: Sequence[Rows], bands: ndarray, residuals: ndarray, band_label: str
) -> Any:
    """Plot the first few columns of `S` series.

    Args:
        bands: `(S, 3, T, k)`, the lower end of each prediction, its median and its upper end.
        residuals: `(S, T, k)`.
    """
    names = series[0].labels
    own_bands = [band[:, : len(one.values)] for one, band in zip(series, bands, strict=True)]
    shown, is_pooled = min(len(names), len(_COLOURS)), len(series) > 1
    heights = [3.0 if shown == 1 else 2.4] if is_pooled else [2.8 if shown == 1 else 1.8] * shown
    heights += [1.7, 2.2]
    figure, grid = subplots(1, 1, (8, 0.6 + sum(heights)))
    grid[0, 0].remove()
    rows = figure.add_gridspec(len(heights), 1, height_ratios=heights)
    over_time = figure.add_subplot(rows[-2])
    quantiles, lags = (figure.add_subplot(cell) for cell in rows[-1].subgridspec(1, 2))
    if is_pooled:
        upper = [figure.add_subplot(cell) for cell in rows[0].subgridspec(1, shown)]
    else:
        upper = [figure.add_subplot(rows[j], sharex=over_time) for j in range(shown)]
    count = int((~np.isnan(residuals)).sum((0, 1)).max())
    dots = {"linestyle": "", "marker": ".", "markersize": 5 if count < 200 else 3 - (count > 900)}
    for j, panel in enumerate(upper):
        if is_pooled:
            _against_predictions(panel, series, own_bands, j, band_label, dots)
        else:
            _on_band(panel, series[0], own_bands[0], j, band_label, dots)
        own, style = residuals[..., j], {"color": _COLOURS[j], **dots}
        for s, one in enumerate(series):
            label = names[j] if s == 0 else None
            over_time.plot(one.times, own[s, : len(one.values)], label=label, **style)
        _quantile_plot(quantiles, own, style)
        _autocorrelations(lags, own, j, shown)
    legend_above(upper[0])
    if shown < len(names):
        upper[-1].set_title(f"{shown} of {len(names)} columns", loc="right", fontsize="small")
    if shown > 1:
        legend_above(over_time)
    over_time.axhline(0, **_GUIDE)
    for height in (-1.96, 1.96):
        over_time.axhline(height, linestyle="--", **_GUIDE)
    over_time.set_ylabel("residual")
    time_axis(over_time, series[0].times, series[0].axis)
    quantiles.axline((0, 0), slope=1, **_GUIDE)
    quantiles.set(xlabel="normal quantile", ylabel="sorted residual")
    lags.axhline(0, **_GUIDE)
    lags.set(xlabel="lag in rows" + ", within series" * is_pooled, ylabel="autocorrelation")
    lags.xaxis.get_major_locator().set_params(integer=True)
    figure.align_ylabels([upper[0], *upper[1:] * (not is_pooled), over_time, quantiles])
    return figure


def _on_band(
    panel: Any, one: Rows, band: ndarray, j: int, label: str, dots: dict[str, Any]
) -> None:
    low, median, high = band
    Curves(low, median, high, "predicted median", label).draw(panel, one.times, j, _COLOURS[j], 1)
    panel.plot(one.times, one.values[:, j], color="black", label="data", **dots)
    one.shade_forecast(panel)
    panel.set_ylabel(one.labels[j])
    panel.tick_params(labelbottom=False)


def _against_predictions(
    panel: Any,
    series: Sequence[Rows],
    bands: list[ndarray],
    j: int,
    label: str,
    dots: dict[str, Any],
) -> None:
    values = np.concatenate([one.values[:, j] for one in series])
    seen = ~np.isnan(values)
    low, median, high = np.concatenate(bands, 1)[:, seen, j]
    panel.vlines(median, low, high, color=_COLOURS[j], alpha=0.25, linewidth=2, label=label)
    panel.plot(median, values[seen], color="black", label="data", **dots)
    if np.isfinite(median).any():
        panel.axline((np.nanmedian(median),) * 2, slope=1, **_GUIDE)
    panel.set(xlabel="predicted median", ylabel=series[0].labels[j])


def _quantile_plot(panel: Any, residuals: ndarray, style: dict[str, Any]) -> None:
    ordered = np.sort(residuals[~np.isnan(residuals)])
    places = torch.from_numpy((np.arange(len(ordered)) + 0.5) / max(len(ordered), 1))
    panel.plot(torch.special.ndtri(places).numpy(), ordered, **style)


def _autocorrelations(panel: Any, residuals: ndarray, j: int, columns: int) -> None:
    """Draw one column's bars, and for the first column the band that holds 95% of noise's."""
    rows = 1 + int(np.flatnonzero(~np.isnan(residuals).all(0)).max(initial=0))
    lags = np.arange(1, min(max(rows // 2, 1), _MOST_LAGS) + 1)
    correlations, _, pairs = autocorrelation(residuals, len(lags))
    width = 0.7 / columns
    panel.bar(lags + (j - (columns - 1) / 2) * width, correlations, width, color=_COLOURS[j])
    if j == 0:
        limit, edges = 1.96 / np.sqrt(pairs.clip(min=4)), np.append(lags - 0.5, lags[-1] + 0.5)
        panel.stairs(limit, edges, baseline=-limit, fill=True, color="0.9", zorder=0)
        panel.use_sticky_edges = False
