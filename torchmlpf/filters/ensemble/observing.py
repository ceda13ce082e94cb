"""The mean and covariance of a model's observation law, which is all that an ensemble uses."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.distributions import (
    Distribution,
    LowRankMultivariateNormal,
    MultivariateNormal,
    Normal,
    VonMises,
)

from ...checks import unchecked
from ...dynamics import probing
from ...dynamics.batched import Dynamics
from ...laws.censored import Censored
from ...laws.densities import acts_as, laws_and_columns
from ...laws.subclasses import describes_parent, is_torchs, layers, owner
from ...model import Diffusion
from ...problem.problem import Problem

_INSTEAD = "Use a law with a finite mean and variance, or a particle filter, which takes any law."


def observe(dynamics: Dynamics, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """Return the observation's mean `(B, R, N, k)` and covariance at states `(B, R, N, dim)`.

    The covariance is `(B, R, N, k)` for independent components. For a joint law it is
    `(B, R, n, k, k)`, where `n` is 1 unless it varies with the state.
    """

    def method(model: Diffusion, x: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        pairs = laws_and_columns(model.observation(t, x), x.shape[:-1])
        return _side_by_side([_moments(law, x) for law, _ in pairs])

    mean, covariance = dynamics.apply(method, x, t)
    return mean, covariance


def _side_by_side(parts: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    """Join the means and covariances of independent laws. A joint law makes a block of a matrix."""
    if len(parts) == 1:
        return parts[0]
    mean = torch.cat([own for own, _ in parts], -1)
    if all(spread.ndim == mean.ndim for _, spread in parts):
        return mean, torch.cat([spread for _, spread in parts], -1)
    rows, start = [], 0
    for own, spread in parts:
        if spread.ndim == own.ndim:  # A variance that all members share is kept once.
            spread = (spread[:, :1] if spread.stride(1) == 0 else spread).diag_embed()
        end = start + own.shape[-1]
        rows.append(torch.nn.functional.pad(spread.double(), (start, mean.shape[-1] - end)))
        start = end
    members = max(row.shape[1] for row in rows)
    return mean, torch.cat([row.expand(-1, members, -1, -1) for row in rows], -2)


def _moments(law: Any, x: Tensor) -> tuple[Tensor, Tensor]:
    leading = x.shape[:-1]
    if not law.event_shape:
        mean, variance = law.mean, law.variance
        if type(law) is Normal and law.scale.ndim >= len(leading):
            # Squaring the scale before it is broadcast shows that all members share it.
            shared = law.scale[:, :1] if law.scale.stride(1) == 0 else law.scale
            variance = shared.square()
        if len(law.batch_shape) in (0, len(leading)):
            mean, variance = mean[..., None], variance[..., None]
        return mean.to(x.device).expand(*leading, -1), variance.to(x.device).expand(*leading, -1)
    # `covariance_matrix` would hold a copy for every member once anything is done to it.
    if acts_as(law, MultivariateNormal):
        matrix = law._unbroadcasted_scale_tril.double() @ law._unbroadcasted_scale_tril.double().mT
    elif acts_as(law, LowRankMultivariateNormal):
        factor = law._unbroadcasted_cov_factor.double()
        matrix = factor @ factor.mT + law._unbroadcasted_cov_diag.diag_embed()
    else:
        raise NotImplementedError
    matrix = matrix[(None,) * (4 - matrix.ndim)].to(x.device)
    return law.mean.expand(*leading, -1), matrix.expand(leading[0], -1, -1, -1)


def _require_own_moments(law: Distribution) -> None:
    """Refuse a law whose `mean` and `variance` are not those of its density."""
    for layer in layers(law):
        if isinstance(layer, Censored):
            raise ValueError(
                "An ensemble Kalman filter cannot assimilate a Censored observation: it would take "
                "a value at a limit for a measurement. Use a particle filter, which takes any law."
            )
        if isinstance(layer, VonMises):  # Its `mean` and `variance` are circular ones.
            raise NotImplementedError
        if describes_parent(layer, "mean") or describes_parent(layer, "variance"):
            remedy = "Use torch's own law" if law.event_shape else "Define its mean and variance"
            raise ValueError(
                "An ensemble Kalman filter reads only the mean and covariance of the observation, "
                f"but {type(layer).__name__} has its own log_prob and inherits those from another "
                f"law. {remedy}, or use a particle filter, which takes any law."
            )
        if not is_torchs(owner(layer, "mean")):
            return


def require_moments(problem: Problem) -> None:
    """Refuse data and laws that no ensemble can assimilate."""
    dynamics = problem.dynamics
    if dynamics.potential is not None:
        raise ValueError(
            f"An ensemble Kalman filter reads the mean and covariance of observation, but "
            f"{type(dynamics.model).__name__} weighs its data by log_potential. Define "
            "observation in its place, or use a particle filter."
        )
    x = probing.probe_states(dynamics, problem.batch_size, avoid=problem.series.width)[0].detach()
    with unchecked():
        t = problem.series.sample_times(dynamics.dtype)[-1, 0]
        for law, _ in laws_and_columns(dynamics.model_of(0).observation(t, x), x.shape[:-1]):
            _require_finite_moments(law, x)


def _require_finite_moments(law: Distribution, x: Tensor) -> None:
    name = type(law).__name__
    try:
        _require_own_moments(law)
        mean, covariance = _moments(law, x)
    except NotImplementedError:
        raise ValueError(
            "An ensemble Kalman filter needs the mean and covariance of the observation, but "
            f"torch does not give them for {name}. {_INSTEAD}"
        ) from None
    if x.is_meta:
        return
    # Where its own arguments are not finite, the starting state is at fault and not the law.
    given = all(v.isfinite().all() for v in vars(law).values() if isinstance(v, Tensor))
    for moment, values in (("mean", mean), ("variance", covariance)):
        if given and not values.isfinite().flatten(0, 1).any(0).all():
            raise ValueError(
                f"An ensemble Kalman filter needs the {moment} of the observation, but this {name} "
                f"has no finite {moment}. {_INSTEAD}"
            )


def masked(mean: Tensor, covariance: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
    """Turn the components not `seen`, `(B, k)`, into standard normals that ignore the state."""
    seen = seen[:, None, None]
    if covariance.ndim == mean.ndim:
        return torch.where(seen, mean, 0.0), torch.where(seen, covariance, 1.0)
    identity = torch.eye(seen.shape[-1], dtype=covariance.dtype, device=seen.device)
    both = seen[..., None] & seen[..., None, :]
    return torch.where(seen, mean, 0.0), torch.where(both, covariance, identity)
