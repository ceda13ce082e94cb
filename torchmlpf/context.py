"""Whether code that a model calls may look at values.

Input is checked once, at the door. After that a model runs under `vmap`, under a tracer or on an
accelerator, where reading a value is impossible or slow, so the checks are switched off.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from torch.distributions import Distribution

_checking = ContextVar("checking", default=True)
_span: ContextVar[tuple[float, float] | None] = ContextVar("span", default=None)


class _Validation:
    """torch keeps one switch for all threads, so the last thread out restores it."""

    lock = threading.Lock()
    users = 0
    before = True


def checking() -> bool:
    return _checking.get()


def latest_span() -> tuple[float, float] | None:
    """The first and last time of the data that a model is being checked against."""
    return _span.get()


@contextmanager
def unvalidated() -> Iterator[None]:
    """Stop `torch.distributions` from raising: a particle out of range gets weight zero."""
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
