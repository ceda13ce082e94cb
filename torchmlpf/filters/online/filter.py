"""Filters a stream by taking the batch filter's own step, one observation at a time."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ... import seeds
from ...calls.call import Call
from ...calls.options import Options
from ...calls.runner import Runner
from ...calls.streams import Streams
from ...checks import finite_number, ordinary_mode, positive_number, uncompiled
from ...data.events import Events
from ...data.observations import Observations
from ...data.series import Series
from ...dynamics.batched import Functional
from ...engines.rung import Rung
from ...engines.tensor.engine import TensorEngine
from ...engines.tensor.filter import State, TensorFilter
from ...model import Diffusion, weighing_method
from ...multilevel.telescope import WINDOW
from ...problem.crossings import PATHS, find_switch
from ...problem.problem import Problem
from ...problem.restarts import due_after, warn_of_cut
from ...problem.validation import blank_rows, no_potential
from ...results.display import count
from ...results.filtering import Cloud, Errors
from ...tables import with_error
from ..diagnostics import warn_of_switch
from ..sampling import given_rungs, level_or_levels
from . import position
from .latest import Latest, diagnose_row
from .position import Memory, Position
from .rows import read_row, read_time
from .schedule import Timetable, events_before


class OnlineFilter:
    """A particle filter or a multilevel filter that takes one row at a time, in constant memory.

    With the same seed and settings, it is the batch filter on the tensor engine. The options are
    those of `particle_filter` and `multilevel_filter`; `budget` bounds each update. The estimates
    are named as in a `FilterResult`, and are those of the latest time. They have no gradient.

    Args:
        levels: the levels of a multilevel filter. Give `level` for one filter; by default,
            `level=4`.
        t0: when the model starts.
        step: the longest time step of level 0. By default it is the first gap, so give it if the
            gaps vary.
        events: a schedule of events from `t0` on that is known in advance. Others can be given to
            `update` as they become known.
        dtype: by default that of the first row, which also sets the device. A Python number or
            `None` counts as torch's default dtype.
    """

    _may_switch, _may_cut = False, True
    _lacking: Any = np.False_  # the columns that the latest row lacked, if it had any others

    @uncompiled
    @ordinary_mode()
    def __init__(
        self,
        model: Diffusion,
        levels: int | Sequence[int] | None = None,
        particles: int | Sequence[int] | None = None,
        *,
        level: int | None = None,
        t0: float = 0.0,
        step: float | None = None,
        events: Events | None = None,
        functional: Functional | None = None,
        quantiles: float | Sequence[float] | None = None,
        replicates: int = 1,
        params: Mapping[str, Tensor] | None = None,
        coupling: str = "maximal",
        resampling: str = "systematic",
        ess_threshold: float = 0.5,
        scheme: str = "euler",
        proposal: str | None = None,
        seed: int | None = None,
        dtype: torch.dtype | None = None,
        budget: float | None = None,
        memory: float | None = None,
    ) -> None:
        self._options = Options.of({**locals(), "engine": TensorEngine.name})
        self.model, levels = model, level_or_levels(level, levels)
        self._step = None if step is None else positive_number("step", step)
        self._at = Position(seeds.resolve(seed), finite_number("t0", read_time(t0)), self._step)
        self._schedule = Timetable.of(events)
        if len(self._schedule.times):
            self._require_schedule()
        if self._options.proposal == "guided":
            raise ValueError(
                "proposal='guided' needs the whole series to fit its guide, but an online filter "
                "sees one row at a time. Leave proposal out, or use particle_filter."
            )
        problem = self._present()
        # The scheme and the sizes are judged over one step, as the diffusion may be flat at t0.
        ahead = Observations(problem.series.values[0], dt=self._step or 1.0, t0=self.time)
        problem = dataclasses.replace(problem, series=Series.of(ahead))
        template = self._options.rung(problem)
        self._rungs = given_rungs(problem, template, levels, particles, replicates)
        Runner.of(Call(self._options), problem).admit(self._rungs)
        self._may_switch = problem.identity.may_switch
        self._settings: dict[str, Any] = {
            "levels": tuple(rung.level for rung in self._rungs),
            "particles": tuple(rung.particles for rung in self._rungs),
            "replicates": self._rungs[0].replicates,
            "coupling": template.resampler.coupling.name,
            "resampling": template.resampler.single.name,
            "ess_threshold": template.resampler.threshold,
            "scheme": template.step.scheme.name,
            "t0": self.time,
            "dim": problem.dynamics.dim,
            "batch": problem.batch,
        }

    @uncompiled
    @ordinary_mode()
    @torch.no_grad()
    def update(self, t: float, y: Any, *, events: Events | None = None) -> None:
        """Move to time `t`, and weigh the row `y`: a number, or `(k,)`.

        `t` must not be below the last time. NaN is missing; `None` or a lone NaN is a whole missing
        row. If this raises, even through a warning that was made an error, the filter stays as it
        was.

        Args:
            events: the events since the last row, from its time on and before `t`. A row is
                observed before an event at the same time, so one at `t` belongs to the next update.
        """
        at = self._at
        data, width = read_row(
            t, y, at, self._blank(), fixed=bool(self._options.dtype or at.memories)
        )
        data.events, done = events_before(data, self._schedule, at.events, Timetable.of(events))
        unweighted = width is None and weighing_method(self.model) != "log_potential"
        problem, streams = self._problem(data, unweighted), Streams(at.seed)
        Runner.of(Call(self._options), problem).admit(self._rungs)
        before, after, summaries = self._memories(problem), [], []
        for rung, old in zip(self._rungs, before, strict=True):
            state = State(old.states, old.log_weights, old.ess if at.rows else None)
            seed = seeds.derive(streams.of_rung(rung), at.rows)
            state, summary = TensorFilter(problem, rung).step(state, 0, seed)
            past = torch.cat([old.increments, summary.increments[..., None]], -1)
            if past.shape[-1] > WINDOW + 1:
                past = torch.cat([past[..., :2].sum(-1, keepdim=True), past[..., 2:]], -1)
            after.append(Memory(state.states, state.log_weights, summary.ess, past))
            summaries.append(summary)
        diagnose_row(problem, self._rungs, before, after, summaries)
        seen = ~data.values[0].isnan().cpu().numpy()
        if at.rows:
            self._check_way(problem, before[-1].states[:1, :1, 0], seen)
        time = float(data.times[0])
        step = data.step if time > at.time else at.step
        due = due_after(problem.dynamics, problem.series)[0, 0]
        restarting = None if all(due) else tuple(map(bool, due))
        self._move(
            Position(at.seed, time, step, at.rows + 1, width, tuple(after), done, restarting)
        )
        self._lacking = ~seen & seen.any()

    def _check_way(self, problem: Problem, start: Tensor, seen: np.ndarray) -> None:
        """Warn of a switch on the way from the last row, and of a count that it has cut short."""
        is_cut = seen & self._lacking & (bool(problem.dynamics.accumulators) and self._may_cut)
        if self._may_switch or is_cut.any():
            single, series = problem.dynamics.of_entry(0), problem.series.select(np.array([0]))
            some = start[:, :, torch.linspace(0, start.shape[2] - 1, PATHS).long()]
            if any(warn_of_cut(single, series, some, 0, int(i)) for i in np.flatnonzero(is_cut)):
                self._may_cut = False  # One warning is enough.
            if self._may_switch and (switch := find_switch(single, series, some)):
                warn_of_switch(self._rungs[-1].level, switch._replace(by_state=True))

    def state_dict(self) -> dict[str, Any]:
        """Return a copy of the filter's state, with its seed but without the model."""
        return position.saved(self._at, self._settings, self._schedule)

    @uncompiled
    @ordinary_mode()
    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Resume from a state that a filter of the same settings saved, on its tensors' device."""
        at = position.loaded(state, self._settings, self._rungs, self._schedule)
        position.require_same("step", at.step, self._step)
        if at.memories:
            position.require_same("dtype", at.memories[0].states.dtype, self._options.dtype)
        self._move(dataclasses.replace(at, step=at.step or self._step))

    @property
    def time(self) -> float:
        """The time of the latest row, or `t0` before the first."""
        return self._at.time

    @property
    def log_likelihood(self) -> Tensor:
        """The log-likelihood of all the rows so far, in float64."""
        return self._latest.log_likelihood

    @property
    def mean(self) -> Tensor:
        """The filter mean of the functional, `(k,)`."""
        return self._latest.mean

    @property
    def variance(self) -> Tensor:
        """The variance of the functional under the filter, `(k,)`."""
        return self._latest.variance

    @property
    def quantiles(self) -> Tensor | None:
        """The functional's quantiles `(Q, k)`, or `None` if none were asked for."""
        return self._latest.quantiles

    @property
    def stderr(self) -> Errors | None:
        """The standard errors of the estimates, or `None` with one replicate."""
        return self._latest.stderr

    @property
    def bias(self) -> Errors | None:
        """The time-step bias of the estimates, or `None` with too few levels to tell."""
        return self._latest.bias

    @property
    def cloud(self) -> Cloud:
        """The particles of each rung at the latest time."""
        return self._latest.cloud

    def __repr__(self) -> str:
        levels, stderr = self._settings["levels"], self.stderr
        errors = (stderr.log_likelihood, stderr.mean) if stderr else (None, None)
        rows = count(self._at.rows, "row")
        span = f"level {levels[0]}" if len(levels) == 1 else f"levels {levels[0]} to {levels[-1]}"
        return "\n".join([
            f"OnlineFilter on {span}, at time {self.time:.12g} after {rows}",
            f"log-likelihood  {with_error(self.log_likelihood, errors[0])}",
            f"mean            {with_error(self.mean, errors[1])}",
        ])  # fmt: skip

    @torch.no_grad()
    def _require_schedule(self) -> None:
        """Refuse a schedule that begins before `t0`, or that the model cannot apply."""
        data = Observations(self._blank(), [self.time], t0=self.time, step=self._step)
        if (first := self._schedule.times_for(data, 0, 1)[0]) < self.time:
            raise ValueError(
                f"Event 0 is at time {first:.12g}, but the filter starts at t0={self.time:.12g}. "
                "Drop it, or give an earlier t0."
            )
        data.events = Events([self.time], self._schedule.values[:1])
        self._problem(data, unweighted=True)

    def _move(self, at: Position) -> None:
        vars(self).pop("_latest", None)
        self._at, self._lacking = at, np.False_

    def _blank(self) -> Tensor:
        """Return a blank row with the stream's dtype and device, or with the default ones."""
        if self._at.memories:
            return self._at.memories[0].states.new_zeros(1)
        return blank_rows(self.model, 1, self._options.dtype)

    def _problem(self, data: Observations, unweighted: bool) -> Problem:
        """Make the problem of one row. The model is read anew, so its parameters may have changed.

        Args:
            unweighted: whether to weigh nothing, as the width of the rows is not yet known.
        """
        potential, at = no_potential if unweighted else None, self._at
        restarting = at.restarting or (at.rows > 0,)
        problem = Call(self._options).problem(
            self.model, data, potential, first_row=at.rows, restarting=restarting
        )
        if problem.dynamics.exact:
            raise ValueError(
                "An Exact observation needs a guide, which an online filter cannot fit. Give the "
                "observation some noise, or use particle_filter."
            )
        if self._at.memories:
            before = self._settings["dim"], self._settings["batch"]
            if (now := (problem.dynamics.dim, problem.batch)) != before:
                raise ValueError(
                    f"The state's dimension and the batch were {before}, but are now {now}. Only "
                    "the values of parameters may change along a stream: start a new filter."
                )
        return problem

    @torch.no_grad()
    def _present(self) -> Problem:
        """Make the problem of the present time, with no data."""
        data = Observations(self._blank(), [self.time], t0=self.time, step=self._at.step)
        return self._problem(data, unweighted=True)

    def _memories(self, problem: Problem) -> Sequence[Memory]:
        """Return what each rung remembers; before the first row, that is its starting cloud."""

        def start(rung: Rung) -> Memory:
            state = TensorFilter(problem, rung).init(Streams(self._at.seed).of_rung(rung))
            zeros = torch.zeros_like(state.log_weights[..., :1])
            return Memory(state.states, state.log_weights, zeros[..., 0] + rung.particles, zeros)

        return self._at.memories or [start(rung) for rung in self._rungs]

    @cached_property
    @uncompiled
    @ordinary_mode()
    @torch.no_grad()
    def _latest(self) -> Latest:
        problem = self._present()
        return Latest(problem, self._rungs, self._memories(problem))
