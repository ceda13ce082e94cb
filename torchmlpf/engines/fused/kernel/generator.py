"""Random numbers are a function of a counter, so no result depends on the number of threads.

Philox turns the counter into the state of one xoshiro generator for each lane, which then gives
the few dozen numbers that the lane needs in one call, at a fifth of Philox's cost.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from statistics import NormalDist
from typing import cast

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from ....compiler.cpu.block import BlockGraph
from ....compiler.functions import log_of_normal, polynomial
from ....compiler.graph import Value

_LOW = 2**32 - 1
Function = Callable[[np.ndarray], np.ndarray]


def philox(counter: Sequence[Value], key: Sequence[Value]) -> list[Value]:
    """Return four `i32` words by Philox4x32-10.

    See Salmon, Moraes, Dror and Shaw, "Parallel random numbers: as easy as 1, 2, 3". The four words
    of the counter and the two of the key are the low halves of `i64` values, so that one
    multiplication gives both halves of a product.
    """
    a, b, c, d = counter
    k0, k1 = key
    for _ in range(10):
        first, second = (a & _LOW) * 0xD2511F53, (c & _LOW) * 0xCD9E8D57
        a, b, c, d = (second >> 32) ^ (b ^ k0), second, (first >> 32) ^ (d ^ k1), first
        k0, k1 = k0 + 0x9E3779B9, k1 + 0xBB67AE85
    return [word.to("i32") for word in (a, b, c, d)]


def xoshiro(seed: Sequence[Value], words: int) -> list[Value]:
    """Return `words` random `i32` values in each iteration of the loop, by xoshiro128+.

    See Blackman and Vigna, "Scrambled linear pseudorandom number generators". The lowest bits obey
    a linear recurrence, which shows only in far longer runs than a lane's.
    """
    graph = cast(BlockGraph, seed[0].graph)
    state = [graph.carried(word) for word in seed]
    a, b, c, d = state
    drawn = []
    for _ in range(words):
        drawn.append(a + d)
        c, d, shifted = c ^ a, d ^ b, b << 9
        a, b, c, d = a ^ d, b ^ c, c ^ shifted, (d << 11) | (d >> 21)
    graph.following.update({old.index: new for old, new in zip(state, (a, b, c, d), strict=True)})
    return drawn


def uniform(word: Value, dtype: str) -> Value:
    """Map `word` to the midpoint of one of 2^31 cells of (0, 1), never rounding to 0 or 1."""
    u = (word >> 1).to(dtype) * 2.0**-31 + 2.0**-32
    return u if dtype == "f64" else (u < 1 - 2.0**-24).select(u, 1 - 2.0**-24)


def _fitted(function: Function, low: float, high: float, x: Value, terms: int) -> Value:
    """Approximate `function(x)` from `low` to `high`, by interpolation at the Chebyshev points."""
    fit = Chebyshev.interpolate(function, terms - 1, [low, high]).convert(kind=Polynomial)
    return polynomial(x, fit.coef.astype(float).tolist())


def _in_squares(function: Function, reach: float, x: Value, terms: int) -> Value:
    """Approximate an even `function(x)` for `|x| ≤ reach`, by a polynomial in `x²`."""
    return _fitted(lambda square: function(np.sqrt(square)), 0, reach**2, x * x, terms)


def squared_radius(word: Value) -> Value:
    """Return `-2 log u` in float32, for `u` from the word's top 31 bits. It reaches 6.66²."""
    # u = 2^-n m with m between √½ and √2, and log m = 2 atanh((m - 1) / (m + 1)).
    scaled = (word >> 1).to("f32") + 0.5
    root_half = scaled.like(math.sqrt(0.5)).bits()
    offset = scaled.bits() - root_half + 2**23
    n = (32 - (offset >> 23)).to("f32")
    m = ((offset & (2**23 - 1)) + root_half).bits()
    s = (m - 1) / (m + 1)
    return n * math.log(4) + s * _in_squares(lambda s: -4 * np.arctanh(s) / s, 0.1716, s, 3)


def normal_pair(square: Value, angle: Value) -> tuple[Value, Value]:
    """Return two standard normals by the Box–Muller transform, from a squared radius.

    The top 16 bits of `angle` pick one of 2^16 evenly spaced directions, which leaves every moment
    below that order exact. The first bit reflects the right half circle.
    """
    radius = (square.apply("sqrt").bits() ^ (angle & -(2**31))).bits()
    x = (angle & (2**31 - 2**16)).to("f32") * (math.pi / 2**31) - math.pi / 2 * (1 - 2.0**-15)
    sine = _in_squares(lambda x: np.sin(x) / x, math.pi / 2, x, 5)
    return radius * _in_squares(np.cos, math.pi / 2, x, 5), radius * (x * sine)


def normals(seed: Sequence[Value]) -> list[Value]:
    """Return four standard normals in float32, in each iteration of the loop."""
    first, second, angles = xoshiro(seed, 3)
    return [
        *normal_pair(squared_radius(first), angles),
        *normal_pair(squared_radius(second), angles << 16),
    ]


def normal_quantile(word: Value) -> Value:
    """Return the standard normal quantile in float32, at the midpoint of cell `word` of 2^32.

    With `x = |2u - 1|` and `w = -log(1 - x²)`, the quantile over `x` is smooth in `w`, and in the
    tails in its root. The idea is from Giles, "Approximating the erfinv function".
    """
    upper = word < 0
    tail = (upper.select(~word, word).to("f32") + 0.5) * 2.0**-31  # 1 - x
    w = -log_of_normal(tail * (2 - tail))

    def ratio(w: np.ndarray) -> np.ndarray:
        x = np.sqrt(-np.expm1(-w))
        return -np.vectorize(NormalDist().inv_cdf)(np.exp(-w) / (1 + x) / 2) / x

    centre = _fitted(lambda v: ratio(v + 2.5), -2.5, 2.5, w - 2.5, 10)
    far = _fitted(lambda v: ratio((v + 3.45) ** 2), -1.22, 1.22, w.apply("sqrt") - 3.45, 12)
    size = (w < 5).select(centre, far) * (1 - tail)
    return upper.select(size, -size)
