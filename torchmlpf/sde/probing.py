"""These functions call a model on a few states, to find its form and refuse a faulty one."""

from __future__ import annotations

import dataclasses
import enum
import itertools
import math
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.overrides import TorchFunctionMode

from ..checks import QuietMode, one_of, tensors_in, unchecked, unvalidated
from ..data.series import Series
from ..model import Diffusion, LevySDE, defines, named_tensors, rebuilt, require_names
from . import components, seeds
from .components import COMPONENTS
from .dynamics import Dynamics, Functional, as_state, start_of, times_noise
from .levy.measures import CompoundPoisson, LevyMeasure
from .levy.times import scalar_time_methods
from .starts import laws_in
from .subclasses import warn_if_misdrawn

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


def examine(
    model: Diffusion,
    dtype: torch.dtype,
    device: torch.device,
    t0: float,
    params: Mapping[str, Any] | None = None,
    functional: Functional | None = None,
    events: Tensor | None = None,
) -> Dynamics:
    """Copy a model to `dtype` and `device`, and find the sizes of its state and its noise.

    `events` holds the values `(B, E, k)` of the data's events, if they have any.
    """
    one_of("noise_type", model.noise_type, ("diagonal", "general"))
    rows = parameter_rows(model, params or {}, dtype, device)
    model = rebuilt(model, lambda _, tensor: placed(tensor, dtype, device))
    dynamics = Dynamics(model, dtype, device, dim=0, params=rows)
    first = dynamics.model_of(0)
    start = start_of(first)
    if isinstance(start, Distribution):
        for law, _ in laws_in(start):
            warn_if_misdrawn(law, "The initial state")
        start = torch.empty(start.batch_shape + start.event_shape)
    elif device.type != "meta":
        once, again = (as_state(point, dtype, device) for point in (start, start_of(first)))
        if not torch.allclose(once, again, rtol=0, atol=0, equal_nan=True):
            raise ValueError(
                "initial must return the same point each time, but drew a random one, which all "
                "particles would share. Return the Distribution itself, such as Normal(0.0, 1.0)."
            )
    dim = len(as_state(start, dtype, device))
    single = Dynamics(first, dtype, device, dim)
    x = probe_states(single)
    t = torch.full((1,), t0, dtype=dtype, device=device)
    calls_laws = _calls_laws(first, functional, events, t[0], x[0])
    shapes: dict[str, Any] = {"dim": dim, "calls_laws": calls_laws}
    if any(getattr(first, name, None) is not getattr(Diffusion, name, None) for name in COMPONENTS):
        shapes["accumulators"] = components.accumulators(first, dim)
    if isinstance(first, LevySDE):
        shapes |= _jump_shapes(first, t[0], x[0, :1, :1])
        names = ("drift", "diffusion", "jump")
        with unchecked():
            timed = [n for n in names if not ignores(partial(_at_time, first, n, x[0]))]
        shapes["scalar_time"] = scalar_time_methods(
            dataclasses.replace(single, **shapes), timed, t, x
        )
        single = dataclasses.replace(single, **shapes)
    with unchecked():
        if defines(model, "diffusion") or not isinstance(model, LevySDE):
            shapes["noise_dim"] = single.diffusion(t, x).shape[-1] if single.general else dim
    return dataclasses.replace(dynamics, **shapes)


def require_model(model: Any, dtype: torch.dtype) -> None:
    """Refuse what is not a model, or a dtype in which none can run."""
    if not isinstance(model, Diffusion):
        is_class = isinstance(model, type)
        found = f"the class {model.__name__}" if is_class else f"a {type(model).__name__}"
        raise TypeError(
            f"model must be an instance of a Diffusion subclass, but is {found}."
            + (" Call it first, with its parameters if any." if is_class else "")
        )
    if "_parameters" not in vars(model):
        raise TypeError(f"{type(model).__name__}.__init__ must call super().__init__() first.")
    if dtype not in (torch.float32, torch.float64):
        raise ValueError(f"dtype must be torch.float32 or torch.float64, but is {dtype!r}.")


