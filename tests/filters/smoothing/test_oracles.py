"""The smoother against Rauch, Tung and Striebel's, and against one on a grid."""

import dataclasses

import numpy as np
import pytest
import torch
from scipy.stats import norm
from torch.distributions import Normal

import torchmlpf as ml
from tests import oracles
from tests.checks import as_array, assert_rejects, assert_within
from tests.filters.smoothing.common import (
    LINEAR,
    OU,
    Well,
    assert_drawn_from,
    assert_smoothed,
    observed,
)

LONG = oracles.simulate("ou", 1000)
GAPPY = np.where(np.isin(np.arange(70), [0, 20, 21, 22, 66, 67, 68, 69]), np.nan, LONG[:70])


def test_the_two_oracles_agree():
    exact = oracles.rts_smoother(LINEAR, GAPPY, 1, dt=0.5)
    grid = oracles.grid_smoother(
        lambda x: -x, lambda x: 0.5, lambda y, x: -((y - x) ** 2) / 0.4, GAPPY, 1,
        start=0.0, grid=np.linspace(-3, 3, 121), dt=0.5,
    )  # fmt: skip
    lagged = oracles.kalman_smoother(LINEAR, GAPPY, 1, 70, dt=0.5)
    np.testing.assert_allclose(exact.mean, lagged.mean, atol=1e-12)
    for name in ("mean", "variance", "neighbours"):
        np.testing.assert_allclose(getattr(grid, name), getattr(exact, name), atol=1e-6)


@pytest.mark.parametrize(("proposal", "paths"), [("guided", 1000), ("bootstrap", 200)])
def test_a_thousand_rows(proposal, paths):
    result = ml.smooth(OU(), observed(LONG), 1, paths=paths, proposal=proposal, seed=0)
    exact = oracles.rts_smoother(LINEAR, LONG, 1, dt=0.5)
    assert result.proposal == proposal and result.paths.shape == (paths, 1000, 1)
    assert_smoothed(result, exact)
    filtered = oracles.kalman_filter(LINEAR, LONG, 1, dt=0.5)
    assert_rejects(result.mean, filtered.mean, result.stderr, 10)
    assert len(result.paths[:, 0].unique()) > 0.9 * paths

    summed = assert_drawn_from(result.paths, exact).sum((1, 2, 3))
    stderr = summed.std() / paths**0.5
    assert_within(summed.mean(), exact.neighbours.sum(), stderr)
    assert_rejects(summed.mean(), 0.9 * exact.neighbours.sum(), stderr)

    # Over all the rows, a variance or a band that is a few per cent too narrow would show.
    assert np.mean(as_array(result.variance) / exact.variance) == pytest.approx(1, abs=0.015)
    scores = (as_array(result.quantiles) - exact.mean) / np.sqrt(exact.variance)
    np.testing.assert_allclose(scores.mean((1, 2)), norm.ppf([0.05, 0.5, 0.95]), atol=0.02)


@pytest.mark.parametrize("proposal", ["guided", "bootstrap"])
def test_missing_rows_and_a_forecast(engine, device, proposal):
    data = observed(GAPPY, device)
    result = ml.smooth(OU(), data, 1, paths=200, proposal=proposal, engine=engine, seed=1)
    exact = oracles.rts_smoother(LINEAR, GAPPY, 1, dt=0.5)
    assert result.engine == engine and result.bias is None
    assert_smoothed(result, exact)
    assert_drawn_from(result.paths, exact)


@pytest.mark.parametrize("proposal", [None, "bootstrap"])
def test_a_request_is_met_in_continuous_time(engine, proposal):
    values, rmse = GAPPY[45:], 0.01
    result = ml.smooth(OU(), observed(values), rmse=rmse, proposal=proposal, engine=engine, seed=2)
    exact = oracles.rts_smoother(LINEAR, values, None, dt=0.5)
    assert result.stderr.max() < rmse and result.bias.abs().max() < rmse
    assert_smoothed(result, exact, slack=0.7 * rmse)
    coarse = oracles.rts_smoother(LINEAR, values, 0, dt=0.5)
    assert_rejects(result.variance.sqrt(), np.sqrt(coarse.variance), rmse)


