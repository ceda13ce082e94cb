"""How many samples each rung should get."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..checks import whole_number

FLOOR = 100  # with fewer particles on a fine rung, the filter's O(1/N) bias outweighs the step's


def as_levels(levels: Any) -> range:
    """`5` means levels 0 to 5; anything else must list consecutive levels."""
    if np.ndim(levels) == 0:
        return range(whole_number("levels", levels, 0) + 1)
    listed = [whole_number("each level", level, 0) for level in levels]
    if not listed or listed != list(range(listed[0], listed[0] + len(listed))):
        raise ValueError(
            f"levels must be the finest level, or consecutive levels such as range(2, 6), but is "
            f"{levels!r}."
        )
    return range(listed[0], listed[-1] + 1)


def as_sizes(name: str, sizes: Any, rungs: int, decay: float, floor: int = FLOOR) -> list[int]:
    """One size for each rung: as listed, or the lowest rung's, falling by `2^-decay` per level."""
    if np.ndim(sizes) == 0:
        lowest = whole_number(name, sizes, 1)
        return [
            max(math.ceil(lowest * 2.0 ** (-decay * i)), min(lowest, floor)) for i in range(rungs)
        ]
    if len(sizes) != rungs:
        raise ValueError(
            f"{name} must be one number, or one for each of the {rungs} levels, but has "
            f"{len(sizes)} entries."
        )
    return [whole_number(name, size, 1) for size in sizes]


def papers_decay(beta: float) -> float:
    """`N_l ∝ h_l^((β + 2γ) / 4)` with `γ = 1`, for a scheme whose strong error falls at rate β.

    Section 5.2 of Jasra, Kamatani, Osei and Zhou, "Multilevel particle filters: normalizing
    constant estimation".
    """
    return (beta + 2) / 4


def optimal(
    variances: np.ndarray, costs: Sequence[float] | np.ndarray, allowed: np.ndarray | float
) -> np.ndarray:
    """The cheapest numbers of samples `n` with `Σ variances / n ≤ allowed`, as real numbers.

    `n_l ∝ sqrt(V_l / C_l)`, from Giles, "Multilevel Monte Carlo path simulation".

    Args:
        variances: `(rungs, Q)`, of one sample, for each of `Q` quantities.
        costs: `(rungs,)`, of one sample.
        allowed: `(Q,)`.
    """
    relative = variances / allowed
    shape = np.sqrt(np.maximum(relative.max(1), 1e-300) / np.asarray(costs))
    return shape * (relative / shape[:, None]).sum(0).max()
