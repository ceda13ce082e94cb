"""Laws as users extend them, and a model whose state is one standard normal that stands still."""

import math

import numpy as np
import torch
from scipy import stats
from torch import distributions as laws

import torchmlpf as ml


class Moved(laws.TransformedDistribution):
    def __init__(self, base, by):
        super().__init__(base, laws.AffineTransform(by, 1.0))


class Delayed(laws.Exponential):
    """It shifts its parent's density, and inherits a support and a sampler that no longer fit."""

    def __init__(self, rate, delay):
        super().__init__(rate)
        self.delay = delay

    def log_prob(self, value):
        return super().log_prob(value - self.delay)


class DrawnDelayed(Delayed):
    def sample(self, sample_shape=()):
        return super().sample(sample_shape) + self.delay


class Lifted(laws.Normal):
    """It overrides `rsample`, which its parent's `sample` never calls."""

    def rsample(self, sample_shape=()):
        return super().rsample(sample_shape) + 2

    def log_prob(self, value):
        return super().log_prob(value - 2)


class Widened:
    def log_prob(self, value):
        return super().log_prob(self.mean + (value - self.mean) / 2) - math.log(2)


class WideJoint(Widened, laws.MultivariateNormal):
    pass


class WideIndependent(Widened, laws.Independent):
    pass


class Ramp(laws.Distribution):
    """The density `2 y / top²`, which declares its support and leaves it to others to check."""

    def __init__(self, top):
        self.top = top
        super().__init__(top.shape)

    @property
    def arg_constraints(self):
        return {"top": laws.constraints.positive}

    @property
    def support(self):
        return laws.constraints.interval(0.0, self.top)

    def log_prob(self, value):
        return torch.log(2 * value / self.top**2)


class Single(laws.Laplace):
    """It works in float32 only."""

    def log_prob(self, value):
        return super().log_prob((value[..., None] @ torch.ones(1, 1, device=value.device))[..., 0])


class Still(ml.Diffusion):
    mu = 0.0

    def initial(self):
        return laws.Normal(self.mu.reshape(1), 1.0)

    def drift(self, t, x):
        return 0.0

    def diffusion(self, t, x):
        return 0.0


def still(base=Still, **methods):
    return type("Model", (base,), methods)()


def observed(law):
    return still(observation=lambda self, t, x: law(x))


def weighed(law):
    return still(log_potential=lambda self, t, previous, x, y: law(x).log_prob(y).reshape(x.shape))


def one_row(y, dtype=torch.float32, device="cpu"):
    return ml.Observations(torch.tensor([y], dtype=dtype, device=device), dt=1.0)


def integral(density, particles, mu=0.0):
    """Return the log of the mean of `density(X)`, and its standard error from so many draws."""
    x = mu + np.arange(-7, 7, 1e-4) + 5e-5
    with np.errstate(all="ignore"):
        weights, values = stats.norm.pdf(x, mu) * 1e-4, np.nan_to_num(density(x))
    mean = weights @ values
    return math.log(mean), math.sqrt((weights @ values**2 / mean**2 - 1) / particles)
