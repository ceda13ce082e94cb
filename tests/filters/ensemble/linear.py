"""Linear models, each with the oracle's description of it, and data."""

import numpy as np
import torch
from torch.distributions import MultivariateNormal, Normal

import torchmlpf as ml
from tests import oracles
from tests.checks import as_array, assert_within

OU = ml.models.OrnsteinUhlenbeck
OU_ORACLE = oracles.LinearSDE(-1.0, 0.5, R=0.2)
VALUES = oracles.simulate("ou", 10)

# Each filter, with rungs whose finest level is 2.
FILTERS = {
    "single": lambda *args, **options: ml.enkf(*args, 2, 1000, **options),
    "multilevel": lambda *args, **options: ml.multilevel_enkf(
        *args, 2, [2000, 500, 250], **options
    ),
}


def observations(values=VALUES, device="cpu", **layout):
    return ml.Observations(torch.as_tensor(values, device=device), **(layout or {"dt": 0.5}))


def linear_model(dim, width, joint=True, seed=0):
    """Coupled components with shared noise, seen through a dense matrix."""
    rng = np.random.default_rng(seed)
    A = -np.eye(dim) + 0.6 * rng.normal(size=(dim, dim)) / dim**0.5
    B, H = 0.4 * rng.normal(size=(dim, 4)), rng.normal(size=(width, dim)) / dim**0.5
    mixing = rng.normal(size=(width, width)) / width**0.5
    R = 0.2 * np.eye(width) + 0.3 * (mixing @ mixing.T) * (1 if joint else np.eye(width))

    class Linear(ml.Diffusion):
        noise_type = "general"
        a, b, h, r = A, B, H, R

        def initial(self):
            return Normal(torch.ones_like(self.a[0]), 0.5)

        def drift(self, t, x):
            return x @ self.a.T

        def diffusion(self, t, x):
            return self.b

        def observation(self, t, x):
            if joint:
                return MultivariateNormal(x @ self.h.T, self.r)
            return Normal(x @ self.h.T, self.r.diagonal().sqrt())

    return Linear(), oracles.LinearSDE(A, B, H=H, R=R, start=1.0, start_covariance=0.25)


def with_gaps(rows, width, seed=0):
    """Data in which a third of the entries are missing, and so is all of row 2."""
    rng = np.random.default_rng(seed)
    values = 0.8 * rng.normal(size=(rows, width))
    values[rng.random(values.shape) < 1 / 3] = np.nan
    values[2] = np.nan
    return values


def stderr_of(each):
    return as_array(each).std(0, ddof=1) / len(each) ** 0.5


def assert_kalman(result, exact, sigmas=4.5):
    assert_within(
        result.log_likelihood, exact.log_likelihood, result.stderr.log_likelihood, 4, 1e-9
    )
    assert_within(result.mean, exact.mean, result.stderr.mean, sigmas, 1e-9)
    each = result.replicates.variance
    assert_within(result.variance, exact.variance, stderr_of(each), sigmas, 1e-9)
