"""How the cost of `check_fit` grows with the rows, how right it is, and how often it raises alarms.

python -m benchmarks.checking [--only rows|accuracy|noise|alarms]
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import torch
from torch.distributions import Normal, Poisson

import torchmlpf as ml
from benchmarks.speed import peak_megabytes
from tests import oracles
from torchmlpf.inference.checking.verdict import judge

OU = ml.models.OrnsteinUhlenbeck


class Counted(OU):
    def observation(self, t, x):
        return Poisson((x + 1).exp())


class Limited(OU):
    def observation(self, t, x):
        return ml.Censored(Normal(x, self.noise), lower=-0.2)


class Seasonal(OU):
    season = 0.0

    def observation(self, t, x):
        return Normal(x + self.season * torch.sin(torch.pi * t / 3), self.noise)


class ExactHeston(ml.models.Heston):
    def observation(self, t, x):
        return ml.Exact(x[..., 0])


# Each has a model, the time between its rows, and the options of its check.
CASES = {
    "Gaussian rows": (OU(), 0.5, {}),
    "Gaussian rows, tensor engine": (OU(), 0.5, {"engine": "torch"}),
    "Poisson rows": (Counted(), 0.5, {}),
    "Heston, exact prices": (ExactHeston(), 1 / 252, {}),
}


def simulated(model: ml.Diffusion, rows: int, dt: float, count: int = 1) -> list[ml.Observations]:
    drawn = ml.simulate(model, dt * np.arange(1, rows + 1), 3, replicates=count, seed=1)
    return [ml.Observations(values, dt=dt) for values in drawn.observations]


def cost(name: str, count: int, in_memory: bool = False) -> float:
    """Return the CPU seconds of a warm default call, or the megabytes that it adds, on Linux."""
    model, dt, options = CASES[name]
    (data,) = simulated(model, count, dt)
    repr(ml.check_fit(model, simulated(model, 5, dt), 1, 64, seed=0, **options))
    if in_memory:
        Path("/proc/self/clear_refs").write_text("5")  # This forgets the peak so far.
    measure = peak_megabytes if in_memory else time.process_time
    before = measure()
    repr(ml.check_fit(model, data, seed=0, **options))
    return measure() - before


def rows() -> None:
    # Left alone, malloc would serve the call from what the warm-up has freed.
    exact = os.environ | {"MALLOC_MMAP_THRESHOLD_": "65536", "MALLOC_TRIM_THRESHOLD_": "0"}
    for name in CASES:
        times, memory = [min(cost(name, count) for _ in range(2)) for count in (100, 1000)], []
        for count in (100, 1000):
            code = f"import benchmarks.checking as c; print(c.cost({name!r}, {count}, True))"
            memory.append(float(subprocess.check_output([sys.executable, "-c", code], env=exact)))
        for unit, (short, long) in {"s": times, "MB at the peak": memory}.items():
            print(
                f"{name}: {short:.3g} {unit} for 100 rows and {long:.3g} for 1,000, or "
                f"{long / short:.1f} times (target: at most 12)"
            )


def accuracy() -> None:
    """Compare a default call with Kalman's residuals in continuous time."""
    values = oracles.simulate("ou", 1000).ravel()
    exact = oracles.ou_filter(values, None)
    mean = np.append(0, exact.mean[:-1]) * np.exp(-0.5)
    variance = np.append(0, exact.variance[:-1]) * np.exp(-1) + 0.125 * (1 - np.exp(-1)) + 0.2
    result = ml.check_fit(OU(), ml.Observations(values, dt=0.5), seed=0)
    misses = result.residuals[:, 0].numpy() - (values - mean) / np.sqrt(variance)
    print(
        f"1,000 rows on level {result.level}: the residuals miss Kalman's by "
        f"{np.sqrt(np.mean(misses**2)):.3f} in root mean square, and by {abs(misses).max():.3f} at "
        f"most. They claim a noise of {result.stderr.square().mean().sqrt():.3f} and a bias of "
        f"{result.bias:.3f}."
    )


def noise() -> None:
    """Count the verdict's alarms on independent normal numbers."""
    generator, trials = np.random.default_rng(0), 10_000
    for shape in ((1, 10), (1, 30), (1, 100), (1, 1000), (12, 11)):
        times = np.broadcast_to(np.arange(float(shape[1])), shape)
        verdicts = (judge(generator.normal(size=(*shape, 1)), times, [""]) for _ in range(trials))
        share = np.mean([bool(verdict.faults) for verdict in verdicts])
        print(f"{shape[0]} series of {shape[1]} rows: {share:.2%} of {trials:,} are flagged")


def alarms() -> None:
    """Count the alarms of whole checks, each of 100 simulated rows."""
    half = 0.2**0.5 / 2
    for name, truth, model, dt, count in (
        ("true, Gaussian", OU(), OU(), 0.5, 500),
        ("true, Poisson", Counted(), Counted(), 0.5, 500),
        ("true, censored", Limited(), Limited(), 0.5, 500),
        ("true, Heston with exact prices", ExactHeston(), ExactHeston(), 1 / 252, 200),
        ("half the noise", OU(), OU(noise=half), 0.5, 100),
        ("no season of 1 noise sd", Seasonal(season=2 * half), OU(), 0.5, 100),
    ):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ml.FilterWarning)  # Some small clouds collapse.
            result = ml.check_fit(
                model, simulated(truth, 100, dt, count), 3, 1024, replicates=2, seed=0
            )
        flagged = sum(not result[i].looks_like_noise for i in range(count))
        print(f"{name}: {flagged} of {count} are flagged; all pooled, p = {result.p_value:.2g}")


def main() -> None:
    parts = {part.__name__: part for part in (rows, accuracy, noise, alarms)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(parts))
    for name in parser.parse_args().only or parts:
        parts[name]()


if __name__ == "__main__":
    main()
