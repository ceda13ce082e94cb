"""Filter fifty years of the US Treasury bill rate with a Cox–Ingersoll–Ross model."""

import argparse

import torch
from torch.distributions import Normal

import torchmlpf as ml


class CIR(ml.Diffusion):
    """dX = kappa (mean − X) dt + sigma sqrt(X) dW, in per cent and years, seen with noise."""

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
    parser.add_argument("--quick", action="store_true", help="use the first ten years only")
    parser.add_argument("--plot", metavar="FILE", help="save a figure (needs matplotlib)")
    options = parser.parse_args()

    rates = ml.models.treasury_bill_rates()  # quarterly, from 1959
    data = ml.Observations(rates[:40] if options.quick else rates, dt=0.25)
    print(f"Filtering {len(data)} quarters. With Numba, the first run also compiles a kernel.\n")

    # Ask for an error in the log-likelihood; a pilot run picks the levels and the particles.
    result = ml.multilevel_filter(CIR(), data, rmse=0.03, seed=0)

    # Each row is a level, with half the time step of the row above. Weights on the last rows cancel
    # most of the bias that is left, and the rows add up to the total.
    print(result)
    mean, spread = result.mean[-1, 0], result.variance[-1, 0].sqrt()
    print(f"\nThe rate in the last quarter: {mean:.2f}%, with a standard deviation of {spread:.2f}")
    if options.plot:
        figure = result.plot()
        figure.axes[0].set_ylabel("rate, per cent")
        figure.axes[-1].set_xlabel("years since 1959")
        figure.savefig(options.plot)


if __name__ == "__main__":
    main()
