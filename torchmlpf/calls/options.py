"""The options that the public calls share: checked once, and turned into the parts of a rung."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..checks import fraction, one_of, positive_number, whole_number
from ..clouds.marginals import SHORTEST_LAG
from ..dynamics.batched import Functional
from ..engines.choice import ENGINES
from ..engines.rung import Rung
from ..problem.problem import Problem
from ..resampling.resampler import COUPLINGS, MAXIMAL, RESAMPLINGS, SORTED, Method, Resampler
from ..steps.proposals import PROPOSALS
from ..steps.proposals.guided import Guided
from ..steps.schemes import SCHEMES
from ..steps.step import LATTICE, Scheme, Step

DEFAULT_PARTICLES = 10_000
_LARGEST_OPEN = 12  # An open choice tries a guide up to this size, beyond which one is slow to fit.


@dataclass(frozen=True)
class Options:
    """The options that `particle_filter` documents. `None` leaves a choice open.

    A public call hands all its arguments to `Options.of`, so a new option needs a field here and a
    place in the signatures that offer it, and is passed along by nobody.
    """

    params: Mapping[str, Any] | None = None
    paired: bool = False
    functional: Functional | None = None
    dtype: torch.dtype | None = None
    scheme: str | None = None
    proposal: str | None = None
    coupling: str | None = None
    resampling: str | None = None
    ess_threshold: float | None = None
    discount: float = 1.0
    lag: int | None = None
    quantiles: tuple[float, ...] | None = None
    smooths: bool = False
    engine: str = "auto"
    seed: int | None = None
    progress: bool = False
    budget: float | None = None
    memory: float | None = None

    @staticmethod
    def of(arguments: Mapping[str, Any]) -> Options:
        """Pick the options from among a call's arguments, and check each of them."""
        checks: dict[str, Callable[[str, Any], Any]] = {
            "scheme": lambda name, value: one_of(name, value, SCHEMES),
            "proposal": lambda name, value: one_of(name, value, PROPOSALS),
            "coupling": lambda name, value: one_of(name, value, COUPLINGS),
            "resampling": lambda name, value: one_of(name, value, RESAMPLINGS),
            "engine": lambda name, value: one_of(name, value, ("auto", *ENGINES)),
            "ess_threshold": fraction,
            "discount": fraction,
            "lag": lambda name, value: whole_number(name, value, 0),
            "seed": lambda name, value: whole_number(name, value, 0),
            "quantiles": _probabilities,
            "budget": _limit,
            "memory": _limit,
        }
        chosen = {}
        for field in dataclasses.fields(Options):
            name, value = field.name, arguments.get(field.name, field.default)
            is_open = value is None and field.default is None
            chosen[name] = checks[name](name, value) if name in checks and not is_open else value
        return Options(**chosen)

    def rung(self, problem: Problem) -> Rung:
        """Make a rung whose sizes are yet to be filled in. Open choices take their defaults."""
        proposal = self.proposal or ("guided" if problem.dynamics.exact else "bootstrap")
        step = Step(SCHEMES[self.scheme or "euler"], PROPOSALS[proposal])
        step.require_valid(problem.dynamics, problem.series)
        resampler = Resampler(
            RESAMPLINGS[self.resampling or "systematic"],
            COUPLINGS[self.coupling or "maximal"],
            0.5 if self.ess_threshold is None else self.ess_threshold,
        )
        lag = min(SHORTEST_LAG if self.smooths else self.lag or 0, problem.series.rows - 1)
        summaries: dict[str, Any] = {"quantiles": self.quantiles or (), "smooths": self.smooths}
        return Rung(step, resampler, discount=self.discount, lag=lag, **summaries)

    def may_guide(self, problem: Problem) -> bool:
        """Tell whether the proposal is left open, and a guide applies to the problem."""
        dynamics = problem.dynamics
        if self.proposal is not None or dynamics.jump_dim or dynamics.dim > _LARGEST_OPEN:
            return False
        return not problem.series.is_path and dynamics.noise_dim <= _LARGEST_OPEN

    @property
    def is_repeatable(self) -> bool:
        """Tell whether a request is to choose only what a stream of the same sizes would run."""
        is_given = self.resampling is not None or self.ess_threshold is not None
        return is_given and self.proposal != "guided"

    def couplings(self, problem: Problem) -> list[Method]:
        """List the couplings that the options allow, the likeliest to keep a pair close first."""
        if self.coupling is not None:
            return [COUPLINGS[self.coupling]]
        # Sorting loses its edge as the dimension grows.
        return [SORTED, MAXIMAL] if problem.dynamics.dim <= 2 else [MAXIMAL, SORTED]

    def schemes(self, problem: Problem, weak_order: float = 1.0) -> list[Scheme]:
        """List the best scheme that the options allow, and then Euler's if that is another.

        The best is the cheapest of those with the highest orders, up to this `weak_order`, that
        hold for the problem.
        """
        if self.scheme is not None:
            return [SCHEMES[self.scheme]]

        def merit(scheme: Scheme) -> tuple[float, ...]:
            return scheme.weak_order, Rung(Step(scheme)).strong_rate(problem), -scheme.cost

        allowed = (scheme for scheme in SCHEMES.values() if scheme.weak_order <= weak_order)
        ranked = sorted(allowed, key=merit, reverse=True)
        best = next(s for s in ranked if not s.obstacle(problem.dynamics, problem.series))
        return list(dict.fromkeys([best, SCHEMES["euler"]]))

    def candidates(
        self, problem: Problem, supports: Callable[[Rung], bool], has_open_levels: bool
    ) -> list[Rung]:
        """List the rungs that a pilot run may choose among, the likeliest best first.

        Each of the others differs from the first in one part.

        Args:
            supports: a function that tells whether the engine can run a rung's parts.
            has_open_levels: whether the levels are open. Given ones keep their first-order values.
        """
        plain = self.rung(problem)
        is_guided = isinstance(plain.step.proposal, Guided)
        # A guide is fitted to Euler's steps, and a path is weighed to the first order.
        first_order = is_guided or problem.series.is_path or self.is_repeatable
        may_be_higher = has_open_levels and not first_order and problem.is_smooth
        scheme, *other_schemes = self.schemes(problem, 2 if may_be_higher else 1)
        coupling, *other_couplings = self.couplings(problem)
        step = dataclasses.replace(plain.step, scheme=scheme)
        resampler = dataclasses.replace(plain.resampler, coupling=coupling)
        may_sort = coupling is SORTED and not is_guided and not self.is_repeatable
        if may_sort and not self.smooths and not LATTICE.obstacle(problem.dynamics, problem.series):
            on_lattice = dataclasses.replace(step, noise=LATTICE), Resampler(SORTED, SORTED, 1.0)
            if supports(Rung(*on_lattice)):
                (step, resampler), other_couplings = on_lattice, []
        parts = [(step, resampler)]
        parts += [(step, dataclasses.replace(resampler, coupling=c)) for c in other_couplings]
        parts += [(dataclasses.replace(step, scheme=s), resampler) for s in other_schemes]
        return [plain.replace(step=step, resampler=resampler) for step, resampler in parts]


def _limit(name: str, value: Any) -> float:
    return math.inf if value == math.inf else positive_number(name, value)


def _probabilities(name: str, value: Any) -> tuple[float, ...]:
    try:
        given = np.array(value.tolist() if isinstance(value, Tensor) else value, float)
    except (TypeError, ValueError):
        given = np.empty(0)
    if given.ndim > 1 or given.size == 0 or not ((given > 0) & (given < 1)).all():
        raise ValueError(
            f"{name} must be probabilities strictly between 0 and 1, such as [0.05, 0.5, 0.95], "
            f"but is {value!r}."
        )
    return tuple(given.reshape(-1).tolist())
