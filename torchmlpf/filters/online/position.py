"""What an online filter remembers, and the format in which that is saved."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...engines.rung import Rung
from .schedule import Timetable

# Format 2 adds a schedule of events, and format 3 accumulators that are tied to columns. A state
# is written in the lowest format that holds it.
FORMAT = 3
_SCALARS = ("seed", "time", "step", "rows", "width")


@dataclass(frozen=True)
class Memory:
    """What one rung carries between rows: the tensor engine's `State`, and its past likelihood.

    Attributes:
        increments: the log-likelihood increments `(B, R, sides, n)` of the last few rows, by which
            replicates are pooled, after one column for the sum of all earlier ones.
    """

    states: Tensor
    log_weights: Tensor
    ess: Tensor
    increments: Tensor


@dataclass(frozen=True)
class Position:
    """Where a stream stands. An update makes a new one, so a failed update changes nothing.

    Attributes:
        step, width: the level-0 step and the length of a row; `None` until the data show them.
        memories: the `Memory` of each rung. There are none before the first row.
        events: how many events of the filter's schedule have taken place.
        restarting: which accumulators the last row restarts; `None` if it restarts them all.
    """

    seed: int
    time: float
    step: float | None
    rows: int = 0
    width: int | None = None
    memories: tuple[Memory, ...] = ()
    events: int = 0
    restarting: tuple[bool, ...] | None = None


def saved(position: Position, settings: Mapping[str, Any], schedule: Timetable) -> dict[str, Any]:
    """Return the position as plain values and copied tensors, which `weights_only=True` loads."""
    scalars = {name: getattr(position, name) for name in _SCALARS}
    rungs = [
        {name: part.clone(memory_format=torch.contiguous_format) for name, part in vars(m).items()}
        for m in position.memories
    ]
    state = {"format": 1, "settings": dict(settings), **scalars, "rungs": rungs}
    if digest := schedule.digest():
        state |= {"format": 2, "schedule": digest, "events": position.events}
    if position.restarting is not None:
        state |= {"format": 3, "schedule": digest, "events": position.events}
        state["restarting"] = list(position.restarting)
    return state


def loaded(
    state: Any, settings: Mapping[str, Any], rungs: Sequence[Rung], schedule: Timetable
) -> Position:
    """Read the position that `saved` wrote, and check that it suits these settings and rungs."""
    version = state.get("format") if isinstance(state, Mapping) else None
    if not isinstance(version, int) or version < 1:
        raise ValueError(
            "Expected the state_dict() of an OnlineFilter, with a format number, but got a "
            f"{type(state).__name__} without one. Read a saved file with torch.load first."
        )
    if version > FORMAT:
        raise ValueError(
            f"This state has format {version}, but this version of torchmlpf reads formats up to "
            f"{FORMAT}. Upgrade torchmlpf."
        )
    try:
        theirs = {name: state["settings"][name] for name in settings}
        digest = state["schedule"] if version > 1 else None
        position = Position(
            **{name: state[name] for name in _SCALARS},
            events=state["events"] if version > 1 else 0,
            restarting=tuple(map(bool, state["restarting"])) if version > 2 else None,
            memories=tuple(
                Memory(**{k: v.detach().clone() for k, v in r.items()}) for r in state["rungs"]
            ),
        )
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"This state is damaged ({error!r}). Load an earlier one.") from None
    for name, own in settings.items():
        if theirs[name] != own:
            raise _mismatch(name, theirs[name], own)
    if not _is_valid(position, rungs, math.prod(settings["batch"]), settings["dim"]):
        raise ValueError(
            "This state is damaged: its numbers or tensors do not fit its own settings. Load an "
            "earlier one."
        )
    # A stream that had no schedule may get one for the time to come.
    ahead = digest is None and (schedule.times >= position.time).all()
    if (digest != schedule.digest() and not ahead) or position.events > len(schedule.times):
        raise ValueError(
            "This state comes from a filter with other events than this one's. Make the filter "
            "with the events that the state was saved with, and give any new ones to update."
        )
    return position


def require_same(name: str, theirs: Any, own: Any) -> None:
    """Refuse a setting on which the state and the filter differ, unless either left it open."""
    if theirs is not None and own is not None and theirs != own:
        raise _mismatch(name, theirs, own)


def _mismatch(name: str, theirs: Any, own: Any) -> ValueError:
    return ValueError(
        f"This state comes from a filter with {name}={theirs!r}, but this one has {name}={own!r}. "
        "Make the filter with the settings that the state was saved with."
    )


def _is_valid(position: Position, rungs: Sequence[Rung], batch_size: int, dim: int) -> bool:
    counts = position.seed, position.rows, position.width or 0, position.events
    lengths = position.time, position.step or 1.0
    if not all(isinstance(n, int) and n >= 0 for n in counts):
        return False
    if not all(isinstance(x, float) and math.isfinite(x) for x in lengths):
        return False
    if len(position.memories) != (len(rungs) if position.rows else 0):
        return False
    for memory, rung in zip(position.memories, rungs, strict=False):
        clouds = (batch_size, rung.replicates, rung.sides)
        sums = memory.log_weights, memory.ess, memory.increments
        if (
            memory.states.shape != (*clouds, rung.particles, dim)
            or memory.states.dtype != position.memories[0].states.dtype
            or memory.log_weights.shape != (*clouds, rung.particles)
            or memory.ess.shape != clouds
            or memory.increments.shape[:-1] != clouds
            or not all(part.dtype == torch.float64 and (part < torch.inf).all() for part in sums)
        ):
            return False
    return True
