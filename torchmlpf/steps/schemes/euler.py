"""The Euler–Maruyama scheme."""

from __future__ import annotations

import torch
from torch import Tensor

from ...dynamics.batched import Dynamics, times_noise
from ..step import Scheme


class Euler(Scheme):
    """The scheme `x + drift dt + diffusion dw`, which holds for every model."""

    name = "euler"
    weak_order = 1.0
    strong_order = 0.5
    additive_strong_order = 1.0

    def advance(self, dynamics: Dynamics, t: Tensor, x: Tensor, dt: Tensor, dw: Tensor) -> Tensor:
        # The whole change is added to the state at once. A drift that is too small to move a
        # float32 state by itself then still counts, since the noise decides how the sum is rounded.
        change = dynamics.drift(t, x) * dt
        if not dynamics.noise_dim:
            return x + change
        if dynamics.general:
            return x + (change + times_noise(dynamics.diffusion(t, x), dw, matrix=True))
        return x + torch.addcmul(change, dynamics.diffusion(t, x), dw)
