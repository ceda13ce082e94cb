"""What every `rmse=` has in common: its verdict, its budget, and batches with a hopeless entry."""

import contextlib
import math
import warnings

import numpy as np
import pytest
import torch
from torch.distributions import Exponential

import torchmlpf as ml
from tests import oracles
from tests.checks import as_array
from torchmlpf.calls.budget import Budget

OU = ml.models.OrnsteinUhlenbeck
VALUES = oracles.simulate("ou", 8)
DATA = ml.Observations(VALUES.tolist(), dt=0.5)
CALLS = {
    "filter": lambda **options: ml.multilevel_filter(OU(), DATA, **options),
    "mean": lambda **options: ml.multilevel_filter(OU(), DATA, target="mean", **options),
    "expectation": lambda **options: ml.expectation(OU(x0=1.0), **options),
    "barrier": lambda **options: ml.barrier_option(OU(x0=1.0), 0.0, 3.0, -3.0, dates=2, **options),
    "enkf": lambda **options: ml.multilevel_enkf(OU(), DATA, **options),
    "pmmh": lambda **options: ml.multilevel_pmmh(
        OU(), DATA, {"sigma": Exponential(2.0)}, warmup=60, **options
    ),
}


@contextlib.contextmanager
def messages():
    found = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ml.FilterWarning)
        yield found
    found += [str(warning.message) for warning in caught]


@pytest.mark.parametrize("call", CALLS)
def test_level_0_alone_does_not_pass_for_the_limit(call):
    with messages() as found:
        CALLS[call](levels=0, rmse=0.01, seed=0)
    assert any("bias of level 0" in message and "rmse=0.01" in message for message in found)


def test_one_level_that_is_fine_enough_is_not_warned_of():
    result = ml.multilevel_filter(OU(), DATA, levels=[6], rmse=0.03, seed=0)
    limit = oracles.ou_filter(VALUES, None).log_likelihood
    assert (
        abs(result.log_likelihood - limit) < 3.5 * 0.03 and abs(result.bias.log_likelihood) < 0.02
    )


def test_the_lowest_stable_level_alone_meets_its_noise():
    """The pairs up to it all have an unstable side, so the pilot must look above it."""
    data = ml.Observations([0.1, 0.1], dt=8, step=0.5)
    with pytest.warns(ml.FilterWarning, match="bias of level 4"):
        result = ml.multilevel_filter(OU(theta=40.0, sigma=4.0), data, [4], rmse=0.01, seed=0)
    assert result.stderr.log_likelihood < 0.01


def test_one_replicate_of_too_few_particles_is_reported():
    with pytest.warns(ml.FilterWarning, match="because of noise"):
        ml.multilevel_filter(OU(), DATA, [6], 50, rmse=0.03, replicates=1, seed=0)


class Explosive(OU):
    """With `boost` it reaches infinity within the data, which the coarsest levels step over."""

    boost = 0.0

    def drift(self, t, x):
        return self.boost * (1 + x * x) - self.theta * x


@pytest.mark.parametrize(("call", "rows"), [(ml.multilevel_filter, 8), (ml.multilevel_enkf, 4)])
@pytest.mark.parametrize(
    ("name", "usual", "bad"),
    [("x0", 0.0, math.inf), ("sigma", 0.5, math.nan), ("boost", 0.0, 40.0)],
)
def test_a_diverging_entry_leaves_the_others_their_usual_cost(call, rows, name, usual, bad):
    data, options = ml.Observations(VALUES[:rows].tolist(), dt=0.5), {"rmse": 0.02, "seed": 0}
    healthy = call(Explosive(), data, params={name: [usual, usual]}, **options)
    with messages() as found:
        result = call(Explosive(), data, params={name: [usual, bad]}, **options)
    assert any("batch entry [1]" in message for message in found)
    assert result.cost < 3 * healthy.cost and result.log_likelihood[1] == -math.inf
    limit, target = (
        oracles.ou_filter(VALUES[:rows], None),
        "mean" if call is ml.multilevel_enkf else "log_likelihood",
    )
    assert np.abs(as_array(getattr(result, target)[0]) - getattr(limit, target)).max() < 3.5 * 0.02
    assert getattr(result.stderr, target)[0].max() <= 0.02


