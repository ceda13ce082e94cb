"""Keeps NaN out of a filter's gradient, and finds the gradients that cannot be had at all."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..checks import unchecked, uncompiled
from ..dynamics.batched import Dynamics, replace_unusable, start_of
from ..laws.starts import laws_in, log_density_of
from ..laws.subclasses import is_reparametrised
from .cuts import Cuts, Refusal, Stacking, learned_within

_CUT = (
    "The gradient would be wrong: the model reads a learned tensor as a plain number, as "
    "torch.tensor([...]), float(), item() and the functions of math do. Use torch.stack and "
    "torch's own functions, or detach() the tensor if no gradient is meant to pass there."
)
_MEASURE = (
    "The gradient would be wrong: a learned tensor shapes the jump measure, and the number and "
    "kind of the jumps have no derivative. Fix that tensor (a scale can go into jump() instead), "
    "or fit it without gradients: the value is right."
)
_SWITCH = (
    "The gradient would be wrong: the model changes by a step at a time that a learned tensor "
    "sets, as in t > self.onset. Smooth the step, as with torch.sigmoid((t - self.onset) / width) "
    "for a width of a few time steps, or fit that tensor without gradients: the value is right."
)


@dataclass(frozen=True)
class GuardedDynamics(Dynamics):
    """The dynamics of a run that must be differentiable.

    Attributes:
        refusals: for each reason why some learned tensors have no gradient, those tensors.
        on_event: a function that is shown the arguments of each call of `event`.
    """

    refusals: Mapping[str, Sequence[Tensor]] = field(default_factory=dict)
    on_event: Callable[[Tensor, Tensor, Tensor], None] | None = None

    @staticmethod
    def of(
        dynamics: Dynamics,
        cut: Sequence[Tensor],
        in_measure: Sequence[Tensor],
        in_switches: Sequence[Tensor],
    ) -> Dynamics:
        """Guard `dynamics`, and refuse gradients in the tensors of the other arguments."""
        reasons = {_CUT: cut, _MEASURE: in_measure, _SWITCH: in_switches}
        refusals = {message: found for message, found in reasons.items() if found}
        return GuardedDynamics(**vars(dynamics), refusals=refusals)

    def frozen(self) -> Dynamics:
        return Dynamics.frozen(dataclasses.replace(self, refusals={}))

    def initial(self, batch_size: int, replicates: int, particles: int, seed: int) -> Tensor:
        with Stacking() if torch.is_grad_enabled() else nullcontext():
            states = super().initial(batch_size, replicates, particles, seed)
        # Every result depends on the start, so no gradient gets past a refusal that sits there.
        for message, tensors in self.refusals.items():
            states = states + Refusal.apply(message, *tensors).to(states)
        return states

    def event(self, t: Tensor, x: Tensor, value: Tensor) -> Tensor:
        if self.on_event is not None:
            self.on_event(t, x, value)
        return super().event(t, x, value)

    def evaluate(
        self, method: Callable[..., Tensor], x: Tensor, *others: Tensor, row: Tensor | None = None
    ) -> Tensor:
        """Apply a method so that a particle with no finite result adds no NaN to the gradient.

        Masking the result is not enough, as `0 * nan` is NaN. Such particles are evaluated at a
        finite particle's state instead, and their true results put back without a gradient. A batch
        entry with no finite particle, or whose `row` is missing, is evaluated as another entry.
        """
        out = self.apply(method, x, *others)
        if not out.requires_grad:
            return out
        on_cpu = x.device.type == "cpu"
        if on_cpu:
            total = sum(part.detach().sum() for part in (out, x, row) if part is not None)
            if math.isfinite(total):
                return out
        finite = out.isfinite().reshape(*out.shape[:3], -1).all(-1) & x.isfinite().all(-1)
        if row is not None:
            finite = finite & ~row.isnan().all(-1)[:, None, None]
        if on_cpu and (finite.all() or not finite.any()):
            return out if finite.all() else out.detach()

        arguments = [
            replace_unusable(part, finite[..., None]) if part.shape[:-1] == finite.shape else part
            for part in (x, *others)
        ]
        dynamics: Dynamics = self
        if len(x) > 1:
            usable = finite.flatten(1).any(1)
            source = torch.arange(len(x), device=x.device).where(usable, usable.byte().argmax())
            arguments = [part[source] for part in arguments]
            params = {name: rows[source] for name, rows in self.params.items()}
            dynamics = dataclasses.replace(self, params=params)
        if row is not None and not on_cpu:
            # The CPU has returned by now if every row is missing. Here the gradient is cut off.
            some, learned = finite.any(), dynamics.learned().items()
            dynamics = dynamics.with_tensors({k: v.where(some, v.detach()) for k, v in learned})
        safe = dynamics.apply(method, *arguments)
        return torch.where(finite.reshape(finite.shape + (1,) * (out.ndim - 3)), safe, out.detach())


def watching_events(
    dynamics: Dynamics, on_event: Callable[[Tensor, Tensor, Tensor], None]
) -> Dynamics:
    """Return the same dynamics, which show `on_event` the arguments of each call of `event`."""
    return dataclasses.replace(GuardedDynamics(**vars(dynamics)), on_event=on_event)


def start_score(dynamics: Dynamics, states: Tensor) -> Tensor | None:
    """Return log-weights `(B, R, N)` of 0 for starting states whose learned law has no `rsample`.

    Such draws have no gradient, so the weights carry that of their density. Any other start gives
    `None`.
    """

    def scored(entry: int) -> list[tuple[Distribution, slice]]:
        with Stacking():
            laws = laws_in(start_of(dynamics.model_of(entry)))
        return [part for part in laws if not is_reparametrised(part[0]) and learned_within(part[0])]

    if not (first := scored(0)):
        return None
    each = [first, *map(scored, range(1, len(states) if dynamics.params else 1))]
    density = log_density_of(each, states.detach()).to(states.dtype)
    return density - density.detach()


def learned_in_measure(dynamics: Dynamics) -> list[Tensor]:
    """Return the tensors that need a gradient among a jump measure's attributes and results."""
    with unchecked(), Stacking(), Cuts() as cuts:
        measure: Any = dynamics.model.measure
        half = torch.full((1, measure.uniforms), 0.5, dtype=dynamics.dtype, device=dynamics.device)
        threshold = half[0, 0]
        parts = [measure.threshold(threshold), measure.rate(threshold), measure.mean(threshold)]
        with suppress(NotImplementedError):  # a law that can only be sampled
            parts.append(measure.sizes(threshold, half))
    return learned_within([parts, measure]) + cuts.tensors


def with_finite_gradients(dynamics: Dynamics) -> Dynamics:
    """Return the same dynamics, with learned tensors that refuse a gradient of NaN or infinity."""

    @uncompiled
    def check(name: str, gradient: Tensor | None) -> None:
        if gradient is not None and not gradient.is_meta and not gradient.isfinite().all():
            raise RuntimeError(
                f"The gradient in {name} is NaN or infinite. If the loss is finite, the model has "
                "no derivative at some particle, as with sqrt at 0, or with a root or logarithm "
                "under torch.where. Clamp the argument itself, as in x.clamp(min=1e-12).sqrt()."
            )

    views = {name: value.view_as(value) for name, value in dynamics.learned().items()}
    for name, view in views.items():
        view.register_hook(functools.partial(check, name))
    return dynamics.with_tensors(views)
