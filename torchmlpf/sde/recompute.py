"""Gradients through many time steps in little memory: the backward pass repeats the steps.

`torch.utils.checkpoint` would still keep one graph node per operation, which grows with the level.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..context import unchecked
from .dynamics import Dynamics

Walk = Callable[[Dynamics, list[Tensor]], list[Tensor]]


def recomputed(walk: Walk, dynamics: Dynamics, carry: list[Tensor]) -> list[Tensor]:
    """`walk(dynamics, carry)`, which must give the same result when it is called again."""
    learned = {name: value for name, value in dynamics.tensors().items() if value.requires_grad}
    return list(_Recomputed.apply(walk, dynamics, tuple(learned), *learned.values(), *carry))


class _Recomputed(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, walk: Walk, dynamics: Dynamics, names: tuple[str, ...], *inputs: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.walk, ctx.dynamics, ctx.names = walk, dynamics, names
        ctx.save_for_backward(*inputs)
        return tuple(walk(dynamics, list(inputs[len(names) :])))

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        inputs = [tensor.detach().requires_grad_() for tensor in ctx.saved_tensors]
        dynamics = ctx.dynamics.with_tensors(dict(zip(ctx.names, inputs, strict=False)))
        with torch.enable_grad(), unchecked():
            outputs = ctx.walk(dynamics, inputs[len(ctx.names) :])
            return (
                None,
                None,
                None,
                *torch.autograd.grad(outputs, inputs, gradients, allow_unused=True),
            )
