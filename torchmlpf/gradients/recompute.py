"""The backward pass repeats the time steps here, so that a gradient needs little memory.

`torch.utils.checkpoint` would still keep one graph node per operation, which grows with the level.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from ..checks import default_device, ordinary_mode, unchecked, uncompiled, use_default_device
from ..dynamics.batched import Dynamics

Walk = Callable[[Dynamics, list[Tensor]], list[Tensor]]
REPEATED = (
    "The backward pass repeats the time steps, but they came out differently. The model's methods "
    "must draw no random numbers (for dropout, call model.eval()), and what they read must not "
    "change before backward()."
)
_COMPARED = 16  # This many particles of each filter show whether a repeat gave the same states.


@contextmanager
def as_in_forward_pass(default: torch.device) -> Iterator[None]:
    """Let a backward pass call the model as the forward pass did, with that `default` device."""
    if torch.is_grad_enabled():
        raise RuntimeError(
            "A filter has first derivatives only, but create_graph=True asks for more. For a "
            "Hessian, take differences of gradients."
        )
    with ordinary_mode(), unchecked():
        use_default_device(default)
        yield


def recomputed(walk: Walk, dynamics: Dynamics, carry: list[Tensor]) -> list[Tensor]:
    """Return `walk(dynamics, carry)` without storing its graph. `walk` must be repeatable."""
    learned = dynamics.learned()
    if not learned and not any(part.requires_grad for part in carry):
        return walk(dynamics, carry)
    outputs = walk(dynamics.frozen(), [part.detach() for part in carry])
    if any(part.requires_grad for part in outputs):
        # These steps read a learned tensor from outside the model, which a repeat would miss.
        return walk(dynamics, carry)

    def repeat(*inputs: Tensor) -> list[Tensor]:
        twin = dynamics.with_tensors(dict(zip(learned, inputs, strict=False)))
        return walk(twin, list(inputs[len(learned) :]))

    return list(_Recomputed.apply(repeat, outputs, *learned.values(), *carry))


class _Recomputed(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, repeat: Callable[..., list[Tensor]], outputs: list[Tensor], *inputs: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.repeat, ctx.default = repeat, default_device()
        ctx.save_for_backward(outputs[0][:, :, :_COMPARED].clone(), *inputs)
        return tuple(outputs)

    @staticmethod
    @uncompiled
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        before, *saved = ctx.saved_tensors
        inputs = [tensor.detach().requires_grad_() for tensor in saved]
        with as_in_forward_pass(ctx.default), torch.enable_grad():
            outputs = ctx.repeat(*inputs)
        again = outputs[0].detach()[:, :, :_COMPARED]
        if not again.is_meta and not torch.allclose(again, before, 1e-3, 1e-4, equal_nan=True):
            raise RuntimeError(REPEATED)
        # A proposal's log-weight may depend on nothing that is learned.
        linked = [i for i, output in enumerate(outputs) if output.requires_grad]
        outputs, given = [outputs[i] for i in linked], [gradients[i] for i in linked]
        with ordinary_mode():
            found = torch.autograd.grad(outputs, inputs, given, allow_unused=True)
        return (None, None, *found)
