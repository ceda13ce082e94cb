"""These tables implement torch's operations on symbolic scalars, keyed by their ATen names."""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..errors import NotFusable
from . import functions as f
from . import special
from .graph import FLOATS, Value, primitive


def _libm(name: str) -> Callable[..., Value]:
    return lambda x, *others: x.libm(name, *others)


def _add(a: Value, b: Value, alpha: Any = 1) -> Value:
    return a | b if a.dtype == "bool" else a + b * alpha


def _rounded(x: Value, how: str) -> Value:
    return x.apply(how) if x.dtype in FLOATS else x


def _divide(a: Value, b: Value, rounding_mode: str | None = None) -> Value:
    if rounding_mode is None:
        return a / b
    if a.dtype not in FLOATS:
        quotient = f.whole_quotient(a, b)
        below = _overshoots(_fmod(a, b), b).to(a.dtype)
        return quotient if rounding_mode == "trunc" else quotient - below
    if rounding_mode == "trunc":
        return (a / b).apply("trunc")
    rest = _fmod(a, b)
    whole = ((a - rest) / b).apply("rint") - _overshoots(rest, b).to(a.dtype)
    return b.equals(0).select(a / b, whole)


def _fmod(a: Value, b: Value) -> Value:
    return a.libm("fmod", b) if a.dtype in FLOATS else a - f.whole_quotient(a, b) * b


def _overshoots(rest: Value, divisor: Value) -> Value:
    return ~rest.equals(0) & ((rest < 0) ^ (divisor < 0))


def _remainder(a: Value, b: Value) -> Value:
    if b.is_constant(1) or b.is_constant(2):  # This is exact, and common in integer checks.
        return a - f.floor(a * (1 / b.detail)) * b if a.dtype in FLOATS else a & (b.detail - 1)
    rest = _fmod(a, b)
    return _overshoots(rest, b).select(rest + b, rest)


def _clamp(x: Value, min: Value | None = None, max: Value | None = None) -> Value:
    x = x if min is None else f.maximum(x, x.like(min))
    return x if max is None else f.minimum(x, x.like(max))


def _sign(x: Value) -> Value:
    return (x > 0).to(x.dtype) - (x < 0).to(x.dtype)


def _softplus(x: Value, beta: Any = 1, threshold: Any = 20) -> Value:
    return (x * beta > threshold).select(x, f.softplus(x * beta) / beta)


@primitive
def _logaddexp(a: Value, b: Value) -> Value:
    return f.maximum(a, b) + a.equals(b).select(math.log(2), f.log1p(f.exp(-abs(a - b))))


@primitive
def _xlogy(x: Value, y: Value) -> Value:
    return (x.equals(0) & ~f.is_nan(y)).select(0.0, x * f.log(y))


@primitive
def _xlog1py(x: Value, y: Value) -> Value:
    return (x.equals(0) & ~f.is_nan(y)).select(0.0, x * f.log1p(y))


@primitive
def _sigmoid(x: Value) -> Value:
    return 1 / (1 + f.exp(-x))


def _logit(x: Value, eps: Value | None = None) -> Value:
    x = x if eps is None else _clamp(x, eps, 1 - eps)
    return f.log(x / (1 - x))


def _cross_entropy(
    logit: Value, y: Value, weight: Any = None, positive: Any = None, reduction: Any = None
) -> Value:
    is_reduced = reduction is None or not reduction.is_constant(0)
    if weight is not None or positive is not None or is_reduced:
        raise NotFusable("it takes a weighted or a reduced cross-entropy")
    return (1 - y) * logit + f.softplus(-logit)


def _nan_to_num(x: Value, nan: Any = None, high: Any = None, low: Any = None) -> Value:
    if x.dtype not in FLOATS:
        return x
    largest = float(np.finfo(np.float32 if x.dtype == "f32" else np.float64).max)
    finite = x.equals(math.inf).select(largest if high is None else high, x)
    finite = x.equals(-math.inf).select(-largest if low is None else low, finite)
    return f.is_nan(x).select(0 if nan is None else nan, finite)


def _round(x: Value, decimals: Any = None) -> Value:
    if decimals is not None:
        raise NotFusable("it rounds to a number of decimals")
    return _rounded(x, "rint")


