"""The tensor engine: the reference, and the way onto accelerators and into autograd.

On an accelerator `step` reads nothing back to the host, except whether jumps remain.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..context import unchecked
from ..resampling.couplings import COUPLINGS
from ..resampling.single import RESAMPLERS
from ..resampling.weights import effective_size, moments, normalise
from ..sde import seeds
from ..sde.motion import Interval, Motion, time_dtype
from .rung import Problem, Report, Run, Rung, Schedule, Trail, Watch


@dataclass(frozen=True)
class State:
    """A weighted cloud.

    Attributes:
        states: `(C, R, sides, N, dim)`.
        log_weights: `(C, R, channels, N)`, normalised, in float64.
        ess: `(C, R, channels)`; `None` before the first observation.
    """

    states: Tensor
    log_weights: Tensor
    ess: Tensor | None


@dataclass(frozen=True)
class Summary:
    """One observation's entries of a `Run`, and the ancestors if any were drawn."""

    increments: Tensor
    ess: Tensor
    mean: Tensor
    variance: Tensor
    lost: Tensor
    ancestors: Tensor | None


class TensorRung:
    """One rung as `init` and `step`: the bootstrap filter, or the coupled filter of section 3.4
    of Jasra, Kamatani, Osei and Zhou, "Multilevel particle filters: normalizing constant
    estimation", with adaptive resampling."""

    def __init__(self, problem: Problem, rung: Rung, schedule: Schedule) -> None:
        self.problem, self.rung, self.counts = problem, rung, schedule.counts
        self.dynamics, device = problem.dynamics, problem.dynamics.device
        jumps = None if schedule.jumps is None else schedule.jumps.to(device)
        self.motion = Motion(rung.scheme, jumps, problem.recompute)
        self.times = torch.as_tensor(problem.series.times, device=device)
        self.steps = torch.as_tensor(schedule.counts, device=device)
        self.lengths = torch.as_tensor(problem.series.lengths, device=device)[:, None, None]
        self.shortest = int(problem.series.lengths.min())

    def init(self, seed: int) -> State:
        rung, cases = self.rung, self.problem.cases
        start = self.dynamics.initial(
            cases, rung.replicates, rung.particles, seeds.derive(seed, "start")
        )
        shape = (cases, rung.replicates, rung.channels, rung.particles)
        log_weights = start.new_full(shape, -math.log(rung.particles), dtype=torch.float64)
        return State(start[:, :, None].expand(-1, -1, rung.sides, -1, -1), log_weights, None)

    def step(self, state: State, i: int, seed: int) -> tuple[State, Summary]:
        """Resample if it is due, move to observation `i`, and weigh. `seed` is this step's own."""
        sides = self.rung.sides
        states, log_weights, ancestors = self._resample(state, i, seed)
        previous = list(states.unbind(2))
        with unchecked():
            interval = self._interval(i)
            moved, potentials = self.motion.across(self.dynamics, interval, previous, seed)
            if not potentials:
                t, y = (
                    interval.end.to(interval.t_dtype),
                    self.problem.series.values[:, i].to(states.dtype),
                )
                potentials = [
                    self.dynamics.log_weight(t, p, x, y)
                    for p, x in zip(previous, moved, strict=True)
                ]
            states = _stacked(moved)
            values = (
                states
                if self.dynamics.functional is None
                else _stacked([self.dynamics.values(x) for x in moved])
            )
        potential = _stacked(potentials).double()
        if i >= self.shortest:
            potential = torch.where(self.lengths[..., None] > i, potential, 0.0)
        # x - x is 0 unless x is NaN or infinite, and NaN fails the comparison.
        sound = potential.detach() + (states - states).detach().sum(-1) < torch.inf
        lost = (~sound & (log_weights[:, :, :sides] > -torch.inf)).sum(-1)
        potential = torch.where(sound, potential, -torch.inf)
        if self.rung.joint is not None:
            joint = (
                potential.amax(2)
                if self.rung.joint == "max"
                else potential.logsumexp(2) - math.log(2)
            )
            potential = torch.cat([potential, joint[:, :, None]], 2)

        log_weights, weights, increments = normalise(log_weights + potential)
        ess = effective_size(weights)
        mean, variance = moments(weights[:, :, :sides], values)
        dead = ess[:, :, :sides, None] == 0
        mean, variance = mean.masked_fill(dead, torch.nan), variance.masked_fill(dead, torch.nan)
        return State(states, log_weights, ess), Summary(
            increments, ess, mean, variance, lost, ancestors
        )

    def _interval(self, i: int) -> Interval:
        series = self.problem.series
        return Interval(
            self.times[:, i],
            self.times[:, i + 1],
            self.counts[:, i],
            self.steps[:, i],
            time_dtype(self.dynamics.dtype, series.times[:, i : i + 2], series.step),
            series.path_increments(self.rung.level, i, i + 1) if series.is_path else None,
            series.scale,
        )

    def _resample(self, state: State, i: int, seed: int) -> tuple[Tensor, Tensor, Tensor | None]:
        rung, states, log_weights = self.rung, state.states, state.log_weights
        if state.ess is None or rung.ess_threshold == 0:
            return states, self._carried(log_weights), None
        # Both sides resample together, by the smaller ESS; a joint weight decides alone.
        deciding = slice(2 if rung.joint else 0, None)
        ess, limit = state.ess[:, :, deciding], rung.ess_threshold * rung.particles
        due = (ess > 0) if rung.ess_threshold == 1 else (ess > 0) & (ess <= limit)
        due = due.any(2, keepdim=True)
        if i >= self.shortest:
            due = due & (self.lengths > i)
        on_cpu = due.device.type == "cpu"
        if on_cpu and not due.any():
            return states, self._carried(log_weights), None

        generator = seeds.generator(seeds.derive(seed, "resample"), states.device)
        weights = log_weights.detach()[:, :, deciding].exp()
        if rung.method in COUPLINGS:
            ancestors = COUPLINGS[rung.method](weights, states.detach(), generator)
        else:
            ancestors = RESAMPLERS[rung.method](weights, generator)
        everywhere = on_cpu and bool(due.all())
        if not everywhere:
            ancestors = torch.where(
                due[..., None], ancestors, torch.arange(rung.particles, device=due.device)
            )

        if rung.joint is None and not log_weights.requires_grad:
            fresh = (state.ess > 0).double().log()[..., None] - math.log(rung.particles)
        else:
            # Dividing by the weight that a particle was drawn with, as a constant, leaves the
            # importance weights of a joint pair; otherwise it leaves 1, whose gradient is the
            # term that resampling adds to the score. From Ścibior and Wood, "Differentiable
            # particle filtering without modifying the forward pass".
            own = log_weights.gather(-1, ancestors.expand_as(log_weights))
            drawn = own.detach()[:, :, deciding].nan_to_num(neginf=0.0)
            fresh = own - drawn - math.log(rung.particles)
        log_weights = (
            fresh.expand_as(log_weights)
            if everywhere
            else torch.where(due[..., None], fresh, log_weights)
        )
        ancestors = ancestors.expand(states.shape[:-1])
        return (
            states.gather(-2, ancestors[..., None].expand_as(states)),
            self._carried(log_weights),
            ancestors,
        )

    def _carried(self, log_weights: Tensor) -> Tensor:
        """The same values, with the gradient discounted and centred.

        This is MOP-α, of Tan, Hooker and Ionides, "Accelerated inference for partially observed
        Markov processes using automatic differentiation".
        """
        if not log_weights.requires_grad:
            return log_weights
        fixed = log_weights.detach()
        zero = torch.where(fixed > -torch.inf, log_weights - fixed, 0.0)
        return fixed + self.rung.discount * (zero - (fixed.exp() * zero).sum(-1, keepdim=True))


