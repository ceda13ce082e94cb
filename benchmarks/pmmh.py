"""PMMH beside that of `particles`, the time to a given error, and whether error bars are honest.

python -m benchmarks.pmmh [--quick] [--only speed|time|guided|errors]

At full size the study of the error bars takes two minutes, and runs only with `--only errors`.
"""

import argparse
import math
import time
import warnings

import numpy as np
import torch
from torch.distributions import Exponential, LogNormal

import torchmlpf as ml
from benchmarks.field import STUDIES
from benchmarks.peers import run_peer
from tests import oracles
from torchmlpf.inference.mcmc.mixing import effective_size

PRIOR = {"theta": Exponential(1.0), "sigma": Exponential(2.0)}
TARGETS = {1: 15, 4: 30}  # the speed-up for each number of chains


def observations(values):
    return ml.Observations(torch.tensor(values, dtype=torch.float32), dt=0.5)


def as_row(values):
    return np.array([float(values[name]) for name in PRIOR])


def timed(call, model, data, prior=PRIOR, **options):
    clock = time.process_time if torch.get_num_threads() == 1 else time.perf_counter
    start = clock()
    result = call(model, data, prior, progress=False, **options)
    return result, clock() - start


def speed(quick):
    """Whole calls: ours counts tracing, the search for a start and the summary as well."""
    values = oracles.simulate("nlm")
    data, sizes = observations(values), {"level": 4, "particles": 128}
    warmup, samples, iterations = (100, 300, 20) if quick else (500, 4500, 300)
    print("NLM, 100 observations, level 4, 128 particles. An iteration runs at least one filter.")
    print(
        f"{'chains':>6}{'iterations/s':>14}{'particles 0.4':>15}{'ratio':>7}{'target':>8}", end=""
    )
    print(f"{'ESS/iteration':>15}{'particles 0.4':>15}")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ml.FilterWarning)
        timed(ml.pmmh, ml.models.NLM(), data, samples=8, warmup=0, seed=0, **sizes)  # compiles
    for chains, target in TARGETS.items():
        options = {"chains": chains, "seed": 0, **sizes}
        peer = run_peer("particles.pmmh", "nlm", values, iterations=iterations, **options)
        result, seconds = timed(
            ml.pmmh, ml.models.NLM(), data, warmup=warmup, samples=samples, **options
        )
        ours, theirs = chains * (warmup + samples) / seconds, peer["iterations_per_second"]
        their_draws = np.stack([peer["draws"][name] for name in PRIOR], -1)
        print(
            f"{chains:6}{ours:14.0f}{theirs:15.1f}{ours / theirs:7.1f}{target:8}"
            f"{as_row(result.ess).min() / (chains * samples):15.2f}"
            f"{effective_size(their_draws).min() / (chains * iterations):15.2f}",
            flush=True,
        )


def time_to_error(quick):
    """`pmmh` has no `rmse`, so it is told the level and the samples, at no charge."""
    values = oracles.simulate("ou")
    data, model = observations(values), ml.models.OrnsteinUhlenbeck()
    limit = oracles.ou_posterior(values, None)[0][1]
    print("OU, 100 observations: seconds to a root mean square error in the mean of sigma.")
    print(f"{'rmse':>7} {'method':10}{'levels':>7}{'seconds':>9}{'steps':>10}{'stderr':>9}", end="")
    print(f"{'error':>9}")
    for rmse in (0.03,) if quick else (0.015, 0.005):
        biases = (abs(oracles.ou_posterior(values, level)[0][1] - limit) for level in range(12))
        level, bias = next((i, b) for i, b in enumerate(biases) if b <= rmse * 0.4**0.5)
        trial = timed(ml.pmmh, model, data, level=level, seed=0)[0]
        samples = math.ceil(1100 * trial.stderr["sigma"] ** 2 / (rmse**2 - bias**2))
        runs = {"pmmh": (ml.pmmh, {"level": level, "samples": max(samples, 200)})}
        for method in ("coupled", "corrected"):
            runs[method] = ml.multilevel_pmmh, {"rmse": {"sigma": rmse}, "method": method}
        for name, (call, options) in runs.items():
            result, seconds = timed(call, model, data, seed=0, **options)
            span = "-".join(dict.fromkeys(str(result.levels[i].level) for i in (0, -1)))
            print(
                f"{rmse:7} {name:10}{span:>7}{seconds:9.1f}{result.cost:10.1e}"
                f"{result.stderr['sigma']:9.4f}{result.mean['sigma'] - limit:+9.4f}",
                flush=True,
            )


