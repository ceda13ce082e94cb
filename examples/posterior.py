"""The posterior of a Cox–Ingersoll–Ross model for the US Treasury bill rate, 1959 to 2009.

python examples/posterior.py [--quick] [--plot FILE] [--checkpoint FILE]
"""

import argparse

from torch.distributions import LogNormal

import torchmlpf as ml

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--quick", action="store_true", help="the first ten years, and fewer draws")
parser.add_argument("--plot", metavar="FILE", help="draw the posterior into this file")
parser.add_argument("--checkpoint", metavar="FILE", help="save the run here, or resume it")
args = parser.parse_args()

rates = ml.models.treasury_bill_rates()
data = ml.Observations(rates[:40] if args.quick else rates, dt=0.25)

model = ml.models.CIR()  # seen through noise of one percentage point
prior = {"kappa": LogNormal(-1.5, 1.0), "mean": LogNormal(1.5, 0.5), "sigma": LogNormal(-0.5, 0.7)}


def derived(params, path):
    """Years for a shock to fade by half, and Feller's condition, for one draw."""
    return {
        "half_life": 0.693 / params["kappa"],
        "avoids_zero": 2 * params["kappa"] * params["mean"] > params["sigma"] ** 2,
    }


posterior = ml.multilevel_pmmh(
    model,
    data,
    prior,
    levels=1 if args.quick else 2,
    samples=300 if args.quick else 1000,
    warmup=150 if args.quick else None,
    functional=derived,
    checkpoint=args.checkpoint,
    seed=0,
)
print(posterior)
if args.plot:
    posterior.plot(list(prior)).savefig(args.plot, dpi=120)
