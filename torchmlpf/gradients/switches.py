"""These functions find the steps in time that learned tensors move, as in `t > self.onset`.

Autograd sees no effect of such a time, and the grid's points do not follow it, so its gradient
would be wrong on every level. The search watches the comparisons and roundings that the
coefficients apply to learned tensors, bisects for the times at which their outcomes change, and
tests whether a coefficient jumps there.
"""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..checks import unchecked
from ..data.series import Series
from ..dynamics import probing
from ..dynamics.batched import Dynamics
from .cuts import learned_within, leaves_among, steps_behind, switch_name

_TIMES = 32  # The search begins with this many times.
_CHANGES = 4  # At most this many changes of each switch are examined.
_ENTRIES = 3  # A batch passes once this many of its entries have switched without a jump.
_COMPARISONS = "lt le gt ge eq ne less less_equal greater greater_equal not_equal isclose".split()

_Key = tuple[str, int]  # This is an operation's name, and how often it had been called before.


@dataclass(frozen=True)
class _Switch:
    """One call of an operation that switches. Only the entries that all particles share are kept.

    Attributes:
        outcome: the piece on which each entry falls.
        margin: each entry's distance from its threshold.
        learned: the operands that need a gradient.
    """

    outcome: Tensor
    margin: Tensor
    learned: list[Tensor]


class _Watch(TorchFunctionMode):
    """This mode records the switches of a model that is called on a `cloud` of particles."""

    def __init__(self, cloud: torch.Size) -> None:
        super().__init__()
        self.cloud = cloud
        self.switches: dict[_Key, _Switch] = {}
        self.calls: Counter[str] = Counter()

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Mapping | None = None
    ) -> Any:
        kwargs = kwargs or {}
        operands = [*args, *kwargs.values()]
        learned = learned_within(operands)
        if not learned:
            return func(*args, **kwargs)
        # These are copied first, as the operation may work in place.
        numbers = [a for a in operands if isinstance(a, (Tensor, int, float))][:2]
        a, b, *_ = map(_on_host, (*numbers, 0, 0))
        result = func(*args, **kwargs)
        name = switch_name(func, kwargs, result)
        if name is None:
            return result
        a, b = (b, a) if name == "rmod" else (a, b)
        outcome, margin = _on_host(result), a
        if name in ("remainder", "fmod", "mod", "rmod", "frac"):
            outcome = ((a - outcome) / (1 if name == "frac" else b)).round()
            margin = a / (1 if name == "frac" else b)
        elif name in ("abs", "absolute", "copysign"):
            outcome = (b if name == "copysign" else a).sign()
        elif name in ("searchsorted", "bucketize"):
            margin = b if name == "searchsorted" else a
        elif name in _COMPARISONS:
            margin = a - b
        self.calls[name] += 1
        self.switches[name, self.calls[name]] = self._shared(outcome, margin, learned)
        return result

    def _shared(self, outcome: Tensor, margin: Tensor, learned: list[Tensor]) -> _Switch:
        outcome = outcome.nan_to_num()
        margin = (margin if margin.shape == outcome.shape else outcome).nan_to_num()
        if outcome.shape[:2] == self.cloud:
            shared = (margin == margin[0, 0]).flatten(0, 1).all(0)
            outcome, margin = outcome[0, 0][shared], margin[0, 0][shared]
        return _Switch(outcome.flatten(), margin.flatten().abs(), learned)


