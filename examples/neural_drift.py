"""Learn the drift of a double well, `x - x³`, with a neural network, from short noisy series.

python examples/neural_drift.py [--quick] [--plot FILE]
"""

import argparse
import warnings

import torch
from torch import nn
from torch.distributions import Normal
from torch.utils.data import DataLoader

import torchmlpf as ml

DT = 0.25


class DoubleWell(ml.Diffusion):
    def initial(self):
        return Normal(torch.zeros(1), 1.0)

    def drift(self, t, x):
        return x - x**3

    def diffusion(self, t, x):
        return 0.6

    def observation(self, t, x):
        return Normal(x, 0.3)


class Neural(DoubleWell):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(1, 16), nn.SiLU(), nn.Linear(16, 1))

    def drift(self, t, x):
        return self.net(x)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="a few steps on a few series")
    parser.add_argument("--plot", metavar="FILE", help="save the true and the learned drift")
    args = parser.parse_args()
    count, epochs = (20, 2) if args.quick else (400, 10)

    # Among thousands of small filters a few collapse, which only adds noise to the training.
    warnings.filterwarnings("ignore", "The ESS collapsed", ml.FilterWarning)
    torch.manual_seed(0)
    times = DT * torch.arange(1, 13)
    seen = ml.simulate(DoubleWell(), times, level=4, replicates=count, seed=0).observations
    series = [ml.Observations(values, dt=DT) for values in seen]
    loader = DataLoader(series, batch_size=20, shuffle=True, collate_fn=list)

    model = Neural()
    likelihood = ml.Likelihood(model, level=2, particles=200)
    optimiser = torch.optim.Adam(likelihood.parameters(), lr=0.1, betas=(0.9, 0.99))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, epochs * len(loader))
    for epoch in range(epochs):
        total = 0.0
        for batch in loader:
            optimiser.zero_grad()
            values = likelihood(batch)
            (-values.mean()).backward()
            nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            optimiser.step()
            schedule.step()
            total += values.sum().item()
        print(f"epoch {epoch + 1:2}: log-likelihood {total / count:.3f} per series")

    x = torch.linspace(-1.5, 1.5, 301)[:, None]
    true, learned = DoubleWell().drift(0.0, x), model.drift(0.0, x).detach()
    zeros = x[1:][learned.sign().diff(dim=0) != 0]
    print(f"zeros of the drift: {', '.join(f'{z:.2f}' for z in zeros)} (true: -1, 0, 1)")
    error, size = ((f**2).mean().sqrt() for f in (learned - true, true))
    print(f"root mean square error on [-1.5, 1.5]: {error:.3f}, for a drift of size {size:.3f}")
    if args.plot:
        import matplotlib.pyplot as plt

        plt.plot(x, true, label="true")
        plt.plot(x, learned, label="learned")
        plt.gca().set(xlabel="state", ylabel="drift")
        plt.legend()
        plt.savefig(args.plot)


if __name__ == "__main__":
    main()
