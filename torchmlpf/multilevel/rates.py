"""Fits how the corrections fall with the level, and estimates the time step's bias from that."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

_FITTED = 4  # The tail is fitted to this many of the finest corrections.
_STEEP = 5.0  # Where a correction falls this many times faster than 2^α, the expansion fails.
_BROKEN_FALL = 1.8  # No correction of order 1/2 falls by more than this factor in one level.
_SLOWER = 0.8  # A measured order is believed where it is clearly below this share of theory's.
_SLOWEST = 0.2  # No measured order counts as lower, or the bias would have no bound.
_EXPANDED = 5  # The series is fitted to this many of the finest corrections.
_TERMS, _SCALES, _CHUNK = 8, 32, 1024
_RATIOS = 2.0 ** -np.arange(1, 8)  # the finest step, over that at which all terms are equally large
_LEANINGS = {True: 0.2, False: 0.8}  # the power of the scale in its prior, by smoothness
_NEIGHBOURS = 10  # So many quantities that are alike count as one independent one.
_WORST = 2.0  # Their biases are taken to be within this many times their root mean square.
_LEAST_NOISE = 1e-3  # No correction counts as known to a smaller share of itself than this.


@dataclass(frozen=True)
class Order:
    """What theory says of a scheme's bias.

    Attributes:
        alpha: the power of the step at which the bias falls.
        erratic: whether its sign and size vary between levels, as with a rough observed path.
        finest: the last level that exists, if the data set one.
        padded: whether to report the bias with a margin for its own error, which matters where the
            estimate has next to no noise.
        expands: whether it is a series in the step, if the model is smooth.
        smooth: whether the model is known to be, so that a slower order is unlikely.
        broken: whether it comes from a jump in the diffusion. It is then erratic on coarse levels
            only, and keeps its sign on fine ones.
        alike: whether the quantities are so many, and so much alike, that together they bound a
            bias which is lost in the noise of each.
        switched: whether it comes from a switch between two steps. Several levels in a row may
            then agree by chance, so all corrections count for its size.
    """

    alpha: float = 1.0
    erratic: bool = False
    finest: int | None = None
    padded: bool = False
    expands: bool = False
    smooth: bool = False
    broken: bool = False
    alike: bool = False
    switched: bool = False


class Tail:
    """Estimates the discretisation bias of a level from the corrections of several levels.

    A correction is modelled as `h^α (a + b h + c h²)` with some misfit, which grows on coarser
    levels; `b` and `c` are shrunk towards zero. So a sign change on the coarse levels bends the
    fit without misleading it, and the others steady a noisy finest correction.

    Args:
        corrections: `(n, ...)`, fine less coarse on consecutive levels that end at `top`.
        variances: the variances of those estimates, or 0 where they are not known.
    """

    def __init__(self, corrections: Tensor, variances: Tensor, top: int, order: Order) -> None:
        corrections, variances, count = corrections.detach().double(), variances.double(), None
        if slower := _slower_order(corrections, variances, order):
            # The noisier corrections above then come from rare events, and often show as 0 ± 0.
            alpha, count = slower
            order, top = dataclasses.replace(order, alpha=alpha), top - len(corrections) + count
        self.top, self.order = top, order
        self._corrections, self._variances = corrections[:count], variances[:count]

        count = _count_fitted(self._corrections, self._variances, order, _FITTED)
        finest = [v[-count:].flip(0).movedim(0, -1) for v in (self._corrections, self._variances)]
        below = torch.arange(finest[0].shape[-1]).to(finest[0])
        shrink = 2.0 ** (-order.alpha * below)
        usable = finest[0].isfinite() & finest[1].isfinite()
        y, noise = (torch.where(usable, finest[i] * shrink ** (i + 1), 0.0) for i in range(2))
        near = slice(0, _FITTED if order.erratic else 2)
        size = (y.square() - 4 * noise).clamp(min=0)[..., near].amax(-1) + noise[..., near].amin(-1)
        if self.order.switched:
            pairs = zip(self._corrections.flip(0), self._variances.flip(0), strict=True)
            clear = [
                (c.square() - 4 * v) / 4 ** (self.order.alpha * i) for i, (c, v) in enumerate(pairs)
            ]
            size = size.fmax(torch.stack(clear).nan_to_num(0.0, 0.0, 0.0).amax(0))
        self._size = torch.where(size > 0, size, y.square().amax(-1)).sqrt().clamp(min=1e-150)
        y, noise = y / self._size[..., None], noise / self._size[..., None].square()

        leading = 0.5 if order.erratic and not order.broken else 10.0
        prior = y.new_tensor([leading, 0.1, 0.0] if order.erratic else [leading, 0.5, 0.08])
        misfit = 0.7 if order.erratic else 0.03 * 2.0**below
        noise = torch.where(usable, noise + (misfit * y.abs().clamp(min=1)).square(), torch.inf)
        design = 2.0 ** (below[:, None] * torch.arange(3).to(y)) * prior
        precision = torch.eye(3).to(y) + torch.einsum(
            "ji,jk,...j->...ik", design, design, 1 / noise
        )
        covariance = torch.linalg.inv(precision)
        self._terms = prior * torch.einsum("...ik,...k->...i", covariance, (y / noise) @ design)
        self._terms = torch.where(usable[..., :1], self._terms, torch.nan)
        self._covariance = prior[:, None] * covariance * prior

    def bias(self, level: int) -> tuple[Tensor, Tensor]:
        """Estimate the value at `level` less the limit, and return the variance of that too."""
        skipped = max(level - self.top, 0)
        left = math.inf if self.order.finest is None else self.order.finest - self.top

        def series(rate: float) -> float:
            return (2.0 ** (-rate * skipped) - 2.0 ** (-rate * left)) / (2.0**rate - 1)

        sums = self._terms.new_tensor([series(self.order.alpha + i) for i in range(3)])
        rest, variance = self._terms @ sums, self._covariance @ sums @ sums
        if self.order.erratic:
            variance = variance + series(2 * self.order.alpha)
        measured = slice(len(self._corrections) - max(self.top - level, 0), None)
        rest = self._size * rest + self._corrections[measured].sum(0)
        return -rest, self._size.square() * variance + self._variances[measured].sum(0)


def _families(order: Order) -> list[tuple[float, float, float, float]]:
    """List the forms that the error may have, the one of theory first.

    Each has a prior weight, a first power, the spacing of its powers, and the size of a part
    that changes erratically between levels. A kink in a coefficient leaves order 1, and a
    discontinuity or an absorbing boundary order 1/2.
    """
    alpha, odds = order.alpha, 0.005 if order.smooth else 0.3
    others = [(odds, alpha, 0.5, 0.0), (odds, 1.0, 1.0, 0.2), (odds, 0.5, 0.5, 0.0)]
    return [(1.0, alpha, 1.0, 0.0), *others, *[(3 * odds, 1.0, 1.0, 0.0)] * (alpha > 1)]


class Expansion:
    """The posterior of the series in `h`, given some noisy corrections.

    Each coefficient is normal, and they fall by a common ratio. That ratio, their scale and the
    series' family are averaged over, so the bias that is left after extrapolation is small only if
    the corrections rule out every slower family. The approach is that of Oates, Karvonen,
    Teckentrup, Strocchi and Niederer, "Probabilistic Richardson extrapolation".

    Args:
        corrections, variances: `(n, Q)`, on consecutive levels that end at `top`.
    """

    def __init__(self, corrections: ndarray, variances: ndarray, top: int, order: Order) -> None:
        self._known = np.isfinite(corrections + variances).all(0)
        values, noise = (np.where(self._known, part, 0.0) for part in (corrections, variances))
        noise = np.sqrt(1.2 * noise + (_LEAST_NOISE * values) ** 2)  # A variance is an estimate.
        # All quantities take one profile of noise over the levels, and so share one decomposition.
        profile = (noise / noise.max(0).clip(min=1e-150)).mean(1).clip(min=1e-9)
        self._unit = (noise / profile[:, None]).max(0).clip(min=1e-150)
        self.top, self._levels = top, np.arange(top - len(values), top + 1)

        rows = np.repeat(_families(order), len(_RATIOS), 0)
        prior, self._first, spacing, self._erratic = rows.T
        higher = spacing[:, None] * np.arange(_TERMS)
        self._powers = self._first[:, None] + higher
        self._sizes = np.resize(_RATIOS, len(rows))[:, None] ** higher
        design = np.diff(self._errors(self._levels), axis=1) / profile[:, None]
        left, singular, self._right = np.linalg.svd(design)
        whitened = values / profile[:, None] / self._unit
        self._data = (left.swapaxes(1, 2) @ whitened).swapaxes(1, 2)

        steps = 2.0 ** (top - self._levels[1:])
        least = 0.3 * (profile / steps**order.alpha).min()
        most = 4 * ((np.abs(whitened).max(1) + 1) * profile / steps**0.5).max()
        self._squares = (
            np.geomspace(least, most, min(2 + int(math.log2(most / least)), _SCALES)) ** 2
        )
        self._spreads = 1 + singular[..., None] ** 2 * self._squares
        self._gains = singular[..., None] * self._squares / self._spreads
        self._log_prior = np.log(prior)[:, None] - 0.5 * np.log(self._spreads).sum(1)
        # The prior leans to a large scale, lest corrections lost in noise pass for small ones.
        self._log_prior += _LEANINGS[order.smooth] * np.log(self._squares) / 2
        self._posterior = functools.lru_cache(1)(self._posterior_from)

    def _posterior_from(self, first: int) -> ndarray:
        """Return `(hypotheses, quantities, scales)`: their probabilities, for some quantities."""
        squares = self._data[:, first : first + _CHUNK] ** 2
        logs = self._log_prior[:, None] - 0.5 * squares @ (1 / self._spreads)
        posterior = np.exp((logs - logs.max((0, 2), keepdims=True)).clip(min=-100))
        return posterior / posterior.sum((0, 2), keepdims=True)

    def _errors(self, levels: ndarray) -> ndarray:
        """Return `(hypotheses, levels, coefficients)`: each coefficient's part in the errors."""
        steps = 2.0 ** (self.top - levels)[:, None]
        own = (levels[:, None] == self._levels) * steps
        series = self._sizes[:, None] * steps ** self._powers[:, None]
        return np.concatenate([series, self._erratic[:, None, None] * own], -1)

    def bias(self, level: int, weights: Sequence[float]) -> tuple[ndarray, ndarray]:
        """Estimate a weighted sum less the limit, `(Q,)`, and return the variance of that too.

        Args:
            weights: those of the sum's terms, of which the last is on `level`.
        """
        by_level = -np.diff(weights, append=0.0)
        levels = np.arange(level + 1 - len(weights), level + 1)[by_level != 0]
        by_level = by_level[by_level != 0]
        wanted = (self._right @ (by_level @ self._errors(levels))[..., None])[..., 0]
        seen, unseen = np.split(wanted, [self._spreads.shape[1]], 1)
        is_beyond = (levels > self.top) | (levels < self._levels[0])
        beyond = (by_level * 2.0 ** (self.top - levels))[is_beyond]
        free = (unseen**2).sum(1) + self._erratic**2 * (beyond @ beyond)
        uncertainty = self._squares * (
            free[:, None] + (seen[..., None] ** 2 / self._spreads).sum(1)
        )
        moments = []
        for first in range(0, len(self._unit), _CHUNK):
            means = (self._data[:, first : first + _CHUNK] * seen[:, None]) @ self._gains
            posterior = self._posterior(first)
            square = np.einsum("hqs,hqs->q", means**2 + uncertainty[:, None], posterior)
            moments.append([np.einsum("hqs,hqs->q", means, posterior), square])
        mean, square = np.where(self._known, np.concatenate(moments, 1), np.nan)
        return self._unit * mean, self._unit**2 * (square - mean**2).clip(min=0)


