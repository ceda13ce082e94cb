"""Wall time to a given error in the log-likelihood, against the exact continuous-time value.

python -m benchmarks.headline [--quick] [--plot FILE]

Ours is `multilevel_filter(rmse=...)`, pilot included, run in full. Every single-level filter is
*given* its best level, particle count and ESS threshold, from the exact bias and its measured
variance. Those would run for minutes, so their times are scaled up from their measured speed.

The bias of a level depends much on the data, so the simulated models get five series each, and
times are geometric means over them.
"""

from __future__ import annotations

import argparse
import functools
import math
import time
from pathlib import Path

import numpy as np

import torchmlpf as ml
from benchmarks.peers import run_peer
from benchmarks.problems import Problem, load
from torchmlpf.tables import table

MODELS = {"ou": "ou", "nlm": "nlm", "tbill": "cir"}  # and their names among the peers
REQUESTS = (0.03, 0.01)
SINGLES = ("particles", "jax.random", "jax", "ours, Euler", "ours, Milstein")
TARGETS = {"particles": 80, "jax.random": 40, "jax": 40, "ours, Euler": 5, "ours, Milstein": 5}
TIMED_ROWS = 20


def multilevel(problem: Problem, rmse: float, seeds: range) -> tuple[float, float]:
    """The mean seconds of a call, and the mean square error that the calls had."""
    ml.multilevel_filter(
        problem.model, problem.data, rmse=0.3, proposal="bootstrap", seed=0, progress=False
    )
    start = time.perf_counter()
    values = [
        ml.multilevel_filter(
            problem.model, problem.data, rmse=rmse, proposal="bootstrap", seed=seed, progress=False
        ).log_likelihood
        for seed in seeds
    ]
    seconds = (time.perf_counter() - start) / len(seeds)
    return seconds, np.mean((np.array(values) - problem.limit.log_likelihood) ** 2)


class Singles:
    """What one filter needs. All the libraries run the same one, so they share its variance."""

    def __init__(self, problem: Problem, replicates: int, like: Singles | None = None) -> None:
        self.problem, self.replicates = problem, replicates
        self.bias, self.variance, self.speed = map(
            functools.cache, (self._bias, self._variance, self._speed)
        )
        if like is not None:  # the speed does not depend on the data
            self.speed = like.speed

    def _bias(self, scheme: str, level: int) -> float:
        if level > 6:  # where it halves with the step, and the grid filter is slow
            return self.bias(scheme, level - 1) / 2
        options = {"scheme": scheme} if scheme == "milstein" else {}
        return (
            self.problem.exact(level, **options).log_likelihood - self.problem.limit.log_likelihood
        )

    def _variance(self, threshold: float) -> float:
        """Times the particles. Above level 3 it no longer changes."""
        result = ml.particle_filter(
            self.problem.model, self.problem.data, 3, 2000, replicates=self.replicates,
            ess_threshold=threshold, seed=0, progress=False,
        )  # fmt: skip
        return 2000 * float(result.replicates.log_likelihood.var())

    def _speed(self, name: str, level: int, threshold: float) -> float:
        """Seconds for one particle through the whole series, in the fastest of two shapes."""
        problem, best = self.problem, math.inf
        values = problem.values[:TIMED_ROWS]
        for particles in (2**12, 2**21 >> max(level, 4)):
            sizes = {
                "level": level,
                "particles": particles,
                "replicates": 2,
                "ess_threshold": threshold,
            }
            if name.startswith("ours"):
                data = ml.Observations(values.tolist(), dt=problem.data.step)
                sizes["replicates"], seconds = 16, []
                for _ in range(3):
                    start = time.perf_counter()
                    ml.particle_filter(
                        problem.model, data, scheme=_scheme(name), progress=False, **sizes
                    )
                    seconds.append(time.perf_counter() - start)
            else:
                seconds = run_peer(name, MODELS[problem.name], values, repeats=2, **sizes)[
                    "seconds"
                ]
            best = min(best, min(seconds) / (particles * sizes["replicates"]))
        return best * len(problem.values) / TIMED_ROWS

    def seconds(self, name: str, rmse: float) -> tuple[float, int, float]:
        """With the best level and its particles. The choice counts resampling as four steps."""
        needs = {
            (level, threshold): self.variance(threshold)
            / (rmse**2 - self.bias(_scheme(name), level) ** 2)
            for level in range(12)
            for threshold in (0.5, 1.0)
            if abs(self.bias(_scheme(name), level)) < rmse
        }
        level, threshold = min(needs, key=lambda k: needs[k] * (2 ** k[0] + 3 + 4 * k[1] ** 2))
        return (
            needs[level, threshold] * self.speed(name, level, threshold),
            level,
            needs[level, threshold],
        )


