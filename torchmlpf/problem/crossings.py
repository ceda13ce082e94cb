"""Finds the switches that the state throws at nearly the same time on every path.

An infusion that a clock in the state ends is one. A step notices a switch only at its own start,
so the error is the time from the switch to the next step. That stays the same on every level that
adds no step in between, and so levels may agree though all are wrong. Where noise spreads the
times over several steps, this averages out.
"""

from __future__ import annotations

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import seeds
from ..checks import unchecked
from ..data.series import Series
from ..dynamics.batched import Dynamics
from ..dynamics.probing import euler_steps
from ..errors import Attempt
from ..gradients.discontinuities import Function, find_discontinuities

PATHS = 8
_MOST_NUMBERS = 2**13  # the most numbers in the states of all steps that are searched
_WIDEST = 2**11  # A model with more numbers in a coefficient is not searched.
_SHARE = 0.01  # A step may be this share of the time that led up to a switch, as for any forcing.
_FOOLED = 3  # A pilot has so many pairs, so it sees through a spread that they resolve.
_NOISY = 10  # A drift of less than so many times the noise, in one step, leaves such a spread.
_FEW_JUMPS = 4  # With more jumps in time, it is unlikely that several levels miss them all.
_MOST_RISES = 6  # A switch that so many further levels miss lies as good as on the grid.


class Switch(NamedTuple):
    """What the levels must do about the switches of one series.

    Attributes:
        level: the level from which a request starts. Its next correction shows the first switch.
        by_state: whether the state sets the time of any, so that levels below `level` are blind.
        place: the time of that switch, in steps of level 0 since the start of its segment.
    """

    level: int
    by_state: bool
    place: float

    def shows_above(self, level: int) -> bool:
        """Tell whether the next level has a step between the switch and this level's next one."""
        return self.place * 2**level % 1 < 0.5


def find_switch(
    dynamics: Dynamics,
    series: Series,
    start: Tensor | None = None,
    in_time: bool = False,
    compares: bool = True,
) -> Switch | None:
    """Follow a few paths through one series, and return the switches that they agree on, if any.

    Args:
        start: the states `(1, 1, PATHS, dim)` to start from, in place of the model's own.
        in_time: whether the coefficients are known to jump in time, which no noise spreads.
        compares: whether they compare or round anything. If not, a quick look may rule gates out.
    """
    if dynamics.dim * (dynamics.noise_dim if dynamics.general else 1) > _WIDEST:
        return None
    crossings: list[list[tuple[float, bool]]] = []
    with Attempt(), torch.no_grad(), unchecked(), seeds.borrowed(0, dynamics.device):
        start = dynamics.initial(1, 1, PATHS, seed=0) if start is None else start
        if (
            in_time
            or series.events is not None
            or (
                (compares or _has_gate_ahead(dynamics, series, start))
                and _may_keep_time(dynamics, series, start)
            )
        ):
            crossings = _crossings(dynamics.in_float64(), series, start.double())
    grid, found = series.grid, []
    marks = np.append(grid.knots[0, 0], [] if grid.events is None else series.events_of(0)[0])
    # The first crossings of all paths belong together, and so do the second ones, and so on.
    for together in itertools.zip_longest(*crossings):
        times, by_state = np.array([one for one in together if one is not None]).T
        if 2 * len(times) < PATHS:
            break
        low, time, high = np.quantile(times, [0.25, 0.5, 0.75])
        segment = np.searchsorted(grid.knots[0], time) - 1
        h = np.diff(grid.knots[0])[segment] / grid.steps[0, segment]
        if (spread := 2 * (high - low)) * 2**_FOOLED < h:
            allowed = max(spread, _SHARE * (time - marks[marks < time].max()))
            level = max(math.ceil(math.log2(h / allowed)), 0)
            found.append(Switch(level, by_state.any(), (time - grid.knots[0, segment]) / h))
    by_state = any(switch.by_state for switch in found)
    if not found or (len(found) > _FEW_JUMPS and not by_state):
        return None
    # One correction bounds the error from a lone switch in time, on any level that it shows above.
    lowest = max(found).level if by_state or len(found) > 1 else 0
    rises = range(lowest, max(found).level + _MOST_RISES)
    level = next(filter(found[0].shows_above, rises), rises[-_MOST_RISES])
    return Switch(level, by_state, found[0].place)


