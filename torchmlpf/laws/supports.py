"""These functions enforce a law's support, particle by particle, in place of torch's validation.

torch raises if any one value is out of range, so a filter switches its validation off. The formulas
then give plausible numbers where there is no density. Here a value outside the support gets `-inf`
and an argument out of range gets NaN, wherever torch would have raised.

A model's own code calls `log_prob` directly, as does a law that wraps or extends another, and torch
has no hook for the result. So `enforced` wraps the methods of the classes in a call that runs such
code. The wrappers act only while it runs and in its thread, and the last call to end removes them.
"""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FunctionType
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch import distributions as laws
from torch.distributions import Distribution, Transform, constraints
from torch.distributions.utils import lazy_property

from ..checks import at_end_of_call
from ..errors import Attempt
from .subclasses import converted, is_torchs, nearest, owner

_WRAPPERS = (laws.Independent, laws.MixtureSameFamily, laws.TransformedDistribution)

# Inside `enforced`, this lists the laws whose density has been evaluated so far.
_evaluated: ContextVar[list[Distribution] | None] = ContextVar("evaluated", default=None)

# These laws cover the whole line, and their formulas give NaN for a scale that is not positive.
SELF_CHECKING = (laws.Normal, laws.Laplace, laws.Cauchy)
# As their shape grows these laws tend to others, so a search may drift to 1e9 and beyond. There
# float32 rounds their log-gamma terms by thousands, which would pass for a far better fit.
_UNBOUNDED_SHAPE = (laws.NegativeBinomial, laws.StudentT)


def is_simple(law: Distribution) -> bool:
    """Tell whether `law` is exactly one of torch's laws, with a support of its own."""
    return is_torchs(type(law)) and type(law) not in _WRAPPERS and "log_prob" not in vars(law)


def log_prob(law: Distribution, y: Tensor) -> Tensor:
    """Return `law.log_prob(y)`, but `-inf` outside the support and NaN for invalid arguments."""
    if is_simple(law):
        return _density(nearest(law, "log_prob", "support"), law, law.log_prob, y)
    with enforced():
        return law.log_prob(y)


def precise_log_prob(law: Distribution, y: Tensor) -> Tensor:
    """Return `log_prob(law, y)` in float64, or in the precision that the law can work in."""
    with Attempt():  # An error that is not about the dtype comes again below.
        return log_prob(converted(law, Tensor.double), y.double())
    with Attempt():
        return log_prob(law, y).double()
    with Attempt():
        narrow = converted(law, Tensor.float, (Distribution, Transform))
        return log_prob(narrow, y.float()).double()
    return log_prob(law, y).double()


def _density(kind: type, law: Distribution, method: Callable[[Any], Tensor], y: Any) -> Tensor:
    """Evaluate `method`, which is the `log_prob` that the class `kind` defines for `law`.

    The support applies to the argument of the `log_prob` that it was declared for. A subclass that
    passes a shifted value to its parent thus has a shifted support, as it has in torch.
    """
    if type(law) in SELF_CHECKING:
        return method(y)
    evaluated, valid = _evaluated.get() or [], argument_checks(law)
    before, value = len(evaluated), torch.as_tensor(y)
    if kind is laws.Categorical:  # It raises on a class that it does not have.
        y = torch.where(law.support.check(value), value, 0)  # type: ignore[union-attr]
    with _restoring(None if is_simple(law) else _evaluated.get()):
        terms = method(y)
    judge = nearest(law, "log_prob", "support")
    if kind is judge:
        applies = owner(law, "support") not in (laws.Independent, laws.MixtureSameFamily)
    elif kind in judge.__mro__:
        applies = False
    else:
        inner = (law, *(getattr(law, n, None) for n in ("base_dist", "component_distribution")))
        delegates = any(other is own for other in evaluated[before:] for own in inner)
        applies = judge is Distribution or not delegates
    if applies and (outside := _outside(law, value, kind is not judge)) is not None:
        terms = torch.where(outside, -torch.inf, terms)
    if kind is laws.Categorical:
        valid.append(~value.isnan())
    return _unless_invalid(terms, valid)


