"""Checks that each varied or learned parameter really changes what runs."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ..data.series import Series
from ..model import Diffusion
from .dynamics import Dynamics


def require_effect(
    model: Diffusion, dynamics: Dynamics, series: Series, x: Tensor, varied: Sequence[str]
) -> None:
    """Refuse new values for the tensors of a scripted module, which would keep its own."""
    for name in varied:
        if isinstance(model.get_submodule(name.rpartition(".")[0]), torch.jit.ScriptModule):
            raise ValueError(
                f"params cannot replace {name!r}, as it belongs to a TorchScript module. Use the "
                "module as it was before torch.jit.script."
            )
