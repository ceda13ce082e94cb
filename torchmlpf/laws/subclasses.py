"""These functions tell what a subclass of a law has changed, and draw from it accordingly.

A shortcut that was written for one of torch's laws holds for a subclass only if the subclass has
left alone all that the shortcut stands in for.
"""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from .. import seeds
from ..checks import unvalidated
from ..errors import warn

SAMPLERS = ("sample", "rsample")


def is_torchs(kind: type) -> bool:
    return kind.__module__.startswith("torch.distributions.")


def depth(law: Any, *names: str) -> int:
    """Return the place in the class tree of the lowest definition of any of `names`.

    It is 0 for the law's own class, and -1 for an attribute of the instance.
    """
    bodies = [vars(law), *map(vars, type(law).__mro__)]
    return next(i for i, body in enumerate(bodies, -1) if any(name in body for name in names))


def owner(law: Any, *names: str) -> type:
    """Return the lowest class that defines any of `names`, or `object` if the instance does."""
    return type(law).__mro__[depth(law, *names)]


def inherits(law: Any, kind: type, *names: str) -> bool:
    """Tell whether `law` is a `kind` that overrides none of `names`."""
    return isinstance(law, kind) and depth(law, *names) >= type(law).__mro__.index(kind)


def nearest(law: Distribution, method: str, *names: str) -> type:
    """Return the class whose `method` was in force where the lowest of `names` was defined."""
    above = type(law).__mro__[max(depth(law, *names), 0) :]
    return next((kind for kind in above if method in vars(kind)), Distribution)


def describes_parent(law: Distribution, *names: str) -> bool:
    """Tell whether `names` are inherited from a law whose `log_prob` has been overridden."""
    overridden = depth(law, "log_prob") < depth(law, *names)
    return overridden and nearest(law, "log_prob", *names) is not Distribution


def layers(law: Any) -> Iterator[Distribution]:
    """Yield a law, and then the laws that it wraps, from the outside in."""
    while isinstance(law, Distribution):
        yield law
        law = getattr(law, "base_dist", None) or getattr(law, "component_distribution", None)


def converted(
    value: Any, change: Callable[[Tensor], Tensor], kinds: Any = Distribution, device: Any = None
) -> Any:
    """Copy a law with `change` applied to its floats, as a law has no `to` method.

    The objects in it that are among `kinds` are copied in turn, and the others are shared. Tensors
    of whole numbers go to `device`, if it is given.
    """
    twins: dict[int, Any] = {}  # A transform and its inverse refer to each other.

    def copy(part: Any) -> Any:
        if isinstance(part, Tensor):
            return change(part) if part.is_floating_point() else part.to(device)
        if type(part) in (list, tuple):
            return type(part)(map(copy, part))
        if not isinstance(part, kinds):
            return part
        if id(part) not in twins:
            twin = twins[id(part)] = object.__new__(type(part))
            for name, held in vars(part).items():
                stale = name == "_inv" and isinstance(held, weakref.ref)
                vars(twin)[name] = None if stale else copy(held)
        return twins[id(part)]

    return copy(value)


def gated(law: Distribution, used: Tensor) -> Distribution:
    """Copy a law so that its arguments get a gradient only from the entries that are `used`.

    Masking the result is not enough, as an unused entry may send back NaN. A law whose arguments
    may not line up with its entries is cut off only if none of them is used.
    """
    if not torch.is_grad_enabled():
        return law
    aligned = all(
        type(layer).__module__.startswith(("torch.distributions.", "torchmlpf"))
        and (layer.batch_shape, layer.event_shape) == (law.batch_shape, ())
        for layer in layers(law)
    )

    def gate(argument: Tensor) -> Tensor:
        mask = used if aligned and argument.shape == law.batch_shape else used.any()
        return torch.where(mask.to(argument.device), argument, argument.detach())

    return converted(law, gate)


def _own_sampler(law: Distribution) -> str | None:
    """Name the sampler that a subclass has overridden, if it has left the other one alone."""
    for layer in layers(law):
        if not is_torchs(owner(layer, *SAMPLERS)):
            plain, smooth = (depth(layer, name) for name in SAMPLERS)
            return None if plain == smooth else "sample" if plain < smooth else "rsample"
    return None


def is_reparametrised(law: Distribution) -> bool:
    """Tell whether `law` has an `rsample`, and no subclass has superseded it by a `sample`."""
    return law.has_rsample and _own_sampler(law) != "sample"


def draw(law: Distribution, size: tuple[int, ...] = ()) -> Tensor:
    """Draw with the sampler that is defined lowest. `Normal.sample` never calls `rsample`."""
    if law.has_rsample and _own_sampler(law) == "rsample":
        with torch.no_grad():
            return law.rsample(torch.Size(size))
    return law.sample(torch.Size(size))


def draw_broadcast(law: Distribution, shape: tuple[int, ...]) -> Tensor:
    """Draw independently for each entry of `shape`, to which the law's batch shape broadcasts."""
    if law.batch_shape == shape:
        return draw(law)
    if all(is_torchs(type(layer)) for layer in layers(law)):
        return draw(law.expand(torch.Size(shape)))
    # An inherited `expand` raises, or drops what the subclass has added.
    own = (1,) * (len(shape) - len(law.batch_shape)) + tuple(law.batch_shape)
    copies = tuple(n // m for n, m in zip(shape, own, strict=True))
    draws = draw(law, copies).reshape(*copies, *own, -1)
    paired = [axis + side * len(shape) for axis in range(len(shape)) for side in (0, 1)]
    return draws.permute(*paired, -1).reshape((*shape, *law.event_shape))


def warn_if_misdrawn(law: Distribution, role: str, *samplers: str) -> None:
    """Warn of a subclass that has changed its parent's density but still draws as the parent.

    Args:
        samplers: the methods besides `sample` and `rsample` by which the caller would draw.
    """
    names = (*SAMPLERS, *samplers)
    for layer in layers(law):
        if not describes_parent(layer, *names):
            continue
        parent: Any = nearest(layer, "log_prob", *names)
        differs = False
        with suppress(NotImplementedError), torch.no_grad(), unvalidated():
            device = next((v.device for v in vars(layer).values() if isinstance(v, Tensor)), "cpu")
            with seeds.borrowed(0, torch.device(device)):
                draws = draw(layer, (32,))
            own, inherited = layer.log_prob(draws), parent.log_prob(layer, draws)
            gap = (own - inherited).where(inherited.isfinite(), 0.0)
            differs = not gap.is_meta and not bool((gap.abs() < 1e-3).all())
        if differs:
            warn(
                f"{role} should be drawn from {type(layer).__name__}, which has its own log_prob, "
                f"but it inherits the sampler of {parent.__name__}, so the draws follow that law "
                "instead. Define its sample method too."
            )