class Bias:
    """Estimates the time step's bias in any sum of levels, from the corrections of several.

    A plain sum of the first order is judged by its `Tail`. One that relies on a higher order is
    judged by its `Expansion`, which takes no order on trust.

    Args:
        corrections: `(n, ...)`, fine less coarse on consecutive levels that end at `top`.
        variances: the variances of those estimates, or 0 where they are not known.
    """

    def __init__(self, corrections: Tensor, variances: Tensor, top: int, order: Order) -> None:
        self._measured, self.top, self.order = (corrections, variances), top, order

    @functools.cached_property
    def _tail(self) -> Tail:
        return Tail(*self._measured, self.top, self.order)

    @functools.cached_property
    def _expansion(self) -> Expansion:
        count = _count_fitted(*self._measured, self.order, _EXPANDED)
        parts = (part[-count:].detach().double().cpu().numpy() for part in self._measured)
        values, variances = (part.reshape(len(part), -1) for part in parts)
        return Expansion(values, variances, self.top, self.order)

    def is_expanded(self, weights: Sequence[float]) -> bool:
        """Tell whether a sum with these weights is judged by the `Expansion`."""
        variances = self._measured[1]
        if any(weight != 1 for weight in weights):
            return True
        is_high = self.order.expands and self.order.alpha > 1 and len(variances) > 2
        return is_high and not variances.is_meta and bool(variances.any())

    def moments(self, level: int, weights: Sequence[float]) -> tuple[Tensor, Tensor]:
        """Estimate a sum less the limit, and return the variance of that too.

        Args:
            weights: those of the sum's terms, of which the last is on `level`.
        """
        if self.is_expanded(weights):
            like, found = self._measured[0][0], self._expansion.bias(level, weights)
            mean, variance = (torch.from_numpy(v).to(like.device).view(like.shape) for v in found)
        else:
            mean, variance = self._tail.bias(level)
        if not self.order.alike:
            return mean, variance
        size, sd = mean.abs(), variance.sqrt()
        most = _joint_bound(*self._measured, self.top - level, self.order).fmax(size - 2 * sd)
        share = (most / (size + sd)).nan_to_num(1.0).clamp(max=1)
        return share * mean, share.square() * variance

    def reported(self, level: int, weights: Sequence[float], stderr: Tensor | None) -> Tensor:
        """Return the bias to report. An erratic one is given its root mean square size.

        A padded one grows until, with two of the estimate's `stderr`, it covers its own error.
        """
        bias, variance = self.moments(level, weights)
        if self.order.erratic:
            return (bias.square() + variance).sqrt().copysign(bias)
        if stderr is None or not (self.order.padded or self.is_expanded(weights)):
            return bias
        noise = stderr.detach()
        return bias + (2 * ((noise.square() + variance).sqrt() - noise)).copysign(bias)


