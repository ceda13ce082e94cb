"""Gives names to the flat vectors in which parameters travel."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from ..checks import one_of


def by_name(shapes: Mapping[str, Sequence[int]], flat: np.ndarray) -> dict[str, Tensor]:
    """Split flat quantities `(..., K)` into `{name: (..., *shape)}`."""
    parts = torch.tensor(flat, device="cpu").split(
        [math.prod(shape) for shape in shapes.values()], -1
    )
    return {
        name: part.reshape((*flat.shape[:-1], *shape))
        for (name, shape), part in zip(shapes.items(), parts, strict=True)
    }


def labels(shapes: Mapping[str, Sequence[int]]) -> list[str]:
    """Return a label, such as `mu[0]`, for each of the `K` scalar quantities."""
    return [
        name + (str(list(index)) if index else "")
        for name, shape in shapes.items()
        for index in np.ndindex(*shape)
    ]


def among(shapes: Mapping[str, Sequence[int]], names: str | Sequence[str] | None) -> list[int]:
    """List the quantities that some `names` or labels stand for, or all of them for `None`."""
    wanted, every = [names] if isinstance(names, str) else list(names or shapes), labels(shapes)
    for name in wanted:
        one_of("names", name, [*shapes, *(every if name in every else [])])
    return [k for k, label in enumerate(every) if {label, label.split("[")[0]} & {*wanted}]
