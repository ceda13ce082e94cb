"""Weights that vanish, states that blow up, and the limits of float32."""

import contextlib
import math
import warnings

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import LogNormal, Normal, Uniform

import torchmlpf as ml
from tests import oracles
from tests.checks import assert_within
from tests.hard_cases.common import (
    CALLS,
    FILTERS,
    OU,
    VALUES,
    assert_exact,
    one_level,
    three_levels,
)


class Boxed(OU):
    width = 1.0

    def observation(self, t, x):
        return Uniform(x - self.width, x + self.width)


class Rooted(OU):
    """A Brownian motion whose drift is NaN below zero."""

    def drift(self, t, x):
        return 0 * x.sqrt()


@contextlib.contextmanager
def warns_among_others(pattern):
    with pytest.warns(ml.FilterWarning) as caught:
        yield caught
    caught.list[:] = [w for w in caught if pattern in str(w.message)]
    assert caught.list, f"no warning said {pattern!r}"


@pytest.mark.parametrize("run", FILTERS)
def test_a_dead_filter_gives_minus_infinity_and_names_the_time(engine, run):
    data = ml.Observations([0.1, 0.2, 50.0, 0.1], dt=0.5)
    with pytest.warns(ml.FilterWarning, match=r"weight zero at time 1.5 \(row 2\)") as caught:
        result = run(Boxed(), data, engine, replicates=4)
    assert caught[0].filename.endswith("common.py"), "the warning points at the caller's line"
    assert result.log_likelihood == -math.inf
    assert result.unbiased_likelihood.value == 0
    assert result.mean[:2].isfinite().all() and result.mean[2:].isnan().all()
    assert "-inf" in str(result)


def test_a_dead_filter_ends_a_pilot(engine):
    data = ml.Observations([0.1, 50.0, 0.1], dt=0.5)
    with warns_among_others("weight zero at time 1 "):
        result = ml.multilevel_filter(Boxed(), data, rmse=0.1, engine=engine, seed=0)
    assert result.log_likelihood == -math.inf
    assert result.cost < 1e8


def test_a_dead_filter_has_no_rates(engine):
    data = ml.Observations([0.1, 50.0], dt=0.5)
    with warns_among_others("weight zero at time 1 "), warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        rates = ml.convergence(Boxed(), data, 3, 100, replicates=4, engine=engine, seed=0)
    assert math.isnan(rates.alpha) and math.isnan(rates.beta)


@pytest.mark.parametrize("run", FILTERS)
def test_a_dead_row_leaves_the_rest_of_its_batch_alone(engine, run):
    data = ml.Observations([0.1, 8.0, 0.1], dt=0.5)
    with pytest.warns(ml.FilterWarning, match=r"time 1 .* batch entry \[0\]"):
        result = run(Boxed(), data, engine, params={"width": torch.tensor([1.0, 20.0])})
    assert result.log_likelihood.tolist() == [-math.inf, pytest.approx(-3 * math.log(40))]
    assert_within(result.mean[1], 0.0, result.stderr.mean[1])


@pytest.mark.parametrize("run", FILTERS)
def test_outside_a_particles_support_is_weight_zero(engine, run):
    result = run(Boxed(theta=0.0, width=0.5), ml.Observations([0.6], dt=1.0), engine)
    mass = stats.norm(0, 0.5).cdf(1.1) - stats.norm(0, 0.5).cdf(0.1)
    assert_within(result.log_likelihood, math.log(mass), result.stderr.log_likelihood)
    mean = stats.truncnorm(0.2, 2.2, scale=0.5).mean()
    assert_within(result.mean, mean, result.stderr.mean)


@pytest.mark.parametrize("value", [-1.0, 0.0])
def test_outside_every_support_is_no_validation_error(engine, value):
    class Positive(OU):
        def observation(self, t, x):
            return LogNormal(x, 1.0)

    with pytest.warns(ml.FilterWarning, match="weight zero at time 2 "):
        result = one_level(Positive(), ml.Observations([1.0, value], dt=1), engine)
    assert result.log_likelihood == -math.inf
    with pytest.raises(ValueError, match="support"):  # torch's own checks are back on
        LogNormal(0.0, 1.0).log_prob(torch.tensor(value))


def test_states_that_turn_nan_get_weight_zero_and_are_counted(engine):
    # After a first step from 0, half of the particles are negative, and the second step loses them.
    data, pattern = ml.Observations([np.nan], dt=1.0), r"particles turned NaN.* time 1 .* level 1"
    with pytest.warns(ml.FilterWarning, match=pattern) as caught:
        result = one_level(Rooted(), data, engine, level=1)
    assert_within(result.log_likelihood, math.log(0.5), result.stderr.log_likelihood)
    assert_within(result.mean, 0.5 / math.sqrt(math.pi), result.stderr.mean)
    lost = int(str(caught[0].message).split()[0])
    assert lost == round(32 * 400 * (1 - math.exp(result.log_likelihood)))


@pytest.mark.parametrize("call", CALLS)
def test_no_state_left_is_an_error_with_the_remedy(engine, call):
    with pytest.raises(ml.DivergenceError, match=r"time .* level \d.*higher level.*clamp"):
        call(Rooted(x0=-1.0), engine=engine, seed=0)


def test_no_state_left_ends_a_pilot(engine):
    with pytest.raises(ml.DivergenceError, match="clamp"):
        data = ml.Observations([0.1], dt=0.5)
        ml.multilevel_filter(Rooted(x0=-1.0), data, rmse=0.1, engine=engine, seed=0)


