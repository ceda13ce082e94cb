"""`dX = -theta X dt + sigma dW` from 0, observed as `N(x, variance)` every `dt`."""

import numpy as np

from tests.oracles.linear import LinearSDE, kalman_filter


def ou_filter(values, level, *, theta=1.0, sigma=0.5, variance=0.2, start=0.0, dt=0.5, **timing):
    """Kalman's filter. `timing` is `times` (which overrides `dt`), `t0` and `step`."""
    model = LinearSDE(-theta, sigma, R=variance, start=start)
    return kalman_filter(model, values, level, dt=dt, **timing)


def ou_log_likelihood(values, level, theta=1.0, sigma=0.5, *, variance=0.2, dt=0.5):
    """The log-likelihood, broadcast over arrays of `theta` and `sigma`."""
    if level is None:
        factor = np.exp(-theta * dt)
        added = sigma**2 * (1 - factor**2) / (2 * theta)
    else:
        factor, added = 1 - theta * dt / 2**level, sigma**2 * dt / 2**level
        for _ in range(level):
            factor, added = factor**2, added * (1 + factor**2)
    mean = spread = total = 0.0 * factor * added
    for y in np.asarray(values, dtype=float).ravel():
        mean, spread = factor * mean, factor**2 * spread + added
        if not np.isnan(y):
            predicted = spread + variance
            total = total - 0.5 * (np.log(2 * np.pi * predicted) + (y - mean) ** 2 / predicted)
            mean, spread = mean + spread / predicted * (y - mean), spread * variance / predicted
    return total


def ou_score(values, level, theta=1.0, sigma=0.5, **settings):
    """The gradient in `[theta, sigma]`, `(2, ...)`, by a complex step: exact to rounding."""
    tiny = 1e-20
    by_theta = ou_log_likelihood(values, level, theta + tiny * 1j, sigma, **settings)
    by_sigma = ou_log_likelihood(values, level, theta, sigma + tiny * 1j, **settings)
    return np.array([by_theta.imag, by_sigma.imag]) / tiny


def ou_posterior(values, level, *, rates=(1.0, 2.0), upper=(14.0, 7.0), points=200, **settings):
    """Posterior means and standard deviations of `[theta, sigma]`, each `(2,)`.

    The priors are exponential with the given `rates`, and the quadrature stops at `upper`.
    """
    nodes, weights = np.polynomial.legendre.leggauss(points)
    theta, sigma = np.meshgrid(*(top * (nodes + 1) / 2 for top in upper), indexing="ij")
    log_density = ou_log_likelihood(values, level, theta, sigma, **settings)
    log_density = log_density - rates[0] * theta - rates[1] * sigma
    masses = np.exp(log_density - log_density.max()) * np.outer(weights, weights)
    masses, both = masses.ravel() / masses.sum(), np.stack([theta.ravel(), sigma.ravel()])
    mean = both @ masses
    return mean, np.sqrt((both - mean[:, None]) ** 2 @ masses)