# The operands of these operations are first cast to the dtype of the result.
POINTWISE: dict[str, Callable[..., Value]] = {
    "add": _add,
    "sub": lambda a, b, alpha=1: a - b * alpha,
    "rsub": lambda a, b, alpha=1: b - a * alpha,
    "mul": lambda a, b: a & b if a.dtype == "bool" else a * b,
    "div": _divide,
    "floor_divide": lambda a, b: _divide(a, b, "floor"),
    "remainder": _remainder,
    "fmod": _fmod,
    "addcmul": lambda x, a, b, value=1: x + a * value * b,
    "addcdiv": lambda x, a, b, value=1: x + a * value / b,
    "lerp": lambda a, b, weight: a + weight * (b - a),
    "neg": operator.neg,
    "abs": abs,
    "sign": _sign,
    "sgn": _sign,
    "reciprocal": lambda x: 1 / x,
    "sqrt": f.sqrt,
    "rsqrt": lambda x: 1 / f.sqrt(x),
    "pow": lambda a, b: f.power(a, b) if a.dtype in FLOATS else f.whole_power(a, b),
    "exp": f.exp,
    "exp2": lambda x: f.exp(x * math.log(2)),
    "expm1": f.expm1,
    "log": f.log,
    "log2": lambda x: f.log(x) / math.log(2),
    "log10": lambda x: f.log(x) / math.log(10),
    "log1p": f.log1p,
    "xlogy": _xlogy,
    "special_xlog1py": _xlog1py,
    "logaddexp": _logaddexp,
    "lgamma": f.lgamma,
    "digamma": special.digamma,
    "polygamma": special.polygamma,
    "erfinv": special.erfinv,
    "special_erfcx": special.erfcx,
    "special_ndtri": special.ndtri,
    "special_log_ndtr": special.log_ndtr,
    "i0": functools.partial(special.bessel, 0, False),
    "special_i0e": functools.partial(special.bessel, 0, True),
    "special_i1": functools.partial(special.bessel, 1, False),
    "special_i1e": functools.partial(special.bessel, 1, True),
    "sin": f.sin,
    "cos": f.cos,
    "tan": lambda x: f.sin(x) / f.cos(x),
    "sinh": lambda x: (f.expm1(x) - f.expm1(-x)) * 0.5,
    "cosh": lambda x: (f.exp(x) + f.exp(-x)) * 0.5,
    "tanh": f.tanh,
    "sigmoid": _sigmoid,
    "logit": _logit,
    "softplus": _softplus,
    "log_sigmoid_forward": lambda x: -f.softplus(-x),
    "binary_cross_entropy_with_logits": _cross_entropy,
    "nan_to_num": _nan_to_num,
    "log_sigmoid_backward": lambda slope, x, _: slope * _sigmoid(-x),
    "hardtanh_backward": lambda slope, x, low, high: ((x <= low) | (x >= high)).select(0, slope),
    "relu": lambda x: f.maximum(x, x.like(0)),
    "clamp": _clamp,
    "clamp_min": lambda x, min: _clamp(x, min=min),
    "clamp_max": lambda x, max: _clamp(x, max=max),
    "maximum": f.maximum,
    "minimum": f.minimum,
    "fmax": lambda a, b: ((a > b) | f.is_nan(b)).select(a, b),
    "fmin": lambda a, b: ((a < b) | f.is_nan(b)).select(a, b),
    "floor": lambda x: _rounded(x, "floor"),
    "ceil": lambda x: _rounded(x, "ceil"),
    "trunc": lambda x: _rounded(x, "trunc"),
    "round": _round,
    "frac": lambda x: x - x.apply("trunc"),
    "bitwise_and": operator.and_,
    "bitwise_or": operator.or_,
    "bitwise_xor": operator.xor,
    "bitwise_not": operator.invert,
    "logical_and": lambda a, b: a.to("bool") & b.to("bool"),
    "logical_or": lambda a, b: a.to("bool") | b.to("bool"),
    "logical_xor": lambda a, b: a.to("bool") ^ b.to("bool"),
    "logical_not": lambda x: ~x.to("bool"),
    **{
        name: _libm(name)
        for name in "asin acos atan atan2 asinh acosh atanh erf erfc hypot".split()
    },
}

# The operands of these comparisons are first cast to a common dtype.
PREDICATES: dict[str, Callable[..., Value]] = {
    "lt": operator.lt,
    "le": operator.le,
    "gt": operator.gt,
    "ge": operator.ge,
    "eq": Value.equals,
    "ne": lambda a, b: ~a.equals(b),
    "isnan": f.is_nan,
    "isinf": lambda x: abs(x.to("f64")).equals(math.inf),
}


