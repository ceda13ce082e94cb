"""These functions give the logarithm of a law's probability on one side of a point.

A `Tail` maps `(law, y, above)` to `log P(Y ≤ y)`, or to `log P(Y > y)` where `above` is true. None
goes through `cdf`, whose complement rounds to zero about 8 standard deviations from the mean.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch import distributions as laws

from .incomplete import log_beta_tail, log_gamma_tail
from .subclasses import depth, describes_parent, inherits
from .supports import transform_steps

Tail = Callable[[Any, Tensor, Tensor], Tensor]

_OWN_TAILS = ("log_cdf", "log_sf")
_DEFINING = ("log_prob", "cdf", "support")
_LOG_2 = math.log(2)


def tail_of(law: Any) -> Tail:
    """Return the function that gives the tails of `law`, and refuse a law that has none."""
    own = [hasattr(law, name) for name in _OWN_TAILS]
    if all(own) and all(depth(law, name) <= depth(law, "log_prob") for name in _OWN_TAILS):
        return _own
    if not any(own):
        for kind, formula in _FORMULAS.items():
            if inherits(law, kind, *_DEFINING):
                return functools.partial(_supported, formula)
        if inherits(law, laws.TransformedDistribution, "log_prob", "cdf"):
            _require_monotone(law)
            return functools.partial(_transformed, tail_of(law.base_dist))
    if any(own) and not all(own):
        reason = "defines only one of log_cdf and log_sf"
    elif all(own) or describes_parent(law, "cdf"):
        reason = "has its own log_prob, and inherits its tails from another law"
    elif type(law).cdf is not laws.Distribution.cdf:
        reason = "has only a cdf, whose tails would round to zero"
    else:
        reason = "has no formula for them"
    raise _refusal(law, reason)


def _refusal(law: Any, reason: str) -> TypeError:
    return TypeError(
        f"Censored needs the probabilities of a law's tails, but {type(law).__name__} {reason}. "
        "Use a subclass that defines log_cdf(value) and log_sf(value), the logarithms of "
        "P(Y <= value) and P(Y > value)."
    )


def is_discrete(law: Any) -> bool:
    try:
        return bool(law.support.is_discrete)
    except (NotImplementedError, AttributeError):
        return False


def _require_monotone(law: Any) -> None:
    """Refuse a transformed law whose tails are not, to full precision, those of its base."""
    if is_discrete(law.base_dist) or law.base_dist.event_shape:
        raise _refusal(law, "transforms a discrete or a joint law")
    bounded = isinstance(law.base_dist, (laws.Uniform, laws.Beta))
    for transform in transform_steps(law.transforms):
        name = type(transform).__name__
        try:
            monotone = transform.bijective and transform.sign is not None
        except NotImplementedError:
            monotone = False
        if not monotone or transform.domain.event_dim:
            raise _refusal(law, f"has a {name}, which is not monotone or has no sign")
        squeezes = bounded or hasattr(transform.domain, "upper_bound")
        if squeezes and type(transform) is not laws.AffineTransform:
            raise _refusal(law, "stretches a bounded interval, at whose end a tail rounds to zero")


def _own(law: Any, y: Tensor, above: Tensor) -> Tensor:
    return torch.where(above, law.log_sf(y), law.log_cdf(y))


def _bounded(rule: Any, inner: Callable[[Tensor], Tensor], y: Tensor, above: Tensor) -> Tensor:
    """Evaluate the tail `inner` inside the range `rule`. Outside it, a tail is all or nothing."""
    low: Any = getattr(rule, "lower_bound", None)
    high: Any = getattr(rule, "upper_bound", None)
    if low is None and high is None:
        return inner(y)
    under = over = torch.zeros_like(y, dtype=torch.bool)
    if low is not None:
        under = y < low if rule.is_discrete else y <= low
    if high is not None:
        over = y >= high
    inside = high - 1 if low is None else low + 1 if high is None else (low + high) / 2
    outside = under | over
    value = inner(torch.where(outside, inside, y))
    return torch.where(outside, (under == above).to(y.dtype).log(), value)


def _supported(formula: Tail, law: Any, y: Tensor, above: Tensor) -> Tensor:
    return _bounded(law.support, lambda y: formula(law, y, above), y, above)


def _transformed(base: Tail, law: Any, y: Tensor, above: Tensor) -> Tensor:
    def through(steps: list[Any], above: Tensor, y: Tensor) -> Tensor:
        if not steps:
            return base(law.base_dist, y, above)
        last = steps[-1]
        before = above ^ (last.sign < 0)
        return _bounded(last.codomain, lambda y: through(steps[:-1], before, last.inv(y)), y, above)

    return through(list(transform_steps(law.transforms)), above, y)


def _score(law: Any, y: Tensor, above: Tensor) -> Tensor:
    """Standardise `y`, and mirror it so that the tail of a symmetric law is the lower one."""
    z = (y - law.loc) / law.scale
    return torch.where(above, -z, z)


def _log_ndtr(z: Tensor) -> Tensor:
    """Return `log Φ(z)`. torch's own has no rule for `vmap`, and loses its gradient far out."""
    left = z <= 0
    outer = torch.where(left, -z, z) * math.sqrt(0.5)
    log_tail = (torch.special.erfcx(outer) / 2).log() - outer * outer
    return torch.where(left, log_tail, (-log_tail.exp()).log1p())


