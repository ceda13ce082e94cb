"""These elementary functions use only arithmetic, as calls to the C library do not vectorise.

Each reduces its argument to a short range, and sums a Taylor series that is cut off at the
precision of the dtype. NaN and infinities come out as in torch; results within a factor of 3 of the
smallest normal number, or below it, may be zero.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from .graph import Value, primitive

_MANTISSA = {"f32": 23, "f64": 52}
_BIAS = {"f32": 127, "f64": 1023}


def polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """Evaluate a polynomial by Horner's rule. The constant coefficient comes first."""
    total = x.like(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def _terms(x: Value, single: int, double: int) -> range:
    return range(single if x.dtype == "f32" else double)


def is_nan(x: Value) -> Value:
    return ~x.equals(x)


def sqrt(x: Value) -> Value:
    return x.apply("sqrt")


def floor(x: Value) -> Value:
    return x.apply("floor")


@primitive
def maximum(a: Value, b: Value) -> Value:
    return ((a > b) | is_nan(a)).select(a, b)


@primitive
def minimum(a: Value, b: Value) -> Value:
    return ((a < b) | is_nan(a)).select(a, b)


def _expm1_near_zero(r: Value) -> Value:
    """Return `exp(r) - 1` for `|r| ≤ log(2) / 2`."""
    return r * polynomial(r, [1 / math.factorial(n + 1) for n in _terms(r, 7, 13)])


@primitive
def exp(x: Value) -> Value:
    mantissa, bias = _MANTISSA[x.dtype], _BIAS[x.dtype]
    # Adding this rounds to a whole number, which is then found in the sum's lowest bits.
    rounder = 1.5 * 2.0**mantissa
    shifted = x * (1 / math.log(2)) + rounder
    n = shifted - rounder
    # log(2) is split in two parts, the first so short that its product with n is exact.
    r = x - n * (355 / 512) - n * -2.1219444005469057e-4
    half_power = ((shifted.bits() + (bias - 1)) << mantissa).bits()
    value = (_expm1_near_zero(r) * 2 + 2) * half_power
    value = (x > (bias + 1.25) * math.log(2)).select(math.inf, value)
    return (x < (2.25 - bias) * math.log(2)).select(0.0, value)


@primitive
def expm1(x: Value) -> Value:
    return (abs(x) < 0.34).select(_expm1_near_zero(x), exp(x) - 1)


def log_of_normal(x: Value) -> Value:
    """Return `log(x)` for a positive, finite `x` that is not subnormal."""
    mantissa, bias = _MANTISSA[x.dtype], _BIAS[x.dtype]
    # x = 2^n m with m between √½ and √2, and log m = 2 atanh((m - 1) / (m + 1)).
    root_half = x.like(math.sqrt(0.5)).bits()
    offset = x.bits() + (x.like(1.0).bits() - root_half)
    n = ((offset >> mantissa).to("i32") - bias).to(x.dtype)
    m = ((offset & (2**mantissa - 1)) + root_half).bits()
    s = (m - 1) / (m + 1)
    return n * math.log(2) + s * polynomial(s * s, [2 / (2 * k + 1) for k in _terms(x, 5, 11)])


@primitive
def log(x: Value) -> Value:
    subnormal = x < 2.0 ** (1 - _BIAS[x.dtype])
    value = log_of_normal(subnormal.select(x * 2.0**64, x))
    value = value - subnormal.select(x.like(64 * math.log(2)), 0.0)
    value = (x < math.inf).select(value, x)
    return (x > 0).select(value, x.equals(0).select(x.like(-math.inf), math.nan))


@primitive
def log1p(x: Value) -> Value:
    # The second term restores what rounding took from 1 + x.
    whole = x + 1
    return log(whole) + ((whole > 0) & (whole < 2)).select((x - (whole - 1)) / whole, 0.0)


def sin_cos_near_zero(angle: Value) -> tuple[Value, Value]:
    """Return the sine and the cosine for `|angle| ≤ π / 4`."""
    square = angle * angle
    sine = [(-1) ** k / math.factorial(2 * k + 1) for k in _terms(angle, 5, 9)]
    cosine = [(-1) ** k / math.factorial(2 * k) for k in _terms(angle, 5, 9)]
    return angle * polynomial(square, sine), polynomial(square, cosine)


def sin_cos(x: Value) -> tuple[Value, Value]:
    """Return the sine and cosine. Reducing `x` in float64 errs by about `1e-16 |x|` at worst."""
    turns = x.to("f64") * (2 / math.pi)
    nearest = turns.apply("rint")
    sine, cosine = sin_cos_near_zero(((turns - nearest) * (math.pi / 2)).to(x.dtype))
    quadrant = (nearest - floor(nearest * 0.25) * 4).to(x.dtype)
    odd = quadrant.equals(1) | quadrant.equals(3)
    sine, cosine = odd.select(cosine, sine), odd.select(-sine, cosine)
    return (quadrant >= 2).select(-sine, sine), (quadrant >= 2).select(-cosine, cosine)


@primitive
def sin(x: Value) -> Value:
    return sin_cos(x)[0]


@primitive
def cos(x: Value) -> Value:
    return sin_cos(x)[1]


@primitive
def tanh(x: Value) -> Value:
    small = expm1(abs(x) * -2)
    size = -small / (small + 2)
    return (x < 0).select(-size, size)


@primitive
def softplus(x: Value) -> Value:
    return maximum(x, x.like(0)) + log1p(exp(-abs(x)))


def power(base: Value, exponent: Value) -> Value:
    if exponent.op == "constant":
        n = exponent.detail
        if n in (0.5, -0.5):
            return sqrt(base) if n > 0 else 1 / sqrt(base)
        if abs(n) <= 16 and n == int(n):
            product = base.like(1)
            for _ in range(int(abs(n))):
                product = product * base
            return product if n >= 0 else 1 / product
    return _real_power(base, exponent)


@primitive
def _real_power(base: Value, exponent: Value) -> Value:
    size = exp(exponent * log(abs(base)))
    whole = floor(exponent).equals(exponent)
    even = floor(exponent * 0.5).equals(exponent * 0.5)
    negative = even.select(size, whole.select(-size, (base > -math.inf).select(math.nan, size)))
    one = exponent.equals(0) | base.equals(1) | (base.equals(-1) & even)
    return one.select(1.0, (base < 0).select(negative, size))


def whole_power(base: Value, exponent: Value) -> Value:
    """Raise an integer to an integer power by repeated squaring. It wraps around, as in torch."""
    known = exponent.op == "constant" and exponent.detail >= 0
    product, square = base.like(1), base
    for bit in range(exponent.detail.bit_length() if known else int(base.dtype[1:]) - 1):
        if not known:
            product = (exponent & (1 << bit)).equals(0).select(product, product * square)
        elif exponent.detail >> bit & 1:
            product = product * square
        square = square * square
    return product if known else ((exponent < 0) & ~abs(base).equals(1)).select(0, product)


def whole_quotient(a: Value, b: Value) -> Value:
    """Divide integers, and round towards zero. The processor would trap on 0, and may on -1."""
    traps = b.equals(0) | b.equals(-1)
    return traps.select(a * b, a.apply("sdiv", traps.select(1, b)))


@primitive
def lgamma(x: Value) -> Value:
    """Return `log |Γ(x)|` by Stirling's series in float64.

    A negative argument is first reflected, and a small one is shifted up by 8.
    """
    wide = x.to("f64")
    z = (wide < 0).select(1 - wide, wide)
    small = z < 8
    rising = z
    for k in range(1, 8):
        rising = rising * (z + k)
    z = small.select(z + 8, z)
    inverse = 1 / z
    bernoulli = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156]
    value = (z - 0.5) * (log(z) - 1) + 0.5 * (math.log(2 * math.pi) - 1)
    value = value + inverse * polynomial(inverse * inverse, bernoulli)
    sine = abs(sin_cos((wide - wide.apply("rint")) * math.pi)[0])
    rising = small.select(rising, 1.0)
    # Γ(x) Γ(1 - x) = π / sin(πx); one logarithm serves both signs.
    correction = log((wide < 0).select(sine / (rising * math.pi), rising))
    value = (wide < 0).select(-value, value) - correction
    pole = (wide < 0) & floor(wide).equals(wide)
    return (pole | wide.equals(math.inf)).select(math.inf, value).to(x.dtype)
