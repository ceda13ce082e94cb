"""Walks all the rungs through the data together: forecast, analysis, moments.

On an accelerator the loop reads nothing back to the host, except whether jumps remain, and the
status that `torch.linalg.eigh` checks in a multilevel gain.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ... import seeds
from ...checks import unchecked
from ...dynamics.batched import Dynamics
from ...engines.rung import Rung
from ...engines.tensor.constants import Constants
from ...engines.tensor.differentiable import audit_of
from ...engines.tensor.motion import Motion
from ...gradients.audit import Audit
from ...problem.problem import Problem
from .analysis import Forecast, analyse, inflated, replace_lost
from .gain import anomalies, telescoped
from .localisation import Localiser
from .observing import masked, observe
from .run import EnsembleRun, Failure

_KEPT_MEMBERS = 16


@dataclass(frozen=True)
class Setup:
    """What all the passes of one call share. `localisation` is the reach of the taper."""

    problem: Problem
    inflation: float = 1.0
    localisation: float | None = None


class Ensemble:
    """One rung's members, and how they move.

    Args:
        apart: make each side of a pair a filter by itself, with a gain of its own. The sides then
            lie along the axis of replicates, and share only their random numbers.
    """

    def __init__(self, problem: Problem, rung: Rung, apart: bool, seed: int) -> None:
        self.problem, self.rung, self.apart = problem, rung, apart
        self.seed = seeds.derive(seed, rung.level)
        self.motion = Motion(problem, rung)
        start, _ = rung.start(problem.dynamics, problem.batch_size, self.seed)
        self.members = start[:, :, None].expand(-1, -1, rung.sides, -1, -1)

    def move(self, dynamics: Dynamics, i: int) -> None:
        sides = self.members.flatten(1, 2).unflatten(1, (-1, self.rung.sides)).unbind(2)
        moved, _ = self.motion.across(dynamics, i, list(sides), seeds.derive(self.seed, i))
        members = torch.stack(moved, 2)
        self.members = members.flatten(1, 2)[:, :, None] if self.apart else members

    def forecast(
        self, t: Tensor, seen: Tensor, inflation: float
    ) -> tuple[Forecast, Tensor, Tensor]:
        """Return the forecast, the number of non-finite members replaced, and any `Failure`."""
        alive = self.members.isfinite().all(-1).all(2)
        members = replace_lost(self.members, alive)
        if inflation != 1:
            members = inflated(members, inflation, seen.any(-1))
        predicted, noise = self._observed(t, members, seen)
        variance = noise if noise.ndim == 5 else noise.diagonal(dim1=-2, dim2=-1)
        usable = (predicted.isfinite() & (variance >= 0) & (variance < torch.inf)).all(-1).all(2)
        finite = replace_lost(members, usable)
        if finite is not members:
            # Evaluated afresh, so that no NaN is left for a gradient to pass through.
            members, (predicted, noise) = finite, self._observed(t, finite, seen)
        failure = torch.where(usable.sum(-1) < 2, Failure.LAW.value, 0)
        failure = torch.where(alive.sum(-1) < 2, Failure.STATES.value, failure)
        forecast = Forecast(members, predicted, noise.mean(3, dtype=torch.float64))
        return forecast, (~(alive & usable)).sum(-1), failure

    def _observed(self, t: Tensor, members: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
        mean, noise = masked(*observe(self.problem.dynamics, t, members.flatten(1, 2)), seen)
        return mean.unflatten(1, members.shape[1:3]), noise.unflatten(1, members.shape[1:3])

    def normals(self, i: int) -> Tensor:
        """Draw the standard normals that perturb the observation of row `i`."""
        problem, rung, dynamics = self.problem, self.rung, self.problem.dynamics
        draws = torch.randn(
            (problem.batch_size, rung.replicates, rung.particles, problem.series.width),
            generator=seeds.generator(seeds.derive(self.seed, i, "perturb"), dynamics.device),
            dtype=dynamics.dtype,
            device=dynamics.device,
        ).double()
        return draws.repeat_interleave(rung.sides, 1) if self.apart else draws

    def values(self) -> Tensor:
        """Return the functional at each member, `(B, R, sides, N, k)`."""
        values = self.problem.dynamics.values(self.members.flatten(1, 2))
        return values.unflatten(1, self.members.shape[1:3])


class _EnsembleAudit(Audit):
    """An ensemble reads the observation's moments, so a step in its density does no harm."""

    weighs = False

    def at_row(
        self, dynamics: Dynamics, t: Tensor, previous: Tensor, x: Tensor, y: Tensor
    ) -> Tensor:
        mean, noise = observe(dynamics, t, x)
        return torch.cat([mean, noise.flatten(3).expand(*mean.shape[:3], -1)], -1)[0]


