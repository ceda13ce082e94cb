"""Comparisons of estimates with exact values, in standard errors."""

import numpy as np
import torch


def as_array(value):
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu()
    return np.asarray(value, dtype=float)


def z_scores(estimate, exact, stderr, slack=0.0):
    """How many standard errors each entry is off, after forgiving `slack`."""
    miss = np.maximum(np.abs(as_array(estimate) - as_array(exact)) - slack, 0)
    return miss / np.maximum(as_array(stderr), 1e-300)


def assert_within(estimate, exact, stderr, sigmas=4.0, slack=0.0):
    assert np.isfinite(as_array(stderr)).all(), f"the standard error is {stderr}"
    z = z_scores(estimate, exact, stderr, slack)
    assert (z <= sigmas).all(), f"{estimate} is {z.max():.1f} standard errors from {exact}"


def assert_rejects(estimate, wrong, stderr, sigmas=4.0):
    """The same estimate is sharp enough to tell a wrong value from the right one."""
    z = z_scores(estimate, wrong, stderr)
    assert z.max() > sigmas, f"{estimate} is only {z.max():.1f} standard errors from {wrong}"
