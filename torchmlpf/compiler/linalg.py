"""These rules apply the functions of `matrices` to batches, with the signatures of torch's."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from ..errors import NotFusable
from . import matrices as m
from .graph import MAX_NODES
from .operations import POINTWISE, REDUCTIONS


def _batched(function: Callable[..., Any], *operands: np.ndarray) -> Any:
    """Apply a function of matrices, with one result or a tuple, along the operands' batch axes."""
    size = operands[0].shape[-1]
    if not all(a.size for a in operands) or size**3 > 6 * MAX_NODES:
        raise NotFusable(f"its linear algebra on {size} by {size} matrices is faster in torch")
    batch = np.broadcast_shapes(*(a.shape[:-2] for a in operands))
    arrays = [np.broadcast_to(a, (*batch, *a.shape[-2:])) for a in operands]
    results = [function(*(a[index] for a in arrays)) for index in np.ndindex(*batch)]

    def stacked(parts: Any) -> np.ndarray:
        return np.array(parts, dtype=object).reshape((*batch, *np.shape(parts[0])))

    if isinstance(results[0], tuple):
        return tuple(map(stacked, zip(*results, strict=True)))
    return stacked(results)


def _flipped(matrices: np.ndarray, flip: bool) -> np.ndarray:
    return matrices.swapaxes(-1, -2) if flip else matrices


def _cholesky(call: Any, a: Tensor, upper: bool = False, **_: Any) -> Any:
    def one(matrix: np.ndarray) -> Any:
        factor = m.cholesky(matrix)
        failed = ~(factor[-1, -1] > 0)  # A failure spreads to the last pivot.
        return _flipped(factor, upper), failed

    return _batched(one, _flipped(call.read(a), upper))


def _solve_triangular(
    call: Any, a: Tensor, b: Tensor, upper: bool, left: bool = True, unitriangular: bool = False
) -> np.ndarray:
    def one(factor: np.ndarray, right: np.ndarray) -> np.ndarray:
        return m.solve_triangular(factor, right, upper == left, unitriangular)

    return _flipped(_batched(one, *(_flipped(call.read(v), not left) for v in (a, b))), not left)


def _cholesky_solve(call: Any, b: Tensor, factor: Tensor, upper: bool = False) -> np.ndarray:
    return _batched(m.cholesky_solve, _flipped(call.read(factor), upper), call.read(b))


def _lu_solved(
    lu: np.ndarray, pivots: np.ndarray, right: np.ndarray, left: bool, adjoint: bool = False
) -> np.ndarray:
    def one(lu: np.ndarray, pivots: np.ndarray, right: np.ndarray) -> np.ndarray:
        return m.lu_solve(lu, pivots[0], right, transposed=adjoint == left)

    return _flipped(_batched(one, lu, pivots[..., None, :], _flipped(right, not left)), not left)


def _lu_solve(
    call: Any, lu: Tensor, pivots: Tensor, b: Tensor, left: bool = True, adjoint: bool = False
) -> np.ndarray:
    return _lu_solved(call.read(lu), call.tracer.read(pivots), call.read(b), left, adjoint)


def _solve(call: Any, a: Tensor, b: Tensor, left: bool = True, **_: Any) -> Any:
    lu, pivots, status = _batched(m.lu_factor, call.read(a))
    vector = b.ndim == 1 or b.shape == a.shape[:-1]
    solution = _lu_solved(lu, pivots, call.read(b[..., None] if vector else b), left)
    return solution.reshape(call.out.shape), lu, pivots, status


def _inverse(matrix: np.ndarray) -> Any:
    lu, pivots, status = m.lu_factor(matrix)
    return m.lu_solve(lu, pivots, m.identity(matrix)), status


def _determinant(matrix: np.ndarray) -> Any:
    lu, pivots, _ = m.lu_factor(matrix)
    return REDUCTIONS["prod"](m.signed_diagonal(lu, pivots)), lu, pivots


def _log_determinant(matrix: np.ndarray) -> Any:
    lu, pivots, _ = m.lu_factor(matrix)
    factors = m.signed_diagonal(lu, pivots)
    sign = REDUCTIONS["prod"]([POINTWISE["sign"](v) for v in factors])
    return sign, REDUCTIONS["sum"]([POINTWISE["log"](abs(v)) for v in factors]), lu, pivots


LINALG: dict[str, Callable[..., Any]] = {
    "linalg_cholesky_ex": _cholesky,
    "linalg_solve_triangular": _solve_triangular,
    "cholesky_solve": _cholesky_solve,
    "linalg_lu_solve": _lu_solve,
    "_linalg_solve_ex": _solve,
    "linalg_inv_ex": lambda call, a, **_: _batched(_inverse, call.read(a)),
    "_linalg_det": lambda call, a: _batched(_determinant, call.read(a)),
    "_linalg_slogdet": lambda call, a: _batched(_log_determinant, call.read(a)),
}
