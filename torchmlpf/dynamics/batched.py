"""A user's model as batched functions of tensors, which is all that the engines see of it.

Every tensor has a leading batch axis. Each of its `B` entries is one row of parameters with one
series. States are `(B, R, N, dim)`, for `R` replicates of `N` particles, and times are `(B,)`, or
`(B, R, N, 1)` between jumps. The model itself sees one entry at a time, through `vmap`, so its
parameters keep the shapes that they were declared with.
"""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from .. import seeds
from ..checks import as_tensor, checking, unchecked
from ..data.covariate import within_a_step
from ..laws.densities import FILLER, law_at, log_density
from ..laws.starts import from_tuple, is_standard, mapped_draw
from ..laws.subclasses import draw, is_reparametrised
from ..laws.supports import enforced
from ..model import Diffusion, LevySDE, named_tensors, state_names_of, with_values

Functional = Callable[[Tensor], Tensor]
Potential = Callable[[Diffusion, Tensor, Tensor, Tensor, Tensor], Tensor]

FEW_ROWS = 4  # For so few rows of parameters, a loop over their starts is quicker than vmap.
UNMAPPABLE = (ValueError, TypeError, RuntimeError)  # what a start that vmap refuses may raise


@dataclass(frozen=True)
class Dynamics:
    """A model together with its shapes, which `examination.examine` finds.

    Attributes:
        model: a copy of the user's model, with its tensors in `dtype` on `device`.
        noise_dim: the number of Brownian motions.
        jump_dim: the number of components of the jumps; 0 for a diffusion.
        jump_matrix: whether the coefficient of the jumps is a matrix.
        pure_jump: whether the state moves only by jumps, whose times do not matter.
        params: rows `(B, ...)` that replace the model's tensors of the same names.
        functional: the function of the state whose mean is wanted; by default, the state.
        potential: `(model, t, previous, x, y) -> log-weight`, in place of `model.observation`.
        reads_data: whether the weight depends on `y`, so that a missing row has none.
        calls_laws: whether a method other than the potential evaluates a law's density or CDF.
        accumulators: the components that go back to 0 where the grid's `restarts` say so.
        columns: for each accumulator, the column of the data that it is tied to, if any.
        exact: the column and the component of each observation that has no noise.
        scalar_time: the coefficients of a jump model that need a `t` without axes.
    """

    model: Diffusion
    dtype: torch.dtype
    device: torch.device
    dim: int
    noise_dim: int = 0
    jump_dim: int = 0
    jump_matrix: bool = False
    pure_jump: bool = False
    params: Mapping[str, Tensor] = field(default_factory=dict)
    functional: Functional | None = None
    potential: Potential | None = None
    reads_data: bool = True
    calls_laws: bool = False
    accumulators: tuple[int, ...] = ()
    exact: tuple[tuple[int, int], ...] = ()
    scalar_time: frozenset[str] = frozenset()
    columns: tuple[int | None, ...] = ()

    @property
    def general(self) -> bool:
        """Tell whether the diffusion is a matrix."""
        return self.model.noise_type == "general"

    def model_of(self, entry: int) -> Diffusion:
        """Return the model with the parameters of one batch entry."""
        return with_values(self.model, {name: rows[entry] for name, rows in self.params.items()})

    def of_entry(self, entry: int) -> Dynamics:
        """Return the dynamics of one batch entry alone."""
        return dataclasses.replace(self, model=self.model_of(entry), params={})

    def tensors(self) -> dict[str, Tensor]:
        """Return, by name, every tensor that the methods read from the model."""
        return {**named_tensors(self.model), **self.params}

    def arguments(self) -> dict[str, Tensor]:
        """Return those of `tensors` that compiled code takes as arguments, and not as constants."""
        return {name: value for name, value in self.tensors().items() if value.is_floating_point()}

    def with_tensors(self, values: Mapping[str, Tensor]) -> Dynamics:
        own = {name: value for name, value in values.items() if name not in self.params}
        rows = {name: values.get(name, value) for name, value in self.params.items()}
        return dataclasses.replace(self, model=with_values(self.model, own), params=rows)

    def learned(self) -> dict[str, Tensor]:
        """Return those of `tensors` that need a gradient."""
        return {name: value for name, value in self.tensors().items() if value.requires_grad}

    def frozen(self) -> Dynamics:
        """Return a copy in which none of the model's own tensors needs a gradient."""
        return self.with_tensors({name: value.detach() for name, value in self.learned().items()})

    def in_float64(self) -> Dynamics:
        wide = {name: value.double() for name, value in self.arguments().items()}
        return dataclasses.replace(self.with_tensors(wide), dtype=torch.float64)

    def apply(self, method: Callable[..., Any], *arguments: Tensor) -> Any:
        """Call `method(model, *arguments)` for each entry along the arguments' leading axis."""
        if self.calls_laws:
            method = enforced()(method)
        if len(arguments[0]) == 1:
            out = method(self.model_of(0), *(argument[0] for argument in arguments))
            return out[None] if isinstance(out, Tensor) else tuple(part[None] for part in out)

        def one_entry(row: Mapping[str, Tensor], *own: Tensor) -> Any:
            return method(with_values(self.model, row), *own)

        try:
            return torch.vmap(one_entry)(dict(self.params), *arguments)
        except RuntimeError as error:
            if not re.search("vmap|Batching rule|doesn't have storage", str(error)):
                raise
            raise ValueError(
                "With params or several series, a model runs under torch.vmap, which refused this "
                f"one: {error}\nReplace `if` on a tensor by torch.where, math by torch, and "
                "torch.tensor([...]) of parameters by torch.stack, or filter one case at a time."
            ) from error

    def evaluate(
        self, method: Callable[..., Tensor], x: Tensor, *others: Tensor, row: Tensor | None = None
    ) -> Tensor:
        """Apply a method to the states `x`. `row` is the row of data that it reads, if any.

        `gradients.guards.GuardedDynamics` overrides this, to keep NaN out of a gradient.
        """
        return self.apply(method, x, *others)

    def coefficient(
        self, name: str, t: Tensor, x: Tensor, matrix: bool = False, guarded: bool = True
    ) -> Tensor:
        """Evaluate `drift`, `diffusion` or `jump`. The axes that a constant lacks have length 1."""
        if t.ndim == 1 and isinstance(self.model, LevySDE):
            t = t[:, None, None, None].expand(*x.shape[:-1], 1)

        def method(model: Diffusion, x: Tensor, t: Tensor) -> Tensor:
            if name in self.scalar_time:
                return _by_particle(name, getattr(model, name), t, x, matrix)
            return _aligned(name, getattr(model, name)(t, x), x, matrix)

        with within_a_step():
            return self.evaluate(method, x, t) if guarded else self.apply(method, x, t)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return self.coefficient("drift", t, x)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return self.coefficient("diffusion", t, x, self.general)

    def jump(self, t: Tensor, x: Tensor) -> Tensor:
        return self.coefficient("jump", t, x, self.jump_matrix)

    def coefficients(self, t: Tensor, x: Tensor) -> dict[str, Tensor]:
        """Evaluate all the model's coefficients, at times `t` of shape `(B,)` as in a step."""
        names = ["drift"] + ["diffusion"] * bool(self.noise_dim) + ["jump"] * bool(self.jump_dim)
        return {name: getattr(self, name)(t, x) for name in names}

    def event(self, t: Tensor, x: Tensor, value: Tensor) -> Tensor:
        """Return the states just after an event, whose values are `(B, k)`."""

        def method(model: Any, x: Tensor, t: Tensor, value: Tensor) -> Tensor:
            return _after_event(model.event(t, x, value), x)

        return self.evaluate(method, x, t, value)

    def restarted(self, x: Tensor, due: Tensor) -> Tensor:
        """Return the states with those accumulators at 0 that are `due`, `(B, accumulators)`."""
        x = x.clone()
        for flag, component in zip(due.unbind(-1), self.accumulators, strict=True):
            x[..., component] = torch.where(flag[:, None, None], 0.0, x[..., component])
        return x

    def name_of(self, component: int) -> str:
        """Name a component of the state, for a message."""
        names = state_names_of(self.model)
        return f"component {component}" + (f" ({names[component]})" if names else "")

    def sensor(self, t: Tensor, x: Tensor) -> Tensor:
        """Evaluate the drift of an observed path, `(B, R, N, k)`."""
        with within_a_step():
            return self.evaluate(lambda own, x, t: _columns("sensor", own.sensor(t, x), x), x, t)

    def values(self, x: Tensor) -> Tensor:
        """Evaluate the functional, `(B, R, N, k)`."""
        functional = self.functional
        if functional is None:
            return x
        return self.evaluate(lambda _, x: _columns("functional", functional(x), x), x)

    def log_weight(self, t: Tensor, previous: Tensor, x: Tensor, y: Tensor) -> Tensor:
        """Evaluate the log-potential `(B, R, N)` of the rows `y`, `(B, k)`."""
        potential, exact = self.potential, [column for column, _ in self.exact]

        def observed(model: Diffusion, x: Tensor, t: Tensor, y: Tensor) -> Tensor:
            return log_density(law_at(model.observation, t, x), y, x.shape[:-1], exact)

        def general(model: Diffusion, x: Tensor, previous: Tensor, t: Tensor, y: Tensor) -> Tensor:
            assert potential is not None
            skipped = y.isnan().all() & self.reads_data
            with enforced():
                value = potential(model, t, previous, x, torch.where(skipped, FILLER, y))
            return torch.where(skipped, 0.0, _per_particle(value, x))

        if potential is None:
            return self.evaluate(observed, x, t, y, row=y)
        return self.evaluate(general, x, previous, t, y, row=y if self.reads_data else None)

    def initial(self, batch_size: int, replicates: int, particles: int, seed: int) -> Tensor:
        """Draw the states at `t0`, `(B, R, N, dim)`. A fixed start gives an expanded view."""
        shape = (batch_size, replicates, particles, self.dim)
        first, rows = start_of(self.model_of(0)), batch_size if self.params else 1
        if not isinstance(first, Distribution):
            return self._fixed_starts(first, rows)[:, None, None].expand(shape)
        size = torch.Size((batch_size // rows, replicates, particles))
        return (
            self._random_starts(first, rows, size, seed).reshape(shape).to(self.device, self.dtype)
        )

    def _random_starts(self, first: Distribution, rows: int, size: torch.Size, seed: int) -> Tensor:
        """Draw so many starts for each row of parameters, given the law of the first."""

        def mapped(row: Mapping[str, Tensor], zero: Tensor) -> tuple[Tensor, Tensor]:
            return mapped_draw(start_of(with_values(self.model, row)), size, zero)

        if rows > FEW_ROWS and is_standard(first) and not isinstance(seed, seeds.ShortSeed):
            # What vmap refuses is drawn row by row, where a law's own checks can speak too.
            with suppress(*UNMAPPABLE), unchecked(), seeds.borrowed(seed, self.device):
                zeros = torch.zeros(rows, device=self.device)
                states, valid = torch.vmap(mapped, randomness="different")(dict(self.params), zeros)
                if valid.all():
                    return states
        laws = [first, *(start_of(self.model_of(entry)) for entry in range(1, rows))]
        with seeds.borrowed(seed, self.device):
            draws = [
                law.rsample(size) if is_reparametrised(law) else draw(law, size) for law in laws
            ]
        return draws[0] if rows == 1 else torch.cat(draws)

    def _fixed_starts(self, first: Any, rows: int) -> Tensor:
        """Return the starting point of each row of parameters, given that of the first."""

        def point(model: Diffusion, _: Any = None) -> Tensor:
            return as_state(start_of(model), self.dtype, self.device)

        if rows > FEW_ROWS:
            # vmap refuses some ways of making a start, such as torch.tensor([self.x0]).
            with suppress(*UNMAPPABLE):
                return self.apply(point, next(iter(self.params.values())))
        others = [point(self.model_of(entry)) for entry in range(1, rows)]
        return torch.stack([as_state(first, self.dtype, self.device), *others])


def start_of(model: Diffusion) -> Any:
    """Return what `initial` gives, with a tuple of laws or tensors made into one law or point."""
    start = model.initial()
    in_parts = isinstance(start, (tuple, list))
    if in_parts and any(isinstance(part, (Distribution, Tensor)) for part in start):
        return from_tuple(start)
    return start


def replace_unusable(x: Tensor, usable: Tensor, otherwise: float | None = None) -> Tensor:
    """Replace the numbers in the states `x` that are not `usable` by those of a usable particle.

    The replacement has no gradient, and comes from the same batch entry. An entry that has no
    usable particle gets `otherwise`.
    """
    flags = usable.expand(*x.shape[:3], -1).flatten(1, 2)
    found, index = flags.byte().max(1, keepdim=True)
    donor = x.detach().flatten(1, 2).take_along_dim(index, 1)
    if otherwise is not None:
        donor = donor.where(found > 0, otherwise)
    return torch.where(usable, x, donor[:, None])


def times_noise(coefficient: Tensor, noise: Tensor, matrix: bool) -> Tensor:
    """Apply a diagonal coefficient or a matrix to the increments `noise`, `(..., m)`."""
    return torch.einsum("...ij,...j->...i", coefficient, noise) if matrix else coefficient * noise


def as_state(start: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Convert what `initial` returned, or one draw from it, to a state `(dim,)`."""
    try:
        point = as_tensor(start, dtype).to(device)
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


def _as_tensor(name: str, value: Any, x: Tensor) -> Tensor:
    if isinstance(value, Tensor):
        return value
    if isinstance(value, (int, float)):
        return torch.full((), value, dtype=x.dtype, device=x.device)
    raise TypeError(
        f"{name} must return a tensor or a number, but returned {type(value).__name__}."
    )


def _fits(shape: torch.Size, target: tuple[int, ...]) -> bool:
    pairs = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(n in (1, m) for n, m in pairs)


def _aligned(name: str, value: Any, x: Tensor, matrix: bool) -> Tensor:
    """Give a coefficient all the axes of the states `x`, with length 1 where it is constant."""
    value = _as_tensor(name, value, x)
    if value.shape != x.shape or matrix:
        target = (*x.shape, *value.shape[-1:]) if matrix else tuple(x.shape)
        if not _fits(value.shape, target) or (matrix and value.shape[-2:-1] != x.shape[-1:]):
            advice = (
                "Return a matrix (..., dim, m)"
                if matrix
                else "Return one value per state component"
            )
            if name == "diffusion" and not matrix:
                advice += ', or set noise_type = "general" for a matrix'
            raise ValueError(
                f"{name} returned shape {tuple(value.shape)} for a state of shape "
                f"{tuple(x.shape)}. {advice}."
            )
        value = value[(None,) * (len(target) - value.ndim)]
    return value.to(x.device, x.dtype)


def _after_event(value: Any, x: Tensor) -> Tensor:
    """Shape what `event` returned as the states `x`. A broadcast would hide a lost component."""
    value = _as_tensor("event", value, x)
    if value.shape not in (x.shape, x.shape[-1:]) and (value.ndim or x.shape[-1] > 1):
        raise ValueError(
            f"event returned shape {tuple(value.shape)} for a state of shape {tuple(x.shape)}. "
            "Return the whole state after the event, with all its components."
        )
    return value.to(x.device, x.dtype).expand(x.shape)


def _by_particle(
    name: str, method: Callable[[Tensor, Tensor], Any], t: Tensor, x: Tensor, matrix: bool
) -> Tensor:
    """Evaluate a coefficient for each particle by itself, at its own time, which has no axes."""

    def single(t: Tensor, x: Tensor) -> Tensor:
        return _aligned(name, method(t, x[None, None]), x[None, None], matrix)[0, 0]

    times, states = t.expand(*x.shape[:-1], 1).flatten(), x.flatten(0, -2)
    if len(times) <= 2:  # The fused engine traces two particles, and cannot see through vmap.
        values = torch.stack([single(*one) for one in zip(times, states, strict=True)])
    else:
        if checking():  # A covariate cannot check its range under vmap.
            single(times[0], states[0])
        with unchecked():
            values = torch.vmap(single, randomness="different")(times, states)
    return values.unflatten(0, x.shape[:-1])


def _columns(name: str, value: Any, x: Tensor) -> Tensor:
    """Shape what a function of the states `x` returned as `(..., k)`."""
    value = _as_tensor(name, value, x)
    if value.shape == x.shape[:-1] or value.ndim == 0:
        value = value[..., None]
    if value.ndim not in (1, x.ndim) or not _fits(value.shape[:-1], tuple(x.shape[:-1])):
        raise ValueError(
            f"{name} returned shape {tuple(value.shape)} for a state of shape {tuple(x.shape)}. "
            "Keep the leading axes, and put the components on the last one."
        )
    return value.to(x.device, x.dtype).expand(*x.shape[:-1], -1)


def _per_particle(value: Any, x: Tensor) -> Tensor:
    """Shape a log-potential as one number for each of the states `x`."""
    value = _as_tensor("log_potential", value, x)
    if value.shape == (*x.shape[:-1], 1):
        value = value[..., 0]
    if (value.ndim and value.shape != x.shape[:-1]) or value.dtype == torch.bool:
        raise ValueError(
            f"log_potential returned {value.dtype} of shape {tuple(value.shape)} for a state of "
            f"shape {tuple(x.shape)}. Return one log-weight per particle: sum over the last axis, "
            "and use -inf for a weight of zero."
        )
    return value.to(x.device).expand(x.shape[:-1])
