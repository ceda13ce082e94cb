"""Draws from each column of an observation law, and gives its probability beyond a row of data.

A count, or a censored value, takes up an interval of probability, from `P(Y < y)` to `P(Y ≤ y)`.
The *jitter*, a uniform number for each row and column, picks one point of that interval, as in Dunn
and Smyth, "Randomized quantile residuals".

These functions see one row of one series: states `(R, N, dim)`, and data and jitters `(k,)`.
"""

from __future__ import annotations

import copy
import itertools
import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch import distributions as laws

from ...laws.censored import Censored, _slack
from ...laws.densities import FILLER, acts_as, laws_and_columns
from ...laws.exact import Exact
from ...laws.subclasses import (
    SAMPLERS,
    converted,
    describes_parent,
    draw_broadcast,
    is_torchs,
    layers,
)
from ...laws.supports import enforced, precise_log_prob
from ...laws.tails import Tail, is_discrete, tail_of

# Their tails are integrals, which take some twenty times as long as a draw.
_BY_QUADRATURE = (
    laws.Poisson, laws.Binomial, laws.NegativeBinomial, laws.Gamma, laws.Beta, laws.StudentT,
)  # fmt: skip
# Under vmap, some of torch's other samplers warn, or write into tensors of the wrong size.
_DRAWS_MAPPED = (laws.Normal, laws.LogNormal, laws.Laplace, laws.Poisson, Exact)
_MOST_SUMMED = 20_000


