"""Small models, and Kalman's one-step predictions to hold their checks against."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

import torchmlpf as ml
from tests import oracles
from tests.checks import as_array

OU = ml.models.OrnsteinUhlenbeck
LINE = oracles.LinearSDE(-1.0, 0.5, R=0.2)
VALUES = oracles.simulate("ou", 12, seed=3).ravel()
NAN = float("nan")


def variant(base=OU, **members):
    return type("Variant", (base,), members)


def observing(law, base=OU, **params):
    return variant(base, observation=lambda self, t, x: law(x))(**params)


def rows(values=VALUES, **options):
    return ml.Observations(values, **({"dt": 0.5} if "times" not in options else {}) | options)


def check(model, data, level=1, particles=1024, **options):
    return ml.check_fit(model, data, level, particles, **{"seed": 0, **options})


def ou_paths(generator, count, length):
    """Draw `(count, length)` states of the default OU model, by Euler's steps on level 0."""
    states = np.zeros((length + 1, count))
    for row in range(length):
        states[row + 1] = 0.5 * states[row] + generator.normal(0, 0.125**0.5, count)
    return states[1:].T


@dataclass(frozen=True)
class Predicted:
    mean: np.ndarray
    sd: np.ndarray
    residuals: np.ndarray
    log_scores: np.ndarray


def kalman(values, level=1, model=LINE, run=oracles.kalman_filter, **timing):
    """Predict each row by filtering up to it, with that row left out."""
    values = np.asarray(values, dtype=float).reshape(len(values), -1)
    timing, means, variances = timing or {"dt": 0.5}, [], []
    for row in range(len(values)):
        known = np.where(np.arange(len(values))[:, None] < row, values, np.nan)
        found = run(model, known, level, **timing)
        means.append(model.H @ found.mean[row])
        variances.append(np.diag(model.H @ found.covariance[row] @ model.H.T + model.R))
    mean, sd = np.array(means), np.sqrt(variances)
    return Predicted(mean, sd, (values - mean) / sd, run(model, values, level, **timing).increments)


def assert_matches(result, exact, bias=0.0):
    """Hold a check of about 8,000 particles against the exact one.

    Seven degrees of freedom make one standard error noisy, so a residual may also use the typical.
    """
    found, stderr = as_array(result.residuals), as_array(result.stderr)
    seen = ~np.isnan(exact.residuals)
    assert np.array_equal(~np.isnan(found), seen)
    assert np.array_equal(~np.isnan(as_array(result.pit)), seen)
    if seen.any():
        typical = np.sqrt(np.mean(stderr[seen] ** 2))
        assert typical < 0.05, "too noisy to show anything"
        allowed = 5 * np.maximum(stderr, typical) + bias + 1e-5
        assert (np.abs(found - exact.residuals)[seen] <= allowed[seen]).all()
        assert np.allclose(as_array(result.pit)[seen], stats.norm.cdf(found[seen]))
    # The standard error of a 5% quantile is 0.023 standard deviations, and the filter adds some.
    scores = (as_array(result.quantiles) - exact.mean) / exact.sd
    assert np.abs(scores - stats.norm.ppf([0.05, 0.5, 0.95])[:, None, None]).max() < 0.13 + bias
    size = np.nan_to_num(exact.residuals**2).sum(1)
    misses = np.abs(as_array(result.log_scores) - exact.log_scores)
    assert (misses <= (0.05 + bias) * (1 + size)).all()
