"""One time step of a diffusion. `dt` is `(C, 1, 1, 1)`, and `dw` has variance `dt`.

The whole change is added to the state at once. A drift that is too small to move a float32 state
by itself then still counts, since the noise decides which way the sum is rounded.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .dynamics import Dynamics, times_noise

Scheme = Callable[[Dynamics, Tensor, Tensor, Tensor, Tensor], Tensor]


def euler(dynamics: Dynamics, t: Tensor, x: Tensor, dt: Tensor, dw: Tensor) -> Tensor:
    """Euler–Maruyama: weak order 1; strong order 1/2, or 1 for a constant diffusion."""
    change = dynamics.drift(t, x) * dt
    if not dynamics.noise_dim:
        return x + change
    if dynamics.general:
        return x + (change + times_noise(dynamics.diffusion(t, x), dw, matrix=True))
    return x + torch.addcmul(change, dynamics.diffusion(t, x), dw)


def milstein(dynamics: Dynamics, t: Tensor, x: Tensor, dt: Tensor, dw: Tensor) -> Tensor:
    """Milstein: weak and strong order 1.

    It holds for diagonal noise in which each component's diffusion depends on that component
    alone. The Jacobian is then diagonal, and one backward pass gives all of it.
    """
    scale, slope = dynamics.diffusion_and_slope(t, x)
    change = torch.addcmul(dynamics.drift(t, x) * dt, scale, dw)
    if slope is not None:
        change = torch.addcmul(change, scale * slope, dw * dw - dt, value=0.5)
    return x + change


SCHEMES: dict[str, Scheme] = {"euler": euler, "milstein": milstein}


def sensor_term(
    dynamics: Dynamics, t: Tensor, x: Tensor, dt: Tensor, dy: Tensor, scale: Tensor
) -> Tensor:
    """The log-weight `h·ΔY − Δ|h|²/2` of one step of a path, at its left end: `(C, R, N)`.

    From Ruzayqat and Jasra, "Unbiased estimation of the solution to Zakai's equation". `dy` is
    `(C, k)`, already divided by the noise's `scale`, `(C, k)`.
    """
    signal = dynamics.sensor(t, x) / scale[:, None, None]
    return (signal * (dy[:, None, None] - 0.5 * dt * signal)).sum(-1)
