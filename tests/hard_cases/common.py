"""Small models, and every call that takes a model behind one signature."""

import warnings

import torch
from torch.distributions import Normal

import torchmlpf as ml
from tests import oracles
from tests.checks import assert_within

OU = ml.models.OrnsteinUhlenbeck
VALUES = oracles.simulate("ou", 12, seed=3)


class RandomStart(OU):
    def initial(self):
        return Normal(torch.zeros(1), 0.5)


def one_level(model, data, engine, level=2, particles=400, **options):
    options = {"replicates": 32, "seed": 0, **options}
    return ml.particle_filter(model, data, level, particles, engine=engine, **options)


def three_levels(model, data, engine, level=2, particles=400, **options):
    options = {"replicates": 32, "seed": 0, **options}
    levels = range(level - 2, level + 1)
    return ml.multilevel_filter(model, data, levels, [particles] * 3, engine=engine, **options)


FILTERS = [one_level, three_levels]


def assert_exact(result, exact):
    assert result.stderr.log_likelihood < 0.1, "too noisy to show anything"
    assert_within(
        result.log_likelihood, exact.log_likelihood, result.stderr.log_likelihood, 4, 1e-5
    )
    assert_within(result.mean, exact.mean, result.stderr.mean, 5, 1e-5)


def _data():
    return ml.Observations(VALUES[:4], dt=0.5)


def _particle_filter(model, level=3, particles=200, **options):
    return ml.particle_filter(model, _data(), level, particles, **options).log_likelihood


def _multilevel_filter(model, level=3, particles=200, **options):
    return ml.multilevel_filter(model, _data(), level, particles, **options).log_likelihood


def _smooth(model, level=3, particles=200, **options):
    return ml.smooth(model, _data(), level, particles, paths=4, **options).paths


def _check_fit(model, level=3, particles=200, **options):
    return ml.check_fit(model, _data(), level, particles, **options).residuals


def _convergence(model, level=3, particles=200, **options):
    options = {"replicates": 16, "coupling": "sorted", **options}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "alpha is NaN")  # so few particles may not show the bias
        return torch.tensor(ml.convergence(model, _data(), level, particles, **options).variances)


def _expectation(model, level=3, particles=200, **options):
    return ml.expectation(model, levels=level, particles=particles, **options).value


def _simulate(model, level=3, particles=200, **options):
    return ml.simulate(model, [0.5, 1.0], level, replicates=particles, **options).observations


# Each is `(model, level, particles, **options) -> a tensor of its results`.
CALLS = [
    _particle_filter,
    _multilevel_filter,
    _smooth,
    _check_fit,
    _convergence,
    _expectation,
    _simulate,
]
