"""The free parameters of a fit, as one unconstrained vector."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from torch.distributions import Distribution, constraints

from ...checks import as_tensor, whole_number
from ...model import Diffusion, named_tensors, require_names
from ..bijections import bijection
from ..names import labels
from ..prior import Prior

MOST_FREE = 40  # A quadratic in more numbers than this has too many terms to be measured.
FARTHEST = 16.0  # A bounded coordinate stays this close to its start: a factor of ten million.
_MOST_STARTS = 1000
_EXAMPLE = "{'sigma': constraints.positive, 'rho': (-1, 1)}"


class Flat(Distribution):
    """A constant density on a range, under which the posterior's mode is the likelihood's."""

    arg_constraints: dict[str, constraints.Constraint] = {}

    def __init__(self, support: constraints.Constraint, shape: torch.Size) -> None:
        self._range, cut = support, len(shape) - support.event_dim
        super().__init__(shape[:cut], shape[cut:], validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return self._range

    def log_prob(self, value: Tensor) -> Tensor:
        return value.new_zeros(value.shape[: value.ndim - len(self.event_shape)])


class Space:
    """The coordinates `z` of a fit: logarithms or logits of bounded numbers, and others as such.

    Attributes:
        labels: the names of the `K` free numbers, such as `mu[0]`.
        start: `(dim,)`, the model's own values. A simplex has fewer coordinates than numbers.
        is_bounded, is_interval: `(dim,)`, whether a coordinate's range has an end, and has two.
        number_of: `(dim,)`, the number that each coordinate alone decides, or -1.
        ranges: `(2, K)`, the lower and the upper end of each number's range.
    """

    def __init__(self, model: Diffusion, free: Any) -> None:
        if not isinstance(free, Mapping) or not free:
            raise TypeError(
                "free must map the names of parameters to their ranges, each a constraint of "
                f"torch.distributions or (low, high), as in {_EXAMPLE}, but is {free!r}."
            )
        own = named_tensors(model)
        require_names(model, free, own)
        self._own = {name: own[name].detach().cpu().double() for name in free}
        self.laws = {name: _flat(name, given, self._own[name]) for name, given in free.items()}
        self._prior = Prior(model, self.laws)
        self.shapes, self.dim = self._prior.shapes, self._prior.dim
        self.labels = labels(self.shapes)
        if not 0 < self.dim <= MOST_FREE:
            raise ValueError(
                f"fit takes 1 to {MOST_FREE} free numbers, but free has {self.dim}. For more, "
                "maximise a Likelihood with one of torch's optimisers."
            )
        ends = [_ends(law) for law in self.laws.values()]
        self.ranges, number_of = np.concatenate(ends, 1), list[int]()
        for name, law in self.laws.items():
            first = next(k for k, label in enumerate(self.labels) if label.split("[")[0] == name)
            count = math.prod(bijection(law).inverse_shape(self.shapes[name]))
            number_of += [-1] * count if law.event_shape else range(first, first + count)
        self.number_of = np.array(number_of)
        finite = np.isfinite(self.ranges[:, self.number_of]) | (self.number_of < 0)
        self.is_bounded, self.is_interval = finite.any(0), finite.all(0)
        self.start = self.point({}, "The model's")

    def point(self, values: Mapping[str, Any], whose: str) -> ndarray:
        """Return the coordinates of some values, with the model's own for the other names."""
        parts = []
        for name, law in self.laws.items():
            own = self._own[name]
            try:
                value = as_tensor(values.get(name, own), torch.float64).detach().cpu()
                value = value.expand(own.shape)
            except (TypeError, ValueError, RuntimeError):
                raise ValueError(
                    f"{whose} value of {name!r} must be numbers of shape {tuple(own.shape)}, but "
                    f"is {values[name]!r}."
                ) from None
            low, high = (torch.from_numpy(end).reshape(own.shape) for end in _ends(law))
            inside = (
                law.support.check(value) if law.event_shape else (low <= value) & (value <= high)
            )
            if not (inside.all() and value.isfinite().all()):
                raise ValueError(
                    f"{whose} value of {name!r} is {value.tolist()}, but a fit must start inside "
                    f"its range, {law.support}. Give it a value there, or widen the range."
                )
            z = bijection(law).inv(value)
            if not law.event_shape:  # A start on a bound has no coordinate, so it moves inside.
                z = z.where((low < value) & (value < high), 3.0 * z.sign())
            parts.append(z.nan_to_num(0.0, 3.0, -3.0).flatten())
        return torch.cat(parts).numpy()

    def starts(self, given: Any) -> ndarray | int | None:
        """Read the option `starts`: a count, or the further points `(n, dim)` that it lists."""
        if isinstance(given, Mapping):
            given = [given]
        if given is None:
            return None
        is_list = isinstance(given, (list, tuple))
        if (count := len(given) if is_list else whole_number("starts", given, 1)) > _MOST_STARTS:
            raise ValueError(
                f"starts must be at most {_MOST_STARTS} points, but is {count}. For a wider "
                "search, make several fits and keep the highest."
            )
        if not is_list:
            return count
        for start in given:
            if not isinstance(start, Mapping) or not start.keys() <= self.laws.keys():
                raise ValueError(
                    "starts must be a count, or a list of dicts that give values to some of "
                    f"{', '.join(self.laws)}, but has {start!r}."
                )
        return np.array([self.point(start, "A start's") for start in given]).reshape(-1, self.dim)

    def values(self, z: ndarray) -> ndarray:
        """Return the free numbers `(n, K)` at the points `(n, dim)`."""
        params = self._prior.constrain(np.array(z))[0]
        return np.concatenate([v.reshape(len(z), -1).numpy() for v in params.values()], 1)

    def changes(self, z: ndarray, axes: ndarray) -> ndarray:
        """Return `(K, q)`, the derivatives of the numbers at `z` along the columns of `axes`."""
        steps = 1e-4 * self.units(z)
        slopes = self.values(z + np.diag(steps)) - self.values(z - np.diag(steps))
        return (slopes.T / (2 * steps)) @ axes

    def units(self, z: ndarray) -> ndarray:
        """Return what counts as a large change of each coordinate, near the points `z`."""
        return np.where(self.is_bounded, 1.0, np.maximum(np.abs(z), np.abs(self.start)).clip(min=1))

    def clipped(self, z: ndarray) -> ndarray:
        """Keep points where their values can be represented, and told apart from a bound."""
        low = np.where(self.is_interval, np.minimum(self.start, 0), self.start) - FARTHEST
        high = np.where(self.is_interval, np.maximum(self.start, 0), self.start) + FARTHEST
        return np.where(self.is_bounded, z.clip(low, high), z)


