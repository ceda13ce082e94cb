"""These functions work on float64 weights, and are safe when every weight is zero."""

from __future__ import annotations

import torch
from torch import Tensor


def normalise(log_weights: Tensor, dim: int = -1) -> tuple[Tensor, Tensor, Tensor]:
    """Return the normalised log-weights, the normalised weights, and the log of their former sum.

    If all are zero they stay zero, the log-sum is `-inf`, and no NaN arises, even in a gradient.
    """
    top = log_weights.detach().amax(dim, keepdim=True)
    dead = top == -torch.inf
    shifted = log_weights - top.masked_fill(dead, 0.0)
    weights = shifted.exp()
    total = weights.sum(dim, keepdim=True) + dead
    log_total = total.log()
    return shifted - log_total, weights / total, (log_total + top).squeeze(dim)


def effective_size(weights: Tensor, dim: int = -1) -> Tensor:
    """Return the effective sample size of normalised weights, or 0 if all are zero."""
    squares = weights.detach().square().sum(dim)
    return torch.where(squares > 0, squares.reciprocal(), 0.0)


def moments(weights: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """Return the weighted mean and variance `(..., k)` of `values`, of shape `(..., N, k)`.

    A value of weight 0 is ignored, even if it is NaN.
    """
    values = torch.where(weights[..., None] > 0, values, 0.0).double()
    row = weights[..., None, :]
    mean = row @ values
    return mean.squeeze(-2), (row @ (values - mean).square()).squeeze(-2)
