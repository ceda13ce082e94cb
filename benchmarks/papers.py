"""Each paper's main figure, at a size that two cores run in minutes.

python -m benchmarks.papers [--quick] [--only PAPER ...] [--plots FOLDER]

Every figure is cost against mean square error, as the finest level and the sizes grow together by
the paper's own rule. Errors are against exact filters. A slope is of log cost on log MSE.
"""

from __future__ import annotations

import argparse
import math
import warnings
from pathlib import Path

import numpy as np

import torchmlpf as ml
from benchmarks import ensemble, pmmh_rates, zakai
from benchmarks.problems import load
from benchmarks.slopes import Curve
from tests import oracles
from torchmlpf.tables import table

# For each panel and method: the curve, and the slope in the paper if it gives one.
Figure = dict[str, dict[str, tuple[Curve, float | None]]]
PAPERS_WAY = {"ess_threshold": 0.25, "progress": False}


def normalizing_constants(quick: bool) -> Figure:
    """Table 3: the likelihood, by one filter and by both multilevel estimators."""
    published = {
        "ou": (-1.532, -1.125, -1.119),
        "gbm": (-1.567, -1.224, -1.231),
        "langevin": (-1.511, -1.053, -1.043),
        "nlm": (-1.528, -1.301, -1.310),
    }
    levels, trials, figure = range(2, 5 if quick else 7), 8 if quick else 100, {}
    for name, slopes in published.items():
        problem, constant = load(name), name in ("ou", "langevin")
        points = {"one filter": [], "multilevel, unbiased": [], "multilevel, non-negative": []}
        for top in levels:
            lowest = 4**top * top if constant else 2 ** (9 * top / 4)
            sizes = [
                math.ceil(4 * lowest * 2 ** (-(1 if constant else 0.75) * i))
                for i in range(top + 1)
            ]
            options = {"replicates": trials, "seed": top, **PAPERS_WAY}
            one = ml.particle_filter(problem.model, problem.data, top, 4 * 4**top, **options)
            many = ml.multilevel_filter(problem.model, problem.data, top, sizes, **options)
            signed = many.replicates.unbiased_likelihood
            found = [
                (one.cost, 1, one.replicates.log_likelihood),
                (many.cost, signed.sign.numpy(), signed.log_abs),
                (many.cost, 1, many.replicates.log_likelihood),
            ]
            for curve, (cost, sign, log) in zip(points.values(), found, strict=True):
                ratio = sign * np.exp(log.numpy() - problem.limit.log_likelihood)
                curve.append((cost / trials, (ratio - 1) ** 2))
        figure[name] = {
            method: (Curve.of(curve), slope)
            for (method, curve), slope in zip(points.items(), slopes, strict=True)
        }
        if not quick:
            rates = ml.convergence(
                problem.model, problem.data, 6, 500, replicates=200, seed=0, **PAPERS_WAY
            )
            print(
                f"{name}: variance rate {rates.beta:.2f} ± {rates.stderr.beta:.2f} "
                f"(paper {1 if constant else 0.5})"
            )
    return figure


