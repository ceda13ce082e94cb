"""Seeds: one integer from the caller, split by name into as many streams as a run needs."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from .checks import whole_number


def resolve(seed: int | None) -> int:
    """The caller's seed, or one from torch's global generator."""
    if seed is None:
        return int(torch.randint(2**62, (), device="cpu"))
    return whole_number("seed", seed, 0)


def derive(seed: int, *names: int | str) -> int:
    """A 63-bit seed that is unrelated to those of any other names."""
    digest = hashlib.blake2b(" ".join(map(str, (seed, *names))).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 1


def generator(seed: int, device: torch.device) -> torch.Generator | None:
    """A private generator. The `meta` device draws nothing, and has none."""
    return None if device.type == "meta" else torch.Generator(device).manual_seed(seed)


@contextmanager
def borrowed(seed: int, device: torch.device) -> Iterator[None]:
    """Seed the global generators, then put them back: `Distribution.sample` takes no other."""
    on_gpu = device.type == "cuda"
    with torch.random.fork_rng(devices=[device] if on_gpu else []):
        torch.default_generator.manual_seed(seed)
        if on_gpu:
            with torch.cuda.device(device):
                torch.cuda.manual_seed(seed)
        yield
