"""The unbiased estimators against exact values."""

import math

import numpy as np
import pytest
import torch

import torchmlpf as ml
from tests import oracles
from tests.checks import as_array, assert_rejects, assert_within
from tests.filters.paths.cases import (
    OU,
    ROWS,
    Sensed,
    as_path,
    as_rows,
    average,
    exact_path,
    unnormalized,
)

both = pytest.mark.parametrize("estimator", ["coupled_sum", "single_term"])


def assert_matches(result, exact):
    assert_within(result.log_likelihood, exact.log_likelihood, result.stderr.log_likelihood)
    assert_within(result.mean, exact.mean, result.stderr.mean)


def assert_differs(result, wrong):
    assert_rejects(result.log_likelihood, wrong.log_likelihood, result.stderr.log_likelihood)


@both
def test_a_path_gives_the_finest_level_of_its_grid(engine, device, estimator):
    result = ml.unbiased_filter(
        Sensed(), as_path(device=device), estimator, samples=20_000, particles=50, engine=engine,
        seed=0,
    )  # fmt: skip
    exact = exact_path(8)
    assert_matches(result, exact)
    assert_differs(result, exact_path(3))
    samples = result.replicates
    assert_within(
        result.unnormalized.value, unnormalized(exact), average(samples.unnormalized.value)[1]
    )
    assert_within(result.variance, exact.variance, average(samples.variance)[1])
    assert result.max_level == 8 and result.bias.log_likelihood == 0
    assert "unbiased for level 8, the finest of the path's grid" in repr(result)


@both
def test_observations_give_the_continuous_time_likelihood(engine, device, estimator):
    result = ml.unbiased_filter(
        OU(), as_rows(device=device), estimator, samples=4000, particles=50, engine=engine, seed=0
    )
    assert_matches(result, oracles.ou_filter(ROWS, None))
    assert_differs(result, oracles.ou_filter(ROWS, 0))
    assert result.max_level is None
    assert "unbiased for the continuous-time limit" in repr(result)


@both
@pytest.mark.parametrize("probabilities", ["paper", [4, 2], lambda level: 1 / (1 + level)])
def test_a_highest_level_is_what_is_estimated(estimator, probabilities):
    result = ml.unbiased_filter(
        OU(), as_rows(ROWS[:5]), estimator, samples=1500 if estimator == "coupled_sum" else 100_000,
        particles=32, max_level=1, probabilities=probabilities, coupling="maximal", seed=0,
    )  # fmt: skip
    assert_matches(result, oracles.ou_filter(ROWS[:5], 1))
    assert_differs(result, oracles.ou_filter(ROWS[:5], None))
    assert "unbiased for level 1\n" in repr(result)


def test_the_bias_of_a_highest_level_is_estimated():
    result = ml.unbiased_filter(OU(), as_rows(), samples=3000, particles=50, max_level=3, seed=0)
    at, limit = oracles.ou_filter(ROWS, 3), oracles.ou_filter(ROWS, None)
    assert result.bias.log_likelihood == pytest.approx(
        at.log_likelihood - limit.log_likelihood, rel=0.3
    )


@both
def test_a_levy_model(engine, device, estimator):
    values = np.array([0.1, -0.5, 0.3, -1.2])
    result = ml.unbiased_filter(
        ml.models.StableExponential(), as_rows(values, device, 1.0), estimator,
        samples=1000 if estimator == "coupled_sum" else 8000, particles=16, engine=engine, seed=0,
    )  # fmt: skip
    assert_matches(result, oracles.levy_filter(values, 10))
    assert_differs(result, oracles.levy_filter(values, 0))


def test_a_varying_diffusion_and_a_functional(engine, device):
    values = oracles.simulate("nlm", 4)
    result = ml.unbiased_filter(
        ml.models.NLM(), as_rows(values, device), samples=1500, particles=64, functional=torch.exp,
        engine=engine, seed=0,
    )  # fmt: skip
    assert result.scheme == "milstein"
    grid = np.linspace(-4.5, 4.5, 301)
    assert_matches(result, oracles.nlm_filter(values, None, functional=np.exp, grid=grid))
    assert_differs(result, oracles.nlm_filter(values, 0, grid=grid))


