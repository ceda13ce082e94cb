"""Wall time to a given error in the continuous-time log-likelihood, beside every baseline.

python -m benchmarks.headline [--series 1] [--seeds 18] [--cache FOLDER] [--no-peers]

Ours is a whole warm call of `multilevel_filter(rmse=...)`, with its pilot and its guide. Its true
error is taken against an exact filter, or against the reference of `benchmarks.field`. Every
baseline is one filter that is told its best level and size, as in `benchmarks.baselines`. The
peers and our bootstrap filter use Euler's scheme. The last two columns may take any scheme.

The bias of a level depends much on the data, so `--series` gives each model several simulated
series, over which times are geometric means. The T-bill series is real.
"""

from __future__ import annotations

import argparse
import math
import sys
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

import torchmlpf as ml
from benchmarks import dacca, field
from benchmarks.baselines import SCALARS, Cache, Case, Single, case
from benchmarks.peers import ask

TITLES = {name: study.title for name, study in field.STUDIES.items()} | SCALARS
PEERS = {"particles": "`particles`", "jax": "tuned JAX"}
YARDSTICK, BEST_SCHEME, GUIDED = "our bootstrap filter", "with its best scheme", "one guided filter"
IMAGE = Path(__file__).parents[1] / "docs" / "images" / "headline.png"


@dataclass(frozen=True)
class Row:
    """What was measured on one model.

    Attributes:
        ours, levels: for each series, our mean seconds and the level of the bootstrap filter.
        baselines: each baseline's seconds on each series.
        errors, covered: for each of our calls, its error, and whether `2 stderr + |bias|` held it.
    """

    ours: np.ndarray
    levels: list[int]
    baselines: dict[str, np.ndarray]
    errors: np.ndarray
    covered: np.ndarray

    def gains(self, baseline: str) -> np.ndarray:
        return self.baselines[baseline] / self.ours


def geometric_mean(values: np.ndarray | list[float]) -> float:
    return float(np.exp(np.log(values).mean()))


def requests(one: Case, rmse: float, seeds: range) -> np.ndarray:
    """Return the seconds, the error and the error bar `(3, seeds)` of calls after a first one."""
    found = []
    for seed in [seeds[0], *seeds]:
        start = time.perf_counter()
        result = ml.multilevel_filter(one.model, one.data, rmse=rmse, seed=seed, progress=False)
        error, seconds = float(result.log_likelihood) - one.limit, time.perf_counter() - start
        bar = 2 * result.stderr.log_likelihood + abs(result.bias.log_likelihood)
        found.append((seconds, error, float(bar)))
    return np.array(found[1:]).T


def measure(cases: list[Case], rmse: float, seeds: int, known: Cache, peers: Cache | None) -> Row:
    count, speeds = math.ceil(seeds / len(cases)), Cache(None)
    calls = [requests(one, rmse, range(i * count, (i + 1) * count)) for i, one in enumerate(cases)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ml.FilterWarning)  # The first clouds are too small.
        blind = [{s: Single(one, rmse, s, "bootstrap", known) for s in one.biases} for one in cases]
        guided = [[Single(one, rmse, s, "guided", known) for s in one.biases] for one in cases]
        euler = [singles["euler"] for singles in blind]
        baselines = {
            title: [one.scaled(peer, peers) for one in euler]
            for peer, title in PEERS.items()
            if peers is not None
        }
        baselines |= {
            YARDSTICK: [one.scaled("ours", speeds) for one in euler],
            BEST_SCHEME: [min(one.scaled("ours", speeds) for one in by.values()) for by in blind],
            GUIDED: [min(by, key=lambda one: one.work).measured() for by in guided],
        }
    seconds, errors, bars = np.stack(calls, 1)
    levels, times = [one.level for one in euler], {k: np.array(v) for k, v in baselines.items()}
    return Row(seconds.mean(1), levels, times, errors.ravel(), (abs(errors) <= bars).ravel())


def rounded(value: float) -> str:
    """Keep two digits, which is all that the variances are good for."""
    return f"{float(f'{value:.2g}'):,.0f}" if value >= 9.95 else f"{value:#.2g}"


def markdown(header: list[str], rows: list[list[str]]) -> str:
    lines = ["| " + " | ".join(row) + " |" for row in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])