def _probability(kind: type, law: Distribution, method: Callable[[Any], Tensor], y: Any) -> Tensor:
    """Evaluate `method`, a `cdf`, so that it is 0 below the support and 1 above it."""
    valid, value, terms = argument_checks(law), torch.as_tensor(y), method(y)
    support = _support(law) if kind is nearest(law, "cdf", "support") else None
    if (low := getattr(support, "lower_bound", None)) is not None:
        terms = torch.where(value < low, 0.0, terms)
    if (high := getattr(support, "upper_bound", None)) is not None:
        terms = torch.where(value > high, 1.0, terms)
    return _unless_invalid(terms, valid)


def _support(law: Distribution) -> constraints.Constraint | None:
    try:
        support = law.support
    except NotImplementedError:
        return None
    return None if support is None or constraints.is_dependent(support) else support


def _over_events(flags: Tensor, axes: int) -> Tensor:
    return flags.flatten(-axes).any(-1) if axes > 0 else flags


def _violates(rule: constraints.Constraint, y: Tensor, event_dim: int) -> Tensor:
    """Mark the events of `y` that break a rule. NaN does not, so that it shows in the result."""
    broken = _over_events(~rule.check(y), event_dim - rule.event_dim)
    return broken & ~_over_events(y.isnan(), event_dim)


def transform_steps(transforms: list[Transform]) -> Iterator[Transform]:
    """Yield the transforms in order, with each composed one taken apart."""
    for transform in transforms:
        if type(transform) is laws.ComposeTransform:
            yield from transform_steps(transform.parts)
        else:
            yield transform


def _outside(law: Any, y: Tensor, through_base: bool) -> Tensor | None:
    """Mark the values that lie outside the support, or return `None` if none can.

    Args:
        through_base: whether to check the base of a transformed law, which otherwise checks itself.
    """
    event_dim = len(law.event_shape)
    if owner(law, "support") is not laws.TransformedDistribution:
        support = _support(law)
        if support is None or support in (constraints.real, constraints.real_vector):
            return None
        return _violates(support, y, max(event_dim, support.event_dim))
    broken = []  # torch asks only the last transform.
    for transform in reversed(list(transform_steps(law.transforms))):
        if transform.codomain is not constraints.real:
            broken.append(_violates(transform.codomain, y, event_dim))
        y = transform.inv(y)
        event_dim += transform.domain.event_dim - transform.codomain.event_dim
    if through_base and (in_base := _outside(law.base_dist, y, True)) is not None:
        broken.append(in_base)
    return functools.reduce(torch.logical_or, broken) if broken else None


def argument_checks(law: Distribution) -> list[Tensor]:
    """Tell for each of a law's arguments where it is in range."""
    try:
        rules = law.arg_constraints
    except NotImplementedError:
        return []
    checks, axes = [], len(law.event_shape)
    for name, rule in rules.items():
        if name not in vars(law) and isinstance(getattr(type(law), name, None), lazy_property):
            continue
        value = getattr(law, name, None)
        if not isinstance(value, Tensor) or constraints.is_dependent(rule):
            continue
        if rule is constraints.simplex:  # The sum has been normalised, up to rounding.
            checks.append((value >= 0).all(-1))
        elif rule.event_dim == 0 and axes and value.shape != law.batch_shape:
            checks.append(~_over_events(~rule.check(value), min(axes, value.ndim)))
        elif rule.event_dim < 2:  # A bad matrix turns the density NaN by itself.
            checks.append(rule.check(value))
    return checks


def _unless_invalid(terms: Tensor, checks: list[Tensor]) -> Tensor:
    for valid in checks:
        # An argument may have axes of its own, such as one for the parts of a mixture.
        valid = ~_over_events(~valid, valid.ndim - terms.ndim) if valid.ndim > terms.ndim else valid
        if any(n not in (1, m) for n, m in zip(valid.shape[::-1], terms.shape[::-1], strict=False)):
            valid = valid.all()
        terms = torch.where(valid, terms, torch.nan)
    return terms


