"""Checks that each parameter that is varied, learned or changed really changes what runs.

A call runs a copy of the model that holds the call's values. The copy misses a value if the
model's constructor kept something in its place: a tensor or a number computed from it, or a closure
over the original model.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Transform

from ..checks import tensors_in, unchecked
from ..data.series import Series
from ..errors import Attempt, warn
from ..laws.measures import LevyMeasure
from ..lineage import Lineage, is_derived
from ..model import (
    Diffusion,
    defines,
    derivations,
    has_event,
    is_bookkeeping,
    is_declared,
    named_tensors,
    rebuilt,
)
from .batched import Dynamics

_REMEDY = (
    "Read it inside the methods, as in `return -self.{} * x`, and do not store in the constructor "
    "a value computed from it or a closure over it."
)


def require_effect(
    model: Diffusion, dynamics: Dynamics, series: Series, x: Tensor, varied: Sequence[str]
) -> None:
    """Refuse a model whose methods would go on with the old value of a parameter.

    Args:
        model: the user's model, of which `dynamics` holds a copy.
        x: a few states, at which the methods are tried.
        varied: the names of the tensors to which the call gives other values.
    """
    for name in varied:
        if isinstance(model.get_submodule(name.rpartition(".")[0]), torch.jit.ScriptModule):
            raise ValueError(
                f"params cannot replace {name!r}, as it belongs to a TorchScript module. Use the "
                "module as it was before torch.jit.script."
            )
    own, records = named_tensors(model), derivations(model)
    records = {name: record for name, record in records.items() if name in own}
    changed = [name for name, record in records.items() if _differs(own[name], record[0])]
    learned = [name for name in records if own[name].requires_grad and torch.is_grad_enabled()]
    names = list(dict.fromkeys([*varied, *changed, *learned]))
    if not names or x.is_meta:
        return
    through_copy, directly = _tensors_read(dynamics, series, x, names)
    for name in names:
        is_read, kept = name in through_copy, _kept(model, name, through_copy, directly)
        converted, remedy = name in records and records[name][1], _REMEDY.format(name)
        if name in varied:
            if kept or id(own[name]) in directly or (not is_read and _may_keep(model)):
                what = "also uses its old value" if is_read else "never reads the new value"
                raise ValueError(
                    f"The call varies {name!r}, but {type(model).__name__} {what}. {remedy}"
                )
            if not is_read:
                warn(
                    f"The call varies {name!r}, but no method of {type(model).__name__} reads it, "
                    "so it changes nothing, and its posterior would be its prior."
                )
            elif converted and _holds_numbers(model):
                warn(
                    f"The call varies {name!r}, which the constructor of {type(model).__name__} "
                    f"turned into a plain number. What it stored keeps the old value. {remedy}"
                )
            continue
        is_read |= id(own[name]) in directly
        # A view follows the changes that are made in place, such as an optimiser's.
        stale = [tensor for tensor in kept if not _shares_memory(tensor, own[name])]
        frozen = converted and not is_read and not kept
        if name in changed and (stale or frozen):
            message = (
                f"{name!r} has changed since {type(model).__name__} was built, but the model uses "
                f"what its constructor computed from the old value. {remedy}"
            )
            if not is_read:
                raise ValueError(message)
            warn(message)
        cut = frozen or (kept and not is_read and not any(part.requires_grad for part in kept))
        if name in learned and cut:
            raise ValueError(
                f"{name!r} requires a gradient, but {type(model).__name__} reads only a detached "
                f"value that its constructor computed from it. {remedy}"
            )


def require_no_mistaken_index(
    model: Diffusion, dynamics: Dynamics, series: Series, x: Tensor
) -> None:
    """Refuse `accumulators = 2` in a class body, unless the model reads it as a parameter."""
    name = "accumulators"
    if name not in derivations(model) and name not in _tensors_read(dynamics, series, x, [name])[0]:
        raise TypeError(
            f"{type(model).__name__}.accumulators must be a tuple of names or indices, such as "
            f"('cases',) or (2,), but is {getattr(model, name).tolist()}. Mind the comma."
        )


def _tensors_read(
    dynamics: Dynamics, series: Series, x: Tensor, wanted: Sequence[str]
) -> tuple[set[str], dict[int, Tensor]]:
    """Try all the model's methods, also those that this call does not need.

    Returns the names of the copy's tensors that they read, and each other tensor by its `id`. A
    method may read a parameter only at some times, so more are tried while one of `wanted` is not.
    """
    twin = rebuilt(dynamics.model, lambda _, tensor: tensor.detach())
    names = {id(tensor): name for name, tensor in named_tensors(twin).items()}
    lineage, found = Lineage(lambda _: True), set()
    x, y = x[0].detach(), series.values[0, 0].detach().to(x.dtype)
    # Without events, nothing tells how many values `event` expects.
    values = [x.new_ones(width) for width in range(1, 5) if has_event(twin)]
    values = values if series.events is None else [series.events[0, 0].detach().to(x.dtype)]
    spread = np.linspace(series.times.min(), series.times.max(), 65)
    rows = series.times[0, 1:][:: 1 + series.rows // 256]
    for times in (spread[[0, -1]], np.append(spread[1:-1], rows)):
        for time in times:
            t = x.new_full((), time, dtype=series.time_dtype(x.dtype))
            for call in _method_calls(twin, dynamics, t, x, y, values):
                # Other checks name the faults of the methods that the call needs.
                with Attempt(), torch.no_grad(), unchecked(), lineage:
                    lineage.read |= {id(tensor): tensor for tensor in held_tensors(call())}
        found = {names[key] for key in lineage.read if key in names}
        if found.issuperset(wanted):
            break
    return found, {key: tensor for key, tensor in lineage.read.items() if key not in names}


def _method_calls(
    model: Any, dynamics: Dynamics, t: Tensor, x: Tensor, y: Tensor, values: Sequence[Tensor]
) -> Iterator[Callable[[], Any]]:
    yield model.initial
    for value in values:
        yield partial(model.event, t, x, value)
    yield partial(model.log_potential, t, x, x, y)
    if dynamics.potential is not None:
        yield partial(dynamics.potential, model, t, x, x, y)
    for name in ("drift", "diffusion", "observation", "sensor"):
        if defines(model, name):
            yield partial(getattr(model, name), t, x)
    if dynamics.jump_dim:
        yield partial(dynamics.with_tensors(named_tensors(model)).coefficients, t[None], x[None])
        yield lambda: model.measure


def held_tensors(result: Any) -> list[Tensor]:
    """List the tensors in what a method returned, which may be a law or a measure."""
    if isinstance(result, Tensor):
        return [result]
    if isinstance(result, (Distribution, Transform, LevyMeasure)):
        # A transform and its inverse point at each other; the one that is in use comes first.
        inverse = type(result).__name__ == "_InverseTransform"
        result = [part for name, part in vars(result).items() if name != "_inv" or inverse]
    if isinstance(result, (list, tuple)):
        return [tensor for part in result for tensor in held_tensors(part)]
    return tensors_in(result) if isinstance(result, dict) else []


def _kept(
    model: Diffusion, source: str, names: set[str], others: dict[int, Tensor]
) -> list[Tensor]:
    """Return the tensors that the methods read, and that the constructor made from `source`.

    A parameter that merely got its first value from `source` is not among them, nor is what a
    submodule holds, as it may well bring that up to date itself.
    """
    own = named_tensors(model)
    attributes = [
        tensor
        for name, tensor in own.items()
        if name in names and "." not in name and not is_declared(model, name)
        if not isinstance(tensor, nn.Parameter)
    ]
    made = [tensor for tensor in (*attributes, *others.values()) if is_derived(tensor, source)]
    aliases = [
        value for name, value in vars(model).items() if name in names and value is own[source]
    ]
    return made + aliases * (sum(tensor is own[source] for tensor in own.values()) > 1)


def _differs(now: Tensor, before: Tensor) -> bool:
    if now.is_meta:
        return False
    coarser = min(now.dtype, before.dtype, key=lambda dtype: dtype.itemsize)
    return not torch.equal(now.detach().to(before.device, coarser), before.to(coarser))


def _shares_memory(tensor: Tensor, other: Tensor) -> bool:
    return tensor.untyped_storage().data_ptr() == other.untyped_storage().data_ptr()


def _may_keep(model: Diffusion) -> bool:
    """Tell whether the model holds anything but its declared parameters."""
    extras = [*(n for n in vars(model) if not is_bookkeeping(n)), *model._buffers, *model._modules]
    return any(name in model._modules or not is_declared(model, name) for name in extras)


def _holds_numbers(model: Diffusion) -> bool:
    return any(isinstance(value, (float, np.ndarray)) for value in vars(model).values())
