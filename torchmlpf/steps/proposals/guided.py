"""The guided proposal, which steers each Brownian increment towards the data.

A *twist* `exp(f·δ − δ·H δ / 2)` approximates the likelihood of the later rows, where `δ` is the
state's distance from a centre in the guide's coordinates. Tables hold one twist for each step and
each row; `guides` fits them. Any table gives an unbiased likelihood, and a good one gives
it little variance. See Guarniero, Johansen and Lee, "The iterated auxiliary particle filter", and
Heng, Bishop, Deligiannidis and Doucet, "Controlled sequential Monte Carlo".
"""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ...data.series import Series
from ...dynamics.batched import Dynamics, times_noise
from ..step import Proposal
from .coordinates import Coordinates, noise_variances

LARGEST_STATE = 24  # A step takes the cube of this many operations, and a fit its fourth power.
# A table holds at most this many numbers, unless the fit's own level takes more. Finer levels read
# the finest table that fits.
LARGEST_TABLE = 2**23
_TINY = 1e-30


@dataclass(frozen=True, repr=False)
class Guided(Proposal):
    """The request for a guide. `Runner.run` fits one, and runs a `Steering` in its place.

    Attributes:
        looks_ahead: whether the twist covers all later rows, which suits the likelihood. Otherwise
            it stops at the next row, so that the weighted cloud at each row is the filter's.
    """

    looks_ahead: bool = True
    name, cost = "guided", 2.5

    def obstacle(self, dynamics: Dynamics, series: Series) -> str | None:
        if series.is_path:
            return "needs rows of data, but these data are an observed path"
        if dynamics.dim > LARGEST_STATE or dynamics.noise_dim > LARGEST_STATE:
            return (
                f"needs a state and a noise of at most {LARGEST_STATE} components, but this model "
                f"has {max(dynamics.dim, dynamics.noise_dim)}; enkf takes large states"
            )
        return "needs data with values" if series.values.is_meta else None


GUIDED, MYOPIC = Guided(), Guided(looks_ahead=False)


