"""Cost against error on a path: the filter, the multilevel filter and both unbiased estimators.

python -m benchmarks.zakai [--quick]

The four models and the settings are those of section 5 of Ruzayqat and Jasra, "Unbiased estimation
of the solution to Zakai's equation": `h(x) = φ(x) = x`, data that are Brownian motion up to time
50, Euler's scheme, maximal coupling, and resampling at a quarter of the particles. For each finest
level `L`, the sizes grow as the theory asks for an MSE of order `2**-L`. The error is that of
`γ(φ)`, over `γ(1)`, against a grid filter on the data's own grid. One path's bias is erratic in
the level, so the MSE is averaged over paths. Costs are particle-steps, not times.

Two more rows have the sorted coupling, with the sizes and the probabilities that suit it. A last
table compares the library's own defaults at equal error. `benchmarks.zakai_levels` explains the
slopes.
"""

import argparse
import math
import warnings
from dataclasses import dataclass

import numpy as np
import torch

import torchmlpf as ml
from benchmarks.slopes import Curve
from tests import oracles
from tests.oracles.paths import grid_path_filter
from torchmlpf.tables import table

HORIZON, GRID_LEVEL = 50, 10
SPACING = 2.0**-GRID_LEVEL
METHODS = ("filter", "multilevel", "single_term", "coupled_sum")
METHODS += ("multilevel, sorted", "coupled_sum, sorted")
PARTICLES, SAMPLES = 32, 2  # times 2**L


def sensed(base, **parameters):
    class Sensed(base):
        def sensor(self, t, x):
            return x

    return Sensed(**parameters)


@dataclass(frozen=True)
class Example:
    """A model, and the same for the grid filter, whose state is `log x` if `sensor` is `exp`."""

    model: ml.Diffusion
    constant: bool
    drift: object
    diffusion: object
    grid: np.ndarray
    sensor: object = np.positive

    @property
    def cloud(self):
        """The particles of each filter of an unbiased estimator."""
        return 100 if self.constant else 200

    def exact(self, values, level):
        """Return `log γ(1)` and the filter's mean at the end of each path."""
        return grid_path_filter(
            self.drift, self.diffusion, values, level, dt=SPACING, start=0.0, grid=self.grid,
            sensor=self.sensor,
        )  # fmt: skip


EXAMPLES = {
    "OU": Example(
        sensed(ml.models.OrnsteinUhlenbeck), True, np.negative, lambda x: 0.5,
        np.linspace(-3, 3, 121),
    ),
    "Langevin": Example(
        sensed(ml.models.Langevin, sigma=0.5), True, lambda x: -5.5 * x / (10 + x**2),
        lambda x: 0.5, np.linspace(-4, 4, 161),
    ),
    "GBM": Example(
        sensed(ml.models.GeometricBrownianMotion, mu=0.05), False, lambda x: 0.03, lambda x: 0.2,
        np.linspace(-10, 2, 301), np.exp,
    ),
    "NLM": Example(
        sensed(ml.models.NLM), False, np.negative, lambda x: (1 + x**2) ** -0.5,
        np.linspace(-4, 4, 161),
    ),
}  # fmt: skip


def brownian_paths(count, horizon):
    """Return the values of the paths, and the same as data."""
    shape = count, horizon << GRID_LEVEL
    changes = np.random.default_rng(0).normal(0, math.sqrt(SPACING), shape)
    values = np.pad(changes.cumsum(1), ((0, 0), (1, 0))).astype(np.float32)
    return values, [ml.ObservedPath(torch.from_numpy(path), SPACING) for path in values]


def multilevel_sizes(level, full_rate):
    """Return the paper's sizes for pairs whose variance falls as the step, or else as its root."""
    steps = 2.0 ** -np.arange(level + 1)
    shares = level * steps if full_rate else steps[-1] ** -0.25 * steps**0.75
    return np.ceil(PARTICLES * 2**level * shares).astype(int)


