"""Random starts: tuples of known values and independent laws, their draws and their densities."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints
from torch.overrides import TorchFunctionMode

from ..checks import as_tensor, unchecked
from .subclasses import draw, is_reparametrised, is_torchs, layers
from .supports import argument_checks, precise_log_prob


class JointStart(Distribution):
    """The law of a state whose components are those of independent `parts`, in their order.

    Attributes:
        parts: a law, or a known value of shape `(n,)`, for each group of components.
        columns: the components that each part gives.
    """

    has_rsample = True
    arg_constraints: dict[str, constraints.Constraint] = {}

    def __init__(self, parts: Sequence[Any]) -> None:
        self.parts = [p if isinstance(p, Distribution) else _known(p) for p in parts]
        shapes = [
            p.shape if isinstance(p, Tensor) else p.batch_shape + p.event_shape for p in self.parts
        ]
        for place, shape in enumerate(shapes):
            if len(shape) > 1:
                raise ValueError(
                    f"Entry {place} of the tuple from initial has shape {tuple(shape)}. Each entry "
                    "must give one component, or a vector of them."
                )
        ends = [0, *itertools.accumulate(shape.numel() for shape in shapes)]
        self.columns = [slice(*pair) for pair in itertools.pairwise(ends)]
        super().__init__(event_shape=torch.Size(ends[-1:]), validate_args=False)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        """Draw in float64. The gradient follows each part that is known or reparametrised."""
        size, drawn = torch.Size(sample_shape), []
        for part in self.parts:
            if isinstance(part, Tensor):
                drawn.append(part.expand(*size, len(part)))
            else:
                value = part.rsample(size) if is_reparametrised(part) else draw(part, size)
                drawn.append(value.reshape(*size, -1))
        device = next((part.device for part in drawn if part.device.type != "cpu"), "cpu")
        return torch.cat([part.to(device, torch.float64) for part in drawn], -1)


def from_tuple(parts: Sequence[Any]) -> JointStart | Tensor:
    """Return the law that a tuple from `initial` describes, or the point if all of it is known."""
    joint = JointStart(parts)
    return joint if any(isinstance(part, Distribution) for part in parts) else joint.rsample()


def laws_in(start: Any) -> list[tuple[Distribution, slice]]:
    """List the laws that a start is drawn from, each with the components that it gives."""
    joint = isinstance(start, JointStart)
    pairs = zip(start.parts, start.columns, strict=True) if joint else [(start, slice(None))]
    return [(part, columns) for part, columns in pairs if isinstance(part, Distribution)]


def log_density_of(laws: list[list[tuple[Distribution, slice]]], x: Tensor) -> Tensor:
    """Return the log-density `(B, R, N)` of the states `x` in float64, under some of `laws_in`.

    Args:
        laws: a list for each batch entry, or one list for them all.
    """
    found = []
    for own, states in zip(laws, x.chunk(len(laws)), strict=True):
        total = states.new_zeros(states.shape[:3], dtype=torch.float64)
        for law, columns in own:
            values = states[..., columns].reshape(*total.shape, *law.batch_shape, *law.event_shape)
            held = (v for layer in layers(law) for v in vars(layer).values())
            device = next((v.device for v in held if isinstance(v, Tensor)), x.device)
            with unchecked():
                terms = precise_log_prob(law, values.to(device))
            total = total + terms.reshape(*total.shape, -1).sum(-1).to(x.device)
        found.append(total)
    return torch.cat(found)


def is_standard(start: Distribution) -> bool:
    """Tell whether a start has only laws of torch's own, each with an `rsample`."""
    return all(
        is_reparametrised(law) and all(is_torchs(type(layer)) for layer in layers(law))
        for law, _ in laws_in(start)
    )


def mapped_draw(start: Distribution, size: torch.Size, zero: Tensor) -> tuple[Tensor, Tensor]:
    """Draw under `torch.vmap`, and tell whether the laws' arguments are in range.

    Args:
        zero: a 0 that is mapped over the batch.
    """
    laws = (layer for law, _ in laws_in(start) for layer in layers(law))
    is_valid = zero == 0
    for check in itertools.chain.from_iterable(map(argument_checks, laws)):
        is_valid = is_valid & check.all()
    with _FreshNoise(zero):
        return start.rsample(size), is_valid


class _FreshNoise(TorchFunctionMode):
    """torch's laws fill an empty tensor with noise. This mode gives each batch entry its own."""

    def __init__(self, zero: Tensor) -> None:
        super().__init__()
        self.zero = zero

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is Tensor.new:
            func = Tensor.new_empty
        elif func is Tensor.clamp_ and kwargs.keys() == {"min"}:  # vmap would warn of a slow loop.
            func = Tensor.clamp_min_
        elif func in (Tensor.normal_, Tensor.uniform_, Tensor.exponential_, Tensor.cauchy_):
            args = (args[0] + self.zero.to(args[0]), *args[1:])
        return func(*args, **kwargs)


def _known(part: Any) -> Tensor:
    try:
        value = part if isinstance(part, Tensor) else as_tensor(part, torch.float64)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(
            f"A tuple from initial holds numbers, tensors and Distributions, but has {part!r}."
        ) from None
    return value.reshape(1) if value.numel() == 1 else value
