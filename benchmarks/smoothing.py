"""The smoother's true error beside what was asked for, and its cost against the number of rows.

python -m benchmarks.smoothing [--only accuracy|rows] [--seeds 10]
"""

from __future__ import annotations

import argparse
import math
import time
from collections.abc import Callable

import numpy as np
import torch
from torch.distributions import Normal, StudentT

import torchmlpf as ml
from benchmarks.field import STUDIES
from benchmarks.scaling import OU, added_megabytes, seconds
from tests import oracles
from tests.filters.smoothing.common import LINEAR, Well
from torchmlpf.tables import table


class Outliers(ml.models.OrnsteinUhlenbeck):
    def observation(self, t, x):
        return StudentT(2.0, x, 0.1)


class Drifting(ml.Diffusion):
    """A row is the sum of a quick component and of a level that hardly moves."""

    def initial(self):
        return 0.0, Normal(0.0, 1.0)

    def drift(self, t, x):
        return x * x.new_tensor([-1.0, 0.0])

    def diffusion(self, t, x):
        return x.new_tensor([0.5, 0.02])

    def observation(self, t, x):
        return Normal(x.sum(-1), 0.5)


def linear(model: oracles.LinearSDE) -> Callable:
    return lambda values: oracles.rts_smoother(model, values, None, dt=0.5)


def on_grid(drift: Callable, diffusion: Callable, log_density: Callable, edge: float) -> Callable:
    settings = {"start": 0.0, "grid": np.linspace(-edge, edge, 401), "dt": 0.5}
    return lambda y: oracles.grid_smoother(drift, diffusion, log_density, y, 10, **settings)


DRIFTING = oracles.LinearSDE(
    np.diag([-1.0, 0]), np.diag([0.5, 0.02]), H=[[1, 1]], R=0.25, start_covariance=np.diag([0, 1.0])
)
WELL = on_grid(
    lambda x: 2 * x * (1 - x * x),
    lambda x: 0.8,
    lambda y, x: -((y - x * x - x / 10) ** 2) / 0.08,
    3,
)
OUTLIERS = on_grid(
    lambda x: -x, lambda x: 0.5, lambda y, x: -1.5 * np.log1p(50 * (y - x) ** 2), 2.5
)
NLM = on_grid(lambda x: -x, lambda x: (1 + x * x) ** -0.5, lambda y, x: -abs(y - x) / 0.1**0.5, 4)
# For each case: the model, the rows, the exact smoother, the rmse and the proposal.
CASES = {
    "OU, 1,000 rows": (OU.model, 1000, linear(LINEAR), 0.01, None),
    "OU, no guide": (OU.model, 100, linear(LINEAR), 0.01, "bootstrap"),
    "NLM": (ml.models.NLM(), 100, NLM, 0.01, None),
    "outliers": (Outliers(), 100, OUTLIERS, 0.01, None),
    "two wells": (Well(), 40, WELL, 0.03, None),
    "a slow level": (Drifting(), 200, linear(DRIFTING), 0.01, None),
    "a slow level, no guide": (Drifting(), 200, linear(DRIFTING), 0.03, "bootstrap"),
}


def accuracy(seeds: int) -> None:
    rows = []
    for name, (model, count, oracle, rmse, proposal) in CASES.items():
        times = 0.5 * np.arange(1, count + 1)
        values = ml.simulate(model, times, 8, seed=0).observations.reshape(-1)
        data, exact = ml.Observations(values, dt=0.5), oracle(values.double().numpy())
        ml.smooth(model, data, 3, 2000, paths=0, proposal=proposal, progress=False)  # It compiles.
        began = time.process_time()
        results = [
            ml.smooth(model, data, rmse=rmse, proposal=proposal, seed=seed, progress=False)
            for seed in range(seeds)
        ]
        each = (time.process_time() - began) / seeds
        mean, variance, stderr, bias = (
            torch.stack([getattr(result, part) for result in results]).double().numpy()
            for part in ("mean", "variance", "stderr", "bias")
        )
        errors = mean - exact.mean, np.sqrt(variance) - np.sqrt(exact.variance)
        by_row = np.sqrt(np.mean(np.square(errors), 1)) / rmse
        covered = np.mean(abs(errors[0]) <= 2 * stderr + abs(bias))
        paths = torch.cat([result.paths for result in results]).double().numpy()
        scores = (paths.mean(0) - exact.mean) / np.sqrt(exact.variance / len(paths))
        figures = math.sqrt(np.mean(by_row**2)), by_row.max(), covered, np.mean(scores**2) ** 0.5
        guided = sum(result.proposal == "guided" for result in results)
        rows.append(
            [name, rmse, f"{guided}/{seeds}", f"{each:.1f}", *(f"{v:.2f}" for v in figures)]
        )
        print(*rows[-1], flush=True)
    header = ["rmse", "guided", "CPU s", "error / rmse", "at the worst row", "covered", "paths' z"]
    print(table(["", *header], rows))


def smoother(proposal: str, count: int) -> Callable[[int], object]:
    """Return a warm call from a seed, which smooths `count` rows at given sizes."""
    study, particles = (STUDIES["neuron"], 64) if proposal == "guided" else (OU, 2000)
    data = study.simulated(rows=count)

    def run(seed: int, data: ml.Observations = data) -> object:
        options = {"proposal": proposal, "seed": seed, "progress": False}
        return ml.smooth(study.model, data, 4, particles, **options)

    run(0, study.simulated(rows=40))
    return run


def rows() -> None:
    for proposal in ("guided", "bootstrap"):
        for counts in ((100, 1000), (1000, 10_000)):
            times = [min(seconds(smoother(proposal, n), 3 if n <= 1000 else 1)) for n in counts]
            memory = [added_megabytes("benchmarks.smoothing.smoother", proposal, n) for n in counts]
            for unit, (short, long) in {"s": times, "MB at the peak": memory}.items():
                print(
                    f"{proposal}: {short:.3g} {unit} for {counts[0]:,} rows and {long:.3g} for "
                    f"{counts[1]:,}, or {long / short:.1f} times (target: at most 12)"
                )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", choices=["accuracy", "rows"])
    parser.add_argument("--seeds", type=int, default=10)
    args = parser.parse_args()
    if args.only != "rows":
        accuracy(args.seeds)
    if args.only != "accuracy":
        rows()
