"""Cost against mean square error, for PMMH and multilevel PMMH. `benchmarks.papers` runs it.

Section 4 of Jasra, Kamatani, Law and Zhou, "Bayesian static parameter estimation for partially
observed diffusions via multilevel Monte Carlo", with the paper's shared ancestry. The Langevin
series has 100 observations here, not 1,000. As in the paper, the cost leaves out warm-up.
"""

import dataclasses

import numpy as np
import torch
from torch.distributions import Exponential

import torchmlpf as ml
from benchmarks.slopes import Curve
from tests import oracles
from tests.engines.parts import make_rung
from torchmlpf.calls.call import Call
from torchmlpf.calls.options import Options
from torchmlpf.inference.mcmc.estimates import Sum
from torchmlpf.inference.mcmc.ladder import Design, GrowingLadder
from torchmlpf.inference.mcmc.runner import ChainRunner
from torchmlpf.inference.mcmc.target import Target

EXAMPLES = {  # the model, its dt, the priors' rates, and the levels
    "ou": (ml.models.OrnsteinUhlenbeck, 0.5, {"theta": 1.0, "sigma": 2.0}, range(2, 6)),
    # Few degrees of freedom make the drift stiff, and a short series does not rule them out.
    "langevin": (ml.models.Langevin, 1.0, {"df": 1.0, "sigma": 1.0}, range(3, 6)),
}
PAPER = {
    "ou": {"multilevel": (-1.022, -1.065), "pmmh": (-1.463, -1.522)},
    "langevin": {"multilevel": (-1.060, -1.023), "pmmh": (-1.508, -1.481)},
}
PARTICLES, WARMUP, FIRST_SAMPLES = 64, 60, 40


def cost_against_mse(example, count=None, repeats=16, seed=0):
    """`{method: {parameter: Curve}}`.

    Each finer level has four times the samples, so that the noise falls with the bias. A repeat is
    one chain on each rung. The truth is by quadrature for OU. For Langevin it is an independent
    multilevel run with as many samples as all repeats together, less its estimated bias.
    """
    model, dt, rates, levels = EXAMPLES[example]
    levels = levels[:count]
    count = len(levels)
    values = oracles.simulate(example)
    data = ml.Observations(torch.tensor(values, dtype=torch.float32), dt=dt)
    prior = {name: Exponential(rate) for name, rate in rates.items()}
    design = Design(
        make_rung(0, 1, joint="max"), "coupled", "shared", (PARTICLES,), repeats, WARMUP
    )

    def make_target(seed):
        return Target(Call(Options(seed=seed)), model(), data, prior, None)

    problem = make_target(seed).problem

    def run(levels, samples, seed):
        ladder = GrowingLadder(design, ChainRunner(make_target(seed), None))
        ladder.run(levels, samples)
        return ladder.traces()

    def sizes(i):
        """The paper's equation 15, for the finest level `levels[i]`."""
        return [round(FIRST_SAMPLES * 4**i * 2 ** (-1.5 * j)) for j in range(i + 1)]

    rungs = run(levels, sizes(count - 1), seed)
    if example == "ou":
        truth = oracles.ou_posterior(values, None)[0]
    else:
        reference = Sum(run(levels, sizes(count - 1), seed + 1))
        truth = reference.mean + reference.terms[-1].value  # weak order 1

    def point(traces, samples):
        estimates = [
            Sum([_one_chain(t, chain, n) for t, n in zip(traces, samples, strict=False)]).mean
            for chain in range(repeats)
        ]
        steps = [trace.rung.cost(problem) for trace in traces]
        return np.dot(steps[: len(samples)], samples), np.square(estimates - truth)

    found = {"multilevel": [point(rungs, sizes(i)) for i in range(count)], "pmmh": []}
    for i, level in enumerate(levels):
        samples = sizes(i)[:1]
        found["pmmh"].append(point(run(range(level, level + 1), samples, seed + 2), samples))
    return {
        method: {
            name: Curve.of([(cost, squares[:, i]) for cost, squares in points])
            for i, name in enumerate(prior)
        }
        for method, points in found.items()
    }


def _one_chain(trace, chain, samples):
    parts = ("draws", "means", "log_weights", "accepted", "lost")
    return dataclasses.replace(
        trace, **{name: getattr(trace, name)[chain : chain + 1, :samples] for name in parts}
    )
