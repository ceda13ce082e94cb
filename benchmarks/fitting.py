"""Maximum likelihood: its speed beside IF2 on the cholera model, and its intervals' coverage.

python -m benchmarks.fitting dacca [--rounds 100] [--seed 0] [--quick]
python -m benchmarks.fitting coverage [--series 200] [--first 0]

`dacca` starts `fit` and the IF2 of `pypomp` from the same poor values of 18 parameters, and times
each to a log-likelihood of -3782. One large filter judges the points of both, off the clock.
`coverage` compares 95% profile intervals on simulated series with Kalman's exact ones.
"""

from __future__ import annotations

import argparse
import math
import sys
import time
import warnings

import numpy as np
import torch
from scipy.optimize import minimize, minimize_scalar
from torch.distributions import constraints

import torchmlpf as ml
from benchmarks import dacca
from benchmarks.peers import ask
from tests import oracles
from torchmlpf.tables import table

MARK = -3782.0
POSITIVE = {"recovery": 12.0, "waning": 10.0, "fatality": 0.1, "sigma": 2.0, "tau": 0.4}
REAL = {"trend": 0.0, "log_contact": [3.0] * 6, "log_reservoir": [-4.0] * 6}
FREE = dict.fromkeys(POSITIVE, constraints.positive) | dict.fromkeys(REAL, constraints.real)
THEIR_NAMES = {
    "recovery": ["gamma"],
    "waning": ["epsilon"],
    "fatality": ["m"],
    "sigma": ["sigma"],
    "tau": ["tau"],
    "trend": ["beta_trend"],
    "log_contact": [f"bs{i}" for i in range(1, 7)],
    "log_reservoir": [f"omegas{i}" for i in range(1, 7)],
}


def judged(model: dacca.Cholera, data: ml.Observations) -> float:
    result = ml.particle_filter(model, data, 0, 5000, replicates=2, seed=0, progress=False)
    return float(result.log_likelihood)


def with_values(like: dacca.Cholera, values: dict) -> dacca.Cholera:
    tensors = {name: torch.tensor(value).squeeze() for name, value in values.items()}
    return dacca.Cholera(like.covariates, **tensors)


def if2_row(model: dacca.Cholera, data: ml.Observations, rounds: int, seed: int) -> list[float]:
    """Return the seconds to the mark, or NaN if it was not passed; those in all; and the end."""
    start = {
        theirs: value
        for name, own in (POSITIVE | REAL).items()
        for theirs, value in zip(THEIR_NAMES[name], np.ravel(own).tolist(), strict=True)
    }
    # These are the customary settings: steps of 2%, which fall by half in 50 rounds.
    settings = {"steps": dict.fromkeys(start, 0.02), "particles": 2000, "cooling": 0.5}
    found = ask("pypomp.if2", start=start, rounds=rounds, seed=seed, **settings)

    def after(count: int) -> float:
        values = {
            name: [found["trace"][k][count] for k in keys] for name, keys in THEIR_NAMES.items()
        }
        return judged(with_values(model, values), data)

    passed = next((n for n in range(1, rounds + 1) if after(n) > MARK), math.nan)
    return [found["seconds"] * passed / rounds, found["seconds"], after(rounds)]


def our_row(model: dacca.Cholera, data: ml.Observations, seed: int, is_quick: bool) -> list[float]:
    """Like `if2_row`. A budget cuts a fit short on the same way, so budgets find the mark."""
    start = with_values(model, POSITIVE | REAL)

    def timed(budget: float | None) -> tuple[float, float]:
        began = time.perf_counter()
        fit = ml.fit(start, data, FREE, level=0, seed=seed, budget=budget, progress=False)
        return time.perf_counter() - began, judged(fit.model, data)

    timed(2e8)  # This compiles.
    runs = (timed(budget) for budget in 6e8 * 1.25 ** np.arange(12))
    passed = next((seconds for seconds, value in runs if value > MARK), math.nan)
    return [passed, *timed(8e9 if is_quick else None)]


def race(rounds: int, seed: int, is_quick: bool) -> None:
    model, data = dacca.load()
    rows = {
        f"`pypomp`'s IF2, {rounds} rounds": if2_row(model, data, rounds, seed),
        "`fit(level=0)`": our_row(model, data, seed, is_quick),
    }
    cells = [
        [name, "never" if math.isnan(passed) else f"{passed:.1f}", f"{whole:.0f}", f"{end:.1f}"]
        for name, (passed, whole, end) in rows.items()
    ]
    print(table(["Dacca", f"s to {MARK:.0f}", "s in all", "ends at"], cells))
    theirs, ours = rows.values()
    slow = (
        f"at least {theirs[1] / ours[0]:.0f}"
        if math.isnan(theirs[0])
        else f"{theirs[0] / ours[0]:.0f}"
    )
    print(f"fit passes the mark {slow} times sooner, on {torch.get_num_threads()} thread(s).")


def exactly_covered(values: np.ndarray, truth: tuple[float, float]) -> list[bool]:
    """Tell for each parameter whether Kalman's profile at its true value is within the cutoff."""

    def loss(logs) -> float:
        return -oracles.ou_log_likelihood(values, None, *np.exp(np.clip(logs, -12, 12)))

    true = np.log(truth)
    least = min(minimize(loss, true + shift, method="Nelder-Mead").fun for shift in (0, [2, 1]))
    others = (lambda x: loss([true[0], x]), lambda x: loss([x, true[1]]))
    profiles = [minimize_scalar(f, bounds=(-8, 8), method="bounded").fun for f in others]
    return [profile - least < 1.9207 for profile in profiles]


def coverage(series: int, first: int) -> None:
    truth, free = (
        {"theta": 1.0, "sigma": 0.5},
        dict.fromkeys(["theta", "sigma"], constraints.positive),
    )
    ours, exact, converged, began = [], [], 0, time.perf_counter()
    for seed in range(first, first + series):
        values = oracles.simulate("ou", 100, seed)
        model, data = (
            ml.models.OrnsteinUhlenbeck(theta=2.0, sigma=1.0),
            ml.Observations(values, dt=0.5),
        )
        fit = ml.fit(model, data, free, seed=seed, progress=False)
        intervals = {name: fit.profile(name).interval for name in truth}
        ours.append([low <= truth[name] <= high for name, (low, high) in intervals.items()])
        exact.append(exactly_covered(values, (truth["theta"], truth["sigma"])))
        converged += fit.converged
        print(seed, ours[-1], [*map(bool, exact[-1])], fit.converged, file=sys.stderr, flush=True)
    found, right = np.array(ours), np.array(exact)
    columns = 100 * found.mean(0), 100 * right.mean(0), (found != right).sum(0)
    rows = [
        [name, f"{a:.1f}", f"{b:.1f}", n] for name, a, b, n in zip(truth, *columns, strict=True)
    ]
    print(table([f"{series} series", "covered, %", "by Kalman, %", "series that differ"], rows))
    print(f"{converged} converged. A series took {(time.perf_counter() - began) / series:.1f} s.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=["dacca", "coverage"])
    parser.add_argument("--rounds", type=int, default=100, help="of IF2")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="cut the whole fit short by a budget")
    parser.add_argument("--series", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="the seed of the first series")
    args = parser.parse_args()
    warnings.simplefilter("ignore", ml.FilterWarning)
    if args.part == "dacca":
        race(args.rounds, args.seed, args.quick)
    else:
        coverage(args.series, args.first)
