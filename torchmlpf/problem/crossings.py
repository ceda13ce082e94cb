"""Finds the switches that the state throws at nearly the same time on every path.

An infusion that a clock in the state ends is one. A step notices a switch only at its own start,
so the error is the time from the switch to the next step. That stays the same on every level that
adds no step in between, and so levels may agree though all are wrong. Where noise spreads the
times over several steps, this averages out.
"""

from __future__ import annotations

import itertools
import math

import numpy as np
import torch
from torch import Tensor

from .. import seeds
from ..checks import unchecked
from ..data.series import Series
from ..dynamics.batched import Dynamics
from ..dynamics.probing import euler_steps
from ..errors import Attempt
from ..gradients.discontinuities import find_discontinuities

PATHS = 8
_MOST_NUMBERS = 2**13  # the most numbers in the states of all steps that are searched
_SHARE = 0.01  # A step may be this share of the time that led up to a switch, as for any forcing.
_FOOLED = 3  # A pilot has so many pairs, so it sees through a spread that they resolve.
_NOISY = 10  # A drift of less than so many times the noise, in one step, leaves such a spread.
_MOST_RISES = 6  # A switch that so many further levels miss lies as good as on the grid.


def switch_level(
    dynamics: Dynamics,
    series: Series,
    start: Tensor | None = None,
    in_time: bool = False,
    most: float = math.inf,
) -> int | None:
    """Return the level from which one series' steps resolve such switches, or `None` without any.

    The next level above it takes a step between the first switch and its own next one, so that
    their correction shows how much the switch's time matters.

    Args:
        start: the states `(1, 1, PATHS, dim)` to start from, in place of the model's own.
        in_time: whether the coefficients are known to jump in time, which no noise spreads.
        most: the number of switches beyond which the result is `None` too.
    """
    crossings = None
    with Attempt(), torch.no_grad(), unchecked(), seeds.borrowed(0, dynamics.device):
        start = dynamics.initial(1, 1, PATHS, seed=0) if start is None else start
        if in_time or _may_keep_time(dynamics, series, start):
            crossings = _crossings(dynamics.in_float64(), series, start.double())
    grid, found = series.grid, []
    marks = np.append(grid.knots[0, 0], [] if grid.events is None else series.events_of(0)[0])
    # The first crossings of all paths belong together, and so do the second ones, and so on.
    for together in itertools.zip_longest(*crossings or ()):
        times = [time for time in together if time is not None]
        if 2 * len(times) < PATHS:
            break
        low, time, high = np.quantile(times, [0.25, 0.5, 0.75])
        segment = np.searchsorted(grid.knots[0], time) - 1
        h = np.diff(grid.knots[0])[segment] / grid.steps[0, segment]
        if (spread := 2 * (high - low)) * 2**_FOOLED < h:
            allowed = max(spread, _SHARE * (time - marks[marks < time].max()))
            found.append((math.log2(h / allowed), (time - grid.knots[0, segment]) / h))
    if not 0 < len(found) <= most:
        return None
    lowest, place = max(math.ceil(max(level for level, _ in found)), 0), found[0][1]
    return next((n for n in range(lowest, lowest + _MOST_RISES) if place * 2**n % 1 < 0.5), lowest)


def _may_keep_time(dynamics: Dynamics, series: Series, start: Tensor) -> bool:
    """Tell whether the noise of some component may be too small to spread a switch's time."""
    if dynamics.general or not dynamics.noise_dim or series.events is not None:
        return True
    x = start + (1 + start.abs()) * start.new_tensor([-1, 0, 1]).view(1, 3, 1, 1)
    root = math.sqrt(series.step[0])
    return not all(
        (_NOISY * dynamics.diffusion(t, x).abs() > root * dynamics.drift(t, x).abs()).all()
        for t in series.sample_times(dynamics.dtype)[:-1]
    )


def _crossings(dynamics: Dynamics, series: Series, start: Tensor) -> list[list[float]]:
    """List, for each of a few paths, the times inside its steps at which a coefficient jumps."""

    def point(time: float, x: Tensor) -> Tensor:
        """Put the time and the path's number before each state, to read them off a crossing."""
        labels = [[time, path] for path in range(PATHS)]
        return torch.cat([x.new_tensor(labels), x[0, 0]], -1)

    def coefficients(points: Tensor) -> Tensor:
        flat = points.flatten(0, 1)
        found = dynamics.coefficients(flat[:, 0], flat[:, None, None, 2:]).values()
        return torch.cat([part.flatten(1) for part in found], 1).unflatten(0, points.shape[:2])

    most = max(_MOST_NUMBERS // start.numel(), 1)
    steps = list(itertools.islice(euler_steps(dynamics, series, start), most))
    first = torch.cat([point(time, x) for time, _, x, _ in steps])
    last = torch.cat([point(time, x) for _, time, _, x in steps])
    # A switch at either end of a step is on the grid of every level.
    inset = 1e-3 * (last - first)
    sides = find_discontinuities(coefficients, first + inset, last - inset)
    times, paths = sides[..., :2].mean(1).T.cpu().numpy()
    return [times[paths.round() == path].tolist() for path in range(PATHS)]