def report(rows: dict[str, Row]) -> str:
    """Return a table of our calls and their gains, and one of the bootstrap filter's needs."""
    names = list(next(iter(rows.values())).baselines)
    gains, needs = [], []
    for model, row in rows.items():
        error, each = math.sqrt(np.mean(row.errors**2)), row.gains(YARDSTICK)
        own = [rounded(geometric_mean(row.ours)), f"{error:.2g}", f"{row.covered.mean():.0%}"]
        gains.append([TITLES[model], *own, *(rounded(geometric_mean(row.gains(n))) for n in names)])
        by_series = (
            row.levels,
            *(map(rounded, v) for v in (row.baselines[YARDSTICK], row.ours, each)),
        )
        needs.append([TITLES[model], *(" / ".join(map(str, values)) for values in by_series)])
    if studied := [row for model, row in rows.items() if model in field.STUDIES]:
        means = [geometric_mean([geometric_mean(row.gains(n)) for row in studied]) for n in names]
        label = f"**geometric mean of these {len(studied)}**"
        gains.insert(len(studied), [label, "", "", "", *(f"**{rounded(m)}**" for m in means)])
    header = ["", "seconds", "true RMSE", "covered", f"× sooner than {names[0]}", *names[1:]]
    by_series = ["by series", f"{YARDSTICK}: level", "its seconds", "our seconds", "× sooner"]
    return markdown(header, gains) + "\n\n" + markdown(by_series, needs)


def plot(rows: dict[str, Row], rmse: float, path: Path) -> None:
    from matplotlib import pyplot

    figure, panel = pyplot.subplots(figsize=(8.5, 4.2), layout="constrained")
    places = -np.arange(len(rows)) - 0.4 * np.array([model in SCALARS for model in rows])
    styles = {
        PEERS["particles"]: ("v", "tab:gray", "particles (scaled up)"),
        PEERS["jax"]: ("^", "tab:orange", "tuned JAX (scaled up)"),
        YARDSTICK: ("s", "tab:red", "our bootstrap filter (scaled up)"),
        BEST_SCHEME: ("x", "tab:purple", "the same with its best scheme (scaled up)"),
        GUIDED: ("D", "tab:blue", "one guided filter"),
    }
    for name in next(iter(rows.values())).baselines:
        marker, colour, label = styles[name]
        seconds = [geometric_mean(row.baselines[name]) for row in rows.values()]
        panel.plot(seconds, places, marker, color=colour, markerfacecolor="none", label=label)
    ours = [geometric_mean(row.ours) for row in rows.values()]
    panel.plot(ours, places, "ok", label=f"multilevel_filter(rmse={rmse})")
    panel.set(xscale="log", title=f"Time to an RMSE of {rmse} in the log-likelihood")
    panel.set_yticks(places, [TITLES[model] for model in rows])
    limits = panel.get_xlim()
    ticks = {"0.1 s": 0.1, "1 s": 1, "10 s": 10, "1 min": 60, "10 min": 600, "1 h": 3600}
    ticks |= {"6 h": 21_600, "1 day": 86_400}
    panel.set_xticks(list(ticks.values()), list(ticks))
    panel.set_xlim(limits)
    panel.minorticks_off()
    panel.grid(alpha=0.25)
    figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize="small")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rmse", type=float, default=0.01)
    parser.add_argument("--series", type=int, default=1, help="simulated series for each model")
    parser.add_argument("--seeds", type=int, default=18, help="our calls for each model, in all")
    parser.add_argument("--only", nargs="+", choices=[*TITLES, "dacca"])
    parser.add_argument("--no-peers", action="store_true")
    parser.add_argument(
        "--plot", type=Path, help=f"by default {IMAGE.name}, if nothing is left out"
    )
    parser.add_argument(
        "--cache", type=Path,
        help="a folder that keeps the references and variances in statistics.json, and the peers' "
        "times in peers.json. Delete that one if the machine or its load has changed",
    )  # fmt: skip
    options = parser.parse_args()
    known, peers = (
        Cache(options.cache and options.cache / f"{n}.json") for n in ("statistics", "peers")
    )
    chosen, rmse, rows = options.only or [*TITLES, "dacca"], options.rmse, {}
    for model in [name for name in TITLES if name in chosen]:
        start, count = time.perf_counter(), 1 if model == "tbill" else options.series
        cases = [case(model, seed, rmse, known) for seed in range(count)]
        rows[model] = measure(
            cases, rmse, options.seeds, known, None if options.no_peers else peers
        )
        error, spent = max(one.stderr for one in cases), time.perf_counter() - start
        print(f"{model}: {spent:.0f} s; the limits are good to {error:.2g}", file=sys.stderr)

    threads = torch.get_num_threads()
    if rows:
        print(
            f"rmse={rmse}, {threads} threads, {options.seeds} seeds.\n\n{report(rows)}\n",
            flush=True,
        )
        is_whole = not (options.only or options.no_peers) and rmse == parser.get_default("rmse")
        if options.plot or is_whole:
            plot(rows, rmse, options.plot or IMAGE)
    if "dacca" in chosen and not options.no_peers:
        theirs = peers.get(lambda: ask("pypomp", particles=1000), "pypomp", threads)
        print(markdown(dacca.HEADER, [dacca.compare(*dacca.load(), 1000, theirs)]))


if __name__ == "__main__":
    main()
