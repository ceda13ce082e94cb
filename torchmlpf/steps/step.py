"""One time step, and the parts that it is made of: a noise source, a proposal and a scheme.

A step is written once, as tensor code. The tensor engine calls it and the fused engine traces it,
so a new part reaches both. Each part declares what the other layers need to know about it:

- `name`, by which options and results refer to it;
- `cost`, the factor by which it makes a step dearer than Euler's with independent noise;
- `obstacle`, which says why it does not hold for a model and its data;
- its orders of convergence, and how many numbers it reads in each step.

Here `t` is `(B,)`, `x` is `(B, R, N, dim)`, `dt` is `(B, 1, 1, 1)`, and the Brownian increment `dw`
is `(B, R, N, m)`, with variance `dt`.
"""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..data.series import Series
from ..dynamics import probing
from ..dynamics.batched import Dynamics
from .levy import jumps


class Part:
    """The declarations that all parts of a step share."""

    name: str
    cost = 1.0

    def obstacle(self, dynamics: Dynamics, series: Series) -> str | None:
        """Say what this part needs that the model or the data lack, or return `None`."""
        return None

    def __repr__(self) -> str:
        return self.name


class Scheme(Part):
    """A discretisation of the SDE, which turns a Brownian increment into the next state.

    Attributes:
        weak_order: the power of the step at which the bias of an expectation falls.
        strong_order: the power of the step at which the error of a path falls.
        additive_strong_order: the strong order where the diffusion does not vary with the state.
    """

    weak_order: float
    strong_order: float
    additive_strong_order: float

    def advance(self, dynamics: Dynamics, t: Tensor, x: Tensor, dt: Tensor, dw: Tensor) -> Tensor:
        """Return the state at `t + dt`. Between jumps, `t` and `dt` are each particle's own."""
        raise NotImplementedError


class DiagonalScheme(Scheme):
    """A scheme that holds where each component's diffusion depends on that component alone.

    No Lévy areas enter a step then, so its higher terms follow from the increment itself.
    """

    def obstacle(self, dynamics: Dynamics, series: Series) -> str | None:
        if dynamics.exact:
            return "cannot be steered onto an Exact observation, as it is not linear in the noise"
        times = series.sample_times(dynamics.dtype)
        if dynamics.jump_dim:
            reason = "it has jumps"
        elif dynamics.general:
            reason = 'its noise_type is "general"'
        elif not times.is_meta and probing.diffusion_is_crossed(dynamics, times):
            reason = "the diffusion of one component depends on another"
        else:
            return None
        return (
            "needs diagonal noise in which each component's diffusion depends on that component "
            f"alone, and does not hold for this model: {reason}"
        )


class Proposal(Part):
    """A change to the law of the particles, with the weights that make up for it.

    This base class changes nothing. A subclass may read a table with one row for each time step,
    and one with a row for each row of data; each side of a pair has the tables of its own level.

    Attributes:
        looks_ahead: whether its weights foresee later rows, so that no cloud is the filter's.
    """

    name = "bootstrap"
    looks_ahead = False

    @property
    def form(self) -> Hashable:
        """Stand for all that `steer` and `weigh` do. Proposals of one form share compiled code."""
        return self

    @property
    def remembers(self) -> bool:
        """Tell whether `steer` reads the state at the previous row."""
        return False

    def table_width(self, dynamics: Dynamics) -> int:
        """Return how many numbers `steer` reads from the table in each step."""
        return 0

    def table(self, dynamics: Dynamics, series: Series, level: int) -> Tensor:
        """Return `(B, n, width)`, with a row for each of `series.grid.step_times(level)`.

        It may be the table of a coarser level instead, whose rows then serve several steps each.
        """
        raise NotImplementedError

    def row_width(self, dynamics: Dynamics) -> int:
        """Return how many numbers `weigh` reads at each row of data."""
        return 0

    def row_table(self, dynamics: Dynamics, series: Series, level: int) -> Tensor:
        """Return those numbers, `(B, T, width)`."""
        raise NotImplementedError

    def start(
        self, dynamics: Dynamics, x: Tensor, level: int, seed: int
    ) -> tuple[Tensor, Tensor | None]:
        """Return the states to start from in place of the model's `x`, and any log-weights."""
        return x, None

    def steer(
        self,
        dynamics: Dynamics,
        t: Tensor,
        x: Tensor,
        dt: Tensor,
        dw: Tensor,
        row: Tensor | None,
        previous: Tensor | None,
    ) -> tuple[Tensor, Tensor | None]:
        """Return the increment that the scheme is to take in place of `dw`, and its log-weight.

        The log-weight is `(B, R, N)`: the log-density of that increment under Brownian motion,
        less its log-density under the proposal. `row` is `(B, 1, 1, width)`.
        """
        return dw, None

    def weigh(
        self,
        dynamics: Dynamics,
        t: Tensor,
        previous: Tensor,
        x: Tensor,
        y: Tensor,
        row: Tensor | None,
    ) -> Tensor:
        """Return the log-weight `(B, R, N)` of the data `y`. `row` is theirs in `row_table`."""
        return dynamics.log_weight(t, previous, x, y)


class Bootstrap(Proposal):
    """The model's own law, under which no particle would ever hit an exact observation."""

    def obstacle(self, dynamics: Dynamics, series: Series) -> str | None:
        return "cannot hit an Exact observation" if dynamics.exact else None


