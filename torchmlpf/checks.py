"""These functions validate a call's arguments and surroundings, and switch validation on and off.

Input is validated once, when a call begins. After that a model runs under `vmap`, under a tracer or
on an accelerator, where reading a value is impossible or slow, so the checks are switched off.
"""

from __future__ import annotations

import functools
import math
import operator
import re
import sys
import threading
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from torch.autograd import forward_ad
from torch.distributions import Distribution
from torch.nn.utils import parametrize
from torch.utils._python_dispatch import TorchDispatchMode, _pop_mode, _push_mode

from . import ambient

P = ParamSpec("P")
T = TypeVar("T")

_validating = ContextVar("validating", default=True)
_settings: ContextVar[ExitStack | None] = ContextVar("settings", default=None)
_checking = ContextVar("checking", default=True)
_span: ContextVar[tuple[float, float] | None] = ContextVar("span", default=None)
# This gives `None` unless `torch.compile` is watching. An older torch cannot tell.
_frame_callback = getattr(
    torch._C._dynamo.eval_frame, "get_eval_frame_callback", lambda: sys.modules.get("torch._dynamo")
)


class _Validation:
    """torch has one validation switch for all threads. This stands in for it, with one for each.

    The last thread to leave `unvalidated` puts torch's own back.
    """

    lock = threading.Lock()
    users = 0
    before = True

    def __get__(self, instance: Any, owner: Any = None) -> bool:
        return self.before and _validating.get()


def checking() -> bool:
    """Return whether code that a model calls may read the values of tensors to validate them."""
    return _checking.get()


def latest_span() -> tuple[float, float] | None:
    """Return the first and last time of the data that a model is being validated against."""
    return _span.get()


@contextmanager
def unvalidated() -> Iterator[None]:
    """Stop `torch.distributions` from raising, so that a particle out of range gets weight zero."""
    with _Validation.lock:
        if _Validation.users == 0:
            _Validation.before = Distribution._validate_args
            Distribution._validate_args = _Validation()  # type: ignore[assignment]
        _Validation.users += 1
    token = _validating.set(False)
    try:
        yield
    finally:
        _validating.reset(token)
        with _Validation.lock:
            _Validation.users -= 1
            if _Validation.users == 0:
                Distribution.set_default_validate_args(_Validation.before)


@contextmanager
def unchecked() -> Iterator[None]:
    """Switch off the library's checks on values, and torch's."""
    token = _checking.set(False)
    try:
        with unvalidated():
            yield
    finally:
        _checking.reset(token)


@contextmanager
def spanning(first: float, last: float) -> Iterator[None]:
    """Let errors raised inside a model quote the data's range of times."""
    token = _span.set((first, last))
    try:
        yield
    finally:
        _span.reset(token)


@contextmanager
def ordinary_mode() -> Iterator[None]:
    """Undo or refuse the settings of torch under which a model would not run as it is written.

    A backward pass that calls the model again does so in this mode too.
    """
    refuse_transforms()
    with ExitStack() as stack:
        if torch.is_inference_mode_enabled():  # It would refuse Milstein's derivative.
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.no_grad())
        if torch._C._is_any_autocast_enabled():
            # Half precision would round away the difference between two levels.
            for kind in ("cpu", "cuda", "xpu", torch._C._get_privateuse1_backend_name()):
                if torch.is_autocast_enabled(kind):
                    stack.enter_context(torch.autocast(kind, enabled=False, cache_enabled=False))
        if parametrize._cache_enabled:
            stack.enter_context(ambient.uncached())
        if forward_ad._current_level >= 0:
            stack.enter_context(ambient.NoTangents())
        stack.callback(_settings.reset, _settings.set(stack))
        yield


def at_end_of_call(action: Callable[[], None]) -> None:
    """Do something when the present `ordinary_mode` ends, or at once if there is none."""
    stack = _settings.get()
    if stack is None:
        action()
    else:
        stack.callback(action)


def refuse_transforms(values: torch.Tensor | None = None) -> None:
    """Refuse to run under a transform of `torch.func`, or only under one that maps `values`."""
    mapped = values is None or torch._C._functorch.is_functorch_wrapped_tensor(values)
    if mapped and torch._C._are_functorch_transforms_active():
        raise RuntimeError(
            "A filter takes plain tensors, but runs under a torch.func transform, such as grad, "
            "jvp or vmap. For a gradient use backward() or torch.autograd.grad, and for a Hessian "
            "differences of gradients. For a batch, pass rows of params or a list of series."
        )


def uncompiled(function: Callable[P, T]) -> Callable[P, T]:
    """Keep `torch.compile` out of a function, and out of all that it calls.

    `torch.compiler.disable` alone would import the compiler, which takes seconds.
    """
    disabled = torch._disable_dynamo(function)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        compiling = torch.compiler.is_compiling() or _frame_callback() is not None
        return (disabled if compiling else function)(*args, **kwargs)

    return call


