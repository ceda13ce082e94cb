"""Plain multilevel Monte Carlo: a filter with nothing to observe."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..checks import positive_number
from ..data.observations import Observations
from ..engines.context import Engine
from ..engines.distributed import Ranks
from ..engines.rung import Run
from ..engines.validation import blank_rows, entry_point, no_potential, prepare
from ..errors import warn
from ..model import Diffusion
from ..multilevel import telescope as pooling
from ..results.filtering import Estimate
from ..sde.dynamics import Functional
from .ladder import climb, rung_template


def _at_horizon(run: Run) -> pooling.Pooled:
    return pooling.averaged(run.mean[:, :, :, -1])


@entry_point
def expectation(
    model: Diffusion,
    functional: Functional | None = None,
    horizon: float = 1.0,
    rmse: float | None = None,
    *,
    levels: int | Sequence[int] | None = None,
    particles: int | Sequence[int] | None = None,
    replicates: int | None = None,
    step: float | None = None,
    params: Mapping[str, Tensor] | None = None,
    scheme: str | None = None,
    engine: str = "auto",
    seed: int | None = None,
    dtype: torch.dtype | None = None,
    group: Any = None,
    progress: bool = True,
    budget: float | None = None,
    memory: float | None = None,
) -> Estimate:
    """`E functional(X(horizon))`, shaped `(k,)`, for the model started at time 0.

    The method of Giles, "Multilevel Monte Carlo path simulation". The options are those of
    `multilevel_filter`; `particles` counts paths, and the device is the model's.

    Args:
        rmse: the error wanted in every component, against the continuous-time value.
        step: the time step of level 0. By default, the horizon.
    """
    with Ranks(group) as ranks:
        data = Observations(
            blank_rows(model, 1, dtype), dt=positive_number("horizon", horizon), step=step
        )
        problem = prepare(
            model, data, params=params, functional=functional, potential=no_potential, dtype=dtype
        )
        ladder = climb(
            Engine(
                problem, engine, progress=progress and ranks.rank == 0, budget=budget, memory=memory
            ),
            rung_template(problem, scheme=scheme),
            _at_horizon,
            levels=levels,
            particles=particles,
            replicates=replicates,
            rmse=rmse,
            seed=seed,
            ranks=ranks,
            open_choices=["scheme"] if scheme is None else [],
        )
    lowest = ladder.runs[0]
    if lowest.rung.particles > 1 and all((run.variance == 0).all() for run in ladder.runs):
        warn(
            f"All {lowest.rung.particles * lowest.rung.replicates} paths gave the same value. If "
            "the functional depends on a rare event, none of them reached it, and the standard "
            "error of 0 means nothing. Give more particles."
        )
    return ladder.estimate(_at_horizon)
