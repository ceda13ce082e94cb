"""Looks for the two ways in which a guide gives a wrong number with a small error bar.

It may keep the particles from a part of the posterior, such as a second mode. Or its weights may
have so heavy a tail that a run seldom meets the large ones. A guided filter shows neither by its
own spread, so it is compared with blind filters here, on the level of its fit.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from .. import seeds
from ..engines.rung import Rung
from ..gaussian.fitting import GaussianFit, fit_elsewhere
from ..gaussian.linear import Marginals
from ..problem.problem import Problem
from ..steps.proposals.guided import GUIDED, MYOPIC
from ..steps.step import Proposal
from .costs import CHECKED_ENTRIES
from .fits import Guides, blind_rung, soft_scales
from .modes import Clouds, Ellipsoids, outlying_paths, tempered
from .tables import Guide, Tabulator

_BAND = 6.0  # A guided cloud reaches at least this many standard deviations.
_NEAR = 0.3  # A fit that comes within this share of that reach has led back to the guide's own.
_HEAVIEST_TAIL = 0.7
_FEWEST = 10  # A blind filter with a smaller ESS has collapsed.
_MOST_OUTSIDE = 0.02  # the share of the filter that may lie beyond a guided cloud's reach
_SURELY_MORE = 4.0  # An unbiased estimate exceeds e⁴ times its mean with a chance under 2%.
_MOST_HELD = 2**23  # the most numbers in one kept history


@dataclass(frozen=True)
class Diagnosis:
    """What the check of a guide found.

    Attributes:
        doubt: why the guide cannot be trusted, if it cannot.
        blind_collapsed: whether the bootstrap filter collapsed, so that it is no way out either.
    """

    doubt: str | None = None
    blind_collapsed: bool = False


@np.errstate(all="ignore")
def check_guide(
    guides: Guides,
    found: GaussianFit,
    share: float,
    seed: int,
    level: int | None = None,
    *,
    of_moments: bool = False,
) -> Diagnosis:
    """Check a fit, for a call in which a lost `share` of the likelihood would matter.

    Args:
        level: the coarsest level that the call runs. By default it is taken to be a fine one.
        of_moments: look instead for what only the filter's moments would miss, under a guide that
            stops at the next row.
    """
    problem, doubt, collapsed = found.view.problem, None, False
    for entry in _entries(found):
        single = found if problem.batch_size == 1 else found.select(np.array([entry]))
        own = _Check(guides, single, share, seeds.derive(seed, "check", entry))
        collapsed |= bool(problem.dynamics.exact or own.blind.ess.min() < _FEWEST)
        if new := own.missed_filter() if of_moments else own.doubt(level):
            doubt = doubt or new + problem.name_entry(entry, ",")
        if doubt and (collapsed or not of_moments):
            break
    return Diagnosis(doubt, collapsed)


def guide_warning(problem: Problem, doubt: str, estimates: str = "estimates") -> str:
    """Word the warning about a guide that ran although there was a `doubt`."""
    remedy = "Give the Exact columns a little noise, and use" if problem.dynamics.exact else "Use"
    return (
        f"The guide cannot be trusted, as {doubt}. So the {estimates} may be off by far more than "
        f"their error bars. {remedy} proposal='bootstrap' with more particles."
    )


def _entries(found: GaussianFit) -> list[int]:
    """Choose the batch entries to check. Those whose fit did not settle are likeliest to fail."""
    values = found.view.problem.series.values.detach().cpu().numpy()
    distinct = {rows.tobytes(): entry for entry, rows in enumerate(values)}
    spread = np.linspace(0, len(values) - 1, CHECKED_ENTRIES).round().astype(int).tolist()
    return list(
        dict.fromkeys([*np.flatnonzero(~found.settled).tolist(), *spread, *distinct.values()])
    )


class _Reach:
    """The region that a guided filter's particles cover at each row."""

    def __init__(self, found: GaussianFit, clouds: Clouds) -> None:
        self.view = found.view
        u = self._coordinates(clouds.states).swapaxes(1, 2).astype(float)
        # A particle of next to no weight will leave no trace, wherever it is.
        alive = ((clouds.weights * u.shape[2] > 0.02) & np.isfinite(u.sum(1)))[:, None]
        count = alive.sum(2).clip(min=1)
        centres = np.where(alive, u, 0.0).sum(2) / count
        offsets = np.where(alive, u - centres[..., None], 0.0)
        least = 64 * np.finfo(clouds.states.dtype).eps * np.abs(centres) + _least_spreads(found)
        covs = offsets @ offsets.swapaxes(1, 2) / count[..., None]
        self.shape = Ellipsoids.of(centres, covs, least)
        # A cloud that is curved or skewed reaches farther than a Gaussian one.
        farthest = (self.shape.distances(clouds.states, self._coordinates) * alive[:, 0]).max(1)
        self.radii = np.maximum(1.5 * farthest, _BAND + 0.3 * u.shape[1])[:, None]

    def _coordinates(self, states: ndarray) -> ndarray:
        """Return the guide's coordinates of states `(T, n, dim)`, with exact components at 0."""
        u = self.view.to_guide(states[None])[0]
        if exact := [component for _, component in self.view.dynamics.exact]:
            u = u.copy(order="K")
            u[..., exact] = 0.0
        return u

    def misses(self, states: ndarray, share: float = 1.0) -> ndarray:
        """Flag the states `(T, n, dim)` that lie beyond it, or beyond this `share` of it."""
        return self.shape.distances(states, self._coordinates) > share * self.radii


