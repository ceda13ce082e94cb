"""Fit a Cox–Ingersoll–Ross model to the US Treasury bill rate, and forecast five years."""

import argparse

import torch
from torch.distributions import Normal

import torchmlpf as ml


class CIR(ml.Diffusion):
    """dX = kappa (mean − X) dt + sigma sqrt(X) dW, in per cent and years, seen with noise."""

    state_names = ("rate, per cent",)
    kappa, mean, sigma = 0.2, 5.0, 0.7

    def initial(self):
        return torch.tensor([2.8])

    def drift(self, t, x):
        return self.kappa * (self.mean - x)

    def diffusion(self, t, x):
        return self.sigma * x.clamp(min=0).sqrt()

    def observation(self, t, x):
        return Normal(x, 0.3)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use the first five years only")
    parser.add_argument("--plot", metavar="FILE", help="save a figure (needs matplotlib)")
    options = parser.parse_args()

    rates = ml.models.treasury_bill_rates()[: 20 if options.quick else None]  # quarterly
    future = torch.full((20,), torch.nan)  # Missing rows at the end are a forecast.
    data = ml.Observations(torch.cat([rates, future]), dt=0.25, t0=1958.75)
    print(f"Filtering {len(rates)} quarters. With Numba, the first run also compiles a kernel.\n")

    # Ask for an error in the log-likelihood; a pilot run picks the levels and the particles.
    # Each printed row is a level, with half the time step of the row above. Weights on the last
    # rows cancel most of the bias that is left, and the rows add up to the total.
    print(ml.multilevel_filter(CIR(), data, rmse=0.03, seed=0), end="\n\n")

    names = ["sigma"] if options.quick else ["kappa", "mean", "sigma"]
    fit = ml.fit(CIR(), data, dict.fromkeys(names, (0, None)), seed=0)
    print(fit)

    smoothed = ml.smooth(fit.model, data, seed=0)
    low, median, high = smoothed.quantiles[:, -1, 0]
    print(
        f"\nThe rate five years on: median {median:.2f}%, and a 90% band of {low:.2f} to {high:.2f}"
    )
    if options.plot:
        smoothed.plot().savefig(options.plot, dpi=110)


if __name__ == "__main__":
    main()
