"""The public functions `pmmh` and `multilevel_pmmh`, which validate, sample and combine."""

from __future__ import annotations

import dataclasses
import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch.distributions import Distribution

from ...calls.call import Call, open_call
from ...calls.ranks import SETTINGS
from ...checks import one_of, uncompiled, whole_number
from ...data.series import Data
from ...engines.rung import Rung
from ...errors import warn
from ...model import Diffusion
from ...multilevel.allocation import as_rmse, as_sizes, requested_levels
from ...multilevel.controller import run_to_tolerance
from ...problem.problem import Problem
from ...resampling.resampler import COUPLINGS
from .assembly import posterior
from .checkpoint import Checkpoint, in_first_layout, layout_of
from .ladder import DRAWS_FLOOR, Design, GrowingLadder
from .paths import Functional
from .posterior import Posterior
from .runner import FEWEST_DRAWS, ChainRunner
from .target import Target
from .tolerance import ChainSampler

DEFAULT_SAMPLES = 1000
# The potential by which each method resamples a pair that shares its ancestry.
_JOINT = {"coupled": "max", "corrected": "mean"}


@uncompiled
def pmmh(
    model: Diffusion,
    data: Data,
    prior: Mapping[str, Distribution],
    level: int = 4,
    particles: int | None = None,
    samples: int = DEFAULT_SAMPLES,
    *,
    warmup: int | None = None,
    chains: int = 4,
    functional: Functional | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    resampling: str = "systematic",
    ess_threshold: float = 0.5,
    scheme: str = "euler",
    proposal: str | None = None,
    engine: str = "auto",
    seed: int | None = None,
    dtype: torch.dtype | None = None,
    group: Any = None,
    progress: bool = True,
    budget: float | None = None,
    memory: float | None = None,
) -> Posterior:
    """Sample the parameters' posterior on one level by particle marginal Metropolis–Hastings.

    It returns a `Posterior`. After Ctrl-C that holds the draws so far, and comes with a warning.
    The options that are not listed here are those of `particle_filter`.

    Args:
        data: a list of series is taken as independent series with the same parameters.
        prior: a distribution for each parameter to infer. The others keep the model's values.
        particles: the number of particles in each filter. By default there are enough to give the
            log-likelihood estimate a variance a little under 1, and under 3 in the posterior's
            tails, up to 8,192 or 16 per observation.
        samples: the number of draws of each chain, after warm-up.
        warmup: iterations of each chain that tune the sampler and are dropped. By default 300,
            and 100 more for each scalar that is inferred.
        chains: the number of chains. They run as one batch, and share their proposal.
        functional: `(params, path) -> tensor or dict of tensors`, whose posterior is wanted too.
            It sees one draw: a dict of parameters, and the states `(T, dim)` at the data's times.
        checkpoint: a file that the run is saved to as it goes, and resumed from if it exists.
        proposal: with `"guided"`, warm-up fits guides across the posterior, and each filter's is
            interpolated between them. If this and `particles` are left open, it takes the faster.
        budget: the limit on the particle-steps of the whole run, but for the bootstrap filters by
            which a guide is fitted and checked.
    """
    # Here `functional` is a function of the parameters and the path, which no filter sees.
    with open_call(locals(), functional=None) as call, torch.no_grad():
        level = whole_number("level", level, 0)
        samples = whole_number("samples", samples, FEWEST_DRAWS)
        particles = None if particles is None else whole_number("particles", particles, 1)
        target = Target(call, model, _as_resumed(call, model, data, checkpoint), prior, functional)
        design = _design(target, "coupled", None, particles, chains, warmup)
        return _sample(target, design, range(level, level + 1), samples, None, checkpoint)


