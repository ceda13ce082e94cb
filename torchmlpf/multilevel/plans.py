"""A request for an error, and the plan of levels and sizes that is to meet it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Default:
    """Marks an error that the caller did not ask for, and that so need not be met at any price.

    Attributes:
        work, loosest: the error is eased, up to `loosest`, while a plan takes more than this work.
        remark: a sentence that explains the error, to end any message that names it.
    """

    work: float = math.inf
    loosest: float = 0.0
    remark: str = ""


@dataclass(frozen=True)
class Request:
    """The error that the caller wants, and whichever sizes the caller fixed besides.

    Attributes:
        sizes: the samples in one replicate: one number for each level, or the lowest level's, which
            then falls by a factor of `2^decay` per level.
    """

    rmse: float
    levels: range | None = None
    sizes: Any = None
    replicates: int | None = None
    decay: float = 1.0
    default: Default = Default()


def rungs_of(levels: range) -> list[tuple[int, bool]]:
    """List each level, and whether it has a coupled pair, as all but the lowest do."""
    return [(level, level > levels[0]) for level in levels]


@dataclass(frozen=True)
class Plan:
    """So many independent replicates of a telescoping sum, with `sizes` samples on its levels.

    Attributes:
        depth: how many terms of the bias the sum's weights cancel.
    """

    levels: range
    sizes: tuple[int, ...]
    replicates: int
    depth: int = 0

    @property
    def rungs(self) -> list[tuple[int, bool]]:
        return rungs_of(self.levels)

    @property
    def samples(self) -> np.ndarray:
        return float(self.replicates) * np.array(self.sizes, float)