class _Search:
    """This is the search in one batch entry. It keeps all that it has seen, by time."""

    def __init__(self, dynamics: Dynamics, series: Series, x: Tensor) -> None:
        self.dynamics, self.series, self.x = dynamics, series, x
        self.first, self.last = float(series.times.min()), float(series.times.max())
        self.t_dtype = series.time_dtype(dynamics.dtype)
        rounding = torch.finfo(self.t_dtype).eps * max(abs(self.first), abs(self.last))
        self.resolution = max(2 * rounding, 1e-7 * (self.last - self.first))
        self.seen: dict[float, tuple[dict[_Key, _Switch], list[Tensor]]] = {}
        self.switched = False

    def at(self, time: float) -> tuple[dict[_Key, _Switch], list[Tensor]]:
        """Return the switches and the coefficients at a time."""
        time = min(max(time, self.first), self.last)
        if time not in self.seen:
            t = self.x.new_full((1,), time, dtype=self.t_dtype)
            with _Watch(self.x.shape[1:3]) as watch:
                values = list(self.dynamics.coefficients(t, self.x).values())
                values += [self.dynamics.sensor(t, self.x)] if self.series.is_path else []
            by_particle = [v.expand(*self.x.shape[:3], *v.shape[3:]).flatten(0, 2) for v in values]
            self.seen[time] = watch.switches, by_particle
        return self.seen[time]

    def varying(self) -> list[_Key]:
        """List the switches that depend on the time."""
        ends = [self.at(time)[0].values() for time in (self.first, self.last)]
        if not any(len(switch.margin) for switch in itertools.chain(*ends)):
            return []
        # The times are uneven, so that no cycle can hide between them.
        shares = (np.arange(1, _TIMES - 1) * 0.6180339887) % 1
        times = self.first + (self.last - self.first) * np.array([0, 1, *shares])
        looks = [self.at(time)[0] for time in times]

        def margins(key: _Key) -> set[Any]:
            return {tuple(look[key].margin.tolist()) if key in look else () for look in looks}

        return [key for key in dict.fromkeys(itertools.chain(*looks)) if len(margins(key)) > 1]

    def moved_by(self, key: _Key) -> list[Tensor]:
        """Return the learned operands of a switch if a coefficient jumps with it, or else none."""
        if next(self._changes(key), None) is None:
            self._approach(key)
        changes = list(self._changes(key))
        self.switched |= bool(changes)
        chosen = np.linspace(0, len(changes) - 1, min(_CHANGES, len(changes))).astype(int)
        for before, after in (changes[i] for i in chosen):
            while after - before > self.resolution:
                middle = (before + after) / 2
                same = self._outcome(key, middle) == self._outcome(key, before)
                before, after = (middle, after) if same else (before, middle)
            sides = self.at(before), self.at(after)
            if not all(key in switches for switches, _ in sides):
                continue  # Another switch leads to this one, and is examined by itself.
            learned = [tensor for switches, _ in sides for tensor in switches[key].learned]
            # A tensor that acts through switches alone, as the lag of a held covariate does, makes
            # a step at some change, if not at this one.
            used = leaves_among(steps_behind([values for _, values in sides]))
            if leaves_among(steps_behind(learned)) - used or self._jumps(before, after):
                return learned
        return []

    def _outcome(self, key: _Key, time: float) -> list[float] | None:
        switch = self.at(time)[0].get(key)
        return None if switch is None else switch.outcome.tolist()

    def _changes(self, key: _Key) -> Iterator[tuple[float, float]]:
        for before, after in itertools.pairwise(sorted(self.seen)):
            if self._outcome(key, before) != self._outcome(key, after):
                yield before, after

    def _approach(self, key: _Key) -> None:
        """Close in on the time at which a switch is nearest to changing, as at a narrow pulse."""
        for _ in range(16):
            times = [t for t in sorted(self.seen) if key in self.seen[t][0]]
            margins = [min(self.seen[t][0][key].margin.tolist(), default=np.inf) for t in times]
            i = int(np.argmin(margins))
            for neighbour in times[max(i - 1, 0) : i + 2]:
                self.at((times[i] + neighbour) / 2)

    def _jumps(self, before: float, after: float) -> bool:
        """Tell whether a coefficient changes between two close times by more than around them."""
        reach = 8 * self.resolution
        looks = [self.at(time)[1] for time in (before - reach, before, after, after + reach)]
        for parts in zip(*looks, strict=True):
            values = torch.stack(torch.broadcast_tensors(*parts)).detach()
            left, gap, right = values.diff(dim=0).abs()
            size = values.nan_to_num(0.0, 0.0, 0.0).abs().amax((0, 1))
            if (gap > 2 * (left + right) + 16 * torch.finfo(values.dtype).eps * size).any():
                return True
        return False


def _on_host(value: Tensor | float) -> Tensor:
    return torch.as_tensor(value, dtype=torch.float64, device="cpu").detach().clone()


def learned_in_switches(dynamics: Dynamics, series: Series) -> list[Tensor]:
    """Return the tensors that need a gradient and set the time of a step in a coefficient."""
    if dynamics.device.type == "meta":
        return []
    found: list[Tensor] = []
    passed = 0
    with unchecked():
        for entry in range(len(series.lengths) if dynamics.params else 1):
            single = dynamics.of_entry(entry)
            own = series.select(np.array([entry])) if series.params else series
            search = _Search(single, own, probing.scattered_states(single, 1, "switches"))
            keys = search.varying()
            found += [tensor for key in keys for tensor in search.moved_by(key)]
            passed += search.switched or not keys
            if found or passed == _ENTRIES:
                break
    return found
