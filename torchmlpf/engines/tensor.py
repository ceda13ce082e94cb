"""The tensor engine: the reference, and the way onto accelerators and into autograd.

On an accelerator `step` reads nothing back to the host, except whether jumps remain.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .. import seeds
from ..checks import unchecked
from ..gradients.audit import Audit, with_finite_gradients
from ..resampling.couplings import COUPLINGS
from ..resampling.single import RESAMPLERS
from ..resampling.weights import effective_size, moments, normalise
from ..sde.dynamics import Dynamics, from_sound
from .motion import Interval, Motion, time_dtype
from .rung import Problem, Report, Run, Rung, Schedule, Trail, Watch

_BLOCK = 64  # observations whose summaries are joined at once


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
        self.on_cpu = device.type == "cpu"
        self.audit = None
        if problem.gradient and torch.is_grad_enabled():
            self.dynamics = with_finite_gradients(self.dynamics)
            self.audit = Audit(problem, functools.partial(_wander, problem, rung))

    def init(self, seed: int) -> State:
        rung, cases = self.rung, self.problem.cases
        start, density = self.dynamics.start(
            cases, rung.replicates, rung.particles, seeds.derive(seed, "start")
        )
        shape = (cases, rung.replicates, rung.channels, rung.particles)
        log_weights = start.new_full(shape, -math.log(rung.particles), dtype=torch.float64)
        if density is not None:
            log_weights = log_weights + (density - density.detach())[:, :, None]
        return State(start[:, :, None].expand(-1, -1, rung.sides, -1, -1), log_weights, None)

    def step(self, state: State, i: int, seed: int) -> tuple[State, Summary]:
        """Resample if it is due, move to observation `i`, and weigh. `seed` is this step's own."""
        states, log_weights, ancestors = self._resample(state, i, seed)
        log_weights = _carried(log_weights, 1.0 if state.ess is None else self.rung.discount)
        previous = list(states.unbind(2))
        if states.requires_grad and self.rung.joint is None:
            # A particle of weight zero may sit where the model has no derivative.
            alive = (log_weights > -torch.inf)[..., None]
            if not (self.on_cpu and alive.all()):
                previous = list(map(from_sound, previous, alive.unbind(2)))
        states, values, potential = self._move(previous, i, seed)
        if self.audit is not None:
            self.audit.note(i, previous[0], *(p[:, :, 0] for p in (states, log_weights, potential)))
            self.audit.attach(states, potential)
        potential, lost = self._screen(potential, states, log_weights)

        log_weights, weights, increments = normalise(log_weights + potential)
        ess, sides = effective_size(weights), self.rung.sides
        mean, variance = moments(weights[:, :, :sides], values)
        dead = ess[:, :, :sides, None] == 0
        mean, variance = torch.where(dead, torch.nan, mean), torch.where(dead, torch.nan, variance)
        if self.audit is not None:
            self.audit.attach(increments, mean)
            if self.dynamics.functional is not None:
                # An indicator has no graph, and its mean would seem to have a gradient of zero.
                mean = mean + 0 * states[..., 0, :1].nan_to_num(0.0, 0.0, 0.0)
                self.audit.attach(mean, variance, functional=True)
        summary = Summary(increments, ess, mean, variance, lost, ancestors)
        return State(states, log_weights, ess), summary

    def _move(self, previous: list[Tensor], i: int, seed: int) -> tuple[Tensor, Tensor, Tensor]:
        """The states at observation `i`, their functional, and their log-potentials."""
        dynamics, interval = self.dynamics, self._interval(i)
        with unchecked():
            moved, potentials = self.motion.across(dynamics, interval, previous, seed)
            if not potentials:
                t = interval.end.to(interval.t_dtype)
                y = self.problem.series.values[:, i].to(dynamics.dtype)
                pairs = zip(previous, moved, strict=True)
                potentials = [dynamics.log_weight(t, before, x, y) for before, x in pairs]
            values = states = _stacked(moved)
            if dynamics.functional is not None:
                values = _stacked([dynamics.values(x) for x in moved])
        potential = _stacked(potentials)
        if i >= self.shortest:
            potential = torch.where(self.lengths[..., None] > i, potential, 0.0)
        return states, values, potential

    def _screen(
        self, potential: Tensor, states: Tensor, log_weights: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Each channel's log-potential, `-inf` where anything is NaN, and how many that kills."""
        if self.on_cpu and math.isfinite(potential.detach().sum() + states.detach().sum()):
            lost = potential.new_zeros(potential.shape[:-1], dtype=torch.int64)
        else:
            # x - x is 0 unless x is NaN or infinite, and NaN fails the comparison.
            zero = states.detach() - states.detach()
            zero = zero.sum(-1) if zero.shape[-1] > 1 else zero[..., 0]
            sound = potential.detach() + zero < torch.inf
            lost = ((log_weights[:, :, : self.rung.sides] > -torch.inf) > sound).sum(-1)
            potential = torch.where(sound, potential, -torch.inf)
        if self.rung.joint is None:
            return potential, lost
        potential = potential.double()
        joint = (
            potential.amax(2) if self.rung.joint == "max" else potential.logsumexp(2) - math.log(2)
        )
        return torch.cat([potential, joint[:, :, None]], 2), lost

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

    def _due(self, ess: Tensor, i: int) -> Tensor:
        """`(C, R, 1)`. Both sides resample together, by the smaller ESS of those alive."""
        due = ess > 0
        if self.rung.ess_threshold < 1:
            due = due & (ess <= self.rung.ess_threshold * self.rung.particles)
        due = due.any(2, keepdim=True) if due.shape[2] > 1 else due
        return due & (self.lengths > i) if i >= self.shortest else due

    @functools.cached_property
    def _unmoved(self) -> Tensor:
        return torch.arange(self.rung.particles, device=self.dynamics.device)

    def _resample(self, state: State, i: int, seed: int) -> tuple[Tensor, Tensor, Tensor | None]:
        rung, states, log_weights = self.rung, state.states, state.log_weights
        if state.ess is None or rung.ess_threshold == 0:
            return states, log_weights, None
        deciding = slice(2 if rung.joint else 0, None)  # a joint weight decides alone
        due = self._due(state.ess[:, :, deciding], i)[..., None]
        if self.on_cpu and not due.any():
            return states, log_weights, None

        generator = seeds.generator(seeds.derive(seed, "resample"), states.device)
        weights = log_weights.detach()[:, :, deciding].exp()
        if rung.method in COUPLINGS:
            ancestors = COUPLINGS[rung.method](weights, states.detach(), generator)
        else:
            ancestors = RESAMPLERS[rung.method](weights, generator)
        everywhere = self.on_cpu and bool(due.all())
        if not everywhere:
            ancestors = torch.where(due, ancestors, self._unmoved)

        if rung.joint is None and not log_weights.requires_grad:
            # 1 / N, or 0 on a side that is dead.
            fresh = state.ess[..., None].sign().log_().sub_(math.log(rung.particles))
        else:
            # Dividing by the weight that a particle was drawn with, as a constant, leaves the
            # importance weights of a joint pair; otherwise it leaves 1, whose gradient is the
            # term that resampling adds to the score. From Ścibior and Wood, "Differentiable
            # particle filtering without modifying the forward pass".
            own = log_weights.gather(-1, ancestors.expand_as(log_weights))
            drawn = own.detach()[:, :, deciding].nan_to_num(neginf=0.0)
            fresh = own - drawn - math.log(rung.particles)
        log_weights = fresh.expand_as(log_weights) if everywhere else fresh.where(due, log_weights)
        ancestors = ancestors.expand(states.shape[:-1])
        return states.gather(-2, ancestors[..., None].expand_as(states)), log_weights, ancestors


def _carried(log_weights: Tensor, discount: float) -> Tensor:
    """The same values, with the gradient discounted and centred.

    This is MOP-α, of Tan, Hooker and Ionides, "Accelerated inference for partially observed
    Markov processes using automatic differentiation".
    """
    if not log_weights.requires_grad:
        return log_weights
    fixed = log_weights.detach()
    zero = torch.where(fixed > -torch.inf, log_weights - fixed, 0.0)
    return torch.add(fixed, zero - (fixed.exp() * zero).sum(-1, keepdim=True), alpha=discount)


def _wander(problem: Problem, rung: Rung, start: Dynamics, motion: Dynamics, i: int) -> Tensor:
    """See `audit.Wander`."""
    rung = Rung(rung.level, particles=8, scheme=rung.scheme)
    problem = dataclasses.replace(problem, dynamics=motion, gradient=False, recompute=False)
    engine = TensorRung(problem, rung, Schedule.of(problem, rung))
    states = [start.initial(problem.cases, 1, rung.particles, seed=0)]
    for row in range(i + 1):
        states = engine.motion.across(motion, engine._interval(row), states, row)[0]
    return states[0]


def _stacked(sides: list[Tensor]) -> Tensor:
    return sides[0][:, :, None] if len(sides) == 1 else torch.stack(sides, 2)


def run(
    problem: Problem, rung: Rung, schedule: Schedule, seed: int, watch: Watch | None, report: Report
) -> Run:
    """Walk `TensorRung` through the data."""
    engine, intervals = TensorRung(problem, rung, schedule), problem.series.intervals
    state = engine.init(seed)
    blocks: list[list[Tensor]] = []
    recent: list[tuple[Tensor, ...]] = []
    for i in range(intervals):
        state, summary = engine.step(state, i, seeds.derive(seed, i))
        recent.append(
            (summary.increments, summary.ess, summary.mean, summary.variance, summary.lost)
        )
        # Thousands of small tensors, kept between large temporary ones, would fragment the heap.
        if len(recent) == _BLOCK or i == intervals - 1:
            blocks.append([torch.stack(column, 3) for column in zip(*recent, strict=True)])
            recent = []
        if watch is not None:
            ancestors = engine._unmoved if summary.ancestors is None else summary.ancestors
            ancestors = ancestors.expand(state.states.shape[:-1])
            watch(Trail(i, state.states[None], state.log_weights[None], ancestors[None]))
        report((i + 1) / intervals)
    increments, ess, mean, variance, lost = (torch.cat(c, 3) for c in zip(*blocks, strict=True))
    return Run(rung, increments, ess, mean, variance, lost, state.states, state.log_weights)
