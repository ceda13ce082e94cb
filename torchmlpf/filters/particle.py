"""The particle filter on one level: a multilevel filter with a single rung."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..checks import whole_number
from ..data.series import Data
from ..engines.distributed import Ranks
from ..model import Diffusion
from ..results.filtering import FilterResult
from ..sde.dynamics import Functional
from .ladder import DEFAULT_PARTICLES
from .multilevel import multilevel_filter


def particle_filter(
    model: Diffusion,
    data: Data,
    level: int = 4,
    particles: int = DEFAULT_PARTICLES,
    *,
    functional: Functional | None = None,
    lag: int | None = None,
    quantiles: float | Sequence[float] | None = None,
    replicates: int = 1,
    params: Mapping[str, Tensor] | None = None,
    paired: bool = False,
    coupling: str = "maximal",
    resampling: str = "systematic",
    ess_threshold: float = 0.5,
    scheme: str = "euler",
    engine: str = "auto",
    seed: int | None = None,
    dtype: torch.dtype | None = None,
    discount: float = 1.0,
    group: Any = None,
    progress: bool = True,
    budget: float | None = None,
    memory: float | None = None,
) -> FilterResult:
    """The bootstrap particle filter, with `2**level` time steps for each of the data's `step`.

    Args:
        data: `Observations`, an `ObservedPath`, or a list of either: one filter for each.
        particles: in each replicate.
        functional: `x -> (..., k)`, whose filter mean is wanted. By default, the state.
        lag: smooth: the mean, variance and quantiles at each row are given this many later rows
            too, or as many as there are.
        quantiles: probabilities, such as `[0.05, 0.5, 0.95]`, at which the functional's quantiles
            are wanted.
        replicates: independent copies, which are pooled and give a standard error.
        params: `{name: tensor}` with a leading batch axis: one filter for each row.
        paired: give each series of a list its own row of `params`, not every row.
        coupling: accepted so that both filters take the same options; one filter has no pairs.
        resampling: `"systematic"`, `"stratified"` or `"multinomial"`.
        ess_threshold: resample when ESS / N is at or below it: 0 never, 1 always.
        scheme: `"euler"` or `"milstein"`.
        engine: `"auto"`, `"torch"` or `"fused"`.
        seed: fixes the result, and leaves torch's global generator alone.
        dtype: of the states. By default, the data's.
        discount: below 1, trades some bias in the gradient for less variance.
        group: a `torch.distributed` process group whose ranks all make this call and share it.
        progress: show a bar on runs that take over two seconds.
        budget: refuse a run of more particle-steps than this. By default 1e12.
        memory: refuse a run that needs more bytes than this. By default, 3/4 of the device's.
    """
    with Ranks(group).told_of_errors():
        level, particles = whole_number("level", level, 0), whole_number("particles", particles, 1)
    return multilevel_filter(
        model, data, [level], particles,
        functional=functional, replicates=replicates, params=params, paired=paired,
        coupling=coupling, resampling=resampling, ess_threshold=ess_threshold, scheme=scheme,
        engine=engine, seed=seed, dtype=dtype, discount=discount, progress=progress,
        lag=lag, quantiles=quantiles, group=group, budget=budget, memory=memory,
    )  # fmt: skip
