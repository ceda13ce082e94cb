"""The particle filter on one level, and the multilevel particle filter."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..calls.call import open_call
from ..calls.options import DEFAULT_PARTICLES
from ..calls.runner import Runner
from ..checks import uncompiled, whole_number
from ..data.series import Data
from ..dynamics.batched import Functional
from ..model import Diffusion
from ..results.filtering import FilterResult
from .ladder import Ladder
from .moments import guided_result
from .pooling import log_likelihood, target_quantity
from .sampling import run_ladder


@uncompiled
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
    proposal: str | None = None,
    engine: str = "auto",
    seed: int | None = None,
    dtype: torch.dtype | None = None,
    discount: float = 1.0,
    group: Any = None,
    progress: bool = True,
    budget: float | None = None,
    memory: float | None = None,
) -> FilterResult:
    """Run a particle filter, with `2**level` time steps for each of the data's `step`.

    It returns a `FilterResult`. The other calls share most of these options.

    Args:
        model: a `Diffusion` or a `LevySDE`.
        data: `Observations`, an `ObservedPath`, or a list of either: one filter for each.
        level: how many times the data's `step` is halved.
        particles: the size of the cloud in each replicate.
        functional: `x -> (..., k)`, whose filter mean is wanted. By default, the state.
        lag: the lag of a fixed-lag smoother. The mean, variance and quantiles at each row are
            conditioned on this many later rows too, or on as many as there are.
        quantiles: probabilities, such as `[0.05, 0.5, 0.95]`, at which the functional's quantiles
            are wanted.
        replicates: the number of independent copies, which are pooled and give a standard error.
        params: `{name: tensor}` with a leading batch axis: one filter for each row.
        paired: give each series of a list its own row of `params`, not every row.
        coupling: accepted so that both filters take the same options; one filter has no pairs.
        resampling: how a single filter resamples: `"systematic"`, `"stratified"` or
            `"multinomial"`.
        ess_threshold: resample when ESS / N is at or below it: 0 never, 1 always.
        scheme: `"euler"`; `"milstein"`, of strong order 1; or `"platen"`, which has weak order 2 as
            well. The last two need diagonal noise in which each component's diffusion depends on
            that component alone.
        proposal: `"bootstrap"` moves the particles by the model's own law, and `"guided"` steers
            them towards the data. The default is the first, unless an observation is `Exact`.
        engine: `"fused"` compiles the model for the CPU, and `"torch"` runs it on tensors. `"auto"`
            fuses on the CPU if Numba is there, the model traces, and any gradient can be fused.
        seed: fixes the result on one engine, and leaves torch's global generator alone. Without
            one, `torch.manual_seed` governs.
        dtype: the dtype of the states; by default, the data's. Likelihoods are always summed in
            float64.
        discount: below 1, trades some bias in the gradient for less variance.
        group: a `torch.distributed` process group whose ranks all make this call and share it.
        progress: show a bar on runs that take over two seconds, on a terminal or as a notebook's
            widget. There is none if standard error is a file or a pipe.
        budget: refuse a call that takes more particle-steps than this in all. By default 1e12.
        memory: refuse a run that needs more bytes than this. By default, 3/4 of the device's.
    """
    with open_call(locals()) as call:
        level, particles = whole_number("level", level, 0), whole_number("particles", particles, 1)
        runner = Runner.of(call, call.problem(model, data))
        ladder = run_ladder(runner, log_likelihood, [level], particles, replicates)
        return _result(ladder, data, None)


@uncompiled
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
    proposal: str | None = None,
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

    This is the method of Jasra, Kamatani, Osei and Zhou, "Multilevel particle filters: normalizing
    constant estimation". Give `rmse` or `levels`. It returns a `FilterResult`. The options that are
    not listed here are those of `particle_filter`.

    Args:
        levels: the finest level, counting from 0, or consecutive levels such as `range(2, 6)`.
        particles: the size of each replicate's cloud: one number for each level, or the lowest
            level's. Each level above then has half as many, or `2**-0.75` times as many for Euler's
            scheme on a diffusion that varies with the state, down to 100.
        rmse: the error wanted, against the continuous-time value. A pilot run chooses whichever of
            `levels`, `particles`, `replicates`, `coupling`, `scheme` and `proposal` are left open.
        target: what `rmse` bounds: `"log_likelihood"`, of each series; `"total"`, its sum over a
            list of series, for each row of `params`; or `"mean"`, at every time and component.
        coupling: how a pair resamples: `"maximal"` (the default without `rmse`), or `"sorted"`,
            which gives less variance in few dimensions.
        resampling, ess_threshold: by default `"systematic"` and 0.5. If both are left open, `rmse`
            may sort a scalar state at every observation and drive it by quasi-random noise.
    """
    with open_call(locals()) as call:
        quantity = target_quantity(target, data)
        runner = Runner.of(call, call.problem(model, data))
        ladder = run_ladder(runner, quantity, levels, particles, replicates, rmse, may_guide=True)
        return _result(ladder, data, rmse)


def _result(ladder: Ladder, data: Data, rmse: float | None) -> FilterResult:
    if ladder.runs[0].rung.step.proposal.looks_ahead:
        return guided_result(ladder, data, rmse)
    return ladder.filter_result(data)
