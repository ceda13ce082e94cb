"""The base class `Engine`, which is all that the rest of the library knows of an engine."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ..problem.problem import Problem
from .run import Callback, Report, Run
from .rung import Rung


@dataclass(frozen=True)
class Pace:
    """The measured speed of an engine. Times are in the units of `Rung.work`, about 1e-9 s.

    Attributes:
        slowdown: what the work of its particles is multiplied by.
        check_slowdown: the same against a guide's check, which itself runs some particles.
        run_overhead, step_overhead: the time that a run and each of its steps take, even if empty.
        brief: the particle-steps of a small model that take a few seconds.
        piece: how many numbers in the states it should be given at once.
    """

    slowdown: float
    check_slowdown: float
    run_overhead: float
    step_overhead: float
    brief: float
    piece: int


class Engine:
    """Runs the rungs of one problem. What it cannot do, it refuses with `NotFusable` and a reason.

    Attributes:
        name: the value of `engine=` that asks for it, which results record.
        compiles: whether it runs a trace of the model, whose gradients then reach only the
            model's own tensors.
    """

    name: str
    pace: Pace
    compiles: bool

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def require_problem(self, shows_clouds: bool) -> None:
        """Refuse what is quickly seen to be beyond it. A run with a callback `shows_clouds`."""

    def prepare(self, rung: Rung) -> None:
        """Compile what it takes to run rungs with these parts, or refuse them."""

    def supports(self, rung: Rung) -> bool:
        """Tell whether it has all the optional parts of a rung, such as quasi-random noise."""
        return True

    @staticmethod
    def needed_bytes(problem: Problem, rungs: Sequence[Rung], pieces: Sequence[Rung]) -> float:
        """Estimate the peak memory of rungs, and of their results, if they run in `pieces`."""
        raise NotImplementedError

    def run(
        self, problem: Problem, rung: Rung, seed: int, callback: Callback | None, report: Report
    ) -> Run:
        """Run a prepared rung, with a gradient if torch has them enabled.

        Args:
            problem: the engine's own problem, or that under other values of its parameters.
            callback: a function that is given the weighted cloud at every row.
        """
        raise NotImplementedError