def _stacked(sides: list[Tensor]) -> Tensor:
    return sides[0][:, :, None] if len(sides) == 1 else torch.stack(sides, 2)


def run(
    problem: Problem, rung: Rung, schedule: Schedule, seed: int, watch: Watch | None, report: Report
) -> Run:
    """Walk `TensorRung` through the data."""
    engine, intervals = TensorRung(problem, rung, schedule), problem.series.intervals
    state = engine.init(seed)
    columns: list[Tensor] = []
    for i in range(intervals):
        state, summary = engine.step(state, i, seeds.derive(seed, i))
        entries = (summary.increments, summary.ess, summary.mean, summary.variance, summary.lost)
        # Thousands of small tensors, kept between large temporary ones, would fragment the heap.
        columns = columns or [e.new_empty(*e.shape[:3], intervals, *e.shape[3:]) for e in entries]
        for column, entry in zip(columns, entries, strict=True):
            column[:, :, :, i] = entry
        if watch is not None:
            ancestors = summary.ancestors
            if ancestors is None:
                ancestors = torch.arange(rung.particles, device=state.states.device)
            ancestors = ancestors.expand(state.states.shape[:-1])
            watch(Trail(i, state.states[None], state.log_weights[None], ancestors[None]))
        report((i + 1) / intervals)
    increments, ess, mean, variance, lost = columns
    return Run(rung, increments, ess, mean, variance, lost, state.states, state.log_weights)
