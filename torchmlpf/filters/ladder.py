"""Runs the rungs of a multilevel estimate: of given sizes, or whatever meets a given error."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..accuracy.planning import Request
from ..accuracy.runner import Runner
from ..checks import fraction, one_of, positive_number, whole_number
from ..engines import history as watching
from ..engines import limits
from ..engines.context import Engine
from ..engines.distributed import Ranks
from ..engines.quantiles import as_probabilities
from ..engines.rung import Problem, Run, Rung
from ..engines.validation import require_scheme, sample_times
from ..errors import warn
from ..multilevel import allocation
from ..multilevel.pilot import meet
from ..multilevel.rates import Order, Tail, is_growing
from ..multilevel.telescope import Pooled, Quantity
from ..resampling.couplings import COUPLINGS
from ..resampling.single import RESAMPLERS
from ..results.filtering import Estimate
from ..sde import probing
from ..sde.levy import jumps as levy
from ..sde.schemes import SCHEMES
from .diagnostics import diagnose

DEFAULT_PARTICLES = 10_000


def rung_template(
    problem: Problem,
    *,
    coupling: str | None = None,
    resampling: str | None = None,
    scheme: str | None = None,
    ess_threshold: float | None = None,
    discount: float = 1.0,
    lag: int | None = None,
    quantiles: Any = None,
) -> Rung:
    """A checked rung with these settings, whose level and sizes are yet to be filled in."""
    scheme = one_of("scheme", "euler" if scheme is None else scheme, SCHEMES)
    require_scheme(problem, scheme)
    return Rung(
        level=0,
        particles=1,
        coupling=one_of("coupling", "maximal" if coupling is None else coupling, COUPLINGS),
        resampling=one_of(
            "resampling", "systematic" if resampling is None else resampling, RESAMPLERS
        ),
        scheme=scheme,
        ess_threshold=fraction("ess_threshold", 0.5 if ess_threshold is None else ess_threshold),
        discount=fraction("discount", discount),
        lag=0 if lag is None else min(whole_number("lag", lag, 0), problem.series.intervals - 1),
        quantiles=as_probabilities(quantiles),
    )


def diffusion_varies(problem: Problem) -> bool:
    return probing.diffusion_dependence(problem.dynamics, sample_times(problem))[0]


def strong_rate(problem: Problem, scheme: str) -> int:
    """The power of the step at which the mean square distance within a pair of paths falls."""
    return 1 if scheme == "euler" and diffusion_varies(problem) else 2


def particle_decay(problem: Problem, scheme: str) -> float:
    return allocation.papers_decay(strong_rate(problem, scheme))


def tightest_coupling(problem: Problem) -> str:
    """The likelier to keep a pair close: sorting loses its edge as the dimension grows."""
    return "sorted" if problem.dynamics.dim <= 2 else "maximal"


def milstein_helps(problem: Problem) -> bool:
    """Whether Milstein's scheme holds for the model, and differs from Euler's."""
    return (
        diffusion_varies(problem)
        and probing.milstein_obstacle(problem.dynamics, sample_times(problem)) is None
    )


def level_or_levels(level: Any, levels: Any) -> range:
    """For a class that is one filter or a multilevel filter; by default one, on level 4."""
    if levels is None:
        levels = [whole_number("level", 4 if level is None else level, 0)]
    elif level is not None:
        raise ValueError("Expected level, for one filter, or levels, but got both. Drop one.")
    return allocation.as_levels(levels)


def open_levels(levels: Any, particles: Any) -> range | None:
    """`None` if they are left to a pilot."""
    if levels is None and np.ndim(particles):
        raise ValueError(
            "A list of particles needs levels to go with it. Give one number, or levels."
        )
    return None if levels is None else allocation.as_levels(levels)


def as_rmse(rmse: Any) -> float:
    """Within a range where its square, and the costs that follow from it, fit in a float."""
    return min(max(positive_number("rmse", rmse), 1e-50), 1e50)


def given_rungs(
    problem: Problem, template: Rung, levels: Any, particles: Any, replicates: Any
) -> list[Rung]:
    """One filter on the lowest of `levels`, and a coupled pair on each of the others."""
    ladder = allocation.as_levels(levels)
    particles = DEFAULT_PARTICLES if particles is None else particles
    falling = len(ladder) > 1 and np.ndim(particles) == 0
    decay = particle_decay(problem, template.scheme) if falling else 0.0
    if ladder[-1] >= 64:  # the limits refuse it by its finest rung alone
        ladder = ladder[-1:] if falling else ladder
    sizes = allocation.as_sizes("particles", particles, len(ladder), decay)
    copies = whole_number("replicates", 1 if replicates is None else replicates, 1)
    return [
        dataclasses.replace(
            template, level=level, coupled=level > ladder[0], particles=size, replicates=copies
        )
        for level, size in zip(ladder, sizes, strict=True)
    ]


def jump_rate(problem: Problem) -> float:
    """The power of the step at which the dropped jumps' variance falls; `inf` if there are none."""
    if not problem.dynamics.jump_dim:
        return math.inf
    threshold = levy.truncate(problem.dynamics, problem.series.step, 10, 2).threshold
    if not (threshold[:, 0] > 0).all():
        return math.inf
    return max(0.1, 2 * math.log2((threshold[:, 1] / threshold[:, 0]).min()) - 1)


