"""Estimates how much memory rungs need, and finds how much a call may take by default."""

from __future__ import annotations

import contextlib
import functools
import math
import os
from collections.abc import Sequence
from pathlib import Path

import torch
from torch.distributions import Distribution

from ..sde.dynamics import start_of
from ..sde.proposals.guided import Guided
from . import quantiles
from .guide.tables import LARGEST_TABLE
from .motion import SPAN
from .problem import Problem
from .rung import SEGMENT_ROWS, Rung

_SHARE = 0.75
_IF_UNKNOWN = 8e9
_PADDING = 16  # The fused engine rounds a cloud up to whole vectors.


def needed_bytes(
    problem: Problem, rungs: Sequence[Rung], fused: bool, pieces: Sequence[Rung] | None = None
) -> float:
    """Estimate the peak, for rungs that run one after another and whose results are all kept.

    Args:
        pieces: for each rung, the largest part of it that runs at once; by default all of it.
    """
    pieces = rungs if pieces is None else pieces
    kept = sum(_result_bytes(problem, rung) for rung in rungs)
    kept += sum(_cloud_bytes(problem, piece) for piece in pieces)
    if problem.gradient and torch.is_grad_enabled() and fused:
        kept += sum(_cloud_bytes(problem, rung) for rung in rungs)  # They keep their starts.
        kept += max(_tangent_bytes(problem, piece) for piece in pieces)
    elif problem.gradient and torch.is_grad_enabled():
        kept += sum(_graph_bytes(problem, rung) for rung in rungs)
    kept += max(_table_bytes(problem, rung) for rung in rungs)
    return kept + max(_working_bytes(problem, piece, fused) for piece in pieces)


def path_bytes(problem: Problem, paths: int) -> float:
    """Count a smoother's sample paths, with the copy that shuffles them."""
    state = problem.dynamics.dtype.itemsize * problem.dynamics.dim
    return 2.0 * problem.batch_size * paths * problem.series.rows * state


def _clouds(problem: Problem, rung: Rung) -> float:
    return float(problem.batch_size) * rung.replicates * rung.channels


def _result_bytes(problem: Problem, rung: Rung) -> float:
    """Count a run's entries for each row, with the copies that pooling its replicates makes."""
    row = 8 * (6 + 11 * problem.outputs)
    if rung.quantiles:  # twice, as the sketches are joined at the end
        points = len(quantiles.grid(rung.quantiles))
        row += 2 * points * problem.outputs * problem.dynamics.dtype.itemsize
    return _clouds(problem, rung) * problem.series.rows * row


def _cloud_bytes(problem: Problem, rung: Rung) -> float:
    particle = problem.dynamics.dtype.itemsize * problem.dynamics.dim + 8
    return _clouds(problem, rung) * (rung.particles + _PADDING) * particle


def _table_bytes(problem: Problem, rung: Rung) -> float:
    """Count a guide's tables: those of both sides, with the copies that are made of them."""
    if not isinstance(rung.step.proposal, Guided):
        return 0.0
    dynamics, steps = problem.dynamics, int(problem.series.grid.first_step(0)[-1])
    size = dynamics.dim * (1 + (dynamics.potential is not None))
    numbers = problem.batch_size * steps * 2.0 ** min(rung.level, 60) * size * (size + 4)
    return 32 * min(numbers, LARGEST_TABLE * (4 if dynamics.exact else 1))


def fitting_bytes(problem: Problem, level: int) -> float:
    """Estimate the memory of a fit, whose largest arrays are those two levels above its own."""
    dynamics, grid = problem.dynamics, problem.series.grid
    nodes = 4.0 * int(grid.first_step(level)[-1]) + problem.series.rows
    size = dynamics.dim * (1 + (dynamics.potential is not None))
    each = 24 * size * (size + 1) + 4 * size * dynamics.dim * dynamics.noise_dim * dynamics.general
    return 8 * problem.batch_size * (nodes * each + problem.series.rows * (size + 4) ** 4)


