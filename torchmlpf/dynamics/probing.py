"""These functions call a model on a few states, to find its form and refuse a faulty one."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import seeds
from ..checks import unchecked, unvalidated
from ..data.series import Series
from ..errors import Attempt
from ..model import Diffusion, defines
from .batched import Dynamics, times_noise


def _at_time(model: Diffusion, name: str, x: Tensor, t: Any) -> Any:
    return getattr(model, name)(t, x)


def probe_states(dynamics: Dynamics, batch_size: int = 1, avoid: int = 0) -> Tensor:
    """Draw a few initial states, on axes whose lengths cannot be mistaken for one another."""
    first, second = [n for n in (5, 7, 11, 13) if n not in (dynamics.dim, avoid)][:2]
    return dynamics.initial(batch_size, first, second, seed=0)


def call_methods(dynamics: Dynamics, series: Series, x: Tensor, first: bool) -> list[Tensor]:
    """Call each method at the earliest or the latest time at which it will be needed.

    The coefficients and any event come first in the result, and the weight or the sensor last.
    """
    times = series.times
    seen, moved = (times[:, 1].min(), times.min()) if first else (times.max(), times.max())
    t = x.new_full((1,), moved, dtype=series.time_dtype(x.dtype))
    found = list(dynamics.coefficients(t, x).values())
    if series.events is not None:
        found.append(dynamics.event(t, x, series.events[:1, 0 if first else -1].to(x.dtype)))
    if not series.is_path:
        y = series.values[:1, 0].to(x.dtype)
        return [*found, dynamics.log_weight(torch.full_like(t, seen), x, x, y)]
    signal = dynamics.sensor(t, x)
    if signal.shape[-1] != series.width:
        raise ValueError(
            f"sensor returned {signal.shape[-1]} components, but the path has {series.width} "
            "columns. Return one component per column."
        )
    return [*found, signal + series.values[0, 0]]


def reads_time(dynamics: Dynamics, x: Tensor, *names: str) -> bool:
    """Tell whether any of these methods of the model uses its argument `t`."""
    model, state = dynamics.model, x[0].detach()
    defined = [name for name in names if hasattr(model, name) and defines(model, name)]
    with torch.no_grad():
        return not all(ignores(partial(_at_time, model, name, state)) for name in defined)


class _Unusable:
    """An argument that raises when used. `None` would pass comparisons and many torch calls."""

    def _refuse(self, *_: object) -> Any:
        raise TypeError

    __eq__ = __ne__ = __bool__ = _refuse


def ignores(function: Callable[[Any], Any]) -> bool:
    """Tell whether `function` ignores its argument, by passing it one that nothing accepts."""
    argument = _Unusable()
    with Attempt(AttributeError), unvalidated():
        return function(argument) is not argument
    return False


def scattered_states(dynamics: Dynamics, batch_size: int, name: str) -> Tensor:
    """Draw states near the start and far from it, so that no flat region hides a dependence."""
    start = dynamics.initial(batch_size, 4, 16, seed=0).detach()
    generator = seeds.generator(seeds.derive(0, name), dynamics.device)
    noise = torch.randn(start.shape, generator=generator, dtype=start.dtype, device=start.device)
    reach = torch.tensor([0.01, 0.3, 1.0, 10.0]).to(start)[:, None, None]
    return start + noise * reach * (1 + start.abs())


@torch.no_grad()
def diffusion_varies(dynamics: Dynamics, times: Tensor) -> bool:
    """Tell whether the diffusion varies with the state, at any of the times `(n, B)`."""
    if not dynamics.noise_dim:
        return False
    x, other = (scattered_states(dynamics, times.shape[1], name) for name in ("here", "there"))
    with unchecked():
        return any(
            _differs(dynamics.diffusion(t, x), dynamics.diffusion(t, other)).any() for t in times
        )


@torch.no_grad()
def diffusion_is_crossed(dynamics: Dynamics, times: Tensor) -> bool:
    """Tell whether one component's diffusion varies with others, at any of the times `(n, B)`."""
    if not dynamics.noise_dim or dynamics.dim == 1:
        return False
    x, other = (scattered_states(dynamics, times.shape[1], name) for name in ("here", "there"))
    component = torch.arange(dynamics.dim, device=dynamics.device)
    with unchecked():
        for t in times:
            scale = dynamics.diffusion(t, x)
            if scale.shape[1:3] == (1, 1):  # It is the same for all particles.
                continue
            # Any two components differ in some bit of their index, so these sets part every pair.
            for bit, value in itertools.product(range((dynamics.dim - 1).bit_length()), (0, 1)):
                mask = (component >> bit) % 2 == value
                changed = dynamics.diffusion(t, torch.where(mask, other, x))
                if (_differs(scale, changed) & ~mask).any():
                    return True
    return False


def _differs(a: Tensor, b: Tensor) -> Tensor:
    return (a - b).abs() > 1e-5 * (a.abs() + b.abs())


def euler_steps(
    dynamics: Dynamics, series: Series, x: Tensor
) -> Iterator[tuple[float, float, Tensor, Tensor]]:
    """Take the states `(1, 1, N, dim)` through one series on level 1, blindly and without jumps.

    Yields each step's first and last time, and the states before and after it.
    """
    grid, t_dtype = series.grid, series.time_dtype(x.dtype)
    for j, count in enumerate(2 * grid.steps[0]):
        times = np.linspace(grid.knots[0, j], grid.knots[0, j + 1], count + 1)
        clock = torch.as_tensor(times, dtype=t_dtype, device=x.device)
        if grid.restarts is not None:
            x = dynamics.restarted(x, torch.as_tensor(grid.restarts[:, j], device=x.device))
        if series.events is not None and grid.events is not None and grid.events[0, j] >= 0:
            x = dynamics.event(clock[:1], x, series.events[:, grid.events[0, j]].to(x.dtype))
        for k, dt in enumerate(clock.diff().to(x).view(-1, 1, 1, 1, 1)):
            t, before = clock[k, None], x
            x = before + dynamics.drift(t, before) * dt
            if dynamics.noise_dim:
                dw = dt.sqrt() * torch.randn(*x.shape[:-1], dynamics.noise_dim).to(x)
                x = x + times_noise(dynamics.diffusion(t, before), dw, dynamics.general)
            yield times[k], times[k + 1], before, x


@torch.no_grad()
def stiffness(dynamics: Dynamics, t: Tensor, step: np.ndarray) -> np.ndarray:
    """Estimate each batch entry's `step` times the spectral radius of its drift's Jacobian.

    It is found at the start by the power method, with differences in place of derivatives. Of a
    short and a long difference the smaller counts, since a drift that is steep only nearby cannot
    blow up.
    """
    x = dynamics.initial(len(t), 1, 1, seed=0)
    size = (1 + x.norm(dim=-1, keepdim=True)) * x.new_tensor([[1e-3], [1.0]])
    way = torch.nn.functional.normalize(torch.ones_like(x).cumsum(-1).cos(), dim=-1)
    with unchecked(), seeds.borrowed(0, x.device):
        drift = dynamics.drift(t, x)
        for _ in range(4):
            # An oscillation alternates between two lengths, whose geometric mean is its frequency.
            square = torch.ones_like(size)
            for _ in range(2):
                way = (dynamics.drift(t, x + size * way) - drift) / size + 0 * x
                length = way.norm(dim=-1, keepdim=True)
                way, square = way / length, square * length
            found = step * square.sqrt().nan_to_num(0.0, 0.0).amin((1, 2, 3)).cpu().numpy()
            if found.max() < 1:
                break
    return found
