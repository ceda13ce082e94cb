"""Finds a component without noise, such as a random effect, that has lost its variety.

Such a component gets its values once, at the start. Each resampling can only drop some of them,
while the weights stay even, so the effective sample size shows nothing.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from ..checks import unchecked
from ..dynamics import probing
from ..dynamics.batched import start_of
from ..problem.problem import Problem

# A variance needs this many distinct values in all replicates, and this many by their weights.
_FEWEST, _FEWEST_EFFECTIVE = 10, 3


def impoverished(
    problem: Problem, states: Tensor, log_weights: Tensor, suspects: np.ndarray
) -> str | None:
    """Report the first of the `suspects`, `(B, dim)`, that rests on too few values."""
    with unchecked():
        if not isinstance(start_of(problem.dynamics.model_of(0)), Distribution):
            return None
    entries = np.flatnonzero(suspects.any(1))
    for entry in entries[:: 1 + len(entries) // 16]:
        clouds = states[entry, :, 0].detach().cpu().numpy()
        weights = log_weights[entry, :, 0].detach().double().softmax(-1).cpu().numpy()
        for component in np.flatnonzero(suspects[entry] & _keeps_its_start(problem, entry)):
            each = list(map(_count_values, clouds[..., component], weights))
            distinct, effective = np.sum(each, 0)
            if distinct < _FEWEST or effective < _FEWEST_EFFECTIVE:
                name = problem.dynamics.name_of(int(component))
                return (
                    f"{name[0].upper()}{name[1:]} of the state has no noise, and resampling has "
                    f"left it with {distinct:.0f} distinct values{problem.name_entry(entry, ',')}, "
                    f"which weigh as {effective:.1f}. So its variance is too small and its mean is "
                    "noisy. Use more particles or replicates, give it a little noise, or make it "
                    "a parameter for pmmh."
                )
    return None


def _count_values(values: np.ndarray, weights: np.ndarray) -> tuple[int, float]:
    """Count the distinct values of a cloud, and return their effective number too."""
    masses = np.bincount(np.unique(values, return_inverse=True)[1], weights)
    return len(masses), float(1 / (masses @ masses))


def _are_distinct(x: Tensor) -> Tensor:
    """Tell in which components nearly all the states `(1, 1, N, dim)` differ from each other."""
    return (x[0, 0].sort(0).values.diff(dim=0) > 0).float().mean(0) > 0.8


@torch.no_grad()
def _keeps_its_start(problem: Problem, entry: int) -> np.ndarray:
    """Tell which components start from a continuous law, get no noise, and do not forget it."""
    dynamics, series = problem.dynamics.of_entry(entry), problem.series
    t = series.sample_times(dynamics.dtype)[-1, entry : entry + 1]
    with unchecked():
        start = dynamics.initial(1, 1, 32, seed=0)
        keeps = _are_distinct(start)
        keeps[list(dynamics.accumulators)] = False
        x = probing.scattered_states(dynamics, 1, "here")
        for name, value in dynamics.coefficients(t, x).items():
            if name != "drift":
                noisy = value != 0 if value.ndim == x.ndim else (value != 0).any(-1)
                keeps &= ~noisy.flatten(0, 2).any(0)
        # Where the drift draws all values together, they rightly end up as one.
        x = dynamics.initial(1, 2, 1, seed=0)
        pull = (dynamics.drift(t, x).expand_as(x).diff(dim=1) / x.diff(dim=1)).flatten()
        keeps &= ~(pull * float(np.ptp(series.times[entry])) < -10)
        # So do the values that an event overwrites or rounds.
        if series.events is not None:
            times, numbers = series.events_of(entry)
            for i in range(len(times))[:: -1 - len(times) // 16]:
                value = series.events[entry, numbers[i]][None].to(x.dtype)
                keeps &= _are_distinct(dynamics.event(torch.full_like(t, times[i]), start, value))
    return keeps.cpu().numpy()
