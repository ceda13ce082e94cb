"""The figure of a posterior, drawn from plain arrays."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...results.plots import subplots
from .estimates import quantiles

MOST_ROWS = 6


def posterior_figure(
    names: Sequence[str],
    levels: Sequence[int],
    chains: np.ndarray,
    measure: tuple[np.ndarray, np.ndarray],
    corrections: np.ndarray,
    errors: np.ndarray,
) -> Any:
    """Draw a row of panels for each of `K` quantities: chains, density and mean by level.

    Args:
        chains: the draws of the lowest rung, `(chains, n, K)`.
        measure: draws and their signed weights, both `(m, K)`, on the finest level.
        corrections, errors: each rung's term of the mean and its standard error, `(levels, K)`.
    """
    several, (draws, weights) = len(levels) > 1, measure
    widths = [4.0, 3.0, 2.5][: 2 + several]
    size = (sum(widths), 0.6 + 1.7 * len(names))
    figure, grid = subplots(len(names), len(widths), size, width_ratios=widths)
    ends = quantiles(draws, weights, np.array([0.002, 0.998]))
    for k, (name, row) in enumerate(zip(names, grid, strict=True)):
        row[0].plot(chains[..., k].T, linewidth=0.5, alpha=0.7)
        row[0].set_ylabel(name)
        if np.isfinite(ends[:, k]).all():
            mass, edges = np.histogram(draws[:, k], 30, tuple(ends[:, k]), weights=weights[:, k])
            row[1].stairs(mass / np.diff(edges), edges, fill=True, alpha=0.6)
            row[1].axvline(corrections[:, k].sum(), color="black", linewidth=1)
        if several:
            spread = 2 * np.sqrt(np.square(errors[:, k]).cumsum())
            row[2].errorbar(levels, corrections[:, k].cumsum(), spread, marker="o", capsize=2)
            row[2].set_xticks(levels)
    titles = [f"chains on level {levels[0]}", f"density on level {levels[-1]}", "mean ± 2 errors"]
    for top, bottom, title, label in zip(
        grid[0], grid[-1], titles, ["iteration", "value", "level"], strict=False
    ):
        top.set_title(title, fontsize="medium")
        bottom.set_xlabel(label)
    return figure
