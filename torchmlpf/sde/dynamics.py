"""A user's model as batched functions of tensors, which is all that the engines see of it.

Every tensor has a leading axis of `C` cases: a case is one row of parameters with one series.
States are `(C, R, N, dim)`, for `R` replicates of `N` particles, and times are `(C,)`, or
`(C, R, N, 1)` between jumps. The model itself sees one case at a time, through `vmap`, so its
parameters keep the shapes that they were declared with.
"""

from __future__ import annotations

import dataclasses
import math
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from .. import seeds
from ..gradients.cuts import Refusal, Stacking, learned_within
from ..model import Diffusion, named_tensors, with_values
from . import shapes
from .densities import FILLER, law_at, log_density

Functional = Callable[[Tensor], Tensor]
Potential = Callable[[Diffusion, Tensor, Tensor, Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Dynamics:
    """Made by `probing.examine`, which finds the shapes.

    Attributes:
        model: a copy of the user's, with its tensors in `dtype` on `device`.
        params: rows `(C, ...)` that replace the model's tensors of the same names.
        noise_dim: the number of Brownian motions; 0 for a pure jump model.
        jump_dim: the number of components of the jumps; 0 for a diffusion.
        potential: `(model, t, previous, x, y) -> log-weight`, in place of `model.observation`.
        reads_data: whether the weight depends on `y`, so that a missing row has none.
        rests: whether the state only moves by jumps whose times do not matter.
        refusals: why there is no gradient in some learned tensors, and those tensors.
    """

    model: Diffusion
    dtype: torch.dtype
    device: torch.device
    dim: int
    noise_dim: int = 0
    jump_dim: int = 0
    jump_matrix: bool = False
    params: Mapping[str, Tensor] = field(default_factory=dict)
    functional: Functional | None = None
    potential: Potential | None = None
    reads_data: bool = True
    rests: bool = False
    refusals: Mapping[str, Sequence[Tensor]] = field(default_factory=dict)

    @property
    def general(self) -> bool:
        return self.model.noise_type == "general"

    def case(self, index: int) -> Diffusion:
        """The model with the parameters of one case."""
        return with_values(self.model, {name: rows[index] for name, rows in self.params.items()})

    def tensors(self) -> dict[str, Tensor]:
        """Everything that the methods read from the model, by name."""
        return {**named_tensors(self.model), **self.params}

    def with_tensors(self, values: Mapping[str, Tensor]) -> Dynamics:
        own = {name: value for name, value in values.items() if name not in self.params}
        rows = {name: values.get(name, value) for name, value in self.params.items()}
        return dataclasses.replace(self, model=with_values(self.model, own), params=rows)

    def learned(self) -> dict[str, Tensor]:
        """Those of `tensors` that need a gradient."""
        return {name: value for name, value in self.tensors().items() if value.requires_grad}

    def frozen(self) -> Dynamics:
        """With none of the model's own tensors needing a gradient."""
        fixed = self.with_tensors({name: value.detach() for name, value in self.learned().items()})
        return dataclasses.replace(fixed, refusals={}) if self.refusals else fixed

    def apply(self, method: Callable[..., Any], *arguments: Tensor) -> Any:
        """`method(model, *arguments)` for each case, over the arguments' leading axis."""
        if len(arguments[0]) == 1:
            out = method(self.case(0), *(argument[0] for argument in arguments))
            return out[None] if isinstance(out, Tensor) else tuple(part[None] for part in out)

        def one_case(row: Mapping[str, Tensor], *own: Tensor) -> Any:
            return method(with_values(self.model, row), *own)

        try:
            return torch.vmap(one_case)(dict(self.params), *arguments)
        except RuntimeError as error:
            if not re.search("vmap|Batching rule|doesn't have storage", str(error)):
                raise
            raise ValueError(
                "With params or several series, a model runs under torch.vmap, which refused this "
                f"one: {error}\nReplace `if` on a tensor by torch.where, math by torch, and "
                "torch.tensor([...]) of parameters by torch.stack, or filter one case at a time."
            ) from error

    def _guarded(
        self, method: Callable[..., Tensor], x: Tensor, *others: Tensor, row: Tensor | None = None
    ) -> Tensor:
        """`apply`, such that a particle with no finite result adds no NaN to the gradient.

        Masking the result is not enough, as `0 * nan` is NaN. Such particles are evaluated at a
        sound particle's state instead, and their true results put back without a gradient. A case
        with no sound particle, or whose `row` of data is missing, is evaluated as another case.
        """
        out = self.apply(method, x, *others)
        if not out.requires_grad:
            return out
        on_cpu = x.device.type == "cpu"
        if on_cpu:
            total = sum(part.detach().sum() for part in (out, x, row) if part is not None)
            if math.isfinite(total):
                return out
        sound = out.isfinite().reshape(*out.shape[:3], -1).all(-1) & x.isfinite().all(-1)
        if row is not None:
            sound = sound & ~row.isnan().all(-1)[:, None, None]
        if on_cpu and (sound.all() or not sound.any()):
            return out if sound.all() else out.detach()

        arguments = [
            from_sound(part, sound[..., None]) if part.ndim == x.ndim else part
            for part in (x, *others)
        ]
        dynamics = self
        if len(x) > 1:
            usable = sound.flatten(1).any(1)
            source = torch.arange(len(x), device=x.device).where(usable, usable.byte().argmax())
            arguments = [part[source] for part in arguments]
            params = {name: rows[source] for name, rows in self.params.items()}
            dynamics = dataclasses.replace(self, params=params)
        safe = dynamics.apply(method, *arguments)
        return torch.where(sound.reshape(sound.shape + (1,) * (out.ndim - 3)), safe, out.detach())

    def coefficient(
        self, name: str, t: Tensor, x: Tensor, matrix: bool = False, guard: bool = True
    ) -> Tensor:
        """`drift`, `diffusion` or `jump`. Axes that a constant lacks have length 1."""

        def method(model: Diffusion, x: Tensor, t: Tensor) -> Tensor:
            return shapes.aligned(name, getattr(model, name)(t, x), x, matrix)

        return self._guarded(method, x, t) if guard else self.apply(method, x, t)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return self.coefficient("drift", t, x)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return self.coefficient("diffusion", t, x, self.general)

    def diffusion_and_slope(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """A diagonal diffusion, and each component's derivative in itself; `None` if constant.

        The slope counts as 0 where the diffusion vanishes, as a square root has none there.
        """
        scale = self.diffusion(t, x) if torch.is_grad_enabled() else None
        at, usable = x, None
        if scale is not None and scale.requires_grad:
            # The gradient of the slope would be NaN at the other states, whatever masked it.
            usable = scale.isfinite() & (scale != 0) & x.isfinite()
            at = from_sound(x, usable, otherwise=FILLER)
        learns = usable is not None
        with torch.enable_grad():
            at = at if learns and at.requires_grad else at.detach().requires_grad_()
            there, slope = self.coefficient("diffusion", t, at, guard=False).expand_as(x), None
            if there.requires_grad:
                (slope,) = torch.autograd.grad(
                    there.sum(), at, create_graph=learns, allow_unused=True
                )
        scale = there.detach() if scale is None else scale
        if slope is None:
            return scale, None
        smooth = (scale != 0 if usable is None else usable) & (slope.abs() < torch.inf)
        return scale, torch.where(smooth, slope, 0.0)

    def jump(self, t: Tensor, x: Tensor) -> Tensor:
        return self.coefficient("jump", t, x, self.jump_matrix)

    def sensor(self, t: Tensor, x: Tensor) -> Tensor:
        """`(C, R, N, k)`."""
        return self._guarded(
            lambda model, x, t: shapes.columns("sensor", model.sensor(t, x), x), x, t
        )

    def values(self, x: Tensor) -> Tensor:
        """The functional, `(C, R, N, k)`."""
        functional = self.functional
        if functional is None:
            return x
        return self._guarded(lambda _, x: shapes.columns("functional", functional(x), x), x)

    def log_weight(self, t: Tensor, previous: Tensor, x: Tensor, y: Tensor) -> Tensor:
        """The log-potential `(C, R, N)` of rows `y`, `(C, k)`."""
        potential = self.potential

        def observed(model: Diffusion, x: Tensor, t: Tensor, y: Tensor) -> Tensor:
            return log_density(law_at(model.observation, t, x), y, x.shape[:-1])

        def general(model: Diffusion, x: Tensor, previous: Tensor, t: Tensor, y: Tensor) -> Tensor:
            assert potential is not None
            skipped = y.isnan().all() & self.reads_data
            value = potential(model, t, previous, x, torch.where(skipped, FILLER, y))
            return torch.where(skipped, 0.0, shapes.per_particle(value, x))

        if potential is None:
            return self._guarded(observed, x, t, y, row=y)
        return self._guarded(general, x, previous, t, y, row=y if self.reads_data else None)

    def initial(self, cases: int, replicates: int, particles: int, seed: int) -> Tensor:
        """The states at `t0`, `(C, R, N, dim)`. For a fixed start it is an expanded view."""
        return self.start(cases, replicates, particles, seed)[0]

    def start(
        self, cases: int, replicates: int, particles: int, seed: int
    ) -> tuple[Tensor, Tensor | None]:
        """`initial`, and for a learned law without `rsample`, the draws' log-density `(C, R, N)`.

        Such draws have no gradient, so the weights must carry that of their density.
        """
        shape, rows = (cases, replicates, particles, self.dim), cases if self.params else 1
        with Stacking() if torch.is_grad_enabled() else nullcontext():
            starts = [self.case(0).initial()]
            if not isinstance(starts[0], Distribution):
                points = self._points(starts[0], rows)
                return self._refusing(points)[:, None, None].expand(shape), None
            starts += [self.case(c).initial() for c in range(1, rows)]
        size = torch.Size((cases // len(starts), replicates, particles))
        with seeds.borrowed(seed, self.device):
            draws = [law.rsample(size) if law.has_rsample else law.sample(size) for law in starts]
        states = draws[0] if len(draws) == 1 else torch.cat(draws)
        density = None
        if not starts[0].has_rsample and torch.is_grad_enabled() and learned_within(starts[0]):
            terms = [law.log_prob(draw) for law, draw in zip(starts, draws, strict=True)]
            density = torch.cat(terms).reshape(*shape[:3], -1).sum(-1).to(self.device)
        return self._refusing(states.reshape(shape).to(self.device, self.dtype)), density

    def _points(self, first: Any, rows: int) -> Tensor:
        """The fixed starts `(rows, dim)`, of which the first is known."""

        def point(model: Diffusion, _: Any = None) -> Tensor:
            return as_state(model.initial(), self.dtype, self.device)

        if rows > 4:
            with suppress(
                ValueError, TypeError, RuntimeError
            ):  # vmap refuses torch.tensor([self.x0])
                return self.apply(point, next(iter(self.params.values())))
        others = [point(self.case(c)) for c in range(1, rows)]
        return torch.stack([as_state(first, self.dtype, self.device), *others])

    def _refusing(self, start: Tensor) -> Tensor:
        """Every result depends on the start, so no gradient gets past a refusal that sits there."""
        for message, tensors in self.refusals.items():
            start = start + Refusal.apply(message, *tensors).to(start)
        return start


def from_sound(x: Tensor, sound: Tensor, otherwise: float | None = None) -> Tensor:
    """`x`, `(C, R, N, dim)`, with each entry that is not `sound` copied from one that is.

    The copy has no gradient, and comes from the same case. A case with none gets `otherwise`.
    """
    flags = sound.expand(*x.shape[:3], -1).flatten(1, 2)
    found, index = flags.byte().max(1, keepdim=True)
    donor = x.detach().flatten(1, 2).take_along_dim(index, 1)
    if otherwise is not None:
        donor = donor.where(found > 0, otherwise)
    return torch.where(sound, x, donor[:, None])


def times_noise(coefficient: Tensor, noise: Tensor, matrix: bool) -> Tensor:
    """A coefficient applied to increments `(..., m)`."""
    return torch.einsum("...ij,...j->...i", coefficient, noise) if matrix else coefficient * noise


def as_state(start: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
    """What `initial` returned, or one draw from it, as `(dim,)`."""
    try:
        point = torch.as_tensor(start, dtype=dtype).to(device)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(
            f"initial must return a tensor (dim,) or a Distribution, but returned {start!r}."
        ) from None
    if point.ndim > 1 or point.numel() == 0:
        raise ValueError(
            f"initial gave a state of shape {tuple(point.shape)}. Return one state, of shape "
            "(dim,), or a Distribution of such states."
        )
    return point.reshape(-1)
