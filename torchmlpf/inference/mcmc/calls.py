"""`pmmh` and `multilevel_pmmh`: they check the request, and then plan, run and combine."""

from __future__ import annotations

import dataclasses
import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch.distributions import Distribution

from ...checks import one_of, whole_number
from ...data.series import Data
from ...engines.distributed import Ranks
from ...engines.validation import entry_point
from ...errors import warn
from ...filters.ladder import as_rmse, rung_template, strong_rate, tightest_coupling
from ...model import Diffusion
from ...multilevel import allocation
from ...resampling.couplings import COUPLINGS
from .assembly import posterior
from .checkpoint import Checkpoint
from .ladder import FLOOR, Design, Ladder
from .paths import Functional
from .pilot import meet
from .posterior import Posterior
from .sampler import FEWEST_DRAWS, Sampler
from .target import Target

DEFAULT_SAMPLES = 1000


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
    engine: str = "auto",
    seed: int | None = None,
    dtype: torch.dtype | None = None,
    group: Any = None,
    progress: bool = True,
    budget: float | None = None,
    memory: float | None = None,
) -> Posterior:
    """The posterior of a model's parameters on one level, by particle marginal Metropolis–Hastings.

    The options that are not listed here are those of `particle_filter`. After Ctrl-C it returns
    the draws so far, with a warning.

    Args:
        data: a list of series is taken as independent series with the same parameters.
        prior: a law for each parameter to learn. The others keep the model's values.
        particles: by default, enough to give the log-likelihood a variance a little under 1.
        samples: draws of each chain, after warm-up.
        warmup: iterations of each chain that tune the sampler and are dropped. By default 300,
            and 100 more for each number that is learned.
        functional: `(params, path) -> tensor or dict of tensors`, whose posterior is wanted too.
            It sees one draw: a dict of parameters, and the states `(T, dim)` at the data's times.
        checkpoint: a file that the run is saved to as it goes, and resumed from if it exists.
    """
    with Ranks(group).told_of_errors():
        level, samples = (
            whole_number("level", level, 0),
            whole_number("samples", samples, FEWEST_DRAWS),
        )
        particles = None if particles is None else whole_number("particles", particles, 1)
    return multilevel_pmmh(
        model, data, prior, [level], particles, samples, warmup=warmup, chains=chains,
        functional=functional, checkpoint=checkpoint, resampling=resampling,
        ess_threshold=ess_threshold, scheme=scheme, engine=engine, seed=seed, dtype=dtype,
        group=group, progress=progress, budget=budget, memory=memory,
    )  # fmt: skip


@entry_point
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
    engine: str = "auto",
    seed: int | None = None,
    dtype: torch.dtype | None = None,
    group: Any = None,
    progress: bool = True,
    budget: float | None = None,
    memory: float | None = None,
) -> Posterior:
    """The posterior on a fine level, from many draws on a coarse one and a few corrections.

    The options that are not listed here are those of `pmmh`.

    Args:
        levels: the finest level, counting from 0, or consecutive levels such as `range(2, 6)`.
        particles: one number for all levels, or one for each.
        samples: of each chain; one number for each level, or the lowest level's, with fewer above.
        rmse: in place of `samples`, the error wanted in every posterior mean, or `{name: error}`
            for some, against the continuous-time value. It also chooses `levels` if they are open.
        method: `"coupled"` runs chains on each pair of levels, as in Jasra, Kamatani, Law and Zhou,
            "Bayesian static parameter estimation for partially observed diffusions via multilevel
            Monte Carlo". `"corrected"` runs chains on the lowest level alone and reweights their
            draws, after Chada, Franks, Jasra, Law and Vihola, "Unbiased inference for discretely
            observed hidden Markov model diffusions".
        coupling: how a pair resamples. `"shared"` gives it one ancestry, as in those papers: by
            the larger potential for `"coupled"`, and by the mean for `"corrected"`. With `"sorted"`
            or `"maximal"` each side has its own, and stays precise where the two part. The default
            is `"sorted"` for a state of one or two components, and `"maximal"` above that.
        warmup: of the lowest rung. The others start from the one below, and take a quarter of it.
    """
    with Ranks(group) as ranks, torch.no_grad():
        one_of("method", method, ("coupled", "corrected"))
        chains = whole_number("chains", chains, 1)
        ladder = _levels(levels, particles, samples, rmse)
        target = Target(model, data, prior, functional, dtype, engine, budget, memory, ranks)
        if ranks.size > 1:
            ranks.agree(target.problem, seed, (prior, checkpoint is None))
        if coupling is None:
            coupling = tightest_coupling(target.problem)
        shared = one_of("coupling", coupling, ("shared", *COUPLINGS)) == "shared"
        template = rung_template(
            target.problem, coupling=None if shared else coupling, resampling=resampling,
            scheme=scheme, ess_threshold=ess_threshold,
        )  # fmt: skip
        warmup = (
            300 + 100 * target.prior.dim if warmup is None else whole_number("warmup", warmup, 0)
        )
        sizes = _particles(particles, ladder)
        design = Design(template, method, coupling, sizes, chains, warmup)
        errors = None if rmse is None else _errors(target, rmse)
        # This refuses an absurd level before its rungs are listed, and settles the engine.
        target.engine.admit([dataclasses.replace(template, level=ladder[-1] if ladder else 0)])
        saves = checkpoint is not None and ranks.rank == 0
        saved = _checkpoint(checkpoint, target, design, ladder) if saves else None
        sampler = Sampler(target, seed, saved, progress and ranks.rank == 0)
        rungs, interrupted = Ladder(design, sampler), False
        try:
            with sampler:
                if errors is not None:
                    meet(rungs, errors, ladder)
                elif ladder is not None:
                    rungs.run(ladder, _samples(target, scheme, samples, len(ladder)))
        except KeyboardInterrupt:
            if ranks.size > 1 or not rungs.traces():  # ranks would stop at different draws
                raise
            interrupted = True
        traces = rungs.traces()
        if interrupted:
            warn(
                f"The run was interrupted. The result has the draws so far, which reach level "
                f"{traces[-1].rung.level} with {traces[-1].draws.shape[1]} in each chain there."
            )
        return posterior(target, traces, sampler.seed, interrupted)


