"""A user's model derives from one of the classes in this module."""

from __future__ import annotations

import copy
import functools
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from types import MethodType
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from .lineage import Lineage

Module = TypeVar("Module", bound=nn.Module)

SETTINGS = frozenset({"noise_type", "measure", "state_names", "accumulators"})

_MODULE_ATTRIBUTES = frozenset(vars(nn.Module()))
_DERIVED = "_torchmlpf_derived"  # the attribute of a model that holds its `derivations`


def _is_numeric(value: Any) -> bool:
    return isinstance(value, (numbers.Real, Tensor, np.ndarray)) and not isinstance(value, bool)


class _Declared:
    """This descriptor holds a default in the class body without hiding an instance's own value."""

    def __init__(self, name: str, default: Any) -> None:
        self.name, self.default = name, default

    def __get__(self, instance: nn.Module | None, owner: type) -> Any:
        return self.default if instance is None else nn.Module.__getattr__(instance, self.name)


def _watched(constructor: Callable[..., None]) -> Callable[..., None]:
    """Wrap a model's constructor, so that `derivations` knows what it made of the parameters."""

    @functools.wraps(constructor)
    def construct(model: nn.Module, /, *args: Any, **kwargs: Any) -> None:
        if _DERIVED in vars(model):  # The constructor of a subclass is already being watched.
            return constructor(model, *args, **kwargs)

        def is_parameter(tensor: Tensor) -> bool:
            buffers = vars(model).get("_buffers", {}).values()
            return isinstance(tensor, nn.Parameter) or any(tensor is own for own in buffers)

        vars(model)[_DERIVED] = {}
        with Lineage(is_parameter) as lineage:
            constructor(model, *args, **kwargs)
        if "_parameters" in vars(model):
            vars(model)[_DERIVED] = lineage.mark_derived(named_tensors(model))

    return construct


