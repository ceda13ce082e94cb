"""The start of a fused run is drawn on tensors, so its tangents come from autograd."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from numpy import ndarray
from torch import Tensor

from ...checks import unchecked
from ...dynamics.batched import Dynamics
from ...errors import NotFusable
from ...gradients.cuts import Stacking, learned_within
from ...gradients.guards import start_score
from ...gradients.tracing import with_leaves
from ...problem.problem import Problem
from ..rung import Rung


@torch.enable_grad()
def learned_in_start(dynamics: Dynamics, names: Sequence[str]) -> frozenset[str]:
    """Return those of the named tensors that the start depends on."""
    single = with_leaves(dynamics.of_entry(0), names)
    with unchecked(), Stacking():
        x = single.initial(1, 1, 2, seed=0)
        parts, leaves = learned_within([x, start_score(single, x)]), single.learned()
    if not parts:
        return frozenset()
    try:
        probes, pulled = _pulled_back(parts, list(leaves.values()))
        found = {name: part for name, part in zip(leaves, pulled, strict=True) if part is not None}
        total = torch.stack([part.sum() for part in found.values()]).sum()
        torch.autograd.grad(total, probes, allow_unused=True)
    except RuntimeError:
        raise NotFusable("the law of its start has derivatives in reverse mode only") from None
    return frozenset(found)


def _pulled_back(
    results: Sequence[Tensor], leaves: Sequence[Tensor]
) -> tuple[list[Tensor], Sequence[Tensor | None]]:
    """Return stand-ins for the gradients in `results`, and the gradients in `leaves` that follow.

    Those are linear in the stand-ins, so their own gradients are the tangents of the results.
    """
    probes = [torch.zeros_like(part, requires_grad=True) for part in results]
    return probes, torch.autograd.grad(
        results, leaves, probes, create_graph=True, allow_unused=True
    )


@dataclass(frozen=True)
class Start:
    """The first states `(B, R, N, dim)` of a rung, and any log-weights, with their graph.

    Attributes:
        leaves: each learned tensor, with its first direction and whether it has a row per entry.
    """

    states: Tensor
    log_weights: Tensor | None
    leaves: tuple[tuple[Tensor, int, bool], ...] = ()

    @staticmethod
    def draw(
        problem: Problem, rung: Rung, seed: int, names: Sequence[str], learning: frozenset[str]
    ) -> Start:
        """Draw a start that depends on the tensors in `learning`, among those in `names`."""
        if not learning:
            with torch.no_grad():
                return Start(*rung.start(problem.dynamics, problem.batch_size, seed))
        dynamics = with_leaves(problem.dynamics, learning)
        with torch.enable_grad(), Stacking():
            states, log_weights = rung.start(dynamics, problem.batch_size, seed)
            if (score := start_score(dynamics, states)) is not None:
                log_weights = score if log_weights is None else log_weights + score
        leaves, first, tensors = [], 0, dynamics.tensors()
        for name in names:
            by_entry = name in dynamics.params
            leaves += [(tensors[name], first, by_entry)] * (name in learning)
            first += tensors[name].numel() // problem.batch_size**by_entry
        return Start(states, log_weights, tuple(leaves))

    @property
    def values(self) -> tuple[Tensor, Tensor | None]:
        return self.states.detach(), None if self.log_weights is None else self.log_weights.detach()

    def tangents(self) -> Iterator[tuple[int, ndarray, ndarray]]:
        """Yield the directions that move the start, with the tangents of its states and weights.

        These broadcast to the shapes of the states and of the log-weights.
        """
        if not self.leaves:
            return
        with torch.enable_grad():
            # All particles share a fixed start, so one stands for them.
            is_fixed = self.states.stride()[1:3] == (0, 0)
            parts = [self.states[:, :1, :1] if is_fixed else self.states, self.log_weights]
            moving = learned_within(parts)
            probes, pulled = _pulled_back(moving, [leaf for leaf, _, _ in self.leaves])
        for (leaf, first, by_entry), back in zip(self.leaves, pulled, strict=True):
            rows = len(leaf) if by_entry else 1
            for i, unit in enumerate(torch.eye(leaf.numel() // rows, dtype=leaf.dtype)):
                if back is None or not back.requires_grad:
                    continue
                direction = unit.expand(rows, -1).reshape(leaf.shape)
                found = torch.autograd.grad(back, probes, direction, True, materialize_grads=True)
                own = {id(part): d.numpy() for part, d in zip(moving, found, strict=True)}
                zero = self.states.new_zeros(self.states.shape[-1]).numpy()
                yield first + i, own.get(id(parts[0]), zero), own.get(id(parts[1]), zero[0])