def test_a_step_that_biases_only_the_variance_is_refined():
    """With no data the mean is 0 on every level, while level 0 has a third too much variance."""
    values = np.full(8, np.nan)
    result = ml.smooth(OU(), observed(values), rmse=0.003, seed=3)
    exact = oracles.rts_smoother(LINEAR, values, None, dt=0.5)
    assert_within(result.variance.sqrt(), np.sqrt(exact.variance), 0.003)


def test_the_default_error_is_relative_to_each_component():
    scales = np.array([1e-4, 300.0])

    class Scaled(ml.Diffusion):
        def initial(self):
            return torch.zeros(2)

        def drift(self, t, x):
            return -x

        def diffusion(self, t, x):
            return 0.5 * x.new_tensor(scales)

        def observation(self, t, x):
            return Normal(x, 0.2**0.5 * x.new_tensor(scales))

    values = LONG[:40].reshape(20, 2)
    result = ml.smooth(Scaled(), observed(values * scales), seed=4)
    for j, scale in enumerate(scales):
        exact = oracles.rts_smoother(LINEAR, values[:, j], None, dt=0.5)
        errors = (as_array(result.mean[:, [j]]) / scale - exact.mean) / np.sqrt(exact.variance)
        assert 0.005 < np.sqrt(np.mean(errors**2)) < 0.075


def test_both_wells_are_found():
    values = ml.simulate(Well(), 0.5 * np.arange(1, 41), 6, seed=0).observations.reshape(-1)
    grid = np.linspace(-2.6, 2.6, 131)
    exact = oracles.grid_smoother(
        lambda x: 2 * x * (1 - x * x), lambda x: 0.8,
        lambda y, x: -((y - x * x - 0.1 * x) ** 2) / 0.08, values.numpy(), 3,
        start=0.0, grid=grid, dt=0.5,
    )  # fmt: skip
    upper = exact.masses @ np.heaviside(grid.round(9), 0.5)
    assert ((upper > 0.1) & (upper < 0.9)).sum() >= 10, "the sign is not in doubt"
    result = ml.smooth(Well(), observed(values), 3, 3000, paths=1000, seed=5)
    assert result.proposal == "bootstrap"
    assert_within(result.mean, exact.mean, result.stderr, 5.5, 0.01)
    assert_within(result.variance, exact.variance, 2 * result.stderr, 5.5, 0.01)
    shares = (result.paths[..., 0] > 0).double().mean(0)
    assert_within(shares, upper, np.sqrt(upper * (1 - upper) / 1000), 5, 0.005)
    assert len(result.paths[:, 0].unique()) > 900


@pytest.mark.parametrize("proposal", ["guided", "bootstrap"])
def test_a_late_row_reaches_the_first_if_the_state_remembers(proposal):
    """A slow component is seen only at the end, so no fixed lag below 300 rows would do."""

    class Slow(ml.Diffusion):
        def initial(self):
            return 0.0, Normal(0.0, 1.0)

        def drift(self, t, x):
            return x * x.new_tensor([-1.0, 0.0])

        def diffusion(self, t, x):
            return x.new_tensor([0.5, 0.02])

        def observation(self, t, x):
            return Normal(x, 1.0)

    values = np.stack([LONG[:300], np.full(300, np.nan)], 1)
    values[-1, 1] = 1.5
    linear = oracles.LinearSDE(
        np.diag([-1.0, 0.0]), np.diag([0.5, 0.02]), start_covariance=np.diag([0.0, 1.0])
    )
    exact = oracles.rts_smoother(linear, values, 0, dt=0.5)
    result = ml.smooth(Slow(), observed(values), 0, paths=0, proposal=proposal, seed=6)
    assert_smoothed(result, exact, memory=300)
    assert_rejects(result.mean[0, 1], 0.0, result.stderr[0, 1])


