"""Fixed-lag smoothing against Rauch, Tung and Striebel's smoother; forecasts against Kalman's."""

import math

import numpy as np
import pytest
import torch
from torch.distributions import Normal, Uniform

import torchmlpf as ml
from tests import oracles
from tests.checks import as_array, assert_rejects, assert_within
from torchmlpf.clouds.history import Genealogy

OU = ml.models.OrnsteinUhlenbeck
LINEAR = oracles.LinearSDE(-1.0, 0.5, R=0.2)
Y = np.array([0.3, 0.9, 0.2, -0.6, np.nan, -0.8, 0.1, 0.7, 0.8, -0.2, -0.5, 0.4])


class Oscillator(ml.Diffusion):
    def initial(self):
        return torch.tensor([1.0, 0.0])

    def drift(self, t, x):
        return torch.stack([x[..., 1], -x[..., 0] - 0.5 * x[..., 1]], -1)

    def diffusion(self, t, x):
        return torch.tensor([0.0, 0.8], device=x.device)

    def observation(self, t, x):
        return Normal(x[..., :1], 0.6)


def observed(values=Y, device="cpu"):
    return ml.Observations(torch.tensor(values, dtype=torch.float32, device=device), dt=0.5)


def smoothed(level, lag, values=Y):
    return oracles.kalman_smoother(LINEAR, values, level, lag, dt=0.5)


@pytest.mark.parametrize("lag", [1, 3, 50])
def test_one_filter_matches_the_smoother_at_its_lag(engine, device, lag):
    data = observed(device=device)
    result = ml.particle_filter(OU(), data, 1, 2000, replicates=32, lag=lag, engine=engine, seed=1)
    exact = smoothed(1, lag)
    assert_within(result.mean, exact.mean, result.stderr.mean, 4.5)
    assert_within(result.variance, exact.variance, result.replicates.variance.std(0) / 32**0.5, 4.5)
    for wrong in {1: (0, 2), 3: (1, 2), 50: (2,)}[lag]:
        assert_rejects(result.mean, smoothed(1, wrong).mean, result.stderr.mean)


@pytest.mark.parametrize("coupling", ["maximal", "sorted"])
def test_the_multilevel_smoother_and_each_side_of_it(engine, device, coupling):
    result = ml.multilevel_filter(
        OU(), observed(device=device), 2, [2000, 600, 300], replicates=32, lag=2,
        coupling=coupling, engine=engine, seed=2,
    )  # fmt: skip
    assert_within(result.mean, smoothed(2, 2).mean, result.stderr.mean, 4.5)
    assert_rejects(result.mean, smoothed(0, 2).mean, result.stderr.mean)
    assert_rejects(result.mean, smoothed(2, 1).mean, result.stderr.mean)
    for rung, each in zip(result.levels[1:], result.replicates.levels[1:], strict=True):
        for name, level in (("fine", rung.level), ("coarse", rung.level - 1)):
            stderr = getattr(each, name).mean.std(0) / 32**0.5
            assert_within(getattr(rung, name).mean, smoothed(level, 2).mean, stderr, 4.5)


def test_a_hidden_component_and_a_functional(engine, device):
    linear = oracles.LinearSDE([[0, 1], [-1, -0.5]], [[0], [0.8]], H=[[1, 0]], R=0.36, start=[1, 0])
    exact = oracles.kalman_smoother(linear, Y, 2, 3, dt=0.5)
    result = ml.multilevel_filter(
        Oscillator(), observed(device=device), [1, 2], 1000, replicates=32, lag=3,
        functional=lambda x: torch.cat([x, x[..., 1:] ** 2], -1), engine=engine, seed=3,
    )  # fmt: skip
    wanted = np.column_stack([exact.mean, exact.mean[:, 1] ** 2 + exact.variance[:, 1]])
    assert_within(result.mean, wanted, result.stderr.mean, 4.5, slack=1e-6)


