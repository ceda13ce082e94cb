"""The hard cases again, for the calls that reach the engines by a road of their own."""

import _thread
import math
import random
import warnings

import numpy as np
import pytest
import torch
from torch.distributions import Normal, Poisson, Uniform

import torchmlpf as ml
from tests import oracles
from tests.checks import assert_within
from tests.hard_cases.common import OU, VALUES

DATA = ml.Observations(VALUES[:3], dt=0.5)


def unbiased(model, data=DATA, level=2, particles=50, samples=64, **options):
    bounds = {"min_level": max(level - 1, min(level, 0)), "max_level": level}
    return ml.unbiased_filter(
        model, data, samples=samples, particles=particles, **bounds, **options
    ).log_likelihood


def likelihood(model, data=DATA, level=2, particles=50, params=None, **options):
    return ml.Likelihood(model, level, particles, **options)(data, params)


def online(model, data=DATA, level=2, particles=50, **options):
    stream = ml.OnlineFilter(
        model, None, particles, level=level, t0=data.t0, step=data.step, **options
    )
    for t, y in zip(data.times, data.values, strict=True):
        stream.update(t, y)
    return stream.log_likelihood


def enkf(model, data=DATA, level=2, particles=50, **options):
    return ml.enkf(model, data, level, particles, **options).log_likelihood


def multilevel_enkf(model, data=DATA, level=2, particles=50, **options):
    return ml.multilevel_enkf(model, data, level, particles, **options).log_likelihood


def barrier(model, data=DATA, level=2, particles=200, **options):
    return ml.barrier_option(
        model, -2e4, math.inf, -math.inf, dates=data.times, levels=[level], particles=particles,
        guide=None, **options,
    ).value  # fmt: skip


def _chains(call, model, data, level, particles, params, options):
    prior = dict.fromkeys(params or ["mu"], Normal(0.0, 0.1))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "On level . the (chains|weights)")  # they are so short
        posterior = call(model, data, prior, level, particles, 8, warmup=0, chains=2, **options)
    return torch.as_tensor(posterior.mean["mu"])


def pmmh(model, data=DATA, level=2, particles=50, params=None, **options):
    return _chains(ml.pmmh, model, data, level, particles, params, options)


def multilevel_pmmh(model, data=DATA, level=2, particles=50, params=None, **options):
    return _chains(ml.multilevel_pmmh, model, data, level, particles, params, options)


PARTICLE = [unbiased, likelihood, online]
WEIGHING = [*PARTICLE, enkf, multilevel_enkf, pmmh, multilevel_pmmh]
CALLS = [*WEIGHING, barrier]


@pytest.mark.parametrize("call", CALLS)
def test_a_misspelt_name_lists_the_right_ones(call):
    with pytest.raises(ValueError, match=r"'thetta'.*theta, mu, sigma, noise, x0"):
        call(OU(), params={"thetta": torch.ones(2)})


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(
    ("sizes", "error", "message"),
    [
        ({"particles": 0}, ValueError, "at least 1, but is 0"),
        ({"level": -1}, ValueError, "at least 0, but is -1"),
        ({"level": 60}, ml.BudgetError, "budget="),
        ({"level": 5000}, ml.BudgetError, "budget="),
        ({"level": 60, "budget": math.inf}, ml.BudgetError, "too many steps"),
        ({"particles": 10**12}, ml.BudgetError, "budget="),
        ({"particles": 10**12, "budget": 1e30}, ml.BudgetError, r"memory=|fewer than 2\*\*30"),
    ],
)
def test_absurd_sizes_are_refused(call, sizes, error, message):
    with pytest.raises(error, match=message):
        call(OU(), seed=0, **sizes)


@pytest.mark.parametrize("call", CALLS)
def test_in_inference_mode_a_learned_model_is_a_plain_one(call):
    class Varying(OU):
        def diffusion(self, t, x):
            return self.sigma * (1 + x.square()).rsqrt()

    with torch.inference_mode():
        found = call(
            Varying(theta=torch.nn.Parameter(torch.tensor(2.0))), scheme="milstein", seed=0
        )
    assert torch.equal(found, call(Varying(theta=2.0), scheme="milstein", seed=0))


@pytest.mark.parametrize("call", WEIGHING)
def test_columns_never_broadcast_against_the_law(call):
    with pytest.raises(ValueError, match=r"2 components.* 3 columns"):
        call(OU(x0=torch.zeros(2)), ml.Observations(np.zeros((4, 3)), dt=1))


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.tolerates("The call varies .*, but no method")
def test_no_state_left_is_an_error(call):
    class Rooted(OU):
        def drift(self, t, x):
            return 0 * x.sqrt()

    with pytest.raises(ml.DivergenceError, match=r"turned NaN.*higher level"):
        call(Rooted(x0=-1.0), seed=0)


@pytest.mark.parametrize("call", [likelihood, online, barrier, pmmh])
@pytest.mark.tolerates("The call varies .*, but no method")
def test_a_step_that_float32_rounds_away_is_reported(call):
    class Creeping(OU):
        def drift(self, t, x):
            return 1.0

    with pytest.warns(ml.FilterWarning, match="float64"):
        call(Creeping(x0=1e4, sigma=0.0), ml.Observations([1e4], dt=0.25), 7, seed=0)


