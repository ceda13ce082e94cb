"""`rmse=`: a small version of the calibration benchmark, and what surrounds it."""

import dataclasses
import math
import re

import numpy as np
import pytest
import torch
from torch.distributions import Normal

import torchmlpf as ml
from tests import oracles
from tests.checks import as_array, assert_within
from torchmlpf.engines.fused.engine import FusedEngine

OU = ml.models.OrnsteinUhlenbeck
VALUES = oracles.simulate("ou", 30)
DATA = ml.Observations(torch.tensor(VALUES, dtype=torch.float32), dt=0.5)
LIMIT = oracles.ou_filter(VALUES, None)


def assert_meets(result, limit, rmse, target="log_likelihood"):
    """Three times the request is beyond any fair run."""
    stderr, bias = getattr(result.stderr, target), getattr(result.bias, target)
    assert (stderr.square() + bias.square()).sqrt().max() <= 1.05 * rmse
    assert np.abs(as_array(getattr(result, target)) - getattr(limit, target)).max() <= 3.5 * rmse


@pytest.mark.parametrize(
    ("name", "target", "rmse"),
    [("ou", "log_likelihood", 0.02), ("nlm", "log_likelihood", 0.03), ("ou", "mean", 0.004)],
)
def test_the_error_is_as_requested_and_the_bars_cover_it(name, target, rmse):
    values, seeds = oracles.simulate(name, 30), 24
    model, oracle = (
        (OU(), oracles.ou_filter) if name == "ou" else (ml.models.NLM(), oracles.nlm_filter)
    )
    data, limit = ml.Observations(values.tolist(), dt=0.5), getattr(oracle(values, None), target)
    errors, bars = [], []
    for seed in range(seeds):
        result = ml.multilevel_filter(model, data, rmse=rmse, target=target, seed=seed)
        errors.append(as_array(getattr(result, target)) - limit)
        bars.append(
            as_array(2 * getattr(result.stderr, target) + getattr(result.bias, target).abs())
        )
    true_rmse = np.sqrt(np.mean(np.square(errors), 0).max())
    # An RMSE over 24 seeds is itself known to 14%.
    assert rmse / 3 < true_rmse < rmse * (1 + 3 / math.sqrt(2 * seeds))
    assert np.mean(np.abs(errors) <= bars) >= 0.85


def test_a_seed_fixes_the_result_on_either_engine(engine, device):
    data = ml.Observations(DATA.values[:10].to(device), dt=0.5)
    first, second = (
        ml.multilevel_filter(OU(), data, rmse=0.03, seed=1, engine=engine) for _ in range(2)
    )
    assert first.log_likelihood == second.log_likelihood and first.cost == second.cost
    assert_meets(first, oracles.ou_filter(VALUES[:10], None), 0.03)


def test_a_stiff_model_needs_no_hint():
    data = ml.Observations(DATA.values[:16], dt=0.5)
    result = ml.multilevel_filter(OU(theta=40.0, sigma=4.0), data, rmse=0.08, seed=0)
    assert result.levels[0].level >= 4  # Euler's scheme is unstable below that
    assert_meets(result, oracles.ou_filter(VALUES[:16], None, theta=40.0, sigma=4.0), 0.08)


def test_one_filter_runs_where_the_step_has_no_bias():
    values = oracles.simulate("gbm", 30)
    data = ml.Observations(values.tolist(), dt=0.001)
    result = ml.multilevel_filter(ml.models.GeometricBrownianMotion(), data, rmse=0.005, seed=0)
    assert len(result.levels) == 1  # Which level that is, the pilot's noise decides.
    assert_meets(result, oracles.gbm_filter(values, None), 0.005)


def test_the_pilot_picks_what_is_open_and_keeps_what_is_not():
    data = ml.Observations(oracles.simulate("nlm", 30).tolist(), dt=0.5)
    free = ml.multilevel_filter(ml.models.NLM(), data, rmse=0.02, seed=0)
    assert free.scheme == "platen" and free.pilot_cost < free.cost / 3
    plain = ml.multilevel_filter(ml.models.NLM(), data, rmse=0.02, ess_threshold=1, seed=0)
    assert (plain.scheme, plain.coupling) == ("milstein", "sorted") and len(plain.levels) > 2
    assert {rung.weight for rung in plain.levels} == {1}
    bound = ml.multilevel_filter(
        ml.models.NLM(),
        data,
        rmse=0.08,
        coupling="maximal",
        scheme="euler",
        levels=range(2, 7),
        seed=0,
    )
    assert (bound.coupling, bound.scheme) == ("maximal", "euler")
    assert [rung.level for rung in bound.levels] == [2, 3, 4, 5, 6]


@pytest.mark.parametrize("fixed", [{"particles": 300}, {"replicates": 10}])
def test_one_size_may_be_fixed(fixed):
    result = ml.multilevel_filter(OU(), DATA, rmse=0.03, seed=0, **fixed)
    found = {"particles": result.levels[0].particles, "replicates": result.copies}
    assert fixed.items() <= found.items()
    assert_meets(result, LIMIT, 0.03)


def test_one_replicate_rests_on_the_pilot():
    result = ml.multilevel_filter(OU(), DATA, rmse=0.03, replicates=1, seed=0)
    assert result.stderr is None
    assert_within(result.log_likelihood, LIMIT.log_likelihood, 0.03)