def guided(quick):
    """Lynx and hare with four free rates. The biases that `pmmh` is told come from one long run."""
    study = STUDIES["lynx_hare"]
    rates = {"birth": -0.5, "predation": -3.5, "conversion": -3.5, "death": -0.5}
    problem = study.model, study.simulated(), {n: LogNormal(m, 1.0) for n, m in rates.items()}
    seeds = range(1 if quick else 3)

    def flat(values):
        return torch.stack(list(values.values())).numpy()

    def mean_of(measure, call, **options):
        return np.mean([measure(*timed(call, *problem, seed=s, **options)) for s in seeds])

    ladder = timed(ml.multilevel_pmmh, *problem, levels=range(3, 7), samples=400, seed=0)[0]
    last = flat(ladder.levels[-1].correction)  # It is about minus the bias of its own level.
    blind, chosen = (
        mean_of(lambda result, seconds: flat(result.ess).min() / seconds, ml.pmmh, proposal=name)
        for name in ("bootstrap", None)
    )
    print("Lynx and hare, four rates. Effective draws per second of pmmh on level 4:")
    print(f"bootstrap {blind:.0f}, default {chosen:.0f}, ratio {chosen / blind:.1f}")
    trial = timed(ml.pmmh, *problem, seed=0)[0]
    print(f"{'rmse':>7}{'level':>7}{'pmmh, s':>9}{'coupled, s':>12}{'ratio':>7}")
    for rmse in (0.004,) if quick else (0.004, 0.002, 0.001, 0.0005):
        room = {level: rmse**2 - (last * 2.0 ** (6 - level)) ** 2 for level in range(2, 12)}
        sizes = {
            level: max(math.ceil((1000 * flat(trial.stderr) ** 2 / left).max()), 200)
            for level, left in room.items()
            if left.min() > 0
        }
        level = min(sizes, key=lambda level: (700 + sizes[level]) * 2**level)
        single = timed(ml.pmmh, *problem, level=level, samples=sizes[level], seed=0)[1]
        several = mean_of(lambda _, seconds: seconds, ml.multilevel_pmmh, rmse=rmse)
        print(f"{rmse:7}{level:7}{single:9.1f}{several:12.1f}{single / several:7.1f}", flush=True)


def calibration(values, call, seeds, **options):
    """For theta and sigma: the seeds' spread over the reported error, both as root mean squares,
    and how far their mean is from the exact value, in its own errors."""
    data, model = observations(values), ml.models.OrnsteinUhlenbeck()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ml.FilterWarning)
        results = [timed(call, model, data, seed=seed, **options)[0] for seed in range(seeds)]
    means = np.array([as_row(result.mean) for result in results])
    reported = np.sqrt(np.mean([as_row(result.stderr) ** 2 for result in results], 0))
    spread = means.std(0, ddof=1)
    exact = oracles.ou_posterior(values, results[0].levels[-1].level)[0]
    return spread / reported, (means.mean(0) - exact) / spread * math.sqrt(seeds), len(caught)


def errors(quick):
    values, seeds = oracles.simulate("ou"), 3 if quick else 20
    ladder = {"levels": range(1, 4), "samples": [500, 300, 200], "warmup": 200}
    runs = {
        "pmmh": (ml.pmmh, {"level": 2, "samples": 400, "warmup": 200}),
        "coupled": (ml.multilevel_pmmh, ladder),
        "corrected": (ml.multilevel_pmmh, ladder | {"method": "corrected"}),
    }
    print(f"OU, {seeds} seeds: real spread over reported error (target 0.67 to 1.5).")
    print(f"{'':10}{'theta':>7}{'sigma':>7}{'z of the mean':>15}{'warnings':>10}")
    for name, (call, options) in runs.items():
        ratio, z, warned = calibration(values, call, seeds, **options)
        print(
            f"{name:10}{ratio[0]:7.2f}{ratio[1]:7.2f}{z[0]:+9.1f}{z[1]:+6.1f}{warned:10}",
            flush=True,
        )


def main():
    parts = {"speed": speed, "time": time_to_error, "guided": guided, "errors": errors}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="run at a small size")
    parser.add_argument("--only", choices=list(parts), help="run one part")
    args = parser.parse_args()
    print(f"torch {torch.__version__}, {torch.get_num_threads()} CPU threads")
    for name in [args.only] if args.only else ["speed", "time", "guided"] + ["errors"] * args.quick:
        print()
        parts[name](args.quick)


if __name__ == "__main__":
    main()