class QuietMode(TorchDispatchMode):
    """This is the base of the library's dispatch modes, which run within `uncompiled` calls.

    A mode sets flags of torch's that all threads share, and on leaving restores what it found. So
    modes in several threads could leave them set. Here the first to enter sets them for all, and
    the last to leave restores them.
    """

    _lock, _users = threading.Lock(), 0
    _holder = TorchDispatchMode()

    def __enter__(self: T) -> T:
        with QuietMode._lock:
            if QuietMode._users == 0:
                QuietMode._holder.__enter__()
                _pop_mode()
            QuietMode._users += 1
        _push_mode(self)  # type: ignore[arg-type]
        return self

    def __exit__(self, *_: object) -> None:
        _pop_mode()
        with QuietMode._lock:
            QuietMode._users -= 1
            if QuietMode._users == 0:
                _push_mode(QuietMode._holder)
                QuietMode._holder.__exit__(None, None, None)

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Otherwise the first use imports torch.compile, which takes seconds.


def default_device() -> torch.device:
    """Return the device on which a tensor is made if none is named."""
    return torch.empty(0).device


def use_default_device(device: torch.device) -> None:
    """Make `device` the default one, until the present `ordinary_mode` ends."""
    stack = _settings.get()
    if stack is not None and default_device() != device:
        stack.enter_context(device)


@contextmanager
def on_host() -> Iterator[None]:
    """Make the CPU the default device, for code whose tensors go to NumPy."""
    with nullcontext() if default_device().type == "cpu" else torch.device("cpu"):
        yield


def require_float64(device: torch.device) -> None:
    """Refuse a device that has no float64."""
    try:
        if device.type == "mps":
            raise TypeError
        if device.type != "cpu":
            torch.empty(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError) as error:
        if device.type != "mps" and not re.search("float64|double|fp64", str(error), re.I):
            raise
        raise ValueError(
            f"Times, weights and likelihoods are kept in float64, but the device {device} has no "
            "float64. Move the data and the model to the CPU, as with .cpu()."
        ) from None


def whole_number(name: str, value: Any, least: int) -> int:
    """Return `value` as an `int` of at least `least`. A float such as `1e5` is accepted."""
    if isinstance(value, (float, np.floating)) and float(value).is_integer():
        value = int(value)
    try:
        number = operator.index(value)
    except TypeError:
        number = None
    if number is None or number < least or isinstance(value, bool):
        raise ValueError(f"{name} must be a whole number of at least {least}, but is {value!r}.")
    if number > 1e100:  # Costs are computed in floats, which must not overflow.
        raise ValueError(f"{name} is too large: it must be at most 1e100.")
    return number


def finite_number(name: str, value: Any) -> float:
    """Return `value` as a `float`, and refuse it unless it is finite."""
    try:
        number = math.nan if isinstance(value, (str, bool, np.timedelta64)) else float(value)
    except (TypeError, ValueError, RuntimeError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"{name} must be a finite number, but is {value!r}.")
    return number


def positive_number(name: str, value: Any) -> float:
    """Return `value` as a `float`, and refuse it unless it is finite and above zero."""
    number = finite_number(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be greater than 0, but is {value!r}.")
    return number


def fraction(name: str, value: Any) -> float:
    """Return `value` as a `float`, and refuse it unless it lies from 0 to 1."""
    number = finite_number(name, value)
    if not 0 <= number <= 1:
        raise ValueError(f"{name} must lie between 0 and 1, but is {value!r}.")
    return number


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    """Return `value`, and refuse it unless it is among `choices`."""
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}, but is {value!r}.")
    return value


def as_tensor(value: Any, dtype: torch.dtype | None = None, device: Any = None) -> torch.Tensor:
    """Do as `torch.as_tensor`, but also take a pandas Series and a reversed or read-only array."""
    is_array = hasattr(value, "__array__") and not isinstance(value, torch.Tensor)
    numbers = np.array(value, order="C") if is_array else value
    return torch.as_tensor(numbers, dtype=dtype, device=device)


def refuse_gradient(name: str, value: Any) -> None:
    """Refuse a tensor that needs a gradient, where it is about to become plain numbers."""
    if any(
        (part.requires_grad and torch.is_grad_enabled())
        or forward_ad.unpack_dual(part).tangent is not None
        for part in tensors_in(value)
    ):
        raise ValueError(
            f"{name} cannot have a gradient, but requires one, which would come out wrong. Detach "
            "it. To learn the pace of a clock, multiply the drift by a parameter, and the "
            "diffusion by its square root."
        )


def tensors_in(value: Any) -> list[torch.Tensor]:
    """List the tensors in nested lists, tuples and dictionaries."""
    if not isinstance(value, (list, tuple, dict)):
        return [value] if isinstance(value, torch.Tensor) else []
    parts = value.values() if isinstance(value, dict) else value
    return [tensor for part in parts for tensor in tensors_in(part)]
