"""The multilevel particle filter."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..checks import one_of
from ..data.series import Data
from ..engines.context import Engine
from ..engines.distributed import Ranks
from ..engines.validation import entry_point, prepare
from ..model import Diffusion
from ..multilevel import telescope as pooling
from ..results.filtering import FilterResult
from ..sde.dynamics import Functional
from .assembly import filter_result
from .ladder import climb, rung_template

TARGETS = {"log_likelihood": pooling.log_likelihood, "mean": pooling.mean}


@entry_point
def multilevel_filter(
    model: Diffusion,
    data: Data,
    levels: int | Sequence[int] | None = None,
    particles: int | Sequence[int] | None = None,
    *,
    rmse: float | None = None,
    target: str = "log_likelihood",
    functional: Functional | None = None,
    lag: int | None = None,
    quantiles: float | Sequence[float] | None = None,
    replicates: int | None = None,
    params: Mapping[str, Tensor] | None = None,
    paired: bool = False,
    coupling: str | None = None,
    resampling: str | None = None,
    ess_threshold: float | None = None,
    scheme: str | None = None,
    engine: str = "auto",
    seed: int | None = None,
    dtype: torch.dtype | None = None,
    discount: float = 1.0,
    group: Any = None,
    progress: bool = True,
    budget: float | None = None,
    memory: float | None = None,
) -> FilterResult:
    """Filter to a given error, or on given levels, with one cheap filter and coupled corrections.

    The method of Jasra, Kamatani, Osei and Zhou, "Multilevel particle filters: normalizing
    constant estimation". The options that are not listed here are those of `particle_filter`.

    Args:
        levels: the finest level, counting from 0, or consecutive levels such as `range(2, 6)`.
        particles: per replicate; one number for each level, or the lowest level's, with fewer
            above.
        rmse: the error wanted, against the continuous-time value. A pilot run chooses whichever of
            `levels`, `particles`, `replicates`, `coupling` and `scheme` are left open.
        target: what `rmse` bounds: `"log_likelihood"`, or `"mean"` at every time and component.
        coupling: `"maximal"` (the default without `rmse`) or `"sorted"`.
        resampling, ess_threshold: by default `"systematic"` and 0.5. If both are left open, `rmse`
            may sort a scalar state at every observation and drive it by quasi-random noise.
    """
    with Ranks(group) as ranks:
        quantity = TARGETS[one_of("target", target, TARGETS)]
        problem = prepare(
            model, data, params=params, paired=paired, functional=functional, dtype=dtype
        )
        template = rung_template(
            problem, coupling=coupling, resampling=resampling, scheme=scheme,
            ess_threshold=ess_threshold, discount=discount, lag=lag, quantiles=quantiles,
        )  # fmt: skip
        given = {
            "coupling": coupling,
            "scheme": scheme,
            "lattice": ess_threshold if resampling is None else resampling,
        }
        ladder = climb(
            Engine(
                problem, engine, progress=progress and ranks.rank == 0, budget=budget, memory=memory
            ),
            template,
            quantity,
            levels=levels,
            particles=particles,
            replicates=replicates,
            rmse=rmse,
            seed=seed,
            ranks=ranks,
            open_choices=[name for name, setting in given.items() if setting is None],
        )
    return filter_result(ladder, data)
