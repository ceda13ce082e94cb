"""The oracles against each other, against closed forms, and against plain simulation."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal, norm

from tests import oracles

OU_DATA = oracles.simulate("ou", 30)
TIMES = np.array([0.1, 0.1001, 1.0, 1.0, 2.5, 9.0])
PLANE = oracles.LinearSDE(
    [[-1.0, 0.7], [-0.3, -0.5]],
    [[0.5, 0.0, 0.1], [0.4, 0.3, 0.0]],
    b=[0.2, -0.1],
    H=[[1.0, 0.0], [0.5, 1.0]],
    R=[[0.3, 0.1], [0.1, 0.2]],
    start=[1.0, -1.0],
    start_covariance=0.4,
)


def assert_close_filters(found, expected, tolerance):
    assert_allclose(found.increments, expected.increments, atol=tolerance, rtol=0)
    assert_allclose(found.mean, expected.mean, atol=tolerance, rtol=0)
    assert_allclose(found.covariance, expected.covariance, atol=tolerance, rtol=0)


def assert_sample_mean(samples, expected):
    assert abs(samples.mean() - expected) < 4 * samples.std() / math.sqrt(len(samples))


def test_kalman_filter_and_smoother_match_the_joint_gaussian():
    values = np.random.default_rng(0).normal(size=(6, 2))
    values[1], values[3, 0] = np.nan, np.nan
    timing = {"times": TIMES, "t0": 0.0, "step": 1.0}
    # Write every state as a linear map of the start and the noise of each gap.
    mean, root, means, roots = PLANE.start, math.sqrt(0.4) * np.eye(2, 14), [], []
    for i, gap in enumerate(np.diff(TIMES, prepend=0.0)):
        F, c, Q = PLANE.transition(0.0, gap, 2 * math.ceil(gap))
        mean, root = F @ mean + c, F @ root
        if gap > 0:
            root[:, 2 * i + 2 : 2 * i + 4] = np.linalg.cholesky(Q)
        means.append(mean)
        roots.append(root)
    mean, prior = np.concatenate(means), np.vstack(roots) @ np.vstack(roots).T

    def condition(rows):
        seen = ~np.isnan(values.ravel()) & (np.arange(12) < 2 * rows)
        H, y = np.kron(np.eye(6), PLANE.H)[seen], values.ravel()[seen]
        S = H @ prior @ H.T + np.kron(np.eye(6), PLANE.R)[np.ix_(seen, seen)]
        gain = prior @ H.T @ np.linalg.inv(S)
        log_density = multivariate_normal.logpdf(y, H @ mean, S)
        return log_density, mean + gain @ (y - H @ mean), np.diag(prior - gain @ H @ prior)

    filtered = oracles.kalman_filter(PLANE, values, 1, **timing)
    assert_allclose(filtered.log_likelihood, condition(6)[0])
    for lag, found in [(0, filtered), (2, oracles.kalman_smoother(PLANE, values, 1, 2, **timing))]:
        for i in range(6):
            _, given_mean, given_variance = condition(i + 1 + lag)
            assert_allclose(found.mean[i], given_mean[2 * i : 2 * i + 2])
            assert_allclose(found.variance[i], given_variance[2 * i : 2 * i + 2])


def test_euler_transitions_approach_the_limit_at_first_order():
    coarse, fine, exact = (PLANE.transition(0.0, 3.0, steps) for steps in (512, 1024, None))
    for a, b, limit in zip(coarse, fine, exact, strict=True):
        assert_allclose(2 * b - a, limit, atol=1e-5)


def test_a_varying_offset_is_read_at_left_ends():
    model = oracles.LinearSDE(0.0, 1.0, b=lambda t: t)
    forecast = oracles.kalman_filter(model, [np.nan], 1, dt=1.0, t0=2.0)
    assert_allclose(forecast.mean, [[(2.0 + 2.5) / 2]])


@pytest.mark.parametrize("level", [0, 3, None])
def test_scalar_ou_matches_kalman(level):
    def kalman(theta, sigma):
        return oracles.ou_filter(OU_DATA, level, theta=theta, sigma=sigma).log_likelihood

    found = oracles.ou_log_likelihood(OU_DATA, level, np.array([1.0, 2.0]), 0.7)
    assert_allclose(found, [kalman(1.0, 0.7), kalman(2.0, 0.7)])
    slopes = [kalman(1 + a, 0.5 + b) - kalman(1 - a, 0.5 - b) for a, b in 1e-5 * np.eye(2)]
    assert_allclose(oracles.ou_score(OU_DATA, level), np.array(slopes) / 2e-5, rtol=1e-6)


def test_posterior_without_data_is_the_prior():
    assert_allclose(oracles.ou_posterior([np.nan], 2), [[1.0, 0.5], [1.0, 0.5]], atol=1e-3)


@pytest.mark.parametrize("level", [0, 3, None])
@pytest.mark.parametrize("timing", [{"dt": 0.5}, {"times": TIMES, "t0": 0.0, "step": 0.5}])
def test_grid_filter_matches_kalman(level, timing):
    values = OU_DATA[:6].copy()
    values[4] = np.nan
    found = oracles.grid_filter(
        lambda x: -x,
        lambda x: 0.5,
        lambda y, x: norm.logpdf(y, x, math.sqrt(0.2)),
        values,
        level,
        start=0.31,
        grid=np.linspace(-3, 3, 201),
        **timing,
    )
    assert_close_filters(found, oracles.ou_filter(values, level, start=0.31, **timing), 2e-5)


@pytest.mark.parametrize(("scheme", "extra"), [("euler", 0.0), ("milstein", 0.5)])
def test_grid_schemes_give_the_exact_second_moment_of_gbm(scheme, extra):
    grid = np.linspace(0.05, 6, 400)
    found = oracles.gbm_filter([np.nan], 1, dt=1.0, grid=grid, scheme=scheme, functional=np.square)
    growth, noise = 0.02 * 0.5, 0.2**2 * 0.5
    assert_allclose(found.mean, ((1 + growth) ** 2 + noise + extra * noise**2) ** 2, rtol=1e-7)


def test_a_narrow_grid_is_refused():
    with pytest.raises(ValueError, match="Widen"):
        oracles.nlm_filter([1.0], 0, grid=np.linspace(-1, 1, 50))


def test_path_filter_matches_importance_sampling():
    path, rng = oracles.simulate_path(2), np.random.default_rng(1)
    x, log_weights, h = np.ones(200_000), 0.0, 0.25
    for change in np.diff(path[::64]):
        log_weights = log_weights + x * change - h * x**2 / 2
        x = x - h * x + 1.5 * rng.normal(0, math.sqrt(h), len(x))
    exact = oracles.path_filter(oracles.LinearSDE(-1.0, 1.5, start=1.0), path, 2, dt=1 / 256)
    weights = np.exp(log_weights - exact.log_likelihood)
    assert_sample_mean(weights, 1.0)
    assert_sample_mean(weights * x, exact.mean[-1, 0])


def test_levy_oracles_match_simulation():
    rng, n, level = np.random.default_rng(2), 200_000, 2
    fine, coarse = np.ones((2, n)), np.ones((2, n))
    for date in range(2):
        owners = np.repeat(np.arange(n), rng.poisson(2**level, n))
        sizes = (1 + rng.random(len(owners)) * 2**level / 4) ** -2
        jumps = sizes * rng.choice([-1, 1], len(owners))
        np.multiply.at(fine[date], owners, 1 + jumps)
        np.multiply.at(coarse[date], owners, 1 + jumps * (sizes >= oracles.levy_threshold(1)))
    assert_sample_mean((fine[0] - coarse[0]) ** 2, oracles.levy_mean_square_difference(level))

    y = fine.cumprod(axis=0)
    exact = oracles.levy_filter([1.5, 0.3], level)
    weights = norm.pdf(y, [[1.5], [0.3]]).prod(axis=0) / math.exp(exact.log_likelihood)
    assert_sample_mean(weights, 1.0)
    assert_sample_mean(weights * y[1], exact.mean[1, 0])

    payoff = np.maximum(y[1] - 1.25, 0) * ((y > 0.8) & (y < 5)).all(axis=0)
    assert_sample_mean(payoff, oracles.levy_barrier_price(level, dates=2, lower=0.8))


def test_call_formulas_match_simulation():
    rng, n = np.random.default_rng(3), 400_000
    counts = rng.poisson(1.5 * 2, n)
    jumps = rng.normal(-0.1 * counts, 0.3 * np.sqrt(counts)) - 3 * math.expm1(-0.1 + 0.3**2 / 2)
    discounted = np.exp(rng.normal(-(0.2**2), 0.2 * math.sqrt(2), n))
    strike, contract = 1.1 * math.exp(-0.05 * 2), (1.0, 1.1, 0.05, 0.2, 2.0)
    assert_sample_mean(np.maximum(discounted - strike, 0), oracles.black_scholes_call(*contract))
    merton = oracles.merton_call(*contract, intensity=1.5, jump_mean=-0.1, jump_sd=0.3)
    assert_sample_mean(np.maximum(discounted * np.exp(jumps) - strike, 0), merton)


@pytest.mark.parametrize(
    ("name", "parameter", "wrong"),
    [("ou", "sigma", (0.35, 0.7)), ("nlm", "sigma", (0.8, 1.25)), ("langevin", "dt", (0.3, 3.0))],
)
def test_simulated_data_favour_their_own_model(name, parameter, wrong):
    values, run = oracles.simulate(name, 1000), getattr(oracles, f"{name}_filter")
    right = run(values, 3).log_likelihood
    for value in wrong:
        assert right > run(values, 3, **{parameter: value}).log_likelihood
