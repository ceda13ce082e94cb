"""What a guide gains and what it costs, on series that are simulated from the built-in models.

python -m benchmarks.guides

Variances are of the log-likelihood, times the number of particles. Times are the least of several
warm runs on the fused engine, and each ratio comes from runs that take turns.
"""

import time
import warnings

import numpy as np

import torchmlpf as ml
from torchmlpf.engines.context import Context
from torchmlpf.engines.guide.doubts import check
from torchmlpf.engines.options import Options
from torchmlpf.sde.proposals.guided import GUIDED
from torchmlpf.tables import table

# name: the model, its number of rows, their spacing, and the time step of level 0.
MODELS = {
    "predator and prey": (ml.models.LotkaVolterra(), 20, 1.0, 1.0),
    "epidemic": (ml.models.SIR(), 20, 1.0, 1.0),
    "neuron": (ml.models.FitzHughNagumo(), 100, 0.1, 0.1),
    "Lorenz-63": (ml.models.Lorenz63(sigma=2.0, noise=1.0), 50, 0.1, 0.05),
    "interest rate": (ml.models.CIR(), 200, 0.25, 0.25),
    "NLM": (ml.models.NLM(), 100, 0.5, 0.5),
}


def prepared(name):
    model, rows, gap, step = MODELS[name]
    values = ml.simulate(model, gap * np.arange(1, rows + 1), 8, seed=0).observations
    return model, ml.Observations(values, dt=gap, step=step)


def new_context(model, data):
    context = Context(Options(engine="fused", seed=0))
    return context, context.options.rung(context.prepare(model, data))


def least_seconds(*runs, repeats=5):
    times = np.empty((repeats + 1, len(runs)))
    for turn, column in np.ndindex(*times.shape):
        start = time.perf_counter()
        runs[column]()
        times[turn, column] = time.perf_counter() - start
    return times[1:].min(0)


def gains(model, data):
    row = []
    for proposal, particles in (("bootstrap", 4096), ("guided", 32)):
        options = {"replicates": 128, "proposal": proposal, "seed": 0, "progress": False}
        rates = ml.convergence(model, data, range(3, 9), particles, **options)
        row += [f"{rates.single_variances[0]:.2g}", f"{rates.beta:.1f}"]
    return row


def costs(model, data):
    context, rung = new_context(model, data)
    many = rung.replace(level=6, particles=4096, replicates=2)
    blind, steered = least_seconds(
        lambda: context.run(many, 0), lambda: context.run(many.with_proposal(GUIDED), 0)
    )
    guides = context.guides
    large, fitting, checking = least_seconds(
        lambda: context.run(rung.replace(level=4, particles=100_000), 0),
        lambda: new_context(model, data)[0].guides.own,
        lambda: check(guides, guides.own.fit, 0.02, 0),
    )
    return [
        f"{steered / blind:.1f}",
        f"{1e3 * fitting:.0f}",
        f"{1e3 * checking:.0f}",
        f"{fitting / large:.2f}",
    ]


def main():
    warnings.simplefilter("ignore", ml.FilterWarning)
    header = ["", "bootstrap: variance", "rate", "guided: variance", "rate", "step / bootstrap's"]
    header += ["fit, ms", "check, ms", "fit / 100,000 particles"]
    print(table(header, [[n, *gains(*prepared(n)), *costs(*prepared(n))] for n in MODELS]))


if __name__ == "__main__":
    main()
