"""The tensor engine: the reference, and the way onto accelerators and to large gradients.

On an accelerator `step` reads nothing back to the host, except whether jumps remain, and it
sends a model's constants there only once.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ... import seeds
from ...checks import unchecked
from ...problem.problem import Problem
from ...resampling.weights import effective_size, moments, normalise
from ..run import Callback, History, Report, Run
from ..rung import Rung
from .constants import Constants
from .motion import Motion

_BLOCK = 64  # the number of rows whose summaries are joined at once


@dataclass(frozen=True)
class State:
    """A weighted cloud.

    Attributes:
        states: `(B, R, sides, N, dim)`, the particles.
        log_weights: `(B, R, channels, N)`, normalised, in float64.
        ess: `(B, R, channels)`, the effective sample size; `None` before the first row.
    """

    states: Tensor
    log_weights: Tensor
    ess: Tensor | None


@dataclass(frozen=True)
class RowSummary:
    """One row's part of a `Run`, and the ancestors if any were drawn."""

    increments: Tensor
    ess: Tensor
    mean: Tensor
    variance: Tensor
    lost: Tensor
    ancestors: Tensor | None


class TensorFilter:
    """The particle filter of one rung, with adaptive resampling, as `init` and `step`.

    For a pair it is the coupled filter of section 3.4 of Jasra, Kamatani, Osei and Zhou,
    "Multilevel particle filters: normalizing constant estimation".
    """

    def __init__(self, problem: Problem, rung: Rung) -> None:
        self.problem, self.rung, self.dynamics = problem, rung, problem.dynamics
        self.motion = Motion(problem, rung)
        device, levels = problem.dynamics.device, (rung.level, rung.level - 1)[: rung.sides]
        self.row_tables = [
            rung.step.row_table(problem.dynamics, problem.series, level) for level in levels
        ]
        self.lengths = torch.as_tensor(problem.series.lengths, device=device)[:, None, None]
        self.shortest = int(problem.series.lengths.min())
        self.on_cpu = device.type == "cpu"
        self.in_weights, self.in_functional = Constants(device), Constants(device)

    def run(self, seed: int, callback: Callback | None, report: Report) -> Run:
        """Walk through all the rows of the data."""
        state, rows = self.init(seed), self.problem.series.rows
        blocks: list[list[Tensor]] = []
        recent: list[tuple[Tensor, ...]] = []
        for row in range(rows):
            state, new = self.step(state, row, seeds.derive(seed, row))
            recent.append((new.increments, new.ess, new.mean, new.variance, new.lost))
            # Many small tensors, kept between large temporary ones, would fragment the heap.
            if len(recent) == _BLOCK or row == rows - 1:
                blocks.append([torch.stack(column, 3) for column in zip(*recent, strict=True)])
                recent = []
            if callback is not None:
                ancestors = self._unmoved if new.ancestors is None else new.ancestors
                ancestors = ancestors.expand(state.states.shape[:-1])
                callback(History(row, state.states[None], state.log_weights[None], ancestors[None]))
            report((row + 1) / rows)
        increments, ess, mean, variance, lost = (torch.cat(c, 3) for c in zip(*blocks, strict=True))
        return Run(
            self.rung, increments, ess, mean, variance, lost, state.states, state.log_weights
        )

    def init(self, seed: int) -> State:
        """Draw the starting cloud, which both sides of a pair share."""
        rung, sizes = self.rung, (self.problem.batch_size, self.rung.replicates)
        start, log_ratio = rung.start(self.dynamics, self.problem.batch_size, seed)
        shape = (*sizes, rung.channels, rung.particles)
        log_weights = start.new_full(shape, -math.log(rung.particles), dtype=torch.float64)
        if log_ratio is not None:
            log_weights = log_weights + log_ratio[:, :, None]
        return State(start[:, :, None].expand(-1, -1, rung.sides, -1, -1), log_weights, None)

    def step(self, state: State, row: int, seed: int) -> tuple[State, RowSummary]:
        """Resample if it is due, move to `row`, and weigh. `seed` is this step's own."""
        states, log_weights, ancestors = self._resample(state, row, seed)
        states, potential = self._move(states, log_weights, row, seed)
        potential, lost = self._screen(potential, states, log_weights)
        log_weights, weights, increments = normalise(log_weights + potential)
        ess = effective_size(weights)
        mean, variance = self._moments(states, weights, ess)
        summary = RowSummary(increments, ess, mean, variance, lost, ancestors)
        return State(states, log_weights, ess), summary

    def _resample(self, state: State, row: int, seed: int) -> tuple[Tensor, Tensor, Tensor | None]:
        """Return the states and log-weights to go on with, and the ancestors if any are drawn."""
        rung, states, log_weights = self.rung, state.states, state.log_weights
        if state.ess is None or rung.resampler.threshold == 0:
            return states, log_weights, None
        due = self._due(state.ess[:, :, self._deciding], row)[..., None]
        if self.on_cpu and not due.any():
            return states, log_weights, None

        generator = seeds.generator(seeds.derive(seed, "resample"), states.device)
        weights = log_weights.detach()[:, :, self._deciding].exp()
        if rung.method.is_coupling:
            ancestors = rung.method.draw(weights, states.detach(), generator)
        else:
            ancestors = rung.method.draw(weights, generator)
        everywhere = self.on_cpu and bool(due.all())
        if not everywhere:
            ancestors = torch.where(due, ancestors, self._unmoved)

        if rung.joint is None and not log_weights.requires_grad:
            # The weight is 1 / N, or 0 on a side that has none left.
            fresh = state.ess[..., None].sign().log_().sub_(math.log(rung.particles))
        else:
            # Dividing by the weight that a particle was drawn with, as a constant, leaves the
            # importance weights of a joint pair; otherwise it leaves 1, whose gradient is the
            # term that resampling adds to the score. From Ścibior and Wood, "Differentiable
            # particle filtering without modifying the forward pass".
            own = log_weights.gather(-1, ancestors.expand_as(log_weights))
            drawn = own.detach()[:, :, self._deciding].nan_to_num(neginf=0.0)
            fresh = own - drawn - math.log(rung.particles)
        log_weights = fresh.expand_as(log_weights) if everywhere else fresh.where(due, log_weights)
        ancestors = ancestors.expand(states.shape[:-1])
        return states.gather(-2, ancestors[..., None].expand_as(states)), log_weights, ancestors

    @property
    def _deciding(self) -> slice:
        """Select the channels that ancestors are drawn by. A joint weight decides alone."""
        return slice(2 if self.rung.joint else 0, None)

    @functools.cached_property
    def _unmoved(self) -> Tensor:
        return torch.arange(self.rung.particles, device=self.dynamics.device)

    def _due(self, ess: Tensor, row: int) -> Tensor:
        """Tell which filters `(B, R, 1)` resample. Both sides do, by the smaller ESS above 0."""
        due, threshold = ess > 0, self.rung.resampler.threshold
        if threshold < 1:
            due = due & (ess <= threshold * self.rung.particles)
        due = due.any(2, keepdim=True) if due.shape[2] > 1 else due
        return due & (self.lengths > row) if row >= self.shortest else due

    def _move(
        self, states: Tensor, log_weights: Tensor, row: int, seed: int
    ) -> tuple[Tensor, Tensor]:
        """Return the states at `row`, and the log-potential of the steps and of the row itself."""
        dynamics, series, previous = self.dynamics, self.problem.series, list(states.unbind(2))
        with unchecked():
            moved, terms = self.motion.across(dynamics, row, previous, seed)
            if not series.is_path:
                t, y = self.motion.time(row), series.values[:, row].to(dynamics.dtype)
                own = [None if of is None else of[:, None, None, row] for of in self.row_tables]
                sides, weigh = zip(previous, moved, own, strict=True), self.rung.step.proposal.weigh
                with self.in_weights.kept():
                    observed = [weigh(dynamics, t, before, x, y, at) for before, x, at in sides]
                terms = [a + b for a, b in zip(terms, observed, strict=True)] if terms else observed
        potential = _stacked(terms)
        if row >= self.shortest:
            potential = torch.where(self.lengths[..., None] > row, potential, 0.0)
        return _stacked(moved), potential

    def _screen(
        self, potential: Tensor, states: Tensor, log_weights: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Give weight zero to whatever is NaN or infinite, and count the particles that are lost.

        Returns the log-potential of every channel, with any joint one, and that count.
        """
        if self.on_cpu and math.isfinite(potential.detach().sum() + states.detach().sum()):
            lost = potential.new_zeros(potential.shape[:-1], dtype=torch.int64)
        else:
            # x - x is 0 unless x is NaN or infinite, and NaN fails the comparison.
            zero = states.detach() - states.detach()
            zero = zero.sum(-1) if zero.shape[-1] > 1 else zero[..., 0]
            finite = potential.detach() + zero < torch.inf
            lost = ((log_weights[:, :, : self.rung.sides] > -torch.inf) > finite).sum(-1)
            potential = torch.where(finite, potential, -torch.inf)
        if self.rung.joint is None:
            return potential, lost
        potential = potential.double()
        joint = (
            potential.amax(2) if self.rung.joint == "max" else potential.logsumexp(2) - math.log(2)
        )
        return torch.cat([potential, joint[:, :, None]], 2), lost

    def _moments(self, states: Tensor, weights: Tensor, ess: Tensor) -> tuple[Tensor, Tensor]:
        """Return each side's mean and variance of the functional; NaN if it has no weight."""
        values, sides = states, self.rung.sides
        if self.dynamics.functional is not None:
            with unchecked(), self.in_functional.kept():
                values = _stacked([self.dynamics.values(x) for x in states.unbind(2)])
        mean, variance = moments(weights[:, :, :sides], values)
        dead = ess[:, :, :sides, None] == 0
        return torch.where(dead, torch.nan, mean), torch.where(dead, torch.nan, variance)


def _stacked(sides: list[Tensor]) -> Tensor:
    return sides[0][:, :, None] if len(sides) == 1 else torch.stack(sides, 2)
