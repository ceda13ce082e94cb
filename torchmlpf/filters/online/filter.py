"""The filter of a stream: the batch filter's own step, one observation at a time."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ... import seeds
from ...accuracy.runner import rung_seed
from ...checks import finite_number, positive_number
from ...data.observations import Observations
from ...data.series import Series
from ...engines import history as watching
from ...engines.context import Engine
from ...engines.quantiles import grid, sketch
from ...engines.rung import Problem, Run, Rung, Schedule
from ...engines.tensor import State, Summary, TensorRung
from ...engines.validation import blank_rows, entry_point, no_potential, prepare
from ...model import Diffusion, defines
from ...multilevel import telescope as pooling
from ...results.filtering import Cloud, Errors, FilterResult
from ...sde.dynamics import Functional
from ...tables import with_error
from ..assembly import filter_result
from ..diagnostics import diagnose
from ..ladder import Ladder, given_rungs, level_or_levels, rung_template
from . import position
from .position import Memory, Position
from .rows import read_row, read_time


class OnlineFilter:
    """A particle filter or a multilevel filter that takes one row at a time, in constant memory.

    With the same seed and settings, it is the batch filter on the tensor engine. The options are
    those of `particle_filter` and `multilevel_filter`; `budget` bounds each update. The estimates
    are named as in a `FilterResult`, and are those of the latest time. They have no gradient.

    Args:
        levels: of a multilevel filter; or give `level`, for one filter. By default, `level=4`.
        t0: when the model starts.
        step: the longest time step of level 0. By default, the first gap.
    """

    @entry_point
    def __init__(
        self,
        model: Diffusion,
        levels: int | Sequence[int] | None = None,
        particles: int | Sequence[int] | None = None,
        *,
        level: int | None = None,
        t0: float = 0.0,
        step: float | None = None,
        functional: Functional | None = None,
        quantiles: float | Sequence[float] | None = None,
        replicates: int = 1,
        params: Mapping[str, Tensor] | None = None,
        coupling: str = "maximal",
        resampling: str = "systematic",
        ess_threshold: float = 0.5,
        scheme: str = "euler",
        seed: int | None = None,
        dtype: torch.dtype | None = None,
        budget: float | None = None,
        memory: float | None = None,
    ) -> None:
        levels = level_or_levels(level, levels)
        self.model, self._functional, self._params = model, functional, params
        self._dtype, self._budget, self._memory = dtype, budget, memory
        self._step = None if step is None else positive_number("step", step)
        self._at = Position(seeds.resolve(seed), finite_number("t0", read_time(t0)), self._step)
        problem = self._resting()
        # The scheme and the sizes are judged over one step, as the diffusion may be flat at t0.
        ahead = Observations(problem.series.values[0], dt=self._step or 1.0, t0=self.time)
        problem = dataclasses.replace(problem, series=Series.of(ahead))
        template = rung_template(
            problem, coupling=coupling, resampling=resampling, scheme=scheme,
            ess_threshold=ess_threshold, quantiles=quantiles,
        )  # fmt: skip
        self._rungs = given_rungs(problem, template, levels, particles, replicates)
        self._engine(problem).admit(self._rungs)
        shared = ("replicates", "coupling", "resampling", "ess_threshold", "scheme")
        self._settings = {
            "levels": tuple(rung.level for rung in self._rungs),
            "particles": tuple(rung.particles for rung in self._rungs),
            **{name: getattr(self._rungs[0], name) for name in shared},
            "t0": self.time,
            "dim": problem.dynamics.dim,
            "batch": problem.batch,
        }

    @entry_point
    @torch.no_grad()
    def update(self, t: float, y: Any) -> None:
        """Move to time `t`, and weigh the row `y`: a number, or `(k,)`.

        NaN is missing; `None` or a lone NaN is a whole missing row. If this raises, even through a
        warning that was made an error, the filter stays as it was.
        """
        at = self._at
        data, width = read_row(t, y, at, self._blank(), fixed=bool(self._dtype or at.memories))
        silent = width is None and not defines(self.model, "log_potential")
        problem = self._problem(data, silent)
        engine = self._engine(problem)
        engine.admit(self._rungs)
        memories, runs = [], []
        for i, rung in enumerate(self._rungs):
            own, seed = TensorRung(problem, rung, Schedule.of(problem, rung)), self._seed(rung)
            old = at.memories[i] if at.memories else self._start(problem, rung)
            state = State(old.states, old.log_weights, old.ess if at.rows else None)
            state, summary = own.step(state, 0, seeds.derive(seed, at.rows))
            past = torch.cat([old.increments, summary.increments[..., None]], -1)
            if past.shape[-1] > pooling.WINDOW + 1:
                past = torch.cat([past[..., :2].sum(-1, keepdim=True), past[..., 2:]], -1)
            memories.append(Memory(state.states, state.log_weights, summary.ess, past))
            runs.append(_news(rung, old, memories[-1], summary))
        # What lasts is reported at rows 1, 2, 4, 8, ..., and not at every one.
        lasting = at.rows & (at.rows + 1) == 0
        diagnose(problem, runs, lasting=lasting)
        if lasting:
            Ladder(engine, runs, runs[1:]).check_decay(pooling.log_likelihood)
        time = float(data.times[0])
        step = data.step if time > at.time else at.step
        self._move(Position(at.seed, time, step, at.rows + 1, width, tuple(memories)))

    def state_dict(self) -> dict[str, Any]:
        """A copy of all that the filter remembers, its seed included. The model is not in it."""
        return position.saved(self._at, self._settings)

    @entry_point
    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on from a state that a filter of the same settings saved, on its tensors' device."""
        at = position.loaded(state, self._settings, self._rungs)
        position.require_same("step", at.step, self._step)
        if at.memories:
            position.require_same("dtype", at.memories[0].states.dtype, self._dtype)
        self._move(dataclasses.replace(at, step=at.step or self._step))

    @property
    def time(self) -> float:
        """Of the latest row, or `t0`."""
        return self._at.time

    @property
    def log_likelihood(self) -> Tensor:
        """Of all the rows so far, in float64."""
        return self._result.log_likelihood

    @property
    def mean(self) -> Tensor:
        """`(k,)`."""
        return self._result.mean[..., -1, :]

    @property
    def variance(self) -> Tensor:
        """`(k,)`."""
        return self._result.variance[..., -1, :]

    @property
    def quantiles(self) -> Tensor | None:
        """`(Q, k)`, if any were asked for."""
        found = self._result.quantiles
        return None if found is None else found[..., -1, :]

    @property
    def stderr(self) -> Errors | None:
        """`None` with one replicate."""
        return _latest(self._result.stderr)

    @property
    def bias(self) -> Errors | None:
        """`None` when there are too few levels to tell."""
        return _latest(self._result.bias)

    @property
    def cloud(self) -> Cloud:
        return self._result.cloud

    def __repr__(self) -> str:
        levels, stderr = self._settings["levels"], self.stderr
        errors = (stderr.log_likelihood, stderr.mean) if stderr else (None, None)
        rows = f"{self._at.rows:,} row{'s' * (self._at.rows != 1)}"
        span = f"level {levels[0]}" if len(levels) == 1 else f"levels {levels[0]} to {levels[-1]}"
        return "\n".join([
            f"OnlineFilter on {span}, at time {self.time:.12g} after {rows}",
            f"log-likelihood  {with_error(self.log_likelihood, errors[0])}",
            f"mean            {with_error(self.mean, errors[1])}",
        ])  # fmt: skip

    def _move(self, at: Position) -> None:
        vars(self).pop("_result", None)
        self._at = at

    def _seed(self, rung: Rung) -> int:
        return rung_seed(self._at.seed, rung)

    def _blank(self) -> Tensor:
        """A row of the stream's dtype and device, or of those that it would have by default."""
        if self._at.memories:
            return self._at.memories[0].states.new_zeros(1)
        return blank_rows(self.model, 1, self._dtype)

    def _problem(self, data: Observations, silent: bool) -> Problem:
        """The model is read anew for each row, so its parameters may change along the way."""
        problem = prepare(
            self.model, data, params=self._params, functional=self._functional,
            potential=no_potential if silent else None, dtype=self._dtype,
        )  # fmt: skip
        now = problem.dynamics.dim, problem.batch
        if self._at.memories and now != (
            before := (self._settings["dim"], self._settings["batch"])
        ):
            raise ValueError(
                f"The state's dimension and the batch were {before}, but are now {now}. Only the "
                "values of parameters may change along a stream: start a new filter."
            )
        return dataclasses.replace(problem, first_row=self._at.rows)

    @torch.no_grad()
    def _resting(self) -> Problem:
        """The model at the present time, with no data."""
        data = Observations(self._blank(), [self.time], t0=self.time, step=self._at.step)
        return self._problem(data, silent=True)

    def _engine(self, problem: Problem) -> Engine:
        return Engine(problem, "torch", budget=self._budget, memory=self._memory)

    def _start(self, problem: Problem, rung: Rung) -> Memory:
        state = TensorRung(problem, rung, Schedule.of(problem, rung)).init(self._seed(rung))
        zeros = torch.zeros_like(state.log_weights[..., :1])
        return Memory(state.states, state.log_weights, zeros[..., 0] + rung.particles, zeros)

    @cached_property
    @entry_point
    @torch.no_grad()
    def _result(self) -> FilterResult:
        """A batch result on the few rows that are remembered. Only its last row is meant."""
        problem, runs = self._resting(), []
        memories = self._at.memories or [self._start(problem, rung) for rung in self._rungs]
        for rung, memory in zip(self._rungs, memories, strict=True):
            weights, values = watching.weighed(problem, rung, memory.states, memory.log_weights)
            parts = {**watching.living_moments(weights, values), "ess": memory.ess}
            if rung.quantiles:
                parts["sketch"] = sketch(weights, values, grid(rung.quantiles, weights.device))
            rows = memory.increments.shape[-1]
            parts = {
                name: part[:, :, :, None].expand(-1, -1, -1, rows, *part.shape[3:])
                for name, part in parts.items()
            }
            lost = torch.zeros_like(memory.increments)
            runs.append(Run(rung, lost=lost, **{**vars(memory), **parts}))
        series = dataclasses.replace(problem.series, lengths=np.full(problem.cases, rows))
        engine = self._engine(dataclasses.replace(problem, series=series))
        return filter_result(Ladder(engine, runs, runs[1:]), None)


def _latest(errors: Errors | None) -> Errors | None:
    return errors and Errors(errors.log_likelihood, errors.mean[..., -1, :])


def _news(rung: Rung, old: Memory, new: Memory, summary: Summary) -> Run:
    """One row to diagnose, whose increment is the whole log-likelihood.

    Filters that were dead before it have been reported, and pass for sound. But if it is the last
    ones that diverge, all count as diverged.
    """
    total, gone = new.increments.sum(-1), old.ess == 0
    lost = summary.lost
    over = (((new.ess == 0) & (lost > 0)) | gone).all(1).all(0) & (lost > 0).any(1).any(0)
    reported = gone & ~over
    parts = (
        torch.where(reported, total.amax(1, keepdim=True).nan_to_num(neginf=0.0), total),
        summary.ess,
        summary.mean.masked_fill(reported[..., None], 0.0),
        summary.variance,
        lost + (gone & over),
    )
    increments, ess, mean, variance, lost = (part[:, :, :, None] for part in parts)
    return Run(rung, increments, ess, mean, variance, lost, new.states, new.log_weights)
