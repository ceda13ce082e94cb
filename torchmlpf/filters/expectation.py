"""Estimates an expectation by multilevel Monte Carlo, as a filter with nothing to observe."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..calls.call import open_call
from ..calls.runner import Runner
from ..checks import positive_number, refuse_gradient, uncompiled
from ..data.observations import Observations
from ..dynamics.batched import Functional
from ..engines.run import Run
from ..errors import warn
from ..model import Diffusion
from ..multilevel.telescope import Pooled, averaged
from ..problem.validation import blank_rows, no_potential
from ..results.filtering import Estimate
from .sampling import run_ladder


def _at_horizon(run: Run) -> Pooled:
    return averaged(run.mean[:, :, :, -1])


@uncompiled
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
    """Estimate `E functional(X(horizon))`, shaped `(k,)`, for the model started at time 0.

    This is the method of Giles, "Multilevel Monte Carlo path simulation". The options are those of
    `multilevel_filter`; `particles` counts paths, and the device is the model's. It returns an
    `Estimate`.

    Args:
        horizon: the time at which the functional is taken.
        rmse: the error wanted in every component, against the continuous-time value.
        step: the time step of level 0. By default, the horizon.
    """
    # With a single row there is nothing to resample, and so no coupling to choose.
    with open_call(locals(), coupling="maximal") as call:
        refuse_gradient("horizon", horizon)
        horizon = positive_number("horizon", horizon)
        data = Observations(blank_rows(model, 1, dtype), dt=horizon, step=step)
        runner = Runner.of(call, call.problem(model, data, no_potential))
        ladder = run_ladder(runner, _at_horizon, levels, particles, replicates, rmse)
        lowest = ladder.runs[0].rung
        if lowest.particles > 1 and all((run.variance == 0).all() for run in ladder.runs):
            warn(
                f"All {lowest.particles * lowest.replicates} paths gave the same value. If the "
                "functional depends on a rare event, none of them reached it, and the standard "
                "error of 0 means nothing. Give more particles."
            )
        return ladder.estimate(_at_horizon)
