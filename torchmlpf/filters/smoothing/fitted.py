"""Finds what the data would be without their noise, along sample paths, for a plot."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.distributions import Distribution, Multinomial

from ...checks import unchecked
from ...laws.censored import Censored
from ...laws.densities import law_at, laws_and_columns
from ...laws.exact import Exact
from ...model import Diffusion
from ...problem.problem import Problem

_MOST_PATHS = 200


def fitted_band(problem: Problem, paths: Tensor) -> Tensor | None:
    """Return `(B, 3, T, k)`: the 5% quantile, the mean and the 95% quantile of the laws' means.

    It is `None` if there are no paths, or if the data have no law with a mean.

    Args:
        paths: `(B, P, T, dim)`, draws of the state.
    """
    dynamics, series = problem.dynamics, problem.series
    if not paths.shape[1] or series.is_path or dynamics.potential is not None:
        return None

    def means(model: Diffusion, x: Tensor, t: Tensor, y: Tensor) -> Tensor:
        parts = laws_and_columns(law_at(model.observation, t, x), x.shape[:-1], series.width)
        return torch.cat([_mean(law, x, y[own]) for law, own in parts], -1)

    dtype = series.time_dtype(dynamics.dtype)
    times = torch.as_tensor(series.times[:, 1:].T, dtype=dtype, device=paths.device)
    clouds = paths[:, None, :_MOST_PATHS].unbind(3)
    try:
        with unchecked():
            rows = zip(clouds, times, series.values.unbind(1), strict=True)
            found = [dynamics.apply(means, *row) for row in rows]
    except NotImplementedError:
        return None
    ordered = torch.stack(found, 3)[:, 0].sort(1).values
    tail = ordered.shape[1] // 20
    return torch.stack([ordered[:, tail], ordered.mean(1), ordered[:, -1 - tail]], 1)


def _mean(law: Distribution, x: Tensor, y: Tensor) -> Tensor:
    """Return a law's mean `(..., width)`, before any censoring, at the states `x` for data `y`."""
    law = law.base_dist if isinstance(law, Censored) else law
    mean = (law.value if isinstance(law, Exact) else law.mean).to(x)
    if isinstance(law, Multinomial):  # Each row has its own total.
        mean = law.probs * y.sum().nan_to_num(law.total_count).to(x)
    width = len(y)
    if width == 1 and mean.numel() == x.shape[:-1].numel():
        return mean.reshape(*x.shape[:-1], 1)
    return mean.expand(*x.shape[:-1], width)
