"""`dY = Y dX` with symmetric truncated stable `X`, and closed-form option prices.

The measure is `scale |x|^(-1 - index)` on `|x| <= cutoff <= 1`, dates are one unit of time apart,
and level `l` keeps the largest jumps, which arrive at rate `2**l`. Then `log Y` is a compound
Poisson process, so its transition is a convolution. Each `levy_` function takes `index`, `scale`
and `cutoff` as keywords.
"""

import math

import numpy as np
from scipy.signal import fftconvolve
from scipy.stats import norm, poisson

from tests.oracles.common import collect, moments, scatter, weigh

_SPACING = 0.004  # of the grid of log Y
_BELOW, _ABOVE = 10_000, 3_000  # its nodes on either side of the start
_LOG_GRID = _SPACING * np.arange(-_BELOW, _ABOVE + 1)


def levy_threshold(level, *, index=0.5, scale=1.0, cutoff=1.0):
    """The size of the smallest jump that a level keeps."""
    return (2**level * index / (2 * scale) + cutoff**-index) ** (-1 / index)


def levy_mean_square_difference(level, *, index=0.5, scale=1.0, cutoff=1.0):
    """`E (Y_1^level - Y_1^(level - 1))²`, from `Y_0 = 1`."""

    def second_moment(level):
        smallest = levy_threshold(level, index=index, scale=scale, cutoff=cutoff)
        power = 2 - index
        return math.exp(2 * scale * (cutoff**power - smallest**power) / power)

    return second_moment(level) - second_moment(level - 1)


def _kernel(level, tilt, *, index=0.5, scale=1.0, cutoff=1.0):
    """The law of a unit of time's change `d` in `log Y`, on `_LOG_GRID`, times `exp(tilt d)`."""
    if cutoff > 1:
        raise ValueError("A cutoff above 1 lets Y change sign.")
    smallest, size = levy_threshold(level, index=index, scale=scale, cutoff=cutoff), 2**16
    rates = np.zeros(size)
    for sign in (1, -1):
        low = abs(math.log1p(sign * smallest))
        high = abs(math.log(max(1 + sign * cutoff, math.exp(_LOG_GRID[0]))))
        edges = sign * np.union1d(np.geomspace(low, high, 8000), np.arange(low, high, _SPACING / 4))
        masses = -np.diff(scale * np.abs(np.expm1(edges)) ** -index / index)
        middles = (edges[1:] + edges[:-1]) / 2
        masses = masses * np.exp(tilt * middles)
        nodes, weights = scatter(middles / _SPACING + size // 2, masses, size, 4)
        rates += np.bincount(nodes.ravel(), weights.ravel(), size)
    law = np.fft.irfft(np.exp(np.fft.rfft(np.fft.ifftshift(rates)) - 2**level))
    return np.roll(law, _BELOW)[: len(_LOG_GRID)]


def _advance(masses, kernel):
    return fftconvolve(masses, kernel)[_BELOW : _BELOW + len(masses)]


def levy_filter(values, level, *, start=1.0, variance=1.0, functional=None, **measure):
    """Filter `values`, `(T,)`, observed as `N(y, variance)`. `functional` must grow slowly.

    Rounding leaves about 1e-17 on every node up to `exp(12) start`, which `exp(y)` would blow up.
    """
    kernel, states = _kernel(level, 0.0, **measure), start * np.exp(_LOG_GRID)
    wanted = states if functional is None else functional(states)
    masses, rows = (_LOG_GRID == 0).astype(float), []
    for y in np.asarray(values, dtype=float).ravel():
        masses, increment = _advance(masses, kernel), 0.0
        masses[0] += 1 - masses.sum()  # what falls off the grid is as good as zero
        if not np.isnan(y):
            masses, increment = weigh(masses, norm.logpdf(y, states, math.sqrt(variance)))
        rows.append((increment, *moments(masses, wanted)))
    return collect(rows)


def levy_barrier_price(level, *, dates, strike=1.25, upper=5.0, lower=0.0, start=1.0, **measure):
    """`E (Y_n - strike)⁺`, over the paths that lie between the barriers at all `n` dates."""
    # Tilting by sqrt(y) keeps the paths that pay above the transform's rounding error.
    kernel = _kernel(level, 0.5, **measure)
    alive = np.clip((math.log(upper / start) - _LOG_GRID) / _SPACING + 0.5, 0, 1)
    if lower > 0:
        alive *= np.clip((_LOG_GRID - math.log(lower / start)) / _SPACING + 0.5, 0, 1)
    masses = (_LOG_GRID == 0).astype(float)
    for _ in range(dates):
        masses = _advance(masses, kernel) * alive
    payoff = np.maximum(start * np.exp(_LOG_GRID) - strike, 0)
    return float(masses @ (payoff * np.exp(-0.5 * _LOG_GRID)))


def black_scholes_call(spot, strike, rate, sigma, horizon):
    """The discounted price of a European call."""
    sd = sigma * np.sqrt(horizon)
    d = (np.log(spot / strike) + rate * horizon) / sd + sd / 2
    return spot * norm.cdf(d) - strike * np.exp(-rate * horizon) * norm.cdf(d - sd)


def merton_call(spot, strike, rate, sigma, horizon, *, intensity, jump_mean, jump_sd):
    """The discounted call when compensated jumps multiply by `exp(N(jump_mean, jump_sd²))`."""
    growth = jump_mean + jump_sd**2 / 2
    counts = np.arange(poisson.isf(1e-14, intensity * horizon * max(1, math.exp(growth))) + 2)
    spots = spot * np.exp(counts * growth - intensity * horizon * math.expm1(growth))
    sigmas = np.sqrt(sigma**2 + counts * jump_sd**2 / horizon)
    prices = black_scholes_call(spots, strike, rate, sigmas, horizon)
    return float(poisson.pmf(counts, intensity * horizon) @ prices)
