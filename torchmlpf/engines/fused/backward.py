"""The gradient of a fused run, by the estimator of `DifferentiableFilter`.

The forward pass is a plain run, so a gradient that nobody asks for costs nothing. The backward pass
repeats it with the programs of `tangents`.
"""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...checks import default_device, uncompiled
from ...compiler.cpu.programs import Program
from ...compiler.derivatives import may_step
from ...compiler.tracer import DTYPES
from ...errors import NotFusable
from ...gradients.cuts import Refusal
from ...gradients.guards import GuardedDynamics, with_finite_gradients
from ...gradients.recompute import REPEATED, as_in_forward_pass
from ...gradients.tracing import why_not_traced
from ...problem.problem import Problem
from ..run import Report, Run
from ..rung import Rung
from .job import Job
from .programs import ModelPrograms
from .sampled_audit import SampledAudit
from .starts import Start, learned_in_start
from .tangents import Shape, TangentPrograms, tangent_programs

MOST_LEARNED = 48  # Beyond this many numbers, one reverse pass on tensors is the better way.
_LEARNING = ("increments", "mean", "variance", "states", "log_weights")  # the fields of a `Run`


class FusedGradients:
    """Differentiates an engine's runs in the model's learned tensors.

    Raises `NotFusable` if that cannot be done.
    """

    def __init__(self, problem: Problem) -> None:
        dynamics = problem.dynamics
        self.names = names = tuple(dynamics.learned())
        tensors = dynamics.of_entry(0).tensors()
        self.sizes = [tensors[name].numel() for name in names]
        if sum(self.sizes) > MOST_LEARNED:
            raise NotFusable(
                f"a gradient in {sum(self.sizes)} numbers is needed, and it takes {MOST_LEARNED} "
                "at most (torch.no_grad() would lift that)"
            )
        if reason := why_not_traced(dynamics, problem.series):
            raise NotFusable(f"{reason} (torch.no_grad() would lift that)")
        self.in_start = learned_in_start(dynamics, names)
        self.passed: set[bool] = set()  # as in `SampledAudit`
        self._real, self._dim = DTYPES[dynamics.dtype], dynamics.dim

    def compile(
        self, rung: Rung, model: ModelPrograms, code: dict[str, Program]
    ) -> tuple[TangentPrograms, Shape]:
        if rung.joint:
            raise NotFusable("it has no gradient for a pair with one ancestry")
        each = list(zip(self.names, self.sizes, strict=True))
        slots = tuple(model.slots[name] + i for name, size in each for i in range(size))
        in_start = tuple(name in self.in_start for name, size in each for _ in range(size))
        shape = Shape(self._real, self._dim, rung.sides, slots, in_start, model.free_slot)
        return tangent_programs(code, shape), shape

    def run(
        self,
        problem: Problem,
        rung: Rung,
        seed: int,
        model: ModelPrograms,
        code: dict[str, Program],
        report: Report,
    ) -> Run:
        """Run a rung whose results are linked to autograd."""
        start = Start.draw(problem, rung, seed, self.names, self.in_start)
        repeat = _Repeat(problem, rung, seed, start, code, *self.compile(rung, model, code))
        job = Job(problem, rung, seed, repeat.code, repeat.start.values)
        job.run(report)
        run, learned = job.result(), with_finite_gradients(problem.dynamics).learned()
        inputs = [learned[name] for name in self.names]
        refusals = (
            problem.dynamics.refusals if isinstance(problem.dynamics, GuardedDynamics) else {}
        )
        inputs += [Refusal.apply(message, *tensors) for message, tensors in refusals.items()]
        linked = _Linked.apply(self, repeat, run, job.by_entry("deaths"), *inputs)
        return dataclasses.replace(run, **dict(zip(_LEARNING, linked, strict=True)))


