"""These functions draw the tensor engine's Brownian increments, for many steps at once."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from .. import seeds

# This many numbers are drawn at once, unless two steps need more. On a CPU they fit in the cache.
BLOCK, _CPU_BLOCK = 2**21, 2**19
_MANY = 2**14  # For fewer numbers, seeding a NumPy generator costs more than it saves.


def increments(
    shape: tuple[int, ...], steps: int, root: Tensor, coupled: bool, seed: int
) -> Iterator[tuple[Tensor, Tensor | None]]:
    """Yield each step's Brownian increment, whose standard deviation is `root`.

    If `coupled`, every second one comes with the coarse increment that it completes.
    """
    block = _CPU_BLOCK if root.device.type == "cpu" else BLOCK
    width = max(2, block // max(math.prod(shape), 1) // 2 * 2)
    for first in range(0, steps, width):
        size = (min(width, steps - first), *shape)
        fine = scaled_normals(size, root, seeds.derive(seed, "noise", first))
        coarse = (fine[0::2] + fine[1::2]).unbind() if coupled else ()
        for k, dw in enumerate(fine.unbind()):
            yield dw, coarse[k // 2] if coupled and k % 2 else None


def scaled_normals(shape: tuple[int, ...], scale: Tensor, seed: int) -> Tensor:
    """Draw normal numbers with the standard deviation `scale`, in its dtype and on its device.

    `torch.randn` uses one core of a CPU. There, only the random bits are drawn on one core, and
    torch turns them into normal numbers on all of them, by the inverse distribution function.
    """
    count, dtype, device = math.prod(shape), scale.dtype, scale.device
    if device.type != "cpu" or count < _MANY:
        generator = seeds.generator(seed, device)
        return torch.randn(shape, generator=generator, dtype=dtype, device=device).mul_(scale)
    words = np.random.SFC64(seed).random_raw(-(-count * dtype.itemsize // 8))
    bits = torch.from_numpy(words.view(f"i{dtype.itemsize}"))[:count]
    return from_bits(bits).view(shape).mul_(scale * math.sqrt(2))


def from_bits(bits: Tensor) -> Tensor:
    """Turn random integers into normal numbers of variance 1/2, in place."""
    uniform = bits.view(torch.float32 if bits.dtype == torch.int32 else torch.float64).copy_(bits)
    # The largest integers round to a power of two, which must still fall short of 1.
    reach = (1 - torch.finfo(uniform.dtype).eps / 2) / -torch.iinfo(bits.dtype).min
    return uniform.mul_(reach).erfinv_()
