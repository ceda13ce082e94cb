"""Keeps a model as it was at a call, for the work that a result puts off.

Copying a model's tensors is not enough, as its methods may read globals and closures. So the user's
functions and classes are copied too, each with its own copy of what it reads. Some objects cannot
be copied, and so the model's `Identity` has the last word.
"""

from __future__ import annotations

import abc
import copy
import dis
import functools
import sys
import sysconfig
from collections.abc import Callable
from types import CellType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, TypeVar

import numpy as np
from torch import Tensor, nn

from ..data.reading import is_pandas
from ..errors import Attempt
from .identity import PARTS, Identity, first_difference
from .problem import Problem

T = TypeVar("T")

# Beyond these, copying would take a noticeable part of a call, and objects are left as they are.
_MOST_OBJECTS, _MOST_NUMBERS = 2**14, 2**21
_INSTALLED = tuple({sysconfig.get_path("purelib"), sysconfig.get_path("platlib")})
_PLAIN = (int, float, str, bool, type(None))
_NOT_COPIED = ("__dict__", "__weakref__", "__init_subclass__", "_abc_impl")


class Preserved:
    """A frozen copy of a model or a problem, with the identity that it has now.

    A pickle cannot hold the copy. If it `is_stored`, it holds the identity's values instead.
    """

    def __init__(self, value: Any, identity: Identity, is_stored: bool = False) -> None:
        self._copies = [frozen(value)]
        self._digest, self._is_whole, _ = identity.operations(*PARTS)
        self._values = {}
        if is_stored:
            with Attempt():  # The model need not hold at the fixed arguments.
                self._values = identity.values()

    def restored(self, live: T, work: str, problem_of: Callable[[T], Problem] | None = None) -> T:
        """Return the `live` value or the frozen copy, whichever does what the model did."""
        # A record that is not whole may miss a change, so the copy is then the safer one.
        for value in (live, *self._copies)[:: 1 if self._is_whole else -1]:
            with Attempt():
                problem: Any = problem_of(value) if problem_of else value
                identity = Identity(problem.dynamics, problem.series)
                if self._digest and identity.operations(*PARTS).digest != self._digest:
                    continue
                if not (self._values and first_difference(self._values, identity.values())):
                    return value
        raise ValueError(
            f"The model must run again for {work}, but it no longer does what it did at the call: "
            "something that its methods read has changed. Set that back, or repeat the call. A "
            "parameter in the class body is safe from this."
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_copies": [], "_digest": None}


def frozen(value: T) -> T:
    """Copy an object with its arrays and containers, and with the user's code that it reaches."""
    return _Freezer()(value)


class _Freezer:
    def __init__(self) -> None:
        # The originals are kept alive, or their addresses could be reused.
        self._twins: dict[int, tuple[Any, Any]] = {}

    def __call__(self, value: Any) -> Any:
        if type(value) in _PLAIN or len(self._twins) > _MOST_OBJECTS:
            return value
        if id(value) not in self._twins:
            self._note(value, value)  # This ends any cycle through an object that is not copied.
            with Attempt(AttributeError):  # What refuses to be copied is left as it is.
                return self._note(value, self._copy(value))
            self._note(value, value)
        return self._twins[id(value)][1]

    def _note(self, value: Any, twin: Any) -> Any:
        self._twins[id(value)] = value, twin
        return twin

    def _copy(self, value: Any) -> Any:
        kind = type(value)
        if isinstance(value, (Tensor, np.ndarray)) or is_pandas(value):
            if np.prod(value.shape) > _MOST_NUMBERS:
                return value
            return value.clone() if isinstance(value, Tensor) else value.copy()
        if isinstance(value, dict):
            twin = self._note(value, copy.copy(value))
            twin.update({key: self(part) for key, part in value.items()})
            return twin
        if kind in (list, tuple, set):
            return kind(map(self, value))
        if kind is FunctionType:
            return self._function(value) if _is_users(value.__globals__.get("__name__")) else value
        if kind is MethodType:
            return MethodType(self(value.__func__), self(value.__self__))
        if kind is functools.partial:
            return functools.partial(self(value.func), *self(value.args), **self(value.keywords))
        if kind in (staticmethod, classmethod):
            return kind(self(value.__func__))
        if kind is property:
            return property(self(value.fget), value.fset, value.fdel)
        if isinstance(value, type):
            is_plain = kind in (type, abc.ABCMeta) and not hasattr(value, "__slots__")
            return self._class(value) if is_plain and _is_users(value.__module__) else value
        is_ours = kind.__module__.startswith(("torchmlpf", "torch.distributions", "argparse"))
        if not (
            is_ours or isinstance(value, (nn.Module, SimpleNamespace)) or self(kind) is not kind
        ):
            return value
        if hasattr(kind, "__del__") or kind.__module__.startswith("torch.jit"):
            return value  # It holds something outside Python.
        twin = self._note(value, kind() if kind is SimpleNamespace else object.__new__(self(kind)))
        vars(twin).update({name: self(part) for name, part in vars(value).items()})
        return twin

    def _class(self, kind: type) -> type:
        bases = tuple(map(self, kind.__bases__))
        if self._twins[id(kind)][1] is not kind:  # A method of a base has already led here.
            return self._twins[id(kind)][1]
        twin = self._note(kind, type(kind)(kind.__name__, bases, {"__module__": kind.__module__}))
        for name, member in vars(kind).items():
            if name not in _NOT_COPIED:
                setattr(twin, name, self(member))
        return twin

    def _function(self, function: FunctionType) -> FunctionType:
        own, cells = function.__globals__, function.__closure__ or ()
        names, closure = {"__name__": own.get("__name__")}, tuple(CellType() for _ in cells)
        twin = self._note(function, FunctionType(function.__code__, names, None, None, closure))
        twin.__defaults__, twin.__kwdefaults__ = map(
            self, (function.__defaults__, function.__kwdefaults__)
        )
        read, attributes = _names_in(function.__code__)
        names |= {name: self._reached(own[name], attributes) for name in read & own.keys()}
        for new, old in zip(closure, cells, strict=True):
            new.cell_contents = self._reached(old.cell_contents, attributes)
        return twin

    def _reached(self, value: Any, attributes: set[str]) -> Any:
        """Copy what a function reads. Of a user's module, that is the named `attributes`."""
        if not (isinstance(value, ModuleType) and _is_users(value.__name__)):
            return self(value)
        twin, own = ModuleType(value.__name__), vars(value)
        vars(twin).update(own | {name: self(own[name]) for name in attributes & own.keys()})
        return twin


@functools.lru_cache(1024)
def _names_in(code: CodeType) -> tuple[set[str], set[str]]:
    """Return the globals that some code or its inner functions read, and all the names in them."""
    read = {op.argval for op in dis.get_instructions(code) if op.opname == "LOAD_GLOBAL"}
    inner = [_names_in(part) for part in code.co_consts if isinstance(part, CodeType)]
    return read.union(*(a for a, _ in inner)), set(code.co_names).union(*(b for _, b in inner))


def _is_users(module: str | None) -> bool:
    """Tell whether a module is the user's own, and not Python's, ours or an installed package's."""
    top = (module or "").partition(".")[0]
    if top in sys.stdlib_module_names or top in ("torchmlpf", "torch"):
        return False
    return not (getattr(sys.modules.get(top), "__file__", None) or "").startswith(_INSTALLED)
