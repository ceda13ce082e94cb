"""A short Ornstein–Uhlenbeck series and the calls that the tests make on it."""

import contextlib
import warnings

import numpy as np
import torch
from torch.distributions import Exponential

import torchmlpf as ml
from tests import oracles

OU = ml.models.OrnsteinUhlenbeck
PRIOR = {"theta": Exponential(1.0), "sigma": Exponential(2.0)}
VALUES = oracles.simulate("ou", 12, seed=1)


def observations(values=VALUES, device="cpu"):
    return ml.Observations(torch.tensor(values, dtype=torch.float32, device=device), dt=0.5)


def as_row(values, names=PRIOR):
    return np.array([float(values[name]) for name in names])


@contextlib.contextmanager
def unwarned():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ml.FilterWarning)
        yield


def short(call=ml.pmmh, model=None, data=None, prior=PRIOR, **options):
    """A run too short to mix, which it would rightly warn of."""
    where = {"level": 0} if call is ml.pmmh else {"levels": 2}
    sizes = {"particles": 32, "samples": 24, "warmup": 12, "chains": 2, "seed": 0}
    with unwarned():
        data = observations() if data is None else data
        return call(model or OU(), data, prior, **where | sizes | options)


def assert_same(one, other):
    for ours, theirs in zip(one.levels, other.levels, strict=True):
        assert (ours.level, ours.particles) == (theirs.level, theirs.particles)
        assert torch.equal(ours.log_weights, theirs.log_weights)
        assert all(torch.equal(ours.draws[name], theirs.draws[name]) for name in one.mean)
    assert all(torch.equal(one.mean[name], other.mean[name]) for name in one.mean)
    assert all(torch.equal(one.draws[name], other.draws[name]) for name in one.mean)
