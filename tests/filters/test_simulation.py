import math

import numpy as np
import pandas as pd
import pytest
import torch
from torch import distributions as laws

import torchmlpf as ml
from tests import oracles
from tests.checks import assert_rejects, assert_within

OU = ml.models.OrnsteinUhlenbeck
COPIES = 100_000


def mean_and_error(samples):
    return samples.double().mean(0), samples.double().std(0) / math.sqrt(len(samples))


def assert_mean(samples, exact):
    mean, stderr = mean_and_error(samples)
    assert_within(mean, exact, stderr, slack=1e-6)


def test_moments_on_uneven_times_are_those_of_the_level(engine):
    timing = {"times": [0.3, 0.3, 1.0, 2.5], "t0": 0.0, "step": 1.0}
    run = ml.simulate(OU(x0=2.0), level=1, replicates=COPIES, engine=engine, seed=0, **timing)
    exact, finer = (oracles.ou_filter([np.nan] * 4, level, start=2.0, **timing) for level in (1, 2))
    assert_mean(run.states, exact.mean)
    assert_mean((run.states - torch.tensor(exact.mean)).square(), exact.variance)
    mean, stderr = mean_and_error(run.states)
    assert_rejects(mean, finer.mean, stderr)
    noise = run.observations - run.states
    assert_mean(noise.square(), 0.2)
    assert_mean(noise[:, 0] * noise[:, 1], 0.0)
    assert_mean(noise * run.states, 0.0)
    assert torch.equal(run.states[:, 0], run.states[:, 1])


@pytest.mark.parametrize("scheme", ["euler", "milstein"])
def test_one_step_of_geometric_brownian_motion(engine, scheme):
    class Unobserved(ml.models.GeometricBrownianMotion):
        observation = ml.Diffusion.observation

    model = Unobserved(mu=0.1, sigma=0.8)
    run = ml.simulate(model, [1.0], 0, scheme=scheme, replicates=COPIES, engine=engine, seed=0)
    assert run.observations is None
    assert_mean(run.states, 1.1)
    assert_mean((run.states - 1.1).square(), 0.8**2 + (scheme == "milstein") * 0.8**4 / 2)


def test_correlated_noise_from_a_random_start(engine):
    class Mixed(OU):
        noise_type = "general"
        sigma = torch.tensor([[1.0, 0.0, 0.5], [0.6, 0.8, 0.0]])

        def initial(self):
            return laws.Normal(torch.zeros(2), 2.0)

    x = ml.simulate(Mixed(theta=0.0), [1.0], 1, replicates=COPIES, engine=engine, seed=0).states
    assert_mean(x.mT @ x, 4 * torch.eye(2) + Mixed.sigma @ Mixed.sigma.T)


LAWS = {
    "components": (lambda t, x: laws.Normal(x, 0.5), [1, 2], 0.25),
    "scalar": (lambda t, x: laws.Normal(x[..., 1], 0.5), [2], 0.25),
    "column": (lambda t, x: laws.Normal(x[..., :1] + t, 0.5), [4], 0.25),
    "constant": (lambda t, x: laws.Normal(3.0, 0.5), [3], 0.25),
    "constant row": (lambda t, x: laws.Normal(torch.arange(3.0), 0.5), [0, 1, 2], 0.25),
    "independent": (lambda t, x: laws.Independent(laws.Normal(x, 0.5), 1), [1, 2], 0.25),
    "joint": (lambda t, x: laws.MultivariateNormal(x, torch.eye(2) + 1), [1, 2], 2),
    "constant joint": (
        lambda t, x: laws.MultivariateNormal(torch.ones(2), torch.eye(2)),
        [1, 1],
        1,
    ),
    "counts": (lambda t, x: laws.Poisson(x), [1, 2], [1, 2]),
    "category": (lambda t, x: laws.Categorical(x), [2 / 3], 2 / 9),
    "multinomial": (lambda t, x: laws.Multinomial(9, x), [3, 6], 2),
    "transformed": (lambda t, x: laws.Weibull(x, 1.0), [1, 2], [1, 4]),
    "mixture": (
        lambda t, x: laws.MixtureSameFamily(laws.Categorical(x), laws.Normal(x, 1.0)),
        [5 / 3],
        11 / 9,
    ),
}


