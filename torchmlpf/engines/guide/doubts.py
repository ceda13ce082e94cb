"""Looks for the two ways in which a guide gives a wrong number with a small error bar.

It may keep the particles from a part of the posterior, such as a second mode. Or its weights may
have so heavy a tail that a run seldom meets the large ones. A guided filter shows neither by its
own spread, so it is compared with blind filters here, on the level of its fit.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy import ndarray

from ...sde import seeds
from ...sde.proposals.guided import GUIDED, MYOPIC
from ..problem import Problem
from ..rung import History, Rung
from .fitting import Fit, fit
from .scouting import Guides, blind_rung
from .tables import Tabulator

MOST_ENTRIES = 16  # A larger batch is checked at this many entries, spread evenly.
_REPLICATES = 8
_BAND = 6.0  # A particle this many standard deviations from the guided cloud has strayed.
_LAG = 5  # Strays count by the weight of their descendants this many rows later.
_HEAVIEST_TAIL = 0.7
_FEWEST = 10  # A blind filter with a smaller ESS has collapsed.
_MOST_OUTSIDE = 0.02  # the share of the filter that may lie beyond the band at a row
_MOST_HELD = 2**23  # the most numbers in one kept history


@dataclass(frozen=True)
class Verdict:
    """What the check of a guide found.

    Attributes:
        doubt: why the guide cannot be trusted, if it cannot.
        filter_doubt: why it cannot be for the filter's moments, when it stops at the next row.
        blind_collapsed: whether the bootstrap filter collapsed, so that it is no way out either.
    """

    doubt: str | None
    filter_doubt: str | None
    blind_collapsed: bool


@dataclass(frozen=True)
class _Clouds:
    """The whole history of some replicates of one filter.

    Attributes:
        states: `(T, R, N, dim)`.
        weights, ancestors: `(T, R, N)`. Each cloud's weights sum to 1, or are all 0.
        log_likelihoods: `(R,)`.
    """

    states: ndarray
    weights: ndarray
    ancestors: ndarray
    log_likelihoods: ndarray

    @staticmethod
    def of(guides: Guides, rung: Rung, problem: Problem, seed: int) -> _Clouds:
        kept: list[History] = []
        run = guides.watch(rung, seed, problem, kept.append)
        states, log_weights, ancestors = (
            torch.cat([getattr(part, name)[:, 0, :, 0] for part in kept]).cpu()
            for name in ("states", "log_weights", "ancestors")
        )
        weights, totals = log_weights.softmax(-1).nan_to_num_(0.0), run.increments[0, :, 0].sum(-1)
        return _Clouds(states.numpy(), weights.numpy(), ancestors.numpy(), totals.cpu().numpy())

    @property
    def log_likelihood(self) -> float:
        return _log_mean(self.log_likelihoods)

    def flat_parents(self) -> ndarray:
        """Return each particle's ancestor in the row before, as an index into the flat cloud."""
        offsets = np.arange(self.weights.shape[1])[:, None] * self.weights.shape[2]
        return (self.ancestors + offsets).reshape(len(self.weights), -1)


def _log_mean(logs: ndarray) -> float:
    return float(np.logaddexp.reduce(logs) - math.log(len(logs)))


@np.errstate(all="ignore")
def check(guides: Guides, found: Fit, share: float, seed: int, level: int | None = None) -> Verdict:
    """Check a fit, for a call in which a lost `share` of the likelihood would matter.

    Args:
        level: the coarsest level that the call runs. By default it is taken to be a fine one.
    """
    problem, verdict = found.view.problem, Verdict(None, None, False)
    # A fit that found no fixed point is the likeliest to be wrong, so those entries come first.
    spread = np.linspace(0, problem.batch_size - 1, MOST_ENTRIES).astype(int)
    for entry in list(dict.fromkeys([*np.flatnonzero(~found.settled), *spread]))[:MOST_ENTRIES]:
        own = found if problem.batch_size == 1 else found.select(np.array([entry]))
        new = _check_entry(guides, own, share, seeds.derive(seed, "check", int(entry)), level)
        where = problem.name_entry(entry, ",")
        verdict = Verdict(
            new.doubt and new.doubt + where,
            verdict.filter_doubt or (new.filter_doubt and new.filter_doubt + where),
            verdict.blind_collapsed or new.blind_collapsed,
        )
        if verdict.doubt:
            break
    return verdict


def warning(problem: Problem, doubt: str, estimates: str = "estimates") -> str:
    """Word the warning about a guide that ran although there was a `doubt`."""
    remedy = "Give the Exact columns a little noise, and use" if problem.dynamics.exact else "Use"
    return (
        f"The guide cannot be trusted, as {doubt}. So the {estimates} may be off by far more than "
        f"their error bars. {remedy} proposal='bootstrap' with more particles."
    )


