"""Chooses the engine, and runs rungs on it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from tqdm.auto import tqdm

from ..checks import one_of, positive_number
from ..errors import NotFusable
from . import limits, tensor
from .rung import Problem, Run, Rung, Schedule, Watch

if TYPE_CHECKING:
    from .fused.engine import FusedEngine


def step_bar(shown: bool = True) -> Any:
    """A progress bar in particle-steps, which appears once a run has taken two seconds."""
    return tqdm(total=0, delay=2, unit=" steps", unit_scale=True, leave=False, disable=not shown)


class Engine:
    """Runs the rungs of a problem, and counts their cost. As a context it shows a progress bar.

    Attributes:
        name: `"fused"` or `"torch"`.
        reason: why `"auto"` did not take the fused engine.
        cost: particle-steps so far.
    """

    def __init__(
        self,
        problem: Problem,
        engine: str = "auto",
        *,
        progress: bool = False,
        budget: float | None = None,
        memory: float | None = None,
    ) -> None:
        self.problem, self.cost = problem, 0.0
        self.reason: str | None = None
        self._choice = one_of("engine", engine, ("auto", "torch", "fused"))
        self.limits = limits.Limits(
            _limit("budget", budget, limits.DEFAULT_BUDGET),
            _limit("memory", memory, limits.default_memory(problem.dynamics.device)),
        )
        self.name = "torch" if engine == "torch" else "fused"
        self._fused: FusedEngine | None = None
        self._progress = progress
        self._bar: Any = None
        if self.name == "fused" and problem.dynamics.device.type != "cpu":
            self._give_up(f"the data are on {problem.dynamics.device}, and it runs on the CPU")
        elif self.name == "fused" and problem.gradient:
            self._give_up("a gradient is needed (torch.no_grad() would lift that)")

    def __enter__(self) -> Engine:
        if self._progress:
            self._bar = step_bar()
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def _give_up(self, reason: str, cause: Exception | None = None) -> None:
        if self._choice == "fused":
            raise NotFusable(
                f"The fused engine cannot run this model: {reason}. Use engine='auto' or 'torch'."
            ) from cause
        self.name, self.reason = "torch", reason

    def _compile(self, problem: Problem, rung: Rung) -> FusedEngine | None:
        """The fused engine with all that this rung calls, or `None` after giving it up."""
        try:
            from .fused.engine import FusedEngine

            fused = self._fused
            if fused is None or not fused.serves(problem):
                fused = self._fused = FusedEngine(problem)
            fused.compile(problem, rung)
            return fused
        except NotFusable as error:
            self._give_up(str(error), error)
        except ImportError as error:
            missing = (error.name or "").split(".")[0] in ("numba", "llvmlite")
            self._give_up(
                "Numba is not installed (it comes with the extra `fast`)"
                if missing
                else f"it did not load ({error})",
                error,
            )
        except Exception as error:  # the tracer leans on internals of torch and LLVM
            self._give_up(f"compiling it failed with {type(error).__name__}: {error}", error)
        return None

    def admit(self, rungs: Sequence[Rung], problem: Problem | None = None) -> None:
        """Check that these rungs are within the limits, and add them to the progress bar."""
        problem = problem or self.problem
        self.limits.check(problem, rungs, self.name == "fused")
        if self.name == "fused" and not all(self._compile(problem, rung) for rung in rungs):
            self.limits.check(problem, rungs, fused=False)
        self.expect(rungs, problem)

    def expect(self, rungs: Sequence[Rung], problem: Problem | None = None) -> None:
        """Make these rungs what the progress bar has yet to cover."""
        problem = problem or self.problem
        if self._bar is not None:
            self._bar.total = self.cost + sum(limits.cost(problem, rung) for rung in rungs)

    def run(
        self, rung: Rung, seed: int, problem: Problem | None = None, watch: Watch | None = None
    ) -> Run:
        """Run one rung of `problem`, which must have the model of the engine's own.

        Failures are recorded in the `Run`, not raised. `watch` is shown every cloud.
        """
        problem = problem or self.problem
        schedule = Schedule.of(problem, rung)
        before, cost = self.cost, float(schedule.steps) * rung.particles * rung.replicates

        def report(share: float) -> None:
            if self._bar is not None:
                self._bar.update(before + share * cost - self._bar.n)

        fused = self._compile(problem, rung) if self.name == "fused" else None
        with torch.set_grad_enabled(problem.gradient and torch.is_grad_enabled()):
            run = (fused or tensor).run(problem, rung, schedule, seed, watch, report)
        self.cost += cost
        report(1.0)
        return run


def _limit(name: str, value: float | None, default: float) -> float:
    if value is None:
        return default
    return value if value == float("inf") else positive_number(name, value)
