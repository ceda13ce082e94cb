"""The cost of a fused gradient, in likelihoods of the same model and beside that of `pypomp`.

python -m benchmarks.gradients [--only likelihoods|pypomp]

A time is the best of five warm calls of `Likelihood`. A gradient includes its forward pass.
"""

import argparse
import copy

import numpy as np
import torch
from torch import nn

import torchmlpf as ml
from benchmarks import dacca
from benchmarks.field import STUDIES
from benchmarks.peers import ask
from benchmarks.pipelines import best_time, observed
from torchmlpf.tables import table

DACCA = "recovery waning fatality trend sigma tau log_contact log_reservoir"


def seconds(model, names, data, **options):
    """Return the number of learned numbers, and the times of a likelihood and of a gradient."""
    model = copy.deepcopy(model)
    for name in names.split():
        setattr(model, name, nn.Parameter(getattr(model, name).clone()))
    likelihood = ml.Likelihood(model, engine="fused", seed=0, **options)
    value = best_time(torch.no_grad()(lambda: likelihood(data)), 5)
    gradient = best_time(lambda: likelihood(data).backward(), 5)
    return sum(part.numel() for part in model.parameters()), value, gradient


def likelihoods():
    ou, flu, lynx = ml.models.OrnsteinUhlenbeck(), STUDIES["flu"], STUDIES["lynx_hare"]
    many, guided = {"particles": 100_000}, {"proposal": "guided"}
    rates = "birth predation conversion death"
    cases = {
        "OU, 1,000 particles": (ou, "theta", observed(100), {"particles": 1000}),
        "OU, 100,000 particles": (ou, "theta", observed(100), many),
        "OU, levels 0 to 4": (ou, "theta", observed(100), {"levels": 4}),
        "OU, guided": (ou, "sigma", observed(100), many | guided),
        "flu": (flu.model, "beta gamma", flu.simulated(), many),
        "lynx and hare, guided levels 2 to 6": (
            lynx.model, rates, lynx.simulated(), many | guided | {"levels": range(2, 7)}
        ),
    }  # fmt: skip
    rows = []
    for title, (model, names, data, options) in cases.items():
        count, value, gradient = seconds(model, names, data, **options)
        ratio = f"{gradient / value:.1f}"
        rows.append(
            [title, str(count), f"{value:.2g}", f"{gradient:.2g}", ratio, str(2 + 2 * count)]
        )
    print(table(["", "p", "likelihood, s", "gradient, s", "ratio", "2 + 2p"], rows))


def pypomp():
    model, data = dacca.load()
    options = {"level": 0, "particles": 1000, "ess_threshold": 1.0, "discount": 0.97}
    count, value, gradient = seconds(model, DACCA, data, **options)
    theirs = ask("pypomp.gradient", particles=1000, discount=0.97)
    slow = min(theirs["seconds"])
    print(
        f"Dacca, {count} numbers, 1,000 particles: a gradient takes {gradient:.2g} s, or "
        f"{gradient / value:.1f} likelihoods. pypomp takes {slow:.2g} s, {slow / gradient:.1f} "
        f"times as long, and its log-likelihood is {np.mean(theirs['log_likelihoods']):.0f}."
    )


if __name__ == "__main__":
    parts = {"likelihoods": likelihoods, "pypomp": pypomp}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", choices=parts, help="run one part")
    only = parser.parse_args().only
    print(f"torch {torch.__version__}, {torch.get_num_threads()} CPU threads")
    for name in [only] if only else parts:
        parts[name]()