def estimates(example, method, data, level, runs):
    """`(paths, runs)` independent estimates of `γ(φ)` at the end, and the cost of one."""
    model, size = example.model, PARTICLES * 2**level
    method, _, ordered = method.partition(", ")
    settings = {"coupling": ordered or "maximal", "ess_threshold": 0.25, "progress": False}
    options = {**settings, "replicates": runs, "seed": level}
    if method == "filter":
        results = [ml.particle_filter(model, data, level, size, **options)]
    elif method == "multilevel":
        sizes = multilevel_sizes(level, example.constant or ordered).tolist()
        results = [ml.multilevel_filter(model, data, level, sizes, **options)]
    else:
        # The paths of one call would share their levels, so each gets a call of its own.
        results = [
            ml.unbiased_filter(
                model, [path], method, samples=runs * SAMPLES * 2**level, max_level=level,
                particles=example.cloud, seed=level * len(data) + i,
                probabilities=None if ordered else "paper", **settings,
            )
            for i, path in enumerate(data)
        ]  # fmt: skip
    values = torch.cat([r.replicates.unnormalized[..., -1, 0].value for r in results], 1)
    cost = sum(result.cost for result in results) / (runs * len(data))
    return values.reshape(runs, -1, len(data)).mean(1).T.numpy(), cost


def measure(quick=False):
    """`{model: {method: Curve}}`; a curve's points are its `cost` and its `mse`."""
    levels, paths, runs = (np.arange(1, 4), 3, 2) if quick else (np.arange(1, 7), 16, 3)
    values, data = brownian_paths(paths, 10 if quick else HORIZON)
    curves = {}
    for name, example in EXAMPLES.items():
        log_mass, mean = example.exact(values, GRID_LEVEL)
        curves[name] = {}
        for method in METHODS:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ml.FilterWarning)  # the least sizes are rough
                count = runs if method.startswith(("single_term", "coupled_sum")) else 4 * runs
                found = [estimates(example, method, data, int(level), count) for level in levels]
            moments, cost = map(np.array, zip(*found, strict=True))
            errors = moments / np.exp(log_mass)[:, None] - mean[:, None]
            curves[name][method] = Curve(cost, (errors**2).mean(2))  # a path is a trial
    return curves


def at_equal_error(quick=False):
    """With default settings: each estimator's cost over that of `multilevel_filter(rmse=)`.

    The multilevel filter is asked for the coupled sum's standard error, and its cost has its pilot.
    """
    ou = oracles.simulate("ou", 100)
    linear = sensed(ml.models.OrnsteinUhlenbeck, sigma=1.5, x0=1.0)
    cases = {
        "OU, 10 rows": (ml.models.OrnsteinUhlenbeck(), ml.Observations(ou[:10], dt=0.5)),
        "OU, 100 rows": (ml.models.OrnsteinUhlenbeck(), ml.Observations(ou, dt=0.5)),
        "NLM, 10 rows": (ml.models.NLM(), ml.Observations(oracles.simulate("nlm", 10), dt=0.5)),
        "OU, path to time 10": (linear, ml.ObservedPath(oracles.simulate_path(10), 1 / 256)),
    }
    options, rows = {"seed": 0, "dtype": torch.float32, "progress": False}, []
    for name, (model, data) in list(cases.items())[: 1 if quick else None]:
        results = [
            ml.unbiased_filter(model, data, method, samples=1000 if quick else 10_000, **options)
            for method in ("coupled_sum", "single_term")
        ]
        error = float(results[0].stderr.log_likelihood)
        cost = ml.multilevel_filter(model, data, rmse=error, proposal="bootstrap", **options).cost
        ratios = [r.cost * float(r.stderr.log_likelihood / error) ** 2 / cost for r in results]
        rows.append([name, f"{error:.2g}", f"{cost:.2g}", *(f"{ratio:.1f}" for ratio in ratios)])
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args().quick
    for name, curves in measure(quick).items():
        rows, at = [], curves["filter"].mse[-1]
        for method, curve in curves.items():
            (slope, error), (log_cost, spread) = curve.slope(), curve.log_cost(at)
            # The variance falls at rate 1 if sorted; otherwise the paper's bound is 1/2.
            theory = "-2" if method == "filter" else "-1" if "sorted" in method else "-1.5"
            rows.append([
                method, f"{slope:.2f} ± {error:.2f}", theory,
                f"{math.exp(log_cost):.1e} ×/÷ {math.exp(spread):.1f}",
                " ".join(f"{c:.0e}:{m:.0e}" for c, m in zip(curve.cost, curve.mse, strict=True)),
            ])  # fmt: skip
        header = [
            name,
            "slope",
            "limit, logs aside",
            f"fitted cost at MSE {at:.1e}",
            "cost:MSE by level",
        ]
        print(table(header, rows), end="\n\n")
    header = ["defaults", "error", "multilevel cost", "coupled_sum over it", "single_term over it"]
    print(table(header, at_equal_error(quick)))


if __name__ == "__main__":
    main()
