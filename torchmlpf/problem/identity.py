"""Answers whether a model is the same as before, by what its methods do.

A model's attributes cannot tell, since a method may read a global or a closure. Within a process,
the answer is a record of the methods' operations, and every cache is keyed by it. Operations may
change with torch's version, so a file holds the methods' values at fixed arguments instead.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from .. import seeds
from ..checks import as_tensor, unchecked
from ..data.series import Series
from ..dynamics.batched import Dynamics, start_of
from ..dynamics.effects import held_tensors
from ..laws.starts import JointStart
from ..model import named_tensors
from ..recent import Recent
from ..steps.levy import jumps
from .recording import Record, contents, record

PARTS = ("start", "motion", "event", "weight", "functional")
_EVENTS = 256  # The model's `event` is tried on this many of the data's events at most.
_MAY_SWITCH = Recent()


class Identity:
    """What a model does with some data. Each of the `PARTS` is recorded when it is first needed."""

    def __init__(self, dynamics: Dynamics, series: Series) -> None:
        self._dynamics, self._series = dynamics, series
        self._records: dict[str, Record] = {}

    def operations(self, *parts: str) -> Record:
        """Return the record of some parts, which does not depend on the parameters' values."""
        for part in parts:
            if part not in self._records:
                single, inputs = self._probe
                function = functools.partial(self._call, part, single, *inputs[:5])
                with torch.no_grad(), unchecked():
                    self._records[part] = record(function, inputs)
        digests, flags, _ = zip(*(self._records[part] for part in parts), strict=True)
        return Record(b"".join([self._form, *digests]), all(flags))

    @functools.cached_property
    def may_switch(self) -> bool:
        """Whether the coefficients may change by a step at some state."""
        # The key takes longer than the answer, unless an engine has already asked for it.
        key = self.operations("motion") if "motion" in self._records else None
        if key is None or (known := _MAY_SWITCH.get(key)) is None:
            single, (t, _, x, *_) = self._probe
            with torch.no_grad(), unchecked():
                found = record(lambda: [*single.coefficients(t, x).values()], [x])
            _MAY_SWITCH.put(key, known := found.may_step or not found.is_whole)
        return known

    def parameters(self) -> bytes:
        """Hash the values that `operations` leaves out, in all batch entries."""
        return b"".join(map(contents, self._dynamics.arguments().values()))

    @functools.cached_property
    def _form(self) -> bytes:
        """The sizes and the settings that decide how the methods are called."""
        dynamics, series = self._dynamics, self._series
        fields = [getattr(dynamics, field.name) for field in dataclasses.fields(Dynamics)]
        settings: list[Any] = [value for value in fields if isinstance(value, (int, tuple))]
        settings += [dynamics.general, series.is_path, *sorted(dynamics.scalar_time)]
        layouts = [(part.dtype, part.shape) for part in self._probe[1]]
        return repr((settings, layouts, list(dynamics.arguments()))).encode()

    @functools.cached_property
    def _probe(self) -> tuple[Dynamics, list[Tensor]]:
        """The first batch entry, the arguments of `_call`, and then that entry's parameters.

        Those are copies, so that a closure over the model's own tensor counts as a constant.
        """
        dynamics, series = self._dynamics, self._series
        own = {
            name: (value[0] if name in dynamics.params else value).detach().clone()
            for name, value in dynamics.arguments().items()
        }
        single = dataclasses.replace(dynamics, params={}).with_tensors(own)
        x = torch.linspace(0.3, 0.9, 2 * dynamics.dim, dtype=dynamics.dtype, device=dynamics.device)
        x = x.view(1, 1, 2, -1)
        t = x.new_full((1,), series.times[0, 1], dtype=series.time_dtype(x.dtype))
        value = x.new_ones(1, 0 if series.events is None else series.events.shape[-1])
        return single, [t, x / 2, x, x.new_ones(1, series.width), value, *own.values()]

    def _call(
        self,
        part: str,
        single: Dynamics,
        t: Tensor,
        before: Tensor,
        x: Tensor,
        y: Tensor,
        v: Tensor,
    ) -> Any:
        """Call the methods of one part, for the row of data `y` or the event's values `v`."""
        if part == "start":
            start = start_of(single.model)
            return type(start).__name__, list(held_tensors(start)) or repr(start)
        if part == "event":
            return v.numel() and single.event(t, x, v)
        if part == "weight":
            return self._series.is_path or single.log_weight(t, before, x, y)
        if part == "functional":
            return single.values(x)
        found: list[Any] = [single.drift(t, x), self._series.is_path and single.sensor(t, x)]
        with torch.enable_grad():  # Milstein's scheme takes the diffusion's slope from autograd.
            at = x.detach().requires_grad_()
            found.append(noise := single.coefficient("diffusion", t, at, single.general, False))
            if noise.requires_grad:
                found.append(torch.autograd.grad(noise.sum(), at, allow_unused=True))
        if single.jump_dim:
            u = x[..., :1].repeat(1, 1, 1, jumps.uniforms_needed(single))
            found += [single.jump(t, x), jumps.draw_sizes(single, x[0, 0, :1, 0].double(), u)]
        return found

    def values(self) -> dict[str, Tensor]:
        """Evaluate the model at fixed arguments. Checkpoints hold these, so they are frozen."""
        dynamics, series, first = self._dynamics, self._series, self._dynamics.model_of(0)
        x = torch.tensor([-2.3, -0.6, 0.3, 0.9, 4.7])[:, None] + 0.1 * torch.arange(dynamics.dim)
        x = x.to(dynamics.device, dynamics.dtype).expand(len(series.lengths), 1, -1, -1)
        model = list(named_tensors(first).values())
        with unchecked():
            start = start_of(first)
            if isinstance(start, Distribution):
                start = _probe_start(start, x[0, 0])
            model.append(as_tensor(start))
            y = series.values[:, 0].nan_to_num(1.0).to(x.dtype)
            for t in series.sample_times(dynamics.dtype):
                model += dynamics.coefficients(t, x).values()
                is_path = series.is_path
                model += [dynamics.sensor(t, x) if is_path else dynamics.log_weight(t, x / 2, x, y)]
        if dynamics.jump_dim:
            kept = jumps.truncate(dynamics, series.step, 2, 2)
            u = torch.linspace(0.1, 0.9, 5 * jumps.uniforms_needed(dynamics)).to(x).reshape(5, -1)
            model += [kept.rate, kept.threshold, kept.mean]
            with suppress(NotImplementedError), unchecked():
                threshold = kept.threshold[:, 0].to(x.device)
                model.append(jumps.draw_sizes(dynamics, threshold, u.expand(*x.shape[:2], -1, -1)))
        found = {"model": flattened(model)}
        if series.events is not None:
            found["event method"] = flattened(_probe_events(dynamics, series, x[:1]))
        return found


