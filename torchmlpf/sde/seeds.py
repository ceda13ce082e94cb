"""Splits the caller's one seed, by name, into as many streams of random numbers as a run needs."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

from ..checks import whole_number

# torch's CPU generator is a Mersenne Twister. In its saved state, the twister's 624 words of 32
# bits each fill 64 bits, and follow three such slots of bookkeeping.
_TWISTER_WORDS, _FIRST_WORD = 624, 3


def resolve(seed: int | None) -> int:
    """Return the caller's seed, or draw one from torch's global generator."""
    if seed is None:
        return int(torch.randint(2**62, (), device="cpu"))
    return whole_number("seed", seed, 0)


def derive(seed: int, *names: int | str) -> int:
    """Return a 63-bit seed that is unrelated to the one for any other seed or names."""
    digest = hashlib.blake2b(" ".join(map(str, (seed, *names))).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 1


def generator(seed: int, device: torch.device) -> torch.Generator | None:
    """Make a private generator. The `meta` device draws nothing, and so has none."""
    return None if device.type == "meta" else _seeded(torch.Generator(device), seed)


@contextmanager
def borrowed(seed: int, device: torch.device) -> Iterator[None]:
    """Seed the global generators, then put them back: `Distribution.sample` takes no other."""
    on_gpu = device.type == "cuda"
    with torch.random.fork_rng(devices=[device] if on_gpu else []):
        _seeded(torch.default_generator, seed)
        if on_gpu:
            with torch.cuda.device(device):
                torch.cuda.manual_seed(seed)
        yield


def _seeded(generator: torch.Generator, seed: int) -> torch.Generator:
    """Make the generator's stream depend on every bit of the seed.

    On the CPU, `manual_seed` keeps only the low 32 bits, so among some 65,000 derived seeds two
    would share a stream. A longer seed is therefore hashed into the twister's whole state.
    """
    generator.manual_seed(seed)
    if generator.device.type == "cpu" and seed >> 32:
        state = generator.get_state()
        words = hashlib.shake_128(seed.to_bytes(8, "little")).digest(4 * _TWISTER_WORDS)
        slots = state.numpy().view(np.uint64)
        slots[_FIRST_WORD : _FIRST_WORD + _TWISTER_WORDS] = np.frombuffer(words, "<u4")
        generator.set_state(state)
    return generator
