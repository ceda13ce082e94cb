"""Fit a Cox–Ingersoll–Ross model to the Treasury bill rate, by maximum likelihood with Adam.

python examples/maximum_likelihood.py [--quick] [--plot FILE]
"""

import argparse

import torch
from torch import nn
from torch.distributions import StudentT

import torchmlpf as ml


class CIR(ml.Diffusion):
    """The parameters are logarithms, so that no step of the optimiser can leave their range."""

    log_kappa = nn.Parameter(torch.tensor(1.0).log())
    log_mean = nn.Parameter(torch.tensor(2.0).log())
    log_sigma = nn.Parameter(torch.tensor(1.5).log())

    def initial(self):
        return torch.tensor([2.8])

    def drift(self, t, x):
        return self.log_kappa.exp() * (self.log_mean.exp() - x)

    def diffusion(self, t, x):
        # The floor bounds the slope of the root, and with it the noise in the gradient.
        return self.log_sigma.exp() * x.clamp(min=0.01).sqrt()

    def observation(self, t, x):
        return StudentT(3.0, x, 0.6)  # heavy tails, for the swings of the early 1980s


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="a few steps on the first ten years")
    parser.add_argument("--plot", metavar="FILE", help="save the fitted filter")
    args = parser.parse_args()
    steps, rows = (5, 40) if args.quick else (30, None)

    torch.manual_seed(0)
    model, data = CIR(), ml.Observations(ml.models.treasury_bill_rates()[:rows], dt=0.25)
    likelihood = ml.Likelihood(model, level=1, particles=2000, discount=0.97)
    optimiser = torch.optim.Adam(likelihood.parameters(), lr=0.2, betas=(0.7, 0.9))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)

    print("step  log-likelihood   kappa    mean   sigma")
    for step in range(steps):
        optimiser.zero_grad()
        value = likelihood(data)
        (-value).backward()
        if step % 5 == 0 or step == steps - 1:
            values = "".join(f"{p.exp().item():8.3f}" for p in model.parameters())
            print(f"{step:4}{value.item():16.2f}{values}")
        optimiser.step()
        schedule.step()

    with torch.no_grad():  # which lets the fused engine run
        result = ml.multilevel_filter(model, data, range(1, 4), 4000, replicates=8, seed=0)
    print(f"\nThe fitted model:\n{result}")
    if args.plot:
        import matplotlib.pyplot as plt

        result.plot()
        plt.savefig(args.plot)


if __name__ == "__main__":
    main()
