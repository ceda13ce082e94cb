"""A Lévy measure says how often jumps of each size arrive."""

from __future__ import annotations

import math
import numbers
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch import distributions as laws
from torch.distributions import Distribution

from .. import seeds
from ..checks import as_tensor, checking
from .subclasses import SAMPLERS, depth, draw, inherits, is_torchs, layers, owner


class LevyMeasure:
    """This is the base of measures `ν` of jump sizes. A level keeps the jumps above a threshold.

    Subclasses write the four methods with torch operations; thresholds and rates are scalar
    tensors.

    Attributes:
        dim: the number of components of one jump. Scalar jumps are independent in each component.
        uniforms: how many uniform numbers `sizes` needs for one jump.
    """

    dim: int = 1
    uniforms: int = 1

    def threshold(self, rate: Tensor) -> Tensor:
        """Return the size above which jumps arrive at `rate`, or 0 to keep all of a finite `ν`."""
        raise NotImplementedError(f"{type(self).__name__} must define threshold(self, rate).")

    def rate(self, threshold: Tensor) -> Tensor:
        """Return the rate of draws from `sizes`: `ν(|x| ≥ threshold)`, or more if some are 0."""
        raise NotImplementedError(f"{type(self).__name__} must define rate(self, threshold).")

    def mean(self, threshold: Tensor) -> Tensor:
        """Return the integral of `x ν(dx)` over `|x| ≥ threshold`, which the drift compensates."""
        raise NotImplementedError(f"{type(self).__name__} must define mean(self, threshold).")

    def sizes(self, threshold: Tensor, u: Tensor) -> Tensor:
        """Turn uniform numbers `(..., uniforms)` into jumps `(..., dim)`, where 0 is no jump."""
        raise NotImplementedError(f"{type(self).__name__} must define sizes(self, threshold, u).")

    @property
    def _symmetric(self) -> bool:
        """Return whether the last uniform only picks a fair sign, for all model parameters."""
        return False


def _require(name: str, value: Any, low: float, high: float, closed: bool = False) -> Any:
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.reshape(()) if value.ndim else value
        if value.is_meta or not checking():
            return value
        number = float(value.detach())
    elif isinstance(value, numbers.Real):
        value = number = float(value)
    else:
        raise TypeError(f"{name} must be one number, but is {value!r}.")
    if not (low < number < high or (closed and math.isfinite(number) and number in (low, high))):
        ends = "[]" if closed else "()"
        raise ValueError(
            f"{name} must lie in {ends[0]}{low:g}, {high:g}{ends[1]}, but is {number:g}."
        )
    return value


class _Stable(LevyMeasure):
    """These measures have the density `scale (1 ± skew) |x|^(-1 - index)` near 0."""

    uniforms = 2

    def __init__(self, index: Any, scale: Any, skew: Any) -> None:
        self.index = _require("index", index, 0, 2)
        self.scale = _require("scale", scale, 0, math.inf)
        self.skew = _require("skew", skew, -1, 1, closed=True)

    @property
    def _symmetric(self) -> bool:
        ours = type(self) in (TruncatedStable, TemperedStable)
        return ours and not isinstance(self.skew, Tensor) and self.skew == 0

    def _limits(self) -> tuple[Any, Any]:
        """Return the size above which every level keeps all jumps, and the largest size drawn."""
        raise NotImplementedError

    def threshold(self, rate: Tensor) -> Tensor:
        kept = self._limits()[0] ** -self.index
        return (rate * self.index / (2 * self.scale) + kept) ** (-1 / self.index)

    def rate(self, threshold: Tensor) -> Tensor:
        beyond = self._limits()[1] ** -self.index
        return 2 * self.scale * (threshold**-self.index - beyond) / self.index

    def sizes(self, threshold: Tensor, u: Tensor) -> Tensor:
        beyond = self._limits()[1] ** -self.index
        span = (threshold**-self.index - beyond).to(u.dtype)
        size = (beyond + u[..., :1] * span) ** (-1 / self.index)
        return torch.where(u[..., -1:] < (1 + self.skew) / 2, size, -size)