def _scheme(name: str) -> str:
    return "milstein" if name.endswith("Milstein") else "euler"


def plot(curves: dict[str, dict[str, list[tuple[float, float]]]], path: Path) -> None:
    from matplotlib import pyplot

    labels = {
        "particles": "particles 0.4 (scaled)",
        "jax.random": "JAX (scaled)",
        "jax": "JAX, hand-written generator (scaled)",
        "ours, Euler": "torchmlpf, one level (scaled)",
        "multilevel": "torchmlpf, rmse= (measured)",
    }
    figure, panels = pyplot.subplots(
        1, len(curves), figsize=(9, 3.4), sharey=True, layout="constrained", squeeze=False
    )
    for panel, (model, by_name) in zip(panels[0], curves.items(), strict=True):
        for name, label in labels.items():
            style = "o-k" if name == "multilevel" else "o--"
            panel.loglog(*zip(*by_name[name], strict=True), style, markersize=4, label=label)
        panel.set(title={"tbill": "T-bill"}.get(model, model.upper()), xlabel="seconds")
        panel.set_yticks(REQUESTS, map(str, REQUESTS))
        panel.tick_params("y", which="minor", labelleft=False)
        panel.grid(alpha=0.25)
    panels[0, 0].set_ylabel("RMSE of the log-likelihood")
    figure.legend(
        *panels[0, 0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=3,
        frameon=False,
    )
    figure.savefig(path, dpi=110)


def geometric_mean(values: np.ndarray) -> float:
    return float(np.exp(np.log(values).mean()))


def compare(
    problems: list[Problem], seeds: int, replicates: int
) -> dict[str, list[tuple[float, float]]]:
    """Print a table for each request. Returns each method's `(seconds, error)` points."""
    model, first = problems[0].name, Singles(problems[0], replicates)
    singles = [first, *(Singles(problem, replicates, first) for problem in problems[1:])]
    curves: dict[str, list[tuple[float, float]]] = {}
    for rmse in REQUESTS:
        ours, squares = np.array(
            [multilevel(p, rmse, range(i * seeds, (i + 1) * seeds)) for i, p in enumerate(problems)]
        ).T
        typical, error = geometric_mean(ours), math.sqrt(squares.mean())
        curves.setdefault("multilevel", []).append((typical, error))
        rows = []
        for name in SINGLES[: -1 if model == "ou" else None]:  # for OU the schemes are one
            seconds, levels, _ = np.array([one.seconds(name, rmse) for one in singles]).T
            curves.setdefault(name, []).append((geometric_mean(seconds), rmse))
            ratios, target = (
                seconds / ours,
                TARGETS[name] if rmse == 0.01 and model != "tbill" else 1,
            )
            rows.append(
                [
                    name,
                    " ".join(f"{level:.0f}" for level in levels),
                    f"{geometric_mean(seconds):.3g}",
                    f"{geometric_mean(ratios):.1f}x",
                    f"{ratios.min():.1f} to {ratios.max():.1f}",
                    f"{target}x",
                ]
            )
        print(f"\n{model}, rmse={rmse}: {typical:.2f} s, true RMSE {error:.4f}")
        header = ["one filter", "levels", "s (scaled)", "we are faster by", "by series", "target"]
        print(table(header, rows), flush=True)
    return curves


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one series, and few seeds")
    parser.add_argument("--only", nargs="+", choices=list(MODELS))
    parser.add_argument("--plot", type=Path)
    parser.add_argument("--data", type=Path, help="a folder of other series, as <model>.txt")
    options = parser.parse_args()
    curves = {}
    for model in options.only or MODELS:
        count = 1 if options.quick or options.data or model == "tbill" else 5
        problems = [load(model, options.data, seed) for seed in range(count)]
        sizes = (2, 100) if options.quick else (6 if count > 1 else 16, 600)
        curves[model] = compare(problems, *sizes)
    if options.plot:
        plot(curves, options.plot)


if __name__ == "__main__":
    main()
