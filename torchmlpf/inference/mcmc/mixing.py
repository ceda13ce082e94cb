"""Mixing diagnostics, which take draws `(chains, n, K)` and return results `(K,)`.

They follow Vehtari, Gelman, Simpson, Carpenter and Bürkner, "Rank-normalization, folding, and
localization: an improved R-hat for assessing convergence of MCMC".
"""

from __future__ import annotations

import math

import numpy as np
import torch


def _halves(draws: np.ndarray) -> np.ndarray:
    """Split each chain in two, so that a trend within it shows as a difference between chains."""
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def effective_size(draws: np.ndarray) -> np.ndarray:
    """Return the effective sample size of the mean, by Geyer's initial monotone sequence.

    For a constant quantity it is the number of draws.
    """
    halves = _halves(draws)
    n, total = halves.shape[1], halves.shape[0] * halves.shape[1]
    means = halves.mean(1, keepdims=True)
    size = 1 << (2 * n).bit_length()
    power = np.square(np.abs(np.fft.rfft(halves - means, size, axis=1))).mean(0)
    covariance = np.fft.irfft(power, size, axis=0)[:n] / n
    variance = covariance[0] + means[:, 0].var(0, ddof=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        correlation = 1 - (covariance[0] * n / (n - 1) - covariance) / variance
    correlation[0] = 1
    pairs = correlation[: n - 1 : 2] + correlation[1::2]
    time = 2 * np.minimum.accumulate(pairs.clip(min=0)).sum(0) - 1
    return total / np.where(variance == 0, 1.0, np.maximum(time, 1 / math.log10(max(total, 10))))


def variance_of_mean(draws: np.ndarray) -> np.ndarray:
    """Return the squared Monte Carlo error of the mean of all draws."""
    return draws.reshape(-1, draws.shape[-1]).var(0, ddof=1) / effective_size(draws)


def r_hat(draws: np.ndarray) -> np.ndarray:
    """Return the larger rank-normalised R-hat of the draws and their distances from the median."""
    halves = _halves(draws)
    folded = np.abs(halves - np.median(halves, (0, 1)))
    return np.fmax(*(_scale_reduction(_normal_scores(part)) for part in (halves, folded)))


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Rank-normalise the draws. Ties, which every rejection makes, share their mean rank."""
    columns = torch.from_numpy(draws.reshape(-1, draws.shape[-1]).T.copy())
    ordered = columns.sort().values
    below, through = (torch.searchsorted(ordered, columns, right=side) for side in (False, True))
    ranks = (below + through + 1).double() / 2
    scores = torch.special.ndtri((ranks - 0.375) / (columns.shape[1] + 0.25))
    return scores.numpy().T.reshape(draws.shape)


def _scale_reduction(draws: np.ndarray) -> np.ndarray:
    n, within = draws.shape[1], draws.var(1, ddof=1).mean(0)
    between = draws.mean(1).var(0, ddof=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.where(between > 0, np.sqrt((n - 1) / n + between / within), 1.0)
