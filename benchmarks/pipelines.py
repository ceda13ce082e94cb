"""The memory of a backward pass, the cost of many series, and repeated calls of `Likelihood`.

python -m benchmarks.pipelines [--quick] [--only memory|series|calls]

The model is Ornstein–Uhlenbeck, with 100 observations in float32. A time is the best of several.
"""

import argparse
import subprocess
import sys
import time

import torch
from torch import nn

import torchmlpf as ml
from benchmarks.speed import peak_megabytes
from tests import oracles
from torchmlpf.models import OrnsteinUhlenbeck


def observed(rows):
    return ml.Observations(torch.tensor(oracles.simulate("ou")[:rows], dtype=torch.float32), dt=0.5)


def best_time(call, repeats=3):
    call()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def backward_megabytes(level, rows):
    """Peak memory of both passes on tensors, beyond a tiny call's. It needs a fresh process."""
    learned = {"theta": 1.0, "sigma": 0.5}
    model = OrnsteinUhlenbeck(**{k: nn.Parameter(torch.tensor(v)) for k, v in learned.items()})
    ml.Likelihood(model, 0, 100, engine="torch", seed=0)(observed(2)).backward()
    before = peak_megabytes()
    ml.Likelihood(model, level, 10_000, engine="torch", seed=0)(observed(rows)).backward()
    return peak_megabytes() - before


def memory(quick):
    command = [sys.executable, "-m", "benchmarks.pipelines", *["--quick"] * quick, "--probe"]
    low, high = (float(subprocess.check_output([*command, level])) for level in "48")
    print(f"Forward and backward, 10,000 particles: {low:.0f} MB at level 4, {high:.0f} MB at 8")
    print(f"  ratio {high / low:.2f} (target at most 2)")


def series(quick):
    count, rows = (100, 10) if quick else (1000, 100)
    model, grid = OrnsteinUhlenbeck(), 0.5 * torch.arange(1, rows + 1)
    values = observed(rows).values
    many = [ml.Observations(values.roll(i, 0), grid + i) for i in range(count)]
    print(f"{count:,} series of 100 particles against one of {100 * count:,}, at level 4")
    for engine in ("fused", "torch"):

        def seconds(data, particles, engine=engine):
            options = {"engine": engine, "seed": 0, "progress": False}
            return best_time(lambda: ml.particle_filter(model, data, 4, particles, **options), 2)

        one, all_ = seconds(many[0], 100 * count), seconds(many, 100)
        ratio = f"ratio {all_ / one:.2f} (target at most 1.5)"
        print(f"  {engine:6}{all_:7.3f} s against {one:.3f} s, {ratio}", flush=True)


def calls(quick):
    model, data, repeats = OrnsteinUhlenbeck(), observed(100), 3 if quick else 20
    likelihood = ml.Likelihood(model, 4, 128, seed=0)
    kept = best_time(lambda: likelihood(data, {"theta": 1.1}), repeats)
    anew = best_time(lambda: ml.particle_filter(model, data, 4, 128, seed=0), repeats)
    print("A repeated call without gradients, 128 particles at level 4")
    print(f"  Likelihood {kept * 1e3:.1f} ms, particle_filter {anew * 1e3:.1f} ms")


def main():
    parts = {"memory": memory, "series": series, "calls": calls}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that it runs")
    parser.add_argument("--only", choices=parts, help="run one part")
    parser.add_argument("--probe", type=int, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.probe is not None:
        print(backward_megabytes(args.probe, 5 if args.quick else 100))
        return
    print(f"torch {torch.__version__}, {torch.get_num_threads()} CPU threads")
    for name, part in parts.items():
        if args.only in (None, name):
            part(args.quick)


if __name__ == "__main__":
    main()
