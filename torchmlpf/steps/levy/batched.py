"""These functions simulate a pure-jump model several jumps at a time, without the jump times.

With no drift, no Brownian part, no compensator and a coefficient that ignores time, as in the
examples of Jasra, Law and Osei, only the number of jumps and their order matter. So each step adds
a Poisson number of jumps to a particle's queue, and each event applies up to `LENGTH` of them.

An event's uniforms are one for the Poisson number, one whose bits are the signs, those for the
sizes, and last those that choose among independent components.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ...dynamics.batched import Dynamics, times_noise
from ...laws.measures import LevyMeasure

LENGTH = 8  # the most jumps that one event applies
# A step expects at most this many jumps, so that 2**_BITS or more have a probability of 3e-8.
MOST_EXPECTED = 10
_BITS = 5


def applies_to(dynamics: Dynamics) -> bool:
    """Tell whether the model's jumps can be batched.

    The dimension is limited because an observed path fixes the steps, and each step then holds
    about one jump per component.
    """
    return dynamics.pure_jump and dynamics.jump_dim <= MOST_EXPECTED


def uniforms_needed(each: int) -> int:
    """Count the uniforms of one event, if a single jump needs `each` of them."""
    return 2 + LENGTH * (each - 1)


def sizes(measure: LevyMeasure, threshold: Tensor, u: Tensor) -> Tensor:
    """Turn uniforms into sizes `(..., LENGTH)`, for a symmetric measure of scalar jumps."""
    own = u[..., 2 : 2 + LENGTH * (measure.uniforms - 1)].unflatten(-1, (LENGTH, -1))
    shifted = u[..., 1:2] * 2 ** torch.arange(LENGTH, device=u.device)
    signs = shifted - shifted.floor()
    return measure.sizes(threshold, torch.cat([own, signs[..., None]], -1))[..., 0].to(u.dtype)


def in_one_component(size: Tensor, u: Tensor, components: int) -> Tensor:
    """Make a vector of a scalar jump `(..., 1)`, in the component that the uniform `u` picks."""
    chosen = (u * components).floor().clamp(max=components - 1)
    return torch.where(chosen == torch.arange(components, device=u.device), size, 0.0)


def _poisson(mean: Tensor, u: Tensor) -> Tensor:
    """Invert the Poisson distribution function at `u`, by a binary search with no branch."""
    table = torch.arange(1, 2**_BITS - 1, dtype=mean.dtype, device=u.device).reciprocal() * mean
    table = torch.cat([torch.exp(-mean), table], -1)
    # The table's running products are the masses, and their running sums the distribution function.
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


def next_event(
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
    """Apply up to `LENGTH` queued jumps. This is `jumps.next_event` for a pure-jump model.

    Args:
        threshold: `(B, sides)`, the smallest jump that each side keeps.
        clock: the steps taken (less one while jumps are queued), and the number of queued jumps.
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
