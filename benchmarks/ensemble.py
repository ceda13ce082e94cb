"""The ensemble Kalman filters: cost against error, accuracy on Lorenz-96, and 1,000 dimensions.

python -m benchmarks.ensemble [--quick]
"""

import argparse
import math
import subprocess
import sys
import time
import warnings

import numpy as np
import torch

import torchmlpf as ml
from benchmarks.slopes import Curve
from benchmarks.speed import peak_megabytes
from tests import oracles


def cost_against_mse(finest=range(1, 7), replicates=24, rows=10, seed=0):
    """`{"single": curve, "multilevel": curve}` on OU, against Kalman's filter in continuous time.

    Each level halves the error. One filter gets `8 * 4**L` members; the multilevel filter gets as
    many on level 0, and `2**1.5` times fewer on each level above.
    """
    values = oracles.simulate("ou", rows)
    exact = oracles.ou_filter(values, None).mean
    model = ml.models.OrnsteinUhlenbeck()
    data = ml.Observations(torch.tensor(values, dtype=torch.float32), dt=0.5)
    points = {"single": [], "multilevel": []}
    for top in finest:
        sizes = [math.ceil(8 * 4**top * 2 ** (-1.5 * level)) for level in range(top + 1)]
        for name, rungs in (("single", ([top], sizes[:1])), ("multilevel", (top, sizes))):
            result = ml.multilevel_enkf(
                model, data, *rungs, replicates=replicates, seed=seed + top, progress=False
            )
            squares = np.mean((result.replicates.mean.numpy() - exact) ** 2, (1, 2))
            points[name].append(((result.cost - result.pilot_cost) / replicates, squares))
    return {name: Curve.of(own) for name, own in points.items()}


def twin_experiment(model, rows, level, seed):
    """True states every 0.05, and data drawn from them."""
    times = 0.05 * np.arange(1, rows + 1)
    truth = ml.simulate(model, times, level, engine="torch", seed=seed, progress=False)
    return truth.states, ml.Observations(truth.observations, dt=0.05)


def analysis_rmse(mean, states):
    """The time average of the error's root mean square over components, after the first fifth."""
    return (mean - states)[..., len(states) // 5 :, :].square().mean(-1).sqrt().mean(-1)


def lorenz_96(rows, replicates=8):
    """The analysis RMSE of each of several 40-member filters."""
    model = ml.models.Lorenz96(sigma=1e-3)
    states, data = twin_experiment(model, rows, level=5, seed=0)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The replicates' log-likelihoods")
        result = ml.enkf(
            model, data, 5, 40, inflation=1.06, replicates=replicates, seed=1, progress=False
        )
    return analysis_rmse(result.replicates.mean, states)


def large(dim, rows, localisation):
    """Seconds, the process's peak megabytes, and the analysis RMSE, with 100 members."""
    model = ml.models.Lorenz96(dim=dim)
    states, data = twin_experiment(model, rows, level=3, seed=0)
    start = time.perf_counter()
    with warnings.catch_warnings():
        if localisation is None:  # 100 members cannot follow it, as the RMSE shows
            warnings.simplefilter("ignore", ml.FilterWarning)
        result = ml.enkf(
            model, data, 3, 100, inflation=1.03, localisation=localisation, seed=1, progress=False
        )
    return time.perf_counter() - start, peak_megabytes(), float(analysis_rmse(result.mean, states))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that it runs")
    parser.add_argument("--large", nargs=3, type=int, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.large:
        dim, rows, reach = arguments.large
        return print(*large(dim, rows, reach or None))

    quick = arguments.quick
    if quick:
        print("These sizes are too small for the targets.\n")
    curves = cost_against_mse(range(1, 4), 8) if quick else cost_against_mse()
    for (name, curve), target in zip(curves.items(), (-3, -2), strict=True):
        finest = Curve(curve.cost[-3:], curve.squares[-3:])
        print(
            f"OU, {name}: cost grows as rmse^{2 * curve.slope()[0]:.2f}, and as "
            f"rmse^{2 * finest.slope()[0]:.2f} on the finest three levels (target about {target})"
        )

    rows = 50 if quick else 1000
    errors = lorenz_96(rows)
    print(
        f"\nLorenz-96, 40 members, inflation 1.06, {rows} observations: analysis RMSE "
        f"{errors.mean():.3f}, from {errors.min():.3f} to {errors.max():.3f} over {len(errors)} "
        "filters (target at most 0.25)"
    )

    dim, rows = (200, 10) if quick else (1000, 200)
    print(f"\nLorenz-96, {dim} variables, 100 members, {rows} observations, level 3")
    for reach in (0,) if quick else (0, 20):
        # A process of its own, so that the peak is this run's.
        command = [
            sys.executable,
            "-m",
            "benchmarks.ensemble",
            "--large",
            *map(str, (dim, rows, reach)),
        ]
        output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
        seconds, megabytes, error = map(float, output.split())
        print(
            f"localisation={reach or None}: {seconds:.1f} s, analysis RMSE {error:.2f}, peak "
            f"{megabytes:.0f} MB with torch itself (target under 1000)"
        )


if __name__ == "__main__":
    main()