class _Columns:
    """One law of those that `observation` returned, with the columns of the data that it has."""

    def __init__(self, law: Any, columns: slice, leading: torch.Size) -> None:
        self.columns, self.shape = columns, (*leading, columns.stop - columns.start)
        if acts_as(law, laws.MultivariateNormal):
            scales = law._unbroadcasted_scale_tril.square().sum(-1).sqrt()
            law = laws.Normal(law.loc.expand(self.shape), scales)
        own = law.batch_shape
        has_axis = not law.event_shape and len(own) not in (0, len(leading))
        self.has_axis = has_axis and own[-1] == self.shape[-1]
        self._is_wide = self.has_axis or bool(law.event_shape)
        self.law, self.is_censored = law, acts_as(law, Censored)
        self.base = law.base_dist if self.is_censored else law
        self.formula = _formula(self.base)

    def own(self, row: Tensor) -> Tensor:
        """Pick this law's columns from a row `(k,)`, in a shape that broadcasts with the law."""
        return row[self.columns] if self._is_wide else row[self.columns][0]

    def spread(self, values: Tensor) -> Tensor:
        """Give values of the law's own shape the shape `(R, N, columns)`."""
        return (values if self._is_wide else values[..., None]).expand(self.shape)

    def draws(self, x: Tensor, row: Tensor) -> Tensor:
        """Draw the columns for each state. A multinomial `row` that is complete sets the total."""
        if isinstance(self.law, laws.Multinomial) and not (total := self.own(row).sum()).isnan():
            law = copy.copy(self.law)
            law.total_count = int(total)
            return self.spread(_draw(law, self.shape[:-1], x).to(x) if total else x.new_zeros(()))
        values = _draw(self.base, self.shape if self.has_axis else self.shape[:-1], x).to(x)
        return self.spread(values.clamp(*self.law._limits(x)) if self.is_censored else values)

    def beyond_limits(self, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return a value moved to any limit that it has reached, and which limit that is."""
        lower, upper = self.law._limits(y)
        low, high = y <= lower + _slack(lower), y >= upper - _slack(upper)
        return torch.where(low, lower, torch.where(high, upper, y)), low, high

    def point(self, row: Tensor) -> Tensor:
        """Return the data as the draws would show them: at a limit, or within one turn."""
        y = self.own(row)
        if self.is_censored:
            y = self.beyond_limits(y.double())[0].to(y.dtype)
        elif isinstance(self.law, laws.VonMises):
            y = (y + math.pi) % (2 * math.pi) - math.pi
        return self.spread(y)

    def log_tails(self, row: Tensor, above: Tensor, jitter: Tensor) -> Tensor:
        y, above, jitter = self.own(row).double(), self.own(above), self.own(jitter)
        if self.formula is None:
            return self.spread(torch.full_like(y, math.nan))
        base = converted(self.base, Tensor.double, (laws.Distribution, laws.Transform))
        if self.is_censored:
            y, low, high = self.beyond_limits(y)
        if is_discrete(base):
            before, at = (self.formula(base, v, above) for v in (y.ceil() - 1, y.floor()))
        elif is_torchs(type(base)):
            before = at = self.formula(base, y, above)
        else:  # A law of the user's own may give one value a probability.
            just_below = y.nextafter(torch.full_like(y, -math.inf))
            before, at = (self.formula(base, v, above) for v in (just_below, y))
        if self.is_censored:
            before = torch.where(low, above.double().log(), before)
            at = torch.where(high, (~above).double().log(), at)
        if before is at:
            return self.spread(at)
        return self.spread(torch.logaddexp(before + (-jitter).log1p(), at + jitter.log()))


def _parts(observed: Any, x: Tensor, width: int) -> list[_Columns]:
    leading = x.shape[:-1]
    return [_Columns(*pair, leading) for pair in laws_and_columns(observed, leading, width)]


def draws_and_points(observed: Any, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """Return one draw of the row for each state, and the data to compare it with: `(R, N, k)`."""
    parts = _parts(observed, x, len(y))
    points = [part.point(y.nan_to_num(FILLER)) for part in parts]
    return torch.cat([part.draws(x, y) for part in parts], -1), torch.cat(points, -1)


def log_tails(observed: Any, x: Tensor, y: Tensor, above: Tensor, jitter: Tensor) -> Tensor:
    """Return each state's log-probability `(R, N, k)` of a value below `y`, or else `above` it.

    It is NaN in a column whose law has no formula for its tails.
    """
    return torch.cat([p.log_tails(y, above, jitter) for p in _parts(observed, x, len(y))], -1)


@dataclass(frozen=True)
class Traits:
    """What decides how the columns of an observation are best evaluated.

    Attributes:
        has_tails: for each column, whether its tails have a formula.
        is_slow: whether any of those formulas is an integral.
        draws_mapped: whether all the laws can draw under `vmap`.
    """

    has_tails: list[bool]
    is_slow: bool
    draws_mapped: bool

    @staticmethod
    def of(observed: Any, x: Tensor, width: int) -> Traits:
        parts = _parts(observed, x, width)
        used = [layer for p in parts if p.formula is not None for layer in layers(p.base)]
        return Traits(
            [p.formula is not None for p in parts for _ in range(p.shape[-1])],
            any(isinstance(layer, _BY_QUADRATURE) for layer in used),
            all(type(p.base) in _DRAWS_MAPPED for p in parts),
        )


def _formula(law: Any) -> Tail | None:
    try:
        return None if law.event_shape else tail_of(law)
    except TypeError:
        return None


def _draw(law: Any, shape: tuple[int, ...], x: Tensor) -> Tensor:
    """Draw by the law's sampler. If it has none of its own, invert its distribution function."""
    if not any(describes_parent(layer, *SAMPLERS) for layer in layers(law)):
        try:
            return draw_broadcast(law, shape)
        except NotImplementedError:
            pass
    u = torch.rand(shape, dtype=torch.float64, device=x.device)
    if formula := _formula(law):
        wide = converted(law, Tensor.double, (laws.Distribution, laws.Transform))
        return _inverted(lambda y: formula(wide, y, u < 0).exp(), u, is_discrete(law))
    if not law.event_shape:
        has_cdf = not is_torchs(type(law)) and type(law).cdf is not laws.Distribution.cdf
        if has_cdf and not describes_parent(law, "cdf"):
            with enforced():
                return _inverted(lambda y: law.cdf(y.to(x.dtype)), u, is_discrete(law))
        if is_discrete(law) and hasattr(law.support, "lower_bound"):
            return _summed(law, u)
    raise TypeError(
        f"check_fit needs the distribution function of the observation, but {type(law).__name__} "
        "has only a log_prob of its own. Define its sample method, or its cdf."
    )


def _inverted(cdf: Any, u: Tensor, is_whole: bool) -> Tensor:
    """Bisect for the least value at which `cdf` reaches `u`, on a scale that spans all sizes."""

    def value(s: Tensor) -> Tensor:
        y = 1e-12 * s.sinh()
        return y.floor() if is_whole else y

    high = torch.full_like(u, 70.0)
    for halving in range(44):
        lower = high - 70.0 / 2**halving
        high = torch.where(cdf(value(lower)) >= u, lower, high)
    return value(high)


def _summed(law: Any, u: Tensor) -> Tensor:
    """Draw a count by adding up its probabilities until they reach `u`."""
    first = torch.as_tensor(law.support.lower_bound).to(u)
    total, passed = torch.zeros_like(u), torch.zeros_like(u)
    for count in itertools.count():
        total = total + precise_log_prob(law, first + count).exp()
        short = total < u - 1e-6  # The probabilities may have been rounded to float32.
        if not short.any():
            break
        if count == _MOST_SUMMED:
            raise TypeError(
                f"check_fit added up the probabilities of {type(law).__name__} for "
                f"{_MOST_SUMMED:,} counts, but they came to only {float(total.min()):.3g}. Define "
                "its sample method, or its cdf."
            )
        passed = passed + short
    return first + passed
