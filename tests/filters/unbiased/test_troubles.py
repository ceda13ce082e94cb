"""Where an unbiased estimate is extreme, or should not be trusted."""

import math

import numpy as np
import pytest
import torch
from torch.distributions import Uniform

import torchmlpf as ml
from tests import oracles
from tests.checks import assert_within
from tests.filters.paths.cases import OU, ROWS, as_rows


def messages(*arguments, **options):
    """The result, and all its warnings in one string."""
    with pytest.warns(ml.FilterWarning) as caught:
        result = ml.unbiased_filter(*arguments, seed=0, **options)
    return result, "\n".join(str(warning.message) for warning in caught)


class Boxed(OU):
    def observation(self, t, x):
        return Uniform(x - 0.5, x + 0.5)


@pytest.mark.parametrize("shift", [-500.0, 500.0])
def test_likelihoods_beyond_the_range_of_a_float(engine, shift):
    class Shifted(OU):
        def log_potential(self, t, previous, x, y):
            return self.observation(t, x).log_prob(y).sum(-1) + shift

    result = ml.unbiased_filter(
        Shifted(), as_rows(), samples=500, particles=32, max_level=2, engine=engine, seed=0
    )
    exact = oracles.ou_filter(ROWS, 2)
    assert result.unbiased_likelihood.value in (0, math.inf)
    assert_within(
        result.log_likelihood, exact.log_likelihood + 10 * shift, result.stderr.log_likelihood
    )
    assert_within(result.mean, exact.mean, result.stderr.mean)
    assert result.unnormalized.log_abs.isfinite().all() and result.replicates.mean.isfinite().all()


def test_a_long_series():
    values = np.random.default_rng(0).normal(0, 20, 2000)
    result = ml.unbiased_filter(OU(noise=20.0), as_rows(values), samples=100, particles=64, seed=0)
    exact = oracles.ou_log_likelihood(values, None, variance=400.0)
    assert result.log_likelihood.dtype == torch.float64 and exact < -8000
    assert_within(result.log_likelihood, exact, result.stderr.log_likelihood)


def test_no_data_at_all(engine):
    result = ml.unbiased_filter(
        OU(), as_rows(ROWS[:3] * np.nan), samples=50, particles=8, engine=engine, seed=0
    )
    assert abs(result.log_likelihood) < 1e-6 and result.stderr.log_likelihood < 1e-6


def test_a_negative_estimate_is_kept_and_reported(engine):
    """Level 0 lands on the data and level 1 does not, so the sign is that of `1 - share / Q(1)`."""
    model, signs = OU(theta=2.0, x0=3.0, sigma=0.01), []
    for seed in range(12):
        with pytest.warns(ml.FilterWarning, match="raise min_level to 1") as caught:
            result = ml.unbiased_filter(
                model, as_rows([0.0], dt=0.5), samples=10, particles=4, engine=engine, seed=seed,
                probabilities=[0.55, 0.45], params={"noise": torch.tensor([0.1])},
            )  # fmt: skip
        signs.append(result.unbiased_likelihood.sign.item())
        assert signs[-1] == (1 if result.counts[1] < 4.5 else -1)
        if signs[-1] < 0:
            assert "negative or zero in batch entry [0], first at time 0.5" in str(
                caught[0].message
            )
            assert result.log_likelihood == -math.inf and result.stderr.log_likelihood == math.inf
            assert result.unbiased_likelihood.log_abs.isfinite() and result.mean.isfinite().all()
            assert "negative" in repr(result)
    assert set(signs) == {-1, 1}


def test_too_few_particles_for_the_series(engine):
    values = oracles.simulate("ou", 40)
    _, text = messages(OU(), as_rows(values), samples=300, particles=2, max_level=0, engine=engine)
    assert "A few samples carry the estimate" in text and "more particles" in text


@pytest.mark.parametrize(
    ("estimator", "probabilities", "missed"),
    [
        ("coupled_sum", [1, 1e-9], 1),
        ("single_term", [1, 1e-9, 1], 1),
        ("single_term", [1e-9, 1], 0),
    ],
)
def test_a_level_that_matters_but_was_never_drawn(estimator, probabilities, missed):
    _, text = messages(OU(), as_rows(), estimator, particles=32, probabilities=probabilities)
    assert f"No sample ran level {missed}" in text


def test_an_unstable_lowest_level(engine):
    model, data = OU(theta=100.0), as_rows(ROWS[:3])
    options = {"samples": 100, "particles": 16, "engine": engine, "dtype": torch.float64}
    assert "raise min_level" in messages(model, data, **options)[1]
    result = ml.unbiased_filter(model, data, min_level=6, max_level=8, seed=0, **options)
    exact = oracles.ou_log_likelihood(ROWS[:3], 8, 100.0)
    assert_within(result.log_likelihood, exact, result.stderr.log_likelihood)


def test_states_that_turn_nan(engine):
    class Root(OU):
        def diffusion(self, t, x):
            return x.sqrt()

    options = {"samples": 100, "particles": 32, "max_level": 1, "engine": engine}
    result, text = messages(Root(x0=0.5), as_rows(ROWS[:3]), **options)
    assert "particles turned NaN" in text and result.mean.isfinite().all()
    with pytest.raises(ml.DivergenceError, match=r"No particle was left.*min_level"):
        ml.unbiased_filter(Root(x0=-1.0), as_rows(), seed=0, **options)


def test_filters_that_die_are_samples_worth_zero(engine):
    result = ml.unbiased_filter(
        Boxed(), as_rows([0.7]), samples=4000, particles=2, max_level=2, engine=engine, seed=0
    )
    _, _, variance = oracles.LinearSDE(-1.0, 0.5).transition(0, 0.5, 4)
    low, high = (math.erf(edge / math.sqrt(2 * variance.item())) for edge in (0.2, 1.2))
    assert_within(result.log_likelihood, math.log((high - low) / 2), result.stderr.log_likelihood)
    assert (result.replicates.unbiased_likelihood.sign == 0).any()


def test_impossible_data_leave_the_rest_of_a_batch_alone(engine):
    series = [as_rows([0.1, 50.0, 0.1]), as_rows([0.1, 0.2, 0.1])]
    result, text = messages(Boxed(), series, samples=200, particles=32, max_level=2, engine=engine)
    assert "weight zero at time 1 (row 1)" in text and "\n" not in text
    assert result.log_likelihood[0] == -math.inf and result.unbiased_likelihood.sign[0] == 0
    assert result.mean[0, 0].isfinite() and result.mean[1].isfinite().all()
    assert result.stderr.log_likelihood[1] < 0.1


def test_an_outlier_is_reported_with_its_time(engine):
    data = as_rows([0.1, 25.0, 0.1])
    result, text = messages(OU(), data, samples=100, particles=100, max_level=2, engine=engine)
    assert "ESS collapsed" in text and "time 1 (row 1)" in text
    assert result.unbiased_likelihood.log_abs.isfinite()


def test_steps_that_float32_rounds_away():
    model, data = OU(mu=1e4, x0=1e4), as_rows(ROWS[:1] + 1e4)
    assert "float64" in messages(model, data, samples=4, particles=16, min_level=12)[1]