@uncompiled
def multilevel_pmmh(
    model: Diffusion,
    data: Data,
    prior: Mapping[str, Distribution],
    levels: int | Sequence[int] | None = None,
    particles: int | Sequence[int] | None = None,
    samples: int | Sequence[int] | None = None,
    *,
    rmse: float | Mapping[str, float] | None = None,
    method: str = "coupled",
    coupling: str | None = None,
    warmup: int | None = None,
    chains: int = 4,
    functional: Functional | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    resampling: str = "systematic",
    ess_threshold: float = 0.5,
    scheme: str = "euler",
    proposal: str | None = None,
    engine: str = "auto",
    seed: int | None = None,
    dtype: torch.dtype | None = None,
    group: Any = None,
    progress: bool = True,
    budget: float | None = None,
    memory: float | None = None,
) -> Posterior:
    """Estimate a fine level's posterior from many draws on a coarse one and a few corrections.

    Give `rmse` or `levels`. The options that are not listed here are those of `pmmh`.

    Args:
        levels: the finest level, counting from 0, or consecutive levels such as `range(2, 6)`.
        particles: the number of particles, either for all levels or for each.
        samples: the number of draws of each chain, either for each level, or for the lowest
            level, in which case the higher levels take fewer, but at least 200.
        rmse: in place of `samples`, the error wanted in every posterior mean, or `{name: error}`
            for some, against the continuous-time value. It also chooses `levels` if not given.
        method: `"coupled"` runs chains on each pair of levels, as in Jasra, Kamatani, Law and Zhou,
            "Bayesian static parameter estimation for partially observed diffusions via multilevel
            Monte Carlo". `"corrected"` runs chains on the lowest level alone and reweights their
            draws, after Chada, Franks, Jasra, Law and Vihola, "Unbiased inference for discretely
            observed hidden Markov model diffusions".
        coupling: how a pair resamples. `"shared"` gives it one ancestry, as in those papers: by
            the larger potential for `"coupled"`, and by the mean for `"corrected"`. With `"sorted"`
            or `"maximal"` each side has its own, and stays precise where the two differ. The
            default is `"sorted"` for a state of one or two components, and `"maximal"` above that.
        warmup: the warm-up iterations on the lowest level. The chains of each higher level start
            from those of the level below, and take a quarter as many, but no fewer than 100.
    """
    with open_call(locals(), functional=None, coupling=None) as call, torch.no_grad():
        ladder = requested_levels(rmse, levels, particles)
        if rmse is not None and samples is not None:
            raise ValueError(
                "rmse chooses the samples, but both were given. Leave one of them out."
            )
        target = Target(call, model, _as_resumed(call, model, data, checkpoint), prior, functional)
        design = _design(target, method, coupling, particles, chains, warmup, is_multilevel=True)
        return _sample(target, design, ladder, samples, rmse, checkpoint)


def _as_resumed(call: Call, model: Diffusion, data: Data, checkpoint: Any) -> Data:
    """Return the data in the layout of the run that a checkpoint holds."""
    layout, dtype = call.ranks.from_first(lambda: layout_of(checkpoint))
    is_single = call.options.dtype is None and dtype == str(torch.float32)
    return in_first_layout(model, data, is_single) if layout == 1 else data


def _design(
    target: Target,
    method: str,
    coupling: str | None,
    particles: Any,
    chains: int,
    warmup: int | None,
    is_multilevel: bool = False,
) -> Design:
    """Validate the settings of the chains, and fill in the defaults."""
    options, problem = target.runner.options, target.problem
    one_of("method", method, _JOINT)
    coupling = options.couplings(problem)[0].name if coupling is None else coupling
    template = options.rung(problem)
    if one_of("coupling", coupling, ("shared", *COUPLINGS)) == "shared":
        resampler = dataclasses.replace(template.resampler, joint=_JOINT[method])
    else:
        resampler = dataclasses.replace(template.resampler, coupling=COUPLINGS[coupling])
    sizes = [] if particles is None else as_sizes("particles", particles, np.size(particles), 0.0)
    warmup = 300 + 100 * target.prior.dim if warmup is None else whole_number("warmup", warmup, 0)
    chains = whole_number("chains", chains, 1)
    return Design(
        template.replace(resampler=resampler),
        method,
        coupling,
        tuple(sizes),
        chains,
        warmup,
        is_multilevel,
    )


