"""These functions validate arguments, and switch validation on and off.

Input is validated once, when a call begins. After that a model runs under `vmap`, under a tracer or
on an accelerator, where reading a value is impossible or slow, so the checks are switched off.
"""

from __future__ import annotations

import math
import operator
import threading
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from torch.distributions import Distribution

_checking = ContextVar("checking", default=True)
_span: ContextVar[tuple[float, float] | None] = ContextVar("span", default=None)


class _Validation:
    """torch has one validation switch for all threads, so the last thread to leave restores it."""

    lock = threading.Lock()
    users = 0
    before = True


def checking() -> bool:
    """Return whether code that a model calls may read the values of tensors to validate them."""
    return _checking.get()


def latest_span() -> tuple[float, float] | None:
    """Return the first and last time of the data that a model is being validated against."""
    return _span.get()


@contextmanager
def unvalidated() -> Iterator[None]:
    """Stop `torch.distributions` from raising, so that a particle out of range gets weight zero."""
    with _Validation.lock:
        if _Validation.users == 0:
            _Validation.before = Distribution._validate_args
            Distribution.set_default_validate_args(False)
        _Validation.users += 1
    try:
        yield
    finally:
        with _Validation.lock:
            _Validation.users -= 1
            if _Validation.users == 0:
                Distribution.set_default_validate_args(_Validation.before)


@contextmanager
def unchecked() -> Iterator[None]:
    """Switch off the library's checks on values, and torch's."""
    token = _checking.set(False)
    try:
        with unvalidated():
            yield
    finally:
        _checking.reset(token)


@contextmanager
def spanning(first: float, last: float) -> Iterator[None]:
    """Let errors raised inside a model quote the data's range of times."""
    token = _span.set((first, last))
    try:
        yield
    finally:
        _span.reset(token)


def whole_number(name: str, value: Any, least: int) -> int:
    """Return `value` as an `int` of at least `least`. A float such as `1e5` is accepted."""
    if isinstance(value, (float, np.floating)) and float(value).is_integer():
        value = int(value)
    try:
        number = operator.index(value)
    except TypeError:
        number = None
    if number is None or number < least or isinstance(value, bool):
        raise ValueError(f"{name} must be a whole number of at least {least}, but is {value!r}.")
    if number > 1e100:  # Costs are computed in floats, which must not overflow.
        raise ValueError(f"{name} is too large: it must be at most 1e100.")
    return number


def finite_number(name: str, value: Any) -> float:
    """Return `value` as a `float`, and refuse it unless it is finite."""
    try:
        number = math.nan if isinstance(value, (str, bool, np.timedelta64)) else float(value)
    except (TypeError, ValueError, RuntimeError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"{name} must be a finite number, but is {value!r}.")
    return number


def positive_number(name: str, value: Any) -> float:
    """Return `value` as a `float`, and refuse it unless it is finite and above zero."""
    number = finite_number(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be greater than 0, but is {value!r}.")
    return number


def fraction(name: str, value: Any) -> float:
    """Return `value` as a `float`, and refuse it unless it lies from 0 to 1."""
    number = finite_number(name, value)
    if not 0 <= number <= 1:
        raise ValueError(f"{name} must lie between 0 and 1, but is {value!r}.")
    return number


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    """Return `value`, and refuse it unless it is among `choices`."""
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}, but is {value!r}.")
    return value
