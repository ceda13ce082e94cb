"""Does `rmse=` deliver? The true error against the exact limit, over many seeds.

python -m benchmarks.calibration [--quick] [--seeds N] [--only MODEL ...]
"""

from __future__ import annotations

import argparse
import math
import time
import warnings
from pathlib import Path

import numpy as np
import torch

import torchmlpf as ml
from benchmarks.problems import Problem, load
from torchmlpf.tables import table

# Two requests for each model and target. The means differ in scale: Langevin's is of exp(x).
REQUESTS = {
    "ou": {"log_likelihood": (0.1, 0.03), "mean": (0.01, 0.003)},
    "langevin": {"log_likelihood": (0.1, 0.03), "mean": (0.2, 0.06)},
    "nlm": {"log_likelihood": (0.1, 0.04), "mean": (0.02, 0.006)},
    "tbill": {"log_likelihood": (0.1, 0.04), "mean": (0.04, 0.015)},
    "stiff": {"log_likelihood": (0.3, 0.15), "mean": (0.02, 0.01)},
}


def study(problem: Problem, target: str, rmse: float, seeds: int) -> list[str]:
    errors, covered, pilot, warned = [], [], [], 0
    start = time.perf_counter()
    for seed in range(seeds):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = ml.multilevel_filter(
                problem.model,
                problem.data,
                rmse=rmse,
                proposal="bootstrap",
                target=target,
                functional=problem.functional,
                seed=seed,
                progress=False,
            )
        value, stderr, bias = (
            getattr(part, target).double().numpy() for part in (result, result.stderr, result.bias)
        )
        errors.append(value - getattr(problem.limit, target))
        covered.append(np.mean(np.abs(errors[-1]) <= 2 * stderr + np.abs(bias)))
        pilot.append(result.pilot_cost / result.cost)
        warned += bool(caught)
    ratio = math.sqrt(np.mean(np.square(errors), 0).max()) / rmse
    seconds = (time.perf_counter() - start) / seeds
    lowest = 1 / 3 if target == "log_likelihood" and np.mean(pilot) < 0.5 else 0
    met = lowest <= ratio <= 1.25 and np.mean(covered) >= 0.9
    figures = [f"{ratio:.2f}", f"{np.mean(covered):.1%}", f"{np.mean(pilot):.0%}", f"{seconds:.2f}"]
    return [problem.name, target, f"{rmse:g}", *figures, str(warned), "met" if met else "MISSED"]


def long_run() -> None:
    problem = load("nlm")
    start = time.perf_counter()
    result = ml.multilevel_filter(
        problem.model, problem.data, rmse=0.003, proposal="bootstrap", seed=0, progress=False
    )
    error = float(result.log_likelihood) - problem.limit.log_likelihood
    print(
        f"nlm at rmse 0.003: {time.perf_counter() - start:.0f} s, error {error:+.4f}, "
        f"{result.pilot_cost / result.cost:.1%} of the steps in the pilot (target: under 25%)"
    )


def plain_monte_carlo(seeds: int) -> None:
    """The cost of a European call under Milstein's scheme, against the error asked for."""
    model, requests = (
        ml.models.GeometricBrownianMotion(mu=0.05, x0=100.0),
        (0.008, 0.004, 0.002, 0.001),
    )

    def call(x: torch.Tensor) -> torch.Tensor:
        return math.exp(-0.05) * (x - 100).clamp(min=0)

    costs = [
        np.mean(
            [
                ml.expectation(
                    model, call, rmse=rmse, scheme="milstein", seed=seed, progress=False
                ).cost
                for seed in range(seeds)
            ]
        )
        for rmse in requests
    ]
    slope = np.polyfit(np.log(requests), np.log(costs), 1)[0]
    print(f"expectation with Milstein: cost grows as rmse^{slope:.2f} (target: about -2)")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="4 seeds, and no long run")
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--only", nargs="+", choices=list(REQUESTS))
    parser.add_argument("--data", type=Path, help="a folder of other series, as <model>.txt")
    options = parser.parse_args()
    seeds = 4 if options.quick else options.seeds
    rows = [
        study(load(name, options.data), target, rmse, seeds)
        for name in options.only or REQUESTS
        for target, requests in REQUESTS[name].items()
        for rmse in requests
    ]
    print(f"{seeds} seeds. Targets: RMSE at most 1.25 of the request, at least 90% covered.")
    header = ["model", "target", "request", "RMSE / request", "covered", "pilot", "s", "warned", ""]
    print(table(header, rows))
    if not options.only:
        plain_monte_carlo(1 if options.quick else 4)
    if not options.only and not options.quick:
        long_run()


if __name__ == "__main__":
    main()
