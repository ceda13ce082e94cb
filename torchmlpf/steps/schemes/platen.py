"""Platen's scheme of weak order 2, for diagonal noise."""

from __future__ import annotations

from torch import Tensor

from ...dynamics.batched import Dynamics
from ..step import DiagonalScheme


class Platen(DiagonalScheme):
    """The explicit scheme in section 15.1 of Kloeden and Platen, "Numerical solution of stochastic
    differential equations". It needs no derivatives, and for a constant diffusion it is Heun's.

    The model is read in the middle of the step. That keeps the order where it varies in time, and
    never reaches the value that a held covariate takes next.
    """

    name = "platen"
    cost = 1.5
    weak_order = 2.0
    strong_order = 1.0
    additive_strong_order = 1.0

    def advance(self, dynamics: Dynamics, t: Tensor, x: Tensor, dt: Tensor, dw: Tensor) -> Tensor:
        t = t + 0.5 * dt[:, 0, 0, 0]
        change = dynamics.drift(t, x) * dt
        if not dynamics.noise_dim:
            return x + 0.5 * (change + dynamics.drift(t, x + change) * dt)
        scale, mean = dynamics.diffusion(t, x), x + change
        root = dt.sqrt().clamp(min=1e-18)  # A series that waits for the others has steps of 0.
        above, below = (dynamics.diffusion(t, mean + scale * end) for end in (root, -root))
        change = 0.5 * (change + dynamics.drift(t, mean + scale * dw) * dt)
        noise = (above + below + 2 * scale) * dw + (above - below) * ((dw * dw - dt) / root)
        return x + (change + 0.25 * noise)
