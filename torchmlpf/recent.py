"""A small cache that threads can share."""

from __future__ import annotations

import threading
from collections.abc import Hashable
from typing import Any


class Recent:
    """This cache keeps the 256 entries that were added last."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, Any] = {}
        self._lock = threading.Lock()
        self.get = self._kept.get

    def put(self, key: Hashable, value: Any) -> None:
        with self._lock:
            self._kept[key] = value
            if len(self._kept) > 256:
                del self._kept[next(iter(self._kept))]
