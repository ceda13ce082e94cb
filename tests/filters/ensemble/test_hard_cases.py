"""Awkward data, awkward models and bad calls."""

import dataclasses

import numpy as np
import pytest
import torch
from torch import distributions as laws

import torchmlpf as ml
from tests import oracles
from tests.checks import assert_within
from tests.engines.parts import make_rung
from tests.filters.ensemble.linear import (
    FILTERS,
    OU,
    OU_ORACLE,
    VALUES,
    assert_kalman,
    linear_model,
    observations,
    with_gaps,
)  # fmt: skip
from torchmlpf.filters.ensemble.sweep import Setup, sweep
from torchmlpf.problem.validation import validate

both = pytest.mark.parametrize("run", FILTERS.values(), ids=FILTERS)
NAN = np.nan


def seen_as(law, **parameters):
    return type("Model", (OU,), {"observation": lambda self, t, x: law(x)})(**parameters)


@both
@pytest.mark.parametrize(
    ("values", "layout"),
    [
        ([NAN, 0.3, NAN, NAN, -0.4, NAN], {"dt": 0.5}),
        ([NAN, NAN], {"dt": 0.5}),
        ([0.3, 0.5, -0.2, 0.4], {"times": [0.1, 0.1001, 1, 30]}),
        ([0.3], {"dt": 0.5}),
        ([0.3, 0.6], {"times": [0, 0.5], "t0": 0.0}),
        ([0.3, 0.9, 0.5, 0.1], {"times": [0.5, 1, 1, 1.5]}),
    ],
    ids=["gaps", "no data", "uneven", "one row", "at t0", "repeated time"],
)
def test_awkward_data_give_kalmans_values(run, values, layout, device):
    result = run(OU(), observations(np.array(values), device, **layout), replicates=16, seed=0)
    assert_kalman(result, oracles.kalman_filter(OU_ORACLE, values, 2, **layout))


@both
def test_large_times_change_nothing(run):
    late = observations(times=1.7e9 + 0.5 * np.arange(1, 11))
    first, second = (run(OU(), d, dtype=torch.float32, seed=0) for d in (observations(), late))
    torch.testing.assert_close(first.mean, second.mean)
    assert first.mean.dtype == torch.float32 and first.log_likelihood.dtype == torch.float64


@both
def test_each_series_and_each_row_of_params_gets_its_own_value(run):
    parts, thetas = [VALUES[:2], VALUES[2:7]], [0.5, 2.0]
    data, rows = [observations(part) for part in parts], {"theta": torch.tensor(thetas)}
    result = run(OU(), data, params=rows, replicates=16, seed=0)
    assert result.mean.shape == (2, 2, 5, 1) and result.replicates.log_likelihood.shape == (
        16,
        2,
        2,
    )
    for i, j in np.ndindex(2, 2):
        exact = oracles.kalman_filter(
            oracles.LinearSDE(-thetas[i], 0.5, R=0.2), parts[j], 2, dt=0.5
        )
        own = (i, j, slice(len(parts[j])))
        assert_within(result.mean[own], exact.mean, result.stderr.mean[own])
        stderr = result.stderr.log_likelihood[i, j]
        assert_within(result.log_likelihood[i, j], exact.log_likelihood, stderr)


def test_a_batch_of_joint_laws_as_long_as_the_state():
    (model, oracle), values = linear_model(3, 3), with_gaps(3, 3)
    rows = {"r": torch.stack([model.r * scale for scale in (1, 2, 4)])}
    result = ml.enkf(model, observations(values), 1, 1000, params=rows, replicates=12, seed=0)
    for i, noise in enumerate(rows["r"].numpy()):
        oracle.R = noise
        exact = oracles.kalman_filter(oracle, values, 1, dt=0.5)
        assert_within(result.mean[i], exact.mean, result.stderr.mean[i], sigmas=5)


