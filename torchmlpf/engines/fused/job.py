"""Lays out a rung as the kernel's job, and gives that to threads."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ... import seeds
from ...compiler.cpu.block import LANES
from ...compiler.cpu.programs import Program
from ...problem.problem import Problem
from ...steps.levy import jumps
from ...steps.step import table_shift
from ..run import Callback, History, Report, Run
from ..rung import Rung, Schedule
from .kernel import layout as at
from .kernel import standard
from .kernel.loop import kernel
from .kernel.native import give_way_address

_TABLES = (
    ("table", "table_length", "table_shift", "row_table"),
    ("coarse_table", "coarse_length", "coarse_shift", "coarse_row_table"),
)
_GIVE_WAY = give_way_address()
_HISTORY_BYTES = 2**24
# These count operations of the compiled programs, of which a core does some 2e10 in a second.
_WORTH_A_THREAD = 3e6
_LONG_RUN = 2e9


class Job:
    """One rung as the kernel is to run it, with the arrays for its results.

    Args:
        code: the programs by their names in the kernel's job, and any sizes of `tangents`.
        start: the first states, and any log-weights, as `Rung.start` gives them.
    """

    def __init__(
        self,
        problem: Problem,
        rung: Rung,
        seed: int,
        code: Mapping[str, Program | int],
        start: tuple[Tensor, Tensor | None],
    ) -> None:
        self.problem, self.rung, self.seed = problem, rung, seed
        schedule = Schedule.of(problem, rung)
        programs = {name: part for name, part in code.items() if isinstance(part, Program)}
        fields: dict[str, Any] = {**_inputs(problem, rung, schedule), **code}
        fields |= {name: program.address for name, program in programs.items()}
        fields |= _allocate(problem, rung, *start, fields)
        fields["stride"] = fields["clouds"].shape[-1]
        fields["remembers"] = "weigh" in programs and 1 in programs["weigh"].reads
        fields["remembers"] |= rung.step.proposal.remembers
        moving = sum(programs[name].size for name in ("step", "jump") if name in programs)
        each_row = sum(program.size for program in programs.values()) - moving
        work = (moving + 35 * problem.dynamics.noise_dim) * schedule.steps
        work += each_row * problem.series.rows * problem.batch_size
        self.fields, self._programs = fields, programs
        self._work = work * rung.replicates * fields["stride"]

    def keep(self, wanted: np.ndarray) -> None:
        """Have the next run keep the clouds `wanted`, `(W, F)`, in new arrays and in that order."""
        clouds, rung, count = self.fields["clouds"], self.rung, int(wanted.sum())
        height = rung.sides * self.problem.dynamics.dim + rung.channels
        self.fields |= {
            "kept": np.where(wanted, wanted.cumsum(dtype=np.int64).reshape(wanted.shape) - 1, -1),
            "history": np.empty((count, height, clouds.shape[-1]), clouds.dtype),
            "lineage": np.empty((count, rung.sides, clouds.shape[-1]), np.int32),
        }

    def run(self, report: Report, first: int = 0, last: int | None = None) -> None:
        """Run the intervals from `first` to `last`; by default, all."""
        rows, filters = self.problem.series.rows, self.fields["filters"]
        last = rows if last is None else last
        _launch(
            self.fields | {"first": first, "last": last},
            seeds.derive(self.seed, "fused"),
            self._work * (last - first) / rows,
            lambda done: report((first + done / filters) / rows),
        )

    def run_showing(self, callback: Callback, report: Report) -> None:
        """Run all intervals, but pause every few rows to show their clouds to the `callback`."""
        problem, rung, clouds = self.problem, self.rung, self.fields["clouds"]
        rows, window = problem.series.rows, max(1, _HISTORY_BYTES // clouds.nbytes)
        for first in range(0, rows, window):
            last = min(first + window, rows)
            self.keep(np.ones((last - first, len(clouds)), bool))
            self.run(report, first, last)
            history, lineage = (
                self.fields[name].reshape(last - first, len(clouds), *self.fields[name].shape[1:])
                for name in ("history", "lineage")
            )
            ancestors = _by_entry(lineage[..., : rung.particles].astype(np.int64), problem, 1)
            callback(History(first, *_unpack(history, problem, rung), ancestors))
            report(last / rows)

    def by_entry(self, name: str) -> Tensor:
        """Return one of the job's arrays, with the axes `(B, R)` in place of the filters."""
        return _by_entry(self.fields[name], self.problem)

    def result(self) -> Run:
        mean, variance = self.by_entry("moments").chunk(2, -1)
        increments, ess, lost = map(self.by_entry, ("increments", "ess", "lost"))
        last_cloud = _unpack(self.fields["clouds"], self.problem, self.rung)
        return Run(self.rung, increments, ess, mean, variance.clamp_(min=0), lost, *last_cloud)


