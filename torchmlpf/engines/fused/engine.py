"""Runs a rung on the fused engine: lays out its arrays, and hands back tensors."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from ... import seeds
from ...sde.levy import jumps as levy
from ..motion import time_dtype
from ..rung import Problem, Report, Run, Rung, Schedule, Trail, Watch
from .compiler.emit import LANES, Program
from .compiler.tracer import DTYPES
from .kernel import layout as at
from .kernel import standard
from .kernel.cache import kernel
from .kernel.native import give_way_address
from .kernel.threads import aligned, launch
from .programs import ModelPrograms, argument_shapes, arguments

_METHODS = {
    "systematic": at.SYSTEMATIC,
    "stratified": at.STRATIFIED,
    "multinomial": at.MULTINOMIAL,
    "maximal": at.MAXIMAL,
    "sorted": at.SORTED,
}
_GIVE_WAY = give_way_address()
_TRAIL_BYTES = 2**24


class FusedEngine:
    """Holds a model's programs. They serve any problem of the same model and shapes."""

    def __init__(self, problem: Problem) -> None:
        series, dynamics = problem.series, problem.dynamics
        t_dtype = time_dtype(dynamics.dtype, series.times, series.step)
        self._model = ModelPrograms(dynamics, series.width, t_dtype)
        self._shapes = self._signature(problem)

    @staticmethod
    def _signature(problem: Problem) -> tuple[object, ...]:
        series, dynamics = problem.series, problem.dynamics
        t_dtype = time_dtype(dynamics.dtype, series.times, series.step)
        shapes = list(argument_shapes(dynamics).items())
        return series.width, series.is_path, dynamics.dtype, t_dtype, shapes, problem.outputs

    def serves(self, problem: Problem) -> bool:
        return self._signature(problem) == self._shapes

    def compile(self, problem: Problem, rung: Rung) -> dict[str, Program]:
        """All that the rung calls, by its name in the kernel's job. Raises `NotFusable`."""
        dynamics, model = problem.dynamics, self._model
        real, dim = DTYPES[dynamics.dtype], dynamics.dim
        code = {
            "move": model.event(rung.sides) if dynamics.jump_dim else model.step(rung.scheme),
            "summarise": model.summarise,
            **(
                {"sense": model.sense(rung.sides)}
                if problem.series.is_path
                else {"weigh": model.weigh}
            ),
            "reweigh": standard.reweigh(real, dim, rung.sides, rung.joint),
            "draw_normals": standard.draw_normals(real),
            "draw_doubles": standard.draw_uniforms("f64"),
            "add": standard.add(real),
            "share": standard.share(),
        }
        if dynamics.jump_dim:
            code["draw_uniforms"] = standard.draw_uniforms(real)
        if rung.lattice:
            code |= {"lattice": standard.lattice(real), "bridge": standard.bridge(real)}
        if rung.method == "sorted":
            code |= {"frame": standard.frame(real, dim), "curve": standard.curve(real, dim)}
        kernel()
        return code

    def run(
        self, problem: Problem, rung: Rung, schedule: Schedule, seed: int,
        watch: Watch | None, report: Report,
    ) -> Run:  # fmt: skip
        series, code = problem.series, self.compile(problem, rung)
        results = _allocate(problem, rung, seed)
        clouds = results["clouds"]
        filters, intervals, stride = len(clouds), series.intervals, clouds.shape[-1]
        window = intervals
        if watch is not None:
            window = min(intervals, max(1, _TRAIL_BYTES // clouds.nbytes))
            results["trail"] = np.empty((window, *clouds.shape), clouds.dtype)
            results["lineage"] = np.empty((window, filters, rung.sides, stride), np.int32)
        fields = {**_inputs(problem, rung, schedule), **results, "stride": stride}
        fields |= {name: program.address for name, program in code.items()}
        fields["remembers"] = "weigh" in code and 1 in code["weigh"].reads
        each_step = code["move"].size + 35 * problem.dynamics.noise_dim
        each_interval = sum(program.size for name, program in code.items() if name != "move")
        work = each_step * schedule.steps + each_interval * intervals * problem.cases
        work *= rung.replicates * stride

        for first in range(0, intervals, window):
            last = min(first + window, intervals)
            if series.is_path:
                values = _array(series.path_increments(rung.level, first, last))
                fields |= {"values": values, "values_length": values.shape[1]}

            def progress(done: int, first: int = first) -> None:
                report((first + done / filters) / intervals)

            fields |= {"first": first, "last": last}
            launch(fields, seeds.derive(seed, "fused"), work * (last - first) / intervals, progress)
            if watch is not None:
                states, log_weights = _unpack(
                    results["trail"][: last - first].copy(), problem, rung
                )
                lineage = results["lineage"][: last - first, ..., : rung.particles].astype(np.int64)
                watch(Trail(first, states, log_weights, _by_case(lineage, problem, 1)))
                progress(filters * (last - first))

        mean, variance = _by_case(results["moments"], problem).chunk(2, -1)
        increments, ess, lost = (
            _by_case(results[n], problem) for n in ("increments", "ess", "lost")
        )
        return Run(
            rung,
            increments,
            ess,
            mean,
            variance.clamp_(min=0),
            lost,
            *_unpack(clouds, problem, rung),
        )


def _array(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.detach().numpy(), dtype=np.float64)


def _padded(particles: int) -> int:
    return -(-particles // LANES) * LANES


def _inputs(
    problem: Problem, rung: Rung, schedule: Schedule
) -> dict[str, int | float | np.ndarray]:
    dynamics, series, constants = problem.dynamics, problem.series, _constants(problem, schedule)
    return {
        "real": dynamics.dtype.itemsize,
        "filters": problem.cases * rung.replicates,
        "replicates": rung.replicates,
        "particles": rung.particles,
        "padded": _padded(rung.particles),
        "blocks": -(-rung.particles // at.BLOCK),
        "sides": rung.sides,
        "channels": rung.channels,
        "dim": dynamics.dim,
        "outputs": problem.outputs,
        "width": series.width,
        "noise_dim": dynamics.noise_dim,
        "uniforms": levy.uniforms_needed(dynamics) if dynamics.jump_dim else 0,
        "clock": levy.clock_width(dynamics, rung.sides) if dynamics.jump_dim else rung.lattice,
        "intervals": series.intervals,
        "method": _METHODS[rung.method],
        "threshold": 2.0 if rung.ess_threshold == 1 else rung.ess_threshold,
        "give_way": _GIVE_WAY,
        "times": np.ascontiguousarray(series.times, np.float64),
        "counts": np.ascontiguousarray(schedule.counts, np.int64),
        "lengths": np.ascontiguousarray(series.lengths, np.int64),
        "values": _array(series.values.to(dynamics.dtype)),
        "values_length": series.values.shape[1],
        "constants": constants,
        "constants_width": constants.shape[1],
    }


def _constants(problem: Problem, schedule: Schedule) -> np.ndarray:
    """`(C, P)`, in the order in which the programs were traced."""
    dynamics, cases = problem.dynamics, problem.cases
    parts = [(value, name in dynamics.params) for name, value in arguments(dynamics).items()]
    if schedule.jumps is not None:
        parts += [(value, True) for value in vars(schedule.jumps).values()]
    if problem.series.scale is not None:
        parts.append((problem.series.scale, True))
    rows = [_array(value).reshape(cases if by_case else 1, -1) for value, by_case in parts]
    constants, start = np.empty((cases, sum(row.shape[1] for row in rows))), 0
    for row in rows:
        constants[:, start : start + row.shape[1]] = row
        start += row.shape[1]
    return constants


def _allocate(problem: Problem, rung: Rung, seed: int) -> dict[str, np.ndarray]:
    dynamics, intervals, cases = problem.dynamics, problem.series.intervals, problem.cases
    filters, dim, padded = cases * rung.replicates, dynamics.dim, _padded(rung.particles)
    start = dynamics.initial(cases, rung.replicates, rung.particles, seeds.derive(seed, "start"))
    states = start.detach().numpy().swapaxes(2, 3)
    # Rows that lie a power of two apart would compete for the same few lines of the cache.
    shape = (
        cases,
        rung.replicates,
        rung.sides * dim + rung.channels,
        padded + LANES * (padded % 256 == 0),
    )
    clouds = aligned(math.prod(shape), states.dtype).reshape(shape)
    for side in range(rung.sides):
        clouds[:, :, side * dim : (side + 1) * dim, : rung.particles] = states
    return {
        "clouds": clouds.reshape(filters, *shape[2:]),
        "increments": np.empty((filters, rung.channels, intervals)),
        "ess": np.empty((filters, rung.channels, intervals)),
        "moments": np.empty((filters, rung.sides, intervals, 2 * problem.outputs)),
        "lost": np.empty((filters, rung.sides, intervals), np.int32),
    }


def _by_case(array: np.ndarray, problem: Problem, axis: int = 0) -> Tensor:
    shape = (*array.shape[:axis], problem.cases, -1, *array.shape[axis + 1 :])
    return torch.from_numpy(array.reshape(shape))


def _unpack(clouds: np.ndarray, problem: Problem, rung: Rung) -> tuple[Tensor, Tensor]:
    cloud = _by_case(clouds, problem, clouds.ndim - 3)[..., : rung.particles]
    states = cloud[..., : -rung.channels, :].unflatten(-2, (rung.sides, -1)).mT
    return states, cloud[..., -rung.channels :, :]
