"""These tools find or repair the places where a model's own code cuts the autograd graph."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..dynamics.effects import held_tensors

_COPYING = (torch.tensor, torch.as_tensor, torch.asarray, Tensor.new_tensor)
_READING = (Tensor.__float__, Tensor.item, Tensor.tolist)
# These give floats, and step. So may `abs`, in a quotient such as `abs(u) / u`.
_STEPPING = frozenset(
    """sign sgn copysign heaviside abs absolute floor ceil round trunc fix frac remainder fmod mod
    rmod floor_divide floordiv rfloordiv""".split()
)


def learned_within(value: Any) -> list[Tensor]:
    """Collect the tensors that need a gradient from nested lists, laws and measures."""
    return [tensor for tensor in held_tensors(value) if tensor.requires_grad]


def steps_behind(results: Any) -> set[Any]:
    """Collect the nodes of autograd's graph from which some results come."""
    waiting = [part.view_as(part).grad_fn for part in learned_within(results)]
    steps = set()
    while waiting:
        if (step := waiting.pop()) is not None and step not in steps:
            steps.add(step)
            waiting += [earlier for earlier, _ in step.next_functions]
    return steps


def leaves_among(steps: set[Any]) -> set[int]:
    """Identify the tensors at which some nodes of autograd's graph begin."""
    return {id(step.variable) for step in steps if hasattr(step, "variable")}


def _copied(function: Callable[..., Any], args: tuple[Any, ...]) -> list[Tensor]:
    """Return the learned tensors whose values this call would copy without their gradients."""
    if function in _READING:
        return learned_within(args[0])
    if function not in _COPYING or not args:
        return []
    kept = isinstance(args[-1], Tensor) and function in (torch.as_tensor, torch.asarray)
    return [] if kept else learned_within(args[-1])


def switch_name(function: Callable[..., Any], options: Mapping, result: Any) -> str | None:
    """Name an operation whose result may step with its operands, and give `None` for any other."""
    name = getattr(function, "__name__", "").strip("_")
    whole = isinstance(result, Tensor) and not (result.is_floating_point() or result.is_complex())
    steps = whole or name in _STEPPING or name in ("int", "bool") or options.get("rounding_mode")
    return name if steps else None


class Stacking(TorchFunctionMode):
    """Makes `torch.tensor([a, b])` keep the gradients of `a` and `b`, as `torch.stack` would."""

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Mapping | None = None
    ) -> Any:
        kwargs = kwargs or {}
        learned = _copied(func, args) if func in _COPYING else []
        if not learned:
            return func(*args, **kwargs)
        like = args[0] if func is Tensor.new_tensor else learned[0]
        dtype, device = kwargs.get("dtype") or like.dtype, kwargs.get("device") or like.device

        def stacked(part: Any) -> Tensor:
            if not isinstance(part, (list, tuple)):
                return torch.as_tensor(part, dtype=dtype, device=device)
            # In a list, torch reads a tensor of one entry as a number, whatever its shape.
            items = [p.squeeze() if isinstance(p, Tensor) else p for p in part]
            return torch.stack([stacked(item) for item in items])

        return stacked(args[-1])


class Cuts(TorchFunctionMode):
    """Collects the learned tensors that are read as plain numbers, as by `math.exp(self.rate)`.

    Attributes:
        switches: whether a learned tensor was compared or rounded.
    """

    def __init__(self) -> None:
        super().__init__()
        self.tensors: list[Tensor] = []
        self.switches = False

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Mapping | None = None
    ) -> Any:
        kwargs = kwargs or {}
        self.tensors += _copied(func, args)
        result = func(*args, **kwargs)
        if not self.switches and switch_name(func, kwargs, result):
            self.switches = bool(learned_within([args, list(kwargs.values())]))
        return result


class Refusal(torch.autograd.Function):
    """A zero that raises `message` when it is asked for its gradient in any of `tensors`."""

    @staticmethod
    def forward(ctx: Any, message: str, *tensors: Tensor) -> Tensor:
        ctx.message = message
        return torch.zeros((), device=tensors[0].device)

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> None:
        raise RuntimeError(ctx.message)
