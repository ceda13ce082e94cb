"""These functions find out which shape of `t` each coefficient of a jump model was written for.

Between jumps each particle has its own time, so `t` is `(..., 1)`. Code that was written for a
diffusion, where `t` has no axes, may then fail, or mix the times of different particles.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable

import torch
from torch import Tensor

from ..checks import unchecked
from ..errors import Attempt
from .batched import Dynamics


def scalar_time_methods(
    dynamics: Dynamics, names: Iterable[str], t: Tensor, x: Tensor
) -> frozenset[str]:
    """Return those of the coefficients `names` that must be evaluated one particle at a time.

    Args:
        t: `(1,)`, a time at which the model holds.
        x: `(1, R, N, dim)`, states whose axes differ in length.
    """
    found = set()
    with torch.no_grad(), unchecked():
        for name in names:
            if _takes_own_times(dynamics, name, t, x):
                continue
            method = getattr(dataclasses.replace(dynamics, scalar_time=frozenset([name])), name)
            with Attempt() as alone:
                method(t, x[:, :1, :1])
            if alone.error:
                getattr(dynamics, name)(t, x)  # This raises the method's own error, if it has one.
                raise ValueError(
                    f"{name} must treat each particle by itself, but one particle's result depends "
                    "on the times of the others. Between jumps t is (..., 1): write t[..., 0], not "
                    "t[0], and reduce over dim=-1 only."
                )
            try:
                method(t, x)
            except RuntimeError as error:
                raise ValueError(
                    f"Between jumps each particle has its own time, so {name} must work on many "
                    f"times at once, but it failed: {error}\nReplace `if` on t by torch.where, and "
                    "math or float(t) by torch's own functions."
                ) from error
            found.add(name)
    return frozenset(found)


def _takes_own_times(dynamics: Dynamics, name: str, t: Tensor, x: Tensor) -> bool:
    """Tell whether a coefficient accepts times `(..., 1)`, and keeps each particle to its own."""

    def at_one(others: Tensor) -> Tensor:
        times = others.expand(*x.shape[:-1], 1).clone()
        times[:, 1, 1] = t
        value = getattr(dynamics, name)(times, x)
        return value.expand(*x.shape[:-1], *value.shape[3:])[:, 1, 1]

    def agree(a: Tensor, b: Tensor) -> bool:
        return a.is_meta or torch.allclose(a, b, rtol=1e-5, atol=0, equal_nan=True)

    with Attempt() as attempt:
        alone = at_one(t)
    if attempt.error:
        return False
    if not agree(alone, at_one(t)):  # A model that draws random numbers disagrees with itself.
        return True
    # NaN shows through any arithmetic, and a distant time through comparisons.
    for gap in (math.nan, 0.37, 1e12):
        with Attempt():  # The model need not hold at these times.
            if not agree(alone, at_one(t + gap)):
                return False
    return True
