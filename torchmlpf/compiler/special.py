"""These special functions use only arithmetic and the elementary functions, so they vectorise."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
import torch

from ..errors import NotFusable
from .functions import exp, floor, log, log1p, polynomial, sin_cos, sqrt
from .graph import Value, primitive

_CENTRE = 3.75
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)  # B₂, B₄ and so on
_SHIFT = 10


@functools.cache
def _erfcx_coefficients(degree: int) -> list[float]:
    """Interpolate `(1 + 2x) erfcx(x)` in `(x - 3.75) / (x + 3.75)`, as Shepherd and Laframboise."""

    def smooth(t: Any) -> Any:
        x = _CENTRE * (1 + t) / (1 - t)
        return (1 + 2 * x) * torch.special.erfcx(torch.from_numpy(x)).numpy()

    chebyshev = np.polynomial.chebyshev
    return list(chebyshev.cheb2poly(chebyshev.chebinterpolate(smooth, degree)))


def _erfcx_of_positive(x: Value) -> Value:
    coefficients = _erfcx_coefficients(11 if x.dtype == "f32" else 23)
    return polynomial(1 - 2 * _CENTRE / (x + _CENTRE), coefficients) * 0.5 / (x + 0.5)


@primitive
def erfcx(x: Value) -> Value:
    mirrored = _erfcx_of_positive(abs(x))
    return (x < 0).select(exp(x * x) * 2 - mirrored, mirrored)


@primitive
def log_ndtr(x: Value) -> Value:
    scaled, exponent = _erfcx_of_positive(abs(x) * math.sqrt(0.5)) * 0.5, x * -0.5 * x
    return (x < 0).select(log(scaled) + exponent, log1p(-scaled * exp(exponent)))


def _normal_quantile(centred: Value, tail: Value) -> Value:
    """Return the normal quantile of `p`, given `2p - 1` and `min(p, 1 - p)` in float64.

    The centre has a Maclaurin series. Elsewhere, two of Halley's steps on the logarithm of the
    tail refine formula 26.2.23 of Abramowitz and Stegun.
    """
    target = log(tail)
    t = sqrt(target * -2)
    above = polynomial(t, [2.515517, 0.802853, 0.010328])
    z = t - above / polynomial(t, [1, 1.432788, 0.189269, 0.001308])
    for _ in range(2):
        scaled = _erfcx_of_positive(z * math.sqrt(0.5)) * 0.5
        mills = scaled * math.sqrt(2 * math.pi)
        miss = log(scaled) - z * z * 0.5 - target
        z = z + miss * mills / (1 + miss * (1 - z * mills) * 0.5)
    z = tail.equals(0).select(math.inf, z)
    c = [1.0]
    for k in range(1, 14):
        c.append(sum(c[m] * c[k - 1 - m] / ((m + 1) * (2 * m + 1)) for m in range(k)))
    w = centred * (math.sqrt(math.pi) / 2)
    series = w * polynomial(w * w, [math.sqrt(2) * v / (2 * k + 1) for k, v in enumerate(c)])
    return (abs(centred) < 0.25).select(series, (centred < 0).select(-z, z))


@primitive
def ndtri(p: Value) -> Value:
    wide = p.to("f64")
    return _normal_quantile(wide * 2 - 1, (wide < 0.5).select(wide, 1 - wide)).to(p.dtype)


@primitive
def erfinv(x: Value) -> Value:
    wide = x.to("f64")
    return (_normal_quantile(wide, (1 - abs(wide)) * 0.5) * math.sqrt(0.5)).to(x.dtype)


def _shifted(x: Value) -> tuple[list[Value], Value]:
    """Reflect a negative `x` to `z`, and return `1 / z, 1 / (z + 1), ...` and the next `z + k`."""
    z = (x < 0).select(1 - x, x)
    return [1 / (z + k) for k in range(_SHIFT)], z + _SHIFT


@primitive
def digamma(x: Value) -> Value:
    """Sum the asymptotic series in float64, at an argument that was reflected and shifted up."""
    wide = x.to("f64")
    steps, z = _shifted(wide)
    square = 1 / (z * z)
    series = polynomial(square, [b / (2 * k) for k, b in enumerate(_BERNOULLI, 1)])
    value = log(z) - 0.5 / z - square * series - sum(reversed(steps))
    sine, cosine = sin_cos((wide - wide.apply("rint")) * math.pi)
    reflected = floor(wide).equals(wide).select(math.nan, value - cosine / sine * math.pi)
    return (wide < 0).select(reflected, value).to(x.dtype)


def polygamma(order: Value, x: Value) -> Value:
    """Return `digamma` or its derivative, which Milstein's scheme may need."""
    if order.is_constant(0):
        return digamma(x)
    if not order.is_constant(1):
        raise NotFusable("it uses a polygamma function of an order above 1")
    wide = x.to("f64")
    steps, z = _shifted(wide)
    square = 1 / (z * z)
    value = (1 + 0.5 / z + square * polynomial(square, _BERNOULLI)) / z
    value = value + sum(step * step for step in reversed(steps))
    sine = sin_cos((wide - wide.apply("rint")) * math.pi)[0]
    return (wide < 0).select(math.pi**2 / (sine * sine) - value, value).to(x.dtype)


def bessel(order: int, scaled: bool, x: Value) -> Value:
    """Return the modified Bessel function `I₀` or `I₁`, times `exp(-|x|)` if it is `scaled`.

    The power series serves up to 20 and the asymptotic one beyond, both in float64.
    """
    size = abs(x.to("f64"))
    powers = [1 / (math.factorial(k) * math.factorial(k + order)) for k in range(36)]
    near = polynomial(size * size * 0.25, powers) * (size * 0.5 if order else 1)
    terms = [1 / math.sqrt(2 * math.pi)]
    for k in range(1, 24):
        terms.append(terms[-1] * ((2 * k - 1) ** 2 - 4 * order**2) / (8 * k))
    far = polynomial(1 / size, terms) / sqrt(size)
    factor = exp(-size if scaled else size)
    value = (size < 20).select(*((near * factor, far) if scaled else (near, far * factor)))
    return ((x < 0).select(-value, value) if order else value).to(x.dtype)
