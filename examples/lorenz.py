"""Track 40 chaotic variables, half of them unobserved, with 20 members.

A particle filter with fifty times as many loses the state, and so does the bare ensemble.
"""

import argparse
import warnings

import torch

import torchmlpf as ml

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a short series")
parser.add_argument("--plot", metavar="FILE", help="write a figure of the last filter")
arguments = parser.parse_args()

model = ml.models.Lorenz96()
times = 0.05 * torch.arange(1, 21 if arguments.quick else 301, dtype=torch.float64)
truth = ml.simulate(model, times, level=3, engine="torch", seed=0, progress=False)
values = truth.observations.clone()
values[:, 1::2] = torch.nan
data = ml.Observations(values, dt=0.05)

options = {"level": 3, "seed": 1, "progress": False}
filters = {
    "1,000 particles": lambda: ml.particle_filter(
        model, data, particles=1000, engine="torch", **options
    ),
    "20 members": lambda: ml.enkf(model, data, particles=20, **options),
    "20 members, inflated and localised": lambda: ml.enkf(
        model, data, particles=20, inflation=1.04, localisation=12, **options
    ),
}
print("The root mean square error over the second half, and what each filter takes it to be:")
print(f"{'':36}{'error':>6}{'claimed':>9}")
for name, run in filters.items():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ml.FilterWarning)
        result = run()
    late = slice(len(times) // 2, None)
    error = (result.mean - truth.states)[late].square().mean().sqrt()
    print(f"{name:36}{error:6.2f}{result.variance[late].mean().sqrt():9.2f}")
    for warning in caught:
        print(f"    warning: {str(warning.message).split(', so ')[0]}")

if arguments.plot:
    figure = result.plot()
    for component, panel in enumerate(figure.axes):
        panel.plot(times, truth.states[:, component], "C3--", linewidth=0.8, label="truth")
    figure.axes[0].legend(
        frameon=False, fontsize="small", ncols=4, loc="lower left", bbox_to_anchor=(0, 1)
    )
    figure.savefig(arguments.plot, dpi=120)