def test_levels_that_cannot_meet_the_request_say_so():
    with pytest.warns(ml.FilterWarning, match="because of the bias"):
        result = ml.multilevel_filter(OU(), DATA, rmse=0.01, levels=2, seed=0)
    exact = oracles.ou_filter(VALUES, 2).log_likelihood
    assert_within(result.log_likelihood, exact, result.stderr.log_likelihood)
    assert float(result.bias.log_likelihood) == pytest.approx(exact - LIMIT.log_likelihood, rel=0.4)


def test_every_row_of_a_batch_meets_the_request():
    thetas = [0.3, 3.0]
    result = ml.multilevel_filter(
        OU(), DATA, rmse=0.04, params={"theta": torch.tensor(thetas)}, seed=0
    )
    limits = [oracles.ou_filter(VALUES, None, theta=theta).log_likelihood for theta in thetas]
    assert_within(result.log_likelihood, limits, result.stderr.log_likelihood, slack=0.03)
    assert result.stderr.log_likelihood.max() <= 0.04


def test_a_refusal_names_an_error_that_is_within_reach():
    with pytest.raises(ml.BudgetError, match=r"would cost about .* budget is 1e\+08") as refusal:
        ml.multilevel_filter(OU(), DATA, rmse=1e-4, budget=1e8, proposal="bootstrap", seed=0)
    within = float(re.search(r"rmse=(\S+) is within reach", str(refusal.value))[1])
    result = ml.multilevel_filter(OU(), DATA, rmse=within, budget=1e8, proposal="bootstrap", seed=0)
    assert 1e8 / 20 < result.cost <= 1e8
    assert_meets(result, LIMIT, within)


class Resonant(ml.Diffusion):
    """The first levels each see a drift that the level below stepped over."""

    def initial(self):
        return torch.zeros(1)

    def drift(self, t, x):
        waves = sum(1.3**k * torch.sin(2**k * math.pi * t) ** 2 for k in range(9))
        return 0.02 * waves - x

    def diffusion(self, t, x):
        return 0.3

    def observation(self, t, x):
        return Normal(x, 1.0)


@pytest.mark.tolerates("The model varies in time faster")
def test_corrections_that_do_not_decay_are_reported():
    data = ml.Observations(torch.full((4,), 2.0), dt=1.0)
    with pytest.warns(ml.FilterWarning, match="do not decay up to level 7"):
        ml.multilevel_filter(
            Resonant(), data, levels=range(3, 8), particles=500, replicates=16, seed=0
        )
    with pytest.warns(ml.FilterWarning, match="had not begun to decay.*cannot be trusted"):
        result = ml.multilevel_filter(Resonant(), data, rmse=0.05, budget=2e7, seed=0)
    assert result.bias is None


def test_a_collapse_of_the_ess_is_reported():
    values = DATA.values[:5].clone()
    values[3] = 25.0
    with pytest.warns(ml.FilterWarning) as caught:
        ml.multilevel_filter(OU(), ml.Observations(values, dt=0.5), rmse=3.0, budget=2e9, seed=0)
    assert any(
        re.search(r"ESS collapsed.*time 2 .*cannot be trusted", str(w.message)) for w in caught
    )


def test_given_levels_report_their_bias_once_there_are_three():
    options = {"replicates": 32, "coupling": "sorted", "seed": 0}
    assert ml.multilevel_filter(OU(), DATA, 1, 1000, **options).bias is None
    result = ml.multilevel_filter(OU(), DATA, 3, [1000, 2000, 4000, 4000], **options)
    exact = oracles.ou_filter(VALUES, 3)
    bias = exact.log_likelihood - LIMIT.log_likelihood
    assert float(result.bias.log_likelihood) == pytest.approx(bias, rel=0.3)
    assert (
        np.corrcoef(as_array(result.bias.mean)[:, 0], (exact.mean - LIMIT.mean)[:, 0])[0, 1] > 0.9
    )


def test_level_0_alone_has_its_noise_met_and_its_bias_reported():
    with pytest.warns(ml.FilterWarning, match="because of the bias of level 0"):
        result = ml.multilevel_filter(OU(), DATA, levels=0, rmse=0.02, seed=0)
    exact = oracles.ou_filter(VALUES, 0).log_likelihood
    assert result.stderr.log_likelihood <= 0.021
    assert_within(result.log_likelihood, exact, 0.02)
    assert float(result.bias.log_likelihood) == pytest.approx(exact - LIMIT.log_likelihood, abs=0.3)


def test_given_levels_that_start_too_low_say_where_to_start():
    stiff, data = OU(theta=40.0, sigma=4.0, x0=1.0), ml.Observations([0.1, 0.1], dt=8, step=0.5)
    with pytest.raises(ml.DivergenceError, match="Start from level 4"):
        ml.multilevel_filter(stiff, data, levels=6, rmse=0.1, seed=0)


def test_the_results_of_every_piece_count_against_the_memory(monkeypatch):
    monkeypatch.setattr(FusedEngine, "pace", dataclasses.replace(FusedEngine.pace, piece=2**13))
    with pytest.raises(ml.BudgetError, match="memory"):
        ml.multilevel_filter(OU(), DATA, rmse=2e-3, particles=128, memory=5e6, seed=0)