def flattened(parts: Iterable[Tensor]) -> Tensor:
    return torch.cat([part.detach().cpu().double().flatten() for part in parts])


def first_difference(mine: Mapping[str, Tensor], theirs: Mapping[str, Tensor]) -> str | None:
    """Name the first of some values that differs by more than another machine's rounding."""
    for name, own in mine.items():
        if own.shape != theirs[name].shape or not own.allclose(theirs[name], 1e-5, 1e-7, True):
            return name
    return None


def _probe_start(law: Distribution, x: Tensor) -> Tensor:
    """Return a starting law's log-density at the states `x`, or else a few of its draws."""
    if isinstance(law, JointStart):
        parts = [
            _probe_start(part, x[:, columns]) if isinstance(part, Distribution) else part
            for part, columns in zip(law.parts, law.columns, strict=True)
        ]
        return flattened(parts)
    with seeds.borrowed(0, x.device):
        draws = law.sample(x.shape[:1])
    try:
        # The law may have been built on another device than the run's.
        return law.log_prob(x.reshape(draws.shape).to(draws.device))
    except (NotImplementedError, RuntimeError, IndexError, ValueError):
        return draws  # The law has no density, or refuses these states.


def _probe_events(dynamics: Dynamics, series: Series, x: Tensor) -> list[Tensor]:
    """Apply the data's events to the states `x`, `(1, 1, N, dim)`; if there are many, only some."""
    assert series.events is not None
    entries, t_dtype = range(len(series.lengths)), series.time_dtype(dynamics.dtype)
    events = [(i, *event) for i in entries for event in zip(*series.events_of(i), strict=True)]
    found = [x]
    with unchecked():
        for entry, when, number in events[:: 1 + len(events) // _EVENTS]:
            t, value = x.new_full((1,), when, dtype=t_dtype), series.events[entry, number][None]
            found.append(dynamics.of_entry(entry).event(t, x, value.to(x.dtype)))
    return found
