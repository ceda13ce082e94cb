"""The audit refuses, in the backward pass, a gradient that a discontinuity would make wrong.

Autograd follows each particle as the parameters move it. Where a weight or a coefficient is
discontinuous, it misses the particles that cross, and no number of particles makes up for that.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .. import seeds
from ..checks import default_device, uncompiled
from ..data.series import Series
from ..dynamics.batched import Dynamics
from .discontinuities import find_discontinuities, floored
from .guards import start_score, watching_events
from .recompute import as_in_forward_pass

# Such a function returns the states `(B, 1, N, dim)` of a few unweighted paths at an observation,
# always from the same noise. The first dynamics gives their start, and the second moves them.
Simulate = Callable[[Dynamics, Dynamics, int], Tensor]

_SPREAD = 7  # This many particles of a cloud are kept, besides the heaviest and one that died.
_LOOKS = 3  # The audit examines this many clouds with the most deaths, and as many evenly spaced.
_EVENTS = 8  # It examines this many events with different values, besides `_LOOKS` evenly spaced.


@dataclass(frozen=True)
class AuditSample:
    """A few particles of one batch entry at one observation, the heaviest first.

    Attributes:
        points: `(K, 2 dim)`, each particle's previous state and its new one.
        typical: the logarithm of the mean potential.
    """

    points: Tensor
    typical: Tensor


def chosen_points(previous: Tensor, x: Tensor, log_weights: Tensor, dying: Tensor) -> Tensor:
    """Pick each batch entry's `AuditSample.points` from its states `(B, R, N, dim)`.

    Args:
        log_weights, dying: `(B, R, N)`, the weights after the observation, and those it ruled out.
    """
    count = x.shape[1] * x.shape[2]
    spread = torch.linspace(0, count - 1, _SPREAD, device=x.device).long().expand(len(x), -1)
    chosen = [part.flatten(1).argmax(1, True) for part in (log_weights, dying)]
    index = torch.cat([*chosen, spread], 1).clamp(max=count - 1)[..., None]
    return torch.cat([p.flatten(1, 2).take_along_dim(index, 1) for p in (previous, x)], -1)


@dataclass(frozen=True)
class _Event:
    """A few particles `(B, K, dim)` just before an event at the times `t` with the `value`."""

    t: Tensor
    states: Tensor
    value: Tensor


class Audit:
    """Keeps a few particles of each cloud, and searches between them for discontinuities."""

    weighs = True  # whether `at_row` gives a log-weight

    def __init__(self, dynamics: Dynamics, series: Series, simulate: Simulate) -> None:
        self.dynamics, self.series, self.simulate = dynamics, series, simulate
        # For each observation: the entries' points, their lost weights, and `AuditSample.typical`.
        self.noted: list[tuple[Tensor, Tensor, Tensor]] = []
        # These are listed by the observation that follows them, once `note` has named it.
        self.events: dict[int, list[_Event]] = {}
        self.recent: list[_Event] = []
        self.passed: set[bool] = set()
        self.default = default_device()

    def watching(self, dynamics: Dynamics) -> Dynamics:
        """Return the dynamics for the filter to run, which tell the audit of every event.

        The states just before an event may be far from those at any observation.
        """
        recent = self.recent

        def keep(t: Tensor, x: Tensor, value: Tensor) -> None:
            cloud = x.detach().flatten(1, 2)
            spread = torch.linspace(0, cloud.shape[1] - 1, 2 * _SPREAD, device=x.device).long()
            recent.append(_Event(t, cloud[:, spread.clamp(max=cloud.shape[1] - 1)], value))

        return dynamics if self.series.events is None else watching_events(dynamics, keep)

    @torch.no_grad()
    def note(
        self, i: int, previous: Tensor, x: Tensor, log_weights: Tensor, potential: Tensor
    ) -> None:
        """Keep a few of one side's states `(B, R, N, dim)`. The weights precede observation `i`."""
        prior, potential = log_weights.flatten(1), potential.flatten(1)
        posterior = (prior + potential).nan_to_num(-torch.inf, -torch.inf, -torch.inf)
        dying = torch.where(potential == -torch.inf, prior.exp(), 0.0)
        typical = posterior.logsumexp(1) - prior.logsumexp(1)
        self.noted.append((chosen_points(previous, x, posterior, dying), dying.sum(1), typical))
        if self.recent:
            self.events[i] = self.recent.copy()
            self.recent.clear()

    def attach(self, *tensors: Tensor, functional: bool = False) -> None:
        """Check the model, or else the functional, once a gradient reaches any of `tensors`."""
        for tensor in tensors:
            if tensor.requires_grad and not tensor.is_meta:
                tensor.register_hook(lambda _: self._check(functional))

    @uncompiled
    def _check(self, functional: bool) -> None:
        if functional in self.passed and not torch.is_grad_enabled():
            return
        with as_in_forward_pass(self.default):
            points, deaths, typical = (torch.stack(part) for part in zip(*self.noted, strict=True))
            places = self.places(deaths, typical)
            self.examine([(*at, AuditSample(points[at], typical[at])) for at in places], functional)
            if not functional:
                self.examine_events()
        self.passed.add(functional)

    def examine(self, samples: Sequence[tuple[int, int, AuditSample]], functional: bool) -> None:
        """Check the model, or else the functional, by samples with their rows and batch entries."""
        for i, entry, sample in samples:
            for name in ["functional"] if functional else self._methods():
                self._examine(name, i, entry, sample)

    def examine_events(self) -> None:
        for i, entry, event in self._chosen_events():
            points = event.states[entry].repeat(1, 2)
            points = points[points.isfinite().all(-1).byte().argsort(descending=True, stable=True)]
            self._examine("event", i, entry, AuditSample(points, points.new_zeros(())), event)

    def at_row(
        self, dynamics: Dynamics, t: Tensor, previous: Tensor, x: Tensor, y: Tensor
    ) -> Tensor:
        """Return what the filter reads of one entry's states at a row, `(R, N, k)`."""
        return dynamics.log_weight(t, previous, x, y)[0, ..., None]

    def _methods(self) -> list[str]:
        dynamics = self.dynamics
        names = ["sensor" if self.series.is_path else "weight", "drift"]
        return names + ["diffusion"] * bool(dynamics.noise_dim) + ["jump"] * bool(dynamics.jump_dim)

    def places(self, deaths: Tensor, typical: Tensor, evenly: bool = True) -> list[tuple[int, int]]:
        """Choose the pairs of an observation and a batch entry that are to be examined.

        Args:
            deaths, typical: `(T, B)`, how much each row ruled out, and `AuditSample.typical`.
            evenly: whether to add evenly spaced places to those with the most deaths.
        """
        series, deaths, usable = self.series, deaths.cpu(), typical.isfinite().cpu()
        if not series.is_path and self.dynamics.reads_data:
            seen = usable & ~series.values.isnan().all(-1).T.cpu()
            usable = seen if seen.any() else usable
        usable &= torch.from_numpy(np.arange(len(usable))[:, None] < series.lengths)
        places, deaths = usable.nonzero().tolist(), deaths[usable]
        most = deaths.topk(min(_LOOKS, int((deaths > 0).sum()))).indices.tolist()
        looks = range(_LOOKS if places and evenly else 0)
        spread = [(len(places) - 1) * k // (_LOOKS - 1) for k in looks]
        return [tuple(places[k]) for k in dict.fromkeys(most + spread)]

    def _chosen_events(self) -> list[tuple[int, int, _Event]]:
        """Choose the events to examine, each with the next observation and its batch entry."""
        found: list[tuple[int, int, _Event]] = []
        kinds = {}
        for i, events in self.events.items():
            times = [self.series.events_of(entry, i)[0] for entry in range(len(self.series.times))]
            for event in events:
                t, values = event.t.cpu().numpy(), event.value.tolist()
                # The model is also called for the entries that have no event at that point.
                for entry in (e for e, own in enumerate(times) if t[e] in own.astype(t.dtype)):
                    kinds[tuple(values[entry])] = len(found)
                    found.append((i, entry, event))
        spread = [(len(found) - 1) * k // (_LOOKS - 1) for k in range(_LOOKS)] if found else []
        different = list(kinds.values())[:: 1 + (len(kinds) - 1) // _EVENTS] if found else []
        return [found[k] for k in dict.fromkeys(spread + different)]

    def _examine(
        self, name: str, i: int, entry: int, sample: AuditSample, event: _Event | None = None
    ) -> None:
        """Raise if the method `name` has a discontinuity that the learned tensors affect."""
        dynamics, points = self.dynamics, sample.points
        method = functools.partial(self._function, name, i, entry, sample, event)
        heaviest, others = points[:1].expand_as(points[1:]), points[1:]
        others = others.where(others.isfinite().all(-1, keepdim=True), heaviest)
        function = method(dynamics)
        log = name == "weight" and self.weighs
        sides = find_discontinuities(function, heaviest, others, log)
        if len(sides) and dynamics.dtype != torch.float64:
            # Rounding makes any float32 function discontinuous, so float64 must confirm it.
            with suppress(RuntimeError):  # The model may call an outside float32 layer.
                wide = method(dynamics.in_float64())
                if not len(find_discontinuities(wide, heaviest.double(), others.double(), log)):
                    return
        if not len(sides):
            return

        # A discontinuity does no harm if it stays put when all learned tensors change a little.
        generator = seeds.generator(0, dynamics.device)

        def nudge(like: Tensor) -> Tensor:
            share = torch.rand(like.shape, generator=generator, device=like.device)
            return 0.01 * (1 + share.to(like.dtype))

        frozen, learned = dynamics.frozen(), dynamics.learned().items()
        nudged = frozen.with_tensors({k: v + nudge(v) * (v.abs() + 0.5) for k, v in learned})
        with torch.enable_grad():
            # Tensors from outside the model cannot be nudged, so they are assumed to move it.
            outside = method(frozen)(sides).requires_grad
            start = dynamics.initial(len(self.series.times), 1, 1, seed=0)
            # Draws whose gradient the weights carry stay put, unless other components move.
            still = start_score(dynamics, start) is not None and not start.requires_grad
            before = self._paths(frozen, frozen, i, event is not None)[entry]
        after = self._paths(frozen if still else nudged, nudged, i, event is not None)[entry]
        moving = (before.nan_to_num() != after.nan_to_num()).flatten(0, 1).any(0)
        reach = (others - heaviest).abs().amax(0) * (moving | before.requires_grad).repeat(2)
        gap = function(sides).diff(dim=1)
        kept = method(nudged)(sides + nudge(reach) * reach).diff(dim=1)
        stays = kept.abs().amax((1, 2)) > 0.25 * gap.abs().amax((1, 2))
        if outside or not stays.all():
            state = sides[int(stays.byte().argmin()), 0, dynamics.dim :]
            what = "the weight of a particle" if name == "weight" else f"the {name}"
            where = ", ".join(f"{value:.3g}" for value in state.tolist())
            time = self.series.times[entry, i + 1] if event is None else float(event.t[entry])
            raise RuntimeError(
                f"The gradient would be wrong: {what} changes by a step near the state [{where}] "
                f"at time {time:.12g}, and the learned parameters move "
                "that step, or move particles across it. Smooth it, as with a sigmoid in place of "
                "a comparison or a law of unbounded support, or fit without gradients: the value "
                "is right."
            )

    def _paths(self, start: Dynamics, moving: Dynamics, i: int, at_events: bool) -> Tensor:
        """Simulate a few states at observation `i`, or else just before each event up to it."""
        if not at_events:
            return self.simulate(start, moving, i)
        found: list[Tensor] = []
        self.simulate(start, watching_events(moving, lambda t, x, value: found.append(x)), i)
        return torch.cat(found, 1)

    def _function(
        self,
        name: str,
        i: int,
        entry: int,
        sample: AuditSample,
        event: _Event | None,
        dynamics: Dynamics,
    ) -> Callable[[Tensor], Tensor]:
        """Return one method of one batch entry, as a function of an `AuditSample`'s points."""
        series, dtype = self.series, dynamics.dtype
        single = dynamics.of_entry(entry)
        t_dtype = series.time_dtype(dtype)
        t = torch.full((1,), series.times[entry, i + 1], dtype=t_dtype, device=dynamics.device)

        def function(points: Tensor) -> Tensor:
            previous, x = (part.contiguous() for part in points[None].chunk(2, -1))
            if name == "weight":
                value = self.at_row(single, t, previous, x, series.values[entry, i][None].to(dtype))
                return floored(value - sample.typical) if self.weighs else value
            if event is not None:
                return single.event(event.t[entry][None], x, event.value[entry][None].to(dtype))[0]
            if name == "functional":
                return single.values(x)[0]
            each = t.expand(*x.shape[:-1], 1) if dynamics.jump_dim and name != "sensor" else t
            return getattr(single, name)(each, x)[0].flatten(2).expand(*points.shape[:2], -1)

        return function