def sweep(
    setup: Setup,
    rungs: tuple[Rung, ...],
    seed: int,
    *,
    covariance: bool = False,
    report: Callable[[float], None] = lambda share: None,
) -> EnsembleRun:
    """Filter the data. If the first rung is a pair, it is the only one, with a gain per side."""
    problem, series, apart = setup.problem, setup.problem.series, rungs[0].coupled
    dynamics, rows = problem.dynamics, series.rows
    localiser = None if setup.localisation is None else Localiser(problem, setup.localisation)
    ensembles = [Ensemble(problem, rung, apart, seed) for rung in rungs]
    failure = torch.zeros((), dtype=torch.int64, device=dynamics.device)
    columns: list[Tensor] = []
    constants = Constants(dynamics.device)
    is_audited = problem.gradient and torch.is_grad_enabled()
    audit = audit_of(problem, rungs[0], _EnsembleAudit) if is_audited else None
    for i in range(rows):
        t, y = ensembles[0].motion.time(i), series.values[:, i]
        with unchecked():
            previous = ensembles[0].members[:, :, 0]
            for ensemble in ensembles:
                ensemble.move(audit.watching(dynamics) if audit else dynamics, i)
            if audit is not None:
                even = torch.zeros_like(previous[..., 0])
                audit.note(i, previous, ensembles[0].members[:, :, 0], even, even)
        with unchecked(), constants.kept():
            forecasts, lost, failures = zip(
                *(e.forecast(t, ~y.isnan(), setup.inflation) for e in ensembles), strict=True
            )
            typical = forecasts[0].members[:, 0, 0, 0].detach()
            tapers = None if localiser is None else localiser(t, typical)
            normals = [ensemble.normals(i) for ensemble in ensembles]
            members, increment, misfit = analyse(forecasts, y, normals, tapers)
            for ensemble, updated in zip(ensembles, members, strict=True):
                ensemble.members = updated
            means, roots = zip(*(anomalies(e.values()) for e in ensembles), strict=True)
        for found in (*failures, torch.where(increment.isfinite(), 0, Failure.GAIN.value)):
            failure = torch.where(failure > 0, failure, found)
        variance = telescoped([root.square().sum(-2) for root in roots])
        entries = [increment, misfit.detach(), telescoped(means), variance, failure]
        entries.append(torch.stack(lost, -1))
        if audit is not None:
            audit.attach(increment, *entries[2:4])
            audit.attach(*entries[2:4] * (dynamics.functional is not None), functional=True)
        if covariance:
            entries.append(telescoped([root.mT @ root for root in roots]).to(dynamics.dtype))
        columns = columns or [e.new_zeros(*e.shape[:2], rows, *e.shape[2:]) for e in entries]
        for column, entry in zip(columns, entries, strict=True):
            column[:, :, i] = entry
        report((i + 1) / rows)
        if dynamics.device.type == "cpu" and failure.any(1).all():
            columns[4][:, :, i:] = failure.amax(1)[:, None, None]
            break

    states = ensembles[0].members[:, :, 0, :_KEPT_MEMBERS].detach().clone()
    increments, misfit, mean, variance, failure, lost_members, *matrix, states = (
        column.unflatten(1, (-1, rungs[0].sides)) for column in (*columns, states)
    )
    return EnsembleRun(
        rungs, increments, misfit, mean, variance, failure, lost_members, states,
        matrix[0] if covariance else None, ((rungs[0].replicates, seed),),
    )  # fmt: skip
