"""What a guide gains and what it costs, on simulated series.

python -m benchmarks.guides

Variances are of the log-likelihood, times the number of particles. Times are the least of several
warm runs on the fused engine, and each ratio comes from runs that take turns.
"""

import time
import warnings

import numpy as np

import torchmlpf as ml
from benchmarks.field import STUDIES, Study
from torchmlpf.calls.call import Call
from torchmlpf.calls.options import Options
from torchmlpf.guides.diagnostics import check
from torchmlpf.steps.proposals.guided import GUIDED
from torchmlpf.tables import table

MODELS = [
    *STUDIES.values(),
    Study("interest rate", ml.models.CIR(), 200, 0.25),
    Study("NLM", ml.models.NLM(), 100, 0.5),
]


def new_context(model, data):
    runner = Call(Options(engine="fused", seed=0))
    return runner, runner.options.rung(runner.prepare(model, data))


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
    runner, rung = new_context(model, data)
    many = rung.replace(level=6, particles=4096, replicates=2)
    blind, steered = least_seconds(
        lambda: runner.run(many, 0), lambda: runner.run(many.with_proposal(GUIDED), 0)
    )
    guides = runner.guides
    large, fitting, checking = least_seconds(
        lambda: runner.run(rung.replace(level=4, particles=100_000), 0),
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
    cases = {study.title: (study.model, study.simulated()) for study in MODELS}
    print(table(header, [[title, *gains(*case), *costs(*case)] for title, case in cases.items()]))


if __name__ == "__main__":
    main()
