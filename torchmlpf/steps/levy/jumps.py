"""This is the jump-adapted Euler scheme, for one level or two coupled ones.

It follows Algorithms 1 and 2 of Jasra, Law and Osei, "Multilevel particle filters for Lévy-driven
stochastic differential equations". Here the grid of the fine or the coarse side is its own jump
times together with the multiples of its step. The paper restarts the step after each jump and then
merges the coarse grid into the fine one; that would make a level's law depend on its partner, and
the sum would not telescope.

Each particle keeps its own clock, so all move together from one *event* (a jump or a grid point) to
the next, whatever their numbers of jumps. Where the times of the jumps do not matter, `batched`
draws the same law without them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...checks import unchecked
from ...dynamics.batched import Dynamics, times_noise
from ...laws.measures import LevyMeasure
from ...model import rebuilt
from . import batched


@dataclass(frozen=True)
class Truncation:
    """The part of each batch entry's Lévy measure that a rung simulates, in float64.

    Attributes:
        rate: `(B,)`, the rate of draws on the fine side, over all components.
        threshold: `(B, sides)`, the smallest jump that each side keeps.
        mean: `(B, sides, m)`, the compensator of each side.
    """

    rate: Tensor
    threshold: Tensor
    mean: Tensor

    def to(self, device: torch.device) -> Truncation:
        return Truncation(self.rate.to(device), self.threshold.to(device), self.mean.to(device))


@torch.no_grad()
def truncate(dynamics: Dynamics, step: np.ndarray, level: int, sides: int) -> Truncation:
    """Drop the small jumps, so that about one per step is left (the paper's equation 28).

    The result is on the CPU.
    """
    rows: dict[tuple[int, float], list[Tensor]] = {}
    keys = [(b if dynamics.params else 0, float(s)) for b, s in enumerate(step)]
    for entry, length in dict.fromkeys(keys):
        measure: Any = rebuilt(dynamics.model_of(entry), _exact).measure
        thresholds = [_threshold(measure, level - side, length) for side in range(sides)]
        means = [_float64(measure.mean(size)).expand(dynamics.jump_dim) for size in thresholds]
        rate = _float64(measure.rate(thresholds[0])) * (dynamics.jump_dim // measure.dim)
        rows[entry, length] = [rate.reshape(()), torch.stack(thresholds), torch.stack(means)]
    jumps = Truncation(*(torch.stack([rows[key][part] for key in keys]) for part in range(3)))
    if not all(part.isfinite().all() for part in vars(jumps).values()) or (jumps.rate < 0).any():
        raise ValueError(
            f"At level {level} the Lévy measure must have a finite rate, threshold and mean, but "
            f"has {jumps.rate[0]:g}, {jumps.threshold[0, 0]:g} and {jumps.mean[0, 0].tolist()}. "
            "Check its parameters, or use a lower level."
        )
    if (jumps.threshold.diff() < 0).any():
        fine, coarse = jumps.threshold[0].tolist()
        raise ValueError(
            f"A Lévy measure's threshold must fall as the rate rises, but it is {coarse:g} at "
            f"level {level - 1} and {fine:g} at level {level}. Check its threshold method."
        )
    return jumps


def truncation_order(dynamics: Dynamics, step: np.ndarray) -> float:
    """Return the power of the step at which the dropped jumps' variance falls; `inf` for none."""
    threshold = truncate(dynamics, step, 10, 2).threshold
    if not (threshold[:, 0] > 0).all():
        return math.inf
    return max(0.1, 2 * math.log2((threshold[:, 1] / threshold[:, 0]).min()) - 1)


def _threshold(measure: LevyMeasure, level: int, step: float) -> Tensor:
    """Return the smallest jump that a level keeps.

    Under a density like `1 / x` it soon rounds to 0, so it has a floor that float32 can hold.
    """
    size = _float64(measure.threshold(_float64(2.0**level / step))).reshape(())
    if size == 0 and _float64(measure.rate(size)).isfinite():
        return size
    return size.clamp(min=1e-25 / 2.0**level)


def _exact(_: str, tensor: Tensor) -> Tensor:
    if tensor.is_meta:
        return torch.ones(tensor.shape, dtype=torch.float64)
    return tensor.cpu().double() if tensor.is_floating_point() else tensor.cpu()


def _float64(value: Tensor | float) -> Tensor:
    return torch.as_tensor(value, dtype=torch.float64).detach().cpu()


def uniforms_needed(dynamics: Dynamics) -> int:
    """Count an event's uniforms: for the wait, the size, and the choice of a component, if any."""
    with unchecked():  # A property may build the measure from parameters that are being traced.
        measure: LevyMeasure = dynamics.model.measure  # type: ignore[assignment]
    each = measure.uniforms + (dynamics.jump_dim > measure.dim)
    return batched.uniforms_needed(each) if batched.applies_to(dynamics) else 1 + each


def draw_sizes(dynamics: Dynamics, threshold: Tensor, u: Tensor) -> Tensor:
    """Turn an event's uniforms into jump sizes `(B, R, N, measure.dim)`, or into batched sizes."""

    def method(model: torch.nn.Module, u: Tensor, threshold: Tensor) -> Tensor:
        measure: LevyMeasure = model.measure  # type: ignore[assignment]
        if batched.applies_to(dynamics):
            return batched.sizes(measure, threshold, u)
        size = measure.sizes(threshold, u[..., 1 : 1 + measure.uniforms])
        if size.shape not in ((*u.shape[:-1], measure.dim), u.shape[:-1]):
            raise ValueError(
                f"sizes returned shape {tuple(size.shape)} for uniforms with the leading axes "
                f"{tuple(u.shape[:-1])}. Keep those axes, and add one of length {measure.dim}."
            )
        return size.reshape(*u.shape[:-1], measure.dim).to(u.dtype)

    return dynamics.apply(method, u, threshold)


def clock_parts(dynamics: Dynamics, sides: int) -> list[int]:
    """List the widths of the parts of a particle's clock, all of which start at zero.

    They are the whole steps taken, the time into this step, the wait for the next jump, and for
    each side the time and the Brownian increment since it last moved. Batched jumps need only two.
    """
    return [1, 1] if batched.applies_to(dynamics) else [1, 1, 1, *[1, dynamics.noise_dim] * sides]


def next_event(
    dynamics: Dynamics,
    advance: Callable[[Dynamics, Tensor, Tensor, Tensor, Tensor], Tensor],
    jumps: Truncation,
    states: Sequence[Tensor],
    clock: Sequence[Tensor],
    time_at: Callable[[Tensor, Tensor], Tensor],
    h: Tensor,
    stop: Tensor,
    z: Tensor,
    u: Tensor,
    size: Tensor,
) -> tuple[list[Tensor], list[Tensor]]:
    """Move each particle to its next jump or grid point, unless it has taken `stop` steps.

    Args:
        advance: the scheme that moves a state between jumps.
        states: `(B, R, N, dim)` for each side, the fine one first.
        clock: the parts that `clock_parts` lists, each `(B, R, N, 1)` or `(B, R, N, m)`.
        time_at: a function that gives the time after some whole steps and a remainder.
        h, stop: `(B, 1, 1, 1)`, the length of a fine step and the number of steps to take.
        z, u, size: standard normals, uniforms, and a jump from `draw_sizes`.
    """
    if batched.applies_to(dynamics):
        # The coefficient should ignore the time, so it gets NaN, which shows if it does not.
        t, expected = torch.full_like(h, torch.nan), jumps.rate[:, None, None, None] * h
        return batched.next_event(
            dynamics, jumps.threshold, states, clock, t, expected, stop, u, size
        )
    index, offset, wait, *pending = clock
    active = index < stop
    arrives = active & (wait < h - offset)
    on_grid = active & ~arrives
    dt = torch.where(arrives, wait, torch.where(active, h - offset, 0.0)).clamp(min=0)
    # A wait of 0 marks a new clock, whose first event draws the wait and makes no jump.
    size = torch.where(arrives & (wait > 0), size, 0.0)
    magnitude = size.abs() if size.shape[-1] == 1 else size.square().sum(-1, keepdim=True).sqrt()
    if size.shape[-1] < dynamics.jump_dim:
        size = batched.in_one_component(size, u[..., -1:], dynamics.jump_dim)

    moved, left = [], []
    for side, x in enumerate(states):
        since, dw = pending[2 * side], pending[2 * side + 1]
        t = time_at(index, offset - since)
        since, dw = since + dt, torch.addcmul(dw, dt.sqrt(), z)
        kept, due = magnitude > 0, on_grid
        if side:
            kept = kept & (magnitude >= jumps.threshold[:, side, None, None, None].to(x.dtype))
            due = on_grid & (index % 2 == 1)
        due = due | kept
        compensator = jumps.mean[:, side, None, None].to(x.dtype) * since
        dl = torch.where(kept, size, 0.0) - compensator
        new = advance(dynamics, t, x, since, dw)
        new = new + times_noise(dynamics.jump(t, x), dl, dynamics.jump_matrix)
        moved.append(torch.where(due, new, x))
        left += [torch.where(due, 0.0, since), torch.where(due, 0.0, dw)]

    mean_wait = jumps.rate.reciprocal()[:, None, None, None].to(u.dtype)
    wait = torch.where(arrives, -u[..., :1].log() * mean_wait, wait - dt)
    offset = torch.where(arrives, offset + dt, 0.0)
    return moved, [index + on_grid, offset, wait, *left]


def particle_time(start: Tensor, h: Tensor, steps: Tensor, remainder: Tensor) -> Tensor:
    """Return the time on each particle's clock, in the dtype of `start`."""
    return torch.addcmul(start, h, steps.to(start.dtype)) + remainder.to(start.dtype)


def grid_counts(
    dynamics: Dynamics, jumps: Truncation, counts: np.ndarray, gaps: np.ndarray, is_path: bool
) -> np.ndarray:
    """Return the number of regular steps in each interval, `(B, T)`, given the level's `counts`."""
    expected = jumps.rate.numpy()[:, None] * gaps
    if not is_path and batched.applies_to(dynamics):  # Any grid gives the same law here.
        fewest = np.ceil(expected / batched.MOST_EXPECTED).clip(1, 2**50)
        counts = np.where(counts > 0, fewest, 0).astype(np.int64)
    per_step = (expected / np.maximum(counts, 1)).max()
    limit = 2**16 if dynamics.dtype == torch.float32 else 2**32
    if per_step > limit or counts.max() > 256 * limit:
        raise ValueError(
            f"A rate of {float(jumps.rate.max()):.3g} jumps per unit of time, in "
            f"{counts.max():.3g} steps per interval, is too large for a {dynamics.dtype} clock to "
            f"hold: the limits are {limit:.3g} jumps per step and {256 * limit:.3g} steps. Lower "
            "the rate or the level; very frequent small jumps are better modelled as a diffusion."
        )
    return counts
