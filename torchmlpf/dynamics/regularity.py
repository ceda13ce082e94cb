"""Finds the kinks and the jumps in a model's coefficients, which lower the order of the bias."""

from __future__ import annotations

import enum
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import seeds
from ..checks import QuietMode, tensors_in, unchecked
from ..data.series import Series
from ..errors import Attempt
from .batched import Dynamics
from .probing import euler_steps, probe_states

_POLYNOMIAL = frozenset(
    """
    add sub rsub mul neg addcmul sum mean mm bmm mv dot addmm
    stack cat roll flip diag_embed repeat index clone copy to_copy unsafe_view lift_fresh fill
    zeros ones full zeros_like ones_like full_like new_zeros new_ones new_full scalar_tensor
    """.split()
)
_SMOOTH = _POLYNOMIAL | frozenset(
    """
    div reciprocal pow sqrt rsqrt exp expm1 log log1p sin cos tanh sinh cosh atan erf sigmoid
    softplus silu gelu logaddexp addcdiv
    """.split()
)
_POINTS = 1024  # on each line
_REACHES = (0.25, 0.25, 2.0, 2.0, 16.0, 16.0)  # of the lines through the start, in its own size
_WIDEST = 256  # A model with more numbers in a coefficient is judged by its operations alone.
_ENTRIES, _PATHS, _MOST_STEPS = 3, 256, 4096
# From a lag of 2 points to one of 8, squared second differences grow about once at a pole, 4 times
# at a jump, 16 times at the foot of a square root, 64 times at a kink, and otherwise 256 times.
_POLE, _JUMP, _KINK = 2.0, 8.0, 128.0


class Regularity(enum.IntEnum):
    """The classes of coefficients, from the most regular to the least."""

    SMOOTH = 0  # The error is a series in the step, of the scheme's own order.
    ROUGH = 1  # A kink, a jump of the drift or a dependence on time may leave only order 1.
    BROKEN = 2  # The diffusion jumps, as at an absorbing boundary, which leaves order 1/2.


@torch.no_grad()
def regularity(dynamics: Dynamics, series: Series, reads_time: bool) -> Regularity:
    """Classify the drift and the diffusion, which decides the order of the bias.

    The names of the operations show most kinks. One that is written with smooth operations, as in
    `(x * x).sqrt()`, shows in the values along a few lines, and so does a jump. A turn that is very
    steep counts as the jump that it resembles.
    """
    t = series.sample_times(dynamics.dtype)[0]
    x = probe_states(dynamics, len(t))
    with unchecked(), seeds.borrowed(0, dynamics.device):
        with _Operations() as seen:
            dynamics.coefficients(t, x)
        found = Regularity.SMOOTH if seen.are_smooth and not reads_time else Regularity.ROUGH
        width = dynamics.dim * (dynamics.noise_dim if dynamics.general else 1)
        if seen.are_polynomial or x.is_meta or width > _WIDEST:
            return found
        entries = np.linspace(0, len(t) - 1, _ENTRIES if dynamics.params else 1).astype(int)
        for entry in np.unique(entries).tolist():
            single, here = dynamics.of_entry(entry), t[entry, None]
            with Attempt() as attempt:  # The model need not hold at states so far from its own.
                shown = _along_lines(single, here, *_lines_through(x[entry, 0, 0]), found)
                if shown > found and (visited := _visited_lines(single, series, entry)):
                    shown = _along_lines(single, here, *visited, found)
            found = max(found, Regularity.ROUGH if attempt.error else shown)
    return found


class _Operations(QuietMode):
    are_smooth = are_polynomial = True

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = func(*args, **kwargs or {}), func.overloadpacket.__name__.strip("_")
        is_real = all(part.is_floating_point() for part in tensors_in(result))
        is_known = name in _SMOOTH or (func.is_view and name != "detach")  # as in .numpy()
        self.are_smooth &= is_real and is_known and not (kwargs or {}).get("rounding_mode")
        self.are_polynomial &= self.are_smooth and (name in _POLYNOMIAL or func.is_view)
        return result


