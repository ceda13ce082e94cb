"""A sign and a logarithm represent numbers that are too large or too small for a float."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True)
class Signed:
    """This holds `sign * exp(log_abs)` elementwise in float64. Zero is `Signed(0, -inf)`.

    It can hold numbers that are too large or too small for a float, and is indexed as a tensor is.
    `sign` and `log_abs` are its attributes.
    """

    sign: Tensor
    log_abs: Tensor

    @property
    def value(self) -> Tensor:
        """Return the plain number, which underflows for the likelihood of a long series."""
        return self.sign * self.log_abs.exp()

    def __getitem__(self, index: Any) -> Signed:
        return Signed(self.sign[index], self.log_abs[index])

    def __repr__(self) -> str:
        if self.sign.ndim:
            return f"Signed(shape={tuple(self.sign.shape)})"
        return f"{'-' if self.sign < 0 else '+'}exp({self.log_abs.item():.6g})"


def scaled(factor: Tensor | float, log_scale: Tensor) -> Signed:
    """Return `factor * exp(log_scale)`. A scale of zero gives zero, whatever the factor."""
    factor = torch.as_tensor(factor, dtype=torch.float64, device=log_scale.device)
    zero = (log_scale == -torch.inf) | (factor == 0)
    factor = torch.where(zero, 1.0, factor)
    sign = torch.where(factor.isnan(), factor, factor.sign())
    log_abs = factor.abs().log() + log_scale
    return Signed(torch.where(zero, 0.0, sign), torch.where(zero, -torch.inf, log_abs))


def total(terms: Signed, dim: int = 0) -> Signed:
    """Return the sum of `terms` along `dim`, without overflow or underflow."""
    top = terms.log_abs.detach().amax(dim, keepdim=True)
    top = torch.where(top.isfinite(), top, 0.0)
    return scaled((terms.sign * (terms.log_abs - top).exp()).sum(dim), top.squeeze(dim))


def stack(terms: Sequence[Signed]) -> Signed:
    return Signed(torch.stack([t.sign for t in terms]), torch.stack([t.log_abs for t in terms]))
