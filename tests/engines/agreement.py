"""Holds each side of each rung to an oracle."""

import numpy as np
import torch

import torchmlpf as ml
from tests.checks import as_array, assert_within

# For whole tables of estimates, of which the tests hold thousands.
MANY = 5.0


def observations(values, device, dtype=torch.float32, **timing):
    return ml.Observations(torch.tensor(values, dtype=dtype, device=device), **timing)


def standard_error(each):
    return as_array(each).std(0, ddof=1) / len(each) ** 0.5


def sides(result):
    """The level of each side, its pooled estimates, and those of each replicate."""
    for pooled, each in zip(result.levels, result.replicates.levels, strict=True):
        yield pooled.level, pooled.fine, each.fine
        if pooled.coarse is not None:
            yield pooled.level - 1, pooled.coarse, each.coarse


def assert_unbiased(log_likelihoods, exact):
    ratios = np.exp(as_array(log_likelihoods) - exact)
    assert standard_error(ratios).max() < 0.1, "too noisy to show anything"
    assert_within(ratios.mean(0), 1.0, standard_error(ratios))


def assert_agrees(result, oracle):
    """`oracle(level)` is the exact filter."""
    exact = {level: oracle(level) for level in {level for level, _, _ in sides(result)}}
    for level, pooled, each in sides(result):
        assert_unbiased(each.log_likelihood, exact[level].log_likelihood)
        # Pooling weighs the replicates by their likelihood, and so does its error.
        weights = each.increments.cumsum(-1).softmax(0)[..., None] * result.copies
        spreads = each.variance + (each.mean - pooled.mean).square()
        for name, values in (("mean", each.mean), ("variance", spreads)):
            found = getattr(pooled, name)
            stderr = standard_error(weights * (values - found))
            assert_within(found, getattr(exact[level], name), stderr, MANY, slack=1e-6)
    finest, each = exact[max(exact)], result.replicates
    assert_within(result.log_likelihood, finest.log_likelihood, result.stderr.log_likelihood)
    assert_within(result.mean, finest.mean, result.stderr.mean, MANY, slack=1e-6)
    ratios = over(each.unbiased_likelihood, finest.log_likelihood)
    assert_within(
        over(result.unbiased_likelihood, finest.log_likelihood), 1, standard_error(ratios)
    )


def over(signed, log_scale):
    return as_array(signed.sign) * np.exp(as_array(signed.log_abs) - log_scale)