def _lines_through(start: Tensor) -> tuple[Tensor, Tensor]:
    """Return the two ends `(lines, dim)` of some lines through a state, of very unequal lengths."""
    rng, shape = np.random.default_rng(0), (len(_REACHES), len(start))
    directions = rng.uniform(0.7, 1.0, shape) * rng.choice([-1.0, 1.0], shape)
    reach = torch.from_numpy(directions * np.array(_REACHES)[:, None]).to(start) * (1 + start.abs())
    return start - reach, start + reach


def _visited_lines(dynamics: Dynamics, series: Series, entry: int) -> tuple[Tensor, Tensor] | None:
    """Return lines from the start to somewhat beyond where the model's own paths go.

    A jump that no path comes near does no harm. The result is `None` if the paths cannot tell, as
    they explode, are too long to follow, or would need events or jumps.
    """
    own = series.select(np.array([entry]))
    if series.events is not None or dynamics.jump_dim or 2 * own.grid.steps.sum() >= _MOST_STEPS:
        return None
    start = x = lowest = highest = dynamics.initial(1, 1, _PATHS, seed=0)
    watched = (torch.arange(_PATHS, device=x.device) % dynamics.dim).view(1, 1, -1, 1)
    for *_, x in euler_steps(dynamics, own, start):
        # Each path keeps the states at which one of the components was least and greatest.
        now, low, high = (part.take_along_dim(watched, -1) for part in (x, lowest, highest))
        lowest, highest = x.where(now < low, lowest), x.where(now > high, highest)
    if not (x.abs() < 1e6 * (1 + start.abs())).all():
        return None
    start, ends = start[0, 0].repeat(2, 1), torch.cat([lowest[0, 0], highest[0, 0]])
    chosen = torch.cat([ends.argmin(0)[:16], ends.argmax(0)[:16], watched.new_tensor(range(16))])
    start, way = start[chosen], (ends - start)[chosen]
    return start - 0.25 * way, start + 1.5 * way


def _along_lines(
    dynamics: Dynamics, t: Tensor, first: Tensor, last: Tensor, known: Regularity
) -> Regularity:
    """Return the class that the lines from `first` to `last` show, if it is worse than `known`."""
    shares = torch.linspace(0, 1, _POINTS, dtype=first.dtype, device=first.device)[:, None]
    x = (first[:, None] + shares * (last - first)[:, None])[None]
    noise = _least_growth(dynamics.diffusion(t, x)) if dynamics.noise_dim else math.inf
    if noise < _JUMP:
        return Regularity.BROKEN
    if known is Regularity.SMOOTH and min(noise, _least_growth(dynamics.drift(t, x))) < _KINK:
        return Regularity.ROUGH
    return known


@np.errstate(all="ignore")
def _least_growth(coefficient: Tensor) -> float:
    """Measure how squared second differences grow with their lag, on the least regular line.

    They are taken where a line of `(1, lines, points, ...)` bends most. A bend that may be rounding
    is left out, and so is a pole, which no path crosses.
    """
    if coefficient.shape[2] == 1:
        return math.inf
    values = coefficient[0].movedim(1, -1).reshape(-1, _POINTS).cpu().numpy()
    middle = 2 * values[:, 8:-8]
    near = np.abs(values[:, 10:-6] + values[:, 6:-10] - middle)
    far = values[:, 16:] + values[:, :-16] - middle
    unknown = ~np.isfinite(near + far)
    near[unknown] = far[unknown] = 0.0
    rows = np.flatnonzero(near.max(1) > 1e-4 * np.abs(middle).max(1, where=~unknown, initial=0.0))
    around = (near[rows].argmax(1)[:, None] + np.arange(-12, 13)).clip(0, near.shape[1] - 1)
    near, far = (np.square(part[rows[:, None], around], dtype=float).sum(1) for part in (near, far))
    return float((far / near).min(where=far > _POLE * near, initial=math.inf))