class Diffusion(nn.Module):
    """A model is an Itô SDE `dX = drift(t, X) dt + diffusion(t, X) dW` and how it is observed.

    Numbers and tensors in the class body are the parameters. The constructor overrides them by
    keyword, with a number, a tensor or an `nn.Parameter`; inside the methods they are tensors.
    A state `x` has shape `(..., dim)`, and `t` broadcasts against it. For data with `Events`, a
    model also defines `event(t, x, value)`, which returns the state just after an event. For an
    ensemble's localisation it defines `positions()`, the coordinates of the state's components.

    Attributes:
        noise_type: `"diagonal"`, or `"general"` if `diffusion` returns a matrix.
        state_names: a name for each component of the state, for plots, tables and messages.
        accumulators: the names or indices of the components that go back to 0 after every row of
            data, missing or not, such as the new cases since the last report. In a dictionary
            such as `{"catch": 1}`, each restarts only after the rows in which that column is
            observed, or with `None` after every row.
    """

    noise_type: str = "diagonal"
    state_names: Sequence[str] | None = None
    accumulators: Sequence[str | int] | Mapping[Any, int | None] = ()

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        cls._declare()
        if "__init__" in vars(cls):
            cls.__init__ = _watched(cls.__init__)  # type: ignore[method-assign]

    @classmethod
    def _declare(cls) -> dict[str, Any]:
        """Return the parameters and submodules that the class and its bases declare, by name."""
        bodies = [vars(c) for c in reversed(cls.__mro__) if c not in (nn.Module, object)]
        members = {name: value for body in bodies for name, value in body.items()}
        declared = {}
        for name, value in members.items():
            if isinstance(value, _Declared):
                declared[name] = value.default
            elif not name.startswith("_") and (_is_numeric(value) or isinstance(value, nn.Module)):
                if not callable(value) and callable(getattr(Diffusion, name, None)):
                    raise TypeError(
                        f"{cls.__name__} declares a parameter {name!r}, which is the name of one "
                        "of a model's methods. Rename it, and return it from the method if need be."
                    )
                setattr(cls, name, _Declared(name, value))
                declared[name] = value
        return declared

    def __init__(self, **parameters: Any) -> None:
        super().__init__()
        declared = self._declare()
        settings = SETTINGS - (set() if isinstance(self, LevySDE) else {"measure"})
        require_names(self, parameters.keys() - settings, declared)
        for name, default in declared.items():
            if name in parameters:
                value = parameters.pop(name)
            elif isinstance(default, (nn.Module, nn.Parameter)):
                value = copy.deepcopy(default)
            else:
                value = default.clone() if isinstance(default, Tensor) else default
            if isinstance(value, (nn.Module, nn.Parameter)):
                setattr(self, name, value)
            else:
                self.register_buffer(name, as_parameter(name, value))
        for name, value in parameters.items():
            setattr(self, name, value)

    def __setattr__(self, name: str, value: Any) -> None:
        numeric = _is_numeric(value) or isinstance(value, (list, tuple)) or hasattr(value, "iloc")
        if numeric and name in self.__dict__.get("_buffers", ()) and is_declared(self, name):
            value = as_parameter(name, value)
        super().__setattr__(name, value)

    def __copy__(self) -> Diffusion:
        """Return a model whose values can be set apart. It shares all tensors that are learned."""
        declared = [value for name, value in self.named_buffers() if is_declared(self, name)]
        own = {id(value): value.clone() for value in declared if not value.requires_grad}
        twin = rebuilt(self, lambda _, tensor: own.get(id(tensor), tensor))
        for name in _MODULE_ATTRIBUTES:
            vars(twin)[name] = copy.copy(vars(twin)[name])
        return twin

    def initial(self) -> Any:
        """Return the state at `t0`, as a point of shape `(dim,)` or as a `Distribution`.

        A tuple gives the components in order, each as a known value or an independent law.
        """
        raise self._lacks("initial(self)", "the starting point or its law")

    def drift(self, t: Tensor, x: Tensor) -> Any:
        """Return the coefficient of `dt`, which must broadcast to `(..., dim)`."""
        raise self._lacks("drift(self, t, x)", "the coefficient of dt")

    def diffusion(self, t: Tensor, x: Tensor) -> Any:
        """Return the coefficient of `dW`: `(..., dim)`, or `(..., dim, m)` for general noise."""
        raise self._lacks("diffusion(self, t, x)", "the coefficient of dW")

    def observation(self, t: Tensor, x: Tensor) -> Distribution | tuple[Distribution, ...]:
        """Return the law of one row of data, or a tuple of independent laws for its columns."""
        raise self._lacks("observation(self, t, x)", "the Distribution of one row of data")

    def log_potential(self, t: Tensor, previous: Tensor, x: Tensor, y: Tensor) -> Tensor:
        """Return a log-weight `(...)` for the move from `previous` to `x`, given the data `y`.

        A model may define this method in place of `observation`. `previous` is the state at the
        previous row, missing or not, or else at the start.
        """
        raise self._lacks("log_potential(self, t, previous, x, y)", "a log-weight")

    def sensor(self, t: Tensor, x: Tensor) -> Any:
        """Return `h(X)`, of shape `(..., k)`, for an observed path `dY = h(X) dt + dB`."""
        raise self._lacks("sensor(self, t, x)", "h in dY = h(X) dt + dB")

    def extra_repr(self) -> str:
        own = {**self._buffers, **self._parameters}
        return ", ".join(
            f"{name}={value.item():g}" if value.ndim == 0 else f"{name}=<{tuple(value.shape)}>"
            for name, value in own.items()
            if value is not None and not value.is_meta
        )

    def _lacks(self, signature: str, returns: str) -> NotImplementedError:
        return NotImplementedError(
            f"This call needs a method that {type(self).__name__} does not have. "
            f"Define `{signature}`, returning {returns}."
        )


class LevySDE(Diffusion):
    """This model adds jumps to the SDE: `dX = drift dt + diffusion dW + jump(t, X) dL`.

    `L` has the Lévy measure `measure`. It is compensated, so it is a martingale. Drift and
    diffusion default to zero.
    """

    measure: Any = None

    def drift(self, t: Tensor, x: Tensor) -> Any:
        return 0.0

    def diffusion(self, t: Tensor, x: Tensor) -> Any:
        return 0.0

    def jump(self, t: Tensor, x: Tensor) -> Any:
        """Return the coefficient of `dL`, of shape `(..., dim)` or as a matrix `(..., dim, m)`."""
        raise self._lacks("jump(self, t, x)", "the coefficient of the jumps")


def as_parameter(name: str, value: Any) -> Tensor:
    """Convert `value` to a tensor. Plain numbers become float64, which keeps all their digits."""
    if isinstance(value, Tensor):
        return value
    try:
        if value is None or isinstance(value, str):
            raise TypeError
        array = np.array(value, dtype=np.float64, order="C")
    except (TypeError, ValueError):
        raise TypeError(
            f"The parameter {name} must be a number, a tensor or an nn.Parameter, but is {value!r}."
        ) from None
    if np.isnan(array).any():
        raise ValueError(f"The parameter {name} must not be NaN, but is {value!r}.")
    return torch.tensor(array)


def require_names(model: nn.Module, given: Iterable[str], known: Iterable[str]) -> None:
    """Refuse any of the names `given` that is not among the model's `known` ones."""
    known = list(known)
    unknown = sorted(set(given) - set(known))
    if unknown:
        raise ValueError(
            f"{type(model).__name__} has no parameter {unknown[0]!r}. Its parameters are: "
            f"{', '.join(known) or 'none'}. Declare a new one as a number in the class body."
        )


