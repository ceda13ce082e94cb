"""The biases and variances by level on the paths of `benchmarks.zakai`, and what follows from them.

python -m benchmarks.zakai_levels [--only OU NLM]

Every rung's estimate of `γ(φ)` is unbiased for its level, and the rungs are independent. So these
few numbers give the cost and the error of any choice of levels and sizes, without the noise of
running it. As there, errors are over `γ(1)`, and their squares are averaged over the paths.
"""

import argparse
import warnings
from dataclasses import dataclass

import numpy as np

import torchmlpf as ml
from benchmarks import zakai
from torchmlpf.tables import table

LEVELS, PATHS, REPLICATES = np.arange(9), 16, 32
FINEST = np.arange(1, 7)  # the finest levels over which `benchmarks.zakai` fits its slopes
ERRORS = (1e-3, 1e-4, 1e-5, 1e-6)
SETTINGS = {
    "the paper's": {"coupling": "maximal", "ess_threshold": 0.25},
    "sorted, at every row": {"coupling": "sorted", "ess_threshold": 1.0},
}
# The steps of one particle in a unit of time: alone, and as a term of the sum from level 0.
ALONE = 2.0**LEVELS
IN_SUM = np.where(LEVELS > 0, 1.5, 1.0) * ALONE


@dataclass(frozen=True)
class Statistics:
    """Each attribute has a row for each level, and the variances are times the particles.

    Attributes:
        values: the exact `γ(φ)` of each path on that level.
        squared_bias: its mean square distance from that on the data's own grid.
        single, term: the variance of one filter, and that of a pair's difference or of level 0.
    """

    values: np.ndarray
    squared_bias: np.ndarray
    single: np.ndarray
    term: np.ndarray


def statistics(example):
    """Yield the name of each of `SETTINGS`, with its statistics."""
    paths, data = zakai.brownian_paths(PATHS, zakai.HORIZON)
    log_mass, limit = example.exact(paths, zakai.GRID_LEVEL)
    exact = [example.exact(paths, level) for level in LEVELS]
    values = np.array([np.exp(log - log_mass) * mean for log, mean in exact])

    def estimates(side):
        return np.exp(side.log_likelihood.numpy() - log_mass) * side.mean[..., -1, 0].numpy()

    def variance(found):
        return example.cloud * found.var(0, ddof=1).mean()

    for name, settings in SETTINGS.items():
        options = {"replicates": REPLICATES, "seed": 0, "progress": False, **settings}
        sizes = [example.cloud] * len(LEVELS)
        rungs = ml.multilevel_filter(example.model, data, LEVELS.tolist(), sizes, **options)
        terms = [
            estimates(rung.fine) - (estimates(rung.coarse) if rung.coarse else 0)
            for rung in rungs.replicates.levels
        ]
        singles = [
            ml.particle_filter(example.model, data, level, example.cloud, **options).replicates
            for level in LEVELS.tolist()
        ]
        single, term = map(variance, map(estimates, singles)), map(variance, terms)
        squared_bias = ((values - limit) ** 2).mean(1)
        yield name, Statistics(values, squared_bias, np.array([*single]), np.array([*term]))


def with_the_papers_sizes(example, found, top):
    """Return the cost and the variance of one filter, the multilevel one and the single term."""
    used, one = slice(top + 1), zakai.PARTICLES * 2**top
    sizes, samples = zakai.multilevel_sizes(top, example.constant), zakai.SAMPLES * 2**top
    chances = 2.0 ** (-(1 if example.constant else 0.75) * LEVELS) * (LEVELS + 1)
    chances = (chances * np.log2(LEVELS + 2) ** 2)[used]
    chances /= chances.sum()
    squares = (np.diff(found.values, axis=0, prepend=0) ** 2).mean(1) + found.term / example.cloud
    of_a_sample = (squares[used] / chances).sum() - (found.values[top] ** 2).mean()
    return [
        (one * ALONE[top], found.single[top] / one),
        (sizes @ IN_SUM[used], (found.term[used] / sizes).sum()),
        (samples * example.cloud * chances @ IN_SUM[used], of_a_sample / samples),
    ]


def best_gain(found, mse):
    """Return the cost of the best single filter over that of the best sum, with its levels."""
    roots = np.sqrt(found.term * IN_SUM)
    costs = {
        (low, top): (np.sqrt(found.single[low] * ALONE[low]) + roots[low + 1 : top + 1].sum()) ** 2
        / (mse - found.squared_bias[top])
        for top in LEVELS[found.squared_bias < mse]
        for low in range(top + 1)
    }
    if not costs:
        return "too fine"
    low, top = min(costs, key=costs.get)
    single = min(cost for (first, last), cost in costs.items() if first == last)
    return f"{single / costs[low, top]:.1f} ({low} to {top})"


def rate(values):
    """Return the power of the step at which `values` fall, from level 3 on."""
    return -np.polyfit(LEVELS[3:], np.log2(values[3:]), 1)[0]


def report(name, example):
    measured, rows = dict(statistics(example)), []
    paper = measured["the paper's"]
    series = {"squared bias": paper.squared_bias}
    for setting, found in measured.items():
        series |= {f"{setting}: one filter": found.single, f"{setting}: a term": found.term}
    for label, values in series.items():
        rows.append([label, *(f"{value:.2g}" for value in values), f"{rate(values):.1f}"])
    print(table([f"{name}, by level", *map(str, LEVELS), "rate"], rows))

    points, rows = np.array([with_the_papers_sizes(example, paper, top) for top in FINEST]), []
    for method, (cost, variance) in zip(zakai.METHODS, points.transpose(1, 2, 0), strict=False):
        mse = variance + paper.squared_bias[FINEST]
        slope = 1 / np.polyfit(np.log(cost), np.log(mse), 1)[0]
        last = (
            f"{zakai.HORIZON * cost[-1]:.2g}",
            f"{mse[-1]:.2g}",
            f"{1 - variance[-1] / mse[-1]:.1%}",
        )
        rows.append([method, f"{slope:.2f}", *last])
    print(table(["the paper's sizes", "slope", "last cost", "its MSE", "of which bias"], rows))

    rows = [[key, *(best_gain(found, mse) for mse in ERRORS)] for key, found in measured.items()]
    print(
        table(["gain of the best levels at MSE", *map(str, ERRORS)], rows), end="\n\n", flush=True
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=list(zakai.EXAMPLES))
    warnings.simplefilter("ignore", ml.FilterWarning)  # The paper's clouds are small.
    for name in parser.parse_args().only or zakai.EXAMPLES:
        report(name, zakai.EXAMPLES[name])


if __name__ == "__main__":
    main()