def test_an_observed_path(engine, device):
    class Sensed(OU):
        def sensor(self, t, x):
            return 4 * x

    path = np.r_[0, np.cumsum(np.nan_to_num(Y))]
    data = ml.ObservedPath(torch.tensor(path, dtype=torch.float32, device=device), 0.5, step=0.5)
    result = ml.particle_filter(
        Sensed(), data, 0, 1000, replicates=32, lag=2, engine=engine, seed=0
    )
    # A change of the path reads the state at the start of its step, one row earlier.
    linear = oracles.LinearSDE(-1.0, 0.5, H=2.0, R=0.5)
    exact = oracles.kalman_smoother(linear, np.r_[np.diff(path)[1:], np.nan], 0, 1, dt=0.5)
    assert_within(result.mean, exact.mean, result.stderr.mean, 4.5)


@pytest.mark.filterwarnings("ignore:.*replicates' log-likelihoods")
def test_tiny_clouds_are_pooled_by_the_likelihood_up_to_the_lag(engine, device):
    data = observed(Y[:4], device)
    result = ml.particle_filter(OU(), data, 0, 3, replicates=20_000, lag=2, engine=engine, seed=4)
    exact = smoothed(0, 2, Y[:4]).mean
    assert_within(result.mean, exact, result.stderr.mean)
    each = result.replicates
    by_the_past = each.levels[0].fine.increments.cumsum(-1).softmax(0)[..., None]
    assert_rejects((by_the_past * each.mean).sum(0), exact, result.stderr.mean)


def test_a_requested_error_holds_for_the_smoother():
    result = ml.multilevel_filter(OU(), observed(), rmse=0.004, target="mean", lag=2, seed=5)
    assert np.abs(as_array(result.mean) - smoothed(None, 2).mean).max() < 0.012
    assert result.stderr.mean.max() <= 0.0044


def test_a_lag_changes_nothing_but_the_moments(engine):
    options = {"replicates": 3, "engine": engine, "seed": 6}
    plain = ml.multilevel_filter(OU(), observed(), 1, 300, **options)
    lagged = ml.multilevel_filter(OU(), observed(), 1, 300, lag=3, **options)
    assert torch.equal(lagged.log_likelihood, plain.log_likelihood)
    assert torch.equal(lagged.unnormalized.log_abs, plain.unnormalized.log_abs)
    assert torch.equal(lagged.cloud.fine_log_weights, plain.cloud.fine_log_weights)
    torch.testing.assert_close(lagged.mean[-1], plain.mean[-1])
    assert (lagged.lag, plain.lag) == (3, 0)


def test_the_fused_engine_may_show_its_clouds_in_any_windows(monkeypatch):
    options = {"lag": 3, "quantiles": 0.3, "engine": "fused", "seed": 7}
    whole = ml.multilevel_filter(OU(), observed(), 1, 300, **options)
    monkeypatch.setattr("torchmlpf.engines.fused.job._HISTORY_BYTES", 16_000)
    pieces = ml.multilevel_filter(OU(), observed(), 1, 300, **options)
    torch.testing.assert_close((pieces.mean, pieces.quantiles), (whole.mean, whole.quantiles))


def test_series_of_unequal_length_under_rows_of_parameters(engine, device):
    series, thetas = [Y[:3], np.tile(Y, 3)[:28]], [0.5, 1.5]
    result = ml.particle_filter(
        OU(), [observed(y, device) for y in series], 0, 400, replicates=32, lag=4,
        params={"theta": torch.tensor(thetas)}, quantiles=0.5, engine=engine, seed=8,
    )  # fmt: skip
    for i, j in np.ndindex(2, 2):
        linear, rows = oracles.LinearSDE(-thetas[i], 0.5, R=0.2), len(series[j])
        exact = oracles.kalman_smoother(linear, series[j], 0, 4, dt=0.5)
        assert_within(result.mean[i, j, :rows], exact.mean, result.stderr.mean[i, j, :rows], 5)
    for padded in (result.mean[:, 0, 2:], result.quantiles[:, 0, 0, 2:]):
        torch.testing.assert_close(padded, padded[:, :1].expand_as(padded))


