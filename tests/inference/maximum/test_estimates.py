"""Fits against exact maxima."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Normal

import torchmlpf as ml
from tests import oracles
from tests.checks import assert_rejects, assert_within
from tests.inference.maximum.common import (
    DATA,
    FREE,
    OU,
    POSITIVE,
    REAL,
    STABLE,
    VALUES,
    assert_at_maximum,
    flat,
    kalman,
    maximum,
    profile,
    profile_end,
    series,
)


def test_a_poor_start_leads_to_the_maximum_in_continuous_time_and_its_profile():
    fit = ml.fit(OU(theta=6.0, sigma=0.2, noise=0.3), DATA, FREE, scheme="euler", seed=0)
    exact = assert_at_maximum(fit, kalman(None), [1, 1])
    assert_rejects(flat(fit.estimate), maximum(kalman(1), [1, 1])[0], flat(fit.stderr))
    found, correlation = (c[0, 1] / math.sqrt(c[0, 0] * c[1, 1]) for c in (fit.covariance, exact))
    assert_within(found, correlation, 0.06)

    best, top = maximum(kalman(None), [1, 1])
    sigma = fit.profile("sigma")
    heights = [profile(kalman(None), best, 1, value) for value in sigma.values.tolist()]
    assert_within(sigma.log_likelihood, heights, sigma.stderr + 0.03, slack=0.15)
    ends = [profile(kalman(None), best, 1, end) for end in sigma.interval]
    assert_within(ends, top - 1.92, 0.1)
    assert sigma.interval[0] < best[1] < sigma.interval[1]
    assert 1.92 < sigma.cutoff < 2.1


def test_a_given_level_has_its_own_maximum(engine):
    data, function = ml.Observations(VALUES[:30], dt=0.5), kalman(0, VALUES[:30])
    options = {"level": 0, "starts": 1, "tolerance": 0.2, "proposal": "bootstrap"}
    fit = ml.fit(
        OU(sigma=3.0, noise=0.3), data, {"sigma": (0, 10)}, **options, engine=engine, seed=0
    )
    assert_at_maximum(fit, lambda x: function([1.0, *x]), [1], 0.2)
    finer = maximum(lambda x: kalman(None, VALUES[:30])([1.0, *x]), [1])[0]
    assert_rejects(flat(fit.estimate), finer, flat(fit.stderr))
    assert (fit.levels, fit.engine, fit.proposal) == ((0,), engine, "bootstrap")


def test_sharp_rows_get_a_guide():
    values = series(50, 1, noise=0.003)
    data, function = ml.Observations(values, dt=0.5), kalman(2, values, 0.003)
    fit = ml.fit(OU(theta=0.3, sigma=0.3, noise=0.003), data, STABLE, level=2, seed=0)
    assert_at_maximum(fit, function, [1, 1])
    assert fit.proposal == "guided"
    best, top = maximum(function, [1, 1])
    low, high = fit.profile("theta").interval
    assert_within([profile(function, best, 0, end) for end in (low, high)], top - 1.92, 0.1)
    assert high == pytest.approx(profile_end(function, best, 0, 4.0), rel=0.05)


def test_a_guide_follows_a_parameter_that_moves_the_hidden_path():
    """One standard error in the gain shifts the state by many times its spread, given the rows."""

    class Amplified(OU):
        gain = 1.0

        def observation(self, t, x):
            return Normal(self.gain * x, 0.01)

    def function(x):
        return oracles.ou_log_likelihood(values, 1, 1.0, x[0], variance=0.01**2)

    values = series(30, 2, noise=0.01)
    data = ml.Observations(values, dt=0.5)
    fit = ml.fit(Amplified(sigma=1.0), data, {"gain": POSITIVE}, level=1, proposal="guided", seed=0)
    assert_at_maximum(fit, function, [1])


def test_exact_rows():
    class Seen(OU):
        def observation(self, t, x):
            return ml.Exact(x)

    values = series(40, 2, noise=0.0)
    fit = ml.fit(
        Seen(theta=3.0, sigma=0.4), ml.Observations(values, dt=0.5), STABLE, level=1, seed=0
    )
    assert_at_maximum(fit, kalman(1, values, 0.0), [1, 1])


def test_series_with_their_own_parameters_and_events_share_a_vector():
    class Dosed(OU):
        effects = torch.zeros(2)

        def drift(self, t, x):
            return self.effects[0] - self.theta * x

        def event(self, t, x, value):
            return x + value * self.effects[1]

    times, rates, doses = np.arange(1, 21) / 2, [0.5, 1.5], [2.2, 6.7]
    values = [series(20 - 5 * i, 3 + i, theta=rate) for i, rate in enumerate(rates)]
    data = [
        ml.Observations(v, dt=0.5, params={"theta": rate}, events=ml.Events([dose], [1.0]))
        for v, rate, dose in zip(values, rates, doses, strict=True)
    ]

    def function(x):
        return sum(
            oracles.kalman_with_events(
                oracles.LinearSDE(-rate, 1.0, b=x[0], R=0.09),
                v,
                2,
                times=times[: len(v)],
                t0=0.0,
                step=0.5,
                events=[(dose, np.eye(1), x[1:])],
            ).log_likelihood
            for v, rate, dose in zip(values, rates, doses, strict=True)
        )

    fit = ml.fit(Dosed(sigma=1.0, noise=0.3), data, {"effects": REAL}, level=2, seed=0)
    assert_at_maximum(fit, function, [1, 1])
    assert fit.estimate["effects"].shape == (2,)
    assert list(fit.summary().rows) == ["effects[0]", "effects[1]"]


def test_the_rate_of_a_jump_measure():
    class Counted(ml.LevySDE):
        rate, accumulators = 0.2, (0,)

        @property
        def measure(self):
            return ml.CompoundPoisson(self.rate, Normal(0.0, 2.0))

        def initial(self):
            return torch.zeros(1)

        def jump(self, t, x):
            return 1.0

        def observation(self, t, x):
            return Normal(x, 0.7)

    rng, counts = np.random.default_rng(0), np.arange(30)[:, None]
    values = rng.normal(0, np.sqrt(4 * rng.poisson(0.8, 25) + 0.49))

    def function(x):
        densities = stats.norm.pdf(values, 0, np.sqrt(4 * counts + 0.49))
        return np.log((stats.poisson.pmf(counts, x[0]) * densities).sum(0)).sum()

    fit = ml.fit(Counted(), ml.Observations(values, dt=1), {"rate": POSITIVE}, level=0, seed=0)
    assert_at_maximum(fit, function, [1])


@pytest.mark.tolerates("The likelihood has kinks|sd is known only|The model varies in time")
def test_a_switching_time_is_found_from_beyond_the_data():
    class Switching(OU):
        tau = 60.0

        def drift(self, t, x):
            return torch.where(t > self.tau, 2.0, 0.0) - x

    times = np.arange(1, 41) / 2
    values = series(40, 5, sigma=0.5) + 2 * (1 - np.exp(-(times - 8.3).clip(min=0)))

    def function(tau):
        model = oracles.LinearSDE(-1.0, 0.5, b=lambda t: 2.0 * (t > tau), R=0.09)
        return oracles.kalman_filter(model, values, 3, dt=0.5).log_likelihood

    data = ml.Observations(values, dt=0.5)
    fit = ml.fit(Switching(noise=0.3), data, {"tau": (0, 70)}, level=3, tolerance=0.3, seed=0)
    top = max(map(function, np.arange(7, 10, 1 / 16) + 0.01))
    assert function(float(fit.estimate["tau"])) > top - 0.3 > function(60.0) + 10


def test_a_start_on_a_plateau_is_no_maximum():
    fit = ml.fit(OU(sigma=1e-3, noise=0.3), DATA, STABLE, level=1, starts=1, seed=0)
    assert_at_maximum(fit, kalman(1), [1, 1])


def test_a_standard_error_far_larger_than_the_start_is_not_flat():
    class Scaled(OU):
        def drift(self, t, x):
            return self.mu / 1000 - x

    def function(x):
        model = oracles.LinearSDE(-1.0, 1.0, b=x[0], R=0.09)
        return oracles.kalman_filter(model, VALUES, 0, dt=0.5).log_likelihood

    fit = ml.fit(Scaled(sigma=1.0, noise=0.3), DATA, {"mu": REAL}, level=0, seed=0)
    best, top = maximum(function, [0.1])
    assert fit.converged and function([float(fit.estimate["mu"]) / 1000]) > top - 0.1
    assert_within(function(best + float(fit.sd["mu"]) / 1000), top - 0.5, 0.06)


def test_a_stiff_model_is_searched_on_a_level_that_is_stable():
    values = series(10, 6, theta=60.0, sigma=12.0)
    data, model = ml.Observations(values, dt=0.5), OU(theta=60.0, sigma=5.0, noise=0.3)
    fit = ml.fit(model, data, {"sigma": POSITIVE}, tolerance=0.3, seed=0)
    assert_at_maximum(fit, lambda x: kalman(None, values)([60.0, *x]), [10], 0.3)