def _has_gate_ahead(dynamics: Dynamics, series: Series, start: Tensor) -> bool:
    """Tell whether a coefficient turns steeply on the line along the drift, as a clock moves."""
    grid, x = series.grid, start[:, :, :1]
    times = np.append(grid.step_times(2)[0], [grid.knots[0, -1]] * 2)
    t = torch.as_tensor(times[: _MOST_NUMBERS // dynamics.dim], device=x.device)[:, None]
    line = x[0, 0] + (t - t[0]) * dynamics.drift(t[0].to(series.time_dtype(x.dtype)), x)[0, 0]
    points = torch.cat([t, 0 * t, line], -1)
    function = functools.partial(_coefficients, dynamics.in_float64())
    return len(_steep_turns(function, points[:-2], points[2:])) > 0


def _may_keep_time(dynamics: Dynamics, series: Series, start: Tensor) -> bool:
    """Tell whether the noise of some component may be too small to spread a switch's time."""
    if dynamics.general or not dynamics.noise_dim:
        return True
    x = start + (1 + start.abs()) * start.new_tensor([-1, 0, 1]).view(1, 3, 1, 1)
    root = math.sqrt(series.step[0])
    return not all(
        (_NOISY * dynamics.diffusion(t, x).abs() > root * dynamics.drift(t, x).abs()).all()
        for t in series.sample_times(dynamics.dtype)[:-1]
    )


def _crossings(dynamics: Dynamics, series: Series, start: Tensor) -> list[list[tuple[float, bool]]]:
    """List, for each of a few paths, the times inside its steps at which a coefficient jumps.

    Each comes with whether it needs the state to have moved from the start.
    """

    def point(time: float, x: Tensor) -> Tensor:
        """Put the time and the path's number before each state, to read them off a crossing."""
        labels = [[time, path] for path in range(PATHS)]
        return torch.cat([x.new_tensor(labels), x[0, 0]], -1)

    coefficients = functools.partial(_coefficients, dynamics)
    most = max(_MOST_NUMBERS // start.numel(), 1)
    steps = list(itertools.islice(euler_steps(dynamics, series, start), most))
    first = torch.cat([point(time, x) for time, _, x, _ in steps])
    last = torch.cat([point(time, x) for _, time, _, x in steps])
    # A switch at either end of a step is on the grid of every level.
    inset = 1e-3 * (last - first)
    sides = find_discontinuities(coefficients, first + inset, last - inset)
    sides = sides if len(sides) else _steep_turns(coefficients, first, last)
    if not len(sides):
        return []
    at_start = torch.cat([sides[..., :2], start[0, 0, :1].expand_as(sides[..., 2:])], -1)
    whole, by_time = (coefficients(ends).diff(dim=1)[:, 0].abs() for ends in (sides, at_start))
    by_state = 2 * by_time.gather(1, whole.argmax(1, keepdim=True))[:, 0] < whole.amax(1)
    found = list(zip(sides[..., :2].mean(1).tolist(), by_state.tolist(), strict=True))
    return [[(t, own) for (t, n), own in found if round(n) == path] for path in range(PATHS)]


def _coefficients(dynamics: Dynamics, points: Tensor) -> Tensor:
    """Evaluate all coefficients at `(K, G)` points: a time, a path's number, and then a state."""
    flat = points.flatten(0, 1)
    found = dynamics.coefficients(flat[:, 0], flat[:, None, None, 2:]).values()
    return torch.cat([part.flatten(1) for part in found], 1).unflatten(0, points.shape[:2])


def _steep_turns(function: Function, first: Tensor, last: Tensor) -> Tensor:
    """Do as `find_discontinuities`, for a smooth gate that turns within an eighth of a segment."""
    shares = torch.linspace(0, 1, 49).to(first)[:, None]
    points = first[:, None] + shares * (last - first)[:, None]
    values = function(points)
    changes = values.diff(dim=1).abs()
    turns, cell = (values[:, 6:] - values[:, :-6]).abs().max(1)
    # What is steepest at an end may be growth that goes on, or the tail of a turn on the grid.
    is_inside = (changes.argmax(1) + 1) % 48 > 1
    is_steep = is_inside & (turns > 0.8 * changes.sum(1)) & (turns > 0.1 * values.abs().amax(1))
    cell = cell.gather(1, is_steep.byte().argmax(1, keepdim=True))
    return points.take_along_dim(torch.cat([cell, cell + 6], 1)[..., None], 1)[is_steep.any(1)]
