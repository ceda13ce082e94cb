"""Runs the kernel on as many threads as torch is set to use, and stops them on Ctrl-C."""

from __future__ import annotations

import threading
from collections.abc import Callable
from functools import partial

import numpy as np
import torch

from ...resampling.hilbert import curve_shape
from . import layout as at
from .layout import Cases, Own, Plan, Results, Shared

# In operations of the compiled programs, of which a core does some 2e10 in a second.
_WORTH_A_THREAD = 4e6
_WORTH_WATCHING = 2e9


def launch(
    kernel: Callable[..., None],
    plan: Plan,
    cases: Cases,
    results: Results,
    work: float,
    report: Callable[[int], None],
) -> None:
    """Run the plan. `report` is told now and then how many intervals of all filters are done."""
    filters, _, padded = results.clouds.shape
    threads = max(1, min(torch.get_num_threads(), int(work / _WORTH_A_THREAD)))
    teams = min(filters, threads)
    size = max(1, min(threads // teams, padded // (4 * at.BLOCK)))
    results.control[:] = 0
    results.control[at.NEXT_FILTER] = teams
    jobs = []
    for team in range(teams):
        shared = _shared(plan, results)
        for member in range(size):
            arguments = (
                plan,
                cases,
                results,
                shared,
                _own(plan, cases, results),
                team,
                member,
                size,
            )
            jobs.append(partial(kernel, *arguments))

    # Python sees Ctrl-C only in its main thread, which therefore sits a long run out.
    mine = jobs.pop() if work < _WORTH_WATCHING else None
    started: list[threading.Thread] = []
    try:
        for job in jobs:
            thread = threading.Thread(target=job, daemon=True)
            thread.start()
            started.append(thread)
        if mine is not None:
            mine()
        for thread in started:
            while thread.is_alive():
                thread.join(0.1)
                report(int(results.control[at.DONE]))
    finally:
        results.control[at.HALT] = 1
        for thread in started:
            thread.join()


def _apart(size: int, dtype: np.dtype | type) -> np.ndarray:
    """Zeros that start on a cache line and share none with another thread's."""
    spare = 64 // np.dtype(dtype).itemsize
    buffer = np.zeros(size + 2 * spare, dtype)
    start = -buffer.ctypes.data % 64 // buffer.itemsize
    return buffer[start : start + size]


def _shared(plan: Plan, results: Results) -> Shared:
    padded, channels = results.clouds.shape[2], results.increments.shape[1]
    blocks = -(-padded // at.BLOCK)
    return Shared(
        spare=np.empty_like(results.clouds[0]),
        weights=np.empty((channels, padded)),
        summaries=np.zeros((channels, blocks, at.MOMENTS + results.moments.shape[3])),
        ancestors=np.zeros((plan.sides, padded), np.int32),
        flat=np.empty((plan.sides, 0 if plan.method == at.SYSTEMATIC else 2 * padded)),
        order=np.empty((plan.sides, 2, padded if plan.method == at.SORTED else 0), np.int64),
        barrier=_apart(16, np.int64),
    )


def _own(plan: Plan, cases: Cases, results: Results) -> Own:
    channels, outputs = results.increments.shape[1], results.moments.shape[3] // 2
    rows = 2 * plan.sides * plan.dim + plan.clock + 2 * channels
    rows += max(2 * plan.noise_dim + plan.uniforms, outputs)
    return Own(
        tile=_apart(rows * at.BLOCK + at.NOISE + 8 * at.RANDOM_LANES, results.clouds.dtype),
        scalars=_apart(at.ROW_OF_DATA + cases.values.shape[2] + cases.constants.shape[1], float),
        totals=_apart(3 * channels, float).reshape(channels, 3),
        counters=_apart(2 * 2**12 if plan.method == at.SORTED else 0, np.int32),
        frame=_apart(2 * curve_shape(plan.dim)[0], float),
    )
