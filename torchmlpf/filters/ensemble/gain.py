"""The Kalman gain of an ensemble, as plain functions of tensors.

A covariance is held as a root `F`, `(..., rows, columns)`, which stands for `Fᵀ F`. For one
ensemble the root is its anomalies, so no matrix need be larger than the ensemble itself.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ...multilevel.telescope import difference


def telescoped(parts: Sequence[Tensor]) -> Tensor:
    """Sum fine less coarse over the rungs, given a part `(B, R, sides, ...)` for each."""
    terms = [difference(part, 2) for part in parts]
    return sum(terms[1:], terms[0])


def anomalies(members: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean of members `(..., N, n)` and a root of their covariance, in float64."""
    members = members.double()
    mean = members.mean(-2)
    return mean, (members - mean[..., None, :]) / math.sqrt(members.shape[-2] - 1)


def positive_root(roots: Sequence[Tensor]) -> Tensor:
    """Return a root of `C₊`, the telescoping sum of covariances less its negative eigenvalues.

    From Hoel, Law and Tempone, "Multilevel ensemble Kalman filtering". Columns are standardised
    first, so that the result does not depend on their units.

    Args:
        roots: the root `(B, R, sides, N, n)` of each rung's covariance.
    """
    if len(roots) == 1:
        return roots[0][:, :, 0]
    scale = torch.stack([root.detach().square().sum((2, 3)) for root in roots]).sum(0).sqrt()
    scale = torch.where(scale > 0, scale, 1.0)[..., None, :]
    rows = [root.shape[2] * root.shape[3] for root in roots]
    if sum(rows) >= scale.shape[-1]:
        basis, matrix = None, telescoped([root.mT @ root for root in roots]) / scale / scale.mT
    else:
        basis, inner = torch.linalg.qr(torch.cat([r.flatten(2, 3) for r in roots], 2).mT / scale.mT)
        blocks = [
            block.unflatten(2, root.shape[2:4])
            for block, root in zip(inner.mT.split(rows, 2), roots, strict=True)
        ]
        matrix = telescoped([block.mT @ block for block in blocks])
    # eigh would raise for the whole batch; a filter that has overflowed fails later, by itself.
    finite = matrix.isfinite().all((-2, -1), keepdim=True)
    values, vectors = torch.linalg.eigh(torch.where(finite, matrix, 0.0))
    vectors = vectors if basis is None else basis @ vectors
    root = values.clamp(min=0).sqrt()[..., None] * vectors.mT * scale
    root = torch.where(finite, root, torch.nan)
    if root.requires_grad:
        root.register_hook(_refuse_gradient)
    return root


def _refuse_gradient(_: Tensor) -> None:
    raise NotImplementedError(
        "The multilevel gain has no gradient, as it cuts eigenvalues off at zero. Differentiate "
        "enkf, which has one level."
    )


@dataclass(frozen=True)
class ObservationNoise:
    """The observation's covariance `Γ`: `(..., k)` if it is diagonal, or else `(..., k, k)`."""

    covariance: Tensor
    root: Tensor
    diagonal: bool

    @staticmethod
    def of(covariance: Tensor, diagonal: bool) -> ObservationNoise:
        root = covariance.sqrt() if diagonal else _cholesky(covariance)
        return ObservationNoise(covariance, root, diagonal)

    def colour(self, rows: Tensor) -> Tensor:
        """Turn standard normal rows into draws of the noise."""
        return rows * self.root[..., None, :] if self.diagonal else rows @ self.root.mT

    def whiten(self, rows: Tensor) -> Tensor:
        if self.diagonal:
            return rows / self.root[..., None, :]
        return torch.linalg.solve_triangular(self.root.mT, rows, upper=True, left=False)

    def log_determinant(self) -> Tensor:
        return self.covariance.log().sum(-1) if self.diagonal else _log_determinant(self.root)


@dataclass(frozen=True)
class Gain:
    """The gain `K = Cxy S⁻¹`, for the innovation covariance `S = Cyy + Γ`; NaN if `S` is singular.

    Attributes:
        times: the function that multiplies each row of `(..., N, k)` by `K`, giving `(..., N,
            dim)`.
        misfit: `dᵀ S⁻¹ d`, for the innovation `d` of the mean.
        log_determinant: the log-determinant of `S`.
    """

    times: Callable[[Tensor], Tensor]
    misfit: Tensor
    log_determinant: Tensor


def kalman_gain(
    state: Tensor,
    predicted: Tensor,
    noise: ObservationNoise,
    innovation: Tensor,
    tapers: tuple[Tensor, Tensor] | None = None,
) -> Gain:
    """Compute the gain in observation space or in ensemble space, whichever is smaller.

    Args:
        state, predicted: the two blocks `(..., rows, dim)` and `(..., rows, k)` of a root of the
            joint covariance of the state and the observation's mean.
        innovation: the observation less its forecast mean, `(..., k)`.
        tapers: what `Cyx` and `Cyy` are multiplied by, entry by entry.
    """
    rows, k = predicted.shape[-2:]
    if tapers is not None or k <= rows:
        cross, total = predicted.mT @ state, predicted.mT @ predicted
        if tapers is not None:
            cross, total = cross * tapers[0], total * tapers[1]
        total = total + (noise.covariance.diag_embed() if noise.diagonal else noise.covariance)
        root = _cholesky(total)
        white = torch.linalg.solve_triangular(root, innovation[..., None], upper=False)

        def times(innovations: Tensor) -> Tensor:
            if innovations.shape[-2] < cross.shape[-1]:
                return _solve(root, innovations.mT).mT @ cross
            return innovations @ _solve(root, cross)

        return Gain(times, white.square().sum((-2, -1)), _log_determinant(root))

    # Woodbury's identity: S⁻¹ Bᵀ = Γ⁻¹ Bᵀ (I + B Γ⁻¹ Bᵀ)⁻¹, for the root B of Cyy.
    signal, white = noise.whiten(predicted), noise.whiten(innovation[..., None, :])
    root = _cholesky(signal @ signal.mT + torch.eye(rows, dtype=signal.dtype, device=signal.device))
    solved = _solve(root, signal)
    weights = white @ solved.mT
    # As a sum of squares, the misfit loses no digits when the noise is small.
    misfit = (white - weights @ signal).square().sum((-2, -1)) + weights.square().sum((-2, -1))
    if noise.diagonal:
        left = noise.whiten(solved).mT
    else:
        left = torch.linalg.solve_triangular(noise.root.mT, solved.mT, upper=True)
    log_determinant = _log_determinant(root) + noise.log_determinant()
    return Gain(lambda innovations: innovations @ left @ state, misfit, log_determinant)


def _cholesky(matrix: Tensor) -> Tensor:
    """Return the Cholesky factor, or NaN if there is none: raising would sync with the host."""
    root, failed = torch.linalg.cholesky_ex(matrix)
    return torch.where(failed[..., None, None] == 0, root, torch.nan)


def _solve(root: Tensor, right: Tensor) -> Tensor:
    half = torch.linalg.solve_triangular(root, right, upper=False)
    return torch.linalg.solve_triangular(root.mT, half, upper=True)


def _log_determinant(root: Tensor) -> Tensor:
    return 2 * root.diagonal(dim1=-2, dim2=-1).log().sum(-1)
