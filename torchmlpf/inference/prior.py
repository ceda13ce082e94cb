"""Independent priors on named parameters, as the law of one unconstrained vector."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Transform

from .. import seeds
from ..checks import on_host, unvalidated
from ..laws.subclasses import converted, draw, draw_broadcast, is_torchs, layers
from ..laws.supports import is_simple, precise_log_prob
from ..model import Diffusion, named_tensors, require_names
from .bijections import bijection


class Prior:
    """The joint prior. Its unconstrained points `z` are float64 arrays `(rows, dim)` on the CPU.

    Attributes:
        laws: the priors as the caller gave them.
        shapes: the shape of each parameter that has a prior, in the order of the vector.
    """

    @on_host()
    def __init__(self, model: Diffusion, prior: Any) -> None:
        if not isinstance(prior, Mapping) or not prior:
            raise TypeError(
                "prior must map parameter names to Distributions, as in "
                f"{{'sigma': Exponential(1.0)}}, but is {prior!r}."
            )
        own = named_tensors(model)
        require_names(model, prior, own)
        with unvalidated():
            self._parts = {name: _Part(name, law, own[name]) for name, law in prior.items()}
        self.laws = dict(prior)
        self.shapes = {name: part.shape for name, part in self._parts.items()}
        self._sizes = [math.prod(part.free) for part in self._parts.values()]
        self.dim = sum(self._sizes)

    @on_host()
    def constrain(self, z: np.ndarray) -> tuple[dict[str, Tensor], np.ndarray]:
        """Return the parameters at `z`, and the log-density of `z` with its log-Jacobian.

        The log-density is `-inf` for a point that does not map into the support.
        """
        params, total = {}, np.zeros(len(z))
        pieces = torch.from_numpy(z).split(self._sizes, 1)
        with unvalidated():
            for (name, part), piece in zip(self._parts.items(), pieces, strict=True):
                free = piece.reshape(-1, *part.free)
                value = part.transform(free)
                terms = part.log_prob(value), part.transform.log_abs_det_jacobian(free, value)
                with np.errstate(invalid="ignore"):
                    total += sum(term.numpy().reshape(len(z), -1).sum(1) for term in terms)
                params[name] = value.reshape(-1, *part.shape)
        return params, np.where(np.isfinite(total), total, -np.inf)

    def rounded(self, params: Mapping[str, Tensor], dtype: torch.dtype) -> dict[str, Tensor]:
        """Cast parameters to `dtype`, keeping rounding from putting them on the support's edge."""
        return {
            n: params[n].to(dtype).clamp(*part.inside[dtype]) for n, part in self._parts.items()
        }

    @on_host()
    def sample(self, rows: int, seed: int) -> np.ndarray:
        """Draw unconstrained points, NaN or infinite where they cannot be drawn or represented."""
        with seeds.borrowed(seed, torch.device("cpu")), unvalidated():
            return torch.cat([part.sample(rows) for part in self._parts.values()], 1).numpy()

    @cached_property
    def widths(self) -> np.ndarray:
        """The interquartile range of each coordinate, `(dim,)`, or 1 if it cannot be sampled."""
        low, high = np.quantile(np.nan_to_num(self.sample(200, 0)), [0.25, 0.75], axis=0)
        return np.where(high > low, np.minimum(high - low, 1e30), 1.0)

    @on_host()
    def guess(self) -> np.ndarray:
        """Return the model's values as a point `(dim,)`, or the median where a prior bars them."""
        with seeds.borrowed(0, torch.device("cpu")), unvalidated():
            return torch.cat([part.guess() for part in self._parts.values()]).numpy()


