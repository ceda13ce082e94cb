"""Places, prices and checks the anchors of a chain's guide."""

from __future__ import annotations

import dataclasses

import numpy as np

from ... import seeds
from ...errors import warn
from ...guides.costs import fitting_bytes, guide_level, guide_work
from ...guides.diagnostics import guide_warning
from ..anchors import Anchors, distances, farthest, whitened
from .chains import Chains, Task
from .target import FINE, Target

_SURELY_MORE = 8.0  # An unbiased estimate exceeds e⁸ times its mean with a chance under 0.04%.
_IN_A_BATCH = 0.5  # the time of each anchor's fit and tables, relative to that of a lone fit
_CHECKED = 2  # the number of anchors that are checked as any guide is


def is_open(target: Target, task: Task) -> bool:
    """Tell whether warm-up is to choose the proposal, as it does along with the particle count."""
    problem = target.problem
    if not task.variance or problem.dynamics.exact or not target.runner.options.may_guide(problem):
        return False
    return _room(target, guide_level(problem)) > target.prior.dim


def _room(target: Target, level: int) -> int:
    """Count the anchors whose fits on a level take a quarter of the memory."""
    return int(min(target.runner.memory.limit / 4 / fitting_bytes(target.problem, level), 1e9))


def _anchor_count(target: Target, level: int) -> int:
    return max(min(3 * target.prior.dim + 2, _room(target, level)), 1)


def setup_work(target: Target) -> float:
    """Estimate the time of fitting and checking a guide, in the units of `Rung.work`."""
    problem, level = target.problem, guide_level(target.problem)
    fitting, checking = guide_work(problem, level, target.runner.engine)
    return fitting * (1 + _IN_A_BATCH * _anchor_count(target, level)) + _CHECKED * checking


def placed(target: Target, z: np.ndarray, root: np.ndarray, seed: int) -> Anchors:
    """Spread anchors over the points `z`, whose covariance has about the Cholesky factor `root`.

    Points around them are candidates too, as a short history may not span every direction.
    """
    count, rng = _anchor_count(target, guide_level(target.problem)), np.random.default_rng(seed)
    around = z[rng.integers(len(z), size=count)]
    around = around + 0.5 * rng.standard_normal(around.shape) @ root.T
    pool = np.concatenate([z, around[target.parameters(around)[1] > -np.inf]])
    white = whitened(z, root)
    centre = z[distances(white, white.mean(0, keepdims=True)).argmin(), None]
    points = np.concatenate([centre, farthest(pool, centre, root, count - 1)])
    return Anchors(points=points, root=root, seed=seed)


def anchored(target: Target, task: Task, chains: Chains, z: np.ndarray, name: str) -> Chains:
    """Return the chains with a new guide, whose anchors are spread over the points `z`."""
    seed = seeds.derive(task.seed, chains.count, "anchors", name)
    anchors = placed(target, z, chains.proposal.spread, seed)
    _ = target.guides(anchors).own  # All ranks fit it here, so that any error reaches them alike.
    return dataclasses.replace(chains, anchors=anchors)


def doubt(target: Target, anchors: Anchors) -> str | None:
    """Say why the fits at the anchors cannot be trusted, if they cannot.

    The most central fit and the one farthest from it are checked as any guide is. A fit that went
    astray elsewhere would dent the posterior there, and shows beside the other anchors' guide.
    """
    if found := target.doubt(anchors, _CHECKED):
        return found
    guides, seed = target.guides(anchors), seeds.derive(anchors.seed, "guide")
    used = anchors.used(guides.own)
    if len(used) < 2:
        return None
    rung = target.runner.options.rung(target.problem).replace(level=guides.level, particles=64)
    z = anchors.points[used, None].repeat(2, 1)
    logs = np.stack(
        [
            target(z, rung.with_proposal(dataclasses.replace(anchors, half=i)), seed)[..., FINE]
            for i in range(2)
        ]
    )
    index = np.arange(len(used))
    own, other = logs[index % 2, index], logs[1 - index % 2, index]
    astray = (other.max(1) > own.max(1) + _SURELY_MORE).any()
    return "some of its fits go astray, and find a far lower likelihood" if astray else None


def warn_if_doubtful(target: Target, anchors: Anchors, z: np.ndarray) -> None:
    """Check the guide of the draws `z`, unless warm-up has done so."""
    if anchors.covers(z).mean() < 0.9:  # Then what holds at the anchors says little of the draws.
        anchors = placed(target, z, anchors.root, seeds.derive(anchors.seed, "draws"))
    if not anchors.is_checked and (found := doubt(target, anchors)):
        warn(guide_warning(target.problem, found))
