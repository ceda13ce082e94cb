"""These functions map the real numbers onto the support of a prior, for the chains to move in."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch import distributions as laws
from torch.distributions import Distribution, Transform, constraints

from ..laws.subclasses import describes_parent, inherits, is_torchs, layers
from ..laws.supports import precise_log_prob

_TURN = 2 * math.pi


def bijection(law: Any) -> Transform:
    """Return a bijection onto a set that holds the support, or raise `NotImplementedError`."""
    if inherits(law, laws.Independent, "support", "log_prob"):
        return bijection(law.base_dist)
    # A transformed law reports the support of its last transform, which is too wide for a shift.
    transformed = inherits(law, laws.TransformedDistribution, "support", "log_prob")
    if transformed and all(step.bijective for step in law.transforms):
        return laws.ComposeTransform([bijection(law.base_dist), *law.transforms])
    if inherits(law, laws.MixtureSameFamily, "support"):
        support = law.component_distribution.support
        if any(isinstance(bound, Tensor) for bound in vars(support).values()):
            raise NotImplementedError
    else:
        support = law.support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    support = _without_infinite_ends(support)
    onto = laws.biject_to(support)
    with suppress(NotImplementedError):  # The caller explains a law that has no density.
        if support is constraints.real and (start := _start_of_turn(law)) is not None:
            return laws.ComposeTransform([laws.SigmoidTransform(), _OneTurn(start, _TURN)])
        if _reaches_beyond(law, support):
            return laws.biject_to(constraints.real)
    return onto


def _without_infinite_ends(support: Any) -> constraints.Constraint:
    """Rewrite an interval with an infinite end, which torch would scale by infinity."""
    if not isinstance(support, (constraints.interval, constraints.half_open_interval)):
        return support
    low, high = (torch.as_tensor(end) for end in (support.lower_bound, support.upper_bound))
    if low.isfinite().all():
        return support if high.isfinite().all() else constraints.greater_than(support.lower_bound)
    return constraints.less_than(support.upper_bound) if high.isfinite().all() else constraints.real


def _along_first_axis(values: Tensor, law: Distribution) -> Tensor:
    shape = law.batch_shape + law.event_shape
    return values.reshape(-1, *[1] * len(shape)).expand(-1, *shape)


def _reaches_beyond(law: Distribution, support: Any) -> bool:
    """Tell whether a subclass's own `log_prob` has mass outside the support that it inherits."""
    if not any(describes_parent(layer, "support") for layer in layers(law)):
        return False
    gaps = _along_first_axis(torch.logspace(-6, 6, 241, dtype=torch.float64), law)
    for name, sign in (("lower_bound", -1), ("upper_bound", 1)):
        end = getattr(support, name, None)
        if end is not None and precise_log_prob(law, end + sign * gaps).isfinite().any():
            return True
    return False


def _start_of_turn(law: Distribution) -> Tensor | None:
    """Return where to cut the circle, for a density that repeats along the line, or else `None`.

    The cut is where the density is lowest, since a chain cannot step across it.
    """
    if type(law) is laws.VonMises:
        return law.loc - math.pi
    if all(is_torchs(type(part)) and type(part) is not laws.VonMises for part in layers(law)):
        return None
    angles = torch.arange(-360, 0, dtype=torch.float64) * (_TURN / 360)
    here, there = (precise_log_prob(law, _along_first_axis(angles + n, law)) for n in (0, _TURN))
    if not ((here - there).abs() < 1e-3 * (here.amax(0) - here.amin(0))).all():
        return None
    if not here.isfinite().all():
        return None
    start = angles[here.argmin(0)]
    return start.reshape(start.shape + (1,) * len(law.event_shape))


class _OneTurn(laws.AffineTransform):
    """This maps the unit interval onto one turn of a circle. Its inverse takes any angle."""

    def _inverse(self, y: Tensor) -> Tensor:
        return super()._inverse(y) % 1