def _at_time(model: Diffusion, name: str, x: Tensor, t: Any) -> Any:
    return getattr(model, name)(t, x)


class _LawCalls(TorchFunctionMode):
    """This mode notes whether any operation comes from a law's `log_prob` or `cdf`."""

    found = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.found |= sys._getframe(1).f_code.co_name in ("log_prob", "cdf")
        return func(*args, **(kwargs or {}))


def _calls_laws(
    model: Any, functional: Functional | None, events: Tensor | None, t: Tensor, x: Tensor
) -> bool:
    """Tell whether a method or the functional evaluates a law, whose support needs enforcing."""
    names = ("drift", "diffusion", "sensor", "observation") + ("jump",) * isinstance(model, LevySDE)
    methods = [getattr(model, n) for n in names if defines(model, n)]
    if events is not None:
        methods.append(lambda t, x: model.event(t, x, events[0, 0].to(x.dtype)))
    if functional is not None:
        methods.append(lambda _, x: functional(x))
    times = [t, t.expand(*x.shape[:-1], 1)] if isinstance(model, LevySDE) else [t]
    x = x.detach().clone()
    with unchecked(), _LawCalls() as calls:
        for method in methods:
            for time in times:
                with suppress(Exception):  # Other checks name the model's faults.
                    method(time, x)
                    break
    return calls.found


