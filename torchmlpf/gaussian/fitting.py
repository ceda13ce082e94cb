"""Fits a guide: Gaussian marginals of the hidden path, and a site for each row of data.

It is an iterated smoother. Each round linearises the moves and refits the sites about the present
marginals, and smooths the linear model for the next ones. Every batch entry has its own step size
and its own end, so its guide does not depend on the others.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy import ndarray

from ..checks import unchecked
from ..problem.problem import Problem
from ..steps.proposals.coordinates import ROOT
from . import sites
from .linear import Linearisation, Marginals, images
from .moves import Moves
from .view import Form, View

_MOST_ROUNDS = 24
_SETTLED = 0.1  # the change of the marginals, in standard deviations, at which a fit ends
_NEAR = 1.0  # A fit whose change never falls below this has found no fixed point.
_SLOWEST = 0.05  # the share of its change below which a fit gives up
_PATIENCE = 6  # A fit gives up too if its change has not fallen by a fifth in this many rounds.
_EXACT = 1e8  # the precision of an exact row's site, relative to the noise of an interval
_START_DRAWS = 2048


@dataclass(frozen=True)
class GaussianFit:
    """A fitted guide, from which the tables of any level follow.

    Attributes:
        sites, exact_sites: `(B, T, D, D + 1)`, for the noisy and for the exact columns of each row.
        start: the mean and the covariance of the model's start, in the guide's coordinates.
        settled: `(B,)`, whether the rounds came near a fixed point.
        has_heavy_tails: whether many sites had to be flattened by half or more.
        stiffness: a step times the drift's fastest rate, at most, in the entries that settled.
    """

    view: View
    marginals: Marginals
    sites: ndarray
    exact_sites: ndarray
    start: tuple[ndarray, ndarray]
    settled: ndarray
    has_heavy_tails: bool
    stiffness: float

    def select(self, index: ndarray) -> GaussianFit:
        """Return the fit of the batch entries at `index`."""
        view, old = self.view.select(index), self.marginals
        moves = Moves.of(view.problem.series, old.moves.level)
        marginals = Marginals(old.moves, old.means[index], old.covs[index]).on(moves)
        start = self.start[0][index], self.start[1][index]
        own = {name: getattr(self, name)[index] for name in ("sites", "exact_sites", "settled")}
        return replace(self, view=view, marginals=marginals, start=start, **own)


@np.errstate(all="ignore")
def fit(
    problem: Problem, form: Form, levels: tuple[int, int], means: ndarray, variances: ndarray
) -> GaussianFit:
    """Fit a guide, from a rough idea of the state at each row, `(B, T, dim)`.

    Args:
        levels: the level on which the first marginals are filled in, and that of the fit.
    """
    view, moves = View(problem, form), Moves.of(problem.series, levels[1])
    draws = _start_draws(view)
    means, variances = _from_the_start(draws, means, variances)
    if form.coordinates.curved:
        _set_floors(view, moves, means)
    draws = view.with_remembered(view.to_guide(draws))
    centred = draws - draws[:, :1]
    centred = centred - centred.mean(1, keepdims=True)
    start = draws.mean(1), centred.swapaxes(1, 2) @ centred / _START_DRAWS
    marginals = _first_marginals(view, Moves.of(problem.series, levels[0]), means, variances)
    return _iterated(view, marginals.on(moves), start)


@np.errstate(all="ignore")
def fit_elsewhere(
    known: GaussianFit,
    level: int,
    means: ndarray,
    variances: ndarray,
    is_near: Callable[[Marginals], ndarray],
) -> GaussianFit:
    """Fit one series again from each of several other paths, in the coordinates of a `known` fit.

    Args:
        level: the level on which the first marginals are filled in.
        is_near: a function that flags the entries that have led back to the known fit, and so may
            stop. If all of them have, the result is of no use as a guide.
    """
    first = np.zeros(len(means), int)
    view, moves = known.view.select(first), known.marginals.moves
    means, variances = _from_the_start(_start_draws(known.view)[first], means, variances)
    marginals = _first_marginals(view, Moves.of(view.problem.series, level), means, variances)
    marginals = marginals.on(Moves.of(view.problem.series, moves.level))
    return _iterated(view, marginals, (known.start[0][first], known.start[1][first]), is_near)


def _iterated(
    view: View,
    marginals: Marginals,
    start: tuple[ndarray, ndarray],
    is_near: Callable[[Marginals], ndarray] | None = None,
) -> GaussianFit:
    """Run the rounds of a fit, from its first marginals. An entry that has ended leaves them."""
    linear, count = Linearisation.of(view, marginals), view.problem.batch_size
    exact, maps = _exact_sites(view, linear), linear.maps.copy()
    means, covs, best_sites = marginals.means.copy(), marginals.covs.copy(), np.zeros_like(exact)
    least, changes, returned = np.full(count, np.inf), np.full(count, np.inf), np.zeros(count, bool)
    # These hold only the entries that go on, whose places in the batch are `at`.
    at, part, now = np.arange(count), view, marginals
    found, pace = np.zeros_like(exact), np.ones(count)
    record = [least.copy()] * _PATIENCE
    for turn in range(_MOST_ROUNDS):
        linear = Linearisation.of(part, now) if turn else linear
        found = _blended(found, sites.refitted(part, now, found), pace)
        proposed = linear.smoothed(found + exact[at], start[0][at], start[1][at])
        change = _distance(now, proposed, view.resolution)
        pace = np.where(change < changes[at], np.minimum(1.4 * pace, 1.0), 0.5 * pace)
        is_best, maps[at], changes[at] = change < least[at], linear.maps, change
        for kept, new in (means, now.means), (covs, now.covs), (best_sites, found), (least, change):
            kept[at[is_best]] = new[is_best]
        record.append(least.copy())
        improves = least[at] < 0.8 * record[-1 - _PATIENCE][at]
        if is_near is not None:
            returned[at] = is_back = is_near(proposed)
            means[at[is_back]], covs[at[is_back]] = proposed.means[is_back], proposed.covs[is_back]
        going = np.flatnonzero((change > _SETTLED) & (pace > _SLOWEST) & improves & ~returned[at])
        if not len(going):
            break
        if len(going) < len(at):
            at, found, pace, part = at[going], found[going], pace[going], part.select(going)
            now, proposed = now.select(going), proposed.select(going)
        step = np.where(np.isfinite(changes[at]), pace * _safe_share(view, now, proposed), 0.0)
        now = between(now, proposed, step)
    best = Marginals(marginals.moves, means, covs)
    if returned.all():
        return GaussianFit(view, best, best_sites, exact, start, returned, False, 0.0)
    flattened, tempers = sites.tempered(view, best, best_sites)
    settled, is_heavy = least < _NEAR, bool((tempers <= 0.5).mean() > 0.1)
    steps = maps[(changes < 2 * _NEAR)[:, None] & (best.moves.h > 0)]
    return GaussianFit(
        view, best, flattened, exact, start, settled, is_heavy, _stiffness(steps[..., :-1])
    )


def _stiffness(slopes: ndarray) -> float:
    """Return nearly the largest eigenvalue of `A − I`, among some of the steps' matrices `A`."""
    if not len(slopes):
        return 0.0
    changes = np.nan_to_num(slopes[:: 1 + len(slopes) // 512] - np.eye(slopes.shape[-1]))
    return float(np.quantile(np.abs(np.linalg.eigvals(changes)).max(1), 0.99))


@torch.no_grad()
def _start_draws(view: View) -> ndarray:
    """Return many draws of each batch entry's start, `(B, draws, dim)`, always the same ones."""
    dynamics, batch_size = view.dynamics, view.problem.batch_size
    with unchecked():
        draws = dynamics.initial(batch_size if dynamics.params else 1, 1, _START_DRAWS, 0)
    return draws[:, 0].cpu().double().expand(batch_size, -1, -1).numpy()


def _from_the_start(draws: ndarray, means: ndarray, variances: ndarray) -> list[ndarray]:
    """Put the start's moments before those of the rows, and fill in any that are not finite."""
    return [
        _filled(np.concatenate([first[:, None], later], 1))
        for first, later in ((draws.mean(1), means), (draws.var(1), variances))
    ]


def between(old: Marginals, new: Marginals, share: ndarray) -> Marginals:
    """Move each batch entry's marginals a `share` of the way from the old to the new."""
    return Marginals(
        old.moves, _blended(old.means, new.means, share), _blended(old.covs, new.covs, share)
    )


def _blended(old: ndarray, new: ndarray, share: ndarray) -> ndarray:
    if (share == 1).all():
        return new
    share = share.reshape(-1, *[1] * (old.ndim - 1))
    return np.where(share > 0, (1 - share) * old + share * new, old)


def _distance(old: Marginals, new: Marginals, resolution: float) -> ndarray:
    """Measure how far each entry's marginals have moved or widened, in standard deviations."""
    spread, other = old.spreads, new.spreads
    unit = np.maximum(spread, other) + 1e3 * new.least_spreads(resolution)
    moved = (np.abs(new.means - old.means) + np.abs(other - spread)) / unit
    return np.nan_to_num(moved.max((1, 2)), nan=np.inf, posinf=np.inf)


def _safe_share(view: View, old: Marginals, new: Marginals) -> ndarray:
    """Limit a round's step, so that no logarithm of a component changes by more than 2."""
    logs = [i for i in view.form.coordinates.curved if view.form.coordinates.kinds[i] != ROOT]
    largest = np.abs(new.means - old.means)[..., logs].max((1, 2), initial=0.0)
    return np.minimum(1.0, 2 / largest)


def _filled(values: ndarray) -> ndarray:
    """Replace what is not finite in `(B, T, dim)` by the last finite value before it, or by 0."""
    known = np.where(np.isfinite(values), np.arange(values.shape[1])[:, None], 0)
    latest = np.take_along_axis(values, np.maximum.accumulate(known, 1), 1)
    return np.nan_to_num(latest, posinf=0.0, neginf=0.0)


def _set_floors(view: View, moves: Moves, means: ndarray) -> None:
    """Choose where each curved coordinate turns straight: about where one step could reach 0."""
    coordinates, series = view.form.coordinates, view.problem.series
    positive = np.where(means > 0, means, np.nan)
    ratio = view.variances(means[:, :, None], series.times)[:, :, 0] / positive
    noise = torch.from_numpy(ratio).nanmedian(1).values.numpy() * moves.h.max(1)[:, None]
    least = 0.01 * np.fmin.reduce(positive, 1)
    floors = np.where(np.array(coordinates.kinds) == ROOT, np.fmax(noise, least), least)
    floors = np.where(np.isfinite(floors) & (floors > 1e-30), floors, 1.0)
    view.low = torch.from_numpy(floors[:, coordinates.curved])


def _first_marginals(view: View, moves: Moves, means: ndarray, variances: ndarray) -> Marginals:
    """Fill in each interval by following the drift from its first state, bent to end on its last.

    `means` and `variances` are those of the start, and then of each row.
    """
    centres, reach = view.to_guide(means), np.sqrt(variances)
    spreads = view.to_guide(means + reach) - centres
    firsts, lengths = moves.openings, moves.row_nodes - moves.openings
    path = np.empty((len(means), len(moves) + 1, view.size))
    points = view.with_remembered(centres[:, :-1, None])
    path[:, 0] = points[:, 0, 0]
    for k in range(lengths.max()):
        going = np.flatnonzero(lengths > k)
        at = firsts[going] + k
        points[:, going] = images(view, moves, at, points[:, going], has_noise=False)[0]
        path[:, at + 1] = points[:, going, 0]
    gaps = np.diff(view.problem.series.times)[:, moves.row]
    elapsed = moves.t + moves.h - view.problem.series.times[:, moves.row]
    share = np.where(gaps > 0, elapsed / gaps, 1.0)[..., None]
    path[:, 1:, : view.dim] += share * (centres[:, 1:] - points[:, :, 0, : view.dim])[:, moves.row]
    widths = np.concatenate([spreads, spreads[..., view.form.remembered]], -1)
    widths = np.concatenate([widths[:, :1], widths[:, moves.row + 1]], 1)
    return Marginals(moves, path, widths[..., None] ** 2 * np.eye(view.size))


def exact_values(view: View) -> ndarray:
    """Return `(B, T, dim)`: the components that each row fixes, and NaN for all others."""
    values = view.problem.series.values.detach().to(view.problem.dynamics.dtype).cpu().numpy()
    states = np.full((*values.shape[:2], view.dim), np.nan)
    for column, component in view.dynamics.exact:
        states[..., component] = values[..., column]
    return states


def _exact_sites(view: View, linear: Linearisation) -> ndarray:
    """Make sites that are so sharp that the backward sweep cannot tell them from exact ones."""
    moves, targets = linear.about.moves, view.to_guide(exact_values(view))
    gained = np.add.reduceat(np.einsum("...ii->...i", linear.noises), moves.openings, 1)
    gained = np.maximum(gained, gained.mean(1, keepdims=True))[..., : view.dim]
    precisions = np.where(np.isfinite(targets) & (gained > 0), _EXACT / gained, 0.0)
    found, own = np.zeros((*targets.shape[:2], view.size, view.size + 1)), np.arange(view.dim)
    found[..., own, own], found[..., own, -1] = precisions, precisions * np.nan_to_num(targets)
    return found
