"""The two sequential passes over a linear Gaussian model, as loops that Numba can compile.

Without Numba they run as they stand, at about the pace of the tensor engine's own steps.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy import ndarray


def _backward(
    maps: ndarray,
    noises: ndarray,
    later_maps: ndarray,
    later_noises: ndarray,
    centres: ndarray,
    plan: ndarray,
    sites: ndarray,
    looks_ahead: ndarray,
    table: ndarray,
    at_rows: ndarray,
    work: ndarray,
) -> None:
    """Pull the twist `exp(F·u − u·H u / 2)` back through each move; `backward` has the shapes.

    For a move `u' = a + A u` with noise `Q`, and `J = (I + H Q)⁻¹`, the twist before it has
    `Aᵀ J H A` and `Aᵀ J (F − H a)`. This is the backward filter of Mider, Schauer and van der
    Meulen, "Continuous-discrete smoothing of diffusions".
    """
    size = maps.shape[2]
    # Each of these is a matrix with one more column, which holds F, a, or the right-hand side.
    twist, move, noise, system, solved = work[0], work[1], work[2], work[3], work[4]
    for entry in range(maps.shape[0]):
        for i in range(size):
            for k in range(size + 1):
                twist[i, k] = 0.0
        for j in range(maps.shape[1] - 1, -1, -1):
            repeats, first, row = plan[j, 0], plan[j, 1], plan[j, 2]
            for i in range(size if row >= 0 else 0):
                for k in range(size + 1):
                    at_rows[entry, row + 1, i, k] = twist[i, k] * looks_ahead[0]
                    twist[i, k] = at_rows[entry, row + 1, i, k] + sites[entry, row, i, k]
            for repeat in range(repeats - 1, -1, -1):
                late = repeat / repeats**2
                early = 1 / repeats - late
                for i in range(size):
                    for k in range(size + 1):
                        move[i, k] = (
                            early * maps[entry, j, i, k] + late * later_maps[entry, j, i, k]
                        )
                    move[i, i] += 1 - 1 / repeats
                    for k in range(size):
                        noise[i, k] = early * noises[entry, j, i, k]
                        noise[i, k] += late * later_noises[entry, j, i, k]
                for i in range(size):
                    slope, pulled = twist[i, size], twist[i, size]
                    for k in range(size):
                        slope -= twist[i, k] * centres[entry, j, k]
                        pulled -= twist[i, k] * move[k, size]
                        total = 0.0
                        for m in range(size):
                            total += twist[i, m] * noise[m, k]
                        system[i, k], solved[i, k] = (i == k) + total, twist[i, k]
                        if first >= 0:
                            table[entry, first + repeat, (2 + i) * size + k] = twist[i, k]
                    solved[i, size] = pulled
                    if first >= 0:
                        table[entry, first + repeat, i] = centres[entry, j, i]
                        table[entry, first + repeat, size + i] = slope
                for i in range(size):  # Gauss–Jordan elimination, with partial pivoting
                    pivot = i
                    for m in range(i + 1, size):
                        if abs(system[m, i]) > abs(system[pivot, i]):
                            pivot = m
                    scale = 1.0 / system[pivot, i]
                    for k in range(size + 1):
                        left, right = system[pivot, k] * scale, solved[pivot, k] * scale
                        system[pivot, k], solved[pivot, k] = system[i, k], solved[i, k]
                        system[i, k], solved[i, k] = left, right
                    for m in range(size):
                        factor = system[m, i]
                        for k in range(size + 1 if m != i else 0):
                            system[m, k] -= factor * system[i, k]
                            solved[m, k] -= factor * solved[i, k]
                for i in range(size):
                    for k in range(size + 1):
                        total = 0.0
                        for m in range(size):
                            total += move[m, i] * solved[m, k]
                        system[i, k] = total
                for i in range(size):
                    twist[i, size] = system[i, size]
                    for k in range(i + 1):
                        total = 0.0
                        for m in range(size):
                            total += system[i, m] * move[m, k] + system[k, m] * move[m, i]
                        twist[i, k] = twist[k, i] = total / 2
        for i in range(size):
            for k in range(size + 1):
                at_rows[entry, 0, i, k] = twist[i, k]


def _forward(maps: ndarray, noises: ndarray, means: ndarray, covs: ndarray, work: ndarray) -> None:
    """Carry a Gaussian from node 0 through each move, and write its moments at every node."""
    size = maps.shape[2]
    for entry in range(maps.shape[0]):
        for j in range(maps.shape[1]):
            for i in range(size):
                mean = maps[entry, j, i, size]
                for k in range(size):
                    mean += maps[entry, j, i, k] * means[entry, j, k]
                    total = 0.0
                    for m in range(size):
                        total += maps[entry, j, i, m] * covs[entry, j, m, k]
                    work[i, k] = total
                means[entry, j + 1, i] = mean
                for k in range(i + 1):
                    total = (noises[entry, j, i, k] + noises[entry, j, k, i]) / 2
                    for m in range(size):
                        total += work[i, m] * maps[entry, j, k, m]
                    covs[entry, j + 1, i, k] = covs[entry, j + 1, k, i] = total


def backward(
    maps: ndarray,
    noises: ndarray,
    centres: ndarray,
    plan: ndarray,
    sites: ndarray,
    looks_ahead: bool,
    table: ndarray,
    later: tuple[ndarray, ndarray] | None = None,
) -> ndarray:
    """Write the twist after each planned move into `table`, and return the twists at the rows.

    Args:
        maps, noises: `[A | a]`, `(B, n, D, D + 1)`, and `Q`, `(B, n, D, D)`, of each move.
        centres: `(B, n, D)`, the points about which the table gives each twist.
        plan: `(n, 3)`: into how many equal parts a move is divided; the first of their rows in the
            table, or -1; and the row of data at which the move ends, or -1.
        sites: `[H | F]` of each row's log-density, `(B, T, D, D + 1)`.
        table: `(B, rows, width)`, whose rows begin with the centre, the slope there, and `H`.
        later: the maps and noises as they would be at each move's end, for its parts to blend.

    Returns:
        `[H | F]` at the start, and then at each row without its own site, `(B, T + 1, D, D + 1)`.
    """
    at_rows = np.zeros((len(sites), sites.shape[1] + 1, *sites.shape[2:]))
    work, flag = np.zeros((5, *sites.shape[2:])), np.array([float(looks_ahead)])
    inputs = map(
        np.ascontiguousarray, (maps, noises, *(later or (maps, noises)), centres, plan, sites, flag)
    )
    _run(_backward, *inputs, table, at_rows, work)
    return at_rows


def forward(maps: ndarray, noises: ndarray, mean: ndarray, cov: ndarray) -> tuple[ndarray, ndarray]:
    """Return the means and covariances at all nodes, from the `mean` and `cov` at the first."""
    means, covs = (np.repeat(first[:, None], maps.shape[1] + 1, 1) for first in (mean, cov))
    _run(_forward, *map(np.ascontiguousarray, (maps, noises)), means, covs, np.zeros(cov.shape[1:]))
    return means, covs


def _run(function: Callable[..., None], *arrays: ndarray) -> None:
    with np.errstate(all="ignore"):
        _fastest(function, tuple((array.dtype, array.ndim) for array in arrays))(*arrays)


@functools.cache
def _fastest(function: Callable[..., None], layouts: tuple[Any, ...]) -> Callable[..., None]:
    try:
        import numba

        from ..fused.kernel.cache import compiled
    except ImportError:
        return function
    types = tuple(numba.types.Array(numba.from_dtype(dtype), ndim, "C") for dtype, ndim in layouts)
    return compiled(function, types)
