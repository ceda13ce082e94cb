"""Follow a particle in a double well from a noisy, continuous signal, and compare two models of it.

The signal is `dY = X dt + 0.7 dB`. The multilevel filter gives the position to a requested error.
The coupled-sum estimator gives each model's likelihood with no time-step bias, and so a Bayes
factor between the double well and a single one.
"""

import argparse

import torch

import torchmlpf as ml


class Well(ml.Diffusion):
    """Two wells at `±sqrt(split)` if `split` is positive, and one at 0 otherwise."""

    split, sigma = 1.0, 0.6

    def initial(self):
        return torch.tensor([0.0])

    def drift(self, t, x):
        return self.split * x - x**3

    def diffusion(self, t, x):
        return self.sigma

    def sensor(self, t, x):
        return x


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="a small size")
    parser.add_argument("--plot", metavar="FILE", help="write a figure there")
    arguments = parser.parse_args()
    steps, rmse, samples = (20, 0.05, 300) if arguments.quick else (80, 0.02, 2000)

    # Results come every quarter of a unit of time; the signal is recorded 64 times as often.
    times = 0.25 * torch.arange(1, steps + 1)
    truth = ml.simulate(Well(), times, level=6, path=True, scale=0.7, seed=0)
    print(truth.path, end="\n\n")

    tracked = ml.multilevel_filter(Well(), truth.path, rmse=rmse, target="mean", seed=1)
    miss = (tracked.mean - truth.states).square().mean().sqrt()
    print(tracked)
    print(f"The mean misses the state by {miss:.2f}, and the filter expects to miss it by", end=" ")
    print(f"{tracked.variance.mean().sqrt():.2f}.\n")

    double, single = (
        ml.unbiased_filter(Well(split=split), truth.path, samples=samples, seed=seed)
        for seed, split in enumerate([1.0, 0.0])
    )
    print(double)
    factor = double.log_likelihood - single.log_likelihood
    error = torch.hypot(double.stderr.log_likelihood, single.stderr.log_likelihood)
    print(f"\nLog Bayes factor of two wells over one: {factor:.2f} ± {error:.2f}")

    if arguments.plot:
        figure = tracked.plot()
        panel = figure.axes[-2]
        panel.plot(times, truth.states, "C3--", linewidth=0.8, label="truth")
        panel.legend(
            frameon=False, fontsize="small", ncols=3, loc="lower left", bbox_to_anchor=(0, 1)
        )
        panel.set_ylabel("position")
        figure.savefig(arguments.plot)


if __name__ == "__main__":
    main()
