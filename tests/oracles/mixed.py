"""A grid filter for a censored reading beside a count, both of one Ornstein-Uhlenbeck state."""

import numpy as np
from scipy import stats


def mixed_log_likelihood(rows, *, pull, noise, rate, lower, upper, cap=np.inf, censor=True):
    """The log-likelihood on level 0, with steps of 1, of `dX = -pull X dt + 0.6 dW` from 0.

    Column 0 is `N(X, noise²)`, censored at `lower` and `upper`. Column 1 is `Poisson(rate exp X)`,
    censored above at `cap`. Without `censor`, a reading at a limit is wrongly taken as it stands.
    """
    x, spacing = np.linspace(-6, 6, 241, retstep=True)
    move = stats.norm.pdf(x[:, None], (1 - pull) * x, 0.6) * spacing
    mass, total = np.eye(len(x))[len(x) // 2], 0.0
    for reading, count in np.asarray(rows, dtype=float):
        mass = move @ mass
        if censor and reading <= lower:
            mass = mass * stats.norm.cdf(lower, x, noise)
        elif censor and reading >= upper:
            mass = mass * stats.norm.sf(upper, x, noise)
        elif not np.isnan(reading):
            mass = mass * stats.norm.pdf(reading, x, noise)
        if count >= cap:
            mass = mass * stats.poisson.sf(cap - 1, rate * np.exp(x))
        elif not np.isnan(count):
            mass = mass * stats.poisson.pmf(count, rate * np.exp(x))
        total, mass = total + np.log(mass.sum()), mass / mass.sum()
    return total