class TruncatedStable(_Stable):
    """This measure is `ν(dx) = scale (1 ± skew) |x|^(-1 - index) dx` for `0 < ±x ≤ cutoff`.

    With `skew=0` it is Equation 25 of Jasra, Law and Osei, "Multilevel particle filters for
    Lévy-driven stochastic differential equations". With `skew=1` it has upward jumps only.
    `index` lies in (0, 2), and `skew` in [−1, 1].
    """

    def __init__(self, index: Any, scale: Any = 1.0, cutoff: Any = 1.0, *, skew: Any = 0.0) -> None:
        super().__init__(index, scale, skew)
        self.cutoff = _require("cutoff", cutoff, 0, math.inf)

    def _limits(self) -> tuple[Any, Any]:
        return self.cutoff, self.cutoff

    def mean(self, threshold: Tensor) -> Tensor:
        width = torch.log(self.cutoff / threshold)
        power = (1 - self.index) * width
        near = power.abs() < 1e-8
        growth = torch.where(near, 1 + power / 2, torch.expm1(power) / power.masked_fill(near, 1))
        return 2 * self.scale * self.skew * threshold ** (1 - self.index) * width * growth


class TemperedStable(_Stable):
    """This measure is `ν(dx) = scale (1 ± skew) exp(-decay |x|) |x|^(-1 - index) dx`, `±x > 0`.

    Stable jumps are drawn, and each is kept with probability `exp(-decay |x|)`, which is exact.
    Every level keeps those above `1 / decay`. Otherwise the lowest levels might keep none, and
    agree with one another as if they had converged. `index` lies in (0, 2), and `skew` in [−1, 1].
    """

    uniforms = 3

    def __init__(self, index: Any, scale: Any = 1.0, decay: Any = 1.0, *, skew: Any = 0.0) -> None:
        super().__init__(index, scale, skew)
        self.decay = _require("decay", decay, 0, math.inf)

    def _limits(self) -> tuple[Any, Any]:
        return 1 / self.decay, 40 / self.decay  # exp(-40) is below float64's precision

    def mean(self, threshold: Tensor) -> Tensor:
        # torch has no incomplete gamma function of negative order, so use Gauss–Legendre in log x.
        nodes, weights = (torch.from_numpy(a).to(threshold) for a in _LEGENDRE)
        half = torch.log(self._limits()[1] / threshold) / 2
        x = threshold * torch.exp(half * (nodes + 1))
        integral = half * (weights * x ** (1 - self.index) * torch.exp(-self.decay * x)).sum()
        return 2 * self.scale * self.skew * integral

    def sizes(self, threshold: Tensor, u: Tensor) -> Tensor:
        size = super().sizes(threshold, u)
        return torch.where(u[..., 1:2] < torch.exp(-self.decay * size.abs()), size, 0.0)


_LEGENDRE = np.polynomial.legendre.leggauss(128)


