"""`rmse=` against the exact limit."""

import numpy as np
import pytest
import torch

import torchmlpf as ml
from tests import oracles
from tests.filters.ensemble.linear import OU, OU_ORACLE, VALUES, observations

SHORT = VALUES[:4]
both = pytest.mark.parametrize("call", [ml.enkf, ml.multilevel_enkf])


@both
def test_the_error_over_seeds_is_within_the_request_and_not_far_below(call, device):
    exact = oracles.kalman_filter(OU_ORACLE, SHORT, None, dt=0.5).mean
    results = [call(OU(), observations(SHORT, device), rmse=0.005, seed=s) for s in range(10)]
    errors = np.array([result.mean.cpu().numpy() - exact for result in results])
    assert 0.3 * 0.005 < np.sqrt((errors**2).mean(0)).max() < 0.005
    for result in results:
        assert (result.stderr.mean.square() + result.bias.mean.square()).max() <= 0.005**2
        assert 0 < result.pilot_cost < result.cost
        assert (len(result.levels) == 1) == (call is ml.enkf)


def test_the_ensemble_grows_until_its_own_bias_is_small():
    """Thirty components: with many replicates, noise alone would allow a small, biased ensemble."""
    values = np.random.default_rng(0).normal(size=(2, 30)) * 0.8
    model, data = OU(theta=0.0, x0=torch.zeros(30)), observations(values)
    exact = oracles.kalman_filter(
        oracles.LinearSDE(np.zeros((30, 30)), 0.5, R=0.2), values, 0, dt=0.5
    )
    result = ml.enkf(model, data, 0, rmse=0.03, replicates=40, seed=0)
    assert np.abs(result.mean.numpy() - exact.mean).max() < 0.03
    with pytest.warns(ml.FilterWarning, match="the ensemble's size"):
        small = ml.enkf(model, data, 0, 121, rmse=0.03, replicates=40, seed=0)
    assert np.abs(small.mean.numpy() - exact.mean).max() > 0.04


def test_levels_that_are_unstable_are_left_out():
    result = ml.multilevel_enkf(OU(theta=12.0, sigma=2.0), observations(SHORT), rmse=0.02, seed=0)
    exact = oracles.kalman_filter(oracles.LinearSDE(-12.0, 2.0, R=0.2), SHORT, None, dt=0.5)
    assert result.levels[0] >= 2
    assert np.abs(result.mean.numpy() - exact.mean).max() < 0.04


def test_what_the_caller_fixes_is_kept():
    model, data = OU(), observations(SHORT)
    result = ml.multilevel_enkf(model, data, range(1, 4), rmse=0.02, replicates=2, seed=0)
    assert (result.levels, result.copies) == ((1, 2, 3), 2)
    result = ml.multilevel_enkf(model, data, range(2, 4), [300, 50], rmse=0.02, seed=0)
    assert result.particles == (300, 50)
    assert ml.enkf(model, data, rmse=0.02, replicates=1, seed=0).stderr is None


@pytest.mark.parametrize(
    ("fixed", "cause"),
    [({"level": 0}, "the time step"), ({"level": 4, "particles": 200, "replicates": 1}, "noise")],
)
def test_a_request_that_the_fixed_choices_rule_out_is_reported(fixed, cause):
    with pytest.warns(ml.FilterWarning, match=f"rmse=0.01 was asked for. Most of it .* {cause}"):
        ml.enkf(OU(), observations(SHORT), rmse=0.01, seed=0, **fixed)


@both
def test_an_absurd_request_is_refused(call):
    with pytest.raises(ml.BudgetError, match="budget"):
        call(OU(), observations(SHORT), rmse=1e-12, seed=0)


def test_each_row_of_a_batch_meets_the_request():
    thetas = [0.2, 3.0]
    rows = {"theta": torch.tensor(thetas)}
    result = ml.multilevel_enkf(OU(), observations(SHORT), rmse=0.01, params=rows, seed=0)
    for mean, theta in zip(result.mean.numpy(), thetas, strict=True):
        exact = oracles.kalman_filter(oracles.LinearSDE(-theta, 0.5, R=0.2), SHORT, None, dt=0.5)
        assert np.abs(mean - exact.mean).max() < 0.025


def test_a_model_that_diverges_on_every_level_is_reported_with_its_time():
    class Exploding(OU):
        def drift(self, t, x):
            return x / 0

    with pytest.raises(ml.DivergenceError, match=r"time 0.5 \(row 0\)"):
        ml.multilevel_enkf(Exploding(), observations(SHORT), rmse=0.05, seed=0, progress=False)


@pytest.mark.tolerates("The replicates")
def test_an_entry_that_is_finite_only_on_an_unstable_level_is_reported():
    data, rows = ml.Observations([0.1, 0.2], dt=0.5), {"theta": torch.tensor([1.0, 1e7])}
    with (
        pytest.warns(ml.FilterWarning, match=r"diverged.* in batch entry \[1\]"),
        pytest.warns(ml.FilterWarning, match=r"unstable for the drift in batch entry \[1\]"),
    ):
        ml.multilevel_enkf(OU(), data, rmse=0.05, params=rows, seed=0, budget=1e8)


def test_float32_keeps_the_analysis_of_a_forecast_that_is_very_wide():
    """The forecast's spread is 3e7, so the analysis has the law of the observation's noise."""
    result = ml.enkf(OU(sigma=3e7), ml.Observations([0.1], dt=1.0), 0, 4000, seed=0)
    assert float(result.mean) == pytest.approx(0.1, abs=1e-3)
    assert float(result.variance) == pytest.approx(0.2, abs=4 * 0.2 * (2 / 4000) ** 0.5)
