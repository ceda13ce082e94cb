"""This module defines the library's exceptions and its warning."""

from __future__ import annotations

import os
import sys
import warnings

import torch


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


def warn(message: str) -> None:
    """Issue a `FilterWarning` that points at the caller's own line."""
    # A module such as `Likelihood` is called by way of torch's own frames.
    inner = (os.path.dirname(__file__) + os.sep, torch.nn.modules.module.__file__)
    frame, depth = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(inner):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, FilterWarning, stacklevel=depth)