class CompoundPoisson(LevyMeasure):
    """Jumps arrive at `rate`, with sizes from any `Distribution`. Every level keeps them all.

    Args:
        rate: the mean number of jumps in one unit of time.
        sizes: the law of one jump, scalar or vector. It needs a finite mean.
        mean: the mean size, for a law that does not know its own.
    """

    def __init__(self, rate: Any, sizes: Distribution, *, mean: Any = None) -> None:
        self.intensity = _require("rate", rate, 0, math.inf, closed=True)
        if not isinstance(sizes, Distribution) or len(sizes.batch_shape + sizes.event_shape) > 1:
            raise TypeError(
                f"sizes must be a Distribution of numbers or vectors, but is {sizes!r}."
            )
        self.law = sizes
        self.dim = math.prod(sizes.batch_shape + sizes.event_shape)
        self.uniforms = 2 * self.dim
        self._mean = _mean_of(sizes) if mean is None else as_tensor(mean, torch.float64)
        if self._mean.numel() not in (1, self.dim):
            raise ValueError(
                f"mean must have the {self.dim} components of a jump, but has {self._mean.numel()}."
            )
        if checking() and not self._mean.is_meta and not self._mean.isfinite().all():
            raise ValueError(
                f"Jumps are compensated by their mean size, but {sizes!r} has no finite mean. "
                "Choose a law that has one, or give it with mean= if torch does not know it."
            )

    def threshold(self, rate: Tensor) -> Tensor:
        return torch.zeros_like(rate)

    def rate(self, threshold: Tensor) -> Tensor:
        return self.intensity + torch.zeros_like(threshold)

    def mean(self, threshold: Tensor) -> Tensor:
        return self.intensity * self._mean.to(threshold)

    def sizes(self, threshold: Tensor, u: Tensor) -> Tensor:
        """Turn uniforms into jumps, or raise `NotImplementedError` if the law can only sample."""
        return _from_uniforms(self.law, u[..., : self.dim], u[..., self.dim :]).to(u.dtype)

    def sample(self, shape: torch.Size, seed: int, device: torch.device) -> Tensor:
        """Draw jumps `(*shape, dim)` with the law's own sampler, where `sizes` cannot be used."""
        with seeds.borrowed(seed, device):
            return draw(self.law, shape).reshape(*shape, self.dim)


def _from_uniforms(law: Any, u: Tensor, v: Tensor) -> Tensor:
    """Turn uniforms into draws, or raise `NotImplementedError` if only the law's sampler can."""
    invertible = not law.event_shape and depth(law, "icdf") <= depth(law, *SAMPLERS)
    if invertible and not is_torchs(owner(law, "icdf")):
        return law.icdf(u)
    if inherits(law, laws.Independent, *SAMPLERS):
        return _from_uniforms(law.base_dist, u, v)
    if any(inherits(law, kind, *SAMPLERS) for kind in (laws.Normal, laws.MultivariateNormal)):
        z = torch.sqrt(-2 * u.log()) * torch.cos(2 * math.pi * v)
        if not law.event_shape:
            return law.loc.to(z) + law.scale.to(z) * z
        return law.loc.to(z) + z @ law.scale_tril.to(z).mT
    if inherits(law, laws.TransformedDistribution, *SAMPLERS):
        value = _from_uniforms(law.base_dist, u, v)
        for transform in law.transforms:
            value = transform(value)
        return value
    if not invertible:
        raise NotImplementedError
    return law.icdf(u)


def _knows_mean(law: Distribution) -> bool:
    """Tell whether `law.mean` was written for the sampler that the law has, not for a parent's."""
    for layer in layers(law):
        if not is_torchs(owner(layer, "mean")):
            return True
        if not is_torchs(owner(layer, "icdf", *SAMPLERS)):
            return False
    return True


def _mean_of(law: Any) -> Tensor:
    if _knows_mean(law):
        with suppress(NotImplementedError):
            return law.mean
    # torch has no mean for a transformed law, but that of an affine image is known.
    if inherits(law, laws.TransformedDistribution, "icdf", *SAMPLERS):
        base, rest = law.base_dist, list(law.transforms)
        normal = inherits(base, laws.Normal, "icdf", *SAMPLERS)
        if normal and rest and inherits(rest[0], laws.ExpTransform, "_call", "__call__"):
            base, rest = laws.LogNormal(base.loc, base.scale), rest[1:]
        if all(inherits(step, laws.AffineTransform, "_call", "__call__") for step in rest):
            return laws.ComposeTransform(rest)(_mean_of(base))
    raise ValueError(
        f"Jumps are compensated by their mean size, but {law!r} does not know its mean. "
        "Give it, as in CompoundPoisson(rate, sizes, mean=0.1)."
    )
