"""The Hilbert curve orders points so that neighbours along it are neighbours in space."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any


def curve_shape(dim: int) -> tuple[int, int]:
    """Return how many leading components the curve uses, and how many of its 24 bits each gets."""
    axes = min(dim, 24)
    return axes, 24 // axes


def hilbert_index(cells: Sequence[Any], bits: int) -> Any:
    """Return the position along the curve of cells whose coordinates are each below `2**bits`.

    This is the method of Skilling, "Programming the Hilbert curve". It uses only integer operators,
    so it serves tensors and the fused engine's symbolic values alike.
    """
    axes = list(cells)
    for bit in range(bits - 1, 0, -1):
        lower = (1 << bit) - 1
        for i in range(len(axes)):
            # Where this bit is set, reflect the first axis; elsewhere exchange it with axis i.
            reflect = -((axes[i] >> bit) & 1) & lower
            exchange = (axes[0] ^ axes[i]) & (lower ^ reflect)
            axes[i] = axes[i] ^ exchange
            axes[0] = axes[0] ^ exchange ^ reflect
    code = axes[0] & 0
    for bit in range(bits - 1, -1, -1):
        for axis in axes:
            code = (code << 1) | ((axis >> bit) & 1)
    for shift in (1, 2, 4, 8, 16):  # Convert from Gray code to binary.
        code = code ^ (code >> shift)
    return code
