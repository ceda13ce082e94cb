"""Lets a result leave some of its fields to be worked out when they are first read."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

T = TypeVar("T", bound="Deferrable")


class Deferrable:
    """A base for frozen dataclasses, some of whose fields may stand in another, later object."""

    def _deferring(self: T, later: Callable[[], Any], *names: str) -> T:
        """Return a copy that reads the fields `names` from what `later` returns."""
        twin = copy.copy(self)
        for name in names:
            del vars(twin)[name]
        vars(twin)["_later"] = later, names
        return twin

    if not TYPE_CHECKING:  # A type checker would let any misspelt attribute through.

        def __getattr__(self, name: str) -> Any:
            later, names = vars(self).get("_later", (None, ()))
            if name not in names:
                raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
            return getattr(later(), name)

    def __getstate__(self) -> dict[str, Any]:
        state = dict(vars(self))
        _, names = state.pop("_later", (None, ()))
        return state | {name: getattr(self, name) for name in names}
