"""Turns points in the space of the parameters into a batch of filters, for chains and for fits."""

from __future__ import annotations

import copy
import dataclasses
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import seeds
from ..calls.budget import Budget
from ..calls.call import Call
from ..calls.runner import Runner
from ..engines.run import Callback, Run
from ..engines.rung import Rung
from ..guides.diagnostics import check_guide
from ..guides.fits import Guides, blind_rung
from ..model import Diffusion
from ..problem.problem import Problem
from ..steps.step import BOOTSTRAP
from .anchors import Anchors
from .prior import Prior

PIECE = 2**21  # The filters of one batch hold about this many numbers at most.
_MISSED_SHARE = 0.05  # Missing less of the likelihood than this hardly changes an inference.


def require_model(call: Call, model: Diffusion, data: Any) -> None:
    """Raise the error that explains a bad model, before its parameters are looked up."""
    if not isinstance(model, Diffusion) or "_parameters" not in vars(model):
        call.problem(model, data)


class Batches:
    """The filters of a model and its data, at points in the unconstrained space of a prior.

    Attributes:
        problem: the filtering problem, with one example row of parameters.
    """

    def __init__(self, call: Call, model: Diffusion, data: Any, prior: Any) -> None:
        require_model(call, model, data)
        self.prior = Prior(model, prior)
        example = self.prior.constrain(self.prior.guess()[None])[0]
        example = self.prior.rounded(example, torch.float32)
        self.problem = call.problem(model, data, params=example)
        self.runner = Runner.of(call, self.problem)
        self._batches: dict[int, Problem] = {}
        self._guides: dict[Anchors, Guides] = {}

    def numbers_held(self, rung: Rung) -> int:
        """Estimate how many numbers the filters of one point hold in memory while they run."""
        problem, dim = self.problem, self.problem.dynamics.dim
        held = problem.batch_size * rung.sides * (rung.particles * dim + problem.series.rows)
        if isinstance(rung.step.proposal, Anchors):
            held += int(rung.steps(problem)) * dim * (dim + 2)
        return held

    def problem_for(self, params: dict[str, Tensor]) -> Problem:
        """Return the batched problem that filters every series under each row of parameters."""
        count, rows = self.problem.batch_size, len(next(iter(params.values())))
        if rows not in self._batches:
            if len(self._batches) >= 8:
                self._batches.clear()
            series = self.problem.series.select(np.tile(np.arange(count), rows))
            self._batches[rows] = dataclasses.replace(self.problem, series=series)
        if count > 1:
            params = {name: value.repeat_interleave(count, 0) for name, value in params.items()}
        return self._batches[rows].with_params(params)

    def parameters(self, z: np.ndarray) -> tuple[dict[str, Tensor], np.ndarray]:
        """Return the parameters at `z` in the model's dtype and device, and the log-prior."""
        dynamics = self.problem.dynamics
        exact, log_prior = self.prior.constrain(z)
        params = self.prior.rounded(exact, dynamics.dtype)
        for value in params.values():
            log_prior[~np.isfinite(value.numpy().reshape(len(z), -1)).all(1)] = -math.inf
        return {name: value.to(dynamics.device) for name, value in params.items()}, log_prior

    def guides(self, anchors: Anchors) -> Guides:
        """Return the guides whose own problem is the batch of the anchors.

        Their pilot runs stay out of the call's cost, as a resumed run makes them again.
        """
        if (key := dataclasses.replace(anchors, half=None)) not in self._guides:
            problem = self.problem_for(self.parameters(anchors.points)[0])
            own: Any = {"budget": Budget(math.inf), "choice": copy.copy(self.runner.choice)}
            aside = dataclasses.replace(self.runner, problem=problem, **own)
            self._guides = dict([*self._guides.items()][-1:]) | {key: Guides(aside)}
        return self._guides[key]

    def run(
        self,
        z: np.ndarray,
        problem: Problem,
        rung: Rung,
        seed: int,
        callback: Callback | None = None,
    ) -> Run:
        """Run a rung on the `problem` of the points `z`."""
        if isinstance(anchors := rung.step.proposal, Anchors):
            rung = anchors.bind(rung, self.guides(anchors).own, z)
        elif problem.dynamics.exact and rung.step.proposal is BOOTSTRAP:
            # Only the search is blind to exact rows, and to it they have a little noise.
            rung = rung.replace(step=blind_rung(problem, rung.level, rung.particles).step)
        return self.runner.run(rung, seed, problem, callback)

    def doubt(self, anchors: Anchors, count: int = 1) -> str | None:
        """Check the fits at the first anchors in use as any guide is, and say what is wrong."""
        guides, seed = self.guides(anchors), seeds.derive(anchors.seed, "guide")
        fit, used = guides.own.fit, anchors.used(guides.own)
        entries = np.arange(len(fit.settled)).reshape(len(anchors.points), -1)[used[:count]].ravel()
        found = check_guide(guides, fit.select(entries), _MISSED_SHARE, seed).doubt
        return found and found.partition(", in batch entry")[0]