def _tangent_bytes(problem: Problem, rung: Rung) -> float:
    """Count what the fused engine's backward pass holds, for each number that is learned."""
    dynamics, filters = problem.dynamics, problem.batch_size * rung.replicates
    learned = sum(tensor.numel() for tensor in dynamics.of_entry(0).learned().values())
    remembers = dynamics.potential is not None or isinstance(rung.step.proposal, Guided)
    clouds = _cloud_bytes(problem, rung) * (1 + min(1, torch.get_num_threads() / filters))
    rows = 40 * _clouds(problem, rung) * problem.series.rows * (1 + problem.outputs)
    return (1 + learned) * (clouds * (1 + remembers) + rows)


def _graph_bytes(problem: Problem, rung: Rung) -> float:
    """Count what autograd keeps of each row, and of the time steps."""
    dynamics, steps = problem.dynamics, rung.cost(problem)
    if problem.recompute:  # Repeated steps are held a span or two at a time.
        steps = min(steps, 2.0 * SPAN * problem.batch_size * rung.replicates * rung.particles)
    matrix = dynamics.noise_dim * dynamics.general
    rows = 0.75 * problem.series.rows * _working_bytes(problem, rung, fused=False)
    return rows + steps * dynamics.dtype.itemsize * dynamics.dim * (12 + matrix)


def _working_bytes(problem: Problem, rung: Rung, fused: bool) -> float:
    """Count what a rung needs only while it runs.

    The factors bound the measured peaks of models of a few operations. The tensor engine needs
    more for a model that makes large tensors of its own, such as a wide neural network.
    """
    dynamics, filters = problem.dynamics, float(problem.batch_size * rung.replicates)
    state, history = dynamics.dtype.itemsize * dynamics.dim, 0.0
    if rung.lag or rung.quantiles:
        value = problem.outputs * dynamics.dtype.itemsize
        history = (rung.lag + 1) * (value + 8) + 32 * (1 + problem.outputs)
    if rung.smooths:  # At worst no row is settled before the last, and no path dies out.
        block = min(problem.series.rows, SEGMENT_ROWS)
        history = problem.series.rows * (state + 1) + block * (2 * state + 48 * problem.outputs)
    if fused:
        teams = min(filters, torch.get_num_threads())
        drawn = isinstance(start_of(dynamics.model_of(0)), Distribution)
        shared = teams * rung.channels * (state + 56) + drawn * filters * 4 * state
        return rung.particles * (shared + _clouds(problem, rung) * history)
    motion = state * (14 + 2 * dynamics.noise_dim * dynamics.general + 16 * bool(dynamics.jump_dim))
    if isinstance(rung.step.proposal, Guided):
        motion += state * (
            12 + 2 * dynamics.noise_dim * (2 + dynamics.noise_dim * dynamics.general)
        )
    weighing = problem.weighing_bytes or 112 * problem.series.width
    particle = motion + weighing + history + 24 * problem.outputs + 64
    return _clouds(problem, rung) * rung.particles * particle


def default_memory(device: torch.device) -> float:
    """Return three quarters of the device's memory, or of what a process limit still leaves."""
    if device.type == "cuda":
        return _SHARE * torch.cuda.get_device_properties(device).total_memory
    try:
        import resource

        page = os.sysconf("SC_PAGE_SIZE")
        room: list[float] = [page * os.sysconf("SC_PHYS_PAGES")]
    except (ImportError, ValueError, OSError):
        return _IF_UNKNOWN
    mapped = resident = data = 0
    with contextlib.suppress(OSError, ValueError):
        mapped, resident, _, _, _, data, _ = map(int, Path("/proc/self/statm").read_text().split())
    for cap, used in (
        (resource.getrlimit(resource.RLIMIT_AS)[0], mapped),
        (resource.getrlimit(resource.RLIMIT_DATA)[0], data),
        (container_limit(), resident),
    ):
        if cap > 0:
            room.append(cap - used * page)
    return _SHARE * max(min(room), 1)


@functools.cache
def container_limit(root: Path = Path("/")) -> float:
    """Return the lowest limit, in bytes, of this process's control group and those above it.

    Containers and batch schedulers set these, and the kernel kills a process that exceeds one.
    """
    limits, mount = [math.inf], root / "sys/fs/cgroup"
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            # Version 2 has one tree, and lists no controllers.
            tree, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
            own = Path(group.lstrip("/"))
            for folder in (own, *own.parents):
                with contextlib.suppress(OSError, ValueError):  # absent, or "max"
                    limits.append(int((mount / tree / folder / name).read_text()))
    return min(limits)
