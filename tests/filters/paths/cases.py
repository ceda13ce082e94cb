"""Models and data that the tests of paths and of the unbiased estimators share."""

import numpy as np
import torch

import torchmlpf as ml
from tests import oracles

DT = 1 / 256
LINEAR = oracles.LinearSDE(-1.0, 1.5, start=1.0)
PATH = oracles.simulate_path(3, seed=1)
ROWS = oracles.simulate("ou", 10)
OU = ml.models.OrnsteinUhlenbeck


class Sensed(ml.Diffusion):
    """The model of `LINEAR`."""

    theta = 1.0

    def initial(self):
        return torch.tensor([1.0])

    def drift(self, t, x):
        return -self.theta * x

    def diffusion(self, t, x):
        return 1.5

    def sensor(self, t, x):
        return x


class SensedJumps(ml.models.StableExponential):
    def sensor(self, t, x):
        return x


def as_path(values=PATH, device="cpu", dt=DT, **options):
    return ml.ObservedPath(torch.tensor(values, dtype=torch.float32, device=device), dt, **options)


def as_rows(values=ROWS, device="cpu", dt=0.5):
    return ml.Observations(torch.tensor(values, dtype=torch.float32, device=device), dt=dt)


def exact_path(level, values=PATH):
    return oracles.path_filter(LINEAR, values, level, dt=DT)


def unnormalized(filtered):
    """`(T, k)`, from an oracle's result."""
    return np.exp(filtered.increments.cumsum())[:, None] * filtered.mean


def average(values):
    """The mean over the first axis, and its standard error."""
    return values.mean(0), values.std(0) / len(values) ** 0.5
