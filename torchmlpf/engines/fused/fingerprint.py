"""A fingerprint recognises code that was traced before, much faster than a new trace would.

The code runs on stand-in tensors while every operation is recorded, with every constant that goes
into one. A trace is a function of just these, so equal records mean an equal program.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ...checks import QuietMode, tensors_in
from .compiler.tracer import EXITS, FROM_LISTS


def fingerprint(
    function: Callable[[], Sequence[Tensor]], stands_for: Callable[[Tensor], Any]
) -> bytes | None:
    """Hash all that `function` does, or return `None` if only a trace can tell.

    Args:
        stands_for: a function that describes the input that a tensor stands in for. It gives `None`
            for a constant, and raises `LookupError` if the tensor is neither.
    """
    recorder = _Recorder(stands_for)
    try:
        with _Exits(recorder), recorder:
            results = function()
        recorder.entries.append(recorder.describe(results))
    except Exception:  # The trace will run into the same error, and report it.
        return None
    return (
        None if recorder.incomplete else hashlib.blake2b(repr(recorder.entries).encode()).digest()
    )


class _Recorder(QuietMode):
    def __init__(self, stands_for: Callable[[Tensor], Any]) -> None:
        super().__init__()
        self.stands_for, self.incomplete = stands_for, False
        self.entries: list[Any] = []
        # The tensors are kept alive, or the address of a storage could be reused.
        self._storages: dict[int, tuple[int, Tensor]] = {}

    def give_up(self) -> RuntimeError:
        self.incomplete = True  # The flag remains even if the model catches the error.
        return RuntimeError("This operation cannot be recorded.")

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
        """Describe the whole storage of a tensor that no recorded operation made."""
        try:
            meaning = self.stands_for(tensor)
        except LookupError:
            raise self.give_up() from None
        if meaning is not None:
            return meaning
        whole = torch.empty(0, dtype=torch.uint8).set_(tensor.untyped_storage())
        return hashlib.blake2b(whole.numpy()).digest()  # type: ignore[arg-type]

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise self.give_up()
        described = self.describe(args), self.describe(list(kwargs.items()))
        self.entries.append((func.name(), described))
        result = func(*args, **kwargs)
        if not isinstance(result, (Tensor, list, tuple)) and result is not None:
            raise self.give_up()
        for tensor in tensors_in(result):
            self._storages.setdefault(
                tensor.untyped_storage()._cdata, (len(self._storages), tensor)
            )
        return result


class _Exits(TorchFunctionMode):
    """Gives up the recording when a value leaves torch, as its later use cannot be seen."""

    def __init__(self, recorder: _Recorder) -> None:
        super().__init__()
        self.recorder = recorder

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        lists = [part for part in (*args, *kwargs.values()) if isinstance(part, (list, tuple))]
        if name in EXITS or (name in FROM_LISTS and list(tensors_in(lists))):
            raise self.recorder.give_up()
        return func(*args, **kwargs)
