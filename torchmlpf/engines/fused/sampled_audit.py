"""Gives the audit of a gradient the few clouds of a fused run that it examines."""

from __future__ import annotations

import dataclasses
import math

import numpy as np
import torch
from torch import Tensor

from ...gradients.audit import AuditSample, chosen_points
from ...steps.step import INDEPENDENT
from ..tensor.differentiable import DifferentiableFilter, audit_of
from .job import Job

_ENOUGH = 64  # A cloud with fewer particles than this is joined by those of other replicates.


class SampledAudit:
    """Chooses clouds by what a run gave, and has the `job` that repeats that run keep them.

    Args:
        increments, deaths: the first run's, `(B, R, sides, T)` and `(B, R, T)`.
        has_moments: whether the gradient is also that of the means or the variances.
        passed: the values of `has_moments` with which other rungs of the call have passed. They
            stand for this one, except where it ruled particles out.
    """

    def __init__(
        self, job: Job, increments: Tensor, deaths: Tensor, has_moments: bool, passed: set[bool]
    ) -> None:
        self.job, self.audit, rung = job, audit_of(job.problem, job.rung), job.rung
        self.has_moments, self.passed = has_moments, passed
        fine = increments[:, :, 0]
        self.typical = (fine.logsumexp(1) - math.log(rung.replicates)).T
        self.places = self.audit.places(deaths.sum(1).T, self.typical, has_moments not in passed)
        # The replicates in which most particles died come first, unless all of them did.
        ranks = np.where(fine.isfinite().numpy(), -deaths.numpy(), 1)
        self.filters = [
            entry * rung.replicates
            + ranks[entry, :, row].argsort(kind="stable")[: -(-_ENOUGH // rung.particles)]
            for row, entry in self.places
        ]
        wanted = np.zeros((len(self.typical), fine.shape[0] * rung.replicates), bool)
        for (row, _), filters in zip(self.places, self.filters, strict=True):
            wanted[max(row - 1, 0) : row + 1, filters] = True
        job.keep(wanted)

    def check(self, start: Tensor, events_may_step: bool) -> None:
        """Refuse a gradient that would be wrong. `start` is the run's first states."""
        samples = [
            (row, entry, self._sample(row, entry, filters, start))
            for (row, entry), filters in zip(self.places, self.filters, strict=True)
        ]
        self.audit.examine(samples, functional=False)
        if self.has_moments and self.job.problem.dynamics.functional is not None:
            self.audit.examine(samples, functional=True)
        if events_may_step and not self.passed:
            # Only the tensor engine shows the states just before an event.
            step = dataclasses.replace(self.job.rung.step, noise=INDEPENDENT)
            small = self.job.rung.replace(step=step, particles=_ENOUGH, replicates=1, coupled=False)
            watched = DifferentiableFilter(self.job.problem, small)
            watched.run(self.job.seed, None, lambda _: None)
            watched.audit.examine_events()
        if samples:
            self.passed.add(self.has_moments)

    def _sample(self, row: int, entry: int, filters: np.ndarray, start: Tensor) -> AuditSample:
        fields, rung, dim = self.job.fields, self.job.rung, start.shape[-1]

        def cloud(row: int) -> np.ndarray:
            return fields["history"][fields["kept"][row, filters], :, : rung.particles]

        now, weight = cloud(row), rung.sides * dim
        dying = now[:, weight] == -np.inf
        if row:
            parents = fields["lineage"][fields["kept"][row, filters], :1, : rung.particles]
            before = np.take_along_axis(cloud(row - 1), parents, -1)
            previous, dying = before[:, :dim].swapaxes(1, 2), dying & (before[:, weight] > -np.inf)
        else:
            previous = start[entry].numpy()[filters % rung.replicates]
        x = now[:, :dim].swapaxes(1, 2)
        parts = previous, x, now[:, weight], (dying & np.isfinite(x).all(-1)).astype(np.uint8)
        points = chosen_points(*(torch.from_numpy(part)[None] for part in parts))
        return AuditSample(points[0], self.typical[row, entry])