@pytest.mark.parametrize(
    "law",
    [
        lambda x: laws.Independent(laws.Normal(x, 0.5), 1),
        lambda x: laws.MultivariateNormal(x, scale_tril=(0.5 + 0 * x).diag_embed()),
        lambda x: laws.LowRankMultivariateNormal(x, x.new_zeros(2, 1), x.new_full((2,), 0.25)),
    ],
    ids=["independent", "a matrix per member", "low rank"],
)
def test_one_law_written_in_other_ways_gives_one_result(law):
    data, start = observations(VALUES.reshape(5, 2)), torch.zeros(2)
    first, second = (
        ml.multilevel_enkf(model, data, 1, 200, replicates=2, seed=0)
        for model in (OU(noise=0.5, x0=start), seen_as(law, x0=start))
    )
    torch.testing.assert_close(first.mean, second.mean)


@both
def test_a_component_without_noise(run):
    model = seen_as(lambda x: laws.Normal(x.sum(-1), 0.5), sigma=[0.5, 0.0], x0=[0.0, 2.0])
    oracle = oracles.LinearSDE(-np.eye(2), np.diag([0.5, 0]), H=[[1, 1]], R=0.25, start=[0, 2])
    result = run(model, observations(), replicates=16, seed=0)
    assert_kalman(result, oracles.kalman_filter(oracle, VALUES, 2, dt=0.5))


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (lambda x: laws.VonMises(x, 1.0), "torch does not give them"),
        (lambda x: laws.Cauchy(x, 1.0), "Cauchy has no finite mean"),
        (lambda x: laws.StudentT(2.0, x, 1.0), "StudentT has no finite variance"),
        (
            lambda x: laws.TransformedDistribution(laws.Normal(x, 1.0), laws.SigmoidTransform()),
            "torch does not give them",
        ),
    ],
)
def test_a_law_without_moments_is_refused(law, message):
    with pytest.raises(ValueError, match=message):
        ml.enkf(seen_as(law), observations(VALUES.clip(0.1, 0.9)))


def test_what_no_ensemble_can_assimilate_is_refused():
    class Weighed(OU):
        def log_potential(self, t, previous, x, y):
            return -(x - y).square().sum(-1)

    with pytest.raises(ValueError, match="log_potential"):
        ml.enkf(Weighed(), observations())
    with pytest.raises(TypeError, match="ObservedPath"):
        ml.enkf(OU(), ml.ObservedPath(torch.zeros(9), dt=0.25))
    with pytest.raises(ValueError, match="3 columns"):
        ml.enkf(OU(x0=torch.zeros(2)), observations(np.zeros((4, 3))))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"particles": 1}, ValueError, "ensemble of one"),
        ({"particles": [50, 1]}, ValueError, "ensemble of one"),
        ({"particles": 0}, ValueError, "particles must be"),
        ({"levels": -1}, ValueError, "levels must be"),
        ({"levels": None}, ValueError, "neither"),
        ({"rmse": 0}, ValueError, "rmse must be"),
        ({"inflation": 0.06}, ValueError, "at least 1"),
        ({"localisation": 0}, ValueError, "greater than 0"),
        ({"localisation": 2}, ValueError, r"Define `positions\(self\)`"),
        ({"params": {"thetta": torch.ones(2)}}, ValueError, "theta, mu"),
        ({"levels": 60}, ml.BudgetError, "budget"),
        ({"levels": 10**6}, ml.BudgetError, "budget"),
        ({"particles": 10**12}, ml.BudgetError, "budget"),
        ({"particles": 10**6, "memory": 1e6}, ml.BudgetError, "memory"),
    ],
)
def test_bad_options_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        ml.multilevel_enkf(OU(), observations(), **{"levels": 1, "particles": 50, **options})


def test_a_law_whose_mean_ignores_the_state_is_reported():
    with pytest.warns(ml.FilterWarning, match="through its variance alone"):
        ml.enkf(ml.models.Langevin(), observations(), 0, 50, seed=0)


def test_an_outlier_is_reported_with_its_time():
    with pytest.warns(ml.FilterWarning, match=r"from the data at time 1.5 \(row 2\)"):
        result = ml.enkf(OU(), observations([0.1, 0.2, 30.0, 0.0]), 1, 100, seed=0)
    assert result.log_likelihood.isfinite()


class Exploding(OU):
    start = 1.2

    def drift(self, t, x):
        return torch.where(t > self.start, torch.inf, -x)


