"""The library's exceptions and warning, and the checks that every call makes on plain numbers."""

from __future__ import annotations

import math
import operator
import os
import sys
import warnings
from collections.abc import Collection
from typing import Any

import numpy as np
import torch


class BudgetError(ValueError):
    """A run was refused because it would take too much work or memory."""


class DivergenceError(RuntimeError):
    """Every particle of a filter turned NaN or infinite."""


class NotFusable(ValueError):
    """The fused engine cannot run this model; the message says why."""


class RankError(RuntimeError):
    """Another rank of the `group` failed, vanished, or made a different call."""


class FilterWarning(UserWarning):
    """A result came back, but something about it should not be taken on trust."""


def warn(message: str) -> None:
    """Issue a `FilterWarning` that points at the caller's own line."""
    # A module such as `Likelihood` is called by way of torch's own frames.
    inner = (os.path.dirname(__file__) + os.sep, torch.nn.modules.module.__file__)
    frame, depth = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(inner):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, FilterWarning, stacklevel=depth)


def whole_number(name: str, value: Any, least: int) -> int:
    """`value` as an `int` of at least `least`. A float such as `1e5` is accepted."""
    if isinstance(value, (float, np.floating)) and float(value).is_integer():
        value = int(value)
    try:
        number = operator.index(value)
    except TypeError:
        number = None
    if number is None or number < least or isinstance(value, bool):
        raise ValueError(f"{name} must be a whole number of at least {least}, but is {value!r}.")
    if number > 1e100:  # costs are reckoned in floats
        raise ValueError(f"{name} is too large: it must be at most 1e100.")
    return number


def finite_number(name: str, value: Any) -> float:
    """`value` as a finite `float`."""
    try:
        number = math.nan if isinstance(value, (str, bool, np.timedelta64)) else float(value)
    except (TypeError, ValueError, RuntimeError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"{name} must be a finite number, but is {value!r}.")
    return number


def positive_number(name: str, value: Any) -> float:
    """`value` as a finite `float` above zero."""
    number = finite_number(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be greater than 0, but is {value!r}.")
    return number


def fraction(name: str, value: Any) -> float:
    """`value` as a `float` from 0 to 1."""
    number = finite_number(name, value)
    if not 0 <= number <= 1:
        raise ValueError(f"{name} must lie between 0 and 1, but is {value!r}.")
    return number


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    """`value`, if it is among `choices`."""
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}, but is {value!r}.")
    return value
