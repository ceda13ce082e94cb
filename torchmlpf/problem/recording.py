"""Records all that a function does: each operation on its inputs, and every constant in it."""

from __future__ import annotations

import functools
import hashlib
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..checks import QuietMode, tensors_in
from ..compiler.tracer import EXITS, FROM_LISTS
from ..errors import Attempt

_STEPPING = frozenset(
    """
    sign sgn floor ceil round trunc frac remainder fmod floor_divide heaviside copysign threshold
    hardshrink atan2
    """.split()
)


class Record(NamedTuple):
    """A hash of what a function did.

    Attributes:
        is_whole: whether it would do the same for all values of its inputs. That is unknown if it
            failed, drew random numbers, or took a value out of torch, as for an `if`.
        may_step: whether it compared or rounded anything that varies with its inputs.
    """

    digest: bytes
    is_whole: bool
    may_step: bool = False


def record(function: Callable[[], Any], inputs: Iterable[Tensor]) -> Record:
    """Run `function`, and hash what it does. The values of the `inputs` are left out."""
    recorder = _Recorder(inputs)
    with Attempt() as attempt, _Exits(recorder), recorder:
        results = function()
    # A run will meet the same error, and report it.
    recorder.entries.append(type(attempt.error) if attempt.error else recorder.describe(results))
    is_whole = recorder.is_whole and not attempt.error
    digest = hashlib.blake2b(repr(recorder.entries).encode()).digest()
    return Record(digest, is_whole, recorder.may_step)


def contents(tensor: Tensor) -> bytes:
    """Hash the values of a tensor."""
    return hashlib.blake2b(tensor.to_dense().numpy(force=True).tobytes()).digest()


class _Recorder(QuietMode):
    """Lists the operations on what varies with the inputs, and hashes all else as a constant."""

    def __init__(self, inputs: Iterable[Tensor]) -> None:
        super().__init__()
        self.entries: list[Any] = []
        self.is_whole, self.may_step = True, False
        # This numbers the storages that vary. Each is kept alive, or its address could be reused.
        self._varying: dict[int, tuple[int, Tensor]] = {}
        self._note(inputs)

    def _note(self, tensors: Iterable[Tensor]) -> None:
        for tensor in tensors:
            self._varying.setdefault(_storage(tensor), (len(self._varying), tensor))

    def varies(self, tensors: Iterable[Tensor]) -> bool:
        return not self._varying.keys().isdisjoint(map(_storage, tensors))

    def describe(self, value: Any) -> Any:
        if isinstance(value, (list, tuple)):
            return list(map(self.describe, value))
        if not isinstance(value, Tensor):
            return value.type if isinstance(value, torch.device) else value
        if (known := self._varying.get(_storage(value))) is None:
            return value.dtype, *value.shape, contents(value)
        return known[0], value.dtype, *value.shape, value.stride(), value.storage_offset()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, (name, is_random, is_mutable, rounds) = kwargs or {}, _facts(func)
        if is_random:
            self.is_whole = False  # This remains even if the model catches the error.
            raise RuntimeError("A random draw cannot be recorded.")
        given = tensors_in((*args, *kwargs.values()))
        if not self.varies(given):
            return func(*args, **kwargs).zero_() if "empty" in name else func(*args, **kwargs)
        self.entries.append((name, self.describe((*args, *kwargs.items()))))
        if is_mutable:  # It may write into a part of a constant, whose rest counts too.
            self.entries += [_whole(tensor) for tensor in given if not self.varies([tensor])]
        result = func(*args, **kwargs)
        self._note(made := tensors_in(result))
        self.is_whole &= result is None or bool(made)
        self.may_step |= rounds or "rounding_mode" in kwargs
        self.may_step |= not all(map(Tensor.is_floating_point, made))
        return result


@functools.cache
def _facts(operation: Any) -> tuple[str, bool, bool, bool]:
    """Return an operation's name, and whether it draws random numbers, writes, and rounds."""
    is_random = torch.Tag.nondeterministic_seeded in operation.tags
    rounds = operation.overloadpacket.__name__.strip("_") in _STEPPING
    return operation.name(), is_random, operation._schema.is_mutable, rounds


def _storage(tensor: Tensor) -> int:
    return tensor.untyped_storage()._cdata if tensor.layout is torch.strided else id(tensor)


def _whole(tensor: Tensor) -> Any:
    storage = tensor.new_empty(0).set_(tensor.untyped_storage())
    return contents(storage), tensor.stride(), tensor.storage_offset()


class _Exits(TorchFunctionMode):
    """Notices when a value leaves torch without an operation, as its later use cannot be seen."""

    def __init__(self, recorder: _Recorder) -> None:
        super().__init__()
        self.recorder = recorder

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if name in EXITS or name in FROM_LISTS:
            lists = [part for part in (*args, *kwargs.values()) if isinstance(part, (list, tuple))]
            read = tensors_in(args if name in EXITS else lists)
            self.recorder.is_whole &= not self.recorder.varies(read)
        return func(*args, **kwargs)