def capped(axes: ndarray, units: ndarray) -> ndarray:
    """Shorten axes `(dim, q)` so that no unit combination of them is longer than the `units`."""
    left, lengths, right = np.linalg.svd(axes / units[:, None], full_matrices=False)
    return units[:, None] * (left * lengths.clip(1e-9, 1)) @ right


def _flat(name: str, given: Any, own: Tensor) -> Flat:
    """Check the range of one parameter, and return the flat law on it."""
    support = given
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    if isinstance(support, (tuple, list)) and len(support) == 2:
        support = _interval(name, *support)
    if not isinstance(support, constraints.Constraint):
        raise TypeError(
            f"free[{name!r}] must be a constraint of torch.distributions or (low, high), as in "
            f"{_EXAMPLE}, but is {given!r}. The start is the model's own value."
        )
    try:
        if support.is_discrete or support.event_dim > own.ndim:
            raise NotImplementedError
        law = Flat(support, own.shape)
        bijection(law)
        low, high = _ends(law)
    except NotImplementedError:
        raise ValueError(
            f"free[{name!r}] must be a continuous range for a parameter of shape "
            f"{tuple(own.shape)}, which torch can map to the real numbers, but is {given!r}. Fix "
            "the parameter, or reparametrise it."
        ) from None
    except RuntimeError:
        raise ValueError(
            f"The ends of free[{name!r}] must be numbers, or have the parameter's shape "
            f"{tuple(own.shape)}, but it is {given!r}."
        ) from None
    is_mixed = any(len(set(np.isfinite(end))) > 1 for end in (low, high))
    if is_mixed or not (low < high).all():
        raise ValueError(
            f"free[{name!r}] must have low < high, and each end finite for all entries or for "
            f"none, but is {given!r}. To fix a parameter, leave it out of free."
        )
    return law


def _interval(name: str, low: Any, high: Any) -> constraints.Constraint:
    try:
        ends = [
            as_tensor(absent if end is None else end, torch.float64).detach().cpu()
            for end, absent in ((low, -math.inf), (high, math.inf))
        ]
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(
            f"The ends of free[{name!r}] must be numbers or None, but are {(low, high)!r}."
        ) from None
    return constraints.interval(*(end.item() if end.ndim == 0 else end for end in ends))


def _ends(law: Flat) -> ndarray:
    """Return the lower and the upper ends `(2, n)` of the ranges of a law's numbers."""
    shape = law.batch_shape + law.event_shape
    ends = (
        getattr(law.support, "lower_bound", -math.inf),
        getattr(law.support, "upper_bound", math.inf),
    )
    found = [as_tensor(end, torch.float64).detach().cpu().expand(shape) for end in ends]
    return torch.stack(found).reshape(2, -1).numpy()