def test_a_late_row_settles_a_sign_that_the_filter_leaves_open():
    """The smoother has one mode, so only the filter's own correlations show the long memory."""

    class Deep(Well):
        def drift(self, t, x):
            return x * (1 - x * x)

        def diffusion(self, t, x):
            return 0.25

        def observation(self, t, x):
            return Normal(x[..., 0].square(), 1.0), Normal(x[..., 0], 0.5)

    values = np.stack([np.ones(200), np.full(200, np.nan)], 1)
    values[-1, 1] = -1.0
    result = ml.smooth(Deep(), observed(values), 1, 500, paths=0, proposal="bootstrap", seed=7)
    assert (result.mean[20:] < -0.85).all()


def test_exact_rows_are_bridged(engine):
    class Sharp(OU):
        def observation(self, t, x):
            return ml.Exact(x)

    values = GAPPY[15:27]
    result = ml.smooth(Sharp(), observed(values), 2, engine=engine, seed=8)
    exact = oracles.rts_smoother(oracles.LinearSDE(-1.0, 0.5, R=0.0), values, 2, dt=0.5)
    exact = dataclasses.replace(exact, variance=exact.variance.round(12).clip(min=0))
    assert_smoothed(result, exact)
    assert_drawn_from(result.paths, exact)


def test_events_an_accumulator_and_series_of_unequal_length(engine):
    """The oracle's state is the level and its integral, which restarts after each row."""

    class Counted(ml.Diffusion):
        state_names, accumulators = ("level", "sum"), ("sum",)

        def initial(self):
            return torch.zeros(2)

        def drift(self, t, x):
            return torch.stack([-x[..., 0], x[..., 0]], -1)

        def diffusion(self, t, x):
            return x.new_tensor([0.5, 0.0])

        def event(self, t, x, value):
            return x + value * x.new_tensor([1.0, 0.0])

        def observation(self, t, x):
            return Normal(x[..., 1], 0.1)

    class Restarting(oracles.LinearSDE):
        def transition(self, t, gap, steps):
            F, c, Q = super().transition(t, gap, steps)
            return F * [1, 0], c + F[:, 0] * self.dose * (t == 1.0), Q

    series = [(0.3 * LONG[:9], 0.5), (0.3 * LONG[20:25], -0.4)]
    data = [observed(y, dt=0.5, events=ml.Events([1.0], [dose])) for y, dose in series]
    result = ml.smooth(Counted(), data, 2, paths=200, engine=engine, seed=9)
    assert result.paths.shape == (2, 200, 9, 2) and len(result.to_pandas().loc[1]) == 5
    for i, (values, dose) in enumerate(series):
        linear = Restarting([[-1, 0], [1, 0]], [[0.5], [0]], b=lambda t: 0.0, H=[[0, 1]], R=0.01)
        linear.dose = dose
        exact = oracles.rts_smoother(linear, values, 2, dt=0.5)
        assert_smoothed(result[i], exact)
        assert_drawn_from(result[i].paths, exact)


def test_rows_of_parameters_and_a_functional(engine):
    theta, values = [0.3, 2.0], LONG[:20]
    result = ml.smooth(
        OU(), observed(values), 1, 400, params={"theta": torch.tensor(theta)},
        functional=lambda x: torch.cat([x, x * x], -1), engine=engine, seed=10,
    )  # fmt: skip
    assert result.paths.shape == (2, 100, 20, 1)
    for i, own in enumerate(theta):
        exact = oracles.rts_smoother(oracles.LinearSDE(-own, 0.5, R=0.2), values, 1, dt=0.5)
        wanted = np.concatenate([exact.mean, exact.mean**2 + exact.variance], 1)
        assert_within(result[i].mean, wanted, result[i].stderr, 6)


def test_jumps(engine):
    """Whole paths from the prior, weighed by all the rows, need no resampling."""
    model, data = ml.models.Merton(noise=0.3), observed([1.1, 0.8, 1.6, 1.7], dt=1.0)
    result = ml.smooth(model, data, 2, 2000, engine=engine, seed=11)
    prior = ml.simulate(model, data.times, 2, replicates=100_000, seed=12).states[..., 0].double()
    weights = model.observation(0.0, prior).log_prob(data.values[:, 0]).sum(1).softmax(0)
    mean = weights @ prior
    stderr = (weights.square() @ (prior - mean).square() + result.stderr[:, 0] ** 2).sqrt()
    assert_within(result.mean[:, 0], mean, stderr, 5)
