"""Inflation and localisation."""

import numpy as np
import pytest
import torch
from torch.distributions import Normal

import torchmlpf as ml
from tests import oracles
from tests.checks import assert_within
from tests.filters.ensemble.linear import FILTERS, OU, observations, stderr_of
from torchmlpf.filters.ensemble.localisation import gaspari_cohn

both = pytest.mark.parametrize("run", FILTERS.values(), ids=FILTERS)


@pytest.fixture(scope="module")
def lorenz():
    model = ml.models.Lorenz96(sigma=1e-3)
    truth = ml.simulate(model, 0.05 * np.arange(1, 161), 3, engine="torch", seed=0, progress=False)

    def error(particles, **options):
        data = ml.Observations(truth.observations, dt=0.05)
        result = ml.enkf(model, data, 3, particles, seed=0, progress=False, **options)
        return float((result.mean - truth.states)[60:].square().mean(1).sqrt().mean())

    return error


def test_inflation_keeps_forty_members_on_lorenz_96(lorenz):
    assert lorenz(40, inflation=1.06) < 0.25
    with pytest.warns(ml.FilterWarning, match=r"diverged from the data at time \d.* \(row \d+\)"):
        assert lorenz(40) > 0.5


def test_localisation_keeps_twelve(lorenz):
    assert lorenz(12, inflation=1.06, localisation=12) < 0.35
    with pytest.warns(ml.FilterWarning, match="diverged from the data"):
        assert lorenz(12, inflation=1.06) > 1


@both
def test_inflation_scales_the_forecast_of_rows_with_data_and_no_other(run):
    result = run(
        OU(theta=0.0), observations([np.nan, 1.0, np.nan]), inflation=1.5, replicates=32, seed=0
    )
    prior = 1.5**2 * 0.25
    gain = prior / (prior + 0.2)
    assert_within(result.mean[:, 0], [0, gain, gain], result.stderr.mean[:, 0])
    stderr = stderr_of(result.replicates.variance)[:, 0]
    assert_within(result.variance[:, 0], [0.125, 0.2 * gain, 0.2 * gain + 0.125], stderr)


def test_the_taper_is_a_correlation_that_ends_at_its_reach():
    taper = gaspari_cohn(torch.tensor([0.0, 1, 2, 3, 4, 9], dtype=torch.float64), 4.0)
    np.testing.assert_allclose(taper, [1, 263 / 384, 5 / 24, 19 / 1152, 0, 0], atol=1e-14)
    points = ml.models.Lorenz96().positions()
    for reach in (3.0, 15.0, 60.0):
        assert torch.linalg.eigvalsh(gaspari_cohn(torch.cdist(points, points), reach))[0] > -1e-9


class Line(ml.Diffusion):
    """Five copies of one Brownian motion, and a sensor that reads one of them."""

    noise_type = "general"

    def initial(self):
        return torch.zeros(5)

    def drift(self, t, x):
        return 0.0

    def diffusion(self, t, x):
        return torch.ones(5, 1)

    def observation(self, t, x):
        return Normal(x @ torch.eye(5).to(x)[:, 3:4], 1.0)

    def positions(self):
        return torch.arange(5)


class Moving(Line):
    def observation(self, t, x):
        return Normal(torch.where(t < 1.5, x[..., :1], x[..., 3:4]), 1.0)


@both
@pytest.mark.parametrize("model", [Line(), Moving()], ids=["fixed", "moving"])
def test_an_observation_is_placed_where_it_looks(run, model):
    result = run(model, observations([np.nan, 1.5], dt=1.0), localisation=4, replicates=16, seed=0)
    taper = np.array([19 / 1152, 5 / 24, 263 / 384, 1, 263 / 384])
    assert_within(result.mean[1], taper * 2 / 3 * 1.5, result.stderr.mean[1])


def test_localisation_lets_twenty_members_filter_two_hundred_components():
    class Many(OU):
        def positions(self):
            return torch.arange(200)

    values = np.random.default_rng(0).normal(size=(4, 200)) / 2
    values[1, ::2] = np.nan
    exact = oracles.kalman_filter(oracles.LinearSDE(-np.eye(200), 0.5, R=0.2), values, 0, dt=0.5)
    errors = [
        (
            ml.enkf(
                Many(x0=torch.zeros(200)), observations(values), 0, 20, seed=0, **options
            ).mean.numpy()
            - exact.mean
        ).std()
        for options in ({"localisation": 1}, {})
    ]
    assert errors[0] < 0.1 and errors[1] > 0.2
