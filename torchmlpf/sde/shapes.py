"""Brings what a model's methods return for states `x`, `(..., dim)`, into one shape each."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor


def _as_tensor(name: str, value: Any, x: Tensor) -> Tensor:
    if isinstance(value, Tensor):
        return value
    if isinstance(value, (int, float)):
        return torch.full((), value, dtype=x.dtype, device=x.device)
    raise TypeError(
        f"{name} must return a tensor or a number, but returned {type(value).__name__}."
    )


def _fits(shape: torch.Size, target: tuple[int, ...]) -> bool:
    pairs = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(n in (1, m) for n, m in pairs)


def aligned(name: str, value: Any, x: Tensor, matrix: bool) -> Tensor:
    """A coefficient with all its axes, of length 1 where it is constant."""
    value = _as_tensor(name, value, x)
    if value.shape != x.shape or matrix:
        target = (*x.shape, *value.shape[-1:]) if matrix else tuple(x.shape)
        if not _fits(value.shape, target) or (matrix and value.shape[-2:-1] != x.shape[-1:]):
            advice = (
                "Return a matrix (..., dim, m)"
                if matrix
                else "Return one value per state component"
            )
            if name == "diffusion" and not matrix:
                advice += ', or set noise_type = "general" for a matrix'
            raise ValueError(
                f"{name} returned shape {tuple(value.shape)} for a state of shape "
                f"{tuple(x.shape)}. {advice}."
            )
        value = value[(None,) * (len(target) - value.ndim)]
    return value.to(x.device, x.dtype)


def columns(name: str, value: Any, x: Tensor) -> Tensor:
    """`(..., k)`."""
    value = _as_tensor(name, value, x)
    if value.shape == x.shape[:-1] or value.ndim == 0:
        value = value[..., None]
    if value.ndim not in (1, x.ndim) or not _fits(value.shape[:-1], tuple(x.shape[:-1])):
        raise ValueError(
            f"{name} returned shape {tuple(value.shape)} for a state of shape {tuple(x.shape)}. "
            "Keep the leading axes, and put the components on the last one."
        )
    return value.to(x.dtype).expand(*x.shape[:-1], -1)


def per_particle(value: Any, x: Tensor) -> Tensor:
    """`(...)`."""
    value = _as_tensor("log_potential", value, x)
    if value.shape == (*x.shape[:-1], 1):
        value = value[..., 0]
    if (value.ndim and value.shape != x.shape[:-1]) or value.dtype == torch.bool:
        raise ValueError(
            f"log_potential returned {value.dtype} of shape {tuple(value.shape)} for a state of "
            f"shape {tuple(x.shape)}. Return one log-weight per particle: sum over the last axis, "
            "and use -inf for a weight of zero."
        )
    return value.expand(x.shape[:-1])
