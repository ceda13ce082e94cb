"""The backward pass repeats the time steps here, so that a gradient needs little memory.

`torch.utils.checkpoint` would still keep one graph node per operation, which grows with the level.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..checks import unchecked
from ..sde.dynamics import Dynamics

Walk = Callable[[Dynamics, list[Tensor]], list[Tensor]]
_COMPARED = 16  # This many particles of each filter show whether a repeat gave the same states.


def recomputed(walk: Walk, dynamics: Dynamics, carry: list[Tensor]) -> list[Tensor]:
    """Return `walk(dynamics, carry)` without storing its graph. `walk` must be repeatable."""
    learned = dynamics.learned()
    if not learned and not any(part.requires_grad for part in carry):
        return walk(dynamics, carry)
    outputs = walk(dynamics.frozen(), [part.detach() for part in carry])
    if any(part.requires_grad for part in outputs):
        # These steps read a learned tensor from outside the model, which a repeat would miss.
        return walk(dynamics, carry)
    return list(
        _Recomputed.apply(walk, dynamics, tuple(learned), outputs, *learned.values(), *carry)
    )


class _Recomputed(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        walk: Walk,
        dynamics: Dynamics,
        names: tuple[str, ...],
        outputs: list[Tensor],
        *inputs: Tensor,
    ) -> tuple[Tensor, ...]:
        ctx.walk, ctx.dynamics, ctx.names = walk, dynamics, names
        ctx.save_for_backward(outputs[0][:, :, :_COMPARED].clone(), *inputs)
        return tuple(outputs)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        before, *saved = ctx.saved_tensors
        inputs = [tensor.detach().requires_grad_() for tensor in saved]
        dynamics = ctx.dynamics.with_tensors(dict(zip(ctx.names, inputs, strict=False)))
        with torch.enable_grad(), unchecked():
            outputs = ctx.walk(dynamics, inputs[len(ctx.names) :])
        again = outputs[0].detach()[:, :, :_COMPARED]
        if not again.is_meta and not torch.allclose(again, before, 1e-3, 1e-4, equal_nan=True):
            raise RuntimeError(
                "The backward pass repeats the time steps, but they came out differently. The "
                "model's methods must draw no random numbers (for dropout, call model.eval()), "
                "and what they read must not change before backward()."
            )
        # A proposal's log-weight may depend on nothing that is learned.
        linked = [i for i, output in enumerate(outputs) if output.requires_grad]
        outputs, given = [outputs[i] for i in linked], [gradients[i] for i in linked]
        found = torch.autograd.grad(outputs, inputs, given, allow_unused=True)
        return (None, None, None, None, *found)