def _levels(levels: Any, particles: Any, samples: Any, rmse: Any) -> range | None:
    if rmse is None and levels is None:
        raise ValueError("Expected rmse, or levels with samples, but got neither. Try levels=4.")
    if rmse is not None and samples is not None:
        raise ValueError("rmse chooses the samples, but both were given. Leave one of them out.")
    if levels is None and np.ndim(particles):
        raise ValueError("A list of particles needs levels. Give one number, or levels too.")
    return None if levels is None else allocation.as_levels(levels)


def _particles(particles: Any, levels: range | None) -> tuple[int, ...]:
    if particles is None:
        return ()
    count = len(levels) if levels and np.ndim(particles) else 1
    return tuple(allocation.as_sizes("particles", particles, count, 0.0))


def _samples(target: Target, scheme: str, samples: Any, rungs: int) -> list[int]:
    """`N_l ∝ h_l^((β + γ) / 2)`, the paper's equation 15, with `γ = 1`."""
    beta = strong_rate(target.problem, scheme) if rungs > 1 else 2
    samples = DEFAULT_SAMPLES if samples is None else samples
    sizes = allocation.as_sizes("samples", samples, rungs, (beta + 1) / 2, FLOOR)
    return [whole_number("samples", size, FEWEST_DRAWS) for size in sizes]


def _errors(target: Target, rmse: Any) -> np.ndarray:
    """`(K,)`, infinite where no error is asked for."""
    wanted = rmse if isinstance(rmse, Mapping) and rmse else dict.fromkeys(target.shapes, rmse)
    wanted = {
        one_of("each name in rmse", name, target.shapes): as_rmse(error)
        for name, error in wanted.items()
    }
    return np.concatenate(
        [np.full(math.prod(s), wanted.get(name, math.inf)) for name, s in target.shapes.items()]
    )


def _checkpoint(path: Any, target: Target, design: Design, levels: range | None) -> Checkpoint:
    """`samples` and `rmse` are not among its settings, so that a finished run can go on."""
    template, dynamics = design.template, target.problem.dynamics
    settings = {
        "method": design.method,
        "coupling": design.coupling,
        "levels": levels and list(levels),
        "particles": list(design.particles) or None,
        "chains": design.chains,
        "warmup": design.warmup,
        "names": list(target.shapes),
        "resampling": template.resampling,
        "ess_threshold": template.ess_threshold,
        "scheme": template.scheme,
        "engine": target.engine.name,
        "dtype": str(dynamics.dtype),
        "device": dynamics.device.type,
        "ranks": target.ranks.size if target.ranks.size > 1 else None,
    }
    return Checkpoint(path, target, settings)
