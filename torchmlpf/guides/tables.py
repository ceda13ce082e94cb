"""Turns a fitted guide into the tables that the steps and the rows of any level read."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..data.series import Series
from ..dynamics.batched import Dynamics
from ..engines.rung import Rung
from ..errors import BudgetError
from ..gaussian import sweeps
from ..gaussian.fitting import GaussianFit, between, exact_values
from ..gaussian.linear import Linearisation, twisted
from ..gaussian.moves import STEP, Moves
from ..steps.proposals.guided import LARGEST_TABLE, Steering
from .starting import guided_start

_FINER = 2  # The moves are linearised anew on levels up to this many above the fit's.


@dataclass(frozen=True)
class Tables:
    """What `Steering` reads on one level, and the twist `[H | F]` at the start."""

    steps: Tensor
    rows: Tensor
    start: ndarray


class Tabulator:
    """Makes the tables of a fit, and keeps the latest: two, or as many as `LARGEST_TABLE` holds."""

    def __init__(self, fit: GaussianFit) -> None:
        self.fit, self.level = fit, fit.marginals.moves.level
        self.linearised = functools.lru_cache(_FINER + 1)(functools.partial(_linearised, fit))
        self._made: dict[tuple[int, bool, bool], Tables] = {}

    @np.errstate(all="ignore")
    def shift(self) -> float:
        """Measure how far halving the step would move the marginals, in standard deviations."""
        fit, linear = self.fit, self.linearised(self.level + 1)
        finer, nodes = (
            linear.smoothed(fit.sites + fit.exact_sites, *fit.start),
            linear.about.moves.row_nodes,
        )
        unit = finer.spreads + 1e3 * finer.least_spreads(fit.view.resolution)
        moved = ((finer.means - linear.about.means) / unit)[fit.settled][:, nodes]
        return float(np.nan_to_num(np.sqrt((moved**2).mean(1))).max(initial=0.0))

    def tables(self, guide: Guide, level: int) -> Tables:
        problem = self.fit.view.problem
        numbers = problem.batch_size * guide.table_width(problem.dynamics)
        numbers *= max(int(problem.series.grid.first_step(0)[-1]), 1)
        finest = max((LARGEST_TABLE // numbers).bit_length() - 1, self.level)
        if problem.dynamics.exact and level > finest + 2:
            raise BudgetError(
                f"An Exact observation needs a table with a row for every step, which on level "
                f"{level} would hold {numbers * 2.0**level:.3g} numbers, but the limit is "
                f"{4 * LARGEST_TABLE:.3g}. Use level {finest + 2} at most, a looser rmse, or fewer "
                "series at a time."
            )
        own = level if problem.dynamics.exact else min(level, finest)
        key = own, guide.looks_ahead, guide.is_euler and own == level
        if key not in self._made:
            for old in list(self._made)[:-1]:
                held = sum(made.steps.numel() for made in self._made.values())
                if held + (numbers << own) > LARGEST_TABLE:
                    del self._made[old]
            linear = self.linearised(min(own, self.level + _FINER))
            self._made[key] = _tabulated(self.fit, linear, guide, own, pins=key[2])
        return self._made[key]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Guide(Steering):
    """The guided proposal with the fit that its tables come from."""

    tabulator: Tabulator
    is_euler: bool

    @classmethod
    def on(cls, rung: Rung, tabulator: Tabulator, **more: Any) -> Rung:
        """Return a rung with the guide of a fit. `more` has the further fields of a subclass."""
        form, step = tabulator.fit.view.form, rung.step
        parts = form.coordinates, form.remembered, step.proposal.looks_ahead
        is_euler = step.scheme.name == "euler"
        return rung.with_proposal(cls(*parts, tabulator=tabulator, is_euler=is_euler, **more))

    def table(self, dynamics: Dynamics, series: Series, level: int) -> Tensor:
        return self.tabulator.tables(self, level).steps

    def row_table(self, dynamics: Dynamics, series: Series, level: int) -> Tensor:
        return self.tabulator.tables(self, level).rows

    def start(
        self, dynamics: Dynamics, x: Tensor, level: int, seed: int
    ) -> tuple[Tensor, Tensor | None]:
        if not self.tabulator.fit.start[1].any():
            return x, None
        return guided_start(dynamics, self.coordinates, x, *self._start_law(level), seed)

    @np.errstate(all="ignore")
    def _start_law(self, level: int) -> tuple[ndarray, ndarray, Tensor]:
        """Return the mean and the covariance of the twisted start, and the coordinates' floors."""
        fit = self.tabulator.fit
        return *twisted(*fit.start, self.tabulator.tables(self, level).start), fit.view.low


@np.errstate(all="ignore")
def _linearised(fit: GaussianFit, level: int) -> Linearisation:
    """Linearise the moves of a level, about the fit's marginals.

    One set of marginals for all levels keeps their guides alike, and so their pairs close. Only a
    far coarser level, whose path lies elsewhere, gets its own.
    """
    about = fit.marginals.on(Moves.of(fit.view.problem.series, level))
    linear = Linearisation.of(fit.view, about)
    if level >= fit.marginals.moves.level - 1:
        return linear
    own = linear.smoothed(fit.sites + fit.exact_sites, *fit.start)
    sound = fit.settled & np.isfinite(own.means.sum((1, 2)) + own.covs.sum((1, 2, 3)))
    return Linearisation.of(fit.view, between(about, own, sound.astype(float)))