class Noise(Part):
    """Independent Brownian increments, and for a Lévy model the jumps that a level keeps.

    Attributes:
        quasi_random: whether the increments are spread evenly along the sorted cloud.
    """

    name = "independent noise"
    quasi_random = False

    def uniforms(self, dynamics: Dynamics) -> int:
        """Return how many uniform numbers a particle takes in each step or jump."""
        return jumps.uniforms_needed(dynamics) if dynamics.jump_dim else 0

    def order(self, dynamics: Dynamics, series: Series) -> float:
        """Return the power of the step at which the variance of the dropped jumps falls."""
        return jumps.truncation_order(dynamics, series.step) if dynamics.jump_dim else math.inf


class Lattice(Noise):
    """Quasi-random increments for a scalar diffusion whose cloud is sorted at every row.

    Every particle keeps its exact law, so the lattice lowers the variance and changes no mean. Only
    the fused engine has it; see `kernel.standard.lattice`.
    """

    name = "quasi-random noise"
    cost = 1.15
    quasi_random = True

    def obstacle(self, dynamics: Dynamics, series: Series) -> str | None:
        scalar = (dynamics.dim, dynamics.noise_dim, dynamics.jump_dim) == (1, 1, 0)
        return None if scalar else "needs a scalar diffusion"


BOOTSTRAP, INDEPENDENT, LATTICE = Bootstrap(), Noise(), Lattice()


@dataclass(frozen=True)
class Step:
    """The map from a state and its noise to the next state and a log-weight."""

    scheme: Scheme
    proposal: Proposal = BOOTSTRAP
    noise: Noise = INDEPENDENT

    @property
    def cost(self) -> float:
        return self.scheme.cost * self.proposal.cost * self.noise.cost

    @property
    def form(self) -> Hashable:
        return self.scheme, self.proposal.form, self.noise

    def require_valid(self, dynamics: Dynamics, series: Series) -> None:
        """Refuse a part that does not hold for this model and these data."""
        if dynamics.exact and dynamics.jump_dim:
            raise ValueError(
                "An Exact observation needs the guided proposal, which needs a diffusion, but this "
                "model has jumps. Give the observation some noise."
            )
        if dynamics.jump_dim and self.proposal is not BOOTSTRAP:
            raise ValueError(
                f"proposal={self.proposal.name!r} needs a diffusion, but this model has jumps. "
                "Use proposal='bootstrap'."
            )
        for option, part in vars(self).items():
            if obstacle := part.obstacle(dynamics, series):
                raise ValueError(f"{option}={part.name!r} {obstacle}. Leave {option} out.")

    def table_width(self, dynamics: Dynamics, series: Series) -> int:
        return series.is_path * series.width + self.proposal.table_width(dynamics)

    def table(self, dynamics: Dynamics, series: Series, level: int) -> Tensor | None:
        """Return `(B, n, width)`: the rows that the steps of a level read, if they read any.

        A row holds the increment of an observed path, and then the proposal's own numbers.
        """
        parts = [series.path_increments(level)] if series.is_path else []
        if width := self.proposal.table_width(dynamics):
            own = self.proposal.table(dynamics, series, level).detach()
            parts.append(own.to(dynamics.device).expand(len(series.times), -1, width))
        parts = [part.to(dynamics.dtype) for part in parts]
        return torch.cat(parts, -1) if len(parts) > 1 else next(iter(parts), None)

    def row_table(self, dynamics: Dynamics, series: Series, level: int) -> Tensor | None:
        """Return `(B, T, width)`: what the proposal reads at the rows of data, if anything."""
        if not self.proposal.row_width(dynamics):
            return None
        return self.proposal.row_table(dynamics, series, level).to(dynamics.device, dynamics.dtype)

    def __call__(
        self,
        dynamics: Dynamics,
        t: Tensor,
        x: Tensor,
        dt: Tensor,
        dw: Tensor | None,
        row: Tensor | None = None,
        path_scale: Tensor | None = None,
        previous: Tensor | None = None,
    ) -> tuple[Tensor, Tensor | None]:
        """Return the next state, and the step's log-weight `(B, R, N)` if it has one.

        Args:
            dw: the Brownian increment. It is `None` for a Lévy model, whose particles are only
                weighed here, and are then moved by `jumps.next_event`.
            row: `(B, 1, 1, width)`, this step's row of `table`.
            path_scale: `(B, k)`, the size of an observed path's noise.
            previous: the states at the previous row, if the proposal remembers them.
        """
        log_weight = None
        if path_scale is not None:
            assert row is not None
            width = path_scale.shape[-1]
            dy, row = row[..., :width], row[..., width:]
            log_weight = _path_log_weight(dynamics, t, x, dt, dy, path_scale)
        if dw is None:
            return x, log_weight
        dw, log_ratio = self.proposal.steer(dynamics, t, x, dt, dw, row, previous)
        if log_ratio is not None:
            log_weight = log_ratio if log_weight is None else log_weight + log_ratio
        return self.scheme.advance(dynamics, t, x, dt, dw), log_weight


def table_shift(table: Tensor, steps: int) -> int:
    """Return the power of two by which a level's `steps` outnumber the rows of its `table`."""
    return max(steps // max(table.shape[1], 1), 1).bit_length() - 1


def _path_log_weight(
    dynamics: Dynamics, t: Tensor, x: Tensor, dt: Tensor, dy: Tensor, scale: Tensor
) -> Tensor:
    """Return `h·ΔY − Δ|h|²/2` at the left end of a step, where `dy` is `ΔY / scale`.

    This is the potential of Ruzayqat and Jasra, "Unbiased estimation of the solution to Zakai's
    equation".
    """
    signal = dynamics.sensor(t, x) / scale[:, None, None]
    return (signal * (dy - 0.5 * dt * signal)).sum(-1)
