"""Price the knock-out call of Jasra, Law and Osei under four guides.

With 100 dates a payoff is so rare that the option is worth about 1e-12, and only a guide that holds
the price up at every date finds it.
"""

import argparse
import warnings

import torchmlpf as ml

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="10 dates and few particles")
parser.add_argument("--plot", metavar="FILE", help="write a figure of the estimates")
arguments = parser.parse_args()

guides = {"auto": "auto", "square root": lambda t, y: y.sqrt(), "paper": "paper", "none": None}
prices = {}
for name, guide in guides.items():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ml.FilterWarning)
        price = prices[name] = ml.barrier_option(
            ml.models.StableExponential(),
            strike=1.25,
            upper=5.0,
            dates=10 if arguments.quick else 100,
            levels=range(4, 6),
            particles=1000 if arguments.quick else 10_000,
            replicates=16,
            guide=guide,
            coupling="sorted",
            seed=0,
        )
    print(f"{name:12}{price.value:10.3g} ± {price.stderr:.2g}")
    for warning in caught:
        print(f"    warning: {str(warning.message).split(', so ')[0]}")

if arguments.plot:
    import matplotlib.pyplot as plt

    figure, panel = plt.subplots(layout="constrained")
    for name, price in prices.items():
        value = float(price.value)
        if price.stderr.isfinite():
            panel.errorbar([name], [value], 2 * float(price.stderr), fmt="o", color="C0")
        else:
            panel.plot([name], [value], "C3x")
            panel.annotate(
                "no survivor", (name, value), (0, 8), textcoords="offset points", ha="center"
            )
    panel.margins(x=0.15)
    panel.set(xlabel="guide", ylabel="value, with two standard errors")
    figure.savefig(arguments.plot)