@dataclass(frozen=True)
class _Repeat:
    """All that it takes to run a rung once more, with derivatives."""

    problem: Problem
    rung: Rung
    seed: int
    start: Start
    code: dict[str, Program]
    tangents: TangentPrograms
    shape: Shape

    def job(self, has_moments: bool) -> Job:
        """Lay out the job, with the tangents of the start in its clouds."""
        code, layout = self.code | self.tangents.compiled(has_moments), self.tangents.layout
        job = Job(self.problem, self.rung, self.seed, code, self.start.values)
        clouds, dim = job.by_entry("clouds").numpy()[..., : self.rung.particles], self.shape.dim
        for j, states, score in self.start.tangents():
            for shift in range(0, self.rung.sides * dim, dim):
                clouds[:, :, layout.scores[j] + shift] = score
                for i in range(dim):
                    clouds[:, :, layout.states[j, i] + shift] = states[..., i]
        return job

    @np.errstate(all="ignore")
    def derivatives(self, job: Job) -> dict[str, ndarray]:
        """Return the derivatives of a job's results by row, with the directions on the last axis.

        They are zero once a side has lost all its weight.
        """
        tallies, count = job.by_entry("tallies").numpy(), len(self.shape.slots)
        terms = tallies.reshape(*tallies.shape[:-1], count, -1).swapaxes(-1, -2)
        # A row's derivative is the mean score after it, less the discounted one before it.
        after, change = terms[..., 0, :], terms[..., 0, :].copy()
        change[..., 1:, :] -= self.rung.discount * after[..., :-1, :]
        is_dead = job.by_entry("ess").numpy()[..., None] == 0
        found = {"increments": np.where(is_dead, 0, change)}
        if terms.shape[-2] > 1:
            mean, variance = np.split(job.by_entry("moments").numpy()[..., None], 2, -2)
            of_mean = terms[..., 1::2, :] - mean * after[..., None, :]
            of_square = terms[..., 2::2, :] - (variance + mean**2) * after[..., None, :]
            found["mean"] = np.where(is_dead[..., None], 0, of_mean)
            found["variance"] = np.where(is_dead[..., None], 0, of_square - 2 * mean * of_mean)
        return found

    def gradient(self, job: Job, given: dict[str, ndarray]) -> ndarray:
        """Return `(B, p)`, from the gradients that autograd has `given` for the run's fields."""
        layout, dim = self.tangents.layout, self.shape.dim
        total = np.zeros((self.problem.batch_size, len(layout.scores)))
        for name, derivative in self.derivatives(job).items():
            if name in given:
                terms = _weighted(given[name][..., None], derivative)
                total += terms.reshape(len(total), -1, total.shape[1]).sum(1)
        clouds = job.by_entry("clouds").numpy()[..., : self.rung.particles]
        shifts = dim * np.arange(self.rung.sides)
        for (j, i), row in layout.states.items() if "states" in given else ():
            terms = _weighted(given["states"][..., i], clouds[:, :, row + shifts])
            total[:, j] += terms.sum((1, 2, 3))
        for j, row in enumerate(layout.scores) if "log_weights" in given else ():
            terms = _weighted(given["log_weights"], clouds[:, :, row + shifts])
            total[:, j] += terms.sum((1, 2, 3))
        return total

    @functools.cached_property
    def events_may_step(self) -> bool:
        def moves(node: Any) -> bool:
            return node.op == "element" or node.detail in self.shape.slots

        return "event" in self.code and may_step(self.code["event"].results, moves)


@np.errstate(all="ignore")
def _weighted(weights: ndarray, values: ndarray) -> ndarray:
    """Multiply, so that a value that nothing depends on may be NaN."""
    return np.where((weights == 0) | (values == 0), 0.0, np.multiply(weights, values, dtype=float))


class _Linked(torch.autograd.Function):
    """Links the results of a run to the learned tensors, after which come any refusals."""

    @staticmethod
    def forward(
        ctx: Any, owner: FusedGradients, repeat: _Repeat, run: Run, deaths: Tensor, *inputs: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.repeat, ctx.owner, ctx.default = repeat, owner, default_device()
        ctx.increments, ctx.deaths = run.increments.clone(), deaths
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs)
        return tuple(getattr(run, name).detach() for name in _LEARNING)

    @staticmethod
    @uncompiled
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        repeat, inputs, count = ctx.repeat, ctx.saved_tensors, len(ctx.owner.names)
        refused = [torch.zeros_like(refusal) for refusal in inputs[count:]]
        if not repeat.shape.slots:
            return (None,) * (4 + count) + tuple(refused)
        with as_in_forward_pass(ctx.default):
            named = zip(_LEARNING, gradients, strict=True)
            given = {name: part.detach().numpy() for name, part in named if part is not None}
            has_moments = "mean" in given or "variance" in given
            job = repeat.job(has_moments)
            audit = SampledAudit(job, ctx.increments, ctx.deaths, has_moments, ctx.owner.passed)
            job.run(lambda _: None)
            if not torch.allclose(job.by_entry("increments"), ctx.increments, equal_nan=True):
                raise RuntimeError(REPEATED)
            audit.check(repeat.start.values[0], repeat.events_may_step)
            total = torch.from_numpy(repeat.gradient(job, given))
        found = []
        for name, like, own in zip(
            ctx.owner.names, inputs, total.split(ctx.owner.sizes, 1), strict=False
        ):
            own = own if name in repeat.problem.dynamics.params else own.sum(0)
            found.append(own.reshape(like.shape).to(like.dtype))
        return (None, None, None, None, *found, *refused)