def defines(model: Diffusion, method: str) -> bool:
    """Return whether the model overrides the base class's `method`."""
    base = LevySDE if isinstance(model, LevySDE) else Diffusion
    if not hasattr(base, method):  # A diffusion may have a parameter that is called `jump`.
        return False
    return method in vars(model) or getattr(type(model), method) is not getattr(base, method)


def has_event(model: Diffusion) -> bool:
    """Tell whether the model has a method `event(t, x, value)`, which gives the state after one.

    The base class has none, so that a model may still have a parameter or a submodule of that name.
    """
    method = getattr(model, "event", None)
    return callable(method) and not isinstance(method, nn.Module)


def state_names_of(model: Diffusion) -> Sequence[str] | None:
    """Return the model's `state_names`, unless it has put that name to another use."""
    names = model.state_names
    return names if isinstance(names, (str, tuple, list)) else None


def is_declared(model: Diffusion, name: str) -> bool:
    """Return whether the body of the model's class, or of a base, declares this parameter."""
    return any(isinstance(vars(c).get(name), _Declared) for c in type(model).__mro__)


def derivations(model: Diffusion) -> dict[str, tuple[Tensor, bool]]:
    """Return what `Lineage.mark_derived` found at the end of the model's constructor."""
    return vars(model).get(_DERIVED, {})


def is_bookkeeping(name: str) -> bool:
    """Tell whether an attribute of a model is torch's or the library's, and not the user's."""
    return name in _MODULE_ATTRIBUTES or name in (*SETTINGS, _DERIVED)


def weighing_method(model: Diffusion) -> str | None:
    """Name the method that weighs a row of data, `observation` or `log_potential`, if any.

    Of the two, the one that is defined lowest in the class tree counts, as for any overridden
    method. A class that defines both is weighed by `log_potential`.
    """
    bodies = [vars(model), *(vars(c) for c in type(model).__mro__ if c is not Diffusion)]
    names = (name for body in bodies for name in ("log_potential", "observation") if name in body)
    return next(names, None)


def named_tensors(module: nn.Module) -> dict[str, Tensor]:
    """Return every parameter, buffer and tensor attribute of a module and its submodules."""
    return {
        f"{prefix}.{name}" if prefix else name: value
        for prefix, part in module.named_modules(remove_duplicate=False)
        for store in (part._parameters, part._buffers, vars(part))
        for name, value in store.items()
        if isinstance(value, Tensor)
    }


def rebuilt(module: Module, change: Callable[[str, Tensor], Tensor]) -> Module:
    """Return a shallow copy of `module` in which each tensor is `change(name, tensor)`.

    A method that is stored as an attribute, as in `self.force = self.linear`, is bound to the copy.
    """
    twins: dict[int, nn.Module] = {}
    methods: list[tuple[nn.Module, str, MethodType]] = []

    def copied(part: Any, prefix: str) -> Any:
        def changed(store: Mapping[str, Any]) -> dict[str, Any]:
            return {
                name: change(prefix + name, value) if isinstance(value, Tensor) else value
                for name, value in store.items()
            }

        twin = object.__new__(type(part))
        twins.setdefault(id(part), twin)
        methods.extend((twin, k, v) for k, v in vars(part).items() if type(v) is MethodType)
        vars(twin).update(
            changed(vars(part)),
            _parameters=changed(part._parameters),
            _buffers=changed(part._buffers),
            _modules={
                name: None if child is None else copied(child, f"{prefix}{name}.")
                for name, child in part._modules.items()
            },
        )
        if vars(part).get("_compiled_call_impl") or "_orig_mod" in part._modules:
            _uncompile(twin, part)
        return twin

    whole = copied(module, "")
    for twin, name, method in methods:
        if id(method.__self__) in twins:
            vars(twin)[name] = MethodType(method.__func__, twins[id(method.__self__)])
    return whole


def _uncompile(twin: nn.Module, original: nn.Module) -> None:
    """Let the copy of a compiled module run eagerly, if the code would read tensors it replaced."""
    pairs = zip(named_tensors(twin).values(), named_tensors(original).values(), strict=True)
    if any(new is not old for new, old in pairs):
        vars(twin)["_compiled_call_impl"] = None
        if "_orig_mod" in twin._modules:
            vars(twin)["forward"] = twin._modules["_orig_mod"]


def with_values(module: Module, values: Mapping[str, Tensor]) -> Module:
    """Return a shallow copy of `module` with the tensors named in `values` replaced."""
    return rebuilt(module, lambda name, tensor: values.get(name, tensor)) if values else module
