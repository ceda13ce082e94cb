"""`Censored` is the law of a measurement that has limits of detection."""

from __future__ import annotations

import functools
import math
from numbers import Real
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform, constraints

from ..checks import as_tensor, unvalidated
from .subclasses import converted, draw_broadcast, gated, layers
from .supports import precise_log_prob
from .tails import is_discrete, tail_of


class Censored(Distribution):
    """A value at or beyond a limit counts with the probability that `law` gives to being there.

    That is `P(Y ≤ lower)` or `P(Y ≥ upper)`. Between the limits, a value has the density of `law`.
    A value that misses a limit only by float32's rounding, 2.4e-7 of its size, is at that limit.
    Draws are those of `law`, clamped to the limits.

    Args:
        law: a law of single numbers. One that is not torch's own must define `log_cdf(value)` and
            `log_sf(value)`, the logarithms of `P(Y ≤ value)` and `P(Y > value)`.
        lower: a number, or a tensor that broadcasts with the law. `None` or `-inf` is no limit.
        upper: likewise, with `None` or `inf` for no limit.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]
    support = constraints.real

    def __init__(self, law: Distribution, lower: Any = None, upper: Any = None) -> None:
        if not isinstance(law, Distribution):
            raise TypeError(
                f"Censored needs a torch Distribution, such as Normal(x, 1.0), but got a "
                f"{type(law).__name__}."
            )
        if law.event_shape:
            raise TypeError(
                f"Censored needs a law of single numbers, but this {type(law).__name__} is a joint "
                "one. Censor independent components, as in Censored(Normal(x, 1.0), lower=0.0)."
            )
        if isinstance(law, Censored):
            raise TypeError("This law is censored already. Give both limits to one Censored.")
        tail_of(law)
        self.base_dist = law
        self.lower, self.upper = _limit("lower", lower, -math.inf), _limit("upper", upper, math.inf)
        shapes = [v.shape for v in (self.lower, self.upper) if isinstance(v, Tensor)]
        if not shapes and not self.lower < self.upper:
            raise ValueError(f"lower must be below upper, but they are {lower} and {upper}.")
        try:
            shape = torch.broadcast_shapes(law.batch_shape, *shapes) if shapes else law.batch_shape
        except RuntimeError:
            raise ValueError(
                f"Limits of shape {' and '.join(str(tuple(s)) for s in shapes)} do not broadcast "
                f"with a law of shape {tuple(law.batch_shape)}. Give one limit, or one per column."
            ) from None
        super().__init__(shape, validate_args=False)

    def __repr__(self) -> str:
        return f"Censored({self.base_dist}, lower={self.lower}, upper={self.upper})"

    def expand(self, batch_shape: Any, _instance: Any = None) -> Censored:
        new = self._get_checked_instance(Censored, _instance)
        Censored.__init__(new, self.base_dist.expand(batch_shape), self.lower, self.upper)
        return new

    def sample(self, sample_shape: Any = ()) -> Tensor:
        with torch.no_grad():
            draws = draw_broadcast(self.base_dist, (*sample_shape, *self.batch_shape))
            draws = draws if draws.is_floating_point() else draws.to(torch.get_default_dtype())
            lower, upper = self._limits(draws)
            return draws.clamp(lower, upper).where(lower < upper, math.nan)

    def log_prob(self, value: Any) -> Tensor:
        """Return the log-density between the limits, and a tail's log-probability elsewhere."""
        held = [v for layer in layers(self.base_dist) for v in vars(layer).values()]
        dtypes = [v.dtype for v in (value, *held) if isinstance(v, Tensor)]
        dtype = functools.reduce(torch.promote_types, dtypes, torch.float32)
        y = value.double() if isinstance(value, Tensor) else torch.tensor(value, dtype=torch.double)
        lower, upper = self._limits(y)
        low_edge, high_edge = lower.detach() + _slack(lower), upper.detach() - _slack(upper)
        below, above = y <= low_edge, y >= high_edge
        censored = below | above
        point = limit = torch.where(below, lower, torch.where(above, upper, y))
        if is_discrete(self.base_dist):  # P(Y ≥ 3) is P(Y > 2).
            point = torch.where(below, low_edge.floor(), high_edge.ceil() - 1).where(censored, y)

        # Both branches are evaluated everywhere, and the unused one may have no finite gradient.
        law = converted(gated(self.base_dist, censored), Tensor.double, (Distribution, Transform))
        tail = tail_of(law)(law, point.where(censored, point.detach()), above)
        with unvalidated():  # A limit need not lie in the support.
            inner = y.where(~censored, limit.detach())
            density = precise_log_prob(gated(self.base_dist, ~censored), inner)
        # The density is NaN where the law's arguments are out of range.
        valid = (lower < upper) & ~density.isnan()
        return torch.where(censored, tail, density).where(valid, math.nan).to(dtype)

    def _limits(self, like: Tensor) -> tuple[Tensor, Tensor]:
        lower, upper = (
            v.to(like) if isinstance(v, Tensor) else like.new_full((), v)
            for v in (self.lower, self.upper)
        )
        return lower, upper


def _limit(name: str, value: Any, absent: float) -> Any:
    """Return a limit as a tensor, or as a number, which keeps its precision in any run."""
    if value is None or isinstance(value, Tensor):
        return absent if value is None else value
    if isinstance(value, Real):
        return float(value)
    try:
        return as_tensor(value, torch.float64)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{name} must be a number or a tensor, but is {value!r}.") from None


def _slack(limit: Tensor) -> Tensor:
    """Return how far rounding to float32 may have moved a limit and a value at it apart.

    A whole number is taken to be exact, so that large counts beside it stay distinct.
    """
    limit = limit.detach().nan_to_num(0.0, 0.0, 0.0).clamp(-1e38, 1e38)
    rounding = (limit.float().double() - limit).abs()
    return torch.where(limit == limit.floor(), rounding, limit.abs() * 2.0**-22)
