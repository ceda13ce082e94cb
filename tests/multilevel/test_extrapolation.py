"""Weights on the finest corrections remove the bias, but only where its series is seen to hold."""

import collections
import re

import numpy as np
import pytest
import torch
from scipy import stats

import torchmlpf as ml
from tests import oracles
from tests.checks import as_array, assert_rejects, assert_within
from torchmlpf.calls.runner import Runner
from torchmlpf.multilevel.rates import Bias, Order
from torchmlpf.multilevel.telescope import richardson_weights
from torchmlpf.steps.proposals.guided import GUIDED

OU = ml.models.OrnsteinUhlenbeck
VALUES = oracles.simulate("ou", 12)
DATA = ml.Observations(VALUES, dt=0.5)
LIMIT = oracles.ou_filter(VALUES, None)
STEPS = 2.0 ** -np.arange(2, 8)


def weighted_sum(values, depth, alpha=1.0):
    return np.diff(values, prepend=0) @ richardson_weights(len(values), depth, alpha)


def bias_of(errors, noise, depth, smooth=False):
    """The estimated bias of the weighted sum, its standard error, and the true one."""
    corrections = torch.tensor(np.diff(errors))
    order = Order(expands=True, smooth=smooth)
    bias = Bias(corrections, torch.full_like(corrections, noise**2), len(errors), order)
    mean, variance = bias.moments(len(errors), richardson_weights(3, depth, 1.0))
    return float(mean), float(variance.sqrt()), weighted_sum(errors, depth)


@pytest.mark.parametrize("alpha", [1.0, 2.0])
@pytest.mark.parametrize("depth", [0, 1, 2])
def test_the_weights_cancel_so_many_terms_and_no_more(alpha, depth):
    left = [weighted_sum(7 + STEPS ** (alpha + k), depth, alpha) - 7 for k in range(depth + 1)]
    np.testing.assert_allclose(left[:-1], 0, atol=1e-14)
    assert abs(left[-1]) > STEPS[-1] ** (alpha + depth) / 2


def test_what_is_left_is_found_on_a_grid_filters_levels():
    values = oracles.simulate("nlm", 15)
    *levels, limit = (oracles.nlm_filter(values, n).log_likelihood for n in (*range(6), None))
    errors = np.array(levels) - limit
    for depth in (1, 2):
        mean, stderr, truth = bias_of(errors, 1e-5, depth)
        assert_within(mean, truth, stderr, slack=2e-5)
        assert np.hypot(mean, stderr) < abs(errors[-1]) / 5


def test_corrections_that_change_sign_need_the_second_term():
    errors = 30 * STEPS - 1000 * STEPS**2
    assert np.diff(errors)[-2] > 0 > np.diff(errors)[-1]
    (once, _, truth), (twice, stderr, _) = (bias_of(errors, 0.002, depth) for depth in (1, 2))
    assert once == pytest.approx(truth, rel=0.05) and abs(once) > 0.1
    assert np.hypot(twice, stderr) < 0.015


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("depth", [1, 2])
def test_a_bias_of_order_one_half_is_not_taken_for_cancelled(depth, smooth):
    mean, stderr, truth = bias_of(STEPS**0.5, 0.002, depth, smooth)
    assert_within(mean, truth, stderr, sigmas=2)
    assert_rejects(mean, 0, stderr)


def test_an_entry_that_failed_leaves_the_others_their_bias():
    corrections = torch.tensor(np.diff(STEPS + STEPS**2))[:, None].repeat(1, 2)
    corrections[-1, 1] = torch.nan
    bias = Bias(corrections, torch.zeros_like(corrections), 7, Order(expands=True))
    mean = bias.moments(7, (1.0, 2.0))[0]
    assert float(mean[0]) == pytest.approx(-2 * STEPS[-1] ** 2, rel=0.2) and mean[1].isnan()


@pytest.fixture
def extrapolated(engine, device):
    data = ml.Observations(torch.tensor(VALUES, device=device), dt=0.5)
    return ml.multilevel_filter(OU(), data, rmse=1e-3, proposal="guided", engine=engine, seed=0)


def test_a_request_is_met_on_levels_whose_own_bias_is_far_larger(extrapolated):
    result, finest = extrapolated, extrapolated.levels[-1]
    plain = oracles.ou_filter(VALUES, finest.level).log_likelihood
    assert finest.weight > 1 and abs(plain - LIMIT.log_likelihood) > 3e-3
    error = abs(float(result.log_likelihood) - LIMIT.log_likelihood)
    assert error <= 2 * result.stderr.log_likelihood + abs(result.bias.log_likelihood) < 1e-3
    likelihood = result.unbiased_likelihood
    assert likelihood.sign == 1 and abs(likelihood.log_abs - LIMIT.log_likelihood) < 1e-3

    parts = [
        r.fine.log_likelihood - (r.coarse.log_likelihood if r.coarse else 0) for r in result.levels
    ]
    total = sum(rung.weight * part for rung, part in zip(result.levels, parts, strict=True))
    assert float(total) == pytest.approx(float(result.log_likelihood), abs=1e-12)
    printed = re.findall(r"^ *\d+ +[\d,]+ +[\d.]+ +(\S+)", str(result), re.MULTILINE)
    assert len(printed) == len(parts) and "weight" in str(result)
    assert sum(map(float, printed)) == pytest.approx(float(total), abs=1e-4)


