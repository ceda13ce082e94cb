"""Checks and prices the guides of a chain's filters.

Each filter's guide is fitted afresh from its own parameters and its own random numbers. So the law
of the estimate at a point does not depend on where the chain has been, and the posterior is exact.
"""

from __future__ import annotations

import numpy as np

from ...engines.guide import doubts
from ...engines.guide.scouting import SCOUTS
from ...engines.memory import fitting_bytes
from ...errors import warn
from ...sde import seeds
from ...sde.proposals.guided import GUIDED
from .chains import Task
from .target import FINE, Target

_MISSED_SHARE = 0.05  # Missing less of the likelihood than this hardly changes a posterior.
_REPEATS = 24


def is_open(target: Target, task: Task) -> bool:
    """Tell whether warm-up is to choose the proposal, as it does along with the particle count."""
    context, problem = target.context, target.problem
    if not task.variance or problem.dynamics.exact or not context.options.may_guide(problem):
        return False
    return fitting_bytes(problem, problem.guide_level) < context.memory / 4


def fitting_work(target: Target, level: int) -> float:
    """Estimate the time of fitting one filter's guide on a level, in the units of `Rung.work`."""
    problem, dim = target.problem, target.problem.dynamics.dim
    nodes = problem.batch_size * int(problem.series.grid.first_step(level)[-1])
    work = 5e6 + nodes * dim * (SCOUTS + 5e3 * dim)
    return work if target.context.engine == "fused" else work / 4


def doubt(target: Target, z: np.ndarray, seed: int) -> str | None:
    """Fit guides at the points `z`, and say why they cannot be trusted, if they cannot.

    A fit that goes astray now and then would bend the posterior, as its chance depends on the
    parameters. That shows in repeated estimates at one point.
    """
    guides, problem = target.context.guides, target.problem_for(target.parameters(z)[0])
    seed = seeds.derive(seed, "guide")
    if found := doubts.check(guides, guides.fitted(problem, seed), _MISSED_SHARE, seed).doubt:
        return found.partition(", in batch entry")[0]
    rung = target.context.options.rung(problem).with_proposal(GUIDED)
    rung = rung.replace(level=guides.level, particles=64)
    logs = target(z[:, None].repeat(_REPEATS, 1), rung, seeds.derive(seed, "repeats"))[..., FINE]
    logs = np.sort(logs.clip(min=-1e300), 1)
    astray = (logs[:, -4] - logs[:, 0] > 5 + 12 * (logs[:, -1] - logs[:, -4])).any()
    return "some of its fits go astray, and find a far lower likelihood" if astray else None


def warn_if_doubtful(target: Target, z: np.ndarray, seed: int) -> None:
    """Check the guides at two of the last draws `z`, without charging the chains for it."""
    context = target.context
    cost, budget, context.budget = context.cost, context.budget, np.inf
    try:
        found = doubt(target, z[:2], seed)
    finally:
        context.cost, context.budget = cost, budget
    if found:
        warn(doubts.warning(target.problem, found))