@pytest.mark.parametrize("call", [likelihood, online])
def test_an_outlier_stays_finite_and_is_reported(call):
    data = ml.Observations([0.1, 50 * 0.2**0.5], dt=0.5)
    with pytest.warns(ml.FilterWarning, match=r"ESS collapsed.* time 1 \(row 1\)"):
        assert -1260 < call(OU(), data, particles=400, seed=0) < -1000


@pytest.mark.parametrize("call", PARTICLE)
@pytest.mark.parametrize(
    ("values", "timing"),
    [
        ([np.nan, 0.3, -0.2, np.nan], {"times": [0.1, 0.1001, 1, 30]}),
        ([0.5], {"times": [2.0], "t0": 2.0}),
        ([0.5, 0.1, -0.3, 0.2], {"times": [0.0, 0.5, 0.5, 1.0], "t0": 0.0, "step": 0.5}),
    ],
    ids=["uneven with gaps", "only at t0", "at t0 and repeated"],
)
def test_awkward_times(call, values, timing):
    data = ml.Observations(np.array(values), **timing)
    if call is unbiased:  # the rows of a batch would share their draw of the levels
        result = ml.unbiased_filter(
            OU(x0=0.3), data, samples=2000, particles=16, max_level=1, seed=0
        )
        found, stderr = result.log_likelihood, result.stderr.log_likelihood
    else:
        rows = call(OU(x0=0.3), data, 1, 400, params={"theta": torch.ones(32)}, seed=0).exp()
        found, stderr = rows.mean().log(), rows.std() / rows.mean() / 32**0.5
    exact = oracles.ou_filter(np.array(values), 1, start=0.3, **timing)
    assert stderr < 0.02, "too noisy to show anything"
    assert_within(found, exact.log_likelihood, stderr, 4, 1e-6)


@pytest.mark.parametrize("call", [*PARTICLE, pmmh])
def test_a_missing_count_is_worth_nothing(call):
    class Counted(OU):
        def observation(self, t, x):
            return Poisson(3 + self.mu + 0 * x)

    gappy, whole = (
        call(Counted(), ml.Observations(counts, dt=0.5), seed=0)
        for counts in ([np.nan, 2, np.nan, 5, np.nan], [2, 5])
    )
    torch.testing.assert_close(gappy, whole, atol=1e-5, rtol=0)


@pytest.mark.parametrize("call", [likelihood, online])
def test_outside_a_particles_support_is_weight_zero(call):
    class Boxed(OU):
        def observation(self, t, x):
            return Uniform(x - 0.5, x + 0.5)

    data, rows = ml.Observations([0.6], dt=1.0), {"theta": torch.zeros(32)}
    found = call(Boxed(), data, 1, 200, params=rows, seed=0).exp()
    mass = Normal(0.0, 0.5).cdf(torch.tensor([0.1, 1.1])).diff()[0]
    assert_within(found.mean(), mass, found.std() / 32**0.5)


def test_an_rmse_whose_square_overflows_is_just_a_loose_one():
    assert ml.multilevel_filter(OU(), DATA, rmse=1e200, seed=0).log_likelihood.isfinite()


def smooth(model, **options):
    return ml.smooth(model, DATA, **options)


def check(model, **options):
    return ml.check_fit(model, DATA, **options)


@pytest.mark.parametrize(
    "call", [unbiased, likelihood, enkf, multilevel_enkf, barrier, smooth, check]
)
def test_ctrl_c_stops_the_work(call):
    calls = []

    class Interrupted(OU):
        def drift(self, t, x):
            calls.append(1)
            if len(calls) == 200:
                _thread.interrupt_main()
            return super().drift(t, x)

    options = {} if call in (enkf, multilevel_enkf) else {"engine": "torch"}
    with pytest.raises(KeyboardInterrupt):
        call(Interrupted(), level=10, **options)
    assert len(calls) == 200


@pytest.mark.parametrize("call", CALLS)
def test_random_numbers_that_all_particles_would_share_are_refused(call):
    with pytest.raises(ValueError, match="Return the Distribution itself"):
        call(type("Drawn", (OU,), {"initial": lambda self: torch.randn(1)})())
    with pytest.raises(ValueError, match="two results for the same state"):
        call(type("Drawn", (OU,), {"drift": lambda self, t, x: random.random() - x})())


def test_a_price_is_right_on_dates_with_a_short_gap_and_a_long_one():
    dates, model = [0.1, 0.1001, 1.0, 30.0], OU(x0=1.0, theta=0.05)
    price = ml.barrier_option(
        model, -50.0, math.inf, -math.inf, dates=dates, step=0.5, levels=[1], particles=4000,
        replicates=32, guide=None, seed=0,
    )  # fmt: skip
    timing = {"times": dates, "t0": 0.0, "step": 0.5, "start": 1.0, "theta": 0.05}
    assert_within(
        price.value - 50, oracles.ou_filter([np.nan] * 4, 1, **timing).mean[-1, 0], price.stderr
    )
