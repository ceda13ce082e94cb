"""The passes over a linear Gaussian model's small matrices, as loops that Numba can compile.

Without Numba they run as they stand, at about the pace of the tensor engine's own steps.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy import ndarray

from ..errors import Attempt

REACH = 3**0.5  # Sigma points this many standard deviations out match a normal's kurtosis.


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


def _forward(
    maps: ndarray, noises: ndarray, table: ndarray, means: ndarray, covs: ndarray, work: ndarray
) -> None:
    """Carry a Gaussian from node 0 through each twisted move, and write its moments at every node.

    Under a twist `[H | F]`, the move `[A | a]` with noise `Q` becomes `J [A | a + Q F]` with noise
    `J Q`, where `J = (I + Q H)⁻¹`. `work` holds `[I + Q H | A | Q | a + Q F]`.
    """
    size = maps.shape[2]
    move, noise, shift = size, 2 * size, 3 * size
    for entry in range(maps.shape[0]):
        for j in range(maps.shape[1]):
            for i in range(size):
                pulled = maps[entry, j, i, size]
                for k in range(size):
                    total = 0.0
                    for m in range(size):
                        total += noises[entry, j, i, m] * table[entry, j, (2 + m) * size + k]
                    work[i, k], work[i, move + k] = (i == k) + total, maps[entry, j, i, k]
                    work[i, noise + k] = noises[entry, j, i, k]
                    pulled += noises[entry, j, i, k] * table[entry, j, size + k]
                work[i, shift] = pulled
            for i in range(size):  # Gauss–Jordan elimination, with partial pivoting
                pivot = i
                for m in range(i + 1, size):
                    if abs(work[m, i]) > abs(work[pivot, i]):
                        pivot = m
                scale = 1.0 / work[pivot, i]
                for k in range(i, shift + 1):
                    scaled = work[pivot, k] * scale
                    work[pivot, k] = work[i, k]
                    work[i, k] = scaled
                for m in range(size):
                    factor = work[m, i]
                    for k in range(i + 1, shift + 1 if m != i and factor != 0 else 0):
                        work[m, k] -= factor * work[i, k]
            for i in range(size):
                mean = work[i, shift]
                for k in range(size):
                    mean += work[i, move + k] * means[entry, j, k]
                    total = 0.0
                    for m in range(size):
                        total += work[i, move + m] * covs[entry, j, m, k]
                    work[i, k] = total
                means[entry, j + 1, i] = mean
                for k in range(i + 1):
                    total = (work[i, noise + k] + work[k, noise + i]) / 2
                    for m in range(size):
                        total += work[i, m] * work[k, move + m]
                    covs[entry, j + 1, i, k] = covs[entry, j + 1, k, i] = total


def _factorise(covs: ndarray, least: ndarray, roots: ndarray) -> None:
    """Write the lower triangles of `square_roots`, for a flat list of matrices."""
    size = covs.shape[1]
    for n in range(covs.shape[0]):
        is_sound = True
        for i in range(size):
            rest = max(covs[n, i, i], 0.0) + least[n, i] ** 2
            for k in range(i):
                total = covs[n, i, k] * (1 - 1e-6)
                for m in range(k):
                    total -= roots[n, i, m] * roots[n, k, m]
                roots[n, i, k] = total / roots[n, k, k]
                rest -= roots[n, i, k] ** 2
            roots[n, i, i], is_sound = np.sqrt(rest), is_sound and rest > 0
        for i in range(0 if is_sound else size):
            for k in range(i):
                roots[n, i, k] = 0.0
            roots[n, i, i] = np.sqrt(max(covs[n, i, i], 0.0) + least[n, i] ** 2)


def _difference(images: ndarray, roots: ndarray, means: ndarray, maps: ndarray) -> None:
    """Write what `central_differences` returns."""
    size = means.shape[2]
    for entry in range(maps.shape[0]):
        for j in range(maps.shape[1]):
            for i in range(size):
                shift = centre = images[entry, j, 0, i]
                for k in range(size - 1, -1, -1):
                    ahead, behind = images[entry, j, 1 + k, i], images[entry, j, 1 + size + k, i]
                    change = (ahead - behind) / (2 * REACH)
                    for m in range(k + 1, size):
                        change -= maps[entry, j, i, m] * roots[entry, j, m, k]
                    maps[entry, j, i, k] = change / roots[entry, j, k, k]
                    shift += (ahead + behind - 2 * centre) / (2 * REACH**2)
                    shift -= maps[entry, j, i, k] * means[entry, j, k]
                maps[entry, j, i, size] = shift


def square_roots(covs: ndarray, least: ndarray) -> ndarray:
    """Return Cholesky factors of covariances, widened a little so that they can be inverted.

    The spreads are widened by `least`. A matrix that still has no factor loses its correlations.
    """
    size, roots = covs.shape[-1], np.zeros(covs.shape)
    covs, least = (np.ascontiguousarray(part, float) for part in (covs, least))
    shape = (covs.size // size**2, size, size)
    _run(_factorise, covs.reshape(shape), least.reshape(shape[:2]), roots.reshape(shape))
    return roots


def central_differences(images: ndarray, roots: ndarray, means: ndarray) -> ndarray:
    """Fit `[A | a]`, `(B, n, D, D + 1)`, to each move, with a mean that is exact to second order.

    This is the rule of Nørgaard, Poulsen and Ravn, "New developments in state estimation for
    nonlinear systems".

    Args:
        images: `(B, n, 1 + 2 D, D)`, where a move takes its node's mean, then that plus `REACH`
            times each column of the node's root, and then that less the same.
    """
    maps = np.empty((*images.shape[:2], means.shape[2], means.shape[2] + 1))
    _run(_difference, *map(np.ascontiguousarray, (images, roots, means)), maps)
    return maps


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


def forward(
    maps: ndarray, noises: ndarray, table: ndarray, mean: ndarray, cov: ndarray
) -> tuple[ndarray, ndarray]:
    """Return the means and covariances at all nodes, from the `mean` and `cov` at the first.

    Args:
        table: the twist after each move, as `backward` writes it about the origin.
    """
    means, covs = (np.repeat(first[:, None], maps.shape[1] + 1, 1) for first in (mean, cov))
    work = np.zeros((mean.shape[1], 3 * mean.shape[1] + 1))
    _run(_forward, *map(np.ascontiguousarray, (maps, noises)), table, means, covs, work)
    return means, covs


def _run(function: Callable[..., None], *arrays: ndarray) -> None:
    with np.errstate(all="ignore"):
        _fastest(function, tuple((array.dtype, array.ndim) for array in arrays))(*arrays)


@functools.cache
def _fastest(function: Callable[..., None], layouts: tuple[Any, ...]) -> Callable[..., None]:
    with Attempt(ImportError, AttributeError, OSError):  # Numba may be absent, broken or off.
        import numba

        from ..compiler.cpu.cache import compiled

        types = (numba.types.Array(numba.from_dtype(dtype), ndim, "C") for dtype, ndim in layouts)
        return compiled(function, tuple(types))
    return function
