"""Jumps without their times, for a state that rests between them.

With no drift, no Brownian part, no compensator and a coefficient that ignores time, as in the
Lévy paper's examples, only the number of jumps and their order matter. So each step adds a Poisson
number to a particle's queue, and each event takes a burst of jumps off it.

An event's uniforms are one for the Poisson number, one whose bits are the signs, those for the
sizes, and last those that choose among independent components.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ..dynamics import Dynamics, times_noise
from .measures import LevyMeasure

LENGTH = 8  # jumps in a burst
MOST_EXPECTED = 10  # jumps in one step; 2**_BITS or more then have a probability of 3e-8
_BITS = 5


def apply_to(dynamics: Dynamics) -> bool:
    """On an observed path the steps are given, and each holds about one jump per component."""
    return dynamics.pure_jump and dynamics.jump_dim <= MOST_EXPECTED


def uniforms_needed(each: int) -> int:
    """For one event, if a jump by itself needs `each`."""
    return 2 + LENGTH * (each - 1)


def sizes(measure: LevyMeasure, threshold: Tensor, u: Tensor) -> Tensor:
    """`(..., LENGTH)`, for a symmetric measure of scalar jumps."""
    own = u[..., 2 : 2 + LENGTH * (measure.uniforms - 1)].unflatten(-1, (LENGTH, -1))
    shifted = u[..., 1:2] * 2 ** torch.arange(LENGTH, device=u.device)
    signs = shifted - shifted.floor()
    return measure.sizes(threshold, torch.cat([own, signs[..., None]], -1))[..., 0].to(u.dtype)


def in_one_component(size: Tensor, u: Tensor, components: int) -> Tensor:
    """A scalar jump `(..., 1)` as a vector, in the component that the uniform `u` picks."""
    chosen = (u * components).floor().clamp(max=components - 1)
    return torch.where(chosen == torch.arange(components, device=u.device), size, 0.0)


def _poisson(mean: Tensor, u: Tensor) -> Tensor:
    """By a binary search in the distribution function, with no branch."""
    table = torch.arange(1, 2**_BITS - 1, dtype=mean.dtype, device=u.device).reciprocal() * mean
    table = torch.cat([torch.exp(-mean), table], -1)
    # The masses are the running products of that, and the distribution their running sums.
    for combine in (torch.mul, torch.add):
        for reach in (2**bit for bit in range(_BITS)):
            rest = combine(table[..., reach:], table[..., :-reach])
            table = torch.cat([table[..., :reach], rest], -1)
    table, count = table.to(u.dtype), torch.zeros_like(u)
    for half in (2**bit for bit in reversed(range(_BITS))):
        above = u > table[..., half - 1 : half]
        count = torch.where(above, count + half, count)
        if half > 1:
            table = torch.where(above, table[..., half:], table[..., : half - 1])
    return count


def next_burst(
    dynamics: Dynamics,
    threshold: Tensor,
    states: Sequence[Tensor],
    clock: Sequence[Tensor],
    t: Tensor,
    expected: Tensor,
    stop: Tensor,
    u: Tensor,
    size: Tensor,
) -> tuple[list[Tensor], list[Tensor]]:
    """`jumps.next_event` for a state that rests.

    Args:
        threshold: `(B, sides)`, the smallest jump that each side keeps.
        clock: the steps taken, one fewer while any jumps wait, and how many of them wait.
        expected: `(B, 1, 1, 1)`, the mean number of jumps in one step.
    """
    index, waiting = clock
    taken = index + (waiting > 0)
    active = taken < stop
    waiting = waiting + torch.where(active, _poisson(expected, u[..., :1]), 0.0)
    moved = list(states)
    for j in range(LENGTH):
        jump, kept = size[..., j : j + 1], waiting > j
        dl = jump
        if dynamics.jump_dim > 1:
            dl = in_one_component(jump, u[..., j - LENGTH, None], dynamics.jump_dim)
        for side, x in enumerate(moved):
            if side:
                kept = kept & (jump.abs() >= threshold[:, side, None, None, None].to(x.dtype))
            change = times_noise(dynamics.jump(t, x), dl, dynamics.jump_matrix)
            moved[side] = torch.where(kept, x + change, x)
    waiting = (waiting - LENGTH).clamp(min=0)
    return moved, [taken + active - (waiting > 0).to(u.dtype), waiting]