def test_an_entry_that_is_only_stiff_is_served():
    data, values = ml.Observations([0.1, 0.1], dt=8, step=0.5), np.array([0.1, 0.1])
    result = ml.multilevel_filter(
        OU(sigma=4.0), data, params={"theta": [1.0, 40.0]}, rmse=0.05, seed=0
    )
    for value, theta in zip(result.log_likelihood, (1.0, 40.0), strict=True):
        limit = oracles.ou_filter(values, None, theta=theta, sigma=4.0, dt=8)
        assert abs(value - limit.log_likelihood) < 3.5 * 0.05


@pytest.mark.parametrize("budget", [1e5, 1e6, 3e6, 1e8])
@pytest.mark.parametrize("call", CALLS)
def test_a_call_never_spends_more_than_its_budget(call, budget, monkeypatch):
    spent, spending = [], Budget.spending
    monkeypatch.setattr(
        Budget, "spending", lambda self, cost: spent.append(cost) or spending(self, cost)
    )
    with messages(), contextlib.suppress(ml.BudgetError):
        result = CALLS[call](rmse=0.01, budget=budget, seed=0)
        assert result.cost == pytest.approx(sum(spent))
    assert sum(spent) <= budget and (spent or budget < 1e8)


def test_a_small_budget_gets_a_small_pilot():
    data = ml.Observations(oracles.simulate("ou", 100).tolist(), dt=0.5)
    assert ml.multilevel_filter(OU(), data, rmse=1.0, seed=0).cost > 4e6
    with messages():
        result = ml.multilevel_filter(OU(), data, rmse=1.0, budget=3e6, seed=0)
    assert result.cost <= 3e6 and torch.isfinite(result.log_likelihood)


@pytest.mark.parametrize(("rmse", "target"), [(0.05, "log_likelihood"), (0.02, "mean")])
def test_few_small_replicates_are_not_credited_with_the_gain_of_large_ones(rmse, target):
    with pytest.warns(ml.FilterWarning, match="because of noise"):
        ml.multilevel_filter(OU(), DATA, [6], 16, rmse=rmse, target=target, replicates=4, seed=0)


def test_a_path_that_is_stable_only_on_its_finest_level_has_no_rival_tried():
    class Sensed(OU):
        def sensor(self, t, x):
            return x

    steps = np.random.default_rng(0).normal(0, 0.5, 400)
    path = ml.ObservedPath(np.append(0, steps.cumsum()), dt=0.25)
    model = Sensed(theta=7.5, x0=2.0, sigma=0.1)
    result = ml.multilevel_filter(model, path, rmse=2e-3, ess_threshold=0.5, seed=0)
    assert [rung.level for rung in result.levels] == [2]


def test_a_pilot_that_finds_nothing_usable_keeps_the_callers_sizes():
    class Impossible(OU):
        def observation(self, t, x):
            return Exponential(1 + 0 * x)

    data = ml.Observations([-1.0], dt=0.5)
    with messages() as found:
        result = ml.multilevel_filter(Impossible(), data, None, 100, rmse=0.1, replicates=10)
    assert any("no usable estimates" in message for message in found)
    assert (result.levels[0].particles, result.copies) == (100, 10)


@pytest.mark.parametrize("call", ["filter", "enkf"])
def test_a_budget_too_small_for_the_pilot_says_so(call):
    with pytest.raises(ml.BudgetError, match="the pilot that rmse= needs"):
        CALLS[call](rmse=0.1, budget=1e3)


def test_chains_that_the_pilot_paid_for_stay_in_the_estimate():
    result = CALLS["pmmh"](rmse=0.1, chains=2, particles=32, seed=0)
    assert len(result.levels) > 2
