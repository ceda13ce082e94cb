"""Moves a cloud, or a coupled pair of clouds, across one interval between observations."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from .. import seeds
from ..gradients.recompute import recomputed
from ..sde import noise
from ..sde.dynamics import Dynamics
from ..sde.levy import jumps as levy
from ..sde.levy.measures import CompoundPoisson
from ..sde.schemes import SCHEMES, sensor_term

# Steps that share a seed, and whose graph the backward pass holds at once. It must be even.
SPAN = 16


def time_dtype(dtype: torch.dtype, times: np.ndarray, step: np.ndarray) -> torch.dtype:
    """The dtype in which a model gets `t`: the state's, unless float32 would blur these times."""
    return torch.float64 if (np.abs(times).max(-1) > 2048 * step).any() else dtype


@dataclass(frozen=True)
class Interval:
    """The stretch up to one observation, for each of `C` cases.

    Attributes:
        start, end: `(C,)`, in float64 on the device.
        counts: `(C,)` on the host, the number of fine steps; `steps` is the same on the device.
        t_dtype: see `time_dtype`.
        increments: `(C, steps, k)`, of an observed path; `scale` is its noise, `(C, k)`.
    """

    start: Tensor
    end: Tensor
    counts: np.ndarray
    steps: Tensor
    t_dtype: torch.dtype
    increments: Tensor | None = None
    scale: Tensor | None = None

    @cached_property
    def h(self) -> Tensor:
        return (self.end - self.start) / self.steps.clamp(min=1)

    def time(self, step: int) -> Tensor:
        return torch.add(self.start, self.h, alpha=step).to(self.t_dtype)

    def times(self, first: int, last: int) -> tuple[Tensor, ...]:
        """`time` of each of these steps."""
        steps = torch.arange(first, last, dtype=self.h.dtype, device=self.h.device)
        return torch.addcmul(self.start, steps[:, None], self.h).to(self.t_dtype).unbind()


@dataclass(frozen=True)
class Motion:
    """How one rung moves its particles.

    Attributes:
        jumps: for a Lévy model, what the rung keeps of the measure.
        recompute: whether the backward pass repeats the steps, in place of storing them.
    """

    scheme: str
    jumps: levy.Jumps | None = None
    recompute: bool = False

    def across(
        self, dynamics: Dynamics, interval: Interval, states: list[Tensor], seed: int
    ) -> tuple[list[Tensor], list[Tensor]]:
        """The states at the end, and each side's log-weight along an observed path, if any."""
        carry = list(states)
        if interval.increments is not None:
            carry += [x.new_zeros(x.shape[:-1], dtype=torch.float64) for x in states]
        if interval.counts.any():
            carry = self._span(interval, seed, 0, int(interval.counts.max()), dynamics, carry)
        return carry[: len(states)], carry[len(states) :]

    def _span(
        self,
        interval: Interval,
        seed: int,
        first: int,
        last: int,
        dynamics: Dynamics,
        carry: list[Tensor],
    ) -> list[Tensor]:
        """Steps `first` to `last`, as a tree of spans, so that memory grows as their logarithm."""

        def walk(dynamics: Dynamics, carry: list[Tensor]) -> list[Tensor]:
            if last - first <= SPAN:
                return self._steps(
                    interval, seeds.derive(seed, first), first, last, dynamics, carry
                )
            width = SPAN
            while width * SPAN < last - first:
                width *= SPAN
            for start in range(first, last, width):
                carry = self._span(interval, seed, start, min(start + width, last), dynamics, carry)
            return carry

        if self.recompute and torch.is_grad_enabled():
            return recomputed(walk, dynamics, carry)
        return walk(dynamics, carry)

    def _steps(
        self,
        interval: Interval,
        seed: int,
        first: int,
        last: int,
        dynamics: Dynamics,
        carry: list[Tensor],
    ) -> list[Tensor]:
        sides = len(carry) if interval.increments is None else len(carry) // 2
        states, weights = list(carry[:sides]), list(carry[sides:])
        shape, h = (*states[0].shape[:-1], dynamics.noise_dim), interval.h[:, None, None, None]
        dt, times = [h.to(dynamics.dtype)], interval.times(first, last)
        dt += [2 * dt[0]] if sides == 2 else []
        shortest = int(interval.counts.min())

        def unless_finished(k: int, new: Tensor, old: Tensor) -> Tensor:
            if k < shortest:
                return new
            return torch.where((interval.steps > k).reshape(-1, *[1] * (new.ndim - 1)), new, old)

        def sense(k: int) -> None:
            assert interval.increments is not None and interval.scale is not None
            for side in range(sides if k % 2 == 0 else 1):
                dy = interval.increments[:, k : k + 2**side].sum(1).to(dynamics.dtype)
                term = sensor_term(
                    dynamics, times[k - first], states[side], dt[side], dy, interval.scale
                )
                weights[side] = unless_finished(k, weights[side] + term, weights[side])

        if self.jumps is not None:
            generator = seeds.generator(seed, dynamics.device)
            normals = partial(
                torch.randn, shape, generator=generator, dtype=dynamics.dtype, device=h.device
            )
            zeros = states[0].new_zeros(*states[0].shape[:-1], levy.clock_width(dynamics, sides))
            clock = levy.split_clock(zeros, dynamics, sides)
            clock[0] = clock[0] + first
            # A path is weighed at every grid point, so there the particles wait for each other.
            for k, stop in itertools.pairwise(range(first, last + 1) if weights else (first, last)):
                if weights:
                    sense(k)
                events = _Events(dynamics, self.jumps, interval, generator, seeds.derive(seed, k))
                states, clock = events.until(stop, states, clock, normals)
            return states + weights

        scheme = SCHEMES[self.scheme]
        drawn = noise.increments(shape, last - first, dt[0].sqrt(), sides == 2, seed)
        for k, (dw, summed) in enumerate(drawn, first):
            if weights:
                sense(k)
            fine = scheme(dynamics, times[k - first], states[0], dt[0], dw)
            states[0] = unless_finished(k, fine, states[0])
            if summed is not None:
                coarse = scheme(dynamics, times[k - first - 1], states[1], dt[1], summed)
                states[1] = unless_finished(k, coarse, states[1])
        return states + weights


