"""What a pickle holds of an object: its attributes without its caches, and a format number."""

from __future__ import annotations

from functools import cached_property
from typing import Any

from .migrations import migrated

FORMAT = 1  # The pickles of releases b6f99c5 and b21fefc have no number.
_KEY = "_torchmlpf_format"
_KEPT = ("covariance", "replicates")  # An ensemble would have to run again for these.


def versioned(kind: Any) -> None:
    """Extend the way in which a class writes and reads its state."""
    get, put = getattr(kind, "__getstate__", vars), getattr(kind, "__setstate__", _update)
    caches = {name for name, member in vars(kind).items() if isinstance(member, cached_property)}

    def lasting(state: dict[str, Any]) -> dict[str, Any]:
        return {name: part for name, part in state.items() if name in _KEPT or name not in caches}

    def write(self: Any) -> dict[str, Any]:
        return lasting(get(self) or {}) | {_KEY: FORMAT}

    def read(self: Any, state: dict[str, Any]) -> None:
        state = lasting(state)
        if (version := state.pop(_KEY, 0)) > FORMAT:
            raise ValueError(
                f"This {kind.__name__} was pickled in format {version}, but this version of "
                f"torchmlpf reads formats up to {FORMAT}. Upgrade torchmlpf."
            )
        put(self, migrated(kind.__name__, state))

    kind.__getstate__, kind.__setstate__ = write, read


def _update(self: Any, state: dict[str, Any]) -> None:
    vars(self).update(state)