def _joint_bound(corrections: Tensor, variances: Tensor, below: int, order: Order) -> Tensor:
    """Bound each quantity's bias, `below` levels under the top, by the mean square over them all.

    In units of its noise, that mean square is known far better than any one correction. A level's
    bound falls on finer levels as theory says, unless they clearly show more.
    """
    unit = variances.mean(0)
    known = (unit > 0) & corrections.isfinite().all(0)
    if not known.any():
        return torch.full_like(unit, torch.inf)
    squares, noise = ((v / unit)[:, known].mean(1) for v in (corrections.square(), variances))
    error = noise * math.sqrt(2 * _NEIGHBOURS / int(known.sum()))
    least = (squares - noise - 2 * error).clamp(min=0).sqrt().tolist()
    most = ((squares - noise).clamp(min=0) + error).sqrt().tolist()
    fall, bound, bounds = 2.0**-order.alpha, math.inf, []
    for low, high in zip(least, most, strict=True):
        bound = max(min(fall * bound, high), low)
        bounds.append(bound)
    rest = bound * fall ** max(-below, 0) * fall / (1 - fall)
    rest += sum(bounds[len(bounds) - below :]) if below > 0 else 0.0
    return _WORST * rest * unit.sqrt()


def _count_fitted(corrections: Tensor, variances: Tensor, order: Order, most: int) -> int:
    """Count the finest corrections, up to `most`, that lie where the expansion holds."""
    if order.erratic or corrections.is_meta:
        return most
    size, noise = (part[::-1] for part in _sizes(corrections, variances))
    shrink = 2.0 ** (-order.alpha * np.arange(len(size)))
    with np.errstate(all="ignore"):
        finer = np.maximum.accumulate((size + 2 * noise) * shrink)[: most - 1][: len(size) - 1]
        steep = (((size - 2 * noise) * shrink)[1:most] > _STEEP * finer).tolist()
    # One steep fall at the top may be a change of sign, which the fit should see.
    if True not in steep[1:]:
        return most
    return 1 if all(steep[:2]) else steep.index(True, 1) + 1


