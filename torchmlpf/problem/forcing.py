"""Finds the level from which the time steps see how a model's coefficients vary in time.

A step reads the coefficients at its start. A pulse between two steps, or a cycle that divides the
step, looks the same on several levels in a row, so their corrections vanish and a wrong value seems
to have converged. Here the coefficients are evaluated at a few fixed states, once on each level's
grid and once at many irregular times, and the two views are compared.
"""

from __future__ import annotations

import hashlib
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .. import seeds
from ..checks import unchecked
from ..data.series import Series
from ..dynamics import probing
from ..dynamics.batched import Dynamics
from ..errors import Attempt
from ..recent import Recent
from .crossings import Switch, find_switch
from .identity import Identity
from .recording import contents
from .timing import table_times

_ENTRIES = 4  # the most batch entries that are looked at, if they share their covariates
_MOST_NUMBERS = 2**21  # the most numbers in the states of one evaluation
_MOST_ONE_BY_ONE = 2**10  # the most times for a model that cannot take many at once
_HIDDEN = 0.01  # the share of the forcing that may lie where the steps cannot foresee it
_MISREAD = 1.2  # the most that the steps may misread, relative to the forcing's own size
_SEARCHED = 64  # the most batch entries in which a request looks for switches
_FEWEST_STEPS = 4  # Fewer steps have no neighbours by which to be judged.


@dataclass(frozen=True)
class Resolution:
    """What it takes to follow a model's variation in time.

    Attributes:
        level: the lowest level from which the steps resolve it.
        reached: whether that level does; otherwise it is only the first that was not tried.
        jumps: whether it jumps between the steps, so that its error falls erratically.
        switch: a switch between two steps that several levels may miss alike, if there is one.
    """

    level: int = 0
    reached: bool = True
    jumps: bool = False
    switch: Switch | None = None


_KNOWN = Recent()


