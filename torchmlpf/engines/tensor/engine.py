"""The tensor engine as an `Engine`. It takes every problem, and so is the last resort."""

from __future__ import annotations

from collections.abc import Sequence

import torch

from ...problem.problem import Problem
from ...steps.proposals.guided import Guided
from ..engine import Engine, Pace
from ..memory import count_clouds, history_bytes, kept_bytes
from ..run import Callback, Report, Run
from ..rung import Rung
from .differentiable import DifferentiableFilter
from .filter import TensorFilter
from .motion import SPAN


class TensorEngine(Engine):
    name, compiles = "torch", False
    pace = Pace(8.0, 4.0, run_overhead=0.0, step_overhead=1e5, brief=4e8, piece=2**21)

    def supports(self, rung: Rung) -> bool:
        return not rung.step.noise.quasi_random

    @staticmethod
    def needed_bytes(problem: Problem, rungs: Sequence[Rung], pieces: Sequence[Rung]) -> float:
        need = kept_bytes(problem, rungs, pieces)
        if problem.gradient and torch.is_grad_enabled():
            need += sum(_graph_bytes(problem, rung) for rung in rungs)
        return need + max(_working_bytes(problem, piece) for piece in pieces)

    def run(
        self, problem: Problem, rung: Rung, seed: int, callback: Callback | None, report: Report
    ) -> Run:
        kind = DifferentiableFilter if torch.is_grad_enabled() else TensorFilter
        return kind(problem, rung).run(seed, callback, report)


def _graph_bytes(problem: Problem, rung: Rung) -> float:
    """Count what autograd keeps of each row, and of the time steps."""
    dynamics, steps = problem.dynamics, rung.cost(problem)
    if problem.recompute:  # Repeated steps are held a span or two at a time.
        steps = min(steps, 2.0 * SPAN * problem.batch_size * rung.replicates * rung.particles)
    matrix = dynamics.noise_dim * dynamics.general
    rows = 0.75 * problem.series.rows * _working_bytes(problem, rung)
    return rows + steps * dynamics.dtype.itemsize * dynamics.dim * (12 + matrix)


def _working_bytes(problem: Problem, rung: Rung) -> float:
    """Count what a rung needs only while it runs.

    The factors bound the measured peaks of models of a few operations. A model that makes large
    tensors of its own, such as a wide neural network, needs more.
    """
    dynamics, state = problem.dynamics, problem.dynamics.dtype.itemsize * problem.dynamics.dim
    matrix = dynamics.noise_dim * dynamics.general
    motion = state * (14 + 2 * matrix + 16 * bool(dynamics.jump_dim))
    if isinstance(rung.step.proposal, Guided):
        motion += state * (12 + 2 * dynamics.noise_dim * (2 + matrix))
    weighing = problem.weighing_bytes or 112 * problem.series.width
    particle = motion + weighing + history_bytes(problem, rung) + 24 * problem.outputs + 64
    return count_clouds(problem, rung) * rung.particles * particle