def _lacks_density(law: Distribution) -> NotImplementedError:
    for transform in transform_steps(getattr(law, "transforms", [])):
        if not transform.bijective:
            return NotImplementedError(
                f"A transformed law has a density only if its transforms are one-to-one, but "
                f"{type(transform).__name__} is not. Use a law that has its own log_prob, such as "
                "HalfNormal or HalfCauchy for an absolute value."
            )
    return NotImplementedError(
        f"A law needs a density here, but {type(law).__name__} does not give one. Define its "
        "log_prob, and for each of its transforms the inverse and log_abs_det_jacobian."
    )


@functools.lru_cache(maxsize=512)
def _wrapped(kind: type, name: str, original: Callable[..., Tensor]) -> Callable[..., Tensor]:
    @functools.wraps(original)
    def method(law: Any, *args: Any, **kwargs: Any) -> Tensor:
        evaluated = _evaluated.get()
        if evaluated is None or not isinstance(law, Distribution) or not (args or kwargs):
            return original(law, *args, **kwargs)
        first = next(iter(kwargs), "")

        def call(y: Any) -> Tensor:
            if type(law) in _UNBOUNDED_SHAPE and name == "log_prob" and isinstance(y, Tensor):
                held = (v for v in vars(law).values() if isinstance(v, Tensor))
                dtype = functools.reduce(torch.promote_types, (v.dtype for v in held), y.dtype)
                return original(converted(law, Tensor.double), y.double()).to(dtype)
            if args:
                return original(law, y, *args[1:], **kwargs)
            return original(law, **{**kwargs, first: y})

        y = args[0] if args else kwargs[first]
        if name == "cdf":
            return call(y) if type(law) in SELF_CHECKING else _probability(kind, law, call, y)
        evaluated.append(law)
        try:
            return _density(kind, law, call, y)
        except NotImplementedError as error:
            if error.args:
                raise
            raise _lacks_density(law) from None

    return method


class _Patches:
    """The methods that are wrapped at present, and the number of callers that need them."""

    lock = threading.RLock()
    users = 0
    originals: ClassVar[dict[type, dict[str, Any]]] = {}

    @classmethod
    def add(cls, kinds: list[type]) -> None:
        """Wrap the methods of `kinds`, of all their subclasses, and of what those mix in."""
        for kind in kinds:
            if issubclass(kind, Distribution):
                kinds += kind.__subclasses__()
                if len(kind.__bases__) > 1:
                    kinds += [base for base in kind.__mro__ if not issubclass(base, Distribution)]
            if kind in cls.originals:
                continue
            body, replaced = vars(kind), cls.originals.setdefault(kind, {})
            for name in ("log_prob", "cdf"):
                if type(original := body.get(name)) is FunctionType:
                    replaced[name] = original
                    setattr(kind, name, _wrapped(kind, name, original))

    @classmethod
    def release(cls) -> None:
        with cls.lock:
            cls.users -= 1
            if cls.users:
                return
            for kind, replaced in cls.originals.items():
                for name, original in replaced.items():
                    setattr(kind, name, original)
            cls.originals.clear()
            if vars(Distribution).get("__init_subclass__") is _NEW_CLASS:
                del Distribution.__init_subclass__


def _wrap_new_class(kind: Any, **options: Any) -> None:
    """Wrap a class that is defined while the others are wrapped, as inside a model's method."""
    super(Distribution, kind).__init_subclass__(**options)
    with _Patches.lock:
        if _Patches.users:
            _Patches.add([kind])


_NEW_CLASS: Any = classmethod(_wrap_new_class)


@contextmanager
def _restoring(evaluated: list[Distribution] | None) -> Iterator[None]:
    token = _evaluated.set(evaluated)
    try:
        yield
    finally:
        _evaluated.reset(token)


@contextmanager
def enforced() -> Iterator[None]:
    """Make the `log_prob` and `cdf` of every law respect its support, in this thread."""
    with _Patches.lock:
        is_first = Distribution not in _Patches.originals
        _Patches.users += 1 + is_first
    try:
        if is_first:  # Wrapping takes time, so the wrappers stay for the rest of the call.
            at_end_of_call(_Patches.release)
        with _Patches.lock:
            if Distribution not in _Patches.originals:
                _Patches.add([Distribution])
                if "__init_subclass__" not in vars(Distribution):
                    Distribution.__init_subclass__ = _NEW_CLASS  # type: ignore[method-assign]
        with _restoring([]):
            yield
    finally:
        _Patches.release()
