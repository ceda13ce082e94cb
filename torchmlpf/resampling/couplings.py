"""Coupled resampling draws fine and coarse ancestors that keep each pair of particles close.

`weights` have shape `(..., 2, N)` and are normalised, in float64. `states` have shape
`(..., 2, N, dim)`, and the ancestors `(..., 2, N)`. The axis of length 2 holds the two sides, fine
and coarse, and each side by itself is resampled correctly.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .hilbert import curve_shape, hilbert_index
from .single import multinomial, systematic_at, uniform
from .weights import moments


def _with_living(weights: Tensor) -> Tensor:
    """Give a side whose weights are all zero the weights of the other side."""
    return torch.where(weights.sum(-1, keepdim=True) > 0, weights, weights.flip(-2))


def maximal(weights: Tensor, states: Tensor, generator: torch.Generator | None) -> Tensor:
    """Draw from the maximal coupling, in which both sides share an ancestor as often as possible.

    See Section 3.4 of Jasra, Kamatani, Osei and Zhou, "Multilevel particle filters: normalizing
    constant estimation".
    """
    weights = _with_living(weights)
    common = weights.amin(-2, keepdim=True)
    residual = weights - common
    overlap = common.sum(-1, keepdim=True)
    # Equal weights may sum to just under 1, and have no residual to draw from.
    apart = residual.sum(-1, keepdim=True).amin(-2, keepdim=True)
    shared = uniform(weights, common.shape, generator) * (overlap + apart) >= apart
    return torch.where(shared, multinomial(common, generator), multinomial(residual, generator))


def sorted_(weights: Tensor, states: Tensor, generator: torch.Generator | None) -> Tensor:
    """Sort both sides along the line or a Hilbert curve, and invert their CDFs at shared points."""
    weights = _with_living(weights)
    keys = states[..., 0] if states.shape[-1] == 1 else _along_curve(weights, states)
    order = keys.argsort(dim=-1, stable=True)
    offset = uniform(weights, (*weights.shape[:-2], 1, 1), generator)
    return order.gather(-1, systematic_at(weights.gather(-1, order), offset))


def _along_curve(weights: Tensor, states: Tensor) -> Tensor:
    """Return Hilbert indices, mapping both sides into the unit cube by the fine side's moments."""
    axes, bits = curve_shape(states.shape[-1])
    mean, variance = moments(weights[..., :1, :], states[..., :1, :, :axes])
    standard = (states[..., :axes] - mean[..., None, :]) / variance.sqrt()[..., None, :]
    cells = (standard.sigmoid().nan_to_num(0.5) * 2**bits).long().clamp(max=2**bits - 1)
    return hilbert_index(cells.unbind(-1), bits)
