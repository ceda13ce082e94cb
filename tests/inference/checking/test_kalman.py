"""On linear models, the residuals, the quantiles and the log scores are Kalman's."""

import re

import numpy as np
import pytest
import torch
from torch.distributions import MultivariateNormal, Normal, Poisson

import torchmlpf as ml
from tests import oracles
from tests.checks import assert_within
from tests.inference.checking.common import (
    LINE,
    NAN,
    OU,
    VALUES,
    assert_matches,
    check,
    kalman,
    observing,
    ou_paths,
    rows,
    variant,
)
from torchmlpf.inference.checking import predictor

GAPPY = np.array([NAN, 0.3, -0.5, NAN, NAN, 1.1, 0.9, *[NAN] * 12])
PAIRS = np.array([[0.3, 0.1], [0.9, NAN], [NAN, NAN], [NAN, 0.6], [-0.4, 0.2], [NAN, NAN]])


class Tank(ml.Diffusion):
    """A level that is dosed, and the outflow that is collected between the rows."""

    accumulators = (1,)

    def initial(self):
        return Normal(1.0, 0.3), 0.0

    def drift(self, t, x):
        return torch.stack([-x[..., 0], x[..., 0]], -1)

    def diffusion(self, t, x):
        return x.new_tensor([0.5, 0.0])

    def event(self, t, x, value):
        return x + value * x.new_tensor([1.0, 0.0])

    def observation(self, t, x):
        return Normal(x[..., 1], 0.2)


def test_missing_rows_and_a_long_forecast(engine):
    model = oracles.LinearSDE(-0.1, 0.5, R=0.2, start=1.0)
    result = check(OU(theta=0.1, x0=1.0), rows(GAPPY), engine=engine)
    assert result.engine == engine and result.quantiles.shape == (3, len(GAPPY), 1)
    assert_matches(result, kalman(GAPPY, model=model))
    assert (result.log_scores[np.isnan(GAPPY)] == 0).all()
    assert result.log_likelihood == result.log_scores.sum()


def test_the_comparison_tells_one_level_from_the_next():
    with pytest.raises(AssertionError):
        assert_matches(check(OU(), rows(), 0), kalman(VALUES, 1))


def test_standard_errors_have_the_right_size():
    values = ou_paths(np.random.default_rng(0), 1, 60)[0]
    result, exact = check(OU(), [rows(values)] * 8, 0, 256), kalman(values, 0)
    misses = result.residuals.numpy() - exact.residuals
    assert 0.8 < np.sqrt(np.mean(misses**2) / np.mean(result.stderr.numpy() ** 2)) < 1.25


def test_rows_are_the_same_however_they_are_grouped(engine, monkeypatch):
    monkeypatch.setattr(predictor, "_AT_ONCE", 3 * 8192)
    monkeypatch.setattr("torchmlpf.engines.fused.job._HISTORY_BYTES", 2**19)
    assert_matches(check(OU(), rows(), engine=engine), kalman(VALUES))


def test_a_joint_normal_law_gives_its_marginals(engine):
    covariance = np.array([[0.2, 0.1], [0.1, 0.3]])
    model = observing(
        lambda x: MultivariateNormal(torch.cat([x, -x], -1), x.new_tensor(covariance.tolist()))
    )
    exact = kalman(PAIRS, model=oracles.LinearSDE(-1.0, 0.5, H=[[1.0], [-1.0]], R=covariance))
    assert_matches(check(model, rows(PAIRS), engine=engine), exact)


@pytest.mark.parametrize("proposal", ["bootstrap", "guided"])
def test_events_and_accumulators_in_series_of_their_own(engine, proposal):
    tank = oracles.LinearSDE(
        [[-1.0, 0.0], [1.0, 0.0]], np.diag([0.5, 0.0]), H=[[0.0, 1.0]], R=0.04,
        start=[1.0, 0.0], start_covariance=np.diag([0.09, 0.0]),
    )  # fmt: skip
    cases = [
        ([1.7, NAN, 1.0, NAN], [1.0, 2.0, 3.5, 4.0], {0.0: 1.0, 1.3: 2.0, 1.6: -1.0, 3.5: 3.0}),
        ([0.3, 1.4], [0.5, 2.0], {0.7: 1.5}),
    ]
    data = [
        rows(values, times=times, t0=0, step=1, events=ml.Events(list(own), list(own.values())))
        for values, times, own in cases
    ]
    result = check(Tank(), data, engine=engine, proposal=proposal)
    for i, (values, times, own) in enumerate(cases):
        events = [(t, np.eye(2), np.array([dose, 0.0])) for t, dose in own.items()]
        timing = {"times": times, "t0": 0, "step": 1, "events": events, "reset": (1,)}
        assert_matches(result[i], kalman(values, 1, tank, oracles.kalman_with_events, **timing))
    assert result.residuals[1, 2:].isnan().all() and (result.log_scores[1, 2:] == 0).all()


