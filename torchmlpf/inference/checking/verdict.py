"""Tests whether residuals are independent and standard normal, as they are under the true model.

Each column has its own tests, since the columns of one row may be correlated. The series of a list
are pooled. The p-values are joined by Šidák's rule, which for small ones is Bonferroni's.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy import ndarray

FALSE_ALARMS = 0.01
_CLIP = 5.0  # in standard deviations of the bulk of the residuals
_FEWEST = 8  # Fewer residuals are tested only for their level, their spread and outliers.
_SHORT_LAGS, _LONGEST_LAG = 10, 400


@dataclass(frozen=True)
class Finding:
    """A test's p-value, and the words for what it has found if that is small."""

    p_value: float
    words: str


@dataclass(frozen=True)
class Verdict:
    """The joint p-value, which is NaN without residuals, and what failed, the worst first."""

    p_value: float
    faults: tuple[str, ...]


def judge(residuals: ndarray, times: ndarray, names: Sequence[str]) -> Verdict:
    """Test the residuals `(S, T, k)` of `S` series, whose rows are at the `times`, `(S, T)`."""
    found = [
        (finding.p_value, f"{name}: " * (len(names) > 1) + finding.words)
        for name, column in zip(names, np.moveaxis(residuals, -1, 0), strict=True)
        for finding in _findings(column, times)
    ]
    if not found:
        return Verdict(math.nan, ())
    adjusted = [(_among(p, len(found)), words) for p, words in sorted(found, key=lambda f: f[0])]
    return Verdict(adjusted[0][0], tuple(words for p, words in adjusted if p < FALSE_ALARMS))


def _among(p_value: float, tests: int) -> float:
    """Return the chance that the least of so many independent p-values is as small as this."""
    return -math.expm1(tests * math.log1p(-p_value)) if p_value < 1 else 1.0


def _findings(column: ndarray, times: ndarray) -> list[Finding]:
    seen = ~np.isnan(column)
    if not seen.any():
        return []
    clipped = _clipped(column)
    values, count = clipped[seen], int(seen.sum())
    mean, farthest = values.mean(), column[seen][np.abs(column[seen]).argmax()]
    side = "above" if mean > 0 else "below"
    found = [
        Finding(_two_sided(mean * math.sqrt(count)), f"the data lie {side} the predictions"),
        Finding(_among(_two_sided(farthest), count), f"an outlier of {farthest:+.1f}"),
    ]
    if count > 1:
        lower, upper = _chi_squared(count * values.var(), count - 1)
        width = "narrow" if upper < lower else "wide"
        found.append(Finding(2 * min(lower, upper), f"the predictions are too {width}"))
    if count >= _FEWEST and values.std() > 0:
        found += [_shape(values), *_serial(clipped), *_cycle(values, times[seen])]
    return found


def _clipped(column: ndarray) -> ndarray:
    """Pull in the wildest residuals, so that one outlier sets off no test but its own."""
    column = column.clip(-1e9, 1e9)
    if not len(values := column[~np.isnan(column)]):
        return column
    centre = np.median(values)
    reach = _CLIP * max(1.48 * float(np.median(np.abs(values - centre))), 1.0)
    return column.clip(centre - reach, centre + reach)


def _two_sided(z: float) -> float:
    return math.erfc(abs(z) / math.sqrt(2))


def _chi_squared(value: float, freedom: int) -> tuple[float, float]:
    """Return the probabilities below and above a value."""
    a, x = torch.tensor([freedom / 2, value / 2], dtype=torch.float64, device="cpu")
    return float(torch.special.gammainc(a, x)), float(torch.special.gammaincc(a, x))


