"""Switches that several levels in a row miss alike, and drifts too stiff for the coarse levels."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Normal

import torchmlpf as ml
from tests import oracles
from tests.checks import assert_within

TIMES, OFFSETS = np.array([1.0, 2.0, 3.0]), np.array([0.2, 0.3, 0.1])


class Tank(ml.Diffusion):
    """It is filled until a timer runs out, which an event has set."""

    delay = 0.98

    def initial(self):
        return torch.zeros(2)

    def event(self, t, x, value):
        return x + value * self.delay * x.new_tensor([0.0, 1.0])

    def is_open(self, t, x):
        return x[..., 1] > 0

    def drift(self, t, x):
        inflow = torch.where(self.is_open(t, x), 8.0, 0.0) + 0 * x[..., 0]
        return torch.stack([inflow, 0 * inflow - 1], -1)

    def diffusion(self, t, x):
        return x.new_tensor([0.1, 0.0])

    def observation(self, t, x):
        return Normal(x[..., 0], 0.3)


class ByFloat(Tank):
    """Its level creeps up as well, and shuts the valve, with next to no noise."""

    def is_open(self, t, x):
        return -x[..., 1] < 0 * t

    def diffusion(self, t, x):
        return x.new_tensor([0.1, 1e-5])


class ByTime(Tank):
    def is_open(self, t, x):
        return t < self.delay


class BySigmoid(Tank):
    def drift(self, t, x):
        inflow = 8 / (1 + torch.exp(-400 * x[..., 1]))
        return torch.stack([inflow, 0 * inflow - 1], -1)


def case(delay, **options):
    data = ml.Observations(
        8 * delay + OFFSETS, TIMES, t0=0, events=ml.Events([0], [1.0]), **options
    )
    covariance = 0.01 * np.minimum.outer(TIMES, TIMES) + 0.09 * np.eye(3)
    return data, stats.multivariate_normal.logpdf(OFFSETS, cov=covariance)


@pytest.mark.parametrize("delay", [0.98, 0.73, 0.24])
@pytest.mark.parametrize("model", [Tank, ByFloat, ByTime, BySigmoid])
def test_a_request_is_met_though_the_first_levels_agree(model, delay):
    data, exact = case(delay)
    result = ml.multilevel_filter(model(delay=delay), data, rmse=0.04, seed=0)
    assert_within(result.log_likelihood, exact, 0.04, 3)


def test_so_it_is_for_a_smooth_gate_on_a_clock_that_no_event_sets():
    class Running(BySigmoid):
        def initial(self):
            return 0.0, self.delay

    data, exact = case(0.98)
    data = ml.Observations(data.values, TIMES, t0=0)
    result = ml.multilevel_filter(Running(), data, rmse=0.04, seed=0)
    assert_within(result.log_likelihood, exact, 0.04, 3)


def test_so_it_is_for_the_one_subject_whose_switch_is_off_the_grid():
    delays = [1.0, 0.97, *[1.0] * 8]
    data, exact = zip(*(case(delay, params={"delay": delay}) for delay in delays), strict=True)
    result = ml.multilevel_filter(Tank(), list(data), rmse=0.05, seed=0)
    assert_within(result.log_likelihood[1], exact[1], 0.05, 3)


def test_a_lone_switch_in_time_is_not_blamed_on_the_state_and_needs_no_fine_start():
    class Lockdown(ml.models.OrnsteinUhlenbeck):
        def drift(self, t, x):
            return torch.where(t < 1.7, 0.0, 0.2) - torch.where(x > -50, x, -50.0)

    data = ml.Observations([0.4, 0.1, -0.3], dt=1)
    ml.particle_filter(Lockdown(), data, 3, 200, seed=0)
    assert ml.multilevel_filter(Lockdown(), data, rmse=0.1, seed=0).levels[0].level < 5


@pytest.mark.parametrize(
    "call",
    [
        lambda *both: ml.particle_filter(*both, 4, 200, seed=0),
        lambda *both: ml.multilevel_filter(*both, range(1, 5), 200, replicates=8, seed=0),
        lambda *both: ml.enkf(*both, 3, 50, seed=0),
        lambda *both: ml.smooth(*both, 3, 100, paths=0, seed=0),
        lambda *both: ml.check_fit(*both, 3, 500, seed=0),
    ],
)
def test_given_levels_that_notice_the_switch_too_late_warn(call):
    with pytest.warns(ml.FilterWarning, match="state switches.* Use level [7-9]"):
        call(Tank(), case(0.98)[0])


def test_so_do_they_if_a_noisy_component_is_fast_enough_to_be_a_clock():
    class Filling(ml.models.OrnsteinUhlenbeck):
        def drift(self, t, x):
            return torch.where(x < 7.8, 8.0, 0.0)

    with pytest.warns(ml.FilterWarning, match="state switches"):
        ml.particle_filter(Filling(x0=0.0, sigma=0.05), ml.Observations([7.8], dt=1), 2, seed=0)


def test_so_do_given_levels_that_may_agree_by_chance():
    with pytest.warns(ml.FilterWarning, match="agree by chance"):
        ml.multilevel_filter(Tank(), case(0.98)[0], range(8, 11), 100, seed=0)


def test_so_does_a_stream_at_the_row_where_it_happens():
    stream = ml.OnlineFilter(Tank(), level=3, particles=100, seed=0)
    for t in (1.0, 2.0):
        stream.update(t, 0.0)
    with pytest.warns(ml.FilterWarning, match="state switches"):
        stream.update(3.0, 7.9, events=ml.Events([2.0], [2.98 / 0.98]))


def test_so_does_a_fit():
    class Noisy(Tank):
        noise = 0.5

        def observation(self, t, x):
            return Normal(x[..., 0], self.noise)

    with pytest.warns(ml.FilterWarning) as caught:  # The estimate may also be on its bound.
        ml.fit(Noisy(), case(0.98)[0], {"noise": (0.2, 2)}, level=0, seed=0)
    assert any("state switches" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("start", [0.0, 1.0])
def test_a_switch_whose_time_the_noise_spreads_is_no_such_case(start):
    class Friction(ml.models.OrnsteinUhlenbeck):
        def drift(self, t, x):
            return -x.sign()

    ml.particle_filter(Friction(x0=start), ml.Observations([0.1, 0.2, 0.0], dt=1), 1, 200, seed=0)


def test_a_diffusion_that_jumps_meets_its_request():
    """Oscillating Brownian motion from 0 is above 0 with the chance `low / (low + high)`."""

    class Oscillating(ml.models.OrnsteinUhlenbeck):
        def drift(self, t, x):
            return 0.0

        def diffusion(self, t, x):
            return torch.where(x > 0, 1.5, 0.5)

    result = ml.expectation(Oscillating(x0=0.0), lambda x: (x > 0) * 1.0, rmse=0.01, seed=0)
    assert_within(result.value, 0.25, 0.01, 3)


@pytest.mark.parametrize(("rate", "dtype"), [(120.0, torch.float64), (450.0, torch.float32)])
def test_a_request_climbs_to_a_level_on_which_a_stiff_drift_is_stable(rate, dtype):
    values, sigma = [0.3, -0.6, 0.1, 0.5], 0.5 * math.sqrt(2 * rate)
    model, data = (
        ml.models.OrnsteinUhlenbeck(theta=rate, sigma=sigma),
        ml.Observations(values, dt=2),
    )
    exact = oracles.ou_filter(values, None, theta=rate, sigma=sigma, dt=2)
    result = ml.multilevel_filter(model, data, rmse=0.1, dtype=dtype, seed=0)
    assert_within(result.log_likelihood, exact.log_likelihood, 0.1, 3)
    square = ml.expectation(model, torch.square, 2.0, rmse=0.02, dtype=dtype, seed=0)
    assert_within(square.value, 0.25, 0.02, 3)
    smoothed = ml.smooth(model, data, rmse=0.05, paths=0, dtype=dtype, seed=0)
    assert_within(smoothed.mean, exact.mean, 0.05, 3)
    # An ensemble that has blown up follows the data, on all the unstable levels alike.
    ensemble = ml.multilevel_enkf(model, data, rmse=0.05, dtype=dtype, seed=0)
    assert_within(ensemble.mean, exact.mean, 0.05, 3)


def test_an_ensemble_is_stable_in_every_entry_and_at_every_time_or_warns():
    class Later(ml.models.OrnsteinUhlenbeck):
        def rate(self, t):
            return torch.where(t < 1, 1.0, self.theta)

        def drift(self, t, x):
            return -self.rate(t) * x

        def diffusion(self, t, x):
            return 0.5 * (2 * self.rate(t)).sqrt()

    data, rates = ml.Observations([0.3, -0.6, 0.8], dt=1), {"theta": [1.0, 50.0]}
    result = ml.multilevel_enkf(Later(noise=0.5), data, rmse=0.05, params=rates, seed=0)
    assert_within(result.mean[1, 1:, 0], [-0.3, 0.4], 0.05, 3)
    with pytest.warns(ml.FilterWarning, match=r"unstable for the drift in batch entry \[1\]"):
        ml.enkf(Later(noise=0.5), data, 2, 100, params=rates, dtype=torch.float64, seed=0)


def test_a_drift_that_is_steep_only_at_its_start_costs_no_fine_levels():
    class Steep(ml.models.OrnsteinUhlenbeck):
        def drift(self, t, x):
            return -torch.tanh(1e4 * x)

    assert ml.expectation(Steep(x0=0.0), torch.square, rmse=0.02, seed=0).levels[-1] < 9