def bias_order(problem: Problem) -> Order:
    """The slower of the step's weak order 1, and the rate of the dropped jumps' variance.

    A state that rests between jumps has no error from the step; 2 is then as much as is believed.
    """
    series = problem.series
    most = 2.0 if problem.dynamics.rests and not series.is_path else 1.0
    return Order(min(most, jump_rate(problem)), series.is_path, series.max_level)


@dataclass(frozen=True)
class Ladder:
    """Rungs that have run.

    Attributes:
        runs: those that make the estimate, lowest first.
        pairs: those that the bias is judged by, on consecutive levels. A pilot's may be among them.
    """

    engine: Engine
    runs: list[Run]
    pairs: list[Run]
    pilot_cost: float = 0.0

    def bias(self, quantity: Quantity, pooled: Sequence[Pooled]) -> Tensor | None:
        """`(C, ...)`, given the quantity on each of `runs`."""
        if self.runs[-1].rung.level == self.engine.problem.series.max_level:
            return torch.zeros_like(pooled[0].contribution)  # a path has no finer level
        if len(self.pairs) < 2 or self.pairs[0].rung.level > self.runs[-1].rung.level + 1:
            return None
        known = {id(run): part for run, part in zip(self.runs, pooled, strict=True)}
        parts = [known.get(id(run)) or quantity(run) for run in self.pairs]
        corrections, variances = _stacked(parts)
        tail = Tail(
            corrections, variances, self.pairs[-1].rung.level, bias_order(self.engine.problem)
        )
        return tail.reported(self.runs[-1].rung.level)

    def check_decay(self, quantity: Quantity) -> None:
        """Warn if the finest corrections grow."""
        top = self.runs[-1].rung
        if len(self.pairs) < 3 or top.replicates < 8 or self.engine.problem.series.is_path:
            return
        corrections, variances = _stacked([quantity(run) for run in self.pairs[-3:]])
        if variances is not None and is_growing(corrections, variances):
            warn(
                f"The corrections do not decay up to level {top.level}, so the bias and the error "
                "bars cannot be trusted. Add levels, or ask for an rmse."
            )

    def estimate(self, quantity: Quantity) -> Estimate:
        """The telescoping sum of one quantity."""
        engine, parts = self.engine, [quantity(run) for run in self.runs]
        contributions, variances = _stacked(parts)
        shape, bias = engine.problem.batch + contributions.shape[2:], self.bias(quantity, parts)
        return Estimate(
            value=contributions.sum(0).reshape(shape),
            stderr=None if variances is None else variances.sum(0).sqrt().reshape(shape),
            bias=None if bias is None else bias.reshape(shape),
            levels=tuple(run.rung.level for run in self.runs),
            particles=tuple(run.rung.particles for run in self.runs),
            contributions=contributions.reshape(len(parts), *shape),
            copies=self.runs[0].rung.replicates,
            cost=engine.cost,
            engine=engine.name,
            engine_reason=engine.reason,
        )


