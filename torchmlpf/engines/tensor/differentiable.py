"""The tensor engine's filter with all that a gradient needs added around its step."""

from __future__ import annotations

import dataclasses

import torch
from torch import Tensor

from ...dynamics.batched import Dynamics, replace_unusable
from ...gradients.audit import Audit
from ...gradients.guards import start_score, with_finite_gradients
from ...problem.problem import Problem
from ..rung import Rung
from .filter import RowSummary, State, TensorFilter
from .motion import Motion


class DifferentiableFilter(TensorFilter):
    """A filter with the same values, whose gradient is consistent or else refused."""

    def __init__(self, problem: Problem, rung: Rung) -> None:
        super().__init__(problem, rung)
        self.audit = audit_of(problem, rung)
        self.dynamics = self.audit.watching(with_finite_gradients(problem.dynamics))

    def init(self, seed: int) -> State:
        state = super().init(seed)
        score = start_score(self.dynamics, state.states[:, :, 0])
        if score is None:
            return state
        return dataclasses.replace(state, log_weights=state.log_weights + score[:, :, None])

    def step(self, state: State, row: int, seed: int) -> tuple[State, RowSummary]:
        state, summary = super().step(state, row, seed)
        self.audit.attach(summary.increments, summary.mean)
        if self.dynamics.functional is not None:
            # An indicator has no graph, and its mean would seem to have a gradient of zero.
            link = 0 * state.states[..., 0, :1].nan_to_num(0.0, 0.0, 0.0)
            summary = dataclasses.replace(summary, mean=summary.mean + link)
            self.audit.attach(summary.mean, summary.variance, functional=True)
        return state, summary

    def _resample(self, state: State, row: int, seed: int) -> tuple[Tensor, Tensor, Tensor | None]:
        states, log_weights, ancestors = super()._resample(state, row, seed)
        if state.ess is not None:
            log_weights = _discounted(log_weights, self.rung.discount)
        return states, log_weights, ancestors

    def _move(
        self, states: Tensor, log_weights: Tensor, row: int, seed: int
    ) -> tuple[Tensor, Tensor]:
        if states.requires_grad and self.rung.joint is None:
            # A particle of weight zero may sit where the model has no derivative.
            alive = (log_weights > -torch.inf)[..., None]
            if not (self.on_cpu and alive.all()):
                states = torch.stack(
                    list(map(replace_unusable, states.unbind(2), alive.unbind(2))), 2
                )
        moved, potential = super()._move(states, log_weights, row, seed)
        self.audit.note(row, *(part[:, :, 0] for part in (states, moved, log_weights, potential)))
        self.audit.attach(moved, potential)
        return moved, potential


def _discounted(log_weights: Tensor, discount: float) -> Tensor:
    """Return the same values, with their gradient discounted.

    This is MOP-α, of Tan, Hooker and Ionides, "Accelerated inference for partially observed
    Markov processes using automatic differentiation".
    """
    if discount == 1 or not log_weights.requires_grad:
        return log_weights
    fixed = log_weights.detach()
    zero = torch.where(fixed > -torch.inf, log_weights - fixed, 0.0)
    return torch.add(fixed, zero, alpha=discount)


def audit_of(problem: Problem, rung: Rung, kind: type[Audit] = Audit) -> Audit:
    """Return an audit that can simulate a few unweighted paths; see `audit.Simulate`."""

    def simulate(start: Dynamics, moving: Dynamics, row: int) -> Tensor:
        plain = dataclasses.replace(problem, dynamics=moving, recompute=False)
        motion = Motion(plain, rung.replace(coupled=False))
        states = [start.initial(problem.batch_size, 1, 8, seed=0)]
        for i in range(row + 1):
            states = motion.across(moving, i, states, i)[0]
        return states[0]

    return kind(problem.dynamics, problem.series, simulate)
