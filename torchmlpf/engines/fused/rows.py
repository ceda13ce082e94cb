"""Loops over one row of a block, each simple enough for LLVM to vectorise. Sums are in float64."""

from __future__ import annotations

import numba
import numpy as np

from .native import OPTIONS, inner, summing


@inner
def copy(source: np.ndarray, target: np.ndarray) -> None:
    for i in range(len(target)):
        target[i] = source[i]


@inner
def gather(source: np.ndarray, ancestors: np.ndarray, target: np.ndarray) -> None:
    for i in range(len(target)):
        target[i] = source[np.uint32(ancestors[i])]


@inner
def fill(target: np.ndarray, value: float) -> None:
    for i in range(len(target)):
        target[i] = value


@inner
def add(source: np.ndarray, target: np.ndarray) -> None:
    for i in range(len(target)):
        target[i] += source[i]


@numba.njit(no_cpython_wrapper=True, fastmath={"nnan", "nsz", "reassoc"}, **OPTIONS)
def largest(values: np.ndarray) -> float:
    """Of values that are never NaN, though they may be infinite."""
    top = values[0]
    for i in range(len(values)):
        top = values[i] if values[i] > top else top
    return np.float64(top)


@inner
def any_below(values: np.ndarray, limit: float) -> bool:
    count = 0
    for i in range(len(values)):
        count += values[i] < limit
    return count > 0


@summing
def store_weights(source: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """Copy to float64, and return the sum and the sum of squares."""
    total = squares = 0.0
    for i in range(len(weights)):
        weight = np.float64(source[i])
        weights[i] = weight
        total += weight
        squares += weight * weight
    return total, squares


@summing
def weighted_sums(weights: np.ndarray, values: np.ndarray, centre: float) -> tuple[float, float]:
    """Of `values - centre` and of its square. A value of weight zero may be NaN."""
    first = second = 0.0
    for i in range(len(weights)):
        value = values[i] - centre
        value = value if weights[i] > 0 else 0.0
        first += weights[i] * value
        second += weights[i] * value * value
    return first, second
