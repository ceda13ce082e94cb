"""Random numbers as a function of a counter, so that no result depends on the number of threads."""

from __future__ import annotations

import math
from collections.abc import Sequence

from .functions import log_of_normal, sin_cos_near_zero, sqrt
from .graph import Value

_LOW = 2**32 - 1


def philox(counter: Sequence[Value], key: Sequence[Value]) -> list[Value]:
    """Philox4x32-10, of Salmon, Moraes, Dror and Shaw, "Parallel random numbers: as easy as 1, 2, 3".

    The four words of the counter and the two of the key are the low halves of `i64` values, so
    that one multiplication gives both halves of a product. The result is four `i32`.
    """
    a, b, c, d = counter
    k0, k1 = key
    for _ in range(10):
        first, second = (a & _LOW) * 0xD2511F53, (c & _LOW) * 0xCD9E8D57
        a, b, c, d = (second >> 32) ^ (b ^ k0), second, (first >> 32) ^ (d ^ k1), first
        k0, k1 = k0 + 0x9E3779B9, k1 + 0xBB67AE85
    return [word.to("i32") for word in (a, b, c, d)]


def uniform(word: Value, dtype: str) -> Value:
    """The midpoint of one of 2^31 cells of (0, 1); never 0, and never rounded up to 1."""
    u = (word >> 1).to(dtype) * 2.0**-31 + 2.0**-32
    return u if dtype == "f64" else (u < 1).select(u, 1 - 2.0**-24)


def normal_pair(first: Value, second: Value) -> tuple[Value, Value]:
    """Box–Muller in float32. The largest value is 6.66, beyond which lies a share of 3e-11."""
    radius = sqrt(log_of_normal(uniform(first, "f32")) * -2)
    # A point of the quarter circle around (1, 0); two spare bits choose among the four quarters.
    angle = ((second >> 8).to("f32") - (2**23 - 0.5)) * (math.pi / 2**25)
    sine, cosine = sin_cos_near_zero(angle)
    radius = (radius.bits() ^ (second << 31)).bits()
    turned = (second << 30) < 0
    return radius * turned.select(sine, cosine), radius * turned.select(cosine, sine)