@pytest.mark.parametrize("name", LAWS)
def test_every_shape_of_law(name):
    law, mean, variance = LAWS[name]
    still = type("Still", (OU,), {"observation": staticmethod(law)})
    model = still(theta=0.0, sigma=0.0, x0=[1.0, 2.0])
    rows = ml.simulate(model, [3.0], 0, replicates=4000, seed=0).observations
    assert rows.shape == (4000, 1, len(mean))
    assert_mean(rows[:, 0], mean)
    assert_mean((rows[:, 0] - torch.tensor(mean)).square(), variance)
    one = ml.simulate(model, [3.0], 0, seed=0)
    data = ml.Observations(one.observations, one.times, t0=0)
    assert ml.particle_filter(model, data, 0, 3, seed=0).log_likelihood.isfinite()


@pytest.mark.parametrize(
    "law",
    [
        lambda t, x: laws.Normal(x, x - 9),
        lambda t, x: laws.Laplace(x, x - 9),
        lambda t, x: laws.Poisson(x - 9),
        lambda t, x: laws.Normal((x - 9).log(), 1.0),
    ],
)
def test_a_law_out_of_its_range_is_an_error(law):
    model = type("Wrong", (OU,), {"observation": staticmethod(law)})()
    with pytest.raises(ml.DivergenceError, match=r"observation at time 1 .*range"):
        ml.simulate(model, [1.0], 0, seed=0)


def test_axes_are_replicates_then_params(engine):
    params = {"x0": torch.tensor([1.0, 2.0]), "noise": torch.tensor([1e-6, 1.0])}
    model = OU(theta=0.0, sigma=0.0)
    run = ml.simulate(model, [1, 2, 3], 0, params=params, replicates=4, engine=engine, seed=0)
    assert repr(run) == "Simulation(states (4, 2, 3, 1), observations (4, 2, 3, 1))"
    assert (run.states == params["x0"][:, None, None]).all()
    assert (run.observations[:, 0] - 1).abs().max() < 1e-4 < run.observations[:, 1].std()


def test_dates_and_precision():
    days = pd.to_datetime(["2024-02-28", "2024-03-01"])
    assert ml.simulate(OU(), days, 0, unit="1D", seed=0).times.tolist() == [0, 2]
    assert ml.simulate(OU(), torch.ones(1).double(), 0, seed=0).states.dtype == torch.float64


def test_a_path_integrates_the_sensor(engine):
    class Sensed(OU):
        def sensor(self, t, x):
            return 2 * x

    options = {"path": True, "scale": 0.5, "replicates": 1000, "engine": engine, "seed": 0}
    run = ml.simulate(Sensed(x0=1.0, sigma=0.0), [1.0, 2.0], 1, **options)
    assert run.states[0, :, 0].tolist() == [0.25, 0.0625] and run.path[0].max_level == 1
    changes = torch.stack([path.values[:, 0] for path in run.path]).diff()
    signal = 0.5 ** torch.arange(4.0)
    assert_mean(changes, signal)
    assert_mean((changes - signal).square(), 0.5**2 * 0.5)


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        (5, {}, "at least one time"),
        ([], {}, "at least one time"),
        ([1, 3, 2], {}, "row 2"),
        ([1, math.nan], {}, "row 1"),
        ([1, 2, 4], {"path": True}, "step, 2 step"),
        ([1, 2], {"path": True, "level": 40}, "at most 2"),
        (range(1, 1001), {"replicates": 1000, "memory": 1e7}, "memory="),
    ],
)
def test_bad_requests_are_refused(times, options, message):
    with pytest.raises(ValueError, match=message):
        ml.simulate(OU(), times, **options)
