"""The figures of a fit and of a profile, drawn from plain arrays."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy import ndarray

from ...results.plots import subplots

MOST_PANELS = 8


def trace_figure(
    names: Sequence[str], heights: ndarray, points: ndarray, estimate: ndarray, sd: ndarray
) -> Any:
    """Draw the log-likelihood and `K` numbers `(steps, K)` by step, with bands of two `sd`."""
    columns = 2 if len(names) in (1, 3) else 3
    rows = math.ceil((len(names) + 1) / columns)
    figure, grid = subplots(rows, columns, (3.2 * columns, 0.3 + 2.3 * rows))
    first, *panels = grid.ravel()
    first.plot(heights - heights[-1], marker=".")
    first.set_yscale("symlog", linthresh=1)
    first.yaxis.set_major_formatter("{x:g}")
    first.set_ylabel("log-likelihood, less the last")
    for k, (name, panel) in enumerate(zip(names, panels, strict=False)):
        panel.plot(points[:, k], marker=".")
        panel.axhline(estimate[k], color="black", linewidth=1, label="estimate")
        if np.isfinite(sd[k]):
            band = estimate[k] - 2 * sd[k], estimate[k] + 2 * sd[k]
            panel.axhspan(*band, alpha=0.15, label="± 2 sd")
        panel.set_ylabel(name)
    panels[0].legend(fontsize="small")
    for panel in panels[len(names) :]:
        panel.remove()
    for panel in figure.axes:
        panel.set_xlabel("step")
        panel.xaxis.get_major_locator().set_params(integer=True)
    return figure


def profile_figure(
    title: str,
    name: str,
    points: ndarray,
    curve: tuple[ndarray, ndarray],
    cutoff: float,
    interval: tuple[float, float],
) -> Any:
    """Draw a profile's points with two standard errors, its curve, its cutoff and its interval."""
    values, heights, errors = points
    figure, ((panel,),) = subplots(1, 1, (5.0, 3.4))
    panel.plot(*curve)
    panel.errorbar(values, heights, 2 * errors, fmt="o", color="black", markersize=3)
    panel.axhline(curve[1].max() - cutoff, color="grey", linestyle="--", linewidth=1)
    if values[0] > 0 and values[-1] > 20 * values[0]:
        panel.set_xscale("log")
    limits = panel.get_xlim()  # An interval with an open end runs off the edge.
    panel.axvspan(*np.clip(interval, *limits), alpha=0.15)
    panel.set(xlim=limits, xlabel=name, ylabel="profile log-likelihood")
    panel.set_title(title, fontsize="medium")
    return figure
