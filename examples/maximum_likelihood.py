"""Fit a Cox–Ingersoll–Ross model to the Treasury bill rate, by maximum likelihood.

python examples/maximum_likelihood.py [--quick] [--plot FILE]
"""

import argparse

import torch
from torch.distributions import constraints

import torchmlpf as ml


class CIR(ml.Diffusion):
    """The rate is seen without noise. These values are only where the fit starts."""

    kappa, mean, sigma = 1.0, 2.0, 1.5

    def initial(self):
        return torch.tensor([2.8])

    def drift(self, t, x):
        return self.kappa * (self.mean - x)

    def diffusion(self, t, x):
        return self.sigma * x.clamp(min=0).sqrt()

    def observation(self, t, x):
        return ml.Exact(x)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="fit only sigma, on ten years")
    parser.add_argument("--plot", metavar="FILE", help="save the profile")
    args = parser.parse_args()
    names, rows = (["sigma"], 40) if args.quick else (["kappa", "mean", "sigma"], None)

    data = ml.Observations(ml.models.treasury_bill_rates()[:rows], dt=0.25)
    free = dict.fromkeys(names, constraints.positive)
    fit = ml.fit(CIR(), data, free, level=1 if args.quick else None, seed=0)
    print(fit)

    # Fifty years say little about the speed of reversion, so its likelihood is far from quadratic.
    profile = fit.profile(names[0])
    print(f"\n{profile}")
    if args.plot:
        profile.plot().savefig(args.plot)


if __name__ == "__main__":
    main()
