"""Moves a cloud, or a coupled pair of clouds, from one row of data to the next, on tensors."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ... import seeds
from ...dynamics.batched import Dynamics
from ...gradients.recompute import recomputed
from ...laws.measures import CompoundPoisson
from ...problem.problem import Problem
from ...steps import noise
from ...steps.levy import jumps
from ...steps.step import table_shift
from ..rung import Rung, Schedule
from .constants import Constants

# This many steps share a seed, and the backward pass holds their graph at once. It is even.
SPAN = 16


@dataclass(frozen=True)
class _Segment:
    """One segment of the time grid, for each of `B` batch entries.

    Attributes:
        start, h: `(B,)` in float64, its first time and the length of its fine steps.
        counts: `(B,)` on the host, the number of those steps; `steps` is the same on the device.
        first_step: the row of the fine side's table that its first step reads.
        t_dtype: the dtype in which the model gets the time.
    """

    start: Tensor
    h: Tensor
    counts: np.ndarray
    steps: Tensor
    first_step: int
    t_dtype: torch.dtype
    seed: int

    def times(self, first: int, last: int) -> tuple[Tensor, ...]:
        """Return the time at which each of the steps from `first` to `last` begins."""
        steps = torch.arange(first, last, dtype=self.h.dtype, device=self.h.device)
        return torch.addcmul(self.start, steps[:, None], self.h).to(self.t_dtype).unbind()


class Motion:
    """Takes the steps of one rung. A coarse step's noise is the sum of two fine steps' noise."""

    def __init__(self, problem: Problem, rung: Rung) -> None:
        schedule = Schedule.of(problem, rung)
        dynamics, series, device = problem.dynamics, problem.series, problem.dynamics.device
        self.problem, self.step, self.sides = problem, rung.step, rung.sides
        self.truncation = schedule.truncation and schedule.truncation.to(device)
        self.counts, self.steps = schedule.counts, torch.as_tensor(schedule.counts, device=device)
        self.knots = torch.as_tensor(series.grid.knots, device=device)
        self.h = self.knots.diff() / self.steps.clamp(min=1)
        self.first_step = series.grid.first_step(rung.level)
        self.tables = [rung.step.table(dynamics, series, rung.level - s) for s in range(rung.sides)]
        total = int(self.first_step[-1])
        self.shifts = [0 if table is None else table_shift(table, total) for table in self.tables]
        self.remembered = self.sides * rung.step.proposal.remembers
        self.constants, self.in_events = Constants(device), Constants(device)
        if series.grid.restarts is not None:
            self.restarts = torch.as_tensor(series.grid.restarts, device=device)
        if series.events is not None:
            self.event_numbers = torch.as_tensor(series.grid.events, device=device)

    def time(self, row: int) -> Tensor:
        """Return the time of a row, `(B,)`, as the model gets it."""
        series = self.problem.series
        t = self.knots[:, series.grid.first_segment[row + 1]]
        return t.to(series.time_dtype(self.problem.dynamics.dtype, row))

    def across(
        self, dynamics: Dynamics, row: int, states: list[Tensor], seed: int
    ) -> tuple[list[Tensor], list[Tensor]]:
        """Move each side's states `(B, R, N, dim)` from the row before to `row`.

        Accumulators restart and events take place on the way, in that order.

        Returns the new states, and the sum of each side's log-weights `(B, R, N)` over the steps.
        The second list is empty if the steps weigh nothing.
        """
        series, carry, previous = self.problem.series, list(states), states[: self.remembered]
        t_dtype = series.time_dtype(dynamics.dtype, row)
        for number, j in enumerate(series.grid.segments(row)):
            if series.grid.restarts is not None and series.grid.restarts[:, j].any():
                due = self.restarts[:, j]
                carry[: self.sides] = [dynamics.restarted(x, due) for x in carry[: self.sides]]
            if series.grid.events is not None and (series.grid.events[:, j] >= 0).any():
                t = self.knots[:, j].to(t_dtype)
                carry[: self.sides] = [self._event(dynamics, j, t, x) for x in carry[: self.sides]]
            segment = _Segment(
                self.knots[:, j],
                self.h[:, j],
                self.counts[:, j],
                self.steps[:, j],
                int(self.first_step[j]),
                t_dtype,
                seeds.derive(seed, "segment", number) if number else seed,
            )
            if segment.counts.any():
                steps = int(segment.counts.max())
                carry = self._span(segment, 0, steps, dynamics, previous + carry)[len(previous) :]
        return carry[: self.sides], carry[self.sides :]

    def _event(self, dynamics: Dynamics, segment: int, t: Tensor, x: Tensor) -> Tensor:
        """Apply the event with which a segment begins, in the batch entries that have one."""
        values, numbers = self.problem.series.events, self.event_numbers[:, segment, None, None]
        assert values is not None
        value = values.take_along_dim(numbers.clamp(min=0), 1)[:, 0].to(dynamics.dtype)
        with self.in_events.kept():
            return torch.where(numbers[..., None] >= 0, dynamics.event(t, x, value), x)

    def _span(
        self, segment: _Segment, first: int, last: int, dynamics: Dynamics, carry: list[Tensor]
    ) -> list[Tensor]:
        """Take the steps from `first` to `last`.

        `carry` is any remembered states, the present ones, and then any log-weights. The steps
        form a tree of spans, so that the memory of a gradient grows as their logarithm.
        """

        def walk(dynamics: Dynamics, carry: list[Tensor]) -> list[Tensor]:
            if last - first <= SPAN:
                with self.constants.kept():
                    return self._steps(segment, first, last, dynamics, carry)
            width = SPAN
            while width * SPAN < last - first:
                width *= SPAN
            for start in range(first, last, width):
                carry = self._span(segment, start, min(start + width, last), dynamics, carry)
            return carry

        if self.problem.recompute and torch.is_grad_enabled():
            return recomputed(walk, dynamics, carry)
        return walk(dynamics, carry)

    def _steps(
        self, segment: _Segment, first: int, last: int, dynamics: Dynamics, carry: list[Tensor]
    ) -> list[Tensor]:
        previous, carry = carry[: self.remembered], carry[self.remembered :]
        states, log_weights = carry[: self.sides], carry[self.sides :]
        seed, times = seeds.derive(segment.seed, first), segment.times(first, last)
        h = segment.h[:, None, None, None].to(dynamics.dtype)
        dt, shortest = [h, 2 * h] if self.sides == 2 else [h], int(segment.counts.min())
        scale = self.problem.series.scale

        def take(side: int, k: int, dw: Tensor | None) -> None:
            """Take one side's step that begins with the fine step `k`."""
            table, number = self.tables[side], (segment.first_step + k) >> self.shifts[side]
            row = None if table is None else table[:, None, None, number]
            t, before = times[k - first], previous[side] if previous else None
            x, term = self.step(dynamics, t, states[side], dt[side], dw, row, scale, before)
            if k >= shortest:  # Some batch entries have no such step.
                active = (segment.steps > k)[:, None, None]
                x = torch.where(active[..., None], x, states[side])
                term = None if term is None else torch.where(active, term, 0.0)
            states[side] = x
            if term is not None:
                if not log_weights:
                    log_weights.extend(x.new_zeros(x.shape[:-1], dtype=torch.float64) for _ in dt)
                log_weights[side] = log_weights[side] + term

        if self.truncation is None:
            shape = (*states[0].shape[:-1], dynamics.noise_dim)
            drawn = noise.increments(shape, last - first, h.sqrt(), self.sides == 2, seed)
            for k, (dw, summed) in enumerate(drawn, first):
                take(0, k, dw)
                if summed is not None:
                    take(1, k - 1, summed)
            return previous + states + log_weights

        widths = jumps.clock_parts(dynamics, self.sides)
        clock = list(states[0].new_zeros(*states[0].shape[:-1], sum(widths)).split(widths, -1))
        clock[0] = clock[0] + first
        generator = seeds.generator(seed, dynamics.device)
        # A path is weighed at every grid point, so there the particles wait for each other.
        stops = (first, last) if scale is None else range(first, last + 1)
        for k, stop in itertools.pairwise(stops):
            if scale is not None:
                for side in range(1 if k % 2 else self.sides):
                    take(side, k, None)
            randomness = generator, seeds.derive(seed, k)
            states, clock = self._jump_until(stop, segment, dynamics, states, clock, *randomness)
        return states + log_weights

    def _jump_until(
        self,
        step: int,
        segment: _Segment,
        dynamics: Dynamics,
        states: list[Tensor],
        clock: list[Tensor],
        generator: torch.Generator | None,
        seed: int,
    ) -> tuple[list[Tensor], list[Tensor]]:
        """Feed `jumps.next_event` with random numbers, until every particle has reached `step`."""
        assert self.truncation is not None
        dtype, source = dynamics.dtype, self.step.noise
        start, h = (v[:, None, None, None] for v in (segment.start, segment.h))
        stop = segment.steps.clamp(max=step)[:, None, None, None].to(dtype)
        time_at = partial(jumps.particle_time, start.to(segment.t_dtype), h.to(segment.t_dtype))
        advance = partial(jumps.next_event, dynamics, self.step.scheme.advance, self.truncation)
        cloud = states[0].shape[:-1]
        like: dict[str, Any] = {"generator": generator, "device": dynamics.device}
        for event in itertools.count():
            # These are drawn in float64, because the largest jumps come from the smallest uniforms.
            u = torch.rand((*cloud, source.uniforms(dynamics)), dtype=torch.float64, **like)
            u = u.to(dtype).clamp_(1e-30, 1 - torch.finfo(dtype).eps / 2)
            size = _jump_sizes(dynamics, self.truncation, u, seed, event)
            z = torch.randn((*cloud, dynamics.noise_dim), dtype=dtype, **like)
            states, clock = advance(states, clock, time_at, h.to(dtype), stop, z, u, size)
            # The number of jumps is random, so this is read back to the host. A `meta` tensor has
            # no value to read, and one event shows all the operations.
            if u.is_meta or not (clock[0] < stop).any():
                break
        return states, clock


@torch.no_grad()
def _jump_sizes(
    dynamics: Dynamics, truncation: jumps.Truncation, u: Tensor, seed: int, event: int
) -> Tensor:
    """Make jump sizes of the uniform numbers `u`, or sample a law that has no inverse CDF."""
    try:
        return jumps.draw_sizes(dynamics, truncation.threshold[:, 0], u)
    except NotImplementedError:
        if not isinstance(dynamics.model.measure, CompoundPoisson):
            raise
    groups = len(u) if dynamics.params else 1
    shape = torch.Size((len(u) // groups, *u.shape[1:-1]))
    measures: list[Any] = [dynamics.model_of(entry).measure for entry in range(groups)]
    draws = [
        m.sample(shape, seeds.derive(seed, event, i), u.device) for i, m in enumerate(measures)
    ]
    return torch.cat(draws).to(u)
