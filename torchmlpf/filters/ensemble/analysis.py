"""The analysis step moves every member of every rung towards an observation by one shared gain."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .gain import ObservationNoise, anomalies, kalman_gain, positive_root, telescoped


@dataclass(frozen=True)
class Forecast:
    """One rung's members and their predicted observations, before an analysis.

    Attributes:
        members: the states, `(B, R, sides, N, dim)`.
        predicted: `(B, R, sides, N, k)`, the mean of the observation at each member.
        noise: the observation's covariance, averaged over the members. It is `(B, R, sides, k)` if
            it is diagonal, and otherwise `(..., k, k)`.
    """

    members: Tensor
    predicted: Tensor
    noise: Tensor


def inflated(members: Tensor, factor: float, where: Tensor) -> Tensor:
    """Spread each side about its own mean, in the batch entries that `where`, `(B,)`, marks."""
    wider = members + (factor - 1) * (members - members.mean(-2, keepdim=True))
    return torch.where(where[:, None, None, None, None], wider, members)


def replace_lost(members: Tensor, finite: Tensor) -> Tensor:
    """Replace the members or pairs that are not `finite`, `(B, R, N)`, by copies of the rest."""
    if finite.device.type == "cpu" and finite.all():
        return members
    order = (~finite).to(torch.uint8).argsort(dim=-1, stable=True)
    turn = (~finite).cumsum(-1) % finite.sum(-1, keepdim=True).clamp(min=1)
    own = torch.arange(finite.shape[-1], device=finite.device)
    index = torch.where(finite, own, order.gather(-1, turn))
    return members.take_along_dim(index[:, :, None, :, None], 3)


def analyse(
    forecasts: Sequence[Forecast],
    y: Tensor,
    normals: Sequence[Tensor],
    tapers: tuple[Tensor, Tensor] | None,
) -> tuple[list[Tensor], Tensor, Tensor]:
    """Update the members with perturbed observations, on one level or on several.

    The method of Hoel, Law and Tempone, "Multilevel ensemble Kalman filtering", with two changes.
    The covariance is the joint one of the state and the observation's mean, so that mean may be
    nonlinear. And its positive part stands on both sides of the gain: with the indefinite sum on
    the left, a negative variance pushes members away from the data, the harder the smaller `Γ`.

    Args:
        y: the observation `(B, k)`. A missing component is NaN here, and `masked` in the forecasts.
        normals: standard normal draws `(B, R, N, k)` for each rung, which a pair's sides share.

    Returns:
        Each rung's members; the log-density of `y`, `(B, R)`; and its squared distance from the
        forecast, in standard deviations.
    """
    seen = ~y.isnan()[:, None]
    y, dim = torch.where(seen, y[:, None].double(), 0.0), forecasts[0].members.shape[-1]
    means, roots = zip(
        *(anomalies(torch.cat([f.members, f.predicted], -1)) for f in forecasts), strict=True
    )
    root, noise = positive_root(roots), _noise(forecasts)
    innovation = y - telescoped(means)[..., dim:]
    gain = kalman_gain(root[..., :dim], root[..., dim:] * seen[:, None], noise, innovation, tapers)

    members = []
    for forecast, normal in zip(forecasts, normals, strict=True):
        # Centred perturbations leave the covariance as it is, and add no noise to the mean.
        perturbed = y[:, None] + noise.colour(normal - normal.mean(-2, keepdim=True))
        shift = gain.times((perturbed[:, :, None] - forecast.predicted).flatten(2, 3))
        # The sum is rounded last, as the shift nearly cancels a forecast that is very wide.
        members.append((forecast.members + shift.view_as(forecast.members)).to(forecast.members))
    constant = math.log(2 * math.pi) * seen.sum(-1, dtype=torch.float64)
    return members, -0.5 * (gain.misfit + gain.log_determinant + constant), gain.misfit


def _noise(forecasts: Sequence[Forecast]) -> ObservationNoise:
    """Return the telescoped noise covariance, or the lowest rung's where that is not positive."""
    lowest = forecasts[0].noise[:, :, 0]
    diagonal = lowest.ndim == 3
    if len(forecasts) == 1:
        return ObservationNoise.of(lowest, diagonal)
    total = telescoped([forecast.noise for forecast in forecasts])
    valid = total > 0 if diagonal else torch.linalg.cholesky_ex(total).info[..., None, None] == 0
    return ObservationNoise.of(torch.where(valid, total, lowest), diagonal)