def test_means_variances_and_quantiles_are_extrapolated_alike():
    """A start far from rest gives the coarse levels a bias that stands clear of the noise."""
    values = np.array([7.0, np.nan, 2.5])
    result = ml.multilevel_filter(
        OU(x0=12.0), ml.Observations(values, dt=0.5), rmse=2e-3, target="mean", quantiles=0.9,
        proposal="bootstrap", scheme="euler", seed=0,
    )  # fmt: skip
    limit, plain = (
        oracles.ou_filter(values, n, start=12.0) for n in (None, result.levels[-1].level)
    )
    assert result.levels[-1].weight > 1
    assert_within(
        result.mean, limit.mean, result.stderr.mean, slack=as_array(result.bias.mean.abs())
    )
    assert_rejects(result.mean, plain.mean, result.stderr.mean)
    upper, wrong = (stats.norm.ppf(0.9, e.mean, e.variance**0.5) for e in (limit, plain))
    assert np.abs(as_array(result.quantiles[0]) - upper).max() < np.abs(wrong - upper).max() / 2
    each = result.replicates.variance
    assert_within(result.variance, limit.variance, each.std(0) / len(each) ** 0.5, sigmas=5)
    # The variance's bias is no larger than its noise, so its weights are checked by their sum.
    first, *pairs = result.levels
    corrections = sum(r.weight * (r.fine.variance - r.coarse.variance) for r in pairs)
    torch.testing.assert_close(result.variance, first.fine.variance + corrections)
    torch.testing.assert_close(result.replicates.mean.mean(0), result.mean, atol=1e-3, rtol=0)


def test_a_gradient_goes_through_the_weights():
    theta = torch.nn.Parameter(torch.tensor(1.0, dtype=torch.float64))
    data = ml.Observations(VALUES[:2], dt=0.5)
    result = ml.multilevel_filter(
        OU(theta=theta, x0=2.0), data, rmse=2e-3, proposal="guided", seed=0
    )
    assert result.levels[-1].weight > 1
    each = result.replicates.log_likelihood
    scores = [torch.autograd.grad(one, theta, retain_graph=True)[0] for one in each[:6]]
    up, down = (oracles.ou_filter(VALUES[:2], None, theta=1 + d, start=2.0) for d in (1e-5, -1e-5))
    exact = (up.log_likelihood - down.log_likelihood) / 2e-5
    (score,) = torch.autograd.grad(result.log_likelihood, theta)
    assert_within(score, exact, torch.stack(scores).std() / len(each) ** 0.5, sigmas=5)


@pytest.mark.tolerates(".*because of the bias")
def test_given_levels_keep_their_own_value():
    result = ml.multilevel_filter(OU(), DATA, range(2, 6), rmse=1e-3, proposal="guided", seed=0)
    assert {rung.weight for rung in result.levels} == {1} and "weight" not in str(result)
    assert_within(result.log_likelihood, oracles.ou_filter(VALUES, 5).log_likelihood, 1e-6)


def test_the_pilots_pairs_are_not_run_again(monkeypatch):
    counts, run = collections.Counter(), Runner.run

    def counted(self, rung, *more):
        counts[rung.level] += rung.coupled and rung.step.proposal is GUIDED
        return run(self, rung, *more)

    monkeypatch.setattr(Runner, "run", counted)
    result = ml.multilevel_filter(OU(), DATA, rmse=1e-3, proposal="guided", seed=0)
    assert len(result.levels) > 1 and max(counts.values()) == 1


def test_a_guide_does_not_promise_less_than_rounding_leaves():
    data = ml.Observations(oracles.simulate("ou", 100).astype(np.float32), dt=0.5)
    with pytest.raises(ml.BudgetError, match=r"No guide was used, as rounding.*float64"):
        ml.multilevel_filter(OU(), data, rmse=1e-6, seed=0)


def test_a_request_just_beyond_the_budget_is_offered_a_near_one():
    def call(rmse, budget):
        return ml.multilevel_filter(
            OU(), DATA, rmse=rmse, ess_threshold=0.5, proposal="bootstrap", budget=budget, seed=0
        )

    budget = 4e7
    with pytest.raises(ml.BudgetError) as refusal:
        call(0.0025, budget)
    cost, offer = map(
        float, re.search(r"about (\S+) p.*rmse=(\S+) is", str(refusal.value)).groups()
    )
    assert offer <= 0.0025 * 2 * (cost / budget) ** 0.5
    assert call(offer, budget).cost <= budget