def _stacked(parts: Sequence[Pooled]) -> tuple[Tensor, Tensor | None]:
    variances = [variance for part in parts if (variance := part.variance) is not None]
    contributions = torch.stack([part.contribution for part in parts])
    return contributions, torch.stack(variances) if len(variances) == len(parts) else None


def climb(
    engine: Engine,
    template: Rung,
    quantity: Quantity,
    *,
    levels: Any,
    particles: Any,
    replicates: int | None,
    rmse: float | None,
    seed: int | None,
    open_choices: Sequence[str] = (),
    check: Callable[[Problem, Sequence[Run]], None] = diagnose,
    ranks: Ranks | None = None,
) -> Ladder:
    """Run the rungs, and report their troubles.

    Args:
        quantity: what `rmse` bounds.
        open_choices: which of the template's `"coupling"`, `"scheme"` and `"lattice"` a pilot
            may change.
        check: warns of what went wrong inside the runs.
        ranks: that share the work.
    """
    problem = engine.problem
    if rmse is None and levels is None:
        raise ValueError("Expected rmse, or levels with particles, but got neither. Try rmse=0.05.")
    runner = Runner(engine, seed, ranks or Ranks())
    with engine:
        if rmse is None:
            runs = runner.run_whole(given_rungs(problem, template, levels, particles, replicates))
            ladder = Ladder(engine, runs, runs[1:])
        else:
            template, others = _options(engine, template, open_choices)
            request = _request(problem, template, rmse, levels, particles, replicates)
            if request.levels is not None:
                engine.admit([dataclasses.replace(template, level=request.levels[-1])])
            outcome = meet(request, runner, quantity, bias_order(problem), template, others)
            useful = sum(limits.cost(problem, run.rung) for run in outcome.runs)
            ladder = Ladder(engine, outcome.runs, outcome.pairs, max(engine.cost - useful, 0.0))
    check(problem, [run.unsmoothed() for run in ladder.runs])
    watching.check_lineages(problem, ladder.runs)
    if rmse is None:
        ladder.check_decay(quantity)
    return ladder


def _options(
    engine: Engine, template: Rung, choices: Sequence[str]
) -> tuple[Rung, list[dict[str, Any]]]:
    """The likeliest best settings, and the changes to them that a pilot should try."""
    problem, dynamics = engine.problem, engine.problem.dynamics
    others: list[dict[str, Any]] = []
    if "coupling" in choices:
        template = dataclasses.replace(template, coupling=tightest_coupling(problem))
    scalar = (dynamics.dim, dynamics.noise_dim, dynamics.jump_dim) == (1, 1, 0)
    if "lattice" in choices and scalar and template.coupling == "sorted":
        engine.admit([template])  # which settles the engine
        if engine.name == "fused":
            template = dataclasses.replace(template, lattice=True, ess_threshold=1.0)
    if "coupling" in choices and not template.lattice:
        others += [{"coupling": name} for name in COUPLINGS if name != template.coupling]
    if "scheme" in choices and milstein_helps(problem):
        template = dataclasses.replace(template, scheme="milstein")
        others.append({"scheme": "euler"})
    return template, others


def _request(
    problem: Problem,
    template: Rung,
    rmse: float,
    levels: Any,
    particles: Any,
    replicates: int | None,
) -> Request:
    rmse, ladder = as_rmse(rmse), open_levels(levels, particles)
    if particles is not None:
        allocation.as_sizes("particles", particles, len(ladder or [0]), 0.0)
    replicates = None if replicates is None else whole_number("replicates", replicates, 1)
    decay = 0.0 if particles is None else particle_decay(problem, template.scheme)
    return Request(rmse, ladder, particles, replicates, decay, diffusion_varies(problem))
