"""These functions give the log-density of one row of data, with missing components left out."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch import distributions as laws
from torch.distributions import Distribution
from torch.overrides import TorchFunctionMode

from .exact import Exact
from .subclasses import SAMPLERS, converted, gated, inherits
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
            "Wrap the mean in a law, such as Normal(x, 1.0), or define log_potential instead. "
            "Several independent laws go in one flat tuple."
        )
    while isinstance(law, laws.Independent) and acts_as(law, laws.Independent):
        law = law.base_dist
    return law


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


def _is_squeezed(law: Distribution, leading: torch.Size) -> bool:
    """Tell whether `law` has lost a leading axis of length 1, as a model's `x.squeeze()` does."""
    return not law.event_shape and 1 in leading and law.batch_shape == (leading.numel(),)


def laws_and_columns(
    observed: Any, leading: torch.Size, width: int | None = None
) -> list[tuple[Distribution, slice]]:
    """Split what `observation` returned into independent laws, each with its columns of the data.

    A lone law gives one pair. The laws come without their plain `Independent` wrappers.

    Args:
        leading: the shape of the states, without their last axis.
        width: the number of columns of the data, if there are data that the laws must match.
    """
    several = isinstance(observed, (tuple, list)) and len(observed) > 0
    parts = [componentwise(law) for law in (observed if several else [observed])]
    widths = given = [law_width(law, leading) for law in parts]
    if width not in (None, sum(widths)):
        widths = [1 if _is_squeezed(law, leading) else law_width(law, leading) for law in parts]
    if width not in (None, sum(widths)):
        what = f"a tuple of {len(parts)} laws with" if several else "a law of"
        terms = f" ({' + '.join(map(str, given))})" if several else ""
        raise ValueError(
            f"observation returned {what} {sum(given)} components{terms}, but the data have "
            f"{width} columns. Return one component per column."
        )
    ends = itertools.accumulate(widths)
    return [(law, slice(end - n, end)) for law, n, end in zip(parts, widths, ends, strict=True)]


def require_marginals(observed: Any, leading: torch.Size, missing: Tensor, first_row: int) -> None:
    """Refuse a joint law that lacks some of its columns in a row, and cannot be marginalised.

    Args:
        missing: where the data are NaN, `(series, rows, columns)`.
        first_row: the number of the first of those rows, which is above 0 in a stream.
    """
    for law, columns in laws_and_columns(observed, leading, missing.shape[-1]):
        own = missing[..., columns]
        is_joint = law.event_shape and not acts_as(law, laws.MultivariateNormal)
        if is_joint and len(partial := (own.any(-1) & ~own.all(-1)).nonzero()):
            whole = "the whole row" if own.shape == missing.shape else "all of that law's columns"
            raise ValueError(
                f"Row {first_row + int(partial[0, 1])} lacks some components, but a joint "
                f"{type(law).__name__} cannot be marginalised. Make {whole} NaN, or define "
                "log_potential, which gets the row with its NaN."
            )


def log_density(observed: Any, y: Tensor, leading: torch.Size, exact: Sequence[int] = ()) -> Tensor:
    """Return `log p(y)`, of shape `leading`, for a law or a tuple of laws and a row `y`, `(k,)`.

    It is `-inf` where `y` lies outside the support, and NaN where a law's own arguments are out
    of range. The `exact` columns are left out, as the step that ends on them has their density.
    """
    pairs = laws_and_columns(observed, leading, len(y))
    found = [i for law, part in pairs if isinstance(law, Exact) for i in range(len(y))[part]]
    if found != list(exact):
        raise ValueError(
            f"observation must return Exact for the same columns at all times, but did so for "
            f"{list(exact)} and now for {found}. Use a column for each law, with NaN in the other."
        )
    pairs = [pair for pair in pairs if not isinstance(pair[0], Exact)]
    if not pairs:
        return y.new_zeros(()).expand(leading)
    # A wholly missing row is kept out of the gradient by the caller.
    first, *others = (_log_marginal(law, y[own], leading, len(y) > 1) for law, own in pairs)
    return sum(others, first)


def _log_marginal(law: Distribution, y: Tensor, leading: torch.Size, guard: bool) -> Tensor:
    """Return the log-density of those of one law's columns `y` that are not missing.

    Args:
        guard: whether to keep a missing column's NaN, as from a rate of 0, out of the gradient.
    """
    squeezed = len(y) == 1 and _is_squeezed(law, leading)
    seen = ~y.isnan()
    y = torch.where(seen, y, FILLER)
    if acts_as(law, laws.MultivariateNormal):
        normal: Any = gated(law, seen.any()) if guard else law
        if type(law) not in _WELL_SCALED:
            normal, y = converted(normal, Tensor.double), y.double()
        return _normal_marginal(normal, y, seen).expand(leading)
    summed = not law.event_shape and len(law.batch_shape) not in (0, len(leading))
    if not summed:
        y, seen = (y, seen.all()) if law.event_shape else (y[0], seen[0])
    terms = torch.where(seen, _log_prob(gated(law, seen) if guard else law, y), 0.0)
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
