"""Fit Heston's model to two years of the S&P 500, and hold its volatility against the VIX.

python examples/heston.py [--quick] [--figures DIR]

It needs the extra `studies`. The index and the VIX come with the package `arch`.
docs/studies/heston.md explains the results.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import torch
from arch.data import sp500, vix
from torch.distributions import Normal, constraints

import torchmlpf as ml

DAY = 1 / 252  # of a year, as only trading days count
returns = np.log(sp500.load()["Adj Close"]).diff().loc["2017":"2018"].rename("return")


class Heston(ml.Diffusion):
    state_names = ("variance", "integral", "shock")
    accumulators = ("integral", "shock")
    noise_type = "general"  # one noise moves two components
    mu, kappa, theta, xi, rho, v0 = 0.05, 5.0, 0.02, 0.5, -0.7, 0.01

    def initial(self):
        return self.v0, 0.0, 0.0

    def drift(self, t, x):
        variance = x[..., 0].relu()
        return torch.stack([self.kappa * (self.theta - variance), variance, 0 * variance], -1)

    def diffusion(self, t, x):
        root = x[..., 0].relu().sqrt()
        return torch.stack([self.xi * root, 0 * root, root], -1)[..., None]

    def observation(self, t, x):
        _, integral, shock = x.unbind(-1)
        rest = (1 - self.rho**2) * integral + 1e-10  # never 0, even after a day without variance
        return Normal(self.mu * DAY - integral / 2 + self.rho * shock, rest.sqrt())


def volatility(x):
    return 100 * x[..., :1].relu().sqrt()


def volatility_figure(bands):
    figure, axis = plt.subplots(figsize=(8, 3.5), layout="constrained")
    axis.fill_between(bands.index, bands["5%"], bands["95%"], alpha=0.3, lw=0, label="5% to 95%")
    axis.plot(bands["50%"], linewidth=1, label="smoothed median, from returns alone")
    axis.plot(bands["VIX"], color="C1", linewidth=1, label="VIX")
    axis.set(ylabel="volatility (% a year)", ylim=0, xmargin=0)
    axis.legend(loc="upper left", frameon=False)
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="thirty days, one free parameter")
    parser.add_argument("--figures", metavar="DIR", type=Path, help="save the figures there")
    args = parser.parse_args()
    chosen, level = (returns.iloc[:30], 1) if args.quick else (returns, 3)
    data = ml.Observations(chosen, dt=DAY)

    free = {**dict.fromkeys(["kappa", "theta", "xi"], constraints.positive), "rho": (-1, 1)}
    if args.quick:
        free = {"theta": free["theta"]}
    fit = ml.fit(Heston(), data, free, tolerance=0.5, level=level, seed=0)
    print(fit)

    check = ml.check_fit(fit.model, data, level, seed=0)
    print(f"\n{check}")

    smoothed = ml.smooth(fit.model, data, level, functional=volatility, paths=0, seed=0)
    print(f"\n{smoothed}")
    bands = pd.DataFrame(smoothed.quantiles[..., 0].T, chosen.index, ["5%", "50%", "95%"])
    bands["VIX"] = vix.load()["vix"]
    print(f"\nThe medians of each year:\n{bands.groupby(bands.index.year).median().round(1)}")
    print(f"The correlation with the VIX is {bands['50%'].corr(bands['VIX']):.2f}.")

    if args.figures:
        args.figures.mkdir(parents=True, exist_ok=True)
        check.plot().savefig(args.figures / "heston_check.png")
        volatility_figure(bands).savefig(args.figures / "heston_volatility.png")


if __name__ == "__main__":
    main()
