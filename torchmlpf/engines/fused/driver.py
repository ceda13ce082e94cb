"""Runs a rung on the fused engine: lays out its arrays, and hands back tensors."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ...sde import jumps as levy
from ...sde import seeds
from ...sde.motion import time_dtype
from ..rung import Problem, Report, Run, Rung, Schedule, Trail, Watch
from . import layout as at
from . import programs
from .cache import kernel_for
from .emit import LANES, Program
from .native import give_way_address
from .threads import launch
from .tracer import DTYPES

_METHODS = {
    "systematic": at.SYSTEMATIC,
    "stratified": at.STRATIFIED,
    "multinomial": at.MULTINOMIAL,
    "maximal": at.MAXIMAL,
    "sorted": at.SORTED,
}
_JOINTS = {None: at.APART, "max": at.JOINT_MAX, "mean": at.JOINT_MEAN}
_GIVE_WAY = give_way_address()
_TRAIL_BYTES = 2**24


class FusedEngine:
    """Holds a model's programs. They serve any problem of the same model and shapes."""

    def __init__(self, problem: Problem) -> None:
        series, dynamics = problem.series, problem.dynamics
        t_dtype = time_dtype(dynamics.dtype, series.times, series.step)
        self._model = programs.ModelPrograms(dynamics, series.width, t_dtype)
        self._shapes = self._signature(problem)

    @staticmethod
    def _signature(problem: Problem) -> tuple[object, ...]:
        series, dynamics = problem.series, problem.dynamics
        tensors = programs.arguments(dynamics).items()
        shapes = [(name, value.shape[name in dynamics.params :]) for name, value in tensors]
        t_dtype = time_dtype(dynamics.dtype, series.times, series.step)
        return series.width, series.is_path, dynamics.dtype, t_dtype, shapes

    def serves(self, problem: Problem) -> bool:
        return self._signature(problem) == self._shapes

    def compile(self, problem: Problem, rung: Rung) -> dict[str, Program | None]:
        """All that the rung calls, by its name in `Plan`. Raises `NotFusable`."""
        dynamics, model, path = problem.dynamics, self._model, problem.series.is_path
        kernel_for(dynamics.dtype)
        real = DTYPES[dynamics.dtype]
        jump_constants = 1 + rung.sides * (1 + dynamics.jump_dim) if dynamics.jump_dim else 0
        return {
            "move": model.event(rung.sides) if dynamics.jump_dim else model.step(rung.scheme),
            "sense": model.sense(jump_constants) if path else None,
            "weigh": None if path else model.weigh,
            "evaluate": model.evaluate,
            "draw_normals": programs.draw_normals(real),
            "draw_uniforms": programs.draw_uniforms(real),
            "exponentiate": programs.exponentiate(real),
            "curve": programs.curve(real, dynamics.dim) if rung.method == "sorted" else None,
        }

    def run(
        self, problem: Problem, rung: Rung, schedule: Schedule, seed: int,
        watch: Watch | None, report: Report,
    ) -> Run:  # fmt: skip
        dynamics, series = problem.dynamics, problem.series
        code = self.compile(problem, rung)
        kernel = kernel_for(dynamics.dtype)
        key = seeds.derive(seed, "fused")
        plan = at.Plan(
            replicates=rung.replicates,
            particles=rung.particles,
            sides=rung.sides,
            dim=dynamics.dim,
            noise_dim=dynamics.noise_dim,
            uniforms=levy.uniforms_needed(dynamics) if dynamics.jump_dim else 0,
            clock=levy.clock_width(dynamics, rung.sides) if dynamics.jump_dim else 0,
            method=_METHODS[rung.method],
            joint=_JOINTS[rung.joint],
            threshold=2.0 if rung.ess_threshold == 1 else float(rung.ess_threshold),
            first=0,
            last=series.intervals,
            key_low=key % 2**32,
            key_high=key >> 32,
            give_way=_GIVE_WAY,
            **{name: program.address if program else 0 for name, program in code.items()},
        )
        results = _allocate(problem, rung, seed, watched=watch is not None)
        values = series.values if series.is_path else series.values.to(dynamics.dtype)
        cases = at.Cases(
            *(np.array(a, order="C") for a in (series.times, schedule.counts, series.lengths)),
            _array(values),
            _array(_constants(problem, schedule)),
        )
        size = sum(program.size for name, program in code.items() if program and name != "curve")
        filters = problem.cases * rung.replicates
        work = size * (schedule.steps + series.intervals * problem.cases) * rung.replicates
        work *= results.clouds.shape[2]

        window = len(results.trail) or series.intervals
        for first in range(0, series.intervals, window):
            last = min(first + window, series.intervals)
            if series.is_path:
                cases = cases._replace(
                    values=_array(series.path_increments(rung.level, first, last))
                )

            def progress(done: int, first: int = first) -> None:
                report((first + done / filters) / series.intervals)

            share = (last - first) / series.intervals
            launch(
                kernel,
                plan._replace(first=first, last=last),
                cases,
                results,
                work * share,
                progress,
            )
            if watch is not None:
                states, log_weights = _unpack(results.trail[: last - first].copy(), problem, rung)
                lineage = results.lineage[: last - first, ..., : rung.particles].astype(np.int64)
                watch(Trail(first, states, log_weights, _by_case(lineage, problem, 1)))
                progress(filters * (last - first))

        mean, variance = _by_case(results.moments, problem).chunk(2, -1)
        increments, ess, lost = (
            _by_case(array, problem) for array in (results.increments, results.ess, results.lost)
        )
        return Run(
            rung, increments, ess, mean, variance, lost, *_unpack(results.clouds, problem, rung)
        )


