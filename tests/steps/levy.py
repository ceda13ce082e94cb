"""What the tests of jumps share."""

import numpy as np
import torch

import torchmlpf as ml
from tests.checks import as_array, assert_within


class Additive(ml.LevySDE):
    def initial(self):
        return torch.zeros(1)

    def jump(self, t, x):
        return 1.0


class Multiplicative(ml.LevySDE):
    def initial(self):
        return torch.ones(1)

    def jump(self, t, x):
        return x


def pair(model, level, engine, device, paths=20_000, times=(1.0,), step=1.0, **options):
    """The last states of the fine and the coarse side of a pair that weighs nothing."""

    class Blind(type(model)):
        def log_potential(self, t, previous, x, y):
            return 0.0

    blind = Blind.__new__(Blind)
    vars(blind).update(vars(model))
    data = ml.Observations(torch.zeros(len(times), device=device), times, t0=0.0, step=step)
    cloud = ml.multilevel_filter(
        blind, data, levels=[level - 1, level], particles=[1, paths], engine=engine, seed=level,
        progress=False, **options,
    ).cloud  # fmt: skip
    return as_array(cloud.fine[..., 1, :, :]), as_array(cloud.coarse[..., 1, :, :])


def average(samples):
    """The mean along the first axis, and its standard error."""
    samples = as_array(samples)
    return samples.mean(0), samples.std(0, ddof=1) / np.sqrt(len(samples))


def assert_mean(samples, exact):
    mean, stderr = average(samples)
    assert_within(mean, exact, stderr)
