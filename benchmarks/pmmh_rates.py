"""Cost against mean square error, for PMMH and multilevel PMMH.

python -m benchmarks.pmmh_rates [--quick] [--example ou|langevin]

Section 4 of Jasra, Kamatani, Law and Zhou, "Bayesian static parameter estimation for partially
observed diffusions via multilevel Monte Carlo", with the paper's shared ancestry. The Langevin
series has 100 observations here, not 1,000. As in the paper, the cost leaves out warm-up.
"""

import argparse
import dataclasses

import numpy as np
import torch
from torch.distributions import Exponential

import torchmlpf as ml
from tests import oracles
from torchmlpf.engines import limits
from torchmlpf.engines.rung import Rung
from torchmlpf.mcmc.estimates import Sum
from torchmlpf.mcmc.ladder import Design, Ladder
from torchmlpf.mcmc.sampler import Sampler
from torchmlpf.mcmc.target import Target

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
    """`{method: {"level": (count,), "cost": (count,), "mse": {parameter: (count,)}}}`.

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
    target = Target(model(), data, prior, None, None, "auto", None, None)
    design = Design(Rung(0, 1), "coupled", "shared", (PARTICLES,), repeats, WARMUP)

    def run(levels, samples, seed):
        ladder = Ladder(design, Sampler(target, seed, None, False))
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
        steps = [limits.cost(target.problem, trace.rung) for trace in traces]
        return np.dot(steps[: len(samples)], samples), np.square(estimates - truth).mean(0)

    found = {"multilevel": [point(rungs, sizes(i)) for i in range(count)], "pmmh": []}
    for i, level in enumerate(levels):
        samples = sizes(i)[:1]
        found["pmmh"].append(point(run(range(level, level + 1), samples, seed + 2), samples))
    return {
        method: {
            "level": np.array(levels),
            "cost": np.array([cost for cost, _ in points]),
            "mse": dict(zip(prior, np.array([mse for _, mse in points]).T, strict=True)),
        }
        for method, points in found.items()
    }


def _one_chain(trace, chain, samples):
    parts = ("draws", "means", "log_weights", "accepted", "lost")
    return dataclasses.replace(
        trace, **{name: getattr(trace, name)[chain : chain + 1, :samples] for name in parts}
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="run at a small size")
    parser.add_argument("--example", choices=list(EXAMPLES), help="run one example")
    args = parser.parse_args()
    for example in [args.example] if args.example else EXAMPLES:
        curves = cost_against_mse(example, *((2, 4) if args.quick else ()))
        for method, curve in curves.items():
            print(f"{example}, {method}: cost", *(f"{cost:.2e}" for cost in curve["cost"]))
            for (name, mse), paper in zip(
                curve["mse"].items(), PAPER[example][method], strict=True
            ):
                slope = np.polyfit(np.log(mse), np.log(curve["cost"]), 1)[0]
                errors = " ".join(f"{value:.2e}" for value in mse)
                print(
                    f"  {name:6} MSE {errors}   slope {slope:.2f} (paper {paper:.2f})", flush=True
                )


if __name__ == "__main__":
    main()
