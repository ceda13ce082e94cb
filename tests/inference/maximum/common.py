"""Exact maxima, standard errors and profiles, by SciPy's optimisers on an oracle's likelihood."""

import numpy as np
from scipy.optimize import brentq, minimize
from torch.distributions import constraints

import torchmlpf as ml
from tests import oracles
from tests.checks import assert_within

OU = ml.models.OrnsteinUhlenbeck
POSITIVE, REAL = constraints.positive, constraints.real
FREE = {"theta": POSITIVE, "sigma": POSITIVE}
# From level 1 on, a rate at which Euler's steps overshoot mirrors the true mode.
STABLE = {"theta": (0, 4), "sigma": POSITIVE}


def series(rows, seed, *, theta=1.0, sigma=1.0, noise=0.3, dt=0.5):
    """Observations of an Ornstein–Uhlenbeck process, drawn from its exact transition."""
    rng, factor, x = np.random.default_rng(seed), np.exp(-theta * dt), [0.0]
    for _ in range(rows):
        x.append(rng.normal(factor * x[-1], sigma * np.sqrt((1 - factor**2) / (2 * theta))))
    return rng.normal(x[1:], noise)


VALUES = series(80, 0)
DATA = ml.Observations(VALUES, dt=0.5)


def kalman(level, values=VALUES, noise=0.3):
    return lambda x: oracles.ou_log_likelihood(values, level, *x, variance=noise**2)


def maximum(function, start):
    found = minimize(lambda x: -function(x), start, method="Nelder-Mead", tol=1e-7)
    return found.x, -found.fun


def covariance(function, x, step=1e-3):
    def bend(a, b):
        return sum(i * j * function(x + i * a + j * b) for i in (-1, 1) for j in (-1, 1))

    axes = step * np.eye(len(x))
    return np.linalg.inv([[-bend(a, b) / (4 * step**2) for a in axes] for b in axes])


def profile(function, best, index, value):
    return maximum(lambda rest: function(np.insert(rest, index, value)), np.delete(best, index))[1]


def profile_end(function, best, index, outside):
    def excess(value):
        return profile(function, best, index, value) - function(best) + 1.92

    return brentq(excess, best[index], outside, xtol=1e-4)


def flat(values):
    return np.concatenate([value.numpy().ravel() for value in values.values()])


def assert_at_maximum(fit, function, start, tolerance=0.1):
    """The fit keeps each promise. A tenth of an `sd` is its allowance for the step's bias."""
    best, top = maximum(function, start)
    estimate, exact = flat(fit.estimate), covariance(function, best)
    sd = np.sqrt(exact.diagonal())
    assert fit.converged
    assert function(estimate) > top - tolerance
    assert_within(estimate, best, flat(fit.stderr), slack=0.1 * sd)
    assert (flat(fit.stderr) < np.sqrt(tolerance / 4) * sd).all()
    # Its curvatures are good to 12%, and so its standard errors to 6%, at the default tolerance.
    assert_within(np.log(flat(fit.sd)), np.log(sd), 0.06 * np.sqrt(max(tolerance / 0.1, 1)))
    error = fit.log_likelihood_stderr
    assert_within(fit.log_likelihood, function(estimate), error, 5, slack=0.35 * tolerance)
    return exact
