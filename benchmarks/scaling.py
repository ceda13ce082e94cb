"""How the time grows with the accuracy, the sizes and the ranks, and how long a start takes.

python -m benchmarks.scaling [--only accuracy|rows|sizes|start|ranks]
"""

from __future__ import annotations

import argparse
import functools
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist

import torchmlpf as ml
from benchmarks.field import STUDIES, Study
from benchmarks.problems import load
from benchmarks.speed import peak_megabytes
from tests import oracles

OU = Study("OU", ml.models.OrnsteinUhlenbeck(), 100, 0.5)
# For each proposal: a model, and the particles on its lowest level.
LADDERS = {"guided": (STUDIES["neuron"], 256), "bootstrap": (OU, 2048)}
REPLICATES = 16

START = """
import time, torch
start = time.perf_counter()
import torchmlpf as ml
data = ml.Observations(ml.models.treasury_bill_rates(), dt=0.25)
ml.particle_filter(ml.models.CIR(), data, level=2, particles=1000, engine="fused", progress=False)
print(time.perf_counter() - start)
"""


def seconds(call: Callable[[int], object], repeats: int = 3) -> list[float]:
    times = []
    for seed in range(repeats):
        start = time.perf_counter()
        call(seed)
        times.append(time.perf_counter() - start)
    return times


def accuracy() -> None:
    requests = (0.008, 0.004, 0.002)
    for study in (STUDIES["lynx_hare"], STUDIES["neuron"], OU):
        data = study.simulated()

        def run(rmse: float, seed: int, model=study.model, data=data) -> ml.FilterResult:
            return ml.multilevel_filter(model, data, rmse=rmse, seed=seed, progress=False)

        proposal = run(requests[0], 0).proposal
        times = np.array([np.mean(seconds(functools.partial(run, r), 4)) for r in requests])
        print(
            f"{study.title}, {proposal}: {np.round(times, 2)} s at rmse {requests}. Halving it "
            f"costs {np.round(times[1:] / times[:-1], 1)} times (target: at most 4.4)"
        )


def ladder(proposal: str, count: int) -> Callable[[int], object]:
    """Return a warm call from a seed, which runs given levels on `count` rows."""
    study, particles = LADDERS[proposal]
    data = study.simulated(rows=count)
    options = {"replicates": REPLICATES, "proposal": proposal, "progress": False}

    def run(seed: int, data: ml.Observations = data) -> object:
        return ml.multilevel_filter(study.model, data, range(3, 7), particles, seed=seed, **options)

    run(0, study.simulated(rows=5))
    return run


def peak_growth(run: Callable[[int], object]) -> float:
    """Return the megabytes that a call adds to this process at its peak. It needs Linux."""
    Path("/proc/self/clear_refs").write_text("5")  # This forgets the peak so far.
    before = peak_megabytes()
    run(0)
    return peak_megabytes() - before


def added_megabytes(maker: str, *arguments: object) -> float:
    """Measure `peak_growth` in a new process, for the call that the function `maker` returns."""
    module = maker.rpartition(".")[0]
    code = f"import {module}, benchmarks.scaling as s; print(s.peak_growth({maker}(*{arguments})))"
    # Left alone, malloc would serve the call from what the warm-up has freed.
    exact = os.environ | {"MALLOC_MMAP_THRESHOLD_": "4096", "MALLOC_TRIM_THRESHOLD_": "0"}
    return float(subprocess.check_output([sys.executable, "-c", code], env=exact))


def rows() -> None:
    for proposal, (study, _) in LADDERS.items():
        times, memory = [], []
        for count in (100, 1000):
            times.append(1e3 * min(seconds(ladder(proposal, count))) / REPLICATES)
            added = added_megabytes("benchmarks.scaling.ladder", proposal, count)
            memory.append(added / REPLICATES)
        for unit, (short, long) in {"ms": times, "MB at the peak": memory}.items():
            print(
                f"{study.title}, {proposal}, per replicate: {short:.3g} {unit} for 100 rows and "
                f"{long:.3g} for 1,000, or {long / short:.1f} times (target: at most 12)"
            )


def sizes() -> None:
    values, model = oracles.simulate("nlm", 1000).tolist(), ml.models.NLM()

    def timed(engine: str, rows: int, **options: int) -> float:
        data = ml.Observations(values[:rows], dt=0.5)
        return min(
            seconds(
                lambda seed: ml.multilevel_filter(
                    model,
                    data,
                    levels=3,
                    coupling="sorted",
                    engine=engine,
                    seed=seed,
                    progress=False,
                    **options,
                ),
                3 if engine == "fused" else 2,
            )
        )

    for engine, particles in (("fused", 20_000), ("torch", 4000)):
        base = {"rows": 100, "particles": particles, "replicates": 2}
        once = timed(engine, **base)
        ratios = [
            f"{name} {timed(engine, **base | {name: 10 * base[name]}) / once:.1f}" for name in base
        ]
        print(f"{engine}: ten times the {', '.join(ratios)} times the time (target: at most 12)")


def start() -> None:
    times = [float(subprocess.check_output([sys.executable, "-c", START])) for _ in range(4)]
    print(f"A later process starts in {np.median(times[1:]):.1f} s beyond torch (target: under 3)")


def as_rank() -> None:
    """The same three calls, on however many one-thread ranks `torchrun` started."""
    torch.set_num_threads(1)
    dist.init_process_group("gloo")
    problem = load("ou")
    shared = {"group": dist.group.WORLD, "progress": False}
    prior = {
        "theta": torch.distributions.Exponential(1.0),
        "sigma": torch.distributions.Exponential(2.0),
    }
    given = problem.model, problem.data
    calls = [
        lambda seed: ml.multilevel_filter(
            *given, levels=5, particles=40_000, replicates=32, coupling="sorted", seed=0, **shared
        ),
        lambda seed: ml.unbiased_filter(*given, samples=6000, max_level=6, seed=0, **shared),
        lambda seed: ml.pmmh(
            *given, prior, level=5, particles=256, samples=500, warmup=200, seed=0, **shared
        ),
    ]
    times = [min(seconds(call, 2)) for call in calls]
    if dist.get_rank() == 0:
        print(*times)
    dist.destroy_process_group()


def ranks() -> None:
    launch = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nnodes",
        "1",
        "--master-addr",
        "127.0.0.1",
    ]
    times = [
        subprocess.check_output(
            [*launch, "--nproc-per-node", count, "-m", "benchmarks.scaling"],
            env=os.environ | {"OMP_NUM_THREADS": "1"},
        )
        .splitlines()[-1]
        .split()
        for count in "12"
    ]
    for name, one, two in zip(
        ("multilevel_filter", "unbiased_filter", "pmmh"), *np.array(times, float), strict=True
    ):
        print(
            f"{name}: {one:.1f} s on one rank, {two:.1f} s on two: {one / two:.2f}x (target: 1.7)"
        )


def main() -> None:
    if "LOCAL_RANK" in os.environ:
        return as_rank()
    parts = {part.__name__: part for part in (accuracy, rows, sizes, start, ranks)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(parts))
    for name in parser.parse_args().only or parts:
        parts[name]()


if __name__ == "__main__":
    main()
