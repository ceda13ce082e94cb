"""Runs the kernel on as many threads as torch is set to use, and stops them on Ctrl-C."""

from __future__ import annotations

import threading
from collections.abc import Callable, Mapping

import numpy as np
import torch

from . import layout as at
from .cache import kernel

# In operations of the compiled programs, of which a core does some 2e10 in a second.
_WORTH_A_THREAD = 3e6
_WORTH_WATCHING = 2e9


def launch(
    fields: Mapping[str, int | float | np.ndarray],
    key: int,
    work: float,
    report: Callable[[int], None],
) -> None:
    """Run a job, given its fields but for those of teams and threads.

    `report` is told now and then how many intervals of all the filters are done.
    """
    control = aligned(24, np.int64)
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
            job = aligned(at.JOB.itemsize, np.uint8).view(at.JOB)
            job[0] = template
            _fill(job, {**shared, **own, "filter": team, "member": member, "team": size})
            jobs.append(job)
            space.append((shared, own))

    # The kernel holds only addresses, so each thread holds the arrays: a second Ctrl-C may take
    # this frame away before they have stopped.
    def run(job: np.ndarray, _: object = (fields, control, space)) -> None:
        kernel()(job)

    # Python sees Ctrl-C only in its main thread, which therefore sits a long run out.
    mine = jobs.pop() if work < _WORTH_WATCHING else None
    started: list[threading.Thread] = []
    try:
        for job in jobs:
            thread = threading.Thread(target=run, args=(job,), daemon=True)
            thread.start()
            started.append(thread)
        if mine is not None:
            run(mine)
        for thread in started:
            while thread.is_alive():
                thread.join(0.1)
                report(int(control[at.DONE]))
    finally:
        control[at.HALT] = 1
        for thread in started:
            thread.join()


def _fill(job: np.ndarray, fields: Mapping[str, int | float | np.ndarray]) -> None:
    for name, value in fields.items():
        job[name] = _address(value) if isinstance(value, np.ndarray) else value


def _address(array: np.ndarray) -> int:
    assert array.flags.c_contiguous
    return array.__array_interface__["data"][0]


def aligned(size: int, dtype: np.dtype | type) -> np.ndarray:
    """Zeros that start on a cache line and share none with another thread's."""
    buffer = np.zeros(size + 128 // np.dtype(dtype).itemsize, dtype)
    start = -_address(buffer) % 64 // buffer.itemsize
    return buffer[start : start + size]


def _team_space(job: np.ndarray) -> dict[str, np.ndarray]:
    names = ("stride", "sides", "channels", "dim", "real", "blocks", "outputs")
    stride, sides, channels, dim, real, blocks, outputs = (int(job[name]) for name in names)
    return {
        "spare": aligned((sides * dim + channels) * stride * real, np.uint8),
        "weights": aligned(channels * stride, np.float64),
        "summaries": aligned(channels * blocks * (at.MOMENTS + 3 * outputs), np.float64),
        "ancestors": aligned(sides * stride, np.int32),
        "flat": aligned(0 if job["method"] == at.SYSTEMATIC else 4 * sides * stride, np.float64),
        "barrier": aligned(16, np.int64),
    }


def _thread_space(job: np.ndarray) -> dict[str, np.ndarray]:
    rows = job["sides"] * (1 + job["dim"]) + job["clock"] + 2 * job["noise_dim"] + job["uniforms"]
    return {
        "tile": aligned(int(job["real"] * (rows * at.BLOCK + at.NOISE + at.DRAWN)), np.uint8),
        "scalars": aligned(int(at.DATA + job["width"] + job["constants_width"]), np.float64),
        "totals": aligned(9, np.float64),
        "counters": aligned(2 * 2**12 if job["method"] == at.SORTED else 0, np.int32),
        "axes": aligned(3 * 24, np.float64),
    }
