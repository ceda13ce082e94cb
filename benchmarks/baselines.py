"""The time that one filter needs for a given error, if it is told its best level and size.

Its squared error is `bias² + variance / particles`, with the bias from a reference and the variance
measured. A bootstrap filter of that size would run for up to hours, so its time is scaled up from
its speed on a few rows. All the libraries run the same filter, so they share its variance.
"""

from __future__ import annotations

import functools
import hashlib
import json
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torchmlpf as ml
from benchmarks import field, problems
from benchmarks.peers import run_peer
from torchmlpf.steps.schemes import SCHEMES

SCALARS = {"ou": "OU", "nlm": "NLM", "tbill": "T-bill"}
# A library is timed on the sizes of cloud at which it is fastest.
CLOUDS = {"ours": (2**12, 2**14), "jax": (2**14,), "particles": (2**14,)}
TIMED_STEPS = 2**25  # the particle-steps of a timed run, on each core


class Cache:
    """Keeps slow measurements in a JSON file, or only in memory if there is no `path`."""

    def __init__(self, path: Path | None) -> None:
        self.path = path
        self.known = json.loads(path.read_text()) if path and path.exists() else {}

    def get(self, measure: Callable[[], Any], *names: Any) -> Any:
        key = " ".join(map(str, names))
        if key not in self.known:
            self.known[key] = measure()
            if self.path:
                self.path.parent.mkdir(parents=True, exist_ok=True)
                self.path.write_text(json.dumps(self.known, indent=1))
        return self.known[key]


@dataclass(frozen=True)
class Case:
    """A model and one series.

    Attributes:
        steps: the number of steps between two rows on level 0.
        limit, stderr: the log-likelihood in continuous time, and how well it is known.
        biases: for each scheme, the bias of every level that a single filter may take.
    """

    name: str
    model: ml.Diffusion
    data: ml.Observations
    steps: int
    limit: float
    stderr: float
    biases: dict[str, dict[int, float]]

    def first_rows(self, rows: int) -> ml.Observations:
        data = self.data
        return ml.Observations(data.values[:rows], dt=data.step * self.steps, step=data.step)


def fingerprint(name: str, data: ml.Observations) -> str:
    return f"{name} {hashlib.sha256(data.values.numpy().tobytes()).hexdigest()[:12]}"


def case(name: str, seed: int, rmse: float, cache: Cache) -> Case:
    """Simulate a series, and find its values by an exact filter, or else to a fifth of `rmse`."""
    if name in SCALARS:
        problem = problems.load(name, seed=seed)
        model, data, steps = problem.model, problem.data, 1
        measure = functools.partial(_exact_values, problem)
    else:
        study = field.STUDIES[name]
        model, data, steps = study.model, study.simulated(seed), study.steps
        measure = functools.partial(_guided_values, model, data, rmse / 5)
    limit, stderr, biases = cache.get(measure, fingerprint(name, data), "values", rmse)
    if model.noise_type == "diagonal":
        level, error = (2, rmse / 2) if name in SCALARS else (3, rmse)
        measure = functools.partial(_platen_value, model, data, level, error)
        bias = cache.get(measure, fingerprint(name, data), "platen", level, error) - limit
        # Finer biases are too small to measure in seconds, so they get the scheme's order of 2.
        biases = biases | {"platen": [(level + i, bias / 4**i) for i in range(10)]}
    return Case(name, model, data, steps, limit, stderr, {k: dict(v) for k, v in biases.items()})


def _exact_values(problem: problems.Problem) -> tuple[Any, ...]:
    limit = problem.limit.log_likelihood

    def biases(**options: str) -> list[tuple[int, float]]:
        found = [problem.exact(level, **options).log_likelihood - limit for level in range(7)]
        # From there on the bias halves with the step, and the grid filter is slow.
        return list(enumerate(found + [found[-1] / 2**i for i in range(1, 8)]))

    others = {} if problem.name == "ou" else {"milstein": biases(scheme="milstein")}
    return limit, 0.0, {"euler": biases(), **others}


def _guided_values(model: ml.Diffusion, data: ml.Observations, stderr: float) -> tuple[Any, ...]:
    found = field.reference(model, data, stderr)
    levels = range(field.LEVELS[0], 17)
    return found.limit, found.stderr, {"euler": [(level, found.bias(level)) for level in levels]}


def _platen_value(model: ml.Diffusion, data: ml.Observations, level: int, stderr: float) -> float:
    options = {"scheme": "platen", "proposal": "guided", "replicates": 32, "progress": False}
    trial = ml.particle_filter(model, data, level, 256, seed=0, **options)
    particles = 256 * math.ceil((float(trial.stderr.log_likelihood) / stderr) ** 2)
    return float(
        ml.particle_filter(model, data, level, particles, seed=1, **options).log_likelihood
    )