@both
def test_divergence_is_reported_with_its_time_and_spares_the_rest_of_a_batch(run):
    with pytest.raises(ml.DivergenceError, match=r"at time 1.5 \(row 2\), on level"):
        run(Exploding(), observations(), seed=0)
    with pytest.warns(ml.FilterWarning, match=r"time 1.5 \(row 2\), in batch entry \[0\]"):
        rows = {"start": torch.tensor([1.2, 99.0])}
        result = run(Exploding(), observations(), params=rows, replicates=16, seed=0)
    assert result.log_likelihood[0] == -torch.inf
    assert result.mean[0, :2].isfinite().all() and result.mean[0, 2:].isnan().all()
    exact = oracles.kalman_filter(OU_ORACLE, VALUES, 2, dt=0.5)
    assert_within(result.mean[1], exact.mean, result.stderr.mean[1])


def test_other_failures_name_their_cause():
    with pytest.raises(ml.DivergenceError, match=r"row 0.* no finite mean and variance"):
        ml.enkf(seen_as(lambda x: laws.Normal((x - 50).log(), 1.0)), observations(), 0, 20, seed=0)
    with pytest.raises(ml.DivergenceError, match=r"row 0.* singular"):
        ml.enkf(seen_as(lambda x: laws.Poisson(0 * x)), observations([0.0]), 0, 20, seed=0)
    with pytest.warns(ml.FilterWarning, match="functional is NaN"):
        ml.enkf(OU(), observations(), 0, 20, functional=torch.log, seed=0)


@pytest.mark.parametrize("where", ["diffusion", "observation"])
def test_members_that_turn_nan_are_replaced_and_leave_the_gradient_finite(where):
    methods = {
        "diffusion": lambda self, t, x: self.sigma * (x + 0.3).sqrt(),
        "observation": lambda self, t, x: laws.Normal((x + 0.3).sqrt(), 0.5),
    }
    model = type("Rooted", (OU,), {where: methods[where]})(sigma=torch.nn.Parameter(torch.ones(())))
    with pytest.warns(
        ml.FilterWarning, match=r"\d+ members.* first at time 0.5 \(row 0\), on level 2"
    ):
        result = ml.enkf(model, observations(VALUES[:3]), 2, 200, seed=0)
    result.log_likelihood.backward()
    assert result.mean.isfinite().all() and model.sigma.grad.isfinite()


def test_a_step_that_float32_rounds_away_is_reported():
    model, data = OU(mu=1e5, x0=1e5), observations([1e5])
    with pytest.warns(ml.FilterWarning, match="float64"):
        ml.enkf(model, data, 8, 20, dtype=torch.float32, seed=0)


@both
def test_a_seed_fixes_the_result_and_leaves_the_global_generator_alone(run):
    (model, _), data = linear_model(3, 2), observations(with_gaps(3, 2))
    before = torch.get_rng_state()
    first = run(model, data, seed=1)
    with torch.inference_mode():
        again = run(model, data, seed=1)
        assert torch.equal(again.covariance, first.covariance)
    assert torch.equal(first.mean, again.mean) and torch.equal(before, torch.get_rng_state())
    assert not torch.equal(first.mean, run(model, data, seed=2).mean)


@pytest.mark.parametrize("reach", [None, 4.0])
@pytest.mark.parametrize("rungs", [1, 2])
def test_the_time_loop_reads_no_value(reach, rungs):
    """A tensor on the `meta` device has none to read."""
    problem = validate(ml.models.Lorenz96(dim=12), observations(np.zeros((2, 12))))
    series = dataclasses.replace(problem.series, values=problem.series.values.to("meta"))
    model, meta = problem.dynamics.model.to("meta"), torch.device("meta")
    dynamics = dataclasses.replace(problem.dynamics, model=model, device=meta)
    setup = Setup(dataclasses.replace(problem, series=series, dynamics=dynamics), 1.05, reach)
    with ml.checks.unchecked():
        track = sweep(setup, (make_rung(0, 6), make_rung(1, 3, coupled=True))[:rungs], seed=0)
    assert track.mean.is_meta and track.mean.shape == (1, 1, 1, 2, 12)