def test_a_stiff_drift_fails_on_a_coarse_level_and_works_on_a_fine_one(engine):
    model = OU(theta=40.0, sigma=4.0, x0=1.0)
    with pytest.raises(ml.DivergenceError, match=r"level 0.*too coarse"):
        one_level(model, ml.Observations([0.1], dt=30.0, step=0.5), engine, level=0)
    result = one_level(model, ml.Observations(VALUES[:3], dt=0.5), engine, level=5)
    assert_exact(result, oracles.ou_filter(VALUES[:3], 5, theta=40.0, sigma=4.0, start=1.0))


def test_an_expectation_warns_of_lost_paths(engine):
    with pytest.warns(ml.FilterWarning, match="turned NaN"):
        ml.expectation(Rooted(), levels=[1], particles=100, engine=engine, seed=0)


def test_a_functional_that_is_nan_is_reported(engine):
    with pytest.warns(ml.FilterWarning, match="functional is NaN .* time 0.5 "):
        one_level(OU(), ml.Observations([0.0], dt=0.5), engine, functional=torch.log)


@pytest.mark.parametrize("run", FILTERS)
def test_an_outlier_stays_finite_and_is_reported(engine, run):
    values = torch.tensor([0.1, 0.2, 50 * 0.2**0.5, 0.0])
    with warns_among_others("ESS collapsed") as caught:
        result = run(OU(), ml.Observations(values, dt=0.5), engine, replicates=1)
    assert "time 1.5 (row 2)" in str(caught[0].message)
    # No particle is further than 2 from 0, and the best is on the outlier's side.
    assert -1260 < result.log_likelihood < -1000
    assert result.mean.isfinite().all()


def test_a_long_series_in_float32(engine):
    rows = 20_000 if engine == "fused" else 1_200  # the tensor engine is slow on small clouds
    values = np.tile(VALUES, rows // 12 + 1)[:rows].astype(np.float32)
    result = one_level(OU(), ml.Observations(values, dt=0.5), engine, 0, 500, replicates=1)
    side = result.levels[0].fine
    exact = oracles.ou_log_likelihood(values, 0)
    # The data repeat, so the spread between their periods is the filter's own noise.
    periods = side.increments[24 : rows - rows % 12].reshape(-1, 12).sum(1)
    variance = float(periods.var()) * rows / 12
    assert_within(result.log_likelihood, exact - variance / 2, math.sqrt(variance))
    assert result.unbiased_likelihood.log_abs == pytest.approx(float(result.log_likelihood))


@pytest.mark.parametrize("run", FILTERS)
def test_float32_states_have_float64_sums(engine, run):
    class Flat(OU):
        def log_potential(self, t, previous, x, y):
            return y[..., 0] + 0 * x[..., 0]

    # In float32, adding 2**-10 to 2**20 changes nothing.
    data = ml.Observations(torch.tensor([2.0**20] + [2.0**-10] * 8), dt=0.5)
    result = run(Flat(), data, engine, particles=100, replicates=2)
    assert result.mean.dtype == torch.float32
    assert result.log_likelihood.dtype == result.unbiased_likelihood.log_abs.dtype == torch.float64
    assert float(result.log_likelihood) == pytest.approx(2.0**20 + 2.0**-7, abs=1e-5, rel=0)


@pytest.mark.parametrize("call", ["filter", "expectation", "simulate"])
def test_a_step_that_float32_rounds_away(engine, call):
    class Creeping(OU):
        def drift(self, t, x):
            return 1.0

    def end(dtype):
        model, options = Creeping(x0=1e4, sigma=0.0), {"engine": engine, "dtype": dtype, "seed": 0}
        if call == "simulate":
            return ml.simulate(model, [0.25], 10, **options).states
        if call == "expectation":
            return ml.expectation(model, None, 0.25, levels=[10], particles=1, **options).value
        return ml.particle_filter(model, ml.Observations([1e4], dt=0.25), 10, 2, **options).mean

    with pytest.warns(ml.FilterWarning, match="float64"):
        end(torch.float32)
    assert end(torch.float64).item() == pytest.approx(1e4 + 0.25, abs=1e-8)


def test_a_state_at_rest_is_not_taken_for_a_rounded_one(engine):
    states = ml.simulate(OU(mu=5.0, sigma=0.0), np.arange(1.0, 41), 3, engine=engine).states
    assert states[-1].item() == pytest.approx(5.0, abs=1e-5)


@pytest.mark.parametrize("coupling", ["maximal", "sorted"])
@pytest.mark.parametrize("scheme", ["euler", "milstein"])
def test_a_component_without_noise(engine, coupling, scheme):
    class Spring(ml.Diffusion):
        sigma = torch.tensor([0.0, 1.0])

        def initial(self):
            return torch.tensor([0.5, 0.0])

        def drift(self, t, x):
            return torch.stack([x[..., 1], -x[..., 0] - x[..., 1]], -1)

        def diffusion(self, t, x):
            return self.sigma

        def observation(self, t, x):
            return Normal(x[..., 0], 0.5)

    linear = oracles.LinearSDE(
        [[0, 1], [-1, -1]], np.diag([0.0, 1.0]), H=[[1, 0]], R=0.25, start=[0.5, 0]
    )
    data = ml.Observations(VALUES[:6], dt=0.5)
    result = three_levels(Spring(), data, engine, coupling=coupling, scheme=scheme)
    assert_exact(result, oracles.kalman_filter(linear, VALUES[:6], 2, dt=0.5))
