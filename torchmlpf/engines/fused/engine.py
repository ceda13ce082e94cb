"""The fused engine as an `Engine`. Numba is optional, so it is loaded by the first compilation."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import torch
from torch.distributions import Distribution

from ...dynamics.batched import start_of
from ...errors import Attempt, NotFusable
from ...problem.problem import Problem
from ...steps.proposals.guided import Guided
from ..engine import Engine, Pace
from ..memory import cloud_bytes, count_clouds, history_bytes, kept_bytes
from ..run import Callback, Report, Run
from ..rung import Rung

if TYPE_CHECKING:
    from ...compiler.cpu.programs import Program
    from .backward import FusedGradients
    from .programs import ModelPrograms


class FusedEngine(Engine):
    """Holds the programs of one problem, which serve for any values of its parameters."""

    name, compiles = "fused", True
    pace = Pace(1.0, 1.0, run_overhead=1e6, step_overhead=0.0, brief=4e9, piece=2**23)

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._models: dict[tuple[int, int], ModelPrograms] = {}
        self._compiled: dict[Hashable, tuple[ModelPrograms, dict[str, Program]]] = {}
        self._gradients: FusedGradients | None = None

    def require_problem(self, shows_clouds: bool) -> None:
        if (device := self.problem.dynamics.device).type != "cpu":
            raise NotFusable(f"the data are on {device}, and it runs on the CPU")
        if shows_clouds and self.problem.gradient:
            raise NotFusable(
                "a gradient of the clouds at every row is needed (torch.no_grad() would lift that)"
            )

    def prepare(self, rung: Rung) -> None:
        if _parts(rung) in self._compiled:
            return
        # The tracer relies on internals of torch and LLVM, which a new version may change.
        with Attempt(ImportError, AttributeError, AssertionError, OSError) as attempt:
            self._compiled[_parts(rung)] = self._compile(rung)
        if isinstance(error := attempt.error, ImportError):
            is_missing = (error.name or "").split(".")[0] in ("numba", "llvmlite")
            absent = "Numba is not installed (it comes with the extra `fast`)"
            raise NotFusable(absent if is_missing else f"it did not load ({error})") from error
        if isinstance(error, NotFusable):
            raise error
        if error is not None:
            raise NotFusable(f"compiling it failed with {type(error).__name__}: {error}") from error

    def _compile(self, rung: Rung) -> tuple[ModelPrograms, dict[str, Program]]:
        from .backward import FusedGradients
        from .kernel.loop import kernel
        from .programs import ModelPrograms, rung_programs

        problem, step = self.problem, rung.step
        if problem.gradient:
            self._gradients = self._gradients or FusedGradients(problem)
        dynamics = problem.dynamics
        widths = step.table_width(dynamics, problem.series), step.proposal.row_width(dynamics)
        if widths not in self._models:
            self._models[widths] = ModelPrograms(problem, *widths)
        found = self._models[widths], rung_programs(self._models[widths], rung)
        kernel()
        if self._gradients:
            self._gradients.compile(rung, *found)
        return found

    @staticmethod
    def needed_bytes(problem: Problem, rungs: Sequence[Rung], pieces: Sequence[Rung]) -> float:
        need = kept_bytes(problem, rungs, pieces)
        if problem.gradient and torch.is_grad_enabled():
            need += sum(cloud_bytes(problem, rung) for rung in rungs)  # They keep their starts.
            need += max(_tangent_bytes(problem, piece) for piece in pieces)
        return need + max(_working_bytes(problem, piece) for piece in pieces)

    def run(
        self, problem: Problem, rung: Rung, seed: int, callback: Callback | None, report: Report
    ) -> Run:
        from .job import Job

        model, code = self._compiled[_parts(rung)]
        if self._gradients and torch.is_grad_enabled():
            assert callback is None, "require_problem refuses this."
            return self._gradients.run(problem, rung, seed, model, code, report)
        job = Job(problem, rung, seed, code, rung.start(problem.dynamics, problem.batch_size, seed))
        if callback is None:
            job.run(report)
        else:
            job.run_showing(callback, report)
        return job.result()


def _parts(rung: Rung) -> Hashable:
    """Return all of a rung that its programs depend on."""
    return rung.step.form, rung.method.name, rung.sides, rung.joint


def _tangent_bytes(problem: Problem, rung: Rung) -> float:
    """Count what the fused engine's backward pass holds, for each number that is learned."""
    dynamics, filters = problem.dynamics, problem.batch_size * rung.replicates
    learned = sum(tensor.numel() for tensor in dynamics.of_entry(0).learned().values())
    remembers = dynamics.potential is not None or isinstance(rung.step.proposal, Guided)
    clouds = cloud_bytes(problem, rung) * (1 + min(1, torch.get_num_threads() / filters))
    rows = 40 * count_clouds(problem, rung) * problem.series.rows * (1 + problem.outputs)
    return (1 + learned) * (clouds * (1 + remembers) + rows)


def _working_bytes(problem: Problem, rung: Rung) -> float:
    """Count what a rung needs only while it runs. The factors bound measured peaks."""
    dynamics, filters = problem.dynamics, float(problem.batch_size * rung.replicates)
    state, teams = dynamics.dtype.itemsize * dynamics.dim, min(filters, torch.get_num_threads())
    drawn = isinstance(start_of(dynamics.model_of(0)), Distribution)
    shared = teams * rung.channels * (state + 56) + drawn * filters * 4 * state
    return rung.particles * (shared + count_clouds(problem, rung) * history_bytes(problem, rung))