def _least_spreads(found: GaussianFit) -> ndarray:
    view, marginals = found.view, found.marginals
    return 10 * marginals.least_spreads(view.resolution)[0, marginals.moves.row_nodes, : view.dim]


class _Check:
    """The check of one batch entry's fit."""

    def __init__(self, guides: Guides, found: GaussianFit, share: float, seed: int) -> None:
        self.guides, self.found, self.share, self.seed = guides, found, share, seed
        self.problem = problem = found.view.problem
        self.room = max(_MOST_HELD // (problem.series.rows * (2 * problem.dynamics.dim + 4)), 256)
        particles = min(int(np.clip(40 / share, 4096, 16384)), self.room) // 2
        self.rung = blind_rung(
            problem, found.marginals.moves.level, particles, 2, np.ones(problem.series.rows)
        )
        (self.blind,) = Clouds.of(guides, self.rung, problem, seeds.derive(seed, "blind"))
        self.tabulator = guides.own if found is guides.own.fit else Tabulator(found)

    @functools.cached_property
    def guided(self) -> Clouds:
        return self._run(self.tabulator, GUIDED, 512)[0]

    @functools.cached_property
    def myopic(self) -> Clouds:
        return self._run(self.tabulator, MYOPIC, 512)[0]

    @functools.cached_property
    def reach(self) -> _Reach:
        return _Reach(self.found, self.guided)

    @functools.cached_property
    def myopic_reach(self) -> _Reach:
        return _Reach(self.found, self.myopic)

    def _run(
        self, tabulator: Tabulator, proposal: Proposal, particles: int, level: int | None = None
    ) -> list[Clouds]:
        level = self.rung.level if level is None else level
        rung = Rung(
            self.rung.step, level=level, particles=min(particles, self.room // 2), replicates=2
        )
        rung = Guide.on(rung.with_proposal(proposal), tabulator)
        seed = seeds.derive(self.seed, proposal.looks_ahead, particles)
        return Clouds.of(self.guides, rung, tabulator.fit.view.problem, seed)

    def doubt(self, level: int | None) -> str | None:
        return self._missed_likelihood() or self._heavy_tail(level) or self._other_mode()

    def _missed_likelihood(self) -> str | None:
        """Estimate the likelihood of the blind paths that ever leave the guided cloud's reach.

        The estimate is unbiased however poor the blind filter is, so it raises few false alarms.
        """
        blind, total = self.blind, self.guided.log_likelihoods[-1]
        if self.problem.dynamics.exact or blind.log_likelihoods[-1] == -math.inf:
            return None  # A blind filter has no likelihood for exact rows.
        if (
            blind.log_likelihoods[-1] > total + _SURELY_MORE + np.ptp(self.guided.running[-1])
            or total == -math.inf
        ):
            return "a blind filter found a far higher likelihood"
        outside, left = self.reach.misses(blind.states), np.zeros(blind.parents.shape[1], bool)
        for parents, now in zip(blind.parents, outside, strict=True):
            left = left.take(parents, mode="clip") | now
        shares = (blind.weights[-1] * left).reshape(-1, blind.particles).sum(-1)
        if not np.sum(shares * np.exp((blind.running[-1] - total).clip(max=50))) > self.share:
            return None
        where = self.problem.when(0, int((blind.weights * outside).sum(1).argmax()))
        return f"a blind filter found much of the likelihood where it does not go, as near {where}"

    def missed_filter(self) -> str | None:
        """Look for a part of the filter that later rows refute, and that a guide so misses."""
        outside = (self.blind.weights * self.myopic_reach.misses(self.blind.states)).sum(1)
        # After a collapse, the blind filter is itself astray for a while.
        outside[np.convolve(self.blind.ess < _FEWEST, np.ones(10))[: len(outside)] > 0] = 0.0
        if outside.max() <= _MOST_OUTSIDE:
            return None
        where = self.problem.when(0, int(outside.argmax()))
        return f"it leaves out {outside.max():.0%} of the filter at {where}"

    def _other_mode(self) -> str | None:
        """Fit again from the outlying paths of a tempered filter, and try those that stay apart.

        A path from the tail of the same mode leads back to the same fit. Another mode counts if a
        filter under its fit finds a tenth of `share` of the likelihood, as it is seldom the only
        one: of all the rows, or of those up to one where the two are apart.
        """
        found, view, nodes = self.found, self.found.view, self.found.marginals.moves.row_nodes
        own, least = (0, nodes, slice(view.dim)), _least_spreads(found)
        clouds, powers = tempered(self.guides, self.problem, self.rung, self.blind, self.seed)
        wide = self.tabulator.linearised(self.rung.level).smoothed(
            (found.sites + self._softened_sites()) * powers[:, None, None], *found.start
        )
        shape = Ellipsoids.of(wide.means[own], wide.covs[own][..., : view.dim], least)
        distances = shape.distances(clouds.states, lambda x: view.to_guide(x[None])[0])
        means, spreads = found.marginals.means[own][None], found.marginals.spreads[own][None]
        starts = outlying_paths(clouds, distances, view.to_model(means)[0])
        if not len(starts):
            return None
        variances = ((view.to_model(means + spreads) - view.to_model(means)) ** 2).repeat(
            len(starts), 0
        )

        def is_apart(marginals: Marginals, share: float = 1.0) -> ndarray:
            path = view.to_model(marginals.means[None, :, nodes])[0].swapaxes(0, 1)
            return self.reach.misses(path, share).sum(0) > 0

        def is_near(marginals: Marginals) -> ndarray:
            return ~is_apart(marginals, _NEAR) & np.isfinite(marginals.means.sum((1, 2)))

        others = fit_elsewhere(found, self.guides.levels[0], starts, variances, is_near)
        apart = np.flatnonzero(is_apart(others.marginals))
        if not len(apart):
            return None
        tabulator, bar = Tabulator(others.select(apart)), math.log(self.share / 10)
        for proposal, usual, reach in (
            (GUIDED, self.guided, self.reach),
            (MYOPIC, self.myopic, self.myopic_reach),
        ):
            for other in self._run(tabulator, proposal, 64):
                away = (other.weights * reach.misses(other.states)).sum(1) > 0.5
                ratios = other.log_likelihoods - usual.log_likelihoods
                counts = away & ((ratios[-1] if proposal.looks_ahead else ratios) > bar)
                if counts.any():
                    where = self.problem.when(0, int(counts.argmax()))
                    return f"the hidden path has another mode at {where}"
        return None

    def _softened_sites(self) -> ndarray:
        """Return the sites of the exact columns, as wide as the blind filters take them."""
        view, marginals = self.found.view, self.found.marginals
        sites, scales = self.found.exact_sites.copy(), soft_scales(self.problem)
        x = view.to_model(marginals.means[:, marginals.moves.row_nodes])
        for i, (_, component) in enumerate(self.problem.dynamics.exact):
            width = (view.to_guide(x + scales[..., i, None]) - view.to_guide(x))[..., component]
            precision = sites[..., component, component]
            factor = np.where(precision > 0, width**-2 / precision, 0.0)
            sites[..., component, :] *= factor[..., None]
        return sites

    def _heavy_tail(self, level: int | None) -> str | None:
        """Look for a row whose weights have a heavy tail, in two runs.

        One of many rows may be flagged by chance, or because the fit's own steps are coarse.
        """
        heavy = _tail_shapes(self.guided) > _HEAVIEST_TAIL
        if not heavy.any():
            return None
        finer = self.rung.level + 2 if level is None else min(level, self.rung.level + 2)
        tails = heavy * _tail_shapes(self._run(self.tabulator, GUIDED, 2048, finer)[0])
        if tails.max() <= _HEAVIEST_TAIL:
            return None
        where = self.problem.when(0, int(tails.argmax()))
        return f"its weights have a heavy tail (Pareto k = {tails.max():.2g}) at {where}"


def _tail_shapes(guided: Clouds) -> ndarray:
    """Estimate Pareto's `k` for each row's weights, by Hill's estimator.

    Above 0.7 an importance sampler's error bars mean little: Vehtari, Simpson, Gelman, Yao and
    Gabry, "Pareto smoothed importance sampling".
    """
    weights = guided.weights
    top = int(math.sqrt(weights.shape[1]))
    largest = np.log(np.partition(weights, -top - 1, 1)[:, -top - 1 :].astype(float))
    return np.nan_to_num(largest[:, 1:].mean(1) - largest[:, 0], nan=0.0, posinf=10.0)