_POWERS = ("pow", "exp2", "log2", "log10")
_APPROXIMATED = (*_POWERS, "exp", "expm1", "log", "log1p")
_ROUNDING = ("floor", "ceil", "trunc", "round", "frac", "floor_divide", "remainder", "fmod")


def pointwise(name: str, *values: Any, **options: Any) -> Value:
    """Apply an operation of `POINTWISE` or `PREDICATES`, with torch's last digit where it counts.

    It counts in what is rounded, and in a power or a logarithm that is compared with a threshold.
    Checks of a sign or of finiteness, which most laws make, keep the faster polynomials.
    """
    edge = any(v is not None and v.is_constant(e) for v in values for e in (0, math.inf, -math.inf))
    if name in _ROUNDING or options.get("rounding_mode"):
        values = tuple(v.graph.exactly(v) for v in values)
    elif name in PREDICATES and len(set(values)) == 2 and not edge:
        values = tuple(v.graph.exactly(v, _POWERS) for v in values)
    result = (PREDICATES.get(name) or POINTWISE[name])(*values, **options)
    # torch itself takes these powers by products and roots.
    plain = name == "pow" and any(map(values[1].is_constant, (0, 1, 2, 3, -1, -2, 0.5, -0.5)))
    approximate = name in _APPROXIMATED and result.dtype in FLOATS and not plain
    if approximate and all(result.index > v.index for v in values):
        result.graph.approximations[result.index] = name, values
    return result


def _fold(combine: Callable[[Value, Value], Value]) -> Callable[[Sequence[Value]], Value]:
    return functools.partial(functools.reduce, combine)


total = _fold(operator.add)

# Each reduction takes the values along the reduced axes.
REDUCTIONS: dict[str, Callable[[Sequence[Value]], Value]] = {
    "sum": total,
    "mean": lambda values: total(values) / len(values),
    "prod": _fold(operator.mul),
    "amax": _fold(f.maximum),
    "amin": _fold(f.minimum),
    "all": _fold(operator.and_),
    "any": _fold(operator.or_),
    "logsumexp": _fold(_logaddexp),
}


def _softmax(values: Sequence[Value], logs: bool) -> list[Value]:
    top = REDUCTIONS["amax"](values)
    whole = total([f.exp(x - top) for x in values])
    return [x - top - f.log(whole) if logs else f.exp(x - top) / whole for x in values]


# Each scan takes the values along one axis, and returns as many values.
SCANS: dict[str, Callable[[Sequence[Value]], list[Value]]] = {
    "cumsum": lambda values: list(itertools.accumulate(values)),
    "cumprod": lambda values: list(itertools.accumulate(values, operator.mul)),
    "_softmax": functools.partial(_softmax, logs=False),
    "_log_softmax": functools.partial(_softmax, logs=True),
}


def variance(values: Sequence[Value], correction: float) -> Value:
    mean = total(values) / len(values)
    return total([(x - mean) * (x - mean) for x in values]) / max(len(values) - correction, 0)


def norm(values: Sequence[Value], order: float) -> Value:
    if order <= 0:
        raise NotFusable(f"it takes a norm of order {order}")
    if order == math.inf:
        return REDUCTIONS["amax"]([abs(x) for x in values])
    whole = total([f.power(abs(x), x.like(order)) for x in values])
    return f.power(whole, whole.like(1 / order))


def first_extreme(values: Sequence[Value], beats: Callable[[Value, Value], Value]) -> Value:
    """Return the index of the first value that no other `beats`, or of the first NaN."""
    best, place = values[0], values[0].graph.constant(0, "i64")
    for i, x in enumerate(values[1:], 1):
        better = beats(x, best) | (f.is_nan(x) & ~f.is_nan(best))
        best, place = better.select(x, best), better.select(i, place)
    return place


def count_below(table: np.ndarray, x: Value, inclusive: bool) -> Value:
    """Count the entries below `x` in a constant, sorted table, by branch-free binary search."""
    count, x = x.graph.constant(0, "i64"), x.graph.exactly(x)
    for bit in reversed(range(len(table).bit_length())):
        entry = x.graph.lookup(table, count + (2**bit - 1))
        below = entry <= x.to("f64") if inclusive else entry < x.to("f64")
        below = below | f.is_nan(x)  # NaN sorts last.
        count = (below & (count + 2**bit <= len(table))).select(count + 2**bit, count)
    return count
