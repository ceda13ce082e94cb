"""Whichever proposal ran, the means, variances, quantiles and increments are the filter's."""

import copy
import pickle
import warnings

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Normal

import torchmlpf as ml
from tests import oracles
from tests.checks import assert_rejects, assert_within
from tests.engines.agreement import assert_agrees
from tests.guides import cases
from tests.guides.cases import drawn_from, guided, spring, spring_oracle

LINEAR = spring_oracle(0.05)
VALUES = drawn_from(LINEAR, 0.5 * np.arange(1, 9))
DATA = ml.Observations(VALUES, dt=0.5)


def test_the_moments_are_the_filters_and_not_the_smoothers(engine):
    options = {"replicates": 48, "proposal": "guided", "engine": engine, "seed": 0}
    result = ml.multilevel_filter(spring(0.05), DATA, [2, 3], [256] * 2, quantiles=0.9, **options)
    exact = oracles.kalman_filter(LINEAR, VALUES, 3, dt=0.5)
    assert_within(result.mean, exact.mean, result.stderr.mean, 4.5)
    smoothed = oracles.kalman_smoother(LINEAR, VALUES, 3, 8, dt=0.5)
    assert_rejects(result.mean, smoothed.mean, result.stderr.mean, 10)
    assert np.allclose(result.variance, exact.variance, rtol=0.2)
    assert (exact.variance / smoothed.variance).max() > 2
    spread = np.sqrt(exact.variance)
    assert (abs(result.quantiles[0].numpy() - exact.mean - 1.2816 * spread) < 0.3 * spread).all()
    fine = result.levels[1].fine
    assert fine.increments.sum() == pytest.approx(fine.log_likelihood)
    assert np.allclose(fine.increments, exact.increments, atol=0.06)
    assert torch.allclose(result.replicates.log_likelihood, result.log_likelihood, atol=1e-3)


def test_a_lag_gives_the_fixed_lag_smoother():
    result = guided(spring(0.05), DATA, 2, 512, 48, lag=1)
    exact = oracles.kalman_smoother(LINEAR, VALUES, 2, 1, dt=0.5)
    assert_within(result.mean, exact.mean, result.stderr.mean, 4.5)


def test_a_request_on_the_mean_takes_a_guide_that_stops_at_the_next_row():
    case = cases.counts()
    options = {"replicates": 64, "proposal": "guided", "target": "mean", "seed": 0}
    result = ml.multilevel_filter(case.model, case.data, [2, 3], [256] * 2, **options)
    assert_agrees(result, case.oracle)


def test_a_requested_likelihood_still_has_honest_means_and_their_bias():
    result = ml.multilevel_filter(spring(0.05), DATA, rmse=0.02, proposal="guided", seed=0)
    exact = oracles.kalman_filter(LINEAR, VALUES, None, dt=0.5)
    assert_within(result.mean - result.bias.mean, exact.mean, result.stderr.mean, 5, slack=0.01)
    miss = abs(result.log_likelihood - exact.log_likelihood)
    assert miss <= 2 * result.stderr.log_likelihood + abs(result.bias.log_likelihood) < 0.02


def test_moments_that_are_read_later_belong_to_the_model_as_it_was():
    data, model = ml.Observations(oracles.simulate("ou", 6), dt=0.5), ml.models.OrnsteinUhlenbeck()
    at_once, later, stored = (guided(model, data, 2, 32, 4) for _ in range(3))
    mean = at_once.mean
    model.theta.mul_(5)
    data.values.add_(1)
    assert torch.equal(later.mean, mean) and torch.equal(copy.deepcopy(later).mean, mean)
    loaded = pickle.loads(pickle.dumps(stored))
    assert torch.equal(loaded.mean, mean) and torch.equal(loaded.stderr.mean, later.stderr.mean)
    assert torch.equal(loaded.replicates.mean, later.replicates.mean)
    with pytest.raises(AttributeError, match="meen"):
        _ = later.meen


def test_a_mode_of_the_filter_that_later_rows_refute_is_not_lost():
    """The first column is the state's square, and the second one tells the sign at the end."""
    values = np.array([[1.0, np.nan], [1.1, np.nan], [0.9, np.nan], [1.0, 1.0]])
    start, drift = (lambda x: stats.norm.pdf(x, 0.3, 1.0)), (lambda x: 0 * x)

    def log_density(y, x):
        return stats.norm.logpdf(y[0], x * x, 0.2) + np.nan_to_num(stats.norm.logpdf(y[1], x, 0.3))

    def law(x):
        return Normal(x[..., 0] ** 2, 0.2), Normal(x[..., 0], 0.3)

    model = cases.model_of(Normal(0.3, 1.0), drift, lambda x: 0.15, law)
    settings = {"start": start, "grid": np.linspace(-6, 6, 500), "dt": 1.0}
    exact = oracles.grid_filter(drift, lambda x: 0.15, log_density, values, 1, **settings)
    with warnings.catch_warnings():  # The second mode may be reported too.
        warnings.filterwarnings("ignore", "The guide cannot be trusted")
        result = guided(model, ml.Observations(values, dt=1.0), 1, 512, 32)
    cases.assert_value(result, exact.log_likelihood, 0.02)
    assert_within(result.mean, exact.mean, result.stderr.mean)
    assert exact.mean[0] < 0.4


def test_clouds_that_are_too_small_for_the_moments_warn_when_those_are_read():
    """The guide that looks ahead foresees the leap, and the other one cannot."""
    values = np.array([0.9, 0.6, np.nan, 0.1, 9.0, 9.0])
    result = guided(spring(0.3), ml.Observations(values, dt=0.5), 2, 128, 16)
    exact = oracles.kalman_filter(spring_oracle(0.3), values, 2, dt=0.5)
    cases.assert_value(result, exact.log_likelihood, 1e-3)
    with pytest.warns(ml.FilterWarning, match="concerns the filter's moments"):
        _ = result.mean


def test_one_row_at_the_start_takes_no_step():
    model, data = spring(0.5, start=(Normal(1.0, 1.0), 0.0)), ml.Observations([0.0], [0.0], t0=0.0)
    result = ml.multilevel_filter(model, data, rmse=0.02, proposal="guided", seed=0)
    assert_within(result.mean[0, 0], 0.2, result.stderr.mean[0, 0] + abs(result.bias.mean[0, 0]))


def test_the_unbiased_filter_takes_a_guide():
    result = ml.unbiased_filter(
        spring(0.05), DATA, samples=200, particles=64, min_level=2, max_level=4,
        proposal="guided", seed=0,
    )  # fmt: skip
    exact = oracles.kalman_filter(LINEAR, VALUES, 4, dt=0.5)
    cases.assert_value(result, exact.log_likelihood, 0.1)
    assert_within(result.mean, exact.mean, result.stderr.mean, 4.5)
    assert result.proposal == "guided"


def test_moments_that_are_read_after_a_training_step_keep_their_values_and_gradient():
    def mean_and_gradient(step):
        model = ml.models.OrnsteinUhlenbeck(theta=torch.nn.Parameter(torch.tensor(1.0)))
        result = cases.guided(model, ml.Observations([0.9, 1.1], dt=0.5), 1, 500, 2)
        with torch.no_grad():
            model.theta += step
        return result.mean, torch.autograd.grad(result.mean.sum(), model.theta)[0]

    first, second = mean_and_gradient(0.0), mean_and_gradient(1.0)
    assert first[1] < 0
    torch.testing.assert_close(first, second)