@dataclass(frozen=True)
class _Events:
    """Feeds `jumps.next_event` with random numbers."""

    dynamics: Dynamics
    jumps: levy.Jumps
    interval: Interval
    generator: torch.Generator | None
    seed: int

    def until(
        self, step: int, states: list[Tensor], clock: list[Tensor], normals: partial[Tensor]
    ) -> tuple[list[Tensor], list[Tensor]]:
        dynamics, interval = self.dynamics, self.interval
        start, h = (v[:, None, None, None] for v in (interval.start, interval.h))
        stop = interval.steps.clamp(max=step)[:, None, None, None].to(dynamics.dtype)
        time_at = partial(levy.particle_time, start.to(interval.t_dtype), h.to(interval.t_dtype))
        shape = (*states[0].shape[:-1], levy.uniforms_needed(dynamics))
        tiny = torch.finfo(dynamics.dtype).eps
        for event in itertools.count():
            # Drawn in float64, because the largest jumps come from the smallest uniforms.
            u = torch.rand(shape, generator=self.generator, dtype=torch.float64, device=h.device)
            u = u.to(dynamics.dtype).clamp_(1e-30, 1 - tiny / 2)
            size = self._sizes(u, event)
            states, clock = levy.next_event(
                dynamics,
                self.jumps,
                states,
                clock,
                time_at,
                h.to(u.dtype),
                stop,
                normals(),
                u,
                size,
            )
            # The number of jumps is random, so this is read back to the host. A `meta` tensor
            # has no value to read, and one event shows all the operations.
            if u.is_meta or not (clock[0] < stop).any():
                break
        return states, clock

    @torch.no_grad()
    def _sizes(self, u: Tensor, event: int) -> Tensor:
        dynamics = self.dynamics
        try:
            return levy.draw_sizes(dynamics, self.jumps.threshold[:, 0], u)
        except NotImplementedError:
            if not isinstance(dynamics.model.measure, CompoundPoisson):
                raise
        groups = len(u) if dynamics.params else 1
        shape = torch.Size((len(u) // groups, *u.shape[1:-1]))
        draws = [
            dynamics.case(c).measure.sample(shape, seeds.derive(self.seed, event, c), u.device)  # type: ignore
            for c in range(groups)
        ]
        return torch.cat(draws).to(u)