def placed(tensor: Tensor, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Move a tensor to a run's dtype and device, in a form that autograd can save."""
    moved = tensor.to(device, dtype if tensor.is_floating_point() else None)
    return moved.clone() if moved.is_inference() else moved


def parameter_rows(
    model: Diffusion, params: Mapping[str, Any], dtype: torch.dtype, device: torch.device
) -> dict[str, Tensor]:
    """Check `params`, and return each as a tensor `(P, *shape of the parameter)`."""
    if not isinstance(params, Mapping):
        raise TypeError(f"params must map names to tensors, but is a {type(params).__name__}.")
    own = named_tensors(model)
    require_names(model, params, own)
    rows = {}
    for name, given in params.items():
        value = placed(torch.as_tensor(given, dtype=dtype), dtype, device)
        shape = own[name].shape
        if value.ndim and shape.numel() == 1 and value.shape[1:].numel() == 1:
            value = value.reshape(len(value), *shape)
        if value.ndim == 0 or value.shape[1:] != shape or len(value) == 0:
            raise ValueError(
                f"params[{name!r}] must have a leading batch axis before the parameter's own "
                f"shape {tuple(shape)}, but has shape {tuple(value.shape)}. To set one value, "
                "pass it to the model's constructor."
            )
        rows[name] = value
    if len({len(value) for value in rows.values()}) > 1:
        found = ", ".join(f"{name} has {len(value)}" for name, value in rows.items())
        raise ValueError(f"All params need the same number of rows, but {found}.")
    return rows


def _jump_shapes(model: LevySDE, t: Tensor, x: Tensor) -> dict[str, Any]:
    if not isinstance(model.measure, LevyMeasure):
        raise TypeError(
            f"{type(model).__name__}.measure must be a LevyMeasure, such as "
            f"TruncatedStable(index=0.5), but is {model.measure!r}."
        )
    if isinstance(model.measure, CompoundPoisson):
        warn_if_misdrawn(model.measure.law, "The size of a jump", "icdf")
    with unchecked():
        try:
            shape = torch.as_tensor(model.jump(t, x)).shape
        except (IndexError, RuntimeError):  # The method needs the time's last axis.
            shape = torch.as_tensor(model.jump(t.expand(1, 1, 1), x)).shape
    # For a state (1, 1, dim), a constant matrix has two axes and a varying one has four.
    matrix = len(shape) in (2, 4) and shape[-2] == x.shape[-1]
    jump_dim = shape[-1] if matrix else x.shape[-1]
    if model.measure.dim not in (1, jump_dim):
        raise ValueError(
            f"The measure has jumps of {model.measure.dim} components, but jump returned "
            f"coefficients for {jump_dim}. Return a matrix (..., dim, {model.measure.dim})."
        )
    with unchecked():
        timeless = ignores(lambda t: model.jump(t, x))
    moves = defines(model, "drift") or defines(model, "diffusion") or not model.measure._symmetric
    return {"jump_dim": jump_dim, "jump_matrix": matrix, "pure_jump": timeless and not moves}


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
    try:
        with unvalidated():
            return function(argument) is not argument
    except Exception:
        return False


def require_separate(evaluate: Callable[[Tensor], Sequence[Tensor]], start: Tensor) -> None:
    """Refuse methods that mix particles, overwrite them or draw numbers outside torch.

    Args:
        evaluate: a function that calls the methods, and whose results keep the axes `(1, R, N)`.
        start: `(1, R, N, dim)`, the states near which the methods are tried.
    """
    if start.is_meta:
        return
    start = start.detach()
    steps = torch.linspace(0.01, 0.3, start.numel(), dtype=start.dtype, device=start.device)
    x, other = (start + (1 + start.abs()) * steps.view(start.shape) * n for n in (1, -1.5))
    other[:, 1, 1] = x[:, 1, 1]

    def at_one(states: Tensor) -> Tensor:
        parts = [part.expand(*x.shape[:3], *part.shape[3:]) for part in evaluate(states)]
        return torch.cat([part[:, 1, 1].flatten().double() for part in parts])

    def seeded() -> Tensor:
        with seeds.borrowed(0, x.device):
            return at_one(x)

    def agree(a: Tensor, b: Tensor) -> bool:
        return torch.allclose(a, b, rtol=1e-5, atol=0, equal_nan=True)

    try:
        with torch.no_grad(), unchecked():
            version, mine = x._version, at_one(x)
            overwrites = x._version != version
            varies = not overwrites and not agree(mine, at_one(other))
            # A model that draws random numbers does not even agree with itself.
            mixes = varies and agree(mine, at_one(x))
            draws_elsewhere = varies and not mixes and not agree(seeded(), seeded())
    except Exception:  # The model need not hold at these states, and other checks name its faults.
        return
    if overwrites:
        raise ValueError(
            "The model's methods and the functional must leave the state alone, but one writes "
            "into x. Make a new tensor, as in x.clamp(min=0) or x.clone()."
        )
    if draws_elsewhere:
        raise ValueError(
            "The model's methods must be functions of their arguments, but one gave two results "
            "for the same state. A number from NumPy or the random module would be shared by all "
            "particles: put the noise in diffusion, or make it a component of the state."
        )
    if mixes:
        raise ValueError(
            "The model's methods and the functional must treat each particle by itself, but one "
            "particle's result depends on the others. x is (..., dim), with any number of leading "
            "axes: write x[..., 0], not x[0] or x[:, 0], and reduce over dim=-1 only."
        )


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
            try:
                shown = _along_lines(single, here, *_lines_through(x[entry, 0, 0]), found)
                if shown > found and (visited := _visited_lines(single, series, entry)):
                    shown = _along_lines(single, here, *visited, found)
            except Exception:  # The model need not hold at states so far from its own.
                shown = Regularity.ROUGH
            found = max(found, shown)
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
    times = np.append(series.grid.step_times(1)[entry], series.times[entry, -1])
    if series.events is not None or dynamics.jump_dim or len(times) > _MOST_STEPS:
        return None
    start = x = lowest = highest = dynamics.initial(1, 1, _PATHS, seed=0)
    clock = torch.as_tensor(times, dtype=series.time_dtype(x.dtype), device=x.device)
    watched = (torch.arange(_PATHS, device=x.device) % dynamics.dim).view(1, 1, -1, 1)
    for t, dt in zip(clock[:-1, None], clock.diff().to(x).view(-1, 1, 1, 1, 1), strict=True):
        dw = dt.sqrt() * torch.randn(1, 1, _PATHS, dynamics.noise_dim).to(x)
        noise = times_noise(dynamics.diffusion(t, x), dw, dynamics.general)
        x = x + dynamics.drift(t, x) * dt + noise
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
