"""A user's model as batched functions of tensors, which is all that the engines see of it.

Every tensor has a leading axis of `C` cases: a case is one row of parameters with one series.
States are `(C, R, N, dim)`, for `R` replicates of `N` particles, and times are `(C,)`, or
`(C, R, N, 1)` between jumps. The model itself sees one case at a time, through `vmap`, so its
parameters keep the shapes that they were declared with.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..model import Diffusion, named_tensors, with_values
from . import seeds
from .densities import FILLER, log_density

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

    def apply(self, method: Callable[..., Any], *arguments: Tensor) -> Any:
        """`method(model, *arguments)` for each case, over the arguments' leading axis."""
        if len(arguments[0]) == 1:
            out = method(self.case(0), *(argument[0] for argument in arguments))
            return out[None] if isinstance(out, Tensor) else tuple(part[None] for part in out)

        def one_case(row: Mapping[str, Tensor], *own: Tensor) -> Any:
            return method(with_values(self.model, row), *own)

        return torch.vmap(one_case)(dict(self.params), *arguments)

    def _guarded(self, method: Callable[..., Tensor], x: Tensor, *others: Tensor) -> Tensor:
        """`apply`, such that a particle with no finite result adds no NaN to the gradient.

        Masking the result is not enough, as `0 * nan` is NaN. Such particles are evaluated at a
        sound particle's state instead, and their true results put back without a gradient.
        """
        out = self.apply(method, x, *others)
        if not out.requires_grad:
            return out
        finite = out.isfinite().reshape(*out.shape[:3], -1).all(-1)
        sound = finite & x.isfinite().all(-1)
        if x.device.type == "cpu" and sound.all():
            return out
        donor = sound.to(torch.uint8).argmax(-1)[..., None, None]

        def replaced(state: Tensor) -> Tensor:
            if state.shape != x.shape:
                return state
            return torch.where(sound[..., None], state, state.detach().take_along_dim(donor, -2))

        safe = self.apply(method, *map(replaced, (x, *others)))
        return torch.where(sound.reshape(sound.shape + (1,) * (out.ndim - 3)), safe, out.detach())

    def coefficient(
        self, name: str, t: Tensor, x: Tensor, matrix: bool = False, guard: bool = True
    ) -> Tensor:
        """`drift`, `diffusion` or `jump`. Axes that a constant lacks have length 1."""

        def method(model: Diffusion, x: Tensor, t: Tensor) -> Tensor:
            return _aligned(name, getattr(model, name)(t, x), x, matrix)

        return self._guarded(method, x, t) if guard else self.apply(method, x, t)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return self.coefficient("drift", t, x)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return self.coefficient("diffusion", t, x, self.general)

    def jump(self, t: Tensor, x: Tensor) -> Tensor:
        return self.coefficient("jump", t, x, self.jump_matrix)

    def sensor(self, t: Tensor, x: Tensor) -> Tensor:
        """`(C, R, N, k)`."""
        return self._guarded(lambda model, x, t: _columns("sensor", model.sensor(t, x), x), x, t)

    def values(self, x: Tensor) -> Tensor:
        """The functional, `(C, R, N, k)`."""
        functional = self.functional
        if functional is None:
            return x
        return self._guarded(lambda _, x: _columns("functional", functional(x), x), x)

    def log_weight(self, t: Tensor, previous: Tensor, x: Tensor, y: Tensor) -> Tensor:
        """The log-potential `(C, R, N)` of rows `y`, `(C, k)`."""
        potential = self.potential

        def observed(model: Diffusion, x: Tensor, t: Tensor, y: Tensor) -> Tensor:
            return log_density(model.observation(t, x), y, x.shape[:-1])

        def general(model: Diffusion, x: Tensor, previous: Tensor, t: Tensor, y: Tensor) -> Tensor:
            assert potential is not None
            skipped = y.isnan().all() & self.reads_data
            value = potential(model, t, previous, x, torch.where(skipped, FILLER, y))
            return torch.where(skipped, 0.0, _per_particle(value, x))

        if potential is None:
            return self._guarded(observed, x, t, y)
        return self._guarded(general, x, previous, t, y)

    def initial(self, cases: int, replicates: int, particles: int, seed: int) -> Tensor:
        """The states at `t0`, `(C, R, N, dim)`. For a fixed start it is an expanded view."""
        starts = [self.case(c).initial() for c in range(cases if self.params else 1)]
        shape = (cases, replicates, particles, self.dim)
        if not isinstance(starts[0], Distribution):
            points = torch.stack([as_state(start, self.dtype, self.device) for start in starts])
            return points[:, None, None].expand(shape)
        size = torch.Size((cases // len(starts), replicates, particles))
        with seeds.borrowed(seed, self.device):
            draws = [law.rsample(size) if law.has_rsample else law.sample(size) for law in starts]
        states = draws[0] if len(draws) == 1 else torch.cat(draws)
        return states.reshape(shape).to(self.device, self.dtype)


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


def _columns(name: str, value: Any, x: Tensor) -> Tensor:
    value = _as_tensor(name, value, x)
    if value.shape == x.shape[:-1] or value.ndim == 0:
        value = value[..., None]
    if value.ndim not in (1, x.ndim) or not _fits(value.shape[:-1], tuple(x.shape[:-1])):
        raise ValueError(
            f"{name} returned shape {tuple(value.shape)} for a state of shape {tuple(x.shape)}. "
            "Keep the leading axes, and put the components on the last one."
        )
    return value.to(x.dtype).expand(*x.shape[:-1], -1)


def _per_particle(value: Any, x: Tensor) -> Tensor:
    value = _as_tensor("log_potential", value, x)
    if value.shape == (*x.shape[:-1], 1):
        value = value[..., 0]
    if (value.ndim and value.shape != x.shape[:-1]) or value.dtype == torch.bool:
        raise ValueError(
            f"log_potential returned {value.dtype} of shape {tuple(value.shape)} for a state of "
            f"shape {tuple(x.shape)}. Return one log-weight per particle: sum over the last axis, "
            "and use -inf for a weight of zero."
        )
    return value.expand(x.shape[:-1])
