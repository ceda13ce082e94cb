"""Posteriors against quadrature over exact likelihoods."""

import math

import numpy as np
import pytest
import torch
from torch.distributions import HalfCauchy, Normal, Uniform

import torchmlpf as ml
from benchmarks.pmmh import calibration
from tests import oracles
from tests.checks import assert_rejects, assert_within
from tests.inference.mcmc.common import OU, PRIOR, VALUES, as_row, observations

METHODS = ["coupled", "corrected"]
LONGER = oracles.simulate("ou", 40)
QUICK = {"warmup": 60, "chains": 8, "seed": 0}


def quadrature(log_likelihood, low, high, points=24):
    """Nodes and posterior masses under a uniform prior."""
    nodes, weights = np.polynomial.legendre.leggauss(points)
    nodes = low + (high - low) * (nodes + 1) / 2
    logs = np.array([log_likelihood(node) for node in nodes])
    masses = weights * np.exp(logs - logs.max())
    return nodes, masses / masses.sum()


def test_pmmh_tunes_itself_and_finds_its_levels_posterior():
    result = ml.pmmh(OU(), observations(LONGER), PRIOR, level=3, samples=1500, seed=0)
    mean, sd = oracles.ou_posterior(LONGER, 3)
    assert_within(as_row(result.mean), mean, as_row(result.stderr))
    assert_rejects(as_row(result.mean), oracles.ou_posterior(LONGER, 0)[0], as_row(result.stderr))
    np.testing.assert_allclose(as_row(result.sd), sd, rtol=0.15)
    assert (as_row(result.ess) > 600).all()
    assert result.draws["theta"].shape == (4, 1500)
    assert result.mean["theta"] == pytest.approx(result.draws["theta"].mean())


@pytest.mark.parametrize("coupling", ["shared", "sorted", "maximal"])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.tolerates("On level 1 the weights degenerate")  # Level 0 is near that limit here.
def test_multilevel_gives_the_finest_posterior_in_every_view(method, coupling):
    # A stiff drift sets the levels' posteriors of sigma well apart.
    values = oracles.simulate("ou", 20) * 2

    def exact(level):
        def log_likelihood(sigma):
            return oracles.ou_log_likelihood(values, level, 2.0, sigma, variance=0.5)

        return quadrature(log_likelihood, 0.2, 4.0, 400)

    result = ml.multilevel_pmmh(
        OU(theta=2.0, noise=0.5**0.5), observations(values), {"sigma": Uniform(0.2, 4.0)}, levels=2,
        particles=64, samples=[250, 400, 250], method=method, coupling=coupling, **QUICK,
    )  # fmt: skip
    (nodes, masses), error = exact(2), result.stderr["sigma"]
    mean, coarse = masses @ nodes, np.dot(*exact(0))
    assert_within(result.mean["sigma"], mean, error)
    assert_rejects(result.mean["sigma"], coarse, error)
    assert result.sd["sigma"] == pytest.approx(math.sqrt(masses @ (nodes - mean) ** 2), rel=0.2)
    median = np.interp(0.5, masses.cumsum() - masses / 2, nodes)
    assert_within(result.quantile(0.5)["sigma"], median, 1.5 * error)

    arviz = pytest.importorskip("arviz")
    exported = result.to_arviz().posterior
    mcse = float(arviz.mcse(exported)["sigma"])
    assert exported.attrs["level"] == 2
    assert_within(float(exported["sigma"].mean()), mean, mcse)
    assert_rejects(float(exported["sigma"].mean()), coarse, mcse)


@pytest.mark.parametrize(("method", "coupling"), [("coupled", "shared"), ("corrected", "sorted")])
def test_functional_of_the_hidden_path(method, coupling, engine, device):
    values = VALUES[:6] * 3

    def smoother(sigma, level):
        model = oracles.LinearSDE(-2.0, sigma, R=0.2)
        return oracles.kalman_smoother(model, values, level, lag=6, dt=0.5)

    def exact(level):
        nodes, masses = quadrature(lambda s: smoother(s, level).log_likelihood, 1.0, 2.0, 8)
        smoothed = [smoother(node, level) for node in nodes]
        means = np.array([each.mean[:, 0] for each in smoothed])
        squares = means**2 + np.array([each.covariance[:, 0, 0] for each in smoothed])
        mean = masses @ means
        return mean, np.sqrt(masses @ squares - mean**2), masses @ (nodes * means[:, 1])

    result = ml.multilevel_pmmh(
        OU(theta=2.0), observations(values, device), {"sigma": Uniform(1.0, 2.0)}, levels=1,
        particles=64, samples=100, warmup=20, chains=24, method=method, coupling=coupling, seed=0,
        functional=lambda p, path: {"x": path[:, 0], "mixed": p["sigma"] * path[1, 0]},
        engine=engine,
    )  # fmt: skip
    mean, sd, mixed = exact(1)
    assert_within(result.mean["x"], mean, result.stderr["x"])
    assert_within(result.mean["mixed"], mixed, result.stderr["mixed"])
    assert_rejects(result.mean["x"], exact(0)[0], result.stderr["x"])
    filtered = oracles.ou_filter(values, 1, theta=2.0, sigma=float(result.mean["sigma"]))
    assert_rejects(result.mean["x"], filtered.mean[:, 0], result.stderr["x"])
    # The spread is that of paths, not of a filter's averages over them.
    np.testing.assert_allclose(result.sd["x"], sd, rtol=0.2)
    np.testing.assert_allclose(result.draws["x"].std((0, 1)), sd, rtol=0.2)


