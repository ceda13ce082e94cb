"""These functions give the logarithms of the regularised incomplete gamma and beta functions.

torch has no incomplete beta function, and its incomplete gamma function underflows and has no
gradient in the shape. On the log or the logit scale both densities are log-concave. The side that
lies away from the mode is thus the integral of a falling function, which one Gauss-Legendre rule
takes at any depth in the tail. No branch depends on the data, so the code can be traced.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
_DEPTH = 32.0  # An integral ends where the log-density has fallen by this much.


def _log_integral(fall: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
    """Return the log of the integral of `exp(-fall(s))` over `s > 0`, with the shape of `like`.

    `fall` is convex and rises from 0. Its argument has one more axis than `like`, at the end.
    """
    with torch.no_grad():  # This bisects for the end, on the log scale.
        end = torch.full_like(like, 2.0**64)[..., None]
        for halving in range(12):
            nearer = end * 2.0 ** -(64 / 2**halving)
            end = torch.where(fall(nearer) < _DEPTH, end, nearer)
    # Squaring the nodes crowds them near 0, where a long, flat tail has all its curvature.
    roots = (_NODES + 1) / 2
    nodes, weights = (like.new_tensor(v.tolist()) for v in (roots**2, roots * _WEIGHTS))
    total = (weights * (-fall(end * nodes)).exp()).sum(-1)
    return total.clamp(min=1e-300).log() + end[..., 0].log()


def _or_complement(log_p: Tensor, keep: Tensor) -> Tensor:
    return torch.where(keep, log_p, (-log_p.where(~keep, -math.inf).exp()).log1p())


def log_gamma_tail(a: Tensor, x: Tensor, above: Tensor) -> Tensor:
    """Return `log P(X ≤ x)`, or `log P(X > x)` where `above`, for `X ~ Gamma(a, 1)`."""
    zero, endless = x == 0, x == math.inf
    x = x.where(~(zero | endless), 1.0)
    right = x > a
    sign = (2 * right.to(x.dtype) - 1)[..., None]

    def fall(s: Tensor) -> Tensor:
        return x[..., None] * (sign * s).clamp(max=700).expm1() - a[..., None] * sign * s

    log_density = a * x.log() - x - a.lgamma()
    value = _or_complement(log_density + _log_integral(fall, log_density), right == above)
    return torch.where(zero | endless, (zero == above).to(x.dtype).log(), value)


def log_beta_tail(a: Tensor, b: Tensor, logit: Tensor, above: Tensor) -> Tensor:
    """Return `log P(X ≤ x)`, or `log P(X > x)` where `above`, for `X ~ Beta(a, b)`.

    `logit` is that of `x`, which keeps both ends of the interval precise.
    """
    zero, one = logit == -math.inf, logit == math.inf
    logit = logit.where(~(zero | one), 0.0)
    right = logit > a.log() - b.log()
    a, b, logit = b.where(right, a), a.where(right, b), torch.where(right, -logit, logit)
    p = logit.sigmoid().clamp(max=1 - 2.0**-53)[..., None]

    def fall(s: Tensor) -> Tensor:
        return a[..., None] * s + (a + b)[..., None] * (p * (-s).expm1()).log1p()

    log_beta = a.lgamma() + b.lgamma() - (a + b).lgamma()
    log_density = a * logsigmoid(logit) + b * logsigmoid(-logit) - log_beta
    value = _or_complement(log_density + _log_integral(fall, log_density), right == above)
    return torch.where(zero | one, (zero == above).to(logit.dtype).log(), value)
