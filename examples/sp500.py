"""Filter daily S&P 500 returns with the Lévy model of Jasra, Law and Osei. Needs `arch`.

The state follows dY = Y dL, and a standardised return is N(Y, 1). As in the paper, the filter
reports the mean of exp(Y) for Y below 10. The model is a test case, not a good account of returns:
Y sinks toward 0 within weeks, after which the returns are read as pure noise.
"""

import argparse

import numpy as np
import torch
from arch.data import sp500

import torchmlpf as ml

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="the last ten days only")
parser.add_argument("--plot", metavar="FILE", help="write a figure of the first weeks")
arguments = parser.parse_args()

returns = np.log(sp500.load()["Adj Close"]).diff().loc["2011-08-03":"2015-07-24"]
returns = returns / returns.std()
data = ml.Observations(returns.iloc[-10:] if arguments.quick else returns, dt=1.0)

result = ml.multilevel_filter(
    ml.models.StableExponential(),
    data,
    levels=range(2, 6),
    particles=1000 if arguments.quick else 10_000,
    replicates=16,
    functional=lambda y: torch.where(y < 10, y.exp(), 0.0),
    coupling="sorted",
    seed=0,
)
print(result)
print(result.to_pandas()[["mean", "stderr"]].head(10))

if arguments.plot:
    import matplotlib.pyplot as plt

    # Later days are flat. The law of exp(Y) is too skewed for the band of result.plot().
    days = result.to_pandas().head(40)
    figure, (above, below) = plt.subplots(2, sharex=True, figsize=(8, 5), layout="constrained")
    above.plot(returns[days.index], "k.")
    above.set(ylabel="standardised return", title=f"the first {len(days)} days")
    below.semilogy(days["mean"], marker=".")
    below.set_ylabel("filter mean of exp(Y)")
    figure.autofmt_xdate()
    figure.savefig(arguments.plot)