@np.errstate(all="ignore")
def _sizes(corrections: Tensor, variances: Tensor) -> tuple[ndarray, ndarray]:
    """Return the root mean square of each level's corrections, and that of their noise."""
    values, noise = (
        part.detach().cpu().numpy().reshape(len(part), -1) for part in (corrections, variances)
    )
    return np.sqrt(np.square(values).mean(-1)), np.sqrt(noise.mean(-1))


def _slower_order(corrections: Tensor, variances: Tensor, order: Order) -> tuple[float, int] | None:
    """Measure the order, if it is clearly below theory's, and count the corrections that show it.

    Theory assumes smooth coefficients. At an absorbing boundary, say, the order is only 1/2, and
    order 1 would put the bias at less than half its size.
    """
    if order.erratic or len(corrections) < 3 or corrections.is_meta:
        return None
    size, noise = _sizes(corrections, variances)
    sharp = np.flatnonzero((size > 5 * noise) & (noise > 0))
    if len(sharp) < 3 or sharp[-3] != sharp[-1] - 2:
        return None
    first, last = int(sharp[-3]), int(sharp[-1])
    if not all((corrections[i] * corrections[i + 1]).sum() > 0 for i in range(first, last)):
        return None
    # Noisier corrections on finer levels still have their say. So has the latest rate alone, which
    # is already near theory's where the slow fall belongs only to the coarse levels.
    levels = np.arange(len(size))
    rate, error = fit_rate(levels[first:], size[first:], noise[first:])
    latest = math.log2(size[last - 1] / size[last])
    if not max(rate + 2 * error, latest) < _SLOWER * order.alpha:
        return None
    # A discontinuity halves the order, and the coarse levels fall a little more slowly still. To
    # extrapolate their own rate would call for levels far finer than are needed.
    half = order.alpha / 2
    least = half if rate + 2 * error > 0.6 * half else _SLOWEST
    return min(max(rate, latest, least), order.alpha), last + 1


