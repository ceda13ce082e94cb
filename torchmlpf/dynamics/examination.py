"""Finds the sizes of a model's state and noise, and refuses a model that is written wrongly."""

from __future__ import annotations

import dataclasses
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.overrides import TorchFunctionMode

from .. import seeds
from ..checks import as_tensor, one_of, unchecked
from ..errors import Attempt
from ..laws.measures import CompoundPoisson, LevyMeasure
from ..laws.starts import laws_in
from ..laws.subclasses import warn_if_misdrawn
from ..model import Diffusion, LevySDE, defines, has_event, named_tensors, rebuilt, require_names
from . import components
from .batched import Dynamics, Functional, as_state, start_of
from .components import COMPONENTS
from .jump_times import scalar_time_methods
from .probing import _at_time, ignores, probe_states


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
        columns = components.accumulators(first, dim)
        shapes |= {"accumulators": tuple(columns), "columns": tuple(columns.values())}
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
    if events is not None and has_event(model):
        methods.append(lambda t, x: model.event(t, x, events[0, 0].to(x.dtype)))
    if functional is not None:
        methods.append(lambda _, x: functional(x))
    times = [t, t.expand(*x.shape[:-1], 1)] if isinstance(model, LevySDE) else [t]
    x = x.detach().clone()
    with unchecked(), _LawCalls() as calls:
        for method in methods:
            for time in times:
                with Attempt():  # Other checks name the model's faults.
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
        value = placed(as_tensor(given, dtype), dtype, device)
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

    def seeded(states: Tensor) -> Tensor:
        with seeds.borrowed(0, x.device):
            return at_one(states)

    def agree(a: Tensor, b: Tensor) -> bool:
        return torch.allclose(a, b, rtol=1e-5, atol=0, equal_nan=True)

    with Attempt() as attempt, torch.no_grad(), unchecked():
        version, mine = x._version, at_one(x)
        overwrites = x._version != version
        # A difference may come from random numbers, which the same seed rules out if torch's.
        varies = not overwrites and not agree(mine, at_one(other))
        draws_elsewhere = varies and not agree(mine := seeded(x), seeded(x))
        mixes = varies and not agree(mine, seeded(other))
    if attempt.error:  # The model need not hold at these states; other checks name its faults.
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
