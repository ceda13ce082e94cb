"""Draws a random start near where the data put it, and weighs each draw to make up for that."""

from __future__ import annotations

import math
from contextlib import nullcontext

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from torch.distributions import Distribution, constraints

from ...checks import unchecked
from ...gradients.cuts import Stacking, learned_within
from ...sde import seeds
from ...sde.dynamics import Dynamics, start_of
from ...sde.starts import laws_in, log_density_of
from ...sde.subclasses import is_reparametrised, is_torchs, layers
from .linear import inverse
from .sweeps import square_roots
from .view import View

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
    if not (is_reparametrised(law) and all(is_torchs(type(layer)) for layer in layers(law))):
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


def guided_start(
    dynamics: Dynamics, view: View, x: Tensor, mean: ndarray, cov: ndarray, seed: int
) -> tuple[Tensor, Tensor | None]:
    """Redraw most of the states `x` from a Gaussian, and return them with their log-weights.

    The weights are those of a mixture with the model's law, as in Hesterberg, "Weighted average
    importance sampling and defensive mixture distributions". Components that are known, discrete
    or of a user's own law keep the model's draws.

    Args:
        mean, cov: the Gaussian of each batch entry, in the guide's coordinates.
    """
    with unchecked(), Stacking() if torch.is_grad_enabled() else nullcontext():
        starts = [start_of(dynamics.model_of(i)) for i in range(len(x) if dynamics.params else 1)]
        laws = [[part for part in laws_in(start) if _can_guide(part[0])] for start in starts]
    chosen = [i for _, columns in laws[0] for i in range(dynamics.dim)[columns]]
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
    low, coordinates = view.low.to(x.device)[:, None, None], view.form.coordinates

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
    inside = log_density_of(laws, states.detach()).detach() > -math.inf
    states[..., chosen] = torch.where(inside[..., None], drawn, own)

    u, slopes = coordinates.with_slope(states.detach().double(), low)
    log_normal = -0.5 * ((u[..., chosen] - centre) @ back).square().sum(-1)
    log_normal += back.diagonal(0, 2, 3).log().sum(-1, keepdim=True)
    log_normal += 0 if slopes is None else slopes[..., chosen].log().sum(-1)
    log_normal -= len(chosen) / 2 * math.log(2 * math.pi)
    log_own, share = log_density_of(laws, states.detach()), kept / x.shape[2]
    log_mixture = torch.logaddexp(
        log_normal + math.log1p(-share), log_own.detach() + (math.log(share) if kept else -math.inf)
    )
    log_ratio = log_own - torch.where(is_usable, log_mixture, log_own.detach())
    return states, torch.where(inside, log_ratio, -math.inf)