def test_several_series_share_the_parameters():
    parts = [LONGER[:15], LONGER[15:22]]
    result = ml.pmmh(
        OU(), [observations(part) for part in parts], {"sigma": Uniform(0.05, 2.0)}, level=0,
        samples=300, functional=lambda p, _: p["sigma"] > 0.5, **QUICK,
    )  # fmt: skip

    def exact(used, low=0.05):
        return quadrature(
            lambda s: sum(oracles.ou_log_likelihood(part, 0, 1.0, s) for part in used), low, 2, 400
        )

    nodes, masses = exact(parts)
    assert_within(result.mean["sigma"], masses @ nodes, result.stderr["sigma"])
    assert_rejects(result.mean["sigma"], np.dot(*exact(parts[1:])), result.stderr["sigma"])
    assert_within(result.mean["functional"], masses @ (nodes > 0.5), result.stderr["functional"])
    assert result.sd["sigma"] == pytest.approx(
        math.sqrt(masses @ nodes**2 - (masses @ nodes) ** 2), rel=0.1
    )


@pytest.mark.parametrize("method", METHODS)
def test_observed_path(method):
    path = oracles.simulate_path(6, dt=1 / 8)

    class Sensed(OU):
        def sensor(self, t, x):
            return x

    def exact(level):
        def log_likelihood(sigma):
            model = oracles.LinearSDE(-1.0, sigma, start=1.0)
            return oracles.path_filter(model, path, level, dt=1 / 8).log_likelihood

        return np.dot(*quadrature(log_likelihood, 0.2, 4.0, 16))

    result = ml.multilevel_pmmh(
        Sensed(x0=1.0), ml.ObservedPath(torch.tensor(path).float(), dt=1 / 8),
        {"sigma": Uniform(0.2, 4.0)}, levels=2, particles=64, samples=[300] * 3, method=method,
        **QUICK,
    )  # fmt: skip
    assert_within(result.mean["sigma"], exact(2), result.stderr["sigma"])
    assert_rejects(result.mean["sigma"], exact(0), result.stderr["sigma"])


@pytest.mark.parametrize("method", METHODS)
def test_parameter_of_a_levy_measure(method):
    values = [1.2, 0.7, 0.9, 1.1]

    class Jumpy(ml.LevySDE):
        scale = 0.3

        @property
        def measure(self):
            return ml.TruncatedStable(index=0.5, scale=self.scale)

        def initial(self):
            return torch.ones(1)

        def jump(self, t, x):
            return x

        def observation(self, t, x):
            return Normal(x, 0.4)

    def log_likelihood(scale):
        return oracles.levy_filter(values, 1, variance=0.16, scale=scale).log_likelihood

    result = ml.multilevel_pmmh(
        Jumpy(), ml.Observations(torch.tensor(values), dt=1.0), {"scale": Uniform(0.02, 1.5)},
        levels=1, particles=128, samples=[100, 100], method=method, **QUICK | {"warmup": 30},
    )  # fmt: skip
    exact = np.dot(*quadrature(log_likelihood, 0.02, 1.5, 8))
    assert_within(result.mean["scale"], exact, result.stderr["scale"])
    assert_rejects(result.mean["scale"], 0.76, result.stderr["scale"])  # the prior's mean


@pytest.mark.parametrize("method", METHODS)
def test_rmse_is_met_against_the_continuous_time_posterior(method):
    result = ml.multilevel_pmmh(
        OU(theta=2.0), observations(VALUES * 3), {"sigma": Uniform(0.2, 5.0)}, rmse=0.04,
        method=method, warmup=60, proposal="bootstrap", seed=0,
    )  # fmt: skip

    def exact(level):
        def log_likelihood(sigma):
            return oracles.ou_log_likelihood(VALUES * 3, level, 2.0, sigma)

        return np.dot(*quadrature(log_likelihood, 0.2, 5.0, 100))

    level, error = result.levels[-1].level, float(result.stderr["sigma"])
    bias = exact(level) - exact(None)
    assert abs(exact(2) - exact(None)) > 0.08  # so the first three levels would not do
    assert math.hypot(error, bias) <= 0.045
    assert_within(result.mean["sigma"], exact(level), error)
    assert result.bias["sigma"] == pytest.approx(bias, abs=0.015)


@pytest.mark.parametrize("method", [None, *METHODS])
def test_reported_error_is_the_spread_over_seeds(method):
    where = {"levels": range(2, 4), "method": method} if method else {"level": 2}
    ratio, z, _ = calibration(
        VALUES[:8], ml.multilevel_pmmh if method else ml.pmmh, 32, particles=32, samples=160,
        warmup=50, **where,
    )  # fmt: skip
    assert ((ratio > 1 / 1.5) & (ratio < 1.5)).all()
    assert (abs(z) < 4).all()


def test_vague_priors_and_a_start_far_off_need_no_tuning():
    prior = {"mu": Normal(0.0, 1000.0), "sigma": HalfCauchy(5.0), "noise": Uniform(0.3, 1e3)}
    result = ml.pmmh(OU(x0=50.0), observations(LONGER + 50), prior, 0, samples=1000, seed=0)
    assert abs(result.mean["mu"] - 50) < 3 * result.sd["mu"] < 1
