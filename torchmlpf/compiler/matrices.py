"""These functions factorise and solve with one small matrix of symbolic scalars.

Pivots are chosen by selection, so each item has its own. A matrix that torch would refuse gives
NaN or infinity.
"""

from __future__ import annotations

import numpy as np

from . import functions as f
from .graph import Value
from .operations import first_extreme


def identity(matrix: np.ndarray) -> np.ndarray:
    eye = np.full(matrix.shape, matrix[0, 0].like(0), dtype=object)
    np.fill_diagonal(eye, matrix[0, 0].like(1))
    return eye


def cholesky(matrix: np.ndarray) -> np.ndarray:
    """Return the lower Cholesky factor of a matrix, with NaN if it is not positive definite."""
    factor = identity(matrix)
    for j in range(len(matrix)):
        for i in range(j, len(matrix)):
            rest = matrix[i, j] - sum(factor[i, :j] * factor[j, :j])
            factor[i, j] = f.sqrt(rest) if i == j else rest / factor[j, j]
    return factor


def solve_triangular(
    factor: np.ndarray, right: np.ndarray, upper: bool = False, unit: bool = False
) -> np.ndarray:
    """Solve `factor @ solution = right` by substitution. With `unit`, the diagonal counts as 1."""
    if upper:
        return solve_triangular(factor[::-1, ::-1], right[::-1], unit=unit)[::-1]
    solution = right.copy()
    for i, j in np.ndindex(*right.shape):
        rest = right[i, j] - sum(factor[i, :i] * solution[:i, j])
        solution[i, j] = rest if unit else rest / factor[i, i]
    return solution


def cholesky_solve(lower: np.ndarray, right: np.ndarray) -> np.ndarray:
    return solve_triangular(lower.T, solve_triangular(lower, right), upper=True)


def _swap(rows: np.ndarray, row: int, pivot: Value) -> None:
    """Exchange `row` in place with the later row whose number, counted from 1, is `pivot`."""
    for other in range(row + 1, len(rows)):
        chosen = pivot.equals(other + 1)
        for j, (a, b) in enumerate(zip(rows[row], rows[other], strict=True)):
            rows[row, j], rows[other, j] = chosen.select(b, a), chosen.select(a, b)


def lu_factor(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, Value]:
    """Eliminate with partial pivoting, and return the factors, pivots and status as LAPACK does."""
    lu, size = matrix.copy(), len(matrix)
    pivots = np.empty(size, dtype=object)
    for k in range(size):
        pivots[k] = first_extreme([abs(v) for v in lu[k:, k]], Value.__gt__) + (k + 1)
        _swap(lu, k, pivots[k])
        divisor = lu[k, k].equals(0).select(1, lu[k, k])
        for i in range(k + 1, size):
            lu[i, k] = lu[i, k] / divisor
            lu[i, k + 1 :] -= lu[k, k + 1 :] * lu[i, k]
    status = pivots[0].like(0)
    for k in reversed(range(size)):
        status = lu[k, k].equals(0).select(k + 1, status)
    return lu, pivots, status


def lu_solve(
    lu: np.ndarray, pivots: np.ndarray, right: np.ndarray, transposed: bool = False
) -> np.ndarray:
    """Solve with the matrix that `lu_factor` was given, or with its transpose."""
    if transposed:
        solution = solve_triangular(lu.T, solve_triangular(lu.T, right), upper=True, unit=True)
        for k in reversed(range(len(lu))):
            _swap(solution, k, pivots[k])
        return solution
    right = right.copy()
    for k, pivot in enumerate(pivots):
        _swap(right, k, pivot)
    return solve_triangular(lu, solve_triangular(lu, right, unit=True), upper=True)


def signed_diagonal(lu: np.ndarray, pivots: np.ndarray) -> list[Value]:
    """Return numbers whose product is the determinant."""
    return [pivots[k].equals(k + 1).select(v, -v) for k, v in enumerate(lu.diagonal())]
