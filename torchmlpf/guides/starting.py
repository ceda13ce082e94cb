"""Draws a random start near where the data put it, and weighs each draw to make up for that."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from torch.distributions import Distribution, constraints

from .. import seeds
from ..checks import unchecked
from ..dynamics.batched import FEW_ROWS, UNMAPPABLE, Dynamics, start_of
from ..gaussian.linear import inverse
from ..gaussian.sweeps import square_roots
from ..gradients.cuts import Stacking, learned_within
from ..laws.starts import is_standard, laws_in, log_density_of
from ..laws.subclasses import layers
from ..model import Diffusion
from ..steps.proposals.coordinates import Coordinates

_WIDER = 1.1  # The fitted Gaussian's spread is multiplied by this.
_DEFENSIVE = 8  # One particle in this many keeps the model's own draw, which bounds the weights.
_SUPPORTS = (
    constraints.real,
    constraints.positive,
    constraints.nonnegative,
    constraints.unit_interval,
)


def _can_guide(law: Distribution) -> bool:
    """Tell whether a law has a density to weigh by, on a support that no learned tensor moves."""
    if not is_standard(law):
        return False
    support = law.support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    if not all(
        step.bijective for layer in layers(law) for step in getattr(layer, "transforms", ())
    ):
        return False
    # A law on a simplex or a sphere has no density beside a Gaussian's.
    is_interval = hasattr(support, "lower_bound") or hasattr(support, "upper_bound")
    return any(support is fixed for fixed in _SUPPORTS) or (is_interval and not learned_within(law))


def _log_density(dynamics: Dynamics, guided: list[bool], states: Tensor) -> Tensor:
    """Return the log-density `(B, R, N)` of the states, under the laws that are `guided`."""

    def laws_of(model: Diffusion) -> list[tuple[Distribution, slice]]:
        return list(itertools.compress(laws_in(start_of(model)), guided))

    with _making_laws():
        if dynamics.params and len(states) > FEW_ROWS:
            with suppress(*UNMAPPABLE):
                return dynamics.apply(lambda m, x: log_density_of([laws_of(m)], x[None])[0], states)
        laws = [laws_of(dynamics.model_of(i)) for i in range(len(states) if dynamics.params else 1)]
    return log_density_of(laws, states)


@contextmanager
def _making_laws() -> Iterator[None]:
    with unchecked(), Stacking() if torch.is_grad_enabled() else nullcontext():
        yield


def guided_start(
    dynamics: Dynamics,
    coordinates: Coordinates,
    x: Tensor,
    mean: ndarray,
    cov: ndarray,
    low: Tensor,
    seed: int,
) -> tuple[Tensor, Tensor | None]:
    """Redraw most of the states `x` from a Gaussian, and return them with their log-weights.

    The weights are those of a mixture with the model's law, as in Hesterberg, "Weighted average
    importance sampling and defensive mixture distributions". Components that are known, discrete
    or of a user's own law keep the model's draws.

    Args:
        mean, cov, low: the Gaussian of each batch entry, and the floors of its coordinates.
    """
    with _making_laws():
        laws = laws_in(start_of(dynamics.model_of(0)))
        guided = [_can_guide(law) for law, _ in laws]
    chosen = [i for _, own in itertools.compress(laws, guided) for i in range(dynamics.dim)[own]]
    mean, cov, spreads = mean[:, chosen], cov[:, chosen][..., chosen], cov[:, chosen, chosen]
    # A spread that the states' dtype cannot resolve would make nonsense of the densities.
    resolved = np.sqrt(np.abs(spreads)) > 1e3 * torch.finfo(x.dtype).eps * np.abs(mean)
    usable = (resolved & (spreads > 0) & np.isfinite(mean + spreads)).all(1)
    if not chosen or not usable.any():
        return x, None
    mean = np.where(usable[:, None], mean, 0.0)
    roots = square_roots(np.where(usable[:, None, None], cov, np.eye(len(chosen))), 0 * mean)
    parts = mean[:, None, None], _WIDER * roots.swapaxes(1, 2)[:, None]
    centre, root, back = (torch.from_numpy(p).to(x.device) for p in (*parts, inverse(parts[1])))
    low = low.to(x.device)[:, None, None]

    generator = seeds.generator(seeds.derive(seed, "guided start"), x.device)
    z = torch.randn(
        (*x.shape[:3], len(chosen)), generator=generator, dtype=root.dtype, device=x.device
    )
    u, own = torch.zeros_like(x, dtype=root.dtype), x.detach()[..., chosen]
    u[..., chosen] = centre + z @ root
    kept, is_usable = x.shape[2] // _DEFENSIVE, torch.from_numpy(usable).to(x.device)[:, None, None]
    redrawn = (torch.arange(x.shape[2], device=x.device) >= kept) & is_usable
    drawn = torch.where(redrawn[..., None], coordinates.inverse(u, low)[..., chosen].to(x), own)
    states = x.clone()
    states[..., chosen] = drawn
    # A draw outside the support has weight zero, and the model never sees it.
    log_own = _log_density(dynamics, guided, states.detach().clone())
    if not (inside := log_own.detach() > -math.inf).all():
        states[..., chosen] = torch.where(inside[..., None], drawn, own)
        log_own = _log_density(dynamics, guided, states.detach())

    u, slopes = coordinates.with_slope(states.detach().double(), low)
    log_normal = -0.5 * ((u[..., chosen] - centre) @ back).square().sum(-1)
    log_normal += back.diagonal(0, 2, 3).log().sum(-1, keepdim=True)
    log_normal += 0 if slopes is None else slopes[..., chosen].log().sum(-1)
    log_normal -= len(chosen) / 2 * math.log(2 * math.pi)
    share = kept / x.shape[2]
    log_mixture = torch.logaddexp(
        log_normal + math.log1p(-share), log_own.detach() + (math.log(share) if kept else -math.inf)
    )
    log_ratio = log_own - torch.where(is_usable, log_mixture, log_own.detach())
    return states, torch.where(inside, log_ratio, -math.inf)