def _laplace(law: Any, y: Tensor, above: Tensor) -> Tensor:
    z = _score(law, y, above)
    return torch.where(z <= 0, z - _LOG_2, (-0.5 * (-z.clamp(min=0)).exp()).log1p())


def _cauchy(z: Tensor) -> Tensor:
    return (torch.atan2(torch.ones_like(z), -z) / math.pi).log()


def _student(law: Any, y: Tensor, above: Tensor) -> Tensor:
    z, half = _score(law, y, above), law.df / 2
    central = z.abs() < 1e-5  # The logit below has no derivative at 0.
    logit = law.df.log() - 2 * z.where(~central, 1.0).abs().log()
    outer = log_beta_tail(half, torch.full_like(half, 0.5), logit, torch.zeros_like(above)) - _LOG_2
    peak = ((half + 0.5).lgamma() - half.lgamma()).exp() / (math.pi * law.df).sqrt()
    linear = (0.5 + peak * z.where(central, 0.0)).log()
    return torch.where(central, linear, torch.where(z < 0, outer, (-outer.exp()).log1p()))


def _by_hazard(log_hazard: Tensor, above: Tensor) -> Tensor:
    """Return a tail of a law whose probability above the point is `exp(-exp(log_hazard))`."""
    below = (-(-log_hazard.clamp(-40, 6).exp()).expm1()).log()
    below = torch.where(log_hazard < -40, log_hazard, below)
    return torch.where(above, -log_hazard.where(above, 0.0).exp(), below)


def _half_normal(law: Any, y: Tensor, above: Tensor) -> Tensor:
    z = y / law.scale
    return torch.where(above, _log_ndtr(-z) + _LOG_2, (z * math.sqrt(0.5)).erf().log())


def _half_cauchy(law: Any, y: Tensor, above: Tensor) -> Tensor:
    return (torch.where(above, law.scale / y, y / law.scale).atan() * (2 / math.pi)).log()


def _uniform(law: Any, y: Tensor, above: Tensor) -> Tensor:
    return (torch.where(above, law.high - y, y - law.low) / (law.high - law.low)).log()


def _binomial(law: Any, y: Tensor, above: Tensor) -> Tensor:
    rest = law.total_count - y
    return log_beta_tail(y + 1, rest.where(rest > 0, 1.0), law.logits, ~above)


def _negative_binomial(law: Any, y: Tensor, above: Tensor) -> Tensor:
    none = law.total_count == 0
    logit = torch.where(none, math.inf, -law.logits)
    return log_beta_tail(law.total_count.where(~none, 1.0), y + 1, logit, above)


# Each formula holds inside the law's support.
_FORMULAS: dict[type, Tail] = {
    laws.Normal: lambda law, y, above: _log_ndtr(_score(law, y, above)),
    laws.Laplace: _laplace,
    laws.Cauchy: lambda law, y, above: _cauchy(_score(law, y, above)),
    laws.StudentT: _student,
    laws.Gumbel: lambda law, y, above: _by_hazard((law.loc - y) / law.scale, ~above),
    laws.Exponential: lambda law, y, above: _by_hazard(law.rate.log() + y.log(), above),
    laws.Weibull: lambda law, y, above: _by_hazard(
        law.concentration * (y / law.scale).log(), above
    ),
    laws.HalfNormal: _half_normal,
    laws.HalfCauchy: _half_cauchy,
    laws.Uniform: _uniform,
    laws.Gamma: lambda law, y, above: log_gamma_tail(law.concentration, law.rate * y, above),
    laws.Beta: lambda law, y, above: log_beta_tail(
        law.concentration1, law.concentration0, y.log() - (-y).log1p(), above
    ),
    laws.Poisson: lambda law, y, above: log_gamma_tail(y + 1, law.rate, ~above),
    laws.Geometric: lambda law, y, above: _by_hazard(
        (-(y + 1) * (-law.probs).log1p()).log(), above
    ),
    laws.Binomial: _binomial,
    laws.NegativeBinomial: _negative_binomial,
}