def _array(tensor: Tensor) -> np.ndarray:
    return np.array(tensor.detach().numpy(), dtype=np.float64, order="C")


def _constants(problem: Problem, schedule: Schedule) -> Tensor:
    """`(C, P)`, in the order in which the programs were traced."""
    dynamics, cases = problem.dynamics, problem.cases
    parts = [
        value.reshape(cases, -1)
        if name in dynamics.params
        else value.reshape(1, -1).expand(cases, -1)
        for name, value in programs.arguments(dynamics).items()
    ]
    if schedule.jumps is not None:
        parts += [value.reshape(cases, -1) for value in vars(schedule.jumps).values()]
    if problem.series.scale is not None:
        parts.append(problem.series.scale)
    return torch.cat([torch.empty(cases, 0, dtype=torch.float64), *parts], 1)


def _allocate(problem: Problem, rung: Rung, seed: int, watched: bool) -> at.Results:
    dynamics, intervals = problem.dynamics, problem.series.intervals
    filters, rows = problem.cases * rung.replicates, rung.sides * dynamics.dim
    padded = -(-rung.particles // LANES) * LANES
    start = dynamics.initial(
        problem.cases, rung.replicates, rung.particles, seeds.derive(seed, "start")
    )
    start_array = start.detach().numpy().swapaxes(2, 3)
    clouds = np.zeros(
        (problem.cases, rung.replicates, rows + rung.channels, padded), start_array.dtype
    )
    for side in range(rung.sides):
        clouds[:, :, side * dynamics.dim : (side + 1) * dynamics.dim, : rung.particles] = (
            start_array
        )
    clouds[:, :, rows:, rung.particles :] = -np.inf
    clouds = clouds.reshape(filters, -1, padded)
    window = min(intervals, max(1, _TRAIL_BYTES // clouds.nbytes)) if watched else 0
    return at.Results(
        clouds=clouds,
        increments=np.empty((filters, rung.channels, intervals)),
        ess=np.empty((filters, rung.channels, intervals)),
        moments=np.empty((filters, rung.sides, intervals, 2 * problem.outputs)),
        lost=np.zeros((filters, rung.sides, intervals), np.int32),
        trail=np.empty((window, *clouds.shape), clouds.dtype),
        lineage=np.empty((window, filters, rung.sides, padded), np.int32),
        control=np.zeros(24, np.int64),
    )


def _by_case(array: np.ndarray, problem: Problem, axis: int = 0) -> Tensor:
    return torch.from_numpy(array).unflatten(axis, (problem.cases, -1))


def _unpack(clouds: np.ndarray, problem: Problem, rung: Rung) -> tuple[Tensor, Tensor]:
    cloud = _by_case(clouds, problem, clouds.ndim - 3)[..., : rung.particles]
    states = cloud[..., : -rung.channels, :].unflatten(-2, (rung.sides, -1)).mT
    return states, cloud[..., -rung.channels :, :]
