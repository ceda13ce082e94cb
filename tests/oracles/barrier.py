"""Knock-out calls on a chain with Gaussian steps, by quadrature between the barriers."""

import numpy as np
from scipy.stats import norm


def gaussian_barrier_price(mean, sd, payoff, *, start, lower, upper, dates, nodes=1500):
    """`E payoff(X_n)` over the paths that stay within finite bounds, where `X' ~ N(mean, sd²)`.

    `mean` and `sd` are functions of the state.
    """
    edges = np.linspace(lower, upper, nodes + 1)
    grid, width = (edges[1:] + edges[:-1]) / 2, edges[1] - edges[0]
    kernel = norm.pdf(grid, mean(grid[:, None]), sd(grid[:, None])) * width
    masses = norm.pdf(grid, mean(start), sd(start)) * width
    for _ in range(dates - 1):
        masses = masses @ kernel
    return float(masses @ payoff(grid))
