"""Draws states and data from a model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import seeds
from ..calls.call import open_call
from ..calls.runner import Runner
from ..checks import refuse_gradient, uncompiled, whole_number
from ..data.events import Events
from ..data.observations import Observations
from ..data.paths import ObservedPath, noise_scale
from ..data.series import Series
from ..engines.run import History
from ..engines.rung import Rung
from ..errors import BudgetError, DivergenceError, warn
from ..laws.densities import laws_and_columns
from ..laws.subclasses import draw_broadcast, warn_if_misdrawn
from ..model import Diffusion, defines, weighing_method
from ..problem.problem import Problem
from ..problem.restarts import as_totals
from ..problem.validation import blank_rows, no_potential, warn_of_draws
from .diagnostics import REMEDY, check_steps, first_set


@dataclass(frozen=True, repr=False, eq=False)
class Simulation:
    """The states and the data that `simulate` drew.

    Axes for `replicates` and for `params`, if they were given, come first, in that order.

    Attributes:
        times: the times of the rows, `(T,)`.
        states: the state at each time, `(T, dim)`.
        observations: the data `(T, k)`, or `None` if the model has no `observation` in force.
        path: with `path=True`, an `ObservedPath`; with batch axes, a flat list of them.
    """

    times: Tensor
    states: Tensor
    observations: Tensor | None
    path: ObservedPath | list[ObservedPath] | None = None

    def __repr__(self) -> str:
        seen = None if self.observations is None else tuple(self.observations.shape)
        return f"Simulation(states {tuple(self.states.shape)}, observations {seen})"


@uncompiled
def simulate(
    model: Diffusion,
    times: Any,
    level: int = 6,
    *,
    t0: Any = None,
    step: float | None = None,
    unit: Any = None,
    origin: Any = None,
    events: Events | None = None,
    path: bool = False,
    scale: Any = 1.0,
    replicates: int | None = None,
    params: Mapping[str, Tensor] | None = None,
    scheme: str = "euler",
    engine: str = "auto",
    seed: int | None = None,
    dtype: torch.dtype | None = None,
    progress: bool = True,
    budget: float | None = None,
    memory: float | None = None,
) -> Simulation:
    """Draw the state, and one row of data, at each of `times`.

    `t0`, `step`, `unit`, `origin` and `events` are as in `Observations`, and the other options as
    in `particle_filter`. The device is the model's. A row's state is the one that is observed:
    before its accumulators restart, and before any event at the same time. It returns a
    `Simulation`.

    Args:
        times: the times of the rows. Unless `t0` is given, the model starts one gap before the
            first, or at 0 if there is only one.
        path: also draw `dY = sensor dt + scale dB` on the grid of `level`. The times must then be
            `step, 2 step, ...`.
        scale: the size of that path's noise.
        replicates: the number of independent copies, along a new first axis.
    """
    with open_call(locals(), ess_threshold=0) as call:
        level = whole_number("level", level, 0)
        copies = 1 if replicates is None else whole_number("replicates", replicates, 1)
        refuse_gradient("times", times)
        if np.ndim(times) == 0 or len(times) == 0:
            raise ValueError(
                f"times must hold at least one time, as in [1.0, 2.0], but is {times!r}."
            )
        if dtype is None and isinstance(times, Tensor) and times.dtype == torch.float64:
            dtype = torch.float64
        if t0 is None and step is None and len(times) == 1 and unit is None:
            t0 = 0.0
        if path:
            _require_plain_path(model, events)
        blank = blank_rows(model, len(times), dtype)
        data = Observations(blank, times, t0=t0, step=step, unit=unit, origin=origin, events=events)
        grid = _path_grid(model, data, level, dtype) if path else data
        problem = call.problem(model, grid, no_potential)
        data = as_totals(model, [data])[0][0]
        runner = Runner.of(call, problem)
        rung = runner.options.rung(problem).replace(level=0 if path else level, particles=copies)
        states = _draw_states(runner, rung, level)

        def arranged(values: Tensor) -> Tensor:
            values = values.permute(2, 1, 0, 3).reshape(copies, *problem.batch, len(values), -1)
            return values[0] if replicates is None else values

        rows = paths = None
        with seeds.borrowed(runner.streams.named("data"), states.device):
            if path:
                values = arranged(_draw_path(problem, states, scale))
                paths = [
                    ObservedPath(y, grid.step, data.step, scale=scale)
                    for y in values.reshape(-1, *values.shape[-2:])
                ]
                states = states[2**level :: 2**level]
            if _has_rows(model):
                rows = arranged(_draw_rows(problem, data, states))
        single = replicates is None and not problem.batch
        observed_path = paths[0] if paths and single else paths
        return Simulation(data.times, arranged(states), rows, observed_path)


def _require_plain_path(model: Diffusion, events: Events | None) -> None:
    """Refuse events and accumulators, as no filter of an observed path could honour them."""
    if events is not None:
        raise ValueError("An observed path cannot have events. Leave out path=True, or the events.")
    if getattr(model, "accumulators", ()):
        raise ValueError(
            f"{type(model).__name__} has accumulators, which restart after every row, but an "
            "observed path has no rows. Leave out path=True, or build the model with "
            "accumulators=()."
        )


def _has_rows(model: Diffusion) -> bool:
    """Tell whether rows are to be drawn, and warn if the filters do not use `observation`."""
    if not defines(model, "observation") or weighing_method(model) == "observation":
        return defines(model, "observation")
    bodies = [vars(model), *map(vars, type(model).__mro__)]
    beside = "observation" in next(body for body in bodies if "log_potential" in body)
    name = type(model).__name__
    if beside:
        warn(
            f"simulate drew the data from {name}.observation, but the filters weigh them by the "
            "log_potential that is defined beside it. If the two describe different laws, "
            "transform the rows to match. To simulate without this warning, use a class that "
            "defines observation alone."
        )
    else:
        warn(
            f"simulate drew no observations: {name} weighs its data by log_potential, which cannot "
            "be sampled, and the filters do not use the observation that it inherits. Draw the "
            "data from the states yourself, or simulate the parent class."
        )
    return beside


def _draw_states(runner: Runner, rung: Rung, level: int) -> Tensor:
    """Draw the states `(T, B, N, dim)` as the particles of a filter with no potential."""
    problem, dynamics = runner.problem, runner.problem.dynamics
    runner.require_history()
    runner.admit([rung])
    # The states and the data are each copied a few times, and each row is a tensor at first.
    each = 8.0 * dynamics.dtype.itemsize * dynamics.dim * rung.particles + 1000
    runner.memory.require(each * problem.batch_size * problem.series.rows)
    pieces: list[Tensor] = []

    def keep(history: History) -> None:
        pieces.append(history.states[:, :, 0, 0].clone())

    run = runner.run(rung, runner.streams.seed, callback=keep)
    if run.lost.any():
        row = first_set(run.lost > 0)[-1]
        raise DivergenceError(
            f"A state turned NaN or infinite by time {problem.series.times[0, row + 1]:.12g}, on "
            f"level {level}. {REMEDY}"
        )
    check_steps(problem, rung.level, run.states)
    return torch.cat(pieces)


def _path_grid(
    model: Diffusion, data: Observations, level: int, dtype: torch.dtype | None
) -> Observations:
    """Return blank data with one row at the start and one after every time step of `level`."""
    whole = data.step * torch.arange(1, len(data) + 1, dtype=torch.float64, device="cpu")
    if abs(data.t0) > 1e-5 * data.step or not torch.allclose(data.times, whole, rtol=1e-5):
        raise ValueError(
            f"A path starts at time 0 and needs the times step, 2 step, ..., but t0 is {data.t0:g} "
            f"and the times run from {float(data.times[0]):g} to {float(data.times[-1]):g}."
        )
    if len(data) * 2.0 ** min(level, 100) > 2**24:
        raise BudgetError(
            f"A path holds at most 2**24 points, and level {level} gives more. Lower it."
        )
    count, dt = len(data) << level, data.step / 2**level
    return Observations(
        blank_rows(model, count + 1, dtype), dt * np.arange(count + 1), t0=0.0, step=dt
    )


def _draw_path(problem: Problem, states: Tensor, scale: Any) -> Tensor:
    """Draw the cumulative path `Y`, from the sensor at the left end of each step."""
    series, dt = problem.series, float(problem.series.step[0])
    t_dtype = series.time_dtype(states.dtype)
    t = torch.as_tensor(series.times[:, 1:-1], dtype=t_dtype, device=states.device)
    signal = problem.dynamics.sensor(t[..., None, None], states[:-1].transpose(0, 1))
    signal = signal.transpose(0, 1).double()
    if not signal.isfinite().all():
        raise DivergenceError("The sensor came out NaN or infinite. Keep its argument in range.")
    noise = noise_scale(scale, signal.shape[-1]).to(signal) * dt**0.5 * torch.randn_like(signal)
    path = torch.cat([torch.zeros_like(signal[:1]), (signal * dt + noise).cumsum(0)])
    return path.to(states.dtype)


def _draw_rows(problem: Problem, data: Observations, states: Tensor) -> Tensor:
    t_dtype = Series.of(data).time_dtype(states.dtype)
    models = [problem.dynamics.model_of(entry) for entry in range(problem.batch_size)]
    # The problem's times may have been moved onto a covariate's, or be those of a path's fine grid.
    own = torch.from_numpy(problem.series.times[0, 1:])
    times = (own if len(own) == len(data) else data.times).to(states.device, t_dtype)
    warn_of_draws(problem.dynamics, lambda: models[0].observation(times[0], states[0, :1]))
    rows = [
        _draw_row(model, t, x, first=row == entry == 0)
        for row, t in enumerate(times)
        for entry, (model, x) in enumerate(zip(models, states[row], strict=True))
    ]
    return torch.stack(rows).unflatten(0, states.shape[:2])


def _draw_row(model: Diffusion, t: Tensor, x: Tensor, first: bool) -> Tensor:
    """Draw one observation for each state, `(N, k)`.

    torch's argument checks stay on, since some laws would sample from a negative scale.
    """
    advice = f"The observation at time {float(t):.12g} needs its law's arguments within their range"
    try:
        observed = model.observation(t, x[None])
    except ValueError as error:
        raise DivergenceError(f"{advice}: {error}") from None
    leading, columns = torch.Size((1, len(x))), []
    for law, own in laws_and_columns(observed, leading):
        if first:
            warn_if_misdrawn(law, "The observation")
        width = own.stop - own.start
        scalar = bool(law.event_shape) or len(law.batch_shape) in (0, 2)
        shape = leading if scalar else torch.Size((*leading, width))
        columns.append(draw_broadcast(law, shape).to(x).reshape(len(x), width))
    row = torch.cat(columns, -1)
    if not row.isfinite().all():
        raise DivergenceError(f"{advice}, but came out NaN or infinite.")
    return row
