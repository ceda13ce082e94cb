"""Recognises code that was traced before, in a fraction of the time that a trace takes.

The code runs on its stand-ins while every operation is noted, with every constant that goes into
one. A trace is a function of just these, so equal notes mean an equal program.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from .compiler.tracer import EXITS, FROM_LISTS, QuietMode


class _Unknowable(Exception):
    """A value left torch, so what became of it cannot be noted."""


def fingerprint(
    function: Callable[[], Sequence[Tensor]], stands_for: Callable[[Tensor], Any]
) -> bytes | None:
    """Hash all that `function` does, or return `None` if only a trace can tell.

    Args:
        stands_for: describes the input that a tensor stands in for. It gives `None` for a constant,
            and raises `LookupError` if the tensor is neither.
    """
    notes = _Notes(stands_for)
    try:
        with _Exits(notes), notes:
            results = function()
        notes.entries.append(notes.describe(results))
    except Exception:  # the trace will meet it too, and say what it is
        return None
    return None if notes.spoilt else hashlib.blake2b(repr(notes.entries).encode()).digest()


def _tensors_in(value: Any) -> list[Tensor]:
    leaves = [value] if isinstance(value, Tensor) else tree_leaves(value)
    return [leaf for leaf in leaves if isinstance(leaf, Tensor)]


class _Notes(QuietMode):
    def __init__(self, stands_for: Callable[[Tensor], Any]) -> None:
        super().__init__()
        self.stands_for, self.spoilt = stands_for, False
        self.entries: list[Any] = []
        self._storages: dict[int, tuple[int, Tensor]] = {}  # held, or an address could be reused

    def spoil(self) -> _Unknowable:
        self.spoilt = True  # in entry the model catches the error
        return _Unknowable()

    def describe(self, value: Any) -> Any:
        if isinstance(value, (list, tuple)):
            return [self.describe(part) for part in value]
        if not isinstance(value, Tensor):
            return value
        storage = value.untyped_storage()
        if storage._cdata not in self._storages:
            self._storages[storage._cdata] = len(self._storages), value
            self.entries.append(self._contents(value))
        layout = value.dtype, tuple(value.shape), value.stride(), value.storage_offset()
        return self._storages[storage._cdata][0], layout

    def _contents(self, tensor: Tensor) -> Any:
        """Describe the whole storage of a tensor that no noted operation made."""
        try:
            meaning = self.stands_for(tensor)
        except LookupError:
            raise self.spoil() from None
        if meaning is not None:
            return meaning
        whole = torch.empty(0, dtype=torch.uint8).set_(tensor.untyped_storage())
        return hashlib.blake2b(whole.numpy()).digest()  # type: ignore[arg-type]

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise self.spoil()
        described = self.describe(args), self.describe(list(kwargs.items()))
        self.entries.append((func.name(), described))
        result = func(*args, **kwargs)
        if not isinstance(result, (Tensor, list, tuple)) and result is not None:
            raise self.spoil()
        for tensor in _tensors_in(result):
            self._storages.setdefault(
                tensor.untyped_storage()._cdata, (len(self._storages), tensor)
            )
        return result


class _Exits(TorchFunctionMode):
    def __init__(self, notes: _Notes) -> None:
        super().__init__()
        self.notes = notes

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        lists = [part for part in (*args, *kwargs.values()) if isinstance(part, (list, tuple))]
        if name in EXITS or (name in FROM_LISTS and _tensors_in(lists)):
            raise self.notes.spoil()
        return func(*args, **kwargs)
