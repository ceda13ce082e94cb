"""The limit on the memory of a call, and how much it may take by default."""

from __future__ import annotations

import contextlib
import functools
import math
import os
from dataclasses import dataclass
from pathlib import Path

import torch

from ..errors import BudgetError

_SHARE = 0.75
_IF_UNKNOWN = 8e9


@dataclass(frozen=True)
class MemoryLimit:
    """The most bytes that a call may hold at any one time."""

    limit: float

    @staticmethod
    def of(given: float | None, device: torch.device) -> MemoryLimit:
        return MemoryLimit(given or default_memory(device))

    def require(self, need: float, remedy: str = "fewer particles or replicates") -> None:
        if need > self.limit:
            raise BudgetError(
                f"This run would need about {need / 1e9:.3g} GB of memory, but the limit is "
                f"{self.limit / 1e9:.3g} GB. Use {remedy}, or raise memory=."
            )


def default_memory(device: torch.device) -> float:
    """Return three quarters of the device's memory, or of what a process limit still leaves."""
    if device.type == "cuda":
        return _SHARE * torch.cuda.get_device_properties(device).total_memory
    try:
        import resource

        page = os.sysconf("SC_PAGE_SIZE")
        room: list[float] = [page * os.sysconf("SC_PHYS_PAGES")]
    except (ImportError, ValueError, OSError):
        return _IF_UNKNOWN
    mapped = resident = data = 0
    with contextlib.suppress(OSError, ValueError):
        mapped, resident, _, _, _, data, _ = map(int, Path("/proc/self/statm").read_text().split())
    for cap, used in (
        (resource.getrlimit(resource.RLIMIT_AS)[0], mapped),
        (resource.getrlimit(resource.RLIMIT_DATA)[0], data),
        (container_limit(), resident),
    ):
        if cap > 0:
            room.append(cap - used * page)
    return _SHARE * max(min(room), 1)


@functools.cache
def container_limit(root: Path = Path("/")) -> float:
    """Return the lowest limit, in bytes, of this process's control group and those above it.

    Containers and batch schedulers set these, and the kernel kills a process that exceeds one.
    """
    limits, mount = [math.inf], root / "sys/fs/cgroup"
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            # Version 2 has one tree, and lists no controllers.
            tree, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
            own = Path(group.lstrip("/"))
            for folder in (own, *own.parents):
                with contextlib.suppress(OSError, ValueError):  # absent, or "max"
                    limits.append(int((mount / tree / folder / name).read_text()))
    return min(limits)