def test_rows_of_params_and_a_series_own_params(engine):
    data = [rows(VALUES[:5]), rows(VALUES[:3], params={"mu": 1.0})]
    result = check(OU(), data, params={"theta": [0.3, 1.5]}, engine=engine)
    assert result.pit.shape == (2, 2, 5, 1) and result.p_value.shape == (2,)
    for p, theta in enumerate([0.3, 1.5]):
        for s, (count, mu) in enumerate([(5, 0.0), (3, 1.0)]):
            model = oracles.LinearSDE(-theta, 0.5, b=theta * mu, R=0.2)
            assert_matches(result[p, s], kalman(VALUES[:count], model=model))


def test_an_exact_column_beside_a_noisy_one(engine):
    model = observing(lambda x: (ml.Exact(x[..., 0]), Normal(x[..., 0], 0.5)))
    linear = oracles.LinearSDE(-1.0, 0.5, H=[[1.0], [1.0]], R=np.diag([1e-12, 0.25]))
    values = PAIRS * [0.5, 1.0]
    result = check(model, rows(values), engine=engine)
    assert result.proposal == "guided"
    assert_matches(result, kalman(values, model=linear))


def test_exact_rows_far_beyond_all_particles_get_about_their_true_residuals():
    walk = observing(ml.Exact, theta=0.0, sigma=2**0.5)
    jumps = np.array([0.5, 6.0, -1.0, -50.0, 0.2])
    result = check(walk, rows(jumps.cumsum()))
    found, stderr = result.residuals[:, 0].numpy(), result.stderr[:, 0].numpy()
    assert np.allclose(found, jumps, rtol=0.17, atol=0.08)
    assert stderr[1] > 0.1 and not result.looks_like_noise


def test_sharp_rows_are_guided_if_the_sizes_are_open():
    values = ou_paths(np.random.default_rng(1), 1, 10)[0] / 2
    result = ml.check_fit(OU(noise=1e-3), rows(values), 1, seed=0)
    assert result.proposal == "guided" and result.bias is None
    assert_matches(result, kalman(values, model=oracles.LinearSDE(-1.0, 0.5, R=1e-6)))


def test_open_sizes_give_the_residuals_of_continuous_time(engine):
    result = ml.check_fit(OU(), rows(), seed=0, engine=engine)
    assert result.proposal == "bootstrap" and result.level <= 5 and result.bias <= 0.03
    assert_matches(result, kalman(VALUES, None, LINE), bias=0.04)


def test_the_printed_error_of_the_log_likelihood_is_its_spread_over_seeds():
    texts = [repr(ml.check_fit(OU(), rows(), 0, 64, seed=seed)) for seed in range(40)]
    values, errors = np.array([re.search(r"likelihood (\S+) ± (\S+)", t).groups() for t in texts]).T
    ratio = values.astype(float).std(ddof=1) / np.sqrt(np.mean(errors.astype(float) ** 2))
    assert_within(np.log(ratio), 0.0, 0.12)
    assert "random residuals" not in texts[0]


def test_a_check_of_counts_says_that_its_verdict_is_random():
    counts = observing(lambda x: Poisson(x.exp()))
    result = ml.check_fit(counts, [rows(np.array([0.0, 2, 1]))] * 2, 0, 256, seed=0)
    assert all("p varies by seed" in repr(one) for one in (result, result[1]))


def test_a_bias_that_the_pilots_noise_could_hide_is_not_called_none():
    """Euler's steps are exact for a random walk, but a few small runs cannot show that."""
    results = [ml.check_fit(OU(theta=0.0), rows(VALUES[:6]), seed=seed) for seed in range(3)]
    assert all(0.005 < result.bias <= 0.03 for result in results)


@pytest.mark.parametrize("is_forecast", [False, True])
def test_the_level_rises_for_a_steep_decay_in_the_data_or_in_a_forecast(is_forecast):
    """On level 3, Euler's steps put the first rows two standard deviations too low."""
    values = np.full(4, NAN) if is_forecast else 40 * np.exp(-0.5 * np.arange(1, 5)) + 0.1
    exact = kalman(values, None, oracles.LinearSDE(-1.0, 0.1, R=0.04, start=40.0))
    result = ml.check_fit(OU(x0=40.0, sigma=0.1, noise=0.2), rows(values), seed=0)
    assert 8 <= result.level <= 11
    assert_matches(result, exact, bias=0.06)


def test_a_model_that_vmap_refuses_is_predicted_row_by_row():
    model = variant(
        drift=lambda self, t, x: 1 - x if t >= 1 else -x,
        observation=lambda self, t, x: Normal(x, 0.2**0.5 if t > 0 else 9.0),
    )
    linear = oracles.LinearSDE(-1.0, 0.5, b=lambda t: float(t >= 1), R=0.2)
    result = check(model(), rows(VALUES[:4] + 0.3))
    assert_matches(result, kalman(VALUES[:4] + 0.3, model=linear))
