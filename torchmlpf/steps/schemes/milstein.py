"""Milstein's scheme, for diagonal noise."""

from __future__ import annotations

import torch
from torch import Tensor

from ...checks import unchecked
from ...data.series import Series
from ...dynamics import probing
from ...dynamics.batched import Dynamics, replace_unusable
from ...laws.densities import FILLER
from ..step import DiagonalScheme


class Milstein(DiagonalScheme):
    """Euler's scheme with the further term `σ σ' (dw² − dt) / 2`, for the diffusion `σ`.

    Where it holds, the diffusion's Jacobian is diagonal, and one backward pass gives all of it.
    """

    name = "milstein"
    cost = 1.3
    weak_order = 1.0
    strong_order = 1.0
    additive_strong_order = 1.0

    def advance(self, dynamics: Dynamics, t: Tensor, x: Tensor, dt: Tensor, dw: Tensor) -> Tensor:
        scale, slope = _diffusion_and_slope(dynamics, t, x)
        change = torch.addcmul(dynamics.drift(t, x) * dt, scale, dw)
        if slope is not None:
            change = torch.addcmul(change, scale * slope, dw * dw - dt, value=0.5)
        return x + change

    def obstacle(self, dynamics: Dynamics, series: Series) -> str | None:
        if reason := super().obstacle(dynamics, series):
            return reason
        reason = _why_no_slope(dynamics, series.sample_times(dynamics.dtype))
        return reason and f"needs the slope of the diffusion, but {reason}"


def _diffusion_and_slope(dynamics: Dynamics, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor | None]:
    """Return the diffusion, and each component's derivative in itself unless it is constant.

    The slope counts as 0 where the diffusion vanishes, as a square root has none there.
    """
    scale = dynamics.diffusion(t, x) if torch.is_grad_enabled() else None
    at, usable = x, None
    if scale is not None and scale.requires_grad:
        # The gradient of the slope would be NaN at the other states, whatever masked it.
        usable = scale.isfinite() & (scale != 0) & x.isfinite()
        at = replace_unusable(x, usable, otherwise=FILLER)
    learns = usable is not None
    with torch.enable_grad():
        at = at if learns and at.requires_grad else at.detach().requires_grad_()
        there, slope = dynamics.coefficient("diffusion", t, at, guarded=False).expand_as(x), None
        if there.requires_grad:
            (slope,) = torch.autograd.grad(there.sum(), at, create_graph=learns, allow_unused=True)
    scale = there.detach() if scale is None else scale
    if slope is None:
        return scale, None
    smooth = (scale != 0 if usable is None else usable) & (slope.abs() < torch.inf)
    return scale, torch.where(smooth, slope, 0.0)


def _why_no_slope(dynamics: Dynamics, times: Tensor) -> str | None:
    if dynamics.device.type == "meta" or not probing.diffusion_varies(dynamics, times):
        return None
    x = probing.scattered_states(dynamics, times.shape[1], "here")
    with torch.no_grad(), unchecked():
        try:
            if any(_diffusion_and_slope(dynamics, t, x)[1] is not None for t in times):
                return None
        except RuntimeError as error:
            return f"autograd cannot differentiate its diffusion ({error})"
    return "autograd does not see how its diffusion depends on the state"