def resolution(
    dynamics: Dynamics, series: Series, identity: Identity, points: int, is_thorough: bool
) -> Resolution:
    """Compare the steps with `points` irregular times, if any, and look for the state's switches.

    The answer is remembered for any model that does the same.
    """
    record, grid = identity.operations("motion", "event"), series.grid
    # The start takes no argument, so what it did is all that it does.
    facts = [record.digest, identity.operations("start").digest, identity.parameters()]
    facts += [
        part.tobytes()
        for part in (grid.knots, grid.steps, grid.events, grid.restarts)
        if part is not None
    ]
    facts += [] if series.events is None else [contents(series.events)]
    key = hashlib.blake2b(b"".join(facts)).digest(), grid.steps.shape, points, is_thorough
    if known := record.is_whole and _KNOWN.get(key):
        return known

    def spread(most: int) -> np.ndarray:
        return np.unique(np.linspace(0, len(series.lengths) - 1, most).astype(int))

    def alone(entry: int) -> tuple[Dynamics, Series]:
        return dynamics.of_entry(entry), series.select(np.array([entry]))

    entries = spread(_ENTRIES)
    if series.covariates:  # Any one of the series may bring a pulse.
        numbers = next(rows for name, rows in series.params.items() if name.endswith(".series"))
        entries = np.union1d(entries, np.unique(numbers.cpu().numpy(), return_index=True)[1])
        points = max(points * _ENTRIES // max(len(entries), _ENTRIES), min(points, 2**10))
    each = {}
    for entry in entries:
        with torch.no_grad(), unchecked(), seeds.borrowed(0, dynamics.device):
            each[entry] = _resolve(*alone(entry), points) if points else Resolution()
    switches, in_time = [], any(one.jumps for one in each.values())
    if is_thorough and identity.may_switch:  # Any one subject's infusion may end off the grid.
        entries = np.union1d(entries, spread(_SEARCHED))
    if is_thorough or in_time or identity.may_switch:
        switches = [
            find_switch(*alone(entry), None, in_time, identity.may_switch) for entry in entries
        ]
    switch = max(filter(None, switches), default=None)
    levels, reached = zip(*((one.level, one.reached) for one in each.values()), strict=True)
    found = Resolution(max(levels), all(reached), in_time or switch is not None, switch)
    _KNOWN.put(key, found)
    return found


class _Forcing:
    """The coefficients as a function of time, at the start and at a state near it.

    Attributes:
        most: the most times at which it can be evaluated quickly; 0 if it is no function of time.
    """

    def __init__(self, dynamics: Dynamics, series: Series) -> None:
        start = probing.probe_states(dynamics)[:, :1, :1].detach()
        self.x = torch.cat([start, start + 0.3 * (1 + start.abs())], 2)
        self.dynamics, self.dtype = dynamics, series.time_dtype(dynamics.dtype)
        self.most, times = 0, series.times[0, [0, -1]]
        for self.together in (True, False):
            # vmap refuses a model that branches on t, and one that fails here fails in the run too.
            with Attempt():
                values = self(times)
                if np.array_equal(values, self(times)):  # A model may draw random numbers.
                    self.most = _MOST_NUMBERS // len(values) if self.together else _MOST_ONE_BY_ONE
                return

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """Return `(K, n)`, for the `K` numbers in the coefficients. A non-finite one becomes 0."""
        t = torch.as_tensor(times, dtype=self.dtype).to(self.x.device)
        values = torch.cat([self._at(part) for part in t.split(2**13 if self.together else 1)], 1)
        return values.nan_to_num(0.0, 0.0, 0.0).cpu().double().numpy()

    def _at(self, t: Tensor) -> Tensor:
        found = self.dynamics.coefficients(t, self.x.expand(len(t), -1, -1, -1))
        return torch.cat([part.flatten(1).T for part in found.values()])


def _resolve(dynamics: Dynamics, series: Series, points: int) -> Resolution:
    """Go up the levels of one series, until two in a row see the forcing."""
    forcing, (first, last) = _Forcing(dynamics, series), series.times[0, [0, -1]]
    if not forcing.most or last <= first:
        return Resolution()
    points = min(points, forcing.most)
    strata = (np.arange(points) + np.random.default_rng(0).random(points)) / points
    rows = table_times(dynamics, series, forcing.x, held=False)[0]
    rows = rows[(rows > first) & (rows < last)] if len(rows) <= points else rows[:0]
    # The rows of a table are where its pulses are. Held ones are read on both sides of a jump.
    beside = 1e-4 * np.diff(rows, prepend=first)
    times = np.sort(np.concatenate([first + strata * (last - first), rows - beside, rows + beside]))
    times = times[times < last]
    with Attempt() as attempt:
        values = forcing(times)
    if attempt.error:  # The run will meet the same fault, and report it.
        return Resolution()
    weights = np.diff(np.concatenate([[first], (times[1:] + times[:-1]) / 2, [last]]))
    weights /= last - first
    noise = 16 * torch.finfo(dynamics.dtype).eps * np.abs(values).max(1)
    usual = np.median(values[:, :: 1 + len(times) // 512], 1, keepdims=True)
    size = np.abs(values - usual) @ weights
    varies = size > 0
    values, noise, size = values[varies], noise[varies, None], size[varies]
    if not varies.any():
        return Resolution()

    resolved, passes, level = 0, 0, 0
    while passes < 2:
        steps = int(series.grid.steps.sum()) << level
        if steps > max(min(forcing.most, 4 * points), 2 * series.grid.steps.sum()):
            break
        if steps >= _FEWEST_STEPS:
            starts = series.grid.step_times(level)[0]
            ends = np.append(starts[1:], last)
            # Each step is read again just before its end, since a jump may come at the end itself.
            inset = np.maximum(
                1e-3 * (ends - starts), 8 * torch.finfo(forcing.dtype).eps * abs(ends)
            )
            ends = np.maximum(ends - inset, (starts + ends) / 2)
            at_ends = forcing(starts)[varies], forcing(ends)[varies]
            hidden, misread = _errors(times, values, starts, ends, *at_ends)
            hidden, misread = ((part - noise).clip(min=0) @ weights for part in (hidden, misread))
            blind = (hidden > _HIDDEN * size).any() or (misread > _MISREAD * size).any()
            resolved, passes = (level + 1, 0) if blind else (resolved, passes + 1)
        level += 1
    return Resolution(resolved, passes > 0 or not resolved, _jumps(series, times, values, noise))


def _errors(
    times: np.ndarray,
    values: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    at_starts: np.ndarray,
    at_ends: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Measure how far the forcing's `values` at `times` are from what the steps see of it.

    Returns two distances. The first is from the straight line across each step, beyond what the
    bend between that step and its neighbours accounts for; it is 0 for a resolved curve, kink or
    jump. The second is from the value at the start of the step, which is the one that is used.
    """
    lengths = (ends - starts).clip(min=1e-300)
    slopes = (at_ends - at_starts) / lengths
    bends = np.pad(np.abs(np.diff(slopes)), ((0, 0), (1, 1)))
    allowed = np.maximum(bends[:, :-1], bends[:, 1:]) * lengths
    step = (np.searchsorted(starts, times, side="right") - 1).clip(min=0)
    change = values - at_starts[:, step]
    off_line = np.abs(change - slopes[:, step] * (times - starts[step]))
    return off_line - allowed[:, step], np.abs(change)


def _jumps(series: Series, times: np.ndarray, values: np.ndarray, noise: np.ndarray) -> bool:
    """Tell whether the forcing jumps anywhere but at the steps of level 0."""
    changes, gaps = np.abs(np.diff(values)), np.diff(times).clip(min=1e-300)
    slopes = np.pad((changes + noise) / gaps, ((0, 0), (1, 1)), mode="edge")
    sudden = changes / gaps > 20 * np.minimum(slopes[:, :-2], slopes[:, 2:])
    sudden &= changes > 0.05 * np.ptp(values, axis=1, keepdims=True)
    starts, margin = series.grid.step_times(0)[0], 1e-6 * np.abs(times).max()
    at_a_step = np.searchsorted(starts, times[1:] + margin) > np.searchsorted(
        starts, times[:-1] - margin
    )
    return bool((sudden & ~at_a_step).any())