def seconds_of(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


class Single:
    """One filter with the level, the ESS threshold and the particles that reach `rmse` soonest."""

    def __init__(self, case: Case, rmse: float, scheme: str, proposal: str, cache: Cache) -> None:
        self.case, self.cache = case, cache
        self.options: dict[str, Any] = {"scheme": scheme, "proposal": proposal, "progress": False}
        rooms = {
            k: rmse**2 - bias**2 for k, bias in case.biases[scheme].items() if abs(bias) < rmse
        }
        # Weighing a row counts as three steps, and resampling at every row as three more.
        self.level = min(rooms, key=lambda level: (case.steps * 2**level + 6) / rooms[level])
        self.steps = case.steps * 2**self.level
        # Between rows that are many steps apart, a bootstrap filter loses nothing by resampling.
        thresholds = [0.5] if proposal == "guided" else [1.0] if self.steps > 8 else [0.5, 1.0]
        self.threshold = min(thresholds, key=lambda t: self.variance(t) * (self.steps + 6 * t))
        self.particles = self.variance(self.threshold) / rooms[self.level]
        self.work = self.particles * (self.steps * SCHEMES[scheme].cost + 6 * self.threshold)

    def run(self, data: ml.Observations, level: int, particles: int, **options: Any) -> Any:
        return ml.particle_filter(self.case.model, data, level, particles, **self.options | options)

    def variance(self, threshold: float) -> float:
        """Return the variance of the log-likelihood times the particles, to about 15%.

        A bootstrap filter's has settled once the bias is under 1 and a row has 16 steps, so it is
        taken there. A guided filter's goes on falling, and is taken on level 7 at most.
        """
        case, biases = self.case, self.case.biases[self.options["scheme"]]
        settled = (k for k, bias in biases.items() if abs(bias) < 1 and case.steps * 2**k >= 16)
        level = min(self.level, 7 if self.options["proposal"] == "guided" else next(settled))

        def measure() -> float:
            particles = 16
            while True:  # The variance falls as 1 / particles only once it is small.
                options = {"replicates": 100, "ess_threshold": threshold, "seed": particles}
                result = self.run(case.data, level, particles, **options)
                found = 100 * float(result.stderr.log_likelihood) ** 2
                if found < 0.25:
                    return particles * found
                particles *= 4

        names = *self.options.values(), level, threshold
        return self.cache.get(measure, fingerprint(case.name, case.data), "variance", *names)

    def measured(self) -> float:
        """Return the seconds of a whole warm call."""
        replicates = torch.get_num_threads()
        sizes = {"replicates": replicates, "ess_threshold": self.threshold, "seed": 0}
        self.run(self.case.first_rows(2), self.level, 16, **sizes)
        particles = math.ceil(self.particles / replicates)
        return seconds_of(lambda: self.run(self.case.data, self.level, particles, **sizes))

    def scaled(self, library: str, speeds: Cache) -> float:
        """Return the seconds that `"ours"` or a peer would take.

        The speed does not depend on the series. Nor does that of a step from 256 steps a row on.
        """
        level, cores = min(self.level, 8), torch.get_num_threads()
        names = library, self.case.name, self.options["scheme"], level, self.threshold, cores
        each = min(
            speeds.get(functools.partial(self._speed, library, level, size), *names, size)
            for size in CLOUDS[library]
        )
        return each * self.particles * self.steps * len(self.case.data.values)

    def _speed(self, library: str, level: int, particles: int) -> float:
        """Return the seconds of one particle-step, when each core has filters of its own."""
        case, cores = self.case, torch.get_num_threads()
        steps = particles * case.steps * 2**level
        data = case.first_rows(max(2, TIMED_STEPS // steps))
        steps *= len(data.values)
        sizes = {"level": level, "particles": particles, "ess_threshold": self.threshold}
        if library == "ours":
            # The cost of a call itself would not grow with the particles, so it is left out.
            copies = 2 * math.ceil(TIMED_STEPS / steps)
            short, long = (
                min(
                    seconds_of(functools.partial(self.run, data, replicates=n, **sizes))
                    for _ in "123"
                )
                for n in (cores, cores * (1 + copies))
            )
            return (long - short) / (steps * cores * copies)
        answer = run_peer(library, case.name, data.values.numpy(), replicates=cores, **sizes)
        ours = self.run(data, replicates=16, seed=0, **sizes)
        miss = np.mean(answer["log_likelihoods"]) - float(ours.log_likelihood)
        if not abs(miss) < 20 * ours.stderr.log_likelihood:  # five times the spread of one filter
            raise RuntimeError(f"{library} is off by {miss:.3g} on {case.name}: is it that model?")
        return min(answer["seconds"]) / (steps * cores)
