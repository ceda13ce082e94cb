"""This module defines the library's exceptions and its warning."""

from __future__ import annotations

import os
import pickle
import struct
import sys
import traceback
import warnings
import zipfile
import zlib
from types import TracebackType

import torch

# These are what torch, NumPy and this library raise for values that they cannot take.
_REFUSALS = (ArithmeticError, LookupError, TypeError, ValueError, RuntimeError, RuntimeWarning)
# Damage to an archive or a pickle shows up as any of these.
DAMAGED_FILE = (
    *(zipfile.BadZipFile, zlib.error, struct.error, pickle.UnpicklingError),
    *(OSError, EOFError, AttributeError, *_REFUSALS),
)


class BudgetError(ValueError):
    """A run was refused because it would take too much work or memory."""


class DivergenceError(RuntimeError):
    """Every particle of a filter, or any path of `simulate`, turned NaN or infinite."""


class NotFusable(ValueError):
    """The fused engine cannot run this model; the message says why."""


class RankError(RuntimeError):
    """Another rank of the process group failed, vanished, or made a different call."""


class FilterWarning(UserWarning):
    """A result came back, but something about it should not be taken on trust."""


class Attempt:
    """A block that tries a model where it need not hold, and keeps its `error` in place of raising.

    It catches a refusal of some value, the types in `also`, and whatever the user's own code
    raises. Any other error in this library is a bug, and goes on; so does another rank's failure.
    """

    def __init__(self, *also: type[Exception]) -> None:
        self.error: Exception | None = None
        self._expected: tuple[type[Exception], ...] = (*_REFUSALS, *also)

    def __enter__(self) -> Attempt:
        return self

    def __exit__(self, _: object, error: BaseException | None, trace: TracebackType | None) -> bool:
        if not isinstance(error, Exception) or isinstance(error, (RankError, MemoryError)):
            return False
        modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(trace))
        if isinstance(error, self._expected) or any(map(_is_a_models, modules)):
            # Its frames would keep their tensors alive until the next garbage collection.
            self.error = error.with_traceback(None)
        return self.error is not None


def _is_a_models(module: str) -> bool:
    is_ours = module.partition(".")[0] in ("torchmlpf", "torch", "contextlib")
    return not is_ours or module.startswith("torchmlpf.models")


def warn(message: str) -> None:
    """Issue a `FilterWarning` that points at the caller's own line."""
    # A module such as `Likelihood` is called by way of torch's own frames.
    inner = (os.path.dirname(__file__) + os.sep, torch.nn.modules.module.__file__)
    frame, depth = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(inner):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, FilterWarning, stacklevel=depth)
