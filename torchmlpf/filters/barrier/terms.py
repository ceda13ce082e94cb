"""Validates what a barrier option pays, and when."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...checks import finite_number, whole_number
from ...data.observations import Observations
from ...errors import BudgetError
from ...model import Diffusion
from ...problem.problem import Problem
from ...problem.validation import blank_rows

_MOST_DATES = 10**5


@dataclass(frozen=True)
class Contract:
    """A call that is knocked out beyond the barriers. `price` maps states to `(...)`."""

    strike: float
    lower: float
    upper: float
    price: Callable[[Tensor], Tensor]

    @staticmethod
    def of(strike: Any, lower: Any, upper: Any, price: Any) -> Contract:
        strike = finite_number("strike", strike)
        lower = -math.inf if lower == -math.inf else finite_number("lower", lower)
        upper = math.inf if upper == math.inf else finite_number("upper", upper)
        if upper <= max(lower, strike):
            raise ValueError(
                "upper must be above both lower and strike, or the option can never pay, but "
                f"upper is {upper:g}, lower {lower:g} and strike {strike:g}."
            )
        if price is None:
            return Contract(strike, lower, upper, lambda x: x[..., 0])
        if not callable(price):
            raise TypeError(f"price must be a function of the state, but is {price!r}.")
        return Contract(strike, lower, upper, lambda x: one_each("price", price(x), x))

    def is_out(self, price: Tensor) -> Tensor:
        return (price < self.lower) | (price > self.upper)

    def coordinate(self, price: Tensor) -> Tensor:
        """Return the axis of a learned guide: the price, or its logarithm if it must be positive.

        A positive price may matter over many orders of magnitude.
        """
        return floored_log(price.clamp(min=0)) if self.lower >= 0 else price

    def require_start(self, problem: Problem) -> None:
        """Refuse a start outside the barriers. A random start passes if any draw is inside."""
        prices = self.price(problem.dynamics.initial(problem.batch_size, 1, 1024, seed=0))[:, 0]
        outside = (self.is_out(prices) | prices.isnan()).all(-1)
        if outside.any():
            raise ValueError(
                f"The price must start between the barriers {self.lower:g} and {self.upper:g}, "
                f"but starts at {float(prices[outside][0, 0]):g}. Move the barriers or the start, "
                "or say with price= how the state gives the price."
            )


def floored_log(value: Tensor) -> Tensor:
    """Return a logarithm that stays finite for a positive number that was rounded to 0."""
    return (value + torch.finfo(value.dtype).tiny).log()


def one_each(name: str, value: Any, x: Tensor) -> Tensor:
    """Check that a function of the states `x` gave one number each, and return them as `(...)`."""
    if isinstance(value, Tensor) and value.shape == (*x.shape[:-1], 1):
        value = value[..., 0]
    if not isinstance(value, Tensor) or value.shape != x.shape[:-1]:
        found = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else repr(value)
        raise ValueError(
            f"{name} returned {found} for a state of shape {tuple(x.shape)}. Return a tensor with "
            "one number per particle, such as x[..., 0]."
        )
    return value.to(x.dtype)


def calendar(model: Diffusion, dates: Any, step: Any, dtype: Any) -> Observations:
    """Validate the dates, and return them as blank rows of data."""
    if np.ndim(dates) == 0:
        count = whole_number("dates", dates, 1)
        if count > _MOST_DATES:
            raise BudgetError(f"dates can count up to {_MOST_DATES:,}, but is {count:,}.")
        dates = np.arange(1.0, count + 1)
    first = next(iter(dates), None)
    if not isinstance(first, (numbers.Real, Tensor)) or first < 0:
        raise ValueError(
            "dates must be a count, or times on the model's clock, which starts at 0, as in "
            f"[0.5, 1.0]. But the first is {first!r}."
        )
    return Observations(blank_rows(model, len(dates), dtype), dates, t0=0.0, step=step)