def test_the_smoothed_mean_has_a_gradient():
    theta = torch.nn.Parameter(torch.tensor(1.0))
    result = ml.particle_filter(OU(theta=theta), observed(Y[:4]), 0, 100_000, lag=2, seed=9)
    result.mean[1, 0].backward()
    up, down = (
        oracles.kalman_smoother(oracles.LinearSDE(-v, 0.5, R=0.2), Y[:4], 0, 2, dt=0.5).mean[1, 0]
        for v in (1.001, 0.999)
    )
    assert theta.grad.item() == pytest.approx((up - down) / 0.002, abs=0.005)


def test_an_impossible_row_spoils_only_the_rows_that_look_ahead_to_it(engine):
    class Boxed(OU):
        def observation(self, t, x):
            return Uniform(x - 3, x + 3)

    with pytest.warns(ml.FilterWarning) as caught:
        result = ml.multilevel_filter(
            Boxed(), observed([0, 0, 0, 0, 50, 0]), 1, 200, replicates=2, lag=2, quantiles=0.5,
            engine=engine, seed=10,
        )  # fmt: skip
    assert ["weight zero at time 2.5" in str(w.message) for w in caught] == [True]
    assert result.log_likelihood == -math.inf
    for values in (result.mean[:, 0], result.quantiles[0, :, 0]):
        assert values.isnan().tolist() == [False] * 2 + [True] * 4


def test_a_lag_that_outlives_the_ancestors_is_reported():
    with pytest.warns(ml.FilterWarning, match=r"lag=299, .* ancestors, first at time 0.5"):
        ml.particle_filter(OU(), observed(np.tile(Y, 25)), 0, 200, lag=299, seed=11)


@pytest.mark.parametrize("lag", [-1, 1.5, "2", True])
def test_a_bad_lag_is_refused(lag):
    with pytest.raises(ValueError, match="lag must be a whole number"):
        ml.particle_filter(OU(), observed(), lag=lag)


def test_a_lag_that_does_not_fit_in_memory_is_refused():
    with pytest.raises(ml.BudgetError, match=r"shorter lag.*memory="):
        ml.particle_filter(OU(), observed(np.zeros(500)), 0, 100_000, lag=400, memory=1e8)


@pytest.mark.parametrize("lag", [0, 1, 2, 5])
def test_the_genealogy_follows_parents_back_and_forgets_the_rest(lag):
    parents = torch.randint(9, (20, 2, 9), generator=torch.Generator().manual_seed(lag))
    genealogy = Genealogy()
    for row in range(20):
        genealogy.push(torch.tensor(row), parents[row])
        if row >= lag:
            line = torch.arange(9).expand(2, 9)
            for back in range(row, row - lag, -1):
                line = parents[back].gather(-1, line)
            oldest, places = genealogy.pop()
            assert oldest == row - lag and torch.equal(places, line)
        assert len(genealogy) <= lag


@pytest.mark.parametrize("lag", [0, 2])
def test_forecasts_match_kalmans(engine, device, lag):
    values = np.r_[Y[:9], [np.nan] * 4]
    timing = {"times": np.r_[0.5 * np.arange(1, 10), 4.6, 5, 6, 8], "t0": 0.0, "step": 0.5}
    data = ml.Observations(torch.tensor(values, dtype=torch.float32, device=device), **timing)
    result = ml.multilevel_filter(
        OU(), data, 2, [2000, 500, 250], replicates=32, lag=lag, engine=engine, seed=12
    )
    exact, coarse = (oracles.kalman_filter(LINEAR, values, level, **timing) for level in (2, 0))
    spread = result.replicates.variance.std(0)[9:] / 32**0.5
    assert_within(result.mean[9:], exact.mean[9:], result.stderr.mean[9:])
    assert_within(result.variance[9:], exact.variance[9:], spread)
    assert_rejects(result.variance[9:], coarse.variance[9:], spread)
    assert_within(result.log_likelihood, exact.log_likelihood, result.stderr.log_likelihood)
    assert result.levels[0].fine.increments[9:].abs().max() < 1e-5
