"""These functions give the log-density of one row of data, with missing components left out."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch import distributions as laws
from torch.distributions import Distribution
from torch.overrides import TorchFunctionMode

from .subclasses import SAMPLERS, converted, inherits
from .supports import SELF_CHECKING, log_prob, precise_log_prob

# This replaces a missing value, whose term is then masked. Every common law is finite here.
FILLER = 0.5

# Other laws subtract large log-gamma terms, which float32 would round to nonsense for big counts.
_WELL_SCALED = (laws.Normal, laws.Laplace, laws.Uniform, laws.Cauchy, laws.MultivariateNormal)


def law_at(observation: Callable[[Tensor, Tensor], Any], t: Tensor, x: Tensor) -> Any:
    """Return `observation(t, x)`. A particle with a bad covariance gets NaN instead of raising."""
    try:
        return observation(t, x)
    except torch.linalg.LinAlgError:
        with _LenientCholesky():
            return observation(t, x)


class _LenientCholesky(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is not torch.linalg.cholesky:
            return func(*args, **(kwargs or {}))
        factor, failed = torch.linalg.cholesky_ex(*args, **(kwargs or {}))
        return torch.where(failed[..., None, None] == 0, factor, torch.nan)


def acts_as(law: Distribution, kind: type) -> bool:
    """Tell whether `law` is a `kind` whose density, moments and draws no subclass has changed."""
    if type(law) is kind and "log_prob" not in vars(law):
        return True
    defining = ("log_prob", "support", "mean", "variance", *SAMPLERS)
    return isinstance(law, kind) and inherits(law, kind, *defining)


def componentwise(law: Any) -> Distribution:
    """Return `law` without its plain `Independent` wrappers, and refuse what is not a law."""
    if not isinstance(law, Distribution):
        raise TypeError(
            f"observation must return a torch Distribution, but returned {type(law).__name__}. "
            "Wrap the mean in a law, such as Normal(x, 1.0), or define log_potential instead."
        )
    while isinstance(law, laws.Independent) and acts_as(law, laws.Independent):
        law = law.base_dist
    return law


def can_marginalise(law: Distribution) -> bool:
    return not law.event_shape or acts_as(law, laws.MultivariateNormal)


def law_width(law: Distribution, leading: torch.Size) -> int:
    """Return the number of components that `law` describes, for states `(*leading, dim)`."""
    shape = law.batch_shape + law.event_shape
    scalar = not law.event_shape and len(shape) in (0, len(leading))
    outer = shape if scalar else shape[:-1]
    if len(outer) > len(leading) or any(
        n not in (1, m) for n, m in zip(reversed(outer), reversed(leading), strict=False)
    ):
        raise ValueError(
            f"observation returned a law of shape {tuple(shape)} for states with the leading axes "
            f"{tuple(leading)}. Keep those axes, and put the components on one last axis."
        )
    return 1 if scalar else shape[-1]


def log_density(law: Distribution, y: Tensor, leading: torch.Size) -> Tensor:
    """Return `log p(y)`, of shape `leading`, for a row of data `y` of shape `(k,)`.

    It is `-inf` where `y` lies outside the support, and NaN where the law's own arguments are
    out of range.
    """
    law = componentwise(law)
    # A model's x.squeeze() also drops a leading axis, if there is one replicate or one particle.
    squeezed = len(y) == 1 and not law.event_shape and 1 in leading
    squeezed = squeezed and law.batch_shape == (leading.numel(),)
    width = 1 if squeezed else law_width(law, leading)
    if width != len(y):
        raise ValueError(
            f"observation returned a law of {width} components, but the data have {len(y)} "
            "columns. Return one component per column."
        )
    seen = ~y.isnan()
    y = torch.where(seen, y, FILLER)
    if acts_as(law, laws.MultivariateNormal):
        normal: Any = law
        if type(law) not in _WELL_SCALED:
            normal, y = converted(law, Tensor.double), y.double()
        return _normal_marginal(normal, y, seen).expand(leading)
    summed = not law.event_shape and len(law.batch_shape) not in (0, len(leading))
    if not summed:
        y, seen = (y, seen.all()) if law.event_shape else (y[0], seen[0])
    terms = torch.where(seen, _log_prob(law, y), 0.0)
    if squeezed:
        return terms.reshape(leading)
    return (terms.sum(-1) if summed else terms).expand(leading)


def _log_prob(law: Distribution, y: Tensor) -> Tensor:
    if type(law) in SELF_CHECKING:
        return law.log_prob(y)
    return log_prob(law, y) if type(law) in _WELL_SCALED else precise_log_prob(law, y)


def _normal_marginal(law: laws.MultivariateNormal, y: Tensor, seen: Tensor) -> Tensor:
    """Return the log-density of the components of `y` that `seen` marks as observed.

    The missing ones become independent standard normals at their mode, and are not counted.
    """
    # Squaring the factor squares its condition number, which float32 could not bear.
    factor = law._unbroadcasted_scale_tril.double()
    identity = torch.eye(len(y), dtype=factor.dtype, device=factor.device)
    covariance = torch.where(seen[:, None] & seen, factor @ factor.mT, identity)
    factor, failed = torch.linalg.cholesky_ex(covariance)
    inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
    residual = torch.where(seen, y - law.loc, 0.0)
    whitened = torch.einsum("...ij,...j->...i", inverse.to(residual.dtype), residual)
    log_scale = factor.diagonal(dim1=-2, dim2=-1).log().sum(-1).to(residual.dtype)
    constant = 0.5 * math.log(2 * math.pi) * seen.to(residual.dtype).sum()
    value = -0.5 * whitened.square().sum(-1) - log_scale - constant
    return torch.where(failed == 0, value, torch.nan)