@np.errstate(all="ignore")
def _tabulated(
    fit: GaussianFit, linear: Linearisation, guide: Guide, level: int, pins: bool
) -> Tables:
    """Sweep back over a level, whose steps may divide those of the linearisation.

    Args:
        pins: whether the last step to a sharp row takes the tangent of the coordinates at that row.
    """
    view, moves, about = fit.view, linear.about.moves, linear.about
    size, curved, exact = view.size, view.form.coordinates.curved, view.dynamics.exact
    is_step, parts = moves.kind == STEP, 1 << (level - moves.level)
    first = np.where(is_step, (is_step.cumsum() - 1) * parts, -1)
    shape = (len(about.means), is_step.sum() * parts, guide.table_width(view.dynamics))
    table, centres = np.zeros(shape), about.means[:, 1:].copy()
    components, targets = [c for _, c in exact], exact_values(view)
    if exact:
        coming = _next_known(view.to_guide(targets))[:, moves.row]
        centres[..., : view.dim] = np.where(np.isnan(coming), centres[..., : view.dim], coming)
    plan, sites = linear.plan(np.where(is_step, parts, 1), first), fit.sites + fit.exact_sites
    later = linear.at_ends() if parts > 1 else None
    at_rows = sweeps.backward(
        linear.maps, linear.noises, centres, plan, sites, guide.looks_ahead, table, later
    )

    ends = np.cumsum([size * (size + 2), len(curved), len(curved), len(exact), len(exact)])
    twist, low, high, active, values, assumed = np.split(table, ends, -1)
    low[:], high[:] = view.low.numpy()[:, None], np.finfo(np.float32).max
    entry, row = np.nonzero((last := moves.last_steps()) >= 0)
    move = last[entry, row]
    final, node = first[move] + parts - 1, moves.row_nodes[row]
    gained = np.einsum("...ii->...i", linear.noises)
    if curved and pins:
        sharp = (about.spreads[entry, node] ** 2 < gained[entry, move] / parts)[:, curved]
        aims = view.to_model(about.means[:, moves.row_nodes])
        aims = np.where(np.isnan(targets), aims, targets)[entry, row][:, curved]
        aims = np.maximum(aims, low[entry, final])
        low[entry, final] = np.where(sharp, aims, low[entry, final])
        high[entry, final] = np.where(sharp, aims, high[entry, final])
    if exact:
        # The last step meets the exact columns by conditioning, so its twist leaves them out.
        noisy = at_rows[entry, row + 1] + fit.sites[entry, row]
        twist[entry, final] = _centred(noisy, centres[entry, move])
        rates = np.where(np.isnan(coming), 0.0, gained[..., : view.dim] / moves.h[..., None])
        assumed[:] = np.nan_to_num(rates[:, is_step][..., components], posinf=0).repeat(parts, 1)
        known = targets[entry, row][:, components]
        active[entry, final], values[entry, final] = ~np.isnan(known), np.nan_to_num(known)

    own = np.r_[: view.dim, size]
    rows = _centred(
        at_rows[:, 1:, : view.dim][..., own], about.means[:, moves.row_nodes, : view.dim]
    )
    # An entry whose sweep overflowed goes unguided. The first row has no twist before it.
    broken = ~(np.abs(twist).max((1, 2), initial=0.0) + np.abs(rows).max((1, 2)) < 1e30)
    twist[broken] = rows[broken] = at_rows[broken] = 0.0
    before = np.concatenate([0 * rows[:, :1], rows[:, :-1]], 1)
    floors = np.broadcast_to(view.low.numpy()[:, None], (*rows.shape[:2], len(curved)))
    rows = np.concatenate([rows, before, floors], -1)
    dtype = view.problem.dynamics.dtype
    return Tables(
        torch.from_numpy(table).to(dtype), torch.from_numpy(rows).to(dtype), at_rows[:, 0]
    )


def _centred(twists: ndarray, centres: ndarray) -> ndarray:
    """Lay out twists `[H | F]` as a table does: the centre, the slope there, and `H`."""
    curvatures = twists[..., :-1]
    slopes = twists[..., -1] - (curvatures @ centres[..., None])[..., 0]
    flat = curvatures.reshape(*centres.shape[:-1], centres.shape[-1] ** 2)
    return np.concatenate([centres, slopes, flat], -1)


def _next_known(values: ndarray) -> ndarray:
    """Replace each NaN in `(B, T, dim)` by the next value that is known, if there is one."""
    rows = values.shape[1]
    known = np.where(np.isnan(values), rows - 1, np.arange(rows)[:, None])
    return np.take_along_axis(values, np.minimum.accumulate(known[:, ::-1], 1)[:, ::-1], 1)