def test_rows_of_parameters_on_series_of_unequal_length(engine, device):
    thetas, series = [0.5, 2.0], [ROWS[:5], ROWS[5:7]]
    result = ml.unbiased_filter(
        OU(), [as_rows(values, device) for values in series], samples=1000, particles=32,
        params={"theta": torch.tensor(thetas)}, engine=engine, seed=0,
    )  # fmt: skip
    exact = [[oracles.ou_log_likelihood(values, None, t) for values in series] for t in thetas]
    assert_within(result.log_likelihood, exact, result.stderr.log_likelihood)
    assert_rejects(result.log_likelihood, exact[::-1], result.stderr.log_likelihood)
    samples = result.replicates
    assert samples.unnormalized.sign.shape == samples.mean.shape == (1000, 2, 2, 5, 1)
    torch.testing.assert_close(
        samples.unbiased_likelihood.value.mean(0), result.unbiased_likelihood.value
    )


@pytest.mark.parametrize(("ess_threshold", "particles"), [(0, 16), (1, 16), (0.5, 1)])
def test_unbiased_however_it_resamples_and_with_gaps(engine, device, ess_threshold, particles):
    values = np.array([np.nan, ROWS[1], np.nan, ROWS[3], np.nan])
    result = ml.unbiased_filter(
        OU(), as_rows(values, device), samples=3000, particles=particles, max_level=3,
        ess_threshold=ess_threshold, engine=engine, seed=0,
    )  # fmt: skip
    assert_matches(result, oracles.ou_filter(values, 3))


@both
def test_the_samples_average_to_the_result_and_give_its_errors(estimator):
    result = ml.unbiased_filter(OU(), as_rows(), estimator, samples=4000, particles=32, seed=0)
    samples, likelihood = result.replicates, result.unbiased_likelihood.value
    value, stderr = average(samples.unbiased_likelihood.value)
    torch.testing.assert_close(value / likelihood, torch.ones(()).double())
    assert stderr / value == pytest.approx(result.stderr.log_likelihood.item(), rel=0.05)
    torch.testing.assert_close(
        samples.unnormalized.value.mean(0) / likelihood, result.unnormalized.value / likelihood
    )
    torch.testing.assert_close(samples.mean.mean(0), result.mean)
    torch.testing.assert_close(average(samples.mean)[1], result.stderr.mean, rtol=0.2, atol=0)
    assert samples.stderr is None and samples.replicates is None
    # They come in no order, so any stretch of them is an estimate of its own.
    part, stderr = average(samples.unbiased_likelihood.value[:400])
    assert_within(part, value, stderr)


def test_negative_samples_have_no_nan():
    result = ml.unbiased_filter(OU(), as_rows(), "single_term", particles=32, seed=0)
    samples = result.replicates
    negative = samples.unbiased_likelihood.sign < 0
    assert negative.any() and (samples.log_likelihood[negative] == -math.inf).all()
    assert samples.mean.isfinite().all() and samples.variance.isfinite().all()


@both
def test_standard_errors_match_the_scatter_of_whole_runs(estimator):
    exact, z = oracles.ou_filter(ROWS[:4], None), []
    for seed in range(40):
        result = ml.unbiased_filter(
            OU(), as_rows(ROWS[:4]), estimator, samples=600, particles=16, seed=seed
        )
        z.append([
            (result.log_likelihood - exact.log_likelihood) / result.stderr.log_likelihood,
            (result.mean[-1, 0] - exact.mean[-1, 0]) / result.stderr.mean[-1, 0],
        ])  # fmt: skip
    assert_within(np.mean(z, 0), 0.0, 40**-0.5)
    assert_within(np.std(z, 0), 1.0, 80**-0.5)


def test_the_gradient_is_the_continuous_time_score(device):
    scores = []
    for seed in range(8):
        model = OU(sigma=torch.nn.Parameter(torch.tensor(0.5))).to(device)
        data = as_rows(ROWS[:3], device)
        ml.unbiased_filter(
            model, data, samples=200, particles=32, seed=seed
        ).log_likelihood.backward()
        scores.append(model.sigma.grad)
    score, stderr = map(as_array, average(torch.stack(scores)))
    assert_within(score, oracles.ou_score(ROWS[:3], None)[1], stderr)
    assert_rejects(score, oracles.ou_score(ROWS[:3], 0)[1], stderr)
