"""One filter on the cholera model of Dacca, beside that of `pypomp`, whose data it loads.

python -m benchmarks.dacca

The model and its estimates are those of King, Ionides, Pascual and Bouma, "Inapparent infections
and cholera dynamics". Both filters take 240 Euler steps a year, and resample at each of 600 rows.
"""

from __future__ import annotations

import math
import time
from typing import Any

import numpy as np
import torch
from torch.distributions import Normal

import torchmlpf as ml
from benchmarks.peers import ask
from torchmlpf.tables import table

START, FLOOR = 1891.0, math.log(1e-18)
HEADER = ["Dacca, particles", "`pypomp`, s", "ours, s", "× sooner", "`pypomp`'s value", "ours"]


class Cholera(ml.Diffusion):
    """The columns of `covariates` are the population, its growth, a trend and six seasons."""

    state_names = ("S", "I", "R1", "R2", "R3", "deaths")
    accumulators = ("deaths",)
    noise_type = "general"

    recovery, waning, fatality, mortality, sigma, tau = 20.8, 19.1, 0.06, 0.02, 3.13, 0.23
    trend = -0.00498
    log_contact = torch.tensor([0.747, 6.38, -3.44, 4.23, 3.33, 4.55])
    log_reservoir = torch.tensor([0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124]).log()
    shares = torch.tensor([0.621, 0.378, 0.000843, 0.000972, 1.16e-7, 0.0])

    def __init__(self, covariates: ml.Covariate, **parameters: Any) -> None:
        super().__init__(**parameters)
        self.covariates = covariates
        self.population = float(covariates(START)[0])

    def initial(self):
        return self.population * self.shares / self.shares.sum()

    def drift(self, t, x):
        known = self.covariates(t).to(x.dtype)
        (people, growth, trend), seasons = known[..., :3].unbind(-1), known[..., 3:]
        contact = ((seasons * self.log_contact).sum(-1) + self.trend * trend).exp()
        reservoir = (seasons * self.log_reservoir).sum(-1).exp()
        susceptible, sick, first, second, third, _ = x.unbind(-1)
        infections = (reservoir + contact / people * sick) * susceptible
        passing, dying = 3 * self.waning, self.mortality
        rates = [
            growth + dying * people - infections - dying * susceptible + passing * third,
            infections - (self.fatality + dying + self.recovery) * sick,
            self.recovery * sick - (passing + dying) * first,
            passing * first - (passing + dying) * second,
            passing * second - (passing + dying) * third,
            self.fatality * sick,
        ]
        return torch.stack(rates, -1)

    def diffusion(self, t, x):
        size = self.sigma / self.covariates(t)[..., 0].to(x.dtype) * x[..., 0] * x[..., 1]
        return torch.stack([-size, size, *[torch.zeros_like(size)] * 4], -1)[..., None]

    def log_potential(self, t, previous, x, y):
        deaths = x[..., 5].clamp(min=1e-6)
        log_density = Normal(deaths, self.tau * deaths).log_prob(y[0]).clamp(min=FLOOR)
        return torch.where((x < 0).any(-1), FLOOR, log_density)


def load() -> tuple[Cholera, ml.Observations]:
    tables = ask("pypomp.data")
    deaths, known = tables["deaths"], tables["covariates"]
    columns = ["pop", "dpopdt", "trend", *(f"seas{i}" for i in range(1, 7))]
    covariates = ml.Covariate(known["time"], np.column_stack([known[name] for name in columns]))
    data = ml.Observations(deaths["deaths"], np.array(deaths["time"]), t0=START, step=1 / 240)
    return Cholera(covariates), data


def compare(model: Cholera, data: ml.Observations, particles: int, theirs: Any) -> list[str]:
    """Return a row under `HEADER`, with the best of three warm times and the mean of their values.

    Args:
        theirs: the answer of `pypomp` for as many particles.
    """
    seconds, values = [], []
    for seed in range(4):
        start = time.perf_counter()
        result = ml.particle_filter(
            model, data, 0, particles, ess_threshold=1.0, seed=seed, progress=False
        )
        seconds.append(time.perf_counter() - start)
        values.append(float(result.log_likelihood))
    slow, fast = min(theirs["seconds"]), min(seconds[1:])
    means = [f"{np.mean(found):.1f}" for found in (theirs["log_likelihoods"], values[1:])]
    return [f"{particles:,}", f"{slow:.2g}", f"{fast:.2g}", f"{slow / fast:.0f}", *means]


if __name__ == "__main__":
    loaded = load()
    print(table(HEADER, [compare(*loaded, n, ask("pypomp", particles=n)) for n in (1000, 10_000)]))
