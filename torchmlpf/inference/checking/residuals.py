"""Turns a sample of a row's predictive law into the row's residual, and its standard error.

A residual is the normal score of the probability of a lower value. It is worked out from the
smaller of the two tails, in logarithms, so that it stays finite far from the prediction.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from statistics import NormalDist

import torch
from torch import Tensor

_LOG_2PI = math.log(2 * math.pi)
_FEWEST = 10  # A tail that fewer particles than this carry is likely to be far too small.
_INNER, _OUTER_DRAWS = 0.1, 20  # A tail is extrapolated through this quantile and this draw.


@dataclass(frozen=True)
class Tails:
    """Estimates of the probability on one side of the data, for `n` rows of `k` columns.

    Attributes:
        logs: `(n, R, k)`, the logarithm of each replicate's estimate.
        carriers: `(n, k)`, the effective number of particles that the pooled estimate rests on.
    """

    logs: Tensor
    carriers: Tensor

    @staticmethod
    def of(log_terms: Tensor) -> Tails:
        """Average the particles' own log-probabilities, `(n, R, N, k)`."""
        top = log_terms.amax((1, 2), keepdim=True).clamp(min=-1e300)
        terms = (log_terms - top).exp_()
        means = terms.mean(2)
        carriers = (means.mean(1).square() / terms.square_().mean((1, 2))).nan_to_num(0.0)
        return Tails(means.log() + top[:, 0], carriers * terms.shape[1] * terms.shape[2])

    @staticmethod
    def counted(draws: Tensor, points: Tensor, jitter: Tensor) -> tuple[Tails, Tensor, Tensor]:
        """Count the draws `(n, R, N, k)` on the rarer side of the data, and say if that is above.

        A draw that equals the data counts as below them by the share `jitter`, `(n, k)`. The last
        result is the share of such draws.
        """
        size, share = draws.shape[2], jitter[:, None]
        less, equal = (draws < points).sum(2), (draws == points).sum(2)
        above = (less + share * equal).mean(1) > size / 2
        beyond = torch.where(above[:, None], size - less - equal, less)
        part = torch.where(above[:, None], 1 - share, share)
        total, squares = beyond + part * equal, beyond + part.square() * equal
        carriers = (total.sum(1).square() / squares.sum(1)).nan_to_num(0.0)
        return Tails((total / size).log(), carriers), above, (equal / size).mean(1)

    @property
    def pooled(self) -> Tensor:
        return self.logs.logsumexp(1) - math.log(self.logs.shape[1])


def normal_score(log_p: Tensor) -> Tensor:
    """Return the standard normal quantile at `exp(log_p)`, also where that would underflow."""
    far = (-2 * log_p).clamp(min=1.0, max=1e300)
    asymptotic = -(far - _LOG_2PI - far.log()).sqrt().where(log_p > -math.inf, math.inf)
    return torch.where(log_p < -690, asymptotic, torch.special.ndtri(log_p.exp()))


def anchors(size: int) -> tuple[float, ...]:
    """Return the probabilities of the five quantiles by which a sample's tails are extended."""
    outer = min(_OUTER_DRAWS / size, _INNER / 4)
    return outer, _INNER, 0.5, 1 - _INNER, 1 - outer


def residuals(
    tails: Tails, above: Tensor, points: Tensor, quantiles: Tensor, size: int
) -> tuple[Tensor, Tensor]:
    """Return the residuals `(n, k)` and their standard errors, if there are several replicates.

    Beyond the last particles, their estimate of a tail falls only as fast as the observation's own
    noise, which may be none. There the residual is extrapolated too, and the milder one is kept.

    Args:
        points: `(n, k)`, the data.
        quantiles: `(5, n, k)`, those of the `size` draws at their `anchors`.
    """
    pooled, replicates = tails.pooled, tails.logs.shape[1]
    depth = -normal_score(pooled)
    spread = ((tails.logs - pooled[:, None]).exp() - 1).square().sum(1) / (replicates - 1)
    # This is the ratio of the tail to the density, by which an error in its logarithm shrinks.
    mills = torch.special.erfcx(depth / math.sqrt(2)) * math.sqrt(math.pi / 2)
    error = (spread / replicates).sqrt() * mills

    outwards = torch.where(above, quantiles[2:], -quantiles[:3].flip(0)).double()
    extended, share = _extrapolated(torch.where(above, points, -points), outwards, size)
    is_thin = tails.carriers < _FEWEST
    depth = torch.where(is_thin, depth.minimum(extended), depth)
    error = torch.where(is_thin, error.nan_to_num(0.0).maximum(share * depth), error)
    return torch.where(above, depth, -depth), error


def _extrapolated(points: Tensor, quantiles: Tensor, size: int) -> tuple[Tensor, float]:
    """Extend a sample's normal quantile plot up to `points`. Also give its slope's relative error.

    The extension is a line, as for a Gaussian law. If the three upper `quantiles` bend by more than
    their noise it is a parabola, as for an exponential tail, such as a random volatility gives.
    """
    normal, rare, (median, inner, outer) = NormalDist(), anchors(size)[0], quantiles
    near, far = -normal.inv_cdf(_INNER), -normal.inv_cdf(rare)
    noise = math.sqrt(rare / size) / normal.pdf(far) / (far - near)
    slope = (outer - inner) / (far - near)
    growth = (1 - (inner - median) / (near * slope)).nan_to_num(0.0).clamp(min=1e-9)
    bend = (growth - (3 * noise) ** 2 / growth).clamp(min=0) / far
    beyond = ((points - outer) / slope).nan_to_num(0.0, math.inf).clamp(min=0)
    linear = 1 + bend * (far - near)
    further = 2 * beyond / (linear + (linear.square() + 4 * bend * beyond).sqrt())
    return far + further.where(beyond.isfinite(), math.inf), noise
