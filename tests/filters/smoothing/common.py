"""Models for the smoother's tests, and the comparison of a result with an exact smoother."""

import numpy as np
import torch
from torch.distributions import Normal

import torchmlpf as ml
from tests import oracles
from tests.checks import as_array, assert_within, z_scores

OU = ml.models.OrnsteinUhlenbeck
LINEAR = oracles.LinearSDE(-1.0, 0.5, R=0.2)


class Well(ml.Diffusion):
    """The rows say little about which of two wells the state is in."""

    def initial(self):
        return torch.tensor([0.0])

    def drift(self, t, x):
        return 2 * x * (1 - x * x)

    def diffusion(self, t, x):
        return 0.8

    def observation(self, t, x):
        return Normal(x * x + 0.1 * x, 0.2)


def observed(values, device="cpu", **options):
    values = torch.tensor(np.asarray(values), dtype=torch.float32, device=device)
    return ml.Observations(values, **(options or {"dt": 0.5}))


def assert_smoothed(result, exact, slack=0.0, memory=1):
    """Check the means by their own errors, and the variances by those of as many normal draws.

    The errors of so many rows as the state's `memory` may be all alike.
    """
    stderr = as_array(result.stderr)
    assert (stderr <= 0.25 * np.sqrt(exact.variance) + 1e-6).all(), "too noisy to show anything"
    # An error from 16 replicates has Student's tails, so its neighbours steady it.
    stderr = np.maximum(stderr, np.median(stderr / _sd(exact), 0) * _sd(exact))
    assert_within(result.mean, exact.mean, stderr, 5.5, slack + 1e-5)
    assert_within(result.variance.sqrt(), np.sqrt(exact.variance), stderr, 5.5, slack + 1e-5)
    squares = z_scores(result.mean, exact.mean, stderr, slack + 1e-5) ** 2
    assert squares.mean() < 1.2 + 16 * (memory / len(squares)) ** 0.5


def _sd(exact):
    return np.sqrt(exact.variance.clip(min=1e-20))


def assert_drawn_from(paths, exact):
    """Check the paths' means, variances and covariances of neighbouring rows, row by row."""
    offsets = as_array(paths) - exact.mean
    products = offsets[:, :-1, :, None] * offsets[:, 1:, None, :]
    for each, wanted in ((offsets, 0), (offsets**2, exact.variance), (products, exact.neighbours)):
        assert_within(each.mean(0), wanted, each.std(0) / len(each) ** 0.5, 6, 1e-5)
    return products