def is_falling(corrections: Tensor, variances: Tensor, order: Order) -> bool:
    """Tell whether the last correction falls at about the expected rate, or is lost in noise."""
    size, noise = _sizes(corrections, variances)
    if not order.erratic and size[-2] > _STEEP * 2**order.alpha * (size[-1] + 3 * noise[-1]):
        return False
    # Where order 1/2 is due, a fall of order 1 may be on its way to a change of sign.
    if order.broken and (size[:-1] > _BROKEN_FALL * (size + 2 * noise)[1:])[-2:].any():
        return False
    earlier = size[-3:-1].max() if order.erratic else size[-2]
    return bool(
        size[-1] <= np.maximum(2 ** (-0.4 * min(order.alpha, 1)) * earlier, 2.5 * noise[-1])
    )


def is_resolved(corrections: Tensor, variances: Tensor, order: Order) -> bool:
    """Tell whether the last two corrections stand clear of their noise and agree in sign."""
    size, noise = _sizes(corrections, variances)
    aligned = order.erratic or (corrections[-1] * corrections[-2]).sum() > 0
    return bool(aligned and (size > 2.5 * noise)[-2:].all())


@np.errstate(all="ignore")
def is_growing(corrections: Tensor, variances: Tensor) -> bool:
    """Tell whether the last correction is, beyond doubt, no smaller than the two before it."""
    size, noise = _sizes(corrections, variances)
    return len(size) > 2 and bool(size[-1] - 3 * noise[-1] > 0.9 * (size + noise)[-3:-1].max())


def fit_rate(levels: ndarray, values: ndarray, errors: ndarray) -> tuple[float, float]:
    """Fit the `rate` in `values ∝ 2^(-rate level)`, and return it with its standard error.

    The error allows for the values' own `errors`, and for their scatter about a straight line.
    Both are NaN without two values that stand clear of their errors.
    """
    clear = values > 2 * errors
    if clear.sum() < 2:
        return math.nan, math.nan
    x, y = levels[clear].astype(float), np.log2(values[clear])
    # The floor keeps a very precise coarse level, not yet on the line, from deciding the slope.
    spread = errors[clear] / values[clear] / math.log(2)
    weights = 1 / (spread**2 + 0.05**2)
    x = x - np.average(x, weights=weights)
    gain = weights * x / (weights @ x**2)
    slope = gain @ y
    residuals = y - np.average(y, weights=weights) - slope * x
    scatter = residuals @ residuals / max(len(x) - 2, 1)
    return float(-slope), float(np.sqrt(max(gain**2 @ spread**2, gain @ gain * scatter)))