def levy(quick: bool) -> Figure:
    """Figures 2 and 3: the filter mean on the last ten S&P 500 returns, and a five-date barrier."""
    from arch.data import sp500

    returns = np.log(sp500.load()["Adj Close"]).diff().loc["2011-08-03":"2015-07-24"]
    values = (returns / returns.std()).to_numpy()[-10:]
    model, data = ml.models.StableExponential(), ml.Observations(values.tolist(), dt=1.0)
    mean = oracles.levy_filter(
        values, 10, functional=lambda y: np.exp(np.minimum(y, 10)) * (y < 10)
    ).mean[-1, 0]
    price = oracles.levy_barrier_price(10, dates=5)

    def filtered(levels, sizes, seed):
        result = ml.multilevel_filter(
            model,
            data,
            levels,
            sizes,
            functional=lambda y: y.clamp(max=10).exp() * (y < 10),
            replicates=trials,
            seed=seed,
            **PAPERS_WAY,
        )
        return result.cost / trials, (result.replicates.mean[:, -1, 0].numpy() - mean) ** 2

    def priced(levels, sizes, seed):
        copies = {"x0": model.x0.expand(trials)}  # a batch of identical, independent prices
        result = ml.barrier_option(
            model,
            1.25,
            5.0,
            dates=5,
            levels=levels,
            particles=sizes,
            guide="paper",
            params=copies,
            seed=seed,
            **PAPERS_WAY,
        )
        return result.cost / trials, (result.value.numpy() - price) ** 2

    tops, trials, figure = range(2, 5 if quick else 8), 8 if quick else 100, {}
    for name, run in (("filter", filtered), ("barrier option", priced)):
        one = [run([top], [4 * 4**top], top) for top in tops]
        # N_l ∝ h_l^((β + 2γ) / 4), with the strong rate β = 3.
        many = [
            run(top, [math.ceil(16 * 4**top * 2 ** (-1.25 * i)) for i in range(top + 1)], top)
            for top in tops
        ]
        figure[name] = {
            "one filter": (Curve.of(one), -1 / 0.667),
            "multilevel": (Curve.of(many), -1 / 0.859),
        }
    return figure


def continuous_observation(quick: bool) -> Figure:
    """Figure 1: the solution of Zakai's equation. The paper gives no fitted slopes."""
    return {
        name: {method: (curve, None) for method, curve in curves.items()}
        for name, curves in zakai.measure(quick).items()
    }


def parameters(quick: bool) -> Figure:
    """Table 1: posterior means."""
    figure = {}
    for example, slopes in pmmh_rates.PAPER.items():
        for method, curves in pmmh_rates.cost_against_mse(
            example, *((2, 4) if quick else ())
        ).items():
            for (name, curve), slope in zip(curves.items(), slopes[method], strict=True):
                figure.setdefault(f"{example}, {name}", {})[method] = curve, slope
    return figure


def ensembles(quick: bool) -> Figure:
    """The ensemble Kalman filters on OU, beside the slopes that theory gives."""
    curves = ensemble.cost_against_mse(range(1, 4 if quick else 7))
    return {"ou": {"single": (curves["single"], -1.5), "multilevel": (curves["multilevel"], -1.0)}}


def plot(figure: Figure, path: Path) -> None:
    from matplotlib import pyplot

    canvas, panels = pyplot.subplots(
        1,
        len(figure),
        figsize=(max(2.6 * len(figure), 4.5), 3.4),
        layout="constrained",
        squeeze=False,
    )
    for panel, (name, curves) in zip(panels[0], figure.items(), strict=True):
        for method, (curve, _) in curves.items():
            panel.loglog(curve.mse, curve.cost, "o-", markersize=3, linewidth=1, label=method)
        panel.set(title=name, xlabel="mean square error")
        panel.tick_params(which="minor", labelbottom=False, labelleft=False)
        panel.grid(alpha=0.25)
    panels[0, 0].set_ylabel("particle-steps")
    canvas.legend(
        *panels[0, 0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=4,
        frameon=False,
    )
    canvas.savefig(path, dpi=90)


def main() -> None:
    papers = {
        paper.__name__: paper
        for paper in (normalizing_constants, levy, continuous_observation, parameters, ensembles)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="few levels and trials")
    parser.add_argument("--only", nargs="+", choices=list(papers))
    parser.add_argument("--plots", type=Path, help="a folder for the figures")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ml.FilterWarning)  # the papers' least sizes are rough
    for name in options.only or papers:
        figure = papers[name](options.quick)
        rows = [
            [
                panel,
                method,
                "{:.2f} ± {:.2f}".format(*curve.slope()),
                "" if slope is None else f"{slope:.2f}",
            ]
            for panel, curves in figure.items()
            for method, (curve, slope) in curves.items()
        ]
        print(table([name, "method", "our slope", "published"], rows), end="\n\n", flush=True)
        if options.plots:
            options.plots.mkdir(parents=True, exist_ok=True)
            plot(figure, options.plots / f"{name}.png")


if __name__ == "__main__":
    main()