def _array(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.detach().numpy(), dtype=np.float64)


def _padded(particles: int) -> int:
    return -(-particles // LANES) * LANES


def _inputs(
    problem: Problem, rung: Rung, schedule: Schedule
) -> dict[str, int | float | np.ndarray]:
    dynamics, series, constants = problem.dynamics, problem.series, _constants(problem, schedule)
    grid, source, threshold = series.grid, rung.step.noise, rung.resampler.threshold
    clock = jumps.clock_parts(dynamics, rung.sides) if dynamics.jump_dim else [source.quasi_random]
    fields: dict[str, int | float | np.ndarray] = {
        "real": dynamics.dtype.itemsize,
        "filters": problem.batch_size * rung.replicates,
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
        "uniforms": source.uniforms(dynamics),
        "clock": sum(clock),
        "intervals": series.rows,
        "segments": grid.steps.shape[1],
        "method": at.METHODS.index(rung.method.name),
        "threshold": 2.0 if threshold == 1 else threshold,
        "discount": rung.discount,
        "give_way": _GIVE_WAY,
        "knots": np.ascontiguousarray(grid.knots, np.float64),
        "counts": np.ascontiguousarray(schedule.counts, np.int64),
        "first_segment": np.ascontiguousarray(grid.first_segment, np.int64),
        "lengths": np.ascontiguousarray(series.lengths, np.int64),
        "constants": constants,
        "constants_width": constants.shape[1],
    }
    if source.quasi_random:
        fields["generators"] = standard.generators()
    if not series.is_path:
        fields["values"] = _array(series.values.to(dynamics.dtype))
    if grid.restarts is not None:
        fields["restarts"] = grid.restarts.astype(float, "C")
        fields["accumulators"] = len(dynamics.accumulators)
    if series.events is not None:
        fields["events"] = _array(series.events.to(dynamics.dtype))
        fields["event_numbers"] = np.ascontiguousarray(grid.events, np.int64)
        fields["event_count"], fields["event_width"] = series.events.shape[1:]
    for side, names in enumerate(_TABLES[: rung.sides]):
        if (table := rung.step.table(dynamics, series, rung.level - side)) is not None:
            first_step = np.ascontiguousarray(grid.first_step(rung.level), np.int64)
            shift = table_shift(table, int(first_step[-1]))
            fields |= dict(zip(names, (_array(table), table.shape[1], shift), strict=False))
            fields |= {"first_step": first_step, "table_width": table.shape[2]}
        if (table := rung.step.row_table(dynamics, series, rung.level - side)) is not None:
            fields |= {names[-1]: _array(table), "row_width": table.shape[2]}
    return fields


def _constants(problem: Problem, schedule: Schedule) -> np.ndarray:
    """Return each batch entry's constants `(B, P)`, in the order that `ModelPrograms` expects."""
    dynamics, batch_size = problem.dynamics, problem.batch_size
    parts = [(value, name in dynamics.params) for name, value in dynamics.arguments().items()]
    if problem.series.scale is not None:
        parts.append((problem.series.scale, True))
    if schedule.truncation is not None:
        parts += [(value, True) for value in vars(schedule.truncation).values()]
    rows = [_array(value).reshape(batch_size if by_entry else 1, -1) for value, by_entry in parts]
    start = len(dynamics.accumulators)  # The kernel writes their flags here.
    constants = np.zeros((batch_size, start + sum(row.shape[1] for row in rows)))
    for row in rows:
        constants[:, start : start + row.shape[1]] = row
        start += row.shape[1]
    return constants


def _allocate(
    problem: Problem, rung: Rung, start: Tensor, log_ratio: Tensor | None, sizes: Mapping[str, Any]
) -> dict[str, np.ndarray]:
    dynamics, intervals, batch_size = problem.dynamics, problem.series.rows, problem.batch_size
    filters, dim, padded = batch_size * rung.replicates, dynamics.dim, _padded(rung.particles)
    states, weights = start.detach().numpy().swapaxes(2, 3), rung.sides * dim
    # Rows that lie a power of two apart would compete for the same few lines of the cache.
    shape = (
        batch_size,
        rung.replicates,
        weights + rung.channels + sizes.get("tangent_rows", 0),
        padded + LANES * (padded % 256 == 0),
    )
    clouds = _aligned(math.prod(shape), states.dtype).reshape(shape)
    for side in range(rung.sides):
        clouds[:, :, side * dim : (side + 1) * dim, : rung.particles] = states
    if log_ratio is not None:
        own = slice(weights, weights + rung.channels)
        clouds[:, :, own, : rung.particles] = log_ratio.detach().numpy()[:, :, None]
    return {
        "clouds": clouds.reshape(filters, *shape[2:]),
        "increments": np.empty((filters, rung.channels, intervals)),
        "ess": np.empty((filters, rung.channels, intervals)),
        "moments": np.empty((filters, rung.sides, intervals, 2 * problem.outputs)),
        "lost": np.empty((filters, rung.sides, intervals), np.int32),
        "deaths": np.empty((filters, intervals), np.int32),
        "tallies": np.zeros((filters, rung.sides, intervals, sizes.get("tally_width", 0))),
    }


def _by_entry(array: np.ndarray, problem: Problem, axis: int = 0) -> Tensor:
    shape = (*array.shape[:axis], problem.batch_size, -1, *array.shape[axis + 1 :])
    return torch.from_numpy(array.reshape(shape))


def _unpack(clouds: np.ndarray, problem: Problem, rung: Rung) -> tuple[Tensor, Tensor]:
    cloud = _by_entry(clouds, problem, clouds.ndim - 3)[..., : rung.particles]
    weights = rung.sides * problem.dynamics.dim
    states = cloud[..., :weights, :].unflatten(-2, (rung.sides, -1)).mT
    return states, cloud[..., weights : weights + rung.channels, :]


def _launch(
    fields: Mapping[str, int | float | np.ndarray],
    key: int,
    work: float,
    report: Callable[[int], None],
) -> None:
    """Run a job on as many threads as torch is set to use, and stop them on Ctrl-C.

    `report` is told now and then how many intervals are done, summed over the filters.
    """
    control = _aligned(24, np.int64)
    template = np.zeros((), at.JOB)
    _fill(template, {**fields, "control": control})
    filters, blocks = int(template["filters"]), int(template["blocks"])
    threads = max(1, min(torch.get_num_threads(), int(work / _WORTH_A_THREAD)))
    teams = control[at.NEXT_FILTER] = min(filters, threads)
    size = max(1, min(threads // teams, blocks // 2))
    jobs, space = [], []
    for team in range(teams):
        shared = _team_space(template)
        for member in range(size):
            own = _thread_space(template)
            own["scalars"][[at.KEY_LOW, at.KEY_HIGH]] = key % 2**32, key >> 32
            job = _aligned(at.JOB.itemsize, np.uint8).view(at.JOB)
            job[0] = template
            _fill(job, {**shared, **own, "filter": team, "member": member, "team": size})
            jobs.append(job)
            space.append((shared, own))

    # The kernel holds only addresses, so each thread holds the arrays: a second Ctrl-C may take
    # this frame away before they have stopped.
    def run(job: np.ndarray, done: threading.Event, _: object = (fields, control, space)) -> None:
        try:
            kernel()(job)
        finally:
            done.set()

    # Python sees Ctrl-C only in its main thread, so that thread takes no job in a long run.
    mine = jobs.pop() if work < _LONG_RUN else None
    # Ctrl-C within `join` can mark a running thread as ended, so each has an event to wait for.
    workers: list[tuple[threading.Thread, threading.Event]] = []
    try:
        for job in jobs:
            done = threading.Event()
            workers.append((threading.Thread(target=run, args=(job, done), daemon=True), done))
            workers[-1][0].start()
        if mine is not None:
            kernel()(mine)
        for _, done in workers:
            while not done.wait(0.1):
                report(int(control[at.DONE]))
    finally:
        control[at.HALT] = 1
        for thread, done in workers:
            # Ctrl-C may have come while a thread was starting, and then it may never run.
            if thread.ident is not None or done.wait(1.0):
                done.wait()
                thread.join()


def _fill(job: np.ndarray, fields: Mapping[str, int | float | np.ndarray]) -> None:
    for name, value in fields.items():
        job[name] = _address(value) if isinstance(value, np.ndarray) else value


def _address(array: np.ndarray) -> int:
    assert array.flags.c_contiguous
    return array.__array_interface__["data"][0]


def _aligned(size: int, dtype: np.dtype | type) -> np.ndarray:
    """Allocate zeros that start on a cache line and share no line with another array."""
    buffer = np.zeros(size + 128 // np.dtype(dtype).itemsize, dtype)
    start = -_address(buffer) % 64 // buffer.itemsize
    return buffer[start : start + size]


def _team_space(job: np.ndarray) -> dict[str, np.ndarray]:
    names = ("stride", "sides", "channels", "dim", "real", "blocks", "outputs")
    stride, sides, channels, dim, real, blocks, outputs = (int(job[name]) for name in names)
    rows = sides * dim + channels + int(job["tangent_rows"])
    return {
        "spare": _aligned(rows * stride * real, np.uint8),
        "block_tallies": _aligned(blocks * sides * int(job["tally_width"]), np.float64),
        "weights": _aligned(channels * stride, np.float64),
        "summaries": _aligned(channels * blocks * (at.MOMENTS + 3 * outputs), np.float64),
        "ancestors": _aligned(sides * stride, np.int32),
        "flat": _aligned(0 if job["method"] == at.SYSTEMATIC else 4 * sides * stride, np.float64),
        "barrier": _aligned(16, np.int64),
    }


def _thread_space(job: np.ndarray) -> dict[str, np.ndarray]:
    rows = job["sides"] * (1 + job["dim"]) + job["clock"] + 2 * job["noise_dim"] + job["uniforms"]
    scalars = at.DATA + job["width"] + job["table_width"] + job["event_width"]
    scalars += job["row_width"] + job["constants_width"]
    scalars = max(scalars, job["tally_slot"] + job["sides"] * job["tally_width"])
    return {
        "tile": _aligned(int(job["real"] * (rows * at.BLOCK + at.NOISE + at.DRAWN)), np.uint8),
        "scalars": _aligned(int(scalars), np.float64),
        "totals": _aligned(9, np.float64),
        "counters": _aligned(2 * 2**12 if job["method"] == at.SORTED else 0, np.int32),
        "shifts": _aligned(at.DRAWN, np.float64),
        "axes": _aligned(3 * 24, np.float64),
    }