def _sample(
    target: Target, design: Design, levels: range | None, samples: Any, rmse: Any, checkpoint: Any
) -> Posterior:
    """Run the chains for given sample sizes, or to a tolerance, and combine their draws."""
    runner, errors = target.runner, None if rmse is None else _errors(target, rmse)
    runner.ranks.exchange(SETTINGS, None, (target.prior.laws, checkpoint is None))
    # This refuses an absurd level before its rungs are listed, and settles the engine.
    runner.admit([design.template.replace(level=levels[-1] if levels else 0)])
    saves = checkpoint is not None and runner.ranks.rank == 0
    chains = ChainRunner(target, _checkpoint(checkpoint, target, design, levels) if saves else None)
    ladder, pairs, interrupted = GrowingLadder(design, chains), None, False
    try:
        with chains:
            if errors is not None:
                pairs = run_to_tolerance([ChainSampler(ladder, errors, levels)])[1]
            elif levels is not None:
                ladder.run(levels, _samples(target.problem, design.template, samples, len(levels)))
    except KeyboardInterrupt:
        if runner.ranks.size > 1 or not ladder.traces():  # ranks would stop at different draws
            raise
        interrupted = True
    traces = ladder.traces()
    if interrupted:
        warn(
            f"The run was interrupted. The result has the draws so far, which reach level "
            f"{traces[-1].rung.level} with {traces[-1].draws.shape[1]} in each chain there."
        )
    return posterior(target, traces, pairs, chains.seed, interrupted)


def _samples(problem: Problem, template: Rung, samples: Any, rungs: int) -> list[int]:
    """Return each rung's sample size. A single number falls with the step as `h^((β + γ) / 2)`.

    This is equation 15 of Jasra, Kamatani, Law and Zhou, with `γ = 1`.
    """
    beta = template.strong_rate(problem) if rungs > 1 else 2
    samples = DEFAULT_SAMPLES if samples is None else samples
    sizes = as_sizes("samples", samples, rungs, (beta + 1) / 2, DRAWS_FLOOR)
    return [whole_number("samples", size, FEWEST_DRAWS) for size in sizes]


def _errors(target: Target, rmse: Any) -> np.ndarray:
    """Return the tolerance of each of the `K` quantities, infinite where none is requested."""
    wanted = rmse if isinstance(rmse, Mapping) and rmse else dict.fromkeys(target.shapes, rmse)
    wanted = {
        one_of("each name in rmse", name, target.shapes): as_rmse(error)
        for name, error in wanted.items()
    }
    return np.concatenate(
        [np.full(math.prod(s), wanted.get(name, math.inf)) for name, s in target.shapes.items()]
    )


def _checkpoint(path: Any, target: Target, design: Design, levels: range | None) -> Checkpoint:
    """Open the checkpoint. Its settings omit `samples` and `rmse`, so a run can be extended."""
    template, dynamics = design.template, target.problem.dynamics
    settings = {
        "method": design.method,
        "coupling": design.coupling,
        "levels": levels and list(levels),
        "particles": list(design.particles) or None,
        "chains": design.chains,
        "warmup": design.warmup,
        "names": list(target.shapes),
        "resampling": template.resampler.single.name,
        "ess_threshold": template.resampler.threshold,
        "scheme": template.step.scheme.name,
        "proposal": target.runner.options.proposal,
        "engine": target.runner.engine.name,
        "dtype": str(dynamics.dtype),
        "device": dynamics.device.type,
        "ranks": target.runner.ranks.size if target.runner.ranks.size > 1 else None,
    }
    return Checkpoint(path, target, settings)