@dataclass(frozen=True, repr=False, eq=False)
class Steering(Proposal):
    """What a guided step does with its tables, which a subclass supplies.

    A step's row holds a twist at the step's end; the bounds `low` and `high` of the coordinates;
    and for each exact column whether the step ends on it, its value, and the variance of the
    coordinate that the twist assumed. A row of data has the twist there, that at the row before,
    and `low`.

    Attributes:
        remembered: the components of the previous row's state that the potential reads. The twist
            of a step has them after the present state.
    """

    coordinates: Coordinates
    remembered: tuple[int, ...]
    looks_ahead: bool = True
    name = "guided"

    # Tables are arguments of a compiled step, so all guides of one form share their programs.
    @property
    def form(self) -> Hashable:
        return self.coordinates, self.remembered, self.looks_ahead

    @property
    def remembers(self) -> bool:
        return bool(self.remembered)

    def table_width(self, dynamics: Dynamics) -> int:
        size, curved = dynamics.dim + len(self.remembered), len(self.coordinates.curved)
        return size * (size + 2) + 2 * curved + 3 * len(dynamics.exact)

    def row_width(self, dynamics: Dynamics) -> int:
        both = 2 * dynamics.dim * (dynamics.dim + 2) + len(self.coordinates.curved)
        return both * self.looks_ahead

    def weigh(
        self,
        dynamics: Dynamics,
        t: Tensor,
        previous: Tensor,
        x: Tensor,
        y: Tensor,
        row: Tensor | None,
    ) -> Tensor:
        """Add the change in the twist, so that resampling favours what the later rows will."""
        log_weight = dynamics.log_weight(t, previous, x, y)
        if row is None:
            return log_weight
        size = dynamics.dim * (dynamics.dim + 2)
        now, before, low = row[..., :size], row[..., size : 2 * size], row[..., 2 * size :]
        new, old = (self.coordinates(_finite(state), low) for state in (x, previous))
        return log_weight + (_log_twist(now, new) - _log_twist(before, old))

    def steer(
        self,
        dynamics: Dynamics,
        t: Tensor,
        x: Tensor,
        dt: Tensor,
        dw: Tensor,
        row: Tensor | None,
        previous: Tensor | None,
    ) -> tuple[Tensor, Tensor]:
        """Draw the increment from its law under Euler's step, multiplied by the twist."""
        assert row is not None
        dim, size = dynamics.dim, dynamics.dim + len(self.remembered)
        curved, exact = len(self.coordinates.curved), len(dynamics.exact)
        twist, low, high, active, targets, assumed = row.split(
            [size * (size + 2), curved, curved, exact, exact, exact], -1
        )
        centre, slope, curvature = _parts(twist, size)
        given = x + dynamics.drift(t, x) * dt, dynamics.diffusion(t, x)
        mean, noise = map(_finite, given)
        u, stretch = self.coordinates.with_slope(mean, low, high)
        if exact:
            u, stretch = self._in_own_units(dynamics, u, stretch, noise, centre, assumed)
        if previous is not None and self.remembered:
            kept = self.coordinates(_finite(previous), low).unbind(-1)
            u = torch.cat([u, torch.stack([kept[i] for i in self.remembered], -1)], -1)
        pull = slope[..., :dim] - times_noise(curvature[..., :dim, :], u - centre, matrix=True)
        curvature = curvature[..., :dim, :dim]

        if dynamics.general:
            scale = noise if stretch is None else noise * stretch[..., None]
            bent = torch.einsum("...ij,...jk->...ik", curvature, scale)
            stiffness = (scale[..., None] * bent[..., None, :]).sum(-3)
            pull = (scale * pull[..., None]).sum(-2)
        else:
            scale = noise if stretch is None else noise * stretch
            stiffness, pull = scale[..., None] * curvature * scale[..., None, :], scale * pull
        factor = _Factor(stiffness * dt[..., None])
        shift, h = factor.solve(pull) * dt, dt[..., 0].clamp(min=_TINY)
        log_weight = -factor.log_determinant()
        if exact:
            rows = [factor.solve(_noise_of(dynamics, noise, c)) for _, c in dynamics.exact]
            gaps = [targets[..., i] - mean[..., c] for i, (_, c) in enumerate(dynamics.exact)]
            shift, dw, log_density = _conditioned(shift, dw, h, rows, gaps, active > 0)
            log_weight = log_weight + log_density
        steered, shrinkage = factor.solve_transposed(shift + dw)
        log_weight = log_weight + ((shrinkage - shift) * (dw + steered)).sum(-1) * (0.5 / h)
        if steered.requires_grad:  # The scheme multiplies it by a lost particle's NaN.
            sound_noise = given[1].isfinite().flatten(3).all(-1, keepdim=True)
            is_sound = sound_noise & x.isfinite().all(-1, keepdim=True)
            steered = torch.where(is_sound, steered, steered.detach())
        return steered, log_weight

    @staticmethod
    def _in_own_units(
        dynamics: Dynamics,
        u: Tensor,
        stretch: Tensor | None,
        noise: Tensor,
        centre: Tensor,
        assumed: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """Measure the way to an exact row in units of each particle's own noise.

        A bridge whose variance differs from the particle's, as under stochastic volatility, has
        weights whose variance grows without bound with the level.
        """
        stretch = torch.ones_like(u) if stretch is None else stretch
        values, stretches = list(u.unbind(-1)), list(stretch.unbind(-1))
        variances = noise_variances(dynamics, noise) * stretch.square()
        for i, (_, c) in enumerate(dynamics.exact):
            ratio = (assumed[..., i] / variances[..., c].clamp(min=_TINY)).clamp(1e-3, 1e3).sqrt()
            ratio = torch.where(assumed[..., i] > 0, ratio, 1.0)
            values[c] = centre[..., c] + ratio * (values[c] - centre[..., c])
            stretches[c] = stretches[c] * ratio
        return torch.stack(values, -1), torch.stack(stretches, -1)


@dataclass(frozen=True, repr=False)
class Softened(Proposal):
    """Blind moves under flattened rows, by which a guide is started and checked.

    Attributes:
        scales: `(B, T, 1 + k)`: the power of each row's density, and then the standard deviations
            that the `k` exact columns are given.
    """

    scales: Tensor = field(compare=False)
    name = "softened"

    @property
    def form(self) -> Hashable:
        return type(self).__qualname__

    def row_width(self, dynamics: Dynamics) -> int:
        return 1 + len(dynamics.exact)

    def row_table(self, dynamics: Dynamics, series: Series, level: int) -> Tensor:
        return self.scales

    def weigh(
        self,
        dynamics: Dynamics,
        t: Tensor,
        previous: Tensor,
        x: Tensor,
        y: Tensor,
        row: Tensor | None,
    ) -> Tensor:
        assert row is not None
        log_weight = dynamics.log_weight(t, previous, x, y)
        for i, (column, component) in enumerate(dynamics.exact):
            value = y[:, column, None, None]
            term = -0.5 * ((x[..., component] - value) / row[..., 1 + i]).square()
            log_weight = log_weight + torch.where(value.isnan(), 0.0, term)
        return log_weight * row[..., 0]


class _Factor:
    """The Cholesky factor `L` of `I + stiffness`, for matrices `(..., m, m)`.

    It is written out by columns, so that it broadcasts, and so that no particle can make it fail.
    On a fine level `L` is so near `I` that float32 would round their difference the same way in
    every step, and bias the weights. So the weights are computed from that difference itself.
    """

    def __init__(self, stiffness: Tensor) -> None:
        self.excesses: list[Tensor] = []  # the squares of the diagonal, less 1
        self.reciprocals: list[Tensor] = []  # of the diagonal, each `(..., 1)`
        self.columns: list[Tensor] = []  # below the diagonal
        for _ in range(stiffness.shape[-1]):
            # A pivot is at least 1 but for rounding, and any factor leaves the weights exact.
            self.excesses.append(stiffness[..., :1, 0].clamp(min=0))
            self.reciprocals.append((1 + self.excesses[-1]).rsqrt())
            column = stiffness[..., 1:, 0] * self.reciprocals[-1]
            self.columns.append(column)
            if column.shape[-1]:
                stiffness = stiffness[..., 1:, 1:] - column[..., None] * column[..., None, :]

    def solve(self, vector: Tensor) -> Tensor:
        """Return `L⁻¹ vector`."""
        solved = []
        for reciprocal, column in zip(self.reciprocals, self.columns, strict=True):
            solved.append(vector[..., :1] * reciprocal)
            if column.shape[-1]:
                vector = vector[..., 1:] - column * solved[-1]
        return torch.cat(torch.broadcast_tensors(*solved), -1)

    def solve_transposed(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        """Return `L⁻ᵀ vector`, and `vector` less that."""
        solved: list[Tensor] = []
        shrinkage: list[Tensor] = []
        for j, reciprocal in reversed(list(enumerate(self.reciprocals))):
            rest, loss = vector[..., j : j + 1], self.excesses[j] * reciprocal**2 / (1 + reciprocal)
            coupling = (self.columns[j] * torch.cat(solved, -1)).sum(-1, True) if solved else 0.0
            solved.insert(0, (rest - coupling) * reciprocal)
            shrinkage.insert(0, (rest - coupling) * loss + coupling)
        return torch.cat(solved, -1), torch.cat(shrinkage, -1)

    def log_determinant(self) -> Tensor:
        # Logarithms are dear, and the product of two pivots cannot overflow.
        pairs = [self.excesses[i : i + 2] for i in range(0, len(self.excesses), 2)]
        first, *others = ((p[0] + p[1] * (1 + p[0]) if p[1:] else p[0]).log1p() for p in pairs)
        return 0.5 * sum(others, first)[..., 0]


def _conditioned(
    shift: Tensor, dw: Tensor, h: Tensor, rows: list[Tensor], gaps: list[Tensor], active: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Condition `shift + dw` on `row · (shift + dw) = gap`, for each of the `active` rows.

    Returns the conditional mean, what is left of the noise, and the log of the factor by which the
    constraints' density enters the weight. A constraint that no noise reaches gives weight zero.
    """
    log_density, directions = torch.zeros_like(h), list[Tensor]()
    for i, (row, gap) in enumerate(zip(rows, gaps, strict=True)):
        miss = gap - (row * shift).sum(-1)
        for direction in directions:
            row = row - direction * (row * direction).sum(-1, keepdim=True)
        square = row.square().sum(-1)
        holds = active[..., i] & (square > _TINY)
        length = torch.where(holds, square, 1.0).rsqrt()
        directions.append(row * torch.where(holds, length, 0.0)[..., None])
        shift = shift + directions[-1] * (miss * length)[..., None]
        dw = dw - directions[-1] * (dw * directions[-1]).sum(-1, keepdim=True)
        term = torch.where(holds, length.log() - 0.5 * (2 * math.pi * h).log(), -math.inf)
        log_density = log_density + torch.where(active[..., i], term, 0.0)
    return shift, dw, log_density


def _noise_of(dynamics: Dynamics, noise: Tensor, component: int) -> Tensor:
    """Return the row of the diffusion matrix that drives one component."""
    if dynamics.general:
        return noise[..., component, :]
    own = noise.expand(*noise.shape[:-1], dynamics.dim)[..., component : component + 1]
    return torch.nn.functional.pad(own, (component, dynamics.dim - 1 - component))


def _parts(twist: Tensor, size: int) -> tuple[Tensor, Tensor, Tensor]:
    """Split a twist into its centre, its slope there, and its matrix of curvatures."""
    centre, slope, curvature = twist.split([size, size, size * size], -1)
    return centre, slope, curvature.unflatten(-1, (size, size))


def _log_twist(twist: Tensor, u: Tensor) -> Tensor:
    centre, slope, curvature = _parts(twist, u.shape[-1])
    offset = u - centre
    return (offset * (slope - 0.5 * times_noise(curvature, offset, matrix=True))).sum(-1)


def _finite(value: Tensor) -> Tensor:
    """Keep a lost particle's NaN out of the gradient. The scheme still makes that particle NaN."""
    return value.nan_to_num(0.0, 0.0, 0.0) if value.requires_grad else value