def _check_entry(guides: Guides, found: Fit, share: float, seed: int, used: int | None) -> Verdict:
    problem, level = found.view.problem, found.marginals.moves.level
    room = max(_MOST_HELD // (_REPLICATES * problem.series.rows * (problem.dynamics.dim + 3)), 32)
    rung = blind_rung(problem, level, min(int(np.clip(5 / share, 512, 4096)), room), _REPLICATES)
    request = rung.with_proposal(GUIDED).replace(particles=min(128, room))
    guided = _Clouds.of(guides, guides.steered(request, Tabulator(found)), problem, seed)
    blind = _Clouds.of(guides, rung, problem, seeds.derive(seed, "blind"))
    myopic = guides.steered(request.with_proposal(MYOPIC), Tabulator(found))
    filtered = _Clouds.of(guides, myopic, problem, seeds.derive(seed, "myopic"))
    ess = np.nan_to_num(1 / (blind.weights**2).sum(-1), posinf=0).mean(1)
    doubt = _missing_part(guides, found, request, guided, blind, share, seed)
    heavy = _tail_shapes(guided) > _HEAVIEST_TAIL
    if not doubt and heavy.any():
        # One of many rows may be flagged by chance, or because the fit's own steps are coarse.
        finer = level + 2 if used is None else min(used, level + 2)
        again = request.replace(level=finer, particles=min(512, room))
        again = guides.steered(again, Tabulator(found))
        tails = heavy * _tail_shapes(
            _Clouds.of(guides, again, problem, seeds.derive(seed, "tails"))
        )
        if tails.max() > _HEAVIEST_TAIL:
            where = problem.when(0, int(tails.argmax()))
            doubt = f"its weights have a heavy tail (Pareto k = {tails.max():.2g}) at {where}"
    return Verdict(
        doubt,
        _filter_doubt(found, filtered, blind, ess),
        bool(problem.dynamics.exact or ess.min() < _FEWEST),
    )


def _filter_doubt(found: Fit, filtered: _Clouds, blind: _Clouds, ess: ndarray) -> str | None:
    """Look for a part of the filter that later rows refute, which a guide has no cause to visit."""
    outside = (blind.weights * _strays(found, filtered, blind)).sum(-1).mean(1)
    recently = np.convolve(ess < _FEWEST, np.ones(2 * _LAG))[: len(ess)] > 0
    outside = np.where(recently, 0.0, outside)
    if outside.max() <= _MOST_OUTSIDE:
        return None
    where = found.view.problem.when(0, int(outside.argmax()))
    return f"it leaves out {outside.max():.0%} of the filter at {where}"


def _missing_part(
    guides: Guides,
    found: Fit,
    request: Rung,
    guided: _Clouds,
    blind: _Clouds,
    share: float,
    seed: int,
) -> str | None:
    """Look for a part of the posterior that the guided particles never visit."""
    problem = found.view.problem
    if guided.log_likelihood == -math.inf:
        lives = blind.log_likelihood > -math.inf
        return "its particles all got weight zero, where blind ones did not" if lives else None
    strays = _strays(found, guided, blind)
    if strays.any():
        missed = _missed_share(blind, strays, guided.log_likelihood)
        if missed > share and not problem.dynamics.exact:
            row = int((blind.weights * strays).sum((1, 2)).argmax())
            return (
                "blind filters found a good part of the likelihood where it does not go, as near "
                + problem.when(0, row)
            )
        if (row := _other_mode(guides, found, request, guided, blind, strays, share, seed)) >= 0:
            return f"the hidden path has another mode near {problem.when(0, row)}"
    return None


def _strays(found: Fit, guided: _Clouds, blind: _Clouds) -> ndarray:
    """Flag the living blind particles `(T, R, N)` that lie far from all the guided ones."""
    view, rows = found.view, len(blind.states)
    u = view.to_guide(guided.states.reshape(1, rows, -1, view.dim).astype(float))[0]
    alive = (guided.weights.reshape(rows, -1, 1) > 0) & np.isfinite(u)
    centre = np.where(alive, u, 0.0).sum(1) / alive.sum(1)
    spread = np.sqrt((np.where(alive, u - centre[:, None], 0.0) ** 2).sum(1) / alive.sum(1))
    reach = _BAND * np.maximum(
        spread, found.marginals.spreads[0, found.marginals.moves.row_nodes, : view.dim]
    )
    reach += 64 * np.finfo(blind.states.dtype).eps * np.abs(centre) + 1e-30
    reach[:, [component for _, component in view.dynamics.exact]] = np.inf
    low, high = (
        view.to_model(edge[None])[0].astype(blind.states.dtype)
        for edge in (centre - reach, centre + reach)
    )
    outside = np.zeros(blind.weights.shape, bool)
    for i in range(view.dim):
        x = blind.states[..., i]
        outside |= (x < low[:, i, None, None]) | (x > high[:, i, None, None])
    return outside & (blind.weights > 0)


def _missed_share(blind: _Clouds, strays: ndarray, log_likelihood: float) -> float:
    """Estimate the likelihood of the paths that ever stray, relative to the guided estimate.

    The estimate is unbiased however poor the blind filter is, so it raises few false alarms.
    """
    parents, strayed = blind.flat_parents(), np.zeros(strays[0].size, bool)
    for row, own in enumerate(strays):
        strayed = strayed[parents[row]] | own.ravel()
    shares = (blind.weights[-1] * strayed.reshape(strays[0].shape)).sum(-1)
    return math.exp(min(_log_mean(blind.log_likelihoods + np.log(shares)) - log_likelihood, 50))


def _other_mode(
    guides: Guides,
    found: Fit,
    request: Rung,
    guided: _Clouds,
    blind: _Clouds,
    strays: ndarray,
    share: float,
    seed: int,
) -> int:
    """Refit from each replicate's weightiest stray, and return a row at which a fit stays apart.

    A stray of a collapsed filter, or one that later rows would refute, leads back to the same fit.
    Another mode counts if its own guided filter finds a `share` of the likelihood. Without one,
    the result is -1.
    """
    view, nodes = found.view, found.marginals.moves.row_nodes
    means, spreads = (
        part[:, nodes, : view.dim] for part in (found.marginals.means, found.marginals.spreads)
    )
    starts = _stray_paths(blind, strays, share, view.to_model(means)[0])
    if not len(starts):
        return -1
    problem = view.problem.select(np.zeros(len(starts), dtype=int))
    variances = (view.to_model(means + spreads) - view.to_model(means)) ** 2
    others = fit(
        problem, view.form, guides.levels, starts, variances.repeat(len(starts), 0), low=view.low
    )
    theirs, widths = (
        part[:, nodes, : view.dim] for part in (others.marginals.means, others.marginals.spreads)
    )
    least = 1e3 * found.marginals.least_spreads(view.resolution)[:, nodes, : view.dim]
    gaps = (np.abs(theirs - means) / (widths + spreads + least)).max(2)
    apart = np.flatnonzero(gaps.max(1) > _BAND / 2)
    if not len(apart):
        return -1
    others = others.select(apart)
    rung = guides.steered(request.replace(particles=32), Tabulator(others))
    run = guides.watch(rung, seeds.derive(seed, "modes"), others.view.problem)
    for i, entry in enumerate(apart):
        total = _log_mean(run.increments[i, :, 0].sum(-1).cpu().numpy())
        if total > guided.log_likelihood + math.log(share):
            return int(gaps[entry].argmax())
    return -1


def _stray_paths(blind: _Clouds, strays: ndarray, share: float, usual: ndarray) -> ndarray:
    """Return paths `(K, T, dim)` that follow a stray's line while it lasts, then the `usual`."""
    rows, replicates, particles = strays.shape
    parents = blind.flat_parents()
    flags, weights = strays.reshape(rows, -1), blind.weights.reshape(rows, -1)
    masses = np.zeros((rows, replicates))
    for row in np.flatnonzero(flags.any(1)).tolist():
        last, marked = min(row + _LAG, rows - 1), flags[row]
        for later in range(row + 1, last + 1):
            marked = marked[parents[later]]
        masses[row] = (weights[last] * marked).reshape(replicates, particles).sum(1)
    paths = []
    for replicate in np.flatnonzero(masses.max(0) > share).tolist():
        row = int(masses[:, replicate].argmax())
        marked, ancestors = strays[row, replicate], blind.ancestors[:, replicate]
        while row + 1 < rows:
            following = marked[ancestors[row + 1]] & (blind.weights[row + 1, replicate] > 0)
            if not following.any():
                break
            row, marked = row + 1, following
        index, path = int((blind.weights[row, replicate] * marked).argmax()), usual.copy()
        for earlier in range(row, -1, -1):
            path[earlier], index = (
                blind.states[earlier, replicate, index],
                ancestors[earlier, index],
            )
        paths.append(path)
    return np.array(paths)


def _tail_shapes(guided: _Clouds) -> ndarray:
    """Estimate Pareto's `k` for each row's weights, by Hill's estimator.

    Above 0.7 an importance sampler's error bars mean little: Vehtari, Simpson, Gelman, Yao and
    Gabry, "Pareto smoothed importance sampling".
    """
    weights = guided.weights.reshape(len(guided.weights), -1)
    top = int(math.sqrt(weights.shape[1]))
    largest = np.log(np.partition(weights, -top - 1, 1)[:, -top - 1 :].astype(float))
    return np.nan_to_num(largest[:, 1:].mean(1) - largest[:, 0], nan=0.0, posinf=10.0)
