"""Both filters against Kalman's, and against their limits on models that are not linear."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Laplace, Normal, Poisson

import torchmlpf as ml
from tests import oracles
from tests.checks import as_array, assert_rejects, assert_within
from tests.filters.ensemble.linear import (
    FILTERS,
    OU,
    OU_ORACLE,
    VALUES,
    assert_kalman,
    linear_model,
    observations,
    stderr_of,
    with_gaps,
)  # fmt: skip

both = pytest.mark.parametrize("run", FILTERS.values(), ids=FILTERS)


@both
def test_ou_matches_kalman_at_the_finest_level_and_at_no_other(run, device):
    result = run(OU(), observations(device=device), replicates=64, seed=0)
    assert_kalman(result, oracles.kalman_filter(OU_ORACLE, VALUES, 2, dt=0.5))
    assert torch.equal(result.covariance[:, 0], result.variance)
    for level in (1, 4):
        other = oracles.kalman_filter(OU_ORACLE, VALUES, level, dt=0.5)
        assert_rejects(result.mean, other.mean, result.stderr.mean)
        assert_rejects(result.variance, other.variance, stderr_of(result.replicates.variance))


@both
@pytest.mark.parametrize("joint", [True, False])
def test_ten_dimensions_with_missing_components_match_kalman(run, joint, device):
    (model, oracle), values = linear_model(10, 6, joint), with_gaps(6, 6)
    result = run(model, observations(values, device), replicates=32, seed=0, covariance=True)
    exact, coarser = (oracles.kalman_filter(oracle, values, level, dt=0.5) for level in (2, 1))
    assert_kalman(result, exact)
    stderr = stderr_of(result.replicates.covariance)
    assert_within(result.covariance, exact.covariance, stderr, sigmas=5)
    assert_rejects(result.covariance, coarser.covariance, stderr, sigmas=8)


@both
def test_the_standard_errors_are_the_scatter_of_whole_calls(run):
    rows = {"theta": torch.ones(48)}
    result = run(OU(), observations(VALUES[:3]), replicates=6, params=rows, seed=0)
    for name in ("log_likelihood", "mean"):
        claimed = getattr(result.stderr, name).square().mean().sqrt()
        assert 0.7 < getattr(result, name).var(0).mean().sqrt() / claimed < 1.35


def test_the_bias_holds_what_the_step_does_to_the_gain(device):
    """With no drift, rungs that share a gain differ by nothing in the mean, whatever the bias."""

    class Swelling(OU):
        def drift(self, t, x):
            return 0.0

        def diffusion(self, t, x):
            return torch.exp(t) / 4

    def kalman(steps):
        mean, variance, means, total = 0.0, 0.0, [], 0.0
        for i, y in enumerate(values):
            variance += np.exp(2 * (i + np.arange(steps) / steps)).mean() / 16
            total += stats.norm.logpdf(y, mean, (variance + 1) ** 0.5)
            mean, variance = (
                mean + variance / (variance + 1) * (y - mean),
                variance / (variance + 1),
            )
            means.append(mean)
        return np.array(means)[:, None], total

    values = np.array([2.0, -1.5])
    data = observations(values, device, dt=1.0)
    result = ml.multilevel_enkf(Swelling(noise=1.0), data, 3, [2000] * 4, replicates=8, seed=0)
    (mean, total), (limit, limit_total) = kalman(8), kalman(2**16)
    np.testing.assert_allclose(as_array(result.bias.mean), mean - limit, rtol=0.1)
    assert float(result.bias.log_likelihood) == pytest.approx(total - limit_total, rel=0.15)
    assert ml.multilevel_enkf(OU(), data, 1, 100, seed=0).bias is None


@both
def test_a_nonlinear_mean_and_a_varying_variance_give_the_best_linear_update(run, device):
    class Counts(OU):
        def initial(self):
            return Normal(self.x0.reshape(1) + 1, 0.5)

        def observation(self, t, x):
            return Poisson(x.exp())

    # The moments of a log-normal rate; its covariance with the state is Stein's identity.
    rate = math.exp(1 + 0.25 / 2)
    cross, total = 0.25 * rate, rate**2 * math.expm1(0.25) + rate
    data = observations([6.0], device, times=[0.0], t0=0.0)
    result = run(Counts(), data, replicates=32, seed=0)
    assert_within(result.mean, 1 + cross / total * (6 - rate), result.stderr.mean)
    assert_within(result.variance, 0.25 - cross**2 / total, stderr_of(result.replicates.variance))
    density = stats.norm.logpdf(6, rate, total**0.5)
    assert_within(result.log_likelihood, density, result.stderr.log_likelihood)


def test_only_the_mean_and_variance_of_a_law_count():
    class Peaked(OU):
        def observation(self, t, x):
            return Laplace(x[..., 0], self.noise / 2**0.5)

    first, second = (ml.enkf(m, observations(), 1, 50, seed=0) for m in (OU(), Peaked()))
    torch.testing.assert_close(first.mean, second.mean)
    torch.testing.assert_close(first.log_likelihood, second.log_likelihood)


@both
def test_a_functional_has_its_own_mean_and_covariance(run):
    def moments(x):
        return torch.cat([x, x**2], -1)

    result = run(OU(), observations(), functional=moments, replicates=32, seed=0)
    exact = oracles.kalman_filter(OU_ORACLE, VALUES, 2, dt=0.5)
    assert_within(result.mean[:, 1:], exact.mean**2 + exact.variance, result.stderr.mean[:, 1:])
    stderr = stderr_of(result.replicates.covariance)[:, 0, 1:]
    assert_within(result.covariance[:, 0, 1:], 2 * exact.mean * exact.variance, stderr)


@both
@pytest.mark.parametrize("scheme", ["euler", "milstein"])
def test_a_forecast_has_the_moments_of_its_scheme(run, scheme):
    model = ml.models.GeometricBrownianMotion(mu=0.0, sigma=0.7)
    result = run(model, observations([np.nan], dt=1.0), scheme=scheme, replicates=256, seed=0)
    step, stderr = 0.49 / 4, stderr_of(result.replicates.variance)
    exact = {"euler": (1 + step) ** 4 - 1, "milstein": (1 + step + step**2 / 2) ** 4 - 1}
    assert_within(result.variance, exact.pop(scheme), stderr)
    assert_rejects(result.variance, *exact.values(), stderr)


@both
def test_with_additive_jumps_the_limit_is_kalmans_filter_for_the_same_variance(run):
    class Jumpy(ml.LevySDE):
        measure = ml.CompoundPoisson(2.0, Normal(0.0, 0.125**0.5))

        def initial(self):
            return torch.zeros(1)

        def jump(self, t, x):
            return 1.0

        def observation(self, t, x):
            return Normal(x, 0.2**0.5)

    result = run(Jumpy(), observations(VALUES[:3]), replicates=16, seed=0)
    assert_kalman(
        result, oracles.kalman_filter(oracles.LinearSDE(0.0, 0.5, R=0.2), VALUES[:3], 0, dt=0.5)
    )


def test_the_gradient_of_one_level_is_kalmans_score():
    theta = torch.ones(16, dtype=torch.float64, requires_grad=True)
    result = ml.enkf(OU(), observations(), 1, 1000, params={"theta": theta}, seed=0)
    (score,) = torch.autograd.grad(result.log_likelihood.sum(), theta)
    below, above = (
        oracles.kalman_filter(oracles.LinearSDE(-a, 0.5, R=0.2), VALUES, 1, dt=0.5).log_likelihood
        for a in (1 - 1e-5, 1 + 1e-5)
    )
    assert_within(score.mean(), (above - below) / 2e-5, stderr_of(score))
    assert_rejects(score.mean(), 0.0, stderr_of(score))
    result = ml.multilevel_enkf(OU(), observations(), 1, 100, params={"theta": theta}, seed=0)
    with pytest.raises(NotImplementedError, match="no gradient"):
        result.log_likelihood.sum().backward()