def _shape(values: ndarray) -> Finding:
    """Apply Anderson and Darling's test of a normal law whose mean and variance are estimated.

    The p-value is the approximation of D'Agostino and Stephens for its upper tail.
    """
    count, z = len(values), np.sort(values - values.mean()) / values.std(ddof=1)
    below, above = (torch.special.log_ndtr(torch.from_numpy(v)).numpy() for v in (z, -z))
    statistic = -count - (2 * np.arange(count) + 1) @ (below + above[::-1]) / count
    statistic = min(statistic * (1 + 0.75 / count + 2.25 / count**2), 100.0)
    p_value = min(math.exp(1.2937 - 5.709 * statistic + 0.0186 * statistic**2), 1.0)
    skew, excess = (z**3).mean(), (z**4).mean() - 3
    if skew**2 / 6 > excess**2 / 24:
        return Finding(p_value, f"a skew to the {'right' if skew > 0 else 'left'}")
    return Finding(p_value, f"{'heavy' if excess > 0 else 'light'} tails")


def _lagged_sums(values: ndarray, lags: int) -> ndarray:
    """Sum the products of the values `(S, T)` that lie 1 to `lags` rows apart in one series."""
    size = 1 << (values.shape[1] + lags).bit_length()
    return np.fft.irfft((np.abs(np.fft.rfft(values, size)) ** 2).sum(0), size)[1 : lags + 1]


def autocorrelation(column: ndarray, lags: int) -> tuple[ndarray, ndarray, ndarray]:
    """Return the autocorrelations within series `(S, T)`, with z-scores and numbers of pairs.

    Each z-score is scaled by its own terms, so that a changing spread does not inflate it.
    """
    seen = ~np.isnan(column)
    centred = np.where(seen, _clipped(column), 0.0)
    centred = np.where(seen, centred - centred.sum() / max(seen.sum(), 1), 0.0)
    products, squares, pairs = (_lagged_sums(v, lags) for v in (centred, centred**2, 1.0 * seen))
    pairs, variance = pairs.round(), (centred**2).sum() / max(seen.sum(), 1)
    with np.errstate(all="ignore"):
        found = products / (pairs * variance), products / np.sqrt(squares.clip(min=1e-12))
    return np.where(pairs > 0, found[0], np.nan), np.where(pairs > 0, found[1], np.nan), pairs


def _serial(column: ndarray) -> list[Finding]:
    """Test the first lag, the first few together, and the worst of all, which may be a season."""
    lags = min(max(column.shape[1] // 2, 1), _LONGEST_LAG)
    correlations, z, _ = autocorrelation(column, lags)
    tested, short = np.isfinite(z), z[:_SHORT_LAGS][np.isfinite(z[:_SHORT_LAGS])]
    if not tested.any():
        return []
    first, worst = int(tested.argmax()), int(np.nanargmax(np.abs(z)))
    p_values = [_two_sided(z[first]), _among(_two_sided(z[worst]), int(tested.sum()))]
    if len(short):
        p_values.append(_chi_squared(short @ short, len(short))[1])
    lag = first if p_values[0] == min(p_values) else worst
    words = f"an autocorrelation of {correlations[lag]:+.2f} at lag {lag + 1}"
    return [Finding(_among(min(p_values), len(p_values)), words)]


def _cycle(values: ndarray, times: ndarray) -> list[Finding]:
    """Test the highest peak of the periodogram of Lomb and Scargle, which allows uneven times."""
    gaps = np.diff(np.unique(times))
    if len(gaps) < 3:
        return []
    count, span = len(values), float(np.ptp(times))
    spacing = max(float(np.median(gaps)), span / (4 * count))
    cells = np.rint((times - times.min()) / spacing).astype(int)
    size, centred = 2 * (int(cells.max()) + 1), values - values.mean()
    sums = np.fft.fft(np.bincount(cells, centred, size))[1 : size // 2]
    doubled = np.fft.fft(np.bincount(cells, None, size))[2 : size - 1 : 2]
    # This is the share of the variance that a sine and a cosine of each frequency explain.
    explained = 2 * (count * np.abs(sums) ** 2 - (doubled.conj() * sums**2).real)
    explained /= (count**2 - np.abs(doubled) ** 2).clip(min=1e-6 * count**2) * (centred @ centred)
    peak = int(explained.argmax())
    p_value = _among(max(1 - explained[peak], 0.0) ** ((count - 3) / 2), len(explained))
    period = size * spacing / (peak + 1)
    words = f"a cycle with a period near {period:.3g}" if period < span / 1.5 else "a slow drift"
    return [Finding(p_value, words)]