class _Part:
    """The prior of one parameter, whose shape in unconstrained space is `free`."""

    def __init__(self, name: str, law: Any, own: Tensor) -> None:
        if not isinstance(law, Distribution):
            raise TypeError(
                f"prior[{name!r}] must be a torch Distribution, but is {law!r}. To fix a "
                "parameter, pass its value to the model's constructor."
            )
        self.shape, self.law = own.shape, _on_cpu(law, torch.float64)
        self._as_given = _on_cpu(law, None)
        given = law.batch_shape + law.event_shape
        self._batch = law.batch_shape
        if given.numel() != 1 or own.numel() != 1:
            self._batch = own.shape[: own.ndim - len(law.event_shape)]
            pairs = zip(law.batch_shape[::-1], self._batch[::-1], strict=False)
            fits = len(given) <= own.ndim and all(n in (1, m) for n, m in pairs)
            if not fits or self._batch + law.event_shape != own.shape:
                raise ValueError(
                    f"prior[{name!r}] has shape {tuple(given)}, but the parameter has shape "
                    f"{tuple(own.shape)}. Give a law of that shape, or a scalar one for each entry."
                )
            given = own.shape
            if all(is_torchs(type(layer)) for layer in layers(law)):
                self.law = self.law.expand(self._batch)
        try:
            self.transform = bijection(self.law)
        except NotImplementedError:
            raise ValueError(
                f"prior[{name!r}] must be continuous, on a support that torch can map to the real "
                f"numbers, but is a {type(law).__name__}. Fix the parameter, or reparametrise it."
            ) from None
        self.free = self.transform.inverse_shape(given)
        self._own = own.detach().cpu().double().reshape(1, *given)
        inner = self.transform(torch.full((1, *self.free), 0.1, dtype=torch.float64))
        try:
            precise_log_prob(self.law, inner)
        except NotImplementedError as error:
            raise ValueError(f"prior[{name!r}] cannot be evaluated. {error}") from None
        self._direct = False
        with contextlib.suppress(RuntimeError):  # Some laws do not work in float64.
            self._direct = is_simple(law) and bool(self.law.log_prob(inner).isfinite().all())
        low, high = torch.full((2, *given), math.inf, dtype=torch.float64)
        low = -low
        if self.free == given:
            ends = self.transform(torch.stack([low, high]))
            known = ~ends.isnan().any(0) & (self.transform.domain.event_dim == 0)
            low, high = ends.amin(0).where(known, low), ends.amax(0).where(known, high)
        self.inside = {
            dtype: tuple(_just_inside(a, b, dtype).reshape(own.shape) for a, b in pairs)
            for dtype in (torch.float32, torch.float64)
            for pairs in [((low, high), (high, low))]
        }

    def log_prob(self, value: Tensor) -> Tensor:
        """Return the log-density. The bijection alone keeps torch's own laws in their support."""
        return self.law.log_prob(value) if self._direct else precise_log_prob(self.law, value)

    def sample(self, rows: int) -> Tensor:
        try:
            try:
                draws = self._draw(self.law, rows)
            except (RuntimeError, TypeError):  # Some laws do not work in float64.
                draws = self._draw(self._as_given, rows)
            return self.transform.inv(draws.double()).reshape(rows, -1)
        except NotImplementedError:
            return torch.full((rows, math.prod(self.free)), math.nan, dtype=torch.float64)

    def _draw(self, law: Distribution, rows: int) -> Tensor:
        if law.batch_shape == self._batch:
            return draw(law, (rows,))
        return draw_broadcast(law, (rows, *self._batch))

    def guess(self) -> Tensor:
        free = self.transform.inv(self._own)
        there = torch.allclose(self.transform(free), self._own) and free.isfinite().all()
        # A clipped sigmoid maps the edge of an interval to a finite point, far from any other.
        edge = self.inside[torch.float32]
        there = there and bool(((edge[0] < self._own) & (self._own < edge[1])).all())
        if there and self.log_prob(self._own).isfinite().all():
            return free.flatten()
        return self.sample(101).nanmedian(0).values.nan_to_num(0.0, 0.0, 0.0)


def _just_inside(edge: Tensor, towards: Tensor, dtype: torch.dtype) -> Tensor:
    """Return the nearest normal float on the inner side of an edge, or the edge if infinite."""
    near = edge.to(dtype).nextafter(towards.to(dtype))
    tiny = torch.finfo(dtype).tiny
    near = near.where(near.abs() >= tiny, tiny * (towards - edge).sign().to(dtype))
    return near.where(edge.isfinite(), edge.to(dtype))


def _on_cpu(law: Distribution, dtype: torch.dtype | None) -> Distribution:
    kinds = (Distribution, Transform)
    return converted(law, lambda part: part.detach().to("cpu", dtype), kinds, "cpu")
